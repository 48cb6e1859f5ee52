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
from queries.kernels.push import PushVectors, ResidueScaling
from queries.kernels.ranking import best
from queries.kernels.residue_bounds import assess_values, bound_all
from queries.kernels.stopping_rule import Assessment
from queries.kernels.system import residue_of
from queries.query_state import Estimate, QueryState
from queries.request import Options, Ranking
from queries.strategies import bounds
from queries.strategies.bounds import Approximation, Proof, Prover

_LOCAL_SHARE = 8  # a push that touches over 1/8 of the nodes is local no longer
_MARGIN = 0.7
_FINEST = 1e-14  # one run of an iteration cannot shrink a residue by more


def typical_work(query: QueryState) -> float:
    """About what a solve to a few digits costs, in the units of `Front.work`."""
    return query.pass_work * 3 / math.sqrt(query.system.alpha)


def solve(
    query: QueryState, prove: Prover, guess: Array | None = None
) -> tuple[Approximation, Proof]:
    """`guess` is a dense v to start from."""
    if guess is None:
        local = query.pass_work / math.sqrt(query.system.alpha), query.n // _LOCAL_SHARE
        found, proof = push(query, prove, *local)
        if proof.error_ratio <= 1:
            return found, proof
        guess = np.zeros(query.n)
        guess[found.nodes] = found.values
    return _iterate(query, prove, guess)


def solve_from_push(query: QueryState, prove: Prover) -> tuple[Approximation, Proof]:
    """The same, without repeating a push that has already stopped being local."""
    push_state, guess = query.push_state, None
    if push_state.count > query.n // _LOCAL_SHARE:
        guess = np.zeros(query.n)
        guess[push_state.nodes] = push_state.values()
    return solve(query, prove, guess)


def push(
    query: QueryState, prove: Prover, most_work: float, most_nodes: int
) -> tuple[Approximation, Proof]:
    push_state = query.push_state
    scaling = ResidueScaling.STRENGTH if query.system.backward else ResidueScaling.DEGREE
    query.restart()
    work, check_below = 2.0**12, math.inf
    while True:
        if push_state.count <= most_nodes:
            push_state.push(scaling, work, query.cancel, dense=False)
        totals = push_state.totals()
        done = push_state.count > most_nodes or work > most_work or push_state.threshold == 0
        if done or totals.residue <= check_below:
            found = Approximation(
                push_state.nodes.copy(), push_state.values(), totals.residue, totals.max_density
            )
            proof = prove(found)
            if done or proof.error_ratio <= 1:
                return found, proof
            check_below = totals.residue / min(proof.error_ratio, 1e3) * 2
        work *= 1.5


def _iterate(query: QueryState, prove: Prover, guess: Array) -> tuple[Approximation, Proof]:
    system, graph, start = query.system, query.index.graph, query.dense_start()
    fast = krylov.bicgstab if graph.directed else krylov.conjugate_gradients
    work = np.empty((7 if graph.directed else 4, query.n))
    loops = system.loop[: query.n] if len(system.loop) else 0.0
    work[0] = 1 / (system.strength - (1 - system.alpha) * loops)

    def examine(shares: Array) -> tuple[Array, Approximation, Proof]:
        residue = residue_of(system, start, shares)
        sizes = np.abs(residue)
        # Raising a negative value to 0 only brings it nearer the truth.
        values = np.maximum(shares, 0) * system.strength
        max_density = float((sizes / system.strength).max())
        found = Approximation(slice(query.n), values, float(sizes.sum()), max_density)
        return residue, found, prove(found)

    def size(found: Approximation) -> float:
        return found.max_density if system.backward else found.residue

    shares = guess / system.strength
    residue, found, proof = examine(shares)
    # Gauss–Seidel takes over for a turn whenever the fast iteration gets nowhere.
    turns = {fast: 50 + 40 / math.sqrt(system.alpha), krylov.gauss_seidel: 50 + 20 / system.alpha}
    iteration, resume = fast, False
    while proof.error_ratio > 1 and size(found) > 0:
        trial = shares.copy()
        if not resume:
            work[1] = residue
        factor = max(min(_MARGIN / proof.error_ratio, 0.25), _FINEST)
        goals = float(factor), int(turns[iteration]), resume
        iteration(system, trial, work, goals, query.cancel.flag)
        query.cancel.check()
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
    return proof.error_ratio < 2 * prove(found._replace(residue=0.0, max_density=0.0)).error_ratio


SMALL = 2**16  # the work of a sweep below which solving outright is as quick as anything
_LAST_PUSH = 2**28  # about a second, on top of the work of a few solves

Solve = Callable[[QueryState, Prover], tuple[Approximation, Proof]]


