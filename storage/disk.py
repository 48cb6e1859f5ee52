"""Files that survive a power cut, and locks that end with their process."""

import errno
import fcntl
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from stackppr_server.indexer.errors import StackpprError
from stackppr_server.storage.errors import DiskFull, Unavailable

PARTIAL = ".partial"


def fresh_id() -> str:
    return secrets.token_hex(8)


@contextmanager
def writing(what: str) -> Iterator[None]:
    """Put the file system's refusals in the user's terms."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        raise (DiskFull if full else Unavailable)(
            f"cannot write {what}: {'the disk is full' if full else error.strerror}"
        ) from error


def write_file(path: Path, content: bytes) -> None:
    """Replace a file whole or not at all. Its name lasts once its folder is synced."""
    partial = path.with_name(f"{path.name}.{fresh_id()}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def try_lock(path: Path, *, shared: bool = False, wait: float = 0) -> BinaryIO | None:
    """Lock a file against other threads and processes, until the result is closed."""
    file = path.open("a+b")
    deadline = time.monotonic() + wait
    while True:
        try:
            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            return file
        except BlockingIOError:
            if time.monotonic() >= deadline:
                file.close()
                return None
            time.sleep(0.005)


def lock(path: Path, refusal: StackpprError, *, shared: bool = False, wait: float = 0) -> BinaryIO:
    with writing(str(path)):
        file = try_lock(path, shared=shared, wait=wait)
    if file is None:
        raise refusal
    return file
