"""A thread pool that reports to the event loop, with less overhead than `concurrent.futures`."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_IDLE = 32  # threads; a burst may start many more, and those end with their work


class ThreadPool:
    """Grows on demand. The thread that finished last is used next, since its caches are warm."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._idle: list[SimpleQueue[Any]] = []  # the inboxes of the threads that have no work
        self._busy: set[SimpleQueue[Any]] = set()

    @property
    def busy(self) -> int:
        """The number of threads that are at work."""
        return len(self._busy)

    def start(self, work: Callable[[], T], done: Callable[[T], None]) -> bool:
        """Run `work`, which must not raise, and then call `done` with its result on the event loop.

        Returns False if the system refuses another thread.
        """
        if self._idle:
            inbox = self._idle.pop()
        else:
            inbox = SimpleQueue()
            arguments = inbox, asyncio.get_running_loop()
            try:
                threading.Thread(None, self._serve, self._name, arguments, daemon=True).start()
            except RuntimeError:
                return False
        self._busy.add(inbox)
        inbox.put((work, done))
        return True

    def _serve(self, inbox: SimpleQueue[Any], loop: asyncio.AbstractEventLoop) -> None:
        stays = True
        while stays:
            work, done = inbox.get()
            result = work()
            self._busy.remove(inbox)
            if stays := len(self._idle) < _MOST_IDLE:
                self._idle.append(inbox)
            with suppress(RuntimeError):  # the loop has ended
                loop.call_soon_threadsafe(done, result)
            del work, done, result  # an idle thread must not keep an answer in memory
