"""Stores where each node's first degree(u) walks end, which is FORA+'s index (Wang et al., 2019).

Walk j of u is a function of the graph and the seed. So a query that needs the walks of the current
graph may run those that a table lacks, and gets the same result.

An update leaves the default α's table as it is, and only journals the arcs that it edits. Estimates
then correct the old walks (see `corrections`), at a cost that grows with the table's age. Once that
has cost as much as a new table would, one is made in the background. Tables of other α are filled
by the queries themselves, and last until the next update.
"""

import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array, inline, kernel
from indexer.draws import WALKS, stop_level, stream
from indexer.fora.corrections import NO_DIFFERENCES, ArcJournal, Differences
from indexer.fora.walker import MAX_WALKERS, Walkers, empty_walkers, launch, move, retire_stopped
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, spans
from indexer.lru import LRU

DEFAULT_ALPHA = 0.15
_OTHER_TABLES = 4
_SLICE = 2**16  # walks in one background task: about 10 ms
# A correction takes as long as 8 to 14 walks of a new table, with the work that its noise causes.
_CORRECTION_COST = 12
# With more edits than this share of the arcs, running walks afresh is as cheap as correcting them.
_EDITED_SHARE, _LEAST_EDITS = 32, 64
_PAUSE = 1.0  # seconds without an update, after which the next is not expected soon

Room = Callable[[int, Cancel], AbstractContextManager[object]]


class WalkTable(NamedTuple):
    """Holds stored walks in the form that kernels read. Nodes beyond `span` have none."""

    ends: Array  # uint32 [slot]: a walk's endpoint plus one, or 0 if it has not been run
    span: Array  # uint32 [node, (the slot of its walk 0, its number of walks)]


NO_TABLE = WalkTable(np.empty(0, np.uint32), np.empty((0, 2), np.uint32))


@inline
def stored_at(table: WalkTable, node: int) -> tuple[int, int]:
    """Return the slot of a node's first stored walk, and how many it has."""
    if node >= len(table.span):
        return 0, 0
    return int(np.int64(table.span[node, 0])), int(np.int64(table.span[node, 1]))


@kernel
def _run_walks(
    rows: Rows, first: int, last: int, draws: tuple[np.uint64, int], walkers: Walkers, ends: Array
) -> None:
    """Run a walk for each arc of a range of nodes, and write their endpoints plus one in order."""
    key, stop_threshold = draws
    node = first
    number = going = started = 0
    while True:
        while going < MAX_WALKERS and node < last:
            if number == rows.span[node, 1]:
                node += 1
                number = 0
            else:
                launch(walkers, going, key, node, number, started)
                going += 1
                started += 1
                number += 1
        if going == 0:
            return
        move(rows, walkers, going)
        moved = going
        going = retire_stopped(rows, walkers, going, stop_threshold)
        for place in range(moved - going):
            ends[walkers.ended[place, 0]] = walkers.ended[place, 1] + 1


def _sample(rows: Rows, seed: int, first: int, last: int, alpha: float) -> Array:
    ends = np.empty(int(rows.span[first:last, 1].sum()), np.uint32)
    _run_walks(rows, first, last, (stream(seed, WALKS), stop_level(alpha)), empty_walkers(), ends)
    return ends


def sample(graph: Graph, seed: int, first: int, last: int) -> Array:
    """Run the default α's walks of a range of nodes, and return their endpoints plus one."""
    return _sample(graph.out, seed, first, last, DEFAULT_ALPHA)


class _Walks:
    """Holds the default α's walks on one version of a graph. Equal indexes may share it."""

    def __init__(self, count: int, table: WalkTable = NO_TABLE, rows: Rows | None = None) -> None:
        """Take a full `table`, or frozen `rows` on which `run_slice` is to run the walks."""
        self.count = count
        self.table = table
        self._rows = rows
        self._next_node = 0
        self._lock = threading.Lock()

    @property
    def complete(self) -> bool:
        return self._rows is None

    def run_slice(self, seed: int, room: Room, cancel: Cancel) -> None:
        with cancel.holding(self._lock):
            if (rows := self._rows) is None:
                return
            n = len(rows.span)
            if self.table is NO_TABLE:
                with room(4 * self.count + 8 * n, cancel):
                    # Filled, so that the memory is seen to be in use when the reservation ends.
                    ends = np.full(self.count, 0, np.uint32)
                    self.table = WalkTable(ends, spans(rows.span[:, 1], n))
            first = self._next_node
            slots = self.table.span[first : first + _SLICE, 0]
            start = int(slots[0])
            last = first + int(slots.searchsorted(start + _SLICE))
            ends = _sample(rows, seed, first, last, DEFAULT_ALPHA)
            self.table.ends[start : start + len(ends)] = ends
            self._next_node = last
            if last == n:
                self._rows = None


@dataclass
class _Generation:
    """Pairs walks with the edits that one index has seen since the version that they belong to."""

    walks: _Walks
    journal: ArcJournal
    corrections: int = 0  # that queries have made

    def copy(self) -> "_Generation":
        return _Generation(self.walks, self.journal.copy(), self.corrections)


