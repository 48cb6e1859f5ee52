"""The `propagate` query smooths node features over the graph."""

from itertools import chain
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, PlainValidator, WithJsonSchema

from app.service.kinds.base import Accuracy, Answer, Context, Footprint, MultiAlphaQuery
from app.service.kinds.fields import Fields, Node, NodeList
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from queries.engine import Engine
from queries.kinds.propagate import METHODS, Features, propagate

MAX_FEATURE = 1e150
_NUMBERS = {int, float, bool}


def _from_lists(value: Any) -> Array:
    if not isinstance(value, list):
        raise ValueError(f"must be a list of rows, or of numbers, not {shown([value])}")
    rows = value if value and isinstance(value[0], list) else [value]
    for number, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != len(rows[0]):
            raise ValueError(f"row {number} is not a list of {len(rows[0])} numbers, as row 0 is")
    if set(map(type, chain.from_iterable(rows))) - _NUMBERS:
        bad = next(item for item in chain.from_iterable(rows) if type(item) not in _NUMBERS)
        raise ValueError(f"{shown([bad])} is not a number")
    return np.array(value, np.float64)


def _matrix(value: Any) -> Array:
    array = value if isinstance(value, np.ndarray) else _from_lists(value)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"must be a vector or a matrix with a row per node, not {array.shape}")
    if not -MAX_FEATURE <= float(array.min()) <= float(array.max()) <= MAX_FEATURE:
        place = np.argwhere(~(np.abs(array) <= np.float64(MAX_FEATURE)))[0]
        raise ValueError(
            f"entry {place.tolist()} is {array[tuple(place)]}, not a number within ±{MAX_FEATURE:g}"
        )
    return array


_VECTOR = {"type": "array", "items": {"type": "number"}}
Matrix = Annotated[
    Any,
    PlainValidator(_matrix),
    WithJsonSchema({"anyOf": [{"type": "array", "items": _VECTOR}, _VECTOR]}),
]
_Values = list[float] | list[list[float]] | list[list[list[float]]]


class Propagated(Answer):
    """This holds the propagated features."""

    nodes: list[Node] = Field(description="The node of each row.")
    values: _Values = Field(description="Shaped as `features`; with `alphas`, one for each.")
    stderr: _Values | None = Field(description="Each value's standard error, in an estimate.")
    alphas: list[float]
    alpha: float | None = Field(description="Null when `alphas` was given.")
    damping: float | None
    method: str = Field(description="The method that ran.")
    accuracy: Accuracy
    warnings: list[str]


class Propagate(MultiAlphaQuery):
    """Compute Π·X: for each node, the mean of `features` weighted by that node's scores.

    A .npy body stands for `features`, with the other fields in the URL.
    """

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"nodes": [0, 1], "features": [[1, 0], [0, 1]]}]}
    )
    answer = Propagated
    npy_request = "features"
    npy_answer = "values"

    features: Matrix = Field(description="A row, or one number, for each of `nodes`.")
    nodes: NodeList | None = Field(
        None, description="Whose rows these are; others have zeros. Default: as GET /nodes lists."
    )
    output_nodes: NodeList | None = Field(
        None, description="The rows to answer. Default: `nodes`, then all the others."
    )
    method: str = Field("auto", description=f"One of: {', '.join(METHODS)}.")

    def footprint(self, engine: Engine) -> Footprint:
        graph = engine.index.graph
        columns = self.features.size // len(self.features)
        rows = graph.nodes if self.output_nodes is None else len(self.output_nodes)
        # Columns go a block at a time. The solver holds four arrays of that size, and forests 16.
        block = 8 * min(graph.n * min(columns, 32), max(2**25, graph.n))
        scratch = engine.scratch_bytes(False) + block * (16 if self.method == "stackindex" else 4)
        return Footprint(scratch, len(self.alphas or [0]) * rows * columns, rows)

    def compute(self, context: Context) -> Fields:
        options, alphas = self.options(), self.each_alpha()
        features = self._features(context)
        rows = self._output_nodes(context, features.nodes)
        count = len(alphas) * len(rows) * features.values.shape[1]
        context.limits.check("max_results", count, "values (alphas × rows × columns)")
        found = propagate(context.engine, features, rows, options, alphas, context.cancel)
        shape = (len(rows), *self.features.shape[1:])
        if self.alphas:
            shape = (len(alphas), *shape)
        return {
            "nodes": context.names(rows),
            "values": found.values.reshape(shape),
            "stderr": None if found.stderr is None else found.stderr.reshape(shape),
            "alphas": alphas,
            **self.scored_fields(
                alphas[0], found.method, found.accuracy, context.warnings + found.warnings
            ),
            **({"alpha": None, "damping": None} if self.alphas else {}),
        }

    def _features(self, context: Context) -> Features:
        """Return the features by node number, without those of nodes outside the projection."""
        nodes = self._feature_nodes(context)
        values = self.features.reshape(len(nodes), -1)
        inside = context.skip_outside(nodes, "features")
        return Features(nodes, values) if inside.all() else Features(nodes[inside], values[inside])

    def _feature_nodes(self, context: Context) -> Array:
        """Return the node number of each row of `features`."""
        given = f"features has the shape {self.features.shape}"
        if self.nodes is None:
            every_node = context.ids.alive()
            for nodes in (every_node, context.engine.index.nodes()):
                if len(self.features) == len(nodes):
                    return nodes
            raise InvalidInput(
                f"{given}, but the graph has {len(every_node):,} nodes: give a row for each, in the"
                " order of GET /nodes, or name the rows in nodes"
            )
        if len(self.features) != len(self.nodes):
            raise InvalidInput(f"{given}, but nodes names {len(self.nodes):,} rows")
        feature_nodes = context.numbers(self.nodes, "nodes", in_scope=False)
        distinct, times = np.unique(feature_nodes, return_counts=True)
        if len(repeated := distinct[times > 1]):
            raise InvalidInput(f"nodes: more than one row for {shown(context.ids.names(repeated))}")
        return feature_nodes

    def _output_nodes(self, context: Context, feature_nodes: Array) -> Array:
        """Return the node number of each row of the answer."""
        if self.output_nodes is not None:
            return context.numbers(self.output_nodes, "output_nodes")
        alive = context.engine.index.nodes()
        return np.concatenate([feature_nodes, alive[~np.isin(alive, feature_nodes, kind="table")]])
