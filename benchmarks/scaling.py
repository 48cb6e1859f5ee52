"""What an index costs, from `stackppr build` to a running server, and how that grows."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, cycle
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv

from benchmarks import graphs, plots, released
from benchmarks.measure import duration, figure, section, size, table, timed, verdict
from indexer.graph.nodes import NodeIds
from storage.edgefiles import write_edges
from tests.servers import COMMAND, ROOT, Server

PUBLIC = tuple(graphs.DIRECTED)[:-1]
VARIANTS = ("twitter, text ids", "twitter, weights", "roads-ny, text ids", "roads-ny, weights")
GENERATED = ("lfr-100k", "lfr-1m", "lfr-10m", "random-250m")
QUERIES, UPDATES = 1000, 200  # too few updates to start a checkpoint


def _write_random(path: Path, edges: int) -> None:
    """Ten edges to a node, in no order. Their sources have a heavy tail, as do 30% of their
    targets; the others lie in the source's block of 1,000 ids."""
    rng, n, step = np.random.default_rng(1), edges // 10, 2**22
    schema = pa.schema({"source": pa.int64(), "target": pa.int64()})
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t")
    with pyarrow.csv.CSVWriter(path, schema, write_options=options) as file:
        for _ in range(-(-edges * 103 // 100 // step)):  # some are repeats
            # Multiplying by a large prime scatters the hubs over the ids.
            sources, far = (n * rng.random((2, step)) ** 2).astype(np.int64) * 2_654_435_761 % n
            near = sources // 1000 * 1000 + rng.integers(1000, size=step)
            file.write(pa.table([sources, np.where(rng.random(step) < 0.3, far, near)], schema))


def edge_file(data: Path, name: str) -> Path:
    """A graph as TSV, written once."""
    path = graphs.CACHE / f"{name.replace(', ', '-').replace(' ', '-')}.tsv"
    if path.exists():
        return path
    path.parent.mkdir(exist_ok=True)
    (base, _, variant), partial = name.partition(", "), path.with_suffix(".partial.tsv")
    if base.startswith("random-"):
        _write_random(partial, int(base[7:-1]) * 10**6)
    else:
        edges = graphs.load(data, base)
        if variant == "weights":
            edges.weights = np.random.default_rng(1).lognormal(size=len(edges.sources))
        elif variant:
            edges = replace(edges, ids=NodeIds([f"account:{node:08}" for node in edges.ids.array]))
        write_edges(partial, edges)
    return partial.rename(path)


def _peak_of(command: list[object], cwd: Path) -> int:
    """Run a command to its end, and give its peak resident bytes."""
    # Through a small shell, since a child's peak starts from that of the process that forked it.
    script = (
        "import os, sys\n"
        "_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)\n"
        "print(usage.ru_maxrss)\n"
        "sys.exit(bool(status))"
    )
    command = [sys.executable, "-c", script, *map(str, command)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return 1024 * int(done.stdout.split()[-1])


def _build(file: Path, directed: bool, store: Path, command: list[str], cwd: Path) -> int:
    flags = ["--data", store, "--graph", "g", *["--undirected"] * (not directed)]
    return _peak_of([*command, "build", file, *flags], cwd)


@contextmanager
def _started(server: Server) -> Iterator[float]:
    """Gives the seconds until it is ready. It is killed, since a clean stop writes a snapshot."""
    try:
        yield timed(server.start)[0]
    finally:
        server.kill()


def _resident(server: Server) -> int:
    return psutil.Process(server.process.pid).memory_info().rss


def _some_edges(file: Path, rng: np.random.Generator) -> Iterator[list[str]]:
    with file.open("rb") as lines:
        while True:
            lines.seek(rng.integers(file.stat().st_size))
            lines.readline()
            if len(ends := lines.readline().decode().split()[:2]) == 2:
                yield ends


def _one_graph(data: Path, name: str, empty: int, queries: int) -> dict:
    file, rng = edge_file(data, name), np.random.default_rng(1)
    directed, edges = graphs.DIRECTED.get(name.partition(",")[0], False), _some_edges(file, rng)

    def ask(source: object) -> float:
        return timed(server.post, "g", "top-k", source=source, k=100)[0]

    def update() -> float:
        return timed(server.post, "g", "edges", insert=[[next(edges)[0], next(edges)[1]]])[0]

    with tempfile.TemporaryDirectory(dir=graphs.CACHE) as folder:
        store = Path(folder, "data")
        os.sync()
        seconds, peak = timed(_build, file, directed, store, COMMAND, ROOT)
        row: dict = {"build": seconds, "peak": peak}
        row["disk"] = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
        with _started(server := Server(store)) as ready:
            row["ready"] = ready + ask(next(edges)[0])
            info = server.get("/v1/graphs/g")
            offsets = rng.integers(info["nodes"] - 10, size=100).tolist()
            pages = [server.get("/v1/graphs/g/nodes", offset=at, limit=10) for at in offsets]
            sources = cycle(chain(*zip(*(page["nodes"] for page in pages), strict=True)))
            row["query"] = float(np.median([ask(next(sources)) for _ in range(queries)]))
            row["resident"] = _resident(server) - empty
            row["first_update"] = update()
            updates = []
            for _ in range(min(queries, UPDATES)):
                updates.append(update())
                ask(next(sources))  # for the memory that queries take on a changed graph
            row["update"] = float(np.median(updates))
            row["updated"] = _resident(server) - empty
    arcs = info["edges"] * (1 if directed else 2)
    return row | {"nodes": info["nodes"], "edges": info["edges"], "arcs": arcs}


def _released_start(data: Path, name: str) -> float | None:
    if (checkout := released.checkout()) is None:
        return None
    if not (store := checkout / f"data-{name}").exists():
        _build(edge_file(data, name), False, checkout / "building", released.COMMAND, checkout)
        (checkout / "building").rename(store)
    with tempfile.TemporaryDirectory() as nothing:
        for folder in (nothing, store):  # the first start compiles the kernels
            with _started(Server(folder, command=released.COMMAND, cwd=checkout)) as seconds:
                pass
    return seconds


def run(data: Path, quick: bool = False) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):  # compiling leaves memory behind
            with _started(server := Server(folder)):
                empty = _resident(server)
    names = ("twitter", GENERATED[0]) if quick else (*PUBLIC, *VARIANTS, *GENERATED)
    rows = {name: _one_graph(data, name, empty, 50 if quick else QUERIES) for name in names}
    compared = GENERATED[0] if quick else "lfr-10m"
    return {"graphs": rows, "empty": empty, "released": [compared, _released_start(data, compared)]}


def targets(result: dict) -> str:
    rows = []
    for name, row in result["graphs"].items():
        if "," not in name:
            share = row["resident"] / (12 * row["arcs"] + 128 * row["nodes"])
            work = f"{name}: memory, over 12 bytes an arc and 128 a node"
            rows.append([work, figure(share), "at most 1", verdict(share <= 1)])
    name, before = result["released"]
    if before:
        gain = before / result["graphs"][name]["ready"]
        rows.append([f"{name}: start-up, times faster", figure(gain), 1, verdict(gain >= 1)])
    return table(["work", "measured", "target", ""], rows)


def plot(result: dict, folder: Path) -> None:
    rows = [row for name, row in result["graphs"].items() if name in GENERATED]
    named = {"build": "build", "start-up": "ready", "top-100": "query", "update": "update"}
    curves = {label: [(row["edges"], row[key]) for row in rows] for label, key in named.items()}
    plots.lines(folder / "size.png", {"generated graphs": curves}, "edges", "seconds")


def report(result: dict) -> str:
    def rows(**forms: object) -> list[list[str]]:
        found = result["graphs"].items()
        return [[name, *(form(row[key]) for key, form in forms.items())] for name, row in found]

    count = "{:,}".format
    times = dict.fromkeys(("ready", "query", "first_update", "update"), duration)
    return section(
        "Size and scale",
        "`stackppr build` runs as a command on every core, from a TSV file to a synced snapshot. "
        "random-250m has ten edges to a node, a heavy tail of degrees, and 70% of its edges within "
        f"blocks of 1,000 ids. Memory is resident, over an empty server's {size(result['empty'])}, "
        f"after {QUERIES:,} top-100s, and again after {UPDATES} inserts with a top-100 after each. "
        "It counts the mapped pages of the snapshot, which workers share and the system can take "
        "back.",
        table(
            ["graph", "nodes", "edges", "build", "its peak", "on disk", "memory", "after updates"],
            rows(
                nodes=count,
                edges=count,
                build=duration,
                **dict.fromkeys(("peak", "disk", "resident", "updated"), size),
            ),
        ),
        "Start-up is from launching `stackppr serve` to its first answer, with compiled kernels "
        "and the snapshot in the page cache. The others are through HTTP, one request at a time, "
        "and but for the first update are medians. Sources are random nodes, and an insert joins "
        "the ends of two random edges, so it often meets a hub.",
        table(
            ["graph", "start-up", "top-100", "first update", "update"],
            rows(**times),
        ),
        "![Time against graph size](plots/size.png)",
    )
