"""A server's address, and the connections to it. Each process has connections of its own."""

import os
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.request import getproxies

import httpx

from stackppr._direct import DirectPool
from stackppr._errors import InvalidInput

DEFAULT_URL = "http://127.0.0.1:8000"
_UNIX = "unix://"
# A proxy from the environment cannot reach this machine's loopback.
_LOOPBACK = {"127.0.0.1": "all://127.0.0.1", "localhost": "all://localhost", "::1": "all://[::1]"}

Kind = type[httpx.Client] | type[httpx.AsyncClient]


class Pools(NamedTuple):
    http: Any  # an httpx client of either kind
    direct: DirectPool | None


class Connection:
    def __init__(
        self, kind: Kind, url: str | None, token: str | None, options: dict[str, Any]
    ) -> None:
        url = url or os.environ.get("STACKPPR_URL") or DEFAULT_URL
        self._socket = url.removeprefix(_UNIX) if str(url).startswith(f"{_UNIX}/") else None
        self._base = _checked_url("http://localhost" if self._socket else url)
        self.url = url if self._socket else str(self._base.copy_with(userinfo=b"")).rstrip("/")
        self._token = (os.environ.get("STACKPPR_TOKEN", "") if token is None else token).strip()
        if not all("!" <= character <= "~" for character in self._token):
            raise InvalidInput("a token is printable ASCII, without spaces")
        self.timeout = options["timeout"]
        self._kind, self._options, self._used = kind, options, False
        # By process id. A child keeps its parent's untouched: their sockets and locks are in use.
        self._pools = {os.getpid(): self._open()}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pools": {}, "_used": False}

    @property
    def pools(self) -> Pools:
        """This process's connections."""
        if (pools := self.opened) is None:
            self._leave_parent()
            pools = self._pools.setdefault(os.getpid(), self._open())
        self._used = True
        return pools

    @property
    def opened(self) -> Pools | None:
        return self._pools.get(os.getpid())

    def _open(self) -> Pools:
        options: dict[str, Any] = {"mounts": dict.fromkeys(_LOOPBACK.values())}
        if self._socket:
            blocking = self._kind is httpx.Client
            transport = httpx.HTTPTransport if blocking else httpx.AsyncHTTPTransport
            options = {"transport": transport(uds=self._socket, verify=False), "trust_env": False}
        client = self._kind(base_url=self._base, **options | self._options)
        headers = {"authorization": f"Bearer {self._token}"} if self._token else {}
        client.headers.update(headers)
        return Pools(
            client, DirectPool(self._base, self._socket, headers) if self._plain() else None
        )

    def _plain(self) -> bool:
        """Whether requests need nothing that httpx adds: TLS, a proxy, a password or options."""
        base, bare = self._base, self._kind is httpx.Client and list(self._options) == ["timeout"]
        if not bare or base.scheme != "http" or base.userinfo or base.query:
            return False
        return base.host in _LOOPBACK or not getproxies()

    def _leave_parent(self) -> None:
        """Transports that the user gave cannot be made anew, and hold the parent's sockets."""
        given = [self._options.get("transport"), *(self._options.get("mounts") or {}).values()]
        for transport in filter(None, given if self._used else ()):
            if self._kind is not httpx.Client:  # closing would go through the parent's event loop
                raise InvalidInput(
                    "an AsyncClient with a transport of its own was used before a fork: make a"
                    " new one in this process"
                )
            transport.close()


def _checked_url(text: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        if (url := httpx.URL(text)).scheme in ("http", "https") and url.host:
            return url
    raise InvalidInput(
        f"the server's URL looks like {DEFAULT_URL!r} or 'unix:///path/to/socket', not {text!r}"
    )
