"""Writes and opens snapshots. A snapshot is one version of an index, stored as a zarr group.

It always holds the graph, ids, labels and receipts. Forests and walks follow from the graph and the
seed, so it may lack them; where it has them, they are exactly those of its graph. docs/format.md
lists the arrays.
"""

import math
import os
import shutil
import zlib
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from indexer import arrays
from indexer.arrays import FORESTS, LAYOUT, Piecewise
from indexer.building import Progress, on_threads, parts_of
from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.errors import StackpprError
from indexer.graph.edges import EdgeList
from indexer.graph.graph import Graph
from indexer.index import Index, IndexSettings
from indexer.stackindex.forests import ForestArrays
from storage.disk import sync_folder, writing
from storage.logs.receipts import Receipts
from storage.manifest import FORMAT
from storage.snapshots import format_1
from storage.snapshots.chunks import Checksums, StoredFile, chunk_key, crc, new_file
from storage.snapshots.metadata import METADATA, Shapes, describe_array, describe_group, read_group
from storage.snapshots.stored_arrays import StoredArrays, forest_checksum, settings_of
from storage.state import GraphState

_SAMPLED = (*FORESTS, "walk_ends")  # the arrays that a snapshot may lack


class Draft:
    """A snapshot that is being written. No server reads it until a graph's manifest names it.

    Fill it with one of `put`, `build` and `copy`, which hold only a little of it in memory at a
    time, and then call `finish`.
    """

    settings: IndexSettings

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._shapes: Shapes = {}
        self._checksums: Checksums = {}
        self._attributes: dict[str, Any] = {"format": FORMAT, "forest_checksums": []}

    def put(
        self,
        state: GraphState,
        *,
        complete: bool = False,
        base: StoredArrays | None = None,
        cancel: Cancel = NEVER,
    ) -> None:
        """Write a loaded graph, which no update may change meanwhile.

        Arrays that equal those of the earlier snapshot `base` are hard-linked instead of written.
        So are its forests and walks, if no edge has changed. Otherwise those are left out, unless
        `complete` asks to sample them, which takes as long as a build.

        Raises `FilesChanged` if the state's memory cannot be trusted.
        """
        state.files.check()
        index = state.index
        linked = self._link_unchanged(index, base, cancel) if base else set()
        self.write_graph(index, state.receipts, cancel, skip=linked)
        if complete and not linked.issuperset(_SAMPLED):
            parts = parts_of(index.graph, index.settings)
            self.write_parts(index.graph, on_threads(index.graph, parts, 1, None, cancel), cancel)
        state.files.check_contents()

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
        """Index a list of edges, and write each forest and each range of walks as it is made."""
        index = Index.bare(edges, settings, cancel)
        self.write_graph(index, receipts or Receipts(), cancel)
        parts = parts_of(index.graph, settings)
        results = on_threads(index.graph, parts, threads, progress, cancel)
        self.write_parts(index.graph, results, cancel)

    def copy(self, folder: Path, checksum: int) -> None:
        """Copy another snapshot's files as they are, in their format, and check each on the way."""
        self._attributes, self._shapes = read_group(folder, checksum)
        self._checksums = self._attributes["checksums"]
        self.settings = settings_of(self._attributes)
        extend: Any = zlib.crc32 if self._attributes["format"] == 1 else crc
        for key, expected in self._checksums.items():
            with StoredFile(folder, key) as source, new_file(self.folder / key) as target:
                found = 0
                for block in source.blocks():
                    target.write(block.data)
                    found = extend(block, found)
            if found != expected:
                raise source.damaged()
        array_folders = {Path(key).parent for key in self._checksums}
        with writing("the snapshot"):
            for name in array_folders:
                sync_folder(self.folder / name)
        for group in {name.parent for name in array_folders} - {Path()}:  # only format 1 has any
            _write_metadata(self.folder / group, describe_group({}, {}))

    def write_graph(
        self, index: Index, receipts: Receipts, cancel: Cancel = NEVER, skip: Container[str] = ()
    ) -> None:
        """Write everything but the forests, the walks and the arrays named in `skip`."""
        self.settings = index.settings
        self._attributes["summary"] = arrays.summary(index)
        for array in _arrays_of(index):
            if array.name not in skip:
                self._write(array, cancel)
        records = receipts.packed()
        self._write(Piecewise("receipts", records.shape, [records]), cancel)

    def written(self) -> StoredArrays:
        """Return the arrays that have been written so far, for other processes to load."""
        attributes = self._attributes | {"checksums": dict(self._checksums)}
        return StoredArrays(self.folder.absolute(), attributes, dict(self._shapes), mapped=False)

    def write_parts(self, graph: Graph, results: Iterator[Any], cancel: Cancel = NEVER) -> None:
        """Write the forests and walks, given the results of `indexer.building.parts_of`."""
        self._write_forests(graph, islice(results, self.settings.forests), cancel)
        self._write(Piecewise("walk_ends", (graph.arcs,), results), cancel)
        for _ in results:  # a graph without edges has no walks to write, but its parts must end
            pass

    def finish(self, version: int) -> int:
        """Write the group's metadata, and return its checksum, which vouches for every file."""
        attributes = self._attributes | {"version": version} | asdict(self.settings)
        attributes["checksums"] = dict(sorted(self._checksums.items()))
        content = describe_group(attributes, self._shapes)
        _write_metadata(self.folder, content)
        return zlib.crc32(content)

    def _link_unchanged(self, index: Index, base: StoredArrays, cancel: Cancel) -> set[str]:
        """Link the arrays of `base` that are still right for the index, and return their names."""
        candidates = cancel.during(_arrays_of(index))
        unchanged = {array.name for array in candidates if base.holds(array)}
        if _has_same_samples(index, base, unchanged):
            with suppress(StackpprError):
                for name in cancel.during(_SAMPLED):
                    base.check_array(name)
                unchanged.update(_SAMPLED)
        linked = {name for name in unchanged if self._link(base, name)}
        if linked.issuperset(_SAMPLED):
            self._attributes["forest_checksums"] = base.attributes["forest_checksums"]
        else:
            linked.difference_update(_SAMPLED)  # they are stored all or not at all
        for name in unchanged:
            if name in linked:
                self._register(name, base.shapes[name], base.checksums[chunk_key(name)])
            else:
                shutil.rmtree(self.folder / name, ignore_errors=True)
        return linked

    def _link(self, base: StoredArrays, name: str) -> bool:
        try:
            (self.folder / name).mkdir(parents=True)
            os.link(base.folder / chunk_key(name), self.folder / chunk_key(name))
        except OSError:  # not every file system has hard links
            return False
        return True

    def _write(self, array: Piecewise, cancel: Cancel) -> None:
        if math.prod(array.shape):
            with self._new_array(array.name, array.shape) as append:
                for piece in cancel.during(array.pieces):
                    append(piece)

    def _write_forests(self, graph: Graph, forests: Iterable[ForestArrays], cancel: Cancel) -> None:
        shape = self.settings.forests, graph.n
        names = FORESTS if graph.n else ()
        with ExitStack() as files:
            appends = [files.enter_context(self._new_array(name, shape)) for name in names]
            for forest in cancel.during(forests):
                self._attributes["forest_checksums"].append(forest_checksum(forest))
                for append, row in zip(appends, forest, strict=False):
                    append(row)

    @contextmanager
    def _new_array(self, name: str, shape: tuple[int, ...]) -> Iterator[Callable[[Array], None]]:
        """Yield a function that appends values to a new array, which the block has to fill."""
        dtype, _ = LAYOUT[name]
        checksum = count = 0

        def append(values: Array) -> None:
            nonlocal checksum, count
            values = np.ascontiguousarray(values, dtype)
            file.write(values.data)
            checksum = crc(values, checksum)
            count += values.size

        with new_file(self.folder / chunk_key(name)) as file:
            yield append
        if count != math.prod(shape):
            raise ValueError(f"{name} got {count} values for the shape {shape}")
        self._register(name, shape, checksum)

    def _register(self, name: str, shape: tuple[int, ...], checksum: int) -> None:
        """Make an array whose values are on disk part of the snapshot."""
        self._shapes[name] = tuple(map(int, shape))
        content = describe_array(name, self._shapes[name])
        _write_metadata(self.folder / name, content)
        self._checksums[chunk_key(name)] = checksum
        self._checksums[f"{name}/{METADATA}"] = google_crc32c.value(content)


