"""The three routes as users call them: JSON and binary, in a batch, after updates, wrongly."""

import io

import numpy as np
import pytest

from tests.oracle import ppr_matrix

NAMES = list("abcdefg")
EDGES = ["ab", "bc", "ca", "cd", "de", "ef", "fd", "fg"]  # two triangles, and a dead end
NPY = "application/x-npy"


def truth(alpha=0.15, edges=EDGES):
    matrix = np.zeros((7, 7))
    for u, v in edges:
        matrix[NAMES.index(u), NAMES.index(v)] = 1
    return ppr_matrix(matrix, alpha)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.fixture(scope="module")
def graph(server):
    server.create("triangles", EDGES)
    assert server.get("/v1/graphs/triangles/nodes")["nodes"] == NAMES
    return "triangles"


@pytest.mark.parametrize("method", ("auto", "fw-bw-mcmc", "matrix"))
def test_pairs_come_in_the_order_asked(server, graph, method):
    asked = {"sources": ["d", "a"], "targets": ["g", "a", "e"], "method": method}
    expected = truth(0.1)[np.ix_([3, 0], [6, 0, 4])]
    answer = server.post(graph, "pairs", **asked, damping=0.9, tolerance=1e-9)
    assert answer["scores"] == pytest.approx(expected, abs=1e-9) and answer["stderr"] is None
    assert (answer["sources"], answer["targets"]) == (asked["sources"], asked["targets"])
    answer = server.post(graph, "pairs", **asked, alpha=0.1)
    assert (np.abs(answer["scores"] - expected) <= 4 * np.array(answer["stderr"]) + 1e-12).all()


def test_cluster_answers_the_alpha_that_won(server, graph):
    answer = server.post(graph, "cluster", source="a", alphas=[1, 0.2], max_size=4)
    assert sorted(answer["nodes"]) == ["a", "b", "c"] and answer["alpha"] == 0.2
    assert answer["conductance"] == pytest.approx(1 / 7)
    assert answer["candidates"][0] == {"alpha": 1, "conductance": 1, "size": 1}
    assert answer["warnings"] == []
    assert "damping=0.85" in server.post(graph, "cluster", source="a", alphas=[0.85])["warnings"][0]


def test_propagate_makes_the_order_of_rows_plain(server, graph):
    answer = server.post(graph, "propagate", features=list(range(7)))
    assert answer["nodes"] == NAMES and answer["alpha"] == 0.15
    assert answer["values"] == pytest.approx(truth() @ np.arange(7), abs=1e-8)

    labels = {"nodes": ["e", "b"], "features": [[1, 0], [0, 1]]}
    answer = server.post(graph, "propagate", **labels, alphas=[0.1, 0.4])
    assert answer["nodes"] == list("ebacdfg") and answer["alpha"] is None
    expected = [truth(alpha)[np.ix_([4, 1, 0, 2, 3, 5, 6], [4, 1])] for alpha in (0.1, 0.4)]
    assert answer["values"] == pytest.approx(np.array(expected), abs=1e-8)

    answer = server.post(graph, "propagate", **labels, output_nodes=["c"], method="stackindex")
    assert answer["nodes"] == ["c"] and np.shape(answer["stderr"]) == (1, 2)
    assert answer["values"][0] == pytest.approx(truth()[2, [4, 1]], rel=0.1)


@pytest.mark.parametrize("dtype,order", [("<f4", "C"), (">f8", "F"), ("i1", "C"), ("?", "C")])
def test_propagate_takes_and_gives_npy(server, graph, dtype, order):
    x = np.asarray(np.random.default_rng(0).integers(-3, 3, (7, 5)), dtype, order)
    response = server.http.post(
        f"/v1/graphs/{graph}/propagate?alphas=[0.1,0.3]&tolerance=1e-9",
        content=npy(x),
        headers={"content-type": NPY, "accept": NPY},
    )
    expected = np.array([truth(0.1) @ x, truth(0.3) @ x])
    assert np.load(io.BytesIO(response.content)) == pytest.approx(expected, abs=1e-9)


