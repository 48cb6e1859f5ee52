"""Keeps the weight that each type of edge has between two nodes.

Queries read the `Graph`, which holds each pair's weights added up. Beside it, a graph with types
has one more set of out-rows, with an arc for each type. A graph without types has none of this.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from indexer.compiler.kernel import Array, between, inline, kernel
from indexer.errors import InvalidInput, TooLarge
from indexer.graph.edges import EdgeList, check_weights
from indexer.graph.graph import Arcs, Graph
from indexer.graph.nodes import NOT_TEXT, shown
from indexer.graph.rows import (
    NO_WEIGHTS,
    Adjacency,
    Reweighting,
    Rows,
    arc_order,
    bisect,
    check_arcs,
    gathered,
    grown,
    roomy,
    slot_capacity,
    spans,
)

MAX_TYPES = 4096  # the type "" counts as one, whether or not an edge has it
MAX_TYPE_LENGTH = 512
TYPE_BITS = 16
TYPE_MASK = 2**TYPE_BITS - 1
NO_TYPED_ROWS = Rows(np.empty((0, 2), np.uint32), np.empty(0, np.int64), NO_WEIGHTS)
_SLOT_BYTES = 16  # a key and a weight


def check_type_names(names: Collection[str], field: str = "type") -> None:
    """Refuse distinct type names that are too many for one graph, too long, or not valid text."""
    count = len({"", *names})
    if count > MAX_TYPES:
        raise TooLarge(f"{field}: a graph holds at most {MAX_TYPES:,} edge types, not {count:,}")
    for name in names:
        if len(name) > MAX_TYPE_LENGTH or NOT_TEXT.search(name):
            raise InvalidInput(
                f"{field}: an edge type is valid text of up to {MAX_TYPE_LENGTH} characters, "
                f"without NUL, not {shown([name])}"
            )


def _keys(targets: Array, types: Array | int) -> Array:
    return targets.astype(np.int64) << TYPE_BITS | types


@inline
def _pair_span(rows: Rows, source: int, target: int) -> tuple[int, int]:
    start = int(np.int64(rows.span[source, 0]))
    end = start + rows.span[source, 1]
    first = bisect(rows, start, end, np.int64(target) << TYPE_BITS)  # type: ignore[arg-type]
    last = first
    while last < end and rows.neighbour[last] >> TYPE_BITS == target:
        last += 1
    return first, last


@inline
def pair_slots(rows: Rows, source: int, target: int) -> range:
    """Return the slots of typed rows that hold the arcs from one node to another."""
    first, last = _pair_span(rows, source, target)
    return between(first, last)


@kernel
def _find_pairs(rows: Rows, sources: Array, targets: Array, span: Array) -> None:
    for pair in range(len(sources)):
        first, last = _pair_span(rows, sources[pair], targets[pair])
        span[pair, 0] = first
        span[pair, 1] = last - first


@kernel
def _sum_pairs(rows: Rows, sources: Array, targets: Array, totals: Array) -> None:
    """Add in the order of the types' numbers, as a build does, so that both give the same bits."""
    for pair in range(len(sources)):
        totals[pair] = 0
        for slot in pair_slots(rows, sources[pair], targets[pair]):
            totals[pair] += rows.weight[slot]


@kernel
def _count_edges(arcs: Arcs, types: Array, old: Array, directed: bool, counts: Array) -> None:
    """Bring each type's count of edges up to date, given the weights that the arcs had before."""
    for arc in range(len(types)):
        if directed or arcs.sources[arc] <= arcs.targets[arc]:
            if old[arc]:
                counts[types[arc]] -= 1
            if arcs.weights[arc]:
                counts[types[arc]] += 1


