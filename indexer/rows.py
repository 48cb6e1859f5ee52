"""Sorted adjacency rows that can grow: CSR whose rows move to the free tail when they are full.

Spare capacity is allocated but never written, so it takes no memory until it is used.
"""

from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.errors import TooLarge
from stackppr_server.indexer.kernel import Array, between, inline, kernel

MAX_ARCS = 2**32 - 1


class Rows(NamedTuple):
    span: Array  # uint32 [node, (first slot, length)]
    neighbour: Array  # uint32 [slot]
    weight: Array  # float64 [slot]; empty when unweighted
    cumulative: Array  # float64 [slot], running sum within the row; empty when unweighted


def roomy(count: int) -> int:
    return min(count + count // 2 + 64, MAX_ARCS)


def grown(array: Array, size: int, axis: int = 0) -> Array:
    """A copy of `array` padded with zeros to `size` along `axis`."""
    shape = list(array.shape)
    shape[axis] = size
    larger = np.zeros(shape, array.dtype)
    larger[tuple(slice(extent) for extent in array.shape)] = array
    return larger


@inline
def slots(rows: Rows, node: int) -> range:
    start = np.int64(rows.span[node, 0])
    return between(int(start), start + rows.span[node, 1])


@inline
def add_exactly(total: float, lost: float, term: float) -> tuple[float, float]:
    """Knuth's two-sum: the new total, and all that rounding has taken from it so far."""
    result = total + term
    part = result - total
    return result, lost + ((total - (result - part)) + (term - part))


@inline
def _accumulate(rows: Rows, node: int) -> None:
    total = 0.0
    for slot in slots(rows, node):
        total += rows.weight[slot]
        rows.cumulative[slot] = total


@kernel
def _accumulate_all(rows: Rows, count: int) -> None:
    for node in range(count):
        _accumulate(rows, node)


@kernel
def _pack(rows: Rows, offsets: Array, neighbour: Array, weight: Array) -> None:
    for node in range(len(offsets) - 1):
        place = offsets[node]
        for slot in slots(rows, node):
            neighbour[place] = rows.neighbour[slot]
            if len(weight):
                weight[place] = rows.weight[slot]
            place += 1


@inline
def _copy_slot(rows: Rows, source: int, target: int) -> None:
    rows.neighbour[target] = rows.neighbour[source]
    if len(rows.weight):
        rows.weight[target] = rows.weight[source]


@kernel
def _weigh(rows: Rows, owners: Array, others: Array, found: Array) -> None:
    for arc in range(len(owners)):
        low = np.int64(rows.span[owners[arc], 0])
        high = end = low + rows.span[owners[arc], 1]
        while low < high:
            middle = (low + high) >> 1
            if rows.neighbour[middle] < others[arc]:
                low = middle + 1
            else:
                high = middle
        if low < end and rows.neighbour[low] == others[arc]:
            found[arc] = rows.weight[low] if len(rows.weight) else 1.0


@kernel
def _edit(
    rows: Rows, room: Array, tail: int, owners: Array, others: Array, weights: Array, first: int
) -> tuple[int, int]:
    """Merge sorted edits into their rows, each row through the free tail.

    Returns the first edit that found no room, and the new tail.
    """
    while first < len(owners):
        node, last = owners[first], first
        while last < len(owners) and owners[last] == node:
            last += 1
        start = slot = int(np.int64(rows.span[node, 0]))
        end = start + rows.span[node, 1]
        if tail + 2 * (end - start + last - first) + 2 > len(rows.neighbour):
            break
        place = tail
        for edit in range(first, last + 1):
            while slot < end and (edit == last or rows.neighbour[slot] < others[edit]):
                _copy_slot(rows, slot, place)
                slot, place = slot + 1, place + 1
            if edit < last:
                slot += slot < end and rows.neighbour[slot] == others[edit]
                if weights[edit] > 0:
                    rows.neighbour[place] = others[edit]
                    if len(rows.weight):
                        rows.weight[place] = weights[edit]
                    place += 1
        length = place - tail
        rows.span[node, 1] = length
        if length <= room[node]:
            for offset in range(length):
                _copy_slot(rows, tail + offset, start + offset)
        else:
            rows.span[node, 0] = tail
            room[node] = length + length // 4 + 2
            tail += room[node]
        if len(rows.weight):
            _accumulate(rows, node)
        first = last
    return first, tail


class Adjacency:
    """Owns one direction's rows. A row's slots change only when that row is edited."""

    def __init__(self, offsets: Array, neighbour: Array, weight: Array | None) -> None:
        count, self.tail = len(offsets) - 1, len(neighbour)
        if self.tail > MAX_ARCS // 8 * 7:
            raise TooLarge(f"a graph holds at most {MAX_ARCS // 8 * 7:,} arcs")
        span = np.zeros((roomy(count), 2), np.uint32)
        span[:count, 0], span[:count, 1] = offsets[:-1], np.diff(offsets)
        self._room = grown(span[:count, 1], len(span))
        neighbour = grown(neighbour.astype(np.uint32, copy=False), roomy(self.tail))
        self.rows = Rows(span, neighbour, np.empty(0), np.empty(0))
        if weight is not None:
            self.set_weights(weight, count)

    def set_weights(self, weight: Array, count: int) -> None:
        size = len(self.rows.neighbour)
        self.rows = self.rows._replace(weight=grown(weight, size), cumulative=np.zeros(size))
        _accumulate_all(self.rows, count)

    def reserve_nodes(self, capacity: int) -> None:
        self.rows = self.rows._replace(span=grown(self.rows.span, capacity))
        self._room = grown(self._room, capacity)

    def weights_of(self, owners: Array, others: Array) -> Array:
        """Each arc's weight; 0 if it is absent."""
        found = np.zeros(len(owners))
        _weigh(self.rows, owners, others, found)
        return found

    def edit(self, owners: Array, others: Array, weights: Array) -> None:
        """Set the weights of distinct arcs; 0 removes one."""
        order = np.lexsort((others, owners))
        edits, done = (owners[order], others[order], weights[order]), 0
        while True:
            done, self.tail = _edit(self.rows, self._room, self.tail, *edits, done)
            if done == len(owners):
                return
            # Rows grow geometrically, so the slots they leave behind stay a bounded share.
            size = roomy(len(self.rows.neighbour))
            if size == len(self.rows.neighbour):
                raise TooLarge("the graph has no free arc slots left; restart to pack it")
            arcs = (grown(array, size) if len(array) else array for array in self.rows[1:])
            self.rows = Rows(self.rows.span, *arcs)

    def packed(self, count: int) -> tuple[Array, Array, Array | None]:
        """Plain CSR: offsets, neighbours and weights."""
        offsets = np.zeros(count + 1, np.int64)
        np.cumsum(self.rows.span[:count, 1], out=offsets[1:])
        weighted = len(self.rows.weight) > 0
        neighbour, weight = np.empty(offsets[-1], np.uint32), np.empty(offsets[-1] * weighted)
        _pack(self.rows, offsets, neighbour, weight)
        return offsets, neighbour, weight if weighted else None

    def nbytes(self, count: int) -> int:
        return 12 * count + self.tail * (20 if len(self.rows.weight) else 4)
