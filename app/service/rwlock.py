"""A readers-writer lock under which neither a slow query nor many queries stall the rest."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from stackppr_server.indexer.cancel import NEVER, Cancel

_PATIENCE = 0.02
_POLL = 0.02


class ReadersWriterLock:
    """For any number of readers, and one writer at a time. Neither side may nest.

    A writer shuts out new readers and waits for those inside. If one of them is slow, it lets the
    others in again until that one has left, and is four times as patient in its next attempt.
    Readers that a writer kept waiting go in before the next writer.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._inside: set[object] = set()
        self._waiting = 0
        self._shut = False

    @contextmanager
    def reading(self, cancel: Cancel = NEVER) -> Iterator[None]:
        reader = object()
        with self._changed:
            if self._shut:
                self._wait_until_open(cancel)
            self._inside.add(reader)
        try:
            yield
        finally:
            with self._changed:
                self._inside.remove(reader)
                self._changed.notify_all()

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            with self._changed:
                patience = _PATIENCE
                while not self._drain(patience):
                    patience *= 4
            yield
        finally:
            with self._changed:
                self._open()

    def _wait_until_open(self, cancel: Cancel) -> None:
        self._waiting += 1
        try:
            while self._shut:
                cancel.check()
                self._changed.wait(_POLL)
        finally:
            self._waiting -= 1
            self._changed.notify_all()

    def _drain(self, patience: float) -> bool:
        self._changed.wait_for(lambda: not self._waiting)
        self._shut = True
        if self._changed.wait_for(lambda: not self._inside, patience):
            return True
        slow = set(self._inside)
        self._open()
        self._changed.wait_for(lambda: slow.isdisjoint(self._inside))
        return False

    def _open(self) -> None:
        self._shut = False
        self._changed.notify_all()
