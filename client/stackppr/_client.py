"""Defines the blocking and async clients and graphs, whose methods share one implementation.

Each method is an operation from another module, wrapped by `blocking` or `awaitable`.
"""

from typing import Any, ClassVar

import httpx
from typing_extensions import Self

from stackppr import _changes, _queries, _server
from stackppr._connection import Connection, Kind
from stackppr._session import ClientBase, GraphBase, Session
from stackppr._steps import awaitable, blocking


class _Client(ClientBase):
    """Holds what the blocking and the async client have in common."""

    _connect: ClassVar[Kind]

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        timeout: float | None = 70.0,
        retries: int = 4,
        **httpx_options: Any,
    ) -> None:
        """Set up a client. It connects when it makes its first request.

        `url` defaults to $STACKPPR_URL or http://127.0.0.1:8000, and `token` to $STACKPPR_TOKEN.
        `timeout` is the seconds to wait for the server on each try, and `retries` is how often a
        request that is safe to repeat is tried again. Other keywords, such as `verify`, `headers`
        and `proxy`, go to httpx.
        """
        options = {"timeout": timeout, **httpx_options}
        self._session = Session(Connection(self._connect, url, token, options), retries)

    @property
    def url(self) -> str:
        """Return the server's address, without any password."""
        return self._session.url

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._session.url!r})"


class Graph(GraphBase):
    """Queries and changes one graph on a server. Get it from `Client.graph` or `Client.create`."""

    top_k = blocking(_queries.top_k)
    top_k_many = blocking(_queries.top_k_many)
    single_source = blocking(_queries.single_source)
    single_target = blocking(_queries.single_target)
    pagerank = blocking(_queries.pagerank)
    explain = blocking(_queries.explain)
    evaluate = blocking(_queries.evaluate)
    pairs = blocking(_queries.pairs)
    cluster = blocking(_queries.cluster)
    propagate = blocking(_queries.propagate)
    subgraph = blocking(_queries.subgraph)
    batch = blocking(_queries.batch)
    info = blocking(_queries.info)
    nodes = blocking(_queries.nodes)
    node = blocking(_queries.node)
    neighbors = blocking(_queries.neighbors)
    update = blocking(_changes.update)
    add = blocking(_changes.add)
    delete_nodes = blocking(_changes.delete_nodes)
    label = blocking(_changes.label)
    unlabel = blocking(_changes.unlabel)
    rebuild = blocking(_changes.rebuild)
    drop = blocking(_changes.drop)


class AsyncGraph(GraphBase):
    """Offers the methods of `Graph` as coroutines."""

    top_k = awaitable(_queries.top_k)
    top_k_many = awaitable(_queries.top_k_many)
    single_source = awaitable(_queries.single_source)
    single_target = awaitable(_queries.single_target)
    pagerank = awaitable(_queries.pagerank)
    explain = awaitable(_queries.explain)
    evaluate = awaitable(_queries.evaluate)
    pairs = awaitable(_queries.pairs)
    cluster = awaitable(_queries.cluster)
    propagate = awaitable(_queries.propagate)
    subgraph = awaitable(_queries.subgraph)
    batch = awaitable(_queries.batch)
    info = awaitable(_queries.info)
    nodes = awaitable(_queries.nodes)
    node = awaitable(_queries.node)
    neighbors = awaitable(_queries.neighbors)
    update = awaitable(_changes.update)
    add = awaitable(_changes.add)
    delete_nodes = awaitable(_changes.delete_nodes)
    label = awaitable(_changes.label)
    unlabel = awaitable(_changes.unlabel)
    rebuild = awaitable(_changes.rebuild)
    drop = awaitable(_changes.drop)


class Client(_Client):
    """Talks to a stackppr server. Its queries always see the updates that it has made.

    Threads may share it, and so may processes, by a fork or a pickle.
    """

    _connect = httpx.Client

    def graph(self, name: str) -> Graph:
        """Return the graph of this name, without checking that it exists."""
        return Graph(self._session, name)

    create = blocking(_changes.create)
    graphs = blocking(_server.graphs)
    failed_graphs = blocking(_server.failed_graphs)
    job = blocking(_changes.get_job)
    wait = blocking(_changes.wait_for)
    alive = blocking(_server.alive)
    ready = blocking(_server.ready)
    metrics = blocking(_server.metrics)

    def close(self) -> None:
        """Close the connections that this process has opened."""
        if pools := self._session.connection.opened:
            pools.http.close()
            if pools.direct:
                pools.direct.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Client):
    """Offers the methods of `Client` as coroutines, under asyncio or Trio."""

    _connect = httpx.AsyncClient

    def graph(self, name: str) -> AsyncGraph:
        """Return the graph of this name, without checking that it exists."""
        return AsyncGraph(self._session, name)

    create = awaitable(_changes.create)
    graphs = awaitable(_server.graphs)
    failed_graphs = awaitable(_server.failed_graphs)
    job = awaitable(_changes.get_job)
    wait = awaitable(_changes.wait_for)
    alive = awaitable(_server.alive)
    ready = awaitable(_server.ready)
    metrics = awaitable(_server.metrics)

    async def aclose(self) -> None:
        """Close the connections that this process has opened."""
        if pools := self._session.connection.opened:
            await pools.http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
