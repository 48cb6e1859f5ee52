"""Several workers behind one port behave as one server."""

import os
import signal
import socket
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import psutil
import pytest

from indexer.compiler.cache import cache_folder
from tests.servers import Server, refusal

RING = [(u, (u + 1) % 50) for u in range(50)]
# Starts a server with SIGCHLD ignored, as some parents leave it. SIGUSR1 blocks an event loop.
LAUNCHER = """
import signal, time
from app.cli import main

signal.signal(signal.SIGCHLD, signal.SIG_IGN)
signal.signal(signal.SIGUSR1, lambda *_: time.sleep(600))
main()
"""


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    command = [sys.executable, "-c", LAUNCHER]
    options = "--workers", 2, "--worker-timeout", 5
    with Server(tmp_path_factory.mktemp("pair"), *options, command=command) as running:
        yield running


def worker_of(server, client):
    identifier = client.get("/v1/graphs").headers["x-request-id"]
    lines = server.until(
        lambda: [line for line in server.events("request") if line["request_id"] == identifier]
    )
    return lines[0]["worker"]


@contextmanager
def connections(server, count):
    """Keep-alive clients, each with the worker that it reaches."""
    with ExitStack() as held:
        clients = [
            held.enter_context(httpx.Client(base_url=server.url, trust_env=False, timeout=60))
            for _ in range(count)
        ]
        yield {client: worker_of(server, client) for client in clients}


@contextmanager
def one_to_each(server):
    with connections(server, 4) as clients:
        by_worker = {worker: client for client, worker in clients.items()}
        yield by_worker[0], by_worker[1]


def ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_connections_are_spread_evenly(pair):
    with connections(pair, 8) as clients:
        assert Counter(clients.values()) == {0: 4, 1: 4}


def test_each_worker_sees_at_once_what_the_other_did(pair):
    url = "/v1/graphs/both"
    with one_to_each(pair) as (one, two):
        assert one.put(url, content="0 1\n1 0\n").status_code == 201
        for version in range(1, 21):
            one, two = two, one
            one.post(f"{url}/edges", json={"insert": [[0, version + 1]]})
            answer = two.post(f"{url}/single-source", json={"source": 0}).json()
            assert (answer["version"], len(answer["nodes"])) == (version, version + 2)
        job = one.post(f"{url}/rebuild", json={"forests": 4}).headers["location"]
        pair.until(lambda: two.get(job).json()["state"] == "done", seconds=30)
        assert two.put(url, content="7 8\n").status_code == 200
        assert one.get(f"{url}/nodes").json()["nodes"] == [7, 8]
        assert one.delete(url).status_code == 204
        refusal(two.post(f"{url}/pagerank"), 404, "unknown_graph")


def test_metrics_describe_the_whole_server(pair):
    pair.create("counted", RING)
    route = {"route": "/v1/graphs/{graph}/single-target", "status": "200"}
    with one_to_each(pair) as clients:
        for client in clients:
            client.post("/v1/graphs/counted/edges", json={"insert": [[0, 9]]})
        for client in clients * 3:
            client.post("/v1/graphs/counted/single-target", json={"target": 0})
    assert pair.metric("stackppr_requests_total", **route) == 6
    assert pair.metric("stackppr_query_seconds_count", query="single-target") == 6
    assert pair.metric("stackppr_graph_version", graph="counted") == 2
    assert pair.metric("stackppr_workers") == 2
    pair.http.delete("/v1/graphs/counted")
    assert 'graph="counted"' not in pair.http.get("/metrics").text


def test_a_dead_worker_is_replaced_and_its_memory_comes_back(pair):
    pair.create("lasting", RING)
    route = {"route": "/v1/graphs/{graph}/pagerank", "status": "200"}
    with one_to_each(pair) as clients:
        for client in clients:
            client.post("/v1/graphs/lasting/edges", json={"insert": [[0, 9]]})
            client.post("/v1/graphs/lasting/pagerank")
    counted = pair.metric("stackppr_requests_total", **route)
    head = b"POST /v1/graphs/lasting/top-k HTTP/1.1\r\nContent-Length: 9000000\r\n\r\n"
    with socket.create_connection(("127.0.0.1", pair.port)) as unfinished:
        unfinished.sendall(head)
        pair.until(lambda: pair.metric("stackppr_memory_reserved_bytes") > 9e6, seconds=20)
        for replaced, pid in enumerate(pair.workers().values(), 1):
            os.kill(pid, signal.SIGKILL)
            pair.until(lambda n=replaced: len(pair.events("worker ended")) == n, seconds=20)
            with connections(pair, 2) as clients:  # the other one takes all meanwhile
                assert all(c.get("/v1/graphs/lasting").json()["version"] == 2 for c in clients)
            pair.until(lambda n=replaced: len(pair.events("worker ready")) == n)
        assert pair.metric("stackppr_memory_reserved_bytes") < 9e6
    assert pair.metric("stackppr_worker_restarts_total") == 2
    assert pair.metric("stackppr_requests_total", **route) == counted == 2


