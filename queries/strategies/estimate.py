"""Estimates from samples: run a method with more and more effort, until the ranking is settled."""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline
from indexer.fora.walks import DEFAULT_ALPHA
from queries.kernels.node_filter import NodeFilter, allows, scale
from queries.kernels.ranking import (
    POSITIVE,
    best,
    entry_key,
    offer,
    place_of,
    sort_heap,
    tagged,
)
from queries.kernels.residue_bounds import PUSH_ROUNDING
from queries.kernels.stopping_rule import (
    Assessment,
    Candidates,
    TopKGoal,
    as_heap,
    check_stopping_rule,
    rival,
)
from queries.kernels.system import residue_of
from queries.query_state import Estimate, QueryState
from queries.strategies.methods import Method
from queries.strategies.power_iteration import iterate, refine
from queries.strategies.sample_size import LEAST_STEP, SampleSizeTuner
from queries.strategies.samplers import (
    LOCAL_SHARE,
    UNSEEN,
    Effort,
    Sample,
    work_to_close,
)

_REFINEMENT_WORK, _ITERATION_WORK = 3, 0.5  # in sweeps: one iteration on all estimates, and on one
# Eight estimates give a spread with heavy tails: off by six plain standard errors 1 time in 2,000.
_WIDENED, _UPPER_SIGMAS = 1.4, 2.5  # a node is hoped to score this many widened ones more
_INCREMENT_NOISE = 0.5  # of the grain, which is a worst case, counts against the order
_LEAST_APART = 0.05  # however alike two nodes' estimates move, this share of that still counts
_FINEST = 0.1  # of the goal. The rare events that no model foresees are smaller than this
_STEP = 1.3  # the growth of a push between two looks at its residue
SCORE, STDERR, UPPER_BOUND = range(3)


class _Known(NamedTuple):
    reserve: Array
    residue: float  # Σ |r|
    normaliser_error: float  # the error of the sums to a target
    finest: float  # the least relative error that samples are trusted to show


@inline
def _spread(sample: Sample, place: int, centre: float, shares: Array) -> float:
    """The relative variance of a node's mean, apart from the common factors `shares`."""
    count, squares = len(shares), 0.0
    for column in range(count):
        squares += (sample.values[place, column] / centre - shares[column]) ** 2
    return squares / max(count * (count - 1), 1)


@inline
def _centre(sample: Sample, place: int) -> float:
    total = 0.0
    for column in range(len(sample.totals)):
        total += sample.values[place, column]
    return total / len(sample.totals)


@inline
def _summarise(
    sample: Sample, node_filter: NodeFilter, shares: Array, known: _Known, table: Array
) -> float:
    """Each node's score, standard error and hope; 0 if not allowed. Returns the divisor."""
    total = 0.0
    for column in range(len(shares)):
        total += sample.totals[column] / len(shares)
    for column in range(len(shares)):
        shares[column] = 1.0 if len(node_filter.strength) else sample.totals[column] / total
    total = 1.0 if len(node_filter.strength) else total
    for place, node in enumerate(sample.nodes):
        factor = scale(node_filter, node) / total if allows(node_filter, node) else 0.0
        centre, increment = _centre(sample, place), sample.increment[place]
        spread = abs(centre) * math.sqrt(_spread(sample, place, centre, shares)) if centre else 0.0
        error = max(
            _WIDENED * math.hypot(spread, increment), min(known.finest * centre, known.residue)
        )
        error += (known.normaliser_error + sample.normaliser_error + PUSH_ROUNDING) * abs(centre)
        table[SCORE, place], table[STDERR, place] = factor * centre, factor * error
        table[UPPER_BOUND, place] = factor * (
            centre + max(_UPPER_SIGMAS * error, UNSEEN * increment)
        )
    return total


@inline
def _pool(sample: Sample, table: Array, shares: Array, reserve: Array, candidates: Array) -> None:
    """A few estimates can agree by chance, so put no leader's error below what is usual.

    Usual is the leaders' mean ratio of variance to grain · sampled part, as for a Poisson count.
    """
    usual = 0.0
    for widening in (False, True):
        for item in candidates:
            place = place_of(item)
            centre, score = _centre(sample, place), table[SCORE, place]
            increment = sample.increment[place] / centre
            model = (abs(1 - reserve[sample.nodes[place]] / centre) + increment) * increment
            if widening:
                error = score * _WIDENED * math.sqrt(usual * model + increment**2)
                table[STDERR, place] = error = max(table[STDERR, place], error)
                table[UPPER_BOUND, place] = max(
                    table[UPPER_BOUND, place], score + _UPPER_SIGMAS * error
                )
            elif model:
                usual += min(_spread(sample, place, centre, shares) / model, 4.0) / len(candidates)


