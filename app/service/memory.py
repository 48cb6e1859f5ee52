"""The memory budget. Work reserves an estimate of its peak first, and waits or is refused.

What stays in memory (graphs, caches, the interpreter) is measured, not declared, so a poor estimate
is corrected as soon as its memory is used. Until `limit` is called, everything is granted.

Large work waits in a queue, and leaves some of the budget free. Small work passes the queue, and
may use that spare part.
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
from typing import Any, NamedTuple, Self
from weakref import WeakSet

import psutil

from app.service.accounts import MemoryAccount, format_size, process_accounts
from indexer.cancel import NEVER, Cancel
from indexer.errors import StackpprError, TooLarge

PATIENCE = 30.0  # seconds that work waits for memory
TEND_EVERY = 0.25  # seconds between calls of `tend`
_POLL = 0.02  # seconds between a waiter's tries, and the age that a measurement may have
_SPARE = 1 / 16  # of a limit, which large work leaves free
_SMALL = 1 / 64  # of a limit: work up to this size is small
_PASSING = 1 / 8  # of what the first in the queue needs: work up to this size may pass it
_RECLAIM_EVERY = 1.0  # seconds; emptying the caches more often would only slow everything
_GRACE = _RECLAIM_EVERY + 2 * TEND_EVERY  # seconds in which every worker has emptied them
_COLLECT_AFTER_GROWTH = 1.25  # an idle process that has grown by this factor collects its garbage
_TRIM_AFTER = 1.0  # seconds without work, after which the allocator hands back what is free
_LIBC = ctypes.CDLL(None)


class Busy(StackpprError):
    """The server has no room for this work now, and has done nothing of it."""

    code = "busy"


class _Shortfall(NamedTuple):
    account: MemoryAccount
    missing: float  # bytes


class _Waiter(NamedTuple):
    reservation: "Reservation"
    total: int  # the bytes that it wants to hold


class _Budget:
    """This process's view of the accounts that limit it."""

    def __init__(self) -> None:
        self.accounts: list[MemoryAccount] = []  # the server's comes first
        self.reclaimers: list[Callable[[], object]] = []
        self.small = math.inf
        self.queue: deque[_Waiter] = deque()
        self.lock = threading.RLock()
        self.usage: Callable[[], Any] = lambda: None
        self.measured_at = self.reclaimed_at = self.trimmed_at = self.short_at = 0.0
        self.worked_at = math.inf  # when memory was last reserved, if that was after the last trim
        self.shortages_seen = 0
        self.kept_after_collecting = 0

    def measure(self) -> None:
        usage, self.measured_at = self.usage(), time.monotonic()
        with self.lock:
            for account in self.accounts:
                account.observe(usage)

    def add(self, size: int) -> None:
        for account in self.accounts:
            account.reserved[account.row] += size

    @contextmanager
    def waiting(self, held: int, waiter: _Waiter | None) -> Iterator[None]:
        """Count `held` bytes as those of work that waits, and put a large waiter in the queue."""
        with self.lock:
            for account in self.accounts:
                account.waiting[account.row] += held
            if waiter:
                self.queue.append(waiter)
        try:
            yield
        finally:
            with self.lock:
                for account in self.accounts:
                    account.waiting[account.row] -= held
                if waiter:
                    self.queue.remove(waiter)

    def may_go_next(self, reservation: "Reservation", total: int) -> bool:
        if total <= self.small:
            return True
        with self.lock:
            if not self.queue:
                return True
            first = self.queue[0]
            return first.reservation is reservation or total <= _PASSING * first.total

    def shortfall(self, large: bool, first_part: int = 0) -> _Shortfall | None:
        """Find an account that is overdrawn, or for large work one that has too little to spare.

        Work that has just taken the `first_part` of its bytes leaves others as much again to grow
        by. Otherwise they could fill the budget between them, and all wait for their next part.
        """
        for account in self.accounts:
            spare = 0.0
            if large:
                spare = _SPARE * account.size + min(first_part, sum(account.reserved) - first_part)
            if (missing := spare - account.free) > 0:
                return _Shortfall(account, missing)
        return None

    def reclaim(self) -> None:
        self.reclaimed_at = time.monotonic()
        for reclaimer in self.reclaimers:
            reclaimer()
        self.collect()

    def collect(self) -> None:
        gc.collect()
        self.trim()
        self.kept_after_collecting = self.accounts[0].kept[self.accounts[0].row]

    def trim(self) -> None:
        """Hand to the system what is free, but still held by the allocator."""
        self.worked_at, self.trimmed_at = math.inf, time.monotonic()
        if hasattr(_LIBC, "malloc_trim"):
            _LIBC.malloc_trim(0)
        self.measure()


