"""Samplers finish a push: each estimates the solution for the front's residue, without bias."""

from collections.abc import Callable
from typing import NamedTuple

from indexer.kernel import Array
from queries.job import Job


class Effort(NamedTuple):
    work: float  # about what the sampler may spend, in the units of `Front.work`
    round: int  # samples of different rounds are independent
    k: int | None  # if set, only nodes that may be among the best k need a value


class Sample(NamedTuple):
    """Independent, equally good estimates of v, reserve included."""

    nodes: Array  # uint32
    values: Array  # float64 [node, estimate]
    totals: Array  # float64 [estimate]: Σv over all nodes, listed or not
    grain: Array  # float64 [node]: the error that so few estimates could fail to show


Sampler = Callable[[Job, Effort], Sample]
