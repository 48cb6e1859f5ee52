"""A pool of threads that answers to the event loop, with as little as can be in between."""

import asyncio
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from stackppr_server.app.service.memory import Busy

Done = Callable[[Any, BaseException | None], None]


class Threads:
    """It grows on demand. The thread that finished last goes next: its caches are warm."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._idle: list[SimpleQueue[Any]] = []
        self._count = 0

    @property
    def busy(self) -> int:
        return self._count - len(self._idle)

    def start(self, work: Callable[[], Any], done: Done) -> None:
        """`done` is called in the event loop, with the result or the error."""
        loop = asyncio.get_running_loop()
        if self._idle:
            inbox = self._idle.pop()
        else:
            inbox = SimpleQueue()
            thread = threading.Thread(None, self._serve, self._name, (inbox, loop), daemon=True)
            try:
                thread.start()
            except RuntimeError:
                loop.call_soon(done, None, Busy("the server can start no more threads"))
                return
            self._count += 1
        inbox.put((work, done))

    def _serve(self, inbox: SimpleQueue[Any], loop: asyncio.AbstractEventLoop) -> None:
        while True:
            self._run(inbox, loop, *inbox.get())  # in a call, so that nothing of it lingers

    def _run(
        self,
        inbox: SimpleQueue[Any],
        loop: asyncio.AbstractEventLoop,
        work: Callable[[], Any],
        done: Done,
    ) -> None:
        outcome: tuple[Any, BaseException | None]
        try:
            outcome = work(), None
        except BaseException as error:
            # Its frames would keep the work's arrays until the collector next finds the cycle.
            traceback.clear_frames(error.__traceback__)
            outcome = None, error
        self._idle.append(inbox)
        with suppress(RuntimeError):  # the loop has ended
            loop.call_soon_threadsafe(done, *outcome)
        del outcome