def test_a_pickle_is_refused(server, graph):
    body = npy(np.array([{}] * 7, object))
    url = f"/v1/graphs/{graph}/propagate"
    response = server.http.post(url, content=body, headers={"content-type": NPY})
    assert response.status_code == 422 and "must hold numbers" in response.text


def test_a_batch_of_all_three_follows_an_update(server):
    server.create("triangles-changed", EDGES)
    queries = [
        {"kind": "pairs", "sources": ["a"], "targets": ["e"], "method": "matrix", "epsilon": 0.01},
        {"kind": "cluster", "seeds": ["a", "b"]},
        {"kind": "propagate", "nodes": ["e"], "features": [1], "output_nodes": ["a"]},
    ]
    before = server.post("triangles-changed", "batch", queries=queries)["results"]
    assert before[0]["scores"][0][0] == pytest.approx(truth()[0, 4], abs=0.01 / 7)
    assert before[2]["values"][0] == pytest.approx(truth()[0, 4])
    server.post("triangles-changed", "edges", delete=[["c", "d"]])
    after = server.post("triangles-changed", "batch", queries=queries)["results"]
    assert (after[0]["scores"], after[1]["conductance"], after[2]["values"]) == ([[0]], 0, [0])


ONE_PAIR = {"sources": ["a"], "targets": ["b"]}


@pytest.mark.parametrize(
    "route,fields,status,cause",
    [
        ("pairs", {"sources": [], "targets": ["a"]}, 422, "sources: name at least one"),
        ("pairs", {"sources": ["a"], "targets": ["z"]}, 404, "targets: the graph has no node 'z'"),
        ("pairs", {"sources": ["a"] * 4000, "targets": ["a"] * 4000}, 413, "sources × targets"),
        ("pairs", ONE_PAIR | {"method": "fora"}, 422, "fw-bw-mcmc"),
        ("pairs", ONE_PAIR | {"method": "matrix", "sampling": "min"}, 422, "sampling"),
        ("cluster", {}, 422, "source or seeds"),
        ("cluster", {"source": "a", "alphas": [0.1], "alpha": 0.1}, 422, "alphas"),
        ("cluster", {"source": "a", "alphas": [0]}, 422, "alphas"),
        ("cluster", {"source": "a", "alphas": [0.1] * 65}, 422, "64"),
        ("cluster", {"source": "a", "min_size": 10**19, "max_size": 5}, 422, "min_size"),
        ("cluster", {"source": "a", "method": "foralv"}, 422, "undirected"),
        ("cluster", {"source": "a", "method": "push", "tolerance": 0.1}, 422, "no accuracy"),
        ("propagate", {"features": [[1, 2]] * 6}, 422, "shape (6, 2), but the graph has 7 nodes"),
        ("propagate", {"features": [[1, 2], [3]]}, 422, "row 1 is not a list of 2 numbers"),
        ("propagate", {"features": ["1"] * 7}, 422, "'1' is not a number"),
        ("propagate", {"features": [[]] * 7}, 422, "(7, 0)"),
        ("propagate", {"features": [0, 1e200]}, 422, "entry [1] is 1e+200"),
        ("propagate", {"features": [1], "nodes": ["a", "b"]}, 422, "nodes names 2 rows"),
        ("propagate", {"features": [1, 2], "nodes": ["a", "a"]}, 422, "more than one row for 'a'"),
        (
            "propagate",
            {"features": [[0] * 30_000], "nodes": ["a"], "alphas": [0.5] * 64},
            413,
            "alphas × rows × columns",
        ),
    ],
)
def test_bad_input_names_its_cause(server, graph, route, fields, status, cause):
    response = server.http.post(f"/v1/graphs/{graph}/{route}", json=fields)
    assert response.status_code == status and cause in response.json()["error"]["message"]
