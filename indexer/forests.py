"""A StackIndex: ω forests of one α, which can be built, adapted from a larger α, and repaired."""

from typing import NamedTuple

import numpy as np

from stackppr_server.indexer import wilson
from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.draws import FORESTS, stop_level, stream
from stackppr_server.indexer.graph import Graph
from stackppr_server.indexer.kernel import Array, inline, kernel
from stackppr_server.indexer.rows import Rows, grown
from stackppr_server.indexer.wilson import Forest

_AFRESH = np.empty(0, np.int32), np.empty(0, np.int32)


class Forests(NamedTuple):
    keys: Array  # uint64 [forest]
    level: int
    next: Array  # int32 [forest, node]
    stack: Array  # int32 [forest, node]
    root: Array  # int32 [node, forest]: a query reads a node's roots from one cache line
    volume: Array  # float64 [forest, root]; no columns on a directed graph


@inline
def _member(forests: Forests, i: int) -> Forest:
    keys, level, following, stack, root, volume = forests
    return Forest(keys[i], level, following[i], stack[i], root[:, i], volume[i])


@kernel
def _unpop(
    rows: Rows, forests: Forests, volume: Array, changed: Array, heads: Array, scratch: Array
) -> None:
    for i in range(len(heads)):
        heads[i] = wilson.unpop(rows, _member(forests, i), volume, changed, scratch)


@kernel
def _resume(
    sides: tuple[Rows, Rows],
    forests: Forests,
    volume: Array,
    changed: Array,
    heads: Array,
    scratch: Array,
    cancel: Array,
) -> None:
    for i in range(len(heads)):
        wilson.resume(sides, _member(forests, i), volume, changed, heads[i], scratch, cancel)


def sample(
    graph: Graph, seed: int, number: int, alpha: float, cancel: Cancel = NEVER
) -> tuple[Array, Array, Array]:
    """Forest `number`, afresh: its next, stack and root."""
    following, stack, root = np.empty((3, graph.n), np.int32)
    key = stream(seed, FORESTS, number)
    _grow(
        graph, Forest(key, stop_level(alpha), following, stack, root, np.empty(0)), _AFRESH, cancel
    )
    return following, stack, root


def _grow(graph: Graph, forest: Forest, parent: tuple[Array, Array], cancel: Cancel) -> None:
    wilson.grow(graph.out, forest, graph.n, parent, np.empty(graph.n, np.int32), cancel.flag)
    cancel.check()


class StackIndex:
    """Forests are filled one at a time; the first `ready` are valid and follow updates."""

    def __init__(self, graph: Graph, seed: int, count: int, alpha: float, first: int = 0) -> None:
        self.graph, self.alpha, self.count = graph, alpha, count
        self.ready = 0
        size = graph.capacity
        self.arrays = Forests(
            np.array([stream(seed, FORESTS, first + i) for i in range(count)], np.uint64),
            stop_level(alpha),
            np.zeros((count, size), np.int32),
            np.zeros((count, size), np.int32),
            np.zeros((size, count), np.int32),
            np.zeros((count, 0 if graph.directed else size)),
        )

    @property
    def complete(self) -> bool:
        return self.ready == self.count

    @property
    def nbytes(self) -> int:
        return self.graph.n * self.count * (12 if self.graph.directed else 20)

    def fill(self, i: int, parent: "StackIndex | None" = None, cancel: Cancel = NEVER) -> None:
        """Make forest i: adapted from `parent`, whose α is larger, or else afresh."""
        own, n = self.arrays, self.graph.n
        root = np.empty(n, np.int32)
        forest = Forest(own.keys[i], own.level, own.next[i], own.stack[i], root, own.volume[i])
        start = _AFRESH if parent is None else (parent.arrays.next[i], parent.arrays.stack[i])
        _grow(self.graph, forest, start, cancel)
        own.root[:n, i] = root
        self._measure(i, root)

    def load(self, following: Array, stack: Array, root: Array) -> None:
        """Take stored forests, each array [forest, node]."""
        own, n = self.arrays, self.graph.n
        own.next[:, :n], own.stack[:, :n], own.root[:n] = following, stack, root.T
        for i in range(self.count):
            self._measure(i, np.ascontiguousarray(root[i], np.int32))
        self.ready = self.count

    def _measure(self, i: int, root: Array) -> None:
        if not self.graph.directed:
            wilson.measure(root, self.graph.volume, self.arrays.volume[i])

    def add_nodes(self, first: int) -> None:
        """Nodes from `first` on are new, and have no edges yet: each is a tree of its own."""
        own, graph = self.arrays, self.graph
        if (size := graph.capacity) > len(own.root):
            own = self.arrays = own._replace(
                next=grown(own.next, size, 1),
                stack=grown(own.stack, size, 1),
                root=grown(own.root, size),
                volume=own.volume if graph.directed else grown(own.volume, size, 1),
            )
        own.next[:, first : graph.n] = -1
        own.root[first : graph.n] = np.arange(first, graph.n)[:, None]
        if not graph.directed:
            own.volume[:, first : graph.n] = graph.volume[first : graph.n]

    def loosen(self, changed: Array, scratch: Array) -> Array:
        """The first half of a repair, on the old rows of `changed`. `repair` takes the result."""
        heads = np.empty(self.ready, np.int64)
        _unpop(self.graph.out, self.arrays, self.graph.volume, changed, heads, scratch)
        return heads

    def repair(self, changed: Array, heads: Array, scratch: Array) -> None:
        """The second half, on the new rows."""
        graph = self.graph
        sides = graph.out, graph.into
        _resume(sides, self.arrays, graph.volume, changed, heads, scratch, NEVER.flag)

    def remeasure(self) -> None:
        """Add up tree volumes anew, for weights too far apart for a repair to keep them exact."""
        for i in range(self.ready):
            self._measure(i, self.arrays.root[: self.graph.n, i].copy())
