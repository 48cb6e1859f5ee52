"""One graph on disk. Each change is prepared on the side and committed by a single rename."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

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
from storage.state import GraphState


class GraphStore:
    def __init__(self, directory: DataDirectory, name: str) -> None:
        self.directory, self.name = directory, check_name(name)
        self.path = directory.graphs / name
        self.locks = GraphLocks(directory.locks, self.path)
        self._parsed: tuple[bytes, Manifest] | None = None
        self._summary: tuple[Manifest, dict[str, Any] | None] | None = None

    def manifest(self) -> Manifest:
        try:
            with (
                reading(MANIFEST_FILE),
                (self.path / MANIFEST_FILE).open("rb", buffering=0) as file,
            ):
                content = file.read(2**16)
        except DamagedData:
            self.directory.require(self.name)
            raise
        parsed = self._parsed
        if parsed is None or parsed[0] != content:
            self.directory.require(self.name)
            parsed = self._parsed = content, Manifest.parse(content)
        return parsed[1]

    def log(self, manifest: Manifest, folder: Path | None = None) -> Log:
        stem = (folder or self.path) / f"log-{manifest.log}"
        if manifest.redis is None:
            return SqliteLog(stem, manifest.format)
        link = self.directory.link(manifest.redis)
        return RedisLog(stem, manifest.format, link, manifest.redis, self.name)

    def load(self, manifest: Manifest, check: bool = True) -> GraphState:
        """A snapshot, without the log."""
        folder, mapped = self.path / manifest.snapshot, self._mappable(manifest)
        return snapshot.read(folder, manifest.checksum, check=check, mapped=mapped)

    def summary(self, manifest: Manifest) -> dict[str, Any] | None:
        known = self._summary
        if known is None or known[0] != manifest:
            found = snapshot.summary(self.path / manifest.snapshot, manifest.checksum)
            known = self._summary = manifest, found
        return known[1]

    def load_bytes(self, manifest: Manifest) -> int:
        folder = self.path / manifest.snapshot
        return snapshot.load_bytes(folder, manifest.checksum, mapped=self._mappable(manifest))

    def read(self) -> GraphState:
        """The graph with every acknowledged update. Safe beside a running server."""
        while True:
            manifest = self.manifest()
            try:
                entries = self.entries(manifest)
                state = self.load(manifest)
            except DamagedData:
                if self.manifest() == manifest:  # or else a checkpoint got in between
                    raise
            else:
                for batch in state.batches(entries):
                    state.commit(batch)
                return state

    def entries(self, manifest: Manifest) -> list[Entry]:
        """The updates since a snapshot. Call it before slow work, while the log has them."""
        entries: list[Entry] = []
        # A log that is lost with no gap held nothing that the snapshot lacks.
        with closing(self.log(manifest)) as log, suppress(LogLost):
            entries += log.entries(manifest.version)
        if self.manifest().log != manifest.log:
            raise DamagedData("the log was replaced while it was read")
        return entries

    def pending(self, manifest: Manifest) -> int:
        """How many updates follow the snapshot, by the mark alone; below 0 if it cannot say."""
        return HighWaterMark(self.path / f"log-{manifest.log}.mark").read() - manifest.version

    def trim(self, version: int, log_id: str) -> None:
        """If this cannot be done now, the next checkpoint does it."""
        with suppress(StackpprError), self.locks.write(LOCK_WAIT), self.locks.trim():
            if (manifest := self.manifest()).log == log_id:
                with closing(self.log(manifest)) as log:
                    log.trim(version)

    def disk_bytes(self, manifest: Manifest) -> int:
        return tree_bytes(self.path, {manifest.snapshot: manifest.size})

    def commit_snapshot(
        self, draft: Draft, version: int, log_id: str, build: str | None
    ) -> Manifest:
        """Commit a later snapshot of the history that is in log `log_id`.

        `build` is that of the snapshot which it was made from, or None for a rebuild.
        """
        with self._changing():
            old = self.manifest()
            if old.log != log_id or old.version > version:
                raise Conflict(f"graph {self.name!r} was replaced meanwhile")
            with closing(self.log(old)) as log:
                log.confirm(version)
            new = self._place(draft, version, self.path)
            redis = old.redis and (new.redis or old.redis)
            build = new.build if build is None else build
            return self._commit(replace(new, log=old.log, redis=redis, build=build))

    def install(
        self, draft: Draft, version: int = 0, entries: Sequence[Entry] = (), *, force: bool = False
    ) -> int:
        """Create or replace the graph, with `entries` in its log, and give its version.

        That is above any version which the name has had, so no client's `min_version` is stranded.
        `force` replaces a graph even though its log is out of reach.
        """

        def start(version: int, folder: Path) -> Manifest:
            new = self._place(draft, version, folder)
            # Redis may be full. Replicas move the entries there, or else save them in a snapshot.
            return self._start_log(replace(new, redis=None) if entries else new, entries, folder)

        with self._changing():
            if self.directory.check_takes(self.name):
                with self._retiring(force=force) as head:
                    new = self._commit(start(max(version, head + 1), self.path))
            else:
                (folder := draft.folder.with_name("graph")).mkdir()
                new = start(max(version, self.directory.last_deleted(self.name) + 1), folder)
                new.write(folder)
                folder.rename(self.path)
                sync_folder(self.directory.graphs)
                self.directory.forget_deleted(self.name)
        return new.version + len(entries)

    def restart_log(self, draft: Draft, version: int, log_id: str) -> None:
        """Go on from a snapshot of everything that log `log_id` held before it was lost."""
        with self._changing():
            if (old := self.manifest()).log == log_id:
                with self._retiring(force=not old.redis) as head:
                    if head > version:
                        raise Unavailable(f"update {head} is known only to another process")
                    self._commit(self._start_log(self._place(draft, version, self.path)))

    def move_log(self, *, to_redis: bool, upgrade: bool = False) -> None:
        """Move the log between SQLite and Redis, or with `upgrade` to the current format.

        The new log is a copy under another id, so a process that knows only the old format never
        meets an entry of the new one.
        """

        def settled(manifest: Manifest) -> bool:
            return bool(manifest.redis) == to_redis and (manifest.format == FORMAT or not upgrade)

        if settled(self.manifest()):
            return
        with self._changing():
            if not settled(old := self.manifest()):
                with self._retiring():
                    address = self._address if to_redis else None
                    new = replace(old, log=fresh_id(), redis=address, format=FORMAT)
                    self._commit(self._start_log(new, self.entries(old)))

    def delete(self) -> None:
        """The emptied folder stays in `deleted/`, where its name remembers the last version."""
        self.directory.require(self.name)
        with self._changing():
            self.directory.require(self.name)
            with self._retiring() as head:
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

    @property
    def _address(self) -> str | None:
        return self.directory.redis.address if self.directory.redis else None

    def _mappable(self, manifest: Manifest) -> bool:
        """A mapped file that a replica on another host removes would end this process."""
        return not manifest.redis or self.directory.is_local

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Afterwards, tells other processes, and removes what the manifest does not name."""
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
        self.directory.tell(self.name)
        remove(leftovers)

    @contextmanager
    def _retiring(self, *, force: bool = False) -> Iterator[int]:
        """Stop the current log and give its last version; drop it once the block has run."""
        head, log = self._known_version(), None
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
        """The last version that the files show, even if some are damaged."""
        versions = [HighWaterMark(path).read() for path in self.path.glob("log-*.mark")]
        for path in self.path.glob("snapshot-*/zarr.json"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                versions.append(int(json.loads(path.read_bytes())["attributes"]["version"]))
        return max([0, *versions])

    def _place(self, draft: Draft, version: int, folder: Path) -> Manifest:
        checksum, name = draft.finish(version), f"snapshot-{version}-{fresh_id()[:8]}.zarr"
        draft.folder.rename(folder / name)
        log, build, size = fresh_id(), fresh_id(), tree_bytes(folder / name)
        return Manifest(name, checksum, version, draft.settings, log, self._address, build, size)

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
        """Their names are never used again, so they can be removed outside the lock."""
        with suppress(StackpprError, OSError):
            manifest = self.manifest()
            return [
                path
                for path in self.path.iterdir()
                if path.name.startswith(("snapshot-", "log-", f"{MANIFEST_FILE}."))
                and not path.name.startswith((manifest.snapshot, f"log-{manifest.log}"))
            ]
        return []
