"""Holds what a client shares with its graphs: the connection, retries and versions written."""

import os
import random
import threading
from contextlib import suppress
from typing import Literal
from urllib.parse import quote

import httpx

from stackppr._connection import Connection
from stackppr._errors import (
    ConnectionFailed,
    InvalidInput,
    StackpprError,
    Timeout,
    Unavailable,
    from_problem,
)
from stackppr._steps import Pause, Send, Steps

_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 10.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_TURNED_AWAY = ("busy", "not_ready")
_JITTER = random.SystemRandom()  # a user's seed would keep processes in step, and be used up

_writing = threading.Lock()
if hasattr(os, "register_at_fork"):  # so that no child starts with it held
    os.register_at_fork(
        before=_writing.acquire, after_in_parent=_writing.release, after_in_child=_writing.release
    )

# A read is repeated freely, unless it ran out of time and would again. An update carries a key, so
# it applies once. Anything else is repeated only if it surely had no effect.
Effect = Literal["read", "keyed", "other"]


class Session:
    """Sends requests with retries, and remembers the last version written to each graph."""

    def __init__(self, connection: Connection, retries: int) -> None:
        if retries < 0:
            raise InvalidInput(f"retries must be 0 or more, not {retries}")
        self.connection = connection
        self.url = connection.url
        self._retries = retries
        self._written: dict[str, int] = {}

    def written(self, graph: str) -> int:
        """Return the earliest version of a graph that includes all of this client's updates."""
        return self._written.get(graph, 0)

    def wrote(self, graph: str, version: int, replacing: int | None = None) -> None:
        """Record the version that one of this client's changes produced.

        The recorded version normally only rises. If it equals `replacing`, which the caller read
        before its request, it may also fall: the server may have been restored from older data.
        """
        with _writing:
            known = self.written(graph)
            self._written[graph] = version if known == replacing else max(known, version)

    def send(self, request: Send, effect: Effect, retry: bool = True) -> Steps[httpx.Response]:
        """Send a request, retry it with exponential backoff where that is safe, and return the
        reply.
        """
        attempt = 0
        while True:
            outcome = yield request
            if isinstance(outcome, httpx.Response) and outcome.is_success:
                return outcome
            pause = _FIRST_PAUSE * 2 ** min(attempt, 10) * _JITTER.uniform(0.75, 1.25)
            if isinstance(outcome, httpx.RequestError):
                error = self._unanswered(outcome)
                no_effect = isinstance(outcome, _NEVER_SENT)
            else:
                error = self._refused(outcome)
                no_effect = error.code in _TURNED_AWAY or error.status == 429
                with suppress(ValueError):
                    pause = max(pause, float(outcome.headers.get("retry-after", 0)))
            again = no_effect or (
                (effect != "other" and isinstance(error, Unavailable))
                or (effect == "keyed" and isinstance(error, Timeout))
            )
            if not (again and retry and attempt < self._retries):
                raise error
            attempt += 1
            yield Pause(min(pause, _LONGEST_PAUSE))

    def _unanswered(self, cause: httpx.RequestError) -> StackpprError:
        """Return the error for a request that got no response."""
        error: StackpprError
        if isinstance(cause, httpx.TimeoutException):
            error = Timeout(f"{self.url} did not answer within the client's timeout")
        else:
            what = "cannot connect to" if isinstance(cause, _NEVER_SENT) else "no answer from"
            error = ConnectionFailed(f"{what} {self.url}: {cause or type(cause).__name__}")
        error.__cause__ = cause
        return error

    def _refused(self, response: httpx.Response) -> StackpprError:
        """Return the error for a response with a failing status."""
        status = response.status_code
        try:
            error = from_problem(response.json()["error"], status)
        except (ValueError, LookupError, TypeError, AttributeError):
            told = response.headers.get("location") or response.text[:200]
            message = f"{self.url} answered {status}, and not as a stackppr server does: {told!r}"
            error = from_problem({"message": message}, status)
        error.request_id = response.headers.get("x-request-id")
        return error


def segment(name: str, what: str) -> str:
    """Quote a name as one segment of a URL's path, refusing any that leads to another route."""
    if not isinstance(name, str) or not name or name.startswith(".") or "/" in name:
        raise InvalidInput(f"{name!r} cannot name a {what}")
    return quote(name, safe="", errors="backslashreplace")


class ClientBase:
    """Holds the state of a client that operations use."""

    _session: Session


class GraphBase(ClientBase):
    """Holds the state of a graph that operations use."""

    def __init__(self, session: Session, name: str) -> None:
        self._session = session
        self._path = f"/v1/graphs/{segment(name, 'graph')}"
        self.name = name
        self.report: list[str] = []
        """From `create`: how the server read the edges, in words."""
        self.warnings: list[str] = []
        """From `create`: what the server had to assume."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} at {self._session.url}>"
