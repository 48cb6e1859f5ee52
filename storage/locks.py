"""File locks, which hold among threads and processes alike, and end with their process.

A process that needs several takes them in this order: the data directory's lock, and then a graph's
`rebuild`, `snapshot` and `write` locks. The others are never waited for while an exclusive holder
of theirs waits for anything, so they need no place in that order.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from indexer.errors import StackpprError
from storage.disk import writing
from storage.errors import Conflict

LOCK_WAIT = 30.0  # seconds to wait for a lock that is only ever held briefly
_POLL_SECONDS = 0.005
# The endings of a graph's lock files. Servers of other releases may share them, so they stay.
_WRITE, _LOG, _SNAPSHOT, _REBUILD = _KINDS = "pointer", "log", "snapshot", "rebuild"


def try_lock(path: Path, *, shared: bool = False, wait: float = 0) -> BinaryIO | None:
    """Lock a file until the result is closed, or return None after `wait` seconds.

    The file is created if need be. Whoever holds it exclusively may remove it.
    """
    mode = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB
    deadline = time.monotonic() + wait
    while True:
        with ExitStack() as on_failure:
            file = on_failure.enter_context(path.open("a+b", buffering=0))
            with suppress(BlockingIOError, FileNotFoundError):
                fcntl.flock(file, mode)
                # A lock on a file that was removed meanwhile would exclude nobody.
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    on_failure.pop_all()
                    return file
                continue
        if time.monotonic() >= deadline:
            return None
        time.sleep(_POLL_SECONDS)


def lock(path: Path, refusal: StackpprError, *, shared: bool = False, wait: float = 0) -> BinaryIO:
    """Lock a file as `try_lock` does, and raise `refusal` if another holder keeps it."""
    with writing(str(path)):
        file = try_lock(path, shared=shared, wait=wait)
    if file is None:
        raise refusal
    return file


class GraphLocks:
    """The locks of one graph.

    Each method takes its lock at once, and returns an object to close or to use in `with`. It
    raises `Conflict` if another holder keeps the lock for `wait` seconds.
    """

    def __init__(self, lock_folder: Path, graph_folder: Path) -> None:
        self._lock_folder = lock_folder
        self._graph_folder = graph_folder

    def write(self, wait: float = 0) -> ExitStack:
        """Take the lock that is needed to replace the manifest, or to change a SQLite log."""
        return self._take(_WRITE, "change", wait=wait)

    def snapshot(self, wait: float = 0) -> ExitStack:
        """Take the lock that lets one process at a time write the graph's next snapshot."""
        return self._take(_SNAPSHOT, "snapshot", wait=wait)

    def rebuild(self, wait: float = 0) -> ExitStack:
        """Take the lock that lets one process at a time rebuild the graph."""
        return self._take(_REBUILD, "rebuild", wait=wait)

    def trim(self) -> ExitStack:
        """Take the lock that is needed to trim the log. It fails while the log is pinned."""
        return self._take(_LOG, "load")

    @contextmanager
    def pin_log(self) -> Iterator[None]:
        """Keep the log from being trimmed, since a load can take longer than several checkpoints.

        This never fails: without the lock, the loader at worst has to start again.
        """
        with ExitStack() as held:
            with suppress(StackpprError):
                held.enter_context(self._take(_LOG, "trim", shared=True, wait=LOCK_WAIT))
            yield

    def remove_if_deleted(self) -> None:
        """Remove the lock files that nobody holds, if the graph does not exist."""
        with suppress(OSError):
            if self._graph_folder.exists():
                return
            for path in filter(Path.exists, map(self._path, _KINDS)):
                if file := try_lock(path):
                    with file:
                        path.unlink()

    def _path(self, kind: str) -> Path:
        return self._lock_folder / f"{self._graph_folder.name}@{kind}"

    def _take(self, kind: str, rival: str, *, shared: bool = False, wait: float = 0) -> ExitStack:
        refusal = Conflict(f"a {rival} of graph {self._graph_folder.name!r} is already under way")
        file = lock(self._path(kind), refusal, shared=shared, wait=wait)
        held = ExitStack()
        held.callback(self.remove_if_deleted)  # the last holder cleans up after a deleted graph
        held.enter_context(file)
        return held
