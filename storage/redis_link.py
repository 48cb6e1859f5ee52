"""A connection to Redis whose failures are quick, and are put in the user's terms."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qs, urlsplit

from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.storage.errors import Unavailable

_CONNECTIONS = 10_000  # each graph keeps one waiting on its log
_REST = 1.0  # seconds without calls after a time-out, so that those queued behind it fail at once


class RedisFull(Unavailable):
    """Redis has reached its `maxmemory`."""


def public_address(url: str) -> str:
    """The URL without its user, password and options: fit for messages and files."""
    parts = urlsplit(url)
    database = "".join(f"?db={number}" for number in parse_qs(parts.query).get("db", ()))
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}{database}"


class RedisLink:
    def __init__(self, url: str, timeout: float = 5.0, retries: int = 1) -> None:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        try:
            self._client = redis.Redis.from_url(
                url,
                protocol=2,
                max_connections=_CONNECTIONS,
                socket_timeout=timeout,
                socket_connect_timeout=min(timeout, 2.0),
                retry=Retry(NoBackoff(), retries, (redis.ConnectionError,)),
            )
        except ValueError:
            raise InvalidInput(
                "a Redis URL looks like redis://host:6379/0, rediss://… or unix:///path"
            ) from None
        self.address = public_address(url)
        self._errors = redis.exceptions
        self._resting_until = 0.0

    @contextmanager
    def client(self) -> Iterator[Any]:
        if time.monotonic() < self._resting_until:
            raise Unavailable(f"Redis at {self.address} does not answer")
        try:
            yield self._client
        except self._errors.TimeoutError as error:
            self._resting_until = time.monotonic() + _REST
            raise Unavailable(f"Redis at {self.address} does not answer") from error
        except self._errors.RedisError as error:
            if "maxmemory" in str(error):
                raise RedisFull(f"Redis at {self.address} is out of memory") from error
            raise Unavailable(f"Redis at {self.address} is not available: {error}") from error

    def risks(self) -> list[str]:
        """The ways in which Redis, as it is set up, could lose an acknowledged update."""
        settings: dict[str, str] = {}
        with self.client() as client, suppress(self._errors.ResponseError):
            settings = client.config_get("append*") | client.config_get("maxmemory*")
        if not settings:
            return ["Redis hides its settings: make sure that it has `appendfsync always`"]
        risks = []
        if (settings.get("appendonly"), settings.get("appendfsync")) != ("yes", "always"):
            risks.append(
                "Redis is not durable, and can lose acknowledged updates when it stops: "
                "set `appendonly yes` and `appendfsync always`"
            )
        if settings.get("maxmemory") != "0" and "allkeys" in settings.get("maxmemory-policy", ""):
            risks.append("Redis may evict the update log: set `maxmemory-policy noeviction`")
        return risks

    def close(self) -> None:
        self._client.close()
