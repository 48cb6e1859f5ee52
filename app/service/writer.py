"""A graph's writer, which plans updates, reserves their memory, logs them and applies them.

It uses group commit: the updates that arrive during one commit share the next one's sync and edit.
A commit costs about as much for one update as for fifty. So while several clients are writing, a
group also waits a little for more, as with PostgreSQL's `commit_delay`. A lone client never waits.
"""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from app.service import memory
from app.service.follower import Follower, Status
from app.service.loaded import LoadedIndex
from app.service.memory import Busy
from app.service.snapshots import Snapshots
from app.service.versions import GRACE
from indexer.errors import DamagedData, StackpprError, TooLarge
from storage.errors import Conflict, DiskFull, Unavailable
from storage.logs.log import BATCH, Entry
from storage.logs.receipts import Receipt
from storage.manifest import FORMAT
from storage.redis_link import RedisFull
from storage.state import UpdateGroup

logger = logging.getLogger("stackppr")

_CONTENTION_LIMIT = 20.0  # seconds that a group goes on trying while other processes write
_RETRY = 0.0005  # seconds between those tries
_TROUBLE_LASTS = 30.0  # seconds that a full log counts as trouble, unless an update succeeds
_LONGEST_RUN = 0.1  # seconds after which other graphs get their turn at the threads
# A group waits in steps, for as long as each step brings more updates. The steps, in seconds, are
# longer while queries run, which then get the time that fewer commits save.
_DELAY_STEP, _DELAY_STEP_BESIDE_QUERIES, _MOST_DELAY_STEPS = 0.0005, 0.003, 5
_QUERIES_RUNNING = 0.05  # seconds since the latest query, within which more are expected
# After a wait of this many seconds, silence from this many clients means that all are blocked.
_LONG_WAIT, _MANY_CLIENTS = 0.01, 8

Outcome = Receipt | Exception
Answer = Future[Receipt] | asyncio.Future[Receipt]
MakeRoom = Callable[[], Iterator[object]]  # each step of the iterator may have made room in Redis


class _Request(NamedTuple):
    entry: Entry
    answer: Answer


@dataclass
class _Commit:
    """What is carried from one attempt at a commit to the next."""

    entries: list[Entry]
    reserved: memory.Reservation
    room_steps: Iterator[object]
    sync_first: bool = False
    freed: bool = False  # a checkpoint has been tried, to give memory back


class _NeedsMemory(Exception):
    """A group's memory is not free at once. It is waited for with no lock held."""

    def __init__(self, size: int, entries: int, graph_bytes: int) -> None:
        self.size = size
        self.entries = entries
        self.graph_bytes = graph_bytes


