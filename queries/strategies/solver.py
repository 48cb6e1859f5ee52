"""Deterministic answers: push while that stays local, then iterate on the whole graph.

It stops when the residue proves the goal, or when rounding keeps it from shrinking further.
"""

import math

import numpy as np

from indexer.compiler.kernel import Array
from queries.job import Job
from queries.kernels import krylov
from queries.kernels.push import Gauge
from queries.kernels.system import residue_of
from queries.strategies.bounds import Approximation, Proof, Prover

_LOCAL_SHARE = 8  # a push that touches over 1/8 of the nodes is local no longer
_MARGIN = 0.7
_FINEST = 1e-14  # one run of an iteration cannot shrink a residue by more


def typical_work(job: Job) -> float:
    """About what a solve to a few digits costs, in the units of `Front.work`."""
    return job.sweep * 3 / math.sqrt(job.system.alpha)


def solve(job: Job, prove: Prover, guess: Array | None = None) -> tuple[Approximation, Proof]:
    """`guess` is a dense v to start from."""
    if guess is None:
        local = job.sweep / math.sqrt(job.system.alpha), job.n // _LOCAL_SHARE
        found, proof = push(job, prove, *local)
        if proof.shortfall <= 1:
            return found, proof
        guess = np.zeros(job.n)
        guess[found.nodes] = found.values
    return _iterate(job, prove, guess)


def solve_from_push(job: Job, prove: Prover) -> tuple[Approximation, Proof]:
    """The same, without repeating a push that has already stopped being local."""
    front, guess = job.front, None
    if front.count > job.n // _LOCAL_SHARE:
        guess = np.zeros(job.n)
        guess[front.nodes] = front.values()
    return solve(job, prove, guess)


def push(job: Job, prove: Prover, most_work: float, most_nodes: int) -> tuple[Approximation, Proof]:
    front = job.front
    gauge = Gauge.STRENGTH if job.system.backward else Gauge.DEGREE
    job.restart()
    work, check_below = 2.0**12, math.inf
    while True:
        if front.count <= most_nodes:
            front.push(gauge, work, job.cancel, sweeps=False)
        totals = front.totals()
        done = front.count > most_nodes or work > most_work or front.threshold == 0
        if done or totals.residue <= check_below:
            found = Approximation(front.nodes.copy(), front.values(), totals.residue, totals.peak)
            proof = prove(found)
            if done or proof.shortfall <= 1:
                return found, proof
            check_below = totals.residue / min(proof.shortfall, 1e3) * 2
        work *= 1.5


def _iterate(job: Job, prove: Prover, guess: Array) -> tuple[Approximation, Proof]:
    system, graph, start = job.system, job.index.graph, job.dense_start()
    fast = krylov.bicgstab if graph.directed else krylov.conjugate_gradients
    work = np.empty((7 if graph.directed else 4, job.n))
    loops = system.loop[: job.n] if len(system.loop) else 0.0
    work[0] = 1 / (system.strength - (1 - system.alpha) * loops)

    def examine(shares: Array) -> tuple[Array, Approximation, Proof]:
        residue = residue_of(system, start, shares)
        sizes = np.abs(residue)
        # Raising a negative value to 0 only brings it nearer the truth.
        values = np.maximum(shares, 0) * system.strength
        peak = float((sizes / system.strength).max())
        found = Approximation(slice(job.n), values, float(sizes.sum()), peak)
        return residue, found, prove(found)

    def size(found: Approximation) -> float:
        return found.peak if system.backward else found.residue

    shares = guess / system.strength
    residue, found, proof = examine(shares)
    # Gauss–Seidel takes over for a turn whenever the fast iteration gets nowhere.
    turns = {fast: 50 + 40 / math.sqrt(system.alpha), krylov.gauss_seidel: 50 + 20 / system.alpha}
    iteration, resume = fast, False
    while proof.shortfall > 1 and size(found) > 0:
        trial = shares.copy()
        if not resume:
            work[1] = residue
        factor = max(min(_MARGIN / proof.shortfall, 0.25), _FINEST)
        goals = float(factor), int(turns[iteration]), resume
        iteration(system, trial, work, goals, job.cancel.flag)
        job.cancel.check()
        with np.errstate(all="ignore"):
            outcome = examine(trial)
        gain = size(outcome[1]) / size(found)
        if gain < 1:
            shares, (residue, found, proof) = trial, outcome
        # While its own residue keeps up with the true one, the fast iteration can go on as it was.
        resumed, resume = resume, iteration is fast and gain < min(4 * factor, 0.5)
        if resumed and not gain < 0.9:
            continue
        if not gain < 0.9 and (iteration is not fast or _only_rounding(prove, found, proof)):
            break
        iteration = fast if gain < 0.9 else krylov.gauss_seidel
    return found, proof


def _only_rounding(prove: Prover, found: Approximation, proof: Proof) -> bool:
    """Whether the bound is near the best that can be proved."""
    return proof.shortfall < 2 * prove(found._replace(residue=0.0, peak=0.0)).shortfall
