"""Queues for blocking work. Each sort of work has a lane, and each graph only a share of a lane,
so that neither a sort nor a graph can starve another. Call them from the event loop only."""

import asyncio
import contextvars
from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from starlette.requests import Request

from stackppr_server.app.http.threads import Threads
from stackppr_server.app.service import memory
from stackppr_server.app.service.memory import Busy
from stackppr_server.indexer.cancel import Cancel
from stackppr_server.indexer.errors import Cancelled

T = TypeVar("T")

subject: contextvars.ContextVar[str] = contextvars.ContextVar("subject", default="")
"""The graph that the current request is about, if any."""

_SHARES = 4  # a lane holds this many times what one graph may take of it
_UNWATCHED = 0.05  # seconds; work that ends sooner is not worth watching
_QUICK = 0.01  # seconds that a query may keep the next one waiting
_TRIAL = 0.25  # seconds that a query may run while every place for a slow one is taken


class _Task:
    __slots__ = "cancel", "context", "graph", "held", "result", "timer", "work"

    def __init__(self, work: Callable[[Cancel], Any]) -> None:
        self.work, self.cancel, self.graph = work, Cancel(), subject.get()
        self.context, self.held = contextvars.copy_context(), memory.request.get().size
        self.result: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.timer: asyncio.TimerHandle | None = None

    def after(self, seconds: float, call: Callable[["_Task"], None]) -> None:
        self.timer = self.result.get_loop().call_later(seconds, call, self)


class Lane:
    """Each graph may have `threads` tasks that run and `queue` that wait."""

    def __init__(self, name: str, threads: int, queue: int) -> None:
        self.name, self.threads = name, Threads(name)
        self._most, self._room = threads, threads + queue
        self._waiting: deque[_Task] = deque()
        self._count = 0
        self._admitted: Counter[str] = Counter()
        self._running: Counter[str] = Counter()

    def __len__(self) -> int:
        """Tasks that run or wait."""
        return self._count

    def check_room(self) -> None:
        if self._admitted.get(subject.get(), 0) >= self._room or len(self) >= _SHARES * self._room:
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

    def _admit(self, work: Callable[[Cancel], Any]) -> _Task:
        self.check_room()
        task = _Task(work)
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
                self._start(task)

    def _start(self, task: _Task) -> None:
        work = partial(task.context.run, task.work, task.cancel)
        self.threads.start(work, partial(self._finished, task))

    def _finished(self, task: _Task, result: Any, error: BaseException | None) -> None:
        _count_down(self._running, task.graph)
        self._answer(task, result, error)
        self._dispatch()

    def _answer(self, task: _Task, result: Any, error: BaseException | None) -> None:
        self._dismiss(task)
        if task.result.done():
            return
        if error is None:
            task.result.set_result(result)
        else:
            task.result.set_exception(error)

    def _abandon(self, task: _Task, reason: str) -> None:
        task.cancel.cancel(reason)
        if task in self._waiting:
            self._waiting.remove(task)
            self._dismiss(task)

    def _dismiss(self, task: _Task) -> None:
        self._count -= 1
        _count_down(self._admitted, task.graph)


class QueryLane(Lane):
    """Quick queries take turns, which is fastest; one that lingers steps aside and is called slow.

    There are `threads` places for slow queries, and always one for each graph. A query that finds
    none after a trial is cancelled, and starts again when there is one. So work must only read.
    """

    def __init__(self, name: str, threads: int, queue: int, cores: int) -> None:
        super().__init__(name, threads, queue)
        self._cores = min(cores, threads)
        self._quick: set[_Task] = set()
        self._on_trial: set[_Task] = set()
        self._slow: set[_Task] = set()
        self._recalled: set[_Task] = set()
        self._postponed: deque[_Task] = deque()

    def _dispatch(self) -> None:
        while self._postponed and len(self._slow) < self._most:
            self._slow.add(task := self._postponed.popleft())
            self._start(task)
        # Wider for each that has lingered, so that a burst of slow queries is soon sorted out.
        width = min(self._cores + len(self._slow), self._most - len(self._on_trial))
        while self._waiting and len(self._quick) < width:
            self._quick.add(task := self._waiting.popleft())
            task.after(_QUICK, self._lingers)
            self._start(task)

    def _lingers(self, task: _Task) -> None:
        self._quick.remove(task)
        if not self._place(task):
            self._on_trial.add(task)
            task.after(_TRIAL, self._fails_trial)
        self._dispatch()

    def _fails_trial(self, task: _Task) -> None:
        self._on_trial.remove(task)
        if not self._place(task):
            self._recalled.add(task)
            task.cancel.cancel("the query waits for its turn")
        self._dispatch()

    def _place(self, task: _Task) -> bool:
        if len(self._slow) < self._most or all(task.graph != each.graph for each in self._slow):
            self._slow.add(task)
        return task in self._slow

    def _finished(self, task: _Task, result: Any, error: BaseException | None) -> None:
        if task.timer:
            task.timer.cancel()
        if task in self._recalled and not task.result.done():
            held = task.context.run(memory.request.get)
            held.shrink(held.size - task.held)
            task.cancel = Cancel()
            self._postponed.append(task)
        else:
            self._answer(task, result, error)
        for group in (self._quick, self._on_trial, self._slow, self._recalled):
            group.discard(task)
        self._dispatch()

    def _abandon(self, task: _Task, reason: str) -> None:
        super()._abandon(task, reason)
        if task in self._postponed:
            self._postponed.remove(task)
            self._dismiss(task)


def _count_down(counts: Counter[str], graph: str) -> None:
    """Names come from requests, so none may stay behind."""
    counts[graph] -= 1
    if not counts[graph]:
        del counts[graph]
