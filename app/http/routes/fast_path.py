"""Routes queries and updates straight to their guard and endpoint, bypassing FastAPI."""

import inspect
from collections.abc import Iterable

from fastapi import APIRouter, FastAPI
from fastapi.routing import APIRoute
from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from app.http.protocol.middleware import RequestMiddleware
from app.http.routes.routing import GRAPHS
from app.http.state import State


class FastPath:
    """Handles each POST on a graph whose endpoint needs nothing injected, and passes on others."""

    def __init__(self, app: FastAPI, state: State, routers: Iterable[APIRouter]) -> None:
        self._app = app
        self._direct = RequestMiddleware(self._call, state)
        self._routes = {
            route.path.removeprefix(GRAPHS + "{graph}/"): route
            for router in routers
            for route in router.routes
            if isinstance(route, APIRoute)
            and route.methods == {"POST"}
            and list(inspect.signature(route.endpoint).parameters) == ["request", "graph"]
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Handle one request, as an ASGI application."""
        graph, _, name = scope["path"].removeprefix(GRAPHS).partition("/")
        if graph and scope["method"] == "POST" and name in self._routes:
            scope["route"] = self._routes[name]
            scope["graph"] = graph
            await self._direct(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    async def _call(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = scope["route"]
        request = Request(scope, receive)
        for guard in route.dependencies:
            await guard.dependency(request)
        response = await route.endpoint(request, scope["graph"])
        await response(scope, receive, send)
