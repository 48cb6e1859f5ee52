"""The life of a process that answers requests: load, serve, drain, stop."""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.http.application import application
from app.http.monitoring import logs
from app.http.state import State
from app.service import memory
from queries.warmup import compile_kernels

log = logging.getLogger("stackppr")


class _Server(uvicorn.Server):
    def __init__(self, state: State) -> None:
        config = uvicorn.Config(
            application(state),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=75,  # longer than clients and proxies keep an idle connection
            timeout_graceful_shutdown=state.settings.drain_timeout,
        )
        super().__init__(config)
        self._shared = state.shared

    def capture_signals(self) -> Any:
        """Uvicorn would raise the signal again after draining, and so skip our own clean-up."""
        return nullcontext()


class _SupervisedServer(_Server):
    """Its one socket is the channel on which the supervisor passes it connections."""

    _draining = False

    async def startup(self, sockets: Any = None) -> None:
        await super().startup([])
        _in_background("channel", self._receive, sockets[0], asyncio.get_running_loop())

    async def shutdown(self, sockets: Any = None) -> None:
        self._shared.ready[self._shared.this_worker], self._draining = 0, True
        await super().shutdown([])

    def _receive(self, channel: socket.socket, loop: asyncio.AbstractEventLoop) -> None:
        """In a thread, so that a worker whose event loop is stuck or over ends all the same."""
        while True:
            try:
                mark, passed, *_ = socket.recv_fds(channel, 1, 1)
            except ConnectionError:
                mark = b""
            except OSError:  # some systems report here that no descriptor is free
                mark, passed = b"c", []
            if not mark:
                os._exit(1)  # the supervisor was killed, and storage survives any exit
            with suppress(RuntimeError):  # the loop has ended
                asyncio.run_coroutine_threadsafe(self._adopt(passed), loop)

    async def _adopt(self, passed: list[int]) -> None:
        loop = asyncio.get_running_loop()

        def protocol() -> _Counted:
            return _Counted(self._count_closed, self.config, self.server_state, {})

        try:
            connection = socket.socket(fileno=passed[0])
            _, adopted = await loop.connect_accepted_socket(protocol, connection)
        except (IndexError, OSError):  # no descriptor was free, or the client has left
            self._count_closed()
        else:
            if self._draining:  # or it would be waited for, though it is idle
                adopted.shutdown()

    def _count_closed(self) -> None:
        self._shared.closed[self._shared.this_worker] += 1


class _Counted(HttpToolsProtocol):
    def __init__(self, on_close: Callable[[], None], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._on_close = on_close

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_close()
        super().connection_lost(exc)


def work(state: State, source: socket.socket, url: str) -> None:
    """Serve until told to stop. `source` is the listener, or for one of several, its channel."""
    shared, failures = state.shared, []
    server = _Server(state) if shared.workers == 1 else _SupervisedServer(state)
    for number in (signal.SIGINT, signal.SIGTERM) if shared.workers == 1 else (signal.SIGTERM,):
        signal.signal(number, server.handle_exit)
    memory.limit(shared.account, shared.this_worker)

    def load() -> None:
        try:
            _get_ready(state, url)
        except Exception as error:
            failures.append(error)
            server.should_exit = True
            return
        while True:
            time.sleep(memory.TEND_EVERY)
            try:
                memory.tend()
            except Exception:
                log.exception("could not give memory back")

    _in_background("load", load)
    if shared.workers > 1:
        _in_background("report", shared.serve_reports, state.metrics.report)
    server.run([source])
    if failures:
        raise failures[0]
    if state.unready or not _settled(state):
        # Loading and compiling cannot be interrupted, and storage survives any exit.
        log.warning("stopped, leaving work undone; all that was acknowledged is kept")
        os._exit(0)
    state.service.close()


def _in_background(name: str, call: Callable[..., None], *arguments: Any) -> None:
    threading.Thread(target=call, name=name, args=arguments, daemon=True).start()


def _settled(state: State) -> bool:
    """Whether the work that was cancelled as the event loop ended stops within a moment."""
    deadline = time.monotonic() + 2
    while any(executor.threads.busy for executor in state.executors):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _get_ready(state: State, url: str) -> None:
    started, shared = time.perf_counter(), state.shared
    _load_kernels(state)
    # The collector need not walk numba's millions of objects again in the middle of a query.
    gc.freeze()
    gc.enable()
    if not shared.started[0]:
        memory.check_room("an empty server")
    state.unready = "loading graphs"
    state.service.open()
    # A thread that runs Python would otherwise keep the event loop waiting for 5 ms at a time.
    sys.setswitchinterval(0.0005)
    state.unready = None
    shared.take_turn()
    shared.ready[shared.this_worker] = 1
    if shared.started[0]:
        log.info("worker ready")
    elif all(shared.ready):
        shared.started[0] = 1
        seconds = round(time.perf_counter() - started, 2)
        fields = {"url": url, "graphs": len(state.service.names()), "seconds": seconds}
        logs.event(logging.INFO, "ready", fields)
    shared.take_turn(False)


def _load_kernels(state: State) -> None:
    """The first worker to miss the cache compiles; the others wait, and then find it full."""

    def compiled(done: int, total: int) -> None:
        if not gc.isenabled():
            gc.enable()  # compiling makes much garbage
            log.info("compiling kernels, for the first start only")
        state.unready = f"compiling kernels, for the first start only: {done} of {total}"
        logs.event(logging.DEBUG, "compiled a kernel", {"done": done, "total": total})
        state.shared.take_turn()

    # On a socket the server is someone's own, who is waiting for it to start.
    compile_kernels(compiled, lazily=state.settings.socket is not None)
    state.shared.take_turn(False)
