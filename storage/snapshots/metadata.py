"""The `zarr.json` files of a snapshot, which describe its arrays and its group.

Zarr composes them in memory, and the caller writes and syncs them. Zarr takes a fifth of a second
to import, so it is imported only to write: opening a snapshot just parses the group's JSON.
"""

import json
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from indexer.arrays import LAYOUT
from indexer.errors import DamagedData
from storage.manifest import FORMAT
from storage.snapshots.chunks import StoredFile

METADATA = "zarr.json"

Shapes = dict[str, tuple[int, ...]]  # an array's name -> its shape


class Group(NamedTuple):
    """What a snapshot's own `zarr.json` says."""

    attributes: dict[str, Any]
    shapes: Shapes  # empty in format 1


def describe_array(name: str, shape: tuple[int, ...]) -> bytes:
    """Return the metadata of one of `LAYOUT`'s arrays, stored as a single uncompressed chunk."""
    return json.dumps(_array_metadata(name, shape).to_dict()).encode()


def describe_group(attributes: dict[str, Any], shapes: Shapes) -> bytes:
    """Return a group's metadata, which repeats that of its arrays."""
    from zarr.core.group import ConsolidatedMetadata, GroupMetadata

    arrays = {name: _array_metadata(name, shapes[name]) for name in sorted(shapes)}
    consolidated = ConsolidatedMetadata(arrays) if arrays else None
    group = GroupMetadata(attributes, zarr_format=3, consolidated_metadata=consolidated)
    return json.dumps(group.to_dict()).encode()


def read_group(folder: Path, checksum: int) -> Group:
    """Read a snapshot's metadata, and check it against the CRC-32 that the manifest holds."""
    with StoredFile(folder, METADATA) as file:
        content = file.content()
    if zlib.crc32(content) != checksum:
        raise file.damaged()
    group = json.loads(content)
    attributes = group["attributes"]
    if attributes["format"] > FORMAT:
        raise DamagedData(f"{folder.name} is of format {attributes['format']}: upgrade stackppr")
    arrays = (group.get("consolidated_metadata") or {}).get("metadata", {})
    return Group(attributes, {name: tuple(array["shape"]) for name, array in arrays.items()})


@lru_cache(maxsize=4 * len(LAYOUT))  # each is asked for again when its group is described
def _array_metadata(name: str, shape: tuple[int, ...]) -> Any:
    import zarr
    from zarr.codecs import BytesCodec

    dtype, dimensions = LAYOUT[name]
    array = zarr.create_array(
        store={},
        zarr_format=3,
        shape=shape,
        chunks=shape,
        dtype=dtype,
        fill_value=0,
        filters=None,
        serializer=BytesCodec(endian="little"),
        compressors=None,
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dimensions,
    )
    return array.metadata
