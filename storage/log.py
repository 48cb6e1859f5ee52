"""The update log: what an entry holds, and what SQLite and Redis each have to provide."""

import json
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from stackppr_server.indexer.errors import DamagedData
from stackppr_server.indexer.updates import Changes
from stackppr_server.storage.disk import fresh_id
from stackppr_server.storage.errors import LogGap, LogLost
from stackppr_server.storage.receipts import digest

BATCH = 256  # entries in one read

Row = tuple[int, bytes]  # a version, and its encoded entry


@dataclass
class Entry:
    """One request, in the user's node ids."""

    changes: Changes
    key: bytes | None = None  # the digest of its idempotency key

    @cached_property
    def _changes(self) -> bytes:
        c = self.changes
        rest = [c.delete_nodes, c.add, c.unlabel, c.label]
        parts = [c.delete, c.insert, *(rest if any(rest) else ())]
        return json.dumps(parts, separators=(",", ":"), default=dict).encode()

    @cached_property
    def digest(self) -> bytes:
        return digest(self._changes)

    @cached_property
    def encoded(self) -> bytes:
        """The nonce lets a writer that got no answer recognise its own entry."""
        key = self.key.hex() if self.key else "-"
        body = f"{fresh_id()} {key} ".encode() + self._changes
        return b"%08x %b" % (zlib.crc32(body), body)

    @classmethod
    def decode(cls, version: int, encoded: bytes) -> "Entry":
        checksum, _, body = encoded.partition(b" ")
        if checksum != b"%08x" % zlib.crc32(body):
            raise DamagedData(
                f"update {version} in the log is damaged: its checksum does not match"
            )
        _, key, changes = body.split(b" ", 2)
        parsed = Changes(*json.loads(changes))
        return cls(parsed, None if key == b"-" else bytes.fromhex(key.decode()))


class Log(ABC):
    """Entries numbered by the version that they make. `head` is the last version seen in it."""

    head = 0

    @abstractmethod
    def create(self, version: int) -> None:
        """Start an empty log, whose first entry will follow `version`."""

    @abstractmethod
    def append(self, version: int, encoded: bytes, patience: float = 0) -> bool:
        """Store an entry durably, only if it is the next one; False if another writer was first.

        A writer that loses gets the next turn, if it comes back within `patience` seconds.
        """

    @abstractmethod
    def fence(self) -> int:
        """Keep other processes from appending while the log is replaced, and give its head."""

    @abstractmethod
    def trim(self, version: int) -> None:
        """Forget the entries up to `version`, which a durable snapshot holds."""

    @abstractmethod
    def drop(self) -> None:
        """Remove the log, once no pointer names it."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _read(self, after: int) -> tuple[list[Row], int]:
        """Up to BATCH entries that are later than `after`, and the head at the same moment."""

    def entries(self, after: int) -> list[bytes]:
        """All that follows a snapshot of version `after`, still encoded."""
        with suppress(LogLost):  # the snapshot holds whatever the log held
            return [encoded for _, encoded in self.rows(after)]
        return []

    def rows(self, after: int) -> Iterator[Row]:
        return chain.from_iterable(self.batches(after))

    def batches(self, after: int) -> Iterator[list[Row]]:
        """Every entry from `after` + 1 to the end. One that is missing is never skipped."""
        while True:
            rows, head = self._read(after)
            self.head = head
            unbroken = [row for expected, row in enumerate(rows, after + 1) if row[0] == expected]
            if not unbroken and after < head:
                raise LogGap(after + 1, rows[0][0] - 1 if rows else head)
            yield unbroken
            after += len(unbroken)
            if after >= head:
                return
