"""Sorted adjacency rows that can change: CSR whose rows move to the free tail when edited.

The packed rows at the front are never written to, so a file that is mapped there stays shared.
Spare capacity is allocated but not touched, so it takes no memory until it is used.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, between, inline, kernel, prefetch
from indexer.errors import TooLarge

MAX_SLOTS = 2**32 - 1
MAX_ARCS = MAX_SLOTS // 8 * 7  # leaves room to edit
NO_WEIGHTS = np.empty(0)


class Rows(NamedTuple):
    span: Array  # uint32 [node, (first slot, length)]
    neighbour: Array  # uint32 [slot]
    weight: Array  # float64 [slot]; empty when unweighted
    cumulative: Array  # float64 [slot], running sum within the row; empty when unweighted


def roomy(count: int) -> int:
    return count + count // 2 + 64


def slot_capacity(nodes: int, arcs: int) -> int:
    """Room for every row to move once, so that packing them again costs little for each edit.

    A large graph gets less, since a system may refuse even memory that is never touched.
    """
    return min(arcs + min(arcs * 3 // 2, 2**28) + 2 * nodes + 64, MAX_SLOTS)


def check_arcs(arcs: int) -> None:
    if arcs > MAX_ARCS:
        raise TooLarge(f"a graph holds at most {MAX_ARCS:,} arcs")


def grown(array: Array, size: int, axis: int = 0) -> Array:
    """A copy of `array` padded with zeros to `size` along `axis`."""
    shape = list(array.shape)
    shape[axis] = size
    larger = np.zeros(shape, array.dtype)
    larger[tuple(slice(extent) for extent in array.shape)] = array
    return larger


def spans(lengths: Array, capacity: int) -> Array:
    """The spans of packed rows."""
    span = np.zeros((capacity, 2), np.uint32)
    span[: len(lengths), 1] = lengths
    np.cumsum(span[: len(lengths), 1][:-1], out=span[1 : len(lengths), 0])
    return span


def node_ranges(lengths: Array, size: int) -> Iterator[tuple[int, int]]:
    """Ranges of nodes whose rows hold about `size` arcs together."""
    ends = np.cumsum(lengths, dtype=np.uint32)
    cuts = ends.searchsorted(np.arange(size, int(ends[-1:].sum()), size, dtype=np.uint32))
    return pairwise(sorted({0, *cuts.tolist(), len(lengths)}))


@inline
def read_on(rows: Rows, slot: np.uint64) -> None:
    """For a pass over all rows. The processor's own fetching ahead stops at each page's end."""
    prefetch(rows.neighbour, int(np.int64(slot)) + 256)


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


@inline
def _copy(source: Array, start: int, stop: int, target: Array, place: int) -> None:
    part, room = source[start:stop], target[place:]
    for offset in between(0, len(part)):
        room[offset] = part[offset]


@kernel
def _gather(span: Array, words: Array, width: int, out: Array) -> None:
    """Values are seen as `width` words each, so that one compiled kernel serves every type."""
    place = 0
    for node in range(len(span)):
        start, length = width * span[node, 0], width * span[node, 1]
        _copy(words, start, start + length, out, place)
        place += length


def gathered(span: Array, values: Array, capacity: int = 0) -> Array:
    """What `values` holds in the slots of these rows, packed."""
    out = np.zeros(capacity or int(span[:, 1].sum()), values.dtype)
    _gather(span, values.view(np.uint32), values.itemsize // 4, out.view(np.uint32))
    return out


@kernel
def is_packed(span: Array, arcs: int) -> bool:
    end = 0
    for node in range(len(span)):
        if span[node, 0] != end:
            return False
        end += span[node, 1]
    return end == arcs


@kernel
def _sum_rows(rows: Rows, nodes: Array, strength: Array) -> None:
    for place, node in enumerate(nodes):
        strength[place] = max(float(rows.span[node, 1]), 1.0)
        if rows.span[node, 1] and len(rows.weight):
            total = lost = 0.0
            for slot in slots(rows, node):
                total, lost = add_exactly(total, lost, rows.weight[slot])
            strength[place] = total + lost


def strengths(rows: Rows, nodes: Array, capacity: int = 0) -> Array:
    """Each node's total weight, and 1 for an empty row so that it can always divide."""
    strength = np.zeros(capacity or len(nodes))
    _sum_rows(rows, nodes, strength)
    return strength


@inline
def _bisect(rows: Rows, low: int, high: int, other: int) -> int:
    """The first of these slots whose neighbour is not below `other`."""
    while low < high:
        middle = (low + high) >> 1
        if rows.neighbour[middle] < other:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _weigh(rows: Rows, owners: Array, others: Array, found: Array) -> None:
    for arc in range(len(owners)):
        start = int(np.int64(rows.span[owners[arc], 0]))
        end = start + rows.span[owners[arc], 1]
        slot = _bisect(rows, start, end, others[arc])
        if slot < end and rows.neighbour[slot] == others[arc]:
            found[arc] = rows.weight[slot] if len(rows.weight) else 1.0


