"""The executor for queries, in which slow queries hold up no quick ones.

One runner for each core takes query after query from the queue, and hands their answers back
together. That is faster than a thread for each query, because the runner and the event loop are
switched less often. When a query turns out to be slow, it keeps its runner, which from then on runs
in time slices, and a new runner takes over the queue. No query is ever started twice.
"""

import asyncio
import statistics
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

from app.http.executors.bounded import BoundedExecutor, Outcome, Task, no_thread
from app.http.executors.time_slices import CpuUsage, TimeSlices
from indexer.cancel import Cancel

# Seconds after which a runner hands back its answers. A longer run saves more switches, and delays
# its first answers more.
_RUN = 0.005
# A query is slow once it has taken several times as long as is typical, within these bounds in
# seconds. Queries that all take 30 ms are served best one after another.
_SLOW_FACTOR, _SLOW_AFTER_LEAST, _SLOW_AFTER_MOST = 3, 0.02, 0.2
_RECENT = 16  # runs whose median counts as typical
_BURST_RUNNERS = 3  # more for each slow query in a row, so that a burst of them is soon sorted out


class QueryCancel(Cancel):
    """A query's cancel. Checking it is also where a slow query waits for its next time slice."""

    runner: "Runner | None" = None  # set once the query has left the queue

    def check(self) -> None:
        if self.runner and self.runner.slow:
            self.runner.time_slices.share(self.runner.usage, super().check)
        super().check()


class Runner:
    """One thread's run of queries. A query may take others from the queue and answer them too."""

    def __init__(
        self, queue: deque[Task], dispatch: Callable[[], None], time_slices: TimeSlices
    ) -> None:
        self.slow = False
        self.usage = CpuUsage()
        self.time_slices = time_slices
        self.answered: deque[tuple[Task, Outcome]] = deque()
        self.timer: asyncio.TimerHandle | None = None
        self.started_at = time.monotonic()
        self._queue = queue
        self._dispatch = dispatch

    def run(self, task: Task) -> None:
        """Run this task, and then others from the queue until it is empty or the run is over."""
        self.usage.start()
        while True:
            self.answer(task)
            if self.slow or time.monotonic() - self.started_at > _RUN:
                break
            try:
                task = self._queue.popleft()
            except IndexError:
                break
        self.usage.count()
        if self.usage.may_run:
            self.time_slices.leave(self.usage)

    def answer(self, task: Task) -> None:
        """Run a task that has left the queue, and keep its outcome for the event loop."""
        self._own(task)
        self.answered.append((task, task.attempt()))

    def waiting(self, most: int) -> list[Task]:
        """List the tasks at the head of the queue, oldest first."""
        return list(islice(self._queue.copy(), most)) if self._queue else []

    def take(self, task: Task) -> bool:
        """Take a task out of the queue. Returns False if it is no longer there."""
        try:
            self._queue.remove(task)
        except ValueError:
            return False
        self._own(task)
        return True

    def put_back(self, tasks: list[Task]) -> None:
        """Return tasks that were taken, and not answered, to the head of the queue."""
        self._queue.extendleft(reversed(tasks))
        if tasks:  # another core may have gone idle, or this runner may have become slow
            tasks[0].result.get_loop().call_soon_threadsafe(self._dispatch)

    def _own(self, task: Task) -> None:
        assert isinstance(task.cancel, QueryCancel)
        task.cancel.runner = self


class QueryExecutor(BoundedExecutor):
    """Runs quick queries in order of arrival, and slow ones in time slices beside them."""

    def __init__(self, name: str, threads: int, queue: int, runners: int, cores: int) -> None:
        """Each graph may have `threads` + `queue` queries. At most `threads` slow ones run at once.

        `runners` threads take from the queue, and slow queries get no more slots than `cores`.
        """
        super().__init__(name, threads, queue)
        self._runners, self._burst_runners = runners, 0
        self._quick: set[Runner] = set()
        self._time_slices = TimeSlices(min(threads, cores))
        self._recent_seconds: deque[float] = deque([0.0], _RECENT)

    def _new_task(self, work: Callable[[Cancel], Any]) -> Task:
        return Task(work, QueryCancel())

    def _dispatch(self) -> None:
        while len(self._quick) < self._runners + self._burst_runners:
            try:
                task = self._waiting.popleft()
            except IndexError:  # runners take from the queue too, so its length says nothing
                return
            self._start(task)

    def _start(self, task: Task) -> None:
        loop = task.result.get_loop()
        runner = Runner(self._waiting, self._dispatch, self._time_slices)
        self._quick.add(runner)
        runner.timer = loop.call_later(_SLOW_AFTER_LEAST, self._check_if_slow, runner)
        if not self.threads.start(partial(runner.run, task), partial(self._ended, runner)):
            runner.answered.append((task, no_thread()))
            loop.call_soon(self._ended, runner, None)

    def _check_if_slow(self, runner: Runner) -> None:
        allowed = min(_SLOW_FACTOR * statistics.median(self._recent_seconds), _SLOW_AFTER_MOST)
        left = runner.started_at + allowed - time.monotonic()
        if left > 0:
            runner.timer = asyncio.get_running_loop().call_later(left, self._check_if_slow, runner)
        else:
            runner.slow = True
            self._quick.remove(runner)
            self._burst_runners += _BURST_RUNNERS
        self._hand_back(runner)

    def _ended(self, runner: Runner, _: None) -> None:
        assert runner.timer
        runner.timer.cancel()
        self._quick.discard(runner)
        # A slow run shared its core with the runners after it, so only its CPU time is its own.
        seconds = runner.usage.seconds if runner.slow else time.monotonic() - runner.started_at
        if seconds < _SLOW_AFTER_MOST:
            self._recent_seconds.append(seconds)
        self._burst_runners = 0
        self._hand_back(runner)

    def _hand_back(self, runner: Runner) -> None:
        while runner.answered:
            self._answer(*runner.answered.popleft())
        self._dispatch()
