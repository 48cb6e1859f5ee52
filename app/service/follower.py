"""Keeps one graph in memory in step with the data directory and the log, which are the truth.

A single server, a worker and a replica run the same steps. The last two only find more often that
another process was there first.
"""

import enum
import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field

from app.service import memory
from app.service.config import ServiceConfig
from app.service.loaded import LoadedIndex, rows_in
from app.service.versions import GRACE, Versions
from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled, DamagedData, StackpprError, TooLarge
from storage.errors import FilesChanged, LogGap, LogLost, Unavailable, UnknownGraph, explained
from storage.logs.backends import LogBackend
from storage.logs.log import Log
from storage.logs.notifications import ChangeTokens
from storage.manifest import Manifest
from storage.state import UpdateGroup
from storage.store import GraphStore

logger = logging.getLogger("stackppr")

_VERSION_POLL = 0.02  # seconds between reads of the log while a query waits for its min_version
_LONGEST_EDIT = 0.1  # seconds that catching up may keep queries out
_LEAST_LOAD = 0.005  # seconds
_LOAD_RATE = 1e9  # bytes of a graph that are loaded in a second, roughly
# Roughly the seconds that replaying takes beside queries, for an update and for each edge in it.
_REPLAY_UPDATE, _REPLAY_ROW = 6e-5, 4e-6
_RETRY_DAMAGED = 5.0  # seconds before a query tries again to load a damaged graph


class Status(enum.Enum):
    """The state of a graph in this process. `Follower.problem` says why it is in the last three."""

    UNLOADED = enum.auto()  # its next request loads it
    SERVING = enum.auto()  # it is in memory, and follows its log
    BEHIND = enum.auto()  # it is in memory, but cannot follow its log
    FAILED = enum.auto()  # it could not be loaded
    CLOSED = enum.auto()  # it was deleted, or the server is stopping; this is final


@dataclass
class Backlog:
    """The size and cost of the updates since the latest snapshot, which make a checkpoint due."""

    rows: int = 0  # the edges and nodes that they list
    seconds: float = 0.0  # the CPU time of planning and applying them
    since: float = field(default_factory=time.monotonic)


