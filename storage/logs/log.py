"""The update log: what an entry holds, and what SQLite and Redis each have to provide."""

import json
import random
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from indexer.errors import DamagedData
from indexer.updates.changes import Changes
from storage.errors import LogGap
from storage.logs.high_water_mark import HighWaterMark
from storage.logs.receipts import digest

BATCH = 256  # entries in one read or one append

Row = tuple[int, bytes]  # a version, and its encoded entry


@dataclass
class Entry:
    """One request, in the user's node ids."""

    changes: Changes
    key: bytes | None = None  # the digest of its idempotency key

    @cached_property
    def digest(self) -> bytes:
        """Equal for a retry, whatever the order of its labels."""
        labelled = self.changes.label or self.changes.unlabel
        return digest(self._dumped(sort_keys=True) if labelled else self._json)

    def encoded(self, version: int) -> bytes:
        return b"%08x %b" % (_checksum(self._body, version), self._body)

    @classmethod
    def decode(cls, encoded: bytes, version: int | None) -> "Entry | None":
        """None if it is damaged. Format 1 did not bind an entry to its `version`."""
        checksum, _, body = encoded.partition(b" ")
        if checksum != b"%08x" % _checksum(body, version):
            return None
        _, key, changes = body.split(b" ", 2)
        entry = cls(Changes(*json.loads(changes)), bytes.fromhex(key.decode().strip("-")) or None)
        entry._json, entry._body = changes, body
        return entry

    @cached_property
    def _json(self) -> bytes:
        return self._dumped(sort_keys=False)

    @cached_property
    def _body(self) -> bytes:
        """The nonce lets a writer that got no answer recognise its own entry."""
        key = self.key.hex() if self.key else "-"
        return f"{random.getrandbits(64):016x} {key} ".encode() + self._json

    def _dumped(self, sort_keys: bool) -> bytes:
        """Deletes and inserts alone read as in format 1, so that its keys still match."""
        changes = self.changes
        rest = changes.delete_nodes, changes.add, changes.unlabel, changes.label
        parts = [changes.delete, changes.insert, *(rest if any(rest) else ())]
        return json.dumps(parts, separators=(",", ":"), sort_keys=sort_keys, default=dict).encode()


def _checksum(body: bytes, version: int | None) -> int:
    return zlib.crc32(body, 0 if version is None else zlib.crc32(b"%d " % version))


class Log(ABC):
    """Entries numbered by the version that they make. `head` is the last version known of.

    A log of format 1 is only ever read.
    """

    head = 0
    name = "the log"

    def __init__(self, stem: Path, format: int) -> None:
        self.mark, self._format = HighWaterMark(stem.with_suffix(".mark")), format

    def create(self, version: int, entries: Sequence[Entry] = ()) -> bool:
        """Start a log whose first entry follows `version`. False if it did not take them all."""
        self._create(version)
        self.mark.create(version)
        starts = range(0, len(entries), BATCH)
        return all(self.append(version + at, entries[at : at + BATCH]) for at in starts)

    def append(self, after: int, entries: Sequence[Entry], patience: float = 0) -> bool:
        """Store entries durably, all or none, if the log ends at `after`; False if it does not.

        A writer that loses gets the next turn, if it comes back within `patience` seconds.
        """
        rows = [(at, entry.encoded(at)) for at, entry in enumerate(entries, after + 1)]
        if appended := self._append(rows, patience):
            self.head = rows[-1][0]
            self.mark.note(self.head)
        return appended

    def entries(self, after: int) -> Iterator[Entry]:
        """Every entry from `after` + 1 to the end. A missing or damaged one is never skipped."""
        while True:
            marked = self.mark.read()  # first, so that a sound log is never behind it
            self.head = max(self.head, marked)
            rows, head = self._read(after, marked)
            self.head = head = max(head, marked)
            if not rows and after < head:
                raise LogGap(self.name, after + 1, head)
            for version, encoded in rows:
                after += 1
                if version != after:
                    raise LogGap(self.name, after, max(after, version - 1))
                if not (entry := Entry.decode(encoded, after if self._format > 1 else None)):
                    raise DamagedData(
                        f"update {after} in {self.name} is damaged: its checksum does not match"
                    )
                yield entry
            if after >= head:
                return

    @abstractmethod
    def confirm(self, version: int) -> None:
        """Finish the commit of entries up to `version`, whose writer may have been killed."""

    @abstractmethod
    def fence(self) -> int:
        """Keep other processes from appending while the log is replaced, and give its head."""

    @abstractmethod
    def trim(self, version: int) -> None:
        """Forget the entries up to `version`, which a durable snapshot holds."""

    @abstractmethod
    def drop(self) -> None:
        """Give up what the log holds outside its files, once no manifest names it."""

    @abstractmethod
    def close(self) -> None:
        """Let go of open files. The next call opens them again."""

    @abstractmethod
    def _create(self, version: int) -> None: ...

    @abstractmethod
    def _append(self, rows: list[Row], patience: float) -> bool: ...

    @abstractmethod
    def _read(self, after: int, marked: int) -> tuple[list[Row], int]:
        """Up to BATCH entries that are later than `after`, and the head at the same moment."""
