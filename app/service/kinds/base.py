"""This module holds the base classes of all queries and answers, and a query's context."""

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from app.service import memory
from app.service.kinds.fields import Fields
from app.service.kinds.id_lists import lookup
from app.service.kinds.steering import SteeringFields
from app.service.kinds.suggestions import unknown_node_error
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

NO_LIMITS = Limits.model_validate({"max_seeds": 2**32, "max_results": 2**32})  # for the commands
OUTSIDE = "outside the projection that within_labels and avoid_labels describe"
MAX_ALPHAS = 64
# The damping factors that people bring from other libraries. 0.8 and 0.9 are not listed, because
# they are also good restart probabilities for recommending.
_USUAL_DAMPINGS = (0.85, 0.95, 0.99)
FEW_IDS = 256  # so few ids take too little memory to reserve, however long they are
STRING_BYTES = 64  # the overhead of a Python string, with a pointer to it


@dataclass(frozen=True)
class Context:
    """A query runs in this context: one version of one graph, its limits and its cancel flag."""

    engine: Engine
    limits: Limits
    cancel: Cancel
    warnings: list[str] = field(default_factory=list)  # about the ids and labels in the query

    @property
    def ids(self) -> NodeIds:
        """The graph's node ids."""
        return self.engine.index.ids

    def numbers(self, nodes: Any, field: str, in_scope: bool = True) -> Array:
        """Return the node numbers of the ids in a field.

        An unknown id is an error. With `in_scope`, so is a node outside the projection.
        """
        self.limits.check("max_seeds", len(nodes), f"nodes in {field}")
        found = lookup(self.ids, nodes)
        if len(found) and found.min() < 0:
            unknown = np.array(nodes[:], object)[found < 0].tolist()
            raise unknown_node_error(self.engine.index, field, unknown)
        numbers = found.astype(np.uint32)
        scope = self.engine.index.scope
        if in_scope and scope is not None and len(outside := numbers[~scope[numbers]]):
            some = shown(self.ids.names(outside[:5]))
            verb = "is" if len(outside) == 1 else "are"
            more = f" and {len(outside) - 5:,} more" if len(outside) > 5 else ""
            raise UnknownNode(f"{field}: {some}{more} {verb} {OUTSIDE}")
        return numbers

    def known_numbers(self, nodes: Any, field: str, starts: bool = False) -> tuple[Array, Array]:
        """Return the node numbers of the known ids in a field, and a mask of those ids.

        Unknown ids are skipped with a warning. If the nodes are where walks start, those outside
        the projection are skipped too, and it is an error to skip all of them.
        """
        self.limits.check("max_seeds", len(nodes), f"nodes in {field}")
        found = lookup(self.ids, nodes)
        kept = found >= 0
        if len(missing := np.flatnonzero(~kept)):
            some = shown(np.array([nodes[at] for at in missing[:5]], object).tolist())
            if starts and len(missing) == len(nodes):
                raise UnknownNode(f"{field}: the graph has none of these nodes, such as {some}")
            count = "1 unknown node" if len(missing) == 1 else f"{len(missing):,} unknown nodes"
            self.warnings.append(f"{field}: skipped {count}, such as {some}")
        if starts:
            kept[kept] = self.skip_outside(found[kept], field)
        return found[kept].astype(np.uint32), kept

    def skip_outside(self, numbers: Array, field: str) -> Array:
        """Return a mask of the nodes in the projection, and warn of the others.

        It is an error if none is left.
        """
        scope = self.engine.index.scope
        inside = np.ones(len(numbers), bool) if scope is None else scope[numbers]
        if len(outside := numbers[~inside]):
            some = shown(self.ids.names(outside[:5]))
            if len(outside) == len(numbers):
                raise UnknownNode(f"{field}: all of these nodes, such as {some}, are {OUTSIDE}")
            count = "1 node" if len(outside) == 1 else f"{len(outside):,} nodes"
            self.warnings.append(f"{field}: skipped {count} outside the projection, such as {some}")
        return inside

    def names(self, numbers: Array) -> Array:
        """Return the ids of these nodes, in the form that an answer holds."""
        if self.ids.integer or len(numbers) <= FEW_IDS:
            return self.ids.take(numbers)
        distinct, places = np.unique(numbers, return_inverse=True)  # rows share their strings
        strings = len(distinct) * (STRING_BYTES + self.id_length)
        with memory.reserve(strings, "this answer's ids", self.cancel):
            return self.ids.take(distinct)[places]

    @property
    def id_length(self) -> int:
        """The mean size of a text id in bytes, with its share of the id table."""
        return self.ids.nbytes // max(len(self.ids) - len(self.ids.holes), 1)


