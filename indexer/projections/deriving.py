"""Computes a projection's arcs from its parent's: all of them, or just some pairs.

Both ways add up a pair's types in the same order. So a projection that has followed updates has
the very weights of one that was derived afresh.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array, inline, kernel
from indexer.graph.graph import Arcs, Graph, distinct
from indexer.graph.rows import (
    NO_WEIGHTS,
    Rows,
    check_arcs,
    grown,
    node_ranges,
    roomy,
    rows_of,
    slot_capacity,
    slots,
    spans,
)
from indexer.graph.sorting import transposed
from indexer.projections.projection import Direction

# Reserves memory for the length of a `with` block, given a size in bytes. It may wait, or refuse.
Room = Callable[[int, Cancel], AbstractContextManager[object]]

_SLICE = 2**20  # arcs between two looks at the cancel flag
_LISTED_ARC_BYTES = 12  # a neighbour and a weight
_NODE_BYTES = 64  # spans, strengths, loops and the columns that pass while they are made


class Source(NamedTuple):
    """Holds the parent's out-rows, with the type factors and nodes that a projection keeps."""

    rows: Rows  # a neighbour is a node number, shifted left by `type_bits`, plus a type's number
    type_bits: int
    factors: Array  # by type number
    scope: Array  # bool by node, True for those in the projection; empty if it has them all


class _Listed(NamedTuple):
    """Collects packed rows in oversized arrays, before their final size is known."""

    lengths: Array
    neighbours: Array
    weights: Array


@inline
def _in_scope(source: Source, node: int) -> bool:
    return len(source.scope) == 0 or source.scope[node]


@inline
def _weight_at(source: Source, slot: int) -> float:
    edge_type = np.int64(source.rows.neighbour[slot]) & ((1 << source.type_bits) - 1)
    weight = source.rows.weight[slot] if len(source.rows.weight) else 1.0
    return float(source.factors[np.uint64(edge_type)] * weight)


@kernel
def _select(source: Source, first: int, last: int, listed: _Listed, count: int) -> int:
    """List the projection's arcs from a range of nodes, after the `count` listed so far."""
    for node in range(first, last):
        if not _in_scope(source, node):
            continue
        start = count
        previous = -1
        total = 0.0
        # Types are mixed at random, so a branch on whether an arc is kept would often be
        # mispredicted. Each arc is written instead, and the count moves on only past a kept one.
        for slot in slots(source.rows, node):
            other = int(np.int64(source.rows.neighbour[slot])) >> source.type_bits
            repeated = other == previous
            count += (not repeated) & (total > 0)
            weight = _weight_at(source, slot) if _in_scope(source, other) else 0.0
            total = total + weight if repeated else weight
            listed.neighbours[np.uint64(count)] = other
            listed.weights[np.uint64(count)] = total
            previous = other
        count += total > 0
        listed.lengths[node] = count - start
    return count


@kernel
def _add_rows(one: Rows, other: Rows, first: int, last: int, listed: _Listed, count: int) -> int:
    """List the sum of two sorted rows for a range of nodes, after the `count` listed so far."""
    for node in range(first, last):
        start = count
        slot = int(np.int64(other.span[node, 0]))
        end = slot + other.span[node, 1]
        for own in slots(one, node):
            neighbour = one.neighbour[own]
            while slot < end and other.neighbour[slot] < neighbour:
                count = _list_arc(other, slot, listed, count)
                slot += 1
            count = _list_arc(one, own, listed, count)
            if slot < end and other.neighbour[slot] == neighbour:
                listed.weights[count - 1] += other.weight[slot] if len(other.weight) else 1.0
                slot += 1
        for rest in range(slot, end):
            count = _list_arc(other, rest, listed, count)
        listed.lengths[node] = count - start
    return count


@inline
def _list_arc(rows: Rows, slot: int, listed: _Listed, count: int) -> int:
    listed.neighbours[count] = rows.neighbour[slot]
    listed.weights[count] = rows.weight[slot] if len(rows.weight) else 1.0
    return count + 1


@kernel
def _weigh_pairs(source: Source, owners: Array, others: Array, weights: Array) -> None:
    """Add to `weights` what each pair's arcs weigh in the projection, over all their types."""
    rows = source.rows
    for pair in range(len(owners)):
        owner = owners[pair]
        other = int(np.int64(others[pair]))
        if not (_in_scope(source, owner) and _in_scope(source, other)):
            continue
        slot = int(np.int64(rows.span[owner, 0]))
        end = high = slot + rows.span[owner, 1]
        while slot < high:
            middle = (slot + high) >> 1
            if np.int64(rows.neighbour[middle]) >> source.type_bits < other:
                slot = middle + 1
            else:
                high = middle
        while slot < end and np.int64(rows.neighbour[slot]) >> source.type_bits == other:
            weights[pair] += _weight_at(source, slot)
            slot += 1


