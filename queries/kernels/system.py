"""This module defines the linear system behind every query, in one form for both directions:

    v = α·b + (1−α)·M v,    (M v)(t) = Σ over arcs u→t of weight · v(u) / strength(u)

A node's *strength* is its total out-weight in the graph, or 1 at a dead end, and a value divided
by the strength is a *density*. From sources, b is the seed distribution, and v is the vector x
whose normalised form is the PPR scores. To a target t, the arcs are reversed, b = strength(t)·e_t,
and x(u, t) = v(u) / strength(u).

Any approximation v̂ has a *residue* r = b − (v̂ − (1−α)·M v̂)/α. Its error v − v̂ is the solution of
the same system for b = r, which is what samplers estimate and bounds enclose.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, add_exactly, read_on, row_has_weights, slots

_NO_LOOPS = np.empty(0)
HEAVY = 1 / 8  # an arc is heavy if it carries at least this share of its tail's mass
_SAMPLED = 16  # about this many arcs of a long row stand for all of it, if its weights are even
_EVEN = 8  # weights are even if they are within this factor of each other


class System(NamedTuple):
    """Holds the matrix of the system: α, and the graph's arcs in the query's direction."""

    alpha: float
    scatter: Rows  # the arcs that leave a node
    gather: Rows  # the arcs that enter it
    strength: Array  # float64 [n]
    loop: Array  # float64 [node]: the weight of its arc to itself; may be empty if there are none
    backward: bool


def system_of(graph: Graph, alpha: float, backward: bool = False) -> System:
    """Return the system for queries from sources, or to a target if `backward`."""
    sides = (graph.into, graph.out) if backward else (graph.out, graph.into)
    loop = graph.loop if graph.loops else _NO_LOOPS
    return System(float(alpha), *sides, graph.strength[: graph.n], loop, backward)


@inline
def weight_at(rows: Rows, slot: int) -> float:
    """Return the weight of the arc in a slot."""
    return float(rows.weight[slot]) if len(rows.weight) else 1.0


@inline
def loop_at(system: System, node: int) -> float:
    """Return the weight of the node's arc to itself, or 0."""
    return float(system.loop[node]) if len(system.loop) else 0.0


@inline
def loop_factor(system: System, node: int) -> float:
    """Return how many times mass at a node is counted there, by going round its loop.

    With p the probability of taking the loop, that is the geometric series 1 / (1 − (1−α)·p).
    """
    loop = loop_at(system, node)
    if loop == 0:
        return 1.0
    strength = system.strength[node]
    return float(strength / (strength - loop + system.alpha * loop))


@inline
def _spaced_slots(rows: Rows, node: int) -> range:
    """Return up to _SAMPLED slots, evenly spaced over a row."""
    start, length = np.int64(rows.span[node, 0]), np.int64(rows.span[node, 1])
    return range(start, start + length, 1 + length // _SAMPLED)


@inline
def has_even_weights(system: System, node: int) -> bool:
    """Tell whether the arcs into a node behave about as unweighted ones do.

    They must weigh about the same, and about as much as their tails' other arcs. Error models can
    then treat the node as on an unweighted graph, so that a few repeated edges cost no speed.
    """
    rows = system.gather
    if len(rows.weight) == 0:
        return True
    lightest = 1.0
    if row_has_weights(rows, node):
        lightest = np.inf
        heaviest = 0.0
        for slot in slots(rows, node):
            lightest = rows.weight[slot] if rows.weight[slot] < lightest else lightest
            heaviest = rows.weight[slot] if rows.weight[slot] > heaviest else heaviest
        if heaviest > _EVEN * lightest:
            return False
    for slot in _spaced_slots(rows, node):
        other = rows.neighbour[slot]
        mean_weight = system.strength[other] / system.scatter.span[other, 1]
        if not lightest / _EVEN <= mean_weight <= lightest * _EVEN:
            return False
    return True


@inline
def _sampled_slots(system: System, node: int) -> range:
    """Return slots that stand for all arcs into a node: every one, unless its weights are even."""
    rows = system.gather
    start, length = np.int64(rows.span[node, 0]), np.int64(rows.span[node, 1])
    if length >= _SAMPLED and has_even_weights(system, node):
        return _spaced_slots(rows, node)
    return range(start, start + length)


@inline
def _mean_share(system: System, node: int) -> float:
    """Return the mean, over the arcs into a node, of the share of its tail's mass each carries."""
    rows = system.gather
    shares = 0.0
    weights = 1e-300
    for slot in _sampled_slots(system, node):
        weight = weight_at(rows, slot)
        shares += weight * (weight / system.strength[rows.neighbour[slot]])
        weights += weight
    return shares / weights


@inline
def concentration(system: System, node: int, values: Array, steps: int) -> float:
    """Return the typical share of one sample that reaches a node in 1 or 2 power iterations.

    A sample at an in-neighbour u sends the node the share weight / strength(u). This is the mean
    of those shares, weighted by how much mass comes along each arc. It is near 1 where walks get
    caught or come by a single arc, so that iterating does not dilute their noise. On a directed
    graph, give rough `values` of v to say where mass comes from; else give an empty array.
    """
    rows = system.gather
    arriving = weighted_shares = returning = 0.0
    for slot in _sampled_slots(system, node):
        other = rows.neighbour[slot]
        weight = weight_at(rows, slot)
        share = weight / system.strength[other]
        inflow = share * values[other] + weight * 1e-140 if len(values) else weight
        if other == node:
            inflow = 0.0
        if steps > 1 and share >= HEAVY:
            returning += inflow * share
            share *= _mean_share(system, other)
        arriving += inflow
        weighted_shares += inflow * share
    if arriving == 0:
        return 1.0
    # What a hub sends out to many leaves comes back from all of them together.
    typical = weighted_shares / arriving + (returning / arriving) ** 3
    return min(typical * loop_factor(system, node), 1.0)


@inline
def row_sum(rows: Rows, node: int, values: Array) -> float:
    """Return Σ weight · values over a row. Four partial sums let the additions overlap."""
    slot = np.uint64(rows.span[node, 0])
    end = slot + np.uint64(rows.span[node, 1])
    neighbour, one, two = rows.neighbour, np.uint64(1), np.uint64(2)
    a = b = c = d = 0.0
    read_on(rows, slot)
    if row_has_weights(rows, node):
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
def _residue(system: System, start: Array, densities: Array, residue: Array) -> None:
    alpha, gather, strength = system.alpha, system.gather, system.strength
    for node in range(len(strength)):
        # Proofs rest on this sum, and over a hub's many equal terms plain rounding does not cancel.
        total = lost = 0.0
        for slot in slots(gather, node):
            term = weight_at(gather, slot) * densities[gather.neighbour[slot]]
            total, lost = add_exactly(total, lost, term)
        arriving = (1 - alpha) * (total + lost)
        residue[node] = start[node] + (arriving - strength[node] * densities[node]) / alpha


def residue_of(system: System, start: Array, densities: Array) -> Array:
    """Return the residue of the approximation v̂ = strength · `densities`, for a dense b."""
    residue = np.empty(len(start))
    _residue(system, start, densities, residue)
    return residue
