"""A snapshot: one version of an index as a zarr group. docs/format.md gives the format."""

import json
import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

from indexer import arrays
from indexer.arrays import FORESTS, Piecewise
from indexer.building import Progress, on_threads, parts_of, walk_parts
from indexer.cancel import NEVER, Cancel
from indexer.errors import DamagedData
from indexer.graph.edges import EdgeList
from indexer.graph.graph import Graph
from indexer.index import Index, IndexSettings
from indexer.stackindex.forests import Plain
from storage.disk import sync_folder, writing
from storage.logs.receipts import Receipts
from storage.snapshots import chunks, format_1
from storage.snapshots.chunks import METADATA, Checksums, StoredFile, new_file
from storage.snapshots.stored_arrays import StoredArrays, forest_checksum
from storage.state import GraphState

FORMAT = 2


class Draft:
    """A snapshot being written. Nothing reads it until a graph's manifest names it.

    Fill it with `put`, `build` or `copy`. Each holds only a little of the snapshot at a time.
    """

    settings: IndexSettings

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._shapes: dict[str, list[int]] = {}
        self._checksums: Checksums = {}
        self._attributes: dict[str, Any] = {"format": FORMAT}

    def put(self, state: GraphState, *, walks: bool = True, cancel: Cancel = NEVER) -> None:
        """Write a state that no update changes meanwhile.

        Walks that updates have dropped are run again, which takes about half as long as a build.
        Without `walks` they are all left out instead, to be run when queries want them.
        """
        index, graph = state.index, state.index.graph
        self.begin(index, state.receipts, cancel)
        self._write_forests(graph, index.forests.stored(cancel), cancel)
        if index.walks.complete:
            ends = arrays.by_arc(graph.out.span[: graph.n], index.walks.ends)
        elif walks:
            ends = on_threads(graph, walk_parts(graph, self.settings), 1, None, cancel)
        else:
            return
        self._write(Piecewise("walk_ends", (graph.arcs,), ends), cancel)

    def build(
        self,
        edges: EdgeList,
        settings: IndexSettings,
        receipts: Receipts | None = None,
        *,
        threads: int | None = None,
        progress: Progress | None = None,
        cancel: Cancel = NEVER,
    ) -> None:
        """Index edges, and write each forest and each range of walks as it is made."""
        index = Index.bare(edges, settings, cancel)
        self.begin(index, receipts or Receipts(), cancel)
        parts = parts_of(index.graph, settings)
        self.take(index.graph, on_threads(index.graph, parts, threads, progress, cancel), cancel)

    def begin(self, index: Index, receipts: Receipts, cancel: Cancel = NEVER) -> None:
        """Write all but the forests and walks."""
        self.settings = index.settings
        self._attributes["summary"] = arrays.summary(index)
        for array in (*arrays.node_arrays(index), *arrays.graph_arrays(index.graph)):
            self._write(array, cancel)
        packed = receipts.packed()
        self._write(Piecewise("receipts", packed.shape, [packed]), cancel)

    def stored(self) -> StoredArrays:
        """What `begin` wrote, for other processes to read."""
        summary, folder = self._attributes["summary"], self.folder.absolute()
        return StoredArrays(
            folder, summary, {**self._shapes}, {**self._checksums}, [], mapped=False
        )

    def take(self, graph: Graph, results: Iterator[Any], cancel: Cancel = NEVER) -> None:
        """After `begin`: write the results of `indexer.building.parts_of`."""
        self._write_forests(graph, islice(results, self.settings.forests), cancel)
        self._write(Piecewise("walk_ends", (graph.arcs,), results), cancel)
        for _ in results:  # those of a graph without edges
            pass

    def copy(self, folder: Path, checksum: int) -> None:
        """Take another snapshot's files as they are, in their format, checking each."""
        self._attributes, self._shapes = _root(folder, checksum)
        self._checksums, self.settings = self._attributes["checksums"], _settings(self._attributes)
        crc: Any = zlib.crc32 if self._attributes["format"] == 1 else chunks.crc
        for key, expected in self._checksums.items():
            with StoredFile(folder, key) as source, new_file(self.folder / key) as target:
                found = 0
                for block in source.blocks():
                    target.write(block.data)
                    found = crc(block, found)
            if found != expected:
                raise source.damaged()
        names = {Path(key).parent for key in self._checksums}
        for group in (groups := {name.parent for name in names} - {Path()}):  # of format 1
            _write_group(self.folder / group, {})
        with writing("the snapshot"):
            for name in names | groups:
                sync_folder(self.folder / name)

    def finish(self, version: int) -> int:
        """Returns the checksum that vouches for the whole snapshot."""
        attributes = self._attributes | {"version": version} | asdict(self.settings)
        attributes["checksums"] = dict(sorted(self._checksums.items()))
        return _write_group(self.folder, attributes, self._shapes)

    def _write(self, array: Piecewise, cancel: Cancel) -> None:
        if math.prod(array.shape):
            pieces = cancel.during(array.pieces)
            self._checksums |= chunks.write_array(self.folder, array.name, array.shape, pieces)
            self._shapes[array.name] = list(array.shape)

    def _write_forests(self, graph: Graph, forests: Iterable[Plain], cancel: Cancel) -> None:
        shape, names = (self.settings.forests, graph.n), FORESTS if graph.n else ()
        checksums = self._attributes["forest_checksums"] = []
        with ExitStack() as files:
            appends = [
                files.enter_context(chunks.new_array(self.folder, name, shape, self._checksums))
                for name in names
            ]
            for forest in cancel.during(forests):
                checksums.append(forest_checksum(forest))
                for append, row in zip(appends, forest, strict=False):
                    append(row)
        self._shapes |= {name: list(shape) for name in names}


