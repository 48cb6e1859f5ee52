"""Spares a repeated list of text ids its encoding.

A retrieval query sends the same thousands of passage ids each time, with a few other ids before or
after them. The latest lists are kept with their JSON, and only the ids that differ are encoded. The
request is the same as without this, so it needs nothing of the server.
"""

import json
from typing import Any, NamedTuple

_LEAST_SHARED = 15 / 16  # of both lists; with less in common, the new one is kept in its own right
_MOST_LISTS = 4
_MOST_BYTES = 2**24  # of JSON, in all kept lists together


class EncodedIds(NamedTuple):
    """Holds a list of text ids as JSON."""

    json: bytes


class _KeptList(NamedTuple):
    """Holds our own copy of a list, which its caller cannot change, and its JSON."""

    ids: list[str]
    json: bytes


# Latest first. It is replaced and never edited, so threads and forks need no lock.
_recent: tuple[_KeptList, ...] = ()


def encode_ids(ids: list[Any]) -> EncodedIds | None:
    """Return the JSON of a list of ids, or None unless all of them are text."""
    if not ids or type(ids[0]) is not str:
        return None
    for kept in _recent:
        try:
            text = _with_shared_start(ids, kept) or _with_shared_end(ids, kept)
        except (TypeError, ValueError):  # an item, such as an array, cannot be compared
            return None
        if text:
            _keep(kept)
            return EncodedIds(text)
    if not _all_text(ids):
        return None
    copy = ids.copy()
    kept = _KeptList(copy, b"[%b]" % _items(copy))
    _keep(kept)
    return EncodedIds(kept.json)


def _keep(latest: _KeptList) -> None:
    global _recent
    lists: list[_KeptList] = []
    room = _MOST_BYTES
    for kept in (latest, *(each for each in _recent if each is not latest)):
        if len(kept.json) <= room and len(lists) < _MOST_LISTS:
            lists.append(kept)
            room -= len(kept.json)
    _recent = tuple(lists)


def _with_shared_start(ids: list[Any], kept: _KeptList) -> bytes | None:
    """Encode a list that begins as the kept one does, or return None."""
    count = _shared_count(ids, kept.ids, from_end=False)
    rest = ids[count:] if count else []
    if not (count and _all_text(rest)):
        return None
    dropped = kept.ids[count:]
    end = len(kept.json) - 1 - (len(_items(dropped)) + 1 if dropped else 0)
    return b"".join([memoryview(kept.json)[:end], b"," if rest else b"", _items(rest), b"]"])


def _with_shared_end(ids: list[Any], kept: _KeptList) -> bytes | None:
    """Encode a list that ends as the kept one does, or return None."""
    count = _shared_count(ids, kept.ids, from_end=True)
    rest = ids[:-count] if count else []
    if not (count and _all_text(rest)):
        return None
    dropped = kept.ids[:-count]
    start = 1 + (len(_items(dropped)) + 1 if dropped else 0)
    return b"".join([b"[", _items(rest), b"," if rest else b"", memoryview(kept.json)[start:]])


def _shared_count(ids: list[Any], kept: list[str], from_end: bool) -> int:
    """Return how many ids two lists share at their start or end, or 0 if that is too few."""
    count = int(_LEAST_SHARED * max(len(ids), len(kept)))
    most = min(len(ids), len(kept))
    edge = -1 if from_end else 0
    if not 0 < count <= most or ids[edge] != kept[edge]:
        return 0
    # Slices compare quickly, by identity first. So halve the step, rather than go id by id.
    shared = 0
    step = count
    while step:
        stop = shared + step
        part = slice(-stop, -shared or None) if from_end else slice(shared, stop)
        if ids[part] == kept[part]:
            shared = stop
            step = min(step, most - shared)
        elif shared:
            step //= 2
        else:
            return 0
    return shared


def _items(ids: list[str]) -> bytes:
    """Return the JSON of a list, without its brackets."""
    return json.dumps(ids, separators=(",", ":"))[1:-1].encode()


def _all_text(ids: list[Any]) -> bool:
    return set(map(type, ids)) <= {str}
