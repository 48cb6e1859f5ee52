"""One sweep of successive over-relaxation (SOR; Young, 1954), for one query or a block of 16.

With y = v / strength and diagonal(t) = strength(t) − (1−α)·loop(t), a sweep does at each node t:

    Δ(t) = ω · (α·b(t) + (1−α)·Σ weight(u, t)·y(u) − strength(t)·y(t)) / diagonal(t);   y(t) += Δ(t)

ω = 1 is Gauss–Seidel. Values have single precision, and each query takes one SIMD lane. Sixteen
lanes fill a cache line, so a block costs only two or three times as much as one query.

The changes Δ determine the residue r that a whole sweep leaves, and so its error:

    α·r(t) = −(1 − 1/ω)·diagonal(t)·Δ(t) + (1−α)·Σ weight(u, t)·Δ(u), over the u swept after t

The first term is what over-relaxation overshot. The second is the change at nodes that t read too
early. So the sweep stores Δ and adds up bounds on r, which `sweep_errors.py` turns into errors. It
also collects each lane's best nodes on its way.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from indexer.compiler.kernel import Array, between, frequent, inline, kernel, prefetch
from indexer.graph.rows import Rows
from queries.kernels.node_filter import NodeFilter, allows, scale, scale_at_most
from queries.kernels.ranking import Heap, offer
from queries.kernels.simd import Vector, if_above, lane, lanes_above, load, pull, store, zeros
from queries.kernels.system import System, loop_at

BLOCK_SIZE = 16
ULP = 2.0**-24  # the relative rounding error of single precision
TINY = 1e-30  # a y below this counts as 0, which keeps slow subnormal numbers out
_ROWS_AHEAD = 3
_CHUNK = 512  # sums over this many nodes are made in single precision, and then added in double

# The rows of `Sweep.sums`: Σv, the total strength of the nodes whose v is not 0, a bound on α·Σ|r|,
# and max |Δ|.
TOTAL, REACHED, RESIDUE, LARGEST_CHANGE = range(4)


class Sweep(NamedTuple):
    """Holds the vectors that a sweep reads and writes. Lanes without a query hold zeros."""

    y: Array  # float32 [node, lane]
    change: Array  # float32 [node, lane]: Δ of the latest sweep
    # float64 [node]: (1−α) times the weight of its arcs to other nodes, or 0 if none of those was
    # swept before it. Times |Δ|, this bounds what the node adds to the second term of α·Σ|r|.
    # That does not hold to a target on a directed graph, where errors rest on max |Δ| instead.
    backflow: Array
    seeds: Array  # uint32: the nodes where b is not 0 in some lane, ascending, and then n
    given: Array  # float32 [seed, lane]: α·b
    omega: Array  # float32 [lane]
    overshoot: Array  # float32 [lane]: 1 − 1/ω
    sums: Array  # float64 [4, lane]
    origin: int  # a sweep runs from this node to the last, and then from node 0 up to this one


class BestNodes(NamedTuple):
    """Holds a heap for each lane, of the best nodes that it may rank."""

    scores: Array  # float64 [lane, candidate], before the division by Σv
    nodes: Array  # int64 [lane, candidate]
    counts: Array  # int64 [lane]: how many nodes its heap holds
    sizes: Array  # int64 [lane]: how many it can hold
    cutoffs: Array  # float32 [lane]: every node that was left out scores at most this
    excluded: Array  # uint16 [node]: a bit for each lane that may not rank it; or empty


@inline
def is_excluded(best: BestNodes, node: int, place: int) -> bool:
    """Tell whether the query in lane `place` excludes the node."""
    return len(best.excluded) > 0 and bool((best.excluded[node] >> place) & 1)


@inline
def swept_before(sweep: Sweep, node: int, other: int) -> bool:
    """Tell whether a sweep reaches `node` before `other`."""
    # Nodes below the origin wrap round to large unsigned numbers, and so come last.
    return bool(
        np.uint64(np.int64(node) - sweep.origin) < np.uint64(np.int64(other) - sweep.origin)
    )


@inline
def diagonal_at(system: System, node: int) -> float:
    """Return the node's entry on the diagonal of the system for y."""
    return float(system.strength[node] - (1 - system.alpha) * loop_at(system, node))


@inline
def _backflow(system: System, sweep: Sweep, node: int) -> float:
    """Return the node's entry of `Sweep.backflow`.

    Rows are sorted, so the first and last neighbours show whether any may have been swept before
    the node. The test can say so when none was, which only loosens the bound.
    """
    start = np.uint64(system.scatter.span[node, 0])
    length = np.uint64(system.scatter.span[node, 1])
    if length == 0:
        return 0.0
    has_lower = np.int64(system.scatter.neighbour[start]) < np.int64(node)
    passes_origin = system.scatter.neighbour[start + length - np.uint64(1)] >= sweep.origin
    if np.int64(node) < sweep.origin:
        has_earlier = has_lower | passes_origin
    else:
        has_earlier = has_lower & passes_origin
    onward = (1 - system.alpha) * (system.strength[node] - loop_at(system, node))
    return float(onward * has_earlier)


