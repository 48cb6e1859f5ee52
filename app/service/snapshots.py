"""New snapshots of a graph that is in service: checkpoints, and rebuilds.

A checkpoint exists to keep the log, and so a restart, short. It is written from a frozen copy of
the graph in memory, so it replays nothing and cannot fall behind. It is due once the updates since
the last one have cost twice as much as it will, so its cost is in proportion to theirs.
"""

import math
import time
from contextlib import ExitStack, closing, suppress

from app.service import memory
from app.service.follower import Follower
from app.service.memory import Busy
from indexer.building import Progress, build_bytes, extra_build_bytes
from indexer.cancel import NEVER, Cancel
from indexer.errors import DamagedData, StackpprError, TooLarge
from indexer.index import Index, IndexSettings
from indexer.quotas import cores
from storage.errors import Conflict, Unavailable
from storage.manifest import FORMAT, Manifest
from storage.redis_link import RedisFull
from storage.snapshots import snapshot
from storage.state import GraphState

_WRITE_RATE = 3e8  # bytes of a checkpoint that are written in a second of CPU time, roughly
_WORK_FACTOR = 2  # the updates' CPU time over the checkpoint's, at which it is due
_LEAST_WORK = 0.5  # seconds of that time, since even the smallest checkpoint takes some syncs
_BURST_ENDED = 0.5  # seconds without an update, after which a checkpoint is due sooner:
_SHARE_AFTER_BURST = 0.25  # at this share of the usual work
_BUILD_RATE = 1e7  # bytes of a graph whose forests and walks are sampled in a second, roughly
_IDLE_FACTOR = 100  # a graph must be idle for this many times as long as that would take
_MEMORY_WAIT = 3.0  # seconds; the memory may be held by updates that wait for this checkpoint
_EDGE_BYTES, _NODE_BYTES = 16, 24  # of a list of edges


