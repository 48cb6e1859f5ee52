"""Choosing and ordering the best nodes: higher scores first, ties by node number."""

from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.kernel import Array, inline, kernel


class Filter(NamedTuple):
    """A node may be ranked when its mark equals `wanted`."""

    marks: Array  # uint8 [node]
    wanted: int


@inline
def _worse(nodes: Array, scores: Array, a: int, b: int) -> bool:
    return bool(scores[a] < scores[b] or (scores[a] == scores[b] and nodes[a] > nodes[b]))


@inline
def _sink(nodes: Array, scores: Array, heap: Array, size: int, item: int) -> None:
    """Put `item` in place of the heap's top, which is its worst."""
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _worse(nodes, scores, heap[child + 1], heap[child]):
            child += 1
        if not _worse(nodes, scores, heap[child], item):
            break
        heap[place], place = heap[child], child
    heap[place] = item


@kernel
def _best(nodes: Array, scores: Array, allowed: Filter, heap: Array) -> int:
    size, least = 0, 5e-324
    for item in range(len(nodes)):
        if not scores[item] >= least or allowed.marks[nodes[item]] != allowed.wanted:
            continue
        if size < len(heap):
            place, size = size, size + 1
            while place and _worse(nodes, scores, item, heap[(place - 1) // 2]):
                heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
            heap[place] = item
        elif _worse(nodes, scores, heap[0], item):
            _sink(nodes, scores, heap, size, item)
            least = scores[heap[0]]
    for last in range(size - 1, 0, -1):
        item, heap[last] = heap[last], heap[0]
        _sink(nodes, scores, heap, last, item)
    return size


@kernel
def _keys(
    nodes: Array, bits: Array, allowed: Filter, low: np.uint64, keys: Array, position: Array
) -> int:
    count = 0
    for place, node in enumerate(nodes):
        keys[count], position[node] = ~(bits[place] | low) | np.uint64(node), place
        count += (np.int64(bits[place]) > 0) & (allowed.marks[node] == allowed.wanted)
    return count


@kernel
def _unkey(keys: Array, low: int, position: Array, scores: Array) -> bool:
    """Turn sorted keys into positions. True if the scores descend."""
    descending, last = True, np.inf
    for rank in range(len(keys)):
        keys[rank] = place = position[np.uint64(keys[rank] & low)]
        descending, last = descending & (scores[place] <= last), scores[place]
    return descending


def best(nodes: Array, scores: Array, allowed: Filter, k: int | None) -> Array:
    """Positions of the best k allowed nodes that have a positive score, in order."""
    if k is not None and (k <= 1024 or k <= len(nodes) // 32):
        heap = np.empty(k, np.int64)
        return heap[: _best(nodes, scores, allowed, heap)] if k else heap
    # Sorting plain integers is several times faster than an argsort. The node number replaces the
    # score's last bits, and where that mattered a stable sort of the result puts it right.
    low = np.uint64(2 ** len(allowed.marks).bit_length() - 1)
    keys, position = np.empty(len(nodes) + 1, np.uint64), np.empty(len(allowed.marks), np.uint32)
    keys = keys[: _keys(nodes, scores.view(np.uint64), allowed, low, keys, position)]
    keys.sort()
    order = keys.view(np.int64)
    if not _unkey(order, int(low), position, scores):
        order = order[np.argsort(-scores[order], kind="stable")]
    return order[:k]
