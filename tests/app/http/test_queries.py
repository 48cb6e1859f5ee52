"""The four rankings over HTTP: right answers, trimming, and what bad input is told."""

import json

import numpy as np
import pytest

from tests import oracle
from tests.servers import refusal

N = 40


@pytest.mark.parametrize(
    ("edges", "flags", "fields", "scores"),
    [
        ([(0, 1)], {}, {"source": 0}, [0.540541, 0.459459]),
        ([(0, 1)], {}, {"source": 1}, [0, 1]),
        ([(0, 1)], {}, {"seeds": [0, 1]}, [0.350877, 0.649123]),
        ([(0, 1), (1, 0)], {}, {"source": 0, "damping": 0.9}, [0.526316, 0.473684]),
        ([(0, 1), (1, 0), (2, 3), (3, 2)], {}, {"source": 0}, [0.540541, 0.459459, 0, 0]),
        ([(0, 1, 2), (0, 2, 1)], {}, {"source": 0}, [0.540541, 0.306306, 0.153153]),
        ([(0, 0), (0, 1)], {"undirected": True}, {"source": 0}, [0.701754, 0.298246]),
        ([(0, 1, 0), (1, 0, 1)], {}, {"source": 0}, [1, 0]),
    ],
)
def test_cases_that_other_libraries_get_wrong(server, edges, flags, fields, scores):
    server.create("known", edges, **flags)
    expected = {node: score for node, score in enumerate(scores) if score}
    for route, accuracy in [("single-source", {}), ("top-k", {"tolerance": 1e-9})]:
        found = server.scores("known", route, **fields, **accuracy)
        assert found == pytest.approx(expected, abs=1e-6)


def test_deleted_edges_leave_no_trace(server):
    server.create("cut", [("a", "b"), ("b", "c")])
    server.post("cut", "edges", delete=[["b", "c"]])
    assert server.scores("cut", source="a").keys() == {"a", "b"}
    assert server.scores("cut", source="b") == {"b": 1}
    assert server.scores("cut", source="c") == {"c": 1}


def test_seed_weights_keep_their_ratio(server):
    server.create("ratio", [("a", "c"), ("b", "c")])
    scores = server.scores("ratio", seeds={"a": 10, "b": 4})
    assert scores["a"] / scores["b"] == pytest.approx(2.5)


@pytest.fixture(scope="module")
def matrix(server):
    weights = oracle.lopsided(N, directed=True, weighted=True, seed=5)
    server.create("lopsided")
    rows = [[u, v, weights[u, v].item()] for u in range(N) for v in range(N)]
    server.post("lopsided", "edges", insert=rows)
    return weights


def dense(scores):
    return np.array([scores.get(node, 0) for node in range(N)])


@pytest.mark.parametrize("alpha", [1e-4, 0.01, 0.15, 1])
def test_each_ranking_matches_a_dense_solve(server, matrix, alpha):
    def ask(route, **fields):
        return dense(server.scores("lopsided", route, alpha=alpha, tolerance=1e-8, **fields))

    truth = oracle.ppr_matrix(matrix, alpha)
    seeds = np.arange(N) % 4
    assert np.abs(ask("single-source", source=1) - truth[1]).sum() <= 1e-8
    assert np.abs(ask("single-target", target="1") - truth[:, 1]).max() <= 1e-8
    assert np.abs(ask("pagerank") - oracle.ppr(matrix, alpha, np.ones(N))).sum() <= 1e-8
    found = ask("top-k", k=N, seeds=dict(enumerate(seeds.tolist())))
    assert np.abs(found - oracle.ppr(matrix, alpha, seeds)).sum() <= 1e-8


def test_the_fields_pick_the_kind_of_answer(server, matrix):
    def ask(**fields):
        return server.post("lopsided", "top-k", source=1, method="fora+", **fields)

    rough, fine = ask(relative_stderr=1, alpha=0.001), ask(relative_stderr=1e-6, alpha=0.001)
    assert (rough["method"], rough["accuracy"]["kind"]) == ("fora+", "estimate")
    assert len(rough["nodes"]) == len(rough["stderr"]) == 10
    assert sum(fine["stderr"]) < sum(rough["stderr"])
    proved = ask(epsilon=0.1, delta=0.01, failure_probability=0.001)["accuracy"]
    assert (proved["kind"], proved["epsilon"], proved["delta"]) == ("guaranteed", 0.1, 0.01)
    assert ask(tolerance=1e-6)["accuracy"]["kind"] == "exact"


def test_trims_come_before_k(server, matrix):
    def nodes(route="top-k", **fields):
        return server.post("lopsided", route, tolerance=1e-9, **fields)["nodes"]

    whole = server.post("lopsided", "single-source", source=1, tolerance=1e-9)
    order, scores = whole["nodes"], whole["scores"]
    assert scores == sorted(scores, reverse=True)
    assert nodes(source=1, k=3, exclude=order[:2]) == order[2:5]
    assert nodes(source=1, k=2, among=order[:3:-1]) == order[4:6]
    assert nodes(source=1, among=[]) == []
    assert nodes(source=1, k=10**18) == order
    assert nodes(source=1, min_score=(scores[3] + scores[4]) / 2) == order[:4]
    rest = [node for node in order if node not in (1, order[2])]
    assert nodes(source=1, k=4, exclude_seeds=True, exclude=[order[2]]) == rest[:4]
    assert set(nodes("single-target", target=1)) ^ {1} == set(
        nodes("single-target", target=1, exclude_seeds=True)
    )


