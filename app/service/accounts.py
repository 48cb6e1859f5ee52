"""The limits on memory, and what is counted against each."""

import mmap
import resource
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import psutil

_OF_AN_RLIMIT = 0.9  # the rest is for poor estimates, and for the stacks of new threads


def shared_cells(count: int) -> memoryview:
    """Integers that forked processes share."""
    return memoryview(mmap.mmap(-1, 8 * count)).cast("q")


class MemoryAccount:
    """One limit, and for each process under it the bytes that it keeps and those it has reserved.

    Forked workers share it. Each writes only its own row, so none can die holding a lock.
    """

    def __init__(self, size: int, source: str, used: Callable[[Any], int], rows: int = 1) -> None:
        self.size, self.source, self.row = size, source, 0
        self._used = used
        self.kept, self.reserved = shared_cells(rows), shared_cells(rows)
        self.waiting = shared_cells(
            rows
        )  # of the reserved bytes, those of work that waits for more
        self.shortages = shared_cells(1)  # changes when a process wants all caches emptied

    @property
    def free(self) -> int:
        return self.size - sum(self.kept) - sum(self.reserved)

    @property
    def moving(self) -> int:
        """Reserved bytes that will come back by themselves."""
        return sum(self.reserved) - sum(self.waiting)

    def part(self, size: float) -> str:
        return f"{shown(max(size, 0))} of the {shown(self.size)} allowed ({self.source})"

    def observe(self, usage: Any) -> None:
        """Reserved bytes may or may not be in use yet, so a measurement only brackets the rest."""
        used, row = self._used(usage), self.row
        self.kept[row] = min(used, max(self.kept[row], used - self.reserved[row]))

    def vacate(self, row: int) -> None:
        """Take back all that a dead worker held."""
        self.kept[row] = self.reserved[row] = self.waiting[row] = 0


def server_account(size: int, workers: int = 1) -> MemoryAccount:
    """Counts anonymous memory: the system can take back the pages of a mapped file by itself."""

    def anonymous(usage: Any) -> int:
        return usage.rss - getattr(usage, "shared", 0)

    return MemoryAccount(size, "the server's --memory", anonymous, workers)


def rlimits() -> dict[str, int]:
    """The limits on this process's addresses, touched or not, by the command that sets them."""
    kinds = {"ulimit -v": resource.RLIMIT_AS, "ulimit -d": resource.RLIMIT_DATA}
    sizes = {source: resource.getrlimit(kind)[0] for source, kind in kinds.items()}
    return {source: size for source, size in sizes.items() if size != resource.RLIM_INFINITY}


def process_accounts() -> Iterator[MemoryAccount]:
    for source, size in rlimits().items():
        used = attrgetter("data" if source == "ulimit -d" and psutil.LINUX else "vms")
        yield MemoryAccount(int(size * _OF_AN_RLIMIT), source, used)


def shown(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
