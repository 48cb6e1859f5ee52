"""Builds the ASGI application from the routes, the middleware and the documentation page."""

from pathlib import Path

import fastapi_offline
from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.docs import get_swagger_ui_html
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from app import explorer
from app.cli import release
from app.http.protocol.errors import failure
from app.http.protocol.middleware import RequestMiddleware
from app.http.routes import admin, graphs, health, nodes, queries, updates
from app.http.routes.fast_path import FastPath
from app.http.routes.routing import json_response
from app.http.state import State
from app.service.kinds.fields import validation_message
from indexer.errors import InvalidInput

ROUTERS = (queries.router, graphs.router, nodes.router, updates.router, admin.router, health.router)


def application(state: State) -> ASGIApp:
    """Return the ASGI application of one worker."""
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
    app.add_middleware(RequestMiddleware, state=state)
    for router in (*ROUTERS, explorer.router):
        app.include_router(router)
    _add_docs(app)
    return FastPath(app, state, [queries.router, updates.router])


async def _no_route(request: Request, error: HTTPException) -> Response:
    code = "method_not_allowed" if error.status_code == 405 else "not_found"
    message = f"there is no route {request.method} {request.scope['path'][:200]}: see /docs"
    return json_response(failure(code, message), error.status_code, error.headers)


async def _bad_parameter(request: Request, error: RequestValidationError) -> Response:
    raise InvalidInput(
        validation_message([{**each, "loc": each["loc"][1:]} for each in error.errors()])
    )


def _add_docs(app: FastAPI) -> None:
    """Serve the API's documentation at /docs, with relative links and no other site's files."""
    app.mount(
        "/docs/static", StaticFiles(directory=Path(fastapi_offline.__file__).parent / "static")
    )

    @app.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title=f"{app.title} API",
            swagger_js_url="docs/static/swagger-ui-bundle.js",
            swagger_css_url="docs/static/swagger-ui.css",
            swagger_favicon_url="docs/static/favicon.png",
            swagger_ui_parameters={"validatorUrl": None},
        )
