"""A readers-writer lock under which a slow reader stalls neither the writer nor other readers."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.errors import Cancelled

# A writer, and the readers behind it, wait for GRACE + _LEAVING at most. Less would send ordinary
# queries off to copies, and more would be felt.
GRACE = 0.08  # seconds that a reader may take before a writer interrupts it
_LEAVING = 0.04  # and that it then gets to notice
_POLL = 0.005


class Crowded(Exception):
    """Slow readers would not leave."""


class Visit(Cancel):
    """A reader's cancel, which a writer can raise too. No other work may share `outer`."""

    def __init__(self, outer: Cancel) -> None:
        self._outer = Cancel() if outer is NEVER else outer
        self.flag = self._outer.flag  # kernels poll only one
        self.interrupted = False

    def cancel(self, reason: str = "the query ran out of time") -> None:
        self._outer.cancel(reason)

    def check(self) -> None:
        self._outer.check()
        if self.interrupted:
            raise Cancelled("an update needed the graph")

    def interrupt(self) -> None:
        self.interrupted = True
        self.flag[0] = 1

    def resume(self) -> None:
        """Make the outer cancel usable again, unless it was raised itself."""
        self.flag[0] = 0
        self._outer.check()


class ReadersWriterLock:
    """For any number of readers, and one writer at a time. Neither side may nest.

    Readers that a writer kept waiting go in before the next writer.
    """

    def __init__(self) -> None:
        self.shut = False
        self._changed = threading.Condition(threading.Lock())
        self._inside: dict[object, float] = {}  # since when, in that order
        self._waiting = 0

    @contextmanager
    def reading(self, cancel: Cancel = NEVER) -> Iterator[None]:
        """Only a reader whose cancel is a `Visit` can be interrupted."""
        reader = cancel if isinstance(cancel, Visit) else object()
        with self._changed:
            if self.shut:
                self._wait_until_open(cancel)
            self._inside[reader] = time.monotonic()
        try:
            yield
        finally:
            with self._changed:
                del self._inside[reader]
                self._changed.notify_all()

    @contextmanager
    def writing(self, patience: float | None = None) -> Iterator[None]:
        """Readers that outstay their time get `patience` seconds more, and then it raises Crowded.

        Meanwhile other readers come and go.
        """
        try:
            with self._changed:
                while not self._drain():
                    self._outwait(patience)
            yield
        finally:
            with self._changed:
                self._open()

    def longest_visit(self) -> float:
        """Seconds since the first of the present readers came."""
        with self._changed:
            return time.monotonic() - min(self._inside.values()) if self._inside else 0.0

    def _wait_until_open(self, cancel: Cancel) -> None:
        self._waiting += 1
        try:
            while self.shut:
                cancel.check()
                self._changed.wait(4 * _POLL)
        finally:
            self._waiting -= 1
            self._changed.notify_all()

    def _drain(self) -> bool:
        self._changed.wait_for(lambda: not self._waiting)
        self.shut, asked = True, time.monotonic()
        while self._inside:
            now = time.monotonic()
            for reader, since in self._inside.items():
                if isinstance(reader, Visit) and now - since >= GRACE:
                    reader.interrupt()
            if now > max(asked, max(self._inside.values()) + GRACE) + _LEAVING:
                return False
            self._changed.wait(_POLL)
        return True

    def _outwait(self, patience: float | None) -> None:
        slow = set(self._inside)
        self._open()
        if not self._changed.wait_for(lambda: slow.isdisjoint(self._inside), patience):
            raise Crowded

    def _open(self) -> None:
        self.shut = False
        self._changed.notify_all()
