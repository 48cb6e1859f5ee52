"""A real server on loopback: what HTTP costs, and how workers and slow queries share cores."""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from itertools import count
from pathlib import Path

import numpy as np
import psutil

import stackppr
from benchmarks import graphs, released, tenants
from benchmarks.measure import duration, figure, in_turns, section, size, table, timed, verdict
from benchmarks.served import ServedGraph
from benchmarks.traffic import GRAPH, Connection, churn, on_last_core, throughput
from indexer.graph.edges import EdgeList
from indexer.index import Index
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.warmup import compile_kernels
from tests.servers import Server

CONNECTIONS = 16
REST = 2  # seconds, in which a server gives back the scratch memory of a burst
_EXACT = {"source": 12, "alpha": 1e-5, "method": "fora", "relative_stderr": 1e-6}
SLOW = {  # route, fields and clients; each runs for many seconds
    "a batch": ("batch", {"queries": [{"kind": "top-k", **_EXACT}] * 1000}, 1),
    "a propagate": (
        "propagate",
        {"nodes": [12], "features": [[1.0] * 100], "alpha": 1e-5, "tolerance": 1e-9},
        1,
    ),
    "16 top-ks": ("top-k", _EXACT, 16),
}


def _memory(server: Server) -> int:
    """A page that processes share counts once."""
    first = psutil.Process(server.process.pid)
    return sum(each.memory_full_info().pss for each in (first, *first.children()))


def _throughput(graph: ServedGraph, rounds: int) -> dict:
    ways = {"one": ((), True), "threads": ((), False), "two": (("--workers", 2), False)}
    requests, servers, memory = graph.reads(), {}, {}

    def load(name: str) -> Callable[[], float]:
        def measure() -> float:
            with on_last_core() if name == "one" else nullcontext():
                return throughput(servers[name], requests, CONNECTIONS, 2)

        return measure

    for name in ("one", "two"):  # alone, or other servers would share the libraries' pages
        options, pinned = ways[name]
        with tempfile.TemporaryDirectory() as nothing, Server(nothing, *options) as empty:
            baseline = _memory(empty)
        with graph.serve(*options, pinned=pinned) as servers[name]:
            load(name)()
            time.sleep(REST)
            memory[name] = {"empty": baseline, "graph": _memory(servers[name]) - baseline}
    with ExitStack() as running:
        for name, (options, pinned) in ways.items():
            servers[name] = running.enter_context(graph.serve(*options, pinned=pinned))
            load(name)()
        return {"rates": in_turns(rounds, **{name: load(name) for name in ways}), "memory": memory}


def _overhead(server: Server, edges: EdgeList, sources: list[int]) -> dict:
    engine, connection = Engine(Index.build(edges)), Connection(server)
    with stackppr.Client(server.url) as client:
        graph = client.graph(GRAPH)
        calls = {
            "engine": lambda u: engine.from_seeds(
                Seeds.single(edges.ids.find(u)), Options(), Trim(k=100)
            ),
            "http": connection.top_100,
            "client": lambda u: graph.top_k(u, k=100),
        }
        rounds = [
            [[timed(call, source)[0] for source in sources] for call in calls.values()]
            for _ in range(6)
        ]
    seconds = np.median(rounds[1:], axis=0)
    more = np.median(seconds - seconds[0], axis=1)
    return {"http": more[1], "client": more[2]}


def _beside_slow(server: Server, edges: EdgeList, sources: list[int], seconds: float) -> dict:
    """Return the slowest write and the slowest quick read beside each kind of slow query."""
    changes, worst = churn(edges, 1), {}

    def slowest(route: str, bodies: Iterator[dict]) -> float:
        connection, end, longest = Connection(server), time.perf_counter() + seconds, 0.0
        while time.perf_counter() < end:
            longest = max(longest, timed(connection.post, route, next(bodies))[0])
            time.sleep(0.01)
        return longest

    for name, (route, fields, clients) in SLOW.items():
        slow = [Connection(server) for _ in range(clients)]
        reads = ({"source": sources[turn % len(sources)], "k": 10} for turn in count())
        with ThreadPoolExecutor(2) as pool:
            write, read = (
                pool.submit(slowest, "edges", changes),
                pool.submit(slowest, "top-k", reads),
            )
            for connection in slow:
                connection.send(route, fields)
            time.sleep(seconds / 4)
            assert not any(each.answered() for each in slow), f"{name} was not slow"
            time.sleep(seconds * 3 / 4)
            for connection in slow:
                connection.close()
        worst[name] = {"write": write.result(), "read": read.result()}
        server.until(lambda: not server.metric("stackppr_tasks", lane="query"))
    return worst


