"""Corrects walks that were run on an earlier graph, so that they estimate the current one.

Let P₀ and P be the transition matrices then and now, in which a dead end steps to itself. Let Π₀
and Π give the chance that a walk from u ends at t. Then, for any distribution r of starts,

    r Π = r Π₀ + (1−α)/α · (r Π₀)(P − P₀) Π.

Stored endpoints sample r Π₀. Row u of P − P₀ is zero unless u's arcs changed, and is otherwise
δ(u) · (G − L). Here δ is the total variation distance between the two rows, and G and L are
distributions over the neighbours that gained and that lost probability. So a stored walk that ends
at u calls for (1−α)/α · δ(u) *corrections* on average. Each is a pair of fresh walks: one from a
node of G, which counts +1, and one from a node of L, which counts −1. A stored walk also begins
with a forced step, which makes it call for δ(u) corrections at the node u where it starts.

If no arc left u before, the correction for an endpoint at u simplifies to Π(u, ·) − e(u): the walk
was stuck there, and now goes on. That one correction replaces the pairs wherever δ(u) is large.

Only the earlier weights of the edited arcs are kept. All other arcs of a row have gained or lost
probability by one common factor, so they can be drawn from the current row.
"""

import threading
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.draws import fraction, mix, pick
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, arc_weight, gathered, grown, spans

_UNLISTED = 2**32 - 1  # the target of a list's last entry, which stands for all the other arcs


class Differences(NamedTuple):
    """Holds P − P₀, as a list of arcs for each node whose row has changed."""

    rate: Array  # float32 [node]: the mean number of corrections for a walk that ends there
    span: Array  # uint32 [node, (first entry, entries)]
    target: Array  # uint32 [entry], ascending within a list
    old_weight: Array  # float64 [entry]; 0 if the arc is new
    gained: Array  # float64 [entry]: the running sum of the probability gained
    lost: Array  # float64 [entry]: the same for the probability lost


NO_DIFFERENCES = Differences(
    np.empty(0, np.float32), np.empty((0, 2), np.uint32), np.empty(0, np.uint32), *np.empty((3, 0))
)


@inline
def _entries(differences: Differences, node: int) -> tuple[int, int]:
    """Return where a node's list begins and ends."""
    first = int(np.int64(differences.span[node, 0]))
    return first, first + differences.span[node, 1]


@inline
def was_stuck(differences: Differences, node: int) -> bool:
    """Return whether no arc led away from a node before. Its rate must be positive."""
    return bool(differences.lost[_entries(differences, node)[1] - 1] == 0)


@inline
def draw_neighbour(
    rows: Rows, differences: Differences, node: int, running_sum: Array, key: np.uint64
) -> int:
    """Draw from G or L at a node, as `running_sum` is the differences' `gained` or `lost`."""
    first, last = _entries(differences, node)
    listed = differences.target[first:last]
    point = fraction(mix(key, 0)) * running_sum[last - 1]
    target = listed[np.searchsorted(running_sum[first:last], point, side="right")]
    if target == _UNLISTED and rows.span[node, 1] == 0:
        return int(np.int64(node))
    attempt = 0
    while target == _UNLISTED:  # unlisted arcs have over half of the weight, so this is short
        attempt += 1
        candidate = rows.neighbour[pick(rows, node, mix(key, attempt))]
        if listed[np.searchsorted(listed, candidate)] != candidate:
            target = candidate
    return int(np.int64(target))


@inline
def _list_arcs(
    differences: Differences, node: int, targets: Array, weights: Array, tail: int
) -> int:
    """Merge ascending arcs into a node's list, which moves to `tail`. Return the new tail.

    An arc keeps the first weight that it was listed with. Empty `weights` mean weights of 1.
    """
    entry, last = _entries(differences, node)
    start = tail
    arc = 0
    previous = -1
    while previous != _UNLISTED:
        target = np.int64(differences.target[entry]) if entry < last else _UNLISTED
        if arc < len(targets) and targets[arc] < target:
            target = np.int64(targets[arc])
            weight = weights[arc] if len(weights) else 1.0
            arc += 1
        else:
            weight = differences.old_weight[entry] if entry < last else 0.0
            entry += 1
        if target != previous:
            differences.target[tail] = target
            differences.old_weight[tail] = weight
            tail += 1
        previous = int(target)
    differences.span[node, 0] = start
    differences.span[node, 1] = tail - start
    return tail


