"""Making room in a Redis that is out of memory, so that updates can go on."""

import time
from collections.abc import Callable, Container, Iterator
from contextlib import suppress

from app.service.graph import LiveGraph
from indexer.errors import StackpprError
from storage import result_cache
from storage.directory import DataDirectory
from storage.errors import Conflict
from storage.store import GraphStore

_FUTILE = 1.0  # seconds before another attempt on a Redis that other data has filled


class RedisSpace:
    """Frees memory in Redis by clearing the result cache, trimming logs and saving graphs."""

    def __init__(
        self,
        directory: DataDirectory,
        graph: Callable[[str], LiveGraph],
        failing: Callable[[], Container[str]],
    ) -> None:
        """`graph` finds a graph by its name, and `failing` names the graphs that are in trouble."""
        self._directory = directory
        self._graph = graph
        self._failing = failing
        self._futile_until = 0.0

    def make_room(self) -> Iterator[str]:
        """Free memory in steps, cheapest first, and yield after each so the caller can retry."""
        assert self._directory.redis
        result_cache.clear(self._directory.redis)
        yield "cache"
        if time.monotonic() < self._futile_until:
            return
        pending = self._trim_logs()
        yield "trimmed"
        for name in sorted(pending, key=pending.__getitem__, reverse=True):
            with suppress(StackpprError):
                self._empty_log(self._graph(name))
            yield name
        self._futile_until = time.monotonic() + _FUTILE

    def _trim_logs(self) -> dict[str, int]:
        """Trim each log up to its snapshot, and count the updates that a checkpoint would free."""
        pending, failing = {}, self._failing()
        for name in self._directory.names():
            with suppress(StackpprError):
                store = GraphStore(self._directory, name)
                manifest = store.manifest()
                if manifest.redis:
                    store.trim(manifest.version, manifest.log)
                # A graph may be failing because its SQLite log is too long to move to Redis.
                if (count := store.pending(manifest)) and (manifest.redis or name in failing):
                    pending[name] = count
        return pending

    def _empty_log(self, graph: LiveGraph) -> None:
        with suppress(Conflict):
            graph.checkpoint()
        with graph.store.locks.snapshot(wait=_FUTILE):  # another process may be writing one
            manifest = graph.store.manifest()
        graph.store.trim(manifest.version, manifest.log)
