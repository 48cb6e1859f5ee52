"""Runs several workers on one port: forks them, hands them connections, and replaces them.

If workers accept for themselves, one tends to take a whole burst of connections, and keeps them for
as long as the clients do. So the supervisor accepts, and passes each connection to the worker that
has the fewest. It keeps its own copy until the worker acknowledges it, so that the connection can
go to another worker if that one dies first.
"""

import logging
import os
import select
import signal
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NoReturn

import psutil

from app.http.monitoring import logs
from app.http.processes.descriptors import ConnectionLimit
from app.http.processes.shared_state import SharedState
from app.http.processes.worker import TAKEN, Channel
from app.settings import Settings
from indexer.errors import StackpprError

log = logging.getLogger("stackppr")

_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}
_TICK = 0.1  # seconds between checks of the workers
_STALLED_AFTER = 2.0  # seconds without a heartbeat, after which a worker gets no connections
_RESTART_DELAY = 1.0  # least seconds between two starts of a worker, in case it cannot start
_CLOSING_SECONDS = 10  # what a worker gets, after draining, to close its graphs
_MOST_UNACKNOWLEDGED = 32  # connections for each worker; more wait in the listener's backlog


@dataclass
class _Worker:
    """Holds what the supervisor knows of one worker process."""

    number: int
    pid: int
    channel: socket.socket  # carries connections out and acknowledgements back
    unacknowledged: deque[socket.socket] = field(default_factory=deque)
    dispatched: int = 0
    dispatched_at: float = 0
    heartbeat: int = 0
    silent_seconds: float = 0
    killed: bool = False


