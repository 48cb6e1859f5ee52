"""This module proves `epsilon` with independent walks, as FORA does (Wang and others, 2019).

A node's estimate is its reserve plus `unit` for each walk that ends there. The walks are
independent, so Bernstein's inequality (the paper's Lemma 3.2) bounds the error of a value v by
ε·max(v, δ), except with probability p, once

    1/unit ≥ (2 + 2ε/3) · ln(2/p) / (ε²·δ).

The push goes on until it has cost as much as the remaining walks would. With dead ends the score
is v/Σv, and Σv is sampled too, so it gets a share of ε and of p.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from queries.kernels.node_filter import scales
from queries.kernels.ranking import best
from queries.query_state import QueryState
from queries.request import Ranking
from queries.strategies.bounds import guarantee_asked, ranking_epsilon
from queries.strategies.methods import Method
from queries.strategies.power_iteration import iterate
from queries.strategies.samplers.walk_counts import CountedWalks, values_of
from queries.strategies.samplers.walks import STEP_WORK

_STORED_FLOOR = 0.85  # residues reach twice the floor, and a few live walks beat a longer push
_MOST_WALKS = 2**30  # counts have 32 bits, and without a push nearly all may end at one node
_OPTIMISM = 1.5  # the reserve is certain, so a top k needs fewer walks than the formula says


class WalkEstimate(NamedTuple):
    """Holds values from one set of walks, with what the intervals around them depend on."""

    nodes: Array
    values: Array  # v
    unit: float  # no walk added more to any value
    failure: float  # the probability with which the intervals may fail


def bernstein(epsilon: float, delta: float, failure: float) -> float:
    """Return the most that one walk may add to a value, for this guarantee."""
    return epsilon**2 * delta / ((2 + 2 * epsilon / 3) * (math.log(2) - math.log(failure)))


def _known_total(query: QueryState) -> float | None:
    """Return Σv, or None if walks may yet run into dead ends."""
    graph = query.index.graph
    return None if graph.directed and graph.dead_ends else query.push_state.final_total()


def _unit(query: QueryState, epsilon: float, delta: float, failure: float) -> float:
    """Return the residue that one walk may carry, for this guarantee on the query's scores."""
    totals = query.push_state.totals()
    failure = max(failure, 1e-300)
    delta /= query.node_filter.score_per_value  # the least v of a node that scores δ
    if total := _known_total(query):
        return total * bernstein(epsilon, delta, failure)
    least_total = totals.reserve + query.system.alpha * totals.residue
    for_total = epsilon * min(0.2, math.sqrt(delta))
    for_value = epsilon - for_total * (1 + epsilon)
    return least_total * min(
        bernstein(for_value, delta, failure / 2), bernstein(for_total, 1, failure / 2)
    )


def _balance(
    query: QueryState, method: Method, unit_now: Callable[[], float], most: float
) -> float:
    """Push as far as pays, and return the unit that meets the goal, or 0 if that costs too much."""
    assert method.independent is not None
    push_state = query.push_state
    alpha = query.system.alpha
    walk_options = method.independent
    while (unit := unit_now()) > 1e-250:
        totals = push_state.totals()
        walked_residue = totals.residue - totals.stranded if walk_options.pruned else totals.residue
        walks = walked_residue / unit
        cost = walks * STEP_WORK / alpha
        if method.push is None:
            return unit if method.refine or (cost <= most and walks < _MOST_WALKS) else 0.0
        # A node has a stored walk for each arc, so those suffice for residues near this floor.
        floor = unit / (1 - alpha) * _STORED_FLOOR if walk_options.stored else 0.0
        balanced = cost <= min(push_state.work, query.pass_work / (3 * alpha))
        if balanced or push_state.threshold <= floor:
            return unit
        if push_state.work > most:
            break
        growth = 1.5 if walk_options.stored or cost > 8 * push_state.work else 0.3
        step = max(push_state.work * growth, 2**14)
        until = push_state.work + min(step, query.pass_work / alpha)
        push_state.push(method.push, until, query.cancel, floor=floor)
    return 0.0


def _values(query: QueryState, method: Method, unit: float) -> tuple[Array, Array]:
    """Run walks, and return nodes with their v, to which no walk adds more than `unit`."""
    assert method.independent is not None
    alpha = query.system.alpha
    times = 0
    if method.refine:
        # Each iteration shrinks what one walk can add to a value by 1−α. Balance the two costs.
        surplus = STEP_WORK / (unit * query.pass_work)
        times = max(1, math.ceil(math.log(max(surplus, 1)) / -math.log1p(-alpha)))
        unit = min(unit / (1 - alpha) ** times, 1.0)
    with CountedWalks(query, method.independent, unit, 1) as walk_counts:
        if len(walk_counts.seen):
            walk_counts.nodes.sort()  # so that sums are the same wherever the walks came from
        nodes, values = walk_counts.nodes.copy(), values_of(query, walk_counts)
    if not times:
        return nodes, values
    block = np.zeros((query.n, 1))
    block[nodes, 0] = values
    iterate(query, block, times)
    return query.all_nodes(), block[:, 0]


def _interval(value: Array, certain: Array, unit: Array, surprise: float) -> tuple[Array, Array]:
    """Return the bounds on true values. Each end fails with probability exp(−surprise).

    Only the part of a value above `certain` was sampled, in steps of at most `unit`.
    """
    count = np.maximum(value - certain, 0) / unit
    half = surprise / 2
    low = (np.sqrt(np.maximum(count - surprise / 6, half)) - math.sqrt(half)) ** 2
    high = (np.sqrt(count + half) + math.sqrt(half)) ** 2
    return certain + unit * low, certain + unit * high


