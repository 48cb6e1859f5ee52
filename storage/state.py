"""A graph in memory: a snapshot with some of the log applied to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from stackppr_server.indexer.index import Index
from stackppr_server.indexer.updates import Changes, Update
from stackppr_server.storage.log import Entry
from stackppr_server.storage.receipts import Receipt, Receipts

_REPLAYED_ROWS = 4096  # in one batch of a replay: some milliseconds of keeping queries out


def _changes(entry: Entry) -> Changes:
    return getattr(entry, "changes", None) or Changes(entry.delete, entry.insert)


class Batch:
    """Entries that are checked one by one and applied together, which shares most of the cost."""

    def __init__(self, state: "GraphState") -> None:
        self.entries: list[Entry] = []  # those to be logged, in order
        self.update, self.receipts = state.index.plan(), Receipts()
        self._state = state

    def add(self, entry: Entry) -> Receipt | None:
        """The entry's answer once the batch is committed, or None if it has to start another.

        An entry that is refused leaves the batch as it was.
        """
        for receipts in (self._state.receipts, self.receipts):
            if entry.key and (first := receipts.find(entry.key, entry.digest)):
                return first
        return self.append(entry) if self.update.takes(_changes(entry)) else None

    def append(self, entry: Entry) -> Receipt:
        counts = self.update.add(_changes(entry))
        self.entries.append(entry)
        receipt = Receipt(self._state.version + len(self.entries), counts)
        if entry.key:
            self.receipts.add(entry.key, entry.digest, receipt)
        return receipt


@dataclass
class GraphState:
    index: Index
    version: int = 0
    receipts: Receipts = field(default_factory=Receipts)

    def batch(self) -> Batch:
        """It may be filled beside readers, and holds until the state next changes."""
        return Batch(self)

    def batches(self, entries: Iterable[Entry]) -> Iterator[Batch]:
        """Entries of the log. Commit each batch before taking the next."""
        batch, rows = self.batch(), 0
        for entry in entries:
            if rows > _REPLAYED_ROWS or not batch.update.takes(_changes(entry)):
                yield batch
                batch, rows = self.batch(), 0
            batch.append(entry)
            rows += _changes(entry).size
        if batch.entries:
            yield batch

    def commit(self, batch: Batch) -> None:
        """Needs the index to itself."""
        if batch.entries:
            self.index.apply(batch.update)
            self.version += len(batch.entries)
            self.receipts.extend(batch.receipts)

    def receipt(self, entry: Entry) -> Receipt | None:
        """The first answer, if this entry is a retry."""
        return self.receipts.find(entry.key, entry.digest) if entry.key else None

    def plan(self, entry: Entry) -> Update:
        return self.index.plan(_changes(entry))

    def apply(self, entry: Entry, update: Update) -> Receipt:
        self.index.apply(update)
        self.version += 1
        receipt = Receipt(self.version, update.counts)
        if entry.key:
            self.receipts.add(entry.key, entry.digest, receipt)
        return receipt
