"""This module proves `tolerance` and `epsilon` from a residue r of any sign.

    from sources               Σ |error of x| ≤ Σ |r|
    from sources, undirected   |error of x(t)| ≤ strength(t) · max |r(u)| / strength(u)
    to a target                |error of x(v)| ≤ Σx(v, ·) · max |r(u)| / strength(u)

Each bound is carried through the division by Σx and by the in-weight's power, and widened by an
allowance for rounding.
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
    """Holds an approximation of v, with the norms of its residue."""

    nodes: Array | slice  # a push's nodes, beyond which v is 0; or the solver's slice of all nodes
    values: Array  # v, not negative
    residue: float  # Σ |r|
    max_density: float  # max |r| / strength


class Proof(NamedTuple):
    """Says what accuracy has been proved, and how far that is from the goal."""

    error_ratio: float  # how many times too large the residue still is; at most 1 when done
    error: float  # the tolerance or the epsilon that is proved


Prover = Callable[[Approximation], Proof]


def rounding(alpha: float, terms: Array | float = 0.0) -> Any:
    """Return the rounding error of a node's residue, over its value, after `terms` plain sums."""
    return (8.0 + terms) * (_ROUNDING / alpha)


def _rounding_errors(query: QueryState, found: Approximation) -> Array:
    """Bound each residue's rounding error. The solver compensates its sums; a push does not."""
    pushed = not isinstance(found.nodes, slice)
    terms = query.system.gather.span[found.nodes, 1] if pushed else 0.0
    return rounding(query.system.alpha, terms) * found.values


def largest_error(query: QueryState, found: Approximation) -> float:
    """Return a bound on the residue's density, rounding included.

    To a target, it also bounds every |error of x(v)| / Σx(v, ·).
    """
    noise = _rounding_errors(query, found) / query.system.strength[found.nodes]
    return found.max_density + float(noise.max(initial=0))


def residue_bound(query: QueryState, found: Approximation) -> ResidueBound:
    """Return the bounds that kernels apply at each node, with rounding allowed for."""
    alpha = query.system.alpha
    l1 = found.residue
    max_density = found.max_density
    relative_error = query.normaliser_error + 2 * _ROUNDING
    if isinstance(found.nodes, slice):  # the solver's rounding acts as more residue
        l1 += float(_rounding_errors(query, found).sum())
        max_density = largest_error(query, found)
    else:  # a push's rounding is a share of each value
        most_terms = float(query.system.gather.span[found.nodes, 1].max())
        relative_error += rounding(alpha, most_terms)
    if query.system.backward:
        return ResidueBound(l1, max_density, 1.0, relative_error / (1 - relative_error))
    total = float(found.values.sum())
    if query.leaks:
        relative_error += l1 / max(total - l1, alpha)
    else:
        relative_error += min(l1, abs(total - query.total) + 64 * _ROUNDING) / query.total
    return ResidueBound(l1, max_density, total or 1.0, relative_error)


def _prove_to_target(query: QueryState, found: Approximation) -> Proof:
    score_per_density = query.node_filter.score_per_density
    error = largest_error(query, found) * score_per_density
    sums_error = query.normaliser_error
    if query.options.epsilon:
        epsilon, delta, _ = query.guarantee
        proved = (error / delta + sums_error) / (1 - sums_error)
        return Proof(proved / _epsilon_goal(query, epsilon), proved)
    proved = (error + sums_error * score_per_density) / (1 - sums_error)
    return Proof(proved / (query.options.tolerance or 1), proved)


def _prove_from_sources(query: QueryState, found: Approximation) -> Proof:
    total = float(found.values.sum())
    l1 = found.residue + float(_rounding_errors(query, found).sum())
    if total <= l1:  # nothing is proved yet: any two distributions are within 2 of each other
        return Proof(1e3 * l1 / max(total, query.system.alpha), 2.0)
    if query.options.epsilon:
        proved = _relative_error(query, found, l1, total)
        return Proof(proved / _epsilon_goal(query, query.options.epsilon), proved)
    proved = _l1_error(query, found, l1, total)
    return Proof(proved / (query.options.tolerance or 1), proved)


def _l1_error(query: QueryState, found: Approximation, l1: float, total: float) -> float:
    """Bound the L1 error of scores from sources, given that of x and its sum `total`."""
    node_filter = query.node_filter
    if not node_filter.power:
        return 2 * l1 / total
    nodes = query.all_nodes() if isinstance(found.nodes, slice) else found.nodes
    by_l1 = l1 * node_filter.score_per_value
    by_density = largest_error(query, found) * node_filter.score_per_density * query.n
    from_total = l1 * float(scales(node_filter, nodes) @ found.values) / total
    return (min(by_l1, by_density) + from_total) / (total - l1)


def _relative_error(query: QueryState, found: Approximation, l1: float, total: float) -> float:
    """Bound |error of π| / max(π, δ) over all nodes, for scores π from sources."""
    graph = query.index.graph
    _, delta, _ = query.guarantee
    total_error = l1 if graph.dead_ends else min(l1, abs(total - 1) + 64 * _ROUNDING)
    scores: Array | float = 0.0
    error: Array | float = l1 * query.node_filter.score_per_value
    if isinstance(found.nodes, slice) and not graph.directed:
        factors = scales(query.node_filter, query.all_nodes())
        scores = factors * found.values / total
        error = factors * np.minimum(l1, query.system.strength * largest_error(query, found))
    # |error of π| ≤ (error of x + π · total_error) / total, and max(π, δ) is at least `least`.
    least = np.maximum(delta, (scores * total - error) / (total + total_error))
    return float((np.max(error / least) + total_error) / total)


def ranking_epsilon(epsilon: float) -> float:
    """Return the error of scores at which each rank's true score is within ε of the best."""
    return epsilon / (2 - epsilon)


def _epsilon_goal(query: QueryState, epsilon: float) -> float:
    return epsilon if query.trim.k is None else ranking_epsilon(epsilon)


def prove(query: QueryState, found: Approximation) -> Proof:
    """Return what the residue proves about the query's `tolerance` or `epsilon`."""
    return (
        _prove_to_target(query, found)
        if query.system.backward
        else _prove_from_sources(query, found)
    )


def guarantee_asked(query: QueryState) -> dict[str, Any]:
    """Return the `accuracy` of an answer from walks that met the query's guarantee."""
    names = "epsilon", "delta", "failure_probability"
    return {"kind": "guaranteed", **dict(zip(names, query.guarantee, strict=True))}


def claim(query: QueryState, proof: Proof) -> dict[str, Any]:
    """Return an answer's `accuracy`: what was asked if it was proved, else what was proved."""
    if query.options.epsilon:
        epsilon, delta, _ = query.guarantee
        bound = max(epsilon, proof.error)
        return {"kind": "guaranteed", "epsilon": bound, "delta": delta, "failure_probability": 0.0}
    tolerance = max(query.options.tolerance or 0, proof.error)
    norm = "max" if query.system.backward else "l1"
    return {"kind": "exact", "tolerance": tolerance, "error_bound": proof.error, "norm": norm}
