"""Single-target queries beside plain backward push, at equal error."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import graphs
from benchmarks.measure import duration, figure, section, table, timed
from benchmarks.truth import Truth
from indexer.cancel import NEVER
from indexer.index import Index
from queries.engine import Engine
from queries.kernels.node_filter import scales
from queries.kernels.push import ResidueScaling
from queries.kernels.ranking import best
from queries.request import Options, Seeds, Trim
from queries.warmup import compile_kernels

GRAPHS = ("twitter", "roads-ny", "slashdot", "cnr-2000")
TARGETS, K = 10, 100


def _error(truth: np.ndarray, nodes: np.ndarray, scores: np.ndarray) -> float:
    """Mean relative error, over as many of the true best as there are estimates."""
    estimate = np.zeros(len(truth))
    estimate[nodes] = scores
    top = np.argsort(-truth)[: min(K, np.count_nonzero(truth > 1e-9))]
    # Sorted on both sides, so that neither is blamed for choosing among ties.
    return float(np.abs(np.sort(estimate)[::-1][: len(top)] / truth[top] - 1).mean())


def _plain_push(engine: Engine, target: int, alpha: float, truth: np.ndarray, goal: float) -> float:
    """The time that pushing alone takes to reach the error `goal`. Checking it is not counted."""
    start = Seeds(np.array([target], np.uint32), engine.index.graph.strength[[target]])
    with engine.open_query(start, True, Options(alpha), Trim(K), NEVER) as state:
        state.normalise_by(engine.normalisers.get(state, 1e-6))
        seconds, work = timed(state.restart)[0], 256.0
        while True:
            seconds += timed(state.push_state.push, ResidueScaling.STRENGTH, work, NEVER)[0]
            nodes, work = state.push_state.nodes, work * 1.25
            last, scores = timed(
                lambda n=nodes: state.push_state.values() * scales(state.node_filter, n)
            )
            if _error(truth, nodes, scores) <= max(goal, 1e-6):
                return seconds + last + timed(best, nodes, scores, state.node_filter, K)[0]


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    rows = []
    for name in GRAPHS[2:3] if quick else GRAPHS:
        edges = graphs.load(data, name)
        engine = Engine(Index.build(edges))
        truth = Truth(name, edges, Engine(engine.index))
        flipped = replace(edges, sources=edges.targets, targets=edges.sources)
        *targets, spare = graphs.random_sources(flipped, 3 if quick else TARGETS + 1)
        for alpha in (0.15, 0.01):
            engine.prepare(alpha)
            first = timed(engine.to_target, spare, Options(alpha), Trim(K))[0]
            for _ in range(3):  # for `auto` to learn from
                engine.to_target(spare, Options(alpha), Trim(K))
            cases = []
            for target in targets:
                exact = truth.to_target(target, alpha)
                seconds, ranking = timed(engine.to_target, target, Options(alpha), Trim(K))
                error = _error(exact, ranking.nodes, ranking.scores)
                cases.append([seconds, _plain_push(engine, target, alpha, exact, error), error])
            rows.append([name, alpha, first, *np.median(cases, axis=0).tolist()])
    return {"rows": rows}


def report(result: dict) -> str:
    rows = [
        [name, alpha, *map(duration, (first, ours, push)), f"{error:.1e}", figure(push / ours)]
        for name, alpha, first, ours, push, error in result["rows"]
    ]
    header = ["graph", "α", "first query", "stackppr", "backward push", "error", "times faster"]
    return section(
        "To a target",
        f"The top {K} of {TARGETS} random targets, with `auto` on adapted forests; medians. Error "
        f"is the mean relative error of the {K} best scores. Plain backward push is told the "
        "truth and stops as soon as it is as accurate, which no real use could do, and it gives "
        "no error bars. Both share the sums that dead ends call for; the first query at an α "
        "solves for them. Below 1, push wins.",
        table(header, rows),
    )
