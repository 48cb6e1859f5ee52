"""Change notifications, which tell a process which graphs other processes have changed.

Workers use tokens in shared memory, and replicas a stream in Redis. An idle graph costs neither
anything.
"""

import mmap
import random
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from storage.disk import write_file, writing
from storage.errors import Unavailable
from storage.redis_link import PROBE, RedisLink

_TOKENS_FILE = "changes"
_SLOTS = 2**14  # graphs that share a slot only cost each other a look at their logs

STREAM = "stackppr:news"
_KEPT = 1024  # notifications; a replica that has missed more looks at every graph
# The last key is STREAM, and the first arguments are the graph and the sender. A notification is
# only a hint, so it must not fail the script that it is part of.
PUBLISH = f"""
redis.pcall('XADD', KEYS[#KEYS], 'MAXLEN', {_KEPT}, '*', ARGV[1], ARGV[2])
redis.pcall('PEXPIRE', KEYS[#KEYS], 60000)
"""


class ChangeTokens:
    """Memory that a server's workers share. A graph's slot gets a new token with each change.

    Tokens are random, not counted, so graphs can share a slot with no lock between them.
    """

    def __init__(self, folder: Path) -> None:
        path = folder / _TOKENS_FILE
        with writing(str(path)), path.open("r+b") as file:
            self.tokens = memoryview(mmap.mmap(file.fileno(), 8 * _SLOTS)).cast("Q")
        self._random = random.Random()
        self._array = np.frombuffer(self.tokens, np.uint64)
        # The worker that this one replaces may have died between a change and its token.
        self._array[:] = self._random.getrandbits(64)
        self._seen = self._array.copy()

    @staticmethod
    def create(folder: Path) -> None:
        """Make the tokens' file, unless it exists: replicas on this host may be using it."""
        path = folder / _TOKENS_FILE
        if not path.exists() or path.stat().st_size != 8 * _SLOTS:
            with writing(str(path)):
                write_file(path, bytes(8 * _SLOTS))

    @staticmethod
    def slot(name: str) -> int:
        """Give the place of a graph's token."""
        return zlib.crc32(name.encode()) % _SLOTS

    def post(self, name: str) -> int:
        """Give a graph a new token, and return it."""
        self.tokens[self.slot(name)] = token = self._random.getrandbits(64)
        return token

    def changed(self) -> set[int]:
        """Give the slots that have changed since the last call."""
        before, self._seen = self._seen, self._array.copy()
        return set(np.flatnonzero(before != self._seen).tolist())


class Listener:
    """Reads the notifications in Redis. All graphs share one stream, and so one connection."""

    def __init__(self, link: RedisLink) -> None:
        self._link = link
        self._own_id = link.id.encode()
        self._after = b"0"  # the id of the last notification that was read
        self._broken = False

    def wait(self, seconds: float) -> set[str] | None:
        """Wait for the names of graphs that others have changed. None means that any may have."""
        try:
            with self._link.client() as client:
                streams = client.xread({STREAM: self._after}, block=int(seconds * 1000))
        except Unavailable:
            self._after = b"0"  # a Redis that comes back may number them anew
            self._broken = True
            raise
        notices = streams[0][1] if streams else []
        self._after = notices[-1][0] if notices else self._after
        missed = self._broken or len(notices) >= _KEPT
        self._broken = False
        if missed:
            return None
        changes = (pair for _, notice in notices for pair in notice.items())
        return {graph.decode() for graph, sender in changes if sender != self._own_id}


def publish(link: RedisLink, graph: str) -> None:
    """Notify the other replicas that a graph has changed, if Redis can be reached."""
    # Deleting a key first makes a full Redis accept the rest of the script.
    with suppress(Unavailable):
        link.call("EVAL", f"redis.call('DEL', KEYS[1]) {PUBLISH}", 2, PROBE, STREAM, graph, link.id)
