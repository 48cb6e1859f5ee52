"""Queries and updates over plain HTTP, by the standard library.

A request takes httpx about a millisecond, which is as long as a quick query takes the server.
"""

import socket
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from typing import Any

import httpx

_KEPT_SECONDS = 4  # servers commonly close an idle connection after 5
_SHORT = 2**14  # bytes of a body that are cheaper to copy than to send by themselves


class _Connection(HTTPConnection):
    unix: str | None = None
    idle_since = 0.0

    def post(self, path: str, body: bytes, headers: dict[str, str]) -> None:
        """A short request goes in one packet, which wakes the server once."""
        self._parts: list[bytes] = []
        self.request("POST", path, body, headers)
        parts, self._parts = self._parts, []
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
        """A connection that can be read while idle has been closed by the other side."""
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
    """A pool of connections, which threads may share. It answers and fails as httpx does."""

    def __init__(self, base: httpx.URL, unix: str | None, headers: dict[str, str]) -> None:
        self._address, self._unix, self._headers = (base.host, base.port or 80), unix, headers
        self._prefix = base.raw_path.decode().rstrip("/")
        self._idle: list[_Connection] = []
        self.enabled = True

    def post(
        self, path: str, body: bytes, headers: dict[str, str], timeout: float | None
    ) -> httpx.Response:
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
        told = {name.lower(): value for name, value in answer.msg.raw_items()}
        if "set-cookie" in told:  # a load balancer's, and only httpx keeps those
            self.enabled = False
        if answer.status == 200:
            told = {"content-type": told.get("content-type", "")}  # nothing else is read
        return httpx.Response(answer.status, headers=told, content=content)

    def close(self) -> None:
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
