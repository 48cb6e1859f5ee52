"""The memory budget. Work reserves an estimate of its peak first, and waits or is refused.

What stays in memory (graphs, caches, the interpreter) is measured, not declared, so a poor estimate
is corrected as soon as its memory is used. Until `limit` is called, everything is granted.
"""

import asyncio
import ctypes
import gc
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, Self

import psutil

from app.service.accounts import MemoryAccount, process_accounts, shown
from indexer.cancel import NEVER, Cancel
from indexer.errors import StackpprError, TooLarge

PATIENCE = 30.0  # seconds that work waits for its turn
TEND_EVERY = 0.25
_POLL = 0.02  # seconds between a waiter's tries, and the age that a measurement may have
_SPARE = 1 / 16  # of a limit, that large work leaves free so that small work goes on
_SMALL = 1 / 64  # of a limit: work up to this size does not stand in line
_PASSING = 1 / 8  # of what the first in line needs: work up to this size may pass it
_RECLAIM_EVERY = 1.0  # seconds; emptying the caches more often would only slow everything
_GRACE = _RECLAIM_EVERY + 2 * TEND_EVERY  # seconds in which every worker has emptied them
_UNTIDY = 1.25  # an idle process that has grown by this factor looks for memory to give back
_RESTING = 1.0  # seconds without work, after which the allocator hands back what is free
_LIBC = ctypes.CDLL(None)


class Busy(StackpprError):
    code = "busy"


class _Budget:
    def __init__(self) -> None:
        self.accounts: list[MemoryAccount] = []
        self.reclaimers: list[Callable[[], object]] = []
        self.small = math.inf
        self.line: deque[tuple[Reservation, int]] = deque()  # large work that waits, and for what
        self.lock = threading.RLock()
        self.usage: Callable[[], Any] = lambda: None
        self.measured_at = self.reclaimed_at = self.short_at = 0.0
        self.worked_at = math.inf  # since the last trim
        self.shortages = self.tidy_size = 0

    def measure(self) -> None:
        usage, self.measured_at = self.usage(), time.monotonic()
        with self.lock:
            for account in self.accounts:
                account.observe(usage)

    def add(self, size: int) -> None:
        for account in self.accounts:
            account.reserved[account.row] += size

    @contextmanager
    def waiting(self, size: int, place: tuple["Reservation", int] | None) -> Iterator[None]:
        with self.lock:
            for account in self.accounts:
                account.waiting[account.row] += size
            if place:
                self.line.append(place)
        try:
            yield
        finally:
            with self.lock:
                for account in self.accounts:
                    account.waiting[account.row] -= size
                if place:
                    self.line.remove(place)

    def lets_through(self, held: "Reservation", total: int) -> bool:
        if total <= self.small:
            return True
        with self.lock:
            return not self.line or self.line[0][0] is held or total <= _PASSING * self.line[0][1]

    def lacking(self, large: bool, opening: int = 0) -> tuple[MemoryAccount, float] | None:
        """Work that has just taken its `opening` bytes leaves others as much again to grow by.

        Otherwise they could fill the budget between them, and all wait for their next part.
        """
        for account in self.accounts:
            spare = _SPARE * account.size + min(opening, sum(account.reserved) - opening)
            if (missing := large * spare - account.free) > 0:
                return account, missing
        return None

    def reclaim(self) -> None:
        self.reclaimed_at = time.monotonic()
        for reclaimer in self.reclaimers:
            reclaimer()
        self.tidy()

    def trim(self) -> None:
        """Hand to the system what is free, but still held by the allocator."""
        self.worked_at = math.inf
        if hasattr(_LIBC, "malloc_trim"):
            _LIBC.malloc_trim(0)
        self.measure()

    def tidy(self) -> None:
        gc.collect()
        self.trim()
        self.tidy_size = self.accounts[0].kept[self.accounts[0].row]


_budget = _Budget()


