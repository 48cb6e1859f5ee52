"""One graph on disk. Each change is prepared on the side and committed by a single rename."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, Literal

from stackppr_server.indexer.errors import DamagedData, StackpprError
from stackppr_server.storage import snapshot
from stackppr_server.storage.directory import LOCK_WAIT, DataDirectory, check_name, empty
from stackppr_server.storage.disk import fresh_id, lock, sync_folder, writing
from stackppr_server.storage.errors import Conflict, Unavailable
from stackppr_server.storage.log import Entry, Log
from stackppr_server.storage.pointer import POINTER, Pointer
from stackppr_server.storage.redis_link import RedisLink
from stackppr_server.storage.redis_log import RedisLog, read_mark
from stackppr_server.storage.snapshot import Draft
from stackppr_server.storage.sqlite_log import SqliteLog
from stackppr_server.storage.state import GraphState


class GraphStore:
    def __init__(self, directory: DataDirectory, name: str) -> None:
        self.directory, self.name = directory, check_name(name)
        self.path = directory.graphs / name
        self._parsed: tuple[bytes, Pointer] | None = None

    def pointer(self) -> Pointer:
        try:
            content = (self.path / POINTER).read_bytes()
        except OSError as error:
            if not self.path.is_dir():
                raise self.directory.unknown(self.name) from None
            raise DamagedData(f"{POINTER} cannot be read: {error.strerror}") from None
        parsed = self._parsed
        if parsed is None or parsed[0] != content:
            parsed = self._parsed = content, Pointer.parse(content)
        return parsed[1]

    def log(self, pointer: Pointer, folder: Path | None = None) -> Log:
        stem = (folder or self.path) / f"log-{pointer.log}"
        if pointer.redis is None:
            return SqliteLog(stem.with_suffix(".sqlite"))
        link = self.directory.redis or RedisLink(pointer.redis)
        return RedisLog(link, pointer.log, stem.with_suffix(".mark"), pointer.redis)

    def load(self) -> tuple[Pointer, GraphState]:
        """The current snapshot, without the log."""
        while True:
            pointer = self.pointer()
            try:
                return pointer, snapshot.read(self.path / pointer.snapshot, pointer.checksum)
            except DamagedData:
                if self.pointer() == pointer:  # or else a checkpoint removed it under our feet
                    raise

    def read(self) -> GraphState:
        """The graph with every acknowledged update. Safe beside a running server."""
        while True:
            pointer = self.pointer()
            try:
                entries = self.entries(pointer)
                state = snapshot.read(self.path / pointer.snapshot, pointer.checksum)
            except DamagedData:
                if self.pointer() == pointer:
                    raise
            else:
                for entry in entries:
                    state.apply(entry, state.plan(entry))
                return state

    def entries(self, pointer: Pointer) -> list[Entry]:
        """The updates since a snapshot. Call it before slow work, while the log has them."""
        with closing(self.log(pointer)) as log:
            encoded = log.entries(pointer.version)
        if self.pointer().log != pointer.log:
            raise DamagedData("the log was replaced while it was read")
        return [Entry.decode(*row) for row in enumerate(encoded, pointer.version + 1)]

    @contextmanager
    def keeping_log(self) -> Iterator[None]:
        """No trimming while a replica loads, which can take longer than several checkpoints."""
        with ExitStack() as held:
            with suppress(StackpprError):
                held.enter_context(self._lock("log", shared=True, wait=LOCK_WAIT))
            yield

    def trim(self, log: Log, version: int) -> None:
        """If this cannot be done now, the next checkpoint does it."""
        with suppress(StackpprError), self._lock("log"):
            log.trim(version)

    def disk_bytes(self) -> int:
        total = 0
        with suppress(FileNotFoundError):  # a checkpoint may remove files meanwhile
            for path in self.path.rglob("*"):
                total += path.stat().st_size if path.is_file() else 0
        return total

    def reserve(self, task: Literal["rebuild", "snapshot"], wait: float = 0) -> BinaryIO:
        """One process at a time does each task. Only the holder of "snapshot" trims the log."""
        return self._lock(task, wait=wait)

    def advance(self, draft: Draft, version: int, log_id: str) -> Pointer:
        """Commit a later snapshot of the history that is in log `log_id`."""
        draft.check()
        with self._changing():
            old = self.pointer()
            if old.log != log_id or old.version > version:
                raise Conflict(f"graph {self.name!r} was replaced meanwhile")
            new = replace(self._place(draft, version, self.path), log=old.log)
            return self._commit(replace(new, redis=old.redis and (new.redis or old.redis)))

    def install(
        self, draft: Draft, version: int = 0, entries: Sequence[bytes] = (), *, force: bool = False
    ) -> int:
        """Create or replace the graph, with `entries` in its log, and give its version.

        That is above any version which the name has had, so no client's `min_version` is stranded.
        `force` replaces a graph even though its log is out of reach.
        """
        draft.check()
        with self._changing():
            if not self.path.exists():
                return self._create(draft, version, entries).version + len(entries)
            with self._retiring(force=force) as head:
                new = self._place(draft, max(version, head + 1), self.path)
                return self._commit(self._start_log(new, entries)).version + len(entries)

    def restart_log(self, draft: Draft, version: int, log_id: str) -> None:
        """Go on from a snapshot of everything that log `log_id` held before Redis lost it."""
        draft.check()
        with self._changing():
            if self.pointer().log == log_id:
                with self._retiring() as head:
                    if head > version:
                        raise Unavailable(f"update {head} is known only to another replica")
                    self._commit(self._start_log(self._place(draft, version, self.path)))

    def move_log(self, *, to_redis: bool) -> None:
        """Move the log between SQLite and Redis, unless it is there already."""
        if bool(self.pointer().redis) == to_redis:
            return
        with self._changing():
            old = self.pointer()
            if bool(old.redis) == to_redis:
                return
            with self._retiring(), closing(self.log(old)) as log:
                entries = log.entries(old.version)
                new = replace(old, log=fresh_id(), redis=self._address if to_redis else None)
                self._commit(self._start_log(new, entries))

    def delete(self) -> None:
        """The emptied folder stays in `deleted/`, where its name remembers the last version."""
        if not self.path.exists():
            raise self.directory.unknown(self.name)
        with self._changing():
            if not self.path.exists():
                raise self.directory.unknown(self.name)
            with self._retiring() as head:
                remains = self.directory.deleted / f"{self.name}@{max(head, self._last_deleted())}"
                self.path.rename(remains)
                sync_folder(self.directory.deleted)
                sync_folder(self.directory.graphs)
            empty(remains)

    def tidy(self) -> None:
        """Remove what a killed process left beside the current snapshot and log."""
        with self._changing():
            self._remove_all_but(self.pointer())

    @property
    def _address(self) -> str | None:
        return self.directory.redis.address if self.directory.redis else None

    def _lock(self, task: str, *, shared: bool = False, wait: float = 0) -> BinaryIO:
        refusal = Conflict(f"a {task} of graph {self.name!r} is already under way")
        return lock(self.directory.locks / f"{self.name}@{task}", refusal, shared=shared, wait=wait)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        refusal = Unavailable(f"another process is changing graph {self.name!r}")
        path = self.directory.locks / f"{self.name}@pointer"
        with lock(path, refusal, wait=LOCK_WAIT), writing(f"graph {self.name!r}"):
            yield

    @contextmanager
    def _retiring(self, *, force: bool = False) -> Iterator[int]:
        """Stop the current log and give its last version; remove it once the block has run."""
        head, log = self._known_version(), None
        # A damaged graph can still be replaced or deleted.
        with suppress(StackpprError if force else DamagedData):
            log = self.log(self.pointer())
            with closing(log):
                head = max(head, log.fence())
        yield head
        if log:
            with suppress(Unavailable):
                log.drop()

    def _known_version(self) -> int:
        """The last version that the files show, even if some are damaged."""
        versions = [read_mark(path) for path in self.path.glob("log-*.mark")]
        for path in self.path.glob("snapshot-*/zarr.json"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                versions.append(int(json.loads(path.read_bytes())["attributes"]["version"]))
        return max(versions, default=0)

    def _last_deleted(self) -> int:
        remains = self.directory.deleted.glob(f"{self.name}@*")
        return max((int(path.name.rpartition("@")[2]) for path in remains), default=-1)

    def _create(self, draft: Draft, version: int, entries: Sequence[bytes]) -> Pointer:
        folder = draft.folder.with_name("graph")
        folder.mkdir()
        pointer = self._place(draft, max(version, self._last_deleted() + 1), folder)
        self._start_log(pointer, entries, folder).write(folder)
        folder.rename(self.path)
        sync_folder(self.directory.graphs)
        for remains in self.directory.deleted.glob(f"{self.name}@*"):
            empty(remains)
            remains.rmdir()
        return pointer

    def _place(self, draft: Draft, version: int, folder: Path) -> Pointer:
        checksum, name = draft.finish(version), f"snapshot-{version}-{fresh_id()[:8]}.zarr"
        draft.folder.rename(folder / name)
        return Pointer(name, checksum, version, draft.settings, fresh_id(), self._address)

    def _start_log(
        self, pointer: Pointer, entries: Sequence[bytes] = (), folder: Path | None = None
    ) -> Pointer:
        with closing(self.log(pointer, folder)) as log:
            log.create(pointer.version)
            for version, encoded in enumerate(entries, pointer.version + 1):
                if not log.append(version, encoded):
                    raise Unavailable(f"the new log did not take update {version}")
        return pointer

    def _commit(self, pointer: Pointer) -> Pointer:
        sync_folder(self.path)  # the names in the pointer must not be younger than the pointer
        pointer.write(self.path)
        self._remove_all_but(pointer)
        return pointer

    def _remove_all_but(self, pointer: Pointer) -> None:
        for pattern in ("snapshot-*", "log-*", f"{POINTER}.*"):
            empty(self.path, pattern, keep=(pointer.snapshot, f"log-{pointer.log}"))
