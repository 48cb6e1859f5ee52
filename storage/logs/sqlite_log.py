"""The log of one server, and of its workers: a SQLite file beside the graph's snapshot.

Whoever changes it holds the graph's write lock: see `storage.locks.GraphLocks`.
"""

import os
import resource
import sqlite3
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path

from indexer.errors import DamagedData, StackpprError, TooLarge
from indexer.lru import LRU
from storage.disk import sync, writing
from storage.errors import DiskFull, Unavailable
from storage.logs.log import BATCH, Log, Row

_SCHEMA = """
    PRAGMA auto_vacuum = FULL;
    PRAGMA journal_mode = WAL;
    BEGIN;
    CREATE TABLE updates (version INTEGER PRIMARY KEY, entry BLOB NOT NULL);
    CREATE TABLE trimmed (version INTEGER NOT NULL);
    INSERT INTO trimmed VALUES ({version});
    COMMIT;
"""
_HEAD = "SELECT max(version, coalesce((SELECT max(version) FROM updates), 0)) FROM trimmed"
_ROWS = """
    SELECT version, coalesce(CAST(entry AS BLOB), x'') FROM updates WHERE version > ? ORDER BY 1
"""
_WAL_BYTES = 4 * 2**20
_DESCRIPTORS = 3  # of a connection: the database, its write-ahead log and that one's index
_MOST_OPEN = 256  # connections in a process, each with a page cache of its own


class SqliteLog(Log):
    """A graph's log in SQLite. Its connection opens on demand, and closes to make room."""

    def __init__(self, stem: Path, format: int) -> None:
        super().__init__(stem, format)
        self._path = stem.with_suffix(".sqlite")
        self._wal = stem.with_suffix(".sqlite-wal")
        self.name = self._path.name
        self._connection: sqlite3.Connection | None = None
        self._opened: list[int] = []  # the inodes of the files that the connection holds
        self._lock = threading.RLock()

    def confirm(self, version: int) -> None:
        """Sync and mark a commit that SQLite has recovered, but that may never have been synced."""
        if self.mark.read() < version:
            with writing("the update log"), suppress(FileNotFoundError), self._wal.open() as file:
                sync(file.fileno())
            self.mark.write(version)

    def fence(self) -> int:
        with self._database() as database:
            return self._head(database)

    def trim(self, version: int) -> None:
        with self._database() as database, database:
            database.execute("BEGIN IMMEDIATE")
            database.execute("DELETE FROM updates WHERE version <= ?", (version,))
            database.execute("UPDATE trimmed SET version = max(version, ?)", (version,))

    def drop(self) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            connection, self._connection = self._connection, None
            if connection:
                _open.pop(self)
                connection.close()

    def _create(self, version: int) -> None:
        with self._database("mode=rwc") as database:
            database.executescript(_SCHEMA.format(version=version))
            self._opened = self._inodes()

    def _append(self, rows: list[Row], patience: float) -> bool:
        # This is one statement, because every call into SQLite has to wait for the GIL afterwards.
        values = ",".join(["(?,?)"] * len(rows))
        insert = f"INSERT INTO updates SELECT * FROM (VALUES {values}) WHERE ? = ({_HEAD})"
        with self._database() as database:
            if self._inodes() != self._opened:
                raise DamagedData(f"{self.name} was removed or replaced while in use")
            return database.execute(insert, (*chain(*rows), rows[0][0] - 1)).rowcount > 0

    def _read(self, after: int, marked: int) -> tuple[list[Row], int]:
        with self._database() as database, database:
            database.execute("BEGIN")
            head = self._head(database)
            if head < after and marked <= after:
                raise DamagedData(f"{self.name} ends at update {head}, before update {after}")
            cursor = database.execute(_ROWS, (after,))
            rows = cursor.fetchmany(BATCH)
            cursor.close()
            return rows, head

    def _head(self, database: sqlite3.Connection) -> int:
        match database.execute(_HEAD).fetchall():
            case [(int(head),)]:
                return head
        raise DamagedData(f"{self.name} is damaged: it does not say where it starts")

    def _inodes(self) -> list[int]:
        with suppress(FileNotFoundError):
            return [self._path.stat().st_ino, self._wal.stat().st_ino]
        return []

    @contextmanager
    def _database(self, mode: str = "mode=rw") -> Iterator[sqlite3.Connection]:
        with self._lock:
            keep = False
            try:
                try:
                    database, lasting = self._connection or self._connect(mode), True
                except sqlite3.OperationalError as error:
                    # A full or read-only disk has no room for the index that even a reader makes.
                    # With nothing in the write-ahead file, the main one can be read without it.
                    waiting = self._wal.exists() and self._wal.stat().st_size
                    if waiting or _error_name(error).startswith("SQLITE_BUSY"):
                        raise
                    database, lasting = self._connect("mode=ro&immutable=1"), False
                yield database
                keep = lasting
            except (sqlite3.Error, UnicodeError) as error:  # SQLite's messages quote damaged text
                raise self._explained(error) from error
            finally:
                if keep:
                    _open.get_or_create(self, lambda: self)
                else:
                    self.close()

    def _connect(self, options: str) -> sqlite3.Connection:
        _close_idle()
        uri = f"{self._path.absolute().as_uri()}?{options}"
        self._connection = sqlite3.connect(
            uri, uri=True, isolation_level=None, check_same_thread=False
        )
        try:
            self._connection.execute("PRAGMA synchronous = FULL")
            self._connection.execute("PRAGMA fullfsync = ON")
            self._connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        except sqlite3.Error:
            self.close()
            raise
        self._opened = self._inodes()
        return self._connection

    def _explained(self, error: Exception) -> StackpprError:
        kind = _error_name(error)
        if kind in ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE"):
            return DiskFull("cannot write the update log: the disk is full")
        if kind == "SQLITE_TOOBIG":
            return TooLarge("the update is too large for the log: send it in parts")
        if shortage := _descriptor_shortage():
            return Unavailable(f"cannot use {self.name}: {shortage}")
        if kind.startswith("SQLITE_READONLY"):
            return DiskFull(f"cannot write {self.name}: it is read-only, or the disk is full")
        if not self._path.exists():
            return DamagedData(f"{self.name} is missing")
        if kind.startswith(("SQLITE_BUSY", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_PROTOCOL")):
            return Unavailable(f"cannot use {self.name}: {error}")
        return DamagedData(f"{self.name} is damaged: {error}")


_open: LRU[SqliteLog, SqliteLog] = LRU(sys.maxsize)  # `_close_idle` bounds it


def _close_idle() -> None:
    """Make room for a connection, keeping those of all logs to a fifth of the descriptors."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    most = _MOST_OPEN if limit < 0 else min(_MOST_OPEN, limit // (5 * _DESCRIPTORS))
    for log in _open.shrink(max(most - 1, 0)):
        if log._lock.acquire(blocking=False):  # one that is in use lists itself again afterwards
            try:
                log.close()
            finally:
                log._lock.release()


def _error_name(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


def _descriptor_shortage() -> str | None:
    """Say why no file can be opened, if so. SQLite does not tell that from other failures."""
    try:
        with ExitStack() as held:
            for _ in range(_DESCRIPTORS):
                held.callback(os.close, os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.strerror
    return None
