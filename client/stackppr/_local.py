"""Runs a private server: a child process on a Unix socket that only its user can reach."""

import importlib.util
import json
import os
import shutil
import site
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import httpx

from stackppr._client import Client
from stackppr._errors import ServerError, StackpprError

_LONGEST_SOCKET = 100  # bytes in its path; macOS allows 103, and Linux 107
_GRACE = 30  # seconds for a server with lasting data to stop by itself
_QUIET = 3.0  # seconds before a start is slow enough to report on
_DEFAULTS = {"log_level": "warning", "log_format": "text", "drain_timeout": 1}

_HOW_TO_INSTALL = f"""\
stackppr.local() needs the stackppr server, and {sys.executable} has only the client. Install it:

    pip install "git+$REPOSITORY_URL"    # where the client came from; in a clone: pip install .

The server needs Python 3.11 or later. To use one that runs elsewhere, set STACKPPR_URL and call \
stackppr.Client()."""


class _NotInstalled(StackpprError, ImportError):
    code = "not_installed"


class _Server:
    """Runs a server process until its last user leaves, or the process that started it ends."""

    def __init__(self, data: Path | None, flags: list[str]) -> None:
        environment = _environment()
        self.users: set[object] = set()
        self._owner = os.getpid()
        self._folders = [tempfile.mkdtemp(prefix="stackppr-")]
        if len(os.fsencode(Path(self._folders[0], "socket"))) > _LONGEST_SOCKET:
            self._folders.append(tempfile.mkdtemp(prefix="stackppr-", dir="/tmp"))
        home = Path(self._folders[0])
        self.socket = str(Path(self._folders[-1], "socket"))
        keep = [sys.executable, "-I", "-S", Path(__file__).with_name("_local_keeper.py")]
        keep += [str(self._owner), json.dumps(self._folders), str(_GRACE if data else 0)]
        serve = [sys.executable, "-m", "stackppr_server.app", "serve", *flags]
        serve += [f"--data={data or home / 'data'}", f"--socket={self.socket}"]
        self._log = tempfile.TemporaryFile(dir=home)  # noqa: SIM115
        self._keeper = subprocess.Popen(
            [*map(str, keep), *serve],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            cwd=home,  # where none of the user's modules can stand in for the server's
            env=environment,
            start_new_session=True,  # an interrupt is for the user's code
        )

    @property
    def running(self) -> bool:
        """Return whether the server's process still runs."""
        return Path(self.socket).parent.exists() and (
            os.getpid() != self._owner or self._keeper.poll() is None
        )

    def wait_until_ready(self) -> None:
        """Wait for the server to answer, and show its progress if that takes long."""
        started = time.monotonic()
        shown = ""
        transport = httpx.HTTPTransport(uds=self.socket, verify=False)
        try:
            with httpx.Client(transport=transport, trust_env=False) as http:
                while stage := _startup_stage(http):
                    if not self.running:
                        raise ServerError(f"the local server did not start: {self._end_of_log()}")
                    waited = time.monotonic() - started
                    line = f"stackppr: {stage} ({waited:.0f} s)"
                    if waited > _QUIET and line != shown.rstrip():
                        shown = line.ljust(len(shown))
                        print(f"\r{shown}", end="", file=sys.stderr, flush=True)
                    time.sleep(0.03 if waited < _QUIET else 0.25)
            if shown:
                line = f"stackppr: ready after {time.monotonic() - started:.0f} s"
                print(f"\r{line:{len(shown)}}", end="", file=sys.stderr)
        finally:
            if shown:
                print(file=sys.stderr, flush=True)

    def _end_of_log(self) -> str:
        """Return the end of the log of a server that has failed."""
        status = self._keeper.wait()
        self._log.seek(0)
        said = self._log.read()[-4000:].decode(errors="replace").strip()
        return said.removeprefix("error: ") or f"it ended with status {status}"

    def leave(self, user: object) -> None:
        """Remove one user, and stop the server if that was the last."""
        self.users.discard(user)
        if self.users or os.getpid() != self._owner:
            return
        assert self._keeper.stdin
        with suppress(BrokenPipeError), self._keeper.stdin as line:
            line.write(b"\n")
        self._log.close()
        self._keeper.wait()
        for folder in self._folders:  # in case the keeper was killed
            shutil.rmtree(folder, ignore_errors=True)


