"""Memory accounts: each is one limit on memory, with what is counted against it."""

import mmap
import resource
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import psutil

_OF_AN_RLIMIT = 0.9  # the rest is for poor estimates, and for the stacks of new threads


def shared_cells(count: int) -> memoryview:
    """Make an array of integers that forked processes share."""
    return memoryview(mmap.mmap(-1, 8 * count)).cast("q")


class MemoryAccount:
    """One limit, and for each process under it the bytes that it keeps and those it has reserved.

    Forked workers share it. Each writes only its own row, so none can die holding a lock.
    """

    def __init__(self, size: int, source: str, used: Callable[[Any], int], rows: int = 1) -> None:
        """`source` names the limit for users. `used` reads its figure from psutil's memory info."""
        self.size = size
        self.source = source
        self.row = 0  # this process's
        self._used = used
        self.kept = shared_cells(rows)
        self.reserved = shared_cells(rows)
        self.waiting = shared_cells(rows)  # the reserved bytes of work that waits for more
        self.shortages = shared_cells(1)  # changes when a process wants all caches emptied

    @property
    def free(self) -> int:
        """The bytes that no process keeps or has reserved."""
        return self.size - sum(self.kept) - sum(self.reserved)

    @property
    def returning(self) -> int:
        """The reserved bytes that will come back by themselves, since their work is running."""
        return sum(self.reserved) - sum(self.waiting)

    def describe(self, size: float) -> str:
        """Describe some bytes as a part of this limit, for a message."""
        return (
            f"{format_size(max(size, 0))} of the {format_size(self.size)} allowed ({self.source})"
        )

    def observe(self, usage: Any) -> None:
        """Correct what this process keeps by a measurement.

        Reserved bytes may or may not be in use yet, so a measurement gives only bounds.
        """
        used, row = self._used(usage), self.row
        self.kept[row] = min(used, max(self.kept[row], used - self.reserved[row]))

    def vacate(self, row: int) -> None:
        """Take back all that a dead worker held."""
        self.kept[row] = self.reserved[row] = self.waiting[row] = 0


def server_account(size: int, workers: int = 1) -> MemoryAccount:
    """Make the account for `--memory`. It leaves out mapped files, which the system can evict."""

    def anonymous(usage: Any) -> int:
        return usage.rss - getattr(usage, "shared", 0)

    return MemoryAccount(size, "the server's --memory", anonymous, workers)


def rlimits() -> dict[str, int]:
    """Give the limits on this process's address space, by the command that sets each."""
    kinds = {"ulimit -v": resource.RLIMIT_AS, "ulimit -d": resource.RLIMIT_DATA}
    sizes = {source: resource.getrlimit(kind)[0] for source, kind in kinds.items()}
    return {source: size for source, size in sizes.items() if size != resource.RLIM_INFINITY}


def process_accounts() -> Iterator[MemoryAccount]:
    """Make an account for each of this process's own limits."""
    for source, size in rlimits().items():
        used = attrgetter("data" if source == "ulimit -d" and psutil.LINUX else "vms")
        yield MemoryAccount(int(size * _OF_AN_RLIMIT), source, used)


def format_size(size: float) -> str:
    """Write a number of bytes in MiB or GiB."""
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
