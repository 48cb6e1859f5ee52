"""Counts of walks as *flow*: each group's correction to v at a node, in units of `tally.unit`.

It takes the tally's own memory. Without weights it is kept divided by the node's strength, so that
a pull reads one row for each arc.
"""

from typing import NamedTuple

from indexer.compiler.kernel import Array, frequent, inline, prefetch
from indexer.graph.rows import slots
from queries.kernels.simd import Vector, lane, load, mean, pull, store, zeros
from queries.kernels.system import System, loop_factor
from queries.query_state import GROUPS
from queries.strategies.samplers.walk_counts import WalkCounts, kind_at

_AHEAD = 12  # nodes


class GroupEstimates(NamedTuple):
    rows: Array  # float32 [node, group]
    reserve: Array
    residue: Array
    unit: float
    walk_weight: float  # one walk


@inline
def _sharing(system: System, node: int) -> float:
    return 1.0 if len(system.gather.weight) else float(system.strength[node])


@inline
def _own(estimates: GroupEstimates, node: int, share: float) -> float:
    own = share / estimates.unit * estimates.residue[node]
    return float(own if abs(own) > 1e-12 else 0.0)


@inline
def at(system: System, estimates: GroupEstimates, node: int) -> Vector:
    return load(estimates.rows, node, zeros(GROUPS)) * _sharing(system, node)


@inline
def put(system: System, estimates: GroupEstimates, node: int, groups: Vector) -> None:
    store(estimates.rows, node, groups * (1 / _sharing(system, node)))


@inline
def stepped(system: System, estimates: GroupEstimates, node: int) -> Vector:
    """A node's correction after one power iteration."""
    rows, arriving = system.gather, zeros(GROUPS)
    if len(rows.weight):
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            share = rows.weight[slot] / system.strength[other]
            arriving += load(estimates.rows, other, arriving) * share
    else:
        arriving = pull(rows, node, estimates.rows, arriving)
    return arriving * (1 - system.alpha) + _own(estimates, node, system.alpha)


@inline
def pulled(system: System, estimates: GroupEstimates, node: int) -> Vector:
    """The same, with the node's loop followed to its end. No flow is changed."""
    stay = loop_factor(system, node)
    if stay == 1:
        return stepped(system, estimates, node)
    raw = load(estimates.rows, node, zeros(GROUPS))
    store(estimates.rows, node, zeros(GROUPS))
    groups = stepped(system, estimates, node) * stay
    store(estimates.rows, node, raw)
    return groups


@frequent
def to_estimates(
    system: System,
    walk_counts: WalkCounts,
    estimates: GroupEstimates,
    pushed: int,
    values: Array,
    sums: Array,
) -> None:
    """Also gives v at the tally's nodes, of which the first `pushed` may have been touched.

    Unless `sums` is empty, not all nodes count alike. It then gets each group's count at ordinary
    nodes, dead ends and closed loops: whole numbers, which add up the same in any order.
    """
    ordinary = dead = closed = zeros(GROUPS)
    for place, node in enumerate(walk_counts.nodes):
        ahead = walk_counts.nodes[min(place + _AHEAD, len(values) - 1)]
        prefetch(walk_counts.counts, ahead * GROUPS)
        prefetch(system.strength, ahead)
        counts, times = load(walk_counts.counts, node, ordinary), 1.0
        if len(sums):
            prefetch(system.scatter.span, 2 * ahead)
            prefetch(system.loop, ahead)
            stranded, caught = kind_at(system, node)
            times = (
                stranded * walk_counts.dead_unit + caught * walk_counts.walk_weight
            ) / walk_counts.unit
            times += not (stranded | caught)
            dead, closed = dead + counts * stranded, closed + counts * caught
            ordinary += counts * (not (stranded | caught))
            if place % 64 == 0 or place == len(values) - 1:
                for row, part in enumerate((ordinary, dead, closed)):
                    for group in range(GROUPS):
                        sums[row, group] += lane(part, group)
                ordinary = dead = closed = zeros(GROUPS)
        groups, reserve = counts * (GROUPS * times), 0.0
        if place < pushed:
            prefetch(estimates.reserve, ahead)
            prefetch(estimates.residue, ahead)
            groups, reserve = (
                groups + _own(estimates, node, walk_counts.zero_hop_share),
                estimates.reserve[node],
            )
        put(system, estimates, node, groups)
        values[place] = reserve + walk_counts.unit * mean(groups)
