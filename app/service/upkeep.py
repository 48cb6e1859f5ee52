"""Work in the background: index upkeep, checkpoints, and following other processes.

Each kind has one thread for all graphs, and looks only at those that something has happened to.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sized
from contextlib import suppress

from app.service import memory
from app.service.graph import LiveGraph
from app.service.serving import Serving
from indexer.cancel import Cancel
from indexer.errors import Cancelled, DamagedData, StackpprError
from storage.errors import Conflict, Unavailable, UnknownGraph, explained
from storage.logs.notifications import ChangeTokens, Listener
from storage.manifest import FORMAT
from storage.redis_link import RedisLink

logger = logging.getLogger("stackppr")

TICK = 0.1
_REST = 3  # upkeep and checkpoints rest this many times as long as they worked
_RETRY = 5.0  # seconds before a checkpoint that failed, or a damaged graph, is tried again
_ROUND = 5.0  # seconds between looks at every graph, for checkpoints that are due by age
_TENDED = 2.0  # seconds that upkeep goes on after a graph's last use: some waits for a pause
_REMAP = 60.0  # seconds that a graph under steady updates keeps its walks and its changed pages
_LOOK = 0.5  # seconds between a replica's looks at a graph that is in use or in trouble
_PROBE = 1.0  # and between its checks of Redis


class Upkeep:
    """Each step gives the seconds to wait before the next one."""

    def __init__(self, graphs: dict[str, LiveGraph], checkpoint_seconds: float) -> None:
        self.stirred: set[LiveGraph] = set()  # graphs add themselves
        self.redis_trouble: StackpprError | None = None
        self._graphs = graphs
        self._to_tend: dict[LiveGraph, float] = {}  # and until when
        self._to_save: dict[LiveGraph, float] = {}  # and not before when
        self._to_remap: dict[LiveGraph, float] = {}  # likewise
        self._round, self._round_at = min(_ROUND, checkpoint_seconds), time.monotonic()
        self._stopping, self.cancel = threading.Event(), Cancel()
        self._bell = threading.Condition()
        self._threads: list[threading.Thread] = []

    def start(self, board: ChangeTokens | None, link: RedisLink | None) -> None:
        self.repeat("dispatch", self._dispatch)
        self.repeat("maintain", self._maintain, self._to_tend)
        self.repeat("checkpoint", self._checkpoint, self._to_save)
        self.repeat("remap", self._remap, self._to_remap)
        if board:
            self.repeat("watch", lambda: self._watch(board))
        if link:
            listener, turns = Listener(link), deque[LiveGraph]()
            self.repeat("listen", lambda: self._listen(listener))
            self.repeat("probe", lambda: self._probe(link, turns))

    def stop(self) -> None:
        self._stopping.set()
        self.cancel.cancel("the server is stopping")
        self._ring()
        while self._threads:
            self._threads.pop().join()

    def repeat(self, name: str, step: Callable[[], float], work: Sized = (True,)) -> None:
        """The thread sleeps for as long as `work` is empty."""

        def run() -> None:
            pause = 0.0
            while not self._stopping.wait(pause):
                with self._bell:
                    self._bell.wait_for(lambda: len(work) or self._stopping.is_set())
                try:
                    pause = step() if len(work) else 0
                except Exception:
                    logger.exception("background work failed: %s", name)
                    pause = _RETRY

        self._threads.append(threading.Thread(target=run, name=name, daemon=True))
        self._threads[-1].start()

    def _ring(self) -> None:
        with self._bell:
            self._bell.notify_all()

    def _all(self) -> list[LiveGraph]:
        return list(self._graphs.values())

    def _watch(self, board: ChangeTokens) -> float:
        """A query checks for itself. This only keeps it from finding much to catch up on."""
        if slots := board.changed():
            for graph in self._all():
                if graph.slot in slots and graph.stale:
                    graph.follow()
        return TICK

    def _listen(self, listener: Listener) -> float:
        try:
            names = listener.wait(3 * TICK)
        except Unavailable:
            return TICK
        for graph in self._all() if names is None else filter(None, map(self._graphs.get, names)):
            graph.follow()
        return 0

    def _probe(self, link: RedisLink, turns: deque[LiveGraph]) -> float:
        """Find what no news tells of: a failover, or a Redis that has lost a log."""
        before = self.redis_trouble
        try:
            link.check_writable()
        except Unavailable as error:
            self.redis_trouble = Unavailable(*error.args)
            if not before:
                logger.error("updates are refused: %s", error)
        else:
            self.redis_trouble = None
            if before:
                logger.info("Redis takes updates again")
        turns.extend(() if turns else (graph for graph in self._all() if graph.serving))
        if turns:
            turns.popleft().follow()
        return _PROBE

    def _dispatch(self) -> float:
        """Hand the graphs that have stirred to the threads that have work for them."""
        now = time.monotonic()
        if now - self._round_at > self._round:
            self._round_at = now
            self.stirred.update(g for g in self._all() if (s := g.serving) and s.checkpoint_due)
        if not self.stirred:
            return TICK
        for graph in [self.stirred.pop() for _ in range(len(self.stirred))]:
            again = graph.spares.expire(at_once=graph.closed)
            if graph.closed:
                continue
            if (pause := _next_look(graph)) is not None:
                again |= graph.problem is not None
                if now - graph.synced_at > pause:
                    graph.follow()
            if serving := graph.serving:
                self._to_tend[graph] = now + _TENDED
                if serving.checkpoint_due:
                    self._to_save.setdefault(graph, 0.0)
                if serving.superseded:
                    self._to_remap.setdefault(graph, 0.0)
            if again:
                self.stirred.add(graph)
        self._ring()
        return TICK

    def _maintain(self) -> float:
        worked = 0.0
        for graph, until in self._to_tend.copy().items():
            started = time.monotonic()
            if (serving := graph.serving) and self._tend(serving):
                worked += time.monotonic() - started
            elif started > until:
                del self._to_tend[graph]
        return _REST * worked or TICK

    def _tend(self, serving: Serving) -> bool:
        """Do a slice of what makes an index's queries faster. False if there was none."""
        if serving.lock.shut:
            return False
        with suppress(StackpprError, MemoryError):
            with serving.reading(self.cancel) as view:
                view.engine.shed()
                index = view.engine.index
                worked, chore = index.tend(), index.forests.background_task()
            if chore:
                chore(self.cancel)
            return worked or chore is not None
        return False

    def _checkpoint(self) -> float:
        started = time.monotonic()
        for graph in _due(self._to_save):
            # Only a change moves a graph to the current format: until then, others may share it.
            serving = graph.serving
            if serving and serving.checkpoint_due and serving.manifest.format == FORMAT:
                self._attempt(graph, graph.checkpoint, "has no new checkpoint", self._to_save)
                return _REST * (time.monotonic() - started)
        return TICK

    def _remap(self) -> float:
        for graph in _due(self._to_remap):
            if (serving := graph.serving) and serving.superseded:
                old = time.monotonic() - serving.loaded_at > _REMAP
                if serving.outdated or serving.quiet or old:
                    self._attempt(graph, graph.swap, "cannot load its snapshot", self._to_remap)
                else:
                    self._to_remap[graph] = 0.0
        return TICK

    def _attempt(
        self,
        graph: LiveGraph,
        work: Callable[[Cancel], object],
        failing: str,
        later: dict[LiveGraph, float],
    ) -> None:
        if not graph.changing.acquire(timeout=TICK):  # a stuck graph must not keep this thread
            later[graph] = time.monotonic() + _LOOK
            return
        graph.changing.release()
        try:
            work(self.cancel)
        except (Conflict, UnknownGraph, Cancelled):
            pass  # another process or a rebuild is saving it, it is gone, or we are stopping
        except Exception as failure:
            error = explained(failure)
            kind = DamagedData if isinstance(error, DamagedData) else Unavailable
            graph.unsaved = kind(f"graph {graph.name!r} {failing}: {error}")
            logger.error("%s", graph.unsaved)
            later[graph] = time.monotonic() + _RETRY


def _due(graphs: dict[LiveGraph, float]) -> Iterator[LiveGraph]:
    """Takes each out as it comes."""
    now = time.monotonic()
    for graph, at in graphs.copy().items():
        if at <= now:
            del graphs[graph]
            yield graph


def _next_look(graph: LiveGraph) -> float | None:
    """The seconds after which a graph that has stirred should read its log unasked, if ever."""
    replica, problem = bool(graph.config.redis_url), graph.problem
    if serving := graph.serving:
        return 0 if serving.broken else _LOOK if replica or problem else None
    passing = isinstance(problem, Unavailable | memory.Busy)
    return _RETRY if passing or (replica and isinstance(problem, DamagedData)) else None
