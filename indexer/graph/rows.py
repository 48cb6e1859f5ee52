"""Stores sorted adjacency rows that can change: CSR whose rows move to a free tail when edited.

A slot is one place in the arrays of arcs. The packed rows at the front are sealed: they are never
written to, so a file that is mapped there stays shared. Spare capacity is allocated but not
touched, so it takes no memory until it is used.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, between, inline, kernel, prefetch
from indexer.errors import TooLarge

MAX_SLOTS = 2**32 - 1
MAX_ARCS = MAX_SLOTS // 8 * 7  # leaves room to edit
NO_WEIGHTS = np.empty(0)
_NO_FLAGS = np.empty(0, np.uint8)
_SLICE = 2**20  # arcs that are reweighted at a time
_PREFETCH_SLOTS = 256

# Takes the owners, the neighbours and the weights of some arcs, and returns their new weights.
Reweighting = Callable[[Array, Array, Array], Array]


class Rows(NamedTuple):
    """Holds one row of arcs for each node. The last three arrays are empty when unweighted."""

    span: Array  # uint32 [node, (first slot, length)]
    neighbour: Array  # uint32 [slot], ascending within a row
    weight: Array  # float64 [slot]
    cumulative: Array = NO_WEIGHTS  # float64 [slot], the running sum within the row
    has_weights: Array = _NO_FLAGS  # uint8 [node]: 0 if every weight in the row is 1


def roomy(count: int) -> int:
    """Return the capacity to allocate for `count` items, so that growing is seldom needed."""
    return count + count // 2 + 64


def slot_capacity(nodes: int, arcs: int) -> int:
    """Return enough slots for every row to move once, so that packing costs little for each edit.

    A large graph gets less, since a system may refuse even memory that is never touched.
    """
    return min(arcs + min(arcs * 3 // 2, 2**28) + 2 * nodes + 64, MAX_SLOTS)


def check_arcs(arcs: int) -> None:
    """Refuse more arcs than slots can number."""
    if arcs > MAX_ARCS:
        raise TooLarge(f"a graph holds at most {MAX_ARCS:,} arcs")


def grown(array: Array, size: int, axis: int = 0) -> Array:
    """Return a copy of `array` that is padded with zeros to `size` along `axis`."""
    shape = list(array.shape)
    shape[axis] = size
    larger = np.zeros(shape, array.dtype)
    larger[tuple(slice(extent) for extent in array.shape)] = array
    return larger


def spans(lengths: Array, capacity: int) -> Array:
    """Return the spans of packed rows of these lengths."""
    span = np.zeros((capacity, 2), np.uint32)
    span[: len(lengths), 1] = lengths
    np.cumsum(span[: len(lengths), 1][:-1], out=span[1 : len(lengths), 0])
    return span


def node_ranges(lengths: Array, size: int) -> Iterator[tuple[int, int]]:
    """Split the nodes into ranges whose rows hold about `size` arcs together."""
    ends = np.cumsum(lengths, dtype=np.uint32)
    cuts = ends.searchsorted(np.arange(size, int(ends[-1:].sum()), size, dtype=np.uint32))
    return pairwise(sorted({0, *cuts.tolist(), len(lengths)}))


def arc_order(owners: Array, others: Array) -> Array:
    """Return the permutation that sorts arcs by owner, and then by neighbour."""
    if others.itemsize > 4:
        return np.lexsort((others, owners))
    return (owners.astype(np.int64) << 32 | others).argsort()  # several times faster


@inline
def read_on(rows: Rows, slot: np.uint64) -> None:
    """Prefetch for a pass over all rows. The processor's own prefetch stops at each page's end."""
    prefetch(rows.neighbour, int(np.int64(slot)) + _PREFETCH_SLOTS)


@inline
def slots(rows: Rows, node: int) -> range:
    """Return the slots of a node's row."""
    start = np.int64(rows.span[node, 0])
    return between(int(start), start + rows.span[node, 1])


@inline
def row_has_weights(rows: Rows, node: int) -> bool:
    """Return whether some weight in a node's row is not 1. Other rows need not read theirs."""
    return bool(len(rows.has_weights) > 0 and rows.has_weights[node] != 0)


