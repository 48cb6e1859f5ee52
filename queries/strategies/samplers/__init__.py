"""Samplers finish a push: each estimates the solution for the front's residue, without bias."""

from collections.abc import Callable
from typing import NamedTuple

from indexer.compiler.kernel import Array
from queries.kernels.residue_bounds import ResidueBound
from queries.query_state import QueryState

# An event that is expected this many times fails to happen once in 1,100 tries.
UNSEEN = 7
LOCAL_SHARE = 16  # while no more than 1/16 of the nodes are reached, pushing on is cheap


class Sample(NamedTuple):
    """Independent, equally good estimates of v, reserve included."""

    nodes: Array  # uint32
    values: Array  # float64 [node, estimate]
    totals: Array  # float64 [estimate]: Σv over all nodes, listed or not
    increment: Array  # float64 [node]: what one rare event, which all may have missed, would add
    others_bound: float  # no allowed node that is not listed scores more, before the division by Σv
    normaliser_error: float = 0.0  # the grain of the totals, as a share of them


class Effort(NamedTuple):
    work: float  # about what the sampler may spend, in the units of `Front.work`
    round: int  # samples of different rounds are independent
    k: int | None  # if set, only nodes that may be among the best k need a value
    error_ratio: Callable[[Sample], float] | None = None  # how many times too noisy a sample is


Sampler = Callable[[QueryState, Effort], Sample]


def residue_bound_of(query: QueryState) -> ResidueBound:
    """The most that the front's residue can add to any v."""
    totals = query.push_state.totals()
    return ResidueBound(totals.residue, totals.max_density, 1.0, 0.0)


def work_to_close(work: float, error_ratio: float) -> float:
    """Pushing further and sampling more shrink errors about as the work to the power ⅔."""
    return float(work * error_ratio**1.5)