@inline
def _compare_rows(
    rows: Rows, differences: Differences, node: int, weights: tuple[float, float], alpha: float
) -> None:
    """Fill in a list's running sums and its rate, given the row's total and unlisted weight."""
    strength, unlisted = weights
    first, last = _entries(differences, node)
    old_strength = old_leaving = unlisted
    for entry in range(first, last):
        old_strength += differences.old_weight[entry]
        if differences.target[entry] != node:
            old_leaving += differences.old_weight[entry]
    if old_leaving == 0:
        differences.lost[last - 1] = 0
        differences.rate[node] = 1
        return

    gained = lost = 0.0
    stays = 0.0 if rows.span[node, 1] else 1.0  # the chance that a dead end steps to itself
    for entry in range(first, last):
        target = differences.target[entry]
        if target == _UNLISTED:
            change = unlisted / strength - unlisted / old_strength
        else:
            change = arc_weight(rows, node, target) / strength
            change -= differences.old_weight[entry] / old_strength
        if target == node or target == _UNLISTED:  # noqa: SIM109
            change += stays
            stays = 0.0
        gained += max(change, 0.0)
        lost += max(-change, 0.0)
        differences.gained[entry] = gained
        differences.lost[entry] = lost
    differences.rate[node] = (1 - alpha) / alpha * min(gained, lost)  # equal but for rounding


@kernel
def _merge_edits(
    rows: Rows,
    strength: Array,
    differences: Differences,
    edits: tuple[Array, Array, Array],
    tail: int,
    alpha: float,
) -> tuple[int, int]:
    """List sorted edits until they are done or the room runs out. Return how many, and the tail."""
    sources, targets, old_weights = edits
    first = 0
    while first < len(sources):
        node = sources[first]
        last = first
        while last < len(sources) and sources[last] == node:
            last += 1
        start, degree = np.int64(rows.span[node, 0]), np.int64(rows.span[node, 1])
        longest = np.int64(differences.span[node, 1]) + last - first + 1
        if tail + 2 * longest + degree > len(differences.target):
            break

        tail = _list_arcs(differences, node, targets[first:last], old_weights[first:last], tail)
        unlisted = strength[node] if degree else 0.0
        for entry in range(differences.span[node, 0], tail - 1):
            unlisted -= arc_weight(rows, node, differences.target[entry])
        if unlisted <= strength[node] / 2:
            # Drawing unlisted arcs would be slow, and their weight lost to rounding: list them all.
            row = slice(start, start + degree)
            tail = _list_arcs(differences, node, rows.neighbour[row], rows.weight[row], tail)
            unlisted = 0.0
        _compare_rows(rows, differences, node, (strength[node], unlisted), alpha)
        first = last
    return first, tail


class ArcJournal:
    """Keeps the earlier weight of each arc that has been edited since some walks were run.

    An update only appends to it. The next query brings the `Differences` up to date.
    """

    def __init__(self, alpha: float) -> None:
        self.edits = 0  # of arcs, repeats included
        self._alpha = alpha
        self._pending = bytearray(), bytearray(), bytearray()  # sources, targets and old weights
        self._differences = NO_DIFFERENCES
        self._tail = 0  # the first free entry
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        """The memory in use."""
        pending = sum(map(len, self._pending))
        return pending + 12 * len(self._differences.rate) + 28 * self._tail

    def record(self, sources: Array, targets: Array, old_weights: Array) -> None:
        """Append uint32 arcs that are about to change. No query may be running."""
        for column, values in zip(self._pending, (sources, targets, old_weights), strict=True):
            column.extend(values.tobytes())
        self.edits += len(sources)

    def copy(self) -> "ArcJournal":
        """Return a journal that goes on separately from here. Queries may be running."""
        other = ArcJournal(self._alpha)
        with self._lock:
            other.edits = self.edits
            for column, own in zip(other._pending, self._pending, strict=True):
                column.extend(own)
            other._differences = Differences._make(array.copy() for array in self._differences)
            other._tail = self._tail
        return other

    def differences(self, graph: Graph) -> Differences:
        """Return how the graph differs from the one that the journal began on."""
        if not self.edits:
            return NO_DIFFERENCES
        with self._lock:
            if len(self._differences.rate) < graph.n:
                self._differences = self._differences._replace(
                    rate=grown(self._differences.rate, graph.capacity),
                    span=grown(self._differences.span, graph.capacity),
                )
            if self._pending[0]:
                self._merge_pending(graph)
            return self._differences

    def _merge_pending(self, graph: Graph) -> None:
        sources, targets = (np.frombuffer(column, np.uint32) for column in self._pending[:2])
        old_weights = np.frombuffer(self._pending[2])
        order = np.lexsort((targets, sources))  # stable, so an arc's earliest weight comes first
        while True:
            edits = sources[order], targets[order], old_weights[order]
            done, self._tail = _merge_edits(
                graph.out, graph.strength, self._differences, edits, self._tail, self._alpha
            )
            order = order[done:]
            if not len(order):
                break
            self._pack(2 * len(order) + int(graph.degree[sources[order[0]]]) + graph.n // 16)
        self._pending = bytearray(), bytearray(), bytearray()

    def _pack(self, spare: int) -> None:
        """Copy the lists to arrays with more room, without what they left behind as they moved."""
        rate, span, *columns = self._differences
        nodes = np.flatnonzero(span[:, 1])
        entries = int(span[nodes, 1].sum())
        capacity = 4 * entries + spare + 64
        columns = [gathered(span[nodes], column, capacity) for column in columns]
        span[nodes] = spans(span[nodes, 1], len(nodes))
        self._differences = Differences(rate, span, *columns)
        self._tail = entries
