"""The server's life: listen, load, serve, drain, stop."""

import gc
import logging
import os
import signal
import socket
import sys
import threading
import time
from contextlib import nullcontext
from typing import Any

import uvicorn

from stackppr_server.app.http import logs
from stackppr_server.app.http.application import application
from stackppr_server.app.http.state import State
from stackppr_server.app.settings import Settings
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.queries.warmup import compile_kernels

log = logging.getLogger("stackppr")


class _Server(uvicorn.Server):
    def capture_signals(self) -> Any:
        """Uvicorn would raise the signal again after draining, and so skip our own clean-up."""
        return nullcontext()


def run(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    logs.configure(settings)
    state = State(settings)
    listener, url = _listen(settings.host, settings.port)
    state.service.claim()
    config = uvicorn.Config(
        application(state),
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,  # longer than clients and proxies keep an idle connection
        timeout_graceful_shutdown=settings.drain_timeout,
    )
    server = _Server(config)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, server.handle_exit)
    tokens = ",".join(settings.tokens) or None
    log.info("listening", extra={"fields": {"url": url, "tokens": tokens}})
    failures: list[Exception] = []

    def load() -> None:
        try:
            _get_ready(state, url)
        except Exception as error:
            failures.append(error)
            server.should_exit = True

    loader = threading.Thread(target=load, name="load", daemon=True)
    loader.start()
    server.run([listener])
    if failures:
        raise failures[0]
    if state.unready or not all(lane.settle(1) for lane in state.lanes):
        # Loading, compiling and building cannot be interrupted, and storage survives any exit.
        log.warning("stopped, leaving work undone; all that was acknowledged is kept")
        os._exit(0)
    state.service.close()
    log.info("stopped")


def _listen(host: str, port: int) -> tuple[socket.socket, str]:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    shown = f"[{host}]" if ":" in host else host
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise InvalidInput(f"cannot listen on {shown}:{port}: {cause}") from None
    return listener, f"http://{shown}:{listener.getsockname()[1]}"


def _get_ready(state: State, url: str) -> None:
    started = time.perf_counter()
    state.service.open()
    state.unready = "loading kernels; the first start compiles them, which takes a while"
    log.info(state.unready)
    compile_kernels()
    # The collector need not walk numba's millions of objects again in the middle of a query.
    gc.freeze()
    # A thread that runs Python would otherwise keep the event loop waiting for 5 ms at a time.
    sys.setswitchinterval(0.0005)
    state.unready = None
    seconds = round(time.perf_counter() - started, 2)
    fields = {"url": url, "graphs": len(state.service.names()), "seconds": seconds}
    log.info("ready", extra={"fields": fields})