def _startup_stage(http: httpx.Client) -> str | None:
    """Return what the server is busy with, or None once it is ready."""
    try:
        answer = http.get("http://localhost/readyz")
    except httpx.TransportError:
        return "starting"
    if answer.is_success:
        return None
    return answer.json()["error"]["message"].removeprefix("the server is not ready: ")


def _environment() -> dict[str, str]:
    """Return the server's environment: ours, without the settings of any other server.

    A checkout comes first on PYTHONPATH, so that a user's own `app` or `storage` cannot shadow it.
    """
    found = importlib.util.find_spec("stackppr_server")
    if not (found and found.origin):
        raise _NotInstalled(_HOW_TO_INSTALL)
    kept = {name: value for name, value in os.environ.items() if not name.startswith("STACKPPR_")}
    if cache := os.environ.get("STACKPPR_KERNEL_CACHE"):
        kept["STACKPPR_KERNEL_CACHE"] = str(Path(cache).absolute())
    paths = [Path(path).resolve() for path in kept.get("PYTHONPATH", "").split(os.pathsep)]
    paths = [path for path in paths if path != Path.cwd()]
    installed = [
        Path(path).resolve() for path in (*site.getsitepackages(), site.getusersitepackages())
    ]
    if (home := Path(found.origin).parents[1].resolve()) not in installed:
        paths.insert(0, home)
    return kept | {"PYTHONPATH": os.pathsep.join(map(str, paths))}


class LocalClient(Client):
    """Talks to a private server, which stops when its last client is closed."""

    def __init__(self, server: _Server) -> None:
        # The server limits a query's time, and no network lies between.
        super().__init__(f"unix://{server.socket}", token="", timeout=None)
        self._server = server
        server.users.add(user := object())
        # A graph holds the session and not the client, and must keep its server too.
        self._leave = weakref.finalize(self._session, server.leave, user)

    def close(self) -> None:
        """Close the connections, and stop the server unless another client shares it."""
        super().close()
        self._leave()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain `Client`, which uses the server but does not keep it running."""
        return partial(Client, self.url, token="", timeout=None), ()


# The running servers by their arguments, so that a cell that is run again finds its graphs.
_servers: weakref.WeakValueDictionary[tuple[object, ...], _Server] = weakref.WeakValueDictionary()
_servers_lock = threading.Lock()


def local(data: str | os.PathLike[str] | None = None, **settings: object) -> LocalClient:
    """Start a private server, and return a `Client` for it.

    Graphs are kept in the directory `data`, and without one they are temporary. `settings` are
    options of `stackppr serve`, such as `memory="4GiB"`. Calls with the same arguments share one
    server. It ends when all of their clients are closed or no longer held, or with this process.
    """
    folder = None if data is None else Path(data).expanduser().resolve()
    flags = _flags(settings)
    # A forked child must share the server of a data directory, but gets its own temporary one.
    key = (folder or os.getpid(), *flags)
    with _servers_lock:
        server = _servers.get(key)
        if not (server and server.users and server.running):
            server = _servers[key] = _Server(folder, flags)
        client = LocalClient(server)
    return _once_ready(client)


def unshared_local() -> LocalClient:
    """Start a temporary server that no call of `local` will share."""
    return _once_ready(LocalClient(_Server(None, _flags({}))))


def _flags(settings: dict[str, object]) -> list[str]:
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in sorted((_DEFAULTS | settings).items())
        if value is not None and value is not False
    ]


def _once_ready(client: LocalClient) -> LocalClient:
    try:
        client._server.wait_until_ready()
    except BaseException:
        client.close()
        raise
    return client
