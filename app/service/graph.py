"""A named graph in service. The data directory and the log are the truth, and this follows them.

A single server and a replica run the same steps; a replica only finds more often that another
process was there first.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any, BinaryIO, TypeVar

from stackppr_server.app.service.config import ServiceConfig
from stackppr_server.app.service.serving import Serving, View
from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.errors import Cancelled, DamagedData, InvalidInput, StackpprError
from stackppr_server.indexer.index import Index, IndexSettings, Progress, cores
from stackppr_server.indexer.updates import Changes
from stackppr_server.storage import result_cache
from stackppr_server.storage.errors import Conflict, LogGap, LogLost, Unavailable, UnknownGraph
from stackppr_server.storage.log import Entry
from stackppr_server.storage.pointer import Pointer
from stackppr_server.storage.receipts import Receipt, Receipts, digest
from stackppr_server.storage.redis_link import RedisFull
from stackppr_server.storage.snapshot import Capture, Draft
from stackppr_server.storage.state import GraphState
from stackppr_server.storage.store import GraphStore

T = TypeVar("T")
_WRITERS = ThreadPoolExecutor(16, "commit")
MAX_KEY_LENGTH = 255
_CONTENTION_LIMIT = 20.0  # seconds that an update goes on trying for its turn


@dataclass(frozen=True)
class GraphInfo:
    name: str
    nodes: int
    edges: int
    directed: bool
    weighted: bool
    integer_ids: bool
    version: int
    snapshot_version: int
    forests: int
    meta_alpha: float
    seed: int
    memory_bytes: int
    disk_bytes: int
    labels: dict[str, int]
    kinds: tuple[str, str] | None


class LiveGraph:
    def __init__(self, store: GraphStore, config: ServiceConfig) -> None:
        self.store, self.name = store, store.name
        self.serving: Serving | None = None
        self.problem: StackpprError = Unavailable(f"graph {self.name!r} is still loading")
        self.repairs, self.repair_seconds, self.checkpoints = 0, 0.0, 0
        self._config = config
        self._changing = threading.RLock()  # held to change the index, or to copy it
        self._swapping = threading.Lock()  # held to bring in an index with other settings
        self._closed = False
        self._advanced = threading.Condition()

    @contextmanager
    def reading(self, min_version: int | None = None, cancel: Cancel = NEVER) -> Iterator[View]:
        serving = self._reach(min_version, cancel) if min_version else self._current()
        with serving.reading(cancel) as view:
            yield view

    def ask(
        self,
        work: Callable[[View, Cancel], T],
        min_version: int | None = None,
        cancel: Cancel = NEVER,
    ) -> T:
        with self.reading(min_version, cancel) as view:
            return work(view, cancel)

    def submit(self, changes: Changes, key: str | None = None) -> Future[Receipt]:
        return _WRITERS.submit(self.update, changes, key)

    def info(self, min_version: int | None = None, cancel: Cancel = NEVER) -> GraphInfo:
        self._reach(min_version or 0, cancel)
        serving, disk_bytes = self._current(), self.store.disk_bytes()
        with serving.reading(NEVER) as view:
            index, graph = view.engine.index, view.engine.index.graph
            return GraphInfo(
                self.name,
                graph.nodes,
                graph.edges,
                graph.directed,
                graph.weighted,
                index.ids.integer,
                view.version,
                serving.pointer.version,
                **asdict(index.settings),
                memory_bytes=index.nbytes,
                disk_bytes=disk_bytes,
                labels=index.labels.counts(),
                kinds=index.kinds,
            )

    def update(self, changes: Any, key: Any = None, third: str | None = None) -> Receipt:
        """Validate, log, apply. If this raises Unavailable, the update may yet be in the log."""
        if not isinstance(changes, Changes):
            changes, key = Changes(changes, key), third
        entry = Entry(changes, _key_digest(key))
        with self._changing:
            deadline = time.monotonic() + _CONTENTION_LIMIT
            while (started := time.monotonic()) < deadline:
                serving = self.sync()
                if receipt := serving.state.receipt(entry):
                    return receipt
                update = serving.state.plan(entry)
                patience = min(0.25 + 3 * (time.monotonic() - started), _CONTENTION_LIMIT / 2)
                if self._append(serving, entry, patience):
                    return serving.apply(entry, update)
                time.sleep(0.0005)
        raise Unavailable(f"graph {self.name!r} is busy with changes from other processes")

    def sync(self) -> Serving:
        """Apply all that the data directory and the log hold, or say why that cannot be done."""
        with self._changing:
            if self._closed:
                return self._current()
            try:
                return self._sync()
            except StackpprError as error:
                self.problem = self._named(error)
                if isinstance(error, UnknownGraph):
                    self._replace(None)
                raise self.problem from None

    def follow(self) -> Serving:
        """Like `sync`, and take over an index that another replica has rebuilt."""
        if self.sync().outdated and self._swapping.acquire(blocking=False):
            try:
                if self._current().outdated:
                    with self.store.keeping_log():
                        self._swap(*self.store.load())
            finally:
                self._swapping.release()
        return self._current()

    def checkpoint(self) -> None:
        """Write a snapshot and trim the log. Updates wait for a copy in memory; queries never."""
        with self.store.reserve("snapshot"):
            with self._changing:
                serving = self.sync()
                old, version = serving.pointer, serving.state.version
                if version == old.version or serving.outdated:
                    return
                capture = Capture.of(serving.state)
            self._save(capture, version, serving)
            self.checkpoints += 1
            self.sync()

    def rebuild(self, settings: IndexSettings, progress: Progress, cancel: Cancel) -> int:
        """Build anew beside the index in service, and swap. Gives the version at that moment."""
        # Checkpoints wait until the swap, so the log keeps all that the new index has to catch up.
        with self._next_snapshot_turn(cancel):
            with self._changing:
                serving = self.sync()
                version, edges = serving.state.version, serving.state.index.edges()
                receipts = Receipts(serving.state.receipts.packed())
            threads = max(1, cores() // 2)  # the other cores are for queries
            index = Index.build(edges, settings, threads=threads, progress=progress, cancel=cancel)
            del edges
            state = GraphState(index, version, receipts)
            with self._swapping:
                pointer = self._save(Capture.of(state), version, serving)
                with suppress(Unavailable):  # it is committed: `follow` swaps once the log is back
                    self._swap(pointer, state)
        return self._current().state.version

    def install(self, draft: Draft) -> None:
        """Create or replace the graph on disk, and serve it."""
        with self._changing:
            self.store.install(draft)
            self.sync()

    def delete(self) -> None:
        with self._changing:
            self.store.delete()
            self.close(self.store.directory.unknown(self.name))

    def close(self, reason: StackpprError) -> None:
        with self._changing:
            self.problem, self._closed = reason, True
            self._replace(None)

    def _current(self) -> Serving:
        if (serving := self.serving) is None:
            raise type(self.problem)(*self.problem.args)
        return serving

    def _reach(self, version: int, cancel: Cancel) -> Serving:
        deadline = time.monotonic() + self._config.version_wait
        with self._advanced:
            while (serving := self._current()).state.version < version:
                if cancel.flag[0] or time.monotonic() > deadline:
                    raise Cancelled(
                        f"min_version: version {version} did not arrive in time; "
                        f"graph {self.name!r} is at version {serving.state.version}"
                    )
                self._advanced.wait(0.02)
        return serving

    def _sync(self) -> Serving:
        while True:
            stuck = self._settle_log()
            pointer, serving = self.store.pointer(), self.serving
            if serving is None or serving.broken or serving.pointer.log != pointer.log:
                serving = self._load()
            else:
                serving.notice(pointer)
            try:
                serving.catch_up()
            except (DamagedData, Unavailable) as error:
                if self._recover(serving, error):
                    continue
                raise
            if stuck:
                raise stuck
            return serving

    def _settle_log(self) -> StackpprError | None:
        """Bring the log to where this server keeps logs. A replica can read without that."""
        replica = bool(self._config.redis_url)
        try:
            self.store.move_log(to_redis=replica)
        except StackpprError as error:
            if not replica:
                raise
            return error
        return None

    def _recover(self, serving: Serving, error: StackpprError) -> bool:
        """Deal with a log that does not continue our version. True if it is worth another look."""
        pointer = self.store.pointer()
        if pointer.log != serving.pointer.log:
            return True
        if isinstance(error, LogGap | LogLost) and pointer.version > serving.state.version:
            self._load()  # the log was trimmed, and the snapshot has what is gone from it
            return True
        if isinstance(error, LogLost):
            with self.store.directory.draft() as draft:
                draft.put(Capture.of(serving.state))
                self.store.restart_log(draft, serving.state.version, pointer.log)
            return True
        return False

    def _load(self) -> Serving:
        with self.store.keeping_log():
            pointer, state = self.store.load()
            serving = self._serving(pointer, state)
            serving.engine.prepare()
            try:
                serving.catch_up()
            except StackpprError:
                # A replica answers all the same, at the version that it states, and keeps trying.
                if not self._config.redis_url:
                    serving.log.close()
                    raise
        self._replace(serving)
        return serving

    def _swap(self, pointer: Pointer, state: GraphState) -> None:
        """Put another index of the same history in service, with no pause for queries."""
        fresh = self._serving(pointer, state)
        if self._current().updated:
            state.index.plan()  # the first plan is slow, and no update should have to wait for it
        fresh.engine.prepare()
        fresh.catch_up()
        with self._changing:
            if self._current().pointer.log == pointer.log:
                fresh.catch_up()
                self._replace(fresh)

    def _serving(self, pointer: Pointer, state: GraphState) -> Serving:
        return Serving(state, pointer, self.store.log(pointer), self._config, self._applied)

    def _replace(self, serving: Serving | None) -> None:
        old, self.serving = self.serving, serving
        if old:
            old.log.close()

    def _append(self, serving: Serving, entry: Entry, patience: float) -> bool:
        arguments = serving.state.version + 1, entry.encoded, patience
        try:
            return serving.log.append(*arguments)
        except RedisFull:
            assert self.store.directory.redis
            result_cache.clear(self.store.directory.redis)
            return serving.log.append(*arguments)

    def _next_snapshot_turn(self, cancel: Cancel) -> BinaryIO:
        while True:
            cancel.check()
            with suppress(Conflict):
                return self.store.reserve("snapshot", wait=0.1)

    def _save(self, capture: Capture, version: int, serving: Serving) -> Pointer:
        previous = serving.pointer.version
        with self.store.directory.draft() as draft:
            draft.put(capture)
            pointer = self.store.advance(draft, version, serving.pointer.log)
        # A shared log keeps one more interval, which spares a replica that is a little behind from
        # loading the snapshot.
        self.store.trim(serving.log, previous if pointer.redis else version)
        return pointer

    def _applied(self, seconds: float) -> None:
        self.repairs += 1
        self.repair_seconds += seconds
        if self._config.on_repair:
            self._config.on_repair(self.name, seconds)
        with self._advanced:
            self._advanced.notify_all()

    def _named(self, error: StackpprError) -> StackpprError:
        if isinstance(error, DamagedData):
            return DamagedData(f"graph {self.name!r}: {error}")
        return type(error)(*error.args)  # without the frames, which may hold a whole index


def _key_digest(key: str | None) -> bytes | None:
    if key is None:
        return None
    if not 0 < len(key) <= MAX_KEY_LENGTH:
        raise InvalidInput(f"Idempotency-Key must have 1 to {MAX_KEY_LENGTH} characters")
    return digest(key.encode(errors="surrogatepass"))