class EdgeTypes:
    """Holds a graph's arcs by type. Types are numbered from 0, which is the type "".

    In `rows`, a neighbour is the int64 key `target << TYPE_BITS | type`, so the types of one pair
    lie together. A type keeps its number until the graph is rebuilt, even once no edge has it.
    """

    def __init__(
        self, adjacency: Adjacency, names: Sequence[str], counts: Sequence[int], directed: bool
    ) -> None:
        self._adjacency = adjacency
        self._directed = directed
        self._counts = np.array(counts, np.int64)
        self.names = list(names)
        self.numbers = {name: number for number, name in enumerate(names)}

    @classmethod
    def untyped(cls, graph: Graph) -> "EdgeTypes":
        """Give all of a graph's edges the type ""."""
        span = graph.out.span[: graph.n]
        keys = _keys(gathered(span, graph.out.neighbour), 0)
        weights = gathered(span, graph.out.weight) if graph.weighted else np.ones(graph.arcs)
        return cls(_packed_rows(graph.degree, keys, weights), [""], [graph.edges], graph.directed)

    @classmethod
    def from_edges(cls, edges: EdgeList) -> "EdgeTypes":
        """Build from what `merge_typed_edges` returned."""
        assert edges.types is not None and edges.weights is not None
        sources, targets, types, weights = edges.sources, edges.targets, edges.types, edges.weights
        counts = np.bincount(types, minlength=len(edges.type_names)).tolist()
        if not edges.directed:
            back = sources != targets
            sources = np.concatenate([edges.sources, edges.targets[back]])
            targets = np.concatenate([edges.targets, edges.sources[back]])
            types = np.concatenate([types, types[back]])
            weights = np.concatenate([weights, weights[back]])
        keys = _keys(targets, types)
        order = arc_order(sources, keys)
        lengths = np.bincount(sources, minlength=len(edges.ids))
        rows = _packed_rows(lengths, keys[order], weights[order])
        return cls(rows, edges.type_names, counts, edges.directed)

    @property
    def rows(self) -> Rows:
        return self._adjacency.rows

    @property
    def arcs(self) -> int:
        return self._adjacency.arcs

    @property
    def edges(self) -> int:
        return int(self._counts.sum())

    def counts(self) -> dict[str, int]:
        """Return how many edges have each type that is in use, in the order of the names."""
        counted = zip(self.names, self._counts.tolist(), strict=True)
        return {name: count for name, count in sorted(counted) if count}

    def in_use(self) -> set[str]:
        """Return the types that some edge has."""
        return set(compress(self.names, self._counts.tolist()))

    def of_pairs(self, sources: Array, targets: Array) -> tuple[Arcs, Array]:
        """Return the arcs of every type between these pairs of nodes, and their types."""
        span = np.empty((len(sources), 2), np.uint32)
        _find_pairs(self.rows, sources, targets, span)
        types = (gathered(span, self.rows.neighbour) & TYPE_MASK).astype(np.uint32)
        weights = gathered(span, self.rows.weight)
        return Arcs(sources.repeat(span[:, 1]), targets.repeat(span[:, 1]), weights), types

    def pair_weights(self, sources: Array, targets: Array) -> Array:
        """Return the weights of all types between each pair of nodes, added up."""
        totals = np.empty(len(sources))
        _sum_pairs(self.rows, sources, targets, totals)
        return totals

    def frozen(self, n: int) -> "EdgeTypes":
        """Return a copy that updates leave alone. It shares the arcs."""
        adjacency = Adjacency(self._adjacency.frozen(n), self.arcs)
        return EdgeTypes(adjacency, self.names, self._counts.tolist(), self._directed)

    def add_names(self, names: Sequence[str]) -> None:
        """Give new types the next numbers."""
        for name in names:
            self.numbers[name] = len(self.names)
            self.names.append(name)
        self._counts = grown(self._counts, len(self.names))

    def reserve_nodes(self, n: int) -> None:
        """Make room for the rows of `n` nodes."""
        if n > len(self.rows.span):
            self._adjacency.reserve_nodes(roomy(n))

    def edit(self, arcs: Arcs, types: Array, n: int) -> None:
        """Set the weights of distinct typed arcs among `n` nodes. A weight of 0 removes one."""
        keys = _keys(arcs.targets, types)
        old = self._adjacency.weights_of(arcs.sources, keys)
        self._adjacency.edit(arcs.sources, keys, arcs.weights, n)
        _count_edges(arcs, types, old, self._directed, self._counts)

    def reweight(self, n: int, reweighting: Reweighting) -> None:
        """Give every arc the positive weight that `reweighting` returns for it."""
        self._adjacency.reweight(n, reweighting)

    def nbytes(self, n: int) -> int:
        """Return the memory that the rows of `n` nodes have touched."""
        return self._adjacency.nbytes(n)

    def edit_bytes(self, sources: Array, n: int) -> int:
        """Return the most memory that growing to `n` nodes and editing these rows takes."""
        growth = 12 * n if n > len(self.rows.span) else 0
        return growth + self._adjacency.edit_bytes(sources, n)

    def reweight_bytes(self, n: int) -> int:
        """Return the most memory that `reweight` takes."""
        return self._adjacency.packed_bytes(n)

    @staticmethod
    def first_bytes(graph: Graph, edits: int) -> int:
        """Return the most memory that `untyped`, and then so many edits, take."""
        # The rows and their moved copies, and then the rows once more if they have to be packed.
        slots = slot_capacity(graph.n, graph.arcs) + graph.arcs + 4 * edits
        return _SLOT_BYTES * slots + 24 * (graph.n + edits)


def _packed_rows(lengths: Array, keys: Array, weights: Array) -> Adjacency:
    check_arcs(len(keys))
    capacity = slot_capacity(len(lengths), len(keys))
    span = spans(lengths, roomy(len(lengths)))
    return Adjacency(Rows(span, grown(keys, capacity), grown(weights, capacity)), len(keys))


def merge_typed_edges(edges: EdgeList) -> EdgeList:
    """Return the edges with each (u, v, type) once and weighted, sorted, and with "" as type 0.

    Repeats add up if they have weights, and otherwise count once. Types that no edge has are
    dropped, and the others keep their order.
    """
    assert edges.types is not None
    weights = np.ones(len(edges.types)) if edges.weights is None else edges.weights
    check_weights(weights)
    present = weights > 0
    sources = edges.sources[present].astype(np.uint32, copy=False)
    targets = edges.targets[present].astype(np.uint32, copy=False)
    if not edges.directed:
        sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)

    uses = np.bincount(edges.types[present], minlength=len(edges.type_names))
    used = [name for name, count in zip(edges.type_names, uses, strict=True) if count]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(["", *used]))}
    check_type_names(numbers)
    renumbered = np.array([numbers.get(name, 0) for name in edges.type_names], np.uint16)
    types = renumbered[edges.types[present]]

    keys = _keys(targets, types)
    order = arc_order(sources, keys)
    is_first = np.ones(len(order), bool)
    is_first[1:] = (np.diff(sources[order]) != 0) | (np.diff(keys[order]) != 0)
    first = order[is_first]
    if edges.weights is None or not len(order):
        merged = np.ones(len(first))
    else:
        merged = np.add.reduceat(weights[present][order], is_first.nonzero()[0], dtype=np.float64)
    return replace(
        edges,
        sources=sources[first],
        targets=targets[first],
        weights=merged,
        types=types[first],
        type_names=list(numbers),
    )
