"""Merges the edges that a group of requests lists into one final weight for each edge.

The kernel goes through the requests in order, with a hash table of the edges met so far, so the
result and each request's counts are those of applying the requests one by one. It only reads the
graph. A node that the graph lacks has a provisional number: n, n + 1 and so on.
"""

import secrets
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.draws import mix
from indexer.graph.edge_types import NO_TYPED_ROWS, TYPE_BITS, TYPE_MASK, EdgeTypes, pair_slots
from indexer.graph.edges import MAX_WEIGHT, MIN_WEIGHT
from indexer.graph.graph import Arcs, Graph
from indexer.graph.recency import decayed
from indexer.graph.rows import Rows, add_exactly, arc_weight

EVERY_TYPE = -1  # as the type of a deletion

# What is left of a weight, as a share of the negative amounts, that counts as rounding: so
# 0.1 + 0.2 − 0.3 is no edge. It covers some thousands of additions.
_ROUNDING = 1e-12
_MOST_PARTIALS = 2100  # an exact sum has no more parts than a double has binary places
_SALT = secrets.randbits(63)  # so that no list of edges is slow every time

_INSERTED, _UPDATED, _DELETED, _ABSENT, _NEW_NODES = range(5)  # the columns of the counts
_SOURCE, _TARGET, _TYPE, _FIRST_ADDITION = range(4)  # the columns of the table's keys
_BEFORE, _AFTER = range(2)  # the columns of its weights
_EDGES, _CREATED, _WEIGHTED = range(3)  # the fields of its totals
_DONE, _TABLE_FULL = -1, -2  # what `_merge` returns, unless it is the line of an excessive weight


class Lines(NamedTuple):
    """Lists the edges of all the requests, one line for each, in the order of their effect."""

    sources: Array  # int64
    targets: Array  # int64
    types: Array  # int64
    weights: Array  # float64: 0 for a deletion, an amount for an addition
    sections: Array  # int64 [request, (its deletions, insertions, additions)]


class _Stored(NamedTuple):
    """Gives the kernel the weights that the graph has now."""

    rows: Rows
    typed_rows: Rows  # without spans if the graph has no types
    n: int
    directed: bool
    shrink: float  # the factor by which a move of the half-life's origin is about to scale them


class _EdgeTable(NamedTuple):
    """Holds the distinct edges met so far. The types of one pair share a probe sequence."""

    slots: Array  # int32: an edge's position plus one; a power of two of them, at most half taken
    keys: Array  # int64 [edge, column]
    weights: Array  # float64 [edge, column]
    salt: int
    edge_of_line: Array  # int64
    next_addition: Array  # int64 [line]: the request's next addition to the same edge, or −1
    partials: Array  # float64: scratch for exact sums
    creation_order: Array  # int64 [provisional number − n]: −1 until the node is created
    totals: Array  # int64 [field]


class WeightTooLarge(Exception):
    """Says that a line would take its edge's weight past MAX_WEIGHT."""

    def __init__(self, line: int, weight: float) -> None:
        self.line = line
        self.weight = weight


class MergedEdges:
    """Holds the outcome of merging the lines of a group of requests."""

    def __init__(
        self, lines: Lines, graph: Graph, types: EdgeTypes | None, unknown: int, shrink: float
    ) -> None:
        """Merge lines that use `unknown` provisional numbers. May raise WeightTooLarge."""
        typed_rows = types.rows if types else NO_TYPED_ROWS
        stored = _Stored(graph.out, typed_rows, graph.n, graph.directed, shrink)
        capacity = len(lines.sources) + 1
        while True:
            table = _empty_table(capacity, len(lines.sources), unknown)
            counts = np.zeros((len(lines.sections), 5), np.int64)
            outcome = _merge(lines, stored, table, counts)
            if outcome != _TABLE_FULL:
                break
            capacity *= 4  # one line may delete many types
        if outcome != _DONE:
            raise WeightTooLarge(outcome, table.weights[table.edge_of_line[outcome], _AFTER])

        self._graph = graph
        self._table = table
        # For each request: edges inserted, updated, deleted and absent, and nodes created.
        self.counts: list[list[int]] = counts.tolist()
        self.creation_order = table.creation_order
        self._edges, _, weighted = table.totals.tolist()
        self.weighted = bool(weighted)  # whether any request left a weight other than 0 or 1

    def arcs(self, numbers: Array) -> tuple[Arcs, Array]:
        """Return the arcs whose weights change, and their types.

        `numbers` are the final numbers of the provisional ones.
        """
        sources, targets, types = np.empty((3, 2 * self._edges), np.uint32)
        weights = np.empty(2 * self._edges)
        keys = self._table.keys[: self._edges]
        count = _list_arcs(
            keys,
            self._table.weights,
            self._graph.n,
            self._graph.directed,
            numbers,
            (sources, targets, types, weights),
        )
        return Arcs(sources[:count], targets[:count], weights[:count]), types[:count]


