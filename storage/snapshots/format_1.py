"""Reads snapshots of format 1. They are compressed, and so are copied into memory whole."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from indexer.arrays import FORESTS, within_bounds
from indexer.compiler.kernel import Array
from indexer.errors import DamagedData
from indexer.graph.graph import Graph
from indexer.graph.labels import Labels
from indexer.graph.nodes import NodeIds
from indexer.graph.rows import NO_WEIGHTS, grown, roomy, rows_of, slot_capacity, spans
from indexer.index import Index, IndexSettings
from indexer.stackindex.forests import ForestArrays
from storage.logs.receipts import Receipts
from storage.snapshots.chunks import Checksums, StoredFile

_RECEIPT_BYTES = 80
_FOREST_NAMES = {name: name.replace("forest_", "forests/") for name in FORESTS}


def _read_file(folder: Path, key: str, checksum: int) -> bytes:
    with StoredFile(folder, key) as file:
        content = file.content()
    if zlib.crc32(content) != checksum:
        raise file.damaged()
    return content


def _read_array(folder: Path, name: str, checksums: Checksums) -> Array:
    # Zarr reads a missing chunk as zeros, so it only sees files that have been checked.
    import zarr
    from zarr.core.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    files: dict[str, Any] = {
        key.removeprefix(f"{name}/"): Buffer.from_bytes(_read_file(folder, key, checksum))
        for key, checksum in checksums.items()
        if key.startswith(f"{name}/")
    }
    store = MemoryStore(files, read_only=True)
    return np.asarray(zarr.open_array(store, mode="r", zarr_format=3)[...])


def load_bytes(folder: Path, attributes: dict[str, Any]) -> int:
    """Return about the most memory that `read` takes."""
    checksums = attributes["checksums"]
    key = "graph/targets/zarr.json"
    (arcs,) = json.loads(_read_file(folder, key, checksums[key]))["shape"]
    per_arc = 56 if "graph/weights/zarr.json" in checksums else 20
    return per_arc * arcs + (14 * attributes["forests"] + 128) * attributes["nodes"]


def read(
    folder: Path, attributes: dict[str, Any], settings: IndexSettings
) -> tuple[Index, Receipts]:
    """Load a snapshot, given its group's attributes."""
    checksums = attributes["checksums"]
    n = attributes["nodes"]
    names = {key.rpartition("/")[0] for key in checksums}

    def array(name: str, like: str = "", *shape: int) -> Array:
        """Read an array, and check its shape and that it has the bounds of today's array `like`."""
        values = _read_array(folder, name, checksums)
        if (shape and values.shape != shape) or not within_bounds(like, values, n):
            raise DamagedData(f"{folder.name}/{name} has the wrong shape, or values out of range")
        return values

    if "nodes/json" in names:
        ids = NodeIds(json.loads(array("nodes/json").tobytes()))
    else:
        ids = NodeIds(array("nodes/ids", "ids", n))

    lengths = np.diff(array("graph/offsets", "", n + 1))
    if (lengths < 0).any():
        raise DamagedData(f"{folder.name}/graph/offsets does not ascend")
    arcs = int(lengths.sum())
    slots = slot_capacity(n, arcs)
    weight = NO_WEIGHTS
    if "graph/weights" in names:
        weight = grown(array("graph/weights", "out_weight", arcs), slots)
    neighbour = grown(array("graph/targets", "out_neighbour", arcs), slots)
    rows = rows_of(spans(lengths, roomy(n)), neighbour, weight)
    graph = Graph.from_rows(rows, arcs, n, attributes["directed"])

    forests = [array(_FOREST_NAMES[like], like, settings.forests, n) for like in FORESTS]

    def read_forest(number: int) -> ForestArrays:
        return ForestArrays(*(values[number].copy() for values in forests))

    ends = array("walks/endpoints", "walk_ends", arcs)
    walk_ends = grown(ends, slots) if ends.all() else None  # 0 marks a walk that was dropped
    labels = Labels.from_members({}, n, ())
    index = Index(graph, ids, labels, None, settings, (read_forest, walk_ends))

    if "updates/receipts" not in names:
        return index, Receipts()
    return index, Receipts(array("updates/receipts").reshape(-1, _RECEIPT_BYTES))
