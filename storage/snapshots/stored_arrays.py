"""Reads the arrays of a snapshot of format 2 or 3: each is checked, and then mapped or copied."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from indexer.arrays import FORESTS, LAYOUT, Piecewise, within_bounds
from indexer.compiler.kernel import Array
from indexer.errors import StackpprError
from indexer.settings import IndexSettings
from indexer.stackindex.forests import ForestArrays
from storage.disk import reading
from storage.snapshots.chunks import BLOCK, Checksums, StoredFile, as_bytes, chunk_key, crc
from storage.snapshots.mapping import MappedFiles
from storage.snapshots.metadata import METADATA, Shapes

_LEAST_MAPPED = 2**18  # bytes; maps are limited in number, and below this they save little


def forest_checksum(forest: ForestArrays) -> int:
    """Return the checksum of one forest, by which it can be read without the others."""
    return crc(forest.root, crc(forest.stack, crc(forest.next)))


def settings_of(attributes: dict[str, Any]) -> IndexSettings:
    """Return the settings that a snapshot's attributes state."""
    return IndexSettings(attributes["forests"], attributes["meta_alpha"], attributes["seed"])


@dataclass
class StoredArrays:
    """A snapshot's arrays, by name. This is the source that `indexer.arrays.restore` loads from."""

    folder: Path
    attributes: dict[str, Any]
    shapes: Shapes
    check: bool = True  # False trusts the files that are mapped
    mapped: bool = True  # False copies every array into memory
    files: MappedFiles = field(default_factory=MappedFiles)  # those that `load` has mapped

    @property
    def summary(self) -> dict[str, Any]:
        """What `indexer.arrays.summary` said of the index."""
        return self.attributes["summary"]

    @property
    def checksums(self) -> Checksums:
        """The checksum of each file."""
        return self.attributes["checksums"]

    def length(self, name: str) -> int:
        """Return the length of an array's first axis, or 0 if the snapshot lacks the array."""
        return self.shapes[name][0] if name in self.shapes else 0

    def size(self, name: str) -> int:
        """Return an array's size in bytes."""
        dtype, _ = LAYOUT[name]
        return math.prod(self.shapes[name]) * np.dtype(dtype).itemsize

    def is_mapped(self, name: str) -> bool:
        """Return whether `load` would map this array, and not copy it."""
        return self.mapped and self.size(name) >= _LEAST_MAPPED

    def load(self, name: str, room: int = 0) -> Array:
        """Return a writable array, with zeros added to make its first axis `room` long or more."""
        dtype, dimensions = LAYOUT[name]
        if name not in self.shapes:
            return np.zeros((room, 2)[: len(dimensions)], dtype)
        length, *other_axes = self.shapes[name]
        shape = max(length, room), *other_axes
        with self._open(name) as file:
            region = None
            if self.is_mapped(name):
                size_with_room = self.size(name) // length * shape[0]
                with reading(file.name):
                    region = self.files.map(file, size_with_room, self.checksums[file.key])
            if region is None:
                values: Array = np.zeros(shape, dtype)
                self._check(name, file, [file.read(values[:length])])
                return values
            if self.check:  # by reading the file, or else all of the map would count as resident
                self._check(name, file, file.blocks())
            return region.view(dtype).reshape(shape)

    def check_array(self, name: str) -> None:
        """Check an array's checksum and the range of its values, without loading it."""
        with self._open(name) as file:
            self._check(name, file, file.blocks())

    def check_unloaded_files(self) -> None:
        """Check the files that `load` is never asked for: the metadata and the forests."""
        for name in self.shapes:
            with StoredFile(self.folder, f"{name}/{METADATA}") as file:
                if google_crc32c.value(file.content()) != self.checksums[file.key]:
                    raise file.damaged()
            if name in FORESTS:
                self.check_array(name)

    def holds(self, array: Piecewise) -> bool:
        """Return whether the snapshot has this very array, byte for byte and undamaged."""
        if self.shapes.get(array.name) != tuple(array.shape):
            return False
        dtype, _ = LAYOUT[array.name]
        buffer = np.empty(BLOCK, np.uint8)
        offset = checksum = 0
        try:
            with self._open(array.name) as file:
                for piece in array.pieces:
                    content = as_bytes(np.ascontiguousarray(piece, dtype))
                    for first in range(0, len(content), BLOCK):
                        block = content[first : first + BLOCK]
                        if not np.array_equal(block, file.read(buffer[: len(block)], offset)):
                            return False
                        checksum = crc(block, checksum)
                        offset += len(block)
        except StackpprError:
            return False
        return checksum == self.checksums[chunk_key(array.name)]

    def forest(self, number: int) -> ForestArrays | None:
        """Read one forest. Return None if it is gone or damaged, since it can be sampled again."""
        forest = ForestArrays(*np.empty((3, self.length("ids")), np.int32))
        try:
            for name, row in zip(FORESTS, forest, strict=True):
                with self._open(name) as file:
                    file.read(row, number * row.nbytes)
        except StackpprError:
            return None
        is_sound = forest_checksum(forest) == self.attributes["forest_checksums"][number]
        return forest if is_sound else None

    def _open(self, name: str) -> StoredFile:
        file = StoredFile(self.folder, chunk_key(name))
        if file.size != self.size(name):
            with file:
                raise file.damaged(f"it has {file.size:,} bytes, not {self.size(name):,}")
        return file

    def _check(self, name: str, file: StoredFile, blocks: Iterable[Array]) -> None:
        dtype, _ = LAYOUT[name]
        checksum = 0
        in_range = True
        for block in blocks:
            checksum = crc(block, checksum)
            in_range &= within_bounds(name, block.view(dtype), self.length("ids"))
        if checksum != self.checksums[file.key]:
            raise file.damaged()
        if not in_range:
            raise file.damaged("it holds values out of range")
