"""The log of a single server: a SQLite file beside the graph's snapshot."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stackppr_server.indexer.errors import DamagedData, StackpprError
from stackppr_server.storage.errors import DiskFull, Unavailable
from stackppr_server.storage.log import BATCH, Log, Row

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
_WAL_BYTES = 4 * 2**20


class SqliteLog(Log):
    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.RLock()

    def create(self, version: int) -> None:
        with self._lock:
            try:
                self._connect("mode=rwc").executescript(_SCHEMA.format(version=version))
            except sqlite3.Error as error:
                raise self._explained(error) from error

    def append(self, version: int, encoded: bytes, patience: float = 0) -> bool:
        with self._transaction() as database:
            insert = f"INSERT INTO updates SELECT ?1, ?2 WHERE ?1 - 1 = ({_HEAD})"
            return database.execute(insert, (version, encoded)).rowcount == 1

    def fence(self) -> int:
        """The data directory's lock has already shut out every other writer."""
        with self._transaction() as database:
            return int(database.execute(_HEAD).fetchone()[0])

    def trim(self, version: int) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM updates WHERE version <= ?", (version,))
            database.execute("UPDATE trimmed SET version = max(version, ?)", (version,))

    def drop(self) -> None:
        self.close()
        for suffix in ("", "-wal", "-shm"):
            Path(f"{self._path}{suffix}").unlink(missing_ok=True)

    def close(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()
            self._connection = None

    def _read(self, after: int) -> tuple[list[Row], int]:
        select = "SELECT version, CAST(entry AS BLOB) FROM updates WHERE version > ? ORDER BY 1"
        with self._transaction() as database:
            head = database.execute(_HEAD).fetchone()[0]
            if head < after:
                raise DamagedData(f"{self._path.name} ends at update {head}, before update {after}")
            return database.execute(select, (after,)).fetchmany(BATCH), head

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            frozen = False
            try:
                try:
                    database = self._connection or self._connect("mode=rw")
                except sqlite3.OperationalError:
                    # A full or read-only disk has no room for the index that even a reader makes.
                    # With nothing in the write-ahead file, the main one can be read without it.
                    wal = Path(f"{self._path}-wal")
                    if wal.exists() and wal.stat().st_size:
                        raise
                    frozen, database = True, self._connect("mode=ro&immutable=1")
                with database:
                    database.execute("BEGIN")
                    yield database
            except sqlite3.Error as error:
                raise self._explained(error) from error
            finally:
                if frozen:
                    self.close()

    def _connect(self, options: str) -> sqlite3.Connection:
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
        return self._connection

    def _explained(self, error: sqlite3.Error) -> StackpprError:
        name, kind = self._path.name, getattr(error, "sqlite_errorname", "")
        if kind in ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE"):
            return DiskFull("cannot write the update log: the disk is full")
        if kind.startswith("SQLITE_READONLY"):
            return DiskFull("cannot write the update log: the disk is full or read-only")
        if not self._path.exists():
            return DamagedData(f"{name} is missing")
        if kind.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            return DamagedData(f"{name} is damaged: {error}")
        return Unavailable(f"cannot use {name}: {error}")
