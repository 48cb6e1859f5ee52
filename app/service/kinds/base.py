"""What every kind of query shares."""

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from app.service import memory
from app.service.kinds.fields import Body, Fields
from app.settings import Limits
from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, UnknownNode
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.nodes import NodeIds, shown
from indexer.index import MIN_ALPHA
from queries.engine import Engine
from queries.request import FINEST, Options
from queries.strategies.methods import METHODS

MAX_ALPHAS = 64
FEW_IDS = 256  # even the longest are then too small to count
STRING_BYTES = 64  # of a Python string besides its text, with a pointer to it


@dataclass(frozen=True)
class Context:
    """For one query: one version of one graph, which holds still while it runs."""

    engine: Engine
    limits: Limits
    cancel: Cancel
    warnings: list[str] = field(default_factory=list)  # about the ids that it named

    @property
    def ids(self) -> NodeIds:
        return self.engine.index.ids

    def numbers(self, nodes: Any, field: str) -> Array:
        """The numbers of the nodes in a `NodeList` field."""
        self.limits.check("max_seeds", len(nodes), f"nodes in {field}")
        return self.ids.numbers(nodes, field)

    def known_numbers(
        self, nodes: Any, field: str, at_least_one: bool = False
    ) -> tuple[Array, Array]:
        """Like `numbers`, but skips unknown nodes with a warning. Also gives a mask of the kept.

        If some are `needed`, it is an error to skip them all.
        """
        self.limits.check("max_seeds", len(nodes), f"nodes in {field}")
        found = self.ids.lookup(nodes)
        if len(missing := np.flatnonzero(found < 0)):
            some = shown(np.array([nodes[at] for at in missing[:5]], object).tolist())
            if at_least_one and len(missing) == len(nodes):
                raise UnknownNode(f"{field}: the graph has none of these nodes, such as {some}")
            count = f"{len(missing):,} unknown node{'s' * (len(missing) > 1)}"
            self.warnings.append(f"{field}: skipped {count}, such as {some}")
        return found[found >= 0].astype(np.uint32), found >= 0

    def names(self, numbers: Array) -> Array:
        """The ids of these nodes, as an answer holds them."""
        if self.ids.integer or len(numbers) <= FEW_IDS:
            return self.ids.take(numbers)
        distinct, places = np.unique(numbers, return_inverse=True)  # rows share their strings
        strings = len(distinct) * (STRING_BYTES + self.id_length)
        with memory.reserve(strings, "this answer's ids", self.cancel):
            return self.ids.take(distinct)[places]

    @property
    def id_length(self) -> int:
        """The mean bytes of a text id, and a few more."""
        return self.ids.nbytes // max(self.engine.index.graph.nodes, 1)


class Footprint(NamedTuple):
    """The memory that a query is expected to take. Its answer is measured again once it exists."""

    scratch: int  # bytes
    scores: int  # in the answer, as --max-results counts them; 0 where only running it can tell
    names: int  # ids in the answer


class Answer(BaseModel):
    """Describes an answer in the OpenAPI document. Answers themselves are plain dicts."""

    version: int = Field(description="The version of the graph that answered.")
    elapsed_ms: float
    cached: bool = Field(False, description="Present when the shared result cache answered.")


class Query(Body):
    """A kind of query: its fields, and how to answer it. The docstring goes into /docs."""

    answer: ClassVar[type[Answer]]
    # For a kind with one large matrix: the fields that an application/x-npy body stands for.
    npy_request: ClassVar[str | None] = None
    npy_answer: ClassVar[str | None] = None
    cacheable: ClassVar[bool] = True

    min_version: int | None = Field(None, ge=0, description="Wait for this update first.")

    def footprint(self, engine: Engine) -> Footprint:
        """Asked before any field is checked against the graph."""
        raise NotImplementedError

    def run(self, context: Context) -> Fields:
        """The answer's own fields. Arrays stay arrays, and must not be views of the index."""
        raise NotImplementedError


class Accuracy(BaseModel, extra="allow"):
    """Its other fields are the figures that were proved."""

    kind: str = Field(description="estimate, guaranteed or exact.")


class Scored(Answer):
    alpha: float
    damping: float
    method: str = Field(description="The method that ran.")
    accuracy: Accuracy
    warnings: list[str]


def _accuracy_field(description: str) -> Any:
    return Field(None, ge=FINEST, le=1, description=description)


class ScoreQuery(Query):
    """A query that computes scores, at some α and to some accuracy."""

    alpha: float | None = Field(
        None, ge=MIN_ALPHA, le=1, description=f"Restart probability; default {DEFAULT_ALPHA}."
    )
    damping: float | None = Field(None, ge=0, le=1 - MIN_ALPHA, description="1 − alpha.")
    method: str = Field("auto", description=f"auto, or one of: {', '.join(METHODS)}.")
    relative_stderr: float | None = _accuracy_field(
        "An estimate: the mean relative standard error to reach."
    )
    epsilon: float | None = _accuracy_field(
        "Guaranteed: the relative error of scores above `delta`."
    )
    delta: float | None = _accuracy_field("With `epsilon`; default 1/n.")
    failure_probability: float | None = _accuracy_field("With `epsilon`; default 1/n.")
    tolerance: float | None = _accuracy_field(
        "Exact: the L1 error, or to a target that of each score."
    )

    def restart_probability(self) -> float:
        """α, from whichever field gives it."""
        if self.damping is None:
            return DEFAULT_ALPHA if self.alpha is None else self.alpha
        if self.alpha is not None:
            raise InvalidInput(
                "alpha and damping say the same thing (damping = 1 − alpha): give one"
            )
        return complement(self.damping)

    def options(self) -> Options:
        return Options(
            alpha=self.restart_probability(),
            method=self.method,
            epsilon=self.epsilon,
            delta=self.delta,
            failure_probability=self.failure_probability,
            tolerance=self.tolerance,
            relative_stderr=self.relative_stderr,
        )

    def least_alpha_given(self) -> float:
        return self.alpha or 0.0

    def scored_fields(
        self, alpha: float, method: str, accuracy: dict[str, Any], warnings: list[str]
    ) -> Fields:
        """The fields of `Scored`."""
        if self.least_alpha_given() > 0.5:
            mixed_up = (
                f"alpha is the restart probability; NetworkX's alpha is our damping, so you may"
                f" mean damping={self.least_alpha_given()}"
            )
            warnings = [mixed_up, *warnings]
        return {
            "alpha": alpha,
            "damping": complement(alpha),
            "method": method,
            "accuracy": accuracy,
            "warnings": warnings,
        }


class MultiAlphaQuery(ScoreQuery):
    alphas: list[Annotated[float, Field(ge=MIN_ALPHA, le=1)]] | None = Field(
        None, min_length=1, max_length=MAX_ALPHAS, description="In place of `alpha`: several."
    )

    def each_alpha(self) -> list[float]:
        if self.alphas is None:
            return [self.restart_probability()]
        if self.alpha is not None or self.damping is not None:
            raise InvalidInput("alphas takes the place of alpha and damping: give one of the three")
        return self.alphas

    def least_alpha_given(self) -> float:
        """A search that also tries small values has not mistaken α for the damping."""
        return min(self.alphas) if self.alphas else super().least_alpha_given()


def complement(probability: float) -> float:
    """Rounded, so that damping 0.85 is the very α = 0.15 for which forests and walks are kept."""
    return round(1 - probability, 15)
