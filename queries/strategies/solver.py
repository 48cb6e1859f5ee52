"""The solver gives deterministic answers: it pushes while that stays local, then iterates.

The iteration is conjugate gradients on an undirected graph and BiCGSTAB on a directed one, in
double precision. The caller passes a *prover*, which says from the true residue how far the goal
still is. The solver stops when the goal is proved, or when rounding keeps the residue from
shrinking. The first half of this file solves, and the second half turns solutions into rankings.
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
from queries.kernels.stopping_rule import Assessment, is_unresolved
from queries.kernels.system import residue_of
from queries.query_state import Estimate, QueryState
from queries.request import Options, Ranking
from queries.strategies import bounds, sweeps
from queries.strategies.bounds import Approximation, Proof, Prover

_LOCAL_SHARE = 8  # a push that touches over 1/8 of the nodes is local no longer
_MARGIN = 0.7  # an iteration aims this far below the goal, since its own residue is inexact
_FINEST = 1e-14  # one run of an iteration cannot shrink a residue by more
_STALLED = 0.9  # a run that leaves more than this share of the residue has got nowhere
# The work of a last push for tiny scores: about a second's if the solver was asked for by name, and
# under a millisecond's for `auto`, which is enough on a small graph.
_LAST_PUSH, _LAST_AUTO_PUSH = 2**28, 2**18
_LONG_RUN = 1e-4  # the factor that a Krylov run aims at after a shorter one has stalled
SMALL = 2**16  # if a pass over the graph is less work than this, solving is as quick as anything

Solve = Callable[[QueryState, Prover], tuple[Approximation, Proof]]


def typical_work(query: QueryState) -> float:
    """Estimate the work of a solve to a few digits, in arcs pushed."""
    return query.pass_work * 3 / math.sqrt(query.system.alpha)


def solve(
    query: QueryState, prove: Prover, guess: Array | None = None
) -> tuple[Approximation, Proof]:
    """Solve the query's system until `prove` is satisfied. `guess` is a dense v to start from."""
    if guess is None:
        most_work = query.pass_work / math.sqrt(query.system.alpha)
        found, proof = push(query, prove, most_work, query.n // _LOCAL_SHARE)
        if proof.error_ratio <= 1:
            return found, proof
        guess = np.zeros(query.n)
        guess[found.nodes] = found.values
    return _iterate(query, prove, guess)


def solve_from_push(query: QueryState, prove: Prover) -> tuple[Approximation, Proof]:
    """Solve, starting from the query's push if that has already stopped being local."""
    push_state = query.push_state
    guess = None
    if push_state.count > query.n // _LOCAL_SHARE:
        guess = np.zeros(query.n)
        guess[push_state.nodes] = push_state.values()
    return solve(query, prove, guess)


def push(
    query: QueryState, prove: Prover, most_work: float, most_nodes: int
) -> tuple[Approximation, Proof]:
    """Push from the start until `prove` is satisfied, or the work or the nodes pass their limit."""
    push_state = query.push_state
    scaling = ResidueScaling.STRENGTH if query.system.backward else ResidueScaling.DEGREE
    query.restart()
    work = 2.0**12
    check_below = math.inf  # a proof is costly, so try one only when the residue might suffice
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
    """Improve `guess` by iterations over the whole graph, and keep each run that helps."""
    system = query.system
    graph = query.index.graph
    start = query.dense_start()
    fast = krylov.bicgstab if graph.directed else krylov.conjugate_gradients
    work = np.empty((7 if graph.directed else 4, query.n))
    loops = system.loop[: query.n] if len(system.loop) else 0.0
    work[0] = 1 / (system.strength - (1 - system.alpha) * loops)

    def examine(densities: Array) -> tuple[Array, Approximation, Proof]:
        residue = residue_of(system, start, densities)
        sizes = np.abs(residue)
        # Raising a negative value to 0 only brings it nearer the truth.
        values = np.maximum(densities, 0) * system.strength
        max_density = float((sizes / system.strength).max())
        found = Approximation(slice(query.n), values, float(sizes.sum()), max_density)
        return residue, found, prove(found)

    def size(found: Approximation) -> float:
        return found.max_density if system.backward else found.residue

    densities = guess / system.strength
    residue, found, proof = examine(densities)
    # Gauss–Seidel takes over for one run whenever the fast iteration stalls.
    most_sweeps = {
        fast: 50 + 40 / math.sqrt(system.alpha),
        krylov.gauss_seidel: 50 + 20 / system.alpha,
    }
    iteration = fast
    resume = False
    largest_factor = 0.25
    while proof.error_ratio > 1 and size(found) > 0:
        trial = densities.copy()
        if not resume:
            work[1] = residue
        factor = max(min(_MARGIN / proof.error_ratio, largest_factor), _FINEST)
        goals = float(factor), int(most_sweeps[iteration]), resume
        iteration(system, trial, work, goals, query.cancel.flag)
        query.cancel.check()
        with np.errstate(all="ignore"):
            trial_residue, trial_found, trial_proof = examine(trial)
        left = size(trial_found) / size(found)  # NaN if the iteration broke down
        if left < 1:
            densities, residue, found, proof = trial, trial_residue, trial_found, trial_proof
        was_resumed = resume
        # While its own residue keeps up with the true one, the fast iteration can go on as it was.
        resume = iteration is fast and left < min(4 * factor, 0.5)
        if left < _STALLED:
            iteration = fast
        elif not was_resumed:  # a resumed run that stalled gets a fresh start first
            if iteration is not fast or _only_rounding(prove, found, proof):
                break
            if factor > _LONG_RUN:  # its residue need not fall steadily, so give it room first
                largest_factor = _LONG_RUN
            else:
                iteration = krylov.gauss_seidel
    return found, proof


def _only_rounding(prove: Prover, found: Approximation, proof: Proof) -> bool:
    """Tell whether the bound is near the best that rounding lets anything prove."""
    return proof.error_ratio < 2 * prove(found._replace(residue=0.0, max_density=0.0)).error_ratio


def in_place_of_estimate(query: QueryState) -> Options:
    """Return the query's options, with a tolerance that is as good as the estimate asked for."""
    # The error allowed to a score of 1/n; from sources, where errors add up, to a hundred of them.
    error = query.options.stderr_goal / query.index.graph.nodes
    tolerance = error if query.system.backward else min(100 * error, 1e-4)
    tolerance = 1e-9 if query.pass_work < SMALL else max(tolerance, 1e-30)
    return replace(query.options, relative_stderr=None, tolerance=tolerance)


def _as_vectors(query: QueryState, found: Approximation) -> PushVectors:
    """Return an approximation in the form that kernels read: a reserve with no residue."""
    if isinstance(found.nodes, slice):
        return PushVectors(found.values, found.values[:0], query.all_nodes())
    query.space.values[found.nodes] = found.values
    return PushVectors(query.space.values, found.values[:0], found.nodes)


def _assess(query: QueryState, found: Approximation) -> Assessment:
    """Check the stopping rule on an approximation, and leave its candidates in the workspace."""
    vectors = _as_vectors(query, found)
    bound = bounds.residue_bound(query, found)
    assess = partial(assess_values, query.system, query.node_filter, vectors, bound)
    assessment = assess(query.goal, query.space.candidates(query.goal.k))
    search_work = 8 * len(found.values) * query.pass_work / query.n
    if assessment.error_ratio > 1 and query.expect_fewer(assessment, search_work):
        assessment = assess(query.goal, query.space.candidates(query.goal.k))
    if query.trim.k is None and assessment.returned:
        # A whole vector has no cut, so only the errors of its best scores count.
        error_ratio = assessment.relative_stderr / query.goal.relative_stderr
        return assessment._replace(error_ratio=error_ratio)
    return assessment


def _solve_until_converged(query: QueryState, solve: Solve) -> tuple[Approximation, Proof]:
    """Solve until the stopping rule is met, and the query's tolerance too if it has one."""

    def prove(found: Approximation) -> Proof:
        proof = bounds.prove(query, found) if query.options.tolerance else Proof(0.0, 0.0)
        if proof.error_ratio > 1 and found.residue:
            return proof
        return Proof(_assess(query, found).error_ratio, proof.error)

    found, proof = solve(query, prove)
    assessment = _assess(query, found)
    goal = query.goal
    scores = query.space.candidates(goal.k).scores[: assessment.returned]
    if assessment.error_ratio > 1 or is_unresolved(assessment, scores, goal):
        # Tiny scores can drown in an iteration's rounding, which is relative to the largest score.
        # A push's rounding is relative to each score, so it may still resolve them.
        work = _LAST_AUTO_PUSH if goal.least_error else _LAST_PUSH + 4 * typical_work(query)
        query.goal = goal._replace(least_error=0.0)
        try:
            error_ratio = _assess(query, found).error_ratio
            pushed = push(query, prove, work, query.n)
            if _assess(query, pushed[0]).error_ratio < error_ratio:
                found, proof = pushed
        finally:  # a rival in a race is cancelled here, and the query goes on
            query.goal = query.goal._replace(least_error=goal.least_error)
    return found, proof


def estimate(query: QueryState) -> Estimate:
    """Estimate a top k by solving on from the query's push, just as far as the list needs."""
    query.spent += typical_work(query)
    solve_on: Solve = solve_from_push
    gain = sweeps.walk_gain(query)
    if query.options.method == "auto" and query.index.graph.directed and gain > 1:
        # On a directed graph only Σ|r| proves anything, and that is often a thousand times too
        # wide. So solve only until walks from the residue can be expected to confirm the answer.
        def hoped(found: Approximation) -> Proof:
            """Check the stopping rule as if walks had already tightened the bound by `gain`."""
            if isinstance(found.nodes, slice):
                found = found._replace(residue=found.residue / gain)
            return Proof(_assess(query, found).error_ratio, 0.0)

        found, _ = solve_from_push(query, hoped)
        guess = np.zeros(query.n)
        guess[found.nodes] = found.values
        if _assess(query, found).error_ratio > 1:
            if (result := sweeps.confirm(query, guess)).converged:
                return result
            solve_on = starting_from(guess)
        else:
            solve_on = partial(_already_solved, found)
    found, _ = _solve_until_converged(query, solve_on)
    assessment = _assess(query, found)
    return Estimate.of(query.space.candidates(query.goal.k), assessment)


def _already_solved(
    found: Approximation, query: QueryState, prove: Prover
) -> tuple[Approximation, Proof]:
    """Act as a `Solve` that returns an approximation which is already good enough."""
    return found, prove(found)


def _rank(query: QueryState, found: Approximation, name: str, proof: Proof) -> Ranking:
    """Rank an approximation, with the bound on each score's error as its `stderr`."""
    vectors = _as_vectors(query, found)
    bound = bounds.residue_bound(query, found)
    table = np.empty((2, len(vectors.touched)))
    others_bound = bound_all(query.system, query.node_filter, vectors, bound, table)
    scores, errors = table
    order = best(vectors.touched, scores, query.node_filter, query.trim.k)
    if query.trim.min_score:
        order = order[scores[order] >= query.trim.min_score]
    stderr = errors[order]
    upper_bounds = np.add(errors, scores, out=errors)
    upper_bounds[order] = 0
    best_omitted = max(others_bound, float(upper_bounds.max(initial=0)))
    accuracy = bounds.claim(query, proof)
    accuracy["best_omitted"] = query.unless_complete(best_omitted, len(order))
    return Ranking(vectors.touched[order], scores[order], stderr, name, accuracy)


def stand_in(query: QueryState, solve: Solve = solve) -> Ranking:
    """Answer exactly where an estimate was asked for.

    The caller must first replace the query's options with those from `in_place_of_estimate`.
    """
    found, proof = _solve_until_converged(query, solve)
    ranking = _rank(query, found, "solver", proof)
    assessment = _assess(query, found)
    assert ranking.stderr is not None
    ranking.stderr.clip(max=proof.error, out=ranking.stderr)
    ranking.accuracy["relative_stderr"] = assessment.relative_stderr
    ranking.warnings += query.accuracy_warnings("solver", assessment, ranking.scores)
    return ranking


def proved(query: QueryState, name: str, solve: Solve = solve) -> Ranking:
    """Answer to the query's tolerance or epsilon, under the method name `name`."""
    found, proof = solve(query, partial(bounds.prove, query))
    ranking = replace(_rank(query, found, name, proof), stderr=None)
    if proof.error > (query.options.tolerance or query.options.epsilon or 0):
        ranking.warnings.append(
            f"double precision cannot prove the accuracy asked for at this alpha; "
            f"the bound proved is {proof.error:.3g}"
        )
    return ranking


def starting_from(guess: Array) -> Solve:
    """Return a form of `solve` that starts from a dense v."""
    return partial(solve, guess=guess)
