"""Several workers on one port. This process forks them, deals out connections, and replaces them.

Left to accept for themselves, one worker tends to take a whole burst of connections, and keeps them
for as long as the clients do. So each is passed to the ready worker that has the fewest.
"""

import logging
import os
import select
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

from app.http.monitoring import logs
from app.http.processes.shared_state import SharedState
from indexer.errors import StackpprError

log = logging.getLogger("stackppr")

_STOPS = {signal.SIGINT, signal.SIGTERM}
_SHORTEST_LIFE = 1.0  # seconds between two starts of a worker, lest one that cannot start spin
_CLOSING = 10  # seconds that a worker gets, after draining, to close its graphs


@dataclass
class _Worker:
    number: int
    pid: int
    channel: socket.socket  # carries connections one way, and in either way tells of an end
    dispatched: int = 0
    dispatched_at: float = 0


class Supervisor:
    def __init__(
        self, shared: SharedState, listener: socket.socket, work: Callable[[socket.socket], None]
    ) -> None:
        self._shared, self._listener, self._work = shared, listener, work
        self._workers: list[_Worker] = []
        self._next_start = [0.0] * shared.workers
        self._pending: socket.socket | None = None
        self._stops = 0

    def run(self, drain_timeout: float) -> None:
        """Until SIGTERM or Ctrl-C. A second Ctrl-C does not wait for requests."""
        for number in _STOPS:
            signal.signal(number, self._on_signal)
        self._listener.setblocking(False)
        try:
            while not self._stops:
                self._start_missing_workers()
                self._wait([] if self._pending else [self._listener])
                self._dispatch()
        finally:
            self._stop(drain_timeout + _CLOSING)

    def _on_signal(self, number: int, _frame: object) -> None:
        self._stops = self._stops + 1 if number == signal.SIGINT else self._stops or 1

    def _start_missing_workers(self) -> None:
        for number in set(range(self._shared.workers)) - {each.number for each in self._workers}:
            if time.monotonic() < self._next_start[number]:
                continue
            self._next_start[number] = time.monotonic() + _SHORTEST_LIFE
            ours, theirs = socket.socketpair()
            signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # until the child has its own handlers
            try:
                if (pid := os.fork()) == 0:
                    ours.close()
                    self._become_worker(number, theirs)
            except OSError as error:
                log.error("cannot start a worker: %s", error.strerror)
                continue
            finally:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
                theirs.close()
            ours.setblocking(False)
            self._workers.append(_Worker(number, pid, ours))
            logs.event(logging.INFO, "worker started", {"worker": number, "pid": pid})

    def _become_worker(self, number: int, channel: socket.socket) -> NoReturn:
        code = 1
        try:
            for held in (self._listener, self._pending, *(each.channel for each in self._workers)):
                if held:
                    held.close()
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to all of us
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
            self._shared.this_worker = number
            logs.bind(worker=number)
            self._work(channel)
            code = 0
        except StackpprError as error:
            log.error("%s", error)
        except BaseException:
            log.exception("the worker failed")
        finally:
            os._exit(code)

    def _wait(self, sockets: list[socket.socket]) -> None:
        """For one of these, the end of a worker, or a moment."""
        poll = select.poll()
        for each in (*sockets, *(worker.channel for worker in self._workers)):
            poll.register(each, select.POLLIN)
        woken = dict(poll.poll(5 if self._pending else 100))
        for worker in [each for each in self._workers if each.channel.fileno() in woken]:
            self._reap(worker)

    def _reap(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.channel.close()
        code = os.waitstatus_to_exitcode(os.waitpid(worker.pid, 0)[1])
        self._shared.vacate(worker.number)
        if self._stops:
            return
        if code > 0 and not self._shared.started[0]:
            raise StackpprError("a worker could not start: the log says why")
        self._shared.restarts[0] += 1
        cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        fields = {"worker": worker.number, "pid": worker.pid, "cause": cause}
        logs.event(logging.WARNING, "worker ended", fields)

    def _dispatch(self) -> None:
        """A connection that no worker can take yet is kept, and the others wait in the backlog."""
        if self._pending is None:
            try:
                self._pending = self._listener.accept()[0]
            except OSError:
                return
        shared, connection = self._shared, self._pending
        able = [each for each in self._workers if shared.ready[each.number]] or self._workers
        for worker in sorted(
            able, key=lambda w: (w.dispatched - shared.closed[w.number], w.dispatched_at)
        ):
            with suppress(OSError):
                socket.send_fds(worker.channel, [b"c"], [connection.fileno()])
                worker.dispatched, worker.dispatched_at = worker.dispatched + 1, time.monotonic()
                connection.close()
                self._pending = None
                return

    def _stop(self, seconds: float) -> None:
        self._stops = self._stops or 1
        self._listener.close()
        for worker in self._workers:
            os.kill(worker.pid, signal.SIGTERM)
        deadline = time.monotonic() + seconds
        while self._workers and self._stops == 1 and time.monotonic() < deadline:
            self._wait([])
        for worker in list(self._workers):
            os.kill(worker.pid, signal.SIGKILL)
            self._reap(worker)
