"""Σx of every source, which scores to a target are divided by.

It is 1 without dead ends. Otherwise it solves the backward system for b = 1, per α and version.
"""

import math
import threading
from collections import OrderedDict
from dataclasses import dataclass, field, replace

import numpy as np

from stackppr_server.queries.job import Divisors, Job
from stackppr_server.queries.request import Seeds
from stackppr_server.queries.strategies.bounds import Approximation, Proof, largest_error
from stackppr_server.queries.strategies.solver import solve

_KEPT = 8


@dataclass
class _Entry:
    revision: int = -1
    divisors: Divisors | None = None
    solving: threading.Lock = field(default_factory=threading.Lock)


class DivisorCache:
    """Queries that want the same sums share one solve."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[float, float, bool], _Entry] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, job: Job, error: float) -> Divisors:
        """Sums within the relative `error`, as far as rounding allows."""
        graph, alpha = job.index.graph, job.system.alpha
        if not graph.dead_ends:
            return Divisors(np.broadcast_to(1.0, graph.n), 0.0)
        error = 1e3 ** math.floor(math.log(error, 1e3) + 1e-9)
        warm = job.options.method == "auto"  # a warm start changes the last digits
        key = (alpha, error, warm) if graph.directed else (alpha, 0.0, False)
        with self._lock:
            entry = self._kept.setdefault(key, _Entry())
            self._kept.move_to_end(key)
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        with job.cancel.holding(entry.solving):
            if entry.divisors is None or entry.revision != job.index.revision:
                if graph.directed:
                    entry.divisors = _solve(job, error, entry.divisors if warm else None)
                else:
                    entry.divisors = Divisors(np.where(graph.degree == 0, alpha, 1.0), 0.0)
                entry.revision = job.index.revision
            return entry.divisors


def _solve(job: Job, error: float, old: Divisors | None) -> Divisors:
    strength = job.system.strength
    job = replace(job, start=Seeds(job.all_nodes(), strength))

    def prove(found: Approximation) -> Proof:
        proved = largest_error(job, found)
        return Proof(proved / error, proved)

    guess = np.where(job.index.graph.degree == 0, job.system.alpha, 1.0)
    if old is not None:
        guess[: len(old.sums)] = old.sums
    found, proof = solve(job, prove, guess * strength)
    return Divisors(np.maximum(found.values / strength, job.system.alpha), proof.error)
