"""Reads and writes a snapshot's files, with syncs and checksums.

Each array is a single uncompressed chunk, which is a plain file of its values. Zarr would read a
missing chunk as zeros and syncs nothing, so it is not used for these.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import google_crc32c
import numpy as np

from indexer.arrays import LAYOUT
from indexer.compiler.kernel import Array
from indexer.errors import DamagedData
from storage.disk import reading, sync, writing

BLOCK = 2**18  # bytes read at a time: they stay in the processor's cache while they are checked

Checksums = dict[str, int]  # a file's path within the snapshot -> its checksum


def as_bytes(values: Array) -> Array:
    """Return a flat view of a contiguous array's bytes."""
    return values.reshape(-1).view(np.uint8)


def crc(values: Array, before: int = 0) -> int:
    """Return the CRC-32C of an array, going on from the checksum of what came `before` it.

    Processors compute it ten times as fast as zlib's CRC-32.
    """
    content = as_bytes(values)
    step = 16 * BLOCK  # each call holds the GIL
    for first in range(0, len(content), step):
        before = google_crc32c.extend(before, content[first : first + step])
    return before


def chunk_key(name: str) -> str:
    """Return the path, within a snapshot, of the file that holds an array's values."""
    _, dimensions = LAYOUT[name]
    return f"{name}/c" + ".0" * len(dimensions)


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """Create a file and its folder, and sync the file when the block ends."""
    with writing("the snapshot"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            yield file
            file.flush()
            sync(file.fileno())


class StoredFile:
    """A snapshot's file, open for reading. Every error that it raises names the file."""

    def __init__(self, folder: Path, key: str) -> None:
        self.folder = folder
        self.key = key
        self.name = f"{folder.name}/{key}"
        with reading(self.name):
            self.descriptor = os.open(f"{folder}/{key}", os.O_RDONLY)

    def __enter__(self) -> "StoredFile":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.descriptor)

    @property
    def size(self) -> int:
        """The file's length in bytes."""
        return os.fstat(self.descriptor).st_size

    def damaged(self, how: str = "its checksum does not match") -> DamagedData:
        """Return the error to raise for damage to this file."""
        return DamagedData(f"{self.name} is damaged: {how}")

    def read(self, out: Array, offset: int = 0) -> Array:
        """Fill `out` with the bytes from `offset` on, and return it."""
        rest = as_bytes(out)
        with reading(self.name):
            while len(rest):
                count = os.preadv(self.descriptor, [rest[: 2**30].data], offset)
                if not count:
                    raise self.damaged("it is cut short")
                rest = rest[count:]
                offset += count
        return out

    def blocks(self) -> Iterator[Array]:
        """Yield all the file's bytes in blocks. Each block is overwritten by the next."""
        size = self.size
        buffer = np.empty(min(size, BLOCK), np.uint8)
        for offset in range(0, size, BLOCK):
            yield self.read(buffer[: size - offset], offset)

    def checksum(self) -> int:
        """Read the whole file, and return its CRC-32C."""
        checksum = 0
        for block in self.blocks():
            checksum = crc(block, checksum)
        return checksum

    def content(self) -> bytes:
        """Return the whole of a small file."""
        with reading(self.name):
            return os.pread(self.descriptor, self.size, 0)
