"""Replicas on a durable Redis: what a second one adds, and how soon it shows the first's writes."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path

import numpy as np
import orjson
import psutil

from app.service import install_graph
from benchmarks import graphs
from benchmarks.traffic import GRAPH, Connection, calls_a_second, churn
from indexer.graph.edges import EdgeList
from indexer.index import IndexSettings
from tests.redis_server import RedisServer
from tests.servers import Server

CLIENTS = 2  # for each replica


def _pin(server: Server, core: int) -> None:
    """Give a replica one core, as if it had a small machine to itself."""
    for thread in psutil.Process(server.process.pid).threads():
        os.sched_setaffinity(thread.id, {core})


def _queries_a_second(replicas: list[Server], sources: list[int], seconds: float) -> float:
    def client(replica: Server) -> float:
        connection, turn = Connection(replica), cycle(sources)
        return calls_a_second(lambda: connection.top_100(next(turn)), seconds)

    with ThreadPoolExecutor(CLIENTS * len(replicas)) as pool:
        return sum(pool.map(client, replicas * CLIENTS))


def _delays(one: Server, other: Server, edges: EdgeList, source: int, writes: int) -> dict:
    writer, reader, changes = Connection(one), Connection(other), churn(edges, 1)
    times = []
    for _ in range(writes + 1):
        sent = time.perf_counter()
        version = orjson.loads(writer.post("edges", next(changes)))["version"]
        acknowledged = time.perf_counter()
        reader.top_100(source, alpha=1, min_version=version)  # at α = 1 there is nothing to compute
        times.append((acknowledged - sent, time.perf_counter() - acknowledged))
        time.sleep(0.01)
    write, shown = 1000 * np.array(times[1:]).T  # the first update also warms the code up
    return {
        "write_ms": float(np.median(write)),
        "shown_ms": float(np.median(shown)),
        "shown_99_ms": float(np.percentile(shown, 99)),
    }


def run(data: Path, quick: bool = False) -> dict:
    seconds = 1 if quick else 6
    edges = graphs.load(data, GRAPH)
    sources = edges.ids.names(np.array(graphs.random_sources(edges, 100)))
    graphs.CACHE.mkdir(exist_ok=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=graphs.CACHE)))
        install_graph(folder / "data", GRAPH, lambda draft: draft.build(edges, IndexSettings()))
        redis = stack.enter_context(RedisServer(folder / "redis"))
        options = "--redis", redis.url, "--result-cache", 0
        replicas = [stack.enter_context(Server(folder / "data", *options)) for _ in range(2)]
        for replica, core in zip(replicas, cycle(sorted(os.sched_getaffinity(0)))):
            _pin(replica, core)
        _queries_a_second(replicas, sources, 0.5)
        return {
            "one": _queries_a_second(replicas[:1], sources, seconds),
            "two": _queries_a_second(replicas, sources, seconds),
            **_delays(*replicas, edges, sources[0], 30 if quick else 500),
        }


def report(result: dict) -> str:
    return """## Replicas

Two replicas of twitter share one Redis with `appendfsync always`, and have the result cache turned
off. Each is pinned to a core of its own and answers {clients} clients; the clients and Redis run on
the same cores. The delay runs from one replica's acknowledgement of a single-edge update to the
other's answer to a trivial query with that `min_version`, so it includes an HTTP round trip.

| work | measured |
|---|---|
| top 100s a second, two replicas over one | {ratio:.2f} times |
| a durable update, median | {write_ms:.1f} ms |
| delay until it shows on the other replica, median | {shown_ms:.1f} ms |
| the same, 99th percentile | {shown_99_ms:.1f} ms |
""".format(**result, clients=CLIENTS, ratio=result["two"] / result["one"])
