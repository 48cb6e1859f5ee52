"""Says what a projection is: which edges and nodes it keeps, and how it weighs them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.labels import Labels

Direction = Literal["out", "in", "both"]

# Any weight times a factor stays far enough inside the range of a double to be summed and divided.
MIN_FACTOR = 1e-20
MAX_FACTOR = 1e20


class Projection(NamedTuple):
    """Describes a projection. The default is the graph itself."""

    # Two flat tuples, since every query hashes and compares them, and types can be many.
    type_names: tuple[str, ...] = ()  # sorted
    type_factors: tuple[float, ...] = ()
    other_factor: float = 1.0  # for the types that are not named
    direction: Direction = "out"
    within_labels: frozenset[str] | None = None
    avoid_labels: frozenset[str] = frozenset()

    @property
    def weighs_types(self) -> bool:
        """Whether the projection names any types, and so has to read the parent's typed rows."""
        return bool(self.type_factors)

    @property
    def removes_nodes(self) -> bool:
        """Whether labels decide which nodes the projection has."""
        return self.within_labels is not None or bool(self.avoid_labels)

    def factors(self, type_names: Sequence[str]) -> Array:
        """Return the factor of each of these types."""
        named = dict(zip(self.type_names, self.type_factors, strict=True))
        other = self.other_factor
        return np.array([named.get(name, other) for name in type_names], np.float64)

    def admits(self, labels: Labels, nodes: Array) -> Array:
        """Return a mask of those nodes whose labels let them into the projection."""
        bits = labels.matching(self.within_labels, (), self.avoid_labels).view(np.uint8)
        return (bits[nodes >> 3] >> (nodes & 7).astype(np.uint8) & 1).view(bool)
