"""Writes files so that they survive a power cut, and explains the file system's errors."""

import errno
import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from indexer.errors import DamagedData
from storage.errors import DiskFull, Missing, Unavailable

PARTIAL = ".partial"
SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOLCK, errno.EAGAIN)


def fresh_id() -> str:
    """Return a random id, which is never used again."""
    return secrets.token_hex(8)


@contextmanager
def writing(what: str) -> Iterator[None]:
    """Turn an `OSError` in the block into `DiskFull` or `Unavailable`, naming what was written."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        raise (DiskFull if full else Unavailable)(
            f"cannot write {what}: {'the disk is full' if full else error.strerror}"
        ) from error


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn an `OSError` in the block into an error that names what was read.

    That is `DamagedData`, unless this process is short of descriptors or memory.
    """
    try:
        yield
    except FileNotFoundError:
        raise Missing(f"{what} is missing") from None
    except OSError as error:
        kind = Unavailable if error.errno in SHORTAGES else DamagedData
        raise kind(f"{what} cannot be read: {error.strerror}") from None


def sync(descriptor: int) -> None:
    """Wait until what was written to a file is on the disk."""
    if hasattr(fcntl, "F_FULLFSYNC"):  # on macOS, `fsync` stops at the drive's cache
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:  # network volumes lack it
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(descriptor)


def write_file(path: Path, content: bytes) -> None:
    """Replace a file whole or not at all. Its name lasts once its folder is synced."""
    partial = path.with_name(f"{path.name}.{fresh_id()}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            sync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def sync_folder(path: Path) -> None:
    """Wait until the names in a folder are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def tree_bytes(folder: Path | str, known: dict[str, int] | None = None) -> int:
    """Add up the sizes of the files under a folder. `known` has those of some subfolders."""
    total = 0
    with suppress(OSError), os.scandir(folder) as entries:  # files may go meanwhile
        for entry in entries:
            if entry.is_dir():
                total += (known or {}).get(entry.name) or tree_bytes(entry.path)
            else:
                total += entry.stat().st_size
    return total
