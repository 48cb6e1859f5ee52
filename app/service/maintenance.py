"""Background work: warming indexes, checkpoints, mapping new snapshots, following other processes.

Each kind of work has one thread for all graphs. A graph marks itself dirty when something happens
to it, and only dirty graphs are looked at, so an idle graph costs nothing.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from app.service.follower import Status
from app.service.graph import LiveGraph
from app.service.memory import Busy
from indexer.cancel import Cancel
from indexer.errors import Cancelled, DamagedData, StackpprError, TooLarge
from storage.errors import Conflict, Unavailable, UnknownGraph, explained
from storage.logs.notifications import ChangeTokens, Listener
from storage.redis_link import RedisLink

logger = logging.getLogger("stackppr")

TICK = 0.1  # seconds between looks at the dirty graphs
_REST = 3  # after working on a graph, a thread rests for this many times the CPU time that it used
_RETRY = 5.0  # seconds before work that failed is tried again
_PAUSE = 2.0  # seconds without an update, or a query, after which the next is not expected soon
_REMAP_FACTOR = 50  # under steady updates, snapshots are mapped this many times their cost apart
_RETRY_REMAP = 60.0  # seconds before one that found no memory is tried again
_KEEP_SCRATCH = 10.0  # seconds that unused scratch memory is kept while queries go on
_POLL_LOG = 0.5  # seconds between reads of a log that other servers write to, or that has failed
_PROBE_REDIS = 1.0  # seconds between checks that Redis takes writes
_NOT_SAVED, _NOT_MAPPED = "has no new checkpoint", "cannot load its snapshot"
_NOT_REBUILT = "cannot load its rebuilt index"

Step = Callable[[], float | None]  # gives the seconds until its next run, or None for never
Visit = Callable[[LiveGraph], float | None]  # the same, for one graph


class _Schedule:
    """The graphs that one kind of work has to visit, and when."""

    def __init__(self, visit: Visit) -> None:
        self._visit = visit
        self._marked: set[LiveGraph] = set()
        self._due: dict[LiveGraph, float] = {}  # only this schedule's own thread uses it
        self.woken = threading.Event()

    def add(self, graphs: list[LiveGraph]) -> None:
        self._marked.update(graphs)
        self.woken.set()

    def run(self, stopping: threading.Event) -> float:
        """Wait until some graphs are due, and visit them."""
        soonest = min(self._due.values(), default=math.inf) - time.monotonic()
        self.woken.wait(min(max(soonest, 0), _RETRY))
        self.woken.clear()
        now = time.monotonic()
        self._due.update(dict.fromkeys(_take_all(self._marked), now))
        for graph in [graph for graph, at in self._due.items() if at <= now]:
            del self._due[graph]
            if stopping.is_set() or graph.status is Status.CLOSED:
                continue
            started = time.thread_time()
            if (seconds := self._visit(graph)) is not None:
                self._due[graph] = time.monotonic() + seconds
            if (rest := _REST * (time.thread_time() - started)) > 0.001:
                stopping.wait(rest)
        return 0


class Maintenance:
    """The background threads of one service."""

    def __init__(self, graphs: dict[str, LiveGraph]) -> None:
        self.dirty: set[LiveGraph] = set()  # graphs add themselves
        self.redis_trouble: StackpprError | None = None
        self.cancel = Cancel()
        self._graphs = graphs
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self._retry_at: dict[tuple[str, str], float] = {}  # by graph and kind of failure
        self._schedules = {
            "warm": _Schedule(self._warm),
            "checkpoint": _Schedule(self._checkpoint),
            "remap": _Schedule(self._remap),
        }

    def start(self, tokens: ChangeTokens | None, redis: RedisLink | None) -> None:
        """Start the threads, including any that listen to other workers and replicas."""
        self.repeat("dispatch", self._dispatch)
        for name, schedule in self._schedules.items():
            self.repeat(name, partial(schedule.run, self._stopping))
        if tokens:
            self.repeat("watch", partial(self._watch_workers, tokens))
        if redis:
            self.repeat("listen", partial(self._listen_to_replicas, Listener(redis)))
            self.repeat("probe", partial(self._probe_redis, redis, deque()))

    def stop(self) -> None:
        """Cancel the work that is under way, and wait for the threads to end."""
        self._stopping.set()
        self.cancel.cancel("the server is stopping")
        while self._threads:
            for schedule in self._schedules.values():
                schedule.woken.set()
            self._threads.pop().join()

    def repeat(self, name: str, step: Step) -> None:
        """Call `step` again and again, in a thread of its own."""

        def run() -> None:
            pause: float | None = 0.0
            while pause is not None and not self._stopping.wait(pause):
                try:
                    pause = step()
                except Exception:
                    logger.exception("background work failed: %s", name)
                    pause = _RETRY

        self._threads.append(threading.Thread(target=run, name=name, daemon=True))
        self._threads[-1].start()

    def _dispatch(self) -> float:
        """Do the work on dirty graphs that cannot block, and schedule the rest."""
        if graphs := _take_all(self.dirty):
            for graph in graphs:
                interval = _seconds_between_syncs(graph)
                if time.monotonic() - graph.synced_at > interval:
                    graph.follow()
                has_earlier_copies = graph.versions.drop_unused()
                if has_earlier_copies or (graph.problem and interval < math.inf):
                    graph.mark_dirty()
            for schedule in self._schedules.values():
                schedule.add(graphs)
        return TICK

    def _warm(self, graph: LiveGraph) -> float | None:
        """Do a slice of the work that makes an index's queries faster."""
        worked = False
        with suppress(StackpprError, MemoryError):
            worked = self._warm_current(graph)
        if worked:
            return 0
        return TICK if time.monotonic() - graph.used_at < _PAUSE else None

    def _warm_current(self, graph: LiveGraph) -> bool:
        # A pin waits for a moment before it first checks its Cancel. So this one waits out a
        # commit, which under a stream is nearly always there, but a stuck graph does not keep it.
        impatient = Cancel()
        impatient.cancel("the graph's writer is busy")
        pin = graph.versions.pin(impatient)
        try:
            if pin.copy is None:
                return False
            if time.monotonic() - graph.queried_at > TICK:
                pin.copy.engine.shed()
            else:  # a steady load overlaps two queries now and then, and scratch is dear to make
                pin.copy.engine.shed(_KEEP_SCRATCH)
            task = pin.copy.index.background_task()
        finally:
            graph.versions.unpin(pin)
        if task:  # it works on a frozen graph, and needs no pin
            task(self.cancel)
        return task is not None

    def _checkpoint(self, graph: LiveGraph) -> float | None:
        snapshots = graph.snapshots
        if graph.short_of_memory:
            graph.short_of_memory = False
            if snapshots.can_free_memory:
                return self._attempt(graph, snapshots.free_memory, _NOT_SAVED)
        seconds = snapshots.seconds_until_checkpoint()
        if seconds != 0:
            return seconds
        return self._attempt(graph, snapshots.write_due_checkpoint, _NOT_SAVED)

    def _remap(self, graph: LiveGraph) -> float | None:
        """Map a rebuild at once, and a checkpoint as soon as that costs a small share of time."""
        if not graph.has_newer_snapshot:
            return None
        if graph.was_rebuilt:
            return self._attempt(graph, graph.remap, _NOT_REBUILT)
        due_at = min(
            graph.changed_at + _PAUSE, graph.mapped_at + _REMAP_FACTOR * graph.load_seconds
        )
        if (seconds := due_at - time.monotonic()) > 0:
            return seconds

        def remap_if_room(cancel: Cancel) -> None:
            try:
                graph.remap(cancel, wait=0)
            except (TooLarge, Busy):  # no harm: the copy in service is as good
                self._retry_at[graph.name, _NOT_MAPPED] = time.monotonic() + _RETRY_REMAP

        return self._attempt(graph, remap_if_room, _NOT_MAPPED)

    def _attempt(self, graph: LiveGraph, work: Callable[[Cancel], object], failure: str) -> float:
        """Do work on a snapshot, report its failure, and give the seconds until the next visit."""
        key = graph.name, failure
        if (left := self._retry_at.get(key, 0) - time.monotonic()) > 0:
            return left
        self._retry_at.pop(key, None)
        if not graph.writer_lock.acquire(timeout=TICK):  # a stuck graph must not keep this thread
            return _POLL_LOG
        graph.writer_lock.release()
        try:
            work(self.cancel)
        except (Conflict, UnknownGraph, Cancelled):
            pass  # another process or a rebuild is saving it, it is gone, or we are stopping
        except Exception as raised:
            error = explained(raised)
            kind = DamagedData if isinstance(error, DamagedData) else Unavailable
            graph.snapshots.problem = kind(f"graph {graph.name!r} {failure}: {error}")
            logger.error("%s", graph.snapshots.problem)
            self._retry_at[key] = time.monotonic() + _RETRY
        else:
            graph.snapshots.problem = None
        return TICK

    def _watch_workers(self, tokens: ChangeTokens) -> float:
        """Apply other workers' updates, so that a query finds little to catch up on."""
        if slots := tokens.changed():
            for graph in list(self._graphs.values()):
                if graph.slot in slots and graph.stale:
                    graph.follow()
        return TICK

    def _listen_to_replicas(self, listener: Listener) -> float:
        try:
            names = listener.wait(3 * TICK)
        except Unavailable:
            return TICK
        for name in list(self._graphs) if names is None else names:
            if graph := self._graphs.get(name):
                graph.follow()
        return 0

    def _probe_redis(self, redis: RedisLink, unchecked: deque[LiveGraph]) -> float:
        """Find what no notification tells of: a failover, or a Redis that has lost a log."""
        before = self.redis_trouble
        try:
            redis.check_writable()
        except Unavailable as error:
            self.redis_trouble = Unavailable(*error.args)
            if not before:
                logger.error("updates are refused: %s", error)
        else:
            self.redis_trouble = None
            if before:
                logger.info("Redis takes updates again")
        if not unchecked:
            unchecked.extend(graph for graph in list(self._graphs.values()) if graph.current)
        if unchecked:
            unchecked.popleft().follow()
        return _PROBE_REDIS


def _take_all(graphs: set[LiveGraph]) -> list[LiveGraph]:
    """Empty a set that other threads are adding to."""
    return [graphs.pop() for _ in range(len(graphs))]


def _seconds_between_syncs(graph: LiveGraph) -> float:
    """Return the seconds between background reads of a dirty graph's log, or inf for none."""
    remote = graph.backend.has_remote_writers
    if graph.status is Status.BEHIND or (graph.status is Status.SERVING and remote):
        return _POLL_LOG
    if graph.status is Status.FAILED:
        may_pass = isinstance(graph.problem, Unavailable | Busy)
        may_be_mended = remote and isinstance(graph.problem, DamagedData)  # by `recover`, say
        if may_pass or may_be_mended:
            return _RETRY
    return math.inf
