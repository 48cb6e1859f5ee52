"""Write a graph so that it reads back as it is: lone nodes, direction and awkward ids too."""

from pathlib import Path

import numpy as np
import orjson
import pyarrow as pa

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.nodes import plain_integer
from stackppr_server.storage.edgefiles import escapes
from stackppr_server.storage.edgefiles.parquet import EXPORT_KEY
from stackppr_server.storage.edgefiles.tables import TableWriter, id_column, replacing, table_format

_BATCH_ROWS = 2**20
_FORMATS = (".csv", ".tsv", ".txt", ".parquet", ".npz")


def write(path: Path, edges: EdgeList) -> None:
    suffix = table_format(path, _FORMATS)
    if suffix == ".npz":
        _write_arrays(path, edges)
        return
    linked = np.zeros(len(edges.ids), bool)
    linked[edges.sources] = linked[edges.targets] = True
    lone = np.flatnonzero(~linked)
    ids, comments = id_column(edges.ids, suffix), []
    if suffix != ".parquet":
        numerals = not edges.ids.integer and None not in map(plain_integer, edges.ids.array)
        if numerals:  # text that would come back as integers
            ids = pa.array([f"'{node}" for node in edges.ids.array], pa.large_string())
        if len(lone) or not len(ids) or not ids.equals(id_column(edges.ids, ".parquet")):
            comments.append(escapes.MARKER)
    # A CSV file says it in Gephi's column, which needs no comment; the others as SNAP does.
    typed = suffix == ".csv" and not edges.directed and len(edges.sources) > 0
    if not edges.directed and not typed:
        comments.append("# Undirected graph")

    def table(sources: Array, targets: Array | None, weights: Array | None) -> pa.Table:
        count = len(sources)
        columns = {
            "source": ids.take(sources),
            "target": pa.nulls(count, ids.type) if targets is None else ids.take(targets),
        }
        if edges.weights is not None:
            columns["weight"] = pa.nulls(count, pa.float64()) if weights is None else weights
        if typed:
            columns["type"] = pa.repeat("Undirected", count)
        kind = "directed" if edges.directed else "undirected"
        return pa.table(columns, metadata={EXPORT_KEY: kind})

    schema = table(lone[:0], None, None).schema
    with TableWriter(path, schema, comments, commented_header=suffix != ".csv") as writer:
        for first in range(0, len(edges.sources), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            weights = None if edges.weights is None else edges.weights[rows].astype(np.float64)
            writer.write(table(edges.sources[rows], edges.targets[rows], weights))
        writer.write(table(lone, None, None))


def _write_arrays(path: Path, edges: EdgeList) -> None:
    arrays = {"sources": edges.sources, "targets": edges.targets}
    arrays["directed"] = np.array(edges.directed)
    if edges.weights is not None:
        arrays["weights"] = edges.weights
    if edges.ids.integer:
        arrays["nodes"] = edges.ids.array
    else:
        arrays["nodes_json"] = np.frombuffer(orjson.dumps(edges.ids.array.tolist()), np.uint8)
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
