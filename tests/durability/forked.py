"""A server for tests that start it again and again. Most of a start is imports and kernels."""

import multiprocessing
import os
import runpy
import sys

from tests.servers import Server, environment

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["pytest", "tests.durability.traffic", "tests.durability.warm"])


class ForkedServer(Server):
    """A process of its own, forked from one that has those loaded and has never seen a graph.

    Its `command` has to be `python -m MODULE`.
    """

    def start(self, ready=True):
        self._log.write_bytes(b"")
        arguments = [*map(str, self._command[2:]), "--port", str(self.port)]
        self.process = _Process(target=_run, args=(arguments, environment(self.env), self._log))
        self.process.start()
        self.url = self.http.base_url = self.until(lambda: self.events("listening"))[0]["url"]
        self.port = self.http.base_url.port
        if ready:
            self.until(lambda: self.events("ready"))
        return self


class _Process(_forks.Process):
    """With the calls of a `Popen` that `Server` uses."""

    def poll(self):
        return self.exitcode

    def wait(self, timeout):
        self.join(timeout)
        assert self.exitcode is not None, "the server did not end"
        return self.exitcode

    def send_signal(self, number):
        if self.exitcode is None:
            os.kill(self.pid, number)


def _run(arguments, env, log):
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__")
