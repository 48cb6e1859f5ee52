"""Speaks HTTP/1.1 on one connection, by uvicorn's httptools protocol."""

from collections.abc import Callable

import httptools
from uvicorn import Config
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

BODY_ARRIVED = "stackppr.body_arrived"  # a key that a request's scope gains once its body is whole
_IDLE_SECONDS = 75  # longer than clients and proxies keep an idle connection


class HttpConnection(HttpToolsProtocol):
    """Serves one connection, and declines any offer to upgrade it to another protocol.

    Java's HTTP client and `curl --http2` offer `Upgrade: h2c` with ordinary requests. The parser
    takes all that follows such a request's headers for the other protocol, and so drops its body.
    That request is therefore parsed a second time, without the offer.
    """

    def __init__(self, config: Config, state: ServerState, on_close: Callable[[], None]) -> None:
        super().__init__(config, state, {})
        self._on_close = on_close
        self._head_to_reparse: bytes | None = None
        self._idle_seconds = 0.0

    def connection_lost(self, exc: Exception | None) -> None:
        """Tell the worker that the connection has ended."""
        self._on_close()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """Feed bytes to the parser, which calls the `on_*` methods."""
        self._idle_seconds = 0.0
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserError:
                self.logger.warning("refused a request that is not valid HTTP")
                self.send_400_response("Invalid HTTP request received.")
                return
            except httptools.HttpParserUpgrade as upgrade:
                if self._head_to_reparse is None:  # a CONNECT request, which no route takes
                    return
                end_of_head = upgrade.args[0]
                data = self._head_to_reparse + data[end_of_head:]
                self._head_to_reparse = None
                self.parser = httptools.HttpRequestParser(self)

    def on_headers_complete(self) -> None:
        """Start the request, unless it offers an upgrade."""
        if self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            self._head_to_reparse = self._head_without_upgrade()
        else:
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        """End the request's body, unless the request is yet to be parsed again."""
        if self._head_to_reparse is None:
            self.scope[BODY_ARRIVED] = True  # type: ignore[literal-required]
            super().on_message_complete()

    def on_response_complete(self) -> None:
        """Go on to the next request, without the keep-alive timer that uvicorn would start."""
        if self.pipeline:
            super().on_response_complete()
        elif not self.transport.is_closing():
            self.flow.resume_reading()

    def close_if_idle(self, seconds_passed: float) -> None:
        """Close the connection once it has had no request for long. Call this at intervals."""
        if self.cycle is None or self.cycle.response_complete:
            self._idle_seconds += seconds_passed
            if self._idle_seconds > _IDLE_SECONDS:
                self.transport.close()

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)]
        lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join(lines) + b"\r\n\r\n"
