"""Samplers finish a push: each estimates, without bias, what its residue adds to v.

`walks.py` and `forests.py` are the two samplers, and `standard_errors.py` assesses their samples.
"""

from collections.abc import Callable
from typing import NamedTuple

from indexer.compiler.kernel import Array
from queries.kernels.residue_bounds import ResidueBound
from queries.query_state import QueryState

LOCAL_SHARE = 16  # while no more than 1/16 of the nodes are reached, pushing on is cheap


class Sample(NamedTuple):
    """Holds several independent and equally good estimates of v, the reserve included."""

    nodes: Array  # uint32
    values: Array  # float64 [node, estimate]
    totals: Array  # float64 [estimate]: Σv over all nodes, listed or not
    increment: Array  # float64 [node]: what one rare event, which all may have missed, would add
    others_bound: float  # no allowed node that is not listed scores more, before the division by Σv
    normaliser_error: float = 0.0  # the increment of the totals, as a share of them


class Effort(NamedTuple):
    """Says how much a sampler should do."""

    work: float  # about what it may spend, in arcs pushed
    round: int  # samples of different rounds are independent
    k: int | None  # if set, only nodes that may be among the best k need a value


Sampler = Callable[[QueryState, Effort], Sample]


def residue_bound_of(query: QueryState) -> ResidueBound:
    """Return the bound on what the residue of the query's push can add to any v."""
    totals = query.push_state.totals()
    return ResidueBound(totals.residue, totals.max_density, 1.0, 0.0)


def work_to_close(work: float, error_ratio: float) -> float:
    """Return the work that closes an error ratio. Errors fall about as work to the power −⅔."""
    return float(work * error_ratio**1.5)
