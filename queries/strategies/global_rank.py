"""Global PageRank is solved, never sampled, and kept until the graph changes."""

import numpy as np

from queries.job import Job
from queries.strategies import solver
from queries.strategies.bounds import Approximation, Proof, Prover
from queries.strategies.kept import Kept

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
