"""What the worker processes of one server share. It is made before they are forked.

A single process is a shared of one. Any member may be killed at any moment, so each cell has one
writer, and the only locks are those that the system releases.
"""

import fcntl
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import orjson

from app.service.accounts import server_account, shared_cells

_REPORT_WAIT = 2.0  # seconds; after them, a worker's previous report stands in


class SharedState:
    def __init__(self, workers: int, budget: int) -> None:
        self.workers, self.this_worker = workers, 0
        self.account = server_account(budget, workers)
        self.ready = shared_cells(workers)
        self.closed = shared_cells(workers)  # connections that each has finished with
        self.started = shared_cells(1)  # all have been ready at once
        self.restarts = shared_cells(1)
        self._reported = shared_cells(workers)  # when each began its latest report
        others = range(workers if workers > 1 else 0)
        self._report_requests = [os.pipe() for _ in others]
        self._reports = [tempfile.TemporaryFile() for _ in others]  # noqa: SIM115
        self._thread_lock = threading.Lock()  # a file lock tells only processes apart
        for _, request in self._report_requests:
            os.set_blocking(request, False)

    def vacate(self, worker: int) -> None:
        self.ready[worker] = self.closed[worker] = 0
        self.account.vacate(worker)

    def take_turn(self, taken: bool = True) -> None:
        """Wait until no other worker has the turn, or with False give it up."""
        if self._reports:
            fcntl.lockf(self._reports[0], fcntl.LOCK_EX if taken else fcntl.LOCK_UN, 1, 1)

    def serve_reports(self, report: Callable[[], Any]) -> None:
        """File a report whenever a worker gathers them. Never returns."""
        file = self._reports[self.this_worker]
        while os.read(self._report_requests[self.this_worker][0], 4096):
            began, content = time.monotonic_ns(), orjson.dumps(report())
            with suppress(OSError), self._holding(file):
                os.pwrite(file.fileno(), content, 0)
                os.ftruncate(file.fileno(), len(content))
            self._reported[self.this_worker] = began

    def gather_reports(self) -> list[Any]:
        """A fresh report from each worker, or the last one of a worker that is dead or stuck."""
        asked = time.monotonic_ns()
        for _, request in self._report_requests:
            with suppress(BlockingIOError):
                os.write(request, b"!")
        while time.monotonic_ns() - asked < _REPORT_WAIT * 1e9 and any(
            self._reported[each] < asked and (self.ready[each] or each == self.this_worker)
            for each in range(self.workers)
        ):
            time.sleep(0.002)
        return [*filter(None, map(self.last_report, range(self.workers)))]

    def last_report(self, worker: int) -> Any:
        file = self._reports[worker]
        with suppress(orjson.JSONDecodeError), self._holding(file):
            return orjson.loads(os.pread(file.fileno(), os.fstat(file.fileno()).st_size, 0))
        return None

    @contextmanager
    def _holding(self, report: IO[bytes]) -> Iterator[None]:
        with self._thread_lock:
            fcntl.lockf(report, fcntl.LOCK_EX, 1)
            try:
                yield
            finally:
                fcntl.lockf(report, fcntl.LOCK_UN, 1)
