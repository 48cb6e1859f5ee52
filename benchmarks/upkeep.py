"""Keeping the index current: adapting it to an α, and repairing it after updates."""

import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks import graphs
from benchmarks.measure import duration, figure, section, size, table, timed, verdict
from benchmarks.truth import Truth, precision
from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.forests import StackIndex
from stackppr_server.indexer.index import Index
from stackppr_server.queries.engine import Engine
from stackppr_server.queries.request import Options, Seeds, Trim
from stackppr_server.queries.warmup import compile_kernels

UPDATES, LONG_RUN = 1000, 100_000
STEPS = ((0.5, 0.15), (0.15, 0.01), (0.5, 0.01))


def update_times(index: Index, edges: EdgeList, count: int, batch: int = 10) -> list[float]:
    """Delete random edges one at a time, and insert them again, with upkeep after each batch."""
    picked = np.random.default_rng(1).permutation(len(edges.sources))[: count // 2]
    pairs = edges.ids.array[np.stack([edges.sources[picked], edges.targets[picked]], 1)].tolist()
    times = []
    for first in range(0, len(pairs), batch):
        for kind in ("delete", "insert"):
            for pair in pairs[first : first + batch]:
                started = time.perf_counter()
                index.apply(index.plan(**{kind: [pair]}))
                times.append(time.perf_counter() - started)
        while index.walks.maintain():
            pass
    return times


def _adaptation(index: Index, start: float, end: float) -> list[float]:
    """Seconds to adapt and to sample afresh: each the least of three tries, taken in turn."""
    forests = StackIndex(index.graph, index.settings.seed, index.settings.forests, end)

    def fill(parent: StackIndex | None) -> None:
        for i in range(forests.count):
            forests.fill(i, parent)

    ways = index.forests.get(start), None
    return np.min([[timed(fill, way)[0] for way in ways] for _ in range(3)], axis=0).tolist()


def _one_graph(data: Path, name: str, count: int) -> dict:
    edges = graphs.load(data, name)
    build, index = timed(Index.build, edges, threads=1)
    adaptation = [_adaptation(index, *step) for step in STEPS]
    first = timed(index.walks.track)[0]
    times = update_times(index, edges, count)
    median, tail = np.percentile(times, [50, 99]).tolist()
    return {"build": build, "first": first, "median": median, "p99": tail, "adapt": adaptation}


def _long_run(data: Path, name: str, count: int) -> list[dict]:
    edges = graphs.load(data, name)
    truth, sources = Truth(name, edges), graphs.random_sources(edges, 10)
    exact = [truth.from_source(source, 0.15) for source in sources]
    del truth
    engine = Engine(Index.build(edges))
    engine.prepare()

    def state() -> dict:
        ask = [(Seeds.single(source), Options(), Trim(100)) for source in sources] * 20
        times, rankings = zip(*(timed(engine.from_seeds, *query) for query in ask), strict=True)
        return {
            "resident": psutil.Process().memory_info().rss,
            "arrays": engine.index.nbytes,
            "query": float(np.median(times)),
            "precision": np.mean([*map(precision, rankings, exact, [100] * len(exact))]),
        }

    before = state()
    update_times(engine.index, edges, count, batch=250)
    return [before, state()]


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    long_run = _long_run(data, "twitter", 500 if quick else LONG_RUN)  # first, for a clean heap
    names = ["slashdot"] if quick else graphs.DIRECTED
    rows = {name: _one_graph(data, name, 100 if quick else UPDATES) for name in names}
    return {"graphs": rows, "long_run": long_run}


def report(result: dict) -> str:
    found = result["graphs"].items()
    adaptation = [
        [name, *(f"{duration(ours)} ({ours / fresh:.2f})" for ours, fresh in row["adapt"])]
        for name, row in found
    ]
    never_slower = all(ours <= fresh for _, row in found for ours, fresh in row["adapt"])
    updates = [
        [
            name,
            *(duration(row[key]) for key in ("build", "median", "p99", "first")),
            f"1/{figure(row['build'] / row['median'])}",
            verdict(row["build"] / row["median"] >= 500),
        ]
        for name, row in found
    ]
    before, after = result["long_run"]
    long_run = [
        [label, form(before[key]), form(after[key]), f"{after[key] / before[key]:.2f}"]
        for label, key, form in (
            ("resident memory of the process", "resident", size),
            ("of which the index's arrays", "arrays", size),
            ("median top-100", "query", duration),
            ("precision", "precision", "{:.3f}".format),
        )
    ]
    return section(
        "Adaptation and updates",
        "Adapting all 16 forests on one thread, best of three; in brackets, that time over a "
        f"fresh sampling's (target: never above 1, {verdict(never_slower)}). Few cycles are popped "
        "at α = 0.5, so starting there saves about what reading the old forests costs. Starting "
        "from a nearer α saves more.",
        table(["graph", *(f"α {start} → {end}" for start, end in STEPS)], adaptation),
        f"{UPDATES:,} single deletes and inserts of random edges, in the engine. Each repairs the "
        "meta-index and the forests for α = 0.15, and drops the stored walks that it affects; "
        "those are run again in the background, which is not timed. The first update after a "
        "start also records the walks' paths, once, while queries go on.",
        table(
            [
                "graph",
                "one-thread build",
                "median",
                "99th percentile",
                "first",
                "of a build",
                "1/500",
            ],
            updates,
        ),
        f"twitter, before and after {LONG_RUN:,} such updates (target: at most 1.5 times the "
        f"memory, {verdict(after['resident'] <= 1.5 * before['resident'])} for the process). "
        "Nearly all the growth is the record of walk paths, which comes with the first update "
        "and then stays level.",
        table(["", "fresh", "after", "ratio"], long_run),
    )
