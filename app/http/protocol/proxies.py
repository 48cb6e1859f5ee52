"""Links that hold behind a reverse proxy, whose path prefix the server is seldom told."""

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
