"""Write a graph so that it reads back as it is: lone nodes, labels and awkward ids too."""

from pathlib import Path
from urllib.parse import quote

import numpy as np
import orjson
import pyarrow as pa

from indexer.compiler.kernel import Array
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import plain_integer
from storage.edgefiles import escapes
from storage.edgefiles.formats.parquet import EXPORT_KEY, KINDS_KEY
from storage.edgefiles.ids import AS_FLOAT, endpoint_masks
from storage.edgefiles.labels import kind_labels
from storage.edgefiles.output import TableWriter, id_column, replacing, table_format
from storage.edgefiles.table import matches

_BATCH_ROWS = 2**20
_FORMATS = (".csv", ".tsv", ".txt", ".parquet", ".npz")


def write(path: Path, edges: EdgeList) -> None:
    suffix = table_format(path, _FORMATS)
    if suffix == ".npz":
        _write_arrays(path, edges)
        return
    names, numbers, members = _labels(edges)
    linked = np.logical_or(*endpoint_masks(edges))
    linked[members] = True
    lone = np.flatnonzero(~linked)
    text = suffix != ".parquet"
    ids = id_column(edges.ids, suffix)
    comments = []
    labels = pa.array(map(escapes.escape, names) if text else names, pa.large_string())
    if text:
        plain = id_column(edges.ids, ".parquet")
        floats = not edges.ids.integer and matches(plain, AS_FLOAT).any()
        if not edges.ids.integer and None not in map(plain_integer, edges.ids.array):
            ids = pa.array([f"'{node}" for node in edges.ids.array], pa.large_string())
        if len(lone) or names or edges.kinds or floats or not len(ids) or not ids.equals(plain):
            comments.append(escapes.MARKER)
        if edges.kinds:
            comments.append(" ".join([escapes.KINDS, *map(quote, edges.kinds)]))
    # A CSV file says it in Gephi's column, which needs no comment; the others as SNAP does.
    typed = suffix == ".csv" and not edges.directed and len(edges.sources) > 0
    if not edges.directed and not typed:
        comments.append("# Undirected graph")
    metadata = {
        EXPORT_KEY: "directed" if edges.directed else "undirected",
        KINDS_KEY: orjson.dumps(edges.kinds),
    }

    def table(
        sources: Array,
        targets: Array | None = None,
        weights: Array | None = None,
        label: Array | None = None,
    ) -> pa.Table:
        count = len(sources)
        columns = {
            "source": ids.take(sources),
            "target": pa.nulls(count, ids.type) if targets is None else ids.take(targets),
        }
        if edges.weights is not None:
            columns["weight"] = pa.nulls(count, pa.float64()) if weights is None else weights
        if typed:
            columns["type"] = pa.repeat("Undirected", count)
        if names:
            columns["label"] = pa.nulls(count, labels.type) if label is None else labels.take(label)
        return pa.table(columns, metadata=metadata)

    with TableWriter(path, table(lone[:0]).schema, comments, suffix != ".csv") as writer:
        for first in range(0, len(edges.sources), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            weights = None if edges.weights is None else edges.weights[rows].astype(np.float64)
            writer.write(table(edges.sources[rows], edges.targets[rows], weights))
        writer.write(table(lone))
        writer.write(table(members, label=numbers))


def _labels(edges: EdgeList) -> tuple[list[str], Array, Array]:
    """The labels that no id implies: their names, and pairs of a name's number and a node."""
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
    names, numbers, members = _labels(edges)
    if names:
        arrays |= {"labels_json": _json(names), "label_numbers": numbers, "label_nodes": members}
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
