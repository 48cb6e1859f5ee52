"""This module turns any sampler's estimates into scores with standard errors, and assesses them.

A sample holds G independent estimates of each value v: from G groups of walks, or G forests. The
score is their mean, over the mean of their totals. With s the standard error of that mean, taken
from their spread, and d the node's increment,

    stderr = 1.4 · √(s² + d²)        upper bound = score + max(2.5 · stderr, 7 · d)

The model assumes that the mean is about normal, apart from rare events that no estimate has seen
and that would each add at most d. The factor 1.4 allows for the heavy tails of a spread that comes
from only eight numbers. Two floors apply: the variance that is usual among the candidates, and a
tenth of the error that was asked for.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline
from queries.kernels.node_filter import NodeFilter, allows, scale
from queries.kernels.ranking import (
    POSITIVE,
    best,
    entry_key,
    node_of,
    offer,
    place_of,
    sort_heap,
    tagged,
)
from queries.kernels.residue_bounds import PUSH_ROUNDING
from queries.kernels.stopping_rule import (
    UNSEEN,
    Assessment,
    Candidates,
    TopKGoal,
    as_heap,
    check_stopping_rule,
    rival,
)
from queries.query_state import Estimate, QueryState
from queries.strategies.samplers import Sample

_WIDENED = 1.4  # without it, eight estimates would be off by six standard errors 1 time in 2,000
_UPPER_SIGMAS = 2.5
_INCREMENT_NOISE = 0.5  # an increment is a worst case, so this share of it counts against the order
_LEAST_APART = 0.05  # however alike two nodes' estimates move, this share of that still counts
_FINEST = 0.1  # the share of the goal below which rare events that no model foresees may matter
_SCORE, _STDERR, _UPPER_BOUND = range(3)


class KnownPart(NamedTuple):
    """Holds what is known without sampling."""

    reserve: Array
    residue: float  # Σ |r|
    normaliser_error: float  # to a target, the relative error of the sums


def empty_table(size: int, estimates: int) -> Array:
    """Allocate the scratch that `assess_sample` needs for a sample of up to `size` nodes."""
    return np.empty((3, size + estimates))


@inline
def _mean(sample: Sample, place: int) -> float:
    total = 0.0
    for column in range(len(sample.totals)):
        total += sample.values[place, column]
    return total / len(sample.totals)


@inline
def _relative_variance(sample: Sample, place: int, mean: float, relative_totals: Array) -> float:
    """Return the relative variance of a node's score. What it shares with the totals cancels."""
    count = len(relative_totals)
    squares = 0.0
    for column in range(count):
        squares += (sample.values[place, column] / mean - relative_totals[column]) ** 2
    return squares / max(count * (count - 1), 1)


@inline
def _normaliser(sample: Sample, node_filter: NodeFilter, relative_totals: Array) -> float:
    """Return what values are divided by, and write each estimate's own total over that."""
    if len(node_filter.strength):  # to a target, the filter's scale has done the division
        relative_totals[:] = 1.0
        return 1.0
    total = 0.0
    for each in sample.totals:
        total += each / len(sample.totals)
    for column, each in enumerate(sample.totals):
        relative_totals[column] = each / total
    return total


@inline
def _raise_to_usual(
    sample: Sample, table: Array, relative_totals: Array, reserve: Array, items: Array
) -> None:
    """Raise each candidate's error to what is usual, since a few estimates can agree by chance.

    A Poisson count's variance is the increment times the sampled part of the value. Usual is the
    candidates' mean ratio of their variance to that.
    """
    usual = 0.0
    for raising in (False, True):
        for item in items:
            place = place_of(item)
            mean = _mean(sample, place)
            increment = sample.increment[place] / mean
            poisson = (abs(1 - reserve[node_of(item)] / mean) + increment) * increment
            if raising:
                score = table[_SCORE, place]
                error = score * _WIDENED * math.sqrt(usual * poisson + increment**2)
                error = max(table[_STDERR, place], error)
                table[_STDERR, place] = error
                upper_bound = score + _UPPER_SIGMAS * error
                table[_UPPER_BOUND, place] = max(table[_UPPER_BOUND, place], upper_bound)
            elif poisson:
                variance = _relative_variance(sample, place, mean, relative_totals)
                usual += min(variance / poisson, 4.0) / len(items)


@inline
def _gap_noise(sample: Sample, place: int, other: int) -> float:
    """Return the relative standard error of the gap between two nodes.

    Nodes that are fed by the same walks move together, and share their rare events too.
    """
    count = len(sample.totals)
    first = _mean(sample, place)
    second = _mean(sample, other)
    apart = alone = 0.0
    for column in range(count):
        a = sample.values[place, column] / first - 1
        b = sample.values[other, column] / second - 1
        apart += (a - b) ** 2
        alone = alone + a * a + b * b
    increments = (sample.increment[place] / first) ** 2 + (sample.increment[other] / second) ** 2
    unshared = max(apart / alone, _LEAST_APART**2) if alone > 1e-20 else 1.0
    variance = apart / max(count * (count - 1), 1)
    return math.sqrt(variance + _INCREMENT_NOISE**2 * increments * min(unshared, 1))


