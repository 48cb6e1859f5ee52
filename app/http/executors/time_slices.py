"""Time slices for slow queries, so that any number of them leave room for quick ones.

Only a few slow queries hold a slot and run. The others are paused at the points where they check
for cancellation, and keep their work. The system shares the cores evenly among the threads that
run, so with one slot for each core, quick queries get at least about half of the time.

A slot is only a lease, which expires. So a query that holds one while it waits for a lock cannot
deadlock with a paused query that holds the lock.
"""

import math
import threading
import time
from collections.abc import Callable

_SLICE = 0.02  # seconds of CPU time after which a query offers its slot to the others
_LEASE = 0.5  # seconds after which a slot is free again, even if its query has not offered it
_LONGEST_DEFERRAL = 1.0  # seconds for which younger queries may go ahead of an older one
_POLL = 0.1  # seconds between a paused query's checks for cancellation


class CpuUsage:
    """The CPU time of one query, which may run on several threads."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.may_run: threading.Event | None = None  # made when the query first needs a slot
        self.counted_until: dict[threading.Thread, float] = {}  # by each thread's own CPU clock

    def start(self) -> None:
        """Count the calling thread's time from now. Other threads count from their own start."""
        self.counted_until[threading.current_thread()] = time.thread_time()

    def count(self, least: float = 0.0) -> bool:
        """Add the calling thread's uncounted time. Returns False if that is less than `least`."""
        thread, now = threading.current_thread(), time.thread_time()
        used = now - self.counted_until.get(thread, 0.0)
        if used < least:
            return False
        self.seconds += used
        self.counted_until[thread] = now
        return True


class TimeSlices:
    """Shares a number of slots among slow queries. Those that have run for less time go first."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._lock = threading.Lock()
        self._running: dict[CpuUsage, float] = {}  # when each got its slot
        self._paused: dict[CpuUsage, float] = {}  # when each is due; the earliest goes next

    def share(self, query: CpuUsage, check_cancelled: Callable[[], None]) -> None:
        """Pause the calling thread if its query has used a whole slice and another is due."""
        if query.count(least=_SLICE):
            may_run = self._pause(query)
            while not may_run.wait(_POLL):
                check_cancelled()
                with self._lock:
                    self._grant()
        elif time.monotonic() - self._running.get(query, math.inf) > _POLL:
            self.leave(query)  # it is mostly waiting for something, and needs no slot for that

    def leave(self, query: CpuUsage) -> None:
        """Take a query out of its slot, or out of the queue for one."""
        with self._lock:
            self._running.pop(query, None)
            self._paused.pop(query, None)
            if query.may_run:
                query.may_run.set()
            self._grant()

    def _pause(self, query: CpuUsage) -> threading.Event:
        with self._lock:
            query.may_run = query.may_run or threading.Event()
            if query not in self._paused:
                self._running.pop(query, None)
                self._paused[query] = time.monotonic() + min(query.seconds, _LONGEST_DEFERRAL)
                query.may_run.clear()
                self._grant()
            return query.may_run

    def _grant(self) -> None:
        now = time.monotonic()
        self._running = {query: at for query, at in self._running.items() if now - at < _LEASE}
        while self._paused and len(self._running) < self._slots:
            query = min(self._paused, key=self._paused.__getitem__)
            del self._paused[query]
            self._running[query] = now
            assert query.may_run
            query.may_run.set()
