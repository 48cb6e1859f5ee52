"""The linear system behind every query, in one form for both directions:

    v = α·b + (1−α)·M v,    (M v)(t) = Σ over arcs u→t of weight · v(u) / strength(u)

From sources, b is the seed distribution and v the leaking vector x. To a target t, the arcs are
reversed, b = strength(t)·e_t, and x(u, t) = v(u) / strength(u). Any approximation v̂ has a
*residue* r = b − (v̂ − (1−α)·M v̂)/α, and its error is the solution for b = r.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, add_exactly, read_on, slots

_NO_LOOPS = np.empty(0)
HEAVY = 1 / 8  # an arc that takes this share of a node's mass passes its noise on too
_SAMPLED = 16  # arcs of a long unweighted row that stand for all of it


class System(NamedTuple):
    alpha: float
    scatter: Rows  # the arcs that leave a node
    gather: Rows  # the arcs that enter it
    strength: Array  # float64 [n]
    loop: Array  # float64 [node]: the weight of its arc to itself; may be empty if there are none
    backward: bool


def system_of(graph: Graph, alpha: float, backward: bool = False) -> System:
    sides = (graph.into, graph.out) if backward else (graph.out, graph.into)
    loop = graph.loop if graph.loops else _NO_LOOPS
    return System(float(alpha), *sides, graph.strength[: graph.n], loop, backward)


@inline
def loop_at(system: System, node: int) -> float:
    return float(system.loop[node]) if len(system.loop) else 0.0


@inline
def loop_factor(system: System, node: int) -> float:
    """How many times mass at a node is counted there, by going round its loop."""
    strength, loop = system.strength[node], loop_at(system, node)
    return float(strength / (strength - loop + system.alpha * loop)) if loop else 1.0


@inline
def _stride(rows: Rows, node: int) -> range:
    start, length = np.int64(rows.span[node, 0]), np.int64(rows.span[node, 1])
    return range(start, start + length, 1 if len(rows.weight) else 1 + length // _SAMPLED)


@inline
def _mean_share(system: System, node: int) -> float:
    rows, shares, weights = system.gather, 0.0, 1e-300
    for slot in _stride(rows, node):
        weight = rows.weight[slot] if len(rows.weight) else 1.0
        shares += weight * (weight / system.strength[rows.neighbour[slot]])
        weights += weight
    return shares / weights


@inline
def concentration(system: System, node: int, values: Array, steps: int) -> float:
    """How much of one sample comes to a node in 1 or 2 steps, as a mean over what arrives.

    It is near 1 where walks get caught, or come by a single road, and so one sample more or less
    matters in full. On a directed graph, give rough `values` of v, to say where mass comes from.
    """
    rows, arriving, shares, back = system.gather, 0.0, 0.0, 0.0
    for slot in _stride(rows, node):
        other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
        share = weight / system.strength[other]
        inflow = (share * values[other] + weight * 1e-140 if len(values) else weight) * (
            other != node
        )
        if steps > 1 and share >= HEAVY:
            back, share = back + inflow * share, share * _mean_share(system, other)
        arriving, shares = arriving + inflow, shares + inflow * share
    if arriving == 0:
        return 1.0
    # What goes out to many leaves comes back from all of them together.
    return min((shares / arriving + (back / arriving) ** 3) * loop_factor(system, node), 1.0)


@inline
def row_sum(rows: Rows, node: int, values: Array) -> float:
    """Σ weight · values over a row. Four partial sums keep the additions from queueing."""
    slot = np.uint64(rows.span[node, 0])
    end = slot + np.uint64(rows.span[node, 1])
    neighbour, one, two = rows.neighbour, np.uint64(1), np.uint64(2)
    a = b = c = d = 0.0
    read_on(rows, slot)
    if len(rows.weight):
        for arc in slots(rows, node):
            a += rows.weight[arc] * values[neighbour[arc]]
        return a
    if slot == end:
        return 0.0
    last = end - one
    while slot + two + one < last:
        a += values[neighbour[slot]]
        b += values[neighbour[slot + one]]
        c += values[neighbour[slot + two]]
        d += values[neighbour[slot + two + one]]
        slot += two + two
    # The last few arcs are taken without a branch on their number, which could not be foreseen.
    a += values[neighbour[slot]] * (slot < last)
    b += values[neighbour[min(slot + one, last)]] * (slot + one < last)
    c += values[neighbour[min(slot + two, last)]] * (slot + two < last)
    return float((a + b) + (c + d + values[neighbour[last]]))


@kernel
def _residue(system: System, start: Array, shares: Array, residue: Array) -> None:
    alpha, gather, strength = system.alpha, system.gather, system.strength
    for node in range(len(strength)):
        # Proofs rest on this sum, and over a hub's many equal terms plain rounding does not cancel.
        total = lost = 0.0
        for slot in slots(gather, node):
            weight = gather.weight[slot] if len(gather.weight) else 1.0
            total, lost = add_exactly(total, lost, weight * shares[gather.neighbour[slot]])
        arriving = (1 - alpha) * (total + lost)
        residue[node] = start[node] + (arriving - strength[node] * shares[node]) / alpha


def residue_of(system: System, start: Array, shares: Array) -> Array:
    """The residue of v̂ = strength · shares, for a dense b = `start`."""
    residue = np.empty(len(start))
    _residue(system, start, shares, residue)
    return residue