def put_bytes(state: GraphState) -> int:
    """Return about the most memory that `Draft.put` takes, when it samples nothing."""
    index = state.index
    packed_nodes = index.ids.nbytes + 24 * index.graph.n  # the ids, and each row's start and length
    slice_of_arcs = 16 * min(index.graph.arcs, arrays.SLICE_ARCS)
    return packed_nodes + slice_of_arcs + 2**20


def read(folder: Path, checksum: int, *, check: bool = True, mapped: bool = True) -> GraphState:
    """Load a snapshot of any format. No file stays open.

    Without `check`, large files are trusted. Without `mapped` they are copied into memory, as they
    must be where another host may remove them.
    """
    attributes, shapes = read_group(folder, checksum)
    settings = settings_of(attributes)
    if attributes["format"] == 1:
        index, receipts = format_1.read(folder, attributes, settings)
        return GraphState(index, attributes["version"], receipts)
    stored = StoredArrays(folder, attributes, shapes, check, mapped)
    if check:
        stored.check_unloaded_files()
    index = arrays.restore(stored, settings, stored.forest if FORESTS[0] in shapes else None)
    receipts = Receipts(stored.load("receipts") if "receipts" in shapes else None)
    return GraphState(index, attributes["version"], receipts, files=stored.files)


def stored_arrays(folder: Path, checksum: int) -> StoredArrays | None:
    """Return a snapshot's arrays without loading any, or None if it is of format 1."""
    attributes, shapes = read_group(folder, checksum)
    return None if attributes["format"] == 1 else StoredArrays(folder, attributes, shapes)


