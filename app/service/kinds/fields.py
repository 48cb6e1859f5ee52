"""This module holds the field types of requests and answers, and checks request bodies.

Long lists are checked in bulk, since pydantic would take far longer item by item.
"""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, WithJsonSchema

from app.service.kinds.id_lists import RepeatedIds
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.nodes import NodeId, shown

Fields = dict[str, Any]

NODE_SCHEMA = {"anyOf": [{"type": "string"}, {"type": "integer"}]}
NODES_SCHEMA = {"type": "array", "items": NODE_SCHEMA}
_MOST_FIELDS = 100  # more than any model has


class RaggedRows:
    """This field of an answer has rows of different lengths, stored one after another in `flat`."""

    def __init__(self, flat: Array, counts: Array) -> None:
        self.flat, self.counts, self.size = flat, counts, flat.size

    def tolist(self) -> list[Array]:
        """Return each row as an array."""
        return np.split(self.flat, np.cumsum(self.counts))[:-1]

    def padded(self) -> Array:
        """Return a matrix in which short rows end in zeros, or for node ids in −1."""
        filled = np.arange(self.counts.max(initial=0)) < self.counts[:, None]
        matrix = np.full(filled.shape, 0 if self.flat.dtype.kind == "f" else -1, self.flat.dtype)
        matrix[filled] = self.flat
        return matrix


class Body(BaseModel):
    """A request body refuses unknown fields, and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, fields: dict[str, Any]) -> Self:
        """Check the fields, and raise InvalidInput with a message that names the bad ones."""
        if len(fields) > _MOST_FIELDS:  # a few are enough to name, and each error is costly
            fields = dict(islice(fields.items(), _MOST_FIELDS))
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            errors = error.errors(include_url=False, include_input=False)
            raise InvalidInput(validation_message(errors, list(cls.model_fields))) from None


def validation_message(errors: Sequence[Mapping[str, Any]], known: Sequence[str] = ()) -> str:
    """Join pydantic's errors in one message that names each field. `known` are the valid fields."""
    lines = []
    for error in errors[:5]:
        text = error["msg"].removeprefix("Value error, ")
        if bound := error.get("ctx", {}).get("ge"):
            text = f"must be at least {bound:g}"
        if error["type"] == "extra_forbidden":
            text = "unknown field"
        field = ".".join(str(part)[:80] for part in error["loc"])
        lines.append(f"{field}: {text[0].lower()}{text[1:]}" if field else text)
    if known and any(error["type"] == "extra_forbidden" for error in errors):
        lines.append(f"the fields are {', '.join(known)}")
    return "; ".join(lines)


def node(value: Any) -> NodeId:
    """Check that a value can be a node id, and return it."""
    if type(value) not in (int, str):
        raise ValueError(f"a node id is a string or a 64-bit integer, not {shown([value])}")
    return value


def node_list(value: Any) -> list[NodeId] | Array | RepeatedIds:
    """Check that a value is a list or an int64 vector of node ids, and return it."""
    if isinstance(value, RepeatedIds):
        return value
    if isinstance(value, np.ndarray):
        if value.ndim != 1 or not np.can_cast(value.dtype, np.int64) or value.dtype == bool:
            raise ValueError(f"must be a vector of int64, not {value.dtype} {value.shape}")
        return value.astype(np.int64, copy=False)
    if not isinstance(value, list):
        raise ValueError(f"must be a list of nodes, not {shown([value])}")
    if set(map(type, value)) - {int, str}:
        node(next(item for item in value if type(item) not in (int, str)))
    return value


Node = Annotated[Any, PlainValidator(node), WithJsonSchema(NODE_SCHEMA)]
NodeList = Annotated[Any, PlainValidator(node_list), WithJsonSchema(NODES_SCHEMA)]
