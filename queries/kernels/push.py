"""Local push (Andersen, Chung and Lang, 2006), in either direction.

It keeps the invariant v = reserve + (the solution for b = residue). Pushing a node moves α of its
residue to its reserve and spreads the rest along its arcs. Passes over the touched nodes replace
the usual queue, so the inner loop has no branch; the threshold falls whenever a pass finds little
to do. Once a push covers much of the graph, its passes become sweeps in node order, as in
PowerPush (Wu, Gan, Wei and Zhang, 2021).
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array, between, frequent, inline, kernel, prefetch
from indexer.graph.rows import slots
from queries.kernels.system import System, loop_factor

TOUCHED = 1e-290  # a touched node's residue is never 0, so 0 marks the untouched
NEGLIGIBLE = 1e-280
_SLICE = 2**24  # work between looks at the cancel flag
_BLOCK = 48  # nodes, each a bit of one integer
_DENSE_SHARE = 3
_OUTLIER = 256  # the threshold never falls this far below the largest residue

# The touched nodes' count, the work, the threshold; and the cursor, work and peak of this pass.
State = tuple[int, int, float, int, int, float]
_NEW_PASS = 0, 0, 0.0


class ResidueScaling(IntEnum):
    """What a residue is divided by before it is compared with the threshold."""

    DEGREE = 0  # the cost of pushing it
    STRENGTH = 1
    FLAT = 2


class PushVectors(NamedTuple):
    reserve: Array
    residue: Array
    touched: Array  # uint32, one longer than the graph


class PushTotals(NamedTuple):
    reserve: float
    residue: float  # Σ |residue|
    max_density: float  # max |residue| / strength
    stranded: float  # Σ residue on nodes that no arc leaves
    signed: float  # Σ residue


@inline
def unmarked(residue: float) -> float:
    """The residue, less the mark of a touched node."""
    return residue if abs(residue) > NEGLIGIBLE else 0.0


@inline
def _scale(system: System, scaling: int, node: int) -> float:
    if scaling == 0:
        return max(float(system.scatter.span[node, 1]), 1.0)
    return float(system.strength[node]) if scaling == 1 else 1.0


@inline
def _spread(system: System, vectors: PushVectors, node: int, count: int) -> int:
    rows, (reserve, residue, touched) = system.scatter, vectors
    moving = residue[node] * loop_factor(system, node)
    reserve[node] += system.alpha * moving
    share = (1 - system.alpha) * moving / system.strength[node]
    if len(rows.weight):
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            touched[np.uint64(count)] = other
            count += residue[other] == 0
            residue[other] += share * rows.weight[slot] + TOUCHED
    elif count == len(system.strength):
        for slot in slots(rows, node):
            residue[rows.neighbour[slot]] += share
    else:
        share += TOUCHED
        for slot in slots(rows, node):
            prefetch(residue, rows.neighbour[slot])
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            before = residue[other]
            residue[other] = before + share
            touched[np.uint64(count)] = other
            count += before == 0
    residue[node] = TOUCHED
    return count


@frequent
def _push(
    system: System, vectors: PushVectors, state: State, scaling: int, limits: tuple[int, int, float]
) -> State:
    """Push until the work, the touched nodes or the threshold reach their limit."""
    (count, work, threshold, cursor, work_in_pass, peak), (until, most, floor) = state, limits
    span, residue, touched = system.scatter.span, vectors.residue, vectors.touched
    while work < until and count <= most and threshold > floor:
        if cursor == count:
            if work_in_pass < count:
                # Mass that runs down a chain makes for thin passes too, but it stays large.
                lowest = max(min(peak, 2.01 * floor), peak / _OUTLIER)
                threshold = max(min(threshold, peak), lowest) / 2 if peak > 1e-200 else 0.0
            work += count // 2 + 4
            cursor, work_in_pass, peak = 0, 0, 0.0
            continue
        # Find a block's active nodes first: that takes no branch, and lets their rows be fetched.
        first, cursor, active = cursor, min(cursor + _BLOCK, count), 0
        for place in between(first, cursor):
            node = touched[place]
            scaled = unmarked(residue[node]) / _scale(system, scaling, node)
            peak = scaled if scaled > peak else peak
            active |= int(np.int64(scaled > threshold) << (np.int64(place) - first))
        waiting = active
        while waiting:
            node = touched[first + trailing_zeros(waiting)]
            waiting &= waiting - 1
            prefetch(system.scatter.neighbour, span[node, 0])
            prefetch(vectors.reserve, node)
            prefetch(system.strength, node)
            prefetch(system.loop, node)
        while active and work < until:
            node = touched[first + trailing_zeros(active)]
            active &= active - 1
            count = _spread(system, vectors, node, count)
            work_in_pass += span[node, 1] + 4
            work += span[node, 1] + 4
        if active:
            cursor = first + trailing_zeros(active)
    return count, work, threshold, cursor, work_in_pass, peak


@frequent
def measure(system: System, vectors: PushVectors) -> tuple[float, float, float, float, float]:
    """The fields of `Totals`."""
    reserve = residue = peak = stranded = signed = 0.0
    for node in vectors.touched:
        size = abs(unmarked(vectors.residue[node]))
        reserve += vectors.reserve[node]
        residue, signed = residue + size, signed + vectors.residue[node]
        scaled = size / system.strength[node]
        peak = scaled if scaled > peak else peak
        stranded += vectors.residue[node] if system.scatter.span[node, 1] == 0 else 0.0
    return reserve, residue, peak, stranded, signed


@frequent
def _values(vectors: PushVectors, alpha: float, values: Array) -> None:
    for place in range(len(values)):
        node = vectors.touched[place]
        values[place] = vectors.reserve[node] + alpha * unmarked(vectors.residue[node])


@kernel
def _touch_all(vectors: PushVectors, n: int) -> None:
    for node in between(0, n):
        vectors.touched[node] = node
        if vectors.residue[node] == 0:
            vectors.residue[node] = TOUCHED


@kernel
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
    """The state of one push. It is reused, and a reset costs only what was touched.

    `work` is counted in units of about one arc. Nearly every residue is below twice `threshold`, by
    the gauge, which is 0 once none is left.
    """

    system: System

    def __init__(self, capacity: int) -> None:
        self.vectors = PushVectors(
            np.zeros(capacity), np.zeros(capacity), np.zeros(capacity + 1, np.uint32)
        )
        self.count, self.work, self.threshold, self._pass = 0, 0, np.inf, _NEW_PASS
        self._dense = False
        self._totals: PushTotals | None = None

    def start(self, system: System, nodes: Array, weights: Array) -> None:
        """Begin with b = `weights` on distinct uint32 `nodes`."""
        _reset(self.vectors, self.count, nodes, weights)
        self.count, self.work, self._dense = len(nodes), 0, False
        self.rewind(system)

    def resume_from(self, reserve: Array, residue: Array) -> None:
        """Take a dense approximation and its residue. One with signs can be sampled, not pushed."""
        self.start(self.system, np.arange(len(reserve), dtype=np.uint32), residue)
        self.vectors.reserve[: len(reserve)] = reserve

    def add(self, other: PushVectors, times: float) -> None:
        """Add a multiple of another push, whose values are listed in the order of its nodes."""
        self.count, self._totals = _add(self.vectors, self.count, other, times), None

    def rewind(self, system: System) -> None:
        """Let the threshold fall anew, after residues or the system's strengths have changed."""
        self.system, self._totals, self.threshold, self._pass = system, None, np.inf, _NEW_PASS

    @property
    def nodes(self) -> Array:
        """The touched nodes: a view, valid until the next push."""
        return self.vectors.touched[: self.count]

    @property
    def touched_vectors(self) -> PushVectors:
        """`mass`, listing just the touched nodes, for kernels that only read."""
        reserve, residue, touched = self.vectors
        return PushVectors(reserve, residue, touched[: self.count])

    def totals(self) -> PushTotals:
        self._totals = self._totals or PushTotals(*measure(self.system, self.touched_vectors))
        return self._totals

    def final_total(self) -> float:
        """Σv, provided that no residue can still flow into a dead end."""
        totals = self.totals()
        return totals.reserve + totals.residue - (1 - self.system.alpha) * totals.stranded

    def values(self) -> Array:
        """A lower bound on v at the touched nodes, with an error within that of the reserve."""
        values = np.empty(self.count)
        _values(self.vectors, self.system.alpha, values)
        return values

    def push(
        self,
        scaling: ResidueScaling,
        until: float,
        cancel: Cancel,
        dense: bool = True,
        floor: float = 0.0,
    ) -> None:
        """Go on until `work` reaches `until`, or no residue is much above twice `floor`."""
        n, until = len(self.system.strength), int(until)
        while self.work < until and self.threshold > floor:
            if dense and not self._dense and self.count > n // _DENSE_SHARE:
                _touch_all(self.vectors, n)
                self.count, self._pass, self._dense = n, (0, *self._pass[1:]), True
            most = n // _DENSE_SHARE if dense and not self._dense else n
            state = self.count, self.work, self.threshold, *self._pass
            limits = min(until, self.work + _SLICE), most, float(floor)
            state = _push(self.system, self.vectors, state, int(scaling), limits)
            (self.count, self.work, self.threshold), self._pass = state[:3], state[3:]
            self._totals = None
            cancel.check()