def in_place_of_estimate(query: QueryState) -> Options:
    """The tolerance at which the solver stands in for an estimate."""
    # The error allowed to a score of 1/n; from sources, where errors add up, to a hundred of them.
    error = query.options.stderr_goal / query.index.graph.nodes
    tolerance = error if query.system.backward else min(100 * error, 1e-4)
    tolerance = 1e-9 if query.pass_work < SMALL else max(tolerance, 1e-30)
    return replace(query.options, relative_stderr=None, tolerance=tolerance)


def _as_vectors(query: QueryState, found: Approximation) -> PushVectors:
    if isinstance(found.nodes, slice):
        return PushVectors(found.values, found.values[:0], query.all_nodes())
    query.space.values[found.nodes] = found.values
    return PushVectors(query.space.values, found.values[:0], found.nodes)


def _assess(query: QueryState, found: Approximation) -> Assessment:
    assess = partial(
        assess_values,
        query.system,
        query.node_filter,
        _as_vectors(query, found),
        bounds.residue_bound(query, found),
    )
    assessment = assess(query.goal, query.space.candidates(query.goal.k))
    if assessment.error_ratio > 1 and query.expect_fewer(
        assessment, 8 * len(found.values) * query.pass_work / query.n
    ):
        assessment = assess(query.goal, query.space.candidates(query.goal.k))
    if (
        query.trim.k is None and assessment.returned
    ):  # of a whole vector, only the best scores' errors count
        return assessment._replace(
            error_ratio=assessment.relative_stderr / query.goal.relative_stderr
        )
    return assessment


def _settle(query: QueryState, solve: Solve) -> tuple[Approximation, Proof]:
    """Meet the job's tolerance, if it has one, and settle its ranking."""

    def prove(found: Approximation) -> Proof:
        proof = bounds.prove(query, found) if query.options.tolerance else Proof(0.0, 0.0)
        if proof.error_ratio > 1 and found.residue:
            return proof
        return Proof(_assess(query, found).error_ratio, proof.error)

    found, proof = solve(query, prove)
    if proof.error_ratio > 1 and (error_ratio := _assess(query, found).error_ratio) > 1:
        # The solver's rounding is a share of the largest score, and a push's of each one's own.
        pushed = push(query, prove, _LAST_PUSH + 4 * typical_work(query), query.n)
        if _assess(query, pushed[0]).error_ratio < error_ratio:
            return pushed
    return found, proof


def estimate(query: QueryState) -> Estimate:
    """Go on from the job's push, just as far as its top k needs."""
    found, _ = _settle(query, solve_from_push)
    query.spent += typical_work(query)
    assessment = _assess(query, found)
    return Estimate.of(query.space.candidates(query.goal.k), assessment)


def _rank(query: QueryState, found: Approximation, name: str, proof: Proof) -> Ranking:
    """With the bound on each score as its `stderr`."""
    vectors = _as_vectors(query, found)
    scores, errors = table = np.empty((2, len(vectors.touched)))
    omitted = bound_all(
        query.system, query.node_filter, vectors, bounds.residue_bound(query, found), table
    )
    order = best(vectors.touched, scores, query.node_filter, query.trim.k)
    if query.trim.min_score:
        order = order[scores[order] >= query.trim.min_score]
    nodes, kept, kept_errors = vectors.touched[order], scores[order], errors[order]
    errors += scores
    errors[order] = 0
    omitted = query.unless_complete(max(omitted, float(errors.max(initial=0))), len(order))
    return Ranking(
        nodes, kept, kept_errors, name, bounds.claim(query, proof) | {"best_omitted": omitted}
    )


def stand_in(query: QueryState, solve: Solve = solve) -> Ranking:
    """An exact answer where an estimate was asked for. The job has the options for that."""
    found, proof = _settle(query, solve)
    ranking, assessment = _rank(query, found, "solver", proof), _assess(query, found)
    assert ranking.stderr is not None
    ranking.stderr.clip(max=proof.error, out=ranking.stderr)
    ranking.accuracy["relative_stderr"] = assessment.relative_stderr
    if assessment.error_ratio > 1:
        ranking.warnings.append(query.work_limit_warning("solver", assessment))
    return ranking


def proved(query: QueryState, name: str, solve: Solve = solve) -> Ranking:
    """An answer to the job's tolerance or epsilon."""
    found, proof = solve(query, partial(bounds.prove, query))
    ranking = replace(_rank(query, found, name, proof), stderr=None)
    if proof.error > (query.options.tolerance or query.options.epsilon or 0):
        ranking.warnings.append(
            f"double precision cannot prove the accuracy asked for at this alpha; "
            f"the bound proved is {proof.error:.3g}"
        )
    return ranking


def starting_from(guess: Array) -> Solve:
    return partial(solve, guess=guess)
