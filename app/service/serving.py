"""One index in service: its engine, the lock around it, and the log that it follows."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from stackppr_server.app.service.config import ServiceConfig
from stackppr_server.app.service.rwlock import ReadersWriterLock
from stackppr_server.indexer.cancel import Cancel
from stackppr_server.indexer.updates import Update
from stackppr_server.queries.engine import Engine
from stackppr_server.storage.errors import Unavailable
from stackppr_server.storage.log import Entry, Log
from stackppr_server.storage.pointer import Pointer
from stackppr_server.storage.receipts import Receipt
from stackppr_server.storage.state import GraphState

_LONGEST_TURN = 0.1  # seconds that catching up may keep queries out
_LONGEST_REPLAY = 2.0  # seconds of repairs that a restart should have to repeat


@dataclass
class _Unsaved:
    """The updates since the snapshot."""

    edges: int = 0
    seconds: float = 0.0
    since: float = field(default_factory=time.monotonic)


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
        self._unsaved = _Unsaved()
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
        with self._lock.writing():
            return self._apply(entry, update)

    def catch_up(self) -> None:
        """Apply the rest of the log, keeping the lock for about as long as it took to get it.

        With one entry a turn, a replica that is busy with queries would fall ever further behind.
        """
        for rows in self.log.batches(self.state.version):
            entries = (Entry.decode(*row) for row in rows)
            for entry in entries:
                update, asked = self.state.plan(entry), time.monotonic()
                with self._lock.writing():
                    until = time.monotonic() + min(time.monotonic() - asked, _LONGEST_TURN)
                    self._apply(entry, update)
                    while time.monotonic() < until and (later := next(entries, None)):
                        self._apply(later, self.state.plan(later))

    def _apply(self, entry: Entry, update: Update) -> Receipt:
        if self.state.version <= self.pointer.version:
            self._unsaved = _Unsaved()
        started = time.perf_counter()
        try:
            receipt = self.state.apply(entry, update)
        except BaseException:
            self.broken = True
            raise
        seconds = time.perf_counter() - started
        self.updated = True
        self._unsaved.edges += entry.changes.size
        self._unsaved.seconds += seconds
        self._on_applied(seconds)
        return receipt

    def notice(self, pointer: Pointer) -> None:
        """Take note of the current pointer of the same log, whoever wrote it."""
        if pointer.snapshot != self.pointer.snapshot:
            self._unsaved = _Unsaved()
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
            or self._unsaved.edges >= config.checkpoint_edges
            or self._unsaved.seconds >= _LONGEST_REPLAY
            or time.monotonic() - self._unsaved.since >= config.checkpoint_seconds
        )