@inline
def _copy_slots(rows: Rows, start: int, stop: int, place: int) -> int:
    _copy(rows.neighbour, start, stop, rows.neighbour, place)
    if len(rows.weight):
        _copy(rows.weight, start, stop, rows.weight, place)
    return place + stop - start


@kernel
def _edit(
    rows: Rows, room: Array, marks: tuple[int, int], edits: tuple[Array, Array, Array], first: int
) -> tuple[int, int, int]:
    """Merge sorted edits into their rows, each row through the free tail.

    Returns the first edit that found no room, the new tail, and the arcs gained.
    """
    (sealed, tail), (owners, others, weights), gained = marks, edits, 0
    while first < len(owners):
        node, last = owners[first], first
        while last < len(owners) and owners[last] == node:
            last += 1
        start = int(np.int64(rows.span[node, 0]))
        end = start + rows.span[node, 1]
        most = end - start + last - first
        if tail + most + most // 4 + 2 > len(rows.neighbour):
            break
        # A row that stays keeps what lies before its first edit.
        stays = start >= sealed and most <= room[node]
        slot = kept = _bisect(rows, start, end, others[first]) if stays else start
        place = tail
        for edit in range(first, last):
            found = _bisect(rows, slot, end, others[edit])
            place = _copy_slots(rows, slot, found, place)
            slot = found + (found < end and rows.neighbour[found] == others[edit])
            if weights[edit] > 0:
                rows.neighbour[place] = others[edit]
                if len(rows.weight):
                    rows.weight[place] = weights[edit]
                place += 1
        place = _copy_slots(rows, slot, end, place)
        rows.span[node, 1] = length = kept - start + place - tail
        gained += length - (end - start)
        if stays:
            _copy_slots(rows, tail, place, kept)
        else:
            rows.span[node, 0], room[node] = tail, length + length // 4 + 2
            tail += room[node]
        if len(rows.weight):
            _accumulate(rows, node)
        first = last
    return first, tail, gained


def rows_of(span: Array, neighbour: Array, weight: Array) -> Rows:
    rows = Rows(span, neighbour, weight, np.zeros(len(weight)))
    if len(weight):
        _accumulate_all(rows, len(span))
    return rows


class Adjacency:
    """Owns one direction's rows. A row's slots change when it is edited, or `packings` rises."""

    def __init__(self, rows: Rows, arcs: int) -> None:
        """`rows` are packed."""
        self.packings = 0
        self._hold(rows, arcs)

    def _hold(self, rows: Rows, arcs: int) -> None:
        self.rows = rows
        self.arcs = self._sealed = self._tail = arcs
        self._room = np.zeros(len(rows.span), np.uint32)  # of rows that start after `_sealed`

    def make_weighted(self) -> None:
        weight = np.zeros(len(self.rows.neighbour))
        weight[: self._tail] = 1
        self.rows = rows_of(self.rows.span, self.rows.neighbour, weight)

    def reserve_nodes(self, capacity: int) -> None:
        self.rows = self.rows._replace(span=grown(self.rows.span, capacity))
        self._room = grown(self._room, capacity)

    def frozen(self, count: int) -> Rows:
        """The rows of the first `count` nodes as they are now, for the price of their spans."""
        self._sealed = self._tail
        return self.rows._replace(span=self.rows.span[:count].copy())

    def weights_of(self, owners: Array, others: Array) -> Array:
        """Each arc's weight; 0 if it is absent."""
        found = np.zeros(len(owners))
        _weigh(self.rows, owners, others, found)
        return found

    def edit(self, owners: Array, others: Array, weights: Array, count: int) -> None:
        """Set the weights of distinct arcs among `count` nodes; 0 removes one."""
        order = np.lexsort((others, owners))
        edits, done = (owners[order], others[order], weights[order]), 0
        while True:
            marks = self._sealed, self._tail
            done, self._tail, gained = _edit(self.rows, self._room, marks, edits, done)
            self.arcs += gained
            if done == len(owners):
                return
            self._pack(count, slot_capacity(count, self.arcs + len(owners) - done))

    def _pack(self, count: int, capacity: int) -> None:
        """Give back the slots that rows left behind."""
        if (self._tail, len(self.rows.neighbour)) == (self.arcs, capacity):
            raise TooLarge("the graph has no room for more arcs")
        span, neighbour, weight, _ = self.rows
        neighbour = gathered(span[:count], neighbour, capacity)
        weight = gathered(span[:count], weight, capacity) if len(weight) else weight
        self._hold(rows_of(spans(span[:count, 1], len(span)), neighbour, weight), self.arcs)
        self.packings += 1

    def nbytes(self, count: int) -> int:
        return 8 * count + self._tail * (20 if len(self.rows.weight) else 4)