class Snapshots:
    """Decides when one graph needs a checkpoint, and writes its checkpoints and rebuilds."""

    def __init__(self, graph: Follower) -> None:
        self._graph = graph
        self.checkpoints = 0
        self.problem: StackpprError | None = None  # why the latest could not be written or mapped
        self._partial_snapshot = ""  # the last that was written without forests and walks

    def seconds_until_checkpoint(self) -> float | None:
        """Say when the next checkpoint is due: 0 for now, and None if there is nothing to save."""
        graph, config = self._graph, self._graph.config
        current = graph.current
        # Only a change moves a graph to the current format. Until then older servers may share it.
        if current is None or graph.manifest.format < FORMAT:
            return None
        updates, backlog = current.version - graph.manifest.version, graph.backlog
        if updates > 0:
            enough = max(_WORK_FACTOR * current.stored_bytes / _WRITE_RATE, _LEAST_WORK)
            if (
                backlog.seconds >= enough
                or updates >= (config.checkpoint_updates or math.inf)
                or backlog.rows >= (config.checkpoint_edges or math.inf)
            ):
                return 0
            due_at = backlog.since + config.checkpoint_seconds
            # Queries are faster on packed rows, and after a burst of updates they stay packed.
            if backlog.seconds >= enough * _SHARE_AFTER_BURST:
                due_at = min(due_at, graph.changed_at + _BURST_ENDED)
            return max(0, due_at - time.monotonic())
        if graph.manifest.snapshot == self._partial_snapshot:
            idle = max(config.checkpoint_seconds, _IDLE_FACTOR * current.stored_bytes / _BUILD_RATE)
            return max(0, graph.changed_at + idle - time.monotonic())
        return None

    def write_due_checkpoint(self, cancel: Cancel) -> None:
        """Save the latest updates, or else add forests and walks to an idle graph's snapshot."""
        current = self._graph.current
        if current and current.version > self._graph.manifest.version:
            del current
            self.checkpoint(cancel)
            return
        try:
            self.checkpoint(cancel, complete=True)
        except (TooLarge, Busy):  # queries can do without them
            self._partial_snapshot = ""

    @property
    def can_free_memory(self) -> bool:
        """Whether updates have changed enough pages for `free_memory` to be worth calling."""
        current = self._graph.current
        return current is not None and memory.is_large(current.changed_bytes)

    def must_free_memory_before(self, size: int) -> bool:
        """Say whether an update of this size might leave no room for saving the graph."""
        current = self._graph.current
        if current is None or not self.can_free_memory:
            return False
        return memory.unused() < size + snapshot.put_bytes(current.state)

    def free_memory(self, cancel: Cancel = NEVER, wait: float = 0) -> None:
        """Write a checkpoint and map it, so that the changed pages no longer count as memory.

        `wait` is as for `checkpoint`.
        """
        graph = self._graph
        if graph.manifest.format == FORMAT:
            self.checkpoint(cancel, wait=wait)
        try:
            graph.remap(cancel, wait=0)
        except (TooLarge, Busy):  # there is room for one copy, but not for two
            with graph.writer_lock:
                # A replay might not fit either. The writer comes back here if it needs the room.
                if graph.sync().version == graph.manifest.version and graph.has_newer_snapshot:
                    graph.unload()
                    graph.sync()

    def checkpoint(self, cancel: Cancel = NEVER, complete: bool = False, wait: float = 0) -> None:
        """Write a snapshot of the current version, and trim the log, while updates go on.

        Forests and walks can be made again from the graph, so only a `complete` one has them.
        Raises `Conflict` if another snapshot is still being written after `wait` seconds.
        """
        graph = self._graph
        with graph.store.locks.snapshot(wait), ExitStack() as held:
            self._upgrade()
            with graph.writer_lock:
                current, manifest = graph.sync(), graph.manifest
                saved = current.version == manifest.version
                if saved and not (complete and manifest.snapshot == self._partial_snapshot):
                    return
                if graph.was_rebuilt:
                    raise Conflict(f"graph {graph.name!r} has yet to take over its rebuild")
                if self._restart_log_if_damaged(current.version):
                    return
                state = self._hold_still(current.state, held)
            del current
            size = snapshot.put_bytes(state)
            if complete:
                size += _build_bytes(state, threads=1)
            reserved = held.enter_context(memory.Reservation(frees=not complete))
            reserved.grow(size, f"saving graph {graph.name!r}", cancel, _MEMORY_WAIT)
            # The commit needs the file lock, whose holder may be waiting for this pin to end.
            new = graph.store.checkpoint(
                state, manifest, cancel, complete=complete, on_written=held.close
            )
            del state
            self._partial_snapshot = "" if complete else new.snapshot
            self._after_commit(manifest, new)
        self.checkpoints += 1
        graph.sync()

    def rebuild(
        self, settings: IndexSettings, progress: Progress, cancel: Cancel, drop_below: float = 0.0
    ) -> int:
        """Index the graph anew beside the copy in service, switch to it, and give its version."""
        graph = self._graph
        # Checkpoints wait until the switch, so the log keeps all that the new index has to apply.
        with self._wait_for_snapshot_lock(cancel), graph.store.directory.draft() as draft:
            self._upgrade()
            graph.verified_snapshot = ""  # or damage would get a new checksum
            copy = graph.open_copy(cancel, wait=math.inf)
            old, version, receipts = copy.origin, copy.version, copy.state.receipts
            threads = max(1, cores() // 2)  # the other cores are for queries
            size = _build_bytes(copy.state, threads)
            size += _edge_list_bytes(copy.index, drop_below)
            with memory.reserve(size, f"rebuilding graph {graph.name!r}", cancel, wait=math.inf):
                edges = copy.index.edges(drop_below)
                copy.state.files.check_contents()
                del copy
                draft.build(
                    edges, settings, receipts, threads=threads, progress=progress, cancel=cancel
                )
                del edges
            self._after_commit(old, graph.store.commit_snapshot(draft, version, old.log, None))
            with suppress(Unavailable):  # it is committed, and is mapped once the log is back
                version = graph.remap(cancel).version
        return version

    def _hold_still(self, state: GraphState, held: ExitStack) -> GraphState:
        """Return a state that no update changes until `held` is closed.

        That is a frozen copy, or with no memory for one, the current copy under a pin. The caller
        holds the writer lock.
        """
        try:
            held.enter_context(memory.reserve(state.frozen_bytes, "a frozen copy", wait=0))
        except (TooLarge, Busy):
            # Saving is what gives memory back, so read the copy in service as a query would.
            versions = self._graph.versions
            held.callback(versions.unpin, versions.pin(NEVER))
            return state
        return state.frozen()

    def _restart_log_if_damaged(self, version: int) -> bool:
        """Open the log as a restart would, and if it is damaged, save the graph with a new one.

        Returns True in that case. A checkpoint that names a lost log would be of no use.
        """
        graph = self._graph
        try:
            with closing(graph.store.log(graph.manifest)) as log:
                next(log.entries(version), None)
        except DamagedData as error:
            if not graph.restart_log(error):
                raise
            graph.sync()
            return True
        return False

    def _upgrade(self) -> None:
        """Copy a log of an earlier format to one of the current format, and then sync."""
        graph = self._graph
        if graph.store.manifest().format < FORMAT:
            try:
                graph.backend.adopt(graph.store, upgrade=True)
            except RedisFull:  # a snapshot can take the entries, and an empty log always fits
                with graph.writer_lock:
                    graph.sync()
                    graph.save_with_new_log()
        graph.sync()

    def _wait_for_snapshot_lock(self, cancel: Cancel) -> ExitStack:
        while True:
            cancel.check()
            with suppress(Conflict):
                return self._graph.store.locks.snapshot(wait=0.1)

    def _after_commit(self, old: Manifest, new: Manifest) -> None:
        graph = self._graph
        graph.verified_snapshot = new.snapshot
        self.problem = None
        # Keeping one more interval spares a process that is a little behind a load of the snapshot.
        graph.store.trim(old.version if graph.backend.has_other_readers else new.version, new.log)


def _edge_list_bytes(index: Index, drop_below: float) -> int:
    """Return the memory of a graph's list of edges, and of preparing it for a build."""
    count = index.edge_count
    copies = 2 if drop_below else 1
    extra = extra_build_bytes(count, index.graph.directed, bool(index.types), bool(index.recency))
    return copies * _EDGE_BYTES * count + _NODE_BYTES * index.graph.n + extra


def _build_bytes(state: GraphState, threads: int) -> int:
    graph = state.index.graph
    return build_bytes(graph.nodes, graph.edges, graph.weighted, graph.directed, threads)
