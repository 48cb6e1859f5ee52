"""Over-relaxed Gauss–Seidel sweeps (Young, 1954) in single precision, for 1 query or 16 at once.

    y(t) += ω · (α·b(t) + (1−α)·Σ weight·y(u) − strength(t)·y(t)) / (strength(t) − (1−α)·loop(t))

with y = v / strength. Sixteen lanes fill a cache line, so a block costs about two single sweeps.
A sweep finds each lane's leaders on its way, with how far it moved them.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from indexer.compiler.kernel import Array, between, frequent, inline
from queries.kernels.node_filter import NodeFilter, allows, scale, scale_at_most
from queries.kernels.ranking import Heap, offer
from queries.kernels.simd import (
    Vector,
    if_above,
    lane,
    lanes_above,
    load,
    pull,
    store,
    zeros,
)
from queries.kernels.system import System, loop_at

BLOCK_SIZE = 16
TINY = 1e-30  # y below this counts as 0, which keeps slow subnormal numbers out
_CHUNK = 512  # nodes whose sums single precision can hold
# Rows of `Sweep.sums`: Σv, Σ|change of v|, and the sum and the peak level of the changes at the
# *front*: nodes that the sweep changed by over _FRESH times what they had.
_FRESH = 4
TOTAL, MOVED, FRONTIER, FRONTIER_DENSITY = range(4)


class Sweep(NamedTuple):
    y: Array  # float32 [node, lane]
    seeds: Array  # ascending uint32 nodes, and then one beyond all
    given: Array  # float32 [seed, lane]: α·b
    excluded: Array  # uint16 [node]: a bit for each lane that may not rank it; or empty
    omega: float
    reach: float  # a node may yet rise by this many times its last change


class SweepCandidates(NamedTuple):
    """For each lane, a heap of the nodes with the highest hopes."""

    upper_bounds: Array  # float64 [lane, leader]
    nodes: Array  # int64 [lane, leader]
    sizes: Array  # int64 [lane]
    sums: Array  # float64 [4, lane]
    cuts: Array  # float32 [lane]: the hope that is worth offering


@inline
def _note(
    sweep: Sweep,
    finds: SweepCandidates,
    node: int,
    lanes: int,
    moved: tuple[Vector, Vector],
    factor: float,
) -> None:
    lanes &= ~int(np.int64(sweep.excluded[node])) if len(sweep.excluded) else -1
    while lanes:
        place = trailing_zeros(lanes)
        lanes &= lanes - 1
        upper_bound = lane(moved[0], place) + sweep.reach * lane(moved[1], place)
        heap = Heap(finds.upper_bounds[place], finds.nodes[place])
        finds.sizes[place] = offer(heap, finds.sizes[place], upper_bound * factor, node)
        if finds.sizes[place] == len(heap.keys):
            finds.cuts[place] = max(heap.keys[0], finds.cuts[place])


@inline
def _sweep(
    system: System,
    node_filter: NodeFilter,
    sweep: Sweep,
    finds: SweepCandidates,
    nodes: tuple[int, int],
    zero: Vector,
) -> None:
    y, moving, seed = sweep.y, 1 - system.alpha, 0
    while sweep.seeds[seed] < nodes[0]:
        seed += 1
    for first in range(nodes[0], nodes[1], _CHUNK):
        total = moved = frontier = density = zero
        for node in between(first, min(first + _CHUNK, nodes[1])):
            strength = system.strength[node]
            arriving = pull(system.gather, node, y, zero) * moving
            if node == sweep.seeds[seed]:
                arriving += load(sweep.given, seed, zero)
                seed += 1
            old, step = (
                load(y, node, zero),
                sweep.omega / (strength - moving * loop_at(system, node)),
            )
            new = old * (1 - step * strength) + arriving * step
            new = if_above(abs(new), TINY, new, zero)
            store(y, node, new)
            change = abs(new - old)
            fresh = if_above(change, abs(old) * _FRESH, change, zero)
            total, moved = total + new * strength, moved + change * strength
            frontier, density = (
                frontier + fresh * strength,
                if_above(fresh, density, fresh, density),
            )
            upper_bound = (new + change * sweep.reach) * (
                strength * scale_at_most(node_filter, node)
            )
            lanes = lanes_above(upper_bound, load(finds.cuts, 0, zero))
            if lanes and allows(node_filter, node):
                _note(sweep, finds, node, lanes, (new, change), strength * scale(node_filter, node))
        for row, sums in enumerate((total, moved, frontier, density)):
            for place in range(len(finds.sizes)):
                before, part = finds.sums[row, place], lane(sums, place)
                finds.sums[row, place] = (
                    max(before, part) if row == FRONTIER_DENSITY else before + part
                )


@frequent
def sweep_one(
    system: System,
    node_filter: NodeFilter,
    sweep: Sweep,
    finds: SweepCandidates,
    nodes: tuple[int, int],
) -> None:
    _sweep(system, node_filter, sweep, finds, nodes, zeros(1))


@frequent
def sweep_block(
    system: System,
    node_filter: NodeFilter,
    sweep: Sweep,
    finds: SweepCandidates,
    nodes: tuple[int, int],
) -> None:
    _sweep(system, node_filter, sweep, finds, nodes, zeros(BLOCK_SIZE))
