"""Takes queries and updates straight to their guard and endpoint, past all of FastAPI."""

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
    """For each POST on a graph whose endpoint needs nothing injected."""

    def __init__(self, app: FastAPI, state: State, routers: Iterable[APIRouter]) -> None:
        self._app, self._direct = app, RequestMiddleware(self._call, state)
        self._routes = {
            route.path.removeprefix(GRAPHS + "{graph}/"): route
            for router in routers
            for route in router.routes
            if isinstance(route, APIRoute)
            and route.methods == {"POST"}
            and list(inspect.signature(route.endpoint).parameters) == ["request", "graph"]
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        graph, _, name = scope["path"].removeprefix(GRAPHS).partition("/")
        if graph and scope["method"] == "POST" and name in self._routes:
            scope["app"], scope["route"], scope["graph"] = self._app, self._routes[name], graph
            await self._direct(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    async def _call(self, scope: Scope, receive: Receive, send: Send) -> None:
        route, graph, request = scope["route"], scope["graph"], Request(scope, receive)
        for guard in route.dependencies:
            assert guard.dependency
            await guard.dependency(request)
        await (await route.endpoint(request, graph))(scope, receive, send)
