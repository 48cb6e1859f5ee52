"""Zarr arrays of one uncompressed chunk, which is a plain file, with a checksum for every file.

Zarr would read a missing chunk as zeros and syncs nothing, so the files are written and read here.
"""

import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import google_crc32c
import numpy as np

from indexer.arrays import LAYOUT
from indexer.compiler.kernel import Array
from indexer.errors import DamagedData
from storage.disk import reading, sync, sync_folder, writing

METADATA = "zarr.json"
BLOCK = 2**18  # bytes read at a time: they stay in the processor's cache while they are checked

Checksums = dict[str, int]  # a file's path within the group -> its checksum


def crc(values: Array, before: int = 0) -> int:
    """CRC-32C, which processors compute ten times as fast as zlib's CRC-32."""
    content = values.reshape(-1).view(np.uint8)
    for first in range(0, len(content), 16 * BLOCK):  # it holds the interpreter
        before = google_crc32c.extend(before, content[first : first + 16 * BLOCK])
    return before


def chunk_key(name: str) -> str:
    return f"{name}/c" + ".0" * len(LAYOUT[name][1])


def metadata(name: str, shape: Iterable[int]) -> dict[str, Any]:
    dtype, dimensions = LAYOUT[name]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": np.dtype(dtype).name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "dimension_names": list(dimensions),
    }


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    with writing("the snapshot"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            yield file
            file.flush()
            sync(file.fileno())


@contextmanager
def new_array(
    folder: Path, name: str, shape: tuple[int, ...], checksums: Checksums
) -> Iterator[Callable[[Array], None]]:
    """Gives a function that appends values. Once all are on disk, their checksums are entered."""
    dtype, checksum, written = LAYOUT[name][0], 0, 0

    def append(values: Array) -> None:
        nonlocal checksum, written
        values = np.ascontiguousarray(values, dtype)
        file.write(values.data)
        checksum, written = crc(values, checksum), written + values.size

    with new_file(folder / chunk_key(name)) as file:
        yield append
    if written != math.prod(shape):
        raise ValueError(f"{name} got {written} values for the shape {shape}")
    described = json.dumps(metadata(name, shape)).encode()
    with new_file(folder / name / METADATA) as file:
        file.write(described)
    with writing("the snapshot"):
        sync_folder(folder / name)
    checksums[chunk_key(name)] = checksum
    checksums[f"{name}/{METADATA}"] = google_crc32c.value(described)


def write_array(
    folder: Path, name: str, shape: tuple[int, ...], pieces: Iterable[Array]
) -> Checksums:
    checksums: Checksums = {}
    with new_array(folder, name, shape, checksums) as append:
        for piece in pieces:
            append(piece)
    return checksums


class StoredFile:
    """A file of a snapshot, open for reading. Whatever is wrong with it is raised by its name."""

    def __init__(self, folder: Path, key: str) -> None:
        self.name = f"{folder.name}/{key}"
        with reading(self.name):
            self.descriptor = os.open(f"{folder}/{key}", os.O_RDONLY)

    def __enter__(self) -> "StoredFile":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.descriptor)

    @property
    def size(self) -> int:
        return os.fstat(self.descriptor).st_size

    def damaged(self, how: str = "its checksum does not match") -> DamagedData:
        return DamagedData(f"{self.name} is damaged: {how}")

    def read(self, out: Array, offset: int = 0) -> Array:
        rest = out.reshape(-1).view(np.uint8)
        with reading(self.name):
            while len(rest):
                if not (count := os.preadv(self.descriptor, [rest[: 2**30].data], offset)):
                    raise self.damaged("it is cut short")
                rest, offset = rest[count:], offset + count
        return out

    def blocks(self) -> Iterator[Array]:
        """All its bytes. Each block is overwritten by the next."""
        size = self.size
        buffer = np.empty(min(size, BLOCK), np.uint8)
        return (self.read(buffer[: size - offset], offset) for offset in range(0, size, BLOCK))

    def content(self) -> bytes:
        with reading(self.name):
            return os.pread(self.descriptor, self.size, 0)
