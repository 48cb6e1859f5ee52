"""Σx of every source, which scores to a target are divided by.

It is 1 without dead ends. Otherwise it solves the backward system for b = 1, per α and version.
"""

import math
from dataclasses import replace

import numpy as np

from queries.job import Divisors, Job
from queries.request import Seeds
from queries.strategies.bounds import Approximation, Proof, largest_error
from queries.strategies.kept import Kept
from queries.strategies.solver import solve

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
    found, proof = solve(job, prove, guess * strength)
    return Divisors(np.maximum(found.values / strength, job.system.alpha), proof.error)
