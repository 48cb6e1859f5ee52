"""Implements the backend behind `nx.pagerank(G, backend="stackppr")`.

NetworkX calls `can_run`, `convert_from_nx` and `pagerank`. A converted graph is uploaded once, and
its copy on the server is deleted when NetworkX drops the conversion.
"""

import atexit
import inspect
import math
import os
import tempfile
import threading
import uuid
import weakref
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from stackppr._client import Client, Graph
from stackppr._errors import StackpprError, UnknownGraph
from stackppr._local import LocalClient, unshared_local

_LEAST_RESTART = 1e-5
_ROUNDING = 2e-14  # over the restart probability: ten times the least error that can be proved

Weights = Mapping[Hashable, float]


_LIGHTEST, _HEAVIEST = 1e-150, 1e150


def _rows(graph: Any) -> Iterator[Mapping[Hashable, Any]]:
    return (row for _, row in graph.adjacency())


def weights_of(graph: Any, attribute: Hashable) -> np.ndarray:
    """Return the weight of each entry of the graph's adjacency. Parallel edges add up."""
    entries = chain.from_iterable(row.values() for row in _rows(graph))
    if graph.is_multigraph():
        values = (sum(edge.get(attribute, 1) for edge in each.values()) for each in entries)
    else:
        values = (edge.get(attribute, 1) for edge in entries)
    with suppress(TypeError, ValueError, OverflowError):
        weights = np.fromiter(values, np.float64)
        if ((weights == 0) | ((weights >= _LIGHTEST) & (weights <= _HEAVIEST))).all():
            return weights
    raise NotImplementedError(
        f"each edge's {attribute!r} must be 0, or a number from {_LIGHTEST} to {_HEAVIEST}"
    )


class Converted:
    """Holds a NetworkX graph as arrays. NetworkX caches it until the graph changes.

    NetworkX reuses a weighted conversion for a call that wants no weights, so this serves both. It
    also caches a failed conversion for good, so nothing is uploaded until scores are needed.
    """

    def __init__(self, graph: Any, attribute: Hashable) -> None:
        self.numbers = {node: number for number, (node, _) in enumerate(graph.adjacency())}
        self._directed = graph.is_directed()
        degrees = np.fromiter(map(len, _rows(graph)), np.int64)
        sources = np.repeat(np.arange(len(degrees), dtype=np.uint32), degrees)
        neighbours = map(self.numbers.__getitem__, chain.from_iterable(_rows(graph)))
        targets = np.fromiter(neighbours, np.uint32, len(sources))
        kept = slice(None) if self._directed else sources <= targets
        self._sources = sources[kept]
        self._targets = targets[kept]
        # By whether the attribute counts. None stands for weights that are all 1.
        self._weights: dict[bool, np.ndarray | None] = {False: None, True: None}
        if graph.is_multigraph():
            parallel = (len(edges) for row in _rows(graph) for edges in row.values())
            self._weights[False] = np.fromiter(parallel, np.float64)[kept]
        if attribute is not None and ((weights := weights_of(graph, attribute)) != 1).any():
            self._weights[True] = weights[kept]
        self._copies: dict[tuple[Client, int], Graph] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the server's copies out when NetworkX's cache is pickled or deep-copied."""
        return vars(self) | {"_copies": {}}

    def vector(self, weights: Mapping[Hashable, float]) -> np.ndarray:
        """Return weights by node number. As in NetworkX, nodes outside the graph are ignored."""
        vector = np.zeros(len(self.numbers))
        for node, weight in weights.items():
            if (number := self.numbers.get(node)) is not None:
                vector[number] = weight
        return vector

    def dead_ends(self, weighted: bool) -> np.ndarray:
        """Return the mask of nodes that have no outgoing weight."""
        weights = self._weights[weighted]
        dead = np.ones(len(self.numbers), bool)
        for ends in (self._sources,) if self._directed else (self._sources, self._targets):
            dead[ends if weights is None else ends[weights > 0]] = False
        return dead

    def scores(
        self, weighted: bool, seeds: np.ndarray | None, damping: float, tolerance: float
    ) -> np.ndarray:
        """Return the scores by node number: from `seeds`, or global ones if that is None."""

        def ask(graph: Graph) -> Any:
            if seeds is None:
                return graph.pagerank(damping=damping, tolerance=tolerance)
            nodes = np.flatnonzero(seeds)
            return graph.single_source(
                seeds=nodes, weights=seeds[nodes], damping=damping, tolerance=tolerance
            )

        try:
            ranking = ask(self._copy(self._weights[weighted]))
        except UnknownGraph:  # the server has lost it, or someone has tidied up
            ranking = ask(self._copy(self._weights[weighted], anew=True))
        scores = np.zeros(len(self.numbers))
        scores[ranking.nodes] = ranking.scores
        return scores

    def _copy(self, weights: np.ndarray | None, anew: bool = False) -> Graph:
        with _servers.lock:
            _servers.delete_unused()
            client = _servers.client()
            key = client, id(weights)
            if anew or key not in self._copies:
                self._copies[key] = self._upload(client, weights)
            return self._copies[key]

    def _upload(self, client: Client, weights: np.ndarray | None) -> Graph:
        arrays: dict[str, Any] = {} if weights is None else {"weights": weights}
        arrays |= {"sources": self._sources, "targets": self._targets, "directed": self._directed}
        with tempfile.TemporaryDirectory() as folder:
            np.savez(
                path := Path(folder, "edges.npz"), nodes=np.arange(len(self.numbers)), **arrays
            )
            # Exact answers read no forest.
            return client.create(_servers.name_copy(client, self), path, forests=1)


class _Servers:
    """Tracks the clients in use, and the graphs that this process must delete."""

    def __init__(self) -> None:
        self._remote: dict[tuple[str, str | None], Client] = {}
        self._local: LocalClient | None = None
        self.forget_copies()

    def forget_copies(self) -> None:
        """Forget the copies, so that a forked child uses its parent's but never deletes them."""
        self.lock = threading.Lock()
        self._copies: dict[str, tuple[Client, weakref.ref[object]]] = {}

    def client(self) -> Client:
        """Return the client for $STACKPPR_URL, or else for a private server."""
        if url := os.environ.get("STACKPPR_URL"):
            key = url, os.environ.get("STACKPPR_TOKEN")
            if key not in self._remote:
                self._remote[key] = Client(url)
            return self._remote[key]
        if not (self._local and self._local._server.running):
            self._local = unshared_local()
        return self._local

    def name_copy(self, client: Client, holder: object) -> str:
        """Return a new name for a graph that is to be deleted once `holder` is gone."""
        name = f"networkx-{uuid.uuid4().hex}"
        self._copies[name] = client, weakref.ref(holder)
        return name

    def delete_unused(self, leaving: bool = False) -> None:
        """Delete the copies that are no longer needed.

        A finalizer cannot do this, because the collector may run in the middle of a request.
        """
        for name, (client, holder) in list(self._copies.items()):
            # A private server takes its graphs along when it ends.
            if (client is not self._local) if leaving else (holder() is None):
                del self._copies[name]
                with suppress(StackpprError):
                    if client.alive():  # asks once, where a request would be retried
                        client.graph(name).drop()


