"""The manifest, `current.json`, names a graph's snapshot and log. Replacing it commits a change."""

import json
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from indexer.errors import DamagedData
from indexer.index import IndexSettings
from storage.disk import sync_folder, write_file

FORMAT = 3  # the stored format that this release writes; it reads every earlier one
MANIFEST_FILE = "current.json"


@dataclass(frozen=True)
class Manifest:
    """Which snapshot and which log make up a graph at present."""

    snapshot: str  # the name of its folder
    checksum: int  # of the snapshot's root zarr.json
    version: int  # the snapshot's last update
    settings: IndexSettings
    log: str  # an id that is never used again: one id, one history
    redis: str | None  # where the log is; None for SQLite
    build: str = ""  # changes with each build, which may number the nodes anew
    size: int = 0  # the snapshot's bytes, or 0; adding them up is most of the cost of a listing
    format: int = FORMAT  # of the log; the snapshot states its own, which is never later

    def write(self, folder: Path) -> None:
        """Replace the manifest in a graph's folder, atomically and durably."""
        fields = {"format": self.format} | asdict(self)
        fields["crc32"] = _checksum(fields)
        write_file(folder / MANIFEST_FILE, json.dumps(fields, indent=1).encode() + b"\n")
        sync_folder(folder)

    @classmethod
    def parse(cls, content: bytes) -> "Manifest":
        """Read a manifest. Raises `DamagedData` if it is damaged or of a later format."""
        try:
            fields = json.loads(content)
            if fields["format"] > FORMAT:
                raise DamagedData(
                    f"{MANIFEST_FILE} says that it is stored in format {fields['format']}, "
                    f"and this release reads up to format {FORMAT}: upgrade stackppr"
                )
            if fields.pop("crc32") == _checksum(fields):
                return cls(**fields | {"settings": IndexSettings(**fields["settings"])})
        except (ValueError, KeyError, TypeError, RecursionError):
            pass
        raise DamagedData(f"{MANIFEST_FILE} is damaged")


def _checksum(fields: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode())
