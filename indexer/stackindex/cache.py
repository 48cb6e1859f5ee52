"""The forests that are in memory: by α, in an LRU bounded in bytes, and only once they are wanted.

Updates leave them behind, with a journal, and `get` catches up. A set that nobody gets is dropped
once its journal is void, so it has cost the updates next to nothing.
"""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.graph.graph import Graph
from indexer.graph.journal import Journal, OldRows
from indexer.settings import IndexSettings
from indexer.stackindex.forests import ForestArrays, StackIndex, sample
from indexer.stackindex.stored import Reader, StoredForests

DEFAULT_BUDGET = 2 * 2**30
_MAX_ENTRIES = 32  # every update writes in the journal of each
_BUSY = 3  # queries at one α before it is adapted in the background
# Forests save a query a few sweeps at best, so it should spend less than one on catching up.
_SWEEP_SHARE, _LEAST_WORK = 4, 2**16


def _unlimited(size: int, cancel: Cancel) -> AbstractContextManager[object]:
    return nullcontext()


@dataclass
class _Entry:
    forests: StackIndex
    journal: Journal
    work_per_row: float  # the work of repairing one row, lately
    pending: tuple[Graph, OldRows] | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def is_current(self, graph: Graph) -> bool:
        return self.journal.is_empty(graph) and not self.pending and self.forests.complete

    def repair(self, graph: Graph, old: OldRows, cancel: Cancel) -> None:
        ready = self.forests.ready
        work = self.forests.repair(graph, old, cancel)
        if ready and len(old.nodes):
            self.work_per_row = (
                self.work_per_row + work * self.forests.count / ready / len(old.nodes)
            ) / 2