@inline
def add_exactly(total: float, lost: float, term: float) -> tuple[float, float]:
    """Add by Knuth's two-sum, and return the new total and all that rounding has taken from it."""
    result = total + term
    part = result - total
    return result, lost + ((total - (result - part)) + (term - part))


@inline
def _accumulate(rows: Rows, node: int) -> None:
    """Derive a row's running sums and its flag from its weights."""
    total = 0.0
    has_weights = False
    for slot in slots(rows, node):
        total += rows.weight[slot]
        rows.cumulative[slot] = total
        has_weights |= rows.weight[slot] != 1
    rows.has_weights[node] = has_weights


@kernel
def _accumulate_all(rows: Rows) -> None:
    for node in range(len(rows.span)):
        if rows.span[node, 1]:
            _accumulate(rows, node)


@kernel
def _flag_rows(rows: Rows) -> None:
    for node in range(len(rows.span)):
        for slot in slots(rows, node):
            if rows.weight[slot] != 1:
                rows.has_weights[node] = 1
                break


def rows_of(span: Array, neighbour: Array, weight: Array, cumulative: Array | None = None) -> Rows:
    """Return rows with all that follows from their weights. Stored running sums may be given."""
    if not len(weight):
        return Rows(span, neighbour, weight)
    flags = np.zeros(len(span), np.uint8)
    if cumulative is None:
        rows = Rows(span, neighbour, weight, np.zeros(len(weight)), flags)
        _accumulate_all(rows)
    else:
        rows = Rows(span, neighbour, weight, cumulative, flags)
        _flag_rows(rows)
    return rows


@inline
def _copy(source: Array, start: int, stop: int, target: Array, place: int) -> None:
    part = source[start:stop]
    destination = target[place:]
    for offset in between(0, len(part)):
        destination[offset] = part[offset]


@kernel
def _gather(span: Array, words: Array, width: int, out: Array) -> None:
    """Copy rows to `out`. Values are seen as `width` words, so one kernel serves every dtype."""
    place = 0
    for node in range(len(span)):
        start = width * span[node, 0]
        length = width * span[node, 1]
        _copy(words, start, start + length, out, place)
        place += length


