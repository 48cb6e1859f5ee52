"""These classes say what a query asks for and what it gets back, in terms of node numbers.

They check their values when they are made, so the rest of the engine need not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.nodes import NodeIds, shown
from indexer.index import MIN_ALPHA

DEFAULT_RELATIVE_STDERR = 0.02
_FINEST_SAMPLED = 1e-9  # the smallest ε that walks are asked to prove
FINEST = 1e-30  # the smallest accuracy figure, so that their products and squares stay above 0


@dataclass(frozen=True)
class Options:
    """Says how to compute scores: the restart probability, the method and the accuracy.

    `epsilon` asks for a guaranteed answer, and `tolerance` for an exact one. With neither, the
    answer is an estimate whose errors meet `relative_stderr`.
    """

    alpha: float = DEFAULT_ALPHA
    method: str = "auto"
    epsilon: float | None = None
    delta: float | None = None
    failure_probability: float | None = None
    tolerance: float | None = None
    relative_stderr: float | None = None

    def __post_init__(self) -> None:
        if not MIN_ALPHA <= self.alpha <= 1:
            raise InvalidInput(f"alpha must be from {MIN_ALPHA:g} to 1, not {self.alpha}")
        for name in ("epsilon", "delta", "failure_probability", "tolerance", "relative_stderr"):
            if (value := getattr(self, name)) is not None and not FINEST <= value <= 1:
                raise InvalidInput(f"{name} must be from {FINEST:g} to 1, not {value}")
        kinds = [k for k in ("epsilon", "tolerance", "relative_stderr") if getattr(self, k)]
        if len(kinds) > 1:
            raise InvalidInput(f"{' and '.join(kinds)} ask for different kinds of answer: give one")
        if not self.epsilon and (self.delta or self.failure_probability):
            raise InvalidInput("delta and failure_probability go with epsilon, which is missing")

    @property
    def estimates(self) -> bool:
        """Tell whether the query asks for an estimate, not for a proved bound."""
        return not (self.epsilon or self.tolerance)

    @property
    def stderr_goal(self) -> float:
        """The relative standard error that an estimate has to reach."""
        return self.relative_stderr or DEFAULT_RELATIVE_STDERR

    @property
    def normaliser_tolerance(self) -> float:
        """The relative error allowed to the normalisers: a small part of the answer's own."""
        return min((self.tolerance or self.epsilon or self.stderr_goal) / 8, 1e-6)

    @property
    def needs_solver(self) -> bool:
        """Tell whether ε is so small that rounding counts, which only the solver allows for."""
        return self.epsilon is not None and self.epsilon < _FINEST_SAMPLED

    def guarantee(self, n: int) -> tuple[float, float, float]:
        """Return ε, δ and the failure probability, with their defaults on a graph of n nodes."""
        assert self.epsilon is not None
        return self.epsilon, self.delta or 1 / n, self.failure_probability or 1 / max(n, 2)


@dataclass(frozen=True)
class Seeds:
    """Says where walks start: ascending uint32 nodes, with positive weights that sum to 1."""

    nodes: Array
    weights: Array

    @classmethod
    def single(cls, node: int) -> "Seeds":
        """Return the seeds that consist of one node."""
        return cls(np.array([node], np.uint32), np.ones(1))

    @classmethod
    def uniform(cls, nodes: Array) -> "Seeds":
        """Return seeds with equal weights on ascending, distinct nodes."""
        if len(nodes) == 0:
            raise InvalidInput("the graph has no nodes")
        return cls(nodes, np.full(len(nodes), 1 / len(nodes)))

    @classmethod
    def of(
        cls, ids: NodeIds, numbers: Array, weights: Sequence[float] | Array | None = None
    ) -> "Seeds":
        """Check and normalise a user's seeds. `ids` serves to name nodes in errors.

        A node that is given twice counts once if there are no weights; with them, they add up.
        """
        if len(numbers) == 0:
            raise InvalidInput("seeds: name at least one node")
        numbers = numbers.astype(np.uint32, copy=False)
        distinct, place = np.unique(numbers, return_inverse=True)
        if weights is None:
            return cls(distinct, np.full(len(distinct), 1 / len(distinct)))
        values = np.asarray(weights, np.float64)
        if values.shape != numbers.shape:
            raise InvalidInput(f"seeds: {len(numbers)} nodes, but {values.size} weights")
        valid = (values >= 0) & (values < math.inf)
        if len(bad := numbers[~valid]):
            raise InvalidInput(f"seeds: negative or non-finite weight for {shown(ids.names(bad))}")
        if not values.any():
            raise InvalidInput(f"seeds: all weights are zero ({shown(ids.names(distinct))})")
        totals: Array = np.bincount(place, values / values.max())
        totals /= totals.sum()
        return cls(distinct[totals > 0], totals[totals > 0])


@dataclass(frozen=True)
class Trim:
    """Says which nodes a ranking keeps. `k` is applied last, and None keeps all.

    To add a filter, add a field here and translate it in `_node_filter` or `QueryState._mark`,
    both in `query_state.py`. Every method then obeys it.
    """

    k: int | None = None
    min_score: float = 0.0
    among: Array | None = None  # uint32 node numbers
    exclude: Array | None = None
    among_labels: tuple[str, ...] | None = None  # a node needs any one of them
    exclude_labels: tuple[str, ...] = ()
    exclude_seeds: bool = False  # or the target
    exclude_neighbors: bool = False  # the seeds' out-neighbours, or the target's in-neighbours
    degree_power: float = 0.0  # scores are divided by in-weight to this power, before any trim
    require_labels: tuple[str, ...] = ()  # a node needs all of them

    def __post_init__(self) -> None:
        if not 0 <= self.degree_power <= 1:
            raise InvalidInput(f"degree_power must be from 0 to 1, not {self.degree_power}")

    def shared_part(self) -> "Trim":
        """Return what the queries of a block must agree on: all but the cut and the exclusions."""
        return replace(
            self, k=1, min_score=0.0, exclude=None, exclude_seeds=False, exclude_neighbors=False
        )


class RankingQuery(NamedTuple):
    """Holds the arguments of one ranking from seeds."""

    seeds: Seeds
    options: Options
    trim: Trim
    cancel: Cancel


@dataclass
class Ranking:
    """Holds an answer: nodes with a positive score, best first. Ties go by node number."""

    nodes: Array
    scores: Array
    stderr: Array | None
    method: str
    accuracy: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