@inline
def _significant(change: Vector, y: Vector, zero: Vector) -> Vector:
    """Return |Δ|, or 0 where it is no more than the rounding of y.

    `sweep_errors.py` adds a separate term for rounding to every error.
    """
    return if_above(abs(change), abs(y) * (4 * ULP), abs(change), zero)


@inline
def _prefetch_row(rows: Rows, node: int) -> None:
    """Prefetch the start of a weighted row. An update may have moved it out of order."""
    start = int(np.int64(rows.span[node, 0]))
    for offset in (0, 16):
        prefetch(rows.neighbour, start + offset)
    for offset in (0, 8, 16):
        prefetch(rows.weight, start + offset)


@inline
def _offer(best: BestNodes, node: int, lanes: int, y: Vector, factor: float) -> None:
    """Offer a node to the heap of each lane that has a bit in `lanes`."""
    while lanes:
        place = trailing_zeros(lanes)
        lanes &= lanes - 1
        if is_excluded(best, node, place):
            continue
        size = best.sizes[place]
        heap = Heap(best.scores[place, :size], best.nodes[place, :size])
        best.counts[place] = offer(heap, best.counts[place], lane(y, place) * factor, node)
        if best.counts[place] == size:
            best.cutoffs[place] = max(heap.keys[0], best.cutoffs[place])


@inline
def _sweep(
    system: System,
    node_filter: NodeFilter,
    sweep: Sweep,
    best: BestNodes,
    nodes: tuple[int, int],
    zero: Vector,
) -> None:
    """Update y at a range of nodes, add to `sweep.sums`, and offer the nodes to the heaps.

    `zero` is a vector of zeros, whose width tells the compiler how many lanes there are.
    """
    first, end = nodes
    moving = 1 - system.alpha
    omega = load(sweep.omega, 0, zero)
    overshoot = load(sweep.overshoot, 0, zero)
    seed = 0
    while sweep.seeds[seed] < first:
        seed += 1
    for chunk in range(first, end, _CHUNK):
        total = reached = residue = largest = zero
        for node in between(chunk, min(chunk + _CHUNK, end)):
            strength = system.strength[node]
            diagonal = diagonal_at(system, node)
            if len(system.gather.weight):
                _prefetch_row(system.gather, min(int(np.int64(node)) + _ROWS_AHEAD, end - 1))
            arriving = pull(system.gather, node, sweep.y, zero) * moving
            if node == sweep.seeds[seed]:
                arriving += load(sweep.given, seed, zero)
                seed += 1
            old = load(sweep.y, node, zero)
            new = old + (arriving - old * strength) * (omega * (1 / diagonal))
            new = if_above(abs(new), TINY, new, zero)
            store(sweep.y, node, new)
            store(sweep.change, node, new - old)

            sweep.backflow[node] = backflow = _backflow(system, sweep, node)
            size = _significant(new - old, new, zero)
            total += new * strength
            reached += if_above(abs(new), zero, strength, zero)
            residue += size * (overshoot * diagonal + backflow)
            largest = if_above(size, largest, size, largest)

            score_at_most = new * (strength * scale_at_most(node_filter, node))
            lanes = lanes_above(score_at_most, load(best.cutoffs, 0, zero))
            if lanes and allows(node_filter, node):
                _offer(best, node, lanes, new, strength * scale(node_filter, node))
        sums = sweep.sums
        for place in range(len(sweep.omega)):
            sums[TOTAL, place] += lane(total, place)
            sums[REACHED, place] += lane(reached, place)
            sums[RESIDUE, place] += lane(residue, place)
            sums[LARGEST_CHANGE, place] = max(sums[LARGEST_CHANGE, place], lane(largest, place))


@frequent
def sweep_one(
    system: System, node_filter: NodeFilter, sweep: Sweep, best: BestNodes, nodes: tuple[int, int]
) -> None:
    """Relax a range of nodes for one query."""
    _sweep(system, node_filter, sweep, best, nodes, zeros(1))


@frequent
def sweep_block(
    system: System, node_filter: NodeFilter, sweep: Sweep, best: BestNodes, nodes: tuple[int, int]
) -> None:
    """Relax a range of nodes for a block of queries."""
    _sweep(system, node_filter, sweep, best, nodes, zeros(BLOCK_SIZE))


@frequent
def set_values(strength: Array, nodes: Array, values: Array, y: Array, place: int) -> None:
    """Set y in one lane from the values v of some nodes."""
    for position, node in enumerate(nodes):
        prefetch(y, nodes[min(position + 16, len(nodes) - 1)] * y.shape[1])
        y[node, place] = values[position] / strength[node]


@kernel
def shift_reached(y: Array, shifts: Array) -> None:
    """Add each lane's shift to its y, at the nodes where that is not 0."""
    if len(shifts) == 1:
        _shift_reached(y, shifts, zeros(1))
    else:
        _shift_reached(y, shifts, zeros(BLOCK_SIZE))


@inline
def _shift_reached(y: Array, shifts: Array, zero: Vector) -> None:
    shift = load(shifts, 0, zero)
    for node in between(0, len(y)):
        old = load(y, node, zero)
        store(y, node, if_above(abs(old), zero, old + shift, zero))