class Writer:
    """One graph's queue of updates. It has a thread only while there is work."""

    def __init__(
        self, graph: Follower, snapshots: Snapshots, threads: Executor, make_room: MakeRoom
    ) -> None:
        self._graph = graph
        self._snapshots = snapshots
        self._threads = threads
        self._make_room = make_room
        self._queue: deque[_Request] = deque()
        self._queue_lock = threading.Lock()
        self._running = False
        self._sync_wanted = False
        self._last_taken = 0  # updates; more than one means that several clients are writing
        self._last_answered_at = self._last_arrival_at = 0.0
        self._blocked_clients = 0  # set while queries wait for one more commit
        self._refusal: tuple[StackpprError, float] | None = None

    @property
    def waiting(self) -> int:
        """The number of updates in the queue."""
        return len(self._queue)

    @property
    def refusal(self) -> StackpprError | None:
        """The error of a full disk or a full Redis, if that has lately refused an update."""
        refusal = self._refusal
        return refusal[0] if refusal and time.monotonic() - refusal[1] < _TROUBLE_LASTS else None

    def submit(self, entry: Entry, answer: Answer) -> None:
        """Queue an update without waiting. Its receipt or its error goes to `answer`."""
        graph = self._graph
        if graph.status is Status.CLOSED:
            raise graph.failure()
        with self._queue_lock:
            if len(self._queue) >= graph.config.max_queue:
                raise Busy(f"the update queue of graph {graph.name!r} is full: try again shortly")
            self._last_arrival_at = time.monotonic()
            self._queue.append(_Request(entry, answer))  # first, or the thread finds no work
            try:
                self._start()
            except Unavailable:
                self._queue.pop()
                raise

    def request_sync(self) -> None:
        """Have the log read soon, without waiting for it."""
        with self._queue_lock, suppress(Unavailable):
            self._sync_wanted = True
            self._start()

    def _start(self) -> None:
        if not self._running:
            try:
                self._threads.submit(self._run)
            except RuntimeError:
                raise Unavailable("the server is stopping, or cannot start a thread") from None
            self._running = True

    def _run(self) -> None:
        until = time.monotonic() + _LONGEST_RUN
        while (self._queue or self._sync_wanted) and time.monotonic() < until:
            if self._last_taken > 1 and not self._sync_wanted:
                self._let_group_grow()
            self._drain_queue()
            if self._blocked_clients:
                self._commit_one_more_group()
        with self._queue_lock:
            self._running = False
            try:
                if self._queue or self._sync_wanted:
                    self._start()
            except Unavailable as error:
                while self._queue:
                    _deliver(self._queue.pop().answer, error)

    def _note_wait(self, seconds: float) -> None:
        """Hold back new queries for one more commit, if a query has kept every client waiting.

        Otherwise each client could write only once for each query, however long those take.
        """
        silent = time.monotonic() - self._last_arrival_at
        clients = self._last_taken + len(self._queue)
        if seconds > _LONG_WAIT and clients >= _MANY_CLIENTS and silent > seconds / 2:
            self._graph.versions.defer_readers(min(seconds, GRACE))
            self._blocked_clients = clients

    def _commit_one_more_group(self) -> None:
        """Commit the next updates of the clients that were waiting, once they have come back."""
        until = time.monotonic() + _MOST_DELAY_STEPS * _DELAY_STEP_BESIDE_QUERIES
        try:
            while len(self._queue) < self._blocked_clients and time.monotonic() < until:
                time.sleep(2 * _DELAY_STEP)
            self._drain_queue()
        finally:
            self._blocked_clients = 0
            self._graph.versions.resume_readers()

    def _let_group_grow(self) -> None:
        """Wait a few milliseconds while updates keep arriving, so that they share one commit."""
        queried_lately = time.monotonic() - self._graph.queried_at < _QUERIES_RUNNING
        beside_queries = queried_lately or self._graph.versions.pinned
        step = _DELAY_STEP_BESIDE_QUERIES if beside_queries else _DELAY_STEP
        # The last group's clients come back just after their answers. A group that left without
        # them would make them wait for a second query to end.
        until = self._last_answered_at + _MOST_DELAY_STEPS * step
        enough = min(BATCH, self._graph.config.max_queue) // 2
        before = 0
        while before < len(self._queue) < enough and time.monotonic() + step < until:
            before = len(self._queue)
            time.sleep(step)

    def _drain_queue(self) -> None:
        """Commit the updates that are waiting now, in as few groups as they allow."""
        with self._queue_lock:
            sync_wanted, self._sync_wanted = self._sync_wanted, False
            taken = [self._queue.popleft() for _ in range(min(len(self._queue), BATCH))]
        self._last_taken = len(taken)
        if sync_wanted:
            with suppress(StackpprError):  # it is kept as the graph's problem
                self._graph.sync()
        requests = [request for request in taken if not request.answer.cancelled()]
        while requests:
            entries = [request.entry for request in requests]
            try:
                outcomes = self._commit(entries)
            except Exception as error:
                outcomes = [error] * len(entries)
            for request, outcome in zip(requests, outcomes, strict=False):
                _deliver(request.answer, outcome)
            del requests[: len(outcomes)]
            self._last_answered_at = time.monotonic()

    def _commit(self, entries: list[Entry]) -> list[Outcome]:
        """Commit one or more of the first entries, and give their outcomes.

        If this raises `Unavailable`, they may yet be in the log.
        """
        with memory.Reservation(stays=True) as reserved:
            commit = _Commit(entries, reserved, self._make_room())
            deadline = time.monotonic() + _CONTENTION_LIMIT
            while time.monotonic() < deadline:
                try:
                    if outcomes := self._attempt_with_lock(commit):
                        return outcomes
                    commit.sync_first = True
                except Conflict:
                    pass  # another worker is appending
                except _NeedsMemory as need:
                    need.__traceback__ = None  # its frames hold a copy that may be replaced here
                    if refusal := self._find_memory(commit, need):
                        return [refusal]
                    deadline = time.monotonic() + _CONTENTION_LIMIT
                except (RedisFull, DiskFull) as error:
                    if isinstance(error, DiskFull) or next(commit.room_steps, None) is None:
                        self._refusal = type(error)(*error.args), time.monotonic()
                        raise
                    deadline = time.monotonic() + _CONTENTION_LIMIT
                time.sleep(_RETRY)
        raise Unavailable(f"graph {self._graph.name!r} is busy with changes from other processes")

    def _attempt_with_lock(self, commit: _Commit) -> list[Outcome] | None:
        lock = self._graph.writer_lock
        if not lock.acquire(blocking=False):
            commit.reserved.shrink(commit.reserved.size)  # its holder may be waiting for memory
            lock.acquire()
        try:
            return self._attempt(commit)
        finally:
            lock.release()

    def _attempt(self, commit: _Commit) -> list[Outcome] | None:
        """Try to commit once. Returns None if the graph was not as this process last saw it."""
        graph, started = self._graph, time.monotonic()
        serving = graph.status is Status.SERVING
        if commit.sync_first or graph.backend.has_remote_writers or not serving:
            graph.sync()
        if graph.problem:
            raise graph.failure()
        if graph.manifest.format < FORMAT:
            graph.backend.adopt(graph.store, upgrade=True)
            return None
        try:
            with graph.backend.appending(graph.store):
                if (current := self._latest_copy()) is None:
                    return None
                cpu_started = time.thread_time()
                group = current.state.plan(commit.entries)
                planning_seconds = time.thread_time() - cpu_started
                self._reserve(commit, group, current.stored_bytes)
                if not self._append(group, current.version, time.monotonic() - started):
                    return None
        except DamagedData as error:
            if not graph.restart_log(error):
                raise
            return None
        del current  # the writer may leave this copy behind
        if group.entries:
            self._refusal = None
            self._apply(group, planning_seconds)
        return group.outcomes

    def _latest_copy(self) -> LoadedIndex | None:
        """Give the current copy if it holds the whole log, or None if a full sync is needed.

        This catches up while other workers are kept from appending. Otherwise one with a quicker
        client could be first every time.
        """
        graph = self._graph
        try:
            assert graph.current
            graph.current.state.files.check()
            if graph.store.manifest() != graph.manifest:
                return None
            if graph.stale:
                graph.catch_up()
        except StackpprError:
            return None
        return graph.current

    def _reserve(self, commit: _Commit, group: UpdateGroup, graph_bytes: int) -> None:
        """Reserve a group's memory before it is logged, or raise `_NeedsMemory` without waiting."""
        size = group.nbytes * memory.processes()  # every worker applies every update
        missing = size - commit.reserved.size
        if missing <= 0:
            return
        must_free = not commit.freed and self._snapshots.must_free_memory_before(size)
        if must_free or not commit.reserved.try_grow(missing, graph_bytes):
            raise _NeedsMemory(size, len(group.outcomes), graph_bytes)

    def _find_memory(self, commit: _Commit, need: _NeedsMemory) -> StackpprError | None:
        """Try the next way to find memory for a group, and return an error if the last one fails.

        The ways are, in order: write and map a checkpoint, cut the group to its first update, and
        wait for other work to end.
        """
        if not commit.freed and self._snapshots.can_free_memory:
            commit.freed = True
            with suppress(StackpprError):
                self._snapshots.free_memory(wait=memory.PATIENCE)
        elif need.entries > 1:  # so that no update is refused for another's size
            commit.entries = commit.entries[:1]
        else:
            missing = need.size - commit.reserved.size
            try:
                commit.reserved.grow(missing, "this update", adds_to=need.graph_bytes)
            except (TooLarge, Busy) as error:
                return error.with_traceback(None)
        return None

    def _append(self, group: UpdateGroup, version: int, seconds_spent: float) -> bool:
        """Log a group after `version`. Returns False if another process has appended first."""
        graph = self._graph
        if group.entries:
            # A writer that loses gets the next turn, if it is back within this time.
            patience = min(0.25 + 3 * seconds_spent, _CONTENTION_LIMIT / 2)
            if not graph.log.append(version, group.entries, patience):
                return False
        elif any(isinstance(outcome, Receipt) for outcome in group.outcomes):
            graph.log.confirm(version)  # for retries, whose first writer may have been killed
        else:
            return True
        graph.announce()
        return True

    def _apply(self, group: UpdateGroup, planning_seconds: float) -> None:
        """Apply a group that is in the log. It has succeeded, whatever happens here."""
        graph, started = self._graph, time.thread_time()
        try:
            graph.apply(group, self._note_wait)
        except Exception:
            logger.exception("graph %r is loaded again, since an update failed midway", graph.name)
            graph.unload()
        graph.backlog.seconds += planning_seconds + time.thread_time() - started


def _deliver(answer: Answer, outcome: Outcome) -> None:
    if isinstance(answer, Future):
        _settle(answer, outcome)
    else:
        with suppress(RuntimeError):  # the loop has ended
            answer.get_loop().call_soon_threadsafe(_settle, answer, outcome)


def _settle(answer: Answer, outcome: Outcome) -> None:
    try:
        if isinstance(outcome, Exception):
            answer.set_exception(outcome)
        else:
            answer.set_result(outcome)
    except (InvalidStateError, asyncio.InvalidStateError):
        pass  # it was cancelled meanwhile
