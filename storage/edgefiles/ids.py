"""This module numbers a file's ids in ascending order, whatever the order of its rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import MAX_ID_LENGTH, NodeIds
from storage.edgefiles.limits import TEXT_ID_BYTES, ReadLimits
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.table import Locator, matches

EDGES_PER_PASS = 2**20  # edges at a time, where a pass over them all would need a copy of them all
_ESCAPED_LENGTH = 12 * MAX_ID_LENGTH + 1  # a character is up to four bytes, each as %XX
# As pandas writes them, with either decimal mark; as NumPy, R and Excel do; as Java and Julia do.
AS_FLOAT = r"^-?(?:(?:0|[1-9]\d*)(?:\.0*|,00?)|\d(?:\.\d+)?e\+\d\d|\dE\+\d\d|\d\.\d+[eE]\d\d?)$"


def as_integers(text: pa.Array) -> Array | None:
    """Return the ids as int64 if all are plain integers, unlike `007`, `+7` or `0x7`."""
    try:
        text[:64].cast(pa.int64())
        numbers = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    # Only those that start with a sign or a zero can be spelled in another way.
    _, offsets, data = text.buffers()
    starts: Array = np.frombuffer(offsets, np.int64 if text.type == pa.large_string() else np.int32)
    odd = np.flatnonzero(
        np.frombuffer(data, np.uint8)[starts[text.offset :][: len(text)]] < ord("1")
    )
    return numbers.to_numpy() if numbers.take(odd).cast(text.type).equals(text.take(odd)) else None


def check_text(text: pa.Array, role: str, locate: Locator, longest: int = MAX_ID_LENGTH) -> None:
    """Refuse a text id that is empty, is too long or holds a NUL character."""
    lengths = pc.utf8_length(text).to_numpy()
    faults = {
        "is empty": lengths == 0,
        f"is longer than {MAX_ID_LENGTH} characters": lengths > longest,
        "holds a NUL character": pc.match_substring(text, "\0").to_numpy(zero_copy_only=False),
    }
    for fault, found in faults.items():
        if found.any():
            raise InvalidInput(f"{locate(int(found.argmax()))}: the {role} {fault}")


class Numbering:
    """This class collects columns of ids a chunk at a time, and then numbers them."""

    def __init__(
        self, keep_text: bool = False, limits: ReadLimits | None = None, escaped: bool = False
    ) -> None:
        self._chunks: dict[str, list[Array | pa.Array]] = {"source": [], "target": [], "node": []}
        self._integer = not keep_text
        self._limits = limits or ReadLimits()
        self._longest = _ESCAPED_LENGTH if escaped else MAX_ID_LENGTH

    def add(self, role: str, ids: pa.Array, locate: Locator, noun: str = "") -> None:
        """Add int64 or text ids, with no nulls, in the role `source`, `target` or `node`.

        The role `node` is for nodes that may have no edge. Messages call the ids `noun`, if it is
        given.
        """
        if not len(ids):
            return
        if ids.type == pa.int64():
            numbers = ids.to_numpy()
        else:
            numbers = as_integers(ids) if self._integer else None
        if numbers is None:
            check_text(ids, noun or role, locate, self._longest)
            self._limits.reserve(2 * ids.nbytes)
            self._integer = False
            self._chunks[role].append(ids)
        else:
            small = numbers.min() >= -(2**31) and numbers.max() < 2**31
            self._chunks[role].append(numbers.astype(np.int32) if small else numbers)

    def finish(self, normalize_id: Callable[[str], str] = str) -> tuple[NodeIds, Array, Array]:
        """Return the distinct ids, and the sources and targets as node numbers."""
        chunks = [chunk for role in self._chunks.values() for chunk in role]
        rows = sum(map(len, self._chunks["source"]))
        self._chunks.clear()
        numbers = np.empty(sum(map(len, chunks)), np.uint32)
        if not chunks:
            return NodeIds(), numbers, numbers
        ids, coded = (
            _integers(chunks) if self._integer else _texts(chunks, normalize_id, self._limits)
        )
        end = len(numbers)
        while chunks:  # backwards, to free each piece as it is used
            chunk = coded(chunks.pop())
            numbers[end - len(chunk) : end] = chunk
            end -= len(chunk)
        return NodeIds(ids), numbers[:rows], numbers[rows : 2 * rows]


def _integers(chunks: list[Array]) -> tuple[Array, Callable[[Array], Array]]:
    """Return the distinct integer ids in order, and a function that numbers a chunk."""
    low, high = min(int(p.min()) for p in chunks), max(int(p.max()) for p in chunks)
    if high - low > 2 * sum(map(len, chunks)):  # too far apart for a table
        ids, rank = _ranked(
            _encode(chunks, pa.from_numpy_dtype(np.result_type(*{p.dtype for p in chunks})))
        )
        return ids.to_numpy().astype(np.int64), lambda chunk: rank[chunk]
    present = np.zeros(high - low + 1, bool)
    for chunk in chunks:
        present[chunk - np.int64(low)] = True
    table = np.cumsum(present, dtype=np.uint32) - np.uint32(1)
    return np.flatnonzero(present) + low, lambda chunk: table[chunk - np.int64(low)]


def _texts(
    chunks: list[Array], normalize_id: Callable[[str], str], limits: ReadLimits
) -> tuple[Array, Callable[[Array], Array]]:
    """Return the distinct text ids in order, and a function that numbers a chunk."""
    written = _encode(chunks, pa.large_string())
    limits.reserve(len(written) * TEXT_ID_BYTES + 2 * written.nbytes)
    merged = pa.array(map(normalize_id, written.to_pylist()), pa.large_string()).dictionary_encode()
    check_text(merged.dictionary, "id", lambda at: quoted(merged.dictionary[at].as_py()))
    ids, rank = _ranked(merged.dictionary)
    rank = rank[merged.indices.to_numpy()]
    return ids.to_numpy(zero_copy_only=False), lambda chunk: rank[chunk]


def _encode(chunks: list[Array], kind: pa.DataType) -> pa.Array:
    """Return the distinct ids, and replace each chunk by its positions among them."""
    for at, chunk in enumerate(chunks):
        chunks[at] = pa.array(chunk).cast(kind)
    coded = pa.chunked_array(chunks).dictionary_encode().chunks
    chunks[:] = [chunk.indices.to_numpy() for chunk in coded]
    return coded[-1].dictionary


def _ranked(distinct: pa.Array) -> tuple[pa.Array, Array]:
    """Return the ids in ascending order, and the rank of each in the order given."""
    order = pc.sort_indices(distinct).to_numpy()
    rank = np.empty(len(order), np.uint32)
    rank[order] = np.arange(len(order))
    return distinct.take(order), rank


def as_arrow(ids: NodeIds) -> pa.Array:
    """Return a graph's ids as an Arrow array."""
    return pa.array(ids.array, pa.int64() if ids.integer else pa.large_string())


