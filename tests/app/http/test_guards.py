"""Tokens, other origins, and limits of size."""

import gzip
import json

import httpx
import pytest
from pydantic import ValidationError

from app.settings import Settings
from tests.servers import refusal

ROLES = ["read", "write", "admin"]
ABOVE_READ = {"update_edges": "write"} | dict.fromkeys(
    ["put_graph", "delete_graph", "rebuild", "get_job"], "admin"
)


def test_every_route_wants_the_token_of_its_role(guarded):
    paths = guarded.get("/openapi.json")["paths"]
    with httpx.Client(base_url=guarded.url, trust_env=False) as anyone:
        for path in ("/healthz", "/readyz"):
            assert anyone.get(path).status_code == 200
            del paths[path]
        for path, operations in paths.items():
            for method, operation in operations.items():
                url = path.format(graph="no-such!", id="none")
                assert anyone.request(method, url).headers["www-authenticate"] == "Bearer"
                for header in (b"Bearer wrong", b"Bearer ", b"Bearer \xe9", b"Basic abc"):
                    response = anyone.request(
                        method, url, headers={"authorization": header.strip()}
                    )
                    refusal(response, 401, "unauthorized")
                needed = ROLES.index(ABOVE_READ.get(operation["operationId"], "read"))
                for held, role in enumerate(ROLES):
                    header = {"authorization": f"Bearer {guarded.tokens[role]}"}
                    status = anyone.request(method, url, headers=header).status_code
                    assert status in ((403,) if held < needed else (200, 404, 422)), (url, role)
    assert not any(token in guarded.log for token in guarded.tokens.values())


def test_without_tokens_only_loopback_is_allowed_unless_told_outright():
    for host in ("0.0.0.0", "::", "", "192.0.2.1", "example.org"):
        with pytest.raises(ValidationError, match="--no-auth"):
            Settings(data="d", host=host)
        assert Settings(data="d", host=host, no_auth=True).tokens == {}
        assert Settings(data="d", host=host, read_token="t").tokens == {"read": "t"}
    assert Settings(data="d").host == "127.0.0.1"
    with pytest.raises(ValidationError, match="not empty"):
        Settings(data="d", admin_token="")


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "https://other.example"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site"},
        {"host": "re.example", "origin": "http://re.example", "sec-fetch-site": "same-origin"},
        {"host": "127.0.0.1.example"},
    ],
)
def test_another_origin_changes_nothing(server, headers):
    if "origins" not in [graph["name"] for graph in server.get("/v1/graphs")["graphs"]]:
        server.create("origins", [(0, 1)])
    for method, route in (("POST", "/edges"), ("POST", "/rebuild"), ("PUT", ""), ("DELETE", "")):
        response = server.http.request(
            method, f"/v1/graphs/origins{route}", content='{"insert": [[1, 2]]}', headers=headers
        )
        refusal(response, 403, "forbidden")
    assert server.get("/v1/graphs/origins").items() >= {"version": 0, "edges": 1}.items()


def test_the_servers_own_pages_may_call_it(server):
    server.create("own", [(0, 1)])
    for host in (f"127.0.0.1:{server.port}", f"localhost:{server.port}", "[::1]:80"):
        headers = {"host": host, "origin": f"http://{host}"}
        response = server.http.post("/v1/graphs/own/edges", json={}, headers=headers)
        assert response.status_code == 200
    refusal(server.http.get("/v1/graphs", headers={"host": "re.example"}), 403, "forbidden")
    assert server.http.get("/docs").headers["x-frame-options"] == "DENY"


@pytest.mark.parametrize(
    ("route", "fields", "named"),
    [
        ("top-k", {"source": "x" * 20_000}, "--max-body"),
        ("top-k", {"seeds": [0] * 51}, "--max-seeds"),
        ("top-k", {"source": 0, "exclude": [0] * 51}, "--max-seeds"),
        ("top-k", {"source": 0, "k": 101}, "--max-results"),
        ("pagerank", {}, "--max-results"),
        ("batch", {"queries": [{}] * 6}, "--max-batch"),
        ("edges", {"insert": [[0, 1]] * 6, "delete": [[0, 1]] * 5}, "--max-edges"),
        ("top-k", {"seeds": json.loads("[" * 32 + "]" * 32)}, "nested"),
        ("edges", {"insert": [['"]]]\\', json.loads("[" * 500 + "]" * 500)]]}, "nested"),
    ],
)
def test_a_request_past_a_limit_is_refused(guarded, route, fields, named):
    response = guarded.http.post(f"/v1/graphs/ring/{route}", json=fields)
    assert named in refusal(response, 413, "too_large")


def test_requests_at_the_limits_pass(guarded):
    assert len(guarded.scores("ring", "top-k", seeds=list(range(50)), k=100)) == 100
    brackets = guarded.http.post("/v1/graphs/ring/top-k", json={"source": '"' + "[" * 99})
    refusal(brackets, 404, "unknown_node")


def test_the_scores_of_a_batch_count_together(guarded):
    results = guarded.post("ring", "batch", queries=[{"kind": "pagerank", "k": 40}] * 5)["results"]
    codes = sorted(result.get("error", {}).get("code", "") for result in results)
    assert codes == ["", "", "too_large", "too_large", "too_large"]


def test_uploads_are_bounded_as_sent_and_unpacked(guarded):
    def put(content):
        return refusal(guarded.http.put("/v1/graphs/large", content=content), 413, "too_large")

    rows = b"1 2\n" * 100_000
    assert "--max-upload" in put(rows * 3)
    assert "--max-upload" in put(iter([rows] * 3))  # chunked, so no length is declared
    assert "2,000,000" in put(gzip.compress(rows * 10))
    refusal(guarded.http.get("/v1/graphs/large"), 404, "unknown_graph")
