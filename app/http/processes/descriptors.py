"""Keeps a process within its limit on file descriptors, and refuses connections beyond it."""

import logging
import resource
import socket
import time
from collections import deque
from contextlib import suppress

from app.http.monitoring import logs
from app.http.protocol.errors import failure
from app.http.protocol.formats import write_json

# macOS states no hard limit, but refuses a soft one above its own maximum: 10,240 on old releases.
_SOFT_LIMITS = 2**20, 10_240
_MOST_RESERVED = 256  # descriptors that connections leave free for graphs, logs and uploads
_LINGER_SECONDS = 1.0


def raise_soft_limit() -> None:
    """Raise the soft limit on open files, which is often as low as 256, towards the hard one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _SOFT_LIMITS:
        if hard != resource.RLIM_INFINITY:
            wanted = min(wanted, hard)
        if soft == resource.RLIM_INFINITY or wanted <= soft:
            return
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return


class ConnectionLimit:
    """Decides whether there is room for a new connection, and answers 503 to one that has none."""

    def __init__(self) -> None:
        self._limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._reserved = min(self._limit // 4, _MOST_RESERVED)
        # Closing a socket with an unread request resets it, which can destroy our answer. So
        # refused sockets stay open for a moment, each with the time at which it is closed.
        self.lingering: deque[tuple[socket.socket, float]] = deque()
        self._refused_since_log = 0
        self._next_log = 0.0

    def admits(self, connection: socket.socket) -> bool:
        """Return whether the reserved descriptors are still free.

        A new descriptor always takes the lowest free number, so its number counts those in use.
        """
        unlimited = self._limit == resource.RLIM_INFINITY
        return unlimited or connection.fileno() < self._limit - self._reserved

    def refuse(self, connection: socket.socket) -> None:
        """Answer 503 on a new connection, without waiting for its request."""
        message = (
            f"the server has too many connections for its limit of {self._limit:,} open files"
            " (ulimit -n): try again shortly"
        )
        body = write_json(failure("busy", message))
        head = (
            b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n"
            b"content-length: %d\r\nretry-after: 1\r\nconnection: close\r\n\r\n" % len(body)
        )
        with suppress(OSError):  # the client has left
            connection.setblocking(False)
            connection.send(head + body)
            connection.shutdown(socket.SHUT_WR)
        self.lingering.append((connection, time.monotonic() + _LINGER_SECONDS))
        if len(self.lingering) > self._reserved // 4:
            self._close_oldest()
        self._refused_since_log += 1
        self.tick()

    def tick(self) -> None:
        """Close the sockets that have lingered enough, and log refusals at most once a second."""
        now = time.monotonic()
        while self.lingering and self.lingering[0][1] < now:
            self._close_oldest()
        if self._refused_since_log and now >= self._next_log:
            fields = {"connections": self._refused_since_log, "limit": self._limit}
            message = "refused connections: out of file descriptors, so raise ulimit -n"
            logs.event(logging.WARNING, message, fields)
            self._refused_since_log = 0
            self._next_log = now + 1

    def _close_oldest(self) -> None:
        connection, _ = self.lingering.popleft()
        with connection, suppress(OSError):
            connection.recv(2**16)
