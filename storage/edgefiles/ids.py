"""Number the ids of a file in ascending order, so that the order of its rows does not matter."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.nodes import MAX_ID_LENGTH, NodeIds
from stackppr_server.storage.edgefiles.weights import Place


def as_integers(text: pa.Array) -> Array | None:
    """The ids as int64, if each is written as a plain integer: not `007`, `+7` or `0x7`."""
    try:
        text[:64].cast(pa.int64())
        numbers = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy() if numbers.cast(text.type).equals(text) else None


def check_text(text: pa.Array, role: str, place: Place) -> None:
    lengths = pc.utf8_length(text).to_numpy()
    faults = {
        "is empty": lengths == 0,
        f"is longer than {MAX_ID_LENGTH} characters": lengths > MAX_ID_LENGTH,
        "holds a NUL character": pc.match_substring(text, "\0").to_numpy(zero_copy_only=False),
    }
    for fault, found in faults.items():
        if found.any():
            raise InvalidInput(f"{place(int(found.argmax()))}: the {role} {fault}")


class Numbering:
    """Collects columns of ids, a piece at a time."""

    def __init__(self, keep_text: bool = False) -> None:
        self._pieces: dict[str, list[Array | pa.Array]] = {"source": [], "target": [], "node": []}
        self._integer = not keep_text

    def add(self, role: str, ids: pa.Array, place: Place) -> None:
        """`ids` are int64 or text, with no nulls. The role `node` adds nodes with no edge."""
        if not len(ids):
            return
        if ids.type == pa.int64():
            numbers = ids.to_numpy()
        else:
            numbers = as_integers(ids) if self._integer else None
        if numbers is None:
            check_text(ids, role, place)
            self._integer = False
            self._pieces[role].append(ids)
        else:
            small = numbers.min() >= -(2**31) and numbers.max() < 2**31
            self._pieces[role].append(numbers.astype(np.int32) if small else numbers)

    def finish(self, respell: Callable[[str], str] = str) -> tuple[NodeIds, Array, Array]:
        """The ids, and the sources and targets by number. `respell` is applied to text ids."""
        pieces = [piece for role in self._pieces.values() for piece in role]
        rows = sum(map(len, self._pieces["source"]))
        self._pieces.clear()
        numbers = np.empty(sum(map(len, pieces)), np.uint32)
        if not pieces:
            return NodeIds(), numbers, numbers
        ids, coded = _integers(pieces) if self._integer else _texts(pieces, respell)
        end = len(numbers)
        while pieces:  # backwards, to free each piece as it is used
            piece = coded(pieces.pop())
            numbers[end - len(piece) : end] = piece
            end -= len(piece)
        return NodeIds(ids), numbers[:rows], numbers[rows : 2 * rows]


def _integers(pieces: list[Array]) -> tuple[Array, Callable[[Array], Array]]:
    low, high = min(int(p.min()) for p in pieces), max(int(p.max()) for p in pieces)
    if high - low > 2 * sum(map(len, pieces)):  # too far apart for a table
        ids, rank = _ranked(_encode(pieces, pa.int64()))
        return ids.to_numpy(), lambda piece: rank[piece]
    present = np.zeros(high - low + 1, bool)
    for piece in pieces:
        present[piece - np.int64(low)] = True
    table = np.cumsum(present, dtype=np.uint32) - np.uint32(1)
    return np.flatnonzero(present) + low, lambda piece: table[piece - np.int64(low)]


def _texts(
    pieces: list[Array], respell: Callable[[str], str]
) -> tuple[Array, Callable[[Array], Array]]:
    written = _encode(pieces, pa.large_string()).to_pylist()
    merged = pa.array(map(respell, written), pa.large_string()).dictionary_encode()
    ids, rank = _ranked(merged.dictionary)
    rank = rank[merged.indices.to_numpy()]
    return ids.to_numpy(zero_copy_only=False), lambda piece: rank[piece]


def _encode(pieces: list[Array], kind: pa.DataType) -> pa.Array:
    """The distinct ids. Each piece is replaced by its positions among them."""
    for place, piece in enumerate(pieces):
        pieces[place] = pa.array(piece).cast(kind)
    chunks = pa.chunked_array(pieces).dictionary_encode().chunks
    pieces[:] = [chunk.indices.to_numpy() for chunk in chunks]
    return chunks[-1].dictionary


def _ranked(distinct: pa.Array) -> tuple[pa.Array, Array]:
    order = pc.sort_indices(distinct).to_numpy()
    rank = np.empty(len(order), np.uint32)
    rank[order] = np.arange(len(order))
    return distinct.take(order), rank
