"""Wraps every request with its id, its memory reservation, error handling, metrics and logging."""

import asyncio
import itertools
import logging
import os
import re
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.http.executors.bounded import current_graph
from app.http.monitoring import logs
from app.http.protocol import bodies, proxies
from app.http.protocol.errors import describe_error
from app.http.routes.routing import GRAPHS, headers_of, json_response
from app.http.state import STATE, State
from app.service import memory
from storage.errors import Unavailable

_PLAIN_ID = re.compile(rb"[\w.:-]{1,64}")
_PROBES = {"/healthz", "/readyz", "/metrics"}
# In a frame, another origin's page could steer the user's clicks on ours.
_SECURITY_HEADERS = [(b"x-content-type-options", b"nosniff"), (b"x-frame-options", b"DENY")]
_ERROR_HEADERS = {401: {"www-authenticate": "Bearer"}, 503: {"retry-after": "1"}}
_STOPPED = Unavailable("the server stopped before this request was done")


class RequestMiddleware:
    """Sets up a request's context, turns its exceptions into responses, and records its outcome."""

    def __init__(self, app: ASGIApp, state: State) -> None:
        self._app = app
        self._state = state
        self._root = state.settings.root_path
        self._ids = itertools.count(int.from_bytes(os.urandom(8)) >> 1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Handle one request, as an ASGI application."""
        started = time.perf_counter()
        method = scope["method"]
        identifier = headers_of(scope).get(b"x-request-id")
        if not (identifier and _PLAIN_ID.fullmatch(identifier)):
            identifier = b"%016x" % next(self._ids)
        logs.request_id.set(identifier.decode())
        scope[STATE] = self._state
        if method == "HEAD":  # in a copy: uvicorn reads the original, and leaves the body out
            scope = {**scope, "method": "GET"}
        path = scope["path"]
        if self._root and path.startswith(f"{self._root}/"):
            path = scope["path"] = path.removeprefix(self._root)
        current_graph.set(path[len(GRAPHS) :].partition("/")[0] if path.startswith(GRAPHS) else "")
        status = 0
        error_code = None

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = message["headers"]
                if status == 202:
                    headers = proxies.relocated(headers, scope, self._root)
                message["headers"] = [*headers, (b"x-request-id", identifier), *_SECURITY_HEADERS]
            elif len(body := message.get("body", b"")) > bodies.PIECE:
                return await bodies.send_in_pieces(send, body, message.get("more_body", False))
            await send(message)

        with memory.Reservation(grows=True) as reservation:
            memory.request.set(reservation)
            try:
                await self._app(scope, receive, send_with_headers)
            except (Exception, asyncio.CancelledError) as error:
                if status:  # the response has begun, so the connection can only be closed
                    raise
                cause = error if isinstance(error, Exception) else _STOPPED
                error_status, problem = describe_error(cause)
                error_code = problem["error"]["code"]
                error.__traceback__ = None  # its frames hold the request's body
                response = json_response(problem, error_status, _ERROR_HEADERS.get(error_status))
                await response(scope, receive, send_with_headers)

        route = getattr(scope.get("route"), "path", "other")
        self._state.metrics.count(route, status)
        level = logging.DEBUG if route in _PROBES else logging.INFO
        logs.request(level, method, path, status, time.perf_counter() - started, error_code)
