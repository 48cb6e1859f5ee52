"""Turns a list of edges into sorted rows, by two counting sorts and in linear time.

The first groups the arcs by target, and the second transposes those rows, which sorts them. Both
keep the order of repeats, so the two arcs of an undirected edge add up to the same weight.
"""

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array, between, inline, kernel, prefetch
from indexer.graph.edges import EdgeList, check_weights
from indexer.graph.rows import (
    NO_WEIGHTS,
    Rows,
    check_arcs,
    node_ranges,
    roomy,
    rows_of,
    slot_capacity,
    slots,
    spans,
)

_SLICE = 2**22  # arcs between two looks at the cancel flag: some tens of milliseconds
_AHEAD = 16  # arcs; a cache miss lasts about as long as appending these


@inline
def _append(rows: Rows, owner: int, other: int, weight: float) -> None:
    """Append an arc to its row; or only count it, while the rows have no slots."""
    if len(rows.neighbour):
        slot = rows.span[owner, 0] + rows.span[owner, 1]
        rows.neighbour[slot] = other
        if len(rows.weight):
            rows.weight[slot] = weight
    rows.span[owner, 1] += 1


@inline
def _prefetch_rows(rows: Rows, owners: Array, place: int) -> None:
    if place + 2 * _AHEAD < len(owners):
        prefetch(rows.span, 2 * owners[place + 2 * _AHEAD])
        near = owners[place + _AHEAD]
        prefetch(rows.neighbour, rows.span[near, 0] + rows.span[near, 1])


@kernel
def _append_edges(rows: Rows, sources: Array, targets: Array, weights: Array, both: bool) -> None:
    for edge in between(0, len(sources)):
        _prefetch_rows(rows, targets, int(np.int64(edge)))
        if both:
            _prefetch_rows(rows, sources, int(np.int64(edge)))
        weight = weights[edge] if len(weights) else 1.0
        if weight:
            _append(rows, targets[edge], sources[edge], weight)
            if both and sources[edge] != targets[edge]:
                _append(rows, sources[edge], targets[edge], weight)


@kernel
def _transpose(rows: Rows, first: int, last: int, result: Rows) -> None:
    for node in range(first, last):
        for slot in slots(rows, node):
            _prefetch_rows(result, rows.neighbour, int(np.int64(slot)))
            _append(
                result, rows.neighbour[slot], node, rows.weight[slot] if len(rows.weight) else 1
            )


@kernel
def _merge_repeats(rows: Rows, count: int) -> int:
    """Make one arc of each run of repeats, in place. Returns how many arcs are left."""
    place = 0
    for node in range(count):
        start = place
        for slot in slots(rows, node):
            repeat = place > start and rows.neighbour[place - 1] == rows.neighbour[slot]
            if repeat:
                place -= 1
            rows.neighbour[place] = rows.neighbour[slot]
            if len(rows.weight):
                rows.weight[place] = rows.weight[slot] + (rows.weight[place] if repeat else 0.0)
            place += 1
        rows.span[node, 0], rows.span[node, 1] = start, place - start
    return place


def _counting_rows(n: int) -> Rows:
    return Rows(np.zeros((n, 2), np.uint32), np.empty(0, np.uint32), NO_WEIGHTS)


def _empty_rows(lengths: Array, weighted: bool) -> Rows:
    """Return empty rows that start where rows of these lengths would."""
    arcs = int(lengths.sum())
    check_arcs(arcs)
    span = spans(lengths, roomy(len(lengths)))
    span[:, 1] = 0
    size = slot_capacity(len(lengths), arcs)
    weight = np.zeros(size) if weighted else NO_WEIGHTS
    return Rows(span, np.zeros(size, np.uint32), weight)


def _transposed_arcs(rows: Rows, n: int, cancel: Cancel, symmetric: bool = False) -> Rows:
    def fill(result: Rows) -> Rows:
        for first, last in node_ranges(rows.span[:n, 1], _SLICE):
            cancel.check()
            _transpose(rows, first, last, result)
        return result

    counted = rows if symmetric else fill(_counting_rows(n))
    return fill(_empty_rows(counted.span[:n, 1], len(rows.weight) > 0))


def transposed(rows: Rows, n: int, cancel: Cancel) -> Rows:
    """Return the same arcs as packed rows of their other ends."""
    return rows_of(*_transposed_arcs(rows, n, cancel)[:3])


def sorted_rows(edges: EdgeList, cancel: Cancel) -> tuple[Rows, int]:
    """Return packed out-rows, and how many arcs they hold."""
    n = len(edges.ids)

    def fill(rows: Rows) -> Rows:
        for first in range(0, len(edges.sources), _SLICE):
            cancel.check()
            _append_edges(rows, *_checked_slice(edges, first), not edges.directed)
        return rows

    lengths = fill(_counting_rows(n)).span[:, 1]
    rows = fill(_empty_rows(lengths, weighted=edges.weights is not None))
    rows = _transposed_arcs(rows, n, cancel, symmetric=not edges.directed)
    arcs = _merge_repeats(rows, n)
    return rows_of(*rows[:3]), arcs


def _checked_slice(edges: EdgeList, first: int) -> tuple[Array, Array, Array]:
    """Return the next edges, checked and in the dtypes that the kernel is compiled for."""
    part = slice(first, first + _SLICE)
    weights = NO_WEIGHTS if edges.weights is None else np.array(edges.weights[part], np.float64)
    check_weights(weights, first)
    sources, targets = (np.array(ends[part], np.uint32) for ends in (edges.sources, edges.targets))
    if max(sources.max(), targets.max()) >= len(edges.ids):
        raise ValueError("an edge ends at a node that has no id")
    return sources, targets, weights
