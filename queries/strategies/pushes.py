"""A push alone, for answers that stay near the seeds. Three standard errors are a proved bound."""

import math

from queries.kernels.push import ResidueScaling
from queries.kernels.residue_bounds import assess_push
from queries.kernels.stopping_rule import Assessment
from queries.query_state import Estimate, QueryState

# Judging costs a pass over the touched nodes, so the work grows by at least this between two looks,
# and by no more than this, since a local push gains digits far faster than a wide one.
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 4


def scaling_for(query: QueryState) -> ResidueScaling:
    """By strength wherever the peak of that bounds the error."""
    bounded = len(query.system.scatter.weight) and query.node_filter.score_per_density < math.inf
    return ResidueScaling.STRENGTH if bounded else ResidueScaling.DEGREE


def first_work(query: QueryState) -> float:
    """About what the most local graphs, such as roads, take: reaching k nodes, 1/α times over."""
    return (250 + 25 * query.goal.k) / query.system.alpha + 8 * len(query.start.nodes)


def push_until_converged(query: QueryState, most_work: float, patient: bool = False) -> Assessment:
    """Go on with the job's push, and leave the leaders in its bars.

    It stops as soon as `most_work` looks too little, unless `patient`.
    """
    push_state, by = query.space.push_state, scaling_for(query)
    candidates, work = query.space.candidates(query.goal.k), min(first_work(query), most_work)
    while True:
        push_state.push(by, work, query.cancel)
        known = push_state.totals(), query.leaks, query.normaliser_error
        assessment = assess_push(
            query.system,
            query.node_filter,
            push_state.touched_vectors,
            known,
            query.goal,
            candidates,
        )
        if assessment.error_ratio <= 1:
            return assessment
        if query.expect_fewer(assessment, push_state.work):
            candidates = query.space.candidates(query.goal.k)
            continue
        growth = min(max(assessment.error_ratio**0.5, _LEAST_GROWTH), _MOST_GROWTH)
        if push_state.threshold == 0 or push_state.work * (1 if patient else growth) >= most_work:
            return assessment
        work = push_state.work * growth


def estimate(query: QueryState, most_work: float, patient: bool = False) -> Estimate:
    assessment = push_until_converged(query, most_work, patient)
    return Estimate.of(query.space.candidates(query.goal.k), assessment)
