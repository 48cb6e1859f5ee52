"""Maps users' node ids to the numbers 0..n−1 that stand for them in arrays, and back.

A deleted node leaves a hole: a number without an id. New nodes fill holes, lowest first, so the
numbering follows from the order of updates alone.
"""

import re
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, UnknownNode
from indexer.graph import id_table
from indexer.graph.id_table import LENGTH_BITS, LENGTH_MASK, IdTable
from indexer.graph.rows import grown, roomy

NodeId = int | str

MAX_ID_LENGTH = 4096
NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_SALT = secrets.randbits(63)
_NO_TEXT, _NO_HOLES = np.empty(0, np.uint8), np.empty(0, np.uint32)
_SLICE = 2**16  # ids converted at a time, to keep temporary copies small


def plain_integer(node: NodeId) -> int | None:
    """Return the id as a 64-bit integer if it is written as one: `7` or `-7`, but not `007`."""
    if isinstance(node, str) and not _PLAIN_INTEGER.fullmatch(node):
        return None
    return int(node) if -(2**63) <= int(node) < 2**63 else None


def shown(nodes: Sequence[object], most: int = 5) -> str:
    """Quote the first few values for an error message, and say how many more there are."""
    text = ", ".join(repr(node)[:80] for node in nodes[:most])
    return text if len(nodes) <= most else f"{text} and {len(nodes) - most:,} more"


def admit(nodes: Sequence[NodeId], integer: bool | None) -> list[NodeId]:
    """Check ids that are about to be added, and return them in the form that will be stored.

    `integer` says whether the graph's ids are integers, and is None if these are its first.
    """
    if integer is not False:
        keys, odd = _as_integers(nodes)
        if not odd:
            return keys.tolist()
        if integer:
            others = [nodes[place] for place in odd]
            raise InvalidInput(f"this graph's ids are integers, so it cannot take {shown(others)}")
    texts: list[Any] = list(map(str, nodes))
    if "" in texts or max(map(len, texts), default=0) > MAX_ID_LENGTH:
        text = next(text for text in texts if not 0 < len(text) <= MAX_ID_LENGTH)
        raise InvalidInput(f"node {shown([text])}: an id has 1 to {MAX_ID_LENGTH} characters")
    if NOT_TEXT.search("".join(texts)):
        text = next(filter(NOT_TEXT.search, texts))
        raise InvalidInput(f"node {shown([text])}: an id must be valid text, without NUL")
    return texts


def _joined(nodes: Sequence[Any] | Array) -> Array:
    """Encode ids as UTF-8, each ended by a NUL. An id that holds a NUL is left empty."""
    listed = nodes.tolist() if isinstance(nodes, np.ndarray) else nodes
    try:
        text = "\0".join(listed)
    except TypeError:
        listed = list(map(str, listed))
        text = "\0".join(listed)
    if text.count("\0") >= len(listed):
        text = "\0".join("" if "\0" in node else node for node in listed)
    return np.frombuffer(bytearray(text + "\0", "utf-8", "surrogatepass"), np.uint8)


def _keys_of(text: Array, start: int = 0) -> Array:
    """Return the keys (see `IdTable`) that joined ids have once they are stored at `start`."""
    ends = np.flatnonzero(text == 0)
    starts = np.concatenate([[0], ends[:-1] + 1])
    return (starts + start) << LENGTH_BITS | ends - starts


