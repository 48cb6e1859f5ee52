"""Holds a graph's rows in both directions, and each node's total weight."""

import copy
from typing import NamedTuple

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array, inline, kernel
from indexer.errors import TooLarge
from indexer.graph.edges import EdgeList
from indexer.graph.rows import (
    Adjacency,
    Reweighting,
    Rows,
    gathered,
    grown,
    roomy,
    row_strength,
    strengths,
)
from indexer.graph.sorting import sorted_rows, transposed

MAX_NODES = 2**31 - 1
VOLUME_BITS = 16
_WEIGHT_BYTES = 16  # an arc's weight and its running sum

# The fields of an extreme, which is the greatest or least of all strengths. It is kept up to date
# until its last holder leaves it, and is only then sought again.
_SIGN, _VALUE, _HOLDERS = range(3)


class Arcs(NamedTuple):
    """Lists arcs by node number, each with the weight that it is to have."""

    sources: Array  # uint32
    targets: Array  # uint32
    weights: Array  # float64; 0 removes the arc


@kernel
def _round(bits: Array) -> None:
    """Round positive doubles, seen as integers, to VOLUME_BITS significant bits."""
    dropped = 53 - VOLUME_BITS
    for place in range(len(bits)):
        bits[place] = (bits[place] + (1 << dropped - 1)) >> dropped << dropped


def volumes(strength: Array, capacity: int = 0) -> Array:
    """Return strengths that are rounded so that sums of them are exact in any order.

    That lets a repair keep each tree's total equal to that of a fresh build.
    """
    volume = grown(strength, capacity) if capacity else strength.copy()
    _round(volume[: len(strength)].view(np.int64))
    return volume


def _extreme_of(extreme: Array, values: Array) -> float:
    if not len(values):
        return 1.0
    if not extreme[_HOLDERS]:
        # Readers may race here, so the value is written before it is marked as known.
        extreme[_VALUE] = values.max() if extreme[_SIGN] > 0 else values.min()
        extreme[_HOLDERS] = np.count_nonzero(values == extreme[_VALUE])
    return float(extreme[_VALUE])


@inline
def _follow_extreme(extreme: Array, old: float, new: float) -> None:
    if not extreme[_HOLDERS] or old == new:
        return
    if extreme[_SIGN] * new > extreme[_SIGN] * extreme[_VALUE]:
        extreme[_VALUE] = new
        extreme[_HOLDERS] = 1
    elif new == extreme[_VALUE]:
        extreme[_HOLDERS] += 1
    elif old == extreme[_VALUE]:
        extreme[_HOLDERS] -= 1


@kernel
def _update_strengths(rows: Rows, nodes: Array, strength: Array, extremes: Array) -> None:
    """Add up these nodes' rows again. Each row of `extremes` is an extreme of `strength`."""
    for node in nodes:
        old = strength[node]
        strength[node] = row_strength(rows, node)
        for place in range(len(extremes)):
            _follow_extreme(extremes[place], old, strength[node])


