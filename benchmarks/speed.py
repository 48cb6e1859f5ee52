"""Queries from one source, against igraph on the same sources."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import graphs, plots
from benchmarks.baseline import Igraph
from benchmarks.measure import duration, figure, geometric_mean, section, table, timed, verdict
from benchmarks.truth import Truth, coverage, precision
from stackppr_server.indexer.index import Index
from stackppr_server.queries.engine import Engine
from stackppr_server.queries.request import Options, Ranking, Seeds, Trim
from stackppr_server.queries.warmup import compile_kernels

SOURCES, K = 10, 100
NEW_ALPHAS = [round(float(alpha), 4) for alpha in np.geomspace(0.011, 0.29, SOURCES)]
GOALS = (0.16, 0.08, 0.04, 0.02, 0.01, 0.005)
GUARANTEES = {"twitter": (50, 15), "slashdot": (15, 5)}  # targets for top-100 and whole vector


class Work(NamedTuple):
    label: str
    alpha: float | None  # None: a new one for each source
    tolerance: float | None
    precision: float | None
    targets: tuple[int, int]  # mean, worst graph


WORK = [
    Work("top-100 estimate, α = 0.15", 0.15, None, 0.98, (300, 40)),
    Work("top-100 estimate, α = 0.01", 0.01, None, 0.96, (200, 40)),
    Work("top-100, first query at a new α", None, None, 0.96, (20, 3)),
    Work("whole vector, tolerance 1e-9, α = 0.15", 0.15, 1e-9, None, (3, 1)),
    Work("whole vector, tolerance 1e-9, α = 0.01", 0.01, 1e-9, None, (8, 1)),
]


class Contest:
    """One graph, with its engine, its baseline and its truth."""

    def __init__(self, data: Path, name: str, count: int) -> None:
        edges = graphs.load(data, name)
        self.sources = graphs.random_sources(edges, 4 * count)
        self.count, self.truth, self.igraph = count, Truth(name, edges), Igraph(edges)
        self.build_seconds, index = timed(Index.build, edges)
        self.engine = Engine(index)
        self.engine.prepare()
        self.stalled: set[int] = set()
        self._times: dict[tuple[int, float], float | None] = {}

    def baseline(self, source: int, alpha: float) -> float | None:
        """None if igraph takes over five times what a power iteration at 3 ns an arc would."""
        if (source, alpha) not in self._times:
            graph = self.engine.index.graph
            limit = 5 + 5 * 3e-9 * (graph.arcs + graph.n) * 23 / alpha
            self._times[source, alpha] = self.igraph.seconds(source, alpha, limit)
        return self._times[source, alpha]

    def cases(self, alpha: float | None) -> Iterator[tuple[int, float, float]]:
        """Source, α and igraph's time. A source on which igraph stalls gives way to the next."""
        sources = (source for source in self.sources if source not in self.stalled)
        for chosen in [alpha] * self.count if alpha else NEW_ALPHAS[-self.count :]:
            for source in sources:
                # A stall is cheapest to find at the default α.
                if self.baseline(source, 0.15) and (seconds := self.baseline(source, chosen)):
                    yield source, chosen, seconds
                    break
                self.stalled.add(source)

    def ask(self, source: int, options: Options, k: int | None) -> tuple[float, Ranking]:
        return timed(self.engine.from_seeds, Seeds.single(source), options, Trim(k))

    def measure(self, alpha: float | None, k: int | None, **accuracy: float | None) -> list[dict]:
        cases = list(self.cases(alpha))
        # Touch the scratch memory first, with a source that is not timed.
        self.ask(self.sources[-1], Options(alpha or 0.15, **accuracy), k)
        answers = [self.ask(source, Options(a, **accuracy), k) for source, a, _ in cases]
        return [
            {"alpha": a, "igraph": theirs, "seconds": ours, "method": ranking.method}
            | _quality(ranking, self.truth.from_source(source, a))
            for (source, a, theirs), (ours, ranking) in zip(cases, answers, strict=True)
        ]


