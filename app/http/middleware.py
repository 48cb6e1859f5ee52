"""Around every request: its id, its errors, its metrics and its line in the log."""

import asyncio
import logging
import os
import re
import time
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stackppr_server.app.http.errors import explain
from stackppr_server.app.http.logs import request_id
from stackppr_server.app.http.metrics import Metrics
from stackppr_server.app.http.routing import json_response
from stackppr_server.storage.errors import Unavailable

log = logging.getLogger("stackppr")

_PLAIN_ID = re.compile(rb"[\w.:-]{1,64}")
_PROBES = {"/healthz", "/readyz", "/metrics"}
# In a frame, another origin's page could steer the user's clicks on ours.
_ALWAYS = [(b"x-content-type-options", b"nosniff"), (b"x-frame-options", b"DENY")]
_ON_ERROR = {401: {"www-authenticate": "Bearer"}, 503: {"retry-after": "1"}}
_STOPPED = Unavailable("the server stopped before this request was done")


class Envelope:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status = time.perf_counter(), 0
        given = next((value for name, value in scope["headers"] if name == b"x-request-id"), b"")
        identifier = given if _PLAIN_ID.fullmatch(given) else os.urandom(8).hex().encode()
        request_id.set(identifier.decode())

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", identifier), *_ALWAYS]
            await send(message)

        problem: dict[str, Any] = {}
        try:
            await self._app(scope, receive, send_marked)
        except (Exception, asyncio.CancelledError) as error:
            if status:
                raise
            code, problem = explain(error if isinstance(error, Exception) else _STOPPED)
            await json_response(problem, code, _ON_ERROR.get(code))(scope, receive, send_marked)

        route = getattr(scope.get("route"), "path", "other")
        self._metrics.requests.labels(route, status).inc()
        level = logging.DEBUG if route in _PROBES else logging.INFO
        if log.isEnabledFor(level):
            fields = {
                "method": scope["method"],
                "path": scope["path"][:200],
                "status": status,
                "ms": round((time.perf_counter() - started) * 1000, 2),
                "error": problem["error"]["code"] if problem else None,
            }
            log.log(level, "request", extra={"fields": fields})
