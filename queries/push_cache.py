"""The push cache keeps finished pushes from single nodes, for nodes that recur in `pairs` queries.

The idea is from Vial and Subramanian (2019), section 5.3. Any update outdates the whole cache.
"""

import threading
from typing import NamedTuple

from indexer.lru import LRU
from queries.kernels.push import PushVectors

DEFAULT_BUDGET = 2**28
_ENTRY_BYTES = 800  # the Python objects around the arrays


class Key(NamedTuple):
    """Names a push: its α, direction and starting node, and the threshold at which it stopped."""

    alpha: float
    backward: bool
    node: int
    floor: float


class Pushed(NamedTuple):
    """Holds one finished push."""

    vectors: PushVectors  # packed: reserve and residue in the order of `touched`
    work: int  # what the push cost when it ran
    lineage: int  # a hash of the earlier pushes that it could merge with; 0 for none

    @property
    def nbytes(self) -> int:
        """The memory that the push takes."""
        return _ENTRY_BYTES + 20 * len(self.vectors.touched)


class PushCache:
    """Keeps the most recently used pushes within a budget of bytes. Threads may share it."""

    def __init__(self, budget: int = DEFAULT_BUDGET) -> None:
        self.hits = self.misses = 0
        self._pushes: LRU[Key, Pushed] = LRU(budget, lambda pushed: pushed.nbytes)
        self._revision = 0
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        """The memory that the cached pushes take."""
        return self._pushes.size

    def get(self, revision: int, key: Key, lineage: int | None) -> Pushed | None:
        """Return a cached push for this revision of the index, or None.

        Pushes of any lineage are valid, but differ in their digits. None accepts any lineage.
        """
        with self._lock:
            self._drop_outdated(revision)
            found = self._pushes.get(key)
            if found is None or lineage not in (None, found.lineage):
                self.misses += 1
                return None
            self.hits += 1
            return found

    def put(self, revision: int, key: Key, pushed: Pushed) -> None:
        """Keep a push that was run on this revision of the index."""
        with self._lock:
            self._drop_outdated(revision)
            self._pushes.put(key, pushed)

    def _drop_outdated(self, revision: int) -> None:
        if revision != self._revision:
            self._pushes.clear()
            self._revision = revision
