"""These kernels select and sort the best nodes: higher scores first, and ties by node number."""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from queries.kernels.node_filter import NodeFilter, allows

POSITIVE = 5e-324  # the smallest positive float
# Sorting everything beats a heap when k is above both 1,024 and 1/32 of the nodes.
_HEAP_SIZE, _HEAP_SHARE = 1024, 32


class Heap(NamedTuple):
    """Holds the best items so far, the worst on top. Of equal keys, the lower item is better."""

    keys: Array  # float64
    items: Array  # int64


def heap_of(size: int) -> Heap:
    """Allocate a heap for the best `size` items."""
    return Heap(np.empty(size), np.empty(size, np.int64))


@inline
def _worse(key: float, item: int, other_key: float, other_item: int) -> bool:
    return bool((key < other_key) | ((key == other_key) & (item > other_item)))


@inline
def _sink(heap: Heap, size: int, key: float, item: int) -> None:
    """Replace the heap's top with an item, and move that down to its place."""
    keys, items = heap
    one = np.uint64(1)
    place = np.uint64(0)
    while place + place + one < np.uint64(size):
        child = place + place + one
        sibling = min(child + one, np.uint64(size - 1))
        # Take the worse child without a branch, which could not be predicted.
        child += np.uint64(_worse(keys[sibling], items[sibling], keys[child], items[child]))
        if not _worse(keys[child], items[child], key, item):
            break
        keys[place], items[place] = keys[child], items[child]
        place = child
    keys[place], items[place] = key, item


@inline
def offer(heap: Heap, size: int, key: float, item: int) -> int:
    """Add an item to a heap of `size` items, if it is among the best. Return the new size."""
    keys, items = heap
    if size == len(keys):
        if _worse(keys[0], items[0], key, item):
            _sink(heap, size, key, item)
        return size
    place = size
    while place and _worse(key, item, keys[(place - 1) >> 1], items[(place - 1) >> 1]):
        parent = (place - 1) >> 1
        keys[place], items[place] = keys[parent], items[parent]
        place = parent
    keys[place], items[place] = key, item
    return size + 1


@inline
def entry_key(heap: Heap, size: int, least: float) -> float:
    """Return the key that an item must reach to enter the heap; `least` while there is room."""
    return float(heap.keys[0]) if size == len(heap.keys) else least


@inline
def sort_heap(heap: Heap, size: int) -> None:
    """Sort the heap's items in place, best first."""
    keys, items = heap
    for last in range(size - 1, 0, -1):
        key, item = keys[last], items[last]
        keys[last], items[last] = keys[0], items[0]
        _sink(heap, last, key, item)


@inline
def tagged(node: int, place: int) -> int:
    """Pack a node and its position in a list into one item, which sorts by the node."""
    return int(np.int64(node) << 32 | np.int64(place))


@inline
def node_of(item: int) -> int:
    """Return the node that `tagged` packed into an item."""
    return item >> 32


@inline
def place_of(item: int) -> int:
    """Return the position that `tagged` packed into an item."""
    return item & 0xFFFFFFFF


@kernel
def _best(nodes: Array, scores: Array, node_filter: NodeFilter, heap: Heap) -> int:
    """Leave the positions of the best allowed nodes in `heap.items`, and return their count."""
    size = 0
    least = POSITIVE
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
    """Write an integer sort key for each allowed node with a positive score; return how many."""
    count = 0
    for place, node in enumerate(nodes):
        keys[count] = ~(bits[place] | low) | np.uint64(node)
        position[node] = place
        count += bool(np.int64(bits[place]) > 0) & allows(node_filter, node)
    return count


@kernel
def _unkey(keys: Array, low: int, position: Array, scores: Array) -> bool:
    """Turn sorted keys into positions, and tell whether the scores then descend."""
    descending = True
    last = np.inf
    for rank in range(len(keys)):
        keys[rank] = place = position[np.uint64(keys[rank] & low)]
        descending &= scores[place] <= last
        last = scores[place]
    return descending


def best(nodes: Array, scores: Array, node_filter: NodeFilter, k: int | None) -> Array:
    """Return the positions of the best k allowed nodes that have a positive score, in order."""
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
