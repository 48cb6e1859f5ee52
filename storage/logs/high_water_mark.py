"""A log's high-water mark: its last acknowledged version, in a file outside the log.

Neither SQLite nor Redis can tell that it has come back without its last entries, but the mark can.
It is written after each commit, in place and without a sync. So it is never ahead of a sound log,
and one that a power cut has left stale or torn only detects less.
"""

import os
import zlib
from contextlib import suppress
from pathlib import Path

from storage.disk import SHORTAGES, reading, write_file, writing

NONE = -1  # read from a mark that is missing or damaged


def _line(version: int) -> bytes:
    digits = b"%020d" % version
    return b"%b %08x\n" % (digits, zlib.crc32(digits))


class HighWaterMark:
    """The file that holds one log's mark."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def create(self, version: int) -> None:
        """Make the file, durably."""
        with writing("the update log's mark"):
            write_file(self._path, _line(version))

    def read(self) -> int:
        """Give the marked version, or `NONE`."""
        with reading(self._path.name):
            try:
                line = self._path.read_bytes()[: len(_line(0))]
            except OSError as error:
                if error.errno in SHORTAGES:
                    raise
                return NONE
        if not (digits := line[:20]).isdigit():
            return NONE
        # Format 1 had a mark for Redis alone, with no checksum.
        return int(digits) if line in (_line(int(digits)), digits + b"\n") else NONE

    def write(self, version: int) -> None:
        """Overwrite the mark. A failure is ignored, since the update is in the log."""
        with suppress(OSError):
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                os.write(descriptor, _line(version))
            finally:
                os.close(descriptor)
