"""Rankings from the solver: to a bound that was asked for, or until a top k is settled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from indexer.compiler.kernel import Array
from queries.job import Estimate, Job
from queries.kernels.bracket import bound_all, judge_values
from queries.kernels.push import Mass
from queries.kernels.ranking import best
from queries.kernels.verdict import Verdict
from queries.request import Options, Ranking
from queries.strategies import bounds, solver
from queries.strategies.bounds import Approximation, Proof, Prover

SMALL = 2**16  # the work of a sweep below which solving outright is as quick as anything
_LAST_PUSH = 2**28  # about a second, on top of the work of a few solves

Solve = Callable[[Job, Prover], tuple[Approximation, Proof]]


def in_place_of_estimate(job: Job) -> Options:
    """The tolerance at which the solver stands in for an estimate."""
    # The error allowed to a score of 1/n; from sources, where errors add up, to a hundred of them.
    error = job.options.stderr_goal / job.index.graph.nodes
    tolerance = error if job.system.backward else min(100 * error, 1e-4)
    tolerance = 1e-9 if job.sweep < SMALL else max(tolerance, 1e-30)
    return replace(job.options, relative_stderr=None, tolerance=tolerance)


def _mass(job: Job, found: Approximation) -> Mass:
    if isinstance(found.nodes, slice):
        return Mass(found.values, found.values[:0], job.all_nodes())
    job.space.values[found.nodes] = found.values
    return Mass(job.space.values, found.values[:0], found.nodes)


def _verdict(job: Job, found: Approximation) -> Verdict:
    judge = partial(
        judge_values, job.system, job.sieve, _mass(job, found), bounds.slack(job, found)
    )
    verdict = judge(job.ask, job.space.bars(job.ask.k))
    if verdict.shortfall > 1 and job.expect_fewer(
        verdict, 8 * len(found.values) * job.sweep / job.n
    ):
        verdict = judge(job.ask, job.space.bars(job.ask.k))
    if job.trim.k is None and verdict.kept:  # of a whole vector, only the best scores' errors count
        return verdict._replace(shortfall=verdict.relative / job.ask.goal)
    return verdict


def _settle(job: Job, solve: Solve) -> tuple[Approximation, Proof]:
    """Meet the job's tolerance, if it has one, and settle its ranking."""

    def prove(found: Approximation) -> Proof:
        proof = bounds.prove(job, found) if job.options.tolerance else Proof(0.0, 0.0)
        if proof.shortfall > 1 and found.residue:
            return proof
        return Proof(_verdict(job, found).shortfall, proof.error)

    found, proof = solve(job, prove)
    if proof.shortfall > 1 and (shortfall := _verdict(job, found).shortfall) > 1:
        # The solver's rounding is a share of the largest score, and a push's of each one's own.
        pushed = solver.push(job, prove, _LAST_PUSH + 4 * solver.typical_work(job), job.n)
        if _verdict(job, pushed[0]).shortfall < shortfall:
            return pushed
    return found, proof


def estimate(job: Job) -> Estimate:
    """Go on from the job's push, just as far as its top k needs."""
    found, _ = _settle(job, solver.solve_from_push)
    job.spent += solver.typical_work(job)
    verdict = _verdict(job, found)
    return Estimate.of(job.space.bars(job.ask.k), verdict)


def _rank(job: Job, found: Approximation, name: str, proof: Proof) -> Ranking:
    """With the bound on each score as its `stderr`."""
    mass = _mass(job, found)
    scores, errors = table = np.empty((2, len(mass.touched)))
    omitted = bound_all(job.system, job.sieve, mass, bounds.slack(job, found), table)
    order = best(mass.touched, scores, job.sieve, job.trim.k)
    if job.trim.min_score:
        order = order[scores[order] >= job.trim.min_score]
    nodes, kept, kept_errors = mass.touched[order], scores[order], errors[order]
    errors += scores
    errors[order] = 0
    omitted = job.unless_complete(max(omitted, float(errors.max(initial=0))), len(order))
    return Ranking(
        nodes, kept, kept_errors, name, bounds.claim(job, proof) | {"best_omitted": omitted}
    )


def stand_in(job: Job, solve: Solve = solver.solve) -> Ranking:
    """An exact answer where an estimate was asked for. The job has the options for that."""
    found, proof = _settle(job, solve)
    ranking, verdict = _rank(job, found, "solver", proof), _verdict(job, found)
    assert ranking.stderr is not None
    ranking.stderr.clip(max=proof.error, out=ranking.stderr)
    ranking.accuracy["relative_stderr"] = verdict.relative
    if verdict.shortfall > 1:
        ranking.warnings.append(job.unsettled("solver", verdict))
    return ranking


def proved(job: Job, name: str, solve: Solve = solver.solve) -> Ranking:
    """An answer to the job's tolerance or epsilon."""
    found, proof = solve(job, partial(bounds.prove, job))
    ranking = replace(_rank(job, found, name, proof), stderr=None)
    if proof.error > (job.options.tolerance or job.options.epsilon or 0):
        ranking.warnings.append(
            f"double precision cannot prove the accuracy asked for at this alpha; "
            f"the bound proved is {proof.error:.3g}"
        )
    return ranking


def starting_from(guess: Array) -> Solve:
    return partial(solver.solve, guess=guess)
