"""Deterministic answers: push while that stays local, then iterate on the whole graph.

It stops when the residue proves the goal, or when rounding keeps it from shrinking further.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from indexer.compiler.kernel import Array
from queries.kernels import krylov
from queries.kernels.push import Gauge, Mass
from queries.kernels.ranking import best
from queries.kernels.residue_bounds import bound_all, judge_values
from queries.kernels.stopping_rule import Verdict
from queries.kernels.system import residue_of
from queries.query_state import Estimate, Job
from queries.request import Options, Ranking
from queries.strategies import bounds
from queries.strategies.bounds import Approximation, Proof, Prover

_LOCAL_SHARE = 8  # a push that touches over 1/8 of the nodes is local no longer
_MARGIN = 0.7
_FINEST = 1e-14  # one run of an iteration cannot shrink a residue by more


def typical_work(job: Job) -> float:
    """About what a solve to a few digits costs, in the units of `Front.work`."""
    return job.sweep * 3 / math.sqrt(job.system.alpha)


def solve(job: Job, prove: Prover, guess: Array | None = None) -> tuple[Approximation, Proof]:
    """`guess` is a dense v to start from."""
    if guess is None:
        local = job.sweep / math.sqrt(job.system.alpha), job.n // _LOCAL_SHARE
        found, proof = push(job, prove, *local)
        if proof.shortfall <= 1:
            return found, proof
        guess = np.zeros(job.n)
        guess[found.nodes] = found.values
    return _iterate(job, prove, guess)


def solve_from_push(job: Job, prove: Prover) -> tuple[Approximation, Proof]:
    """The same, without repeating a push that has already stopped being local."""
    front, guess = job.front, None
    if front.count > job.n // _LOCAL_SHARE:
        guess = np.zeros(job.n)
        guess[front.nodes] = front.values()
    return solve(job, prove, guess)


def push(job: Job, prove: Prover, most_work: float, most_nodes: int) -> tuple[Approximation, Proof]:
    front = job.front
    gauge = Gauge.STRENGTH if job.system.backward else Gauge.DEGREE
    job.restart()
    work, check_below = 2.0**12, math.inf
    while True:
        if front.count <= most_nodes:
            front.push(gauge, work, job.cancel, sweeps=False)
        totals = front.totals()
        done = front.count > most_nodes or work > most_work or front.threshold == 0
        if done or totals.residue <= check_below:
            found = Approximation(front.nodes.copy(), front.values(), totals.residue, totals.peak)
            proof = prove(found)
            if done or proof.shortfall <= 1:
                return found, proof
            check_below = totals.residue / min(proof.shortfall, 1e3) * 2
        work *= 1.5


def _iterate(job: Job, prove: Prover, guess: Array) -> tuple[Approximation, Proof]:
    system, graph, start = job.system, job.index.graph, job.dense_start()
    fast = krylov.bicgstab if graph.directed else krylov.conjugate_gradients
    work = np.empty((7 if graph.directed else 4, job.n))
    loops = system.loop[: job.n] if len(system.loop) else 0.0
    work[0] = 1 / (system.strength - (1 - system.alpha) * loops)

    def examine(shares: Array) -> tuple[Array, Approximation, Proof]:
        residue = residue_of(system, start, shares)
        sizes = np.abs(residue)
        # Raising a negative value to 0 only brings it nearer the truth.
        values = np.maximum(shares, 0) * system.strength
        peak = float((sizes / system.strength).max())
        found = Approximation(slice(job.n), values, float(sizes.sum()), peak)
        return residue, found, prove(found)

    def size(found: Approximation) -> float:
        return found.peak if system.backward else found.residue

    shares = guess / system.strength
    residue, found, proof = examine(shares)
    # Gauss–Seidel takes over for a turn whenever the fast iteration gets nowhere.
    turns = {fast: 50 + 40 / math.sqrt(system.alpha), krylov.gauss_seidel: 50 + 20 / system.alpha}
    iteration, resume = fast, False
    while proof.shortfall > 1 and size(found) > 0:
        trial = shares.copy()
        if not resume:
            work[1] = residue
        factor = max(min(_MARGIN / proof.shortfall, 0.25), _FINEST)
        goals = float(factor), int(turns[iteration]), resume
        iteration(system, trial, work, goals, job.cancel.flag)
        job.cancel.check()
        with np.errstate(all="ignore"):
            outcome = examine(trial)
        gain = size(outcome[1]) / size(found)
        if gain < 1:
            shares, (residue, found, proof) = trial, outcome
        # While its own residue keeps up with the true one, the fast iteration can go on as it was.
        resumed, resume = resume, iteration is fast and gain < min(4 * factor, 0.5)
        if resumed and not gain < 0.9:
            continue
        if not gain < 0.9 and (iteration is not fast or _only_rounding(prove, found, proof)):
            break
        iteration = fast if gain < 0.9 else krylov.gauss_seidel
    return found, proof


def _only_rounding(prove: Prover, found: Approximation, proof: Proof) -> bool:
    """Whether the bound is near the best that can be proved."""
    return proof.shortfall < 2 * prove(found._replace(residue=0.0, peak=0.0)).shortfall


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
        pushed = push(job, prove, _LAST_PUSH + 4 * typical_work(job), job.n)
        if _verdict(job, pushed[0]).shortfall < shortfall:
            return pushed
    return found, proof


def estimate(job: Job) -> Estimate:
    """Go on from the job's push, just as far as its top k needs."""
    found, _ = _settle(job, solve_from_push)
    job.spent += typical_work(job)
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


def stand_in(job: Job, solve: Solve = solve) -> Ranking:
    """An exact answer where an estimate was asked for. The job has the options for that."""
    found, proof = _settle(job, solve)
    ranking, verdict = _rank(job, found, "solver", proof), _verdict(job, found)
    assert ranking.stderr is not None
    ranking.stderr.clip(max=proof.error, out=ranking.stderr)
    ranking.accuracy["relative_stderr"] = verdict.relative
    if verdict.shortfall > 1:
        ranking.warnings.append(job.unsettled("solver", verdict))
    return ranking


def proved(job: Job, name: str, solve: Solve = solve) -> Ranking:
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
    return partial(solve, guess=guess)