def _empty_table(capacity: int, lines: int, unknown: int) -> _EdgeTable:
    creation_order = np.empty(unknown, np.int64)
    creation_order.fill(-1)
    return _EdgeTable(
        np.zeros(2 << capacity.bit_length(), np.int32),
        np.empty((capacity, 4), np.int64),
        np.empty((capacity, 2)),
        _SALT,
        np.empty(lines, np.int64),
        np.empty(lines, np.int64),
        np.empty(min(lines + 1, _MOST_PARTIALS)),
        creation_order,
        np.zeros(3, np.int64),
    )


@inline
def _stored_weight(stored: _Stored, source: int, target: int, edge_type: int) -> float:
    if max(source, target) >= stored.n:
        return 0.0
    if len(stored.typed_rows.span):
        weight = arc_weight(stored.typed_rows, source, target << TYPE_BITS | edge_type)
    else:
        weight = arc_weight(stored.rows, source, target) if edge_type == 0 else 0.0
    return decayed(weight, stored.shrink)


@inline
def _pair(lines: Lines, line: int, directed: bool) -> tuple[int, int]:
    """Return a line's ends. An undirected edge has the same pair whichever way it is written."""
    source = lines.sources[line]
    target = lines.targets[line]
    return (source, target) if directed or source <= target else (target, source)


@inline
def _first_slot(table: _EdgeTable, source: int, target: int) -> int:
    bits = mix(np.uint64(table.salt), source << 32 | target)
    return int(np.int64(bits) & (len(table.slots) - 1))


@inline
def _find_edge(table: _EdgeTable, stored: _Stored, source: int, target: int, edge_type: int) -> int:
    """Return an edge's position in the table, entering it if it is new; −1 if that is full."""
    slot = _first_slot(table, source, target)
    while table.slots[slot]:
        edge = table.slots[slot] - 1
        key = table.keys[edge]
        if key[_SOURCE] == source and key[_TARGET] == target and key[_TYPE] == edge_type:
            return edge
        slot = (slot + 1) & (len(table.slots) - 1)

    edge = table.totals[_EDGES]
    if edge == len(table.keys):
        return -1
    table.totals[_EDGES] += 1
    table.slots[slot] = edge + 1
    table.keys[edge, _SOURCE] = source
    table.keys[edge, _TARGET] = target
    table.keys[edge, _TYPE] = edge_type
    table.keys[edge, _FIRST_ADDITION] = -1
    weight = _stored_weight(stored, source, target, edge_type)
    table.weights[edge, _BEFORE] = table.weights[edge, _AFTER] = weight
    return edge


@inline
def _enter_stored_types(table: _EdgeTable, stored: _Stored, source: int, target: int) -> bool:
    """Enter every type of edge that the graph has between two nodes; False if the table is full."""
    if len(stored.typed_rows.span) and max(source, target) < stored.n:
        for slot in pair_slots(stored.typed_rows, source, target):
            edge_type = stored.typed_rows.neighbour[slot] & TYPE_MASK
            if _find_edge(table, stored, source, target, edge_type) < 0:
                return False
    return True


@inline
def _delete_every_type(table: _EdgeTable, source: int, target: int, counts: Array) -> None:
    deleted = 0
    slot = _first_slot(table, source, target)
    while table.slots[slot]:
        edge = table.slots[slot] - 1
        is_of_pair = table.keys[edge, _SOURCE] == source and table.keys[edge, _TARGET] == target
        if is_of_pair and table.weights[edge, _AFTER]:
            table.weights[edge, _AFTER] = 0
            deleted += 1
        slot = (slot + 1) & (len(table.slots) - 1)
    if deleted:
        counts[_DELETED] += deleted
    else:
        counts[_ABSENT] += 1


@inline
def _set_weight(table: _EdgeTable, edge: int, weight: float, counts: Array) -> bool:
    """Set an edge's weight and count what that did. Returns whether the weight is within limits."""
    old = table.weights[edge, _AFTER]
    table.weights[edge, _AFTER] = weight
    if weight:
        counts[_UPDATED if old else _INSERTED] += 1
    else:
        counts[_DELETED if old else _ABSENT] += 1
    return bool(weight <= max(MAX_WEIGHT, old))


@inline
def _create_ends(table: _EdgeTable, lines: Lines, line: int, n: int, counts: Array) -> None:
    for node in (lines.sources[line], lines.targets[line]):
        if node >= n and table.creation_order[node - n] < 0:
            table.creation_order[node - n] = table.totals[_CREATED]
            table.totals[_CREATED] += 1
            counts[_NEW_NODES] += 1