class Graph:
    """Holds the arcs between `n` node numbers, of which `nodes` are in use and the rest are holes.

    Arrays indexed by node are longer than `n`, to leave room for new nodes. `loop` is the weight of
    a node's edge to itself, and `strength` its total out-weight, or 1 for a dead end. What only
    some queries read is made on first use, and follows updates from then on.
    """

    # With a half-life, this turns a stored weight into the weight as of the latest event.
    weight_scale = 1.0

    def __init__(
        self, sides: tuple[Adjacency, Adjacency], n: int, strength: Array, loop: Array | None
    ) -> None:
        """`sides` are the out-rows and the in-rows, which are one object if undirected."""
        self._out, self._in = sides
        self.n = self.nodes = n
        self.directed = self._out is not self._in
        self._set_totals(strength, loop)

    def _set_totals(self, strength: Array, loop: Array | None) -> None:
        self.strength = strength
        self.loop = np.zeros(self.capacity) if loop is None else loop
        self.loops = 0 if loop is None else int(np.count_nonzero(loop[: self.n]))
        self._volume: Array | None = None
        self._in_strength: Array | None = None
        # The greatest out-strength and the least in-strength, neither of them known yet.
        self._extremes = np.array([[1.0, 0, 0], [-1.0, 0, 0]])

    @classmethod
    def from_edges(cls, edges: EdgeList, cancel: Cancel = NEVER) -> "Graph":
        """Build a graph. Repeated edges add up if they have weights, and otherwise count once."""
        if len(edges.ids) > MAX_NODES:
            raise TooLarge(f"a graph holds at most {MAX_NODES:,} nodes")
        return cls.from_rows(*sorted_rows(edges, cancel), len(edges.ids), edges.directed, cancel)

    @classmethod
    def from_rows(
        cls, rows: Rows, arcs: int, n: int, directed: bool, cancel: Cancel = NEVER
    ) -> "Graph":
        """Build a graph from packed out-rows that have `roomy(n)` spans."""
        out = Adjacency(rows, arcs)
        into = Adjacency(transposed(rows, n, cancel), arcs) if directed else out
        return cls((out, into), n, *_totals(out, n, roomy(n)))

    @classmethod
    def from_in_rows(cls, rows: Rows, arcs: int, n: int, cancel: Cancel = NEVER) -> "Graph":
        """Build a directed graph from packed in-rows that have `roomy(n)` spans."""
        out = Adjacency(transposed(rows, n, cancel), arcs)
        return cls((out, Adjacency(rows, arcs)), n, *_totals(out, n, roomy(n)))

    @property
    def out(self) -> Rows:
        return self._out.rows

    @property
    def into(self) -> Rows:
        return self._in.rows

    @property
    def weighted(self) -> bool:
        return len(self.out.weight) > 0

    @property
    def capacity(self) -> int:
        """How many nodes the arrays have room for."""
        return len(self.out.span)

    @property
    def arcs(self) -> int:
        """How many arcs there are. An undirected edge is two, unless it is a loop."""
        return self._out.arcs

    @property
    def edges(self) -> int:
        """How many pairs of nodes are joined, by however many types of edge."""
        return self.arcs if self.directed else (self.arcs + self.loops) // 2

    @property
    def dead_ends(self) -> int:
        return self.nodes - self._out.used_rows

    @property
    def degree(self) -> Array:
        """The length of each node's out-row."""
        return self.out.span[: self.n, 1]

    @property
    def packings(self) -> int:
        """A count that rises whenever all out-rows move to other slots."""
        return self._out.packings

    @property
    def volume(self) -> Array:
        """The `volumes` of the strengths. Only the trees of an undirected graph need them."""
        if self._volume is None:
            self._volume = volumes(self.strength[: self.n], self.capacity)
        return self._volume

    @property
    def in_strength(self) -> Array:
        """Each node's total in-weight, or 1 if it has none."""
        if self.directed and self._in_strength is None:
            nodes = np.arange(self.n, dtype=np.uint32)
            self._in_strength = strengths(self.into, nodes, self.capacity)
        return self.strength if self._in_strength is None else self._in_strength

    @property
    def most_strength(self) -> float:
        if self.n and self._extremes.item(0, _HOLDERS):  # every query asks, so this is kept quick
            return float(self._extremes.item(0, _VALUE))
        return _extreme_of(self._extremes[0], self.strength[: self.n])

    @property
    def least_in_strength(self) -> float:
        return _extreme_of(self._extremes[1], self.in_strength[: self.n])

    @property
    def _sides(self) -> tuple[Adjacency, ...]:
        return (self._out, self._in) if self.directed else (self._out,)

    @property
    def nbytes(self) -> int:
        columns = self.strength, self.loop if self.loops else None, self._volume, self._in_strength
        column_bytes = sum(8 * self.n for column in columns if column is not None)
        return column_bytes + sum(side.nbytes(self.n) for side in self._sides)

    def edit_bytes(self, sources: Array, targets: Array, n: int, weighted: bool) -> int:
        """Return the most memory that growing to `n` numbers and editing these arcs takes.

        `weighted` says whether the graph needs weights by then.
        """
        more_per_slot = _WEIGHT_BYTES if weighted and not self.weighted else 0
        needed = self._out.edit_bytes(sources, n, more_per_slot)
        if self.directed:
            needed += self._in.edit_bytes(targets, n, more_per_slot)
        copied_nodes = n if n > self.capacity else n - self.n
        return needed + copied_nodes * (16 + 13 * len(self._sides))

    def reweight_bytes(self) -> int:
        """Return the most memory that `reweight` takes."""
        return sum(side.packed_bytes(self.n) for side in self._sides) + 28 * self.n

    def frozen_out(self) -> Rows:
        """Return the out-rows in a form that updates leave alone. Arcs are shared."""
        return self._out.frozen(self.n)

    def frozen(self) -> "Graph":
        """Return as much as forests read, in a copy that updates leave alone. Arcs are shared."""
        graph = copy.copy(self)
        graph._out = graph._in = Adjacency(self._out.frozen(self.n), self.arcs)
        if self.directed:
            graph._in = Adjacency(self._in.frozen(self.n), self.arcs)
        else:
            graph._volume = self.volume[: self.n].copy()
        return graph

    def weights_of(self, sources: Array, targets: Array) -> Array:
        """Return each arc's weight, or 0 if it is absent. The nodes must exist."""
        return self._out.weights_of(sources, targets)

    def arcs_at(self, nodes: Array) -> Arcs:
        """Return each arc that leaves or enters these nodes, with the weight that removes it."""
        leaving = _packed_arcs(self.out, nodes)
        entering = _packed_arcs(self.into, nodes) if self.directed else leaving
        sources, targets = _unpacked(np.concatenate([leaving, entering << 32 | entering >> 32]))
        return Arcs(sources, targets, np.zeros(len(sources)))

    def resize(self, n: int, nodes: int) -> None:
        """Grow to `n` node numbers, of which `nodes` are in use. New numbers have no arcs."""
        first = self.n
        self.n = n
        self.nodes = nodes
        if n > self.capacity:
            for side in self._sides:
                side.reserve_nodes(roomy(n))
            loop = grown(self.loop[:first], self.capacity) if self.loops else None
            self._set_totals(grown(self.strength[:first], self.capacity), loop)
        if n > first:
            added = np.arange(first, n, dtype=np.uint32)
            self._update_totals(added, added)

    def make_weighted(self) -> None:
        """Give every arc a weight of 1, so that other weights can be stored."""
        for side in self._sides:
            side.make_weighted()

    def edit(self, arcs: Arcs, owners: Array) -> None:
        """Set the weights of distinct arcs. `owners` are their distinct sources."""
        sources, targets, weights = arcs
        is_loop = sources == targets
        if np.count_nonzero(is_loop):
            nodes = sources[is_loop]
            self.loops -= int(np.count_nonzero(self.loop[nodes]))
            self.loop[nodes] = weights[is_loop]
            self.loops += int(np.count_nonzero(self.loop[nodes]))
        self._out.edit(sources, targets, weights, self.n)
        if self.directed:
            self._in.edit(targets, sources, weights, self.n)
        self._update_totals(owners, targets)

    def reweight(self, reweighting: Reweighting) -> None:
        """Give every arc the positive weight that `reweighting` returns for it."""
        self._out.reweight(self.n, reweighting)
        if self.directed:
            self._in.reweight(self.n, lambda into, out, old: reweighting(out, into, old))
        self._set_totals(*_totals(self._out, self.n, self.capacity))

    def _update_totals(self, owners: Array, targets: Array) -> None:
        """Add up the out-rows of `owners` and the in-rows of `targets`, which may repeat."""
        extremes = self._extremes[:1] if self.directed else self._extremes
        _update_strengths(self.out, owners, self.strength, extremes)
        if self._volume is not None:
            self._volume[owners] = volumes(self.strength[owners])
        if self._in_strength is not None:
            _update_strengths(self.into, distinct(targets), self._in_strength, self._extremes[1:])


