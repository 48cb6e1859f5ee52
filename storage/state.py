"""Holds a graph in memory, which is a snapshot with some of the log applied to it."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from indexer.errors import StackpprError
from indexer.index import Index
from indexer.updates.bipartite import depends_on_order
from indexer.updates.plan import MAX_GROUP_SIZE, Update, plan_group, resolve
from storage.errors import KeyReused
from storage.logs.entries import Entry
from storage.logs.receipts import RECORD, Receipt, Receipts
from storage.snapshots.mapping import MappedFiles


@dataclass
class UpdateGroup:
    """Holds entries that are logged and applied together, which shares most of the cost."""

    entries: list[Entry] = field(default_factory=list)  # those to be logged, in order
    update: Update | None = None  # their effect
    receipts: list[Receipt] = field(default_factory=list)  # their answers
    # From `GraphState.plan`: the answer to each entry that it took, refused or repeated ones too.
    outcomes: list[Receipt | Exception] = field(default_factory=list)

    @property
    def nbytes(self) -> int:
        """The most memory that committing the group takes."""
        return self.update.nbytes if self.update else 0


@dataclass
class GraphState:
    """Holds an index at one version, with the receipts of the latest updates."""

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

    def plan(self, entries: Sequence[Entry]) -> UpdateGroup:
        """Plan one or more of these new requests as a group. This only reads, so queries go on.

        The group has an outcome for each request that it took, and is valid until the state next
        changes.
        """
        screened = list(self._screen(entries))
        accepted = [each for each in screened if isinstance(each, Entry)]
        try:
            group = self._group_of(accepted)
        except StackpprError as error:
            place = screened.index(accepted[0])
            screened[place] = error
            group = UpdateGroup()
        receipts = iter(group.receipts)
        for each in screened:
            outcome = next(receipts, None) if isinstance(each, Entry) else each
            if outcome is None:
                break
            group.outcomes.append(outcome)
        return group

    def batches(self, entries: Iterable[Entry]) -> Iterator[UpdateGroup]:
        """Plan entries of the log in groups. Commit each group before taking the next."""
        unread = iter(entries)
        waiting: deque[Entry] = deque()
        waiting_size = 0
        fault = None
        while True:
            try:
                while waiting_size < MAX_GROUP_SIZE and (entry := next(unread, None)):
                    waiting.append(entry)
                    waiting_size += entry.changes.size + 1
            except StackpprError as error:
                fault = error  # what comes before a fault in the log still counts
                unread = iter(())
            if not waiting:
                break
            group = self._group_of(waiting)
            for _ in group.entries:
                waiting_size -= waiting.popleft().changes.size + 1
            yield group
        if fault:
            raise fault

    def commit(self, group: UpdateGroup) -> None:
        """Apply a group that was planned on this state or an equal one. Nobody may be reading."""
        if group.update:
            self.index.apply(group.update)
            self.version += len(group.entries)
            keyed = Receipts()
            for entry, receipt in zip(group.entries, group.receipts, strict=True):
                if entry.key:
                    keyed.add(entry.key, entry.digest, receipt)
            self.receipts.extend(keyed)

    def _screen(self, entries: Sequence[Entry]) -> Iterator[Entry | Receipt | StackpprError]:
        """Yield each entry as it is to be logged, or its answer if that needs no planning.

        It stops before an entry whose answer may depend on the earlier ones being applied.
        """
        keys = set()
        for place, entry in enumerate(entries):
            if entry.key and entry.key in keys:
                return  # the next group answers it from the first one's receipt
            keys.add(entry.key)
            screened: Entry | Receipt | StackpprError
            try:
                screened = self._first_answer(entry) or self._resolved(entry)
            except StackpprError as error:
                screened = error
            goes_alone = self._goes_alone(screened)
            if place == 0 or not goes_alone:
                yield screened
            if goes_alone:
                return

    def _goes_alone(self, screened: Entry | Receipt | StackpprError) -> bool:
        """Tell whether, in a bipartite graph, its neighbours could change how ids are read."""
        kinds = self.index.kinds
        if kinds is None or isinstance(screened, Receipt):
            return False
        if isinstance(screened, StackpprError):
            return True  # an earlier entry may create the node that it lacks
        return depends_on_order(screened.changes.checked(), kinds)

    def _first_answer(self, entry: Entry) -> Receipt | None:
        """Return the receipt of an earlier request with this idempotency key, or None.

        Raises KeyReused if that request had other changes, by the digest of every format.
        """
        if not entry.key:
            return None
        with suppress(KeyReused):
            return self.receipts.find(entry.key, entry.digest)
        return self.receipts.find(entry.key, entry.legacy_digest())

    def _resolved(self, entry: Entry) -> Entry:
        return entry.resolved_as(resolve(self.index, entry.changes, entry.arrival))

    def _group_of(self, entries: Sequence[Entry]) -> UpdateGroup:
        """Plan as many of the first entries as can go together, or raise the first one's error."""
        count = len(entries)
        while count:
            try:
                requests = (entry.changes.checked() for entry in islice(entries, count))
                update = plan_group(self.index, requests)
            except StackpprError:
                if count == 1:
                    raise
                count //= 2  # the faulty entry is reported once it comes first
                continue
            numbered = enumerate(update.request_counts, self.version + 1)
            receipts = [Receipt(version, counts) for version, counts in numbered]
            return UpdateGroup(list(islice(entries, len(receipts))), update, receipts)
        return UpdateGroup()
