"""Converts an index to the named arrays of a snapshot, and back. See docs/format.md."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import DamagedData
from indexer.graph.edges import MIN_WEIGHT
from indexer.graph.graph import Graph
from indexer.graph.id_table import LENGTH_BITS, LENGTH_MASK
from indexer.graph.labels import Labels, words
from indexer.graph.nodes import NodeIds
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

    summary: dict[str, Any]  # what the function `summary` returned

    def length(self, name: str) -> int:
        """Return the length of the array's first axis, or 0 if the array is not there."""

    def load(self, name: str, room: int = 0) -> Array:
        """Return the array, checked by `within_bounds` and padded with zeros to `room` rows."""


def summary(index: Index) -> dict[str, Any]:
    """Return what a snapshot says about its graph beside the arrays."""
    graph = index.graph
    return {
        "nodes": graph.nodes,
        "edges": graph.edges,
        "directed": graph.directed,
        "weighted": graph.weighted,
        "integer_ids": index.ids.integer,
        "labels": index.labels.counts(),
        "kinds": index.kinds and list(index.kinds),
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
    """Yield the ids and the labels."""
    keys, text = index.ids.packed()
    for name, values in (("ids", keys), ("id_text", text), ("holes", index.ids.holes)):
        yield Piecewise(name, values.shape, [values])
    shape = len(index.labels.counts()), words(len(keys))
    yield Piecewise("labels", shape, index.labels.packed(len(keys)))


def by_arc(span: Array, values: Array) -> Iterator[Array]:
    """Yield the values in these rows' slots, packed, a slice at a time."""
    return (
        gathered(span[first:last], values) for first, last in node_ranges(span[:, 1], SLICE_ARCS)
    )


def _bounds(name: str, n: int) -> tuple[float, float] | None:
    if name in ("out_neighbour", "in_neighbour", "forest_root", "holes"):
        return 0, n - 1
    if name in ("out_weight", "in_weight", "strength"):
        return MIN_WEIGHT, 1e200
    return {"forest_next": (-1, n - 1), "forest_stack": (0, 2**31), "walk_ends": (0, n)}.get(name)


def within_bounds(name: str, values: Array, n: int) -> bool:
    """Return whether kernels, which check no bounds, can index or divide by these values."""
    if not values.size or (limits := _bounds(name, n)) is None:
        return True
    return bool(limits[0] <= values.min() and values.max() <= limits[1])


def restore_graph(source: Source) -> Graph:
    """Load the graph alone from a snapshot's arrays."""
    n = source.length("ids")
    arcs = source.length("out_neighbour")
    nodes, slots = (n + 1, arcs + 1) if n + arcs < _SMALL else (roomy(n), slot_capacity(n, arcs))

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


def restore(source: Source, settings: IndexSettings, forests: Reader | None) -> Index:
    graph, about = restore_graph(source), source.summary
    keys, text, size = source.load("ids", graph.capacity), None, source.length("id_text")
    if not about["integer_ids"]:
        text, used = source.load("id_text", size * graph.capacity // graph.n), keys[: graph.n]
        if used.min() < 0 or ((used >> LENGTH_BITS) + (used & LENGTH_MASK)).max() >= size:
            raise DamagedData("ids reach outside id_text")
    ids = NodeIds.restored(keys, graph.n, text, source.load("holes"))
    ids.table()
    labels = Labels(source.load("labels"), about["labels"])
    labels.reserve(graph.n)
    ends = (
        source.load("walk_ends", len(graph.out.neighbour)) if source.length("walk_ends") else None
    )
    kinds = about["kinds"] and tuple(about["kinds"])
    return Index(graph, ids, labels, kinds, settings, (forests, ends))
