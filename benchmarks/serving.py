"""A real server on loopback: what HTTP costs, and how queries and updates share the machine."""

import json
import socket
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count, cycle
from pathlib import Path

import numpy as np

from benchmarks import graphs
from stackppr_server.app.service import install_graph
from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.index import Index
from stackppr_server.queries.engine import Engine
from stackppr_server.queries.request import Options, Seeds, Trim
from stackppr_server.queries.warmup import compile_kernels
from tests.servers import Server

GRAPH = "twitter"
UPDATE_RATE = 100
BATCH = 1000


class Connection:
    """A keep-alive client so light that its own time hardly counts."""

    def __init__(self, server: Server) -> None:
        self._socket = socket.create_connection(("127.0.0.1", server.port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self._socket.makefile("rb")

    def post(self, route: str, fields: dict) -> bytes:
        body = json.dumps(fields)
        head = f"POST /v1/graphs/{GRAPH}/{route} HTTP/1.1\r\nHost: localhost"
        self._socket.sendall(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        status, *headers = iter(self._stream.readline, b"\r\n")
        length = next(line for line in headers if line.startswith(b"content-length:"))
        answer = self._stream.read(int(length.split()[1]))
        assert b" 200 " in status, answer
        return answer

    def top_100(self, source: int, **fields: float) -> bytes:
        return self.post("top-k", {"source": source, "k": 100, **fields})


def _ms(call: Callable, *arguments: object) -> float:
    started = time.perf_counter()
    call(*arguments)
    return (time.perf_counter() - started) * 1000


def calls_a_second(call: Callable[[], object], seconds: float) -> float:
    started, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        call()
        calls += 1
    return calls / elapsed


def _overhead(server: Server, index: Index, sources: list[int]) -> dict:
    engine, connection = Engine(index), Connection(server)
    engine.prepare()

    def in_process(source: int) -> None:
        engine.from_seeds(Seeds.single(index.ids.find(source)), Options(), Trim(k=100))

    rounds = [
        [[_ms(call, source) for source in sources] for call in (in_process, connection.top_100)]
        for _ in range(6)
    ]
    local, remote = np.median(rounds[1:], axis=0)
    return {
        "in_process_ms": float(np.median(local)),
        "http_ms": float(np.median(remote)),
        "overhead_ms": float(np.median(remote - local)),
    }


def _throughput(server: Server, sources: list[int], clients: int, seconds: float) -> float:
    def client(_: int) -> float:
        connection, turn = Connection(server), cycle(sources)
        return calls_a_second(lambda: connection.top_100(next(turn), tolerance=1e-4), seconds)

    with ThreadPoolExecutor(clients) as pool:
        return sum(pool.map(client, range(clients)))


def churn(edges: EdgeList, size: int) -> Iterator[dict]:
    """Delete random edges and put them back, in turn, so that the graph stays what it is."""
    rng = np.random.default_rng(size)
    while True:
        picked = rng.choice(len(edges.sources), size, replace=False)
        pairs = edges.ids.array[np.stack([edges.sources[picked], edges.targets[picked]], 1)]
        yield {"delete": pairs.tolist()}
        yield {"insert": pairs.tolist()}


def _under_updates(server: Server, edges: EdgeList, sources: list[int], seconds: float) -> dict:
    reader, writer, changes = Connection(server), Connection(server), churn(edges, 1)
    done = threading.Event()

    def latency() -> float:
        times, end = [], time.perf_counter() + seconds
        while time.perf_counter() < end:
            times += [_ms(reader.top_100, source) for source in sources]
        return statistics.median(times)

    def write() -> float:
        started = time.perf_counter()
        for sent in count(1):
            writer.post("edges", next(changes))
            if done.wait(started + sent / UPDATE_RATE - time.perf_counter()):
                break
        return sent / (time.perf_counter() - started)

    first_ms = _ms(writer.post, "edges", next(changes))
    idle = latency()
    with ThreadPoolExecutor(1) as pool:
        rate = pool.submit(write)
        try:
            busy = latency()
        finally:
            done.set()
    return {"first_update_ms": first_ms, "idle_ms": idle, "busy_ms": busy, "rate": rate.result()}


def _edges_a_second(server: Server, edges: EdgeList, size: int, seconds: float) -> float:
    connection, changes = Connection(server), churn(edges, size)
    return size * calls_a_second(lambda: connection.post("edges", next(changes)), seconds)


def run(data: Path, quick: bool = False) -> dict:
    seconds = 1 if quick else 8
    compile_kernels()
    edges = graphs.load(data, GRAPH)
    sources = edges.ids.names(np.array(graphs.random_sources(edges, 20 if quick else 100)))
    index = Index.build(edges)
    # Not in the system's temporary folder, which may be in memory and make fsync free.
    graphs.CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=graphs.CACHE.resolve()) as folder:
        install_graph(folder, GRAPH, index)
        started = time.perf_counter()
        with Server(folder) as server:
            return {
                "ready_seconds": time.perf_counter() - started,
                **_overhead(server, index, sources),
                "one_client": _throughput(server, sources, 1, seconds),
                "two_clients": _throughput(server, sources, 2, seconds),
                **_under_updates(server, edges, sources, seconds),
                "singly": _edges_a_second(server, edges, 1, seconds),
                "batched": _edges_a_second(server, edges, BATCH, seconds),
            }


def report(result: dict) -> str:
    return """## Serving

One server process holds twitter with default settings, request logs included, and a minimal
keep-alive client calls it over loopback. Overhead is the median, over random sources, of a warm
top-100 over HTTP less the same query in process. Throughput is of exact top-100 queries
(`tolerance` 1e-4). Updates delete random edges and put them back; each is synced to the SQLite log
before it is answered.

| work | measured | target |
|---|---|---|
| start to ready, kernels already compiled | {ready_seconds:.1f} s | at most 5 s |
| HTTP's share of a warm top-100 ({in_process_ms:.2f} ms in process, {http_ms:.2f} ms over HTTP) \
| {overhead_ms:.2f} ms | at most 1 ms |
| two clients against one, on queries of {slow_ms:.0f} ms | {scaling:.2f} times | at least 1.6 |
| median top-100 under {rate:.0f} updates a second ({busy_ms:.2f} ms) against idle \
({idle_ms:.2f} ms) | {slowdown:.2f} times | at most 2 |
| first update after a start | {first_update_ms:,.0f} ms | |
| durable updates, one edge each | {singly:,.0f} a second | |
| durable updates, in batches of {batch:,} | {batched:,.0f} edges a second | |
""".format(
        **result,
        batch=BATCH,
        slow_ms=1000 / result["one_client"],
        scaling=result["two_clients"] / result["one_client"],
        slowdown=result["busy_ms"] / result["idle_ms"],
    )