class Footprint(NamedTuple):
    """A query expects to take this much memory. Its answer is measured again once it exists."""

    scratch: int  # bytes
    scores: int  # in the answer, as --max-results counts them; 0 if unknown until the query runs
    names: int  # ids in the answer


class Answer(BaseModel):
    """Every answer has these fields."""

    version: int = Field(description="The version of the graph that answered.")
    elapsed_ms: float
    cached: bool = Field(False, description="Present when the shared result cache answered.")


class Query(SteeringFields):
    """A subclass defines a kind of query: its fields, and how to answer it.

    The subclass's docstring describes its route in the OpenAPI document, and `answer` describes
    its answer there. Answers themselves are plain dicts.
    """

    answer: ClassVar[type[Answer]]
    # For a kind with one large matrix: the fields that an application/x-npy body stands for.
    npy_request: ClassVar[str | None] = None
    npy_answer: ClassVar[str | None] = None
    cacheable: ClassVar[bool] = True

    min_version: int | None = Field(None, ge=0, description="Wait for this update first.")

    def footprint(self, engine: Engine) -> Footprint:
        """Estimate the query's memory. This is called before any field is checked on the graph."""
        raise NotImplementedError

    def run(self, context: Context) -> Fields:
        """Answer the query, on its projection if it steers."""
        return self.compute(self.steered(context))

    def steered(self, context: Context) -> Context:
        """Return the context of the query's projection, or this one if it does not steer."""
        projection = self.projection()
        if projection is None:
            return context
        warnings = context.warnings + self.steering_warnings(context.engine.index)
        engine = context.engine.projected(projection, context.cancel)
        return Context(engine, context.limits, context.cancel, warnings)

    def compute(self, context: Context) -> Fields:
        """Compute the answer's fields in a steered context. Arrays must not view the index."""
        raise NotImplementedError


class Accuracy(BaseModel, extra="allow"):
    """This says how accurate an answer is. Its other fields are the figures that were proved."""

    kind: str = Field(description="estimate, guaranteed or exact.")


class Scored(Answer):
    """Every answer that holds scores has these fields."""

    alpha: float
    damping: float
    method: str = Field(description="The method that ran.")
    accuracy: Accuracy
    warnings: list[str]


def _accuracy_field(description: str) -> Any:
    return Field(None, ge=FINEST, le=1, description=description)


class ScoreQuery(Query):
    """This is the base of queries that compute scores, at some α and to some accuracy."""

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
        """Return α, from `alpha` or from `damping`."""
        if self.damping is None:
            return DEFAULT_ALPHA if self.alpha is None else self.alpha
        if self.alpha is not None:
            raise InvalidInput(
                "alpha and damping say the same thing (damping = 1 − alpha): give one"
            )
        return complement(self.damping)

    def options(self) -> Options:
        """Return α, the method and the accuracy, as the engine takes them."""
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
        """Return the smallest α that the caller wrote as `alpha`, or 0 if there is none."""
        return self.alpha or 0.0

    def alpha_warnings(self) -> list[str]:
        """Return a warning if `alpha` looks like a damping factor that was passed by mistake."""
        alpha = self.least_alpha_given()
        if alpha not in _USUAL_DAMPINGS:
            return []
        return [
            "alpha is the restart probability; NetworkX's alpha is our damping, so you may"
            f" mean damping={alpha}"
        ]

    def scored_fields(
        self, alpha: float, method: str, accuracy: dict[str, Any], warnings: list[str]
    ) -> Fields:
        """Return the fields of `Scored`, with a warning if `alpha` looks like a damping factor."""
        return {
            "alpha": alpha,
            "damping": complement(alpha),
            "method": method,
            "accuracy": accuracy,
            "warnings": self.alpha_warnings() + warnings,
        }


class MultiAlphaQuery(ScoreQuery):
    """This is the base of queries that can run at several values of α at once."""

    alphas: list[Annotated[float, Field(ge=MIN_ALPHA, le=1)]] | None = Field(
        None, min_length=1, max_length=MAX_ALPHAS, description="In place of `alpha`: several."
    )

    def each_alpha(self) -> list[float]:
        """Return the values of α to run at."""
        if self.alphas is None:
            return [self.restart_probability()]
        if self.alpha is not None or self.damping is not None:
            raise InvalidInput("alphas takes the place of alpha and damping: give one of the three")
        return self.alphas

    def least_alpha_given(self) -> float:
        """Return the smallest α asked for: whoever also tries small values knows what α means."""
        return min(self.alphas) if self.alphas else super().least_alpha_given()


def complement(probability: float) -> float:
    """Return 1 − probability, rounded so that damping 0.85 gives exactly the stored α of 0.15."""
    return round(1 - probability, 15)
