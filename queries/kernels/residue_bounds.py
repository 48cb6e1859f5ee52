"""These kernels bound each node's error by the residue r, and rank an approximation with that.

    from sources                 |error of v(t)| ≤ Σ |r|
    undirected, or to a target   |error of v(t)| ≤ strength(t) · Σx(t, ·) · max |r(u)| / strength(u)

The first holds because each unit of residue adds at most one unit to v in all. The second holds
because the error's density at t is a mean of the residue's densities, weighted by x(t, ·). Both
are proofs, so they serve the push and the solver, which sample nothing.
"""

import math
from typing import NamedTuple

from indexer.compiler.kernel import Array, inline, kernel
from queries.kernels.node_filter import NodeFilter, allows, normaliser_at, scale, scale_at_most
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

# The noise in the order of two nodes is taken as the bound over this. All errors of a push have
# one sign, so they differ by far less than the bound; a solver's errors are far below it.
LOOSENESS = 8
PUSH_ROUNDING = 1e-12  # a push adds positive terms only, so its rounding is relative at every node


class ResidueBound(NamedTuple):
    """Holds the norms of a residue, and the normalisation that turns values into scores."""

    l1: float  # Σ |r|
    max_density: float  # max |r| / strength
    total: float  # what v is divided by
    normaliser_error: float  # the relative error of that, or of the sums to a target


@inline
def error_bound_at(
    system: System, node_filter: NodeFilter, bound: ResidueBound, node: int
) -> float:
    """Return the most by which v is off at a node."""
    if node_filter.score_per_density == math.inf:
        return bound.l1
    by_density = bound.max_density * system.strength[node] * normaliser_at(node_filter, node)
    return float(by_density if system.backward else min(by_density, bound.l1))


@inline
def untouched_bound(node_filter: NodeFilter, l1: float, density: float) -> float:
    """Return the most that a node with no reserve scores, before the division by Σv."""
    if l1 > 0:
        return min(l1 * node_filter.score_per_value, density * node_filter.score_per_density)
    return 0.0


@inline
def _score_error(
    system: System, node_filter: NodeFilter, bound: ResidueBound, node: int, score: float
) -> float:
    """Return the most by which a node's score is off, the normaliser's error included."""
    of_value = error_bound_at(system, node_filter, bound, node)
    error = of_value * scale(node_filter, node) / bound.total
    return error + (score + error) * bound.normaliser_error


@inline
def _others_bound(
    system: System, node_filter: NodeFilter, vectors: PushVectors, bound: ResidueBound
) -> float:
    """Return the most that a node which is not listed scores, before the division by Σv."""
    listed_all = len(vectors.touched) == len(system.strength)
    return 0.0 if listed_all else untouched_bound(node_filter, bound.l1, bound.max_density)


@kernel
def bound_all(
    system: System, node_filter: NodeFilter, vectors: PushVectors, bound: ResidueBound, table: Array
) -> float:
    """Write each listed node's score and error bound to the rows of `table`; 0 if not allowed.

    Returns the most that any other node scores.
    """
    for place, node in enumerate(vectors.touched):
        score = error = 0.0
        if allows(node_filter, node):
            score = vectors.reserve[node] * scale(node_filter, node) / bound.total
            score = score if node_filter.power else min(score, 1.0)
            error = _score_error(system, node_filter, bound, node, score)
        table[0, place], table[1, place] = score, error
    others_bound = _others_bound(system, node_filter, vectors, bound)
    return others_bound * (1 + bound.normaliser_error) / bound.total


@kernel
def assess_values(
    system: System,
    node_filter: NodeFilter,
    vectors: PushVectors,
    bound: ResidueBound,
    goal: TopKGoal,
    candidates: Candidates,
) -> Assessment:
    """Fill in the candidates of an approximation, and check the stopping rule.

    A node's value is its reserve, plus α of its residue if `vectors` has residues. The bound on
    a score counts as SIGMAS standard errors.
    """
    heap = as_heap(candidates)
    count = 0
    least = POSITIVE
    others_bound = _others_bound(system, node_filter, vectors, bound)
    for node in vectors.touched:
        value = vectors.reserve[node]
        if len(vectors.residue):
            value += system.alpha * unmarked(vectors.residue[node])
        upper_bound = value + error_bound_at(system, node_filter, bound, node)
        if upper_bound * scale_at_most(node_filter, node) < min(others_bound, least):
            continue
        if not allows(node_filter, node):
            continue
        factor = scale(node_filter, node)
        if value * factor < least:
            others_bound = max(others_bound, upper_bound * factor)
            continue
        if count == len(heap.keys):  # this node or the worst so far has to go
            loses_tie = value * factor == least and node > heap.items[0]
            out = node if loses_tie else heap.items[0]
            error = error_bound_at(system, node_filter, bound, out) * scale(node_filter, out)
            others_bound = max(others_bound, least + error)
        count = offer(heap, count, value * factor, node)
        least = entry_key(heap, count, least)
    sort_heap(heap, count)
    for rank in range(count):
        score = candidates.scores[rank] / bound.total
        error = _score_error(system, node_filter, bound, candidates.nodes[rank], score)
        candidates.scores[rank] = score
        candidates.stderr[rank] = error / SIGMAS
        candidates.upper_bound[rank] = score + error
        # The normaliser's error moves all scores alike, so it cannot change their order.
        candidates.noise[rank] = (error - score * bound.normaliser_error) / LOOSENESS
    pair_noise(candidates, count, goal.k)
    others_bound = others_bound * (1 + bound.normaliser_error) / bound.total
    return check_stopping_rule(candidates, count, others_bound, goal, True)


@inline
def bound_of_push(
    system: System, totals: PushTotals, leaks: bool, normaliser_error: float
) -> ResidueBound:
    """Return the bound on the error of reserve + α·residue, for a residue that is not negative.

    `leaks` says whether mass may yet run into dead ends, which makes Σv uncertain.
    """
    moving = 1 - system.alpha
    residue = totals.residue
    total = 1.0
    normaliser_error += PUSH_ROUNDING
    if not system.backward:
        total = totals.reserve + residue - moving * totals.stranded
        if leaks:
            normaliser_error += total / (totals.reserve + system.alpha * residue) - 1
        residue -= totals.stranded
    l1 = moving * max(residue, 0.0)
    return ResidueBound(l1, moving * totals.max_density, total, normaliser_error)