class _ThisThread(threading.local):
    def __init__(self) -> None:
        # What `reserve` gave it. Those bytes cannot come back while this thread waits for more.
        self.reservations: WeakSet[Reservation] = WeakSet()


_budget = _Budget()
_this_thread = _ThisThread()


class Reservation:
    """Bytes that are set aside until it is closed. Any thread may change it."""

    def __init__(self, stays: bool = False, grows: bool = False, frees: bool = False) -> None:
        """Start an empty reservation.

        `stays` is for work whose result stays in memory, such as a load.
        `grows` is for work that will ask for more while it holds its first part.
        `frees` is for work that others may be waiting for to give memory back. It counts as small.
        """
        self.size = 0
        self._stays = stays
        self._grows = grows
        self._frees = frees
        self._owners = 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def try_grow(self, size: int, adds_to: int = 0) -> bool:
        """Add bytes if they are free now, and say whether they were.

        `adds_to` is the size of what these bytes will become a part of. Each small addition to
        something large counts as large work, or a growing graph would use up the spare part too.
        """
        may_go = self._frees or _budget.may_go_next(self, self.size + size)
        return may_go and self._take(size, adds_to) is None

    def grow(
        self,
        size: float,
        what: str,
        cancel: Cancel = NEVER,
        wait: float = PATIENCE,
        adds_to: int = 0,
    ) -> None:
        """Add bytes. Raises `TooLarge` if they can never fit, and `Busy` after `wait` seconds."""
        if size > 0 and not self.try_grow(int(size), adds_to):
            with closing(self._keep_trying(int(size), what, wait, adds_to)) as tries:
                for _ in tries:
                    cancel.check()
                    time.sleep(_POLL)

    async def grow_async(self, size: float, what: str, wait: float = PATIENCE) -> None:
        """Add bytes as `grow` does, without blocking the event loop."""
        if not self.try_grow(int(size)):
            with closing(self._keep_trying(int(size), what, wait, 0)) as tries:
                for _ in tries:
                    await asyncio.sleep(_POLL)

    def resize(self, size: float, what: str, cancel: Cancel = NEVER) -> None:
        """Hold this many bytes in all."""
        if size > self.size:
            self.grow(size - self.size, what, cancel)
        else:
            self.shrink(self.size - size)

    def shrink(self, size: float) -> None:
        """Give back some bytes."""
        with _budget.lock:
            size = min(int(size), self.size)
            self.size -= size
            _budget.add(-size)

    def share(self) -> Self:
        """Keep the bytes until one more call of `close`, unless they are gone already."""
        with _budget.lock:
            if self._owners:
                self._owners += 1
        return self

    def close(self) -> None:
        """Give back all the bytes, once every owner has called this."""
        with _budget.lock:
            self._owners = max(self._owners - 1, 0)
            if self._owners:
                return
            kept = self.size if self._stays else 0
            for account in _budget.accounts if kept else ():
                account.kept[account.row] += kept
            self.shrink(self.size)
        if kept > _budget.small:
            _budget.measure()

    def _take(self, size: int, adds_to: int) -> _Shortfall | None:
        """Add bytes and then check them, so that two workers cannot both take the last room."""
        total = self.size + size
        _budget.worked_at = now = time.monotonic()
        if total > _budget.small or now - _budget.measured_at > _POLL:
            _budget.measure()
        with _budget.lock:
            if not self._owners:
                return None
            first_part = size if self._grows and not self.size else 0
            self.size += size
            _budget.add(size)
            large = total + adds_to > _budget.small and not self._frees
            if shortfall := _budget.shortfall(large, first_part):
                self.shrink(size)
            return shortfall

    def _keep_trying(
        self, size: int, what: str, wait: float, adds_to: int
    ) -> Generator[None, None, None]:
        """Yield whenever the caller should pause, and end once the bytes are held."""
        started, total = time.monotonic(), self.size + size
        needs = f"{what} needs about {format_size(total)} of memory"
        for account in _budget.accounts:
            if total > (room := account.size * (1 - _SPARE)):
                raise TooLarge(f"{needs}, and there is room for {account.describe(room)}")
        # Work that already holds much goes first, since those in the queue are waiting for its end.
        held = sum(each.size for each in {self, request.get(), *_this_thread.reservations})
        holds_much = held > _budget.small
        queued = total > _budget.small and not (holds_much or self._frees) and wait < math.inf
        with _budget.waiting(held, _Waiter(self, total) if queued else None):
            hopeful_at = started  # when it last seemed that waiting would help
            while True:
                now = time.monotonic()
                if queued and not _budget.may_go_next(self, total):
                    if now - _budget.short_at > TEND_EVERY:  # or else the grace runs for all
                        hopeful_at = now
                elif (shortfall := self._take(size, adds_to)) is None:
                    return
                else:
                    account, missing = shortfall
                    # What others hold may be counted twice, as reserved and as kept.
                    if missing > 2 * (sum(account.reserved) - held):  # only caches can make room
                        if now - _budget.trimmed_at > _RECLAIM_EVERY:
                            _budget.trim()  # which is often enough, and costs no cache
                            hopeful_at += time.monotonic() - now  # the grace is for the caches
                            continue
                        account.shortages[0] += 1
                        _budget.short_at = now
                        if now - hopeful_at > _GRACE:
                            left = account.describe(total - missing)
                            raise TooLarge(f"{needs}, and the graphs leave room for {left}")
                    elif missing <= 2 * account.returning or wait == math.inf:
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
    size: float,
    what: str,
    cancel: Cancel = NEVER,
    *,
    wait: float = PATIENCE,
    stays: bool = False,
    adds_to: int = 0,
) -> Reservation:
    """Make a reservation of this size, for a `with` block. See `Reservation` for the options."""
    reservation = Reservation(stays)
    reservation.grow(size, what, cancel, wait, adds_to)
    _this_thread.reservations.add(reservation)
    return reservation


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


