"""From an edge file to answers, through starts and stops, and what an operator is told."""

import json
import logging
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from app.http.monitoring.logs import Formatter
from app.http.protocol.errors import STATUSES, describe_error
from app.settings import Settings
from tests.servers import ROOT, Server, refusal, stackppr

QUERIES = [
    ("top-k", {"source": "Valjean", "method": "stackindex", "alpha": 0.01}),
    ("single-source", {"seeds": ["Cosette", "Javert"], "method": "fora+"}),
    ("single-target", {"target": "Marius"}),
    ("pagerank", {"tolerance": 1e-9}),
]


def answers(server):
    return [server.scores("books", route, **fields) for route, fields in QUERIES]


def test_build_query_drain_restart_same_answer(tmp_path):
    stackppr("build", ROOT / "examples/les-miserables.csv", "--data", tmp_path, "--graph", "books")
    options = "--version-wait", 1, "--drain-timeout", 2, "--allowed-hosts", "other,ppr.example"
    with Server(tmp_path, *options) as server:
        server.post("books", "edges", insert=[["Valjean", "\x1b[31mReader", 99]])
        before = answers(server)

        arguments = "query", "books", "--data", tmp_path, "--source", "Valjean", "--damping", 0.9
        printed = json.loads(stackppr(*arguments, "--json").stdout)
        served = server.post("books", "top-k", source="Valjean", damping=0.9)
        assert printed | {"elapsed_ms": 0} == served | {"elapsed_ms": 0}
        table = stackppr(*arguments, "--k", 2).stdout.splitlines()
        assert [row.split()[1] for row in table] == ["node", "Valjean", "\\x1b[31mReader"]

        assert server.http.get("/v1/graphs", headers={"host": "PPR.example:80"}).is_success

        slow = {"kind": "top-k", "source": "Valjean", "alpha": 1e-5, "method": "fora"}
        with ThreadPoolExecutor(2) as pool:
            post = partial(pool.submit, server.http.post)
            endless = post("/v1/graphs/books/batch", json={"queries": [slow] * 10_000})
            server.until(lambda: server.metric("stackppr_tasks", lane="query") == 1)
            late = post("/v1/graphs/books/pagerank", json={"min_version": 2})
            server.until(lambda: server.metric("stackppr_tasks", lane="query") == 2, seconds=20)
            assert server.stop(signal.SIGTERM) == 0
        assert "min_version" in refusal(late.result(), 503, "timeout")  # it was left to finish
        assert "stopped" in refusal(endless.result(), 503, "unavailable")
        assert "Traceback" not in server.log
        assert server.events("stopped")

        server.start(ready=False)
        assert server.get("/healthz") == {"status": "ok"}
        while (response := server.http.get("/readyz")).status_code != 200:
            refusal(response, 503, "not_ready")
            server.until(lambda: server.events("ready"))
        assert answers(server) == before


def test_a_server_that_cannot_start_says_why(server, tmp_path):
    def complaint(*options):
        done = stackppr("serve", *options, check=False)
        assert done.returncode == 1
        return done.stderr

    assert "in use" in complaint("--data", server.data, "--port", 0)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"cannot listen on 127.0.0.1:{port}" in complaint("--data", tmp_path, "--port", port)
    assert "--memory" in complaint("--data", tmp_path, "--port", 0, "--memory", "20MB")
    assert "--max-body" in complaint("--data", tmp_path, "--max-body", "plenty")


def test_requests_are_logged_with_their_ids(server):
    given = server.http.get("/v1/graphs/nothing", headers={"x-request-id": "trace-1"})
    made = server.http.get("/v1/graphs", headers={"x-request-id": 'no "good"'})
    assert given.headers["x-request-id"] == "trace-1"
    assert made.headers["x-request-id"].isalnum()

    def logged(response):
        identifier = response.headers["x-request-id"]
        return [line for line in server.events("request") if line["request_id"] == identifier]

    server.until(lambda: logged(made))
    expected = {"path": "/v1/graphs/nothing", "status": 404, "error": "unknown_graph"}
    assert logged(given)[0].items() >= expected.items()


@pytest.mark.parametrize("as_json", [True, False])
def test_a_bug_is_logged_without_secrets_and_not_shown(caplog, as_json):
    settings = Settings(data="d", admin_token='to"ken', redis="redis://me:p%40ss@localhost/0")
    with caplog.at_level(logging.ERROR):
        status, body = describe_error(KeyError(f'{settings.redis} p@ss to"ken'))
    assert (status, body["error"]["code"]) == (500, "internal")
    assert "redis" not in body["error"]["message"]
    line = Formatter(as_json, settings.secrets).format(caplog.records[0])
    assert "KeyError: 'redis://me:***@localhost/0 *** ***'" in line


def test_metrics_follow_queries_and_updates(server):
    labels = {"query": "single-target", "method": "stackindex"}
    before = server.metric("stackppr_query_seconds_count", **labels)
    server.create("measured", [(0, 1), (1, 2), (2, 0)], undirected=True)
    adaptations = server.metric("stackppr_adaptations_total", graph="measured")
    for _ in range(2):
        server.post("measured", "single-target", target=0, method="stackindex", alpha=0.03)
    server.post("measured", "edges", insert=[[2, 3]])
    assert server.metric("stackppr_query_seconds_count", **labels) == before + 2
    assert server.metric("stackppr_requests_total", route="/v1/graphs/{graph}/edges") >= 1
    assert server.metric("stackppr_adaptations_total", graph="measured") == adaptations + 1
    for name in ("repair_seconds_count", "graph_version", "log_pending_updates"):
        assert server.metric(f"stackppr_{name}", graph="measured") == 1
    for name in ("forest_cache_hits_total", "graph_memory_bytes"):
        assert server.metric(f"stackppr_{name}", graph="measured") > 0
    server.http.delete("/v1/graphs/measured")
    assert 'graph="measured"' not in server.http.get("/metrics").text
    server.create("measured", [(0, 1)])
    assert server.metric("stackppr_repair_seconds_count", graph="measured") == 0


def test_head_is_get_without_the_body(server):
    for path in ("/readyz", "/healthz", "/", "/docs", "/v1/graphs/no-such"):
        head, get = server.http.head(path), server.http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers["content-length"] == get.headers["content-length"]
    assert server.http.head("/metrics").status_code == 200


def test_a_failing_graph_shows_in_readiness_and_metrics(tmp_path):
    with Server(tmp_path) as server:
        server.create("harmed", [(0, 1)])
        assert server.get("/readyz", strict=True) == {"status": "ready"}
        server.stop()
        (tmp_path / "graphs/harmed/current.json").write_text("{")
        server.start()
        assert server.get("/readyz") == {"status": "degraded", "failed_graphs": 1}
        refusal(server.http.get("/readyz?strict=true"), 503, "not_ready")
        assert server.metric("stackppr_failed_graphs") == 1


def test_the_manual_names_every_setting_error_and_metric(server):
    manual = (ROOT / "docs/operation.md").read_text() + (ROOT / "docs/http.md").read_text()
    flags = [f"--{name}".replace("_", "-") for name in Settings.model_fields]
    metrics = re.findall(r"# TYPE (stackppr_\w+)", server.http.get("/metrics").text)
    assert metrics
    assert [name for name in (*flags, *STATUSES, *metrics) if f"`{name}`" not in manual] == []