def read(folder: Path, checksum: int, *, check: bool = True, mapped: bool = True) -> GraphState:
    """Open a snapshot of any format. It holds no file open.

    Without `check`, large files are trusted. Without `mapped` they are read into memory, as they
    must be where another host may remove them.
    """
    attributes, shapes = _root(folder, checksum)
    if attributes["format"] == 1:
        index, receipts = format_1.read(folder, attributes, _settings(attributes))
    else:
        stored = _arrays(folder, attributes, shapes, check, mapped)
        if check:
            stored.check_the_rest()
        index = arrays.restore(stored, _settings(attributes), stored.forest)
        receipts = Receipts(stored.load("receipts") if stored.length("receipts") else None)
    return GraphState(index, attributes["version"], receipts)


def summary(folder: Path, checksum: int) -> dict[str, Any] | None:
    """What `indexer.arrays.summary` gave, without loading the graph. Format 1 has none."""
    return _root(folder, checksum)[0].get("summary")


def load_bytes(folder: Path, checksum: int, *, mapped: bool = True) -> int:
    """About the most memory of its own that `read` takes."""
    attributes, shapes = _root(folder, checksum)
    if attributes["format"] == 1:
        key = f"graph/targets/{METADATA}"
        arcs = json.loads(format_1.read_file(folder, key, attributes["checksums"][key]))["shape"][0]
        per_arc = 56 if f"graph/weights/{METADATA}" in attributes["checksums"] else 20
        return per_arc * arcs + (14 * attributes["forests"] + 128) * attributes["nodes"]
    stored = _arrays(folder, attributes, shapes, True, mapped)
    read_whole = (name for name in shapes if name not in FORESTS and not stored.is_mapped(name))
    # The table of ids and the checks of them; and each receipt as Python's objects.
    others = 32 * stored.length("ids") + 512 * stored.length("receipts")
    return sum(map(stored.size, read_whole)) + others


def _arrays(
    folder: Path, attributes: dict[str, Any], shapes: dict[str, list[int]], *how: bool
) -> StoredArrays:
    checksums = attributes["checksums"], attributes["forest_checksums"]
    return StoredArrays(folder, attributes["summary"], shapes, *checksums, *how)


def _write_group(
    folder: Path, attributes: dict[str, Any], shapes: dict[str, list[int]] | None = None
) -> int:
    group: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if shapes:
        listed = {name: chunks.metadata(name, shapes[name]) for name in sorted(shapes)}
        inline = {"kind": "inline", "must_understand": False, "metadata": listed}
        group["consolidated_metadata"] = inline
    content = json.dumps(group).encode()
    with new_file(folder / METADATA) as file:
        file.write(content)
    with writing("the snapshot"):
        sync_folder(folder)
    return zlib.crc32(content)


def _root(folder: Path, checksum: int) -> tuple[dict[str, Any], dict[str, list[int]]]:
    """The group's attributes, and the shapes of its arrays."""
    group = json.loads(format_1.read_file(folder, METADATA, checksum))
    if (found := group["attributes"]["format"]) > FORMAT:
        raise DamagedData(f"{folder.name} is of format {found}: upgrade stackppr")
    listed = group.get("consolidated_metadata", {}).get("metadata", {})
    return group["attributes"], {name: array["shape"] for name, array in listed.items()}


def _settings(attributes: dict[str, Any]) -> IndexSettings:
    return IndexSettings(attributes["forests"], attributes["meta_alpha"], attributes["seed"])
