"""A flag that another thread raises to stop long work."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from indexer.errors import Cancelled

T = TypeVar("T")


class Cancel:
    """Kernels poll `flag` and return early; their callers then call `check`."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.uint8)
        self._reason = ""

    def cancel(self, reason: str = "the query ran out of time") -> None:
        self._reason = reason
        self.flag[0] = 1

    def check(self) -> None:
        if self._reason:
            raise Cancelled(self._reason)

    def during(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            self.check()
            yield item

    @contextmanager
    def holding(self, lock: threading.Lock) -> Iterator[None]:
        """Take a lock, unless cancelled while waiting for it."""
        while not lock.acquire(timeout=0.02):
            self.check()
        try:
            yield
        finally:
            lock.release()


NEVER = Cancel()
