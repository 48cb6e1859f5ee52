"""Group commit. The updates that arrive during one commit share the next one's sync and repair."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import nullcontext, suppress
from itertools import accumulate
from typing import NamedTuple

from app.service.follower import Follower
from app.service.memory import Busy
from app.service.rwlock import Crowded
from app.service.serving import Serving
from indexer.errors import DamagedData, StackpprError
from storage.errors import Conflict, DiskFull, Unavailable
from storage.logs.log import BATCH, Entry
from storage.logs.receipts import Receipt
from storage.manifest import FORMAT
from storage.redis_link import RedisFull
from storage.state import MOST_ROWS, UpdateGroup

_CONTENTION_LIMIT = 20.0  # seconds that a group goes on trying for its turn
_RETRY = 0.0005
_REMEMBERED = 30.0  # seconds that a lack of room counts as trouble, if no update succeeds

Outcome = Receipt | Exception
Remedies = Callable[[], Iterator[object]]  # each step may have made room in Redis


class _Request(NamedTuple):
    entry: Entry
    future: Future[Receipt]


class Committer:
    """One graph's queue of updates. It has a thread only while there is work."""

    def __init__(self, graph: Follower, threads: Executor, remedies: Remedies) -> None:
        self._graph, self._threads, self._remedies = graph, threads, remedies
        self._queue: deque[_Request] = deque()
        self._lock = threading.Lock()
        self._running = self._poked = False
        self._refusal: tuple[StackpprError, float] | None = None

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def refusal(self) -> StackpprError | None:
        """Why the log has lately had no room for updates."""
        refusal = self._refusal
        return refusal[0] if refusal and time.monotonic() - refusal[1] < _REMEMBERED else None

    def submit(self, entry: Entry) -> Future[Receipt]:
        if self._graph.closed:
            raise self._graph.failure()
        request = _Request(entry, Future())
        with self._lock:
            if len(self._queue) >= self._graph.config.max_queue:
                raise Busy(
                    f"the update queue of graph {self._graph.name!r} is full: try again shortly"
                )
            self._start()
            self._queue.append(request)
        return request.future

    def poke(self) -> None:
        """Have the log read soon."""
        with self._lock, suppress(Unavailable):
            self._poked = True
            self._start()

    def _start(self) -> None:
        if not self._running:
            try:
                self._threads.submit(self._run)
            except RuntimeError:
                raise Unavailable("the server is stopping, or cannot start a thread") from None
            self._running = True

    def _run(self) -> None:
        """One round, after which other graphs get their turn at the threads."""
        with self._lock:
            poked, self._poked = self._poked, False
            taken = [self._queue.popleft() for _ in range(min(len(self._queue), BATCH))]
        requests = [each for each in taken if each.future.set_running_or_notify_cancel()]
        if poked:
            with suppress(StackpprError):  # it is kept as the graph's problem
                self._graph.sync()
        while requests:
            entries = _next_group(requests)
            try:
                outcomes = self._commit(entries)
            except Exception as error:
                outcomes = [error] * len(entries)
            for (_, future), outcome in zip(requests, outcomes, strict=False):
                if isinstance(outcome, Exception):
                    future.set_exception(outcome)
                else:
                    future.set_result(outcome)
            del requests[: len(outcomes)]
        with self._lock:
            self._running = False
            try:
                if self._queue or self._poked:
                    self._start()
            except Unavailable as error:
                while self._queue:
                    if (future := self._queue.pop().future).set_running_or_notify_cancel():
                        future.set_exception(error)

    def _commit(self, entries: list[Entry]) -> list[Outcome]:
        """The outcomes of one or more of the first entries.

        If this raises Unavailable, they may yet be in the log.
        """
        remedies, deadline = self._remedies(), time.monotonic() + _CONTENTION_LIMIT
        look = bool(self._graph.config.redis_url)
        while time.monotonic() < deadline:
            try:
                with self._graph.changing:
                    if outcomes := self._attempt(entries, look):
                        return outcomes
            except Conflict:
                pass  # another worker has the turn
            except (RedisFull, DiskFull) as error:
                if isinstance(error, DiskFull) or next(remedies, None) is None:
                    self._refusal = type(error)(*error.args), time.monotonic()
                    raise
                deadline = time.monotonic() + _CONTENTION_LIMIT
            else:
                look = True
            time.sleep(_RETRY)
        raise Unavailable(f"graph {self._graph.name!r} is busy with changes from other processes")

    def _attempt(self, entries: list[Entry], look: bool) -> list[Outcome] | None:
        """Validate, log, apply. None if the log was not as this process last saw it."""
        graph, started, replica = self._graph, time.monotonic(), bool(self._graph.config.redis_url)
        serving = graph.serving
        if look or serving is None or graph.problem or serving.broken:
            serving = graph.sync()
        if graph.problem:
            raise graph.failure()
        if serving.manifest.format < FORMAT:
            graph.store.move_log(to_redis=replica, upgrade=True)
            return None
        try:
            # Redis orders its writers by itself.
            with nullcontext() if replica else graph.store.locks.write():
                if not (replica or self._is_current(serving)):
                    return None
                batch, outcomes = _planned(serving, entries)
                patience = min(0.25 + 3 * (time.monotonic() - started), _CONTENTION_LIMIT / 2)
                if not self._log(serving, batch, outcomes, patience):
                    return None
        except DamagedData:
            if not graph.holds_all(serving):
                raise
            graph.start_anew(serving)
            return None
        if batch.entries:
            self._refusal = None
            try:
                serving.apply(batch)
            except Crowded:
                graph.sync()
            finally:
                graph.stir()
        return outcomes

    def _is_current(self, serving: Serving) -> bool:
        """Catch up within the turn, or a worker with a quicker client could always be first."""
        try:
            if serving.crowded or self._graph.store.manifest() != serving.manifest:
                return False
            if self._graph.stale:
                serving.catch_up()
        except (StackpprError, Crowded):
            return False  # `sync` knows what to do
        return True

    def _log(
        self, serving: Serving, batch: UpdateGroup, outcomes: list[Outcome], patience: float
    ) -> bool:
        version = serving.state.version
        if batch.entries:
            if not serving.log.append(version, batch.entries, patience):
                return False
        elif any(isinstance(outcome, Receipt) for outcome in outcomes):
            serving.log.confirm(version)  # retries, whose first answer may never have been sent
        else:
            return True
        self._graph.announce()
        return True


def _next_group(requests: list[_Request]) -> list[Entry]:
    """A large update goes alone, so that no other fails for its size."""
    entries = [request.entry for request in requests]
    fitting = sum(rows <= MOST_ROWS for rows in accumulate(e.changes.size for e in entries))
    return entries[: max(fitting, 1)]


def _planned(serving: Serving, entries: list[Entry]) -> tuple[UpdateGroup, list[Outcome]]:
    batch = serving.state.batch()
    outcomes: list[Outcome] = []
    for entry in entries:
        try:
            if (receipt := batch.add(entry)) is None:
                break
            outcomes.append(receipt)
        except Exception as error:
            outcomes.append(error)
    return batch, outcomes
