"""Nodes' labels: a bitset for each label, so a filter costs one bit test whatever its size."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, TooLarge
from indexer.graph.graph import distinct
from indexer.graph.nodes import NOT_TEXT, shown
from indexer.graph.rows import grown

MAX_LABELS = 1024  # each takes a bit for every node, so all of them take 128 bytes a node
MAX_LABEL_LENGTH = 128
_ONE = np.uint64(1)


def check_label(name: object, field: str = "label") -> None:
    if not isinstance(name, str) or not 0 < len(name) <= MAX_LABEL_LENGTH:
        raise InvalidInput(
            f"{field}: a label is text of 1 to {MAX_LABEL_LENGTH} characters, not {shown([name])}"
        )
    if NOT_TEXT.search(name):
        raise InvalidInput(f"{field}: a label must be valid text, without NUL: {shown([name])}")


def check_count(count: int) -> None:
    if count > MAX_LABELS:
        raise TooLarge(f"label: a graph holds at most {MAX_LABELS:,} labels, not {count:,}")


def words(n: int) -> int:
    """The length of a row for n nodes, with room for an eighth more."""
    return n // 56 + 1


def _places(nodes: Array) -> tuple[Array, Array]:
    return nodes >> 6, _ONE << (nodes & 63).astype(np.uint64)


class Labels:
    """`bits` is uint64 [row, word]: node u is bit u % 64 of word u // 64.

    A label exists while some node has it. After that its row is free for another.
    """

    def __init__(self, bits: Array, counts: Mapping[str, int]) -> None:
        """`counts` names the first rows of `bits`, in order."""
        self.bits, self._counts = bits, dict(counts)
        self._rows = {name: row for row, name in enumerate(counts)}

    @classmethod
    def from_members(cls, members: Mapping[str, Array], n: int, kinds: Iterable[str]) -> "Labels":
        check_count(len({*members, *kinds}))
        labels = cls(np.zeros((len(members), words(n)), np.uint64), {})
        for name in sorted(members):
            check_label(name)
            labels.add(name, distinct(np.asarray(members[name], np.uint32)))
        return labels

    @property
    def nbytes(self) -> int:
        return 8 * len(self._rows) * self.bits.shape[1]

    def counts(self) -> dict[str, int]:
        """How many nodes have each label, in the order of the names."""
        return dict(sorted(self._counts.items()))

    def rows(self, names: Iterable[str]) -> tuple[Array, list[str]]:
        """The rows of these labels, and the names that no node has."""
        asked = dict.fromkeys(names)
        rows = [self._rows[name] for name in asked if name in self._rows]
        return np.array(rows, np.int64), [name for name in asked if name not in self._rows]

    def members(self, name: str) -> Array:
        """The nodes that have a label, ascending."""
        if name not in self._rows:
            return np.empty(0, np.uint32)
        bits = np.unpackbits(self.bits[self._rows[name]].view(np.uint8), bitorder="little")
        return np.flatnonzero(bits.view(bool)).astype(np.uint32)

    def of(self, node: int) -> list[str]:
        """A node's labels, in order."""
        column = self.bits[:, int(node) >> 6].tolist()
        return sorted(name for name, row in self._rows.items() if column[row] >> int(node) % 64 & 1)

    def held(self, name: str, nodes: Array) -> int:
        """How many of these distinct nodes have a label."""
        if name not in self._rows:
            return 0
        columns, masks = _places(nodes)
        return int(np.count_nonzero(self.bits[self._rows[name], columns] & masks))

    def add(self, name: str, nodes: Array) -> None:
        """`nodes` are distinct."""
        if not len(nodes):
            return
        if name not in self._rows:
            row = min(set(range(len(self._rows) + 1)) - set(self._rows.values()))
            if row == len(self.bits):
                self._resize(2 * row + 1, self.bits.shape[1])
            self._rows[name], self._counts[name] = row, 0
        self._counts[name] += len(nodes) - self.held(name, nodes)
        np.bitwise_or.at(self.bits[self._rows[name]], *_places(nodes))

    def remove(self, name: str, nodes: Array) -> None:
        """`nodes` are distinct."""
        if held := self.held(name, nodes):
            columns, masks = _places(nodes)
            np.bitwise_and.at(self.bits[self._rows[name]], columns, ~masks)
            self._counts[name] -= held
            if not self._counts[name]:
                del self._rows[name], self._counts[name]

    def clear(self, nodes: Array) -> None:
        """Take every label from these distinct nodes."""
        few = len(nodes) < 16  # then it is quicker to ask each node than each label
        for name in {name for node in nodes for name in self.of(node)} if few else [*self._rows]:
            self.remove(name, nodes)

    def reserve(self, n: int) -> None:
        """Make room for `n` nodes."""
        if n > 64 * self.bits.shape[1]:
            self._resize(len(self.bits), words(n))

    def _resize(self, rows: int, width: int) -> None:
        bits = np.zeros((rows, width), np.uint64)
        bits[: len(self.bits), : self.bits.shape[1]] = self.bits
        self.bits = bits

    def packed(self, n: int) -> Iterator[Array]:
        """The rows in use, in the order of `counts`, each `words(n)` long."""
        for row in self.rows(self.counts())[0]:
            yield grown(self.bits[row, : words(n)], words(n))
