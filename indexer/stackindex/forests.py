"""Samples the forests of one α, adapts them from a larger α, and repairs them after updates."""

from typing import NamedTuple

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array, kernel
from indexer.draws import FORESTS, stop_level, stream
from indexer.graph.graph import VOLUME_BITS, Graph, volumes
from indexer.graph.journal import OldRows
from indexer.graph.rows import NO_WEIGHTS, grown, strengths
from indexer.stackindex import wilson
from indexer.stackindex.repair import Repair, Scratch, repair_forest
from indexer.stackindex.wilson import Forest

_AFRESH = np.empty(0, np.int32), np.empty(0, np.int32)


class Forests(NamedTuple):
    """Holds all forests of one α, in the form that kernels read. See `Forest` for the fields."""

    keys: Array  # uint64 [forest]
    stop_threshold: int
    next: Array  # int32 [forest, node]
    stack: Array  # int32 [forest, node]
    root: Array  # int32 [node, forest]: a query reads a node's roots from one cache line
    volume: Array  # float64 [forest, root]; no columns on a directed graph


class ForestArrays(NamedTuple):
    """Holds one forest as a snapshot stores it. Each array has an int32 for every node."""

    next: Array
    stack: Array
    root: Array


@kernel
def _repair_one(repair: Repair, forests: Forests, i: int) -> int:
    keys, stop_threshold, successor, stack, root, volume = forests
    return repair_forest(
        repair, Forest(keys[i], stop_threshold, successor[i], stack[i], root[:, i], volume[i])
    )


def _keys(seed: int, first: int, count: int) -> Array:
    return np.array([stream(seed, FORESTS, first + i) for i in range(count)], np.uint64)


def _sample_into(graph: Graph, forest: Forest, parent: tuple[Array, Array], cancel: Cancel) -> None:
    wilson.sample_forest(
        graph.out, forest, graph.n, parent, np.empty(graph.n, np.int32), cancel.flag
    )
    cancel.check()


def sample(
    graph: Graph, seed: int, number: int, alpha: float, cancel: Cancel = NEVER
) -> ForestArrays:
    """Sample forest `number` afresh."""
    arrays = ForestArrays(*np.empty((3, graph.n), np.int32))
    key = stream(seed, FORESTS, number)
    _sample_into(graph, Forest(key, stop_level(alpha), *arrays, NO_WEIGHTS), _AFRESH, cancel)
    return arrays


def _scratch(size: int) -> Scratch:
    return Scratch(*np.zeros((4, size), np.int32))


def _repair_of(
    graph: Graph, old: OldRows, scratch: Scratch, keeps_volumes: bool, cancel: Cancel
) -> Repair:
    scratch.place[old.nodes] = np.arange(1, len(old.nodes) + 1)
    volume = old_volume = NO_WEIGHTS
    if keeps_volumes:
        volume = graph.volume
        old_volume = volumes(strengths(old.rows, np.arange(len(old.nodes), dtype=np.uint32)))
    return Repair(graph.out, graph.into, old, volume, old_volume, scratch, cancel.flag)


def repaired(
    arrays: ForestArrays, graph: Graph, old: OldRows, draws: tuple[int, int, float], cancel: Cancel
) -> ForestArrays:
    """Bring a forest of an earlier graph up to date. `draws` are its seed, number and α."""
    seed, number, alpha = draws
    first = len(arrays.next)  # the first new node
    if first < graph.n:
        arrays = ForestArrays(*(grown(row, graph.n) for row in arrays))
        arrays.next[first:] = -1
        arrays.root[first:] = np.arange(first, graph.n)
    if len(old.nodes):
        rows = arrays.next[None, :], arrays.stack[None, :], arrays.root.reshape(-1, 1)
        forests = Forests(_keys(seed, number, 1), stop_level(alpha), *rows, np.empty((1, 0)))
        _repair_one(_repair_of(graph, old, _scratch(graph.n), False, cancel), forests, 0)
        cancel.check()
    return arrays


