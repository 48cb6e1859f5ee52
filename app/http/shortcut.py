"""Takes queries and updates straight to their guard and endpoint, past FastAPI's routing."""

import inspect
from collections.abc import Iterable

from fastapi import APIRouter
from fastapi.routing import APIRoute
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from stackppr_server.app.http.routing import GRAPHS


class Shortcut:
    """For each POST on a graph whose endpoint needs nothing injected."""

    def __init__(self, app: ASGIApp, routers: Iterable[APIRouter]) -> None:
        self._app = app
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
        if not (graph and scope["method"] == "POST" and name in self._routes):
            return await self._app(scope, receive, send)
        route = scope["route"] = self._routes[name]
        request = Request(scope, receive)
        for guard in route.dependencies:
            assert guard.dependency
            await guard.dependency(request)
        await (await route.endpoint(request, graph))(scope, receive, send)
