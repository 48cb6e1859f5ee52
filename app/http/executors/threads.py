"""A pool of threads that answers to the event loop, with as little as can be in between."""

import asyncio
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_NICER = 3  # halves a thread's share of the cores


class Thread(threading.Thread):
    def __init__(self, name: str, idle: list["Thread"]) -> None:
        super().__init__(name=name, daemon=True)
        self.inbox: SimpleQueue[Any] = SimpleQueue()
        self.lowered, self._idle, self._loop = False, idle, asyncio.get_running_loop()

    def run(self) -> None:
        while task := self.inbox.get():
            work, done = task
            result = work()
            self._idle.append(self)
            with suppress(RuntimeError):  # the loop has ended
                self._loop.call_soon_threadsafe(done, result)
            del task, work, done, result  # an idle thread must not keep an answer in memory

    def lower(self) -> None:
        """Give way to other threads. That cannot be undone, so it gets no further work."""
        if sys.platform == "linux" and self.native_id:
            self.lowered = True
            with suppress(OSError):
                nice = os.getpriority(os.PRIO_PROCESS, self.native_id) + _NICER
                os.setpriority(os.PRIO_PROCESS, self.native_id, nice)


class Threads:
    """It grows on demand. The thread that finished last goes next: its caches are warm."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._idle: list[Thread] = []
        self._count = 0

    @property
    def busy(self) -> int:
        return self._count - len(self._idle)

    def start(self, work: Callable[[], T], done: Callable[[T], None]) -> Thread | None:
        """`work` must not raise; the loop calls `done`. None if no thread is to be had."""
        while self._idle:
            if not (thread := self._idle.pop()).lowered:
                break
            thread.inbox.put(None)
            self._count -= 1
        else:
            try:
                (thread := Thread(self._name, self._idle)).start()
            except RuntimeError:
                return None
            self._count += 1
        thread.inbox.put((work, done))
        return thread
