"""Finished pushes from single nodes, kept for the sources and targets of `pairs` that recur.

(Vial and Subramanian, section 5.3.) An update outdates them all.
"""

import threading
from collections import OrderedDict
from typing import NamedTuple

from queries.kernels.push import PushVectors

DEFAULT_BUDGET = 2**28
_ENTRY_BYTES = 800  # the Python objects around the arrays


class Key(NamedTuple):
    alpha: float
    backward: bool
    node: int
    floor: float


class Pushed(NamedTuple):
    vectors: PushVectors  # packed: reserve and residue in the order of `touched`
    work: int  # what the push cost when it ran
    lineage: int  # stands for the other pushes that it could merge with; 0 for none

    @property
    def nbytes(self) -> int:
        return _ENTRY_BYTES + 20 * len(self.vectors.touched)


class PushCache:
    """An LRU bounded in bytes, safe among readers."""

    def __init__(self, budget: int = DEFAULT_BUDGET) -> None:
        self.budget = budget
        self.nbytes = self.hits = self.misses = 0
        self._cache: OrderedDict[Key, Pushed] = OrderedDict()
        self._revision = 0
        self._lock = threading.Lock()

    def get(self, revision: int, key: Key, lineage: int | None) -> Pushed | None:
        """A `lineage` of None takes any: each is valid, but they are not the same numbers."""
        with self._lock:
            self._follow(revision)
            found = self._cache.get(key)
            if found is None or lineage not in (None, found.lineage):
                self.misses += 1
                return None
            self.hits += 1
            self._cache.move_to_end(key)
            return found

    def put(self, revision: int, key: Key, pushed: Pushed) -> None:
        with self._lock:
            self._follow(revision)
            if (old := self._cache.pop(key, None)) is not None:
                self.nbytes -= old.nbytes
            self._cache[key] = pushed
            self.nbytes += pushed.nbytes
            while self.nbytes > self.budget:
                self.nbytes -= self._cache.popitem(last=False)[1].nbytes

    def _follow(self, revision: int) -> None:
        if revision != self._revision:
            self._cache.clear()
            self._revision, self.nbytes = revision, 0
