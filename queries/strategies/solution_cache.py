"""A few vectors that are costly to solve for. Queries that want the same one share a solve."""

import math
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from indexer.cancel import Cancel
from queries.query_state import Normalisers, QueryState
from queries.request import Seeds
from queries.strategies import solver
from queries.strategies.bounds import Approximation, Proof, Prover, largest_error

T = TypeVar("T")


@dataclass
class Entry(Generic[T]):
    value: T | None = None
    revision: int = -1  # of the index; an outdated value is still a good start
    solving: threading.Lock = field(default_factory=threading.Lock)


class SolutionCache(Generic[T]):
    def __init__(self, most: int) -> None:
        self._most = most
        self._entries: OrderedDict[Hashable, Entry[T]] = OrderedDict()
        self._lock = threading.Lock()

    @contextmanager
    def entry(self, key: Hashable, cancel: Cancel) -> Iterator[Entry[T]]:
        with self._lock:
            entry = self._entries.setdefault(key, Entry())
            self._entries.move_to_end(key)
            if len(self._entries) > self._most:
                self._entries.popitem(last=False)
        with cancel.holding(entry.solving):
            yield entry


_CACHED_NORMALISERS = 8


class NormaliserCache:
    def __init__(self) -> None:
        self._cache: SolutionCache[Normalisers] = SolutionCache(_CACHED_NORMALISERS)

    def get(self, query: QueryState, error: float) -> Normalisers:
        """Sums within the relative `error`, as far as rounding allows."""
        graph, alpha = query.index.graph, query.system.alpha
        if not graph.dead_ends:
            return Normalisers(np.broadcast_to(1.0, graph.n), 0.0)
        error = 1e3 ** math.floor(math.log(min(max(error, 1e-30), 1e-6), 1e3) + 1e-9)
        warm = query.options.method == "auto"  # a warm start changes the last digits
        key = (alpha, error, warm) if graph.directed else (alpha, 0.0, False)
        with self._cache.entry(key, query.cancel) as entry:
            if entry.value is None or entry.revision != query.index.revision:
                if graph.directed:
                    entry.value = _solve(query, error, entry.value if warm else None)
                else:
                    entry.value = Normalisers(np.where(graph.degree == 0, alpha, 1.0), 0.0)
                entry.revision = query.index.revision
            return entry.value


def _solve(query: QueryState, error: float, old: Normalisers | None) -> Normalisers:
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


_ALPHAS = 4  # each takes 8 bytes a node


class GlobalRanks:
    def __init__(self) -> None:
        self._cache: SolutionCache[Approximation] = SolutionCache(_ALPHAS)

    def solve(self, query: QueryState, prove: Prover) -> tuple[Approximation, Proof]:
        """The kept vector if it is good enough; else go on from it, even after an update."""
        with self._cache.entry(query.system.alpha, query.cancel) as entry:
            old = entry.value
            if (
                old
                and entry.revision == query.index.revision
                and (proof := prove(old)).error_ratio <= 1
            ):
                return old, proof
            guess = query.dense_start()
            if old:
                guess[: len(old.values)] = np.where(guess[: len(old.values)] > 0, old.values, 0)
            entry.value, proof = solver.solve(query, prove, guess)
            entry.revision = query.index.revision
            return entry.value, proof
