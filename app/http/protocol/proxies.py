"""Keeps the `Location` header valid behind a reverse proxy, which may add a path prefix."""

from starlette.types import Scope

from app.http.routes.routing import headers_of

HeaderLines = list[tuple[bytes, bytes]]

_PROXY_HEADERS = b"x-forwarded-", b"x-real-ip", b"forwarded", b"via"


def relocated(headers: HeaderLines, scope: Scope, root_path: str) -> HeaderLines:
    """Put `Location` under --root-path, or else make it relative if a proxy sent the request.

    A direct caller gets a path from the root, since programs append that to the server's address.
    """
    if root_path:
        start = root_path.encode()
    elif _is_proxied(scope):
        start = b"/".join([b".."] * (scope["path"].count("/") - 1))
    else:
        return headers
    return [(name, start + value if name == b"location" else value) for name, value in headers]


def _is_proxied(scope: Scope) -> bool:
    """Return whether a request shows any sign of a proxy.

    By default nginx adds no header. Before 1.29.7 it gives itself away by speaking HTTP/1.0.
    """
    headers = headers_of(scope)
    if scope["http_version"] == "1.0" or any(name.startswith(_PROXY_HEADERS) for name in headers):
        return True
    # A direct caller names our port in Host, while nginx's `$host` has none.
    host = headers.get(b"host", b"localhost")
    _, port = scope.get("server") or (None, None)
    if port is None:  # a Unix socket
        return host != b"localhost"
    names_a_port = b":" in host.rpartition(b"]")[2]
    return port != 80 and not names_a_port
