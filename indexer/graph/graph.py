"""The graph: rows in both directions, and each node's total weight."""

import copy
from typing import NamedTuple

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array, kernel
from indexer.errors import TooLarge
from indexer.graph.edges import EdgeList
from indexer.graph.rows import Adjacency, Rows, gathered, grown, roomy, strengths
from indexer.graph.sorting import sorted_rows, transposed

MAX_NODES = 2**31 - 1
VOLUME_BITS = 16


class Arcs(NamedTuple):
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
    """Strengths rounded so that sums of them are exact in any order.

    That lets a repair keep each tree's total equal to that of a fresh build.
    """
    volume = grown(strength, capacity or len(strength))
    _round(volume[: len(strength)].view(np.int64))
    return volume


class _Extreme:
    """The greatest of sign · values, which is sought again only when its last holder leaves it."""

    def __init__(self, sign: int) -> None:
        self._sign = sign
        self._known = 0.0, 0  # the value, and how many nodes have it

    def of(self, values: Array) -> float:
        if not self._known[1] and len(values):
            best = values.max() if self._sign > 0 else values.min()
            self._known = float(best), int(np.count_nonzero(values == best))
        return self._known[0] if len(values) else 1.0

    def follow(self, old: Array, new: Array) -> None:
        best, holders = self._known
        if holders and len(new):
            rival = self._sign * float((self._sign * new).max())
            if self._sign * rival > self._sign * best:
                best, holders = rival, 0
            else:
                holders -= int(np.count_nonzero(old == best))
            self._known = best, holders + int(np.count_nonzero(new == best))


