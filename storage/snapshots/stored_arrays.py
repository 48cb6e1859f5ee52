"""The arrays of a snapshot of format 2: checked, and then mapped, read or left on disk."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from indexer.arrays import FORESTS, LAYOUT, within_bounds
from indexer.compiler.kernel import Array
from indexer.errors import StackpprError
from indexer.stackindex.forests import Plain
from storage.disk import reading
from storage.snapshots import mapping
from storage.snapshots.chunks import METADATA, Checksums, StoredFile, chunk_key, crc

_LEAST_MAPPED = 2**18  # bytes; maps are limited in number, and below this they save little


def forest_checksum(forest: Plain) -> int:
    return crc(forest.root, crc(forest.stack, crc(forest.next)))


@dataclass
class StoredArrays:
    folder: Path
    summary: dict[str, Any]
    shapes: dict[str, list[int]]
    checksums: Checksums
    forest_checksums: list[int]
    check: bool = True  # False trusts the large files
    mapped: bool = True

    def length(self, name: str) -> int:
        return self.shapes.get(name, [0])[0]

    def size(self, name: str) -> int:
        return math.prod(self.shapes[name]) * np.dtype(LAYOUT[name][0]).itemsize

    def is_mapped(self, name: str) -> bool:
        return self.mapped and self.size(name) >= _LEAST_MAPPED

    def load(self, name: str, room: int = 0) -> Array:
        dtype, dimensions = LAYOUT[name]
        length, *rest = self.shapes.get(name) or [0, 2][: len(dimensions)]
        shape = max(length, room), *rest
        if not length:
            return np.zeros(shape, dtype)
        with self._open(name) as file:
            if self.is_mapped(name):
                size = self.size(name)
                with reading(file.name):
                    region = mapping.mapped(file.descriptor, size, size // length * shape[0])
                if region is not None:
                    if self.check:  # by reading, or all of it would count as resident
                        self._check(name, file, (block.view(dtype) for block in file.blocks()))
                    return region.view(dtype).reshape(shape)
            values: Array = np.zeros(shape, dtype)
            self._check(name, file, [file.read(values[:length])])
            return values

    def check_the_rest(self) -> None:
        """The files that `load` is not asked for."""
        for name in self.shapes:
            with StoredFile(self.folder, key := f"{name}/{METADATA}") as file:
                if google_crc32c.value(file.content()) != self.checksums[key]:
                    raise file.damaged()
            if name in FORESTS:
                with self._open(name) as file:
                    self._check(name, file, (block.view(np.int32) for block in file.blocks()))

    def forest(self, i: int) -> Plain | None:
        """None if it cannot be had any more. It can always be sampled again."""
        forest = Plain(*np.empty((3, self.length("ids")), np.int32))
        if not len(forest.next):
            return forest
        try:
            for name, row in zip(FORESTS, forest, strict=True):
                with self._open(name) as file:
                    file.read(row, i * row.nbytes)
        except StackpprError:
            return None
        return forest if forest_checksum(forest) == self.forest_checksums[i] else None

    def _open(self, name: str) -> StoredFile:
        expected, file = self.size(name), StoredFile(self.folder, chunk_key(name))
        if (size := file.size) != expected:
            with file:
                raise file.damaged(f"it has {size:,} bytes, not {expected:,}")
        return file

    def _check(self, name: str, file: StoredFile, blocks: Iterable[Array]) -> None:
        checksum, within = 0, True
        for block in blocks:
            checksum = crc(block, checksum)
            within &= within_bounds(name, block, self.length("ids"))
        if checksum != self.checksums[chunk_key(name)]:
            raise file.damaged()
        if not within:
            raise file.damaged("it holds values out of range")
