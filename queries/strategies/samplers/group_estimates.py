"""This module turns counts of walks into each group's estimate of what the residue adds to v.

It also applies a power iteration to those estimates at one node, which is called *pulling* it:

    estimate(t) ← α·r(t) + (1−α) · Σ over arcs u→t of weight · estimate(u) / strength(u)

The estimates take the counts' own memory, as float32 in units of `unit`. They are stored divided by
the node's strength, so that a pull reads just one row of GROUPS lanes for each arc. Single
precision does not allow that for a strength below 1, or on a graph with enormous ones.
"""

from typing import NamedTuple

from indexer.compiler.kernel import Array, inline, prefetch
from indexer.graph.rows import row_has_weights, slots
from queries.kernels.push import PushTotals
from queries.kernels.simd import Vector, lane, load, mean, pull, store, zeros
from queries.kernels.system import System, loop_factor, weight_at
from queries.query_state import GROUPS
from queries.strategies.samplers.walk_counts import WalkCounts, kind_at

MOST_DIVISOR = 1e12  # estimates are divided by strength only on a graph with none above this
_AHEAD = 12  # how many nodes ahead to prefetch
_ORDINARY, _DEAD_END, _ONLY_LOOP = range(3)


class GroupEstimates(NamedTuple):
    """Holds every group's estimate at every node, with the push that they complete."""

    rows: Array  # float32 [node, group]
    divided: bool  # whether the rows are divided by strength
    reserve: Array
    residue: Array
    unit: float  # the value of one count at an ordinary node
    walk_weight: float  # the residue that one walk carries, times any `variance_factor`
    visits: bool  # whether walks were counted at every step


@inline
def _divisor(system: System, estimates: GroupEstimates, node: int) -> float:
    return max(float(system.strength[node]), 1.0) if estimates.divided else 1.0


@inline
def _own_residue(estimates: GroupEstimates, node: int, share: float) -> float:
    """Return a share of the node's residue in units, or 0 if single precision would not hold it."""
    own = share / estimates.unit * estimates.residue[node]
    return float(own if abs(own) > 1e-12 else 0.0)


@inline
def at(system: System, estimates: GroupEstimates, node: int) -> Vector:
    """Return the groups' estimates at a node."""
    return load(estimates.rows, node, zeros(GROUPS)) * _divisor(system, estimates, node)


@inline
def put(system: System, estimates: GroupEstimates, node: int, groups: Vector) -> None:
    """Set the groups' estimates at a node."""
    store(estimates.rows, node, groups * (1 / _divisor(system, estimates, node)))


@inline
def value_of(estimates: GroupEstimates, node: int, groups: Vector) -> float:
    """Return v at a node, given the groups' estimates there."""
    return float(estimates.reserve[node] + estimates.unit * mean(groups))


@inline
def stepped(system: System, estimates: GroupEstimates, node: int) -> Vector:
    """Return a node's estimates after one power iteration."""
    rows = system.gather
    arriving = zeros(GROUPS)
    if estimates.divided and not row_has_weights(rows, node):
        arriving = pull(rows, node, estimates.rows, arriving)
    else:
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            factor = weight_at(rows, slot)
            # An arc of weight 1 or more shows that its tail's row is divided by its strength.
            if factor < 1 or not estimates.divided:
                factor *= _divisor(system, estimates, other) / system.strength[other]
            arriving += load(estimates.rows, other, arriving) * factor
    return arriving * (1 - system.alpha) + _own_residue(estimates, node, system.alpha)


@inline
def pulled(system: System, estimates: GroupEstimates, node: int) -> Vector:
    """Return `stepped`, with the node's loop followed to its end. No estimate is changed."""
    factor = loop_factor(system, node)
    if factor == 1:
        return stepped(system, estimates, node)
    saved = load(estimates.rows, node, zeros(GROUPS))
    store(estimates.rows, node, zeros(GROUPS))
    groups = stepped(system, estimates, node) * factor
    store(estimates.rows, node, saved)
    return groups


@inline
def to_estimates(
    system: System,
    walk_counts: WalkCounts,
    estimates: GroupEstimates,
    pushed: int,
    values: Array,
    sums: Array,
) -> None:
    """Turn the counts into estimates in place, and write v at the listed nodes to `values`.

    Only the first `pushed` of those nodes can have a reserve or a residue. `sums` is empty if a
    count is worth the same at every node. Otherwise it gets each group's total count at ordinary
    nodes, at dead ends, and at nodes whose only arc is a loop. Those are whole numbers, so they
    add up the same in any order.
    """
    nodes = walk_counts.nodes
    ordinary = dead_ends = only_loops = zeros(GROUPS)
    sums[:] = 0.0
    for place, node in enumerate(nodes):
        ahead = nodes[min(place + _AHEAD, len(nodes) - 1)]
        prefetch(walk_counts.counts, ahead * GROUPS)
        prefetch(system.strength, ahead)
        counts = load(walk_counts.counts, node, ordinary)
        worth = 1.0
        if len(sums):
            prefetch(system.scatter.span, 2 * ahead)
            prefetch(system.loop, ahead)
            # Multiplying by the flags avoids branches that could not be predicted.
            dead_end, only_loop = kind_at(system, node)
            neither = not (dead_end | only_loop)
            special = dead_end * walk_counts.dead_unit + only_loop * walk_counts.walk_weight
            worth = special / walk_counts.unit + neither
            ordinary += counts * neither
            dead_ends += counts * dead_end
            only_loops += counts * only_loop
            if place % 64 == 0 or place == len(nodes) - 1:  # single precision holds no more
                for kind, part in enumerate((ordinary, dead_ends, only_loops)):
                    for group in range(GROUPS):
                        sums[kind, group] += lane(part, group)
                ordinary = dead_ends = only_loops = zeros(GROUPS)
        groups = counts * (GROUPS * worth)  # a group has 1/GROUPS of the walks
        reserve = 0.0
        if place < pushed:
            prefetch(estimates.reserve, ahead)
            prefetch(estimates.residue, ahead)
            groups += _own_residue(estimates, node, walk_counts.zero_hop_share)
            reserve = estimates.reserve[node]
        put(system, estimates, node, groups)
        values[place] = reserve + walk_counts.unit * mean(groups)


@inline
def sampled_total(walk_counts: WalkCounts, push: PushTotals, sums: Array, group: int) -> float:
    """Return one group's estimate of Σv, from the `sums` that `to_estimates` wrote."""
    walked = walk_counts.unit * sums[_ORDINARY, group]
    walked += walk_counts.dead_unit * sums[_DEAD_END, group]
    walked += walk_counts.walk_weight * sums[_ONLY_LOOP, group]
    return float(GROUPS * walked + (push.reserve + walk_counts.zero_hop_share * push.signed))