class ForestCache:
    """Safe among readers. Those that want the same α share one adaptation."""

    def __init__(self, graph: Graph, settings: IndexSettings, read: Reader | None = None) -> None:
        self.budget = DEFAULT_BUDGET
        # Entered with the bytes of the forests that are about to be made. It may wait, or refuse.
        self.room: Callable[[int, Cancel], AbstractContextManager[object]] = _unlimited
        self.hits = self.misses = self.adaptations = 0
        self._graph, self._settings = graph, settings
        self._read, self._since_stored = read, Journal(graph)
        self._entries: OrderedDict[float, _Entry] = OrderedDict()
        self._demand: Counter[float] = Counter()
        self._lock = threading.Lock()

    @property
    def set_bytes(self) -> int:
        """What the forests of one α take."""
        return self._graph.n * self._settings.forests * (12 if self._graph.directed else 20)

    @property
    def nbytes(self) -> int:
        with self._lock:
            return self.set_bytes * sum(e.forests.ready > 0 for e in self._entries.values())

    def is_warm(self, alpha: float) -> bool:
        """Whether `get` would cost a query little."""
        entry = self._entries.get(alpha)
        if entry is None or entry.pending or not entry.forests.complete:
            return False
        # A hub's row is read in about half of the forests.
        work = max(
            len(entry.journal) * entry.work_per_row, entry.journal.arcs * entry.forests.count / 2
        )
        return work <= self._graph.arcs / _SWEEP_SHARE + _LEAST_WORK

    def get(self, alpha: float, cancel: Cancel = NEVER) -> StackIndex:
        entry, graph = self._entry(alpha), self._graph
        with cancel.holding(entry.lock):
            if entry.is_current(graph):
                self.hits, entry.forests.graph = self.hits + 1, graph
                return entry.forests
            if entry.pending:
                pending, entry.pending = entry.pending, None
                entry.repair(*pending, cancel)
            old, entry.journal = entry.journal.old_rows(), Journal(graph)
            entry.repair(graph, old, cancel)
            if entry.forests.complete:
                self.hits += 1
            else:
                self.misses += 1
                self._fill(entry.forests, self._nearest(alpha), self._stored(), cancel)
            return entry.forests

    def want(self, alpha: float) -> None:
        """Note a query that had to do without this α's forests."""
        with self._lock:
            self.misses += 1
            if len(self._demand) > 1024:
                self._demand.clear()
            self._demand[alpha] += 1

    def background_task(self) -> Callable[[Cancel], None] | None:
        """The work of warming the busiest cold α, if there is one.

        Ask beside readers. The work is on a frozen graph, so it may run beside updates too.
        """
        with self._lock:
            busiest = self._demand.most_common(1)
            if not busiest or busiest[0][1] < _BUSY or self.set_bytes > self.budget:
                return None
            del self._demand[alpha := busiest[0][0]]
        entry = self._entry(alpha)
        if self.is_warm(alpha) or not entry.lock.acquire(blocking=False):
            return None
        try:
            if entry.pending:  # of a chore that never ran
                entry.forests.ready = 0
            stored = None if entry.forests.complete else self._stored()
            entry.pending = self._graph.frozen(), entry.journal.old_rows()
            entry.journal = Journal(self._graph)
            return partial(self._work_on, entry, entry.pending, stored)
        finally:
            entry.lock.release()

    def stored(self, cancel: Cancel = NEVER) -> Iterator[ForestArrays]:
        """The forests of the stored α, up to date, with only one of them in memory at a time."""
        seed, count, alpha = self._settings.seed, self._settings.forests, self._settings.meta_alpha
        if alpha in self._entries:
            yield from map(self.get(alpha, cancel).forest, range(count))
            return
        stored = self._stored()
        for i in range(count):
            arrays = stored and stored.get(self._graph, i, cancel)
            yield arrays or sample(self._graph, seed, i, alpha, cancel)

    def hold(self, forests: StackIndex) -> None:
        """Take forests of the graph as it is now."""
        with self._lock:
            self._entries[forests.alpha] = self._new_entry(forests)

    def record(self, nodes: Array) -> None:
        """Before these nodes' rows change."""
        if self._read:
            self._since_stored.record(self._graph, nodes)
        if self._entries:
            with self._lock:
                for alpha, entry in list(self._entries.items()):
                    entry.journal.record(self._graph, nodes)
                    if entry.journal.overflowed:
                        del self._entries[alpha]
                self._trim()

    def inherit(self, other: "ForestCache") -> None:
        """Take over the forests of an equal graph, whose cache nobody is reading."""
        with other._lock:
            self._entries, other._entries = other._entries, OrderedDict()
            self._demand, self.budget = other._demand.copy(), other.budget
        self.hits, self.misses, self.adaptations = other.hits, other.misses, other.adaptations
        for entry in self._entries.values():
            if entry.lock.acquire(blocking=False):  # or else a chore has it, on a frozen graph
                entry.forests.graph = self._graph
                entry.lock.release()

    def clear(self) -> None:
        """Give the memory back. Queries keep the forests that they are reading."""
        with self._lock:
            self._entries.clear()

    def _trim(self) -> None:
        """The stored α is outside the budget."""
        adapted = [alpha for alpha in self._entries if alpha != self._settings.meta_alpha]
        kept = min(_MAX_ENTRIES, self.budget // max(self.set_bytes, 1))
        for alpha in adapted[: max(len(adapted) - kept, 0)]:
            del self._entries[alpha]

    def _new_entry(self, forests: StackIndex) -> _Entry:
        # Until a repair has been measured: a changed row loosens about a tree, of 1/α nodes.
        rate = forests.count * (1 + self._graph.arcs / max(self._graph.n, 1)) / forests.alpha
        return _Entry(forests, Journal(self._graph), rate)

    def _entry(self, alpha: float) -> _Entry:
        with self._lock:
            if (entry := self._entries.get(alpha)) is None:
                forests = StackIndex(
                    self._graph, self._settings.seed, self._settings.forests, alpha
                )
                entry = self._entries[alpha] = self._new_entry(forests)
                self._trim()
            else:
                self._entries.move_to_end(alpha)
            return entry

    def _stored(self) -> StoredForests | None:
        if self._read is None or self._since_stored.overflowed:
            return None
        settings = self._settings
        return StoredForests(
            self._read, self._since_stored.old_rows(), settings.seed, settings.meta_alpha
        )

    def _nearest(self, alpha: float) -> StackIndex | None:
        """The forests of the least larger α, among those that are up to date."""
        with self._lock:
            larger = sorted(item for item in self._entries.items() if item[0] > alpha)
        for _, entry in larger:
            if entry.lock.acquire(blocking=False):
                current = entry.is_current(self._graph)
                entry.lock.release()
                if current:
                    return entry.forests
        return None

    def _work_on(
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
                    entry.pending, entry.forests.graph = None, self._graph

    def _fill(
        self,
        forests: StackIndex,
        parent: StackIndex | None,
        stored: StoredForests | None,
        cancel: Cancel,
    ) -> None:
        if parent or (stored and stored.alpha < forests.alpha):
            stored = None
        missing = range(forests.ready, forests.count)
        with self.room(self.set_bytes * len(missing) // forests.count, cancel):
            for i in missing:
                arrays = stored and stored.get(forests.graph, i, cancel)
                if parent:
                    forests.fill(i, (parent.arrays.next[i], parent.arrays.stack[i]), cancel)
                elif arrays and forests.alpha == self._settings.meta_alpha:
                    forests.put(i, arrays)
                else:
                    forests.fill(i, arrays and (arrays.next, arrays.stack), cancel)
                forests.ready = i + 1
                self.adaptations += forests.complete
