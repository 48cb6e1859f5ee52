"""Bounded executors for blocking work. Call them from the event loop only."""

import asyncio
import contextvars
import traceback
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from starlette.requests import Request

from app.http.executors.threads import Threads
from app.service import memory
from app.service.memory import Busy
from indexer.cancel import Cancel
from indexer.errors import Cancelled

T = TypeVar("T")
Outcome = tuple[Any, BaseException | None]

current_graph: contextvars.ContextVar[str] = contextvars.ContextVar("subject", default="")
"""The graph that the current request is about, if any."""

_SHARES = 4  # a executor holds this many times what one graph may take of it
_UNWATCHED = 0.05  # seconds; work that ends sooner is not worth watching


class Task:
    __slots__ = "cancel", "context", "graph", "held", "held_before", "result", "work"

    def __init__(self, work: Callable[[Cancel], Any]) -> None:
        self.work, self.cancel, self.graph = work, Cancel(), current_graph.get()
        self.context = contextvars.copy_context()
        self.held = memory.request.get().share()  # a request may end before its work has stopped
        self.held_before = self.held.size
        self.result: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    def attempt(self) -> Outcome:
        try:
            return self.context.run(self.work, self.cancel), None
        except BaseException as error:
            # Its frames would keep the work's arrays until the collector next finds the cycle.
            traceback.clear_frames(error.__traceback__)
            return None, error


class BoundedExecutor:
    """Each graph may have `threads` tasks that run and `queue` that wait."""

    def __init__(self, name: str, threads: int, queue: int) -> None:
        self.name, self.threads = name, Threads(name)
        self._most, self._room = threads, threads + queue
        self._waiting: deque[Task] = deque()
        self._count = 0
        self._admitted: Counter[str] = Counter()
        self._running: Counter[str] = Counter()

    def __len__(self) -> int:
        """Tasks that run or wait."""
        return self._count

    def check_room(self) -> None:
        if (
            self._admitted.get(current_graph.get(), 0) >= self._room
            or len(self) >= _SHARES * self._room
        ):
            raise Busy(f"the {self.name} queue is full: try again shortly")

    def run(self, work: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """Once the work has begun, it goes on to its end."""
        return self._admit(lambda _: work(*arguments)).result

    async def run_watched(self, request: Request, work: Callable[[Cancel], T], seconds: float) -> T:
        """Stop the work when its time is up or its client leaves. The body must have been read."""
        task, loop = self._admit(work), asyncio.get_running_loop()
        watchers = []

        async def watch() -> None:
            try:
                async with asyncio.timeout(seconds - _UNWATCHED):
                    while (await request.receive())["type"] != "http.disconnect":
                        pass
                reason = "the client left"
            except TimeoutError:
                reason = f"no answer within {seconds} s (the server's --{self.name}-timeout)"
            if not task.result.done():
                task.result.set_exception(Cancelled(reason))
                self._abandon(task, reason)

        delay = min(_UNWATCHED, seconds)
        timer = loop.call_later(delay, lambda: watchers.append(loop.create_task(watch())))
        try:
            return await task.result
        except asyncio.CancelledError:
            self._abandon(task, "the server is stopping")
            raise
        finally:
            timer.cancel()
            for watcher in watchers:
                watcher.cancel()

    def _admit(self, work: Callable[[Cancel], Any]) -> Task:
        self.check_room()
        task = Task(work)
        self._count += 1
        self._admitted[task.graph] += 1
        self._waiting.append(task)
        self._dispatch()
        return task

    def _dispatch(self) -> None:
        for task in list(self._waiting):
            if self._running.total() >= _SHARES * self._most:
                break
            if self._running[task.graph] < self._most:
                self._waiting.remove(task)
                self._running[task.graph] += 1
                if not self.threads.start(task.attempt, partial(self._finished, task)):
                    task.result.get_loop().call_soon(self._finished, task, no_thread())

    def _finished(self, task: Task, outcome: Outcome) -> None:
        _count_down(self._running, task.graph)
        self._answer(task, outcome)
        self._dispatch()

    def _answer(self, task: Task, outcome: Outcome) -> None:
        self._dismiss(task)
        result, error = outcome
        if task.result.done():
            return
        if error is None:
            task.result.set_result(result)
        else:
            task.result.set_exception(error)

    def _abandon(self, task: Task, reason: str) -> None:
        task.cancel.cancel(reason)
        with suppress(ValueError):  # it has begun
            self._waiting.remove(task)
            self._dismiss(task)

    def _dismiss(self, task: Task) -> None:
        task.held.close()
        self._count -= 1
        _count_down(self._admitted, task.graph)


def no_thread() -> Outcome:
    return None, Busy("the server has no thread left for this request")


def _count_down(counts: Counter[str], graph: str) -> None:
    """Names come from requests, so none may stay behind."""
    counts[graph] -= 1
    if not counts[graph]:
        del counts[graph]
