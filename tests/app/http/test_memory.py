"""Requests that are each within every limit, and together past a real cap on the process."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import pairwise

import httpx
import pytest

from tests.servers import Server, limited, refusal

CAP = 1_500_000  # KiB of addresses, of which an empty server takes about half
SIZE = 2000
RING = [(u, (u + 1) % SIZE) for u in range(SIZE)]
MARKET = "%%MatrixMarket matrix coordinate pattern general\n{0} {0} 1\n1 2\n"
# A few kilobytes, for an answer of 2 million numbers.
WIDE = {"nodes": [0], "features": [list(range(1000))], "alpha": 0.9, "tolerance": 1e-3}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("capped"), command=limited(f"-v {CAP}")) as server:
        server.create("ring", RING, undirected=True)
        yield server


@pytest.fixture
def capped(running):
    """After each test the same process answers, and has all its reservations back."""
    yield running
    running.until(lambda: running.metric("stackppr_memory_reserved_bytes") == 0, seconds=60)
    assert running.post("ring", "top-k", source=5, k=1)["nodes"] == [5]
    assert "Traceback" not in running.log


def outcomes(server, count, path, body):
    """The statuses of requests sent at once. A refusal must be the budget's, not the system's."""

    def send(_):
        with client.stream("POST", path, content=body) as response:
            if response.is_success:
                assert sum(map(len, response.iter_raw())) == int(response.headers["content-length"])
            else:
                assert b"needs about" in response.read()
            return response.status_code

    with (
        httpx.Client(base_url=server.url, timeout=120, trust_env=False) as client,
        ThreadPoolExecutor(count) as pool,
    ):
        return list(pool.map(send, range(count)))


def test_many_large_answers_take_turns(capped):
    statuses = outcomes(capped, 32, "/v1/graphs/ring/propagate", json.dumps(WIDE))
    assert set(statuses) <= {200, 503}
    assert statuses.count(200) > 16


def test_many_large_bodies_take_turns(capped):
    body = json.dumps({"seeds": [1000] * 1_000_000, "k": 1}).encode()
    assert outcomes(capped, 16, "/v1/graphs/ring/top-k", body) == [200] * 16


def test_an_answer_counts_until_it_is_read_and_small_work_goes_on(capped):
    body = json.dumps(WIDE)
    request = (
        f"POST /v1/graphs/ring/propagate HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    )
    with socket.create_connection(("127.0.0.1", capped.port)) as reader:
        reader.sendall(request.encode())
        head = reader.recv(1000).decode()
        length = int(head.partition("content-length: ")[2].split()[0])
        assert length <= capped.metric("stackppr_memory_reserved_bytes") < 2 * length
    with ExitStack() as stalled:
        for _ in range(20):
            sender = stalled.enter_context(socket.create_connection(("127.0.0.1", capped.port)))
            sender.sendall(
                b"POST /v1/graphs/ring/top-k HTTP/1.1\r\nContent-Length: 4000000\r\n\r\n"
            )
        capped.until(lambda: capped.metric("stackppr_memory_reserved_bytes") > 1e8, seconds=20)
        assert capped.post("ring", "top-k", source=7, k=1)["nodes"] == [7]
        assert capped.post("ring", "edges", delete=[[0, 9]])["absent"] == 1


def test_a_batch_of_long_ids_is_cut_short(capped):
    names = [f"{u:x>4000}" for u in range(250)]
    capped.create("long", pairwise(names))
    response = capped.http.post(
        "/v1/graphs/long/batch", json={"queries": [{"kind": "pagerank"}] * 4000}
    )
    assert b"needs about" in response.content
    capped.http.delete("/v1/graphs/long")


def test_a_few_bytes_that_declare_a_vast_graph_are_refused(capped):
    response = capped.http.put("/v1/graphs/vast", content=MARKET.format(60_000_000))
    assert "ulimit -v" in refusal(response, 413, "too_large")
    refusal(capped.http.get("/v1/graphs/vast"), 404, "unknown_graph")


def test_forests_that_cannot_fit_are_refused(capped):
    """A build holds one at a time, and a query wants them all."""
    capped.create("wooded", MARKET.format(160_000), forests=256, undirected=True)
    asked = {"source": 1, "method": "stackindex"}
    response = capped.http.post("/v1/graphs/wooded/top-k", json=asked)
    assert "forests" in refusal(response, 413, "too_large")
    assert capped.post("wooded", "top-k", source=1)["nodes"] == [1, 2]