def _quality(ranking: Ranking, truth: np.ndarray) -> dict:
    errors = np.abs(ranking.scores - truth[ranking.nodes])
    left_out = np.delete(truth, ranking.nodes)
    if len(ranking.nodes) <= K and ranking.stderr is not None:
        return {"precision": precision(ranking, truth, K), "coverage": coverage(ranking, truth, K)}
    if ranking.accuracy["kind"] == "exact":
        return {"error": float(errors.sum() + left_out.sum())}
    delta = ranking.accuracy["delta"]
    missed = len(ranking.nodes) > K and (left_out > delta).any()
    relative = (errors / np.maximum(truth[ranking.nodes], delta)).max()
    return {"error": 1.0 if missed else float(relative)}


def _one_graph(data: Path, name: str, count: int) -> dict:
    contest, rows, curves = Contest(data, name, count), {}, {}
    # The new α come first, so that no forests for small α are there to help them.
    for work in sorted(WORK, key=lambda work: work.alpha is not None):
        if work.alpha:
            contest.engine.prepare(work.alpha)
        k = None if work.tolerance else K
        rows[work.label] = contest.measure(work.alpha, k, tolerance=work.tolerance)
    for alpha in (0.15, 0.01):
        curves[str(alpha)] = [contest.measure(alpha, K, relative_stderr=goal) for goal in GOALS]
    guaranteed = []
    if name in GUARANTEES:
        contest.engine.index.walks.fill(0, contest.engine.index.graph.n, 0.2)
        guaranteed = [contest.measure(0.2, k, epsilon=0.5) for k in (K, None)]
    stalled = [contest.ask(source, Options(), K)[0] for source in contest.stalled]
    contest.igraph.close()
    return {
        "rows": rows,
        "curves": curves,
        "guaranteed": guaranteed,
        "stalled": stalled,
        "build_seconds": contest.build_seconds,
    }


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    names = ["slashdot"] if quick else graphs.DIRECTED
    return {name: _one_graph(data, name, 2 if quick else SOURCES) for name in names}


def _median(cases: list[dict], key: str) -> float:
    return float(np.median([case[key] for case in cases]))


def _mean(cases: list[dict], key: str) -> float:
    return float(np.mean([case[key] for case in cases]))


def _ratio(cases: list[dict]) -> float:
    return _median(cases, "igraph") / _median(cases, "seconds")


def headline(result: dict) -> str:
    rows = []
    for work in WORK:
        cases = [graph["rows"][work.label] for graph in result.values()]
        ratios = [_ratio(each) for each in cases]
        mean, worst = geometric_mean(ratios), min(ratios)
        met = mean >= work.targets[0] and worst >= work.targets[1]
        if work.precision:
            least = min(_mean(each, "precision") for each in cases)
            accuracy, met = f"precision ≥ {least:.3f}", met and least >= work.precision
        else:
            largest = max(case["error"] for each in cases for case in each)
            accuracy, met = f"L1 error ≤ {largest:.1e}", met and largest <= 1e-9
        target = "{} / {}, ".format(*work.targets) + verdict(met)
        rows.append([work.label, accuracy, figure(mean), figure(worst), target])
    return table(["work", "measured accuracy", "times faster: mean", "worst graph", "target"], rows)


def _details(result: dict, work: Work) -> str:
    header = ["graph", "igraph", "stackppr", "slowest source", "times faster", "method"]
    rows = []
    for name, graph in result.items():
        cases = graph["rows"][work.label]
        times = _median(cases, "igraph"), _median(cases, "seconds")
        slowest = max(case["seconds"] for case in cases)
        methods = ", ".join(f"`{m}`" for m in sorted({case["method"] for case in cases}))
        rows.append([name, *map(duration, (*times, slowest)), figure(_ratio(cases)), methods])
        if work.precision:
            rows[-1] += [f"{_mean(cases, key):.3f}" for key in ("precision", "coverage")]
    header += ["precision", "coverage"] * bool(work.precision)
    return f"### {work.label[0].upper()}{work.label[1:]}\n\n{table(header, rows)}"


