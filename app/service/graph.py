"""A named graph in service: the entry point for its queries and updates."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

from app.service import info
from app.service.config import ServiceConfig
from app.service.follower import Follower, Status
from app.service.info import GraphInfo
from app.service.loaded import View
from app.service.snapshots import Snapshots
from app.service.versions import Pin
from app.service.writer import MakeRoom, Writer
from indexer.cancel import NEVER, Cancel
from indexer.errors import DamagedData, InvalidInput, StackpprError
from indexer.projections.projection import Projection
from indexer.updates.changes import Changes
from storage.errors import FilesChanged
from storage.logs.backends import LogBackend
from storage.logs.log import Entry
from storage.logs.receipts import Receipt, digest
from storage.store import GraphStore

T = TypeVar("T")
MAX_KEY_LENGTH = 255
_IDLE = 60.0  # seconds without a request, after which a graph is unloaded if memory is short


class LiveGraph(Follower):
    """A graph that follows its log, answers queries, and takes updates."""

    def __init__(
        self,
        store: GraphStore,
        config: ServiceConfig,
        backend: LogBackend,
        threads: Executor,
        make_room: MakeRoom,
        dirty: "set[LiveGraph]",
    ) -> None:
        """Set up a graph that is not loaded yet.

        `threads` run its commits. It adds itself to `dirty` when it may need maintenance.
        """
        super().__init__(store, config, backend, lambda: dirty.add(self))
        self.snapshots = Snapshots(self)
        self.writer = Writer(self, self.snapshots, threads, make_room)
        self.short_of_memory = False  # maintenance is to free the pages that updates have changed
        self._new_projections = threading.Lock()  # see `queue_for`

    @property
    def trouble(self) -> StackpprError | None:
        """What an operator should know of, whether or not the graph still answers."""
        if self.status is Status.CLOSED:
            return None
        return self.problem or self.writer.refusal or self.snapshots.problem

    @property
    def used_at(self) -> float:
        """When the graph was last loaded, queried or changed."""
        return max(self.mapped_at, self.queried_at, self.changed_at)

    def ask(
        self,
        work: Callable[[View, Cancel], T],
        min_version: int | None = None,
        cancel: Cancel = NEVER,
    ) -> T:
        """Run a query once, on a version that has every update which this server acknowledged."""
        pin = self._pin(min_version, cancel)
        try:
            assert pin.copy
            result = work(pin.copy.view, cancel)
            pin.copy.state.files.check()
            return result
        finally:
            self.versions.unpin(pin)

    @contextmanager
    def reading(self, min_version: int | None = None, cancel: Cancel = NEVER) -> Iterator[View]:
        """Pin a version as `ask` does, for a `with` block."""
        pin = self._pin(min_version, cancel)
        try:
            assert pin.copy
            yield pin.copy.view
            pin.copy.state.files.check()
        finally:
            self.versions.unpin(pin)

    def is_new(self, projection: Projection | None) -> bool:
        """Say whether a query on this projection would have to derive it first."""
        current = self.current
        return projection is not None and current is not None and current.engine.is_new(projection)

    def queue_for(
        self, projection: Projection, min_version: int | None, cancel: Cancel
    ) -> AbstractContextManager[None]:
        """Let queries on new projections in one at a time. Enter this before pinning a version.

        If they held pins while they waited, the writer would keep making new copies of the graph.
        """
        if not self.is_new(projection):
            return nullcontext()
        if min_version:  # wait for the version first, so that others do not queue behind that wait
            self.versions.unpin(self._pin(min_version, cancel))
        return cancel.holding(self._new_projections)

    def info(self, min_version: int | None = None, cancel: Cancel = NEVER) -> GraphInfo:
        """Describe the graph, loading it if need be."""
        with self.reading(min_version, cancel) as view:
            return info.of_view(self.store, self.manifest, view)

    async def commit(self, changes: Changes, idempotency_key: str | None = None) -> Receipt:
        """Apply an update durably. If this raises `Unavailable`, it may yet be in the log."""
        answer: asyncio.Future[Receipt] = asyncio.get_running_loop().create_future()
        self.writer.submit(self._entry(changes, idempotency_key), answer)
        return await answer

    def submit(self, changes: Changes, idempotency_key: str | None = None) -> Future[Receipt]:
        """Do as `commit` does, for a caller that has no event loop. This never waits."""
        answer: Future[Receipt] = Future()
        self.writer.submit(self._entry(changes, idempotency_key), answer)
        return answer

    def update(self, changes: Changes, idempotency_key: str | None = None) -> Receipt:
        """Submit an update, and wait for its receipt."""
        return self.submit(changes, idempotency_key).result()

    def checkpoint(self, cancel: Cancel = NEVER, complete: bool = False) -> None:
        """Write a checkpoint now. See `Snapshots.checkpoint`."""
        self.snapshots.checkpoint(cancel, complete)

    def follow(self) -> None:
        """Have the log read soon, unless nobody has asked for the graph yet."""
        if self.status is not Status.UNLOADED:
            self.writer.request_sync()

    def inspect(self, cancel: Cancel) -> None:
        """Look for damage to a graph that is not loaded, and leave a sound one unloaded."""
        if self.status is Status.UNLOADED:
            try:
                self.open_copy(cancel, wait=0)
            except DamagedData:
                self.writer.request_sync()  # loading it reports the damage

    def release(self) -> None:
        """Give back the memory that can be had again, without waiting for anything."""
        self.versions.drop_unused(at_once=True)
        if (current := self.current) is None:
            return
        for copy in (current, *self.versions.earlier_copies()):
            copy.index.release()
            copy.engine.release()
        if self.snapshots.can_free_memory:
            self.short_of_memory = True
            self.mark_dirty()
        idle = time.monotonic() - self.used_at > _IDLE
        if idle and not self.trouble and self.writer_lock.acquire(blocking=False):
            try:
                # With such a log, this process may be the last to hold the unsaved updates.
                saved = self.current is current and current.version == self.manifest.version
                if saved or not self.backend.can_lose_updates:
                    self.unload()
            finally:
                self.writer_lock.release()

    def _pin(self, min_version: int | None, cancel: Cancel) -> Pin:
        self.queried_at = time.monotonic()
        self.mark_dirty()
        while True:
            if min_version:
                self.wait_for(min_version, cancel, self.follow)
            else:
                self.refresh(cancel)
            pin = self.versions.pin(cancel)
            try:
                if pin.copy:  # or else the graph was unloaded meanwhile
                    pin.copy.state.files.check()
                    return pin
            except FilesChanged:
                self.versions.unpin(pin)
                self.sync()
            else:
                self.versions.unpin(pin)

    def _entry(self, changes: Changes, key: str | None) -> Entry:
        if key is None:
            return Entry(changes)
        if not 0 < len(key) <= MAX_KEY_LENGTH:
            raise InvalidInput(f"Idempotency-Key must have 1 to {MAX_KEY_LENGTH} characters")
        return Entry(changes, digest(key.encode(errors="surrogatepass")))
