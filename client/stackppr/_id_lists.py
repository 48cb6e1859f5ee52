"""Caches the JSON of long lists of text ids, so that a repeated list is not encoded again.

A retrieval query sends the same thousands of passage ids each time, with a few other ids before or
after them. We cache the latest lists with their JSON. If a new list starts or ends as a cached one
does, we copy that part of the JSON and encode only the rest. The whole list is still sent, so the
server needs to know nothing of this cache.
"""

import json
from typing import Any, NamedTuple

# Two lists match if they share this much of the longer one. A list with no match is cached itself.
_LEAST_SHARED = 15 / 16
_MOST_LISTS = 4
_MOST_BYTES = 2**24  # of JSON, in all cached lists together


class EncodedIds(NamedTuple):
    """Holds a list of text ids as JSON."""

    json: bytes


class _CachedList(NamedTuple):
    """Holds our own copy of a list, which its caller cannot change, and its JSON."""

    ids: list[str]
    json: bytes


# The cache, latest first. It is replaced and never edited, so threads and forks need no lock.
_recent: tuple[_CachedList, ...] = ()


def encode_ids(ids: list[Any]) -> EncodedIds | None:
    """Return the JSON of a list of ids, or None unless all of them are text."""
    if not ids or type(ids[0]) is not str:
        return None
    for cached in _recent:
        try:
            text = _with_shared_start(ids, cached) or _with_shared_end(ids, cached)
        except (TypeError, ValueError):  # an item, such as an array, cannot be compared
            return None
        if text:
            _cache(cached)
            return EncodedIds(text)
    if not _all_text(ids):
        return None
    copy = ids.copy()
    cached = _CachedList(copy, b"[%b]" % _items(copy))
    _cache(cached)
    return EncodedIds(cached.json)


def _cache(latest: _CachedList) -> None:
    """Put a list first in the cache, and drop those that no longer fit."""
    global _recent
    lists: list[_CachedList] = []
    room = _MOST_BYTES
    for cached in (latest, *(each for each in _recent if each is not latest)):
        if len(cached.json) <= room and len(lists) < _MOST_LISTS:
            lists.append(cached)
            room -= len(cached.json)
    _recent = tuple(lists)


def _with_shared_start(ids: list[Any], cached: _CachedList) -> bytes | None:
    """Encode a list that begins as the cached one does, or return None."""
    count = _shared_count(ids, cached.ids, from_end=False)
    rest = ids[count:] if count else []
    if not (count and _all_text(rest)):
        return None
    dropped = cached.ids[count:]
    end = len(cached.json) - 1 - (len(_items(dropped)) + 1 if dropped else 0)
    return b"".join([memoryview(cached.json)[:end], b"," if rest else b"", _items(rest), b"]"])


def _with_shared_end(ids: list[Any], cached: _CachedList) -> bytes | None:
    """Encode a list that ends as the cached one does, or return None."""
    count = _shared_count(ids, cached.ids, from_end=True)
    rest = ids[:-count] if count else []
    if not (count and _all_text(rest)):
        return None
    dropped = cached.ids[:-count]
    start = 1 + (len(_items(dropped)) + 1 if dropped else 0)
    return b"".join([b"[", _items(rest), b"," if rest else b"", memoryview(cached.json)[start:]])


def _shared_count(ids: list[Any], cached: list[str], from_end: bool) -> int:
    """Return how many ids two lists share at their start or end, or 0 if that is too few."""
    count = int(_LEAST_SHARED * max(len(ids), len(cached)))
    most = min(len(ids), len(cached))
    edge = -1 if from_end else 0
    if not 0 < count <= most or ids[edge] != cached[edge]:
        return 0
    # Comparing slices is much faster than a loop over ids, so bisect for the first difference.
    shared = 0
    step = count
    while step:
        stop = shared + step
        part = slice(-stop, -shared or None) if from_end else slice(shared, stop)
        if ids[part] == cached[part]:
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