def _guarantees(result: dict) -> str:
    rows = [
        [
            f"{name}, {label}",
            duration(_median(cases, "igraph")),
            duration(_median(cases, "seconds")),
            f"{max(case['error'] for case in cases):.2f}",
            figure(_ratio(cases)),
            f"{target}, {verdict(_ratio(cases) >= target)}",
        ]
        for name, targets in GUARANTEES.items()
        if name in result
        for label, target, cases in zip(
            ("top-100", "whole vector"), targets, result[name]["guaranteed"], strict=True
        )
    ]
    header = ["query", "igraph", "stackppr", "largest relative error", "times faster", "target"]
    return (
        "### Guaranteed, ε = 0.5\n\n"
        "δ and the failure probability are 1/n, α is 0.2, and that α's walk endpoints are already "
        "cached. The targets are set above the ratio of the FORA authors' C++ to igraph.\n\n"
        + table(header, rows)
    )


def _notes(result: dict) -> list[str]:
    notes = [
        f"On {name}, igraph ran past its time limit for {len(graph['stalled'])} of the sources "
        "drawn. They are left out of the tables and replaced; their top-100 at α = 0.15 took us "
        f"a median of {duration(float(np.median(graph['stalled'])))}."
        for name, graph in result.items()
        if graph["stalled"]
    ]
    if lfr := result.get("lfr-1m"):
        queries = lfr["build_seconds"] / _median(lfr["rows"][WORK[0].label], "igraph")
        notes.append(
            f"Building lfr-1m's index on every core takes {duration(lfr['build_seconds'])}, the "
            f"time of {figure(queries)} igraph queries (target: at most 3, "
            f"{verdict(queries <= 3)})."
        )
    return notes


def plot(result: dict, folder: Path) -> None:
    def curve(graph: dict, alpha: str) -> list[tuple[float, float]]:
        return [(_mean(c, "precision"), _median(c, "seconds")) for c in graph["curves"][alpha]]

    panels = {
        f"α = {alpha}": {name: curve(graph, alpha) for name, graph in result.items()}
        for alpha in ("0.15", "0.01")
    }
    plots.lines(folder / "precision.png", panels, "top-100 precision", "seconds", log_x=False)
    panels = {
        title: {
            name: [(case["alpha"], case[key]) for case in graph["rows"][WORK[2].label]]
            for name, graph in result.items()
        }
        for title, key in (("stackppr, first top-100", "seconds"), ("igraph", "igraph"))
    }
    plots.lines(folder / "alpha.png", panels, "α", "seconds")


def report(result: dict) -> str:
    return section(
        "Against igraph",
        "Both run in process, on one thread, with no result cache; the method is `auto`. Each "
        f"time is a median over {SOURCES} random sources that have an out-edge, a ratio divides "
        "two such medians, and the mean is geometric over the graphs. igraph always computes the "
        "whole vector. The truth is a SciPy solve whose residual proves an L1 error of 2e-11. "
        "Precision is the mean share of the true top 100 returned, with ties as hits; coverage "
        "is the share that is both returned and within three standard errors (target: 0.9). A "
        f"new α is one of {SOURCES} from {NEW_ALPHAS[0]} to {NEW_ALPHAS[-1]}, each asked once; "
        "other rows are already adapted.",
        headline(result),
        *_notes(result),
        *(_details(result, work) for work in WORK),
        _guarantees(result),
        "### Time against precision and α",
        f"The first plot varies `relative_stderr` from {GOALS[0]} to {GOALS[-1]}. In the second, "
        "each point is one query, from a source of its own.",
        "![Time against precision](plots/precision.png)",
        "![Time against α](plots/alpha.png)",
    )
