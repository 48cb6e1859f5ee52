"""What every kind of query shares."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import BaseModel, Field

from stackppr_server.app.service.kinds.fields import Body, Fields
from stackppr_server.app.settings import Limits
from stackppr_server.indexer.cancel import Cancel
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.index import MIN_ALPHA
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.nodes import NodeIds
from stackppr_server.indexer.walks import DEFAULT_ALPHA
from stackppr_server.queries.engine import Engine
from stackppr_server.queries.request import FINEST, Options
from stackppr_server.queries.strategies.methods import METHODS


@dataclass(frozen=True)
class Context:
    """One version of one graph, which holds still while the query runs."""

    engine: Engine
    limits: Limits
    cancel: Cancel

    @property
    def ids(self) -> NodeIds:
        return self.engine.index.ids

    def numbers(self, nodes: Any, field: str) -> Array:
        """The numbers of the nodes in a `NodeList` field."""
        self.limits.check("max_seeds", len(nodes), f"nodes in {field}")
        return self.ids.numbers(nodes, field)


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

    min_version: int | None = Field(None, ge=0, description="Wait for this update first.")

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


def _share(description: str) -> Any:
    return Field(None, ge=FINEST, le=1, description=description)


class ScoreQuery(Query):
    """A query that computes scores, at some α and to some accuracy."""

    alpha: float | None = Field(
        None, ge=MIN_ALPHA, le=1, description=f"Restart probability; default {DEFAULT_ALPHA}."
    )
    damping: float | None = Field(None, ge=0, le=1 - MIN_ALPHA, description="1 − alpha.")
    method: str = Field("auto", description=f"auto, or one of: {', '.join(METHODS)}.")
    relative_stderr: float | None = _share(
        "An estimate: the mean relative standard error to reach."
    )
    epsilon: float | None = _share("Guaranteed: the relative error of scores above `delta`.")
    delta: float | None = _share("With `epsilon`; default 1/n.")
    failure_probability: float | None = _share("With `epsilon`; default 1/n.")
    tolerance: float | None = _share("Exact: the L1 error, or to a target that of each score.")

    def options(self) -> Options:
        if self.damping is None:
            alpha = DEFAULT_ALPHA if self.alpha is None else self.alpha
        elif self.alpha is None:
            alpha = complement(self.damping)
        else:
            raise InvalidInput(
                "alpha and damping say the same thing (damping = 1 − alpha): give one"
            )
        return Options(
            alpha=alpha,
            method=self.method,
            epsilon=self.epsilon,
            delta=self.delta,
            failure_probability=self.failure_probability,
            tolerance=self.tolerance,
            relative_stderr=self.relative_stderr,
        )

    def least_alpha_given(self) -> float:
        return self.alpha or 0.0

    def scored(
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


def complement(probability: float) -> float:
    """Rounded, so that damping 0.85 is the very α = 0.15 for which forests and walks are kept."""
    return round(1 - probability, 15)