def gathered(span: Array, values: Array, capacity: int = 0) -> Array:
    """Return what `values` holds in the slots of these rows, packed."""
    out = np.zeros(capacity or int(span[:, 1].sum()), values.dtype)
    _gather(span, values.view(np.uint32), values.itemsize // 4, out.view(np.uint32))
    return out


@kernel
def is_packed(span: Array, arcs: int) -> bool:
    """Return whether the rows follow one another from slot 0, and hold `arcs` arcs in all."""
    end = 0
    for node in range(len(span)):
        if span[node, 0] != end:
            return False
        end += span[node, 1]
    return end == arcs


@inline
def row_strength(rows: Rows, node: int) -> float:
    """Return a row's total weight, or 1 for an empty row so that it can always divide."""
    if not row_has_weights(rows, node):
        return max(float(rows.span[node, 1]), 1.0)
    total = lost = 0.0
    for slot in slots(rows, node):
        total, lost = add_exactly(total, lost, rows.weight[slot])
    return total + lost


@kernel
def _sum_rows(rows: Rows, nodes: Array, strength: Array) -> None:
    for place, node in enumerate(nodes):
        strength[place] = row_strength(rows, node)


def strengths(rows: Rows, nodes: Array, capacity: int = 0) -> Array:
    """Return the `row_strength` of each of `nodes`, padded with zeros to `capacity`."""
    strength = np.zeros(capacity or len(nodes))
    _sum_rows(rows, nodes, strength)
    return strength


@inline
def bisect(rows: Rows, low: int, high: int, other: int) -> int:
    """Return the first of these slots whose neighbour is not below `other`."""
    while low < high:
        middle = (low + high) >> 1
        if rows.neighbour[middle] < other:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def arc_weight(rows: Rows, owner: int, other: int) -> float:
    """Return the weight of an arc, or 0 if it is absent."""
    start = int(np.int64(rows.span[owner, 0]))
    end = start + rows.span[owner, 1]
    slot = bisect(rows, start, end, other)
    if slot == end or rows.neighbour[slot] != other:
        return 0.0
    return float(rows.weight[slot]) if len(rows.weight) else 1.0


@kernel
def _weigh(rows: Rows, owners: Array, others: Array, found: Array) -> None:
    for arc in range(len(owners)):
        found[arc] = arc_weight(rows, owners[arc], others[arc])


@inline
def _copy_slots(rows: Rows, start: int, stop: int, place: int) -> int:
    _copy(rows.neighbour, start, stop, rows.neighbour, place)
    if len(rows.weight):
        _copy(rows.weight, start, stop, rows.weight, place)
    return place + stop - start


@inline
def _row_capacity(length: int) -> int:
    """Return the slots that a row gets when it moves, so that it can grow where it is."""
    return length + length // 4 + 2


@kernel
def _edit(
    rows: Rows,
    capacity: Array,
    sealed: int,
    tail: int,
    owners: Array,
    others: Array,
    weights: Array,
) -> tuple[int, int, int, int]:
    """Merge sorted edits into their rows, until they are done or the free tail is too short.

    Each row is merged into the free tail, and copied back if it may stay where it was. Returns the
    edits done, the new tail, the arcs gained, and the gain in rows that are not empty.
    """
    first = arcs_gained = rows_gained = 0
    while first < len(owners):
        node = owners[first]
        last = first
        while last < len(owners) and owners[last] == node:
            last += 1
        start = int(np.int64(rows.span[node, 0]))
        end = start + rows.span[node, 1]
        longest = end - start + last - first
        if tail + _row_capacity(longest) > len(rows.neighbour):
            break

        # A row that stays keeps what lies before its first edit.
        stays = start >= sealed and longest <= capacity[node]
        slot = kept_end = bisect(rows, start, end, others[first]) if stays else start
        place = tail
        for edit in range(first, last):
            found = bisect(rows, slot, end, others[edit])
            place = _copy_slots(rows, slot, found, place)
            replaces = found < end and rows.neighbour[found] == others[edit]
            slot = found + 1 if replaces else found
            if weights[edit] > 0:
                rows.neighbour[place] = others[edit]
                if len(rows.weight):
                    rows.weight[place] = weights[edit]
                place += 1
        place = _copy_slots(rows, slot, end, place)

        length = kept_end - start + place - tail
        rows.span[node, 1] = length
        arcs_gained += length - (end - start)
        rows_gained += min(length, 1) - min(end - start, 1)
        if stays:
            _copy_slots(rows, tail, place, kept_end)
        else:
            rows.span[node, 0] = tail
            capacity[node] = _row_capacity(length)
            tail += capacity[node]
        if len(rows.cumulative):
            _accumulate(rows, node)
        first = last
    return first, tail, arcs_gained, rows_gained


@kernel
def _slots_to_move(span: Array, owners: Array) -> int:
    """Return the most free slots that edits can take. `owners` are their rows, ascending."""
    needed = first = 0
    for last in range(1, len(owners) + 1):
        if last == len(owners) or owners[last] != owners[first]:
            length = np.int64(span[owners[first], 1]) if owners[first] < len(span) else 0
            needed += _row_capacity(int(length) + last - first)
            first = last
    return needed


class Adjacency:
    """Owns one set of rows. A row's slots change when it is edited, or when `packings` rises."""

    def __init__(self, rows: Rows, arcs: int) -> None:
        """Take over packed rows."""
        self.packings = 0
        self.used_rows = int(np.count_nonzero(rows.span[:, 1]))  # those that are not empty
        self._set_packed(rows, arcs)

    def _set_packed(self, rows: Rows, arcs: int) -> None:
        self.rows = rows
        self.arcs = arcs
        self._sealed = arcs  # the slots before this one are never written to
        self._tail = arcs  # the first free slot
        self._row_capacity = np.zeros(len(rows.span), np.uint32)  # of rows that are not sealed

    @property
    def _slot_bytes(self) -> int:
        per_slot = self.rows.neighbour, self.rows.weight, self.rows.cumulative
        return sum([array.itemsize for array in per_slot if len(array)])

    def nbytes(self, count: int) -> int:
        """Return the memory that the rows of `count` nodes have touched."""
        return 8 * count + self._tail * self._slot_bytes

    def edit_bytes(self, owners: Array, count: int, more_per_slot: int = 0) -> int:
        """Return the most memory that editing an arc of each of `owners` takes, with any packing.

        `more_per_slot` is for columns that every slot gains first, such as weights.
        """
        slot_bytes = self._slot_bytes + more_per_slot
        moved = _slots_to_move(self.rows.span, np.sort(owners))
        needed = moved * slot_bytes + self._tail * more_per_slot
        if self._tail + moved > len(self.rows.neighbour):
            needed += self.packed_bytes(count) + self.arcs * more_per_slot
        return needed

    def packed_bytes(self, count: int) -> int:
        """Return the memory of the copy that packing makes."""
        return 16 * count + self.arcs * self._slot_bytes

    def make_weighted(self) -> None:
        """Give every arc a weight of 1."""
        weight = np.zeros(len(self.rows.neighbour))
        weight[: self._tail] = 1
        self.rows = rows_of(self.rows.span, self.rows.neighbour, weight)

    def reserve_nodes(self, capacity: int) -> None:
        """Make room for the rows of `capacity` nodes."""
        flags = self.rows.has_weights
        self.rows = self.rows._replace(
            span=grown(self.rows.span, capacity),
            has_weights=grown(flags, capacity) if len(flags) else flags,
        )
        self._row_capacity = grown(self._row_capacity, capacity)

    def frozen(self, count: int) -> Rows:
        """Return the first `count` rows in a form that later edits leave alone.

        Only the spans are copied: the slots are sealed, so a row moves when it is next edited.
        """
        self._sealed = self._tail
        return self.rows._replace(
            span=self.rows.span[:count].copy(), has_weights=self.rows.has_weights[:count].copy()
        )

    def weights_of(self, owners: Array, others: Array) -> Array:
        """Return each arc's weight, or 0 if it is absent."""
        found = np.empty(len(owners))
        _weigh(self.rows, owners, others, found)
        return found

    def edit(self, owners: Array, others: Array, weights: Array, count: int) -> None:
        """Set the weights of distinct arcs among `count` nodes. A weight of 0 removes the arc."""
        order = arc_order(owners, others)
        while True:
            edits = owners[order], others[order], weights[order]
            done, self._tail, arcs_gained, rows_gained = _edit(
                self.rows, self._row_capacity, self._sealed, self._tail, *edits
            )
            self.arcs += arcs_gained
            self.used_rows += rows_gained
            if done == len(order):
                return
            order = order[done:]
            capacity = slot_capacity(count, self.arcs + len(order))
            if self._tail == self.arcs and len(self.rows.neighbour) == capacity:
                raise TooLarge("the graph has no room for more arcs")
            self._pack(count, capacity)

    def reweight(self, count: int, reweighting: Reweighting) -> None:
        """Give every arc a new, positive weight. This packs the rows."""
        self._pack(count, slot_capacity(count, self.arcs), reweighting)

    def _pack(self, count: int, capacity: int, reweighting: Reweighting | None = None) -> None:
        """Copy the rows to new arrays, without the slots that they left behind when they moved."""
        old = self.rows
        lengths = old.span[:count, 1]
        span = spans(lengths, len(old.span))
        neighbour = gathered(old.span[:count], old.neighbour, capacity)
        weight = gathered(old.span[:count], old.weight, capacity) if len(old.weight) else NO_WEIGHTS
        if reweighting:
            for first, last in node_ranges(lengths, _SLICE):
                owners = np.arange(first, last, dtype=np.uint32).repeat(lengths[first:last])
                part = slice(int(span[first, 0]), int(span[first, 0]) + len(owners))
                weight[part] = reweighting(owners, neighbour[part], weight[part])
        make_rows = rows_of if len(old.cumulative) else Rows
        self._set_packed(make_rows(span, neighbour, weight), self.arcs)
        self.packings += 1
