"""Keeping the index current: adapting it to an α, updating it, and repairing it afterwards."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks import graphs
from benchmarks.measure import duration, figure, section, size, table, timed, verdict
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index
from indexer.stackindex.forests import StackIndex
from indexer.updates.plan import Changes, plan_group
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.warmup import compile_kernels

UPDATES, PASSING, GROUP = 1000, 100_000, 16
STEPS = ((0.5, 0.15), (0.15, 0.01), (0.5, 0.01))
HUBS = (50_000, 500_000)
_ALPHA = 0.15


def _update(index: Index, *requests: Changes) -> float:
    started = time.perf_counter()
    index.apply(plan_group(index, (changes.checked() for changes in requests)))
    return time.perf_counter() - started


def _adaptation(index: Index, start: float, end: float) -> list[float]:
    """Seconds to adapt a forest and to sample it afresh: each the least of four."""
    forests = StackIndex(index.graph, index.settings.seed, 4, end)
    parent = StackIndex(index.graph, index.settings.seed, 4, start)
    times = []
    for i in range(forests.count):
        parent.fill(i)
        ways = parent.forest(i)[:2], None, parent.forest(i)[:2]  # the first touches the pages
        times.append([timed(forests.fill, i, way)[0] for way in ways])
    return np.min(times, axis=0)[[2, 1]].tolist()


def _one_graph(data: Path, name: str, count: int) -> dict:
    edges = graphs.load(data, name)
    picked = np.random.default_rng(1).permutation(len(edges.sources))[: count // 2]
    pairs = edges.ids.take(np.stack([edges.sources[picked], edges.targets[picked]], 1)).tolist()
    build, index = timed(Index.build, edges, threads=1)
    row = {"build": build, "adapt": [_adaptation(index, *step) for step in STEPS]}
    index.forests.get(_ALPHA)
    updates, repairs = [], []
    for pair in pairs:
        for changes in (Changes(delete=[pair]), Changes(insert=[pair])):
            updates.append(_update(index, changes))
            repairs.append(timed(index.forests.get, _ALPHA)[0])
    return row | {
        "first": updates[0],
        "update": np.percentile(updates, [50, 99]).tolist(),
        "repair": np.percentile(repairs, [50, 99]).tolist(),
    }


def _hub(degree: int, weighted: bool) -> dict:
    """The hub has every second node of a ring as its neighbour, and gains others."""
    ring = np.arange(1, 2 * degree + 1)
    ends = np.concatenate([[ring, np.roll(ring, 1)], [0 * ring[::2], ring[::2]]], axis=1)
    weights = np.full(ends.shape[1], 2.0) if weighted else None
    index = Index.build(EdgeList(NodeIds(np.arange(len(ring) + 1)), *ends, weights, False))
    others = np.random.default_rng(2).permutation(ring[1::2])[: 40 * GROUP].tolist()
    inserts = (Changes(insert=[(0, other)]) for other in others)
    repair, times = partial(index.forests.get, index.settings.meta_alpha), []
    for _ in range(15):
        alone = _update(index, next(inserts)), timed(repair)[0]
        shared = _update(index, *(next(inserts) for _ in range(GROUP))), timed(repair)[0]
        times.append([*alone, *(seconds / GROUP for seconds in shared)])
    return {"degree": degree, "weighted": weighted, "times": np.median(times, axis=0).tolist()}


def _deletion(data: Path, name: str, count: int) -> dict:
    """Median seconds to delete a node, and to delete the same edges by naming them."""
    edges = graphs.load(data, name)
    index, times = Index.build(edges), []
    for node in edges.ids.names(np.array(graphs.random_sources(edges, count))):
        arcs = index.graph.arcs_at(index.ids.numbers([node]))
        once = index.graph.directed | (arcs.sources <= arcs.targets)
        pairs = index.ids.take(np.stack(arcs[:2], 1)[once]).tolist()
        _update(index, Changes(delete=pairs))  # so that rows have moved for both
        row = []
        for changes in (Changes(delete=pairs), Changes(delete_nodes=[node])):
            _update(index, Changes(insert=pairs))
            row.append(_update(index, changes))
        times.append(row)
    return dict(zip(("edges", "node"), np.median(times, axis=0).tolist(), strict=True))


def _churn(count: int) -> list[dict]:
    """Ids pass through a graph of 1,000 nodes, 100 at a time, while it answers queries."""
    kept, rng = [f"kept {i}" for i in range(1000)], np.random.default_rng(3)
    ends = rng.integers(len(kept), size=(2, 5000))
    index, states = Index.build(EdgeList(NodeIds(kept), *ends, None, False)), []
    engine, last = Engine(index), []
    for first in range(0, count, 100):
        new = [f"passing {i}" for i in range(first, first + 100)]
        add = [(node, kept[other]) for node in new for other in rng.integers(len(kept), size=3)]
        _update(index, Changes(delete_nodes=last, add=add, label={"passing": new}))
        engine.from_seeds(Seeds.single(0), Options(method="stackindex"), Trim(10))
        last = new
        if first + 100 in (count // 10, count):
            resident = psutil.Process().memory_info().rss
            states.append({"ids": first + 100, "arrays": index.nbytes, "resident": resident})
    return states


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    churn = _churn(2000 if quick else PASSING)  # first, for a clean heap
    names = ["slashdot"] if quick else graphs.DIRECTED
    return {
        "churn": churn,
        "graphs": {name: _one_graph(data, name, 100 if quick else UPDATES) for name in names},
        "hubs": [_hub(d, weighted) for d in HUBS[: 2 - quick] for weighted in (False, True)],
        "deletion": _deletion(data, "slashdot" if quick else "twitter", 200),
    }


def targets(result: dict) -> str:
    deletion, (early, late) = result["deletion"], result["churn"]
    cost, growth = deletion["node"] / deletion["edges"], late["resident"] / early["resident"]
    share = min(r["build"] / (r["update"][0] + r["repair"][0]) for r in result["graphs"].values())
    return table(
        ["work", "measured", "target", ""],
        [
            ["deleting a node, over its edges", figure(cost), "about 1", verdict(cost <= 1.5)],
            ["memory after ten times the churn", figure(growth), "level", verdict(growth <= 1.05)],
            ["updates and repairs in a build's time", figure(share), 500, verdict(share >= 500)],
        ],
    )


def report(result: dict) -> str:
    found, deletion = result["graphs"].items(), result["deletion"]
    adaptation = [
        [name, *(f"{duration(ours)} ({ours / fresh:.2f})" for ours, fresh in row["adapt"])]
        for name, row in found
    ]
    updates = [
        [name, *map(duration, (row["build"], row["first"], *row["update"], *row["repair"]))]
        for name, row in found
    ]
    hubs = [
        [f"{hub['degree']:,}{', weighted' * hub['weighted']}", *map(duration, hub["times"])]
        for hub in result["hubs"]
    ]
    churn = [[f"{s['ids']:,}", size(s["arrays"]), size(s["resident"])] for s in result["churn"]]
    return section(
        "Adaptation and updates",
        "All in process, on one thread. Adapting one forest, best of four; in brackets, that time "
        "over a fresh sampling's. Few cycles are popped at α = 0.5, so starting there saves about "
        "what reading the old forest costs. Starting from a nearer α saves more.",
        table(["graph", *(f"α {start} → {end}" for start, end in STEPS)], adaptation),
        f"{UPDATES:,} single deletes and inserts of random edges. An update repairs no forests: "
        f"the next query that wants them does. Here the 16 for α = {_ALPHA} are wanted after every "
        "update, which is the dearest way.",
        table(["graph", "build", "first update", "median", "99%", "median repair", "99%"], updates),
        "An insert at a hub moves half of its row, and with weights adds the row up again. A "
        "repair reads the hub's in-row in each forest where its parent changed. Requests that are "
        f"committed together share both; the last two columns are for each of {GROUP}.",
        table(["degree", "insert", "repair", "insert, shared", "repair, shared"], hubs),
        f"Deleting a node of twitter takes a median of {duration(deletion['node'])}, and deleting "
        f"its edges by name {duration(deletion['edges'])}. Ids that pass through a graph of 1,000 "
        "nodes, with three edges and a label each:",
        table(["ids so far", "the index's arrays", "resident memory of the process"], churn),
    )
