"""A graph in memory: a snapshot with some of the log applied to it."""

from dataclasses import dataclass, field

from stackppr_server.indexer.index import Index
from stackppr_server.indexer.updates import Update
from stackppr_server.storage.log import Entry
from stackppr_server.storage.receipts import Receipt, Receipts


@dataclass
class GraphState:
    index: Index
    version: int = 0
    receipts: Receipts = field(default_factory=Receipts)

    def receipt(self, entry: Entry) -> Receipt | None:
        """The first answer, if this entry is a retry."""
        return self.receipts.find(entry.key, entry.digest) if entry.key else None

    def plan(self, entry: Entry) -> Update:
        return self.index.plan(entry.delete, entry.insert)

    def apply(self, entry: Entry, update: Update) -> Receipt:
        self.index.apply(update)
        self.version += 1
        receipt = Receipt(self.version, update.counts)
        if entry.key:
            self.receipts.add(entry.key, entry.digest, receipt)
        return receipt
