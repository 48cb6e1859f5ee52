"""Decides who may call a route.

With tokens, a caller needs one of the route's role or a higher one. Without tokens anyone may call,
except a web page from another origin.
"""

import hmac
import ipaddress
from typing import Any

from fastapi import Security
from fastapi.security import HTTPBearer
from starlette.requests import HTTPConnection

from app.http.protocol.errors import Forbidden, Unauthorized
from app.http.routes.routing import Headers, headers_of
from app.http.state import state_of
from app.settings import Settings

ROLES = ("read", "write", "admin")  # each includes those before it


class _Guard(HTTPBearer):
    """Checks a request's authorisation, as a dependency of its route."""

    def __init__(self, role: str, when_ready: bool) -> None:
        super().__init__(scheme_name="token", description="Needed once the server has any token.")
        self._role = role
        self._when_ready = when_ready

    async def __call__(self, request: HTTPConnection) -> None:
        state = state_of(request)
        headers = headers_of(request.scope)
        if state.settings.tokens:
            _check_token(state.settings, headers, self._role)
        else:
            _check_host(state.settings, headers)
            if request.scope["method"] != "GET":
                _check_origin(state.settings, headers)
        if self._when_ready:
            state.check_ready()


def needs(role: str, when_ready: bool = True) -> list[Any]:
    """Return the `dependencies` that check this role before a route reads its body."""
    return [Security(_Guard(role, when_ready))]


def _check_token(settings: Settings, headers: Headers, role: str) -> None:
    if role == "read" and settings.public_reads:
        return
    scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() != b"bearer":
        raise Unauthorized(f"this needs the {role} token, as 'Authorization: Bearer TOKEN'")
    held = [
        ROLES.index(name)
        for name, token in settings.tokens.items()
        if hmac.compare_digest(token.encode(), given.strip())
    ]
    if not held:
        raise Unauthorized("the token is not one of this server's")
    if max(held) < ROLES.index(role):
        raise Forbidden(f"this needs the {role} token, not the {ROLES[max(held)]} token")


def _check_host(settings: Settings, headers: Headers) -> None:
    """Refuse unknown host names, which is what a page sends in a DNS rebinding attack."""
    # Beyond loopback, programs come by any name; a page that sends anything also sends Origin.
    if not settings.is_local and b"origin" not in headers:
        return
    name, _ = _name_and_port(headers.get(b"host", b"localhost").decode("latin-1"))
    if name in ("127.0.0.1", "localhost") or name in dict(_allowed(settings)):
        return
    try:
        ipaddress.ip_address(name)
    except ValueError:
        raise Forbidden(
            f"without a token, this server does not answer to the name {name[:80]!r}:"
            " list it in --allowed-hosts, or set a token"
        ) from None


def _check_origin(settings: Settings, headers: Headers) -> None:
    """Refuse a browser's request from another origin. Other programs name no origin."""
    if site := headers.get(b"sec-fetch-site"):  # sent only over HTTPS, and to localhost
        same = site in (b"same-origin", b"none")
    elif (origin := headers.get(b"origin")) is None:
        return
    else:
        page = origin.partition(b"://")[2]
        same = page == headers.get(b"host") or _is_proxy(settings, headers, page.decode("latin-1"))
    if not same:
        raise Forbidden(
            "a web page from another origin may not call this server. If it is this server's own"
            " page behind a proxy, list the proxy's name in --allowed-hosts, or set a token"
        )


def _is_proxy(settings: Settings, headers: Headers, page: str) -> bool:
    """Return whether the page's origin is an allowed proxy in front of this server.

    A proxy may send our own address as Host, or its own name without the port.
    """
    (name, port) = _name_and_port(page)
    allowed = _allowed(settings)
    host, host_port = _name_and_port(headers.get(b"host", b"").decode("latin-1"))
    if host == name and host_port:  # Host is as the browser sent it, so the page's port differs
        return False
    # Another port of that name may hold another site. That could send JSON only after a CORS
    # preflight, which is never granted.
    json = headers.get(b"content-type", b"").startswith(b"application/json")
    return (name, port) in allowed or (json and (name, "") in allowed)


def _allowed(settings: Settings) -> list[tuple[str, str]]:
    return [*map(_name_and_port, settings.allowed_hosts.replace(",", " ").split())]


def _name_and_port(host: str) -> tuple[str, str]:
    name, _, port = host.lower().partition("]" if host.startswith("[") else ":")
    return name.removeprefix("["), port.removeprefix(":")
