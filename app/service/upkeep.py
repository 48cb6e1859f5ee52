"""Work in the background: index upkeep, checkpoints, and following other replicas."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from stackppr_server.app.service.graph import LiveGraph
from stackppr_server.indexer.cancel import Cancel
from stackppr_server.indexer.errors import DamagedData, StackpprError
from stackppr_server.storage.errors import Conflict, UnknownGraph
from stackppr_server.storage.redis_log import RedisLog

logger = logging.getLogger("stackppr")

TICK = 0.1
_REST = 3  # upkeep and checkpoints rest this many times as long as they worked
_RETRY = 5.0  # seconds before a checkpoint that failed, or a damaged graph, is tried again


class Upkeep:
    """Each step gives the seconds to wait before the next one, or None to end."""

    def __init__(self, graphs: Callable[[], list[LiveGraph]]) -> None:
        self._graphs = graphs
        self._stopping, self._cancel = threading.Event(), Cancel()
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        self.repeat("maintain", self._maintain)
        self.repeat("checkpoint", self._checkpoint)

    def stop(self) -> None:
        self._stopping.set()
        self._cancel.cancel("the server is stopping")
        while self._threads:
            self._threads.pop().join()

    def repeat(self, name: str, step: Callable[[], float | None]) -> None:
        def run() -> None:
            pause: float | None = 0
            while pause is not None and not self._stopping.wait(pause):
                try:
                    pause = step()
                except Exception:
                    logger.exception("background work failed: %s", name)
                    pause = _RETRY

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def follow(self, graph: LiveGraph) -> None:
        """Apply other replicas' changes as they come. Trouble is logged as it starts and ends."""
        trouble = ""

        def step() -> float | None:
            nonlocal trouble
            if graph not in self._graphs():
                return None
            try:
                serving = graph.follow()
            except UnknownGraph:
                return TICK
            except StackpprError as error:
                if error.code != trouble:
                    logger.error("graph %r cannot follow its log: %s", graph.name, error)
                trouble = error.code
                return _RETRY if isinstance(error, DamagedData) and not graph.serving else TICK
            if trouble:
                logger.info("graph %r follows its log again", graph.name)
            trouble = ""
            if isinstance(serving.log, RedisLog):
                serving.log.wait(serving.state.version, TICK)
            return 0

        self.repeat(f"follow-{graph.name}", step)

    def _maintain(self) -> float:
        worked = 0.0
        for graph in self._graphs():
            with suppress(StackpprError), graph.reading(cancel=self._cancel) as view:
                started = time.perf_counter()
                if view.engine.index.maintain(self._cancel):
                    worked += time.perf_counter() - started
        return _REST * worked or TICK

    def _checkpoint(self) -> float:
        started, pause = time.monotonic(), TICK
        for graph in self._graphs():
            if (serving := graph.serving) is None or self._stopping.is_set():
                continue
            try:
                if serving.broken or serving.outdated:
                    graph.follow()
                elif serving.checkpoint_due:
                    graph.checkpoint()
            except (Conflict, UnknownGraph):
                pass  # another process or a rebuild is saving the graph, or it is gone
            except StackpprError as error:
                logger.error("graph %r has no new checkpoint: %s", graph.name, error)
                pause = _RETRY
        return max(pause, _REST * (time.monotonic() - started))
