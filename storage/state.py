"""A graph in memory: a snapshot with some of the log applied to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from indexer.errors import StackpprError
from indexer.index import Index
from storage.logs.log import Entry
from storage.logs.receipts import RECORD, Receipt, Receipts
from storage.snapshots.mapping import MappedFiles

MOST_ROWS = 4096  # past this a batch takes no more: some milliseconds of keeping queries out


class UpdateGroup:
    """Entries that are checked one by one and applied together, which shares most of the cost."""

    def __init__(self, state: "GraphState") -> None:
        self.entries: list[Entry] = []  # those to be logged, in order
        self.update, self.receipts = state.index.plan(), Receipts()
        self._state = state
        self.outcomes: list[Receipt | Exception] = []
        self.nbytes = 0

    def add(self, entry: Entry) -> Receipt | None:
        """The entry's answer once the batch is committed, or None if it has to start another.

        An entry that is refused leaves the batch as it was.
        """
        for receipts in (self._state.receipts, self.receipts):
            if entry.key and (first := receipts.find(entry.key, entry.digest)):
                return first
        return self.append(entry) if self.update.takes(entry.changes) else None

    def append(self, entry: Entry) -> Receipt:
        counts = self.update.add(entry.changes)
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
    files: MappedFiles = field(default_factory=MappedFiles)  # check them before trusting the index

    @property
    def frozen_bytes(self) -> int:
        """About the memory that `frozen` takes."""
        return self.index.frozen_bytes + RECORD * len(self.receipts)

    def frozen(self) -> "GraphState":
        """Copy the state for saving, so that updates can go on meanwhile. See `Index.frozen`."""
        receipts = Receipts(self.receipts.packed())
        return GraphState(self.index.frozen(), self.version, receipts, self.files)

    def batch(self) -> UpdateGroup:
        """It may be filled beside readers, and holds until the state next changes."""
        return UpdateGroup(self)

    def plan(self, entries: list[Entry]) -> UpdateGroup:
        """Plan one or more of the first entries as a group, beside readers."""
        group = self.batch()
        for entry in entries:
            try:
                if (receipt := group.add(entry)) is None:
                    break
                group.outcomes.append(receipt)
            except StackpprError as error:
                group.outcomes.append(error)
        return group

    def batches(self, entries: Iterable[Entry]) -> Iterator[UpdateGroup]:
        """Entries of the log. Commit each batch before taking the next."""
        batch, rows = self.batch(), 0
        try:
            for entry in entries:
                if rows > MOST_ROWS or not batch.update.takes(entry.changes):
                    yield batch
                    batch, rows = self.batch(), 0
                batch.append(entry)
                rows += entry.changes.size
        except StackpprError:
            if batch.entries:  # what comes before a fault in the log still counts
                yield batch
            raise
        if batch.entries:
            yield batch

    def commit(self, batch: UpdateGroup) -> None:
        """Needs the index to itself."""
        if batch.entries:
            self.index.apply(batch.update)
            self.version += len(batch.entries)
            self.receipts.extend(batch.receipts)
