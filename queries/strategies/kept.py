"""A few vectors that are costly to solve for. Queries that want the same one share a solve."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from indexer.cancel import Cancel

T = TypeVar("T")


@dataclass
class Entry(Generic[T]):
    value: T | None = None
    revision: int = -1  # of the index; an outdated value is still a good start
    solving: threading.Lock = field(default_factory=threading.Lock)


class Kept(Generic[T]):
    def __init__(self, most: int) -> None:
        self._most = most
        self._entries: OrderedDict[Hashable, Entry[T]] = OrderedDict()
        self._lock = threading.Lock()

    @contextmanager
    def entry(self, key: Hashable, cancel: Cancel) -> Iterator[Entry[T]]:
        with self._lock:
            entry = self._entries.setdefault(key, Entry())
            self._entries.move_to_end(key)
            if len(self._entries) > self._most:
                self._entries.popitem(last=False)
        with cancel.holding(entry.solving):
            yield entry