class WalkIndex:
    """Gives queries their tables of walks.

    `record` and `drop` need the index to themselves. Readers may call the other methods at once.
    """

    def __init__(self, graph: Graph, seed: int, ends: Array | None = None) -> None:
        """`ends` is the default α's full table for the graph, whose rows must be packed."""
        self._graph = graph
        self._seed = seed
        self._current: _Generation | None = None
        self._next: _Generation | None = None  # while the background makes it
        self._others: LRU[float, WalkTable] = LRU(_OTHER_TABLES)
        self._wanted = False  # a query has asked for a new table
        self._updated_at = -_PAUSE
        if ends is not None:
            walks = _Walks(graph.arcs, WalkTable(ends, graph.out.span))
            self._current = _Generation(walks, ArcJournal(DEFAULT_ALPHA))

    @property
    def nbytes(self) -> int:
        """The memory that all tables and journals take."""
        total = 4 * self._graph.arcs * len(self._others)
        for generation in filter(None, (self._current, self._next)):
            table = generation.walks.table
            total += 4 * min(len(table.ends), generation.walks.count) + generation.journal.nbytes
            if table.span is not self._graph.out.span:
                total += table.span.nbytes
        return total

    def has_table(self) -> bool:
        """Return whether `corrected_table` would give any walks. If not, a table will be made."""
        if self._current is None:
            self._wanted = True
        return self._current is not None

    def corrected_table(self) -> tuple[WalkTable, Differences]:
        """Return the default α's table at any age, and the differences that correct it."""
        if (current := self._current) is None:
            self._wanted = True
            return NO_TABLE, NO_DIFFERENCES
        return current.walks.table, current.journal.differences(self._graph)

    def count_corrections(self, corrections: int) -> None:
        """Note the corrections that a query has made, which bring a new table nearer."""
        if current := self._current:
            current.corrections += corrections

    def exact_table(self, alpha: float) -> WalkTable:
        """Return walks of the graph as it is now, if any. A query may fill in missing ones."""
        if alpha != DEFAULT_ALPHA:
            rows = self._graph.out
            return self._others.get_or_create(
                alpha, lambda: WalkTable(np.zeros(len(rows.neighbour), np.uint32), rows.span)
            )
        if (current := self._current) and not current.journal.edits:
            return current.walks.table
        # While updates go on, a new table would be out of date before it was finished.
        if time.monotonic() >= self._updated_at + _PAUSE:
            self._wanted = True
        return NO_TABLE

    def fill(self, alpha: float) -> None:
        """Run all walks of an α other than the default, ahead of its queries."""
        graph = self._graph
        ends = _sample(graph.out, self._seed, 0, graph.n, alpha)
        self._others.put(alpha, WalkTable(ends, spans(graph.degree, graph.n)))

    def record(self, sources: Array, targets: Array) -> None:
        """Journal distinct arcs that are about to be edited."""
        self._note_update()
        most_edits = self._most_edits() - len(sources)
        if (current := self._current) and current.journal.edits > most_edits:
            self._current = None
        if (upcoming := self._next) and upcoming.journal.edits > most_edits:
            self._next = None
        if generations := list(filter(None, (self._current, self._next))):
            self._copy_spans()
            old_weights = self._graph.weights_of(sources, targets)
            for generation in generations:
                generation.journal.record(sources, targets, old_weights)

    def drop(self) -> None:
        """Forget every table, for a change to the graph that `record` is not told of."""
        self._note_update()
        self._current = self._next = None

    def background_task(self, room: Room) -> Callable[[Cancel], None] | None:
        """Return the next slice of work on a new table, or None if no table is due.

        Call this as a reader. The task works on frozen rows, so it may run beside updates.
        """
        upcoming = self._next
        if upcoming and upcoming.walks.complete:
            self._current = upcoming
            self._next = upcoming = None
            self._wanted = False
        if upcoming is None and self._is_due():
            walks = _Walks(self._graph.arcs, rows=self._graph.frozen_out())
            self._next = upcoming = _Generation(walks, ArcJournal(DEFAULT_ALPHA))
            self._wanted = False
        return partial(upcoming.walks.run_slice, self._seed, room) if upcoming else None

    def share(self, other: "WalkIndex") -> None:
        """Use the walks of an equal index, unless those here are newer. It may have readers."""
        own, theirs = self._current, other._current
        if own and (not theirs or own.journal.edits < max(theirs.journal.edits, 1)):
            return
        other._copy_spans()
        upcoming = other._next
        self._current = theirs and theirs.copy()
        self._next = upcoming and upcoming.copy()
        self._wanted = other._wanted
        self._updated_at = other._updated_at

    def release(self) -> None:
        """Give back the tables of other α, and one that is half made. Safe at any time."""
        self._others.clear()
        self._next = None

    def _note_update(self) -> None:
        self._updated_at = time.monotonic()
        if len(self._others):
            self._others.clear()

    def _copy_spans(self) -> None:
        """Stop a stored table from borrowing the graph's spans, which edits change."""
        if (current := self._current) and not current.journal.edits:
            table = current.walks.table
            if table.span is self._graph.out.span:
                current.walks.table = table._replace(span=table.span[: self._graph.n].copy())

    def _most_edits(self) -> int:
        return max(self._graph.arcs // _EDITED_SHARE, _LEAST_EDITS)

    def _is_due(self) -> bool:
        """Return whether a new table is worth making.

        Corrections grow in proportion to a table's age. The total cost is then least if the table
        is replaced when they have cost as much as it did, whatever the rates of reads and writes.
        """
        if not self._graph.arcs:
            return False
        if (current := self._current) is None:
            return self._wanted
        if not current.journal.edits:
            return False
        # `record` drops a table that has too many edits, so one in use is replaced before that.
        will_be_missed = current.corrections > 0 and current.journal.edits > self._most_edits() / 2
        paid_for = _CORRECTION_COST * current.corrections >= self._graph.arcs
        return self._wanted or will_be_missed or paid_for
