"""A warm `auto` beside every named method, at each α."""

import threading
from pathlib import Path

import numpy as np

from benchmarks import graphs
from benchmarks.measure import computed, figure, section, table, verdict
from benchmarks.workloads import WORKLOADS, Query
from indexer.cancel import Cancel
from indexer.errors import Cancelled
from indexer.index import Index
from queries.engine import Engine
from queries.request import Options
from queries.strategies.methods import resolve, valid_methods
from queries.warmup import compile_kernels

ALPHAS, K = (0.5, 0.15, 0.01, 0.001), 100
WARMING, TIMED = 9, 21  # on a web graph, times differ a hundredfold from source to source
TARGET = 1.5


def _median(engine: Engine, options: Options, queries: list[Query], limit: float) -> float:
    """Infinite if most queries take over `limit` seconds, or end with a warning."""
    times: list[float] = []
    for query in queries:
        cancel = Cancel()
        timer = threading.Timer(limit, cancel.cancel)
        timer.start()
        try:
            seconds, ranking = computed(query.on(engine, options, K), cancel)
            times.append(np.inf if ranking.warnings else seconds)
        except Cancelled:
            times.append(np.inf)
            # That cost the engine its scratch memory, which the next query should not pay for.
            queries[0].on(engine, Options(0.5, "push", relative_stderr=0.5), K)()
        timer.cancel()
        if times[:3] == [np.inf] * 3 or times.count(np.inf) > TIMED // 2:
            return np.inf
    return float(np.median(times))


def _row(engine: Engine, alpha: float, queries: list[Query]) -> dict:
    engine.prepare(alpha)
    warming, timed = queries[:WARMING], queries[WARMING:]
    for query in warming:
        query.on(engine, Options(alpha), K)()
    answers = [computed(query.on(engine, Options(alpha), K)) for query in timed]
    auto, times = float(np.median([seconds for seconds, _ in answers])), {}
    for name in valid_methods(engine.index.graph.directed, False):
        method = resolve(name, engine.index.graph.directed, False)
        if method.sampler is None or method.push is not None:  # or else it has no chance at a top k
            times[name] = _median(engine, Options(alpha, name), timed, 2 * auto + 0.002)
    engine.index.walks.release()
    best, chosen = min(times, key=times.__getitem__), [ranking.method for _, ranking in answers]
    chosen = max(chosen, key=chosen.count)
    return {"alpha": alpha, "auto": auto, "chosen": chosen, "best": best, "seconds": times[best]}


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    result = {}
    for name in ["slashdot"] if quick else graphs.DIRECTED:
        edges = graphs.load(data, name)
        engine, queries = (
            Engine(Index.build(edges)),
            WORKLOADS[name].queries(edges, WARMING + TIMED),
        )
        result[name] = [_row(engine, alpha, queries) for alpha in ALPHAS]
    return result


def targets(result: dict) -> str:
    worst = max(row["auto"] / row["seconds"] for rows in result.values() for row in rows)
    return f"auto over the best named method, at worst: {worst:.2f}, {verdict(worst <= TARGET)}"


def report(result: dict) -> str:
    def line(name: str, row: dict) -> list[object]:
        ours = [name, row["alpha"], f"`{row['chosen']}`"]
        if row["seconds"] == np.inf:
            return [*ours, "–", "–"]
        return [*ours, f"`{row['best']}`", figure(row["auto"] / row["seconds"])]

    header = ["graph", "α", "`auto` took", "best named method", "ratio of their times"]
    return section(
        "What `auto` picks",
        f"The top {K}, with forests adapted, after {WARMING} queries to learn from; medians of "
        f"{TIMED} others. Every named method with a push, and the solver, then answers the same "
        "ones, within twice that time. A dash means that none could.",
        table(header, [line(name, row) for name, rows in result.items() for row in rows]),
    )