def processes() -> int:
    """Count the processes that share the budget."""
    return len(_budget.accounts[0].kept) if _budget.accounts else 1


def is_large(size: int) -> bool:
    """Say whether this many bytes are a noticeable part of the budget."""
    return size > _budget.small


def unused() -> float:
    """Give the bytes that will be free once all the work that is under way has ended."""
    return min((account.size - sum(account.kept) for account in _budget.accounts), default=math.inf)


def check_room(what: str) -> None:
    """Refuse a limit that what is in memory already fills."""
    _budget.measure()
    for account in _budget.accounts:
        if account.free < 2 * _SPARE * account.size:
            used = account.describe(account.size - account.free)
            raise TooLarge(f"{what} takes {used}, which leaves too little")


def when_short(reclaimer: Callable[[], object]) -> None:
    """Register a call that empties caches. It runs in a background thread, and must not block."""
    _budget.reclaimers.append(reclaimer)


def tend() -> None:
    """Measure, and empty the caches if any worker is short. Call it every `TEND_EVERY` seconds."""
    _budget.measure()
    account, now = _budget.accounts[0], time.monotonic()
    shortages = sum(each.shortages[0] for each in _budget.accounts)
    short = shortages != _budget.shortages_seen or _budget.shortfall(large=False)
    idle = not account.reserved[account.row]
    if short and now - _budget.reclaimed_at > _RECLAIM_EVERY:
        _budget.reclaim()
        _budget.shortages_seen = shortages
    elif idle and account.kept[account.row] > _COLLECT_AFTER_GROWTH * _budget.kept_after_collecting:
        _budget.collect()
    elif idle and now - _budget.worked_at > _TRIM_AFTER:
        _budget.trim()
