"""What an index costs, from `stackppr build` to a running server, and how that grows."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil

from benchmarks import graphs, plots
from benchmarks.measure import duration, figure, section, size, table, timed
from benchmarks.upkeep import update_times
from stackppr_server.indexer.index import Index
from stackppr_server.queries.engine import Engine
from stackppr_server.queries.request import Options, Seeds, Trim
from stackppr_server.queries.warmup import compile_kernels
from stackppr_server.storage.edgefiles import write_edges
from tests.servers import COMMAND, Server

GENERATED = ("lfr-100k", "lfr-1m", "lfr-10m")


def _peak_of(*arguments: object) -> int:
    """Run a command to its end, and give its peak resident bytes."""
    # Through a small shell, since a child's peak starts from that of the process that forked it.
    script = (
        "import os, sys\n"
        "_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)\n"
        "print(usage.ru_maxrss)\n"
        "sys.exit(bool(status))"
    )
    command = [COMMAND[0], "-c", script, *COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, check=True)
    return 1024 * int(done.stdout.split()[-1])


def _one_graph(data: Path, name: str) -> dict:
    edges = graphs.load(data, name)
    sources = graphs.random_sources(edges, 21)
    row: dict = {"nodes": len(edges.ids), "edges": len(edges.sources)}
    with tempfile.TemporaryDirectory() as folder:
        file, store = Path(folder, "edges.tsv"), Path(folder, "data")
        write_edges(file, edges)
        os.sync()
        flags = ["--data", store, "--graph", "g", *["--undirected"] * (not edges.directed)]
        row["build"], row["peak"] = timed(_peak_of, "build", file, *flags)
        row["disk"] = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
        server = Server(store, "--forest-cache", 2**33)
        row["ready"] = timed(server.start)[0]
        try:
            server.post("g", "top-k", source=edges.ids.names(np.array(sources))[0], k=100)
            row["serving"] = psutil.Process(server.process.pid).memory_info().rss
        finally:
            server.stop()
    if name in GENERATED:
        engine = Engine(Index.build(edges))
        engine.index.forests.budget = 2**33
        engine.prepare()
        asks = [(Seeds.single(source), Options(), Trim(100)) for source in sources]
        row["query"] = float(np.median([timed(engine.from_seeds, *ask)[0] for ask in asks][1:]))
        engine.index.walks.track()
        row["update"] = float(np.median(update_times(engine.index, edges, 400, batch=100)))
        row["tracking"] = engine.index.nbytes
    return row


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    names = GENERATED[:1] if quick else [*list(graphs.DIRECTED)[:-1], *GENERATED]
    return {name: _one_graph(data, name) for name in names}


def plot(result: dict, folder: Path) -> None:
    rows = [row for name, row in result.items() if name in GENERATED]
    curves = {
        label: [(row["edges"], row[key]) for row in rows]
        for label, key in (
            ("build", "build"),
            ("start-up", "ready"),
            ("top-100", "query"),
            ("update", "update"),
        )
    }
    plots.lines(folder / "size.png", {"LFR graphs": curves}, "edges", "seconds")


def report(result: dict) -> str:
    forms = {"build": duration, "peak": size, "disk": size, "ready": duration, "serving": size}
    header = [
        "graph",
        "nodes",
        "edges",
        "build",
        "its peak memory",
        "on disk",
        "start-up",
        "serving",
    ]
    rows = [
        [name, f"{row['nodes']:,}", f"{row['edges']:,}", *(f(row[k]) for k, f in forms.items())]
        for name, row in result.items()
    ]
    grown = {name: row for name, row in result.items() if name in GENERATED}
    small, large = (list(grown.values()) * 2)[-2:]
    growth = ", ".join(
        f"{label} {figure(large[key] / small[key])}"
        for label, key in (
            ("edges", "edges"),
            ("build time", "build"),
            ("peak memory", "peak"),
            ("top-100 time", "query"),
            ("update time", "update"),
        )
    )
    needs = [
        [label, figure(each := large[key] / large["edges"]), size(each * 1e8), size(each * 1e9)]
        for label, key in (
            ("building, at its peak", "peak"),
            ("serving", "serving"),
            ("serving, once updates arrive", "tracking"),
            ("on disk", "disk"),
        )
    ]
    return section(
        "Size and scale",
        "`stackppr build` runs as a command on every core, from a TSV file to a synced snapshot. "
        "Start-up is from launching `stackppr serve` until it is ready, with compiled kernels, and "
        "includes adapting to α = 0.15. Serving is its resident memory after one query.",
        table(header, rows),
        "In process, on one thread:",
        table(
            ["graph", "median top-100, α = 0.15", "median update"],
            [[name, duration(r["query"]), duration(r["update"])] for name, r in grown.items()],
        ),
        f"The largest graph over the one before it: {growth}.",
        "![Time against graph size](plots/size.png)",
        "### Memory for larger graphs",
        "Worked out, not measured: the largest graph's bytes for each edge, multiplied. It is "
        "undirected and unweighted, with five edges to a node. Forests cost by the node, so a "
        "denser graph needs less for each edge; weights add 16 bytes for each arc and direction. "
        "Every replica holds all of it, and every Dask worker holds the graph.",
        table(["", "bytes an edge", "100 million edges", "a billion edges"], needs),
    )