@inline
def _against(sample: Sample, place: int, other: int) -> float:
    """The relative noise between two nodes. Those fed by the same walks share rare events too."""
    count, first, second = len(sample.totals), _centre(sample, place), _centre(sample, other)
    apart = alone = 0.0
    for column in range(count):
        a, b = sample.values[place, column] / first - 1, sample.values[other, column] / second - 1
        apart, alone = apart + (a - b) ** 2, alone + a * a + b * b
    increment = (sample.increment[place] / first) ** 2 + (sample.increment[other] / second) ** 2
    unshared = max(apart / alone, _LEAST_APART**2) if alone > 1e-20 else 1.0
    return math.sqrt(
        apart / max(count * (count - 1), 1) + _INCREMENT_NOISE**2 * increment * min(unshared, 1)
    )


@frequent
def _assess(
    sample: Sample,
    node_filter: NodeFilter,
    known: _Known,
    work: Array,
    goal: TopKGoal,
    candidates: Candidates,
) -> Assessment:
    """`work` gets the rows of a table."""
    table, shares = work[:, : len(sample.nodes)], work[0, len(sample.nodes) :]
    total = _summarise(sample, node_filter, shares, known, table)
    heap, count = as_heap(candidates), 0
    for place, node in enumerate(sample.nodes):
        if table[SCORE, place] >= entry_key(heap, count, POSITIVE):
            count = offer(heap, count, table[SCORE, place], tagged(node, place))
    sort_heap(heap, count)
    _pool(sample, table, shares, known.reserve, candidates.nodes[:count])
    for rank in range(count):
        place = place_of(candidates.nodes[rank])
        candidates.stderr[rank], candidates.upper_bound[rank] = (
            table[STDERR, place],
            table[UPPER_BOUND, place],
        )
        if count > goal.k:
            other = place_of(candidates.nodes[rival(rank, goal.k)])
            candidates.noise[rank] = candidates.scores[rank] * _against(sample, place, other)
    work[UPPER_BOUND, -1] = others_bound = sample.others_bound / total
    for place, node in enumerate(sample.nodes):
        lowest, last = heap.keys[max(count - 1, 0)], candidates.nodes[max(count - 1, 0)]
        score = table[SCORE, place]
        if count == 0 or score < lowest or (score == lowest and tagged(node, place) > last):
            others_bound = max(others_bound, table[UPPER_BOUND, place])
    for rank in range(count):
        candidates.nodes[rank] >>= 32
    return check_stopping_rule(candidates, count, others_bound, goal, False)


def draw(query: QueryState, method: Method, effort: Effort) -> Sample:
    """Run a method once. A push goes on from where the last call left it."""
    assert method.sampler is not None
    work = effort.work
    if method.rounds > 1:
        query.restart()
    if method.push is not None:
        query.push_state.push(method.push, work, query.cancel, method.dense_push)
    if not method.refine:
        return method.sampler(query, effort)
    share = work / method.rounds
    for number in range(method.rounds - 1):
        # Only the last round's estimates give the error, so earlier ones are polished as one.
        sample = method.sampler(query, Effort(share, number, None))
        values = np.zeros((query.n, 1))
        values[sample.nodes, 0] = sample.values.mean(axis=1)
        iterate(query, values, max(1, round(share / _ITERATION_WORK / query.pass_work)))
        residue = residue_of(
            query.system, query.dense_start(), values[:, 0] / query.system.strength
        )
        # With too few iterations the new residue is the larger, and sampling it would diverge.
        if np.abs(residue).sum() < query.push_state.totals().residue:
            query.push_state.resume_from(values[:, 0], residue)
    sample = method.sampler(query, Effort(share, method.rounds - 1, None))
    return refine(query, sample, max(1, round(share / (_REFINEMENT_WORK * query.pass_work))))


