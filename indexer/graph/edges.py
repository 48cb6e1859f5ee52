"""A graph as a plain list of edges, which file readers produce and exports consume."""

from dataclasses import dataclass, field

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.nodes import NodeIds

# Within this range no sum, ratio or square of weights leaves double precision.
MIN_WEIGHT, MAX_WEIGHT = 1e-150, 1e150
WEIGHT_RULE = f"a weight is 0 (no edge) or a finite number from {MIN_WEIGHT:g} to {MAX_WEIGHT:g}"


def bad_weights(weights: Array) -> Array:
    """Return the positions of the weights that break WEIGHT_RULE."""
    return np.flatnonzero(~((weights == 0) | ((weights >= MIN_WEIGHT) & (weights <= MAX_WEIGHT))))


def check_weights(weights: Array, first: int = 0) -> None:
    """Refuse a weight that breaks WEIGHT_RULE. `first` edges come before these in their list."""
    if len(bad := bad_weights(weights)):
        raise InvalidInput(f"edge {first + bad[0] + 1} weighs {weights[bad[0]]}: {WEIGHT_RULE}")


@dataclass
class EdgeList:
    """Lists a graph's edges by node number. Edges may repeat or weigh 0; a node may have none."""

    ids: NodeIds = field(default_factory=NodeIds)
    sources: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    targets: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    weights: Array | None = None
    directed: bool = True
    labels: dict[str, Array] = field(default_factory=dict)  # each label's node numbers
    kinds: tuple[str, str] | None = None  # if bipartite: an id `KIND:…` has the label KIND
    types: Array | None = None  # uint16: each edge's position in `type_names`
    type_names: list[str] = field(default_factory=list)
    half_life: float | None = None  # seconds
    times: Array | None = None  # float64: when each edge's event happened, in epoch seconds
    as_of: float | None = None  # the time of all the edges, if `times` is None; by default, now
