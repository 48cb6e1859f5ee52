"""Maps a snapshot's files copy-on-write, and notices when a mapped file is changed.

Python's `mmap` keeps a descriptor open for each file, so the C library's is called instead. It puts
the file over part of an anonymous map, which unmaps the file too when it is closed.

A private mapping does not protect its pages from the file. A write to the file shows through
wherever the process has not edited the page. Truncating the file, as `cp` does before it copies,
discards even the edited pages, and so silently undoes updates. `MappedFiles` detects both.
"""

import ctypes
import mmap
import os
import secrets
import time
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import StackpprError
from storage.errors import FilesChanged
from storage.snapshots.chunks import StoredFile

_MAP_FIXED = 0x10  # on Linux, macOS and the BSDs
_HUGE_PAGE = 2**21
# Linux allows a process 65,530 maps by default. Each file takes four, and others need some.
_MOST_FILES = 9_000
_STAT_SECONDS = 0.005  # a `stat` of every file for every query would slow the quickest by a tenth

_mmap = ctypes.CDLL(None, use_errno=True).mmap
_mmap.restype = ctypes.c_void_p
_mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64
_all_files: "weakref.WeakSet[_MappedFile]" = weakref.WeakSet()


class MappedFiles:
    """The files that one loaded index has mapped. Any thread may check them."""

    def __init__(self) -> None:
        self._files: list[_MappedFile] = []
        self._changed: str | None = None  # the name of a file that has changed
        self._next_stat = 0.0

    def map(self, file: StoredFile, length: int, checksum: int) -> Array | None:
        """Return `length` writable bytes: the file's, and then zeros. None if that fails."""
        if len(_all_files) >= _MOST_FILES:
            return None
        region = _anonymous(length + _HUGE_PAGE)
        whole = np.frombuffer(region, np.uint8)
        start = -whole.ctypes.data % _HUGE_PAGE  # so that the file's large pages map as they are
        first_page = _anonymous(mmap.PAGESIZE)
        if not (_map_over(region, start, file.size, file) and _map_over(first_page, 0, 1, file)):
            return None
        with suppress(AttributeError, OSError):  # walks jump about, and would mostly miss the TLB
            region.madvise(mmap.MADV_HUGEPAGE, start, file.size)
        mapped = _MappedFile(file, checksum, first_page)
        self._files.append(mapped)
        _all_files.add(mapped)
        return whole[start : start + length]

    def check(self) -> None:
        """Raise `FilesChanged` if a file has changed since it was mapped, now and ever after.

        This is cheap enough for every query. It sees an overwritten file at once, and any other
        change within 5 ms. A file that was only removed, or replaced by a rename, has not changed.
        """
        if not self._changed:
            self._changed = self._find_change()
        if self._changed:
            raise FilesChanged(f"{self._changed} was changed while the graph was in use")

    def check_contents(self) -> None:
        """Check as `check` does, and also read every file to compare its checksum.

        Call this before committing what was written from the index: otherwise damage that leaves
        a file's size and time alone would be saved under a new checksum.
        """
        for file in self._files:
            if not self._changed and (file.was_modified() or file.is_damaged()):
                self._changed = file.name
        self.check()

    def _find_change(self) -> str | None:
        # Sizes come first, since reading the marker of an empty file would end the process.
        if time.monotonic() >= self._next_stat:
            for file in self._files:
                if file.was_modified():
                    return file.name
            self._next_stat = time.monotonic() + _STAT_SECONDS
        for file in self._files:
            if file.was_truncated():
                return file.name
        return None


class _MappedFile:
    """What a file was like when it was mapped.

    `cp -a` restores a file's size and modification time, and a checkpoint's hard link alters its
    change time. So truncation is detected directly: a marker is written to a private mapping of the
    file's first page, and is lost exactly when the index's edited pages are.
    """

    def __init__(self, file: StoredFile, checksum: int, first_page: mmap.mmap) -> None:
        self.name = file.name
        self._folder: Path | None = file.folder  # a snapshot that holds the file, while one does
        self._key = file.key
        self._status = os.fstat(file.descriptor)
        self._checksum = checksum
        self._marker = secrets.token_bytes(8)
        self._first_page = first_page
        first_page[:8] = self._marker

    def was_truncated(self) -> bool:
        return self._first_page[:8] != self._marker

    def was_modified(self) -> bool:
        now, then = self._locate(), self._status
        if now is None:
            return False
        return now.st_size != then.st_size or now.st_mtime_ns != then.st_mtime_ns

    def is_damaged(self) -> bool:
        if folder := self._folder:
            with suppress(StackpprError), StoredFile(folder, self._key) as file:
                return file.checksum() != self._checksum
        return False

    def _locate(self) -> os.stat_result | None:
        """Return the file's status, following it into a later snapshot that has linked it."""
        if not (folder := self._folder):
            return None
        if status := self._status_in(folder):
            return status
        with suppress(OSError):
            for other in folder.parent.iterdir():
                if status := self._status_in(other):
                    self._folder = other
                    return status
            self._folder = None
        return None

    def _status_in(self, folder: Path) -> os.stat_result | None:
        try:
            status = os.stat(f"{folder}/{self._key}")  # noqa: PTH116 (a Path takes longer to make)
        except OSError:
            return None
        return status if os.path.samestat(status, self._status) else None


def _anonymous(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)


def _map_over(region: mmap.mmap, start: int, size: int, file: StoredFile) -> bool:
    address = np.frombuffer(region, np.uint8).ctypes.data + start
    protection = mmap.PROT_READ | mmap.PROT_WRITE
    flags = mmap.MAP_PRIVATE | _MAP_FIXED
    return _mmap(address, size, protection, flags, file.descriptor, 0) == address