def derive_graph(
    parent: Graph, source: Source, direction: Direction, room: Room, cancel: Cancel
) -> Graph:
    """Return the projection's graph. `direction` must be "out" if the parent is undirected."""
    n = parent.n
    with room(_LISTED_ARC_BYTES * parent.arcs, cancel):
        listed = _empty_list(n, parent.arcs + 1)
        arcs = 0
        for first, last in cancel.during(node_ranges(parent.degree, _SLICE)):
            arcs = _select(source, first, last, listed, arcs)
    # Not inside the first reservation, or this one could wait for that one to end.
    with room(_graph_bytes(parent, listed, arcs, direction), cancel):
        rows = _packed(listed, arcs)
        del listed
        if direction == "out":
            return Graph.from_rows(rows, arcs, n, parent.directed, cancel)
        if direction == "in":
            return Graph.from_in_rows(rows, arcs, n, cancel)
        rows, arcs = _both_ways(rows, arcs, n, cancel)
        return Graph.from_rows(rows, arcs, n, False, cancel)


def copy_graph(graph: Graph, room: Room, cancel: Cancel) -> Graph:
    """Return a copy of a graph that shares nothing with it, and so may be edited."""
    everything = Source(graph.out, type_bits=0, factors=np.ones(1), scope=np.empty(0, bool))
    copy = derive_graph(graph, everything, "out", room, cancel)
    copy.weight_scale = graph.weight_scale
    return copy


def projected_arcs(source: Source, direction: Direction, owners: Array, others: Array) -> Arcs:
    """Return the projection's distinct arcs that depend on these arcs of the parent.

    An arc that the projection does not have weighs 0.
    """
    if direction == "both":
        owners, others = np.concatenate([owners, others]), np.concatenate([others, owners])
    pairs = distinct(owners.astype(np.uint64) << 32 | others)
    owners = (pairs >> 32).astype(np.uint32)
    others = pairs.astype(np.uint32)
    weights = _pair_weights(source, owners, others)
    if direction == "both":
        weights += _pair_weights(source, others, owners)
    return Arcs(others, owners, weights) if direction == "in" else Arcs(owners, others, weights)


def _pair_weights(source: Source, owners: Array, others: Array) -> Array:
    weights = np.zeros(len(owners))
    _weigh_pairs(source, owners, others, weights)
    return weights


def _empty_list(n: int, arcs: int) -> _Listed:
    return _Listed(np.zeros(n, np.uint32), np.empty(arcs, np.uint32), np.empty(arcs))


def _is_weighted(listed: _Listed, arcs: int) -> bool:
    return bool((listed.weights[:arcs] != 1).any())


def _packed(listed: _Listed, arcs: int) -> Rows:
    """Return rows with room for updates, and without weights if they are all 1."""
    n = len(listed.lengths)
    capacity = slot_capacity(n, arcs)
    weights = grown(listed.weights[:arcs], capacity) if _is_weighted(listed, arcs) else NO_WEIGHTS
    neighbours = grown(listed.neighbours[:arcs], capacity)
    return rows_of(spans(listed.lengths, roomy(n)), neighbours, weights)


def _both_ways(rows: Rows, arcs: int, n: int, cancel: Cancel) -> tuple[Rows, int]:
    """Return the rows of A + Aᵀ, and how many arcs they hold."""
    turned = transposed(rows, n, cancel)
    listed = _empty_list(n, 2 * arcs)
    count = 0
    for first, last in cancel.during(node_ranges(rows.span[:n, 1], _SLICE)):
        count = _add_rows(rows, turned, first, last, listed, count)
    del turned
    check_arcs(count)
    return _packed(listed, count), count


def _graph_bytes(parent: Graph, listed: _Listed, arcs: int, direction: Direction) -> int:
    """Estimate the peak memory of making a graph from the listed arcs."""
    weighted_arc = 20  # a neighbour, a weight and a running sum
    per_arc = weighted_arc if _is_weighted(listed, arcs) else 4
    if direction == "both":  # the rows, and for twice as many arcs a list and weighted rows
        per_arc += 2 * (_LISTED_ARC_BYTES + weighted_arc)
    elif parent.directed:
        per_arc *= 2
    return per_arc * arcs + _NODE_BYTES * parent.n
