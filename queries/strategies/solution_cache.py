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
from queries.query_state import Divisors, Job
from queries.request import Seeds
from queries.strategies import solver
from queries.strategies.bounds import Approximation, Proof, Prover, largest_error

T = TypeVar("T")


@dataclass
class Entry(Generic[T]):
    value: T | None = None
    revision: int = -1  # of the index; an outdated value is still a good start
    solving: threading.Lock = field(default_factory=threading.Lock)


class Kept(Generic[T]):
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


_KEPT = 8


class DivisorCache:
    def __init__(self) -> None:
        self._kept: Kept[Divisors] = Kept(_KEPT)

    def get(self, job: Job, error: float) -> Divisors:
        """Sums within the relative `error`, as far as rounding allows."""
        graph, alpha = job.index.graph, job.system.alpha
        if not graph.dead_ends:
            return Divisors(np.broadcast_to(1.0, graph.n), 0.0)
        error = 1e3 ** math.floor(math.log(min(max(error, 1e-30), 1e-6), 1e3) + 1e-9)
        warm = job.options.method == "auto"  # a warm start changes the last digits
        key = (alpha, error, warm) if graph.directed else (alpha, 0.0, False)
        with self._kept.entry(key, job.cancel) as entry:
            if entry.value is None or entry.revision != job.index.revision:
                if graph.directed:
                    entry.value = _solve(job, error, entry.value if warm else None)
                else:
                    entry.value = Divisors(np.where(graph.degree == 0, alpha, 1.0), 0.0)
                entry.revision = job.index.revision
            return entry.value


def _solve(job: Job, error: float, old: Divisors | None) -> Divisors:
    strength = job.system.strength
    job = replace(job, start=Seeds(job.all_nodes(), strength))

    def prove(found: Approximation) -> Proof:
        proved = largest_error(job, found)
        return Proof(proved / error, proved)

    guess = np.where(job.index.graph.degree == 0, job.system.alpha, 1.0)
    if old is not None:
        guess[: len(old.sums)] = old.sums
    found, proof = solver.solve(job, prove, guess * strength)
    return Divisors(np.maximum(found.values / strength, job.system.alpha), proof.error)


_ALPHAS = 4  # each takes 8 bytes a node


class GlobalRanks:
    def __init__(self) -> None:
        self._kept: Kept[Approximation] = Kept(_ALPHAS)

    def solve(self, job: Job, prove: Prover) -> tuple[Approximation, Proof]:
        """The kept vector if it is good enough; else go on from it, even after an update."""
        with self._kept.entry(job.system.alpha, job.cancel) as entry:
            old = entry.value
            if (
                old
                and entry.revision == job.index.revision
                and (proof := prove(old)).shortfall <= 1
            ):
                return old, proof
            guess = job.dense_start()
            if old:
                guess[: len(old.values)] = np.where(guess[: len(old.values)] > 0, old.values, 0)
            entry.value, proof = solver.solve(job, prove, guess)
            entry.revision = job.index.revision
            return entry.value, proof
