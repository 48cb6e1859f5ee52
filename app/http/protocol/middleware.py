"""Around every request: its id, its memory, its errors, its metrics and its line in the log."""

import asyncio
import itertools
import logging
import os
import re
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.http.executors import bounded
from app.http.monitoring import logs
from app.http.protocol import bodies, proxies
from app.http.protocol.errors import describe_error
from app.http.routes.routing import GRAPHS, headers_of, json_response
from app.http.state import State
from app.service import memory
from storage.errors import Unavailable

_PLAIN_ID = re.compile(rb"[\w.:-]{1,64}")
_PROBES = {"/healthz", "/readyz", "/metrics"}
# In a frame, another origin's page could steer the user's clicks on ours.
_ALWAYS = [(b"x-content-type-options", b"nosniff"), (b"x-frame-options", b"DENY")]
_ON_ERROR = {401: {"www-authenticate": "Bearer"}, 503: {"retry-after": "1"}}
_STOPPED = Unavailable("the server stopped before this request was done")


class RequestMiddleware:
    def __init__(self, app: ASGIApp, state: State) -> None:
        self._app, self._metrics, self._root = app, state.metrics, state.settings.root_path
        self._ids = itertools.count(int.from_bytes(os.urandom(8)) >> 1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status, method, code = time.perf_counter(), 0, scope["method"], None
        given = headers_of(scope).get(b"x-request-id")
        identifier = given if given and _PLAIN_ID.fullmatch(given) else b"%016x" % next(self._ids)
        logs.request_id.set(identifier.decode())
        if method == "HEAD":  # in a copy: uvicorn reads the original, and leaves the body out
            scope = {**scope, "method": "GET"}
        if self._root and scope["path"].startswith(f"{self._root}/"):
            scope["path"] = scope["path"].removeprefix(self._root)
        if scope["path"].startswith(GRAPHS):
            bounded.current_graph.set(scope["path"].removeprefix(GRAPHS).partition("/")[0])
        else:
            bounded.current_graph.set("")

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], message["headers"]
                if status == 202:
                    headers = proxies.relocated(headers, scope, self._root)
                message["headers"] = [*headers, (b"x-request-id", identifier), *_ALWAYS]
            elif len(body := message.get("body", b"")) > bodies.PIECE:
                return await bodies.send_in_pieces(send, body, message.get("more_body", False))
            await send(message)

        with memory.Reservation(grows=True) as held:
            memory.request.set(held)
            try:
                await self._app(scope, receive, send_with_headers)
            except (Exception, asyncio.CancelledError) as error:
                if status:
                    raise
                failed, problem = describe_error(
                    error if isinstance(error, Exception) else _STOPPED
                )
                code, error.__traceback__ = problem["error"]["code"], None  # frees the body
                response = json_response(problem, failed, _ON_ERROR.get(failed))
                await response(scope, receive, send_with_headers)

        route = getattr(scope.get("route"), "path", "other")
        self._metrics.count(route, status)
        fields = {
            "method": method,
            "path": scope["path"][:200],
            "status": status,
            "ms": round((time.perf_counter() - started) * 1000, 2),
            "error": code,
        }
        logs.event(logging.DEBUG if route in _PROBES else logging.INFO, "request", fields)
