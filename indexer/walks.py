"""The FORA+ index: where each of a node's first degree(u) walks ends.

Walk j of u is kept in the slot of u's arc j, as its endpoint plus one; 0 means missing. A missing
walk is simply run, with the same result, so a table may be filled lazily and by anyone.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from stackppr_server.indexer import trails
from stackppr_server.indexer.draws import WALKS, stop_level, stream
from stackppr_server.indexer.graph import Graph
from stackppr_server.indexer.kernel import Array, kernel, prefetch
from stackppr_server.indexer.rows import Rows, grown, slots
from stackppr_server.indexer.trails import Trails
from stackppr_server.indexer.walker import LANES, Lanes, lanes, launch, move, sift

DEFAULT_ALPHA = 0.15
_OTHER_TABLES = 4
_SLICE = 2**14  # walks in one slice of upkeep: about a millisecond
_UNTRACKED = trails.empty(0, 0)


@kernel
def _fill(
    rows: Rows,
    ends: Array,
    lists: Trails,
    walks: Lanes,
    draws: tuple[np.uint64, int],
    nodes: tuple[int, int],
    most: int,
) -> int:
    """Run missing walks of a range of nodes, about `most` of them, recording paths in `lists`.

    Returns the node to go on from, or −1 if the lists ran out of blocks.
    """
    (key, level), (node, last) = draws, nodes
    tracked = len(lists.head) > 0
    number = going = started = 0
    while True:
        while going < LANES and node < last and (started < most or number > 0):
            if number == rows.span[node, 1]:
                node, number = node + 1, 0
                continue
            slot = rows.span[node, 0] + number
            if ends[slot] == 0:
                launch(walks, going, key, node, number, slot)
                going, started = going + 1, started + 1
            number += 1
        if going == 0:
            return node
        if tracked and trails.spare(lists) < LANES + 2:
            return -1
        move(rows, walks, going)
        if tracked:
            for lane in range(going):
                prefetch(lists.head, 2 * walks.node[lane])
        moved, going = going, sift(rows, walks, going, level)
        for place in range(moved - going):
            tag, end = walks.ended[place, 0], walks.ended[place, 1]
            ends[tag] = end + 1
            if tracked and rows.span[end, 1] == 0:
                trails.record(lists, end, tag)
        if tracked:
            for lane in range(going):
                block = lists.head[walks.node[lane], 0]
                prefetch(lists.block, block * (trails.BLOCK + 1))
                prefetch(lists.born, block * trails.BLOCK)
            for lane in range(going):
                trails.record(lists, walks.node[lane], walks.tag[lane])


@kernel
def _forget(rows: Rows, ends: Array, lists: Trails, changed: Array) -> None:
    for node in changed:
        trails.clear(lists, node, ends, False)
        for slot in slots(rows, node):
            trails.drop(lists, ends, slot)


@kernel
def _pack(rows: Rows, ends: Array, first: int, last: int, packed: Array) -> None:
    place = 0
    for node in range(first, last):
        for slot in slots(rows, node):
            packed[place] = ends[slot]
            place += 1


def node_ranges(graph: Graph, count: int) -> Iterator[tuple[int, int]]:
    """At most `count` ranges of nodes that start about as many walks each."""
    cuts = np.searchsorted(np.cumsum(graph.degree), np.arange(1, count) * graph.arcs / count)
    bounds = np.unique([0, *cuts.tolist(), graph.n]).tolist()
    return pairwise(bounds)


class WalkIndex:
    """The default α's table is stored and repaired. Others fill as queries run their walks."""

    def __init__(self, graph: Graph, seed: int) -> None:
        self.graph = graph
        self.key = stream(seed, WALKS)
        self.ends = np.zeros(len(graph.out.neighbour), np.uint32)
        self._others: OrderedDict[float, Array] = OrderedDict()
        self._lists = _UNTRACKED
        self._lock = threading.Lock()  # for `_others`
        self._upkeep = threading.Lock()  # for `_lists`, among readers
        self._cursor = self._unchecked = self._swept = self._block_budget = 0

    @property
    def nbytes(self) -> int:
        tables = 4 * self.graph.arcs * (1 + len(self._others))
        if self._lists is _UNTRACKED:
            return tables
        blocks = int(self._lists.pool[0]) * (5 * trails.BLOCK + 4)
        return tables + blocks + self.graph.arcs + 8 * self.graph.n

    def table(self, alpha: float) -> Array:
        """Queries may write to any table but the default α's, whose paths must be on record."""
        if alpha == DEFAULT_ALPHA:
            return self.ends
        with self._lock:
            if alpha not in self._others:
                self._others[alpha] = np.zeros(len(self.ends), np.uint32)
            self._others.move_to_end(alpha)
            if len(self._others) > _OTHER_TABLES:
                self._others.popitem(last=False)
            return self._others[alpha]

    def fill(self, first: int, last: int, alpha: float = DEFAULT_ALPHA) -> None:
        """Run the missing walks of a range of nodes. For the default α, only before any update."""
        draws = self.key, stop_level(alpha)
        _fill(self.graph.out, self.table(alpha), _UNTRACKED, lanes(), draws, (first, last), 2**62)

    def packed(self, first: int, last: int) -> Array:
        """Endpoints plus one of a range of nodes, in the order of the packed graph's arcs."""
        packed = np.empty(int(self.graph.degree[first:last].sum()), np.uint32)
        _pack(self.graph.out, self.ends, first, last, packed)
        return packed

    def load(self, packed: Array) -> None:
        self.ends[: len(packed)] = packed
        self._unchecked = 0 if packed.all() else self.graph.n

    def track(self) -> None:
        """Record every walk's path, as an update needs. Costs about two builds, once."""
        with self._upkeep:
            if self._lists is not _UNTRACKED:
                return
            self._lists = trails.empty(self.graph.capacity, len(self.ends))
            ends = np.zeros(len(self.ends), np.uint32)  # readers keep the full table meanwhile
            try:
                self._refill(ends, 0, self.graph.n, 2**62)
            except BaseException:
                self._lists = _UNTRACKED  # with half the paths, an update would miss walks
                raise
            self.ends, self._unchecked = ends, 0
            self._block_budget = self._budget()

    def forget(self, changed: Array) -> None:
        """Before rows change: drop every walk that depends on them."""
        self.track()
        _forget(self.graph.out, self.ends, self._lists, changed)
        self._others.clear()

    def follow(self) -> None:
        """After nodes were added or rows changed."""
        lists, size = self._lists, len(self.graph.out.neighbour)
        if size > len(self.ends):
            self.ends = grown(self.ends, size)
            lists = lists._replace(generation=grown(lists.generation, size))
        if self.graph.capacity > len(lists.head):
            lists = lists._replace(head=grown(lists.head, self.graph.capacity))
        self._lists, self._unchecked = lists, self.graph.n

    def maintain(self) -> bool:
        """Do a slice of upkeep, beside readers; False if there was none to do."""
        if not self._unchecked:
            return False
        self.track()
        with self._upkeep:
            n = self.graph.n
            if self._swept or self._lists.pool[2] > self._block_budget:
                self.sweep()
            elif self._unchecked:
                first = self._cursor % n
                last = min(
                    n, first + self._unchecked, first + 16 * _SLICE * n // (self.graph.arcs + n) + 1
                )
                self._cursor = self._refill(self.ends, first, last, _SLICE)
                self._unchecked -= self._cursor - first
        return True

    def _budget(self) -> int:
        return int(self._lists.pool[2]) * 9 // 8 + 64

    def sweep(self) -> None:
        """Free the outdated entries of the next few nodes' lists."""
        n = self.graph.n
        last = min(n, self._swept + _SLICE * n // (self.graph.arcs + n) + 1)
        trails.sweep(self._lists, self._swept, last, self.ends)
        self._swept = last % n
        if last == n:
            self._block_budget = self._budget()

    def _refill(self, ends: Array, first: int, last: int, most: int) -> int:
        draws = self.key, stop_level(DEFAULT_ALPHA)
        while True:
            node = _fill(self.graph.out, ends, self._lists, lanes(), draws, (first, last), most)
            if node >= 0:
                return node
            # Walks cut off here start again; what they recorded twice does no harm.
            lists = self._lists
            expected = self.graph.n + int(self.graph.arcs / DEFAULT_ALPHA) // trails.BLOCK
            size = 2 * max(len(lists.block), expected, LANES)
            self._lists = lists._replace(
                block=grown(lists.block, size), born=grown(lists.born, size)
            )
