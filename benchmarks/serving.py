"""A real server on loopback: what HTTP costs, and how queries, updates and workers share cores."""

import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count, islice
from pathlib import Path

import numpy as np
import psutil

import stackppr
from benchmarks import graphs, released, tenants
from benchmarks.load import GRAPH, Connection, calls_a_second, churn, wrk
from benchmarks.measure import duration, figure, in_turns, section, size, table, timed, verdict
from indexer.graph.edges import EdgeList
from indexer.index import Index
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.warmup import compile_kernels
from tests.servers import COMMAND, Server

UPDATE_RATE = 100
BATCH = 1000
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


def _on_core(place: int) -> list[str]:
    return ["taskset", "-c", str(sorted(os.sched_getaffinity(0))[place])]


@contextmanager
def _serving(
    upload: bytes | None, *options: object, checkout: Path | None = None, pinned: bool = False
) -> Iterator[Server]:
    """A server that has started on the graph. With `checkout`, it runs the code that is there."""
    command = [sys.executable, "-m", "app"] if checkout else COMMAND
    how = {"command": [*(_on_core(0) if pinned else []), *command], "cwd": checkout or Path.cwd()}
    # Not in the system's temporary folder, which may be in memory and make fsync free.
    graphs.CACHE.mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=graphs.CACHE.resolve()) as folder,
        Server(folder, *options, **how) as server,
    ):
        if upload:
            server.create(GRAPH, upload, undirected=True)
            server.restart()
        yield server


def _memory(server: Server) -> int:
    """A page that processes share counts once."""
    first = psutil.Process(server.process.pid)
    return sum(each.memory_full_info().pss for each in (first, *first.children()))


def _throughput(upload: bytes, sources: list[int], rounds: int) -> dict:
    bodies = [{"source": source, "k": 10} for source in sources]
    ways = {"one": ((), {"pinned": True}), "threads": ((), {}), "two": (("--workers", 2), {})}
    if checkout := released.checkout():
        ways["released"] = (), {"pinned": True, "checkout": checkout}
    servers, memory = {}, {}

    def load(name: str) -> Callable[[], float]:
        beside = _on_core(-1) if ways[name][1] else ()
        return lambda: wrk(servers[name], "top-k", bodies, CONNECTIONS, 2, beside)

    for name in ("one", "two"):  # alone, or other servers would share the libraries' pages
        options, how = ways[name]
        with _serving(None, *options, **how) as empty:
            baseline = _memory(empty)
        with _serving(upload, *options, **how) as servers[name]:
            load(name)()
            time.sleep(REST)
            memory[name] = {"empty": baseline, "graph": _memory(servers[name]) - baseline}
    with ExitStack() as running:
        for name, (options, how) in ways.items():
            servers[name] = running.enter_context(_serving(upload, *options, **how))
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
    return {"engine": float(np.median(seconds[0])), "http": more[1], "client": more[2]}


def _under_updates(server: Server, edges: EdgeList, sources: list[int], seconds: float) -> dict:
    reader, writer, changes = Connection(server), Connection(server), churn(edges, 1)
    done = threading.Event()

    def latency() -> float:
        times, end = [], time.perf_counter() + seconds
        while time.perf_counter() < end:
            times += [timed(reader.top_100, source)[0] for source in sources]
        return statistics.median(times)

    def write() -> float:
        started = time.perf_counter()
        for sent in count(1):
            writer.post("edges", next(changes))
            if done.wait(started + sent / UPDATE_RATE - time.perf_counter()):
                break
        return sent / (time.perf_counter() - started)

    first = timed(writer.post, "edges", next(changes))[0]
    idle = latency()
    with ThreadPoolExecutor(1) as pool:
        rate = pool.submit(write)
        try:
            busy = latency()
        finally:
            done.set()
    return {"first": first, "idle": idle, "busy": busy, "rate": rate.result()}


def _writes(server: Server, upload: bytes, edges: EdgeList, rounds: int) -> dict:
    # Each edge goes well before it comes back, so that concurrent requests all change something.
    changes = list(islice(churn(edges, 1), 2000))
    bodies, batches = changes[::2] + changes[1::2], churn(edges, BATCH)
    connection = Connection(server)
    measures = {
        "one": lambda: wrk(server, "edges", bodies, 1, 1),
        "many": lambda: wrk(server, "edges", bodies, CONNECTIONS, 2),
        "batched": lambda: (
            BATCH * calls_a_second(lambda: connection.post("edges", next(batches)), 1)
        ),
    }
    with ExitStack() as running:
        if checkout := released.checkout():
            old = running.enter_context(_serving(upload, checkout=checkout))
            Connection(old).post("edges", bodies[0])  # its first update is slow
            measures["released"] = lambda: wrk(old, "edges", bodies, CONNECTIONS, 2)
        return in_turns(rounds, **measures)


