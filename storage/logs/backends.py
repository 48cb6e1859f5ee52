"""Where a server keeps its logs, and all that follows from that for the service.

The service runs the same steps on SQLite and on Redis. Wherever the two have to differ, it asks the
backend.
"""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

from indexer.errors import DamagedData, StackpprError
from storage.errors import LogLost
from storage.store import GraphStore


class LogBackend(ABC):
    """The rules for using one kind of log."""

    has_remote_writers: bool
    """Whether other servers append too. They take no lock of ours and post no change token, so
    the log has to be read before each commit, and polled."""

    has_other_readers: bool
    """Whether other processes follow the log, and may be a little behind."""

    answers_when_behind: bool
    """Whether queries go on, at the version that they state, while the log cannot be read."""

    can_lose_updates: bool
    """Whether the log may come back without updates that only a loaded graph still holds."""

    @abstractmethod
    def adopt(self, store: GraphStore, upgrade: bool = False) -> None:
        """Move a graph's log here if it is elsewhere, and with `upgrade` to the current format."""

    @abstractmethod
    def appending(self, store: GraphStore) -> AbstractContextManager[object]:
        """Take what an append needs. Raises `Conflict` if another process has it."""

    @abstractmethod
    def can_restart_after(self, error: StackpprError) -> bool:
        """Say whether a new log may replace one that failed so, given a copy of all it held."""


class SqliteBackend(LogBackend):
    """Logs in the data directory, which only one server and its workers use."""

    has_remote_writers = False
    answers_when_behind = False  # workers promise every acknowledged update
    can_lose_updates = False

    def __init__(self, workers: bool) -> None:
        self.has_other_readers = workers

    def adopt(self, store: GraphStore, upgrade: bool = False) -> None:
        store.move_log(to_redis=False, upgrade=upgrade)

    def appending(self, store: GraphStore) -> AbstractContextManager[object]:
        return store.locks.write()

    def can_restart_after(self, error: StackpprError) -> bool:
        return isinstance(error, DamagedData)


class RedisBackend(LogBackend):
    """Logs in a Redis that replicas share."""

    has_remote_writers = True
    has_other_readers = True
    answers_when_behind = True
    can_lose_updates = True

    def adopt(self, store: GraphStore, upgrade: bool = False) -> None:
        store.move_log(to_redis=True, upgrade=upgrade)

    def appending(self, store: GraphStore) -> AbstractContextManager[object]:
        return nullcontext()  # Redis orders its writers itself

    def can_restart_after(self, error: StackpprError) -> bool:
        return isinstance(error, LogLost)
