"""Every named method's error against its time, on one undirected and one directed graph."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import graphs, plots
from benchmarks.measure import section, table, timed
from benchmarks.truth import Truth
from indexer.cancel import NEVER
from indexer.index import Index
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.strategies.estimate import attempt
from queries.strategies.methods import resolve, valid_methods
from queries.warmup import compile_kernels

SETTINGS = [(name, alpha) for name in ("twitter", "slashdot") for alpha in (0.2, 0.01)]
SOURCES = 3
TOP_ONLY = ("push", "sweeps")
PAGE = "methods.md"  # and not the page of all other sections
BUDGETS = {0.2: 0.2, 0.01: 0.4}  # seconds at which the methods are ranked
CLAIMS = [  # from the papers: the first of each pair should have the smaller error
    ("foralv", "foral"),
    ("speedlv", "speedl"),
    ("speedlv", "speedppr"),
    ("speedl", "speedppr"),
    ("foralv", "fora"),
    ("speedlv+", "speedlv"),
    ("stackindex", "speedppr"),
    ("backlv", "backl"),
    ("mc", "mcf"),
    ("pw", "mc"),
    ("ppw", "pw"),
    ("ppw", "speedppr"),
    ("pfv", "pf"),
    ("ppf", "pf"),
    ("ppfv", "pfv"),
]


def _point(
    engine: Engine, options: Options, node: int, backward: bool, effort: float
) -> np.ndarray:
    """All scores, from one run of a method with a fixed effort."""
    graph = engine.index.graph
    start = Seeds.single(node)
    start.weights[0] = graph.strength[node] if backward else 1
    with engine.open_query(start, backward, options, Trim(), NEVER) as state:
        if backward:
            state.normalise_by(engine.normalisers.get(state, 1e-9))
        state.restart()
        scores = np.zeros(graph.n)
        if options.method == "solver":
            ask = engine.to_target if backward else engine.from_seeds
            exact = Options(options.alpha, "solver", tolerance=effort)
            found = ask(node if backward else start, exact, Trim())
            scores[found.nodes] = found.scores
        else:
            method = resolve(options.method, graph.directed, backward)
            result = attempt(state, method, effort * state.pass_work)
            scores[result.nodes] = result.scores
    return scores


def _curve(
    engine: Engine, vector: Callable, options: Options, nodes: list[int]
) -> list[list[float]]:
    backward, alpha = options.method.startswith("back"), options.alpha
    exact = [vector(node, backward) for node in nodes]
    solver = options.method == "solver"
    curve: list[list[float]] = []
    for effort in [10.0**-i for i in (1, 2, 4, 6, 9)] if solver else [3.0**i / 9 for i in range(9)]:
        cases = []
        for node, x in zip(nodes, exact, strict=True):
            seconds, scores = timed(_point, engine, options, node, backward, effort)
            cases.append([seconds, max(np.abs(scores - x).sum() / x.sum(), 1e-10)])
        curve.append(np.median(cases, axis=0).tolist())
        if curve[-1][0] > BUDGETS[alpha] or curve[-1][1] <= 1e-10:
            break
    return curve


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    result = {}
    for name, alpha in SETTINGS[2:3] if quick else SETTINGS:
        edges = graphs.load(data, name)
        engine = Engine(Index.build(edges))
        truth = Truth(name, edges, Engine(engine.index))
        vector = cache(
            lambda node, to, t=truth, a=alpha: (t.to_target if to else t.from_source)(node, a)
        )
        engine.prepare(alpha)
        engine.index.walks.fill(alpha)
        nodes = graphs.random_sources(edges, 1 if quick else SOURCES)
        _point(engine, Options(alpha, "backl"), nodes[0], True, 0.01)  # solves for the divisors
        names = dict.fromkeys(m for to in (False, True) for m in valid_methods(edges.directed, to))
        curves = {
            m: _curve(engine, vector, Options(alpha, m), nodes) for m in names if m not in TOP_ONLY
        }
        result[f"{name}, α = {alpha}"] = {"budget": BUDGETS[alpha], "curves": curves}
    return result


def _error_at(setting: dict, method: str) -> float | None:
    """Interpolated on the curve; None if the method is not valid, or needs longer to start."""
    if method not in setting["curves"]:
        return None
    seconds, errors = np.log(sorted(setting["curves"][method])).T
    if seconds[0] > np.log(setting["budget"]):
        return None
    return float(np.exp(np.interp(np.log(setting["budget"]), seconds, errors)))


def plot(result: dict, folder: Path) -> None:
    panels = {title: setting["curves"] for title, setting in result.items()}
    plots.lines(folder / "methods.png", panels, "seconds", "relative L1 error")


def report(result: dict) -> str:
    def error(setting: dict, method: str) -> str:
        found = _error_at(setting, method)
        return f"{found:.1e}" if found else "too slow" if method in setting["curves"] else "–"

    def holds(setting: dict, better: str, worse: str) -> str:
        first, second = _error_at(setting, better), _error_at(setting, worse)
        if better not in setting["curves"] or not (first or second):
            return "–"
        first, second = first or np.inf, second or np.inf
        return "tie" if 0.8 < first / second < 1.25 else "yes" if first < second else "no"

    settings = list(result.values())
    names = dict.fromkeys(name for setting in settings for name in setting["curves"])
    header = [f"{title}, {setting['budget']} s" for title, setting in result.items()]
    return section(
        "Error against time",
        f"Whole vectors, at rising fixed efforts; medians over {SOURCES} nodes. Error is the L1 "
        "error over the vector's sum. `backl` and `backlv` run to a target and all others from a "
        "source. The index is already adapted. The table reads each curve at one time; a dash is "
        "a method that is not valid there. `make bench` measures this, on the machine of "
        "[benchmarks](benchmarks.md).",
        "![Error against time](plots/methods.png)",
        table(["method", *header], [[f"`{m}`", *(error(s, m) for s in settings)] for m in names]),
        "Where the papers' rankings hold here, at those times:",
        table(
            ["expected", *result],
            [[f"`{a}` beats `{b}`", *(holds(s, a, b) for s in settings)] for a, b in CLAIMS],
        ),
    )