def _totals(out: Adjacency, n: int, capacity: int) -> tuple[Array, Array | None]:
    """Return each node's strength, and the weight of its loop if any node has one."""
    nodes = np.arange(n, dtype=np.uint32)
    loop = out.weights_of(nodes, nodes)
    return strengths(out.rows, nodes, capacity), grown(loop, capacity) if loop.any() else None


def _packed_arcs(rows: Rows, nodes: Array) -> Array:
    """Return each arc of these nodes' rows as its owner · 2³² + its other end."""
    span = rows.span[nodes]
    return (nodes.astype(np.uint64) << 32).repeat(span[:, 1]) | gathered(span, rows.neighbour)


def _unpacked(packed: Array) -> tuple[Array, Array]:
    pairs = distinct(packed)
    return (pairs >> 32).astype(np.uint32), pairs.astype(np.uint32)


def distinct_pairs(sources: Array, targets: Array) -> tuple[Array, Array]:
    """Return the sources and targets of these pairs of nodes, sorted and without repeats."""
    return _unpacked(sources.astype(np.uint64) << 32 | targets)


def distinct(values: Array) -> Array:
    """Return what `np.unique` does, at a fraction of its cost."""
    ordered = values.copy()
    ordered.sort()
    is_first = np.empty(len(ordered), bool)
    is_first[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
    return ordered[is_first]
