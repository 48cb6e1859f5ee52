"""Runs one process that answers requests: it loads, serves, drains and stops."""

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
from typing import Any, NamedTuple, cast

import uvicorn

from app.http.application import application
from app.http.monitoring import logs
from app.http.processes.descriptors import ConnectionLimit
from app.http.protocol.connection import HttpConnection
from app.http.state import State
from app.service import memory
from queries.warmup import compile_kernels

log = logging.getLogger("stackppr")

# A worker's replies to a connection that the supervisor passes it.
TAKEN = b"+"
NO_ROOM = b"-"


class Channel(NamedTuple):
    """Connects a worker to its supervisor."""

    connections: socket.socket
    lifeline: int  # a pipe that ends when the supervisor does


class _Server(uvicorn.Server):
    """Runs uvicorn's event loop on the connections that a subclass takes from `source`."""

    def __init__(self, state: State, source: socket.socket) -> None:
        config = uvicorn.Config(
            application(state),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=state.settings.drain_timeout,
        )
        super().__init__(config)
        self._shared = state.shared
        self._source = source
        self._limit = ConnectionLimit()
        self._adopting: set[asyncio.Task[None]] = set()
        self._reading = False

    def capture_signals(self) -> Any:
        """Leave signals to us: uvicorn would raise one again after draining, skipping clean-up."""
        return nullcontext()

    async def on_tick(self, counter: int) -> bool:
        """Send a heartbeat, and start or resume taking connections. This runs every 0.1 s."""
        self._shared.heartbeats[self._shared.this_worker] += 1
        self._limit.tick()
        if counter % 50 == 0:
            for connection in self.server_state.connections:
                cast(HttpConnection, connection).close_if_idle(5)
        if not self._reading:
            self._source.setblocking(False)
            asyncio.get_running_loop().add_reader(self._source.fileno(), self._take_connections)
            self._reading = True
        return await super().on_tick(counter)

    async def shutdown(self, sockets: Any = None) -> None:
        """Take no more connections, and wait for the requests that are under way."""
        self._shared.ready[self._shared.this_worker] = 0
        self._stop_reading()
        await super().shutdown(sockets)

    def _take_connections(self) -> None:
        raise NotImplementedError

    def _stop_reading(self) -> None:
        asyncio.get_running_loop().remove_reader(self._source.fileno())
        self._reading = False

    def _adopt(self, connection: socket.socket) -> None:
        task = asyncio.create_task(self._start_protocol(connection))
        self._adopting.add(task)
        task.add_done_callback(self._adopting.discard)

    async def _start_protocol(self, connection: socket.socket) -> None:
        protocol = HttpConnection(self.config, self.server_state, self._count_closed)
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: protocol, connection)
        except OSError:  # the client has left
            self._count_closed()
        else:
            if self.should_exit:  # or draining would wait for it, though it is idle
                protocol.shutdown()

    def _count_closed(self) -> None:
        self._shared.closed[self._shared.this_worker] += 1


class _ListeningServer(_Server):
    """Accepts its own connections, as the only worker."""

    async def shutdown(self, sockets: Any = None) -> None:
        """Drain, with the listener closed so that new clients are refused at once."""
        await super().shutdown([self._source])

    def _take_connections(self) -> None:
        for _ in range(64):  # a flood of connections must not keep requests waiting
            try:
                connection, _ = self._source.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                log.warning("cannot accept connections: %s (see ulimit -n)", error.strerror)
                self._stop_reading()  # until the next tick
                return
            if self._limit.admits(connection):
                self._adopt(connection)
            else:
                self._limit.refuse(connection)


class _SupervisedServer(_Server):
    """Receives connections from the supervisor, and acknowledges each before reading from it."""

    def _take_connections(self) -> None:
        while not self.should_exit:
            try:
                message, descriptors, _, _ = socket.recv_fds(self._source, 1, 1)
            except (BlockingIOError, ConnectionError):
                return
            except OSError:  # some systems report here that no descriptor is free
                message, descriptors = b"c", []
            if not message:  # the supervisor has ended
                return
            reply = NO_ROOM
            for descriptor in descriptors:
                connection = socket.socket(fileno=descriptor)
                if self._limit.admits(connection):
                    self._adopt(connection)
                    reply = TAKEN
                else:
                    connection.close()
            with suppress(ConnectionError):
                self._source.send(reply)
        self._stop_reading()


def work(state: State, source: socket.socket | Channel, url: str) -> None:
    """Serve until told to stop. `source` is the listener, or the channel to a supervisor."""
    shared = state.shared
    failures = []
    server: _Server
    if isinstance(source, Channel):
        server = _SupervisedServer(state, source.connections)
        _in_background("lifeline", _end_with_supervisor, source.lifeline)
        _in_background("report", shared.serve_reports, state.metrics.report)
    else:
        server = _ListeningServer(state, source)
        signal.signal(signal.SIGINT, server.handle_exit)
    signal.signal(signal.SIGTERM, server.handle_exit)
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
    server.run([])
    logs.flush_requests()
    if failures:
        raise failures[0]
    if state.unready or not _work_has_stopped(state):
        # Loading and compiling cannot be interrupted, and storage survives any exit.
        log.warning("stopped, leaving work undone; all that was acknowledged is kept")
        os._exit(0)
    state.service.close()


def _end_with_supervisor(lifeline: int) -> None:
    """Exit when the supervisor is killed, even if the event loop is stuck or has ended."""
    os.read(lifeline, 1)
    os._exit(1)  # storage survives any exit


def _in_background(name: str, call: Callable[..., None], *arguments: Any) -> None:
    threading.Thread(target=call, name=name, args=arguments, daemon=True).start()


def _work_has_stopped(state: State) -> bool:
    """Wait briefly for cancelled work to stop, and return whether all of it has."""
    deadline = time.monotonic() + 2
    while any(executor.threads.busy for executor in state.executors):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _get_ready(state: State, url: str) -> None:
    """Load the kernels and the recent graphs, and declare this worker ready."""
    started = time.perf_counter()
    shared = state.shared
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
    shared.lock_startup()
    shared.ready[shared.this_worker] = 1
    if shared.started[0]:
        log.info("worker ready")
    elif all(shared.ready):
        shared.started[0] = 1
        seconds = round(time.perf_counter() - started, 2)
        fields = {"url": url, "graphs": len(state.service.names()), "seconds": seconds}
        logs.event(logging.INFO, "ready", fields)
    shared.unlock_startup()


def _load_kernels(state: State) -> None:
    """Load the kernels. The first worker to miss the cache compiles, while the others wait."""

    def compiled(done: int, total: int) -> None:
        if not gc.isenabled():
            gc.enable()  # compiling makes much garbage
            log.info("compiling kernels, for the first start only")
        state.unready = f"compiling kernels, for the first start only: {done} of {total}"
        logs.event(logging.DEBUG, "compiled a kernel", {"done": done, "total": total})
        state.shared.lock_startup()

    # On a socket the server is someone's own, who is waiting for it to start.
    compile_kernels(compiled, lazily=state.settings.socket is not None)
    state.shared.unlock_startup()
