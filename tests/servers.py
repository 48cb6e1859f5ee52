"""Real server processes on free loopback ports, and the command line as users run it."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "stackppr_server.app"]


def environment(env=None):
    """The developer's own settings must not reach a server under test."""
    kept = ("STACKPPR_KERNEL_CACHE",)
    clean = {k: v for k, v in os.environ.items() if k in kept or not k.startswith("STACKPPR_")}
    return clean | {name: str(value) for name, value in (env or {}).items()}


def stackppr(*arguments, env=None, check=True):
    """Run a command to its end."""
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=ROOT, env=environment(env), capture_output=True, text=True, timeout=600
    )
    assert not check or done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def limited(*limits, command=COMMAND):
    """The command under real limits, each as `ulimit` takes it, such as `-n 1024`."""
    script = "".join(f"ulimit {limit} && " for limit in limits) + 'exec "$@"'
    return ["sh", "-c", script, "sh", *command]


class Server:
    """`with Server(data, "--flag", "value") as server`. A restart keeps the port.

    `data` may be None if `env` names it. `command` replaces COMMAND and runs in `cwd`, and `token`
    is sent with every request of `http`. With `port` set to None, it passes no --port.
    """

    def __init__(self, data, *options, env=None, token=None, command=COMMAND, cwd=ROOT):
        self.data, self.env, self.port = data and Path(data), env, 0
        self._command = [*command, "serve", *(["--data", data] if data else []), *options]
        headers = {"authorization": f"Bearer {token}"} if token else {}
        path = str(options[options.index("--socket") + 1]) if "--socket" in options else None
        transport = httpx.HTTPTransport(uds=path, verify=False)  # no TLS, so load no certificates
        self.http = httpx.Client(headers=headers, timeout=120, trust_env=False, transport=transport)
        self.process, self.url, self._cwd = None, None, cwd
        self._folder = tempfile.TemporaryDirectory(prefix="stackppr-log-")
        self._log = Path(self._folder.name, "log")

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.stop()
        self.http.close()

    def start(self, ready=True):
        """Returns once the server is ready, or with `ready=False` once it listens."""
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [
                    *map(str, self._command),
                    *([] if self.port is None else ["--port", str(self.port)]),
                ],
                cwd=self._cwd,
                env=environment(self.env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self.url = self.until(lambda: self.events("listening"))[0]["url"]
        if self.url.startswith("unix://"):
            self.http.base_url = "http://localhost"
        else:
            self.http.base_url, self.port = self.url, int(self.url.rpartition(":")[2])
        if ready:
            self.until(lambda: self.events("ready"))
        return self

    def until(self, condition, seconds=600):
        """Poll for a condition's first true result, while the server lives."""
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert self.process.poll() is None, f"the server ended:\n{self.log}"
            assert time.monotonic() < deadline, f"it did not happen in time:\n{self.log}"
            time.sleep(0.01)
        return result

    def stop(self, how=signal.SIGTERM):
        """Signal the server, wait for it, and give its exit code."""
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()

    def kill(self):
        return self.stop(signal.SIGKILL)

    def restart(self):
        self.stop()
        return self.start()

    @property
    def log(self):
        """All that the latest process has printed."""
        return self._log.read_text()

    def events(self, message):
        """The log's records with this message."""
        lines = self.log.split("\n")[:-1]
        lines = [line for line in lines if line.startswith("{") and message in line]
        return [record for record in map(json.loads, lines) if record["message"] == message]

    def workers(self):
        """The process id of each worker, by its number."""
        return {event["worker"]: event["pid"] for event in self.events("worker started")}

    def create(self, graph, edges="", **parameters):
        """PUT a graph from a file's bytes or text, or from rows such as `[(0, 1), (1, 2)]`."""
        if not isinstance(edges, str | bytes):
            edges = "".join("\t".join(map(str, edge)) + "\n" for edge in edges)
        return _json(self.http.put(f"/v1/graphs/{graph}", content=edges, params=parameters))

    def post(self, graph, route, **fields):
        """The answer of a request that must succeed."""
        return _json(self.http.post(f"/v1/graphs/{graph}/{route}", json=fields))

    def metric(self, name, **labels):
        """The sum of a metric's samples that have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def get(self, path, **parameters):
        return _json(self.http.get(path, params=parameters))

    def scores(self, graph, route="single-source", **fields):
        """A ranking as node → score."""
        answer = self.post(graph, route, **fields)
        return dict(zip(answer["nodes"], answer["scores"], strict=True))


def refusal(response, status, code):
    """The message of an answer that must be this error."""
    assert response.status_code == status, response.text
    assert response.json()["error"]["code"] == code, response.text
    return response.json()["error"]["message"]


def _json(response):
    assert response.is_success, f"{response.status_code} {response.text}"
    return response.json()
