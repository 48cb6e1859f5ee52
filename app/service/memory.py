"""The memory budget. Work reserves an estimate of its peak first, and waits or is refused.

What stays in memory (graphs, caches, the interpreter) is measured, not declared, so a poor estimate
is corrected as soon as its memory is used. Until `limit` is called, everything is granted.
"""

import asyncio
import ctypes
import gc
import math
import mmap
import resource
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from contextvars import ContextVar
from operator import attrgetter
from typing import Any, Self

import psutil

from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.errors import StackpprError, TooLarge

PATIENCE = 30.0  # seconds that work waits for its turn
TEND_EVERY = 0.25
_POLL = 0.02  # seconds between a waiter's tries, and the age that a measurement may have
_SPARE = 1 / 16  # of a limit, that large work leaves free so that small work goes on
_SMALL = 1 / 64  # of a limit: work up to this size does not stand in line
_RECLAIM_EVERY = 1.0  # seconds; emptying the caches more often would only slow everything
_LIBC = ctypes.CDLL(None)


class Busy(StackpprError):
    code = "busy"


class Ledger:
    """One limit, and for each process under it the bytes that it keeps and those it has reserved.

    Forked workers share it. Each writes only its own row, so none can die holding a lock.
    """

    def __init__(self, size: int, source: str, used: Callable[[Any], int], rows: int = 1) -> None:
        self.size, self.source, self.row, self.rows = size, source, 0, rows
        self._used = used
        cells = memoryview(mmap.mmap(-1, 8 * (2 * rows + 1))).cast("q")
        self.kept, self.reserved, self.shortages = cells[:rows], cells[rows:-1], cells[-1:]

    @property
    def free(self) -> int:
        return self.size - sum(self.kept) - sum(self.reserved)

    def observe(self, usage: Any) -> None:
        """Reserved bytes may or may not be in use yet, so a measurement only brackets the rest."""
        used, row = self._used(usage), self.row
        self.kept[row] = min(used, max(self.kept[row], used - self.reserved[row]))

    def vacate(self, row: int) -> None:
        """Take back all that a dead worker held."""
        self.kept[row] = self.reserved[row] = 0


def server_ledger(size: int, workers: int = 1) -> Ledger:
    """Counts anonymous memory: the system can take back the pages of a mapped file by itself."""

    def anonymous(usage: Any) -> int:
        return usage.rss - getattr(usage, "shared", 0)

    return Ledger(size, "the server's --memory", anonymous, workers)


def rlimits() -> dict[str, int]:
    """The limits on this process's addresses, touched or not, by the command that sets them."""
    kinds = {"ulimit -v": resource.RLIMIT_AS, "ulimit -d": resource.RLIMIT_DATA}
    sizes = {source: resource.getrlimit(kind)[0] for source, kind in kinds.items()}
    return {source: size for source, size in sizes.items() if size != resource.RLIM_INFINITY}


def _process_ledgers() -> Iterator[Ledger]:
    for source, size in rlimits().items():
        used = attrgetter("data" if source == "ulimit -d" and psutil.LINUX else "vms")
        yield Ledger(int(size * (1 - _SPARE)), source, used)


class _Budget:
    def __init__(self) -> None:
        self.ledgers: list[Ledger] = []
        self.reclaimers: list[Callable[[], object]] = []
        self.small = math.inf
        self.line: deque[object] = deque()  # large work that waits, in order of arrival
        self.lock = threading.RLock()
        self.usage: Callable[[], Any] = lambda: None
        self.measured_at = self.reclaimed_at = 0.0
        self.shortages = 0

    def measure(self) -> None:
        usage, self.measured_at = self.usage(), time.monotonic()
        with self.lock:
            for ledger in self.ledgers:
                ledger.observe(usage)

    def add(self, size: int) -> None:
        for ledger in self.ledgers:
            ledger.reserved[ledger.row] += size

    def lacking(self, large: bool) -> tuple[Ledger, float] | None:
        for ledger in self.ledgers:
            if (missing := large * _SPARE * ledger.size - ledger.free) > 0:
                return ledger, missing
        return None

    def reclaim(self) -> None:
        if time.monotonic() - self.reclaimed_at < _RECLAIM_EVERY:
            return
        self.reclaimed_at = time.monotonic()
        for reclaimer in self.reclaimers:
            reclaimer()
        gc.collect()
        if hasattr(_LIBC, "malloc_trim"):
            _LIBC.malloc_trim(0)
        self.measure()


_budget = _Budget()


