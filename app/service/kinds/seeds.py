"""The `source` and `seeds` fields say where walks start."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from app.service.kinds.base import Context
from app.service.kinds.fields import NODES_SCHEMA, Body, Node, node_list
from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from queries.request import Seeds


class NamedSeeds(NamedTuple):
    """These are seeds as the request gives them: ids, with or without weights."""

    nodes: Any
    weights: Any = None


def _named_seeds(value: Any) -> NamedSeeds:
    if isinstance(value, dict):
        weights = list(value.values())
        if set(map(type, weights)) - {int, float}:
            bad = next(item for item in value.items() if type(item[1]) not in (int, float))
            raise ValueError(f"the weight of {shown(bad[:1])} is {shown(bad[1:])}, not a number")
        return NamedSeeds(list(value), weights)
    if isinstance(value, NamedSeeds):
        if not isinstance(value.weights, np.ndarray | None):
            raise ValueError("seed_weights must be an array member of a .npz body")
        return NamedSeeds(node_list(value.nodes), value.weights)
    return NamedSeeds(node_list(value))


_WEIGHTED = {"type": "object", "additionalProperties": {"type": "number", "minimum": 0}}
SeedsField = Annotated[
    Any, PlainValidator(_named_seeds), WithJsonSchema({"anyOf": [NODES_SCHEMA, _WEIGHTED]})
]


class SeedFields(Body):
    """A query inherits these fields if its walks start from a source or from seeds."""

    source: Node | None = Field(None, description="The node that walks start from.")
    seeds: SeedsField | None = Field(
        None, description="In place of `source`: a list of nodes, or an object of node → weight."
    )
    ignore_unknown: bool = Field(False, description="Skip unknown ids in lists, with a warning.")

    @model_validator(mode="before")
    @classmethod
    def _join_binary_seeds(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if "seed_nodes" in fields and fields.get("seeds") is None:
            fields = dict(fields)
            fields["seeds"] = NamedSeeds(fields.pop("seed_nodes"), fields.pop("seed_weights", None))
        return fields

    def distribution(self, context: Context) -> Seeds:
        """Return the seeds as a probability distribution over node numbers."""
        if (self.source is None) == (self.seeds is None):
            raise InvalidInput("give either source or seeds")
        if self.seeds is None:
            return Seeds.single(int(context.numbers([self.source], "source")[0]))
        nodes, weights = self.seeds
        if not self.ignore_unknown:
            return Seeds.of(context.ids, context.numbers(nodes, "seeds"), weights)
        numbers, kept = context.known_numbers(nodes, "seeds", starts=True)
        if weights is not None:
            weights = np.asarray(weights, np.float64)
            if weights.shape != kept.shape:
                raise InvalidInput(f"seeds: {len(kept)} nodes, but {weights.size} weights")
            weights = weights[kept]
        return Seeds.of(context.ids, numbers, weights)

    @property
    def seed_bytes(self) -> int:
        """The memory that it takes to sort the seeds and add up their weights."""
        return 0 if self.seeds is None else 64 * len(self.seeds.nodes)
