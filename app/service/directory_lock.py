"""A server's lock on its data directory, and the moves of logs as that is taken and released."""

import logging
from contextlib import closing, suppress
from pathlib import Path

from indexer.errors import StackpprError
from storage.directory import DataDirectory
from storage.errors import Conflict, Unavailable, explained
from storage.store import GraphStore

logger = logging.getLogger("stackppr")


class DirectoryLock:
    """Holds a data directory. It keeps no thread or connection, so its process may fork."""

    def __init__(self, data_dir: Path | str, redis_url: str | None) -> None:
        """Take the directory, or fail at once if it is in use. Only replicas can share one."""
        self._place = data_dir, redis_url
        self._replica = bool(redis_url)
        wait = 5 if self._replica else 1  # the last replica to stop has it to itself for a moment
        self._claim = DataDirectory(*self._place).claim(shared=self._replica, wait=wait)

    def prepare_logs(self) -> None:
        """Warn of risks in how Redis is set up, or with no Redis, fetch the logs left in one."""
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
        """Release the directory. The last replica moves the logs to SQLite, to complete it."""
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
    """Move to SQLite the logs that killed replicas left in Redis, or fail if that cannot be."""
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
