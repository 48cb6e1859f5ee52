"""Adapted forests, kept by α in an LRU bounded in bytes."""

import threading
from collections import Counter, OrderedDict
from dataclasses import dataclass, field

from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.forests import StackIndex

DEFAULT_BUDGET = 2 * 2**30
_MAX_ENTRIES = 32  # every update repairs them all
_BUSY = 3  # queries at one α before it is adapted in the background


@dataclass
class _Entry:
    forests: StackIndex
    filling: threading.Lock = field(default_factory=threading.Lock)


class ForestCache:
    """Safe among readers. Those that want the same α share one adaptation, a forest at a time."""

    def __init__(self, meta: StackIndex, seed: int, budget: int = DEFAULT_BUDGET) -> None:
        self.meta, self.budget = meta, budget
        self.hits = self.misses = self.adaptations = 0
        self._seed = seed
        self._entries: OrderedDict[float, _Entry] = OrderedDict()
        self._demand: Counter[float] = Counter()
        self._lock = threading.Lock()

    def all(self) -> list[StackIndex]:
        """The meta-index and everything cached, partly filled ones too."""
        with self._lock:
            return [self.meta, *(entry.forests for entry in self._entries.values())]

    @property
    def nbytes(self) -> int:
        return sum(forests.nbytes for forests in self.all()[1:])

    def is_warm(self, alpha: float) -> bool:
        entry = self._entries.get(alpha)
        return alpha == self.meta.alpha or (entry is not None and entry.forests.complete)

    def get(self, alpha: float, cancel: Cancel = NEVER) -> StackIndex:
        if alpha == self.meta.alpha:
            self.hits += 1
            return self.meta
        entry = self._entry(alpha)
        if entry.forests.complete:
            self.hits += 1
        else:
            self.misses += 1
        while not entry.forests.complete:
            self._advance(entry, cancel)
        return entry.forests

    def want(self, alpha: float) -> None:
        """Note a query that had to do without this α's forests."""
        with self._lock:
            self.misses += 1
            if len(self._demand) > 1024:
                self._demand.clear()
            self._demand[alpha] += 1

    def maintain(self, cancel: Cancel = NEVER) -> bool:
        """Adapt one forest for the busiest cold α; False if there is none."""
        with self._lock:
            busiest = self._demand.most_common(1)
        if not busiest or busiest[0][1] < _BUSY or self.meta.nbytes > self.budget:
            return False
        alpha = busiest[0][0]
        entry = self._entry(alpha)
        self._advance(entry, cancel)
        if entry.forests.complete:
            with self._lock:
                del self._demand[alpha]
        return True

    def trim(self) -> None:
        with self._lock:
            self._trim()

    def _trim(self) -> None:
        while len(self._entries) > min(_MAX_ENTRIES, self.budget // max(self.meta.nbytes, 1)):
            self._entries.popitem(last=False)

    def _entry(self, alpha: float) -> _Entry:
        with self._lock:
            entry = self._entries.get(alpha)
            if entry is None:
                entry = _Entry(StackIndex(self.meta.graph, self._seed, self.meta.count, alpha))
                self._entries[alpha] = entry
            self._entries.move_to_end(alpha)
            self._trim()
            return entry

    def _advance(self, entry: _Entry, cancel: Cancel) -> None:
        with cancel.holding(entry.filling):
            forests = entry.forests
            if not forests.complete:
                larger = [f for f in self.all() if f.alpha > forests.alpha and f.complete]
                forests.fill(
                    forests.ready, min(larger, key=lambda f: f.alpha, default=None), cancel
                )
                forests.ready += 1
                self.adaptations += forests.complete