@inline
def assess_sample(
    sample: Sample,
    node_filter: NodeFilter,
    known: KnownPart,
    table: Array,
    goal: TopKGoal,
    candidates: Candidates,
) -> tuple[Assessment, float, int]:
    """Fill in the candidates and check the stopping rule.

    Returns the assessment, the normaliser and the number of candidates. The rows of `table` get
    each node's score, standard error and upper bound, or 0 if it is not allowed.
    """
    size = len(sample.nodes)
    relative_totals = table[0, size : size + len(sample.totals)]
    total = _normaliser(sample, node_filter, relative_totals)
    shared_error = known.normaliser_error + sample.normaliser_error + PUSH_ROUNDING
    heap = as_heap(candidates)
    count = 0
    for place, node in enumerate(sample.nodes):
        mean = _mean(sample, place)
        increment = sample.increment[place]
        spread = 0.0
        if mean:
            spread = abs(mean) * math.sqrt(_relative_variance(sample, place, mean, relative_totals))
        floor = min(_FINEST * goal.relative_stderr * mean, known.residue)
        error = max(_WIDENED * math.hypot(spread, increment), floor) + shared_error * abs(mean)
        margin = max(_UPPER_SIGMAS * error, UNSEEN * increment)
        factor = scale(node_filter, node) / total if allows(node_filter, node) else 0.0
        table[_SCORE, place] = factor * mean
        table[_STDERR, place] = factor * error
        table[_UPPER_BOUND, place] = factor * (mean + margin)
        if factor * mean >= entry_key(heap, count, POSITIVE):
            count = offer(heap, count, factor * mean, tagged(node, place))
    sort_heap(heap, count)
    items = candidates.nodes[:count]
    _raise_to_usual(sample, table, relative_totals, known.reserve, items)

    others_bound = sample.others_bound / total
    lowest = candidates.scores[count - 1] if count else np.inf
    for place, node in enumerate(sample.nodes):
        score = table[_SCORE, place]
        if score < lowest or (score == lowest and tagged(node, place) > items[-1]):
            others_bound = max(others_bound, table[_UPPER_BOUND, place])
    for rank, item in enumerate(items):
        place = place_of(item)
        candidates.stderr[rank] = table[_STDERR, place]
        candidates.upper_bound[rank] = table[_UPPER_BOUND, place]
        if count > goal.k:
            other = place_of(items[rival(rank, goal.k)])
            candidates.noise[rank] = candidates.scores[rank] * _gap_noise(sample, place, other)
    for rank in range(count):
        items[rank] = node_of(items[rank])
    return check_stopping_rule(candidates, count, others_bound, goal, False), total, count


@frequent
def _assess_sample(
    sample: Sample,
    node_filter: NodeFilter,
    known: KnownPart,
    table: Array,
    goal: TopKGoal,
    candidates: Candidates,
) -> tuple[Assessment, float, int]:
    return assess_sample(sample, node_filter, known, table, goal, candidates)


def assess(query: QueryState, sample: Sample) -> Estimate:
    """Rank a sample of the query's current residue, and check the stopping rule."""
    goal = query.goal
    push_state = query.push_state
    known = KnownPart(
        push_state.vectors.reserve, push_state.totals().residue, query.normaliser_error
    )
    table = empty_table(len(sample.nodes), len(sample.totals))
    candidates = query.space.candidates(goal.k)
    top, total, _ = _assess_sample(sample, query.node_filter, known, table, goal, candidates)
    if query.trim.k:
        return Estimate.of(candidates, top)

    # For a whole vector, the errors of the best nodes must meet the goal, and so must their sum.
    all_scores, all_stderr, upper_bounds = table[:, : len(sample.nodes)]
    order = best(sample.nodes, all_scores, query.node_filter, None)
    order = order[all_scores[order] >= goal.min_score]
    scores, stderr = all_scores[order], all_stderr[order]
    summed_error = float(stderr.sum() / (scores.sum() + 1e-300))
    error_ratio = max(top.relative_stderr, summed_error) / goal.relative_stderr
    upper_bounds[order] = 0
    best_omitted = max(float(upper_bounds.max(initial=0)), sample.others_bound / total)
    if top.returned < goal.k and best_omitted > goal.min_score:
        error_ratio = max(error_ratio, top.error_ratio)
    if not goal.truncated and len(order) >= goal.k:  # every node that can score is there
        best_omitted = 0.0
    assessment = Assessment(len(order), error_ratio, top.relative_stderr, best_omitted)
    return Estimate(sample.nodes[order], scores, stderr, assessment)
