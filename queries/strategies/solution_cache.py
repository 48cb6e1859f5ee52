"""This module caches the two vectors that take a solve over the whole graph and serve many queries.

They are the normalisers of scores to a target, and global PageRank. Queries that want the same
vector share one solve, and after an update the old vector is the next solve's first guess.
"""

import math
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from indexer.cancel import Cancel
from indexer.lru import LRU
from queries.query_state import Normalisers, QueryState
from queries.request import Seeds
from queries.strategies import solver
from queries.strategies.bounds import Approximation, Proof, Prover, largest_error

T = TypeVar("T")

# How many vectors are kept. Each takes 8 bytes a node.
_CACHED_NORMALISERS = 8
_CACHED_GLOBAL_RANKS = 4


@dataclass
class Entry(Generic[T]):
    """Holds one cached vector, and the lock of whoever solves for it."""

    value: T | None = None
    revision: int = -1  # of the index; an outdated value is still a good start
    solving: threading.Lock = field(default_factory=threading.Lock)


class SolutionCache(Generic[T]):
    """Keeps the most recently used solutions, and lets one query at a time work on each."""

    def __init__(self, capacity: int) -> None:
        self._entries: LRU[Hashable, Entry[T]] = LRU(capacity)

    @contextmanager
    def entry(self, key: Hashable, cancel: Cancel) -> Iterator[Entry[T]]:
        """Lock the key's entry, which may be empty or outdated, during a `with` block."""
        entry = self._entries.get_or_create(key, Entry)
        with cancel.holding(entry.solving):
            yield entry


class NormaliserCache:
    """Caches Σx of every source, by which scores to a target are divided.

    Without dead ends it is 1. On a directed graph that has some, it is the solution of the
    backward system with every node as a target, for each α and each revision of the index.
    """

    def __init__(self) -> None:
        self._cache: SolutionCache[Normalisers] = SolutionCache(_CACHED_NORMALISERS)

    def get(self, query: QueryState, error: float) -> Normalisers:
        """Return the sums within the relative `error`, as far as rounding allows."""
        graph, alpha = query.index.graph, query.system.alpha
        if not graph.dead_ends:
            return Normalisers(np.broadcast_to(1.0, graph.n), 0.0)
        # Rounding down to a power of 1,000 lets queries of similar accuracy share an entry.
        error = 1e3 ** math.floor(math.log(min(max(error, 1e-30), 1e-6), 1e3) + 1e-9)
        warm = query.options.method == "auto"  # named methods must repeat their last digits
        key = (alpha, error, warm) if graph.directed else (alpha, 0.0, False)
        with self._cache.entry(key, query.cancel) as entry:
            if entry.value is None or entry.revision != query.index.revision:
                if graph.directed:
                    entry.value = _solve_normalisers(query, error, entry.value if warm else None)
                else:
                    entry.value = Normalisers(np.where(graph.degree == 0, alpha, 1.0), 0.0)
                entry.revision = query.index.revision
            return entry.value


def _solve_normalisers(query: QueryState, error: float, old: Normalisers | None) -> Normalisers:
    strength = query.system.strength
    query = replace(query, start=Seeds(query.all_nodes(), strength))

    def prove(found: Approximation) -> Proof:
        proved = largest_error(query, found)
        return Proof(proved / error, proved)

    guess = np.where(query.index.graph.degree == 0, query.system.alpha, 1.0)
    if old is not None:
        guess[: len(old.sums)] = old.sums
    found, proof = solver.solve(query, prove, guess * strength)
    return Normalisers(np.maximum(found.values / strength, query.system.alpha), proof.error)


class GlobalRanks:
    """Caches global PageRank for each α. It is always solved, never sampled."""

    def __init__(self) -> None:
        self._cache: SolutionCache[Approximation] = SolutionCache(_CACHED_GLOBAL_RANKS)

    def solve(self, query: QueryState, prove: Prover) -> tuple[Approximation, Proof]:
        """Return the cached vector if it is accurate enough, or else solve on from it."""
        with self._cache.entry(query.system.alpha, query.cancel) as entry:
            old = entry.value
            if old and entry.revision == query.index.revision:
                proof = prove(old)
                if proof.error_ratio <= 1:
                    return old, proof
            guess = query.dense_start()
            if old:
                guess[: len(old.values)] = np.where(guess[: len(old.values)] > 0, old.values, 0)
            entry.value, proof = solver.solve(query, prove, guess)
            entry.revision = query.index.revision
            return entry.value, proof
