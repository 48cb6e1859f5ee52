"""Default estimates against the truth, scenario by scenario, fresh and after updates."""

import multiprocessing
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import computed, section, table, verdict
from benchmarks.truth import Leaders, Marks, Truth, marks
from benchmarks.workloads import KS, WORKLOADS, Query
from indexer.graph.edges import EdgeList
from indexer.index import Index
from indexer.quotas import cores
from indexer.updates.changes import Changes
from queries.engine import Engine
from queries.request import Options
from queries.warmup import compile_kernels

ANSWERS, UPDATES = 100, 300
ADAPTED_BELOW = 0.02  # as on a server at which such an α is busy


def update(index: Index, edges: EdgeList) -> None:
    """Delete a third as many edges as are added, whose ends and weights are like the others'."""
    rng, ids = np.random.default_rng(6), index.ids
    gone, u, v = rng.integers(len(edges.sources), size=(3, UPDATES))
    weights = np.ones(UPDATES) if edges.weights is None else edges.weights[u]
    delete = zip(ids.names(edges.sources[gone]), ids.names(edges.targets[gone]), strict=True)
    insert = zip(
        ids.names(edges.sources[u]), ids.names(edges.targets[v]), weights.tolist(), strict=True
    )
    index.apply(index.plan(Changes(list(delete)[::3], list(insert))))


def scenario(
    engine: Engine, options: Options, k: int, queries: list[Query], truths: list[Leaders]
) -> dict:
    seconds, rankings = zip(
        *[computed(query.on(engine, options, k)) for query in queries], strict=True
    )
    found = [marks(ranking, truth, k) for ranking, truth in zip(rankings, truths, strict=True)]
    methods = Counter(ranking.method for ranking in rankings)
    warned = sum(bool(ranking.warnings) for ranking in rankings)
    each = Marks(*np.array(found, float).T)
    scores = max(each.scores.sum(), 1)
    return {
        "alpha": options.alpha,
        "k": k,
        "precision": each.precision.mean(),
        "scores": int(scores),
        "covered": 1 - each.outside_three.sum() / scores,
        "far": int(each.outside_six.sum()),
        "holds": each.omitted_holds.mean(),
        "ratio": float(np.median(each.omitted_ratio)),
        "warned": warned,
        "methods": dict(methods.most_common()),
        "seconds": float(np.median(seconds)),
    }


def scenarios(name: str, edges: EdgeList, count: int) -> Iterator[dict]:
    workload = WORKLOADS[name]
    queries = workload.queries(edges, count)
    engine = Engine(Index.build(edges, threads=1))
    for updated in (False, True):
        if updated:
            update(engine.index, edges)
            edges = replace(engine.index.edges(), labels=edges.labels)
        truth = Truth(name, edges, Engine(engine.index))
        for alpha in workload.alphas:
            if alpha < ADAPTED_BELOW:
                engine.prepare(alpha)
            truths = truth.kept(queries, alpha)
            for k in (k for k in workload.ks if k in KS or alpha > ADAPTED_BELOW):
                yield scenario(engine, Options(alpha), k, queries, truths) | {"updated": updated}


def _one(data: Path, count: int, name: str) -> list[dict]:
    return list(scenarios(name, WORKLOADS[name].graph(data, 1), count))


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    names = ["dense ratings"] if quick else list(WORKLOADS)
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(_one, data, 10 if quick else ANSWERS), names)
        return dict(zip(names, results, strict=True))


def faults(row: dict) -> list[str]:
    checks = {
        "precision": row["precision"] >= (0.95 if row["k"] == 1 else 0.98),
        "covered": row["covered"] >= 0.98,
        "far": row["far"] <= row["scores"] / 10_000,
        "holds": row["holds"] >= 0.99,
        "ratio": row["ratio"] <= 1.1,
    }
    return [figure for figure, met in checks.items() if not met]


def targets(result: dict) -> str:
    rows = [(name, row) for name, rows in result.items() for row in rows]
    missed = [f"{name}: {faults(row)} in {row}" for name, row in rows if faults(row)]
    return "\n".join([f"{len(rows)} scenarios: {verdict(not missed)}", *missed])


def report(result: dict) -> str:
    def line(name: str, rows: list[dict]) -> list[object]:
        def least(figure: str, rows: list[dict] = rows) -> str:
            return f"{min(row[figure] for row in rows):.3f}"

        methods = sum((Counter(row["methods"]) for row in rows), Counter())
        return [
            name,
            ", ".join(map(str, WORKLOADS[name].alphas)),
            least("precision", [row for row in rows if row["k"] == 1]),
            least("precision", [row for row in rows if row["k"] > 1]),
            least("covered"),
            f"{sum(row['far'] for row in rows)} of {sum(row['scores'] for row in rows):,}",
            least("holds"),
            f"{max(row['ratio'] for row in rows):.2f}",
            ", ".join(
                f"`{m}`" for m, count in methods.most_common() if count >= methods.total() / 10
            ),
        ]

    header = ["workload", "α", "precision, k = 1", "larger k", "within 3 stderr", "beyond 6"]
    header += ["`best_omitted` holds", "over last score", "usual methods"]
    return section(
        "Accuracy of estimates",
        f"A scenario is one workload, α and k, fresh or after "
        f"{UPDATES * 4 // 3} edges have changed, "
        f"with {ANSWERS} random queries at the default accuracy. k is 1, 10 and 100, "
        "and also 200 "
        "for retrieval and 1,000 for heavy weights at α = 0.15; "
        "the grid stops at 10. **Each figure is that "
        "of the workload's worst scenario**, except the count beyond six standard errors, which "
        "is over all. Precision is the mean share of the true top k returned, with ties as hits. "
        "*Over last score* is the median of `best_omitted` over the last score returned.",
        table(header, [line(name, rows) for name, rows in result.items()]),
    )
