"""A connection to Redis whose failures are quick, and are put in the user's terms."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qs, urlsplit

from indexer.errors import InvalidInput
from storage.disk import fresh_id
from storage.errors import Unavailable

PROBE = "stackppr:probe"  # a key that never exists: deleting it is a write that changes nothing

_CONNECTIONS = 10_000  # no limit of its own: each is in use by a thread
_REST = 1.0  # seconds without calls after a time-out, so that those queued behind it fail at once
_NO = ("0", "f", "false", "n", "no", "off", "none")


class RedisFull(Unavailable):
    """Redis has reached its `maxmemory`."""


class _Demoted(Unavailable):
    """The connection led to a Redis that is not the primary."""


def public_address(url: str) -> str:
    """Return the URL without its user, password and options, for messages and files."""
    parts = urlsplit(url)
    database = "".join(f"?db={number}" for number in parse_qs(parts.query).get("db", ()))
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}{database}"


def _options(url: str) -> dict[str, Any]:
    """Return a URL's options for redis-py, checked now since it would fail only on connecting."""
    import redis

    try:
        options = dict(redis.connection.parse_url(url))
    except ValueError:
        raise InvalidInput(
            "a Redis URL looks like redis://host:6379/0, rediss://… or unix:///path"
        ) from None
    tls = url.startswith("rediss://")
    if "ssl" in options and (str(options.pop("ssl")).lower() not in _NO) != tls:
        raise InvalidInput(
            "the Redis URL's option `ssl` contradicts its scheme: "
            "use rediss:// for TLS, and redis:// without"
        )
    if tls:  # older releases of redis-py accept a certificate for any host unless told
        options.setdefault("ssl_check_hostname", options.get("ssl_cert_reqs") != "none")
    options |= {"decode_responses": False, "protocol": 2}  # the form that replies are read in
    kind = options.get("connection_class", redis.Connection)
    for name in sorted(parse_qs(urlsplit(url).query).keys() & options.keys()):
        try:
            redis.ConnectionPool(kind, **{name: options[name]}).make_connection()
        except (TypeError, ValueError, AttributeError, redis.RedisError):
            raise InvalidInput(f"the Redis URL cannot take the option `{name}` as given") from None
    return options


class RedisLink:
    """A pool of connections to one Redis. Every failure is raised as `Unavailable`."""

    def __init__(self, url: str, timeout: float = 5.0, retries: int = 1) -> None:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        options: dict[str, Any] = {
            "max_connections": _CONNECTIONS,
            "socket_timeout": timeout,
            "socket_connect_timeout": min(timeout, 2.0),
            "retry": Retry(NoBackoff(), retries, (redis.ConnectionError,)),
        } | _options(url)
        self.address, self.id = public_address(url), fresh_id()
        self._connect = lambda: redis.Redis.from_pool(redis.ConnectionPool(**options))
        self._errors = redis.exceptions
        self._resting_until = 0.0
        self.reconnect()

    def reconnect(self) -> None:
        """Start a new pool, since after a failover the open connections stay on the old primary."""
        self._client = self._connect()

    def call(self, *command: object) -> Any:
        """Run one command, and run it once more if it reached a former primary."""
        with suppress(_Demoted), self.client() as client:
            return client.execute_command(*command)
        with self.client() as client:
            return client.execute_command(*command)

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Yield the redis-py client, and turn its errors in the block into ours."""
        if time.monotonic() < self._resting_until:
            raise Unavailable(f"Redis at {self.address} does not answer")
        try:
            yield self._client
        except self._errors.TimeoutError as error:
            self._resting_until = time.monotonic() + _REST
            self.reconnect()
            raise Unavailable(f"Redis at {self.address} does not answer") from error
        except self._errors.RedisError as error:
            # From a script, these two come as text alone.
            if "maxmemory" in str(error):
                raise RedisFull(f"Redis at {self.address} is out of memory") from error
            if "read only replica" in str(error) or "MASTER is down" in str(error):
                self.reconnect()
                raise _Demoted(f"Redis at {self.address} is a read only replica") from error
            raise Unavailable(f"Redis at {self.address} is not available: {error}") from error

    def check_writable(self) -> None:
        """Raise `Unavailable` unless Redis takes writes."""
        self.call("DEL", PROBE)

    def risks(self) -> list[str]:
        """List the ways in which Redis, as it is set up, could lose an acknowledged update."""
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
        """Close the connections."""
        self._client.close()
