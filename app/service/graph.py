"""A named graph in service: its queries, updates, checkpoints and rebuilds."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

from app.service import info, memory
from app.service.commits import Committer, Remedies
from app.service.config import ServiceConfig
from app.service.follower import Follower
from app.service.info import GraphInfo
from app.service.rwlock import Visit
from app.service.serving import Serving, View
from app.service.spares import Spares
from indexer.building import Progress, build_bytes
from indexer.cancel import NEVER, Cancel
from indexer.errors import DamagedData, InvalidInput, StackpprError
from indexer.index import IndexSettings
from indexer.quotas import cores
from indexer.updates.changes import Changes
from storage.errors import Conflict, Missing, Unavailable
from storage.logs.log import Entry
from storage.logs.receipts import Receipt, digest
from storage.manifest import FORMAT, Manifest
from storage.snapshots.snapshot import Draft
from storage.store import GraphStore

T = TypeVar("T")
MAX_KEY_LENGTH = 255
_IDLE = 60.0  # seconds without a request, after which a graph gives way if memory is short
_SAVING_BYTES = 64  # a node: one forest at a time is read, repaired and written
_EDGE_BYTES, _NODE_BYTES = 16, 24  # of a list of edges


class LiveGraph(Follower):
    def __init__(
        self,
        store: GraphStore,
        config: ServiceConfig,
        threads: Executor,
        remedies: Remedies,
        stirred: "set[LiveGraph]",
    ) -> None:
        super().__init__(store, config, lambda: stirred.add(self))
        self.commits, self.spares = Committer(self, threads, remedies), Spares(self)
        self._used_at = time.monotonic()

    @property
    def trouble(self) -> StackpprError | None:
        """What an operator should know of, whether or not the graph still answers."""
        return None if self.closed else self.problem or self.commits.refusal or self.unsaved

    def ask(
        self,
        work: Callable[[View, Cancel], T],
        min_version: int | None = None,
        cancel: Cancel = NEVER,
    ) -> T:
        """Run a query on one version. It must heed the cancel that it is handed.

        If it is slow and an update comes, it is stopped, and run again on a copy of the graph.
        """
        serving, visit = self._serving(min_version, cancel), Visit(cancel)
        version = serving.state.version
        try:
            with serving.reading(visit) as view:
                result = work(view, visit)
            if not visit.interrupted:
                return result
            del result
        except Exception:
            if not visit.interrupted:
                raise
        visit.resume()
        with self.spares.reading(serving, version, cancel) as view:
            return work(view, cancel)

    @contextmanager
    def reading(self, min_version: int | None = None, cancel: Cancel = NEVER) -> Iterator[View]:
        """For short work. An update that it keeps waiting has to load the graph once more."""
        with self._serving(min_version, cancel).reading(cancel) as view:
            yield view

    def info(self, min_version: int | None = None, cancel: Cancel = NEVER) -> GraphInfo:
        return info.of_index(self.store, self._serving(min_version, cancel), cancel)

    def submit(self, changes: Changes, idempotency_key: str | None = None) -> Future[Receipt]:
        """Never waits. If the future holds Unavailable, the update may yet be in the log."""
        self._used_at = time.monotonic()
        return self.commits.submit(Entry(changes, _key_digest(idempotency_key)))

    def update(self, changes: Changes, idempotency_key: str | None = None) -> Receipt:
        return self.submit(changes, idempotency_key).result()

    def follow(self) -> None:
        """Have the log read soon, unless the graph has yet to be asked for."""
        if self.serving or self.problem:
            self.commits.poke()

    def inspect(self, cancel: Cancel) -> None:
        """Find damage to a graph that is not loaded, and leave a sound one so."""
        if not (self.serving or self.problem):
            try:
                self.open(cancel, wait=0)
            except DamagedData:
                self.commits.poke()  # loading it reports that

    def checkpoint(self, cancel: Cancel = NEVER) -> None:
        """Write a snapshot from a private copy, and trim the log. Nothing waits for it."""
        with self.store.locks.snapshot():
            live = self._upgraded()
            if live.state.version == live.manifest.version:
                return
            self.checked = ""  # or damage would get a new checksum
            try:
                copy = self.open(cancel)
            except DamagedData as error:
                self._save_from_memory(live.manifest, error)
            else:
                size = _SAVING_BYTES * copy.state.index.graph.n
                with (
                    memory.reserve(size, f"saving graph {self.name!r}", cancel),
                    self.store.directory.draft() as draft,
                ):
                    draft.put(copy.state, cancel=cancel)
                    self._save(draft, copy.state.version, copy.manifest, copy.manifest.build)
            self.checkpoints, self.unsaved = self.checkpoints + 1, None
            self.sync()

    def rebuild(self, settings: IndexSettings, progress: Progress, cancel: Cancel) -> int:
        """Build anew beside the index in service, and swap. Gives the version at that moment."""
        # Checkpoints wait until the swap, so the log keeps all that the new index has to catch up.
        with self._next_snapshot_turn(cancel), self.store.directory.draft() as draft:
            self._upgraded()
            self.checked = ""
            copy = self.open(cancel, wait=math.inf)
            manifest, version, receipts = copy.manifest, copy.state.version, copy.state.receipts
            threads = max(1, cores() // 2)  # the other cores are for queries
            graph = copy.state.index.graph
            size = build_bytes(graph.nodes, graph.edges, graph.weighted, graph.directed, threads)
            size += _EDGE_BYTES * graph.edges + _NODE_BYTES * graph.n
            with memory.reserve(size, f"rebuilding graph {self.name!r}", cancel, wait=math.inf):
                edges = copy.state.index.edges()
                del copy, graph
                draft.build(
                    edges, settings, receipts, threads=threads, progress=progress, cancel=cancel
                )
                del edges
            self._save(draft, version, manifest, None)
            with suppress(Unavailable):  # it is committed, and taken over once the log is back
                version = self.swap(cancel).state.version
        return version

    def release(self) -> None:
        """Give back what can be had again, without waiting for anything."""
        self.spares.expire(at_once=True)
        if serving := self.serving:
            serving.state.index.release()
            serving.engine.release()
            # A replica may be the last to hold what Redis has lost.
            stored = not serving.manifest.redis or serving.state.version == serving.manifest.version
            if stored and not self.trouble and time.monotonic() - self._used_at > _IDLE:
                self.unload()

    def _serving(self, min_version: int | None, cancel: Cancel) -> Serving:
        self._used_at = time.monotonic()
        self.stir()
        if min_version:
            return self.reach(min_version, cancel, self.follow)
        return self.current(cancel)

    def _upgraded(self) -> Serving:
        if (manifest := self.store.manifest()).format < FORMAT:
            self.store.move_log(to_redis=bool(manifest.redis), upgrade=True)
        return self.sync()

    def _save_from_memory(self, manifest: Manifest, error: DamagedData) -> None:
        """For files lost under a running server. A damaged snapshot shows through its mapping."""
        with self.changing:
            if (live := self.sync()).manifest == manifest:
                if not isinstance(error, Missing):
                    self.store.load(manifest)
                self.start_anew(live)

    def _next_snapshot_turn(self, cancel: Cancel) -> ExitStack:
        while True:
            cancel.check()
            with suppress(Conflict):
                return self.store.locks.snapshot(wait=0.1)

    def _save(self, draft: Draft, version: int, old: Manifest, build: str | None) -> None:
        new = self.store.commit_snapshot(draft, version, old.log, build)
        self.checked = new.snapshot
        # A shared log keeps one more interval, which spares a process that is a little behind from
        # loading the snapshot.
        self.store.trim(old.version if new.redis or self.config.worker else version, new.log)


def _key_digest(key: str | None) -> bytes | None:
    if key is None:
        return None
    if not 0 < len(key) <= MAX_KEY_LENGTH:
        raise InvalidInput(f"Idempotency-Key must have 1 to {MAX_KEY_LENGTH} characters")
    return digest(key.encode(errors="surrogatepass"))