class Reservation:
    """Bytes set aside until it is closed. Any thread may change it."""

    def __init__(self, stays: bool = False) -> None:
        self.size, self._stays, self._open = 0, stays, True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def grow(self, size: float, what: str, cancel: Cancel = NEVER, wait: float = PATIENCE) -> None:
        """Add bytes. Raises TooLarge if they can never fit, and Busy after `wait` seconds."""
        if not self._quickly(int(size)):
            with closing(self._tries(int(size), what, wait)) as tries:
                for _ in tries:
                    cancel.check()
                    time.sleep(_POLL)

    async def grow_async(self, size: float, what: str, wait: float = PATIENCE) -> None:
        """Like `grow`, for the event loop."""
        if not self._quickly(int(size)):
            with closing(self._tries(int(size), what, wait)) as tries:
                for _ in tries:
                    await asyncio.sleep(_POLL)

    def resize(self, size: float, what: str, cancel: Cancel = NEVER) -> None:
        """Hold this many bytes in all."""
        if size > self.size:
            self.grow(size - self.size, what, cancel)
        else:
            self.shrink(self.size - size)

    def shrink(self, size: float) -> None:
        with _budget.lock:
            size = min(int(size), self.size)
            self.size -= size
            _budget.add(-size)

    def close(self) -> None:
        with _budget.lock:
            self._open = False
            if self._stays:
                for ledger in _budget.ledgers:
                    ledger.kept[ledger.row] += self.size
            self.shrink(self.size)
        if self._stays:
            _budget.measure()

    def _quickly(self, size: int) -> bool:
        return self.size + size <= _budget.small and self._take(size) is None

    def _take(self, size: int) -> tuple[Ledger, float] | None:
        """Written before the check, so that two workers cannot both take the last room."""
        large = self.size + size > _budget.small
        if large or time.monotonic() - _budget.measured_at > _POLL:
            _budget.measure()
        with _budget.lock:
            if not self._open:
                return None
            self.size += size
            _budget.add(size)
            if lack := _budget.lacking(large):
                self.shrink(size)
            return lack

    def _tries(self, size: int, what: str, wait: float) -> Generator[None, None, None]:
        """Yields whenever the caller should pause, and ends once the bytes are held."""
        started, total = time.monotonic(), self.size + size
        for ledger in _budget.ledgers:
            if total > ledger.size * (1 - _SPARE):
                raise _too_large(what, total, ledger.size * (1 - _SPARE), ledger)
        # Work that already holds much goes first: those in line are waiting for it to end.
        in_line = self.size <= _budget.small < total
        if in_line:
            _budget.line.append(ticket := object())
        try:
            while True:
                if not in_line or _budget.line[0] is ticket:
                    if (lack := self._take(size)) is None:
                        return
                    ledger, missing = lack
                    # What others hold may be counted twice, as reserved and as kept.
                    if missing > 2 * (sum(ledger.reserved) - self.size):
                        ledger.shortages[0] += 1
                        if time.monotonic() - started > _RECLAIM_EVERY + 2 * TEND_EVERY:
                            raise _too_large(what, total, total - missing, ledger)
                if time.monotonic() - started >= wait:
                    raise Busy(
                        f"{what} needs about {_shown(total)} of memory, which other work is using:"
                        " try again shortly"
                    )
                yield
        finally:
            if in_line:
                _budget.line.remove(ticket)


def reserve(
    size: float, what: str, cancel: Cancel = NEVER, *, wait: float = PATIENCE, stays: bool = False
) -> Reservation:
    """For a `with` block. `stays` is for work whose result stays in memory, such as a load."""
    held = Reservation(stays)
    held.grow(size, what, cancel, wait)
    return held


_OUTSIDE_REQUESTS = Reservation()
_OUTSIDE_REQUESTS.close()
request: ContextVar[Reservation] = ContextVar("reservation", default=_OUTSIDE_REQUESTS)
"""What the current request holds until its answer has been sent."""


def limit(ledger: Ledger, row: int = 0) -> None:
    """Put this process under a budget, and under its own rlimits. It must then call `tend`."""
    ledger.row = row
    _budget.ledgers = [ledger, *_process_ledgers()]
    _budget.small = _SMALL * min(each.size for each in _budget.ledgers)
    _budget.usage = psutil.Process().memory_info
    _budget.measure()


def check_room(what: str) -> None:
    """Refuse a limit that what is in memory already fills."""
    _budget.measure()
    for ledger in _budget.ledgers:
        if ledger.free < 2 * _SPARE * ledger.size:
            raise TooLarge(
                f"{what} takes {_shown(ledger.size - ledger.free)} of memory, which leaves too"
                f" little of the {_shown(ledger.size)} allowed ({ledger.source})"
            )


def when_short(reclaimer: Callable[[], object]) -> None:
    """Register a call that empties caches. It runs in a background thread, and must not block."""
    _budget.reclaimers.append(reclaimer)


def tend() -> None:
    """Measure, and empty the caches if any worker is short. Call it every TEND_EVERY seconds."""
    _budget.measure()
    shortages = sum(ledger.shortages[0] for ledger in _budget.ledgers)
    if shortages != _budget.shortages:
        _budget.reclaim()
        _budget.shortages = shortages


def _too_large(what: str, size: float, room: float, ledger: Ledger) -> TooLarge:
    return TooLarge(
        f"{what} needs about {_shown(size)} of memory, and there is room for {_shown(max(room, 0))}"
        f" of the {_shown(ledger.size)} allowed ({ledger.source})"
    )


def _shown(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"
