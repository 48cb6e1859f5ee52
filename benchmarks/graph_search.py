"""A seeded search for graphs on which default estimates are wrong, or slow.

Each graph of `random_graphs` is asked every sort of ranking at two values of α, and each answer is
scored against a vector whose residual SciPy has checked.
"""

import multiprocessing
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import graphs
from benchmarks.measure import computed, section, table, verdict
from benchmarks.random_graphs import FAMILIES, Random, random_graph
from benchmarks.truth import Marks, Truth, marks
from benchmarks.workloads import Query
from indexer.graph.edges import EdgeList
from indexer.index import Index, IndexSettings
from indexer.quotas import cores
from queries.engine import Engine
from queries.request import Options, Ranking, Seeds, Trim
from queries.warmup import compile_kernels

GRAPHS = 30  # of each family
SMALL_ALPHAS, LARGE_ALPHAS = (0.003, 0.01, 0.03), (0.15, 0.15, 0.5, 0.9)
_STARTS = 4  # of each kind: sources, sets of seeds, and targets
_LEAST_TIMED = 1e-3  # seconds; below this, a ratio of times shows only the interpreter
_FILTERS = (
    Trim(),
    Trim(exclude_seeds=True),
    Trim(exclude_seeds=True, exclude_neighbors=True),
    Trim(among_labels=("rare",)),
    Trim(among_labels=("common",), exclude_neighbors=True),
    Trim(exclude_seeds=True, degree_power=0.3),
    Trim(exclude_seeds=True, degree_power=1.0),
)


class Answer(NamedTuple):
    """One answer, with what is needed to ask for it again."""

    family: str
    seed: int
    alpha: float
    start: str  # "source", "seeds" or "target"
    trim: Trim
    way: str  # "auto", "sweeps" or "block"
    method: str
    marks: Marks
    warned: bool
    slowdown: float  # its time over that of tolerance 1e-12; 0 if that was not measured

    @property
    def group(self) -> str:
        """The kind of list, each of which has a target for its precision."""
        if self.trim.min_score:
            return "min_score"
        return "k = 1" if self.trim.k == 1 else "larger k"


