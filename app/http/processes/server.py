"""Starts a server: sets up its process, opens its socket, and runs one worker or several."""

import ctypes
import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from app.http.monitoring import logs
from app.http.processes.descriptors import raise_soft_limit
from app.http.processes.shared_state import SharedState
from app.http.processes.supervisor import Supervisor
from app.http.processes.worker import Channel, work
from app.http.state import State, service_config
from app.service import Service
from app.service.accounts import rlimits
from app.settings import Settings
from indexer.errors import InvalidInput

_BACKLOG = 2048
_M_ARENA_MAX = -8  # of glibc's mallopt


def run(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    logs.configure(settings)
    _reset_signals()
    raise_soft_limit()
    _configure_allocators()
    shared = SharedState(settings.workers, settings.memory_budget)
    with ExitStack() as held:
        listener, url = held.enter_context(_listening(settings))
        fields = {"url": url, "tokens": ",".join(settings.tokens) or None}
        if settings.workers == 1:
            state = State(settings, shared)
            state.service.claim()
            logs.event(logging.INFO, "listening", fields)
            work(state, listener, url)
        else:
            held.enter_context(closing(Service.prepare(settings.data, service_config(settings))))
            logs.event(logging.INFO, "listening", fields)

            def run_worker(channel: Channel) -> None:
                work(State(settings, shared), channel, url)

            Supervisor(settings, shared, listener, run_worker).run()
    logs.event(logging.INFO, "stopped", {})


def _reset_signals() -> None:
    """Undo the signal settings that survive `exec`, and that our parent may have left us."""
    # While SIGCHLD is ignored the system reaps children itself, and waiting for one fails.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT, signal.SIGTERM})


def _configure_allocators() -> None:
    """Keep libraries from holding memory or addresses that the budget cannot use."""
    # Arrow's own allocator keeps what it frees, and sets aside a gigabyte of addresses.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if rlimits():  # then addresses count, used or not
        threading.stack_size(2**21)  # a quarter of the usual, and twice what Windows gives numba
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


@contextmanager
def _listening(settings: Settings) -> Iterator[tuple[socket.socket, str]]:
    """Open the listening socket, and yield it with its URL."""
    host = settings.host
    path = settings.socket and settings.socket.absolute()
    shown = f"[{host}]" if ":" in host else host
    try:
        if path:
            listener = _unix_listener(path)
        else:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, settings.port), family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        place = path or f"{shown}:{settings.port}"
        raise InvalidInput(f"cannot listen on {place}: {cause}") from None
    try:
        yield listener, f"unix://{path}" if path else f"http://{shown}:{listener.getsockname()[1]}"
    finally:
        listener.close()
        if path:
            path.unlink(missing_ok=True)


def _unix_listener(path: Path) -> socket.socket:
    """Listen on a socket that only this user can open, replacing one left by a killed server."""
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(str(path))
            except ConnectionRefusedError:
                path.unlink()
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(path))
    path.chmod(0o600)  # before anyone can connect
    listener.listen(_BACKLOG)
    return listener