def _scaled(query: QueryState, nodes: Array, values: Array) -> Array:
    return values * scales(query.node_filter, nodes) if query.node_filter.power else values


def _bounds(
    query: QueryState, walked: WalkEstimate, order: Array, others: float
) -> tuple[Array, Array, Array]:
    """Return scores, lower bounds and upper bounds that hold for all nodes at once.

    They are for the nodes at the positions `order`, and last for any node whose value is `others`.
    """
    nodes, values, unit, failure = walked
    factors = scales(query.node_filter, nodes[order])
    # The last entry of these arrays stands for Σv.
    found = np.append(values[order] * factors, [others, values.sum()])
    certain = np.append(query.push_state.vectors.reserve[nodes[order]] * factors, [0, 0])
    units = unit * np.append(factors, [query.node_filter.score_per_value, 1])
    low, high = _interval(found, certain, units, math.log(2 * (query.n + 1)) - math.log(failure))
    if total := _known_total(query):
        found[-1] = low[-1] = high[-1] = total
    return found[:-1] / found[-1], low[:-1] / high[-1], high[:-1] / (low[-1] + 1e-300)


def _candidates(query: QueryState, walked: WalkEstimate, count: int) -> tuple[Array, float]:
    """Return the positions of the best nodes, and the most that any other was found to have."""
    scaled = _scaled(query, walked.nodes, walked.values)
    order = best(walked.nodes, scaled, query.node_filter, count)
    return order, scaled[order[-1]] if len(order) == count else 0.0


def _proves_top(query: QueryState, walked: WalkEstimate) -> bool:
    """Tell whether the intervals prove the scores and the ranks of the best k."""
    epsilon, delta, _ = query.guarantee
    k = query.goal.k
    bounds = _bounds(query, walked, *_candidates(query, walked, 3 * k))
    scores, low, high = (np.pad(part, (0, k), "edge") for part in bounds)
    best_possible = np.sort(high)[::-1][:k]  # the most that the true i-th score can be
    scores, low, high = scores[:k], low[:k], high[:k]
    not_too_high = scores <= (1 + epsilon) * np.maximum(low, delta)
    not_too_low = scores >= (1 - epsilon) * high
    scores_hold = (not_too_high & not_too_low) | (high <= delta)
    ranks_hold = (low >= (1 - epsilon) * best_possible) | (best_possible <= delta)
    return bool((scores_hold & ranks_hold).all())


def _kth_score(query: QueryState, nodes: Array, values: Array, total: float) -> float:
    """Return the k-th best score, or 0 if fewer nodes have one."""
    scaled = _scaled(query, nodes, values)
    order = best(nodes, scaled, query.node_filter, query.trim.k)
    return float(scaled[order[-1]]) / total if len(order) == query.trim.k else 0.0


def _estimate_top_k(query: QueryState, method: Method, most_work: float) -> WalkEstimate | None:
    """Run walks until a top k is proved, or return None at `most_work`.

    δ need only be near the k-th score. So this guesses that score, and halves the guess until the
    intervals prove the answer (the paper's Algorithm 5). Each try has its own share of p.
    """
    epsilon, delta, failure = query.guarantee
    push_state = query.push_state
    delta_guess = 1 / (query.trim.k or 1)

    def unit_at_delta() -> float:
        return _unit(query, ranking_epsilon(epsilon), delta_guess, failure / query.n)

    def unit_at_guess() -> float:
        nonlocal delta_guess
        if method.push is not None:  # as if the residue will spread as the reserve has
            known = push_state.totals().reserve + query.system.alpha * push_state.totals().residue
            kth = _kth_score(query, push_state.nodes, push_state.values(), known)
            delta_guess = max(_OPTIMISM * kth, delta)
        return unit_at_delta()

    unit = _balance(query, method, unit_at_guess, most_work)
    retry_below = math.inf
    while unit:
        failure = max(failure / 2, 1e-300)
        # Some tries are skipped, but not their pushes, whose state must never depend on chance.
        if delta_guess <= retry_below:
            nodes, values = _values(query, method, unit)
            if _proves_top(query, walked := WalkEstimate(nodes, values, unit, failure)):
                return walked
            kth = _kth_score(query, nodes, values, values.sum())
            retry_below = max(2 * _OPTIMISM * kth, delta_guess / 16, delta)
        delta_guess /= 2
        unit = _balance(query, method, unit_at_delta, most_work)
    return None


def _estimate_vector(query: QueryState, method: Method, most_work: float) -> WalkEstimate | None:
    """Run the walks that prove every score, or return None if that is over `most_work`."""
    unit = _balance(query, method, partial(_unit, query, *query.guarantee), most_work)
    return WalkEstimate(*_values(query, method, unit), unit, query.guarantee[2]) if unit else None


def guaranteed(query: QueryState, name: str, method: Method, most_work: float) -> Ranking | None:
    """Return a ranking that meets the query's guarantee, or None if that takes over `most_work`."""
    k = query.trim.k
    walked = (_estimate_top_k if k else _estimate_vector)(query, method, most_work)
    if walked is None:
        return None
    scaled = _scaled(query, walked.nodes, walked.values)
    order = best(walked.nodes, scaled, query.node_filter, k and k + 1)
    scores = scaled[order] / (_known_total(query) or walked.values.sum())
    count = min(k or len(order), int(np.count_nonzero(scores >= query.trim.min_score)))
    next_value = scaled[order[count]] if count < len(order) else 0.0
    _, _, (next_high,) = _bounds(query, walked, order[:0], next_value)
    accuracy = guarantee_asked(query)
    accuracy["best_omitted"] = query.unless_complete(float(next_high), count)
    return Ranking(walked.nodes[order[:count]], scores[:count], None, name, accuracy)