def as_text(column: pa.Array) -> pa.Array:
    """Cast a column to text."""
    return column.cast(pa.large_string())


def numbered(lists: list[pa.Array], keep_text: bool = False) -> tuple[NodeIds, list[Array]]:
    """Number the ids of several lists together, and return the ids and each list's numbers."""
    numbering = Numbering(keep_text)
    for ids in lists:
        numbering.add("source", ids, lambda at, ids=ids: quoted(ids[at].as_py()), "id")  # type: ignore[misc]
    ids, numbers, _ = numbering.finish()
    return ids, np.split(numbers, np.cumsum([len(each) for each in lists[:-1]], dtype=int))


def endpoint_masks(edges: EdgeList) -> tuple[Array, Array]:
    """Return a mask of the nodes that are sources, and a mask of those that are targets."""
    sides = np.zeros((2, len(edges.ids)), bool)
    for first in range(0, len(edges.sources), EDGES_PER_PASS):
        sides[0][edges.sources[first : first + EDGES_PER_PASS]] = True
        sides[1][edges.targets[first : first + EDGES_PER_PASS]] = True
    return sides[0], sides[1]


def renumbered(edges: EdgeList, ids: NodeIds, as_source: Array, as_target: Array) -> EdgeList:
    """Give the edges new node numbers, in place. The caller must renumber the labels."""
    for ends, numbers in ((edges.sources, as_source), (edges.targets, as_target)):
        for first in range(0, len(ends), EDGES_PER_PASS):
            ends[first : first + EDGES_PER_PASS] = numbers[ends[first : first + EDGES_PER_PASS]]
    return replace(edges, ids=ids)


