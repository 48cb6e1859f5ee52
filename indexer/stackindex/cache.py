"""Keeps the forests that queries have wanted in memory, by α, in an LRU that is bounded in bytes.

An update only writes to each set's journal, and `get` repairs the set from that. A set that nobody
gets is dropped once its journal overflows, so it has cost the updates next to nothing.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.graph.graph import Graph
from indexer.graph.journal import Journal, OldRows
from indexer.lru import LRU
from indexer.settings import IndexSettings
from indexer.stackindex.forests import ForestArrays, StackIndex, sample
from indexer.stackindex.stored import Reader, StoredForests

DEFAULT_BUDGET = 2 * 2**30
_MAX_ENTRIES = 32  # every update writes in the journal of each
_BUSY = 3  # queries at one α before it is adapted in the background
_MAX_WANTED = 1024  # values of α whose demand is counted
# Forests save a query a few sweeps at best, so it should spend less than one on a repair.
_SWEEP_SHARE, _LEAST_WORK = 4, 2**16


def _unlimited(size: int, cancel: Cancel) -> AbstractContextManager[object]:
    return nullcontext()


@dataclass
class _Entry:
    """Holds the forests of one α, and the changes that they have yet to follow."""

    forests: StackIndex
    journal: Journal
    work_per_row: float  # of a repair, as a moving average
    # A repair that was handed to a background task. It comes before the changes in `journal`.
    pending: tuple[Graph, OldRows] | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def is_current(self, graph: Graph) -> bool:
        return self.journal.is_empty(graph) and not self.pending and self.forests.complete

    def take_old_rows(self, graph: Graph) -> OldRows:
        """Return what the journal holds, and begin a new one."""
        old = self.journal.old_rows()
        self.journal = Journal(graph)
        return old

    def repair(self, graph: Graph, old: OldRows, cancel: Cancel) -> None:
        ready = self.forests.ready
        work = self.forests.repair(graph, old, cancel)
        if ready and len(old.nodes):
            per_row = work * self.forests.count / ready / len(old.nodes)
            self.work_per_row = (self.work_per_row + per_row) / 2


class ForestCache:
    """Gives queries up-to-date forests for any α.

    It is safe among readers, and those that want the same α share one adaptation.
    """

    def __init__(self, graph: Graph, settings: IndexSettings, read: Reader | None = None) -> None:
        """`read` gives the forests of a snapshot of the graph as it is now."""
        self.budget = DEFAULT_BUDGET
        # Entered with the bytes that are about to be allocated. It may wait, or refuse.
        self.room: Callable[[int, Cancel], AbstractContextManager[object]] = _unlimited
        self.hits = self.misses = self.adaptations = 0
        self._graph = graph
        self._settings = settings
        self._read = read
        self._since_stored = Journal(graph)
        self._adapted: LRU[float, _Entry] = LRU(_MAX_ENTRIES)
        self._unadapted: LRU[float, _Entry] = LRU(1)  # the stored α, which is outside the budget
        self._demand: Counter[float] = Counter()
        self._demand_lock = threading.Lock()
        self._changed_rows = 0  # since demand last called for a background task

    @property
    def set_bytes(self) -> int:
        """The memory that the forests of one α take."""
        return self._graph.n * self._settings.forests * (12 if self._graph.directed else 20)

    @property
    def nbytes(self) -> int:
        """The memory that all forests take."""
        return self.set_bytes * sum(entry.forests.ready > 0 for _, entry in self._entries())

    def is_warm(self, alpha: float) -> bool:
        """Return whether `get` would cost a query little."""
        entry = self._lru(alpha).peek(alpha)
        if entry is None or entry.pending or not entry.forests.complete:
            return False
        by_rows = len(entry.journal) * entry.work_per_row
        by_arcs = entry.journal.arcs * entry.forests.count / 2  # a hub's row is read in about half
        return max(by_rows, by_arcs) <= self._affordable_work()

    def get(self, alpha: float, cancel: Cancel = NEVER) -> StackIndex:
        """Return an α's forests, after repairing, adapting or sampling them as need be."""
        entry = self._entry(alpha)
        graph = self._graph
        with cancel.holding(entry.lock):
            if entry.is_current(graph):
                self.hits += 1
                entry.forests.graph = graph
                return entry.forests
            if pending := entry.pending:
                entry.pending = None
                entry.repair(*pending, cancel)
            entry.repair(graph, entry.take_old_rows(graph), cancel)
            if entry.forests.complete:
                self.hits += 1
            else:
                self.misses += 1
                self._fill(entry.forests, self._nearest(alpha), self._stored(), cancel)
            return entry.forests

    def want(self, alpha: float) -> None:
        """Count a query that had to do without this α's forests."""
        with self._demand_lock:
            self.misses += 1
            if len(self._demand) > _MAX_WANTED:
                self._demand.clear()
            self._demand[alpha] += 1

    def background_task(self) -> Callable[[Cancel], None] | None:
        """Return the work of preparing the most wanted α, or None if none is wanted enough.

        Call this as a reader. The task works on a frozen graph, so it may run beside updates.
        """
        with self._demand_lock:
            if not self._demand:
                return None
            ((alpha, queries),) = self._demand.most_common(1)
            if queries < _BUSY or self.set_bytes > self.budget:
                return None
            del self._demand[alpha]
        rows_per_query = self._changed_rows / queries
        self._changed_rows = 0
        entry = self._entry(alpha)
        if rows_per_query * entry.work_per_row > self._affordable_work():
            return None  # updates come so fast that no query would find the forests warm
        if self.is_warm(alpha) or not entry.lock.acquire(blocking=False):
            return None
        try:
            if entry.pending:  # an earlier task never ran, so its changes are lost
                entry.forests.ready = 0
            stored = None if entry.forests.complete else self._stored()
            entry.pending = self._graph.frozen(), entry.take_old_rows(self._graph)
            return partial(self._prepare, entry, entry.pending, stored)
        finally:
            entry.lock.release()

    def stored(self, cancel: Cancel = NEVER) -> Iterator[ForestArrays]:
        """Yield the forests of the stored α, up to date, with one of them in memory at a time."""
        settings = self._settings
        alpha = settings.meta_alpha
        if alpha in self._unadapted:
            yield from map(self.get(alpha, cancel).forest, range(settings.forests))
            return
        stored = self._stored()
        for i in range(settings.forests):
            arrays = stored and stored.get(self._graph, i, cancel)
            yield arrays or sample(self._graph, settings.seed, i, alpha, cancel)

    def hold(self, forests: StackIndex) -> None:
        """Keep forests that were made for the graph as it is now."""
        self._lru(forests.alpha).put(forests.alpha, self._new_entry(forests))

    def record(self, nodes: Array) -> None:
        """Write these nodes' rows to every journal, before they change."""
        self._changed_rows += len(nodes)
        if self._read:
            self._since_stored.record(self._graph, nodes)
        if not (len(self._adapted) or len(self._unadapted)):
            return
        for alpha, entry in self._entries():
            entry.journal.record(self._graph, nodes)
            if entry.journal.overflowed:
                self._lru(alpha).pop(alpha)
        self._fit_budget()

    def inherit(self, other: "ForestCache") -> None:
        """Take over the forests of an equal graph, whose cache nobody is reading."""
        self._adapted, other._adapted = other._adapted, LRU(_MAX_ENTRIES)
        self._unadapted, other._unadapted = other._unadapted, LRU(1)
        with other._demand_lock:
            self._demand = other._demand.copy()
        self.budget = other.budget
        self.hits = other.hits
        self.misses = other.misses
        self.adaptations = other.adaptations
        for _, entry in self._entries():
            if entry.lock.acquire(blocking=False):  # or else a task has it, on a frozen graph
                entry.forests.graph = self._graph
                entry.lock.release()

    def clear(self) -> None:
        """Give the memory back. Queries keep the forests that they are reading."""
        self._adapted.clear()
        self._unadapted.clear()

    def _affordable_work(self) -> float:
        """Return the most that a query should spend on a repair."""
        return self._graph.arcs / _SWEEP_SHARE + _LEAST_WORK

    def _lru(self, alpha: float) -> LRU[float, _Entry]:
        return self._unadapted if alpha == self._settings.meta_alpha else self._adapted

    def _entries(self) -> list[tuple[float, _Entry]]:
        return self._unadapted.items() + self._adapted.items()

    def _fit_budget(self) -> None:
        """Evict what no longer fits. The budget may have changed, and sets grow with the graph."""
        self._adapted.resize(min(_MAX_ENTRIES, self.budget // max(self.set_bytes, 1)))

    def _new_entry(self, forests: StackIndex) -> _Entry:
        # Until a repair has been measured: a changed row detaches about a tree, of 1/α nodes.
        work_per_node = 1 + self._graph.arcs / max(self._graph.n, 1)
        return _Entry(forests, Journal(self._graph), forests.count * work_per_node / forests.alpha)

    def _entry(self, alpha: float) -> _Entry:
        def create() -> _Entry:
            settings = self._settings
            return self._new_entry(StackIndex(self._graph, settings.seed, settings.forests, alpha))

        self._fit_budget()
        return self._lru(alpha).get_or_create(alpha, create)

    def _stored(self) -> StoredForests | None:
        """Return the snapshot's forests, unless there are none or they are beyond repair."""
        if self._read is None or self._since_stored.overflowed:
            return None
        old = self._since_stored.old_rows()
        return StoredForests(self._read, old, self._settings.seed, self._settings.meta_alpha)

    def _nearest(self, alpha: float) -> StackIndex | None:
        """Return the forests of the least larger α, among those that are up to date."""
        larger = sorted(item for item in self._entries() if item[0] > alpha)
        for _, entry in larger:
            if entry.lock.acquire(blocking=False):
                current = entry.is_current(self._graph)
                entry.lock.release()
                if current:
                    return entry.forests
        return None

    def _prepare(
        self,
        entry: _Entry,
        pending: tuple[Graph, OldRows],
        stored: StoredForests | None,
        cancel: Cancel,
    ) -> None:
        with cancel.holding(entry.lock):
            if entry.pending is pending:  # or else a query came first
                try:
                    entry.repair(*pending, cancel)
                    self._fill(entry.forests, None, stored, cancel)
                finally:
                    entry.pending = None
                    entry.forests.graph = self._graph

    def _fill(
        self,
        forests: StackIndex,
        parent: StackIndex | None,
        stored: StoredForests | None,
        cancel: Cancel,
    ) -> None:
        """Make the missing forests: from `parent`, or else from the stored ones, or else afresh."""
        if parent or (stored and stored.alpha < forests.alpha):
            stored = None
        missing = range(forests.ready, forests.count)
        with self.room(self.set_bytes * len(missing) // forests.count, cancel):
            for i in missing:
                arrays = stored and stored.get(forests.graph, i, cancel)
                if parent:
                    forests.fill(i, (parent.arrays.next[i], parent.arrays.stack[i]), cancel)
                elif not arrays:
                    forests.fill(i, None, cancel)
                elif forests.alpha == self._settings.meta_alpha:
                    forests.put(i, arrays)
                else:
                    forests.fill(i, (arrays.next, arrays.stack), cancel)
                forests.ready = i + 1
                if forests.complete:
                    self.adaptations += 1
