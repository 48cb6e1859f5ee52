"""One index in service: its engine, the lock around it, and the log that it follows."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from app.service import memory
from app.service.config import ServiceConfig
from app.service.rwlock import GRACE, Crowded, ReadersWriterLock
from indexer.cancel import NEVER, Cancel
from queries.engine import Engine
from storage.errors import Unavailable
from storage.manifest import Manifest
from storage.state import UpdateGroup
from storage.store import GraphStore

_LONGEST_TURN = 0.1  # seconds that catching up may keep queries out
_LONGEST_REPLAY = 2.0  # seconds of repairs that a restart should have to repeat
_REPLAY_UPDATE, _REPLAY_ROW = 6e-5, 4e-6  # seconds that a load spends on each, roughly
_CONTENDED = 4  # times as long that a load takes beside slow queries
_QUICK_LOAD = 0.15  # seconds that a write may wait for another index,
_WORTH_KEEPING = 1.0  # rather than make a query start again that has run for this long
_QUIET = 1.0  # seconds without an update, after which the next is not expected soon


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
    identity: str  # equal only where history, build and version are all equal


class Serving:
    """Any thread may read. Everything else is for one thread at a time."""

    def __init__(
        self,
        store: GraphStore,
        manifest: Manifest,
        config: ServiceConfig,
        like: "Serving | None" = None,
        check: bool = True,
    ) -> None:
        """Load a snapshot, without its log. `like` is an earlier index of the same graph."""
        started = time.thread_time()
        self.state = store.load(manifest, check)
        self.load_seconds: float = time.thread_time() - started
        self.state.index.forests.budget = config.forest_cache_bytes
        self.state.index.forests.room = _room_for_forests
        self.state.index.projections.room = _room_for_projection
        self.engine: Engine = Engine(self.state.index, like=like.engine if like else None)
        self.origin = self.manifest = manifest  # that of the snapshot loaded, and the latest
        self.log, self.lock = store.log(manifest), ReadersWriterLock()
        self.broken = False  # an update stopped halfway, and the index has to be loaded again
        self.crowded = False  # slow readers have it, and updates go on in another
        self.staying = False  # there is no other to be had, so updates wait for them
        self.on_applied: Callable[[UpdateGroup, float], None] | None = None
        self._store, self._config, self._unsaved = store, config, _Unsaved()
        self._history = _history(manifest)
        self.loaded_at, self.changed_at = time.monotonic(), -_QUIET

    @contextmanager
    def reading(self, cancel: Cancel) -> Iterator[View]:
        with self.lock.reading(cancel):
            if self.broken:
                raise Unavailable("the graph is being loaded again, after an update failed")
            version = self.state.version
            yield View(self.engine, version, f"{self._history}:{version}")

    def apply(self, batch: UpdateGroup) -> None:
        """Apply entries that are in the log. May raise Crowded."""
        with self._writing():
            self._apply(batch)

    def catch_up(self, cancel: Cancel = NEVER) -> None:
        """Apply the rest of the log, keeping the lock for about as long as it took to get it.

        With one batch a turn, a replica that is busy with queries would fall ever further behind.
        """
        batches = self.state.batches(self.log.entries(self.state.version))
        for batch in batches:
            cancel.check()
            asked = time.monotonic()
            with self._writing():
                until = time.monotonic() + min(time.monotonic() - asked, _LONGEST_TURN)
                self._apply(batch)
                while time.monotonic() < until and (later := next(batches, None)):
                    self._apply(later)

    def notice(self, manifest: Manifest) -> bool:
        """Take note of the current manifest, whoever wrote it. False if it is another history's."""
        if manifest.log != self.manifest.log:
            if manifest.snapshot != self.manifest.snapshot:
                return False
            self.log.close()  # it was moved, with all its entries
            self.log = self._store.log(manifest)
            if not self.outdated:
                self._history = _history(manifest)
        elif manifest.snapshot != self.manifest.snapshot:
            self._unsaved = _Unsaved()
        self.manifest = manifest
        return True

    def inherit(self, old: "Serving") -> None:
        """Take over the adapted forests of an index at the same version, unless it is in use."""
        equal = (old._history, old.state.version) == (self._history, self.state.version)
        if equal and not old.broken and old.lock.longest_visit() < GRACE:
            with suppress(Crowded), old.lock.writing(patience=0):
                self.state.index.inherit(old.state.index)
        self.changed_at = old.changed_at

    @property
    def quiet(self) -> bool:
        return time.monotonic() - self.changed_at > _QUIET

    @property
    def outdated(self) -> bool:
        """Whether the graph has been rebuilt."""
        now, then = self.manifest, self.origin
        return (now.build, now.settings) != (then.build, then.settings)

    @property
    def superseded(self) -> bool:
        """Whether there is a later snapshot, whose pages could stand in for those changed here."""
        return self.manifest.snapshot != self.origin.snapshot

    @property
    def checkpoint_due(self) -> bool:
        unsaved, config = self.state.version - self.manifest.version, self._config
        return unsaved > 0 and (
            unsaved >= config.checkpoint_updates
            or self._unsaved.edges >= config.checkpoint_edges
            or self._unsaved.seconds >= _LONGEST_REPLAY
            or time.monotonic() - self._unsaved.since >= config.checkpoint_seconds
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Waits for slow readers about as long as it would take to load another index."""
        unsaved = max(0, self.state.version - self.manifest.version)
        replay = _REPLAY_UPDATE * unsaved + _REPLAY_ROW * self._unsaved.edges
        reload = _CONTENDED * (self.load_seconds + replay)
        try:
            if (
                reload < _QUICK_LOAD
                and not self.staying
                and self.lock.longest_visit() > _WORTH_KEEPING
            ):
                raise Crowded
            with self.lock.writing(None if self.staying else reload):
                self.staying = False
                yield
        except Crowded:
            self.crowded = True
            raise

    def _apply(self, batch: UpdateGroup) -> None:
        if self.state.version <= self.manifest.version:
            self._unsaved = _Unsaved()
        started = time.perf_counter()
        try:
            self.state.commit(batch)
        except BaseException:
            self.broken = True
            raise
        seconds = time.perf_counter() - started
        self._unsaved.edges += sum(entry.changes.size for entry in batch.entries)
        self._unsaved.seconds += seconds
        self.changed_at = time.monotonic()
        if self.on_applied:
            self.on_applied(batch, seconds)


def _room_for_forests(size: int, cancel: Cancel) -> memory.Reservation:
    return memory.reserve(size, "the forests for this alpha", cancel, stays=True)


def _room_for_projection(size: int, cancel: Cancel) -> memory.Reservation:
    return memory.reserve(size, "this query's projection", cancel, stays=True)


def _history(manifest: Manifest) -> str:
    settings = manifest.settings  # format 1 has no build id
    return (
        f"{manifest.log}:{manifest.build}:{settings.forests}:{settings.meta_alpha}:{settings.seed}"
    )
