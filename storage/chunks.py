"""Zarr arrays whose every file has a checksum. This is the one module that touches zarr.

Zarr reads a missing chunk as zeros and syncs nothing, so it only ever sees a store in memory:
files are checked on their way into that store, and synced on their way out.
"""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from stackppr_server.indexer.errors import DamagedData
from stackppr_server.indexer.kernel import Array
from stackppr_server.storage.disk import write_file, writing

CHUNK = 2**19  # values along an array's last axis; along the first of two, a chunk is one row
METADATA = "zarr.json"

Checksums = dict[str, int]  # a file's path within the group -> its CRC-32

_CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")


def write_part(
    folder: Path, name: str, shape: tuple[int, ...], start: tuple[int, ...], values: Array
) -> Checksums:
    """Write whole chunks of an array: `values`, whose first element belongs at `start`.

    Any number of processes may write parts at once, and the same part twice.
    """
    stop = tuple(first + size for first, size in zip(start, values.shape, strict=True))
    if start[-1] % CHUNK or (stop[-1] % CHUNK and stop[-1] != shape[-1]):
        raise ValueError(f"{name}: {start} to {stop} does not cover whole chunks")
    files: dict[str, Any] = {}
    array = zarr.create_array(
        MemoryStore(files),
        shape=shape,
        dtype=values.dtype,
        chunks=(*[1] * (len(shape) - 1), max(1, min(shape[-1], CHUNK))),
        chunk_key_encoding={"name": "default", "separator": "."},
        compressors=_CODEC,
        zarr_format=3,
        config={"write_empty_chunks": True},
    )
    if values.size:
        array[tuple(map(slice, start, stop))] = values
    return save(folder, {f"{name}/{key}": content.to_bytes() for key, content in files.items()})


def write_array(folder: Path, name: str, values: Array) -> Checksums:
    return write_part(folder, name, values.shape, (0,) * values.ndim, values)


def write_group(folder: Path, name: str, attributes: dict[str, Any]) -> Checksums:
    """`name` is empty for the root."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return save(folder, {str(Path(name, METADATA)): json.dumps(metadata, indent=1).encode()})


def save(folder: Path, files: dict[str, bytes]) -> Checksums:
    with writing("the snapshot"):
        for key, content in files.items():
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            write_file(folder / key, content)
    return {key: zlib.crc32(content) for key, content in files.items()}


def read_file(folder: Path, key: str, checksum: int) -> bytes:
    try:
        content = (folder / key).read_bytes()
    except FileNotFoundError:
        raise DamagedData(f"{folder.name}/{key} is missing") from None
    except OSError as error:
        raise DamagedData(f"{folder.name}/{key} cannot be read: {error.strerror}") from error
    if zlib.crc32(content) != checksum:
        raise DamagedData(f"{folder.name}/{key} is damaged: its checksum does not match")
    return content


def read_array(folder: Path, name: str, checksums: Checksums) -> Array:
    files = {
        key.removeprefix(f"{name}/"): Buffer.from_bytes(read_file(folder, key, checksum))
        for key, checksum in checksums.items()
        if key.startswith(f"{name}/")
    }
    store = MemoryStore(dict(files), read_only=True)
    return np.asarray(zarr.open_array(store, mode="r", zarr_format=3)[...])


def check_complete(folder: Path, name: str, checksums: Checksums) -> None:
    """Raise unless every chunk of an array is there, as it was written."""
    key = f"{name}/{METADATA}"
    if key not in checksums:
        raise DamagedData(f"{name} was never written")
    metadata = json.loads(read_file(folder, key, checksums[key]))
    sizes = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    for place in np.ndindex(
        *(-(-n // size) for n, size in zip(metadata["shape"], sizes, strict=True))
    ):
        key = f"{name}/c.{'.'.join(map(str, place))}"
        if key not in checksums:
            raise DamagedData(f"{key} was never written")
        read_file(folder, key, checksums[key])
