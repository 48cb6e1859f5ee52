"""The executor for queries, in which quick ones take turns and slow ones step aside.

One thread for each core takes query after query, and hands the answers back together: that is
faster than many threads, since neither it nor the event loop is switched out for each. A query that
lingers keeps its thread, and another takes over the queue.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from app.http.executors.bounded import BoundedExecutor, Outcome, Task, no_thread
from app.http.executors.threads import Thread
from indexer.cancel import Cancel

_TURN = 0.005  # seconds; longer turns save more switches, and delay their first answers more
_LINGERING = 0.02  # seconds that one turn may keep the queue waiting
# Seconds more, after each of which its share of the cores halves, so that the younger go first.
# With far less, others would wait for the locks that it holds.
_YIELDING = 0.06, 0.08, 0.3
_TRIAL = 0.25  # seconds that a query may run while every place for a slow one is taken


class _Turn:
    """One thread's run of queries."""

    def __init__(self, first: Task) -> None:
        self.task = first  # the one that runs
        self.answered: deque[tuple[Task, Outcome]] = deque()
        self.until = time.monotonic() + _TURN
        self.thread: Thread | None = None
        self.timers: list[asyncio.TimerHandle] = []
        self.recalled: Task | None = None

    def later(self, seconds: float, call: Callable[["_Turn"], None]) -> None:
        """Unless it has ended by then."""
        self.timers.append(asyncio.get_running_loop().call_later(seconds, call, self))

    def age(self) -> None:
        for seconds in _YIELDING:
            self.later(seconds, _Turn._lower)

    def _lower(self) -> None:
        if self.thread:
            self.thread.lower()

    def run(self, waiting: deque[Task]) -> None:
        with suppress(IndexError):
            while True:
                self.answered.append((self.task, self.task.attempt()))
                if time.monotonic() > self.until:
                    return
                self.task = waiting.popleft()


class QueryExecutor(BoundedExecutor):
    """There are `threads` places for slow queries, and always one for each graph.

    A query that finds none after a trial is cancelled, and starts again when there is one. So its
    work must only read.
    """

    def __init__(self, name: str, threads: int, queue: int, cores: int) -> None:
        super().__init__(name, threads, queue)
        self._cores = cores
        self._quick: set[_Turn] = set()
        self._on_trial: set[_Turn] = set()
        self._slow: set[_Turn] = set()
        self._postponed: deque[Task] = deque()

    def _dispatch(self) -> None:
        while self._postponed and len(self._slow) < self._most:
            self._start(self._postponed.popleft(), self._slow, deque()).age()
        # Wider for each that has lingered, so that a burst of slow queries is soon sorted out.
        width = min(self._cores + 3 * len(self._slow), self._most - len(self._on_trial))
        while len(self._quick) < width:
            try:
                task = self._waiting.popleft()
            except IndexError:
                return
            self._start(task, self._quick, self._waiting).later(_LINGERING, self._lingers)

    def _start(self, task: Task, group: set[_Turn], waiting: deque[Task]) -> _Turn:
        group.add(turn := _Turn(task))
        turn.thread = self.threads.start(partial(turn.run, waiting), partial(self._ended, turn))
        if not turn.thread:
            turn.answered.append((task, no_thread()))
            asyncio.get_running_loop().call_soon(self._ended, turn, None)
        return turn

    def _lingers(self, turn: _Turn) -> None:
        self._quick.remove(turn)
        turn.age()
        if not self._place(turn):
            self._on_trial.add(turn)
            turn.later(_TRIAL, self._fails_trial)
        self._hand_back(turn)

    def _fails_trial(self, turn: _Turn) -> None:
        self._on_trial.remove(turn)
        if not self._place(turn):
            turn.recalled = turn.task
            turn.task.cancel.cancel("the query waits for its turn")
        self._dispatch()

    def _place(self, turn: _Turn) -> bool:
        graph = turn.task.graph
        if len(self._slow) < self._most or all(each.task.graph != graph for each in self._slow):
            self._slow.add(turn)
        return turn in self._slow

    def _ended(self, turn: _Turn, _: None) -> None:
        while turn.timers:
            turn.timers.pop().cancel()
        for group in (self._quick, self._on_trial, self._slow):
            group.discard(turn)
        self._hand_back(turn)

    def _hand_back(self, turn: _Turn) -> None:
        while turn.answered:
            task, outcome = turn.answered.popleft()
            if task is turn.recalled and not task.result.done():
                task.held.shrink(task.held.size - task.held_before)
                task.cancel = Cancel()
                self._postponed.append(task)
            else:
                self._answer(task, outcome)
        self._dispatch()

    def _abandon(self, task: Task, reason: str) -> None:
        super()._abandon(task, reason)
        if task in self._postponed:
            self._postponed.remove(task)
            self._dismiss(task)
