"""100 × 100 nearby pairs: shared work against a source and a target at a time, at equal error."""

import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import graphs
from indexer.cancel import NEVER
from indexer.index import Index, IndexSettings
from queries.engine import Engine
from queries.kinds.pairs import pairs
from queries.kinds.pairs.pushes import Budget, Pusher
from queries.push_cache import PushCache
from queries.request import Options, Seeds, Trim
from queries.warmup import compile_kernels

GRAPHS = ("twitter", "slashdot", "cnr-2000", "roads-ny")
SHARED = {
    "`fw-bw-mcmc`": ("fw-bw-mcmc", None),
    "`matrix`, max": ("matrix", "max"),
    "`matrix`, avg": ("matrix", "avg"),
}
SIDE, CHECKED = 100, 20
MERGE_ALPHAS = (0.15, 0.01)


class Case:
    """The 200 best nodes of one source, dealt at random into sources and targets."""

    def __init__(self, engine: Engine, near: np.ndarray) -> None:
        self.engine, near = engine, np.random.default_rng(0).permutation(near)
        self.sources, self.targets = near[:SIDE], near[SIDE:]
        exact = Options(method="solver", tolerance=1e-9)
        self.truth = pairs(engine, self.sources[:CHECKED], self.targets, exact).scores

    def measure(self, options: Options, sampling: str | None = None, cold: bool = True) -> dict:
        if cold:
            self.engine.pushes = PushCache()
        started = time.thread_time()
        found = pairs(self.engine, self.sources, self.targets, options, sampling)
        ms, counts = (time.thread_time() - started) * 1000, found.counts
        sizes = np.maximum(self.truth, 1 / self.engine.index.graph.n)
        error = float((np.abs(found.scores[:CHECKED] - self.truth) / sizes).mean())
        pushed = counts.forward_work + counts.backward_work
        return {"ms": ms, "error": error, "walks": counts.walks + 1, "pushed": pushed + 1}

    def at_error(self, error: float, method: str, sampling: str | None) -> dict:
        """Lower the goal until the true error is reached, and interpolate the last two runs."""
        runs, goal = [], 0.16
        while not runs or runs[-1]["error"] > error:
            runs.append(self.measure(Options(method=method, relative_stderr=goal), sampling))
            goal /= 1.5
        last = runs[:-3:-1]
        errors = np.log([run["error"] for run in last])
        return {
            key: float(np.exp(np.interp(np.log(error), errors, np.log([r[key] for r in last]))))
            for key in last[0]
        }

    def solver_ms(self) -> float:
        started = time.thread_time()
        pairs(self.engine, self.sources[:5], self.targets, Options(method="solver"))
        return (time.thread_time() - started) * 1000 * SIDE / 5

    def merging(self, alpha: float) -> float:
        """The work of the merged backward push over that of the plain one, at one threshold."""
        with self.engine.open_query(Seeds.single(0), True, Options(alpha), Trim(), NEVER) as state:
            pushers = (Pusher(state, PushCache(), np.sort(self.targets), True, m) for m in (1, 0))
            merged, plain = (
                sum(pushed.work for pushed in pusher.push(2**-9, Budget(2**40)))
                for pusher in pushers
            )
        return merged / plain


def _measure(case: Case) -> dict:
    alone = case.measure(Options(method="bidirectional"))
    ways = {"one at a time": alone}
    ways |= {label: case.at_error(alone["error"], *way) for label, way in SHARED.items()}
    others = {"solver": case.solver_ms(), "auto": case.measure(Options())["ms"]}
    others["again"] = case.measure(Options(), cold=False)["ms"]
    return ways | {"others": others | {f"merge {a}": case.merging(a) for a in MERGE_ALPHAS}}


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    result = {}
    for name in GRAPHS[:1] if quick else GRAPHS:
        edges = graphs.load(data, name)
        engine, cases = Engine(Index.build(edges, IndexSettings(forests=1))), []
        for source in graphs.random_sources(edges, 100):
            near = engine.from_seeds(Seeds.single(source), Options(method="solver"), Trim(2 * SIDE))
            if len(near.nodes) == 2 * SIDE:
                cases.append(_measure(Case(engine, near.nodes)))
            if len(cases) == (1 if quick else 3):
                break
        result[name] = {
            way: {key: geometric_mean(case[way][key] for case in cases) for key in figures}
            for way, figures in cases[0].items()
        }
    return result


def report(result: dict) -> str:
    lines = [
        "## Many pairs",
        "",
        "Sources and targets are the 200 best nodes of a random source, dealt into 100 of each; "
        "α = 0.15, one thread's CPU time, no stored pushes, and the geometric mean of three "
        "such sets. "
        "One at a time is Vial and Subramanian's baseline, `bidirectional`: "
        "a backward push for each target "
        "and walks for each source, at the default accuracy. The others are interpolated to the "
        "same true error, the mean over 2,000 of the pairs, relative to the score or to 1/n. Each "
        "method balances its own pushes and walks, so cheaper walks also save pushes.",
        "",
        "| graph | method | error | ms | times faster | walks saved | arcs pushed saved |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    gains: dict[str, list[float]] = {label: [] for label in SHARED}
    for name, ways in result.items():
        alone = ways["one at a time"]
        lines.append(f"| {name} | one at a time | {alone['error']:.2%} | {alone['ms']:.0f} | | | |")
        for label in SHARED:
            way = ways[label]
            gains[label].append(alone["ms"] / way["ms"])
            saved = " | ".join(f"{1 - way[key] / alone[key]:.0%}" for key in ("walks", "pushed"))
            figures = f"{way['error']:.2%} | {way['ms']:.0f} | {gains[label][-1]:.1f} | {saved}"
            lines.append(f"| | {label} | {figures} |")
    means = "; ".join(f"{label}: {geometric_mean(each):.1f}" for label, each in gains.items())
    lines += [
        "",
        f"Times faster over all graphs (the paper reports 2.9): {means}.",
        "",
        "`auto` takes `matrix` with max. Below it stands beside a solve for each source, and is "
        "asked again with its pushes stored. The last columns give the work that merging alone "
        "saves in the backward push, at one threshold.",
        "",
        "| graph | `solver`, ms | `auto`, ms | again, ms | "
        + " | ".join(f"merging, α = {alpha}" for alpha in MERGE_ALPHAS)
        + " |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name, ways in result.items():
        others = ways["others"]
        cells = [f"{others[key]:.0f}" for key in ("solver", "auto", "again")]
        cells += [f"{1 - others[f'merge {alpha}']:.0%}" for alpha in MERGE_ALPHAS]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)
