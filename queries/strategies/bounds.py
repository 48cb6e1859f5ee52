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
from queries.kernels.residue_bounds import ResidueBound
from queries.query_state import QueryState

_ROUNDING = 2.0**-53


class Approximation(NamedTuple):
    nodes: Array | slice  # v is 0 elsewhere
    values: Array  # v, not negative
    residue: float  # Σ |r|
    max_density: float  # max |r| / strength


class Proof(NamedTuple):
    error_ratio: float  # how many times too large the residue still is; at most 1 when done
    error: float  # the tolerance or the epsilon that is proved


Prover = Callable[[Approximation], Proof]


def rounding(alpha: float, terms: Array | float = 0.0) -> Any:
    """The error of a node's residue, as a share of its value, if `terms` were added plainly."""
    return (8.0 + terms) * (_ROUNDING / alpha)


def _noise(query: QueryState, found: Approximation) -> Array:
    """The solver sums a residue with compensation; a push adds its terms one by one."""
    pushed = not isinstance(found.nodes, slice)
    terms = query.system.gather.span[found.nodes, 1] if pushed else 0.0
    return rounding(query.system.alpha, terms) * found.values


def largest_error(query: QueryState, found: Approximation) -> float:
    """To a target: the bound on every |error of x(v)| / Σx(v, ·)."""
    noise = _noise(query, found) / query.system.strength[found.nodes]
    return found.max_density + float(noise.max(initial=0))


def residue_bound(query: QueryState, found: Approximation) -> ResidueBound:
    """The bounds at each node. A push's rounding is a share of each value, a solver's is not."""
    l1, max_density, normaliser_error = (
        found.residue,
        found.max_density,
        query.normaliser_error + 2 * _ROUNDING,
    )
    if isinstance(found.nodes, slice):
        l1, max_density = l1 + float(_noise(query, found).sum()), largest_error(query, found)
    else:
        normaliser_error += rounding(
            query.system.alpha, float(query.system.gather.span[found.nodes, 1].max())
        )
    if query.system.backward:
        return ResidueBound(l1, max_density, 1.0, normaliser_error / (1 - normaliser_error))
    total = float(found.values.sum())
    if query.leaks:
        return ResidueBound(
            l1,
            max_density,
            total or 1.0,
            normaliser_error + l1 / max(total - l1, query.system.alpha),
        )
    off = min(l1, abs(total - query.total) + 64 * _ROUNDING)
    return ResidueBound(l1, max_density, total or 1.0, normaliser_error + off / query.total)


def _to_target(query: QueryState, found: Approximation) -> Proof:
    assert query.normalisers is not None
    error, normaliser_error = (
        largest_error(query, found) * query.node_filter.score_per_density,
        query.normalisers.error,
    )
    if query.options.epsilon:
        epsilon, delta, _ = query.guarantee
        proved = (error / delta + normaliser_error) / (1 - normaliser_error)
        return Proof(proved / _goal(query, epsilon), proved)
    proved = (error + normaliser_error * query.node_filter.score_per_density) / (
        1 - normaliser_error
    )
    return Proof(proved / (query.options.tolerance or 1), proved)


def _from_sources(query: QueryState, found: Approximation) -> Proof:
    graph, total = query.index.graph, float(found.values.sum())
    noise = _noise(query, found)
    l1 = found.residue + float(noise.sum())
    if total <= l1:
        return Proof(1e3 * l1 / max(total, query.system.alpha), 2.0)
    dense, node_filter = isinstance(found.nodes, slice), query.node_filter
    if not query.options.epsilon:
        proved = 2 * l1 / total
        if node_filter.power:
            factors = scales(
                node_filter, query.all_nodes() if isinstance(found.nodes, slice) else found.nodes
            )
            spread = min(
                l1 * node_filter.score_per_value,
                largest_error(query, found) * node_filter.score_per_density * query.n,
            )
            proved = (spread + l1 * float(factors @ found.values) / total) / (total - l1)
        return Proof(proved / (query.options.tolerance or 1), proved)
    epsilon, delta, _ = query.guarantee
    normaliser_error = l1 if graph.dead_ends else min(l1, abs(total - 1) + 64 * _ROUNDING)
    scores: Array | float = 0.0
    error: Array | float = l1 * node_filter.score_per_value
    if dense and not graph.directed:
        factors = scales(node_filter, query.all_nodes())
        scores = factors * found.values / total
        error = factors * np.minimum(l1, query.system.strength * largest_error(query, found))
    # |error of π| ≤ (error of x + π·drift) / total, and the true π is at least `least`.
    least = np.maximum(delta, (scores * total - error) / (total + normaliser_error))
    proved = float((np.max(error / least) + normaliser_error) / total)
    return Proof(proved / _goal(query, epsilon), proved)


def ranking_epsilon(epsilon: float) -> float:
    """The error of scores at which each rank's true score is within ε of the best possible."""
    return epsilon / (2 - epsilon)


def _goal(query: QueryState, epsilon: float) -> float:
    return epsilon if query.trim.k is None else ranking_epsilon(epsilon)


def prove(query: QueryState, found: Approximation) -> Proof:
    return _to_target(query, found) if query.system.backward else _from_sources(query, found)


def guarantee_asked(query: QueryState) -> dict[str, Any]:
    """The `accuracy` of an answer from walks that met the job's guarantee."""
    names = "epsilon", "delta", "failure_probability"
    return {"kind": "guaranteed", **dict(zip(names, query.guarantee, strict=True))}


def claim(query: QueryState, proof: Proof) -> dict[str, Any]:
    """The `accuracy` of an answer: what was asked if it was proved, else what was proved."""
    if query.options.epsilon:
        epsilon, delta, _ = query.guarantee
        bound = max(epsilon, proof.error)
        return {"kind": "guaranteed", "epsilon": bound, "delta": delta, "failure_probability": 0.0}
    tolerance = max(query.options.tolerance or 0, proof.error)
    norm = "max" if query.system.backward else "l1"
    return {"kind": "exact", "tolerance": tolerance, "error_bound": proof.error, "norm": norm}
