"""Each query through both clients, against a dense solve; and the forms of the results."""

import asyncio
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import stackppr
from tests.oracle import lopsided, ppr, ppr_matrix

N = 300  # more than a list that travels as JSON
MATRIX = lopsided(N, directed=True, weighted=True, seed=1)
TRUTH = ppr_matrix(MATRIX, 0.2)
EXACT = {"damping": 0.8, "tolerance": 1e-11}
IDS = {"integers": list(range(N)), "text": [f"né {at}" for at in range(N)]}


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


@pytest.fixture(scope="module", autouse=True)
def _graphs(server):
    with stackppr.Client(server.url) as client:
        for kind, nodes in IDS.items():
            client.create(f"client-{kind}", scipy.sparse.csr_array(MATRIX), nodes=nodes)


@pytest.fixture(params=IDS)
def kind(request):
    return request.param


@pytest.fixture
def graph(client):
    return client.graph("client-integers")


def test_rankings(either, kind):
    graph, ids = either.graph(f"client-{kind}"), IDS[kind]
    best = np.argsort(-TRUTH[0])
    top = graph.top_k(ids[0], 5, **EXACT)
    assert top.nodes == [ids[at] for at in best[:5]]
    close(top.scores, TRUTH[0, best[:5]])
    assert (top.alpha, top.damping, top.accuracy["kind"], top.stderr) == (0.2, 0.8, "exact", None)
    close(graph.single_source(ids[0], **EXACT).to_numpy(ids), TRUTH[0])
    close(graph.single_target(ids[1], **EXACT).to_numpy(ids), TRUTH[:, 1])
    close(graph.pagerank(**EXACT).to_numpy(ids), ppr(MATRIX, 0.2, np.ones(N)))
    trims = {
        "among": (ids[at] for at in best[:4]),
        "exclude": {top.nodes[2]},
        "exclude_seeds": True,
    }
    assert graph.top_k(ids[0], **trims, **EXACT).nodes == [top.nodes[1], top.nodes[3]]


def test_pairs(either, kind):
    graph, ids = either.graph(f"client-{kind}"), IDS[kind]
    pairs = graph.pairs(ids[:3], ids[5:15], **EXACT)
    close(pairs, TRUTH[:3, 5:15])
    close(pairs.to_dict()[ids[2]][ids[6]], TRUTH[2, 6])
    close(pairs.to_pandas().loc[ids[2], ids[6]], TRUTH[2, 6])
    assert repr(pairs).startswith("Pairs of 3 sources and 10 targets at alpha 0.2 (exact)\n")


def test_propagate(either, kind):
    graph, ids = either.graph(f"client-{kind}"), IDS[kind]
    features = np.random.default_rng(0).random((N, 2))
    expected = pd.DataFrame(TRUTH @ features, ids)
    table = pd.DataFrame(features, ids)
    close(graph.propagate(table[::-1], **EXACT).to_pandas().loc[ids], expected)
    in_node_order = scipy.sparse.csr_array(table.loc[graph.nodes()].to_numpy())
    close(graph.propagate(in_node_order, **EXACT), expected.loc[graph.nodes()])

    few = {"nodes": ids[:2], "output_nodes": ids[4:7], "tolerance": 1e-11}
    several = graph.propagate([1, 2], alphas=[0.5, 0.2], **few)
    close(list(several.to_dict()[0.2].values()), TRUTH[4:7, :2] @ [1, 2])
    close(several.to_pandas().loc[0.2, 0], TRUTH[4:7, :2] @ [1, 2])
    assert repr(several).startswith("Propagation of 1 column over 3 nodes at alpha 0.5, 0.2")


def test_cluster(either, name):
    cliques = [(u, v) for group in ("abcd", "uvwxyz") for u in group for v in group if u < v]
    graph = either.create(name, [*cliques, ("d", "u")], undirected=True)
    found = graph.cluster("a", alphas=[0.1, 0.3], max_size=5)
    assert set(found) == set("abcd") and "z" not in found and len(found.candidates) == 2
    assert found.conductance == pytest.approx(1 / 13)
    assert found.to_dict()["nodes"] == found.to_numpy().tolist() == [*found.to_pandas()["node"]]
    assert repr(found).startswith("Cluster of 4 nodes with conductance 0.07692")


def test_subgraph_and_nodes(either):
    graph = either.graph("client-integers")
    edges = graph.subgraph(range(20))
    assert edges.to_dict() == {(u, v): MATRIX[u, v] for u, v in np.argwhere(MATRIX[:20, :20])}
    assert edges.to_pandas()["weight"].tolist() == edges.to_numpy().tolist()
    assert "2 edges (truncated)" in repr(graph.subgraph(range(20), limit=2))
    assert graph.subgraph([0, 1], with_labels=True).labels == [[], []]
    assert graph.nodes() == list(range(N))
    assert graph.nodes("29", offset=1, limit=2) == [290, 291]


def test_a_batch_has_errors_in_their_places(either):
    results = either.graph("client-integers").batch(
        [
            {"kind": "top-k", "source": "nobody"},
            {"kind": "top-k", "seeds": {0: -1}},
            "top-k",
            {"kind": "single_source", "seeds": np.arange(N), "weights": np.arange(N), **EXACT},
            {"kind": "pairs", "sources": [np.int64(0)], "targets": [1], **EXACT},
        ]
    )
    errors = [stackppr.UnknownNode, stackppr.InvalidInput, stackppr.InvalidInput]
    assert [type(result) for result in results[:3]] == errors
    close(results[3].to_numpy(range(N)), ppr(MATRIX, 0.2, np.arange(N)))
    close(results[4], TRUTH[:1, 1:2])


