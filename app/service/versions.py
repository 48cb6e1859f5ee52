"""The rule for versions: a query pins the current copy of a graph, and keeps it to its end.

The graph's one writer edits the current copy in place, between queries. If a query stays for too
long, the writer leaves that copy to it, and makes another copy current. So a query is never
restarted, and a slow one holds up neither updates nor other queries.
"""

import math
import threading
import time
from collections.abc import Callable

from app.service.loaded import LoadedIndex
from indexer.cancel import Cancel

GRACE = 0.04  # seconds from a query's start for which a waiting writer holds back new queries
_KEEP_UNUSED = 5.0  # seconds that an earlier copy is kept, since it is the cheapest to move to
_POLL = 0.1  # seconds between a waiting query's checks for cancellation


class Pin:
    """A reader's hold on one copy."""

    __slots__ = "admitted", "copy", "since"

    def __init__(self) -> None:
        self.copy: LoadedIndex | None = None  # None while it waits, or if no copy was loaded
        self.since = 0.0
        self.admitted: threading.Lock | None = None  # for one that waits: released to let it in


class Versions:
    """The copies of one graph, and their readers.

    Any thread may call `pin`, `unpin`, `drop_unused` and `earlier_copies`. All else is for the
    holder of the graph's writer lock. A thread that holds a pin must not take another, nor the
    writer lock.
    """

    def __init__(self) -> None:
        self.current: LoadedIndex | None = None
        self.writing = False  # new readers have to wait
        self._lock = threading.Lock()
        self._reader_left = threading.Condition(self._lock)
        self._deferred_until = 0.0
        self._resumed = threading.Event()
        self._readers: dict[Pin, None] = {}  # of the current copy, oldest first
        self._waiting: list[Pin] = []
        self._awaited: set[Pin] = set()  # slow readers, the last of which holds back new ones
        self._earlier: dict[LoadedIndex, set[Pin]] = {}  # copies that were left to their readers
        self._unused: tuple[LoadedIndex, float] | None = None  # the last to lose them, and when

    @property
    def pinned(self) -> bool:
        """Whether any copy is being read."""
        return bool(self._readers or self._earlier)

    def pin(self, cancel: Cancel) -> Pin:
        """Pin the current copy, once the writer has finished with it."""
        pin = self._pin_after_edit(cancel)
        if (seconds := self._deferred_until - pin.since) > 0:
            self.unpin(pin)
            self._resumed.wait(seconds)
            pin = self._pin_after_edit(cancel)
        return pin

    def _pin_after_edit(self, cancel: Cancel) -> Pin:
        pin = Pin()
        with self._lock:
            if not self.writing:
                self._admit(pin)
                return pin
            admitted = pin.admitted = threading.Lock()
            admitted.acquire()
            self._waiting.append(pin)
        try:
            while not admitted.acquire(timeout=_POLL):
                cancel.check()
        except BaseException:
            self.unpin(pin)
            raise
        return pin

    def unpin(self, pin: Pin) -> None:
        """Give up a pin."""
        with self._lock:
            if pin in self._readers:
                del self._readers[pin]
                if pin in self._awaited:
                    self._awaited.remove(pin)
                    self.writing = not self._awaited
                if self.writing:
                    self._reader_left.notify()
            elif pin in self._waiting:
                self._waiting.remove(pin)
            elif pin.copy and pin in (others := self._earlier.get(pin.copy, set())):
                others.remove(pin)
                if not others:
                    del self._earlier[pin.copy]
                    self._unused = pin.copy, time.monotonic()
            pin.copy = None

    def exclude_readers(self, patience: float) -> bool:
        """Get the current copy for editing, until `admit_readers` or `publish`.

        Returns False if it is still being read `patience` seconds after its oldest reader came.
        """
        with self._lock:
            self.writing = True
            if not self._readers:
                return True
            oldest = next(iter(self._readers)).since
            if self._wait(lambda: not self._readers, oldest + min(GRACE, patience)):
                return True
            # Let quick queries go on until the slow ones have left. After that, hold back all new
            # ones, or else a steady flow of slow queries would keep the writer out for ever.
            self._awaited = set(self._readers)
            self._admit_waiting()
            if self._wait(lambda: not self._readers and self.writing, oldest + patience):
                return True
            self._awaited = set()
            self._admit_waiting()
            return False

    def admit_readers(self) -> None:
        """End an edit, and let in the readers that were waiting for it."""
        with self._lock:
            self._admit_waiting()

    def defer_readers(self, seconds: float) -> None:
        """Ask new readers to wait for one more edit, but for no longer than this."""
        self._resumed.clear()
        self._deferred_until = time.monotonic() + seconds

    def resume_readers(self) -> None:
        """End the wait that `defer_readers` began."""
        self._deferred_until = 0.0
        self._resumed.set()

    def publish(self, copy: LoadedIndex | None, keep_earlier: bool = False) -> None:
        """Make another copy current, or none. Earlier copies stay with their readers.

        With `keep_earlier`, they can be taken up again once their readers have left.
        """
        with self._lock:
            if not keep_earlier:
                self._earlier, self._unused = {}, None
            elif self.current and self._readers:
                self._earlier[self.current] = set(self._readers)
            elif self.current:
                self._unused = self.current, time.monotonic()
            self.current, self._readers = copy, {}
            self._admit_waiting()

    def take_unused(self) -> LoadedIndex | None:
        """Take an earlier copy that has no readers any more, if there is one."""
        with self._lock:
            unused, self._unused = self._unused, None
        return unused[0] if unused else None

    def drop_unused(self, at_once: bool = False) -> bool:
        """Free a copy that has long been unused. Returns True while any earlier copy is left."""
        with self._lock:
            if self._unused and (at_once or time.monotonic() - self._unused[1] > _KEEP_UNUSED):
                self._unused = None
            return bool(self._unused or self._earlier)

    def earlier_copies(self) -> list[LoadedIndex]:
        """List the copies that were left to their readers."""
        with self._lock:
            return list(self._earlier)

    def _admit(self, pin: Pin) -> None:
        pin.copy, pin.since = self.current, time.monotonic()
        self._readers[pin] = None

    def _admit_waiting(self) -> None:
        """Pin the copy on behalf of those that wait, so that the next edit cannot overtake them."""
        self.writing = False
        for pin in self._waiting:
            self._admit(pin)
            assert pin.admitted
            pin.admitted.release()
        self._waiting.clear()

    def _wait(self, done: Callable[[], bool], until: float) -> bool:
        seconds = None if until == math.inf else until - time.monotonic()
        return self._reader_left.wait_for(done, seconds)
