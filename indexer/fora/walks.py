"""The FORA+ index: where each of a node's first degree(u) walks ends.

Walk j of u is kept in the slot of u's arc j, as its endpoint plus one; 0 means missing. A missing
walk is simply run, with the same result, so a table may be filled lazily and by anyone.

An update has to drop the walks that passed through its nodes. Only trails can tell which those
are, at about 35 bytes an arc, so an update that finds none drops the whole table. If queries go on
asking for it, it is filled again in the background: with trails where they fit the budget, so that
later updates drop little, and otherwise whenever updates pause.
"""

import threading
import time
from collections import OrderedDict

import numpy as np

from indexer.compiler.kernel import Array, kernel, prefetch
from indexer.draws import WALKS, stop_level, stream
from indexer.fora import trails
from indexer.fora.trails import Trails
from indexer.fora.walker import MAX_WALKERS, Walkers, empty_walkers, launch, move, retire_stopped
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, gathered, grown, slots

DEFAULT_ALPHA = 0.15
_OTHER_TABLES = 4
_SLICE = 2**14  # walks in one slice of upkeep: about a millisecond
_PAUSE = 1.0  # seconds without an update, after which the next is not expected soon
_UNTRACKED = trails.empty(0, 0, 1)


@kernel
def _fill(
    rows: Rows,
    ends: Array,
    lists: Trails,
    walks: Walkers,
    draws: tuple[np.uint64, int],
    nodes: tuple[int, int],
    most: int,
) -> tuple[int, int]:
    """Run missing walks of a range of nodes, about `most` of them, recording paths in `lists`.

    If `most` is −1, all are run, and `ends` is packed and holds just these nodes' walks.
    Returns the node to go on from, or −1 if the lists ran out of blocks; and the walks that ended.
    """
    (key, level), (node, last) = draws, nodes
    tracked = len(lists.head) > 0
    number = going = started = 0
    while True:
        while going < MAX_WALKERS and node < last and (started < most or most < 0 or number > 0):
            if number == rows.span[node, 1]:
                node, number = node + 1, 0
                continue
            slot = started if most < 0 else rows.span[node, 0] + number
            if ends[slot] == 0:
                launch(walks, going, key, node, number, slot)
                going, started = going + 1, started + 1
            number += 1
        if going == 0:
            return node, started
        if tracked and trails.spare(lists) < MAX_WALKERS + 2:
            return -1, started - going
        move(rows, walks, going)
        if tracked:
            for lane in range(going):
                prefetch(lists.head, 2 * walks.node[lane])
        moved, going = going, retire_stopped(rows, walks, going, level)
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
def _forget(rows: Rows, ends: Array, lists: Trails, changed: Array) -> int:
    dropped = 0
    for node in changed:
        dropped += trails.clear(lists, node, ends, False)
        for slot in slots(rows, node):
            dropped += trails.drop(lists, ends, slot)
    return dropped


def sample(graph: Graph, seed: int, first: int, last: int) -> Array:
    """The stored walks of a range of nodes, afresh and packed."""
    ends = np.zeros(int(graph.degree[first:last].sum()), np.uint32)
    draws = stream(seed, WALKS), stop_level(DEFAULT_ALPHA)
    _fill(graph.out, ends, _UNTRACKED, empty_walkers(), draws, (first, last), -1)
    return ends


