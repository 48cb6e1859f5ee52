"""Ways to put a server on loopback to work: wrk, and a very light client."""

import json
import select
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from indexer.graph.edges import EdgeList
from tests.servers import Server

GRAPH = "twitter"
_SCRIPT = """
local requests, turn = {}, 0
function init(arguments)
  for body in io.lines(arguments[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, {["Content-Type"] = "application/json"}, body)
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
function done(summary)
  local e = summary.errors
  print(summary.requests, summary.duration, e.connect + e.read + e.write + e.status + e.timeout)
end
"""


def wrk(
    server: Server,
    route: str,
    bodies: Sequence[dict],
    connections: int,
    seconds: int,
    launcher: Sequence[str] = (),
) -> float:
    """Answers a second, sending the bodies in turn. Any error fails the run."""
    with tempfile.TemporaryDirectory() as folder:
        script, lines = Path(folder, "post.lua"), Path(folder, "bodies")
        script.write_text(_SCRIPT)
        lines.write_text("\n".join(map(json.dumps, bodies)))
        options = f"-t1 -c{connections} -d{seconds}s --timeout 60s -s".split()
        url = f"{server.url}/v1/graphs/{GRAPH}/{route}"
        output = subprocess.check_output([*launcher, "wrk", *options, script, url, "--", lines])
    answers, microseconds, errors = map(float, output.splitlines()[-1].split())
    assert answers and not errors, output.decode()
    return answers / microseconds * 1e6


class Connection:
    """A keep-alive client so light that its own time hardly counts."""

    def __init__(self, server: Server) -> None:
        self._socket = socket.create_connection(("127.0.0.1", server.port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self._socket.makefile("rb")

    def send(self, route: str, fields: dict, graph: str = GRAPH) -> None:
        body = json.dumps(fields)
        head = f"POST /v1/graphs/{graph}/{route} HTTP/1.1\r\nHost: localhost"
        self._socket.sendall(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    def post(self, route: str, fields: dict, graph: str = GRAPH) -> bytes:
        self.send(route, fields, graph)
        status, *headers = iter(self._stream.readline, b"\r\n")
        length = next(line for line in headers if line.startswith(b"content-length:"))
        answer = self._stream.read(int(length.split()[1]))
        assert b" 200 " in status, answer
        return answer

    def top_100(self, source: int, **fields: float) -> bytes:
        return self.post("top-k", {"source": source, "k": 100, **fields})

    def answered(self) -> bool:
        return bool(select.select([self._socket], [], [], 0)[0])

    def close(self) -> None:
        self._stream.close()
        self._socket.close()


def calls_a_second(call: Callable[[], object], seconds: float) -> float:
    started, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        call()
        calls += 1
    return calls / elapsed


def churn(edges: EdgeList, size: int) -> Iterator[dict]:
    """Delete random edges and put them back, in turn, so that the graph stays what it is."""
    rng = np.random.default_rng(size)
    while True:
        picked = rng.choice(len(edges.sources), size, replace=False)
        pairs = edges.ids.array[np.stack([edges.sources[picked], edges.targets[picked]], 1)]
        yield {"delete": pairs.tolist()}
        yield {"insert": pairs.tolist()}
