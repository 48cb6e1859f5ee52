"""What a query asks for and what it gets, in terms of node numbers. Checked once, here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.nodes import NodeIds, shown
from indexer.index import MIN_ALPHA

_DEFAULT_RELATIVE_STDERR = 0.02
_FINEST_SAMPLED = 1e-9
FINEST = 1e-30  # of any accuracy figure, so that their products and squares stay above 0


@dataclass(frozen=True)
class Options:
    """`epsilon` asks for a guaranteed answer, `tolerance` for an exact one, else an estimate."""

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
        return not (self.epsilon or self.tolerance)

    @property
    def stderr_goal(self) -> float:
        return self.relative_stderr or _DEFAULT_RELATIVE_STDERR

    @property
    def normaliser_tolerance(self) -> float:
        """Divisors may take only a small part of the error that the answer is allowed."""
        return min((self.tolerance or self.epsilon or self.stderr_goal) / 8, 1e-6)

    @property
    def needs_solver(self) -> bool:
        """Whether ε is so small that rounding counts, which only the solver's proofs allow for."""
        return self.epsilon is not None and self.epsilon < _FINEST_SAMPLED

    def guarantee(self, n: int) -> tuple[float, float, float]:
        """ε, δ and the failure probability, with their defaults on a graph of n nodes."""
        assert self.epsilon is not None
        return self.epsilon, self.delta or 1 / n, self.failure_probability or 1 / max(n, 2)


@dataclass(frozen=True)
class Seeds:
    """A distribution: ascending uint32 node numbers, with positive weights that sum to 1."""

    nodes: Array
    weights: Array

    @classmethod
    def single(cls, node: int) -> "Seeds":
        return cls(np.array([node], np.uint32), np.ones(1))

    @classmethod
    def uniform(cls, nodes: Array) -> "Seeds":
        if len(nodes) == 0:
            raise InvalidInput("the graph has no nodes")
        return cls(nodes, np.full(len(nodes), 1 / len(nodes)))

    @classmethod
    def of(
        cls, ids: NodeIds, numbers: Array, weights: Sequence[float] | Array | None = None
    ) -> "Seeds":
        """A node given twice counts once without weights; with them, they add up."""
        if len(numbers) == 0:
            raise InvalidInput("seeds: name at least one node")
        numbers = numbers.astype(np.uint32, copy=False)
        distinct, place = np.unique(numbers, return_inverse=True)
        if weights is None:
            return cls(distinct, np.full(len(distinct), 1 / len(distinct)))
        values = np.asarray(weights, np.float64)
        if values.shape != numbers.shape:
            raise InvalidInput(f"seeds: {len(numbers)} nodes, but {values.size} weights")
        if len(bad := numbers[~((values >= 0) & (values < math.inf))]):
            raise InvalidInput(f"seeds: negative or non-finite weight for {shown(ids.names(bad))}")
        if not values.any():
            raise InvalidInput(f"seeds: all weights are zero ({shown(ids.names(distinct))})")
        totals: Array = np.bincount(place, values / values.max())
        totals /= totals.sum()
        return cls(distinct[totals > 0], totals[totals > 0])


@dataclass(frozen=True)
class Trim:
    """Which nodes a ranking keeps. `k` is taken last, and None keeps all."""

    k: int | None = None
    min_score: float = 0.0
    among: Array | None = None  # uint32 node numbers
    exclude: Array | None = None
    among_labels: tuple[str, ...] | None = None  # a node needs any one of them
    exclude_labels: tuple[str, ...] = ()
    exclude_seeds: bool = False  # or the target
    exclude_neighbors: bool = False  # the seeds' out-neighbours, or the target's in-neighbours
    degree_power: float = 0.0  # scores are divided by in-weight to this power, before any trim

    def __post_init__(self) -> None:
        if not 0 <= self.degree_power <= 1:
            raise InvalidInput(f"degree_power must be from 0 to 1, not {self.degree_power}")


@dataclass
class Ranking:
    """Nodes with a positive score, best first; ties go by node number."""

    nodes: Array
    scores: Array
    stderr: Array | None
    method: str
    accuracy: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
