"""Bounded executors, which run blocking work for the event loop.

Each sort of work has an executor, and each graph gets only a share of it, so that neither a sort
nor a graph can starve another. Call an executor from the event loop only.
"""

import asyncio
import contextvars
import traceback
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from starlette.requests import Request

from app.http.executors.threads import ThreadPool
from app.service import memory
from app.service.memory import Busy
from indexer.cancel import Cancel
from indexer.errors import Cancelled

T = TypeVar("T")
Outcome = tuple[Any, BaseException | None]  # a result, or else an error

current_graph: contextvars.ContextVar[str] = contextvars.ContextVar("graph", default="")
"""The graph that the current request is about, if any."""

_SHARES = 4  # an executor holds this many times what one graph may take of it
_UNWATCHED = 0.05  # seconds; work that ends sooner is not watched for a timeout or a disconnect


class Task:
    """One request's work, with its cancel, its context variables and its memory reservation."""

    __slots__ = "cancel", "context", "graph", "reservation", "result", "work"

    def __init__(self, work: Callable[[Cancel], Any], cancel: Cancel) -> None:
        self.work = work
        self.cancel = cancel
        self.graph = current_graph.get()
        self.context = contextvars.copy_context()
        self.reservation = memory.request.get().share()  # the request may end before its work
        self.result: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    def attempt(self) -> Outcome:
        """Do the work in the request's context, and return an error instead of raising it."""
        try:
            return self.context.run(self.work, self.cancel), None
        except BaseException as error:
            # Its frames would keep the work's arrays until the collector next finds the cycle.
            traceback.clear_frames(error.__traceback__)
            return None, error


class BoundedExecutor:
    """Runs tasks on threads. Each graph may have `threads` tasks that run and `queue` that wait."""

    def __init__(self, name: str, threads: int, queue: int) -> None:
        self.name = name
        self.threads = ThreadPool(name)
        self._most_running = threads
        self._most_admitted = threads + queue
        self._waiting: deque[Task] = deque()
        self._count = 0
        self._admitted: Counter[str] = Counter()  # by graph
        self._running: Counter[str] = Counter()

    def __len__(self) -> int:
        """Count the tasks that run or wait."""
        return self._count

    def check_room(self) -> None:
        """Raise `Busy` if the current request's graph, or the whole executor, is full."""
        of_graph = self._admitted.get(current_graph.get(), 0)
        if of_graph >= self._most_admitted or self._count >= _SHARES * self._most_admitted:
            raise Busy(f"the {self.name} queue is full: try again shortly")

    def run(self, work: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """Run work that cannot be cancelled."""
        return self._admit(lambda _: work(*arguments)).result

    async def run_watched(self, request: Request, work: Callable[[Cancel], T], seconds: float) -> T:
        """Run work, and cancel it when its time is up or its client leaves.

        The request's body must have been read.
        """
        task = self._admit(work)
        loop = task.result.get_loop()
        watchers = []

        def start_watching() -> None:
            watchers.append(loop.create_task(self._watch(task, request, seconds)))

        timer = loop.call_later(min(_UNWATCHED, seconds), start_watching)
        try:
            return await task.result
        except asyncio.CancelledError:
            self._abandon(task, "the server is stopping")
            raise
        finally:
            timer.cancel()
            for watcher in watchers:
                watcher.cancel()

    async def _watch(self, task: Task, request: Request, seconds: float) -> None:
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

    def _new_task(self, work: Callable[[Cancel], Any]) -> Task:
        return Task(work, Cancel())

    def _admit(self, work: Callable[[Cancel], Any]) -> Task:
        self.check_room()
        task = self._new_task(work)
        self._count += 1
        self._admitted[task.graph] += 1
        self._waiting.append(task)
        self._dispatch()
        return task

    def _dispatch(self) -> None:
        for task in list(self._waiting):
            if self._running.total() >= _SHARES * self._most_running:
                break
            if self._running[task.graph] < self._most_running:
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
        task.reservation.close()
        self._count -= 1
        _count_down(self._admitted, task.graph)


def no_thread() -> Outcome:
    """Give the outcome of a task for which the system refused a thread."""
    return None, Busy("the server has no thread left for this request")


def _count_down(counts: Counter[str], graph: str) -> None:
    """Subtract one, and drop a name at zero, since requests may name any number of graphs."""
    counts[graph] -= 1
    if not counts[graph]:
        del counts[graph]
