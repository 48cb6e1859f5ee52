"""The walks that the source partition saves against a random split, in theory and in the engine."""

import time
from pathlib import Path

import numpy as np

from benchmarks import graphs
from indexer.index import Index, IndexSettings
from queries.engine import Engine
from queries.kinds.many_sources import Ranker, Request
from queries.kinds.partition import partition, shared_walks, walk_starts
from queries.request import Options, Seeds, Trim

_GRAPHS = ("twitter", "slashdot", "roads-ny")
_WORKERS = 10
_ALPHA = 0.2  # at the default α every walk is stored already


def _clustered(index: Index, centres: list[int], size: int) -> np.ndarray:
    """The nodes nearest to each centre, by their score from it."""
    engine = Engine(index)
    near = [engine.from_seeds(Seeds.single(c), Options(), Trim(size)).nodes for c in centres]
    return np.unique(np.concatenate(near))


def _compare(index: Index, sources: np.ndarray) -> dict:
    ranker = Ranker(index, Request(Options(_ALPHA, "fora+"), Trim(10)))
    ranker.rank(sources[:1])
    walk_starts(index.graph, sources[:1], _ALPHA)
    started = time.perf_counter()
    starts = walk_starts(index.graph, sources, _ALPHA)
    chosen = partition(starts, _WORKERS)
    result: dict = {"sources": len(sources), "overhead": time.perf_counter() - started}
    random = np.random.default_rng(0).permutation(len(sources)) % _WORKERS
    table = index.walks.exact_table(_ALPHA).ends
    for name, group_of in (("random", random), ("partition", chosen)):
        bound = walks = seconds = 0.0
        for group in np.unique(group_of):
            table[:] = 0  # a worker starts with no walks
            started = time.perf_counter()
            ranker.rank(sources[group_of == group])
            seconds += time.perf_counter() - started
            walks += int(np.count_nonzero(table))
            bound += shared_walks(starts[group_of == group])
        result[name] = {"bound": bound, "walks": walks, "seconds": seconds}
    return result


def run(data: Path, quick: bool = False) -> dict:
    rows, size = [], 10 if quick else 100
    for name in _GRAPHS[:1] if quick else _GRAPHS:
        edges = graphs.load(data, name)
        index = Index.build(edges, IndexSettings(forests=1))
        scattered = graphs.random_sources(edges, _WORKERS * size)
        sets = {
            "clustered": _clustered(index, scattered[:_WORKERS], size),
            "scattered": np.array(scattered, np.uint32),
        }
        rows += [{"graph": name, "kind": kind, **_compare(index, s)} for kind, s in sets.items()]
    return {"rows": rows}


def report(result: dict) -> str:
    lines = [
        "## Source partition",
        "",
        f"Top-10 by `fora+` at α = {_ALPHA}, with the sources split among {_WORKERS} workers that "
        "each start with no walks; they run one after another here. Clustered sources are the "
        f"nearest nodes of {_WORKERS} random centres. *In theory* is the sum of the groups' "
        "‖max σ‖₁, for σ the spread of a source's walk starts, which Vial and Subramanian "
        "minimise; *in the engine* counts the walks that "
        "workers ran and kept for reuse. Savings are against a random split, and the last column "
        "adds the pushes and the partition to the ranking time.",
        "",
        "| graph | sources | walks saved in theory | in the engine | ranking time, partition ÷ "
        "random | with its overhead |",
        "|---|---|--:|--:|--:|--:|",
    ]
    for row in result["rows"]:
        ours, base = row["partition"], row["random"]
        lines.append(
            f"| {row['graph']} | {row['sources']:,} {row['kind']} "
            f"| {1 - ours['bound'] / base['bound']:.0%} | {1 - ours['walks'] / base['walks']:.0%} "
            f"| {ours['seconds'] / base['seconds']:.2f} "
            f"| {(ours['seconds'] + row['overhead']) / base['seconds']:.2f} |"
        )
    return "\n".join([*lines, ""])
