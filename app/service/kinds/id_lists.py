"""Spares a repeated list of text ids its parsing and its look-up.

A retrieval query sends the same thousands of passage ids each time, with a few other ids before or
after them. Requests always carry the whole list, so a worker that has not seen it loses only time.
A worker keeps recent lists as JSON text. When a new text begins or ends with nearly all of a kept
one, only the rest is parsed, and the shared ids take the node numbers that were found for them.
"""

import re
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import StackpprError
from indexer.graph.nodes import NodeIds
from indexer.lru import LRU

_LEAST_BYTES = 2**12  # of a list that is worth keeping
_LEAST_SHARED = 15 / 16  # of a new list's text; with less in common, it is kept in its own right
_MOST_LISTS = 16  # a new list is compared with each
_ESCAPE = re.compile(rb"\\.")

Parse = Callable[[bytes], Any]


class _KeptList:
    """Holds a list of text ids, its JSON, and its node numbers in the graph that last used it."""

    def __init__(self, text: bytes, ids: list[str]) -> None:
        self.text = text
        self.ids = ids
        # Each id takes a string's header, a pointer, two offsets and a node number.
        self.nbytes = 112 * len(ids) + len(text) * (2 if text.isascii() else 5)
        self._numbers: tuple[weakref.ref[NodeIds], int, Array] | None = None

    @cached_property
    def quotes(self) -> Array:
        """The offsets in the text of each id's opening and closing quote, in turn."""
        unescaped = _ESCAPE.sub(b"__", self.text)
        return np.flatnonzero(np.frombuffer(unescaped, np.uint8) == ord('"'))

    def numbers(self, graph_ids: NodeIds) -> Array:
        """Return the ids' node numbers, with −1 for those that were unknown when looked up.

        A node keeps its number until some node is removed. Renumbering makes new `NodeIds`.
        """
        if self._numbers:
            owner, removals, numbers = self._numbers
            if owner() is graph_ids and removals == graph_ids.removals:
                return numbers
        numbers = graph_ids.lookup(self.ids)
        self._numbers = weakref.ref(graph_ids), graph_ids.removals, numbers
        return numbers


class RepeatedIds(Sequence[str]):
    """A list of ids that consists of `before`, a slice of a kept list, and `after`."""

    def __init__(self, before: list[str], kept: _KeptList, shared: slice, after: list[str]) -> None:
        self._before = before
        self._kept = kept
        self._shared = shared
        self._after = after

    def __len__(self) -> int:
        return len(self._before) + self._shared.stop - self._shared.start + len(self._after)

    def __getitem__(self, position: Any) -> Any:
        return self.ids[position]

    @cached_property
    def ids(self) -> list[str]:
        """The whole list, which most queries never need."""
        return self._before + self._kept.ids[self._shared] + self._after

    def lookup(self, graph_ids: NodeIds) -> Array:
        """Return the node numbers, with −1 for unknown ids."""
        others = graph_ids.lookup(self._before + self._after)
        split = len(self._before)
        shared = self._kept.numbers(graph_ids)[self._shared]
        numbers = np.concatenate([others[:split], shared, others[split:]])
        # An id that was unknown may have been added since.
        if len(unknown := np.flatnonzero(shared < 0)):
            again = [self._kept.ids[self._shared.start + place] for place in unknown.tolist()]
            numbers[split + unknown] = graph_ids.lookup(again)
        return numbers


def _size_of(kept: _KeptList) -> int:
    return max(kept.nbytes, recent_lists.capacity // _MOST_LISTS)


recent_lists: LRU[int, _KeptList] = LRU(2**25, _size_of)
"""This process's kept lists, by their `id`. A server sizes it from its memory budget."""


def read_ids(text: bytes, parse: Parse) -> Any:
    """Return what `parse(text)` does, except that a long list of text ids becomes `RepeatedIds`."""
    if len(text) < _LEAST_BYTES:
        return parse(text)
    for key, kept in recent_lists.items():
        if repeated := _with_shared_start(text, kept, parse) or _with_shared_end(text, kept, parse):
            recent_lists.get(key)  # counts as a use
            return repeated
    ids = parse(text)
    if not _all_text(ids):
        return ids
    kept = _KeptList(text, ids)
    recent_lists.put(id(kept), kept)
    return RepeatedIds([], kept, slice(0, len(ids)), [])


def lookup(graph_ids: NodeIds, nodes: Any) -> Array:
    """Return the node numbers of any list of ids, with −1 for those that are unknown."""
    return nodes.lookup(graph_ids) if isinstance(nodes, RepeatedIds) else graph_ids.lookup(nodes)


def _with_shared_start(text: bytes, kept: _KeptList, parse: Parse) -> RepeatedIds | None:
    """Read a text that begins as the kept one does, or return None."""
    least = int(_LEAST_SHARED * len(text))
    if not text.startswith(memoryview(kept.text)[:least]) or len(kept.text) < least:
        return None
    common = least + _common_length(text[least:], kept.text[least : len(text)])
    count = int(np.searchsorted(kept.quotes, common)) // 2  # ids that end in the common part
    if count == 0:
        return None
    # An empty id stands in for the shared ones, so that the parser checks the rest in context.
    rest = _parsed_rest(b'[""' + text[kept.quotes[2 * count - 1] + 1 :], parse)
    return RepeatedIds([], kept, slice(0, count), rest[1:]) if rest else None


def _with_shared_end(text: bytes, kept: _KeptList, parse: Parse) -> RepeatedIds | None:
    """Read a text that ends as the kept one does, or return None."""
    least = int(_LEAST_SHARED * len(text))
    if not text.endswith(memoryview(kept.text)[-least:]) or len(kept.text) < least:
        return None
    common = least + _common_length(text[:-least][::-1], kept.text[-len(text) : -least][::-1])
    first = (int(np.searchsorted(kept.quotes, len(kept.text) - common)) + 1) // 2
    if first == len(kept.ids):
        return None
    shared_bytes = len(kept.text) - kept.quotes[2 * first]
    rest = _parsed_rest(text[: len(text) - shared_bytes] + b'""]', parse)
    if not rest or rest[-1] != "":
        return None
    return RepeatedIds(rest[:-1], kept, slice(first, len(kept.ids)), [])


def _common_length(one: bytes, other: bytes) -> int:
    """Return how many bytes two texts have in common at their start."""
    size = min(len(one), len(other))
    differs = np.frombuffer(one, np.uint8, size) != np.frombuffer(other, np.uint8, size)
    return int(differs.argmax()) if differs.any() else size


def _parsed_rest(text: bytes, parse: Parse) -> list[str] | None:
    """Return a list of text ids, or None, so that errors are reported from the whole text."""
    try:
        ids = parse(text)
    except StackpprError:
        return None
    return ids if _all_text(ids) else None


def _all_text(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) == {str}
