"""This module opens folders, archives and compressed files, down to the content of each part."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from indexer.index import Progress
from storage.edgefiles.decode import Block, decoded, marked_encoding, text_blocks
from storage.edgefiles.limits import ReadLimits
from storage.edgefiles.options import ReadContext, ReadOptions
from storage.edgefiles.report import quoted

BLOCK_BYTES = 2**23
_HEAD_BYTES = 2**16  # a format may show only after a page of comments
_MAX_LAYERS = 3
_CODECS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd", lambda stream: pa.CompressedInputStream(stream, "zstd")),
}
_NOT_DATA = re.compile(r"(?i)(^|/)([._]|readme|licen[cs]e|citation)")
_SERIAL = re.compile(r"[0-9a-f]{8}[-0-9a-f]*|\d+|^x[a-z]{2}$|(?<==)[^/]*")  # of a part's name
_PACKAGE = re.compile(r"\[Content_Types]\.xml|content\.xml|.*/data\.pkl")  # one document, zipped


class Content(io.RawIOBase):
    """This is a stream whose first bytes are kept in `head`, and whose size is limited."""

    def __init__(self, stream: IO[bytes], limits: ReadLimits, layer: int) -> None:
        self._stream = stream
        self._limits = limits
        self._layer = layer
        self.head = self._unread = stream.read(_HEAD_BYTES)
        self.empty = len(self.head) < _HEAD_BYTES and not self.head.strip()
        self.name = ""
        self.member: str | None = None  # if no archive had a use for it
        self.archive: zipfile.ZipFile | None = None

    def readable(self) -> bool:
        """Tell `io` that this stream can be read."""
        return True

    def read(self, size: int = -1) -> bytes:
        """Read up to `size` bytes, and count them against the limit."""
        data = self._unread[:size]
        self._unread = self._unread[size:]
        data += self._stream.read(size - len(data))
        self._limits.count(self._layer, len(data))
        return data

    def whole(self) -> IO[bytes]:
        """Return a seekable stream, for formats that keep their directory at the end."""
        if self._layer == 0 and self._stream.seekable():
            self._limits.count(0, self._stream.seek(0, io.SEEK_END))
            self._stream.seek(0)
            return self._stream
        copy = io.BytesIO()
        while block := self.read(BLOCK_BYTES):
            self._limits.reserve(len(block))
            copy.write(block)
        copy.seek(0)
        return copy


class Input:
    """This is an unpacked file, or the part files of one table, as a format's reader gets it.

    `signature` is the start of the content, from which the format is recognised. A reader takes the
    content from `text`, `document` or `parts`.
    """

    def __init__(
        self, path: Path, member: str | None, context: ReadContext, progress: Progress | None = None
    ) -> None:
        self._context = context
        self._progress = progress
        self._tick: Callable[[], None] = lambda: None
        self._parts = self._open(path, member)
        self.first = next(self._parts)
        while self.first.empty and (later := next(self._parts, None)):
            self.first = later
        self.starts: list[tuple[int, str, bytes]] = []  # each part's first line: number, name, text
        if archive := self.first.archive:
            self.signature = "\n".join(["PK\3\4", *archive.namelist()]).encode(errors="replace")
        else:
            head = self.first.head
            encoding = marked_encoding(self.first.head)
            text = head.decode(encoding, "ignore").lstrip("\ufeff").encode() if encoding else head
            self.signature = text.replace(b"\r", b"\n")

    def close(self) -> None:
        """Close the file that is being read."""
        self._parts.close()

    def parts(self) -> Iterator[Content]:
        """Yield the bytes of each part that is not empty."""
        return (part for part in chain([self.first], self._parts) if not part.empty)

    def check_done(self) -> None:
        """Refuse the input if the reader left part files unread."""
        if next(self._parts, None):
            raise InvalidInput("only tables are read in parts: pick one file with --member")

    def text(self) -> Iterator[Block]:
        """Yield the text of all parts in blocks, with line numbers that run on across parts."""
        options, report = self._context.options, self._context.report
        line = 1
        pending = Block(1, b"")
        for part in self.parts():
            block = None
            for block in text_blocks(self._blocks(part), part.head, options.encoding, report):
                if block.line == 1:
                    self.starts.append((line, part.name, block.data[: block.data.index(b"\n")]))
                # Small parts go together, so that the first block holds a sample.
                start = pending.line if pending.data else line + block.line - 1
                pending = Block(start, pending.data + block.data)
                if len(pending.data) >= BLOCK_BYTES // 8:
                    yield pending
                    pending = Block(0, b"")
            line += block.line - 1 + block.data.count(b"\n") if block else 0
        if pending.data:
            yield pending

    def document(self, growth: int, declared: str | None = None) -> str:
        """Return all the text at once, reserving `growth` bytes of memory for each byte of it.

        `declared` is the encoding that the file itself states.
        """
        blocks = []
        context = self._context
        for block in self._blocks(self.first):
            context.limits.reserve(growth * len(block))
            blocks.append(block)
        encoding = context.options.encoding or ReadOptions(encoding=declared).encoding
        return decoded(b"".join(blocks), encoding, context.report)

    def located(self, message: str) -> str:
        """Rewrite the line numbers in a message as lines of the part files."""

        def in_part(found: re.Match[str]) -> str:
            line, name, _ = max(start for start in self.starts if start[0] <= int(found[1]))
            return f"line {int(found[1]) - line + 1} of {quoted(name)}"

        return re.sub(r"\bline ([1-9]\d{0,17})", in_part, message) if self.starts[1:] else message

    def _blocks(self, part: Content) -> Iterator[bytes]:
        while block := part.read(BLOCK_BYTES):
            yield block
            self._tick()

    def _open(self, path: Path, member: str | None) -> Generator[Content, None, None]:
        files = {"": path}
        try:
            if path.is_dir():
                files = {p.relative_to(path).as_posix(): p for p in path.rglob("*") if p.is_file()}
                chosen, member = self._choose(list(files), member, "folder")
                files = {name: files[name] for name in chosen}
        except OSError as error:
            raise InvalidInput(f"cannot read {str(path)!r}: {error.strerror}") from None
        for done, (name, each) in enumerate(files.items()):
            try:
                opened: Any = nullcontext(sys.stdin.buffer) if str(each) == "-" else each.open("rb")
            except OSError as error:
                raise InvalidInput(f"cannot read {str(each)!r}: {error.strerror}") from None
            with opened as file:
                if self._progress and file.seekable():
                    self._tick = partial(_report, self._progress, file, done, len(files))
                yield from self._unpack(file, name, member, 0)

    def _unpack(
        self, file: IO[bytes], name: str, member: str | None, layer: int
    ) -> Iterator[Content]:
        """Remove layers of compression and zip archives, and yield what is inside."""
        # The client wraps the edges and a table of nodes in one more archive.
        allowed = _MAX_LAYERS + 1 if self._context.options.nodes else _MAX_LAYERS
        if layer > allowed:
            raise InvalidInput(
                f"the file is packed more than {_MAX_LAYERS} times over: unpack it first"
            )
        limits, report = self._context.limits, self._context.report
        content = Content(file, limits, layer)
        content.name = name
        content.member = member
        for codec, (magic, opener) in _CODECS.items():
            if re.match(magic, content.head):
                report.format.append(codec)
                yield from self._unpack(opener(content), name, member, layer + 1)
                return
        if not content.head.startswith((b"PK\3\4", b"PK\5\6")):
            yield content
            return
        archive = zipfile.ZipFile(content.whole())
        if any(entry.flag_bits & 1 for entry in archive.infolist()):
            raise InvalidInput("the zip archive is encrypted: unpack it first")
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
        if any(map(_PACKAGE.fullmatch, names)) or {name[-4:] for name in names} == {".npy"}:
            content.archive = archive
            yield content
            return
        names, member = self._choose(names, member, "zip archive")
        limits.check(sum(archive.getinfo(name).file_size for name in names))
        for name in names:
            yield from self._unpack(archive.open(name), name, member, layer + 1)

    def _choose(
        self, names: list[str], member: str | None, what: str
    ) -> tuple[list[str], str | None]:
        """Return the files to read, and `member` again if it must name something inside them."""

        def named(wanted: str | None) -> list[str]:
            return [n for n in names if wanted in (n, *PurePosixPath(n).parts[-2:])]

        if not names:
            raise InvalidInput(f"the {what} is empty")
        nodes = named(self._context.options.nodes)
        if found := named(member):
            member = None
        elif member is None or nodes:
            found = [name for name in names if name not in nodes]
        found = [name for name in found if not _NOT_DATA.search(name)] or found
        if len({_SERIAL.sub("0", name) for name in found}) != 1:
            raise InvalidInput(f"the {what} holds {shown(names, 10)}: pick one with --member")
        chosen = f"{len(found):,} part files" if found[1:] else quoted(found[0])
        self._context.report.format.append(f"{chosen} in a {what}")
        return sorted(found), member


def _report(progress: Progress, file: IO[bytes], done: int, files: int) -> None:
    size = os.fstat(file.fileno()).st_size
    progress(done * size + file.tell(), files * size)
