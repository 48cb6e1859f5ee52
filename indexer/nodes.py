"""Users' node ids, and the numbers 0..n−1 that stand for them in arrays."""

import re
from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np

from stackppr_server.indexer.errors import InvalidInput, UnknownNode
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.rows import grown, roomy

NodeId = int | str

MAX_ID_LENGTH = 4096
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def plain_integer(node: NodeId) -> int | None:
    """The id as a 64-bit integer, if it is written as one: `7` and `-7`, not `007` or `+7`."""
    if isinstance(node, str) and not _PLAIN_INTEGER.fullmatch(node):
        return None
    return int(node) if -(2**63) <= int(node) < 2**63 else None


def _plain_integers(nodes: Sequence[NodeId] | Array) -> Array | None:
    """All the ids as int64, if each is a plain integer. The keys of a JSON object are strings."""
    if isinstance(nodes, np.ndarray):
        return nodes if nodes.dtype.kind == "i" else None
    try:
        keys = np.fromiter((int(node) for node in nodes), np.int64, len(nodes))
    except (ValueError, OverflowError):
        return None
    plain = all(type(node) is int or str(int(node)) == node for node in nodes)
    return keys if plain else None


def shown(nodes: Sequence[object], most: int = 5) -> str:
    """A few nodes, for a message."""
    text = ", ".join(repr(node)[:80] for node in nodes[:most])
    return text if len(nodes) <= most else f"{text} and {len(nodes) - most:,} more"


class NodeIds:
    """Distinct ids, all integers or all strings. An empty set takes the kind of its first ids."""

    def __init__(self, ids: Array | Sequence[str] = ()) -> None:
        self._reset(ids)

    def _reset(self, ids: Array | Sequence[str]) -> None:
        self.integer = len(ids) == 0 or (isinstance(ids, np.ndarray) and ids.dtype.kind in "iu")
        self._ids = np.array(ids, np.int64 if self.integer else object)
        self._count = len(ids)
        # Integers are found by bisection, at 16 bytes a node; strings and later ids by hash.
        bulk = self._ids if self.integer else np.empty(0, np.int64)
        self._order = np.argsort(bulk, kind="stable").astype(np.uint32)
        self._sorted = bulk[self._order]
        self._numbers: dict[NodeId, int] = (
            {} if self.integer else dict(zip(self._ids.tolist(), range(len(ids)), strict=True))
        )

    def __len__(self) -> int:
        return self._count

    @property
    def array(self) -> Array:
        """The ids by node number: int64, or Python strings in an object array."""
        return self._ids[: self._count]

    @property
    def nbytes(self) -> int:
        return self._count * (20 if self.integer else 160)

    def names(self, numbers: Array) -> list[NodeId]:
        return self._ids[numbers].tolist()

    def find(self, node: NodeId) -> int:
        """A node's number, or −1."""
        key = plain_integer(node) if self.integer else str(node)
        if key is None:
            return -1
        if len(self._sorted):
            place = self._sorted.searchsorted(key)
            if place < len(self._sorted) and self._sorted[place] == key:
                return int(self._order[place])
        return self._numbers.get(key, -1)

    def numbers(self, nodes: Sequence[NodeId] | Array, field: str = "node") -> Array:
        """The numbers of `nodes`, in order. Unknown ones are named in the error, with `field`."""
        found = self._find_many(nodes)
        for place in np.flatnonzero(found < 0).tolist():
            found[place] = self.find(nodes[place])
        if len(found) and found.min() < 0:
            unknown = np.array(nodes, object)[found < 0].tolist()
            raise UnknownNode(f"{field}: the graph has no node {shown(unknown)}")
        return found.astype(np.uint32)

    def _find_many(self, nodes: Sequence[NodeId] | Array) -> Array:
        """Find a long list at once; −1 leaves a node to `find`."""
        if not self.integer:
            found = map(self._numbers.get, map(str, nodes), repeat(-1))
            return np.fromiter(found, np.int64, len(nodes))
        keys = _plain_integers(nodes) if len(nodes) > 8 and len(self._sorted) else None
        if keys is None:
            return np.full(len(nodes), -1, np.int64)
        places = self._sorted.searchsorted(keys).clip(max=len(self._sorted) - 1)
        numbers = self._order[places].astype(np.int64)
        return np.where(self._sorted[places] == keys, numbers, -1)

    def admit(self, nodes: Iterable[NodeId]) -> dict[NodeId, NodeId]:
        """Check ids that are about to be added, and give each in the form that will be stored."""
        integers = {node: plain_integer(node) for node in nodes}
        others = [node for node, value in integers.items() if value is None]
        if self.integer and not others:
            return {node: int(node) for node in integers}
        if self.integer and self._count:
            raise InvalidInput(f"this graph's ids are integers, so it cannot take {shown(others)}")
        for text in map(str, integers):
            if not 0 < len(text) <= MAX_ID_LENGTH:
                raise InvalidInput(
                    f"node {shown([text])}: an id has 1 to {MAX_ID_LENGTH} characters"
                )
            if re.search("[\0\ud800-\udfff]", text):
                raise InvalidInput(f"node {shown([text])}: an id must be valid text, without NUL")
        return {node: str(node) for node in integers}

    def extend(self, nodes: Sequence[NodeId]) -> None:
        """Number ids that `admit` gave."""
        if not nodes:
            return
        if self._count == 0:
            self._reset(np.array(nodes, np.int64 if isinstance(nodes[0], int) else object))
            return
        first, self._count = self._count, self._count + len(nodes)
        if self._count > len(self._ids):
            self._ids = grown(self._ids, roomy(self._count))
        self._ids[first : self._count] = nodes
        self._numbers.update(zip(nodes, range(first, self._count), strict=True))
