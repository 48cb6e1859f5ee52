"""Private copies of a graph, on which slow queries start again so that updates can go on.

A copy is the snapshot mapped once more, with the log replayed. So it shares its unchanged pages
with the live index, and no writer waits while it is made.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

from app.service.follower import Follower
from app.service.serving import Serving, View
from indexer.cancel import Cancel
from indexer.errors import DamagedData, TooLarge
from storage.errors import Unavailable

_KEPT = 5.0  # seconds that an unused copy waits for the next slow query,
_WORTH = 10  # or this many times as long as it took to load


@dataclass
class _Spare:
    serving: Serving
    users: int = 0
    until: float = 0.0


class Spares:
    def __init__(self, graph: Follower) -> None:
        self._graph = graph
        self._spares: list[_Spare] = []
        self._lock = threading.Lock()
        self._making = threading.Lock()  # queries that one update interrupted share one copy

    @contextmanager
    def reading(self, live: Serving, version: int, cancel: Cancel) -> Iterator[View]:
        """At `version` of `live`, or later. If there can be no copy, updates have to wait."""
        spare = None
        with suppress(TooLarge, DamagedData, Unavailable), cancel.holding(self._making):
            spare = self._take(live, version, cancel)
        try:
            with (spare.serving if spare else self._graph.current(cancel)).reading(cancel) as view:
                yield view
        finally:
            if spare:
                with self._lock:
                    spare.users -= 1
                    spare.until = time.monotonic() + max(_KEPT, _WORTH * spare.serving.load_seconds)
                self._graph.stir()

    def expire(self, at_once: bool = False) -> bool:
        """Drop the unused ones. True if some are left."""
        with self._lock:
            now = math.inf if at_once else time.monotonic()
            self._spares = [each for each in self._spares if each.users or each.until > now]
            return bool(self._spares)

    def _take(self, live: Serving, version: int, cancel: Cancel) -> _Spare:
        with self._lock:
            alike = [spare for spare in self._spares if spare.serving.origin == live.manifest]
            for spare in alike:
                if spare.serving.state.version >= version:
                    spare.users += 1
                    return spare
            if idle := next((spare for spare in alike if not spare.users), None):
                self._spares.remove(idle)
        serving = None
        if idle:
            with suppress(DamagedData), closing(idle.serving.log):  # it may have been trimmed
                idle.serving.catch_up(cancel)
                serving = idle.serving
        spare = _Spare(serving or self._graph.open(cancel), users=1)
        with self._lock:
            self._spares.append(spare)
        return spare
