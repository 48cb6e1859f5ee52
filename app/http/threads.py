"""A pool of threads that answers to the event loop, with as little as can be in between."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Threads:
    """It grows on demand. The thread that finished last goes next: its caches are warm."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._idle: list[SimpleQueue[Any]] = []
        self._count = 0

    @property
    def busy(self) -> int:
        return self._count - len(self._idle)

    def start(self, work: Callable[[], T], done: Callable[[T], None]) -> bool:
        """`work` must not raise; the loop calls `done`. False if no thread is to be had."""
        if self._idle:
            inbox = self._idle.pop()
        else:
            inbox, loop = SimpleQueue(), asyncio.get_running_loop()
            try:
                threading.Thread(None, self._serve, self._name, (inbox, loop), daemon=True).start()
            except RuntimeError:
                return False
            self._count += 1
        inbox.put((work, done))
        return True

    def _serve(self, inbox: SimpleQueue[Any], loop: asyncio.AbstractEventLoop) -> None:
        while True:
            work, done = inbox.get()
            result = work()
            self._idle.append(inbox)
            with suppress(RuntimeError):  # the loop has ended
                loop.call_soon_threadsafe(done, result)
            del work, done, result  # an idle thread must not keep an answer in memory
