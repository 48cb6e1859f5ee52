"""Puts a server on loopback to work, with clients so light that their own time hardly counts."""

import json
import math
import os
import select
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from indexer.graph.edges import EdgeList
from tests.servers import Server

GRAPH = "twitter"
GRACE = 1.0  # seconds after a schedule's end, in which requests that are overdue may still be sent


def encode(route: str, fields: dict, graph: str = GRAPH) -> bytes:
    """Return the bytes of a POST request."""
    body = json.dumps(fields)
    head = f"POST /v1/graphs/{graph}/{route} HTTP/1.1\r\nHost: localhost"
    return f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()


def _connect(server: Server) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", server.port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class Exchange(NamedTuple):
    """One request and its answer. Times are seconds since the run began."""

    number: int  # of the request, counted from 0
    due: float
    answered: float
    ok: bool
    body: bytes


@dataclass
class Clients:
    """A group of connections that send `requests` in turn, from `start` until `stop`.

    With a `rate`, requests fall due on a fixed schedule, and the wait for a free connection counts
    as latency. Without one, each connection sends its next request as soon as it has an answer.
    """

    requests: list[bytes]
    connections: int
    stop: float
    start: float = 0.0
    rate: float | None = None
    exchanges: list[Exchange] = field(default_factory=list)
    sent: int = 0

    @property
    def scheduled(self) -> int:
        return round((self.stop - self.start) * self.rate)

    def next_due(self, now: float) -> float:
        """Return when the next request should be sent, or infinity if there is none."""
        if self.rate is None:
            return max(now, self.start) if now < self.stop else math.inf
        if self.sent == self.scheduled or now > self.stop + GRACE:
            return math.inf
        return self.start + self.sent / self.rate

    def answers_a_second(self, start: float, stop: float) -> float:
        answers = sum(each.ok and start <= each.answered < stop for each in self.exchanges)
        return answers / (stop - start)

    def latency(self, percentile: float, start: float = 0.0, stop: float = math.inf) -> float:
        """Return a percentile of the latency of the requests that were open during a period."""
        waits = [e.answered - e.due for e in self.exchanges if e.answered >= start and e.due < stop]
        return float(np.percentile(waits, percentile))

    def failures(self) -> list[bytes]:
        return [each.body for each in self.exchanges if not each.ok]


@dataclass
class _Pending:
    clients: Clients
    idle: deque[socket.socket | None]  # where the connection goes once it has its answer
    number: int
    due: float
    received: bytes = b""

    def body(self) -> bytes | None:
        """Return the answer's body, or None while a part of it is still to come."""
        head, found, body = self.received.partition(b"\r\n\r\n")
        if not found:
            return None
        length = head.lower().partition(b"content-length:")[2].split(maxsplit=1)[0]
        return body if len(body) >= int(length) else None


@contextmanager
def on_last_core() -> Iterator[None]:
    """Keep this thread, and the processes that it starts, off the core of a pinned server."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def drive(server: Server, *groups: Clients) -> None:
    """Run groups of clients at once on this thread, until every request has been answered."""
    # None stands for a connection that is opened on first use: a server closes idle ones.
    idle = [deque[socket.socket | None]([None] * group.connections) for group in groups]
    pending: dict[socket.socket, _Pending] = {}
    began = time.perf_counter()
    while True:
        now, wake = time.perf_counter() - began, math.inf
        for group, free in zip(groups, idle, strict=True):
            while free and (due := group.next_due(now)) <= now:
                connection = free.popleft() or _connect(server)
                connection.sendall(group.requests[group.sent % len(group.requests)])
                pending[connection] = _Pending(group, free, group.sent, due)
                group.sent += 1
            if free:
                wake = min(wake, due)
        if not pending and wake == math.inf:
            break
        # Unlike epoll, select can wait for less than a millisecond.
        for connection in select.select(pending, [], [], min(wake - now, 1.0))[0]:
            request = pending[connection]
            received = connection.recv(2**16)
            if not received:
                raise ConnectionError(f"the server closed a connection:\n{server.log[-2000:]}")
            request.received += received
            if (body := request.body()) is not None:
                ok = request.received.startswith(b"HTTP/1.1 200")
                answered = time.perf_counter() - began
                exchange = Exchange(request.number, request.due, answered, ok, body)
                request.clients.exchanges.append(exchange)
                request.idle.append(connection)
                del pending[connection]
    for free in idle:
        for connection in filter(None, free):
            connection.close()


def saturate(server: Server, requests: list[bytes], connections: int, seconds: float) -> Clients:
    """Send requests as fast as they are answered. Any error fails the run."""
    clients = Clients(requests, connections, seconds)
    drive(server, clients)
    assert not clients.failures(), clients.failures()[0]
    return clients


def throughput(server: Server, requests: list[bytes], connections: int, seconds: float) -> float:
    """Return the answers a second that `saturate` gets."""
    answers = saturate(server, requests, connections, seconds).exchanges
    return len(answers) / answers[-1].answered


class Connection:
    """A keep-alive client that sends one request at a time."""

    def __init__(self, server: Server) -> None:
        self._socket = _connect(server)
        self._stream = self._socket.makefile("rb")

    def send(self, route: str, fields: dict, graph: str = GRAPH) -> None:
        self._socket.sendall(encode(route, fields, graph))

    def post(self, route: str, fields: dict, graph: str = GRAPH) -> bytes:
        self.send(route, fields, graph)
        status, *headers = iter(self._stream.readline, b"\r\n")
        length = next(line for line in headers if line.startswith(b"content-length:"))
        answer = self._stream.read(int(length.split()[1]))
        assert b" 200 " in status, answer
        return answer

    def top_100(self, source: int, **fields: float) -> bytes:
        return self.post("top-k", {"source": source, "k": 100, **fields})

    def answered(self) -> bool:
        return bool(select.select([self._socket], [], [], 0)[0])

    def close(self) -> None:
        self._stream.close()
        self._socket.close()


def calls_a_second(call: Callable[[], object], seconds: float) -> float:
    started, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        call()
        calls += 1
    return calls / elapsed


def churn(edges: EdgeList, size: int) -> Iterator[dict]:
    """Delete random edges and put them back, in turn, so that the graph stays what it is."""
    rng = np.random.default_rng(size)
    while True:
        picked = rng.choice(len(edges.sources), size, replace=False)
        pairs = edges.ids.array[np.stack([edges.sources[picked], edges.targets[picked]], 1)]
        yield {"delete": pairs.tolist()}
        yield {"insert": pairs.tolist()}