@pytest.mark.parametrize(
    ("how", "cause"), [(signal.SIGSTOP, "stopped"), (signal.SIGUSR1, "--worker-timeout")]
)
def test_a_hung_worker_is_replaced_and_no_new_connection_is_lost(pair, how, cause):
    def ask(path):
        with httpx.Client(base_url=pair.url, trust_env=False, verify=False, timeout=60) as client:
            return client.get(path)

    restarts = pair.metric("stackppr_worker_restarts_total")
    pair.http.get("/healthz", headers={"connection": "close"})
    hung = pair.workers()[0]
    os.kill(hung, how)
    with ThreadPoolExecutor(8) as pool:  # some of these are handed to the hung worker
        assert all(answer.is_success for answer in pool.map(ask, ["/v1/graphs"] * 8))
    pair.until(lambda: any(cause in line["cause"] for line in pair.events("worker hung")), 30)
    assert ask("/readyz").json() == {"status": "degraded", "workers_down": 1}
    assert "workers" in refusal(ask("/readyz?strict=true"), 503, "not_ready")
    pair.until(lambda: ask("/readyz").json() == {"status": "ready"})
    assert ended(hung)
    assert pair.metric("stackppr_worker_restarts_total") == restarts + 1


def test_scrapes_of_both_workers_at_once_all_succeed(pair):
    with connections(pair, 4) as clients, ThreadPoolExecutor(4) as pool:
        scrapes = pool.map(lambda client: [client.get("/metrics") for _ in range(15)], clients)
        texts = [answer.text for answers in scrapes for answer in answers]
    assert all("stackppr_workers 2.0" in text for text in texts)


def test_workers_end_with_their_supervisor_however_it_ends(tmp_path):
    with Server(tmp_path, "--workers", 2, "--version-wait", 1) as server:
        server.create("kept", RING)
        server.post("kept", "edges", insert=[[0, 9]])
        workers = server.workers().values()
        server.kill()
        psutil.wait_procs([psutil.Process(pid) for pid in workers if not ended(pid)], 1)
        server.start()
        assert all(map(ended, workers))
        assert server.get("/v1/graphs/kept")["version"] == 1

        with ThreadPoolExecutor(1) as pool:
            late = pool.submit(
                server.http.post, "/v1/graphs/kept/pagerank", json={"min_version": 2}
            )
            server.until(lambda: server.metric("stackppr_tasks", lane="query"), seconds=20)
            assert server.stop(signal.SIGINT) == 0
        assert "min_version" in refusal(late.result(), 503, "timeout")  # it was left to finish
        assert all(map(ended, server.workers().values()))
        assert server.events("stopped")
        assert '"warning"' not in server.log


def test_one_worker_compiles_for_all(pair, tmp_path_factory):
    """From a cache that lacks its smallest kernels. Both may miss the first of them."""
    tmp_path = tmp_path_factory.mktemp("k")  # short enough for a socket
    entries = sorted(cache_folder().iterdir(), key=lambda entry: entry.stat().st_size)
    lacking = [*dict.fromkeys(entry.name.rpartition("-")[0] for entry in entries)][:6]
    (folder := tmp_path / cache_folder().name).mkdir()
    for entry in entries:
        if entry.name.rpartition("-")[0] not in lacking:
            (folder / entry.name).symlink_to(entry)
    options = "--workers", 2, "--log-level", "debug", "--socket", tmp_path / "s"
    with Server(tmp_path / "data", *options, env={"STACKPPR_KERNEL_CACHE": tmp_path}) as server:
        assert server.get("/readyz") == {"status": "ready"}
        compiled = Counter(event["worker"] for event in server.events("compiled a kernel"))
    assert min(compiled[0], compiled[1]) <= 1 < compiled.total()