class NodeIds:
    """Holds a graph's ids, which are all integers or all strings. The first ones decide which."""

    removals = 0  # counts the calls of `remove`; between them, every id keeps its number

    def __init__(self, ids: Array | Sequence[str] = ()) -> None:
        if len(ids) == 0 or (isinstance(ids, np.ndarray) and ids.dtype.kind in "iu"):
            self._set_arrays(np.array(ids, np.int64), len(ids), _NO_TEXT, _NO_HOLES)
        else:
            text = _joined(ids)
            self._set_arrays(_keys_of(text), len(ids), text, _NO_HOLES)

    @classmethod
    def restored(cls, keys: Array, count: int, text: Array | None, holes: Array) -> "NodeIds":
        """Make ids from the arrays that `packed` returned, which may be padded with zeros."""
        ids = cls.__new__(cls)
        ids._set_arrays(keys, count, _NO_TEXT if text is None else text, holes)
        return ids

    def _set_arrays(self, keys: Array, count: int, text: Array, holes: Array) -> None:
        self._keys = keys
        self._count = count
        self._text = text
        self.holes = holes  # ascending
        self._hole = np.zeros(len(keys), np.uint8)
        self._hole[holes] = 1
        last_key = int(keys[:count].max()) if len(text) and count else 0
        self._text_end = (last_key >> LENGTH_BITS) + (last_key & LENGTH_MASK) + 1 if last_key else 0
        self._table: IdTable | None = None
        self._free_slots = 0

    def __len__(self) -> int:
        """Return how many node numbers there are, holes included."""
        return self._count

    @property
    def integer(self) -> bool:
        return len(self._text) == 0

    @property
    def nbytes(self) -> int:
        return 8 * self._count + self._text_end + (self._table.slots.nbytes if self._table else 0)

    def alive(self) -> Array:
        """Return the numbers that are not holes, ascending."""
        numbers = np.arange(self._count, dtype=np.uint32)
        return numbers[self._hole[: self._count] == 0] if len(self.holes) else numbers

    @property
    def array(self) -> Array:
        """Every id by node number; 0 or "" at a hole. For text, this makes all the strings."""
        return self._keys[: self._count] if self.integer else self.take(slice(self._count))

    def take(self, numbers: Array | slice) -> Array:
        """Return some nodes' ids, as int64 or as Python strings in an object array."""
        keys = self._keys[numbers]
        if self.integer:
            return keys
        texts = np.empty(keys.size, object)
        flat = keys.ravel()
        for first in range(0, keys.size, _SLICE):
            joined = self._gather(flat[first : first + _SLICE]).tobytes()
            texts[first : first + _SLICE] = joined.decode(errors="surrogatepass").split("\0")[:-1]
        return texts.reshape(keys.shape)

    def names(self, numbers: Array) -> list[NodeId]:
        """Return some nodes' ids as a list."""
        return self.take(numbers).tolist()

    def find(self, node: NodeId) -> int:
        """Return a node's number, or −1 if it is unknown."""
        return int(self.lookup([node])[0])

    def lookup(self, nodes: Sequence[NodeId] | Array) -> Array:
        """Return the numbers of `nodes` as int64, with −1 for those that are unknown."""
        if not self.integer:
            found = np.empty(len(nodes), np.int64)
            text = _joined(nodes)
            id_table.find_texts(self.table(), text, np.flatnonzero(text == 0)[: len(found)], found)
            return found
        found, odd = _as_integers(nodes)
        id_table.find_integers(self.table(), self._count, found)
        if odd:
            found[odd] = -1
        return found

    def numbers(self, nodes: Sequence[NodeId] | Array, field: str = "node") -> Array:
        """Return the numbers of `nodes`, or raise an error that names `field` and unknown ones."""
        found = self.lookup(nodes)
        if len(found) and found.min() < 0:
            unknown = np.array(nodes, object)[found < 0].tolist()
            raise UnknownNode(f"{field}: the graph has no node {shown(unknown)}")
        return found.astype(np.uint32)

    def table(self) -> IdTable:
        """Return the hash table, which is made on first use. Readers may race to make it."""
        if (table := self._table) is None:
            nodes = self.alive()
            base = int(self._keys[nodes[0]]) if len(nodes) and not nodes[0] else 0
            table = IdTable(self._keys, self._text, self._hole, _NO_HOLES, base, _SALT)
            needed = id_table.enter(table, nodes, self._count, True)
            # At most half full now and three quarters later: a search takes a few probes. The
            # least size grows with the graph, since making the table reads every id.
            size = 1 << (2 * max(needed, self._count // 64, 4) - 1).bit_length()
            table = table._replace(slots=np.zeros(size, np.uint32))
            id_table.enter(table, nodes, self._count, False)
            self._free_slots, self._table = size * 3 // 4 - needed, table
        return table

    def remove(self, numbers: Array) -> None:
        """Turn these nodes into holes."""
        self.removals += 1
        self._hole[numbers] = 1
        self._keys[numbers] = 0
        self.holes = np.concatenate([self.holes, numbers])
        self.holes.sort(kind="stable")  # which merges the two runs
        if len(self.holes) == self._count:
            self._set_arrays(self._keys, self._count, _NO_TEXT, self.holes)

    def next_numbers(self, count: int, removed: Array) -> Array:
        """Return the numbers that `add` will give to `count` ids, once `removed` have gone."""
        holes = np.concatenate([self.holes[:count], removed[:count]])
        holes.sort()
        fresh = np.arange(self._count, self._count + count, dtype=np.uint32)
        return np.concatenate([holes, fresh])[:count]

    def add_bytes(self, nodes: Sequence[NodeId]) -> int:
        """Return the most memory that `add` takes, with the arrays that it may have to copy."""
        count = self._count + len(nodes)
        needed = 64 * len(nodes) + self.holes.nbytes
        if count > len(self._keys):
            needed += 9 * count
        if self._table is None or self._free_slots < len(nodes):
            needed += 24 * count
        if isinstance(nodes[0], str):
            text_bytes = 4 * sum(map(len, nodes)) + len(nodes)  # type: ignore[arg-type]
            needed += 3 * text_bytes
            if self._text_end + text_bytes > len(self._text):
                needed += 3 * self._text_end + 40 * count
        return needed

    def add(self, nodes: Sequence[NodeId]) -> Array:
        """Number the ids that `admit` returned: in the lowest holes, and then at the end."""
        keys = self._add_texts(nodes) if isinstance(nodes[0], str) else np.array(nodes, np.int64)
        filled, self.holes = self.holes[: len(nodes)], self.holes[len(nodes) :]
        first = self._count
        self._count += len(nodes) - len(filled)
        if self._count > len(self._keys):
            self._keys = grown(self._keys, roomy(self._count))
            self._hole = grown(self._hole, len(self._keys))
        numbers = np.concatenate([filled, np.arange(first, self._count, dtype=np.uint32)])
        self._keys[numbers] = keys
        self._hole[numbers] = 0
        if self._table is None or self._free_slots < len(nodes):
            self._table = None
        else:
            self._table = IdTable(self._keys, self._text, self._hole, *self._table[3:])
            self._free_slots -= id_table.enter(self._table, numbers, self._count, False)
        return numbers

    def _add_texts(self, nodes: Sequence[NodeId]) -> Array:
        joined = _joined(nodes)
        if self._text_end + len(joined) > len(self._text):
            keys, text = self.packed()  # gives back the text of deleted nodes
            self._keys[: self._count] = keys
            self._text_end = len(text)
            self._text = grown(text, 2 * (len(text) + len(joined)) + self._count)
        start = self._text_end
        self._text_end += len(joined)
        self._text[start : self._text_end] = joined
        return _keys_of(joined, start)

    def packed(self) -> tuple[Array, Array]:
        """Return the keys and the text, with nothing left of deleted ids."""
        keys = self._keys[: self._count]
        if self.integer:
            return keys, _NO_TEXT
        text = self._gather(keys)
        keys = _keys_of(text)
        keys[self.holes] = 0
        return keys, text

    def _gather(self, keys: Array) -> Array:
        text = np.empty(int((keys & LENGTH_MASK).sum()) + len(keys), np.uint8)
        id_table.gather_texts(keys, self._text, text)
        return text

    def frozen(self) -> "NodeIds":
        """Return a copy that later updates leave alone. It shares the text, which only grows."""
        return NodeIds.restored(
            self._keys[: self._count].copy(), self._count, self._text, self.holes
        )

    def without_holes(self) -> "NodeIds":
        """Return a copy in which the nodes keep their order and the holes are closed."""
        keys = self._keys[self.alive()]
        if self.integer:
            return NodeIds(keys)
        text = self._gather(keys)
        return NodeIds.restored(_keys_of(text), len(keys), text, _NO_HOLES)


def _as_integers(nodes: Sequence[NodeId] | Array) -> tuple[Array, list[int]]:
    """Return the ids as int64, and the positions of those that are not plain integers."""
    if isinstance(nodes, np.ndarray) and nodes.dtype.kind == "i":
        return nodes.astype(np.int64), []
    listed: Any = nodes.tolist() if isinstance(nodes, np.ndarray) else nodes
    try:
        keys = np.array(listed, np.int64)
        # The keys of a JSON object are strings.
        if set(map(type, listed)) <= {int} or list(map(str, keys.tolist())) == list(listed):
            return keys, []
    except (ValueError, OverflowError):
        pass
    values = list(map(plain_integer, listed))
    odd = [place for place, value in enumerate(values) if value is None]
    return np.array([value or 0 for value in values], np.int64), odd
