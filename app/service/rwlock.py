"""A readers-writer lock under which a slow reader stalls neither the writer nor other readers."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled

# A writer, and the readers behind it, wait for GRACE + _LEAVING at most. Less would send ordinary
# queries off to copies, and more would be felt.
GRACE = 0.08  # seconds that a reader may take before a writer interrupts it
_LEAVING = 0.04  # and that it then gets to notice
_POLL = 0.005
_NOTICE = 0.1  # seconds between a waiting reader's looks at its cancel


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

    A writer that leaves lets in the readers that it kept waiting. If each had to come for the mutex
    itself, they would wake one after another, which takes long on busy cores.
    """

    def __init__(self) -> None:
        self.shut = False
        self._changed = threading.Condition(threading.Lock())
        self._inside: dict[object, float] = {}  # since when, in that order
        self._waiting: dict[object, threading.Event] = {}

    @contextmanager
    def reading(self, cancel: Cancel = NEVER) -> Iterator[None]:
        """Only a reader whose cancel is a `Visit` can be interrupted."""
        reader = cancel if isinstance(cancel, Visit) else object()
        let_in = None
        with self._changed:
            if self.shut:
                let_in = self._waiting[reader] = threading.Event()
            else:
                self._inside[reader] = time.monotonic()
        try:
            while let_in and not let_in.wait(_NOTICE):
                cancel.check()
            yield
        finally:
            with self._changed:
                del (self._inside if reader in self._inside else self._waiting)[reader]
                self._changed.notify()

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

    def _drain(self) -> bool:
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
        self.shut, waiting, self._waiting = False, self._waiting, {}
        for reader, let_in in waiting.items():
            self._inside[reader] = time.monotonic()
            let_in.set()
