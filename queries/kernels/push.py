"""This module implements local push (Andersen, Chung and Lang, 2006), in either direction.

It keeps the invariant v = reserve + (the solution for b = residue). Pushing a node moves α of its
residue to its reserve and spreads the rest along its arcs. Passes over the touched nodes replace
the usual queue, so the inner loop has no branch; the threshold falls whenever a pass finds little
to do. Once a push covers much of the graph it turns *dense*: its passes go over all nodes in
order, as in PowerPush (Wu, Gan, Wei and Zhang, 2021).

Python drives a push through `PushState`. Other kernels call `advance` and `measure` themselves.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array, between, frequent, inline, kernel, prefetch
from indexer.graph.rows import row_has_weights, slots
from queries.kernels.system import System, loop_factor

TOUCHED = 1e-290  # a touched node's residue is never 0, so 0 marks the untouched
NEGLIGIBLE = 1e-280  # a residue below this is only the mark of a touched node
_SLICE = 2**24  # the work between two checks for cancellation
_CHUNK = 48  # this many nodes are examined at once, each as a bit of one integer
_DENSE_SHARE = 3  # a push may turn dense once it has touched 1/3 of the nodes
_OUTLIER = 256  # the threshold never falls this many times below the largest residue


class ResidueScaling(IntEnum):
    """Says what a residue is divided by before it is compared with the threshold."""

    DEGREE = 0  # the cost of pushing it
    STRENGTH = 1
    FLAT = 2  # nothing


class PushVectors(NamedTuple):
    """Holds the reserve and the residue of every node, and lists the nodes that have either."""

    reserve: Array
    residue: Array
    touched: Array  # uint32, one longer than the graph


class PushTotals(NamedTuple):
    """Holds sums and norms of the vectors of a push."""

    reserve: float
    residue: float  # Σ |residue|
    max_density: float  # max |residue| / strength
    stranded: float  # Σ residue on nodes that no arc leaves
    signed: float  # Σ residue


class PushProgress(NamedTuple):
    """Says how far a push has got, so that it can go on from there."""

    touched: int  # how many nodes have been touched
    work: int  # the arcs pushed, plus a little for each node that was examined
    threshold: float  # nearly every scaled residue is below twice this; 0 once none is left
    dense: bool
    cursor: int  # the current pass's place in the list of touched nodes
    work_in_pass: int
    peak: float  # the largest scaled residue that the current pass has seen


class PushLimits(NamedTuple):
    """Says how to push, and when to stop."""

    scaling: int  # a `ResidueScaling`
    until: int  # stop when the work reaches this
    floor: float  # or when the threshold falls to this
    may_turn_dense: bool


NO_PUSH = PushLimits(0, 0, 0.0, False)


@inline
def unmarked(residue: float) -> float:
    """Return a residue without the mark of a touched node."""
    return residue if abs(residue) > NEGLIGIBLE else 0.0


@inline
def _divisor(system: System, scaling: int, node: int) -> float:
    if scaling == ResidueScaling.DEGREE:
        return max(float(system.scatter.span[node, 1]), 1.0)
    return float(system.strength[node]) if scaling == ResidueScaling.STRENGTH else 1.0


@inline
def _push_node(system: System, vectors: PushVectors, node: int, count: int) -> int:
    """Push one node, and return the new count of touched nodes.

    Every neighbour is written to the end of the list, which grows only if the neighbour is new.
    That avoids a branch which could not be predicted.
    """
    rows = system.scatter
    reserve, residue, touched = vectors
    moving = residue[node] * loop_factor(system, node)
    reserve[node] += system.alpha * moving
    share = (1 - system.alpha) * moving / system.strength[node]
    weighted = row_has_weights(rows, node)
    if count == len(system.strength):
        for slot in slots(rows, node):
            residue[rows.neighbour[slot]] += share * rows.weight[slot] if weighted else share
    else:
        for slot in slots(rows, node):
            prefetch(residue, rows.neighbour[slot])
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            sent = share * rows.weight[slot] if weighted else share
            before = residue[other]
            residue[other] = before + (sent + TOUCHED)
            touched[np.uint64(count)] = other
            count += before == 0
    residue[node] = TOUCHED  # `loop_factor` has accounted for what a loop brought back
    return count


@inline
def _touch_all(vectors: PushVectors, n: int) -> None:
    for node in between(0, n):
        vectors.touched[node] = node
        if vectors.residue[node] == 0:
            vectors.residue[node] = TOUCHED


@inline
def _lowered(threshold: float, peak: float, floor: float) -> float:
    """Return the threshold that follows a pass which found little to do."""
    if not peak > 1e-200:
        return 0.0
    # Mass that runs down a chain makes for thin passes too, but it stays large.
    lowest = max(min(peak, 2.01 * floor), peak / _OUTLIER)
    return max(min(threshold, peak), lowest) / 2


@inline
def advance(
    system: System, vectors: PushVectors, progress: PushProgress, limits: PushLimits
) -> PushProgress:
    """Go on with a push until it reaches one of its limits."""
    count, work, threshold, dense, cursor, work_in_pass, peak = progress
    rows = system.scatter
    touched = vectors.touched
    n = len(system.strength)
    while work < limits.until and threshold > limits.floor:
        if limits.may_turn_dense and not dense and count > n // _DENSE_SHARE:
            _touch_all(vectors, n)
            count = n
            cursor = 0
            dense = True
        if cursor == count:  # a pass has ended
            if work_in_pass < count:
                threshold = _lowered(threshold, peak, limits.floor)
            work += count // 2 + 4
            cursor = work_in_pass = 0
            peak = 0.0
            continue
        # Find a chunk's active nodes first: that takes no branch, and lets their rows be fetched.
        first = cursor
        cursor = min(cursor + _CHUNK, count)
        active = 0
        for place in between(first, cursor):
            node = touched[place]
            scaled = unmarked(vectors.residue[node]) / _divisor(system, limits.scaling, node)
            peak = scaled if scaled > peak else peak
            active |= int(np.int64(scaled > threshold) << (np.int64(place) - first))
        waiting = active
        while waiting:
            node = touched[first + trailing_zeros(waiting)]
            waiting &= waiting - 1
            prefetch(rows.neighbour, rows.span[node, 0])
            prefetch(vectors.reserve, node)
            prefetch(system.strength, node)
            prefetch(system.loop, node)
        while active and work < limits.until:
            node = touched[first + trailing_zeros(active)]
            active &= active - 1
            count = _push_node(system, vectors, node, count)
            work_in_pass += rows.span[node, 1] + 4
            work += rows.span[node, 1] + 4
        if active:
            cursor = first + trailing_zeros(active)
    return PushProgress(count, work, threshold, dense, cursor, work_in_pass, peak)


@inline
def only_touched(vectors: PushVectors, progress: PushProgress) -> PushVectors:
    """Return the vectors with just the touched nodes in their list, for kernels that only read."""
    return PushVectors(vectors.reserve, vectors.residue, vectors.touched[: progress.touched])


@inline
def measure(system: System, vectors: PushVectors) -> PushTotals:
    """Add up the listed nodes of a push."""
    reserve = residue = max_density = stranded = signed = 0.0
    for node in vectors.touched:
        size = abs(unmarked(vectors.residue[node]))
        reserve += vectors.reserve[node]
        residue += size
        signed += vectors.residue[node]
        density = size / system.strength[node]
        max_density = density if density > max_density else max_density
        stranded += vectors.residue[node] if system.scatter.span[node, 1] == 0 else 0.0
    return PushTotals(reserve, residue, max_density, stranded, signed)


@frequent
def _advance(
    system: System, vectors: PushVectors, progress: PushProgress, limits: PushLimits
) -> PushProgress:
    return advance(system, vectors, progress, limits)


@frequent
def _measure(system: System, vectors: PushVectors) -> PushTotals:
    return measure(system, vectors)


@frequent
def _values(vectors: PushVectors, share: float, values: Array) -> None:
    for place in range(len(values)):
        node = vectors.touched[place]
        values[place] = vectors.reserve[node] + share * unmarked(vectors.residue[node])


@frequent
def _reset(vectors: PushVectors, count: int, nodes: Array, weights: Array) -> None:
    for node in vectors.touched[:count]:
        vectors.reserve[node] = vectors.residue[node] = 0.0
    for place, node in enumerate(nodes):
        vectors.touched[place] = node
        vectors.residue[node] = weights[place] if weights[place] != 0 else TOUCHED


@kernel
def _add(vectors: PushVectors, count: int, other: PushVectors, times: float) -> int:
    for place, node in enumerate(other.touched):
        vectors.touched[np.uint64(count)] = node
        count += vectors.residue[node] == 0
        vectors.reserve[node] += times * other.reserve[place]
        vectors.residue[node] += times * other.residue[place] + TOUCHED
    return count


class PushState:
    """Holds one push. It is reused, and starting again costs only as much as was touched."""

    system: System

    def __init__(self, capacity: int) -> None:
        touched = np.zeros(capacity + 1, np.uint32)
        self.vectors = PushVectors(np.zeros(capacity), np.zeros(capacity), touched)
        self.progress = PushProgress(0, 0, np.inf, False, 0, 0, 0.0)
        self._totals: PushTotals | None = None

    def start(self, system: System, nodes: Array, weights: Array) -> None:
        """Begin with b = `weights` on distinct uint32 `nodes`."""
        _reset(self.vectors, self.progress.touched, nodes, weights)
        self.system = system
        self.record(PushProgress(len(nodes), 0, np.inf, False, 0, 0, 0.0))

    def record(self, progress: PushProgress, totals: PushTotals | None = None) -> None:
        """Take over the progress that a kernel has made, with its totals if it measured them."""
        self.progress = progress
        self._totals = totals

    def resume_from(self, reserve: Array, residue: Array) -> None:
        """Take a dense approximation and its residue. One with signs can be sampled, not pushed."""
        self.start(self.system, np.arange(len(reserve), dtype=np.uint32), residue)
        self.vectors.reserve[: len(reserve)] = reserve

    def add(self, other: PushVectors, times: float) -> None:
        """Add a multiple of another push, whose values are listed in the order of its nodes."""
        self.record(self.progress._replace(touched=_add(self.vectors, self.count, other, times)))

    def rewind(self, system: System) -> None:
        """Let the threshold fall anew, after residues or the system's strengths have changed."""
        self.system = system
        self.record(PushProgress(self.count, self.work, np.inf, self.progress.dense, 0, 0, 0.0))

    @property
    def count(self) -> int:
        """The number of touched nodes."""
        return self.progress.touched

    @property
    def work(self) -> int:
        """The work done since the start, in arcs pushed."""
        return self.progress.work

    @property
    def threshold(self) -> float:
        """The scaled residue above which nodes are pushed. It is 0 once no residue is left."""
        return self.progress.threshold

    @property
    def nodes(self) -> Array:
        """The touched nodes, as a view that is valid until the next push."""
        return self.vectors.touched[: self.count]

    @property
    def touched_vectors(self) -> PushVectors:
        """The vectors with just the touched nodes in their list, for kernels that only read."""
        return PushVectors(self.vectors.reserve, self.vectors.residue, self.nodes)

    def totals(self) -> PushTotals:
        """Return the sums and norms of the vectors as they are now."""
        if self._totals is None:
            self._totals = _measure(self.system, self.touched_vectors)
        return self._totals

    def final_total(self) -> float:
        """Return Σv, provided that no residue can still flow into a dead end."""
        totals = self.totals()
        return totals.reserve + totals.residue - (1 - self.system.alpha) * totals.stranded

    def values(self, share: float | None = None) -> Array:
        """Return reserve + share·residue at the touched nodes. The default, α, bounds v below."""
        values = np.empty(self.count)
        _values(self.vectors, share or self.system.alpha, values)
        return values

    def push(
        self,
        scaling: ResidueScaling,
        until: float,
        cancel: Cancel,
        dense: bool = True,
        floor: float = 0.0,
    ) -> None:
        """Go on until `work` reaches `until`, or no scaled residue is much above twice `floor`.

        The push may turn dense only if `dense`.
        """
        limits = PushLimits(int(scaling), int(until), float(floor), dense)
        self.push_all_but_a_slice(limits, cancel)
        if self.work < limits.until and self.threshold > floor:
            self.record(_advance(self.system, self.vectors, self.progress, limits))
            cancel.check()

    def push_all_but_a_slice(self, limits: PushLimits, cancel: Cancel) -> None:
        """Push until so little is left that a kernel can do it with no check for cancellation."""
        while self.progress.work + _SLICE < limits.until and self.threshold > limits.floor:
            one_slice = limits._replace(until=self.work + _SLICE)
            self.record(_advance(self.system, self.vectors, self.progress, one_slice))
            cancel.check()
