"""A server's hold on its data directory, and how logs move as it is taken and left."""

import logging
from contextlib import closing, suppress
from pathlib import Path

from indexer.errors import StackpprError
from storage.directory import DataDirectory
from storage.errors import Conflict, Unavailable, explained
from storage.store import GraphStore

logger = logging.getLogger("stackppr")


class DirectoryLock:
    """Leaves no thread or connection behind, so a process may fork while it holds one."""

    def __init__(self, data_dir: Path | str, redis_url: str | None) -> None:
        """Fails at once if the directory is in use."""
        self._place, self._replica = (data_dir, redis_url), bool(redis_url)
        wait = 5 if self._replica else 1  # the last replica to stop has it to itself for a moment
        self._claim = DataDirectory(*self._place).claim(shared=self._replica, wait=wait)

    def settle(self) -> None:
        """Do what has to come before serving."""
        with closing(DataDirectory(*self._place)) as directory:
            if directory.redis:
                try:
                    risks = directory.redis.risks()
                except Unavailable as error:
                    risks = [f"{error}; updates are refused until it is back"]
                for risk in risks:
                    logger.warning(risk)
            else:
                _fetch_logs(directory)

    def close(self) -> None:
        """The last replica to stop moves the logs to SQLite: then the directory is complete."""
        self._claim.close()
        if self._replica:
            with (
                closing(DataDirectory(*self._place)) as directory,
                suppress(Conflict),
                directory.claim(shared=False, wait=0),
            ):
                for name in directory.names():
                    try:
                        GraphStore(directory, name).move_log(to_redis=False)
                    except Exception as error:
                        why = explained(error)
                        logger.warning("the log of graph %r stays in Redis: %s", name, why)


def _fetch_logs(directory: DataDirectory) -> None:
    """Killed replicas leave their logs in Redis. Serving without them would lose updates."""
    for name in directory.names():
        try:
            GraphStore(directory, name).move_log(to_redis=False)
        except Unavailable as error:
            raise Unavailable(
                f"graph {name!r} has updates in Redis that cannot be fetched. {error}\n"
                "Start the server with --redis URL and stop it again, which moves them here. "
                "If that Redis is gone for good, see `stackppr recover`"
            ) from None
        except (StackpprError, OSError):
            pass  # loading the graph reports it
