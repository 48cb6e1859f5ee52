"""Links that hold behind a reverse proxy, whose path prefix the server is seldom told."""

from pathlib import Path

import fastapi_offline
from fastapi import FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from starlette.responses import Response
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

Lines = list[tuple[bytes, bytes]]


def relocated(headers: Lines, scope: Scope, root_path: str) -> Lines:
    """With `Location` under --root-path, or else, for a proxy, relative to the request."""
    if root_path:
        start = root_path.encode()
    elif _proxied(scope):
        start = b"/".join([b".."] * (scope["path"].count("/") - 1))
    else:
        return headers
    return [(name, start + value if name == b"location" else value) for name, value in headers]


def _proxied(scope: Scope) -> bool:
    """By default nginx adds no header, but it speaks HTTP/1.0 and closes the connection."""
    return scope["http_version"] == "1.0" or any(
        name.startswith((b"x-forwarded-", b"x-real-ip", b"forwarded", b"via"))
        for name, _ in scope["headers"]
    )


def add_docs(app: FastAPI) -> None:
    """The page at /docs. Its links are relative, and lead to no other site."""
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
