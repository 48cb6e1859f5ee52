"""Who may call a route: tokens, or without them, anyone but a web page from elsewhere."""

import hmac
import ipaddress
from typing import Any

from fastapi import Security
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers
from starlette.requests import HTTPConnection

from stackppr_server.app.http.errors import Forbidden, Unauthorized
from stackppr_server.app.http.state import state_of
from stackppr_server.app.settings import Settings, is_loopback

ROLES = ("read", "write", "admin")  # each includes those before it


class _Guard(HTTPBearer):
    def __init__(self, role: str, when_ready: bool) -> None:
        super().__init__(scheme_name="token", description="Needed once the server has any token.")
        self._role, self._when_ready = role, when_ready

    async def __call__(self, request: HTTPConnection) -> None:
        state = state_of(request)
        if state.settings.tokens:
            _check_token(state.settings, request.headers, self._role)
        else:
            _check_host(state.settings, request.headers)
            if request.scope["method"] != "GET":
                _check_origin(request.headers)
        if self._when_ready:
            state.check_ready()


def needs(role: str, when_ready: bool = True) -> list[Any]:
    """A route's `dependencies`. They run before its body is read."""
    return [Security(_Guard(role, when_ready))]


def _check_token(settings: Settings, headers: Headers, role: str) -> None:
    if role == "read" and settings.public_reads:
        return
    scheme, _, given = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise Unauthorized(f"this needs the {role} token, as 'Authorization: Bearer TOKEN'")
    held = [
        ROLES.index(name)
        for name, token in settings.tokens.items()
        if hmac.compare_digest(token.encode(), given.strip().encode())
    ]
    if not held:
        raise Unauthorized("the token is not one of this server's")
    if max(held) < ROLES.index(role):
        raise Forbidden(f"this needs the {role} token, not the {ROLES[max(held)]} token")


def _check_host(settings: Settings, headers: Headers) -> None:
    """A page that points its own name at this server (DNS rebinding) sends that name as Host."""
    # Beyond loopback, programs come by any name; a page that sends anything also sends Origin.
    if not is_loopback(settings.host) and "origin" not in headers:
        return
    host = headers.get("host", "localhost").lower()
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    allowed = settings.allowed_hosts.lower().replace(",", " ").split()
    if name in ("127.0.0.1", "localhost", *allowed):
        return
    try:
        ipaddress.ip_address(name)
    except ValueError:
        raise Forbidden(
            f"without a token, this server does not answer to the name {name[:80]!r}:"
            " list it in --allowed-hosts, or set a token"
        ) from None


def _check_origin(headers: Headers) -> None:
    """Browsers say where a request comes from; other programs send neither header."""
    if site := headers.get("sec-fetch-site"):
        same = site in ("same-origin", "none")
    else:
        origin = headers.get("origin")
        same = origin is None or origin.partition("://")[2] == headers.get("host")
    if not same:
        raise Forbidden("a web page from another origin may not call this server")
