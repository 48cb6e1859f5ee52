"""Lets replicas share answers through Redis. A key names its version, so none is ever stale.

The cache does its own accounting, and keeps well below Redis' `maxmemory`: Redis never has to evict
anything for it. Losing or skipping an entry is always harmless, so no failure reaches a query.
"""

import hashlib
import logging
import threading
from collections import deque
from typing import Any

from storage.errors import Unavailable
from storage.redis_link import RedisLink

logger = logging.getLogger("stackppr")

_KEYS = [f"stackppr:{{cache}}:{part}" for part in ("answers", "order", "bytes")]
_OVERHEAD = 200  # bytes that Redis spends on an entry beside its value
_PAUSE = 0.02  # seconds between two groups of answers
_MAX_ANSWER = 2**20
_SHARE_OF_REDIS = 0.5  # nothing is added once Redis is this full

# Arguments: key, value, budget, overhead. The oldest answers go first.
_PUT = """
if redis.call('EXISTS', KEYS[1], KEYS[2], KEYS[3]) < 3 then redis.call('UNLINK', unpack(KEYS)) end
if redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2]) == 0 then return end
redis.call('RPUSH', KEYS[2], ARGV[1])
local used = redis.call('INCRBY', KEYS[3], #ARGV[2] + ARGV[4])
while used > tonumber(ARGV[3]) do
    local oldest = redis.call('LPOP', KEYS[2])
    if not oldest then break end
    used = redis.call('DECRBY', KEYS[3], redis.call('HSTRLEN', KEYS[1], oldest) + ARGV[4])
    redis.call('HDEL', KEYS[1], oldest)
end
"""


def clear(link: RedisLink) -> None:
    """Give the cache's memory back at once."""
    with link.client() as client:
        client.delete(*_KEYS)


class ResultCache:
    """The cache of encoded answers. It holds at most `budget` bytes, and drops the oldest first."""

    def __init__(self, url: str, budget: int) -> None:
        self.hits = self.misses = 0
        self._reader, self._writer = RedisLink(url, timeout=0.25, retries=0), RedisLink(url)
        self._budget = budget
        # A durable Redis syncs every write, so answers are stored in groups, off the query's path.
        self._waiting: deque[tuple[bytes, bytes]] = deque(maxlen=64)
        self._closing, self._wanted = threading.Event(), threading.Event()
        self._warned: set[str] = set()
        self._thread = threading.Thread(target=self._store, name="result-cache", daemon=True)
        self._thread.start()

    def get(self, key: str) -> bytes | None:
        """Return a stored answer or None. `key` must identify the graph's version and the query."""
        answer: bytes | None = None
        try:
            answer = self._reader.call("HGET", _KEYS[0], _digest(key))
        except Unavailable as error:
            self._warn("the result cache cannot be read", error)
        if answer is None:
            self.misses += 1
        else:
            self.hits += 1
        return answer

    def put(self, key: str, answer: bytes) -> None:
        """Queue an answer to be stored in the background, unless it is large."""
        if len(answer) <= _MAX_ANSWER:
            self._waiting.append((_digest(key), answer))
            self._wanted.set()

    def close(self) -> None:
        """Stop the background thread, and close the connections."""
        self._closing.set()
        self._wanted.set()
        self._thread.join()
        self._reader.close()
        self._writer.close()

    def _store(self) -> None:
        while not self._closing.is_set() and self._wanted.wait() and not self._closing.wait(_PAUSE):
            self._wanted.clear()
            if not (answers := [self._waiting.popleft() for _ in range(len(self._waiting))]):
                continue
            try:
                budget = self._room()
                with self._writer.client() as client:
                    pipeline = client.pipeline(transaction=False)
                    for key, answer in answers:
                        if len(answer) <= budget // 8:
                            pipeline.eval(_PUT, len(_KEYS), *_KEYS, key, answer, budget, _OVERHEAD)
                    pipeline.execute()
            except Unavailable as error:
                self._warn("the result cache cannot be written", error)

    def _room(self) -> int:
        """Return the bytes that the cache may hold, given what else is in Redis."""
        ours = int(self._writer.call("GET", _KEYS[2]) or 0)
        try:
            memory: dict[str, Any] = self._writer.call("INFO", "memory")
        except Unavailable as error:
            self._warn("the result cache keeps to --result-cache, but cannot see maxmemory", error)
            return self._budget
        if not (limit := memory.get("maxmemory")):
            return self._budget
        return min(self._budget, int(limit * _SHARE_OF_REDIS) - memory["used_memory"] + ours)

    def _warn(self, trouble: str, error: Unavailable) -> None:
        if trouble not in self._warned:
            self._warned.add(trouble)
            logger.warning("%s: %s", trouble, error)


def _digest(key: str) -> bytes:
    return hashlib.blake2b(key.encode(), digest_size=20).digest()