class Supervisor:
    """Keeps `settings.workers` processes running `work`, and gives them the connections."""

    def __init__(
        self,
        settings: Settings,
        shared: SharedState,
        listener: socket.socket,
        work: Callable[[Channel], None],
    ) -> None:
        self._settings = settings
        self._shared = shared
        self._listener = listener
        self._work = work
        self._workers: list[_Worker] = []
        self._next_start = [0.0] * shared.workers
        self._waiting: deque[socket.socket] = deque()  # accepted, and given to no worker yet
        self._limit = ConnectionLimit()
        self._accept_failed = False
        self._checked_at = time.monotonic()
        self._stopping = False
        self._impatient = False
        # Nothing is written to this pipe. Workers read its end as the end of this process.
        self._lifeline, self._lifeline_writer = os.pipe()

    def run(self) -> None:
        """Serve until SIGTERM or Ctrl-C. A second Ctrl-C does not wait for requests."""
        for number in _STOP_SIGNALS:
            signal.signal(number, self._on_signal)
        self._listener.setblocking(False)
        try:
            while not self._stopping:
                self._start_missing_workers()
                self._wait(for_connections=not (self._waiting or self._accept_failed))
                self._dispatch()
        finally:
            self._stop()

    def _on_signal(self, number: int, _frame: object) -> None:
        if self._stopping and number == signal.SIGINT:
            self._impatient = True
        self._stopping = True

    def _start_missing_workers(self) -> None:
        running = {worker.number for worker in self._workers}
        for number in range(self._shared.workers):
            if number not in running and time.monotonic() >= self._next_start[number]:
                self._next_start[number] = time.monotonic() + _RESTART_DELAY
                try:
                    self._start_worker(number)
                except OSError as error:
                    log.error("cannot start a worker: %s", error.strerror)

    def _start_worker(self, number: int) -> None:
        ours, theirs = socket.socketpair()
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)  # until the child has its handlers
        try:
            pid = os.fork()
            if pid == 0:
                ours.close()
                self._become_worker(number, theirs)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
            theirs.close()
        ours.setblocking(False)
        self._workers.append(_Worker(number, pid, ours))
        logs.event(logging.INFO, "worker started", {"worker": number, "pid": pid})

    def _become_worker(self, number: int, channel: socket.socket) -> NoReturn:
        code = 1
        try:
            self._close_inherited()
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to all of us
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
            self._shared.this_worker = number
            logs.bind(worker=number)
            self._work(Channel(channel, self._lifeline))
            code = 0
        except StackpprError as error:
            log.error("%s", error)
        except BaseException:
            log.exception("the worker failed")
        finally:
            os._exit(code)

    def _close_inherited(self) -> None:
        """Close a new worker's copies of the supervisor's descriptors."""
        os.close(self._lifeline_writer)
        inherited = [self._listener, *self._waiting]
        inherited += [connection for connection, _ in self._limit.lingering]
        for worker in self._workers:
            inherited += [worker.channel, *worker.unacknowledged]
        for each in inherited:
            each.close()

    def _wait(self, for_connections: bool) -> None:
        """Wait up to one tick for a connection or for word from a worker, and check the workers."""
        poll = select.poll()
        if for_connections:
            poll.register(self._listener, select.POLLIN)
        for worker in self._workers:
            poll.register(worker.channel, select.POLLIN)
        readable = dict(poll.poll(1000 * _TICK))
        for worker in [each for each in self._workers if each.channel.fileno() in readable]:
            self._read_acknowledgements(worker)
        if time.monotonic() - self._checked_at >= _TICK:
            self._check_heartbeats()
            self._limit.tick()

    def _read_acknowledgements(self, worker: _Worker) -> None:
        """Read one byte for each connection that a worker took or had no room for."""
        try:
            replies = worker.channel.recv(_MOST_UNACKNOWLEDGED)
        except ConnectionError:
            replies = b""
        if not replies:
            self._reap(worker)
        for reply in replies:
            connection = worker.unacknowledged.popleft()
            if reply == TAKEN[0]:
                connection.close()
            else:
                worker.dispatched -= 1
                self._limit.refuse(connection)

    def _check_heartbeats(self) -> None:
        """Mark the workers whose event loop has fallen silent, and kill those that hang.

        A hung worker may hold a graph's write lock, which only its end releases.
        """
        now = time.monotonic()
        # After a long gap the whole server was suspended, and the workers are not to blame.
        elapsed = min(now - self._checked_at, 5 * _TICK)
        self._checked_at = now
        for worker in self._workers:
            heartbeat = self._shared.heartbeats[worker.number]
            if heartbeat == worker.heartbeat:
                worker.silent_seconds += elapsed
            else:
                worker.heartbeat = heartbeat
                worker.silent_seconds = 0
            stalled = worker.silent_seconds > _STALLED_AFTER
            self._shared.stalled[worker.number] = int(stalled)
            if stalled and not worker.killed and (cause := self._hang_of(worker)):
                fields = {"worker": worker.number, "pid": worker.pid, "cause": cause}
                logs.event(logging.ERROR, "worker hung", fields)
                os.kill(worker.pid, signal.SIGKILL)
                worker.killed = True

    def _hang_of(self, worker: _Worker) -> str | None:
        """Say why a silent worker counts as hung, or return None if it may only be busy.

        The timeout applies only to a worker that is ready, not to one that is loading or draining.
        """
        with suppress(psutil.Error):
            if psutil.Process(worker.pid).status() == psutil.STATUS_STOPPED:
                return "stopped by a signal"
        timeout = self._settings.worker_timeout
        if self._shared.ready[worker.number] and worker.silent_seconds > timeout:
            return f"no heartbeat for {timeout:g} s (the server's --worker-timeout)"
        return None

    def _reap(self, worker: _Worker) -> None:
        """Collect a worker that has ended, and take back the connections that it never read."""
        self._workers.remove(worker)
        worker.channel.close()
        self._waiting.extend(worker.unacknowledged)
        _, status = os.waitpid(worker.pid, 0)
        code = os.waitstatus_to_exitcode(status)
        self._shared.clear(worker.number)
        if self._stopping:
            return
        if code > 0 and not self._shared.started[0]:
            raise StackpprError("a worker could not start: the log says why")
        self._shared.restarts[0] += 1
        cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        fields = {"worker": worker.number, "pid": worker.pid, "cause": cause}
        logs.event(logging.WARNING, "worker ended", fields)

    def _dispatch(self) -> None:
        """Pass connections on. While one finds no worker, later ones stay in the backlog."""
        self._accept_failed = False
        if not self._waiting:
            try:
                self._waiting.append(self._listener.accept()[0])
            except (BlockingIOError, ConnectionError):
                return
            except OSError:  # no descriptor is free until a worker acknowledges a connection
                self._accept_failed = True
        while self._waiting and self._pass_on(self._waiting[0]):
            self._waiting.popleft()

    def _pass_on(self, connection: socket.socket) -> bool:
        """Send a connection to the serving worker that has the fewest, and return True if sent."""
        shared = self._shared

        def load(worker: _Worker) -> tuple[int, float]:
            return worker.dispatched - shared.closed[worker.number], worker.dispatched_at

        candidates = [worker for worker in self._workers if shared.is_serving(worker.number)]
        if not candidates:  # a worker that is loading can at least say so
            candidates = [worker for worker in self._workers if not shared.stalled[worker.number]]
        for worker in sorted(candidates, key=load):
            if len(worker.unacknowledged) < _MOST_UNACKNOWLEDGED:
                with suppress(OSError):
                    socket.send_fds(worker.channel, [b"c"], [connection.fileno()])
                    worker.unacknowledged.append(connection)
                    worker.dispatched += 1
                    worker.dispatched_at = time.monotonic()
                    return True
        return False

    def _stop(self) -> None:
        """Let the workers drain, and kill those that outlast their time."""
        self._stopping = True
        self._listener.close()
        for worker in self._workers:
            os.kill(worker.pid, signal.SIGTERM)
        deadline = time.monotonic() + self._settings.drain_timeout + _CLOSING_SECONDS
        while self._workers and not self._impatient and time.monotonic() < deadline:
            self._wait(for_connections=False)
        for worker in list(self._workers):
            os.kill(worker.pid, signal.SIGKILL)
            self._reap(worker)
