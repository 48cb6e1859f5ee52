"""Lets one thread stop long work that another is doing."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from indexer.errors import Cancelled

T = TypeVar("T")


class Cancel:
    """A request to stop. Kernels poll `flag` and return early, and their callers then `check`."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.uint8)
        self._reason = ""

    def cancel(self, reason: str = "the query ran out of time") -> None:
        """Ask the work to stop. `reason` becomes the message of its `Cancelled`."""
        self._reason = reason
        self.flag[0] = 1

    def check(self) -> None:
        """Raise `Cancelled` if the work has been asked to stop."""
        if self._reason:
            raise Cancelled(self._reason)

    def is_cancelled(self) -> bool:
        """Tell whether `check` raises, for work that goes on for others even if it does."""
        try:
            self.check()
        except Cancelled:
            return True
        return False

    def during(self, items: Iterable[T]) -> Iterator[T]:
        """Yield the items, with a check before each."""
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


NEVER = Cancel()  # for work that nothing cancels