_servers = _Servers()
atexit.register(_servers.delete_unused, leaving=True)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_servers.forget_copies)


def pagerank(
    G: Converted,
    alpha: float = 0.85,
    personalization: Weights | None = None,
    max_iter: int = 100,
    tol: float = 1e-6,
    nstart: Weights | None = None,
    weight: Hashable = "weight",
    dangling: Weights | None = None,
) -> dict[Hashable, float]:
    """Compute `nx.pagerank` on the server, with a total error of at most `tol`."""
    if not G.numbers:
        return {}
    seeds = None if personalization is None else G.vector(personalization)
    if seeds is not None and not seeds.any():
        raise ZeroDivisionError("personalization gives no node of the graph a weight above 0")
    if max_iter < 1:
        raise nx.PowerIterationFailedConvergence(max_iter)
    damping = float(alpha)
    weighted = weight is not None

    def solve(seeds: np.ndarray | None, error: float) -> np.ndarray:
        tolerance = min(max(error, _ROUNDING / (1 - damping)), 1.0)
        return G.scores(weighted, seeds, damping, tolerance)

    if dangling is None or not (dead_ends := G.dead_ends(weighted)).any():
        scores = solve(seeds, tol)
    else:
        # A walk stops before it leaves any dead end, or else is from then on a walk from
        # `dangling`. The chance of the first magnifies an error by up to 1 / (1 − damping).
        before, after = (solve(each, tol * (1 - damping)) for each in (seeds, G.vector(dangling)))
        stops = (1 - damping) / (1 - damping + damping * before[dead_ends].sum())
        scores = stops * before + (1 - stops) * after
    return dict(zip(G.numbers, scores.tolist(), strict=True))


_SIGNATURE = inspect.signature(pagerank)


def can_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    """Return True if this backend can answer the call, and otherwise the reason why not."""
    if name != "pagerank":
        return "only pagerank is implemented"
    bound = _SIGNATURE.bind(*args, **kwargs)
    bound.apply_defaults()
    given = bound.arguments
    graph = given["G"]
    alpha = given["alpha"]
    tol = given["tol"]
    dangling = given["dangling"]
    if not (isinstance(alpha, Real) and 0 <= float(alpha) <= 1 - _LEAST_RESTART):
        return f"alpha must be from 0 to {1 - _LEAST_RESTART}"
    # NetworkX itself asks for len(G) × tol, which is the bound where tol is past proving.
    least = _ROUNDING / (1 - float(alpha)) ** (1 if dangling is None else 2) / max(len(graph), 1)
    if not (isinstance(tol, Real) and float(tol) >= least):
        return f"a tol below {least:.1g} cannot be proved in double precision"
    for field in ("personalization", "dangling"):
        if given[field] is not None and not _are_weights(given[field]):
            return f"{field} must map nodes to finite numbers that are not negative"
    if dangling is not None and not any(w and node in graph for node, w in dangling.items()):
        return "dangling gives no node of the graph a weight above 0"
    return _can_weigh(graph, given["weight"])


def _are_weights(weights: Any) -> bool:
    try:
        return all(0 <= float(weight) < math.inf for _, weight in weights.items())
    except (AttributeError, TypeError, ValueError, OverflowError):
        return False


def _can_weigh(graph: nx.Graph, attribute: Hashable) -> bool | str:
    """Check the edges' weights. That reads every edge, so success is kept in NetworkX's cache."""
    if callable(attribute):
        return "weight must name an attribute"
    cache = getattr(graph, "__networkx_cache__", None)
    checked = set() if cache is None else cache.setdefault("stackppr weights", set())
    if attribute is not None and attribute not in checked:
        try:
            weights_of(graph, attribute)
        except NotImplementedError as reason:
            return str(reason)
        checked.add(attribute)
    return True


def convert_from_nx(
    graph: nx.Graph, edge_attrs: Mapping[Hashable, Any] | None = None, **_: Any
) -> Converted:
    """Convert a NetworkX graph, with the edge attribute that the call uses as its weight."""
    return Converted(graph, next(iter(edge_attrs or ()), None))


def convert_to_nx(result: Any, **_: Any) -> Any:
    """Return the result unchanged, since no function of this backend returns a graph."""
    return result