def test_async_queries_run_side_by_side(server):
    async def ask():
        async with stackppr.AsyncClient(server.url) as client:
            graph = client.graph("client-integers")
            return await asyncio.gather(*(graph.single_source(at, **EXACT) for at in range(8)))

    close([ranking.to_numpy(range(N)) for ranking in asyncio.run(ask())], TRUTH[:8])


@pytest.mark.parametrize("count", [3, N])
def test_seeds_in_every_form(client, kind, count):
    graph, ids = client.graph(f"client-{kind}"), IDS[kind]
    nodes, weights = ids[:count], np.arange(1.0, count + 1)

    def check(dense, **seeds):
        expected = ppr(MATRIX, 0.2, np.pad(dense, (0, N - count)))
        close(graph.single_source(**seeds, **EXACT).to_numpy(ids), expected)

    check(weights, seeds=dict(zip(nodes, weights, strict=True)))
    check(weights, seeds=pd.Series(weights, nodes))
    check(weights, seeds=np.array(nodes), weights=weights.astype(np.float32))
    check([3, *[1] * (count - 1)], seeds=[*nodes, nodes[0]], weights=[*[1] * count, 2])
    for seeds in (nodes, set(nodes), iter(nodes), np.array(nodes), pd.Index(nodes)):
        check(np.ones(count), seeds=seeds)


def test_long_vectors_travel_in_binary(proxy, kind):
    graph = stackppr.Client(proxy.url).graph(f"client-{kind}")
    graph.top_k(IDS[kind][0])
    graph.single_source(seeds=dict.fromkeys(IDS[kind], 1.0), among=IDS[kind])
    forms = [(s.headers["content-type"], s.answer.headers["content-type"]) for s in proxy.seen]
    assert forms == [("application/json",) * 2, ("application/x-npz",) * 2]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"seeds": "12"}, "seeds must be a list"),
        ({"seeds": {1: float("nan")}}, "1 weighs nan"),
        ({"seeds": {1: "2"}}, r"weights\[0\] is '2'"),
        ({"seeds": {1: 0}}, "all weights are zero"),
        ({"seeds": []}, "at least one"),
        ({"seeds": [1, 2], "weights": [1]}, "2 nodes, but weights has 1"),
        ({"seeds": np.ones(N)}, "seeds=nodes, weights="),
        ({"seeds": pd.Series([4, 5])}, "nodes or weights"),
        ({"seeds": [1, None]}, r"seeds\[1\] is None"),
        ({"source": 1, "weights": [1]}, "weights go with seeds"),
        ({"source": 1, "among": np.arange(N) < 5}, r"among\[0\] is True"),
        ({"source": 1, "alpha": float("inf")}, "alpha: numbers must be finite"),
        ({"source": object()}, "source: cannot send"),
        ({"source": 1, "alpha": 2}, "alpha"),
        ({"source": 1, "method": "magic"}, "'magic' is unknown"),
        ({"personalization": {1: 1}}, "personalization: unknown field"),
    ],
)
def test_bad_queries_name_the_cause(graph, fields, message):
    with pytest.raises(stackppr.InvalidInput, match=message):
        graph.top_k(**fields)


def test_a_warning_points_at_the_caller(graph):
    with pytest.warns(stackppr.StackpprWarning, match="damping=0.85") as caught:
        graph.top_k(0, alpha=0.85)
    ours = [warning for warning in caught if warning.category is stackppr.StackpprWarning]
    assert [warning.filename for warning in ours] == [__file__]


def test_forms_of_a_ranking(graph, monkeypatch):
    ranking = graph.top_k(0, 25, method="fora")
    assert list(ranking.to_dict().items()) == list(ranking) and len(ranking) == 25
    assert type(ranking.nodes[0]) is int and type(ranking.to_dict()[0]) is float
    assert ranking.to_dict([N - 1, "0"]) == {N - 1: 0, "0": ranking.scores[0]}
    table = ranking.to_pandas()
    assert list(table.index) == ranking.nodes and list(table) == ["score", "stderr"]
    assert table["score"].tolist() == np.asarray(ranking).tolist()
    lines = repr(ranking).splitlines()
    assert lines[0] == "Ranking of 25 nodes at alpha 0.15 (estimate)"
    assert lines[2].split()[:2] == ["0", f"{ranking.scores[0]:.6f}"]
    assert lines[-1] == "... and 5 more"
    assert repr(graph.top_k(0, min_score=1)).startswith("Ranking of 0 nodes")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        ranking.to_pandas()


def test_names_stay_text_in_terminals_and_notebooks(client, name):
    ranking = client.create(name, [("<b>x</b>", "\x1b[2J\nboo")]).top_k("<b>x</b>")
    assert r"\x1b[2J\nboo" in repr(ranking) and "\x1b" not in repr(ranking)
    assert "<td>&lt;b&gt;x&lt;/b&gt;</td>" in ranking._repr_html_()


@pytest.mark.parametrize("odd", ["plain é 🙂", 'a","b', "back\\", "tab\there", "[{"])
def test_long_lists_of_text_arrive_as_they_are(client, name, odd):
    nodes = [odd, *(f"n{number}" for number in range(300))]
    graph = client.create(name, [], nodes=nodes)
    assert set(graph.single_source(seeds=nodes).nodes) == set(nodes)
