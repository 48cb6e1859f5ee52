"""What a residue r, of any sign, proves about the error of the scores.

    from sources               Σ |error of x| ≤ Σ |r|
    from sources, undirected   |error of x(t)| ≤ strength(t) · max |r(u)| / strength(u)
    to a target                |error of x(v)| ≤ Σx(v, ·) · max |r(u)| / strength(u)

Each is carried through the division by Σx and by the in-weight's power, and widened by
an allowance for rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from queries.kernels.node_filter import scales
from queries.kernels.residue_bounds import Slack
from queries.query_state import Job

_ROUNDING = 2.0**-53


class Approximation(NamedTuple):
    nodes: Array | slice  # v is 0 elsewhere
    values: Array  # v, not negative
    residue: float  # Σ |r|
    peak: float  # max |r| / strength


class Proof(NamedTuple):
    shortfall: float  # how many times too large the residue still is; at most 1 when done
    error: float  # the tolerance or the epsilon that is proved


Prover = Callable[[Approximation], Proof]


def rounding(alpha: float, terms: Array | float = 0.0) -> Any:
    """The error of a node's residue, as a share of its value, if `terms` were added plainly."""
    return (8.0 + terms) * (_ROUNDING / alpha)


def _noise(job: Job, found: Approximation) -> Array:
    """The solver sums a residue with compensation; a push adds its terms one by one."""
    pushed = not isinstance(found.nodes, slice)
    terms = job.system.gather.span[found.nodes, 1] if pushed else 0.0
    return rounding(job.system.alpha, terms) * found.values


def largest_error(job: Job, found: Approximation) -> float:
    """To a target: the bound on every |error of x(v)| / Σx(v, ·)."""
    noise = _noise(job, found) / job.system.strength[found.nodes]
    return found.peak + float(noise.max(initial=0))


def slack(job: Job, found: Approximation) -> Slack:
    """The bounds at each node. A push's rounding is a share of each value, a solver's is not."""
    mass, level, drift = found.residue, found.peak, job.drift + 2 * _ROUNDING
    if isinstance(found.nodes, slice):
        mass, level = mass + float(_noise(job, found).sum()), largest_error(job, found)
    else:
        drift += rounding(job.system.alpha, float(job.system.gather.span[found.nodes, 1].max()))
    if job.system.backward:
        return Slack(mass, level, 1.0, drift / (1 - drift))
    total = float(found.values.sum())
    if job.leaks:
        return Slack(mass, level, total or 1.0, drift + mass / max(total - mass, job.system.alpha))
    off = min(mass, abs(total - job.total) + 64 * _ROUNDING)
    return Slack(mass, level, total or 1.0, drift + off / job.total)


def _to_target(job: Job, found: Approximation) -> Proof:
    assert job.divisors is not None
    error, drift = largest_error(job, found) * job.sieve.per_level, job.divisors.error
    if job.options.epsilon:
        epsilon, delta, _ = job.guarantee
        proved = (error / delta + drift) / (1 - drift)
        return Proof(proved / _goal(job, epsilon), proved)
    proved = (error + drift * job.sieve.per_level) / (1 - drift)
    return Proof(proved / (job.options.tolerance or 1), proved)


def _from_sources(job: Job, found: Approximation) -> Proof:
    graph, total = job.index.graph, float(found.values.sum())
    noise = _noise(job, found)
    l1 = found.residue + float(noise.sum())
    if total <= l1:
        return Proof(1e3 * l1 / max(total, job.system.alpha), 2.0)
    dense, sieve = isinstance(found.nodes, slice), job.sieve
    if not job.options.epsilon:
        proved = 2 * l1 / total
        if sieve.power:
            factors = scales(
                sieve, job.all_nodes() if isinstance(found.nodes, slice) else found.nodes
            )
            spread = min(l1 * sieve.per_mass, largest_error(job, found) * sieve.per_level * job.n)
            proved = (spread + l1 * float(factors @ found.values) / total) / (total - l1)
        return Proof(proved / (job.options.tolerance or 1), proved)
    epsilon, delta, _ = job.guarantee
    drift = l1 if graph.dead_ends else min(l1, abs(total - 1) + 64 * _ROUNDING)
    scores: Array | float = 0.0
    error: Array | float = l1 * sieve.per_mass
    if dense and not graph.directed:
        factors = scales(sieve, job.all_nodes())
        scores = factors * found.values / total
        error = factors * np.minimum(l1, job.system.strength * largest_error(job, found))
    # |error of π| ≤ (error of x + π·drift) / total, and the true π is at least `least`.
    least = np.maximum(delta, (scores * total - error) / (total + drift))
    proved = float((np.max(error / least) + drift) / total)
    return Proof(proved / _goal(job, epsilon), proved)


def ranking_epsilon(epsilon: float) -> float:
    """The error of scores at which each rank's true score is within ε of the best possible."""
    return epsilon / (2 - epsilon)


def _goal(job: Job, epsilon: float) -> float:
    return epsilon if job.trim.k is None else ranking_epsilon(epsilon)


def prove(job: Job, found: Approximation) -> Proof:
    return _to_target(job, found) if job.system.backward else _from_sources(job, found)


def guarantee_asked(job: Job) -> dict[str, Any]:
    """The `accuracy` of an answer from walks that met the job's guarantee."""
    names = "epsilon", "delta", "failure_probability"
    return {"kind": "guaranteed", **dict(zip(names, job.guarantee, strict=True))}


def claim(job: Job, proof: Proof) -> dict[str, Any]:
    """The `accuracy` of an answer: what was asked if it was proved, else what was proved."""
    if job.options.epsilon:
        epsilon, delta, _ = job.guarantee
        bound = max(epsilon, proof.error)
        return {"kind": "guaranteed", "epsilon": bound, "delta": delta, "failure_probability": 0.0}
    tolerance = max(job.options.tolerance or 0, proof.error)
    norm = "max" if job.system.backward else "l1"
    return {"kind": "exact", "tolerance": tolerance, "error_bound": proof.error, "norm": norm}