class Reservation:
    """Bytes set aside until it is closed. Any thread may change it."""

    def __init__(self, stays: bool = False, grows: bool = False) -> None:
        """`grows` is for work that will ask for more while it holds its first part."""
        self.size, self._stays, self._grows, self._owners = 0, stays, grows, 1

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

    def share(self) -> Self:
        """Keep it for one more `close`."""
        with _budget.lock:
            self._owners += bool(self._owners)
        return self

    def close(self) -> None:
        with _budget.lock:
            self._owners = max(self._owners - 1, 0)
            if self._owners:
                return
            if self._stays:
                for account in _budget.accounts:
                    account.kept[account.row] += self.size
            self.shrink(self.size)
        if self._stays:
            _budget.measure()

    def _quickly(self, size: int) -> bool:
        return _budget.lets_through(self, self.size + size) and self._take(size) is None

    def _take(self, size: int) -> tuple[MemoryAccount, float] | None:
        """Written before the check, so that two workers cannot both take the last room."""
        large = self.size + size > _budget.small
        _budget.worked_at = now = time.monotonic()
        if large or now - _budget.measured_at > _POLL:
            _budget.measure()
        with _budget.lock:
            if not self._owners:
                return None
            opening = size if self._grows and not self.size else 0
            self.size += size
            _budget.add(size)
            if lack := _budget.lacking(large, opening):
                self.shrink(size)
            return lack

    def _tries(self, size: int, what: str, wait: float) -> Generator[None, None, None]:
        """Yields whenever the caller should pause, and ends once the bytes are held."""
        started, total = time.monotonic(), self.size + size
        needs = f"{what} needs about {shown(total)} of memory"
        for account in _budget.accounts:
            if total > (room := account.size * (1 - _SPARE)):
                raise TooLarge(f"{needs}, and there is room for {account.part(room)}")
        # Work that already holds much goes first: those in line are waiting for it to end.
        holding = sum(each.size for each in {self, request.get()})
        holds_much = holding > _budget.small
        in_line = total > _budget.small and not holds_much and wait < math.inf
        with _budget.waiting(holding, (self, total) if in_line else None):
            hopeful_at = started
            while True:
                now = time.monotonic()
                if in_line and not _budget.lets_through(self, total):
                    if now - _budget.short_at > TEND_EVERY:  # or else the grace runs for all
                        hopeful_at = now
                elif (lack := self._take(size)) is None:
                    return
                else:
                    account, missing = lack
                    others = sum(account.reserved) - holding
                    # What others hold may be counted twice, as reserved and as kept.
                    if missing > 2 * others:
                        account.shortages[0] += 1
                        _budget.short_at = now
                        if now - hopeful_at > _GRACE:
                            left = account.part(total - missing)
                            raise TooLarge(f"{needs}, and the graphs leave room for {left}")
                    elif missing <= 2 * account.moving or wait == math.inf:
                        hopeful_at = now
                    elif holds_much or now - hopeful_at > _GRACE:
                        break  # it waits for work that waits too, so one must give way
                if now - started >= wait:
                    break
                yield
        if wait:
            _budget.accounts[0].shortages[0] += 1  # so that a retry finds more room
        raise Busy(f"{needs}, which other work is using: try again shortly")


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


def limit(account: MemoryAccount, row: int = 0) -> None:
    """Put this process under a budget, and under its own rlimits. It must then call `tend`."""
    account.row = row
    _budget.accounts = [account, *process_accounts()]
    _budget.small = _SMALL * min(each.size for each in _budget.accounts)
    _budget.usage = psutil.Process().memory_info
    _budget.measure()


def check_room(what: str) -> None:
    """Refuse a limit that what is in memory already fills."""
    _budget.measure()
    for account in _budget.accounts:
        if account.free < 2 * _SPARE * account.size:
            raise TooLarge(
                f"{what} takes {account.part(account.size - account.free)}, which leaves too little"
            )


def when_short(reclaimer: Callable[[], object]) -> None:
    """Register a call that empties caches. It runs in a background thread, and must not block."""
    _budget.reclaimers.append(reclaimer)


def tend() -> None:
    """Measure, and empty the caches if any worker is short. Call it every TEND_EVERY seconds."""
    _budget.measure()
    account, row = _budget.accounts[0], _budget.accounts[0].row
    shortages = sum(each.shortages[0] for each in _budget.accounts)
    short = shortages != _budget.shortages or _budget.lacking(large=False)
    if short and time.monotonic() - _budget.reclaimed_at > _RECLAIM_EVERY:
        _budget.reclaim()
        _budget.shortages = shortages
    elif not account.reserved[row] and account.kept[row] > _UNTIDY * _budget.tidy_size:
        _budget.tidy()
    elif not account.reserved[row] and time.monotonic() - _budget.worked_at > _RESTING:
        _budget.trim()
