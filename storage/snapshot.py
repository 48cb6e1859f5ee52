"""A snapshot: one version of an index as a zarr group. docs/storage.md gives the format."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stackppr_server.indexer import arrays
from stackppr_server.indexer.index import IndexSettings
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.labels import Labels
from stackppr_server.indexer.nodes import NodeIds
from stackppr_server.storage import chunks
from stackppr_server.storage.chunks import Checksums
from stackppr_server.storage.disk import PARTIAL, sync_folder, writing
from stackppr_server.storage.receipts import Receipts
from stackppr_server.storage.state import GraphState

FORMAT = 1

_INTEGER_IDS, _TEXT_IDS, _RECEIPTS = "nodes/ids", "nodes/json", "updates/receipts"
NO_UPDATES = {_RECEIPTS: Receipts().packed()}  # what a graph that was just built stores
_REQUIRED = set(arrays.DTYPES) - {"graph/weights"}


@dataclass(frozen=True)
class Capture:
    """A copy of a state, which later updates leave alone."""

    ids: Array
    directed: bool
    settings: IndexSettings
    arrays: dict[str, Array]

    @classmethod
    def of(cls, state: GraphState) -> "Capture":
        index = state.index
        copies = arrays.capture(index) | {_RECEIPTS: state.receipts.packed()}
        labels = {name: index.labels.members(name).tolist() for name in index.labels.counts()}
        if labels or index.kinds or len(index.ids.holes):
            extra = json.dumps([labels, index.kinds, index.ids.holes.tolist()]).encode()
            copies["nodes/labels"] = np.frombuffer(extra, np.uint8)
        return cls(index.ids.array.copy(), index.graph.directed, index.settings, copies)


class Draft:
    """A snapshot being written. Nothing reads it until a graph's pointer names it.

    Call `describe`, then give every array of `indexer.arrays.DTYPES`: whole with `write`, or from
    other processes with `storage.chunks.write_part` into `folder`, passing their results to `add`.
    """

    settings: IndexSettings

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.checksums: Checksums = {}
        self._attributes: dict[str, Any] = {}

    def describe(self, ids: Array, directed: bool, settings: IndexSettings) -> None:
        self.settings = settings
        self._attributes = {"nodes": len(ids), "directed": directed}
        if ids.dtype == object:
            self.write({_TEXT_IDS: _as_json(ids)})
        else:
            self.write({_INTEGER_IDS: ids})

    def write(self, named: Mapping[str, Array]) -> None:
        for name, values in named.items():
            stored = np.asarray(values, arrays.DTYPES.get(name))
            self.add(chunks.write_array(self.folder, name, stored))

    def add(self, checksums: Checksums) -> None:
        self.checksums |= checksums

    def put(self, capture: Capture) -> None:
        self.describe(capture.ids, capture.directed, capture.settings)
        self.write(capture.arrays)

    def copy(self, folder: Path, checksum: int) -> None:
        """Take another snapshot's files as they are, checking each."""
        attributes = _root_attributes(folder, checksum)
        self.settings = _settings(attributes)
        self._attributes = {key: attributes[key] for key in ("nodes", "directed")}
        for key, expected in attributes["checksums"].items():
            self.add(chunks.save(self.folder, {key: chunks.read_file(folder, key, expected)}))

    def check(self) -> None:
        """Make sure of the arrays, which is the slow part of finishing."""
        names = _array_names(self.checksums)
        for name in sorted(names | _REQUIRED):
            chunks.check_complete(self.folder, name, self.checksums)
        with writing("the snapshot"):
            for abandoned in self.folder.rglob(f"*{PARTIAL}"):
                abandoned.unlink(missing_ok=True)
            groups = {name.split("/")[0] for name in names}
            for group in groups:
                chunks.write_group(self.folder, group, {})
            for name in (*names, *groups):
                sync_folder(self.folder / name)

    def finish(self, version: int) -> int:
        """After `check`. Returns the checksum that vouches for the whole snapshot."""
        attributes = {"format": FORMAT, "version": version, **self._attributes}
        attributes |= asdict(self.settings)
        attributes["checksums"] = dict(sorted(self.checksums.items()))
        root = chunks.write_group(self.folder, "", attributes)
        with writing("the snapshot"):
            sync_folder(self.folder)
        return root[chunks.METADATA]


def read(folder: Path, checksum: int) -> GraphState:
    attributes = _root_attributes(folder, checksum)
    checksums = attributes["checksums"]
    named = {name: chunks.read_array(folder, name, checksums) for name in _array_names(checksums)}
    if _TEXT_IDS in named:
        ids = NodeIds(json.loads(named[_TEXT_IDS].tobytes()))
    else:
        ids = NodeIds(named[_INTEGER_IDS])
    index = arrays.restore(named, ids, attributes["directed"], _settings(attributes))
    if "nodes/labels" in named:
        labels, kinds, holes = json.loads(named["nodes/labels"].tobytes())
        index.labels, index.kinds = Labels.from_members(labels, len(ids)), kinds and tuple(kinds)
        if holes:
            ids.remove(np.array(holes, np.uint32))
            index.graph.count_nodes(-len(holes))
    if _RECEIPTS in named and named[_RECEIPTS].ndim == 1:
        named[_RECEIPTS] = named[_RECEIPTS].reshape(-1, 80)
    return GraphState(index, attributes["version"], Receipts(named.get(_RECEIPTS)))


def _as_json(ids: Array) -> Array:
    # In slices, as the encoder holds the interpreter, and with it every query, until it returns.
    slices = (json.dumps(ids[at : at + 4096].tolist())[1:-1] for at in range(0, len(ids), 4096))
    return np.frombuffer(f"[{', '.join(slices)}]".encode(), np.uint8)


def _root_attributes(folder: Path, checksum: int) -> dict[str, Any]:
    return json.loads(chunks.read_file(folder, chunks.METADATA, checksum))["attributes"]


def _settings(attributes: dict[str, Any]) -> IndexSettings:
    return IndexSettings(attributes["forests"], attributes["meta_alpha"], attributes["seed"])


def _array_names(checksums: Checksums) -> set[str]:
    return {key.rpartition("/")[0] for key in checksums}