class StackIndex:
    """Holds `count` forests of one α, which are filled one at a time.

    The first `ready` of them are valid for `graph` as it was at the last fill or repair.
    """

    def __init__(self, graph: Graph, seed: int, count: int, alpha: float, first: int = 0) -> None:
        """`first` is the number of the first forest, which selects its draws."""
        self.graph = graph
        self.alpha = alpha
        self.count = count
        self.ready = 0
        self._n = graph.n
        self._keys = _keys(seed, first, count)
        self._most_volume = 0.0  # of any tree
        self._least_volume = np.inf  # of any node that is in a tree with others
        self._allocate(0)  # until the first forest, whose maker has had to find the room

    def _allocate(self, size: int) -> None:
        self.arrays = Forests(
            self._keys,
            stop_level(self.alpha),
            np.zeros((self.count, size), np.int32),
            np.zeros((self.count, size), np.int32),
            np.zeros((size, self.count), np.int32),
            np.zeros((self.count, 0 if self.graph.directed else size)),
        )
        self._scratch = _scratch(size)

    def _allocated(self) -> Forests:
        if not len(self.arrays.root):
            # Room for new nodes lies between the forests and is touched with them, so it is small.
            self._allocate(self._n + self._n // 64 + 64)
        return self.arrays

    @property
    def complete(self) -> bool:
        """Whether every forest is ready."""
        return self.ready == self.count

    def forest(self, i: int) -> ForestArrays:
        """Return forest i, as views of `next` and `stack` and a copy of `root`."""
        own, n = self.arrays, self._n
        return ForestArrays(own.next[i, :n], own.stack[i, :n], own.root[:n, i].copy())

    def put(self, i: int, arrays: ForestArrays) -> None:
        """Take a forest that was sampled elsewhere as forest i."""
        own, n = self._allocated(), self._n
        own.next[i, :n], own.stack[i, :n], own.root[:n, i] = arrays
        self._sum_volumes(i, arrays.root)

    def fill(
        self, i: int, parent: tuple[Array, Array] | None = None, cancel: Cancel = NEVER
    ) -> None:
        """Make forest i: adapted from the `next` and `stack` of a larger α's, or else afresh."""
        own = self._allocated()
        root = np.empty(self._n, np.int32)
        forest = Forest(
            own.keys[i], own.stop_threshold, own.next[i], own.stack[i], root, own.volume[i]
        )
        _sample_into(self.graph, forest, parent or _AFRESH, cancel)
        own.root[: self._n, i] = root
        self._sum_volumes(i, root)

    def _sum_volumes(self, i: int, root: Array) -> None:
        if not self.graph.directed:
            wilson.sum_volumes(root, self.graph.volume, self.arrays.volume[i])
            if i == 0:
                self._most_volume = 0.0
                self._least_volume = np.inf
                self._bound_volumes(slice(self._n))

    def _bound_volumes(self, nodes: Array | slice) -> bool:
        """Widen the bounds on volumes for these nodes, and return whether sums stay exact.

        An isolated node does not count, since its volume is never added to another.
        """
        volume = self.graph.volume[nodes][self.graph.degree[nodes] > 0]
        self._most_volume += float(volume.sum())
        self._least_volume = float(volume.min(initial=self._least_volume))
        return self._most_volume < self._least_volume * 2 ** (52 - VOLUME_BITS)

    def repair(self, graph: Graph, old: OldRows, cancel: Cancel = NEVER) -> int:
        """Follow the graph through the changes in `old`, and return the work done, in arcs.

        If cancelled, the forests that were not reached cease to be ready.
        """
        self.graph = graph
        ready = self.ready
        self.ready = 0
        if not ready:
            self._n = graph.n
            self._allocate(0)
            return 0
        self._add_nodes()
        if not len(old.nodes):
            self.ready = ready
            return 0
        exact = graph.directed or self._bound_volumes(old.nodes)
        repair = _repair_of(graph, old, self._scratch, not graph.directed, cancel)
        work = 0
        try:
            for i in range(ready):
                work += _repair_one(repair, self.arrays, i)
                cancel.check()
                if not exact:
                    self._sum_volumes(i, self.arrays.root[: graph.n, i].copy())
                    work += graph.n
                self.ready = i + 1
        except BaseException:
            self._scratch = _scratch(len(self.arrays.root))
            raise
        self._scratch.place[old.nodes] = 0
        return work

    def _add_nodes(self) -> None:
        """Add each new node as it was created: without edges, and so as a tree of its own."""
        own, first, n = self.arrays, self._n, self.graph.n
        if n > len(own.root):
            size = n + n // 8
            own = self.arrays = own._replace(
                next=grown(own.next, size, 1),
                stack=grown(own.stack, size, 1),
                root=grown(own.root, size),
                volume=grown(own.volume, 0 if self.graph.directed else size, 1),
            )
            self._scratch = _scratch(size)
        if n > first:
            own.next[:, first:n] = -1
            own.volume[:, first:n] = 1
            own.root[first:n] = np.arange(first, n)[:, None]
        self._n = n
