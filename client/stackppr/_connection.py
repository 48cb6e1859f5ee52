"""Holds a server's address and the connections to it. Each process opens its own connections."""

import importlib.util
import ipaddress
import os
import ssl
import urllib.request
from contextlib import suppress
from typing import Any, NamedTuple

import httpx

from stackppr._direct import DirectPool
from stackppr._errors import InvalidInput

DEFAULT_URL = "http://127.0.0.1:8000"
_UNIX = "unix://"
# No proxy can reach this machine's loopback, even one that the user names.
_LOOPBACK_PATTERNS = "all://127.0.0.1", "all://localhost", "all://[::1]"

Kind = type[httpx.Client] | type[httpx.AsyncClient]


class Pools(NamedTuple):
    """Holds the connection pools of one process."""

    http: Any  # an httpx client of either kind
    direct: DirectPool | None


class Connection:
    """Holds the address, token and options of a client, and makes each process's pools."""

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
        self._kind = kind
        self._options = options
        self._used = False
        # By process id. A child keeps its parent's untouched: their sockets and locks are in use.
        self._pools = {os.getpid(): self._open()}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pools": {}, "_used": False}

    @property
    def pools(self) -> Pools:
        """Return this process's pools, which are made anew after a fork."""
        if (pools := self.opened) is None:
            self._leave_parent()
            pools = self._pools.setdefault(os.getpid(), self._open())
        self._used = True
        return pools

    @property
    def opened(self) -> Pools | None:
        """Return this process's pools, or None if it has made none."""
        return self._pools.get(os.getpid())

    def _open(self) -> Pools:
        options = self._httpx_options()
        client = self._kind(base_url=self._base, **options)
        headers = {"authorization": f"Bearer {self._token}"} if self._token else {}
        client.headers.update(headers)
        if self._needs_httpx() or options.get("proxy"):
            return Pools(client, None)
        return Pools(client, DirectPool(self._base, self._socket, headers))

    def _httpx_options(self) -> dict[str, Any]:
        """Return httpx's arguments, with only those environment settings that this server needs.

        Left to itself, httpx reads every proxy and certificate variable when a client is made, and
        fails on any that it cannot use.
        """
        options = self._options | {"trust_env": False}
        trusts_environment = self._options.get("trust_env", True)
        if "transport" in options:  # it brings its own proxy and certificates
            return options
        if self._socket:
            blocking = self._kind is httpx.Client
            transport = httpx.HTTPTransport if blocking else httpx.AsyncHTTPTransport
            return options | {"transport": transport(uds=self._socket, verify=False)}
        options.setdefault("mounts", dict.fromkeys(_LOOPBACK_PATTERNS))
        if trusts_environment and options.get("proxy") is None:
            options["proxy"] = _environment_proxy(self._base)
        if options.get("verify", True) is True:
            if self._base.scheme == "http" and not options.get("follow_redirects"):
                options["verify"] = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # trusts no one
            elif trusts_environment:
                options["verify"] = _environment_certificates()
        return options

    def _needs_httpx(self) -> bool:
        """Return whether requests need what only httpx has: async, TLS, a password or options."""
        if self._kind is not httpx.Client or list(self._options) != ["timeout"]:
            return True
        return self._base.scheme != "http" or bool(self._base.userinfo or self._base.query)

    def _leave_parent(self) -> None:
        """Close the parent's sockets in the user's own transports, which cannot be made anew."""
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


def _environment_proxy(url: httpx.URL) -> httpx.Proxy | None:
    """Return the proxy that the environment names for a URL, or None if it is reached directly."""
    proxies = urllib.request.getproxies()
    scheme = url.scheme if proxies.get(url.scheme) else "all"
    address = proxies.get(scheme)
    if not address or _bypasses_proxy(url, proxies.get("no", "")):
        return None
    variable = f"{scheme.upper()}_PROXY"
    advice = f"or add {url.host} to NO_PROXY"
    try:
        proxy = httpx.Proxy(address if "://" in address else f"http://{address}")
    except (ValueError, httpx.InvalidURL):
        raise InvalidInput(
            f"{variable} is no http, https or socks5 URL: correct it, {advice}"
        ) from None
    if proxy.url.scheme.startswith("socks") and not importlib.util.find_spec("socksio"):
        raise InvalidInput(f"{variable} is a SOCKS proxy: pip install 'httpx[socks]', {advice}")
    return proxy


def _bypasses_proxy(url: httpx.URL, no_proxy: str) -> bool:
    """Return whether a URL's host is this machine, or matches an entry of NO_PROXY.

    An entry is `*`, an address, a network such as `10.0.0.0/8`, or a domain with its subdomains.
    It may have a scheme and a port.
    """
    try:
        address = ipaddress.ip_address(url.host)
    except ValueError:
        address = None
    if url.host == "localhost" or (address and (address.is_loopback or address.is_unspecified)):
        return True
    port = url.port or (443 if url.scheme == "https" else 80)
    for entry in no_proxy.lower().replace(",", " ").split():
        entry = entry.removeprefix(f"{url.scheme}://").removeprefix("all://")
        for name in (entry, entry.removesuffix(f":{port}")):
            domain = name.lstrip("*.")
            if name == "*" or url.host == domain or url.host.endswith(f".{domain}"):
                return True
            with suppress(ValueError):
                if address and address in ipaddress.ip_network(name.strip("[]"), strict=False):
                    return True
    return False


def _environment_certificates() -> ssl.SSLContext | bool:
    """Return a TLS context for SSL_CERT_FILE or SSL_CERT_DIR, or True for httpx's own default."""
    if file := os.environ.get("SSL_CERT_FILE"):
        try:
            return ssl.create_default_context(cafile=file)
        except OSError as error:
            raise InvalidInput(f"SSL_CERT_FILE: cannot read {file!r}: {error.strerror}") from None
    if folder := os.environ.get("SSL_CERT_DIR"):
        return ssl.create_default_context(capath=folder)
    return True