def summary(folder: Path, checksum: int) -> dict[str, Any] | None:
    """Return what `indexer.arrays.summary` said of a snapshot's index. Format 1 has no summary."""
    return read_group(folder, checksum).attributes.get("summary")


def load_bytes(folder: Path, checksum: int, *, mapped: bool = True) -> int:
    """Return about the most memory that `read` takes, apart from pages that it shares."""
    attributes, shapes = read_group(folder, checksum)
    if attributes["format"] == 1:
        return format_1.load_bytes(folder, attributes)
    stored = StoredArrays(folder, attributes, shapes, mapped=mapped)
    copied = (name for name in shapes if name not in FORESTS and not stored.is_mapped(name))
    id_table = 32 * stored.length("ids")
    receipts = 32 * stored.length("receipts")  # their keys, sorted; the records count as an array
    return sum(map(stored.size, copied)) + id_table + receipts


def _arrays_of(index: Index) -> Iterator[Piecewise]:
    yield from arrays.node_arrays(index)
    yield from arrays.graph_arrays(index.graph)


def _has_same_samples(index: Index, base: StoredArrays, unchanged: set[str]) -> bool:
    """Return whether `base` has forests and walks, and they are those that the index would get."""
    return (
        all(name in base.shapes for name in _SAMPLED)
        and settings_of(base.attributes) == index.settings
        and base.summary["weighted"] == index.graph.weighted
        and all(array.name in unchanged for array in arrays.graph_arrays(index.graph))
    )


def _write_metadata(folder: Path, content: bytes) -> None:
    with new_file(folder / METADATA) as file:
        file.write(content)
    with writing("the snapshot"):
        sync_folder(folder)