def test_damping_is_the_complement_of_alpha(server, matrix):
    by_damping = server.post("lopsided", "top-k", source=1, damping=0.85)
    assert (by_damping["alpha"], by_damping["damping"], by_damping["warnings"]) == (0.15, 0.85, [])
    assert server.post("lopsided", "top-k", source=1, damping=0.99999)["alpha"] == 1e-5
    assert server.post("lopsided", "top-k", source=1, damping=0.1)["warnings"] == []
    (warning,) = server.post("lopsided", "top-k", source=1, alpha=0.85)["warnings"]
    assert "NetworkX" in warning


@pytest.mark.parametrize(
    ("body", "status", "code", "named"),
    [
        ({"source": 99}, 404, "unknown_node", "99"),
        ({"source": "01"}, 404, "unknown_node", "'01'"),
        ({"seeds": [0, "nobody"]}, 404, "unknown_node", "nobody"),
        ({"source": 0, "among": [77]}, 404, "unknown_node", "among"),
        ({"seeds": {"0": 1, "17": -1}}, 422, "invalid_input", "17"),
        ({"seeds": {"13": 0, "17": 0}}, 422, "invalid_input", "zero (13, 17)"),
        ({"seeds": {"17": "much"}}, 422, "invalid_input", "'17'"),
        ({"seeds": {"17": float("nan")}}, 422, "invalid_input", '"17": NaN'),
        ({"seeds": []}, 422, "invalid_input", "seeds"),
        ({"seeds": [[0]]}, 422, "invalid_input", "seeds"),
        ({"source": True}, 422, "invalid_input", "source"),
        ({"source": 2**70}, 422, "invalid_input", "source"),
        ({}, 422, "invalid_input", "source or seeds"),
        ({"source": 0, "seeds": [0]}, 422, "invalid_input", "source or seeds"),
        ({"source": 0, "alpha": 0}, 422, "invalid_input", "alpha"),
        ({"source": 0, "damping": 1}, 422, "invalid_input", "damping"),
        ({"source": 0, "alpha": 0.1, "damping": 0.9}, 422, "invalid_input", "give one"),
        ({"source": 0, "epsilon": 0.1, "tolerance": 0.1}, 422, "invalid_input", "give one"),
        ({"source": 0, "tolerance": 5e-324}, 422, "invalid_input", "tolerance"),
        ({"source": 0, "k": 0}, 422, "invalid_input", "k:"),
        ({"source": 0, "top": 5}, 422, "invalid_input", "top: unknown field"),
        (dict.fromkeys(range(500), 1), 422, "invalid_input", "0: unknown field"),
        ({"source": 0, "method": "guess"}, 422, "invalid_method", "solver"),
        ({"source": "\ud800"}, 422, "invalid_input", "JSON"),
        ([0], 422, "invalid_input", "object"),
    ],
)
def test_bad_input_is_named(server, matrix, body, status, code, named):
    response = server.http.post("/v1/graphs/lopsided/top-k", content=json.dumps(body))
    assert named in refusal(response, status, code)


def test_wrong_addresses_get_errors_of_the_same_shape(server, matrix):
    post = server.http.post
    assert "absent" in refusal(post("/v1/graphs/absent/pagerank"), 404, "unknown_graph")
    assert "topk" in refusal(post("/v1/graphs/lopsided/topk"), 404, "not_found")
    assert "URL" in refusal(post("/v1/graphs/lopsided/pagerank?k=3"), 422, "invalid_input")
    refusal(server.http.get("/v1/graphs/lopsided/top-k"), 405, "method_not_allowed")


@pytest.mark.parametrize("media_type", [None, "application/x-www-form-urlencoded", "text/plain"])
def test_json_needs_no_content_type(server, matrix, media_type):
    headers = {"content-type": media_type} if media_type else {}
    body = b'\xef\xbb\xbf{"k": 2}'
    response = server.http.post("/v1/graphs/lopsided/pagerank", content=body, headers=headers)
    assert len(response.json()["nodes"]) == 2


def test_a_batch_answers_like_single_queries_and_keeps_errors_in_place(server, matrix):
    good = [{"kind": "top-k", "source": node, "tolerance": 1e-9} for node in range(N)]
    good += [{"kind": "single-target", "target": 3}, {"kind": "pagerank", "k": 2}]
    bad = [{"kind": "top-k", "source": 99}, {"kind": "batch"}, 7, {"kind": ["top-k"]}]
    bad += [{"kind": "pagerank", "k": "x"}, {"kind": "pagerank", "min_version": 99}]
    answer = server.post("lopsided", "batch", queries=[*bad, *good], min_version=1)
    codes = [result["error"]["code"] for result in answer["results"][: len(bad)]]
    assert codes == ["unknown_node", *["invalid_input"] * 5]
    for query, result in zip(good, answer["results"][len(bad) :], strict=True):
        alone = server.post("lopsided", query.pop("kind"), **query)
        assert (result["nodes"], result["version"]) == (alone["nodes"], answer["version"])
        assert result["scores"] == pytest.approx(alone["scores"])
    assert server.post("lopsided", "batch", queries=[])["results"] == []