def _one_server(graph: ServedGraph, sources: list[int], seconds: float, code: Path | None) -> dict:
    with graph.serve(checkout=code, pinned=False) as server:
        server.stop()
        result = {"ready": timed(server.start)[0]}
        result["overhead"] = _overhead(server, graph.edges, sources)
        result["resident"] = _memory(server)
        result["slow"] = _beside_slow(server, graph.edges, sources, seconds)
    return result


def run(data: Path, quick: bool = False) -> dict:
    rounds, seconds = (1, 1) if quick else (5, 4)
    compile_kernels()
    graph = ServedGraph(data, GRAPH)
    nodes = graphs.random_sources(graph.edges, 20 if quick else 100)
    sources = graph.edges.ids.names(np.array(nodes))
    result = _throughput(graph, rounds) | _one_server(graph, sources, seconds, None)
    if checkout := released.checkout():
        result["released"] = _one_server(graph, sources, seconds, checkout)
    return result | {"tenants": tenants.run(200 if quick else 10_000)}


def report(result: dict) -> str:
    rates, memory, overhead = result["rates"], result["memory"], result["overhead"]
    method = f"""The server holds twitter with default settings, request logs included, and is
called over loopback. Rates of top-10s are for {CONNECTIONS} connections, as medians of short runs
taken in turn. Where the server has every core, the load generator shares them. Memory is the
proportional set size of all the server's processes, {REST} s after the load."""
    servers = [
        [
            name,
            figure(rates[way] / rates["one"]),
            *(map(size, memory[way].values()) if way in memory else ("", "")),
        ]
        for name, way in (
            ("one worker on one core", "one"),
            ("one worker on every core", "threads"),
            ("two workers", "two"),
        )
    ]
    figures = [
        ("start to ready, kernels already compiled", duration(result["ready"])),
        ("added to a top-100 by HTTP", duration(overhead["http"])),
        ("added by HTTP and the Python client", duration(overhead["client"])),
    ]
    slow = [[name, *map(duration, worst.values())] for name, worst in result["slow"].items()]
    return section(
        "Serving",
        method,
        table(["server", "relative rate", "memory when empty", "more for the graph"], servers),
        table(["work", "measured"], figures),
        "While slow queries run at α = 0.00001, one client writes and another asks for top-10s:",
        table(["beside", "slowest write", "slowest top-10"], slow),
        tenants.report(result["tenants"]),
    )


def _slowest(result: dict, kind: str) -> float:
    return max(worst[kind] for worst in result["slow"].values())


def targets(result: dict) -> str:
    rates, memory = result["rates"], result["memory"]
    slowest = max(_slowest(result, "write"), _slowest(result, "read"))
    least = [("two workers against one", rates["two"] / rates["one"], 1.7)]
    most = [
        ("the graph's memory, two workers", memory["two"]["graph"] / memory["one"]["graph"], 1.25),
        ("ms that the client adds", 1000 * result["overhead"]["client"], 1.5),
        ("ms for the slowest write or fast read", 1000 * slowest, 250),
        ("many graphs: % of a core when idle", 100 * result["tenants"]["idle"], 2),
        ("many graphs: seconds to ready", result["tenants"]["ready"], 10),
    ]
    if before := result.get("released"):
        most += [
            ("start-up, over released", result["ready"] / before["ready"], 1),
            ("memory, over released", result["resident"] / before["resident"], 1),
        ]
        for kind in ("write", "read"):
            ratio = _slowest(result, kind) / _slowest(before, kind)
            most.append((f"slowest {kind} beside slow queries, over released", ratio, 1))
    rows = [(name, figure(got), f"≥ {goal}", verdict(got >= goal)) for name, got, goal in least]
    rows += [(name, figure(got), f"≤ {goal}", verdict(got <= goal)) for name, got, goal in most]
    return table(["serving", "measured", "target", ""], rows)
