"""Holds what routes share: fast JSON responses, and pieces of the OpenAPI document."""

from collections.abc import Mapping
from typing import Annotated, Any

from fastapi import Path
from starlette.responses import Response
from starlette.types import Scope

from app.http.protocol.formats import JSON, write_json
from storage.directory import NAME_PATTERN

Headers = dict[bytes, bytes]
GRAPHS = "/v1/graphs/"
BINARY = {"type": "string", "format": "binary"}
_JSON_TYPE = b"content-type", JSON.encode()
# The pattern is for the document only: storage checks names, and says what is wrong with one.
GraphName = Annotated[str, Path(json_schema_extra={"pattern": f"^{NAME_PATTERN}$"})]


def headers_of(scope: Scope) -> Headers:
    """Return a request's headers as a dict, which is made once and kept in the scope.

    Starlette's `Headers` would search the list at every look-up.
    """
    if (headers := scope.get("stackppr.headers")) is None:
        headers = scope["stackppr.headers"] = dict(reversed(scope["headers"]))
    return headers


class _PlainJson(Response):
    """A JSON response with no further headers, which spares Starlette's work on them."""

    def __init__(self, body: bytes, status: int) -> None:
        self.status_code = status
        self.body = body
        self.background = None
        self.raw_headers = [(b"content-length", b"%d" % len(body)), _JSON_TYPE]


def json_response(
    content: Any, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """Return a JSON response that skips FastAPI's slow encoder."""
    body = write_json(content)
    return Response(body, status, headers, JSON) if headers else _PlainJson(body, status)


def request_body(forms: Mapping[str, Mapping[str, Any]], required: bool = True) -> dict[str, Any]:
    """Return the `openapi_extra` of a route that reads its own body, from a schema per type."""
    content = {media_type: {"schema": schema} for media_type, schema in forms.items()}
    return {"requestBody": {"required": required, "content": content}}
