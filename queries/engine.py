"""Rankings from sources and to a target: pick a method, run it, and state what it proved."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.errors import InvalidInput
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.nodes import shown
from indexer.index import Index
from queries.kernels.sweep import LANES
from queries.push_cache import PushCache
from queries.query_state import WORKSPACE_BYTES, Estimate, Job, Workspace
from queries.request import Options, Ranking, Seeds, Trim
from queries.strategies import (
    estimate,
    fora,
    planner,
    pushes,
    solver,
    sweeps,
)
from queries.strategies.methods import Method, resolve
from queries.strategies.solution_cache import DivisorCache, GlobalRanks

_ESTIMATE_SWEEPS = 100  # a named method gives up on an estimate's goal after this much work
_LEAST_CAP = 2**24
_PROOF_WORK = 2**36  # a few minutes; a guarantee that needs more is refused at once
_SOLVER_BYTES = 130  # for each node: the vectors of BiCGSTAB, its trial and its residue
_SPARE_SECONDS = 0.5
_LEAST_LANES = 4  # with fewer queries, a block costs more than they would alone


class Engine:
    """Safe in many threads at once, so long as no update is being applied to the index."""

    def __init__(self, index: Index, like: "Engine | None" = None) -> None:
        """`like` served the same graph before: this one shares its scratch and what it learnt."""
        self.index = index
        self.workspaces: list[Workspace] = like.workspaces if like else []
        self.records: planner.Records = like.records if like else {}
        self._forget()

    def _forget(self) -> None:
        self.divisors, self.pushes, self._global = DivisorCache(), PushCache(), GlobalRanks()

    def release(self) -> None:
        """Give back all the memory that later queries can do without."""
        self.workspaces.clear()
        self._forget()

    def shed(self) -> None:
        """Give back the scratch memory that only a burst of queries needed."""
        spaces, since = self.workspaces, time.monotonic() - _SPARE_SECONDS
        with suppress(IndexError):  # queries take and return them meanwhile
            while len(spaces) > 1 and spaces[0].used_at < since:
                del spaces[0]

    def scratch_bytes(self, many: bool = False) -> int:
        """About the most that one query, or one call of `from_many`, adds while it runs."""
        each = _SOLVER_BYTES + sweeps.BLOCK_BYTES * many + WORKSPACE_BYTES * (not self.workspaces)
        return each * self.index.graph.n

    def prepare(self, alpha: float = DEFAULT_ALPHA, cancel: Cancel = NEVER) -> None:
        """Adapt the forests to an α ahead of its queries."""
        self.index.forests.get(alpha, cancel)

    def job(
        self, start: Seeds, backward: bool, options: Options, trim: Trim, cancel: Cancel
    ) -> Job:
        return Job.of(self.index, self.workspaces, (start, backward, options, trim), cancel)

    def from_seeds(
        self, seeds: Seeds, options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> Ranking:
        with self.job(seeds, False, options, trim, cancel) as job:
            return self._warn(self._answer(job), trim)

    def to_target(
        self, target: int, options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> Ranking:
        start = Seeds(np.array([target], np.uint32), self.index.graph.strength[[target]])
        with self.job(start, True, options, trim, cancel) as job:
            return self._warn(self._answer(job), trim)

    def pagerank(self, options: Options, trim: Trim, cancel: Cancel = NEVER) -> Ranking:
        seeds = Seeds.uniform(self.index.ids.alive())
        trim = replace(trim, exclude_seeds=False, exclude_neighbors=False)
        if options.method != "auto":
            return self.from_seeds(seeds, options, trim, cancel)
        with self.job(seeds, False, options, trim, cancel) as job:
            return self._warn(self._solved(job, self._global.solve), trim)

    def from_many(
        self, starts: Sequence[Seeds], options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> list[Ranking]:
        if len(starts) < _LEAST_LANES:
            return [self.from_seeds(seeds, options, trim, cancel) for seeds in starts]
        return self.in_blocks(starts, options, trim, cancel)

    def in_blocks(
        self, starts: Sequence[Seeds], options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> list[Ranking]:
        """`from_many`, in which no answer depends on the others, or on what `auto` learnt."""
        found: dict[int, Ranking] = {}
        lanes: dict[int, sweeps.Lane] = {}
        for place, seeds in enumerate(starts):
            with self.job(seeds, False, options, trim, cancel) as job:
                if options.method == "auto" and options.estimates and planner.plans_estimate(job):
                    job.restart()
                    result = planner.before_block(job)
                    if isinstance(result, sweeps.Lane):
                        lanes[place] = result
                    else:
                        found[place] = _estimated(job, *result)
                else:
                    found[place] = self._answer(job)
            if len(lanes) == LANES or (lanes and place == len(starts) - 1):
                swept = self._swept(list(lanes.values()), options, trim, cancel)
                found |= dict(zip(lanes, swept, strict=True))
                lanes.clear()
        return [self._warn(found[place], trim) for place in range(len(starts))]

    def _swept(
        self, lanes: list[sweeps.Lane], options: Options, trim: Trim, cancel: Cancel
    ) -> list[Ranking]:
        shared = replace(trim, exclude_seeds=False, exclude_neighbors=False)
        with self.job(lanes[0].start, False, options, shared, cancel) as job:
            results = sweeps.in_block(job, lanes, (trim.exclude_seeds, trim.exclude_neighbors))
            rankings = [_estimated(job, "sweeps", result) for result in results]
        for place, result in enumerate(results):
            if not result.settled:
                with self.job(lanes[place].start, False, options, trim, cancel) as job:
                    job.restart()
                    rankings[place] = _estimated(job, "solver", solver.estimate(job))
        return rankings

    def _answer(self, job: Job) -> Ranking:
        options, name = job.options, job.options.method
        if name == "auto":
            if options.estimates and planner.plans_estimate(job):
                self._start(job)
                return _estimated(job, *planner.best_estimate(job, self.records))
            name = "fora+" if _walks_prove(job) else "solver"
        method = resolve(name, self.index.graph.directed, job.system.backward)
        if method.sampler is not None and options.alpha < 1:  # at 1, no walk takes a step
            self._start(job)
            if ranking := _sampled(job, name, method):
                return ranking
        elif name == "push" and options.estimates and job.trim.k:
            self._start(job)
            return _estimated(job, name, pushes.estimate(job, _most_work(job), patient=True))
        elif name == "sweeps" and options.estimates and job.trim.k and sweeps.suits(job):
            self._start(job)
            pushes.settle(job, estimate.first_work(job))
            return _estimated(job, name, sweeps.estimate(job))
        ranking = self._solved(job, solver.solve)
        return replace(ranking, method=name) if method.sampler and options.alpha == 1 else ranking

    def _solved(self, job: Job, solve: solver.Solve) -> Ranking:
        estimates = job.options.estimates
        if estimates:
            job.options = solver.in_place_of_estimate(job)
        self._divide(job)
        return solver.stand_in(job, solve) if estimates else solver.proved(job, "solver", solve)

    def _start(self, job: Job) -> None:
        self._divide(job)
        job.restart()

    def _divide(self, job: Job) -> None:
        if job.system.backward:
            job.divide_by(self.divisors.get(job, job.options.divisor_error / job.sieve.per_level))

    def _warn(self, ranking: Ranking, trim: Trim) -> Ranking:
        if trim.among_labels or trim.exclude_labels:
            for field in ("among_labels", "exclude_labels"):
                if unknown := self.index.labels.rows(getattr(trim, field) or ())[1]:
                    ranking.warnings.append(f"{field}: no node has the label {shown(unknown)}")
        return ranking


def _walks_prove(job: Job) -> bool:
    """Whether `auto` tries walks for a guarantee."""
    options = job.options
    if not options.epsilon or options.needs_solver or job.system.backward:
        return False
    few = len(job.start.nodes) <= job.n // planner.DENSE_SHARE
    return few and job.sweep >= solver.SMALL and options.alpha >= planner.SHORT_WALKS


def _most_work(job: Job) -> float:
    return max(_ESTIMATE_SWEEPS * job.sweep, _LEAST_CAP)


def _sampled(job: Job, name: str, method: Method) -> Ranking | None:
    """None if `auto` finds that solving would be quicker."""
    options, automatic = job.options, job.options.method == "auto"
    if options.estimates:
        return _estimated(job, name, estimate.estimate(job, method, _most_work(job)))
    if options.tolerance or not method.independent or options.needs_solver:
        return solver.proved(job, name, solver.starting_from(estimate.as_guess(job, method)))
    ranking = fora.guaranteed(
        job, name, method, solver.typical_work(job) if automatic else _PROOF_WORK
    )
    if ranking is None and not automatic:
        raise InvalidInput(
            f"method {name!r} would need too many walks for this epsilon and delta; "
            "raise them, or use method 'auto'"
        )
    return ranking


def _estimated(job: Job, name: str, result: Estimate) -> Ranking:
    nodes, scores, stderr, verdict = result
    accuracy = {
        "kind": "estimate",
        "relative_stderr": verdict.relative,
        "best_omitted": verdict.omitted,
    }
    warnings = [] if result.settled else [job.unsettled(name, verdict)]
    return Ranking(nodes, scores, stderr, name, accuracy, warnings)
