"""These fields steer a query's walks onto a projection of the graph."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator, WithJsonSchema

from app.service.kinds.fields import Body
from indexer.graph.edge_types import MAX_TYPES
from indexer.graph.labels import MAX_LABELS
from indexer.graph.nodes import shown
from indexer.index import Index
from indexer.projections.projection import MAX_FACTOR, MIN_FACTOR, Direction, Projection

MAX_NAMED_TYPES = 2 * MAX_TYPES
_OTHER_TYPES = "*"


def _type_factors(value: Any) -> dict[str, float]:
    """Check a list of types, or an object of type → factor, and return the latter."""
    if not isinstance(value, list | dict):
        raise ValueError(
            f"must be a list of types, or an object of type → factor, not {shown([value])}"
        )
    if len(value) > MAX_NAMED_TYPES:
        raise ValueError(f"names {len(value):,} types, and the most is {MAX_NAMED_TYPES:,}")
    if set(map(type, value)) - {str}:
        raise ValueError(f"a type is text, not {shown([n for n in value if type(n) is not str])}")
    if isinstance(value, list):
        return dict.fromkeys(value, 1.0)
    for name, factor in value.items():
        is_number = type(factor) in (int, float)
        if not (is_number and (factor == 0 or MIN_FACTOR <= factor <= MAX_FACTOR)):
            raise ValueError(
                f"the factor of {shown([name])} is {shown([factor])}; a factor is 0, or a number"
                f" from {MIN_FACTOR:g} to {MAX_FACTOR:g}"
            )
    return {name: float(factor) for name, factor in value.items()}


_TYPES_SCHEMA = {
    "anyOf": [
        {"type": "array", "items": {"type": "string"}},
        {"type": "object", "additionalProperties": {"type": "number", "minimum": 0}},
    ]
}
TypeFactors = Annotated[Any, PlainValidator(_type_factors), WithJsonSchema(_TYPES_SCHEMA)]


class SteeringFields(Body):
    """Every query inherits these fields, and answers as it would on the graph they describe."""

    edge_types: TypeFactors | None = Field(
        None,
        description="The types to follow, or an object of type → a factor for its weights, in"
        ' which "*" stands for the types that are not named.',
    )
    direction: Direction | None = Field(
        None, description="out (the default); in, against the arrows; or both, with weights added."
    )
    within_labels: list[str] | None = Field(
        None, max_length=MAX_LABELS, description="Visit only nodes with one of these labels."
    )
    avoid_labels: list[str] | None = Field(
        None, max_length=MAX_LABELS, description="Never visit a node with one of these labels."
    )

    def projection(self) -> Projection | None:
        """Return the projection that the fields describe, or None if the query does not steer."""
        by_label = self.within_labels is not None or self.avoid_labels
        if self.edge_types is None and self.direction is None and not by_label:
            return None
        factors = {_OTHER_TYPES: 1.0} if self.edge_types is None else dict(self.edge_types)
        other = factors.pop(_OTHER_TYPES, 0.0)
        names = sorted(factors)
        if other in factors.values():  # so that equal projections have equal descriptions
            names = [name for name in names if factors[name] != other]
        return Projection(
            type_names=tuple(names),
            type_factors=tuple(map(factors.__getitem__, names)),
            other_factor=other,
            direction=self.direction or "out",
            within_labels=None if self.within_labels is None else frozenset(self.within_labels),
            avoid_labels=frozenset(self.avoid_labels or ()),
        )

    def steering_warnings(self, index: Index) -> list[str]:
        """Return a warning for each field that names a type or a label that the graph lacks."""
        warnings = []
        if self.edge_types:
            unknown = sorted(self.edge_types.keys() - index.types_in_use() - {_OTHER_TYPES})
            if unknown:
                warnings.append(f"edge_types: no edge has the type {shown(unknown)}")
        for field in ("within_labels", "avoid_labels"):
            if (labels := getattr(self, field)) and (unknown := index.labels.rows(labels)[1]):
                warnings.append(f"{field}: no node has the label {shown(unknown)}")
        return warnings
