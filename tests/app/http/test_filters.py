"""Labels, neighbours, `degree_power` and unknown ids in rankings, for one source and for many."""

import io
import json

import numpy as np
import pytest

from tests import oracle
from tests.servers import refusal

N = 40
EVEN, THIRD = list(range(0, N, 2)), list(range(0, N, 3))
WEIGHTS = oracle.lopsided(N, directed=True, weighted=True, seed=8)
TRUTH = oracle.ppr_matrix(WEIGHTS, 0.15)
FILTERS = {
    "among_labels": ["even", "third"],
    "exclude_labels": ["few"],
    "exclude": [8],
    "exclude_seeds": True,
    "exclude_neighbors": True,
    "degree_power": 0.5,
}


@pytest.fixture(scope="module", autouse=True)
def _graphs(server):
    server.create("ratings", "1,2\n1,3\n2,3\n2,1\n", bipartite="user,item")
    server.create("filtered")
    rows = [[u, v, WEIGHTS[u, v].item()] for u in range(N) for v in range(N)]
    labels = {"even": EVEN, "third": THIRD, "few": [4, 9]}
    server.post("filtered", "edges", insert=rows, label=labels)


def allowed(scores, start, neighbours):
    """What FILTERS leaves of a dense vector of scores, best first."""
    arriving = WEIGHTS.sum(axis=0)
    scores = scores / np.where(arriving > 0, arriving, 1) ** 0.5
    kept = {*EVEN, *THIRD} - {4, 9, 8, start, *np.flatnonzero(neighbours)}
    return {v: scores[v] for v in sorted(kept, key=lambda v: -scores[v]) if scores[v] > 1e-14}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        (
            {},
            {"user:1": 0.387687, "item:3": 0.229730, "item:2": 0.164767, "user:2": 0.152853}
            | {"item:1": 0.064963},
        ),
        ({"among_labels": ["item"], "exclude_neighbors": True}, {"item:1": 0.064963}),
        (
            {"among_labels": ["item"], "degree_power": 1},
            {"item:2": 0.164767, "item:3": 0.114865, "item:1": 0.064963},
        ),
    ],
)
@pytest.mark.parametrize("accuracy", [{}, {"tolerance": 1e-9}])
def test_right_answers_for_ratings(server, fields, expected, accuracy):
    found = server.scores("ratings", "top-k", source="user:1", **fields, **accuracy)
    assert list(found) == list(expected) and found == pytest.approx(expected, abs=1e-6)
    many = server.post("ratings", "top-k-many", source_label="user", **fields, **accuracy)
    row = many["sources"].index("user:1")
    assert many["nodes"][row] == list(expected)
    assert many["scores"][row] == pytest.approx(list(expected.values()), abs=1e-6)


def test_filters_combine_in_both_directions(server):
    exact = {"k": 3, "tolerance": 1e-10, **FILTERS}
    for route, start, expected in [
        ("top-k", {"source": 0}, allowed(TRUTH[0], 0, WEIGHTS[0])),
        ("single-target", {"target": 1}, allowed(TRUTH[:, 1], 1, WEIGHTS[:, 1])),
    ]:
        answer, scores = server.post("filtered", route, **start, **exact), [*expected.values()]
        assert answer["nodes"] == list(expected)[:3]
        assert answer["scores"] == pytest.approx(scores[:3], abs=1e-9)
        assert answer["accuracy"]["best_omitted"] == pytest.approx(scores[3], abs=1e-8)
    best = server.post("filtered", "pagerank", among_labels=["third"], among=EVEN)["nodes"]
    assert sorted(best) == list(range(0, N, 6))


def test_a_label_that_no_node_has_matches_nothing_and_is_named(server):
    answer = server.post("ratings", "top-k", source="user:1", among_labels=["itme"])
    assert answer["nodes"] == [] and "'itme'" in answer["warnings"][0]
    answer = server.post("ratings", "top-k", source="user:1", exclude_labels=["itme"])
    assert len(answer["nodes"]) == 5 and "'itme'" in answer["warnings"][0]
    answer = server.post("ratings", "top-k-many", source_label="usr")
    assert answer["sources"] == answer["nodes"] == [] and "'usr'" in answer["warnings"][0]


def test_unknown_ids_are_skipped_on_request(server):
    server.create("abc", [("a", "b"), ("b", "c")], undirected=True)
    alone = server.post("abc", "top-k", source="a")
    for seeds in (["a", "x"], {"x": 5, "a": 1}):
        answer = server.post("abc", "top-k", seeds=seeds, ignore_unknown=True)
        assert (answer["nodes"], answer["scores"]) == (alone["nodes"], alone["scores"])
        assert answer["warnings"] == ["seeds: skipped 1 unknown node, such as 'x'"]
    lists = {"among": ["b", "c", "x", "y"], "exclude": ["z", "b"], "ignore_unknown": True}
    answer = server.post("abc", "single-target", target="a", **lists)
    assert answer["nodes"] == ["c"] and "among: skipped 2" in answer["warnings"][0]
    assert (
        "'x'" in server.post("abc", "cluster", seeds=["a", "x"], ignore_unknown=True)["warnings"][0]
    )
    answer = server.post("abc", "top-k-many", sources=["x", "c", "y"], ignore_unknown=True)
    assert (answer["sources"], answer["skipped"]) == (["c"], ["x", "y"])


