"""Rankings in process, beside the plain baseline and igraph on the same queries."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import graphs, plots, released
from benchmarks.accuracy import ADAPTED_BELOW, ANSWERS, scenario
from benchmarks.baseline import Igraph
from benchmarks.measure import (
    cold,
    computed,
    duration,
    figure,
    geometric_mean,
    in_turns,
    section,
    table,
    verdict,
)
from benchmarks.plain import Plain
from benchmarks.truth import Truth, share_found
from benchmarks.workloads import WORKLOADS, Query
from indexer.index import Index
from queries.engine import Engine
from queries.request import Options
from queries.warmup import compile_kernels

TIMED, SLOW_TIMED, WARMING, IGRAPH_TIMED, MANY = 40, 10, 10, 3, 1024
TURNS = 5
NEW_ALPHAS = [round(float(alpha), 4) for alpha in np.geomspace(0.011, 0.29, 9)]
GOALS = (0.16, 0.08, 0.04, 0.02, 0.01, 0.005)
SIX = ((0.15, 10), (0.15, 100), (0.01, 100))
ASKED = {  # α and k
    "unseen items": ((0.5, 20), (0.15, 20)),
    "dense ratings": ((0.5, 10), (0.15, 10)),
    "retrieval": ((0.5, 200),),
    **dict.fromkeys(graphs.DIRECTED, SIX),
}
GUARANTEED = ("twitter", "slashdot")
EVERY_USER = "unseen items, every user"
TARGETS = {("unseen items", 0.5): 2, ("unseen items", 0.15): 6, ("retrieval", 0.5): 1.5}
TARGETS |= {(EVERY_USER, 0.5): 10} | {(name, 0.15): 0.7 for name in graphs.DIRECTED}


class Contest:
    """One workload, with its engine, its baselines and its truth."""

    def __init__(self, data: Path, name: str) -> None:
        self.name, self.edges = name, WORKLOADS[name].graph(data, 1)
        self.queries = WORKLOADS[name].queries(self.edges, ANSWERS)
        self.engine = Engine(Index.build(self.edges))
        self.truth = Truth(name, self.edges, Engine(self.engine.index))
        self.plain, self._igraph = Plain(self.truth), Igraph(self.edges)
        self._igraph_times: dict[float, float] = {}

    def igraph(self, alpha: float) -> float:
        """It solves the whole graph whatever is asked, so a few queries tell its time."""
        if alpha not in self._igraph_times:
            # On some sources it stalls. Allow five times a power iteration at 3 ns an arc.
            limit, times = 5 + 5 * 3e-9 * self.truth.matrix.nnz * 23 / alpha, []
            for query in self.queries:
                times += filter(None, [self._igraph.seconds(query.seeds, alpha, limit)])
                if len(times) == IGRAPH_TIMED or sum(times) > 3:
                    break
            self._igraph_times[alpha] = float(np.median(times))
        return self._igraph_times[alpha]

    def cases(self, alpha: float) -> tuple[list[Query], list]:
        if alpha in WORKLOADS[self.name].alphas:
            return self.queries[:TIMED], self.truth.kept(self.queries, alpha)[:TIMED]
        return self.queries[:SLOW_TIMED], self.truth.kept(self.queries[:SLOW_TIMED], alpha)

    def top(self, alpha: float, k: int, goal: float | None = None) -> dict:
        cases, options = self.cases(alpha), Options(alpha, relative_stderr=goal)
        if alpha < ADAPTED_BELOW and not self.edges.directed:
            self.engine.prepare(alpha)
        for query in self.queries[-WARMING:]:
            query.on(self.engine, options, k)()
        return scenario(self.engine, options, k, *cases)

    def row(self, alpha: float, k: int) -> dict:
        row = self.top(alpha, k) | {"workload": self.name, "igraph": self.igraph(alpha)}
        queries, truths = self.cases(alpha)
        name, plain, theirs = self.plain.best(
            alpha, k, queries, truths, min(row["precision"], 0.99)
        )
        ours = [query.on(self.engine, Options(alpha), k) for query in queries]
        turns = TURNS if plain * len(queries) < 2 else 1
        times = in_turns(turns, seconds=lambda: cold(ours), plain=lambda: cold(theirs))
        return row | times | {"plain_name": name}

    def every_user(self, row: dict) -> dict:
        """The time for each of many users, in one call. The baselines take them one by one."""
        queries = self.queries + WORKLOADS[self.name].queries(self.edges, MANY - ANSWERS, seed=1)
        options, trim = (
            Options(row["alpha"]),
            queries[0].on(self.engine, Options(), row["k"]).args[2],
        )
        seconds, found = computed(self.engine.from_many, [q.seeds for q in queries], options, trim)
        pairs = zip(found, self.truth.kept(self.queries, row["alpha"]), strict=False)
        precision = np.mean([share_found(one.nodes, truth, row["k"]) for one, truth in pairs])
        figures = {"seconds": seconds / MANY, "precision": precision, "methods": {"sweeps": MANY}}
        return row | figures | {"workload": EVERY_USER}

    def proved(self, options: Options, k: int | None) -> dict:
        """The median time of a few answers, and the largest error among them."""
        times, errors = [], []
        for query in self.queries[:IGRAPH_TIMED]:
            truth = self.truth.vector(query, options.alpha)
            seconds, found = computed(query.on(self.engine, options, k))
            off = np.abs(np.bincount(found.nodes, found.scores, len(truth)) - truth)
            relative = off / np.maximum(truth, 1 / len(truth))
            times.append(seconds)
            errors.append(
                off.sum() if options.tolerance else relative[found.nodes if k else ...].max()
            )
        asked = (
            f"tolerance {options.tolerance}" if options.tolerance else f"epsilon {options.epsilon}"
        )
        return {
            "work": f"{self.name}, {f'top {k}' if k else 'whole vector'}, {asked}",
            "alpha": options.alpha,
            "seconds": float(np.median(times)),
            "igraph": self.igraph(options.alpha),
            "error": float(max(errors)),
        }

    def first_queries(self) -> list[float]:
        asked = zip(self.queries, NEW_ALPHAS, strict=False)
        return [computed(query.on(self.engine, Options(a), 100))[0] for query, a in asked]

    def released(self) -> list[float] | None:
        if (folder := released.checkout()) is None:
            return None
        edges, script = self.edges, Path(__file__).with_name("released_queries.py")
        asked = [
            (a, k, [int(q.seeds.nodes[0]) for q in self.cases(a)[0]]) for a, k in ASKED[self.name]
        ]
        with tempfile.NamedTemporaryFile(suffix=".npz") as saved:
            np.savez(
                saved, n=len(edges.ids), directed=edges.directed, u=edges.sources, v=edges.targets
            )
            saved.flush()
            command = [sys.executable, "-P", script, saved.name, json.dumps(asked)]
            return json.loads(
                subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
            )

    def close(self) -> None:
        self._igraph.close()


def run(data: Path, quick: bool = False) -> dict:
    compile_kernels()
    result: dict = {"rows": [], "proved": [], "first": {}, "curves": {}}
    for name in ["slashdot"] if quick else ASKED:
        contest = Contest(data, name)
        rows = [contest.row(*asked) for asked in ASKED[name]]
        if name == "unseen items":
            rows.append(contest.every_user(rows[0]))
        if name in graphs.DIRECTED:
            for row, seconds in zip(rows, contest.released() or (), strict=False):
                row["released"] = seconds
            result["first"][name] = contest.first_queries()
            result["curves"][name] = [contest.top(0.15, 100, goal) for goal in GOALS]
            asked = [(Options(alpha, tolerance=1e-9), None) for alpha in dict(ASKED[name])]
            asked += [(Options(epsilon=0.5), k) for k in (100, None) if name in GUARANTEED]
            result["proved"] += [contest.proved(*each) for each in asked]
        result["rows"] += rows
        contest.close()
    return result


def targets(result: dict) -> str:
    lines = []
    for row in result["rows"]:
        ratio, goal = row["plain"] / row["seconds"], TARGETS.get((row["workload"], row["alpha"]))
        line = f"{row['workload']}, α {row['alpha']}, k {row['k']}: {ratio:.2f} × plain"
        line += f" (target {goal}, {verdict(ratio >= goal)})" if goal else ""
        lines.append(
            line
            + (f"; {row['released'] / row['seconds']:.2f} × released" if "released" in row else "")
        )
    for alpha, k in SIX:
        rows = [r for r in result["rows"] if (r["alpha"], r["k"]) == (alpha, k) and "released" in r]
        if rows:
            mean = geometric_mean([row["released"] / row["seconds"] for row in rows])
            lines.append(f"α {alpha}, k {k}: a mean of {mean:.2f} × released, {verdict(mean >= 1)}")
    return "\n".join(lines)


def _line(row: dict) -> list[object]:
    return [
        row["workload"],
        row["k"],
        row["alpha"],
        duration(row["seconds"]),
        f"{row['precision']:.3f}",
        f"{duration(row['plain'])} ({row['plain_name']})",
        figure(row["plain"] / row["seconds"]),
        duration(row["igraph"]),
        figure(row["igraph"] / row["seconds"]),
        f"`{next(iter(row['methods']))}`",
    ]


def headline(result: dict) -> list[list[object]]:
    """Rows of: work, where it was measured, our time, and times faster than each baseline."""

    def line(work: str, rows: list[dict]) -> list[object]:
        def span(values: list[float], form=figure) -> str:
            return " to ".join(dict.fromkeys(form(value) for value in (min(values), max(values))))

        ratios = ([row[peer] / row["seconds"] for row in rows] for peer in ("plain", "igraph"))
        return [
            work,
            "in process",
            span([row["seconds"] for row in rows], duration),
            *map(span, ratios),
        ]

    def rows(names, alpha: float, k: int) -> list[dict]:
        asked = (row for row in result["rows"] if (row["alpha"], row["k"]) == (alpha, k))
        return [row for row in asked if row["workload"] in names]

    return [
        line("20 unseen items on Gowalla, α 0.5", rows(["unseen items"], 0.5, 20)),
        line("the same, for each of many users", rows([EVERY_USER], 0.5, 20)),
        line("top 10 on six graphs, α 0.15", rows(graphs.DIRECTED, 0.15, 10)),
    ]


def plot(result: dict, folder: Path) -> None:
    curves = {
        name: [(row["precision"], row["seconds"]) for row in rows]
        for name, rows in result["curves"].items()
    }
    plots.lines(
        folder / "precision.png", {"α = 0.15": curves}, "top-100 precision", "seconds", False
    )


def report(result: dict) -> str:
    header = ["workload", "k", "α", "stackppr", "precision", "plain", "times faster", "igraph"]
    proved = [
        [
            row["work"],
            row["alpha"],
            duration(row["seconds"]),
            f"{row['error']:.1e}",
            duration(row["igraph"]),
            figure(row["igraph"] / row["seconds"]),
        ]
        for row in result["proved"]
    ]
    first = [
        [name, duration(times[0]), duration(times[len(times) // 2]), duration(times[-1])]
        for name, times in result["first"].items()
    ]
    alphas = NEW_ALPHAS[0], NEW_ALPHAS[len(NEW_ALPHAS) // 2], NEW_ALPHAS[-1]
    return section(
        "Rankings in process",
        "One thread, the default accuracy, `auto`, and no result cache. A time is the median CPU "
        f"time of {TIMED} random queries ({SLOW_TIMED} at α = 0.01, with forests adapted), after "
        f"{WARMING} others. We and the plain baseline are timed in turns, on queries that both "
        "have met before, with the processor's caches emptied. Below 1, the baseline wins.",
        "- **Plain** is the faster of a FIFO push in numba and power iteration "
        "in SciPy. It is told "
        "the truth, and gets the loosest threshold or the fewest steps that reach our precision, "
        "or 0.99 if ours is higher. No real use could tune it so, and it gives no error bars.\n"
        "- **igraph** solves the whole graph to ten digits, whatever is asked. Its time is the "
        f"median of up to {IGRAPH_TIMED} queries, leaving out sources on which it stalls.\n"
        f"- **Every user** is the time for each of {MANY:,} users in one call, as `top-k-many` and "
        "`top-k-all` make it on each core. The baselines take them one by one.",
        table([*header, "times faster", "usual method"], map(_line, result["rows"])),
        "### The first query at a new α",
        "One top 100 each, with nothing adapted or learnt.",
        table(["graph", *(f"α = {alpha}" for alpha in alphas)], first),
        "### Exact and guaranteed answers",
        f"Medians of {IGRAPH_TIMED} sources. The error is the largest met: the sum over all nodes "
        "for a tolerance, and the relative error of a score above 1/n for an epsilon.",
        table(["work", "α", "stackppr", "error", "igraph", "times faster"], proved),
        "### Time against precision",
        f"`relative_stderr` goes from {GOALS[0]} to {GOALS[-1]}.",
        "![Time against precision](plots/precision.png)",
    )
