"""Added weights, labels and deleted nodes, over HTTP."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests import oracle
from tests.servers import refusal


def weights(server, graph):
    edges = server.post(graph, "subgraph", nodes=server.get(f"/v1/graphs/{graph}/nodes")["nodes"])
    ends = zip(edges["sources"], edges["targets"], strict=True)
    return dict(zip(ends, edges["weights"], strict=True))


def test_amounts_add_up_and_can_remove_an_edge(server):
    server.create("clicks", [("a", "b"), ("a", "c")])
    server.post("clicks", "edges", add=[["a", "b"]] * 3)
    scores = server.scores("clicks", source="a")
    assert scores["b"] / scores["c"] == pytest.approx(4)
    done = server.post("clicks", "edges", add=[["a", "b", -9], ["c", "d", 0.5]])
    assert (done["deleted"], done["inserted"], done["new_nodes"]) == (1, 1, 1)
    assert weights(server, "clicks") == {("a", "c"): 1, ("c", "d"): 0.5}


def test_an_undirected_edge_takes_additions_from_both_ends_and_from_many_writers(server):
    server.create("both", [("a", "b", 2)], undirected=True)
    server.post("both", "edges", add=[["a", "b"], ["b", "a"]])
    assert weights(server, "both") == {("a", "b"): 4}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: server.post("both", "edges", add=[["a", "b"]]), range(100)))
    assert weights(server, "both") == {("a", "b"): 104}


def test_a_deleted_document_is_unknown_until_its_id_is_used_again(server):
    server.create("docs", [("a", "b"), ("b", "a"), ("b", "doc"), ("doc", "a")])
    server.post("docs", "edges", label={"text": ["doc"]})
    done = server.post("docs", "edges", delete_nodes=["doc", "never"])
    assert (done["deleted_nodes"], done["absent_nodes"], done["deleted"]) == (1, 1, 2)
    assert server.scores("docs", "pagerank") == pytest.approx({"a": 0.5, "b": 0.5})
    info = server.get("/v1/graphs/docs")
    assert (info["nodes"], info["edges"], info["labels"]) == (2, 2, {})
    assert server.get("/v1/graphs/docs/nodes", search="o")["nodes"] == []
    refusal(server.http.get("/v1/graphs/docs/node?id=doc"), 404, "unknown_node")
    refusal(server.http.post("/v1/graphs/docs/top-k", json={"source": "doc"}), 404, "unknown_node")
    server.post("docs", "edges", insert=[["a", "doc"]])
    node = server.get("/v1/graphs/docs/node", id="doc")
    assert node == {"id": "doc", "labels": [], "degree": 0, "version": 3}


@pytest.mark.parametrize("name", [int, "n{}".format], ids=["integers", "text"])
def test_every_answer_is_as_if_deleted_nodes_had_never_been_there(server, name):
    matrix, gone = oracle.lopsided(30, directed=True, weighted=True, seed=2), [0, 7, 29]
    left = [v for v in range(30) if v not in gone]
    for graph, nodes in (("holed", range(30)), ("whole", left)):
        server.create(graph)
        rows = [[name(u), name(v), matrix[u, v].item()] for u in nodes for v in nodes]
        server.post(graph, "edges", insert=rows, label={"all": [name(v) for v in nodes]})
    server.post("holed", "edges", delete_nodes=[name(v) for v in gone])
    ids, exact = [name(v) for v in left], {"tolerance": 1e-11}

    for asked in ({}, {"label": "all"}):
        page = server.get("/v1/graphs/holed/nodes", offset=4, limit=5, **asked)
        assert (page["nodes"], page["total"]) == (ids[4:9], 27)
    assert weights(server, "holed") == weights(server, "whole")
    for route, fields, compared in [
        ("pagerank", exact, "scores"),
        ("single-target", {"target": ids[0], **exact}, "scores"),
        ("top-k-many", {"source_label": "all", "k": 1, **exact}, "scores"),
        ("pairs", {"sources": ids[:3], "targets": ids, **exact}, "scores"),
        ("propagate", {"features": list(range(27)), **exact}, "values"),
        ("propagate", {"features": [1], "nodes": ids[5:6], **exact}, "values"),
        ("cluster", {"source": ids[0], **exact}, "conductance"),
    ]:
        holed, whole = (server.post(graph, route, **fields) for graph in ("holed", "whole"))
        if route == "pagerank":  # rounding orders the nodes that no arc enters
            for answer in (holed, whole):
                answer["nodes"], answer["scores"] = zip(
                    *sorted(zip(answer["nodes"], answer["scores"], strict=True)), strict=True
                )
        assert holed.get("nodes") == whole.get("nodes"), route
        assert np.allclose(holed[compared], whole[compared], rtol=0, atol=1e-9), route
    for route, fields in [
        ("top-k", {"source": ids[0]}),
        ("pairs", {"sources": ids[:2], "targets": ids[:2]}),
        ("propagate", {"features": list(range(27))}),
    ]:
        assert server.post("holed", route, epsilon=0.1, **fields)["accuracy"]["delta"] == 1 / 27


def test_deleted_nodes_count_towards_no_limit(guarded):
    guarded.create("shrunk", [(u, u + 1) for u in range(104)])
    guarded.post("shrunk", "edges", delete_nodes=[0, 1, 2, 3, 4])
    assert len(guarded.post("shrunk", "pagerank", k=1000)["nodes"]) == 100
    response = guarded.http.post("/v1/graphs/shrunk/edges", json={"label": {"a": [*range(11)]}})
    assert "--max-edges" in refusal(response, 413, "too_large")


def test_a_graph_can_lose_every_node(server):
    server.create("emptied", [("a", "b")])
    server.post("emptied", "edges", delete_nodes=["a", "b"])
    assert server.get("/v1/graphs/emptied/nodes", search="a")["total"] == 0
    assert server.post("emptied", "top-k-many", sources=[])["nodes"] == []
    response = server.http.post("/v1/graphs/emptied/pagerank", json={"k": 3})
    assert "no nodes" in refusal(response, 422, "invalid_input")


def test_labels_are_counted_listed_and_given_to_later_nodes_of_a_kind(server):
    server.create("shop", "1,1\n1,2\n", bipartite="user,item")
    changes = {"add": [["user:1", "item:3"]], "label": {"sold out/é": ["item:2", "item:4"]}}
    assert server.post("shop", "edges", **changes)["new_nodes"] == 2
    assert server.get("/v1/graphs/shop")["labels"] == {"user": 1, "item": 4, "sold out/é": 2}
    assert server.get("/v1/graphs/shop/node", id="item:2")["labels"] == ["item", "sold out/é"]
    assert server.post("shop", "edges", unlabel={"sold out/é": ["item:2"]})["unlabelled"] == 1
    assert server.get("/v1/graphs/shop/nodes", label="sold out/é")["nodes"] == ["item:4"]
    assert server.get("/v1/graphs/shop/nodes", label="item", search="1")["nodes"] == ["item:1"]
    assert server.get("/v1/graphs/shop/nodes", label="none")["total"] == 0


@pytest.mark.parametrize(
    ("bad", "named"),
    [
        ({"add": [["a", "b", float("inf")]]}, "Infinity"),
        ({"add": [["a", "b", 1e308]]}, "add"),
        ({"add": [["a", "b", "2"]]}, "add[0]"),
        ({"add": [["a"]]}, "add[0]"),
        ({"add": ["ab"]}, "add[0]"),
        ({"add": [["a", "b", 1, None, 1]]}, "add[0]"),
        ({"add": "ab"}, "add"),
        ({"add_sources": ["a"]}, "unknown field"),
        ({"time": 0}, "no half-life"),
        ({"time": [0]}, "not a time"),
        ({"delete_nodes": "a"}, "delete_nodes"),
        ({"delete_nodes": [1.5]}, "delete_nodes"),
        ({"label": ["item"]}, "label"),
        ({"label": {"item": "a"}}, "label.item"),
        ({"label": {"": ["a"]}}, "label"),
        ({"label": {"x" * 5000: ["a"]}}, "xxx"),
        ({"label": {"item": [""]}}, "an id has"),
        ({"label": {f"l{number}": ["a"] for number in range(1025)}}, "1,024"),
        ({"unlabel": {"item": [None]}}, "unlabel.item"),
    ],
)
def test_bad_changes_are_named_and_change_nothing(server, bad, named):
    if not server.http.get("/v1/graphs/steady").is_success:
        server.create("steady", [("a", "b")])
    body = json.dumps({"insert": [["b", "c"]], "delete_nodes": ["a"], **bad})
    response = server.http.post("/v1/graphs/steady/edges", content=body)
    assert response.status_code in (413, 422) and named in response.json()["error"]["message"]
    info = server.get("/v1/graphs/steady")
    assert (info["version"], info["labels"], weights(server, "steady")) == (0, {}, {("a", "b"): 1})


@pytest.mark.parametrize(
    ("members", "named"),
    [
        ({"add_targets": [1]}, "equally long"),
        ({"add_targets": [[1, 2]]}, "add_targets"),
        ({"add_targets": [1.5, 2]}, "add[0]"),
        ({"add_weights": [1, np.nan]}, "add[1]"),
        ({"add_types": [1, 2]}, "a type is text"),
        ({"insert_sources": [1]}, "insert_targets"),
        ({"delete_weights": [1]}, "unknown field"),
        ({"fields_json": np.frombuffer(b'{"add": []}', np.uint8)}, "given twice"),
    ],
)
def test_bad_columns_are_named_and_change_nothing(server, members, named):
    if not server.http.get("/v1/graphs/columns").is_success:
        server.create("columns", [(1, 2)])
    np.savez(body := io.BytesIO(), **{"add_sources": [1, 2], "add_targets": [3, 4], **members})
    response = server.http.post(
        "/v1/graphs/columns/edges",
        content=body.getvalue(),
        headers={"content-type": "application/x-npz"},
    )
    assert named in refusal(response, 422, "invalid_input")
    assert server.get("/v1/graphs/columns")["version"] == 0
