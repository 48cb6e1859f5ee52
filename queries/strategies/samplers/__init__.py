"""Samplers finish a push: each estimates the solution for the front's residue, without bias."""

from collections.abc import Callable
from typing import NamedTuple

from stackppr_server.indexer.kernel import Array
from stackppr_server.queries.job import Job


class Sample(NamedTuple):
    """Independent, equally good estimates of v, reserve included."""

    nodes: Array  # uint32
    values: Array  # float64 [node, estimate]
    totals: Array  # float64 [estimate]: Σv over all nodes, listed or not
    grain: Array  # float64 [node]: the error that so few estimates could fail to show


class Effort(NamedTuple):
    work: float  # about what the sampler may spend, in the units of `Front.work`
    round: int  # samples of different rounds are independent
    k: int | None  # if set, only nodes that may be among the best k need a value
    shortfall: Callable[[Sample], float] | None = None  # how many times too noisy a sample is


Sampler = Callable[[Job, Effort], Sample]


def work_to_close(work: float, shortfall: float) -> float:
    """Pushing further and sampling more shrink errors about as the work to the power ⅔."""
    return float(work * min(shortfall, 1e6) ** 1.5)
