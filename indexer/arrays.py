"""Converts an index to the named arrays of a snapshot, and back. See docs/format.md."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import DamagedData
from indexer.graph.edge_types import TYPE_BITS, TYPE_MASK, EdgeTypes
from indexer.graph.edges import MIN_WEIGHT
from indexer.graph.graph import Graph
from indexer.graph.id_table import LENGTH_BITS, LENGTH_MASK
from indexer.graph.labels import Labels, words
from indexer.graph.nodes import NodeIds
from indexer.graph.recency import Recency
from indexer.graph.rows import (
    NO_WEIGHTS,
    Adjacency,
    Rows,
    gathered,
    is_packed,
    node_ranges,
    roomy,
    rows_of,
    slot_capacity,
    spans,
)
from indexer.index import Index
from indexer.settings import IndexSettings
from indexer.stackindex.stored import Reader

_ROW_ARRAYS = {
    "span": (np.uint32, ("node", "start_length")),
    "neighbour": (np.uint32, ("arc",)),
    "weight": (np.float64, ("arc",)),
    "cumulative": (np.float64, ("arc",)),
}
FORESTS = "forest_next", "forest_stack", "forest_root"

# Each array's type and dimensions. One that would be empty, or that a graph lacks, is left out.
LAYOUT: dict[str, tuple[type, tuple[str, ...]]] = {
    "ids": (np.int64, ("node",)),
    "id_text": (np.uint8, ("id_byte",)),
    "holes": (np.uint32, ("hole",)),
    "labels": (np.uint64, ("label", "word")),
    **{f"{side}_{name}": form for side in ("out", "in") for name, form in _ROW_ARRAYS.items()},
    "typed_span": (np.uint32, ("node", "start_length")),
    "typed_key": (np.int64, ("typed_arc",)),
    "typed_weight": (np.float64, ("typed_arc",)),
    "strength": (np.float64, ("node",)),
    "loop": (np.float64, ("node",)),
    **dict.fromkeys(FORESTS, (np.int32, ("forest", "node"))),
    "walk_ends": (np.uint32, ("arc",)),
    "receipts": (np.uint8, ("receipt", "receipt_byte")),
}

SLICE_ARCS = 2**18  # arcs copied at a time
_SMALL = 2**16  # a graph of fewer nodes and arcs is quick to copy, so it gets room when it grows


class Piecewise(NamedTuple):
    """Gives one array in pieces, so that it never has to be in memory whole."""

    name: str
    shape: tuple[int, ...]
    pieces: Iterable[Array]


class Source(Protocol):
    """Reads the arrays of a snapshot."""

    @property
    def summary(self) -> dict[str, Any]:
        """What the function `summary` returned."""

    def length(self, name: str) -> int:
        """Return the length of the array's first axis, or 0 if the array is not there."""

    def load(self, name: str, room: int = 0) -> Array:
        """Return the array, checked by `within_bounds` and padded with zeros to `room` rows."""


def summary(index: Index) -> dict[str, Any]:
    """Return what a snapshot says about its graph beside the arrays."""
    graph = index.graph
    return {
        "nodes": graph.nodes,
        "edges": index.edge_count,
        "directed": graph.directed,
        "weighted": graph.weighted,
        "integer_ids": index.ids.integer,
        "labels": index.labels.counts(),
        "kinds": index.kinds and list(index.kinds),
        "edge_types": index.edge_types(),
        "type_names": index.types and list(index.types.names),
        "half_life": index.recency and index.recency.half_life,
        "latest_time": index.recency and index.recency.latest,
        "time_origin": index.recency and index.recency.origin,
    }


def graph_arrays(graph: Graph) -> Iterator[Piecewise]:
    """Yield the graph's rows, packed, and its nodes' total weights."""
    n = graph.n
    sides = {"out": graph.out, "in": graph.into} if graph.directed else {"out": graph.out}
    for side, rows in sides.items():
        yield Piecewise(f"{side}_span", (n, 2), [spans(rows.span[:n, 1], n)])
        for name in ("neighbour", "weight", "cumulative") if graph.weighted else ("neighbour",):
            pieces = by_arc(rows.span[:n], getattr(rows, name))
            yield Piecewise(f"{side}_{name}", (graph.arcs,), pieces)
    yield Piecewise("strength", (n,), [graph.strength[:n]])
    if graph.loops:
        yield Piecewise("loop", (n,), [graph.loop[:n]])


def node_arrays(index: Index) -> Iterator[Piecewise]:
    """Yield the ids, the labels, and the rows of typed arcs if there are any."""
    keys, text = index.ids.packed()
    for name, values in (("ids", keys), ("id_text", text), ("holes", index.ids.holes)):
        yield Piecewise(name, values.shape, [values])
    shape = len(index.labels.counts()), words(len(keys))
    yield Piecewise("labels", shape, index.labels.packed(len(keys)))
    if types := index.types:
        span = types.rows.span[: len(keys)]
        yield Piecewise("typed_span", span.shape, [spans(span[:, 1], len(span))])
        yield Piecewise("typed_key", (types.arcs,), by_arc(span, types.rows.neighbour))
        yield Piecewise("typed_weight", (types.arcs,), by_arc(span, types.rows.weight))


