"""One index in service: its engine, the lock around it, and the log that it follows."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from app.service.config import ServiceConfig
from app.service.rwlock import ReadersWriterLock
from indexer.cancel import Cancel
from indexer.updates import Update
from queries.engine import Engine
from storage.errors import Unavailable
from storage.log import Entry, Log
from storage.pointer import Pointer
from storage.receipts import Receipt
from storage.state import GraphState


class View(NamedTuple):
    """One version of a graph, unchanged for as long as the view is open."""

    engine: Engine
    version: int
    identity: str  # equal only where history, index settings and version are all equal


class Serving:
    """Any thread may read. Everything else is for one thread at a time."""

    def __init__(
        self,
        state: GraphState,
        pointer: Pointer,
        log: Log,
        config: ServiceConfig,
        on_applied: Callable[[float], None],
    ) -> None:
        self.state, self.pointer, self.log = state, pointer, log
        self.broken = False  # an update stopped halfway, and the index has to be loaded again
        self.updated = False
        self._settings = settings = state.index.settings
        self._history = f"{pointer.log}:{settings.forests}:{settings.meta_alpha}:{settings.seed}"
        self._config, self._on_applied = config, on_applied
        self._lock = ReadersWriterLock()
        self._unsaved_edges, self._saved_at = 0, time.monotonic()
        state.index.forests.budget = config.forest_cache_bytes
        self.engine = Engine(state.index)

    @contextmanager
    def reading(self, cancel: Cancel) -> Iterator[View]:
        with self._lock.reading(cancel):
            if self.broken:
                raise Unavailable("the graph is being loaded again, after an update failed")
            version = self.state.version
            yield View(self.engine, version, f"{self._history}:{version}")

    def apply(self, entry: Entry, update: Update) -> Receipt:
        """Apply an entry that is in the log."""
        if self.state.version <= self.pointer.version:
            self._saved_at = time.monotonic()
        with self._lock.writing():
            started = time.perf_counter()
            try:
                receipt = self.state.apply(entry, update)
            except BaseException:
                self.broken = True
                raise
            seconds = time.perf_counter() - started
        self.updated = True
        self._unsaved_edges += len(entry.delete) + len(entry.insert)
        self._on_applied(seconds)
        return receipt

    def catch_up(self) -> None:
        for row in self.log.rows(self.state.version):
            entry = Entry.decode(*row)
            self.apply(entry, self.state.plan(entry))

    def notice(self, pointer: Pointer) -> None:
        """Take note of the current pointer of the same log, whoever wrote it."""
        if pointer.snapshot != self.pointer.snapshot:
            self._unsaved_edges, self._saved_at = 0, time.monotonic()
        self.pointer = pointer

    @property
    def outdated(self) -> bool:
        """Whether the graph has been rebuilt with other settings."""
        return self.pointer.settings != self._settings

    @property
    def checkpoint_due(self) -> bool:
        unsaved, config = self.state.version - self.pointer.version, self._config
        return unsaved > 0 and (
            unsaved >= config.checkpoint_updates
            or self._unsaved_edges >= config.checkpoint_edges
            or time.monotonic() - self._saved_at >= config.checkpoint_seconds
        )
