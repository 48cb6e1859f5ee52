"""This module writes a graph so that it reads back as the same graph, with no flags."""

import time
from pathlib import Path
from urllib.parse import quote

import numpy as np
import orjson
import pyarrow as pa

from indexer.compiler.kernel import Array
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import plain_integer
from storage.edgefiles import escapes
from storage.edgefiles.formats.parquet import EXPORT_KEY, HALF_LIFE_KEY, KINDS_KEY
from storage.edgefiles.ids import AS_FLOAT, endpoint_masks
from storage.edgefiles.labels import kind_labels
from storage.edgefiles.output import TableWriter, id_column, replacing, table_format
from storage.edgefiles.table import matches

_BATCH_ROWS = 2**20
_FORMATS = (".csv", ".tsv", ".txt", ".parquet", ".npz")


def write(path: Path, edges: EdgeList) -> None:
    """Write the edges, the labels and the nodes with no edge, in the format that `path` names."""
    suffix = table_format(path, _FORMATS)
    if suffix == ".npz":
        _write_arrays(path, edges)
        return
    rows = _ExportRows(edges, suffix)
    schema = rows.of_edges(slice(0, 0)).schema
    with TableWriter(path, schema, rows.comments(), commented_header=suffix != ".csv") as writer:
        for first in range(0, len(edges.sources), _BATCH_ROWS):
            writer.write(rows.of_edges(slice(first, first + _BATCH_ROWS)))
        writer.write(rows.of_nodes(schema))


class _ExportRows:
    """This class lays out a graph as a table: a row for each edge, and then rows for nodes.

    A node has a row with no target for each of its labels, or one if it has no label and no edge.
    """

    def __init__(self, edges: EdgeList, suffix: str) -> None:
        self._edges = edges
        self._is_text = suffix != ".parquet"
        self._ids = id_column(edges.ids, suffix)
        text_ids = self._is_text and not edges.ids.integer
        if text_ids and None not in map(plain_integer, edges.ids.array):
            # Without the apostrophes, these would read back as integers.
            self._ids = pa.array([f"'{node}" for node in edges.ids.array], pa.large_string())
        label_names, self._label_numbers, self._labelled = _labels(edges)
        self._label_names = self._names(label_names)
        self._type_names = self._names(edges.type_names)
        listed = np.logical_or(*endpoint_masks(edges))
        listed[self._labelled] = True
        self._isolated = np.flatnonzero(~listed)
        # CSV says "undirected" in Gephi's column, which needs no comment, if that name is free.
        has_untyped_edges = len(edges.sources) > 0 and edges.types is None
        self._gephi_column = suffix == ".csv" and not edges.directed and has_untyped_edges

    def _names(self, names: list[str]) -> pa.Array:
        return pa.array(map(escapes.escape, names) if self._is_text else names, pa.large_string())

    def comments(self) -> list[str]:
        """Return the comment lines that a text file needs in order to read back."""
        edges = self._edges
        lines = []
        if edges.kinds:
            lines.append(" ".join([escapes.KINDS, *map(quote, edges.kinds)]))
        if edges.types is not None:
            lines.append(escapes.TYPED)
        if edges.half_life is not None:
            lines.append(f"{escapes.HALF_LIFE} {edges.half_life!r}s")
        if lines or len(self._isolated) or len(self._labelled) or not self._ids_are_plain():
            lines.insert(0, escapes.MARKER)
        if not edges.directed and not self._gephi_column:
            lines.append("# Undirected graph")  # as SNAP writes it
        return lines

    def _ids_are_plain(self) -> bool:
        """Tell whether there are ids, and all would read back from a file with no marker."""
        unescaped = id_column(self._edges.ids, ".parquet")
        if not len(unescaped) or not self._ids.equals(unescaped):
            return False
        return self._edges.ids.integer or not matches(unescaped, AS_FLOAT).any()

    def of_edges(self, rows: slice) -> pa.Table:
        """Return the rows for some of the edges."""
        edges = self._edges
        count = len(edges.sources[rows])
        columns = {
            "source": self._ids.take(edges.sources[rows]),
            "target": self._ids.take(edges.targets[rows]),
        }
        if edges.weights is not None:
            columns["weight"] = edges.weights[rows].astype(np.float64)
        if edges.types is not None:
            columns["type"] = self._type_names.take(edges.types[rows])
        elif self._gephi_column:
            columns["type"] = pa.repeat("Undirected", count)
        if edges.half_life is not None:
            assert edges.times is None, "an export's weights have already decayed"
            columns["time"] = np.full(count, time.time() if edges.as_of is None else edges.as_of)
        if len(self._label_names):
            columns["label"] = pa.nulls(count, pa.large_string())
        metadata = {
            EXPORT_KEY: "directed" if edges.directed else "undirected",
            KINDS_KEY: orjson.dumps(edges.kinds),
            HALF_LIFE_KEY: orjson.dumps(edges.half_life),
        }
        return pa.table(columns, metadata=metadata)

    def of_nodes(self, schema: pa.Schema) -> pa.Table:
        """Return the rows for the nodes that have no edge, and for the labels."""
        nodes = np.concatenate([self._isolated, self._labelled])
        columns = {field.name: pa.nulls(len(nodes), field.type) for field in schema}
        columns["source"] = self._ids.take(nodes)
        if self._gephi_column:
            columns["type"] = pa.repeat("Undirected", len(nodes))
        if "label" in columns:
            no_labels = pa.nulls(len(self._isolated), pa.large_string())
            labels = self._label_names.take(self._label_numbers)
            columns["label"] = pa.concat_arrays([no_labels, labels])
        return pa.table(columns, schema=schema)


def _labels(edges: EdgeList) -> tuple[list[str], Array, Array]:
    """Return the labels that no id implies: their names, and (name number, node) as two arrays."""
    none = np.empty(0, np.uint32)
    implied = kind_labels(edges)
    found = {
        name: np.setdiff1d(nodes, implied.get(name, none)) for name, nodes in edges.labels.items()
    }
    found = {name: nodes for name, nodes in sorted(found.items()) if len(nodes)}
    numbers = np.repeat(np.arange(len(found), dtype=np.uint32), [*map(len, found.values())])
    return list(found), numbers, np.concatenate([none, *found.values()])


def _json(value: object) -> Array:
    return np.frombuffer(orjson.dumps(value), np.uint8)


def _write_arrays(path: Path, edges: EdgeList) -> None:
    arrays = {"sources": edges.sources, "targets": edges.targets}
    arrays["directed"] = np.array(edges.directed)
    if edges.weights is not None:
        arrays["weights"] = edges.weights
    if edges.ids.integer:
        arrays["nodes"] = edges.ids.array
    else:
        arrays["nodes_json"] = _json(edges.ids.array.tolist())
    if edges.kinds:
        arrays["kinds_json"] = _json(edges.kinds)
    if edges.types is not None:
        arrays |= {"types": edges.types, "type_names_json": _json(edges.type_names)}
    if edges.half_life is not None:
        arrays["half_life"] = np.array(edges.half_life)
    if edges.as_of is not None:
        arrays["as_of"] = np.array(edges.as_of)
    names, numbers, members = _labels(edges)
    if names:
        arrays |= {"labels_json": _json(names), "label_numbers": numbers, "label_nodes": members}
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
