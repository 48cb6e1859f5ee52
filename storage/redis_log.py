"""The log that replicas share: a Redis stream whose entry ids are versions.

Redis can come back with less than it acknowledged. So the last version seen is also noted in a file
of the data directory, the mark, and a log that ends before its mark has a gap.
"""

import time
from contextlib import suppress
from pathlib import Path

from stackppr_server.storage.disk import fresh_id, write_file, writing
from stackppr_server.storage.errors import LogGap, LogLost, Unavailable
from stackppr_server.storage.log import BATCH, Log, Row
from stackppr_server.storage.redis_link import RedisLink

_FENCE_MS = 15_000
_MARK = b"%020d\n"

# Keys: stream, head, turn. Arguments: version, entry, writer, patience in milliseconds.
# The client sends a command again when its connection breaks, hence the look for the entry itself.
_APPEND = """
local head, turn = tonumber(redis.call('GET', KEYS[2])), redis.call('GET', KEYS[3])
if head == ARGV[1] - 1 and (not turn or turn == ARGV[3]) then
    redis.call('XADD', KEYS[1], ARGV[1] .. '-0', 'entry', ARGV[2])
    redis.call('SET', KEYS[2], ARGV[1])
    if turn then redis.call('DEL', KEYS[3]) end
    return 1
end
local stored = redis.call('XRANGE', KEYS[1], ARGV[1], ARGV[1])[1]
if stored and stored[2][2] == ARGV[2] then return 1 end
if not turn and ARGV[4] ~= '0' then redis.call('SET', KEYS[3], ARGV[3], 'PX', ARGV[4]) end
return 0
"""
# Keys as above. Arguments: the version to read from, and how many entries.
_READ = """
return {redis.call('GET', KEYS[2]), redis.call('XRANGE', KEYS[1], ARGV[1], '+', 'COUNT', ARGV[2])}
"""


def read_mark(path: Path) -> int:
    try:
        return int(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return 0


class RedisLog(Log):
    def __init__(self, link: RedisLink, log_id: str, mark: Path, home: str) -> None:
        """`home` is the address at which the log was last known to be."""
        self._link, self._mark, self._home = link, mark, home
        self._keys = [f"stackppr:{{{log_id}}}:{part}" for part in ("log", "head", "turn")]
        self._stream, self._head, self._turn = self._keys
        self._writer = fresh_id()

    def create(self, version: int) -> None:
        with self._link.client() as client:
            client.set(self._head, version)
        with writing("the update log's mark"):
            write_file(self._mark, _MARK % version)

    def append(self, version: int, encoded: bytes, patience: float = 0) -> bool:
        arguments = version, encoded, self._writer, int(patience * 1000)
        with self._link.client() as client:
            appended = bool(client.eval(_APPEND, 3, *self._keys, *arguments))
        if appended:
            self._note(version)
        return appended

    def fence(self) -> int:
        with self._link.client() as client:
            client.set(self._turn, "fenced", px=_FENCE_MS)
            return max(int(client.get(self._head) or 0), read_mark(self._mark))

    def trim(self, version: int) -> None:
        with self._link.client() as client:
            client.xtrim(self._stream, minid=version + 1, approximate=False)

    def wait(self, after: int, seconds: float) -> None:
        """Return as soon as there is an entry later than `after`, or after `seconds`."""
        try:
            with self._link.client() as client:
                client.xread({self._stream: after}, count=1, block=int(seconds * 1000))
        except Unavailable:
            time.sleep(seconds)

    def drop(self) -> None:
        self._mark.unlink(missing_ok=True)
        with self._link.client() as client:
            client.unlink(*self._keys)

    def close(self) -> None:
        """The link belongs to the data directory, and serves other logs too."""

    def _read(self, after: int) -> tuple[list[Row], int]:
        mark = read_mark(self._mark)  # first, so that a sound log is never behind it
        self.head = max(self.head, mark)
        with self._link.client() as client:
            stored, entries = client.eval(_READ, 3, *self._keys, after + 1, BATCH)
        if stored is None and self._home != self._link.address:
            raise Unavailable(
                f"the update log is in Redis at {self._home}, not {self._link.address}"
            )
        self._home = self._link.address
        head = -1 if stored is None else int(stored)
        if head < after:
            if mark > after:
                raise LogGap(after + 1, mark)
            raise LogLost(f"Redis at {self._link.address} has lost the update log")
        if head > mark:
            self._note(head)
        rows = [(int(name.partition(b"-")[0]), fields[1]) for name, fields in entries]
        return rows, max(head, mark)

    def _note(self, version: int) -> None:
        # Written in place and not synced: a mark that is too low only detects less.
        with suppress(OSError), self._mark.open("r+b") as file:
            file.write(_MARK % version)
