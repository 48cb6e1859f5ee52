"""The leaders of an approximation, with the errors that its residue r proves at every node:

from sources                 |error of v(t)| ≤ Σ |r|
undirected, or to a target   |error of v(t)| ≤ strength(t) · Σx(t, ·) · max |r(u)| / strength(u)
"""

import math
from typing import NamedTuple

from indexer.compiler.kernel import Array, frequent, inline, kernel
from queries.kernels.node_filter import NodeFilter, allows, scale, scale_at_most
from queries.kernels.push import PushTotals, PushVectors, unmarked
from queries.kernels.ranking import POSITIVE, entry_key, offer, sort_heap
from queries.kernels.stopping_rule import (
    SIGMAS,
    Assessment,
    Candidates,
    TopKGoal,
    as_heap,
    check_stopping_rule,
    pair_noise,
)
from queries.kernels.system import System

# A bound over the noise that it stands for. All errors of a push have one sign, so they differ far
# less than the bound; a solver's are far below it.
_LOOSENESS = 8
PUSH_ROUNDING = 1e-12  # it adds positive terms only, so this is relative at every node


class ResidueBound(NamedTuple):
    l1: float  # Σ |r|
    max_density: float  # max |r| / strength
    total: float  # what v is divided by
    normaliser_error: float  # the relative error of that, or of the sums to a target


@inline
def error_bound_at(
    system: System, node_filter: NodeFilter, bound: ResidueBound, node: int
) -> float:
    """The most by which v is off at a node."""
    if node_filter.score_per_density == math.inf:
        return bound.l1
    density = (
        bound.max_density
        * system.strength[node]
        * (node_filter.sums[node] if len(node_filter.sums) else 1.0)
    )
    return float(density if system.backward else min(density, bound.l1))


@inline
def untouched_bound(node_filter: NodeFilter, l1: float, density: float) -> float:
    """The most that a node scores, before the division by Σv, if all its v is within the slack."""
    return (
        min(l1 * node_filter.score_per_value, density * node_filter.score_per_density)
        if l1 > 0
        else 0.0
    )


@inline
def _error(
    system: System, node_filter: NodeFilter, bound: ResidueBound, node: int, score: float
) -> float:
    error = (
        error_bound_at(system, node_filter, bound, node) * scale(node_filter, node) / bound.total
    )
    return error + (score + error) * bound.normaliser_error


@inline
def _others_bound(
    system: System, node_filter: NodeFilter, vectors: PushVectors, bound: ResidueBound
) -> float:
    listed_all = len(vectors.touched) == len(system.strength)
    return 0.0 if listed_all else untouched_bound(node_filter, bound.l1, bound.max_density)


@kernel
def bound_all(
    system: System, node_filter: NodeFilter, vectors: PushVectors, bound: ResidueBound, table: Array
) -> float:
    """The score and error of each node listed, 0 if not allowed. Returns the most of any other."""
    for place, node in enumerate(vectors.touched):
        score = error = 0.0
        if allows(node_filter, node):
            score = vectors.reserve[node] * scale(node_filter, node) / bound.total
            score = score if node_filter.power else min(score, 1.0)
            error = _error(system, node_filter, bound, node, score)
        table[0, place], table[1, place] = score, error
    return (
        _others_bound(system, node_filter, vectors, bound)
        * (1 + bound.normaliser_error)
        / bound.total
    )


@kernel
def assess_values(
    system: System,
    node_filter: NodeFilter,
    vectors: PushVectors,
    bound: ResidueBound,
    goal: TopKGoal,
    candidates: Candidates,
) -> Assessment:
    """v is the reserve, and α of any residue."""
    heap, count, least = as_heap(candidates), 0, POSITIVE
    own = system.alpha if len(vectors.residue) else 0.0
    others_bound = _others_bound(system, node_filter, vectors, bound)
    for node in vectors.touched:
        value = vectors.reserve[node] + (own * unmarked(vectors.residue[node]) if own else 0.0)
        upper_bound = value + error_bound_at(system, node_filter, bound, node)
        if upper_bound * scale_at_most(node_filter, node) < min(others_bound, least) or not allows(
            node_filter, node
        ):
            continue
        factor = scale(node_filter, node)
        if value * factor < least:
            others_bound = max(others_bound, upper_bound * factor)
            continue
        if count == len(heap.keys):  # this node or the worst so far has to go
            out = node if value * factor == least and node > heap.items[0] else heap.items[0]
            others_bound = max(
                others_bound,
                least + error_bound_at(system, node_filter, bound, out) * scale(node_filter, out),
            )
        count = offer(heap, count, value * factor, node)
        least = entry_key(heap, count, least)
    sort_heap(heap, count)
    for rank in range(count):
        node = candidates.nodes[rank]
        candidates.scores[rank] = score = candidates.scores[rank] / bound.total
        error = _error(system, node_filter, bound, node, score)
        candidates.noise[rank] = (error - score * bound.normaliser_error) / _LOOSENESS
        candidates.stderr[rank], candidates.upper_bound[rank] = error / SIGMAS, score + error
    pair_noise(candidates, count, goal.k)
    return check_stopping_rule(
        candidates, count, others_bound * (1 + bound.normaliser_error) / bound.total, goal, True
    )


@frequent
def assess_push(
    system: System,
    node_filter: NodeFilter,
    vectors: PushVectors,
    known: tuple[PushTotals, bool, float],
    goal: TopKGoal,
    candidates: Candidates,
) -> Assessment:
    """`known` also says whether mass may yet leak at dead ends, and the error of the sums."""
    (reserve, residue, max_density, stranded, _), leaks, normaliser_error = known
    moving, total, normaliser_error = 1 - system.alpha, 1.0, normaliser_error + PUSH_ROUNDING
    if not system.backward:
        total = reserve + residue - moving * stranded
        normaliser_error += leaks * (total / (reserve + system.alpha * residue) - 1)
        residue -= stranded
    bound = ResidueBound(moving * max(residue, 0.0), moving * max_density, total, normaliser_error)
    return assess_values(system, node_filter, vectors, bound, goal, candidates)