class WalkIndex:
    """The default α's table is stored and kept up. Others fill as queries run their walks."""

    def __init__(self, graph: Graph, seed: int, ends: Array | None = None) -> None:
        """`ends` is a full table, as long as the rows' slots."""
        self.graph, self.key = graph, stream(seed, WALKS)
        self._others: OrderedDict[float, Array] = OrderedDict()
        self._lock = threading.Lock()  # for `_others`
        self._upkeep = threading.Lock()  # for `_lists` and filling, among readers
        self._wanted, self._updated = False, -_PAUSE
        self._drop()
        if ends is not None:
            self.ends, self._missing = ends, 0

    def _drop(self) -> None:
        self.ends = np.zeros(len(self.graph.out.neighbour), np.uint32)
        self._lists, self._packings = _UNTRACKED, self.graph.packings
        self._missing = self.graph.arcs
        self._cursor = self._swept = self._block_budget = 0

    @property
    def nbytes(self) -> int:
        tables = 4 * self.graph.arcs * len(self._others)
        if self._lists is _UNTRACKED:
            return tables + 4 * (self.graph.arcs - self._missing)
        blocks = int(self._lists.pool[0]) * trails.BLOCK_BYTES
        return tables + blocks + 5 * self.graph.arcs + 8 * self.graph.n

    @property
    def stored_share(self) -> float:
        """How full the default α's table is. Asking counts as wanting it."""
        self._wanted = True
        return 1 - self._missing / max(self.graph.arcs, 1)

    @property
    def complete(self) -> bool:
        return not self._missing

    def table(self, alpha: float) -> Array:
        """Queries may write to any table but the default α's, whose paths may be on record."""
        if alpha == DEFAULT_ALPHA:
            self._wanted = True
            return self.ends
        with self._lock:
            if alpha not in self._others:
                self._others[alpha] = np.zeros(len(self.ends), np.uint32)
            self._others.move_to_end(alpha)
            if len(self._others) > _OTHER_TABLES:
                self._others.popitem(last=False)
            return self._others[alpha]

    def fill(self, first: int, last: int, alpha: float) -> None:
        """Run the missing walks of a range of nodes, for an α other than the default."""
        draws, nodes = (self.key, stop_level(alpha)), (first, last)
        _fill(self.graph.out, self.table(alpha), _UNTRACKED, empty_walkers(), draws, nodes, 2**62)

    def packed(self, first: int, last: int) -> Array:
        """Endpoints plus one of a range of nodes, in the order of the packed graph's arcs."""
        return gathered(self.graph.out.span[first:last], self.ends)

    def release(self) -> None:
        """Give back the trails, and the tables of other α once queries have done with them."""
        with self._lock:
            self._others.clear()
        if self._upkeep.acquire(blocking=False):
            self._lists, self._swept = _UNTRACKED, 0
            self._upkeep.release()

    def forget(self, changed: Array) -> None:
        """Before rows change: drop every walk that depends on them."""
        if (lists := self._lists) is not _UNTRACKED:
            self._missing += _forget(self.graph.out, self.ends, lists, changed)
        elif self._missing < self.graph.arcs:
            self._drop()
        self._others.clear()
        self._updated = time.monotonic()

    def follow(self, gained: int) -> None:
        """After nodes were added, or rows changed and gained so many arcs."""
        self._missing += gained
        if self._packings != self.graph.packings:
            self._drop()
        elif (lists := self._lists) is not _UNTRACKED and self.graph.capacity > len(lists.head):
            self._lists = lists._replace(head=grown(lists.head, self.graph.capacity))

    def tend(self, trail_bytes: int) -> bool:
        """Do a slice of upkeep, beside readers; False if there was none to do."""
        if not self._missing or not self._wanted:
            return False
        graph, n = self.graph, self.graph.n
        with self._upkeep:
            blocks = n + int(graph.arcs / DEFAULT_ALPHA) // trails.BLOCK
            fits = blocks * trails.BLOCK_BYTES <= trail_bytes
            if fits and self._missing == graph.arcs and self._lists is _UNTRACKED:
                self._lists = trails.empty(
                    graph.capacity, len(self.ends), 2 * blocks + 2 * MAX_WALKERS
                )
                self._block_budget = blocks
            if self._lists is _UNTRACKED and time.monotonic() < self._updated + _PAUSE:
                return False
            if self._swept or self._lists.pool[2] > self._block_budget:
                self.sweep()
            else:
                first = self._cursor % n
                self._cursor = self._refill(first, min(n, first + self._nodes_in(16 * _SLICE)))
            self._wanted = self._missing > 0  # until a query asks again
        return True

    def sweep(self) -> None:
        """Free the outdated entries of the next few nodes' trails."""
        last = min(self.graph.n, self._swept + self._nodes_in(_SLICE))
        trails.sweep(self._lists, self._swept, last, self.ends)
        self._swept = last % self.graph.n
        if not self._swept:
            self._block_budget = max(self._block_budget, int(self._lists.pool[2]) * 9 // 8 + 64)

    def _nodes_in(self, walks: int) -> int:
        return walks * self.graph.n // (self.graph.arcs + self.graph.n) + 1

    def _refill(self, first: int, last: int) -> int:
        draws, nodes = (self.key, stop_level(DEFAULT_ALPHA)), (first, last)
        while True:
            lists = self._lists
            node, ended = _fill(
                self.graph.out, self.ends, lists, empty_walkers(), draws, nodes, _SLICE
            )
            self._missing -= ended
            if node >= 0:
                return node
            # Walks cut off here start again; what they recorded twice does no harm.
            size = 2 * len(lists.block)
            self._lists = lists._replace(
                block=grown(lists.block, size), born=grown(lists.born, size)
            )
