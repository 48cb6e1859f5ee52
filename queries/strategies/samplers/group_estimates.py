"""Counts of walks as *flow*: each group's correction to v at a node, in units of `tally.unit`.

It takes the tally's own memory. Without weights it is kept divided by the node's strength, so that
a pull reads one row for each arc.
"""

from typing import NamedTuple

from indexer.compiler.kernel import Array, frequent, inline, prefetch
from indexer.graph.rows import slots
from queries.kernels.simd import Vector, lane, load, mean, pull, store, zeros
from queries.kernels.system import System, lingering
from queries.query_state import GROUPS
from queries.strategies.samplers.walk_counts import Tally, kind_at

_AHEAD = 12  # nodes


class Flow(NamedTuple):
    rows: Array  # float32 [node, group]
    reserve: Array
    residue: Array
    unit: float
    whole: float  # one walk


@inline
def _sharing(system: System, node: int) -> float:
    return 1.0 if len(system.gather.weight) else float(system.strength[node])


@inline
def _own(flow: Flow, node: int, share: float) -> float:
    own = share / flow.unit * flow.residue[node]
    return float(own if abs(own) > 1e-12 else 0.0)


@inline
def at(system: System, flow: Flow, node: int) -> Vector:
    return load(flow.rows, node, zeros(GROUPS)) * _sharing(system, node)


@inline
def put(system: System, flow: Flow, node: int, groups: Vector) -> None:
    store(flow.rows, node, groups * (1 / _sharing(system, node)))


@inline
def stepped(system: System, flow: Flow, node: int) -> Vector:
    """A node's correction after one power iteration."""
    rows, arriving = system.gather, zeros(GROUPS)
    if len(rows.weight):
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            share = rows.weight[slot] / system.strength[other]
            arriving += load(flow.rows, other, arriving) * share
    else:
        arriving = pull(rows, node, flow.rows, arriving)
    return arriving * (1 - system.alpha) + _own(flow, node, system.alpha)


@inline
def pulled(system: System, flow: Flow, node: int) -> Vector:
    """The same, with the node's loop followed to its end. No flow is changed."""
    stay = lingering(system, node)
    if stay == 1:
        return stepped(system, flow, node)
    raw = load(flow.rows, node, zeros(GROUPS))
    store(flow.rows, node, zeros(GROUPS))
    groups = stepped(system, flow, node) * stay
    store(flow.rows, node, raw)
    return groups


@frequent
def to_flow(
    system: System, tally: Tally, flow: Flow, pushed: int, values: Array, sums: Array
) -> None:
    """Also gives v at the tally's nodes, of which the first `pushed` may have been touched.

    Unless `sums` is empty, not all nodes count alike. It then gets each group's count at ordinary
    nodes, dead ends and closed loops: whole numbers, which add up the same in any order.
    """
    ordinary = dead = closed = zeros(GROUPS)
    for place, node in enumerate(tally.nodes):
        ahead = tally.nodes[min(place + _AHEAD, len(values) - 1)]
        prefetch(tally.counts, ahead * GROUPS)
        prefetch(system.strength, ahead)
        counts, times = load(tally.counts, node, ordinary), 1.0
        if len(sums):
            prefetch(system.scatter.span, 2 * ahead)
            prefetch(system.loop, ahead)
            stranded, caught = kind_at(system, node)
            times = (stranded * tally.dead_unit + caught * tally.whole) / tally.unit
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
            prefetch(flow.reserve, ahead)
            prefetch(flow.residue, ahead)
            groups, reserve = groups + _own(flow, node, tally.kept), flow.reserve[node]
        put(system, flow, node, groups)
        values[place] = reserve + tally.unit * mean(groups)