class Graph:
    """`n` counts node numbers, holes too, and `nodes` those that are in use.

    Arrays indexed by node are longer than `n`, to leave room for new nodes. `loop` is the weight of
    a node's edge to itself, and `strength` its total out-weight, or 1 for a dead end. What only
    some queries read is made on first use, and follows updates from then on.
    """

    def __init__(
        self, sides: tuple[Adjacency, Adjacency], n: int, strength: Array, loop: Array | None
    ) -> None:
        """`sides` are the out-rows and the in-rows: the same object if undirected."""
        self._out, self._in = sides
        self.n = self.nodes = n
        self.directed = self._out is not self._in
        self.strength = strength
        self.loop = np.zeros(self.capacity) if loop is None else loop
        self.loops = 0 if loop is None else int(np.count_nonzero(loop[:n]))
        self._empty_rows = n - int(np.count_nonzero(self.degree))
        self._volume: Array | None = None
        self._in_strength: Array | None = None
        self._most, self._least = _Extreme(1), _Extreme(-1)

    @classmethod
    def from_edges(cls, edges: EdgeList, cancel: Cancel = NEVER) -> "Graph":
        """Repeated edges add up when they have weights, and count once when they have none."""
        if len(edges.ids) > MAX_NODES:
            raise TooLarge(f"a graph holds at most {MAX_NODES:,} nodes")
        return cls.from_rows(*sorted_rows(edges, cancel), len(edges.ids), edges.directed, cancel)

    @classmethod
    def from_rows(
        cls, rows: Rows, arcs: int, n: int, directed: bool, cancel: Cancel = NEVER
    ) -> "Graph":
        """From packed out-rows, with `roomy(n)` spans."""
        out, nodes = Adjacency(rows, arcs), np.arange(n, dtype=np.uint32)
        into = Adjacency(transposed(rows, n, cancel), arcs) if directed else out
        loop = out.weights_of(nodes, nodes)
        loops = grown(loop, roomy(n)) if loop.any() else None
        return cls((out, into), n, strengths(rows, nodes, roomy(n)), loops)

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
        return len(self.out.span)

    @property
    def arcs(self) -> int:
        return self._out.arcs

    @property
    def edges(self) -> int:
        return self.arcs if self.directed else (self.arcs + self.loops) // 2

    @property
    def dead_ends(self) -> int:
        return self._empty_rows - (self.n - self.nodes)

    @property
    def degree(self) -> Array:
        """The length of each node's out-row."""
        return self.out.span[: self.n, 1]

    @property
    def packings(self) -> int:
        """Rises whenever all out-rows move to other slots."""
        return self._out.packings

    @property
    def volume(self) -> Array:
        """See `volumes`. Only the trees of an undirected graph need them."""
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
        return self._most.of(self.strength[: self.n])

    @property
    def least_in_strength(self) -> float:
        return self._least.of(self.in_strength[: self.n])

    @property
    def nbytes(self) -> int:
        columns = (
            1 + bool(self.loops) + (self._volume is not None) + (self._in_strength is not None)
        )
        return 8 * columns * self.n + sum(side.nbytes(self.n) for side in {self._out, self._in})

    def frozen(self) -> "Graph":
        """As much as forests read, in a copy that updates leave alone. It shares the arcs."""
        graph = copy.copy(self)
        graph._out = graph._in = Adjacency(self._out.frozen(self.n), self.arcs)
        if self.directed:
            graph._in = Adjacency(self._in.frozen(self.n), self.arcs)
        else:
            graph._volume = self.volume[: self.n].copy()
        return graph

    def weights_of(self, sources: Array, targets: Array) -> Array:
        """Each arc's weight, 0 if it is absent. The nodes must exist."""
        return self._out.weights_of(sources, targets)

    def arcs_at(self, nodes: Array) -> Arcs:
        """Every arc that leaves or enters these nodes, once, with the weight that removes it."""
        leaving = _arcs_of(self.out, nodes)
        entering = _arcs_of(self.into, nodes) if self.directed else leaving
        pairs = distinct(np.concatenate([leaving, entering << 32 | entering >> 32]))
        return Arcs((pairs >> 32).astype(np.uint32), pairs.astype(np.uint32), np.zeros(len(pairs)))

    def resize(self, n: int, nodes: int) -> None:
        """New numbers have no arcs yet."""
        first, self.n, self.nodes = self.n, n, nodes
        if n > self.capacity:
            for side in {self._out, self._in}:
                side.reserve_nodes(roomy(n))
            self.strength = grown(self.strength[:first], self.capacity)
            self.loop = grown(self.loop[: first if self.loops else 0], self.capacity)
            self._volume = self._in_strength = None
            self._least = _Extreme(-1)
        self._empty_rows += n - first
        for column in (self.strength, self._volume, self._in_strength):
            if column is not None:
                column[first:n] = 1
        for extreme in (self._most, self._least):
            extreme.follow(self.strength[:0], self.strength[first:n])

    def make_weighted(self) -> None:
        for side in {self._out, self._in}:
            side.make_weighted()

    def edit(self, arcs: Arcs, owners: Array) -> None:
        """Set distinct arcs' weights. `owners` are their distinct sources."""
        sources, targets, weights = arcs
        if np.count_nonzero(loops := sources == targets):
            before, self.loop[sources[loops]] = self.loop[sources[loops]], weights[loops]
            self.loops += int(np.count_nonzero(weights[loops]) - np.count_nonzero(before))
        self._empty_rows += int(np.count_nonzero(self.degree[owners]))
        self._out.edit(sources, targets, weights, self.n)
        self._empty_rows -= int(np.count_nonzero(self.degree[owners]))
        old, new = self.strength[owners], strengths(self.out, owners)
        self.strength[owners] = new
        self._most.follow(old, new)
        if self._volume is not None:
            self._volume[owners] = volumes(new)
        if self.directed:
            self._in.edit(targets, sources, weights, self.n)
            if self._in_strength is None:
                return
            ends = distinct(targets)
            old, new = self._in_strength[ends], strengths(self.into, ends)
            self._in_strength[ends] = new
        self._least.follow(old, new)


def _arcs_of(rows: Rows, nodes: Array) -> Array:
    """Each as its owner · 2³² + its other end."""
    span = rows.span[nodes]
    return (nodes.astype(np.uint64) << 32).repeat(span[:, 1]) | gathered(span, rows.neighbour)


def distinct(values: Array) -> Array:
    """`np.unique`, at a fraction of its cost."""
    ordered = np.sort(values)
    fresh = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=fresh[1:])
    return ordered[fresh]
