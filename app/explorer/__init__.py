"""Serves the explorer, the page at `/`. To read its code, begin with main.js.

Its files hold no data, so they need no token. Its requests to the API do.
"""

from pathlib import Path

from fastapi import APIRouter
from starlette.exceptions import HTTPException
from starlette.responses import Response

router = APIRouter(include_in_schema=False)

# `mimetypes` follows the machine's settings, and a browser refuses a module of the wrong type.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FILES = {path.name: path for path in Path(__file__).parent.iterdir() if path.suffix in _TYPES}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
    " base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
    " require-trusted-types-for 'script'"
)


@router.get("/")
def page() -> Response:
    """Serve the page itself."""
    return asset("index.html")


@router.get("/explorer/{name}")
def asset(name: str) -> Response:
    """Serve one of the page's files, with a policy that lets it load nothing from elsewhere."""
    if (path := _FILES.get(name)) is None:
        raise HTTPException(404)
    headers = {"content-security-policy": _POLICY, "cache-control": "no-cache"}
    return Response(path.read_bytes(), headers=headers, media_type=_TYPES[path.suffix])