def assess(query: QueryState, sample: Sample) -> Estimate:
    work, candidates = (
        np.empty((3, len(sample.nodes) + len(sample.totals))),
        query.space.candidates(query.goal.k),
    )
    known = _Known(
        query.push_state.vectors.reserve,
        query.push_state.totals().residue,
        query.normaliser_error,
        _FINEST * query.goal.relative_stderr,
    )
    assessment = _assess(sample, query.node_filter, known, work, query.goal, candidates)
    if query.trim.k:
        return Estimate.of(candidates, assessment)
    table, others_bound = work[:, : len(sample.nodes)], float(work[UPPER_BOUND, -1])
    # A whole vector: its best nodes were judged one by one, and all its errors are as a sum.
    order = best(sample.nodes, table[SCORE], query.node_filter, None)
    order = order[table[SCORE, order] >= query.goal.min_score]
    scores, stderr = table[SCORE, order], table[STDERR, order]
    table[UPPER_BOUND, order], summed = 0, stderr.sum() / (scores.sum() + 1e-300)
    error_ratio = max(assessment.relative_stderr, float(summed)) / query.goal.relative_stderr
    omitted = max(float(table[UPPER_BOUND].max(initial=0)), others_bound)
    if assessment.returned < query.goal.k and omitted > query.goal.min_score:
        error_ratio = max(error_ratio, assessment.error_ratio)
    omitted *= query.goal.truncated or len(order) < query.goal.k
    assessment = Assessment(len(order), error_ratio, assessment.relative_stderr, omitted)
    return Estimate(sample.nodes[order], scores, stderr, assessment)


def attempt(query: QueryState, method: Method, work: float) -> Estimate:
    assessed: list[tuple[Sample, Estimate]] = []

    def assess_once(sample: Sample) -> Estimate:
        if not assessed or assessed[0][0] is not sample:
            assessed[:] = [(sample, assess(query, sample))]
        return assessed[0][1]

    k = query.trim.k and query.goal.k
    effort = Effort(work, 0, k, lambda sample: assess_once(sample).assessment.error_ratio)
    return assess_once(draw(query, method, effort))


def first_work(query: QueryState) -> float:
    """Below this, the fixed costs of a round outweigh its samples."""
    work: float = 2**13 + 256 * query.goal.k
    if query.system.alpha < DEFAULT_ALPHA:  # walks are longer, so that much would buy too few
        work = max(
            work, min(work * (DEFAULT_ALPHA / query.system.alpha) ** 0.5, query.pass_work / 4)
        )
    return work + 8 * len(query.start.nodes)


def estimate(
    query: QueryState, method: Method, most_work: float, tuner: SampleSizeTuner | None = None
) -> Estimate:
    """The first estimate that is settled, or the last one that `most_work` allows.

    With a `pace`, as `auto` has, it stops as soon as that looks too little.
    """
    work = (
        max(query.pass_work / 4, 2**15)
        if method.push is None or method.refine
        else first_work(query)
    )
    work, patient = (
        max(work, query.push_state.work, min(tuner.work, most_work) if tuner else 0),
        not tuner,
    )
    first = work
    while True:
        result = attempt(query, method, work)
        if result.converged:
            if tuner:
                tuner.note(
                    max(work, query.push_state.work),
                    work == first,
                    result.assessment.relative_stderr / query.goal.relative_stderr,
                )
            return result
        if query.expect_fewer(result.assessment, 2 * query.pass_work if patient else work):
            if query.goal.k == 0:
                return result._replace(assessment=Assessment(0, 0.0, 0.0, 0.0))
            continue
        if work >= most_work:
            return result
        work = _next_work(query, method, work, result.assessment.error_ratio, most_work)
        if work > 1.5 * most_work and not patient:
            return result
        work = min(work, most_work)


def _next_work(
    query: QueryState, method: Method, work: float, error_ratio: float, most: float
) -> float:
    """Each round samples anew, so aim a little past the goal, and never take a small step.

    Errors also fall with the residue, which a local push can cut far faster than it spends work.
    """

    def needed(left: float) -> float:
        return min(max(1.2 * work_to_close(work, error_ratio * left), LEAST_STEP * work), 8 * work)

    push_state, target = query.push_state, needed(1)
    if method.push is None or push_state.count > query.n // LOCAL_SHARE:
        return target
    before, left = push_state.totals().residue + 1e-300, 1.0
    while push_state.work * _STEP < min(target, most) and push_state.threshold > 0:
        push_state.push(method.push, push_state.work * _STEP**2, query.cancel, method.dense_push)
        target = needed(left := push_state.totals().residue / before)
    if push_state.work > target:  # the push has done more than its part, so fewer samples will do
        return min(max(1.5 * work * (error_ratio * left) ** 2, LEAST_STEP * work), push_state.work)
    return target


def as_guess(query: QueryState, method: Method) -> Array:
    """A method's estimate of the whole of v, for the solver to take to a proved bound."""
    sample, guess = draw(query, method, Effort(2 * query.pass_work, 0, None)), np.zeros(query.n)
    guess[sample.nodes] = np.maximum(sample.values.mean(axis=1), 0)
    return guess
