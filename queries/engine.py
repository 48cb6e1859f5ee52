"""Rankings from sources and to a target: pick a method, run it, and state what it proved."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.index import Index
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.walks import DEFAULT_ALPHA
from stackppr_server.queries.job import Job, WorkspacePool, filtering
from stackppr_server.queries.kernels.system import system_of
from stackppr_server.queries.push_cache import PushCache
from stackppr_server.queries.request import Options, Ranking, Seeds, Trim
from stackppr_server.queries.strategies import bounds, fora, planner, solver
from stackppr_server.queries.strategies.divisors import DivisorCache
from stackppr_server.queries.strategies.estimate import Estimate, estimate
from stackppr_server.queries.strategies.methods import Method, resolve

_ESTIMATE_SWEEPS = 100  # a named method gives up on an estimate's goal after this much work
_LEAST_CAP = 2**24
_PROOF_WORK = 2**36  # a few minutes; a guarantee that needs more is refused at once


class Engine:
    """Safe in many threads at once, so long as no update is being applied to the index."""

    def __init__(self, index: Index) -> None:
        self.index = index
        self.workspaces = WorkspacePool()
        self.divisors = DivisorCache()
        self.pushes = PushCache()

    def prepare(self, alpha: float = DEFAULT_ALPHA, cancel: Cancel = NEVER) -> None:
        """Adapt the forests to an α ahead of its queries."""
        self.index.forests.get(alpha, cancel)

    def from_seeds(
        self, seeds: Seeds, options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> Ranking:
        return self._answer(seeds, False, options, trim, cancel)

    def to_target(
        self, target: int, options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> Ranking:
        start = Seeds(np.array([target], np.uint32), self.index.graph.strength[[target]])
        return self._answer(start, True, options, trim, cancel)

    @contextmanager
    def job(
        self, start: Seeds, backward: bool, options: Options, trim: Trim, cancel: Cancel
    ) -> Iterator[Job]:
        """A job with scratch memory of its own. A backward one still needs its divisors."""
        graph = self.index.graph
        system = system_of(graph, options.alpha, backward)
        with (
            self.workspaces.borrow(graph.capacity) as space,
            filtering(space.marks, trim) as allowed,
        ):
            yield Job(self.index, system, start, options, trim, cancel, space, allowed)

    def _answer(
        self, start: Seeds, backward: bool, options: Options, trim: Trim, cancel: Cancel
    ) -> Ranking:
        graph, name = self.index.graph, options.method
        if name != "auto":
            resolve(name, graph.directed, backward)
        with self.job(start, backward, options, trim, cancel) as job:
            name = planner.choose(job) if name == "auto" else name
            method = resolve(name, graph.directed, backward)
            if method.sampler is not None and options.alpha < 1:  # at 1, no walk takes a step
                self._fix_divisors(job)
                if ranking := _sampled(job, name, method):
                    return ranking
                name = "solver"
            if options.tolerance or options.epsilon:
                self._fix_divisors(job)
                return _solved(job, name)
            # The solver stands in for an estimate, and its bound for the standard errors.
            job.options = Options(options.alpha, options.method, tolerance=planner.tolerance(job))
            self._fix_divisors(job)
            ranking = _solved(job, name)
            stderr = np.full(len(ranking.nodes), ranking.accuracy["error_bound"])
            return replace(ranking, stderr=stderr, warnings=[])

    def _fix_divisors(self, job: Job) -> None:
        if job.system.backward:
            job.divisors = self.divisors.get(job, job.options.divisor_error)


def _sampled(job: Job, name: str, method: Method) -> Ranking | None:
    """None if `auto` finds that solving would be quicker."""
    options, automatic = job.options, job.options.method == "auto"
    job.restart()
    if options.epsilon and method.independent and not options.needs_solver:
        found = fora.guaranteed(job, method, solver.typical_work(job) if automatic else _PROOF_WORK)
        if found is not None:
            return job.rank(*found, None, name, bounds.guarantee_asked(job))
        if automatic:
            return None
        raise InvalidInput(
            f"method {name!r} would need too many walks for this epsilon and delta; "
            "raise them, or use method 'auto'"
        )
    if options.epsilon or options.tolerance:
        return _solved(job, name, _as_guess(job, method))
    if not automatic:
        most_work = max(_ESTIMATE_SWEEPS * job.sweep, _LEAST_CAP)
        return _estimated(job, name, estimate(job, method, most_work))
    name, result = planner.best_estimate(job, name, method)
    return _estimated(job, name, result) if result.shortfall <= 1 else None


def _estimated(job: Job, name: str, result: Estimate) -> Ranking:
    accuracy = {"kind": "estimate", "relative_stderr": result.relative_stderr}
    ranking = job.rank(result.nodes, result.scores, result.stderr, name, accuracy)
    if result.shortfall > 1:
        ranking.warnings.append(
            f"method {name!r} reached its work limit before its errors were as small as intended; "
            "see stderr, or use method 'auto'"
        )
    return ranking


def _as_guess(job: Job, method: Method) -> Array:
    """A method's estimate of the whole of v, for the solver to take to a proved bound."""
    whole = replace(job, trim=Trim())
    result = estimate(whole, method, 2 * job.sweep)
    guess = np.zeros(job.n)
    guess[result.nodes] = result.scores * job.divisor(result.nodes, result.total)
    return guess


def _solved(job: Job, name: str, guess: Array | None = None) -> Ranking:
    found, proof = solver.solve(job, partial(bounds.prove, job), guess)
    nodes = job.all_nodes() if isinstance(found.nodes, slice) else found.nodes
    scores = np.minimum(found.values / job.divisor(nodes, float(found.values.sum())), 1)
    ranking = job.rank(nodes, scores, None, name, bounds.claim(job, proof))
    if proof.error > (job.options.tolerance or job.options.epsilon or 0):
        ranking.warnings.append(
            f"double precision cannot prove the accuracy asked for at this alpha; "
            f"the bound proved is {proof.error:.3g}"
        )
    return ranking