def by_arc(span: Array, values: Array) -> Iterator[Array]:
    """Yield the values in these rows' slots, packed, a slice at a time."""
    return (
        gathered(span[first:last], values) for first, last in node_ranges(span[:, 1], SLICE_ARCS)
    )


def _bounds(name: str, n: int) -> tuple[float, float] | None:
    if name in ("out_neighbour", "in_neighbour", "forest_root", "holes"):
        return 0, n - 1
    if name == "typed_key":
        return 0, (n << TYPE_BITS) - 1
    if name in ("out_weight", "in_weight", "typed_weight", "strength"):
        return MIN_WEIGHT, 1e200
    return {"forest_next": (-1, n - 1), "forest_stack": (0, 2**31), "walk_ends": (0, n)}.get(name)


def within_bounds(name: str, values: Array, n: int) -> bool:
    """Return whether kernels, which check no bounds, can index or divide by these values."""
    if not values.size or (limits := _bounds(name, n)) is None:
        return True
    return bool(limits[0] <= values.min() and values.max() <= limits[1])


def _capacities(n: int, arcs: int) -> tuple[int, int]:
    """Return how many nodes and slots loaded rows get room for."""
    return (n + 1, arcs + 1) if n + arcs < _SMALL else (roomy(n), slot_capacity(n, arcs))


def restore_graph(source: Source) -> Graph:
    """Load the graph alone from a snapshot's arrays."""
    n = source.length("ids")
    arcs = source.length("out_neighbour")
    nodes, slots = _capacities(n, arcs)

    def side(name: str) -> Adjacency:
        span = source.load(f"{name}_span", nodes)
        if not is_packed(span[:n], arcs):
            raise DamagedData(f"{name}_span does not cover the arcs in order")
        neighbour = source.load(f"{name}_neighbour", slots)
        if not source.summary["weighted"]:
            return Adjacency(Rows(span, neighbour, NO_WEIGHTS), arcs)
        weight = source.load(f"{name}_weight", slots)
        cumulative = source.load(f"{name}_cumulative", slots)
        return Adjacency(rows_of(span, neighbour, weight, cumulative), arcs)

    out = side("out")
    loop = source.load("loop", nodes) if source.length("loop") else None
    sides = out, side("in") if source.summary["directed"] else out
    return Graph(sides, n, source.load("strength", nodes), loop)


def _restore_ids(source: Source, graph: Graph) -> NodeIds:
    keys = source.load("ids", graph.capacity)
    text = None
    if not source.summary["integer_ids"]:
        size = source.length("id_text")
        text = source.load("id_text", size * graph.capacity // graph.n)
        used = keys[: graph.n]
        if used.min() < 0 or ((used >> LENGTH_BITS) + (used & LENGTH_MASK)).max() >= size:
            raise DamagedData("ids reach outside id_text")
    ids = NodeIds.restored(keys, graph.n, text, source.load("holes"))
    ids.table()
    return ids


def _restore_types(source: Source, graph: Graph) -> EdgeTypes | None:
    if not (names := source.summary.get("type_names")):
        return None
    arcs = source.length("typed_key")
    nodes, slots = _capacities(graph.n, arcs)
    span = source.load("typed_span", nodes)
    keys = source.load("typed_key", slots)
    if not is_packed(span[: graph.n], arcs):
        raise DamagedData("typed_span does not cover the arcs in order")
    for first in range(0, arcs, SLICE_ARCS):
        if (keys[first : min(first + SLICE_ARCS, arcs)] & TYPE_MASK).max() >= len(names):
            raise DamagedData("typed_key holds a type that has no name")
    adjacency = Adjacency(Rows(span, keys, source.load("typed_weight", slots)), arcs)
    counts = [source.summary["edge_types"].get(name, 0) for name in names]
    return EdgeTypes(adjacency, names, counts, graph.directed)


def restore(source: Source, settings: IndexSettings, forests: Reader | None) -> Index:
    """Load an index from a snapshot's arrays. Format 2 has no types and no half-life."""
    about = source.summary
    graph = restore_graph(source)
    labels = Labels(source.load("labels"), about["labels"])
    labels.reserve(graph.n)
    walk_ends = None
    if source.length("walk_ends"):
        walk_ends = source.load("walk_ends", len(graph.out.neighbour))
    recency = None
    if about.get("half_life"):
        recency = Recency(about["half_life"], about["time_origin"], about["latest_time"])
    return Index(
        graph,
        _restore_ids(source, graph),
        labels,
        about["kinds"] and tuple(about["kinds"]),
        settings,
        (forests, walk_ends),
        types=_restore_types(source, graph),
        recency=recency,
    )