@inline
def _add_to_partials(partials: Array, count: int, term: float) -> int:
    """Add a term to an exact sum that is held as `count` doubles, and return their new count.

    The doubles ascend and share no binary place (Shewchuk, 1997: "Grow-Expansion").
    """
    kept = 0
    for place in range(count):
        term, error = add_exactly(term, 0.0, partials[place])
        if error:
            partials[kept] = error
            kept += 1
    if term:
        partials[kept] = term
        kept += 1
    return kept


@inline
def _rounded(partials: Array, count: int) -> float:
    """Return the double that is nearest to an exact sum, as `math.fsum` does."""
    total = error = 0.0
    while count and not error:
        count -= 1
        total, error = add_exactly(total, 0.0, partials[count])
    # If that addition was a tie, the smaller parts decide which way it should have gone.
    if count and (error > 0) == (partials[count - 1] > 0):
        other_way = total + 2 * error
        if other_way - total == 2 * error:
            return other_way
    return total


@inline
def _weight_after_additions(table: _EdgeTable, lines: Lines, edge: int) -> float:
    """Sum an edge's weight and a request's amounts exactly, so that their order does not matter."""
    count = _add_to_partials(table.partials, 0, table.weights[edge, _AFTER])
    taken = 0.0
    line = table.keys[edge, _FIRST_ADDITION]
    while line >= 0:
        count = _add_to_partials(table.partials, count, lines.weights[line])
        taken -= min(lines.weights[line], 0.0)
        line = table.next_addition[line]
    total = _rounded(table.partials, count)
    return total if total >= max(_ROUNDING * taken, MIN_WEIGHT) else 0.0


@kernel
def _merge(lines: Lines, stored: _Stored, table: _EdgeTable, all_counts: Array) -> int:
    """Fill the table and each request's counts. Returns _DONE, _TABLE_FULL or a faulty line."""
    for line in range(len(lines.sources)):
        source, target = _pair(lines, line, stored.directed)
        if lines.types[line] == EVERY_TYPE and not _enter_stored_types(
            table, stored, source, target
        ):
            return _TABLE_FULL
        edge = _find_edge(table, stored, source, target, max(lines.types[line], 0))
        if edge < 0:
            return _TABLE_FULL
        table.edge_of_line[line] = edge

    end = 0
    for request in range(len(lines.sections)):
        counts = all_counts[request]
        deletions = end
        insertions = deletions + lines.sections[request, 0]
        additions = insertions + lines.sections[request, 1]
        end = additions + lines.sections[request, 2]

        for line in range(deletions, additions):
            if lines.types[line] == EVERY_TYPE:
                source, target = _pair(lines, line, stored.directed)
                _delete_every_type(table, source, target, counts)
            elif not _set_weight(table, table.edge_of_line[line], lines.weights[line], counts):
                return line
            if line >= insertions:
                _create_ends(table, lines, line, stored.n, counts)

        # Chain each edge's additions, and then apply them together at the first one.
        for line in range(end - 1, additions - 1, -1):
            edge = table.edge_of_line[line]
            table.next_addition[line] = table.keys[edge, _FIRST_ADDITION]
            table.keys[edge, _FIRST_ADDITION] = line
        for line in range(additions, end):
            edge = table.edge_of_line[line]
            if table.keys[edge, _FIRST_ADDITION] == line:
                weight = _weight_after_additions(table, lines, edge)
                table.keys[edge, _FIRST_ADDITION] = -1
                if not _set_weight(table, edge, weight, counts):
                    return line
                if weight:  # taking weight from an edge does not bring back its deleted nodes
                    _create_ends(table, lines, line, stored.n, counts)

        for line in range(insertions, end):
            weight = table.weights[table.edge_of_line[line], _AFTER]
            if weight != 0 and weight != 1:
                table.totals[_WEIGHTED] = 1
    return _DONE


@kernel
def _list_arcs(
    keys: Array,
    weights: Array,
    n: int,
    directed: bool,
    numbers: Array,
    out: tuple[Array, Array, Array, Array],
) -> int:
    """Write the source, target, type and weight of each changed arc, and return their count."""
    sources, targets, types, new_weights = out
    count = 0
    for edge in range(len(keys)):
        if weights[edge, _BEFORE] == weights[edge, _AFTER]:
            continue
        source = keys[edge, _SOURCE]
        target = keys[edge, _TARGET]
        for _ in range(1 if directed or source == target else 2):
            sources[count] = source if source < n else numbers[source - n]
            targets[count] = target if target < n else numbers[target - n]
            types[count] = keys[edge, _TYPE]
            new_weights[count] = weights[edge, _AFTER]
            count += 1
            source, target = target, source
    return count
