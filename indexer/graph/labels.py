"""Stores nodes' labels as one bitset for each label, so a filter costs one bit test a node."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.errors import InvalidInput, TooLarge
from indexer.graph.nodes import NOT_TEXT, shown
from indexer.graph.rows import grown

MAX_LABELS = 1024  # each takes a bit for every node, so all of them take 128 bytes a node
MAX_LABEL_LENGTH = 128


def check_label(name: object, field: str = "label") -> None:
    """Refuse a label that is not text, or is empty or too long."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_LABEL_LENGTH:
        raise InvalidInput(
            f"{field}: a label is text of 1 to {MAX_LABEL_LENGTH} characters, not {shown([name])}"
        )
    if NOT_TEXT.search(name):
        raise InvalidInput(f"{field}: a label must be valid text, without NUL: {shown([name])}")


def check_count(count: int) -> None:
    """Refuse more labels than a graph can hold."""
    if count > MAX_LABELS:
        raise TooLarge(f"label: a graph holds at most {MAX_LABELS:,} labels, not {count:,}")


def words(n: int) -> int:
    """Return the length of a bitset for n nodes, with room for an eighth more."""
    return n // 56 + 1


@inline
def _mask(node: int) -> np.uint64:
    return np.uint64(1) << np.uint64(node & 63)


@kernel
def _count_bits(bitset: Array, nodes: Array) -> int:
    count = 0
    for node in nodes:
        if bitset[node >> 6] & _mask(node):
            count += 1
    return count


@kernel
def _set_bits(bitset: Array, nodes: Array, value: bool) -> int:
    """Set or clear these nodes' bits, and return how many changed."""
    changed = 0
    for node in nodes:
        if (bitset[node >> 6] & _mask(node) != 0) != value:
            bitset[node >> 6] ^= _mask(node)
            changed += 1
    return changed


class Labels:
    """Holds `bits`, which is uint64 [row, word]: node u is bit u % 64 of word u // 64.

    A label exists while some node has it. After that its row is free for another. Nodes are given
    as uint32 numbers.
    """

    def __init__(self, bits: Array, counts: Mapping[str, int]) -> None:
        """`counts` names the first rows of `bits`, in order."""
        self.bits = bits
        self._counts = dict(counts)
        self._rows = {name: row for row, name in enumerate(counts)}

    @classmethod
    def from_members(cls, members: Mapping[str, Array], n: int, kinds: Iterable[str]) -> "Labels":
        """Make labels from each one's nodes. A bipartite graph's kinds count towards the limit."""
        check_count(len({*members, *kinds}))
        labels = cls(np.zeros((len(members), words(n)), np.uint64), {})
        for name in sorted(members):
            check_label(name)
            nodes = np.array(members[name], np.uint32)
            if len(nodes) and nodes.max() >= n:
                raise ValueError("a label is on a node that has no id")
            labels.add(name, nodes)
        return labels

    @property
    def nbytes(self) -> int:
        return 8 * len(self._rows) * self.bits.shape[1]

    def counts(self) -> dict[str, int]:
        """Return how many nodes have each label, in the order of the names."""
        return dict(sorted(self._counts.items()))

    def rows(self, names: Iterable[str]) -> tuple[Array, list[str]]:
        """Return the rows of these labels, and the names that no node has."""
        asked = dict.fromkeys(names)
        rows = [self._rows[name] for name in asked if name in self._rows]
        return np.array(rows, np.int64), [name for name in asked if name not in self._rows]

    def members(self, name: str) -> Array:
        """Return the nodes that have a label, ascending."""
        if name not in self._rows:
            return np.empty(0, np.uint32)
        bits = np.unpackbits(self.bits[self._rows[name]].view(np.uint8), bitorder="little")
        return np.flatnonzero(bits.view(bool)).astype(np.uint32)

    def matching(
        self, any_of: Iterable[str] | None, all_of: Iterable[str], none_of: Iterable[str]
    ) -> Array:
        """Return a bitset of the nodes that pass all three tests. `any_of` may be None."""
        required, unknown = self.rows(all_of)
        if unknown:
            return np.zeros(self.bits.shape[1], np.uint64)
        passing = np.bitwise_and.reduce(self.bits[required])
        if any_of is not None:
            passing &= np.bitwise_or.reduce(self.bits[self.rows(any_of)[0]])
        return passing & ~np.bitwise_or.reduce(self.bits[self.rows(none_of)[0]])

    def of(self, node: int) -> list[str]:
        """Return a node's labels, in order."""
        word, bit = divmod(int(node), 64)
        column = self.bits[:, word].tolist()
        return sorted(name for name, row in self._rows.items() if column[row] >> bit & 1)

    def held(self, name: str, nodes: Array) -> int:
        """Return how many of these distinct nodes have a label."""
        return _count_bits(self.bits[self._rows[name]], nodes) if name in self._rows else 0

    def add(self, name: str, nodes: Array) -> None:
        """Give nodes a label. `reserve` must have made room for them, and for a new label."""
        if not len(nodes):
            return
        if name not in self._rows:
            self._rows[name] = min(set(range(len(self._rows) + 1)) - set(self._rows.values()))
            self._counts[name] = 0
        self._counts[name] += _set_bits(self.bits[self._rows[name]], nodes, True)

    def remove(self, name: str, nodes: Array) -> None:
        """Take a label from those of the nodes that have it."""
        if name in self._rows:
            self._counts[name] -= _set_bits(self.bits[self._rows[name]], nodes, False)
            if not self._counts[name]:
                del self._rows[name], self._counts[name]

    def clear(self, nodes: Array) -> None:
        """Take every label from these nodes."""
        for name in list(self._rows):
            self.remove(name, nodes)

    def reserve(self, n: int, names: Collection[str] = ()) -> None:
        """Make room for `n` nodes, and for those of these labels that are new."""
        shape = self._shape_for(n, self._count_new(names))
        if shape != self.bits.shape:
            bits = np.zeros(shape, np.uint64)
            for row in self._rows.values():
                bits[row, : self.bits.shape[1]] = self.bits[row]
            self.bits = bits

    def reserve_bytes(self, n: int, names: Collection[str] = ()) -> int:
        """Return the most memory that `reserve` and then filling the new labels take."""
        new = self._count_new(names)
        shape = self._shape_for(n, new)
        copied = 0 if shape == self.bits.shape else len(self._rows)
        return 8 * shape[1] * (copied + new)

    def _count_new(self, names: Collection[str]) -> int:
        return len([name for name in names if name not in self._rows])

    def _shape_for(self, n: int, new_labels: int) -> tuple[int, int]:
        rows, width = self.bits.shape
        needed = len(self._rows) + new_labels
        if needed > rows:
            rows = max(needed, min(2 * rows, MAX_LABELS))
        return rows, words(n) if n > 64 * width else width

    def frozen(self) -> "Labels":
        """Return a copy that later updates leave alone."""
        counts = self.counts()
        return Labels(self.bits[self.rows(counts)[0]], counts)

    def packed(self, n: int) -> Iterator[Array]:
        """Yield the rows in use, in the order of `counts`, each `words(n)` long."""
        for row in self.rows(self.counts())[0]:
            yield grown(self.bits[row, : words(n)], words(n))