def renamed(
    edges: EdgeList, sides: tuple[Array, Array], spelled: list[pa.Array], keep_text: bool = True
) -> EdgeList:
    """Rename the nodes, which may split a node in two or merge two into one.

    `spelled` holds three new ids for every node: as a source, as a target, and as a node with no
    edge. `sides` is the result of `endpoint_masks`.
    """
    masks = [*sides, ~(sides[0] | sides[1])]
    lists = [each.filter(pa.array(mask)) for each, mask in zip(spelled, masks, strict=True)]
    ids, found = numbered(lists, keep_text)
    tables = np.zeros((3, len(edges.ids)), np.uint32)
    for table, mask, numbers in zip(tables, masks, found, strict=True):
        table[mask] = numbers
    labels = {
        name: np.unique(
            np.concatenate([t[members[m[members]]] for t, m in zip(tables, masks, strict=True)])
        )
        for name, members in edges.labels.items()
    }
    return replace(renumbered(edges, ids, tables[0], tables[1]), labels=labels)


def floats_to_integers(edges: EdgeList, context: ReadContext, keep_text: bool = False) -> EdgeList:
    """Turn ids such as `2.0` and `1e+05` into integers, unless they may be version numbers."""
    if edges.ids.integer or context.options.text_ids:
        return edges
    text = as_arrow(edges.ids)
    report = context.report
    if (rounded := matches(text, r"^(?:\d\.\d+E\+\d\d|\d{17,}\.0|\d\.\d+e\+1[6-9])$")).any():
        example = quoted(text[int(rounded.argmax())].as_py())
        report.warnings.append(f"ids such as {example} may have lost digits as floats")
    floats = np.flatnonzero(matches(text, AS_FLOAT))
    values = pc.replace_substring(text.take(floats), ",", ".").cast(pa.float64()).to_numpy()
    exact = (values == values.round()) & (abs(values) < 2**53)
    floats = floats[exact]
    values = values[exact].astype(np.int64)
    if not len(floats):
        return edges
    is_float = np.isin(np.arange(len(text)), floats)
    sides = endpoint_masks(edges)
    # A tool writes a column in one way, so 1.0 and 1.00 in the same one are versions.
    if any(len(np.unique(values[side[floats]])) < side[floats].sum() for side in sides):
        return edges
    plain = pc.replace_with_mask(text, pa.array(is_float), as_text(pa.array(values)))
    whole = is_float | matches(text, r"^(?:0|-?[1-9]\d*|NA|nan)$")
    versions = matches(text, r"^\d+[.,]\d")

    def converts(side: Array, other: Array) -> bool:
        """Beside text, only where a node would otherwise be split in two."""
        spelled = plain.filter(pa.array(side & is_float))
        split = pc.is_in(spelled, text.filter(pa.array(other))).true_count
        apart = context.options.kinds and len(spelled)
        return bool(whole[side].all() and (apart or (split and not versions[other].any())))

    if whole.all() and not keep_text:
        chosen = [True] * 3
    elif not any(chosen := [converts(*sides), converts(*sides[::-1]), False]):
        return edges
    example = quoted(text[int(floats[0])].as_py())
    report.notes.append(f"ids such as {example} were read as integers; --text-ids keeps them")
    return renamed(edges, sides, [plain if each else text for each in chosen], keep_text)