def _starts(edges: EdgeList, rng: Random) -> dict[str, list[Query]]:
    n, seed = len(edges.ids), int(rng.integers(2**31))
    sources = graphs.random_sources(edges, _STARTS, seed)
    flipped = replace(edges, sources=edges.targets, targets=edges.sources)
    targets = graphs.random_sources(flipped, _STARTS, seed)
    count = int(rng.choice([5, 50, n // 10]))
    seeds = [Seeds.of(edges.ids, rng.choice(n, count, replace=False)) for _ in range(_STARTS)]
    return {
        "source": [Query(Seeds.single(source)) for source in sources],
        "seeds": [Query(each) for each in seeds],
        "target": [Query(Seeds.single(target), to_target=True) for target in targets],
    }


def _trims(rng: Random, scores: np.ndarray) -> list[Trim]:
    """A top 1, a top 10 or 100, and a list that `min_score` ends, each with random filters."""
    first, second = (_FILTERS[place] for place in rng.integers(len(_FILTERS), size=2))
    thirtieth = max(float(np.sort(scores)[-30]), 1e-6)
    return [
        replace(first, k=1),
        replace(second, k=int(rng.choice([10, 100]))),
        Trim(k=100, min_score=thirtieth * rng.uniform(0.97, 1.03)),
    ]


def _ask(
    engine: Engine, queries: list[Query], alpha: float
) -> Iterator[tuple[str, int, Ranking, float]]:
    """Yield the way, the query's place, its ranking and its slowdown, for each way to ask."""
    trim = queries[0].trim
    for place, query in enumerate(queries):
        seconds, ranking = computed(query.on(engine, Options(alpha), trim.k))
        slowdown = 0.0
        if seconds > _LEAST_TIMED:
            solved = computed(query.on(engine, Options(alpha, tolerance=1e-12), trim.k))[0]
            slowdown = seconds / max(solved, _LEAST_TIMED)
        yield "auto", place, ranking, slowdown
    # `auto` turns to sweeps only where they win a race, so ask for them by name as well.
    yield "sweeps", 0, queries[0].on(engine, Options(alpha, "sweeps"), trim.k)(), 0.0
    if not queries[0].to_target:
        block = engine.from_many([query.seeds for query in queries], Options(alpha), trim)
        for place, ranking in enumerate(block):
            yield "block", place, ranking, 0.0


def answers(family: str, seed: int) -> list[Answer]:
    """Ask one graph every sort of ranking, and score the answers."""
    edges, rng = random_graph(family, seed), np.random.default_rng(seed)
    engine = Engine(Index.build(edges, IndexSettings(forests=16), threads=1))
    truth = Truth(family, edges, Engine(engine.index), factorise=False)
    found = []
    for alpha in (float(rng.choice(SMALL_ALPHAS)), float(rng.choice(LARGE_ALPHAS))):
        for start, queries in _starts(edges, rng).items():
            vectors = [truth.vector(query, alpha) for query in queries]
            for trim in _trims(rng, vectors[0]):
                trimmed = [query._replace(trim=trim) for query in queries]
                best = list(map(truth.leaders_of, trimmed, vectors))
                for way, place, ranking, slowdown in _ask(engine, trimmed, alpha):
                    scored = marks(ranking, best[place], trim.k, trim.min_score)
                    asked = family, seed, alpha, start, trim, way
                    warned = bool(ranking.warnings)
                    # A named method may give up, and then promises no precision.
                    if warned and way == "sweeps":
                        scored = scored._replace(precision=np.nan)
                    found.append(Answer(*asked, ranking.method, scored, warned, slowdown))
    return found


def grouped(found: Iterable[Answer], key: Callable[[Answer], str]) -> dict[str, list[Answer]]:
    groups = defaultdict(list)
    for answer in found:
        groups[key(answer)].append(answer)
    return groups


def summary(found: list[Answer]) -> dict:
    """The figures that the targets speak of, over some answers."""
    each = Marks(*np.array([answer.marks for answer in found], float).T)
    scores = max(int(each.scores.sum()), 1)
    precision = {
        group: float(np.nanmean([answer.marks.precision for answer in members]))
        for group, members in grouped(found, lambda answer: answer.group).items()
    }
    slowdowns = [answer.slowdown for answer in found if answer.way == "auto"] or [0.0]
    return {
        "answers": len(found),
        "precision": precision,
        "scores": scores,
        "covered": float(1 - each.outside_three.sum() / scores),
        "far": int(each.outside_six.sum()),
        "holds": float(each.omitted_holds.mean()),
        "slowdown": float(np.quantile(slowdowns, 0.99)),
        "most_slowdown": max(slowdowns),
    }


def faults(row: dict) -> list[str]:
    """The accuracy targets that a summary misses."""
    checks = {
        f"precision, {group}": precision >= (0.95 if group == "k = 1" else 0.98)
        for group, precision in row["precision"].items()
    }
    checks["covered"] = row["covered"] >= 0.98
    checks["far"] = row["far"] <= row["scores"] / 10_000
    checks["holds"] = row["holds"] >= 0.99
    return [figure for figure, met in checks.items() if not met]


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    drawn = [(family, seed) for seed in range(1 if quick else GRAPHS) for family in FAMILIES]
    # Each process loads the kernels first, or else the first queries would be timed with that.
    with ProcessPoolExecutor(
        cores(), multiprocessing.get_context("spawn"), compile_kernels
    ) as pool:
        found = [each for part in pool.map(answers, *zip(*drawn, strict=True)) for each in part]
    by_family = grouped(found, lambda answer: answer.family)
    return {family: summary(members) for family, members in by_family.items()}


def targets(result: dict) -> str:
    rows = [
        [family, verdict(not faults(row)), " ".join(faults(row)), f"{row['most_slowdown']:.1f}"]
        for family, row in result.items()
    ]
    return table(["family", "accuracy", "", "most time over tolerance 1e-12 (about 2)"], rows)


def report(result: dict) -> str:
    def line(family: str, row: dict) -> list[object]:
        precision = [row["precision"][group] for group in ("k = 1", "larger k", "min_score")]
        return [
            family,
            *(f"{share:.3f}" for share in (*precision, row["covered"])),
            f"{row['far']} of {row['scores']:,}",
            f"{row['holds']:.3f}",
            f"{row['slowdown']:.1f}",
        ]

    header = ["family", "precision, k = 1", "larger k", "to `min_score`", "within 3 stderr"]
    header += ["beyond 6", "`best_omitted` holds", "time over a solve"]
    return section(
        "Accuracy on random graphs",
        f"Each family has {GRAPHS} graphs of 14,000 nodes, mixed at random from cycles of layers, "
        "DAGs, trees, hubs and communities, and given directions, weights, self-loops and shuffled "
        "ids at random. Each graph is asked for rankings from a source or seeds, and to a target, "
        "with filters, at α from 0.003 to 0.9: by `auto`, by `sweeps`, and in blocks. The last "
        "column is the 99th percentile of the default's time over that of `tolerance` 1e-12, "
        "which is counted as at least 1 ms.",
        table(header, [line(family, row) for family, row in result.items()]),
    )
