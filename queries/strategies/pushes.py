"""The method `push` estimates a top k by local push alone, for answers that stay near the seeds.

A node's estimate is reserve + α·residue, which is never too high. Its error is bounded by the
residue, as `kernels/residue_bounds.py` proves, and a third of that bound is its standard error.
"""

import math

from indexer.compiler.kernel import frequent
from queries.kernels.node_filter import NodeFilter
from queries.kernels.push import (
    PushLimits,
    PushProgress,
    PushVectors,
    ResidueScaling,
    advance,
    measure,
    only_touched,
)
from queries.kernels.residue_bounds import assess_values, bound_of_push
from queries.kernels.stopping_rule import UNKNOWN, Assessment, Candidates, TopKGoal
from queries.kernels.system import System
from queries.query_state import Estimate, QueryState
from queries.request import DEFAULT_RELATIVE_STDERR

# A check of the stopping rule costs a pass over the touched nodes, so the work grows by at least
# this between two. It grows by at most this, since a local push gains digits very fast.
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 4
_WORK_EXPONENT = 0.25  # a local push's work grows about as its error to the minus this power
# A push converges by going over the same nodes again and again. While it has done less work than
# this for each node that it touched, it is still spreading out.
_SPREADING = 4


@frequent
def _round(
    system: System,
    node_filter: NodeFilter,
    vectors: PushVectors,
    progress: PushProgress,
    limits: PushLimits,
    leaks: bool,
    normaliser_error: float,
    goal: TopKGoal,
    candidates: Candidates,
    check_if_spreading: bool,
) -> tuple[PushProgress, Assessment]:
    """Push to the limits, fill in the candidates, and check the stopping rule."""
    progress = advance(system, vectors, progress, limits)
    spreading = progress.threshold > 0 and progress.work < _SPREADING * progress.touched
    if spreading and not check_if_spreading:
        return progress, Assessment(goal.k, UNKNOWN, 0.0, 0.0)
    vectors = only_touched(vectors, progress)
    bound = bound_of_push(system, measure(system, vectors), leaks, normaliser_error)
    return progress, assess_values(system, node_filter, vectors, bound, goal, candidates)


def scaling_for(query: QueryState) -> ResidueScaling:
    """Choose to scale residues by strength where their density bounds the error, else by degree."""
    bounded = len(query.system.scatter.weight) and query.node_filter.score_per_density < math.inf
    return ResidueScaling.STRENGTH if bounded else ResidueScaling.DEGREE


def first_work(query: QueryState) -> float:
    """Estimate the work on the most local graphs, such as roads: to reach k nodes 1/α times."""
    work = (250 + 25 * query.goal.k) / query.system.alpha
    if query.goal.relative_stderr > DEFAULT_RELATIVE_STDERR:
        work *= (DEFAULT_RELATIVE_STDERR / query.goal.relative_stderr) ** _WORK_EXPONENT
    return work + 8 * len(query.start.nodes)


def push_until_converged(
    query: QueryState, most_work: float, patient: bool = False, hasty: bool = False
) -> Assessment:
    """Go on with the query's push until the stopping rule is met, and leave its candidates.

    It gives up when the next round would pass `most_work`, or if `patient` only once it has. If
    `hasty`, the rule is not checked while the push spreads out, so the candidates are valid only
    if it converges.
    """
    push_state = query.space.push_state
    scaling = int(scaling_for(query))
    work = min(first_work(query), most_work)
    while True:
        limits = PushLimits(scaling, int(work), 0.0, True)
        push_state.push_all_but_a_slice(limits, query.cancel)
        progress, assessment = _round(
            query.system,
            query.node_filter,
            push_state.vectors,
            push_state.progress,
            limits,
            query.leaks,
            query.normaliser_error,
            query.goal,
            query.space.candidates(query.goal.k),
            not hasty,
        )
        push_state.record(progress)
        query.cancel.check()
        if assessment.error_ratio <= 1:
            return assessment
        if query.expect_fewer(assessment, progress.work):
            continue
        growth = min(max(assessment.error_ratio**0.5, _LEAST_GROWTH), _MOST_GROWTH)
        work = progress.work * growth
        if progress.threshold == 0 or (progress.work if patient else work) >= most_work:
            return assessment


def estimate(query: QueryState, most_work: float, patient: bool = False) -> Estimate:
    """Push as `push_until_converged` does, and return the top k."""
    assessment = push_until_converged(query, most_work, patient)
    return Estimate.of(query.space.candidates(query.goal.k), assessment)