def _beside_slow(server: Server, edges: EdgeList, sources: list[int], seconds: float) -> dict:
    """Not with wrk, which leaves out a request that is still unanswered when it stops."""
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


def run(data: Path, quick: bool = False) -> dict:
    rounds, seconds = (1, 1) if quick else (5, 4)
    compile_kernels()
    edges, upload = graphs.load(data, GRAPH), (data / f"graphs/{GRAPH}.tsv.gz").read_bytes()
    sources = edges.ids.names(np.array(graphs.random_sources(edges, 1000)))
    few = sources[: 20 if quick else 100]
    result = _throughput(upload, sources, rounds)
    with _serving(upload) as server:
        server.stop()
        result["ready"] = timed(server.start)[0]
        result["overhead"] = _overhead(server, edges, few)
        result["updated"] = _under_updates(server, edges, few, seconds / 2)
        result["slow"] = _beside_slow(server, edges, few, seconds)
        result["writes"] = _writes(server, upload, edges, min(rounds, 3))
    return result | {"tenants": tenants.run(200 if quick else 10_000)}


def report(result: dict) -> str:
    rates, memory, overhead = result["rates"], result["memory"], result["overhead"]
    updated, writes = result["updated"], result["writes"]
    method = f"""The server holds twitter with default settings, request logs included, and is
called over loopback. Rates come from wrk with {CONNECTIONS} connections, as medians of short runs
taken in turn. Where the server has every core, wrk shares them. Memory is the proportional set size
of all the server's processes, {REST} s after the load. Updates delete random edges and put them
back, and each is synced to the SQLite log before it is answered."""
    servers = [
        [
            name,
            figure(rates[way]),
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
        ("a top-100 in process", duration(overhead["engine"])),
        ("added by HTTP", duration(overhead["http"])),
        ("added by HTTP and the Python client", duration(overhead["client"])),
        ("a top-100 over HTTP, idle", duration(updated["idle"])),
        (f"the same under {updated['rate']:.0f} updates a second", duration(updated["busy"])),
        ("first update after a start", duration(updated["first"])),
        ("updates of one edge a second, from one client", figure(writes["one"])),
        (f"the same from {CONNECTIONS} clients", figure(writes["many"])),
        (f"edges a second in updates of {BATCH:,}", figure(writes["batched"])),
    ]
    slow = [[name, *map(duration, worst.values())] for name, worst in result["slow"].items()]
    return section(
        "Serving",
        method,
        table(["server", "top-10s a second", "memory when empty", "more for the graph"], servers),
        table(["work", "measured"], figures),
        "While slow queries run at α = 0.00001, one client writes and another asks for top-10s:",
        table(["beside", "slowest write", "slowest top-10"], slow),
        tenants.report(result["tenants"]),
    )


def targets(result: dict) -> str:
    rates, memory, writes = result["rates"], result["memory"], result["writes"]
    slowest = max(max(worst.values()) for worst in result["slow"].values())
    least = [("two workers against one", rates["two"] / rates["one"], 1.7)]
    if "released" in rates:
        least += [
            ("top-10s on one core against released", rates["one"] / rates["released"], 2),
            ("writes from 16 clients against released", writes["many"] / writes["released"], 3),
        ]
    most = [
        ("the graph's memory, two workers", memory["two"]["graph"] / memory["one"]["graph"], 1.25),
        ("ms that the client adds", 1000 * result["overhead"]["client"], 1.5),
        ("ms for the slowest write or fast read", 1000 * slowest, 250),
        ("many graphs: % of a core when idle", 100 * result["tenants"]["idle"], 2),
        ("many graphs: seconds to ready", result["tenants"]["ready"], 10),
    ]
    rows = [(name, figure(got), f"≥ {goal}", verdict(got >= goal)) for name, got, goal in least]
    rows += [(name, figure(got), f"≤ {goal}", verdict(got <= goal)) for name, got, goal in most]
    return table(["serving", "measured", "target", ""], rows)
