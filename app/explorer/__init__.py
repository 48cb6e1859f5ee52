"""The page at `/`. Its files hold no data, so they need no token; its requests to the API do."""

from pathlib import Path

from fastapi import APIRouter
from starlette.exceptions import HTTPException
from starlette.responses import Response

router = APIRouter(include_in_schema=False)

# Spelled out, since `mimetypes` follows the machine's settings, and browsers are strict on modules.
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
    return asset("index.html")


@router.get("/explorer/{name}")
def asset(name: str) -> Response:
    if (path := _FILES.get(name)) is None:
        raise HTTPException(404)
    headers = {"content-security-policy": _POLICY, "cache-control": "no-cache"}
    return Response(path.read_bytes(), headers=headers, media_type=_TYPES[path.suffix])
