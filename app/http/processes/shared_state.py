"""Holds what the processes of one server share. It is made before the workers are forked.

A worker may be killed or stopped at any moment. So each cell of shared memory has one writer at a
time, and the only lock is one that the system releases. A server with a single process uses the
same state, with one worker.
"""

import fcntl
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import orjson

from app.service.accounts import server_account, shared_cells

_REPORT_WAIT = 2.0  # seconds; after them, a worker's previous report stands in


class SharedState:
    """Holds each worker's status and memory account, and carries its metrics to the others."""

    def __init__(self, workers: int, budget: int) -> None:
        self.workers = workers
        self.this_worker = 0
        self.account = server_account(budget, workers)
        self.ready = shared_cells(workers)  # 1 while it has loaded and is not draining
        self.heartbeats = shared_cells(workers)  # counts the ticks of its event loop
        self.stalled = shared_cells(workers)  # 1 while the supervisor misses its heartbeat
        self.closed = shared_cells(workers)  # counts the connections that it has finished with
        self.started = shared_cells(1)  # 1 once all workers have been ready at the same time
        self.restarts = shared_cells(1)
        self._report_began = shared_cells(workers)  # of its latest report, in monotonic ns
        self._report_written = shared_cells(workers)  # counts writes begun and ended; odd in one
        forked = range(workers if workers > 1 else 0)
        self._report_requests = [os.pipe() for _ in forked]
        self._reports = [tempfile.TemporaryFile() for _ in forked]  # noqa: SIM115
        self._startup_lock = tempfile.TemporaryFile() if forked else None  # noqa: SIM115
        for _, writing_end in self._report_requests:
            os.set_blocking(writing_end, False)

    def is_serving(self, worker: int) -> bool:
        """Return whether a worker is ready and responds."""
        return bool(self.ready[worker]) and not self.stalled[worker]

    def serving_workers(self) -> int:
        """Return how many workers are ready and respond."""
        return sum(map(self.is_serving, range(self.workers)))

    def clear(self, worker: int) -> None:
        """Reset the status of a worker that has ended, and take back its memory."""
        self.ready[worker] = self.stalled[worker] = self.closed[worker] = 0
        self.account.vacate(worker)

    def lock_startup(self) -> None:
        """Wait for the lock under which a starting worker compiles or declares itself ready.

        The holder may take it again. No other thread may wait for a `lockf` lock: the system looks
        for deadlocks between whole processes, and would report false ones.
        """
        if self._startup_lock:
            fcntl.lockf(self._startup_lock, fcntl.LOCK_EX)

    def unlock_startup(self) -> None:
        """Release the start-up lock, if this worker holds it."""
        if self._startup_lock:
            fcntl.lockf(self._startup_lock, fcntl.LOCK_UN)

    def serve_reports(self, report: Callable[[], Any]) -> None:
        """Write this worker's metrics whenever a worker asks for them. This never returns."""
        worker = self.this_worker
        file = self._reports[worker].fileno()
        reading_end, _ = self._report_requests[worker]
        while os.read(reading_end, 4096):
            began = time.monotonic_ns()
            content = orjson.dumps(report())
            self._report_written[worker] |= 1
            with suppress(OSError):
                # Spaces blank out the rest of a longer report, so one write replaces it whole.
                os.pwrite(file, content.ljust(os.fstat(file).st_size), 0)
            self._report_written[worker] += 1
            self._report_began[worker] = began

    def gather_reports(self) -> list[Any]:
        """Return a fresh report from each worker, or the last one of a worker that is down."""
        asked = time.monotonic_ns()
        for _, writing_end in self._report_requests:
            with suppress(BlockingIOError):
                os.write(writing_end, b"!")

        def awaited(worker: int) -> bool:
            running = self.is_serving(worker) or worker == self.this_worker
            return running and self._report_began[worker] < asked

        deadline = time.monotonic() + _REPORT_WAIT
        while time.monotonic() < deadline and any(map(awaited, range(self.workers))):
            time.sleep(0.002)
        return [report for report in map(self.last_report, range(self.workers)) if report]

    def last_report(self, worker: int) -> Any:
        """Return a worker's latest report, or None if it has made none.

        This is a sequence lock: a read that overlapped a write is repeated, and no writer waits.
        """
        file = self._reports[worker].fileno()
        deadline = time.monotonic() + _REPORT_WAIT
        while True:
            before = self._report_written[worker]
            content = os.pread(file, os.fstat(file).st_size, 0)
            undisturbed = before % 2 == 0 and before == self._report_written[worker]
            if undisturbed or time.monotonic() > deadline:  # its writer may have died
                break
            time.sleep(0.001)
        try:
            return orjson.loads(content)
        except orjson.JSONDecodeError:
            return None
