"""How a process learns which graphs others have changed, at a cost that no idle graph adds to."""

import mmap
import random
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from storage.disk import write_file, writing
from storage.errors import Unavailable
from storage.redis_link import PROBE, RedisLink

_BOARD = "changes"
_SLOTS = 2**14  # graphs that share a slot only cost each other a look at their logs

NEWS = "stackppr:news"
_KEPT = 1024  # notices; a replica that has missed more looks at every graph
# The last key is NEWS, and the first arguments are the graph and the sender. News is only a hint,
# so it must not fail the script that it is part of.
TELL = f"""
redis.pcall('XADD', KEYS[#KEYS], 'MAXLEN', {_KEPT}, '*', ARGV[1], ARGV[2])
redis.pcall('PEXPIRE', KEYS[#KEYS], 60000)
"""


class ChangeTokens:
    """Memory that a server's workers share. A graph's slot gets a new token with each change.

    Tokens are random, not counted, so graphs can share a slot with no lock between them.
    """

    def __init__(self, folder: Path) -> None:
        path = folder / _BOARD
        with writing(str(path)), path.open("r+b") as file:
            self.tokens = memoryview(mmap.mmap(file.fileno(), 8 * _SLOTS)).cast("Q")
        self._random = random.Random()
        self._array = np.frombuffer(self.tokens, np.uint64)
        # The worker that this one replaces may have died between a change and its token.
        self._array[:] = self._random.getrandbits(64)
        self._seen = self._array.copy()

    @staticmethod
    def create(folder: Path) -> None:
        """One that is there is kept: replicas on this host may be using it."""
        path = folder / _BOARD
        if not path.exists() or path.stat().st_size != 8 * _SLOTS:
            with writing(str(path)):
                write_file(path, bytes(8 * _SLOTS))

    @staticmethod
    def slot(name: str) -> int:
        return zlib.crc32(name.encode()) % _SLOTS

    def post(self, name: str) -> int:
        self.tokens[self.slot(name)] = token = self._random.getrandbits(64)
        return token

    def changed(self) -> set[int]:
        """The slots that have changed since the last call."""
        before, self._seen = self._seen, self._array.copy()
        return set(np.flatnonzero(before != self._seen).tolist())


class Listener:
    """The news in Redis: one stream for all graphs, so one connection follows them all."""

    def __init__(self, link: RedisLink) -> None:
        self._link, self._own_id = link, link.id.encode()
        self._after, self._broken = b"0", False

    def wait(self, seconds: float) -> set[str] | None:
        """The graphs that other processes have changed, or None if that could be any."""
        try:
            with self._link.client() as client:
                streams = client.xread({NEWS: self._after}, block=int(seconds * 1000))
        except Unavailable:
            self._after, self._broken = b"0", True  # a Redis that comes back may number them anew
            raise
        notices = streams[0][1] if streams else []
        self._after = notices[-1][0] if notices else self._after
        missed, self._broken = self._broken or len(notices) >= _KEPT, False
        told = (pair for _, notice in notices for pair in notice.items())
        return None if missed else {name.decode() for name, by in told if by != self._own_id}


def publish(link: RedisLink, graph: str) -> None:
    """The deletion comes first so that a full Redis takes the rest."""
    with suppress(Unavailable):
        link.call("EVAL", f"redis.call('DEL', KEYS[1]) {TELL}", 2, PROBE, NEWS, graph, link.id)
