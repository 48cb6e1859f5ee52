"""One graph on disk: its manifest, its snapshot and its log.

Each change is prepared on the side, and committed by a single rename of the manifest or the folder.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from indexer.cancel import NEVER, Cancel
from indexer.errors import DamagedData, StackpprError
from storage.directory import DataDirectory, check_name, remove
from storage.disk import fresh_id, reading, sync_folder, tree_bytes, writing
from storage.errors import Conflict, LogLost, Unavailable
from storage.locks import LOCK_WAIT, GraphLocks
from storage.logs.high_water_mark import HighWaterMark
from storage.logs.log import Entry, Log
from storage.logs.redis_log import RedisLog
from storage.logs.sqlite_log import SqliteLog
from storage.manifest import FORMAT, MANIFEST_FILE, Manifest
from storage.snapshots import snapshot
from storage.snapshots.snapshot import Draft
from storage.snapshots.stored_arrays import StoredArrays
from storage.state import GraphState

T = TypeVar("T")


class GraphStore:
    """Reads and changes the files of one graph, which need not exist yet.

    Reading takes no lock. Methods that change the graph take its write lock themselves.
    """

    def __init__(self, directory: DataDirectory, name: str) -> None:
        self.directory = directory
        self.name = check_name(name)
        self.path = directory.graphs / name
        self.locks = GraphLocks(directory.locks, self.path)
        self._last_parsed: tuple[bytes, Manifest] | None = None
        self._last_summary: tuple[Manifest, dict[str, Any] | None] | None = None

    def manifest(self) -> Manifest:
        """Read the manifest as it is now. Raises `UnknownGraph` if there is no such graph."""
        try:
            content = self._read_manifest()
        except DamagedData:
            self.directory.require(self.name)
            content = self._read_manifest()  # the graph may just have been created again
        parsed = self._last_parsed
        if parsed is None or parsed[0] != content:
            self.directory.require(self.name)
            parsed = self._last_parsed = content, Manifest.parse(content)
        return parsed[1]

    def log(self, manifest: Manifest, folder: Path | None = None) -> Log:
        """Return the log that a manifest names. `folder` is for a graph still in staging."""
        stem = (folder or self.path) / f"log-{manifest.log}"
        if manifest.redis is None:
            return SqliteLog(stem, manifest.format)
        link = self.directory.redis_at(manifest.redis)
        return RedisLog(stem, manifest.format, link, manifest.redis, self.name)

    def load(self, manifest: Manifest, check: bool = True) -> GraphState:
        """Load a manifest's snapshot, without its log. Without `check`, large files are trusted."""
        folder = self.path / manifest.snapshot
        mapped = self._may_map(manifest)
        return snapshot.read(folder, manifest.checksum, check=check, mapped=mapped)

    def load_bytes(self, manifest: Manifest) -> int:
        """Return about the most memory that `load` takes."""
        folder = self.path / manifest.snapshot
        return snapshot.load_bytes(folder, manifest.checksum, mapped=self._may_map(manifest))

    def summary(self, manifest: Manifest) -> dict[str, Any] | None:
        """Return a snapshot's counts and labels without loading it, or None for format 1."""
        known = self._last_summary
        if known is None or known[0] != manifest:
            found = snapshot.summary(self.path / manifest.snapshot, manifest.checksum)
            known = self._last_summary = manifest, found
        return known[1]

    def stored_arrays(self, manifest: Manifest) -> StoredArrays | None:
        """Return a snapshot's arrays without loading any, or None for format 1."""
        return snapshot.stored_arrays(self.path / manifest.snapshot, manifest.checksum)

    def read(self) -> GraphState:
        """Load the graph with every acknowledged update. This is safe beside a running server."""
        entries, state = self.with_manifest(lambda found: (self.entries(found), self.load(found)))
        for batch in state.batches(entries):
            state.commit(batch)
        return state

    def with_manifest(self, work: Callable[[Manifest], T]) -> T:
        """Return `work(manifest)`, and start it again if it fails once the manifest was replaced.

        A running server may remove the files that a manifest names at any moment.
        """
        while True:
            manifest = self.manifest()
            try:
                return work(manifest)
            except (DamagedData, Unavailable):
                if self.manifest() == manifest:
                    raise

    def entries(self, manifest: Manifest) -> list[Entry]:
        """Read the updates since a snapshot. Call this before slow work, lest they be trimmed."""
        entries: list[Entry] = []
        # A log that is lost with no gap held nothing that the snapshot lacks.
        with closing(self.log(manifest)) as log, suppress(LogLost):
            entries += log.entries(manifest.version)
        if self.manifest().log != manifest.log:
            raise DamagedData("the log was replaced while it was read")
        return entries

    def pending(self, manifest: Manifest) -> int:
        """Return how many updates follow the snapshot, without opening the log.

        The count comes from the high-water mark, and is negative if that cannot be read.
        """
        return HighWaterMark(self.path / f"log-{manifest.log}.mark").read() - manifest.version

    def trim(self, version: int, log_id: str) -> None:
        """Remove the log's entries up to `version`, or leave that to the next checkpoint."""
        with suppress(StackpprError), self.locks.write(LOCK_WAIT), self.locks.trim():
            manifest = self.manifest()
            if manifest.log == log_id:
                with closing(self.log(manifest)) as log:
                    log.trim(version)

    def disk_bytes(self, manifest: Manifest) -> int:
        """Return the size of the graph's folder."""
        return tree_bytes(self.path, {manifest.snapshot: manifest.size})

    def checkpoint(
        self,
        state: GraphState,
        manifest: Manifest,
        cancel: Cancel = NEVER,
        *,
        complete: bool = False,
        on_written: Callable[[], object] = lambda: None,
    ) -> Manifest:
        """Write a state as the graph's next snapshot, commit it, and return the new manifest.

        The state must come from `manifest`'s snapshot or an earlier one of the same build, and from
        its log. The caller holds the snapshot lock, and trims the log afterwards. `complete` is as
        for `Draft.put`. `on_written` is called once the state is read, before the write lock.
        """
        base = None
        with suppress(DamagedData):  # then nothing is linked, and the new snapshot makes it good
            base = self.stored_arrays(manifest)
        with self.directory.draft() as draft:
            draft.put(state, complete=complete, base=base, cancel=cancel)
            version = state.version
            on_written()
            return self.commit_snapshot(draft, version, manifest.log, manifest.build)

    def commit_snapshot(
        self, draft: Draft, version: int, log_id: str, build: str | None
    ) -> Manifest:
        """Make a draft the graph's snapshot, keeping its log, and return the new manifest.

        The draft holds the updates of log `log_id` up to `version`. `build` is that of the snapshot
        which it was made from, or None for a rebuild. Raises `Conflict` if the graph has been
        replaced meanwhile.
        """
        with self._changing():
            old = self.manifest()
            if old.log != log_id or old.version > version:
                raise Conflict(f"graph {self.name!r} was replaced meanwhile")
            with closing(self.log(old)) as log:
                log.confirm(version)
            new = self._place(draft, version, self.path)
            redis = (new.redis or old.redis) if old.redis else None
            build = new.build if build is None else build
            return self._commit(replace(new, log=old.log, redis=redis, build=build))

    def install(
        self,
        draft: Draft,
        version: int = 0,
        entries: Sequence[Entry] = (),
        *,
        format: int = FORMAT,
        force: bool = False,
    ) -> int:
        """Create or replace the graph from a draft, with `entries` in its log. Return its version.

        The version is above any that the name has had, so that no client waits in vain for its
        `min_version`. A copy of a graph gives that graph's `format`, and then still opens in the
        release that wrote it. `force` replaces a graph even though its log is out of reach.
        """

        def prepare(version: int, folder: Path) -> Manifest:
            new = replace(self._place(draft, version, folder), format=_writable(format))
            if entries:  # Redis may be full. Replicas move them there, or save them in a snapshot.
                new = replace(new, redis=None)
            return self._start_log(new, entries, folder)

        with self._changing():
            if self.directory.check_name_usable(self.name):
                with self._retiring_log(force=force) as head:
                    new = self._commit(prepare(max(version, head + 1), self.path))
            else:
                folder = draft.folder.with_name("graph")
                folder.mkdir()
                new = prepare(max(version, self.directory.last_deleted(self.name) + 1), folder)
                new.write(folder)
                folder.rename(self.path)
                sync_folder(self.directory.graphs)
                self.directory.forget_deleted(self.name)
        return new.version + len(entries)

    def restart_log(self, draft: Draft, version: int, log_id: str) -> None:
        """Replace the lost log `log_id` by an empty one, given a draft of all that it held."""
        with self._changing():
            if (old := self.manifest()).log == log_id:
                with self._retiring_log(force=not old.redis) as head:
                    if head > version:
                        raise Unavailable(f"update {head} is known only to another process")
                    self._commit(self._start_log(self._place(draft, version, self.path)))

    def move_log(self, *, to_redis: bool, upgrade: bool = False) -> None:
        """Move the log between SQLite and Redis, and with `upgrade` to the current format.

        The new log is a copy under another id, so a process that knows only the old format never
        meets an entry of the new one. Without `upgrade`, such a process can still open the graph.
        """

        def settled(manifest: Manifest) -> bool:
            return bool(manifest.redis) == to_redis and (manifest.format == FORMAT or not upgrade)

        if settled(self.manifest()):
            return
        with self._changing():
            if not settled(old := self.manifest()):
                with self._retiring_log():
                    address = self._redis_address if to_redis else None
                    format = FORMAT if upgrade else _writable(old.format)
                    new = replace(old, log=fresh_id(), redis=address, format=format)
                    self._commit(self._start_log(new, self.entries(old)))

    def delete(self) -> None:
        """Delete the graph. An empty folder stays in `deleted/`, named for its last version."""
        self.directory.require(self.name)
        with self._changing():
            self.directory.require(self.name)
            with self._retiring_log() as head:
                last = max(head, self.directory.last_deleted(self.name))
                remains = self.directory.deleted / f"{self.name}@{last}"
                self.path.rename(remains)
                sync_folder(self.directory.deleted)
                sync_folder(self.directory.graphs)
        remove(remains.glob("*"))

    def remove_leftovers(self) -> None:
        """Remove what a killed process left beside the current snapshot and log."""
        if self._leftovers():
            with self.locks.write():
                leftovers = self._leftovers()
            remove(leftovers)

    def _read_manifest(self) -> bytes:
        path = self.path / MANIFEST_FILE
        with reading(MANIFEST_FILE), path.open("rb", buffering=0) as file:
            return file.read(2**16)

    @property
    def _redis_address(self) -> str | None:
        return self.directory.redis.address if self.directory.redis else None

    def _may_map(self, manifest: Manifest) -> bool:
        # If a replica on another host removed a mapped file, this process would end.
        return not manifest.redis or self.directory.is_local

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Hold the write lock. Then notify other processes, and remove the files left over."""
        try:
            write_lock = self.locks.write(LOCK_WAIT)
        except Conflict:
            raise Unavailable(f"another process is changing graph {self.name!r}") from None
        with write_lock, writing(f"graph {self.name!r}"):
            try:
                yield
            finally:
                if self.directory.change_tokens:
                    self.directory.change_tokens.post(self.name)
            leftovers = self._leftovers()
        self.directory.notify_replicas(self.name)
        remove(leftovers)

    @contextmanager
    def _retiring_log(self, *, force: bool = False) -> Iterator[int]:
        """Stop appends to the current log and yield its last version. Afterwards, drop it."""
        head = self._known_version()
        log = None
        # A damaged graph can still be replaced or deleted.
        with suppress(StackpprError if force else DamagedData):
            log = self.log(self.manifest())
            with closing(log):
                head = max(head, log.fence())
        yield head
        if log:
            with suppress(Unavailable):
                log.drop()

    def _known_version(self) -> int:
        """Return the last version that the graph's files show, even if some are damaged."""
        versions = [HighWaterMark(path).read() for path in self.path.glob("log-*.mark")]
        for path in self.path.glob("snapshot-*/zarr.json"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                versions.append(int(json.loads(path.read_bytes())["attributes"]["version"]))
        return max([0, *versions])

    def _place(self, draft: Draft, version: int, folder: Path) -> Manifest:
        """Finish a draft, move it into `folder`, and return a manifest for it with a new log."""
        checksum = draft.finish(version)
        name = f"snapshot-{version}-{fresh_id()[:8]}.zarr"
        draft.folder.rename(folder / name)
        return Manifest(
            snapshot=name,
            checksum=checksum,
            version=version,
            settings=draft.settings,
            log=fresh_id(),
            redis=self._redis_address,
            build=fresh_id(),
            size=tree_bytes(folder / name),
        )

    def _start_log(
        self, manifest: Manifest, entries: Sequence[Entry] = (), folder: Path | None = None
    ) -> Manifest:
        with closing(self.log(manifest, folder)) as log:
            try:
                if not log.create(manifest.version, entries):
                    raise Unavailable("the new log did not take its updates")
            except StackpprError:
                remove((folder or self.path).glob(f"log-{manifest.log}*"))
                with suppress(Unavailable):
                    log.drop()
                raise
        return manifest

    def _commit(self, manifest: Manifest) -> Manifest:
        sync_folder(self.path)  # the names in the manifest must not be younger than the manifest
        manifest.write(self.path)
        return manifest

    def _leftovers(self) -> list[Path]:
        """List the files that the manifest does not name.

        Their names are never used again, so they can be removed after the lock is released.
        """
        with suppress(StackpprError, OSError):
            manifest = self.manifest()
            return [
                path
                for path in self.path.iterdir()
                if path.name.startswith(("snapshot-", "log-", f"{MANIFEST_FILE}."))
                and not path.name.startswith((manifest.snapshot, f"log-{manifest.log}"))
            ]
        return []


def _writable(format: int) -> int:
    """Return the format for a copy of a log. Logs of format 1 are only ever read."""
    return max(format, 2)
