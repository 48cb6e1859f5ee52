"""Choosing and ordering the best nodes: higher scores first, ties by node number."""

from typing import NamedTuple

import numpy as np

from indexer.kernel import Array, inline, kernel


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


def best(nodes: Array, scores: Array, allowed: Filter, k: int | None) -> Array:
    """Positions of the best k allowed nodes that have a positive score, in order."""
    if k is not None and (k <= 1024 or k <= len(nodes) // 32):
        heap = np.empty(k, np.int64)
        return heap[: _best(nodes, scores, allowed, heap)] if k else heap
    kept = np.flatnonzero((scores > 0) & (allowed.marks.take(nodes) == allowed.wanted))
    # Sorting plain integers is several times faster than an argsort. The node number replaces the
    # score's last bits, and a stable sort of the nearly sorted result puts that right.
    low = np.uint64(2 ** len(allowed.marks).bit_length() - 1)
    keys = ~(scores[kept].view(np.uint64) | low) | nodes[kept]
    keys.sort()
    position = np.empty(len(allowed.marks), np.int64)
    position[nodes[kept]] = kept
    order = position[(keys & low).view(np.int64)]
    return order[np.argsort(-scores[order], kind="stable")][:k]
