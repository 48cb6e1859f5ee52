"""The server's least-recently-used cache: `cachetools.LRUCache`, made safe among threads."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import cachetools

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class LRU(Generic[K, V]):
    """Holds values up to a capacity, and evicts the least recently used to make room.

    The capacity is a number of entries, or a total of `size_of(value)` if that function is given.
    A value is measured once, when it is put. A value that is larger than the capacity is not kept.
    """

    def __init__(self, capacity: int, size_of: Callable[[V], int] | None = None) -> None:
        self._size_of = size_of
        self._cache: cachetools.LRUCache[K, V] = cachetools.LRUCache(capacity, size_of)
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._cache)

    def __contains__(self, key: K) -> bool:
        return key in self._cache

    @property
    def capacity(self) -> int:
        """The most that `size` can be."""
        return int(self._cache.maxsize)

    @property
    def size(self) -> int:
        """The total size of the values that are held."""
        return int(self._cache.currsize)

    def get(self, key: K) -> V | None:
        """Return the key's value, or None, and count this as a use of it."""
        with self._lock:
            return self._cache.get(key)

    def peek(self, key: K) -> V | None:
        """Return the key's value, or None, without counting this as a use of it."""
        with self._lock:
            return self._peek(key) if key in self._cache else None

    def items(self) -> list[tuple[K, V]]:
        """Return all keys with their values, without counting this as a use of them."""
        with self._lock:
            return [(key, self._peek(key)) for key in self._cache]

    def put(self, key: K, value: V) -> list[V]:
        """Set the key's value, and return the values of other keys that were evicted for it."""
        size = self._size_of(value) if self._size_of else 1
        with self._lock:
            self._cache.pop(key, None)
            if size > self.capacity:
                return []
            evicted = self.shrink(self.capacity - size)
            self._cache[key] = value
            return evicted

    def get_or_create(self, key: K, create: Callable[[], V]) -> V:
        """Return the key's value, or else put and return `create()`.

        Threads that ask at once get the same value. The cache is locked while `create` runs, so
        slow work belongs afterwards, under a lock that the value carries.
        """
        with self._lock:
            if key in self._cache:
                return self._cache[key]
            value = create()
            self.put(key, value)
            return value

    def pop(self, key: K) -> V | None:
        """Remove the key, and return its value or None."""
        with self._lock:
            return self._cache.pop(key, None)

    def shrink(self, size: int) -> list[V]:
        """Evict values until their total size is at most `size`, and return them, oldest first."""
        evicted = []
        with self._lock:
            while self._cache and self.size > size:
                _, value = self._cache.popitem()
                evicted.append(value)
        return evicted

    def resize(self, capacity: int) -> list[V]:
        """Change the capacity, and return the values that no longer fit."""
        with self._lock:
            if capacity == self.capacity:
                return []
            evicted = self.shrink(capacity)
            old = self._cache
            self._cache = cachetools.LRUCache(capacity, self._size_of)
            while old:
                self.put(*old.popitem())
            return evicted

    def clear(self) -> None:
        """Remove every value."""
        with self._lock:
            self._cache.clear()

    def _peek(self, key: K) -> V:
        return cachetools.Cache.__getitem__(self._cache, key)
