"""Time slices for slow queries, so that any number of them leave room for quick ones.

Only a few slow queries hold a slot and run. The others are paused at the points where they check
for cancellation, and keep their work. The system shares the cores evenly among the threads that
run, so with one slot for each core, quick queries get at least about half of the time.

A slot is only a lease, which expires. So a query that holds one while it waits for a lock cannot
deadlock with a paused query that holds the lock.
"""

import threading
import time
from collections.abc import Callable

_SLICE = 0.02  # seconds of CPU time after which a query offers its slot to the others
_WITHOUT_SLOT = 0.002  # seconds of CPU time that a slow query may use before it needs a slot
_WAITING = 0.01  # a query that has used less than this share of a core is waiting for something
_LEASE = 0.5  # seconds after which a slot is free again, even if its query has not offered it
_LONGEST_DEFERRAL = 1.0  # seconds for which younger queries may go ahead of an older one
_POLL = 0.1  # seconds between a paused query's checks for cancellation


class CpuUsage:
    """The CPU time of one query, which may run on several threads."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.may_run: threading.Event | None = None  # made when the query first needs a slot
        self.in_slice = 0.0  # the part of `seconds` since it last offered its slot
        self._counted: dict[threading.Thread, tuple[float, float]] = {}  # CPU and wall clocks

    def start(self) -> None:
        """Count the calling thread's time from now."""
        self._counted[threading.current_thread()] = time.thread_time(), time.monotonic()

    def count(self) -> float:
        """Add the calling thread's time since its last count, and give its share of a core."""
        thread, cpu, now = threading.current_thread(), time.thread_time(), time.monotonic()
        cpu_before, before = self._counted.get(thread, (0.0, now))  # or it is a new thread
        self._counted[thread] = cpu, now
        self.seconds += cpu - cpu_before
        self.in_slice += cpu - cpu_before
        return (cpu - cpu_before) / (now - before) if now > before else 1.0


class TimeSlices:
    """Shares a number of slots among slow queries. Those that have run for less time go first."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._lock = threading.Lock()
        self._running: dict[CpuUsage, float] = {}  # when each got its slot
        self._paused: dict[CpuUsage, float] = {}  # when each is due; the earliest goes next

    def share(self, query: CpuUsage, check_cancelled: Callable[[], None]) -> None:
        """Pause the calling thread if its query has used its slice, and another is due."""
        has_slot = query in self._running
        if query.count() < _WAITING:
            query.in_slice = 0.0
            if has_slot:
                self.leave(query)
        elif query in self._paused or query.in_slice >= (_SLICE if has_slot else _WITHOUT_SLOT):
            may_run = self._pause(query)
            while not may_run.wait(_POLL):
                check_cancelled()
                with self._lock:
                    self._grant()
            query.start()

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
                query.in_slice = 0.0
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
