"""The ASGI application: its routes, and what surrounds them."""

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp

from app import explorer
from app.cli import release
from app.http.protocol.errors import failure
from app.http.protocol.middleware import Envelope
from app.http.protocol.proxies import add_docs
from app.http.routes import admin as admin_routes
from app.http.routes import graphs as graph_routes
from app.http.routes import health as health_routes
from app.http.routes import queries as query_routes
from app.http.routes.fast_path import Shortcut
from app.http.routes.routing import json_response
from app.http.state import State
from app.service.kinds.fields import complaints
from indexer.errors import InvalidInput

ROUTERS = (query_routes.router, graph_routes.router, admin_routes.router, health_routes.router)


def application(state: State) -> ASGIApp:
    app = FastAPI(
        title="stackppr",
        summary="Personalized PageRank at any restart probability, from one stored index.",
        version=release(),
        servers=[{"url": "."}],  # beside the document, under whatever prefix a proxy adds
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={HTTPException: _no_route, RequestValidationError: _bad_parameter},
    )
    app.state.shared = state
    app.add_middleware(Envelope, state=state)
    for router in (*ROUTERS, explorer.router):
        app.include_router(router)
    add_docs(app)
    return Shortcut(app, state, [query_routes.router, graph_routes.router])


async def _no_route(request: Request, error: HTTPException) -> Response:
    code = "method_not_allowed" if error.status_code == 405 else "not_found"
    message = f"there is no route {request.method} {request.scope['path'][:200]}: see /docs"
    return json_response(failure(code, message), error.status_code, error.headers)


async def _bad_parameter(request: Request, error: RequestValidationError) -> Response:
    raise InvalidInput(complaints([{**each, "loc": each["loc"][1:]} for each in error.errors()]))
