"""Keeps one graph's index in step with the data directory and the log, which are the truth.

A single server, a worker and a replica run the same steps. The last two only find more often that
another process was there first.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from app.service import memory
from app.service.config import ServiceConfig
from app.service.rwlock import Crowded
from app.service.serving import Serving
from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled, DamagedData, StackpprError
from storage.errors import LogGap, LogLost, Unavailable, UnknownGraph, explained
from storage.logs.notifications import ChangeTokens
from storage.state import UpdateGroup
from storage.store import GraphStore

logger = logging.getLogger("stackppr")

_POLL = 0.02


class Follower:
    def __init__(self, store: GraphStore, config: ServiceConfig, stir: Callable[[], None]) -> None:
        """`stir` is called when there may be work for the background."""
        self.store, self.name, self.config, self.stir = store, store.name, config, stir
        self.serving: Serving | None = None
        self.problem: StackpprError | None = None  # why the latest `sync` failed
        self.unsaved: StackpprError | None = None  # why a newer snapshot is not in service
        self.closed = False
        self.synced_at = 0.0
        self.checked = ""  # a snapshot whose checksums need not be read again
        self.repairs = self.checkpoints = 0
        self.changing = threading.RLock()  # held to change the index, or to put in another
        self.slot, self._token = ChangeTokens.slot(self.name), -1
        self._board = store.directory.change_tokens
        self._swapping = threading.Lock()
        self._advanced = threading.Condition()

    @property
    def stale(self) -> bool:
        """Whether another worker may have changed the graph since the last look."""
        return self._board is not None and self._board.tokens[self.slot] != self._token

    def current(self, cancel: Cancel = NEVER) -> Serving:
        """The index, with all that this server has acknowledged. It is loaded if need be."""
        stale, serving = self.stale, self.serving  # in this order: `sync` sets its token last
        if serving is None or stale or (self._board and serving.outdated):
            with cancel.holding(self.changing):  # type: ignore[arg-type]
                serving = self._refreshed()
            if self._board and serving.outdated:
                try:
                    serving = self.swap(cancel)
                except Unavailable:
                    if not self.config.redis_url:  # a replica answers from what it has
                        raise
        return serving

    def reach(self, version: int, cancel: Cancel, ask: Callable[[], None]) -> Serving:
        """Wait for an update that may have gone to another replica. `ask` has the log read."""
        deadline = time.monotonic() + self.config.version_wait
        while (serving := self.current(cancel)).state.version < version:
            if cancel.flag[0] or time.monotonic() > deadline:
                raise Cancelled(
                    f"min_version: version {version} did not arrive in time; "
                    f"graph {self.name!r} is at version {serving.state.version}"
                )
            with self._advanced:
                if serving.state.version < version and not self._advanced.wait(_POLL):
                    ask()
        return serving

    def sync(self) -> Serving:
        """Apply all that the data directory and the log hold, or say why that cannot be done."""
        with self.changing:
            if not self.closed:
                token = self._board.tokens[self.slot] if self._board else -1
                try:
                    serving, stuck = self._sync()
                except Exception as error:
                    self._report(explained(error))
                    # A replica answers at the version that it states. A worker has promised more.
                    if self.config.redis_url or self.serving is None:
                        self._token = token
                else:
                    self._report(stuck)
                    self._token = token
                    return serving
            raise self.failure()

    def failure(self) -> StackpprError:
        """A copy of `problem`, as a raised error keeps frames that may hold a whole index."""
        assert self.problem
        return type(self.problem)(*self.problem.args)

    def announce(self) -> None:
        """Tell the other workers of an append. Without Redis: in the turn, and caught up."""
        if self._board:
            token = self._board.post(self.name)
            if not self.config.redis_url:
                self._token = token

    def swap(self, cancel: Cancel = NEVER) -> Serving:
        """Go over to the latest snapshot of the same history, with no pause for queries."""
        with cancel.holding(self._swapping), self.store.locks.pin_log():
            if (old := self.sync()).superseded:
                fresh = self.open(cancel)
                with closing(fresh.log), cancel.holding(self.changing):  # type: ignore[arg-type]
                    if self.serving is old and old.manifest.log == fresh.manifest.log:
                        fresh.catch_up()
                        fresh.inherit(old)
                        self._replace(fresh)
        return self.sync()

    def open(self, cancel: Cancel = NEVER, wait: float = memory.PATIENCE) -> Serving:
        """A private index with all that the log holds. The live one is not held up for it."""
        with self.store.locks.pin_log():
            serving = self._snapshot(cancel, wait)
            with closing(serving.log):
                serving.catch_up(cancel)
        return serving

    def start_anew(self, serving: Serving) -> None:
        """Save the index in service, because what is stored lacks some of it. Writers wait."""
        with self.changing, self.store.directory.draft() as draft:
            draft.put(serving.state)
            self.store.restart_log(draft, serving.state.version, serving.manifest.log)
        logger.warning("graph %r was saved from memory, and has a new log", self.name)

    def holds_all(self, serving: Serving) -> bool:
        """Whether no other worker can have acknowledged more. A SQLite log's mark knows best."""
        marked = serving.log.mark.read()
        return not serving.broken and (serving.state.version >= marked >= 0 or not self.stale)

    def unload(self) -> None:
        """Until the next request. Does nothing while the graph is being changed."""
        if self.changing.acquire(blocking=False):
            try:
                self._replace(None)
            finally:
                self.changing.release()

    def close(self, reason: StackpprError) -> None:
        with self.changing:
            self.problem, self.closed = reason, True
            self._replace(None)

    def _refreshed(self) -> Serving:
        if self.serving and not self.stale:
            return self.serving
        if isinstance(self.problem, DamagedData) and not (self.serving or self.stale):
            raise self.failure()  # loading it again for every request would be slow, and in vain
        try:
            return self.sync()
        except StackpprError:
            if self.serving and self.config.redis_url:
                return self.serving
            raise

    def _sync(self) -> tuple[Serving, StackpprError | None]:
        self.synced_at = time.monotonic()
        while True:
            stuck = self._settle_log()
            manifest, serving = self.store.manifest(), self.serving
            if serving is None or serving.broken or not serving.notice(manifest):
                serving = self._load()
            elif serving.crowded:
                serving = self._step_aside(serving)
            try:
                serving.catch_up()
            except Crowded:
                continue
            except (DamagedData, Unavailable) as error:
                if self._recover(serving, error):
                    continue
                raise
            if serving.superseded:
                self.stir()
            return serving, stuck

    def _settle_log(self) -> StackpprError | None:
        """Bring the log to where this server keeps logs. A replica can read without that."""
        replica = bool(self.config.redis_url)
        try:
            self.store.move_log(to_redis=replica)
        except StackpprError as error:
            if not replica:
                raise
            return error
        return None

    def _recover(self, serving: Serving, error: StackpprError) -> bool:
        """Deal with a log that does not continue our version. True if it is worth another look."""
        manifest = self.store.manifest()
        if manifest.log != serving.manifest.log:
            return True
        if isinstance(error, LogGap | LogLost) and manifest.version > serving.state.version:
            self._load()  # the log was trimmed, and the snapshot has what is gone from it
            return True
        ours = isinstance(error, DamagedData) and not manifest.redis and not self.config.redis_url
        if isinstance(error, LogLost) or (ours and self.holds_all(serving)):
            self.start_anew(serving)
            return True
        return False

    def _load(self) -> Serving:
        self.checked = ""
        with self.store.locks.pin_log():
            serving = self._snapshot(NEVER, memory.PATIENCE)
            try:
                serving.catch_up()
            except StackpprError:
                # A replica answers all the same, at the version that it states, and keeps trying.
                if not self.config.redis_url:
                    serving.log.close()
                    raise
        self._replace(serving)
        with suppress(StackpprError):
            self.store.remove_leftovers()
        return serving

    def _snapshot(self, cancel: Cancel, wait: float) -> Serving:
        while True:
            manifest = self.store.manifest()
            try:
                size, what = self.store.load_bytes(manifest), f"loading graph {self.name!r}"
                with memory.reserve(size, what, cancel, wait=wait, stays=True):
                    check = manifest.snapshot != self.checked
                    live = self.serving
                    like = live if live and live.manifest.log == manifest.log else None
                    serving = Serving(self.store, manifest, self.config, like, check)
                self.checked = manifest.snapshot
                return serving
            except DamagedData:
                if self.store.manifest() == manifest:  # or else a checkpoint removed it meanwhile
                    raise

    def _step_aside(self, serving: Serving) -> Serving:
        """Leave an index to the slow readers that have it."""
        try:
            self._replace(fresh := self.open(wait=0))
        except (StackpprError, MemoryError):
            serving.crowded, serving.staying = False, True
            return serving
        return fresh

    def _replace(self, serving: Serving | None) -> None:
        old, self.serving = self.serving, serving
        if not (old and serving and old.origin == serving.origin):
            self.unsaved = None
        if old:
            old.log.close()
        if serving:
            serving.on_applied = self._applied
            self._wake()

    def _applied(self, batch: UpdateGroup, seconds: float) -> None:
        self.repairs += len(batch.entries)
        if self.config.on_repair:
            self.config.on_repair(self.name, seconds)
        self._wake()

    def _wake(self) -> None:
        self.stir()
        with self._advanced:
            self._advanced.notify_all()

    def _report(self, error: StackpprError | None) -> None:
        """Trouble is logged as it starts and ends."""
        if isinstance(error, UnknownGraph):
            return self.close(UnknownGraph(*error.args))
        before, self.problem = self.problem, error and self._named(error)
        if error and (before is None or before.code != error.code):
            state = "cannot follow its log" if self.serving else "is not being served"
            logger.error("graph %r %s: %s", self.name, state, error)
        elif before and not error:
            logger.info("graph %r follows its log again", self.name)
        if error:
            self.stir()

    def _named(self, error: StackpprError) -> StackpprError:
        if isinstance(error, DamagedData):
            return DamagedData(f"graph {self.name!r}: {error}")
        return type(error)(*error.args)
