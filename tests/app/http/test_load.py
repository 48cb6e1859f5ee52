"""Slow queries and builds: they are bounded in time and number, and hold up nothing else."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tests.servers import refusal

# On a cycle, a walk at this α takes 100,000 steps. The batch would run for many minutes.
SLOW = {"kind": "top-k", "source": 0, "alpha": 1e-5, "method": "fora", "epsilon": 0.01}
WAITING = {"source": 0, "min_version": 10**9}


def running(server):
    return server.metric("stackppr_tasks", lane="query")


def test_a_slow_query_holds_up_nothing_and_ends_when_its_client_leaves(server):
    server.create("cycle", [(u, (u + 1) % 200) for u in range(200)])
    server.create("beside", [(0, 1)])
    body = json.dumps({"queries": [SLOW] * 10_000})
    head = f"POST /v1/graphs/cycle/batch HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}"
    with socket.create_connection(("127.0.0.1", server.port)) as client:
        client.sendall(f"{head}\r\n\r\n{body}".encode())
        server.until(lambda: running(server))
        assert server.get("/healthz") == {"status": "ok"}
        assert server.post("cycle", "top-k", source=5, k=1)["nodes"] == [5]
        assert server.post("beside", "edges", insert=[[1, 2]])["version"] == 1
        assert running(server) == 1
    server.until(lambda: not running(server), seconds=20)


def test_a_full_queue_refuses_queries_only_and_time_runs_out(guarded):
    def ask(fields):
        return guarded.http.post("/v1/graphs/ring/top-k", json=fields)

    guarded.create("spare", [(0, 1)])
    with ThreadPoolExecutor(3) as pool:
        stuck = [pool.submit(ask, WAITING) for _ in range(3)]
        guarded.until(lambda: running(guarded) == 3, seconds=20)
        busy = ask({"source": 0})
        assert guarded.post("spare", "edges", insert=[[1, 2]])["version"] == 1
        assert guarded.http.delete("/v1/graphs/spare").status_code == 204
    assert "queue" in refusal(busy, 503, "busy")
    assert busy.headers["retry-after"] == "1"
    for answer in stuck:
        assert "--query-timeout" in refusal(answer.result(), 503, "timeout")
    guarded.until(lambda: not running(guarded), seconds=20)
    assert ask({"source": 0}).status_code == 200


def test_min_version_waits_for_its_update(server):
    server.create("awaited", [(0, 1)])
    with ThreadPoolExecutor(1) as pool:
        scores = pool.submit(server.scores, "awaited", source=0, min_version=1)
        server.until(lambda: running(server))
        server.post("awaited", "edges", insert=[[1, 2]])
    assert scores.result().keys() == {0, 1, 2}


# Its forests would take many minutes: a walk stops once in 100,000 steps, on a long path.
ENDLESS = "/v1/graphs/endless?meta_alpha=1e-5&forests=256&undirected=true"
PATH = "".join(f"{u} {u + 1}\n" for u in range(60_000))


def test_a_build_ends_when_its_client_leaves_and_holds_up_no_other(server):
    request = f"PUT {ENDLESS} HTTP/1.1\r\nContent-Length: {len(PATH)}\r\n\r\n{PATH}".encode()
    with ExitStack() as clients:
        for _ in range(2):
            client = clients.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            client.sendall(request)
        server.until(lambda: server.metric("stackppr_tasks", lane="build") == 2, seconds=20)
        assert server.create("prompt", [(0, 1)])["edges"] == 1
    server.until(lambda: not server.metric("stackppr_tasks", lane="build"), seconds=20)
    refusal(server.http.get("/v1/graphs/endless"), 404, "unknown_graph")


def test_a_build_has_a_time_limit(guarded):
    assert "--build-timeout" in refusal(guarded.http.put(ENDLESS, content=PATH), 503, "timeout")
    guarded.until(lambda: not guarded.metric("stackppr_tasks", lane="build"), seconds=20)
    assert not list((guarded.data / "staging").iterdir())
