"""The update log: what SQLite and Redis each have to provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

from indexer.errors import DamagedData
from storage.errors import LogGap
from storage.logs.entries import Entry
from storage.logs.high_water_mark import HighWaterMark

BATCH = 256  # entries in one read or one append

Row = tuple[int, bytes]  # a version, and its encoded entry


class Log(ABC):
    """An ordered list of entries, each numbered by the version that it makes.

    `head` is the last version that this object knows of. A log of format 1 is only ever read.
    """

    head = 0
    name = "the log"

    def __init__(self, stem: Path, format: int) -> None:
        """`stem` is the path of the log's files, without a suffix."""
        self.mark = HighWaterMark(stem.with_suffix(".mark"))
        self._format = format

    def create(self, version: int, entries: Sequence[Entry] = ()) -> bool:
        """Start a log with `entries`, which follow `version`. Return whether all were stored."""
        self._create(version)
        self.mark.create(version)
        starts = range(0, len(entries), BATCH)
        return all(self.append(version + at, entries[at : at + BATCH]) for at in starts)

    def append(self, after: int, entries: Sequence[Entry], patience: float = 0) -> bool:
        """Store entries durably, all or none, if the log ends at `after`; False if it does not.

        A writer that loses the race goes first next time, if it is back within `patience` seconds.
        """
        rows = [(at, entry.encoded(at)) for at, entry in enumerate(entries, after + 1)]
        if appended := self._append(rows, patience):
            self.head = rows[-1][0]
            self.mark.write(self.head)
        return appended

    def entries(self, after: int) -> Iterator[Entry]:
        """Yield every entry from `after` + 1 on. A missing or damaged one raises an error."""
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
        """Read up to BATCH entries that follow `after`, and the head at the same moment."""