class Follower:
    """One graph's copies in memory, and the manifest and log that they follow.

    Whoever holds `writer_lock` is the graph's one writer in this process. Only it may change the
    status, the manifest, the log or a copy that is in service.
    """

    manifest: Manifest  # the latest that was seen; these two are set while a copy is loaded
    log: Log

    def __init__(
        self,
        store: GraphStore,
        config: ServiceConfig,
        backend: LogBackend,
        mark_dirty: Callable[[], None],
    ) -> None:
        """Start unloaded. `mark_dirty` is called whenever the graph may need maintenance."""
        self.store = store
        self.name = store.name
        self.config = config
        self.backend = backend
        self.mark_dirty = mark_dirty
        self.writer_lock = threading.RLock()
        self.versions = Versions()
        self.status = Status.UNLOADED
        self.problem: StackpprError | None = None
        self.backlog = Backlog()
        self.synced_at = -math.inf
        self.queried_at = -math.inf
        self.changed_at = -math.inf
        self.mapped_at = -math.inf
        self.verified_snapshot = ""  # one whose checksums need not be read again
        self.slot = ChangeTokens.slot(self.name)
        self._tokens = store.directory.change_tokens
        self._token = -1  # the slot's token at the last sync
        self._remap_lock = threading.Lock()
        self._advanced = threading.Condition()

    @property
    def current(self) -> LoadedIndex | None:
        """The copy that new queries get. Only the writer may use it without a pin."""
        return self.versions.current

    @property
    def stale(self) -> bool:
        """Whether another worker may have changed the graph since the last sync."""
        return self._tokens is not None and self._tokens.tokens[self.slot] != self._token

    @property
    def has_newer_snapshot(self) -> bool:
        """Whether a checkpoint or a rebuild has written a snapshot that is not yet mapped."""
        current = self.current
        return current is not None and current.origin.snapshot != self.manifest.snapshot

    @property
    def was_rebuilt(self) -> bool:
        """Whether that snapshot is a rebuild's, which may give other answers."""
        current = self.current
        return current is not None and not current.is_build_of(self.manifest)

    @property
    def load_seconds(self) -> float:
        """About the time that mapping a snapshot of the graph takes."""
        current = self.current
        return _LEAST_LOAD + (current.stored_bytes / _LOAD_RATE if current else 0)

    def failure(self) -> StackpprError:
        """Copy `problem` for raising: a raised error keeps frames, which may hold a whole index."""
        assert self.problem
        return type(self.problem)(*self.problem.args)

    # What a query calls before it takes its pin.

    def refresh(self, cancel: Cancel = NEVER) -> LoadedIndex:
        """Load the graph if need be, and apply every change that this server has acknowledged."""
        stale = self.stale  # read before the copy, since `sync` sets its token last
        current = self.current
        if current is None or stale:
            with cancel.holding(self.writer_lock):  # type: ignore[arg-type]
                current = self._sync_for_query()
        if self._tokens and self.was_rebuilt:
            try:
                current = self.remap(cancel)
            except Unavailable:
                if not self.backend.answers_when_behind:
                    raise
        return current

    def wait_for(self, version: int, cancel: Cancel, read_log: Callable[[], None]) -> None:
        """Wait for an update that may have gone to another replica. `read_log` asks for it."""
        deadline = time.monotonic() + self.config.version_wait
        while (current := self.refresh(cancel)).version < version:
            if cancel.flag[0] or time.monotonic() > deadline:
                raise Cancelled(
                    f"min_version: version {version} did not arrive in time; "
                    f"graph {self.name!r} is at version {current.version}"
                )
            with self._advanced:
                if current.version < version and not self._advanced.wait(_VERSION_POLL):
                    read_log()

    # Changes. Each of these takes the writer lock, or says that its caller has to.

    def sync(self) -> LoadedIndex:
        """Apply all that the data directory and the log hold, or raise why that cannot be done."""
        with self.writer_lock:
            if self.status is not Status.CLOSED:
                token = self._tokens.tokens[self.slot] if self._tokens else -1
                try:
                    problem = self._adopt_log()
                    current = self._follow()
                except Exception as error:
                    self._set_problem(explained(error))
                    # Keeping the old token makes every query try again, and fail too.
                    if self.backend.answers_when_behind or self.current is None:
                        self._token = token
                else:
                    self._set_problem(problem)
                    self._token = token
                    return current
                finally:
                    self.synced_at = time.monotonic()
            raise self.failure()

    def catch_up(self) -> None:
        """Apply the rest of the log. The caller holds the writer lock, and a copy is loaded."""
        current = self.current
        assert current
        groups = current.state.batches(self.log.entries(current.version))
        started = time.thread_time()
        while (group := next(groups, None)) is not None:
            asked_at = time.monotonic()
            if not self._begin_edit():
                break
            try:
                # Go on for as long as the readers made us wait. With one group for each wait, a
                # process that is busy with queries would fall ever further behind.
                now = time.monotonic()
                until = now + min(now - asked_at, _LONGEST_EDIT)
                while group is not None:
                    with current.reserve_for(group):
                        self._commit(current, group)
                    group = next(groups, None) if time.monotonic() < until else None
            finally:
                self._end_edit()
                self.backlog.seconds += time.thread_time() - started
                started = time.thread_time()

    def apply(self, group: UpdateGroup, after_waiting: Callable[[float], None]) -> None:
        """Apply a group that was just logged. The caller holds the writer lock.

        `after_waiting` is told for how many seconds the readers held it up, before they go on.
        """
        current = self.current
        assert current
        asked_at = time.monotonic()
        if self._begin_edit():
            try:
                after_waiting(time.monotonic() - asked_at)
                self._commit(current, group)
            finally:
                self._end_edit()

    def announce(self) -> None:
        """Tell the other workers of an append, before leaving `backend.appending`."""
        if self._tokens:
            token = self._tokens.post(self.name)
            # Otherwise another worker's append may lie between ours and this token.
            if not self.backend.has_remote_writers:
                self._token = token

    def remap(self, cancel: Cancel = NEVER, wait: float = memory.PATIENCE) -> LoadedIndex:
        """Switch to the latest snapshot, which queries and updates hardly notice.

        After a checkpoint, that frees the pages which updates have changed. `wait` is how long to
        wait for memory.
        """
        with cancel.holding(self._remap_lock), self.store.locks.pin_log():
            self.sync()
            if self.has_newer_snapshot:
                fresh = self.open_copy(cancel, wait, until=self.sync().version)
                with cancel.holding(self.writer_lock):  # type: ignore[arg-type]
                    self.sync()
                    if self.has_newer_snapshot and fresh.origin.log == self.manifest.log:
                        self._switch_to(fresh, wait, keep_earlier=False)
                        self.mapped_at = time.monotonic()
        return self.sync()

    def open_copy(
        self, cancel: Cancel = NEVER, wait: float = memory.PATIENCE, until: float = math.inf
    ) -> LoadedIndex:
        """Load a private copy, with the log up to version `until`. This needs no writer lock."""
        with self.store.locks.pin_log():
            copy = self._open_snapshot(cancel, wait)
            with closing(self.store.log(copy.origin)) as log:
                copy.replay(log, until, cancel, wait)
        return copy

    def restart_log(self, error: StackpprError) -> bool:
        """Save the graph from memory and start a new log, if that mends this failure of the log.

        The caller holds the writer lock. Returns False if another process may have more updates.
        """
        current = self.current
        if current is None or not self.backend.can_restart_after(error):
            return False
        acknowledged = self.log.mark.read()
        known_to_hold_all = 0 <= acknowledged <= current.version
        if self.stale and not known_to_hold_all:
            return False
        self.save_with_new_log()
        return True

    def save_with_new_log(self) -> None:
        """Write the current copy as a snapshot with an empty log. Needs the writer lock."""
        current = self.current
        assert current
        with self.store.directory.draft() as draft:
            draft.put(current.state)  # this refuses a copy whose mapped files have changed
            self.store.restart_log(draft, current.version, self.manifest.log)
        logger.warning("graph %r was saved from memory, and has a new log", self.name)

    def unload(self) -> None:
        """Take the graph out of memory until its next request."""
        with self.writer_lock:
            if self.current:
                self.versions.publish(None)
                self.log.close()
                self._set_problem(None)

    def close(self, reason: StackpprError) -> None:
        """Stop serving the graph for good. Requests then get `reason`."""
        with self.writer_lock:
            self.unload()
            self.problem, self.status = reason, Status.CLOSED

    # Following the manifest and the log.

    def _sync_for_query(self) -> LoadedIndex:
        """Sync unless another thread just has. A replica may fall back on the copy that it has."""
        if not self.stale:
            if self.current:
                return self.current
            tried_lately = time.monotonic() - self.synced_at < _RETRY_DAMAGED
            if isinstance(self.problem, DamagedData) and tried_lately:
                raise self.failure()  # loading it for every request would be slow, and in vain
        try:
            return self.sync()
        except StackpprError:
            if self.current and self.backend.answers_when_behind:
                return self.current
            raise

    def _adopt_log(self) -> StackpprError | None:
        """Bring the log to where this server keeps logs. A failure need not stop queries."""
        try:
            self.backend.adopt(self.store)
        except StackpprError as error:
            if not self.backend.answers_when_behind:
                raise
            return error
        return None

    def _follow(self) -> LoadedIndex:
        """Read the manifest, load the graph if need be, and apply the rest of its log."""
        while True:
            self._unload_if_overwritten()
            if not self._accept(self.store.manifest()):
                self._load()
            try:
                self.catch_up()
            except StackpprError as error:
                if not self._recover(error):
                    raise
            else:
                assert self.current
                if self.has_newer_snapshot:
                    self.mark_dirty()
                return self.current

    def _unload_if_overwritten(self) -> None:
        try:
            if self.current:
                self.current.state.files.check()
        except FilesChanged as error:
            logger.warning("graph %r is loaded again: %s", self.name, error)
            self.unload()

    def _accept(self, manifest: Manifest) -> bool:
        """Follow this manifest with the current copy. Returns False if it needs another copy."""
        current = self.current
        if current is None:
            return False
        if manifest.log != self.manifest.log:
            if manifest.snapshot != self.manifest.snapshot:
                return False  # the graph was replaced
            self.log.close()  # the log was moved, with all its entries
            self.log = self.store.log(manifest)
            if current.is_build_of(manifest):
                current.follow_log_of(manifest)
        elif manifest.snapshot != self.manifest.snapshot:
            self.backlog = Backlog()
        self.manifest = manifest
        return True

    def _recover(self, error: StackpprError) -> bool:
        """Deal with a log that could not be applied. Returns True if it is worth another try."""
        if self.current is None:
            return False
        manifest = self.store.manifest()
        if manifest.log != self.manifest.log:
            return True
        snapshot_helps = isinstance(error, LogGap | LogLost | TooLarge)
        if snapshot_helps and manifest.version > self.current.version:
            self._load()
            return True
        return self.restart_log(error)

    def _load(self) -> None:
        self.verified_snapshot = ""
        with self.store.locks.pin_log():
            copy = self._open_snapshot(NEVER, memory.PATIENCE)
            log, backlog, started = self.store.log(copy.origin), Backlog(), time.thread_time()
            try:
                backlog.rows = copy.replay(log)
            except StackpprError:
                if not self.backend.answers_when_behind:
                    log.close()
                    raise
            backlog.seconds = time.thread_time() - started
        if self.current:
            self.log.close()
        self.manifest, self.log, self.backlog = copy.origin, log, backlog
        self.versions.publish(copy)
        self.mapped_at = time.monotonic()
        self._notify_advanced()
        with suppress(StackpprError):
            self.store.remove_leftovers()

    def _open_snapshot(self, cancel: Cancel, wait: float) -> LoadedIndex:
        while True:
            manifest = self.store.manifest()
            try:
                size, what = self.store.load_bytes(manifest), f"loading graph {self.name!r}"
                with memory.reserve(size, what, cancel, wait=wait, stays=True):
                    state = self.store.load(manifest, manifest.snapshot != self.verified_snapshot)
            except DamagedData:
                if self.store.manifest() == manifest:  # or else a checkpoint removed it meanwhile
                    raise
            else:
                self.verified_snapshot = manifest.snapshot
                current = self.current
                like = current.engine if current and self.manifest.log == manifest.log else None
                return LoadedIndex(state, manifest, self.config, like)

    # Editing the current copy, or moving to another.

    def _begin_edit(self) -> bool:
        """Keep readers out of the current copy, and return True so that the caller can edit it.

        If a reader stays too long, this instead switches to another copy, applies the whole log to
        it, and returns False. With no memory for that, it waits for the readers without a limit.
        """
        if self.versions.exclude_readers(self._patience()):
            return True
        try:
            self._switch_to(self._spare_copy(), wait=0, keep_earlier=True)
        except (StackpprError, MemoryError):
            return self.versions.exclude_readers(math.inf)
        return False

    def _end_edit(self) -> None:
        self.versions.admit_readers()
        self._notify_advanced()

    def _patience(self) -> float:
        """Return the seconds that a query may hold up the writer: about what a new copy takes."""
        assert self.current
        updates = max(0, self.current.version - self.manifest.version)
        replay = _REPLAY_UPDATE * updates + _REPLAY_ROW * self.backlog.rows
        return max(GRACE, self.load_seconds + replay)

    def _spare_copy(self) -> LoadedIndex:
        """Return a copy that nobody reads: an earlier one, or else the snapshot mapped again."""
        unused = self.versions.take_unused()
        # One that is older than the snapshot may find its part of the log trimmed.
        if unused and unused.version >= self.manifest.version:
            return unused
        del unused
        fresh = self._open_snapshot(NEVER, wait=0)
        if fresh.origin.log != self.manifest.log:
            raise Unavailable(f"graph {self.name!r} was replaced meanwhile")
        return fresh

    def _switch_to(self, other: LoadedIndex, wait: float, keep_earlier: bool) -> None:
        """Apply the whole log to another copy of this graph, and make that copy current.

        If both are of the same build, it takes over the old copy's caches. `wait` is how long to
        wait for memory, and `keep_earlier` is as for `Versions.publish`.
        """
        old = self.current
        assert old
        other.replay(self.log, until=old.version, wait=wait)
        equal = other.version == old.version and other.is_build_of(old.origin)
        try:
            if equal and self.versions.exclude_readers(self._patience()):
                other.index.inherit(old.index)
            elif equal:
                other.index.share(old.index)
            if other.is_build_of(self.manifest):
                other.follow_log_of(self.manifest)
            self.backlog.rows += other.replay(self.log, wait=wait)
            self.versions.publish(other, keep_earlier and equal)
        finally:
            self._end_edit()
        if other.version > old.version:
            self.changed_at = time.monotonic()

    def _commit(self, current: LoadedIndex, group: UpdateGroup) -> None:
        if current.version <= self.manifest.version:
            self.backlog = Backlog()
        started = time.perf_counter()
        try:
            current.commit(group)
        except BaseException:
            self.unload()  # it is half edited; the log has the update for the next load
            raise
        if self.config.on_repair:
            self.config.on_repair(self.name, time.perf_counter() - started)
        self.backlog.rows += rows_in(group)
        self.changed_at = time.monotonic()

    def _notify_advanced(self) -> None:
        self.mark_dirty()
        with self._advanced:
            self._advanced.notify_all()

    def _set_problem(self, error: StackpprError | None) -> None:
        """Set the status after a sync or an unload, and log trouble as it starts and ends."""
        if isinstance(error, UnknownGraph):
            self.close(UnknownGraph(*error.args))
            return
        before = self.problem
        if error is None:
            self.problem = None
            self.status = Status.SERVING if self.current else Status.UNLOADED
            if before and self.current:
                logger.info("graph %r follows its log again", self.name)
            return
        if isinstance(error, DamagedData):
            self.problem = DamagedData(f"graph {self.name!r}: {error}")
        else:
            self.problem = type(error)(*error.args)
        self.status = Status.BEHIND if self.current else Status.FAILED
        if before is None or before.code != error.code:
            effect = "cannot follow its log" if self.current else "is not being served"
            logger.error("graph %r %s: %s", self.name, effect, error)
        self.mark_dirty()
