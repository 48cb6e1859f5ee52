"""The log that replicas share: a Redis stream whose entry ids are versions."""

from pathlib import Path
from typing import Any

from storage.disk import fresh_id
from storage.errors import LogGap, LogLost, Unavailable
from storage.logs import notifications
from storage.logs.log import BATCH, Log, Row
from storage.redis_link import RedisLink

_FENCE_MS = 15_000

# The keys of every script are the log's stream, its head, the id of the writer that goes next, and
# the stream of notifications.
# Arguments: graph, sender, first version, last version, writer, patience in milliseconds, entries.
# The client sends a command again when its connection breaks, hence the look for the entry itself.
_APPEND = f"""
local head, turn = tonumber(redis.call('GET', KEYS[2])), redis.call('GET', KEYS[3])
if head == ARGV[3] - 1 and (not turn or turn == ARGV[5]) then
    for i = 7, #ARGV do
        redis.call('XADD', KEYS[1], string.format('%.0f-0', ARGV[3] + i - 7), 'entry', ARGV[i])
    end
    redis.call('SET', KEYS[2], ARGV[4])
    if turn then redis.call('DEL', KEYS[3]) end
    {notifications.PUBLISH}
    return 1
end
local stored = redis.call('XRANGE', KEYS[1], ARGV[3], ARGV[3])[1]
if stored and stored[2][2] == ARGV[7] then return 1 end
if not turn and ARGV[6] ~= '0' then redis.call('SET', KEYS[3], ARGV[5], 'PX', ARGV[6]) end
return 0
"""
# Arguments: the version to read from, and how many entries.
_READ = """
return {redis.call('GET', KEYS[2]), redis.call('XRANGE', KEYS[1], ARGV[1], '+', 'COUNT', ARGV[2])}
"""
# A full Redis refuses SET, except in a script that has already written. These two must work there,
# as they are the way out.
_CREATE = "redis.call('DEL', KEYS[3]) redis.call('SET', KEYS[2], ARGV[1])"
_FENCE = """
redis.call('DEL', KEYS[3])
redis.call('SET', KEYS[3], 'fenced', 'PX', ARGV[1])
return redis.call('GET', KEYS[2])
"""


class RedisLog(Log):
    """A graph's log in Redis. A script appends only at the version that the writer expects."""

    def __init__(self, stem: Path, format: int, link: RedisLink, home: str, graph: str) -> None:
        """`home` is the address at which the log was last known to be."""
        super().__init__(stem, format)
        self._link = link
        self._home = home
        self._graph = graph
        log_id = stem.name.removeprefix("log-")
        self._keys = [f"stackppr:{{{log_id}}}:{part}" for part in ("log", "head", "turn")]
        self._writer = fresh_id()

    def confirm(self, version: int) -> None:
        """Do nothing: Redis shows only what it has committed, and reading has marked that."""

    def fence(self) -> int:
        return max(int(self._script(_FENCE, _FENCE_MS) or 0), self.mark.read())

    def trim(self, version: int) -> None:
        self._link.call("XTRIM", self._keys[0], "MINID", version + 1)

    def drop(self) -> None:
        self._link.call("DEL", *self._keys)  # UNLINK would give the memory back only later

    def close(self) -> None:
        """Do nothing: the connections belong to the data directory, and serve other logs too."""

    def _create(self, version: int) -> None:
        self._script(_CREATE, version)

    def _append(self, rows: list[Row], patience: float) -> bool:
        sender = self._graph, self._link.id
        versions = rows[0][0], rows[-1][0]
        writer = self._writer, int(patience * 1000)
        entries = (encoded for _, encoded in rows)
        return bool(self._script(_APPEND, *sender, *versions, *writer, *entries))

    def _read(self, after: int, marked: int) -> tuple[list[Row], int]:
        stored, entries = self._script(_READ, after + 1, BATCH)
        if int(stored or -1) < max(after, marked):  # this may be a node that a failover left behind
            self._link.reconnect()
            stored, entries = self._script(_READ, after + 1, BATCH)
        if stored is None and self._home != self._link.address:
            raise Unavailable(
                f"the update log is in Redis at {self._home}, not {self._link.address}"
            )
        self._home = self._link.address
        head = int(stored or -1)
        if head < after:
            if marked > after:
                raise LogGap(self.name, after + 1, marked)
            raise LogLost(f"Redis at {self._link.address} has lost the update log")
        if head > marked and self._format > 1:
            self.mark.write(head)
        return [(int(name.partition(b"-")[0]), fields[1]) for name, fields in entries], head

    def _script(self, script: str, *arguments: object) -> Any:
        return self._link.call("EVAL", script, 4, *self._keys, notifications.STREAM, *arguments)
