"""Choosing and ordering the best nodes: higher scores first, ties by node number."""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from queries.kernels.node_filter import NodeFilter, allows

POSITIVE = 5e-324
_HEAP_SIZE, _HEAP_SHARE = 1024, 32  # past both, sorting everything beats a heap


class Heap(NamedTuple):
    """The best items so far, with the worst on top. Of equal keys, the lower item is the better."""

    keys: Array  # float64
    items: Array  # int64


def heap_of(size: int) -> Heap:
    return Heap(np.empty(size), np.empty(size, np.int64))


@inline
def _worse(key: float, item: int, other_key: float, other_item: int) -> bool:
    return bool((key < other_key) | ((key == other_key) & (item > other_item)))


@inline
def _sink(heap: Heap, size: int, key: float, item: int) -> None:
    """Put an item in place of the heap's top."""
    keys, items = heap
    place, one = np.uint64(0), np.uint64(1)
    while place + place + one < np.uint64(size):
        child = place + place + one
        rival = min(child + one, np.uint64(size - 1))
        child += np.uint64(_worse(keys[rival], items[rival], keys[child], items[child]))
        if not _worse(keys[child], items[child], key, item):
            break
        keys[place], items[place], place = keys[child], items[child], child
    keys[place], items[place] = key, item


@inline
def offer(heap: Heap, size: int, key: float, item: int) -> int:
    """Keep the item if it is among the best. Returns the heap's new size."""
    keys, items = heap
    if size == len(keys):
        if _worse(keys[0], items[0], key, item):
            _sink(heap, size, key, item)
        return size
    place = size
    while place and _worse(key, item, keys[(place - 1) >> 1], items[(place - 1) >> 1]):
        parent = (place - 1) >> 1
        keys[place], items[place], place = keys[parent], items[parent], parent
    keys[place], items[place] = key, item
    return size + 1


@inline
def entry_key(heap: Heap, size: int, least: float) -> float:
    """What a key must reach to be worth offering."""
    return float(heap.keys[0]) if size == len(heap.keys) else least


@inline
def sort_heap(heap: Heap, size: int) -> None:
    """Sort the heap, best first."""
    keys, items = heap
    for last in range(size - 1, 0, -1):
        key, item = keys[last], items[last]
        keys[last], items[last] = keys[0], items[0]
        _sink(heap, last, key, item)


@inline
def tagged(node: int, place: int) -> int:
    """An item that sorts by its node, and remembers a place."""
    return int(np.int64(node) << 32 | np.int64(place))


@inline
def place_of(item: int) -> int:
    return item & 0xFFFFFFFF


@kernel
def _best(nodes: Array, scores: Array, node_filter: NodeFilter, heap: Heap) -> int:
    size, least = 0, POSITIVE
    for place, node in enumerate(nodes):
        if scores[place] >= least and allows(node_filter, node):
            size = offer(heap, size, scores[place], tagged(node, place))
            least = entry_key(heap, size, least)
    sort_heap(heap, size)
    for rank in range(size):
        heap.items[rank] = place_of(heap.items[rank])
    return size


@kernel
def _keys(
    nodes: Array, bits: Array, node_filter: NodeFilter, low: np.uint64, keys: Array, position: Array
) -> int:
    count = 0
    for place, node in enumerate(nodes):
        keys[count], position[node] = ~(bits[place] | low) | np.uint64(node), place
        count += bool(np.int64(bits[place]) > 0) & allows(node_filter, node)
    return count


@kernel
def _unkey(keys: Array, low: int, position: Array, scores: Array) -> bool:
    """Turn sorted keys into positions. True if the scores descend."""
    descending, last = True, np.inf
    for rank in range(len(keys)):
        keys[rank] = place = position[np.uint64(keys[rank] & low)]
        descending, last = descending & (scores[place] <= last), scores[place]
    return descending


def best(nodes: Array, scores: Array, node_filter: NodeFilter, k: int | None) -> Array:
    """Positions of the best k allowed nodes that have a positive score, in order."""
    if k is not None and k <= max(_HEAP_SIZE, len(nodes) // _HEAP_SHARE):
        heap = heap_of(k)
        return heap.items[: _best(nodes, scores, node_filter, heap)] if k else heap.items
    # Sorting plain integers is several times faster than an argsort. The node number replaces the
    # score's last bits, and where that mattered a stable sort of the result puts it right.
    low = np.uint64(2 ** len(node_filter.marks).bit_length() - 1)
    keys, position = (
        np.empty(len(nodes) + 1, np.uint64),
        np.empty(len(node_filter.marks), np.uint32),
    )
    keys = keys[: _keys(nodes, scores.view(np.uint64), node_filter, low, keys, position)]
    keys.sort()
    order = keys.view(np.int64)
    if not _unkey(order, int(low), position, scores):
        order = order[np.argsort(-scores[order], kind="stable")]
    return order[:k]
