"""Sends queries and updates over plain HTTP with the standard library, bypassing httpx.

A request takes httpx about a millisecond, which is as long as a quick query takes the server.
"""

import socket
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse
from typing import Any

import httpx

_KEPT_SECONDS = 4  # servers commonly close an idle connection after 5
_SHORT = 2**14  # bytes of a body that are cheaper to copy than to send by themselves


class _FinalResponse(HTTPResponse):
    """Skips all interim responses, such as 103 Early Hints. The standard library skips only 100."""

    def begin(self) -> None:
        super().begin()
        while 102 <= self.status < 200:
            self.headers = None  # type: ignore[assignment]  # so that `begin` reads on
            super().begin()


class _Connection(HTTPConnection):
    """Keeps one connection alive, over TCP or a Unix socket."""

    response_class = _FinalResponse
    unix: str | None = None
    idle_since = 0.0

    def post(self, path: str, body: bytes, headers: dict[str, str]) -> None:
        """Send a request. A short one goes in one packet, so that the server wakes only once."""
        self._parts: list[bytes] = []
        self.request("POST", path, body, headers)
        parts = self._parts
        self._parts = []
        with suppress(ConnectionError):  # a refusal may come before the whole body is sent
            for part in [b"".join(parts)] if len(body) < _SHORT else parts:
                self.sock.sendall(part)

    def send(self, data: Any) -> None:
        self._parts.append(data)

    def connect(self) -> None:
        if self.unix is None:
            return super().connect()
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(self.timeout)
        self.sock.connect(self.unix)

    def usable(self) -> bool:
        """Return whether an idle connection is still open. One that can be read has been closed."""
        if self.sock is None or time.monotonic() - self.idle_since > _KEPT_SECONDS:
            return False
        self.sock.setblocking(False)
        try:
            self.sock.recv(1)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def __del__(self) -> None:
        self.close()


class DirectPool:
    """Pools connections that threads may share. It returns and raises the types of httpx."""

    def __init__(self, base: httpx.URL, unix: str | None, headers: dict[str, str]) -> None:
        self._address = base.host, base.port or 80
        self._unix = unix
        self._headers = headers
        self._prefix = base.raw_path.decode().rstrip("/")
        self._idle: list[_Connection] = []
        self.enabled = True

    def post(
        self, path: str, body: bytes, headers: dict[str, str], timeout: float | None
    ) -> httpx.Response:
        """Send a POST request, and return its whole response."""
        connection = self._connection(timeout)
        try:
            connection.sock.settimeout(timeout)
            connection.post(self._prefix + path, body, self._headers | headers)
            with connection.getresponse() as answer:
                content = answer.read()
        except (OSError, HTTPException) as error:
            connection.close()
            kind = httpx.ReadTimeout if isinstance(error, TimeoutError) else httpx.ReadError
            raise kind(str(error)) from error
        connection.idle_since = time.monotonic()
        self._idle.append(connection)
        received = {name.lower(): value for name, value in answer.msg.raw_items()}
        if "set-cookie" in received:  # a load balancer's, and only httpx keeps those
            self.enabled = False
        if answer.status == 200:
            received = {"content-type": received.get("content-type", "")}  # nothing else is read
        # http.client decodes headers as Latin-1, and httpx takes text only if it is ASCII.
        raw = [(name.encode("latin-1"), text.encode("latin-1")) for name, text in received.items()]
        return httpx.Response(answer.status, headers=raw, content=content)

    def close(self) -> None:
        """Close the idle connections, and leave later requests to httpx."""
        self.enabled = False
        self._idle.clear()

    def _connection(self, timeout: float | None) -> _Connection:
        with suppress(IndexError):
            while True:
                if (connection := self._idle.pop()).usable():
                    return connection
        connection = _Connection(*self._address, timeout)
        connection.unix = self._unix
        try:
            connection.connect()
        except OSError as error:
            kind = httpx.ConnectTimeout if isinstance(error, TimeoutError) else httpx.ConnectError
            raise kind(str(error)) from error
        return connection