def test_many_sources_get_a_row_each_in_both_forms(server):
    sources = [*range(N - 1, -1, -1), 5]
    asked = {"sources": sources, "k": 4, "tolerance": 1e-10, **FILTERS}
    answer = server.post("filtered", "top-k-many", **asked)
    assert answer["sources"] == sources and answer["stderr"] is None
    assert {0, 4} <= set(answer["counts"])
    assert answer["accuracy"]["best_omitted"] == max(answer["best_omitted"])
    response = server.http.post(
        "/v1/graphs/filtered/top-k-many", json=asked, headers={"accept": "application/x-npz"}
    )
    packed = np.load(io.BytesIO(response.content))
    for row, source in enumerate(sources):
        expected = allowed(TRUTH[source], source, WEIGHTS[source])
        nodes, scores, gap = answer["nodes"][row], [*expected.values(), *[0] * 5], 4 - len(expected)
        assert nodes == list(expected)[:4] and answer["counts"][row] == len(nodes)
        assert answer["scores"][row] == pytest.approx(scores[: len(nodes)], abs=1e-9)
        assert answer["best_omitted"][row] == pytest.approx(scores[4], abs=1e-8)
        assert packed["nodes"][row].tolist() == nodes + [-1] * gap
        assert packed["scores"][row] == pytest.approx(scores[:4], abs=1e-9)


def test_alike_queries_in_a_batch_keep_their_own_seeds_errors_and_warnings(server):
    shared = {"kind": "top-k", "k": 3, "tolerance": 1e-10, "ignore_unknown": True, **FILTERS}
    starts = [{"source": v} for v in range(N)] + [{"seeds": [3, 99]}, {"seeds": {"1": 2, "5": 1}}]
    bad = [shared | {"source": 99}, *[shared | {"source": 0, "method": "guess"}] * 3]
    queries = [*bad, *(shared | start for start in starts), shared | {"source": 0, "k": 1}]
    results = server.post("filtered", "batch", queries=queries)["results"]
    codes = [result["error"]["code"] for result in results[:4]]
    assert codes == ["unknown_node", *["invalid_method"] * 3]
    for query, result in zip(queries[4:], results[4:], strict=True):
        alone = server.post("filtered", query.pop("kind"), **query)
        assert (result["nodes"], result["warnings"]) == (alone["nodes"], alone["warnings"])
        assert result["scores"] == pytest.approx(alone["scores"], abs=1e-9)


@pytest.mark.parametrize(
    ("route", "body", "status", "named"),
    [
        ("top-k", {"source": 0, "degree_power": 1.5}, 422, "degree_power"),
        ("top-k", {"source": 0, "degree_power": -1}, 422, "degree_power"),
        ("top-k", {"source": 0, "among_labels": "even"}, 422, "among_labels"),
        ("top-k", {"source": 0, "exclude_labels": [7]}, 422, "exclude_labels"),
        ("top-k", {"source": 0, "exclude_labels": ["a"] * 5000}, 422, "exclude_labels"),
        ("top-k", {"source": 99, "ignore_unknown": True}, 404, "99"),
        ("top-k", {"seeds": [98, 99], "ignore_unknown": True}, 404, "98, 99"),
        ("top-k", {"seeds": {"0": 0, "99": 1}, "ignore_unknown": True}, 422, "zero"),
        ("top-k", {"seeds": [], "ignore_unknown": True}, 422, "at least one"),
        ("pagerank", {"exclude_neighbors": True}, 422, "exclude_neighbors"),
        ("top-k-many", {}, 422, "sources or source_label"),
        ("top-k-many", {"sources": [0], "source_label": "even"}, 422, "sources or source_label"),
        ("top-k-many", {"source": 0}, 422, "source: unknown field"),
        ("top-k-many", {"sources": [0, 99]}, 404, "sources: the graph has no node 99"),
        ("top-k-many", {"sources": [99], "ignore_unknown": True}, 404, "99"),
    ],
)
def test_bad_input_is_named(server, route, body, status, named):
    response = server.http.post(f"/v1/graphs/filtered/{route}", content=json.dumps(body))
    assert named in refusal(response, status, {404: "unknown_node", 422: "invalid_input"}[status])


def test_many_sources_stay_within_the_limits(guarded):
    for body, flag in [({"k": 6}, "--max-results"), ({"sources": [0] * 51, "k": 1}, "--max-seeds")]:
        response = guarded.http.post("/v1/graphs/ring/top-k-many", json={"sources": EVEN} | body)
        assert flag in refusal(response, 413, "too_large")
