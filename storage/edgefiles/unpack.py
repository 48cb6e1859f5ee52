"""Peel compression and archives off a file, down to its content."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import IO, Any

import pyarrow as pa

from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.nodes import shown
from stackppr_server.storage.edgefiles.limits import Limit
from stackppr_server.storage.edgefiles.options import ReadReport, quoted

BLOCK_BYTES = 2**23
_MAX_LAYERS = 3
_CODECS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd", lambda stream: pa.CompressedInputStream(stream, "zstd")),
}
_PAPERWORK = re.compile(r"(?i)(^|/)(__MACOSX/|\.|readme|licen[cs]e|citation)")


class Content(io.RawIOBase):
    """A stream whose first bytes can be looked at, and that stops at the limit."""

    def __init__(self, stream: IO[bytes], limit: Limit, on_disk: bool = False) -> None:
        self._stream, self._limit, self._on_disk = stream, limit, on_disk
        self._size = 0
        self.head = self._unread = stream.read(1024)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data, self._unread = self._unread[:size], self._unread[size:]
        data += self._stream.read(size - len(data))
        self._size += len(data)
        self._limit.check_streamed(self._size)
        return data

    def blocks(self) -> Iterator[bytes]:
        while block := self.read(BLOCK_BYTES):
            yield block

    def whole(self) -> IO[bytes]:
        """The content with random access, for formats that keep their directory at the end."""
        if self._on_disk:
            self._limit.check_streamed(self._stream.seek(0, io.SEEK_END))
            self._stream.seek(0)
            return self._stream
        copy = io.BytesIO()
        for block in self.blocks():
            self._limit.check(self._size)
            copy.write(block)
        copy.seek(0)
        return copy


def unpack(
    file: IO[bytes], member: str | None, limit: Limit, report: ReadReport
) -> Content | zipfile.ZipFile:
    """The innermost content; or the archive itself, if it is one of NumPy arrays."""
    content = Content(file, limit, on_disk=file.seekable())
    for _ in range(_MAX_LAYERS + 1):
        codec = next((c for c, (magic, _) in _CODECS.items() if re.match(magic, content.head)), "")
        if codec:
            report.format.append(codec)
            content = Content(_CODECS[codec][1](content), limit)
        elif content.head.startswith((b"PK\3\4", b"PK\5\6")):
            archive = zipfile.ZipFile(content.whole())
            if any(entry.flag_bits & 1 for entry in archive.infolist()):
                raise InvalidInput("the zip archive is encrypted: unpack it first")
            if (names := archive.namelist()) and all(name.endswith(".npy") for name in names):
                return archive
            entry = _choose(archive, member)
            limit.check_streamed(entry.file_size)
            report.format.append(f"{quoted(entry.filename)} in a zip archive")
            content = Content(archive.open(entry), limit)
        else:
            return content
    raise InvalidInput(f"the file is packed more than {_MAX_LAYERS} times over: unpack it first")


def _choose(archive: zipfile.ZipFile, member: str | None) -> zipfile.ZipInfo:
    files = [entry for entry in archive.infolist() if not entry.is_dir()]
    names = [entry.filename for entry in files]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InvalidInput("the file is a workbook or office document: save the sheet as CSV")
    if not files:
        raise InvalidInput("the zip archive is empty")
    if member is None:
        found = [entry for entry in files if not _PAPERWORK.search(entry.filename)] or files
    else:
        found = [e for e in files if member in (e.filename, PurePosixPath(e.filename).name)]
    if len(found) != 1:
        raise InvalidInput(f"the zip archive holds {shown(names, 10)}: pick one with --member")
    return found[0]
