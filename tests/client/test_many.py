"""`top_k_many`: its parts, its versions and the forms of its answer."""

import numpy as np
import pytest
import scipy.sparse

import stackppr
from tests import oracle
from tests.servers import Server

N = 60
WEIGHTS = oracle.lopsided(N, directed=True, weighted=True, seed=4)
TRUTH = oracle.ppr_matrix(WEIGHTS, 0.15)
EXACT = {"tolerance": 1e-11}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("small"), "--max-results", "50") as running:
        yield running


def create(client, name):
    graph = client.create(name, scipy.sparse.csr_array(WEIGHTS))
    graph.label("all", range(N))
    return graph


def ours(caught):
    """The collector may warn of an earlier test's socket at any moment."""
    return [str(each.message) for each in caught if each.category is stackppr.StackpprWarning]


def test_a_label_past_the_servers_limits_goes_in_parts(connect, small, name, capsys):
    graph, seen = create(connect(small.url), name), []
    found = graph.top_k_many(source_label="all", k=5, progress=lambda *at: seen.append(at), **EXACT)
    assert len(seen) >= 6 and seen[-1] == (N, N) and seen == sorted(seen)
    assert found.sources == list(range(N)) and found.warnings == []
    best = -np.sort(-TRUTH)
    assert np.allclose(found.scores, best[:, :5], rtol=0, atol=1e-10)
    assert np.allclose(found.best_omitted, best[:, 5], rtol=0, atol=1e-9)
    assert found.accuracy["best_omitted"] == found.best_omitted.max()
    for source, row in found:
        assert np.allclose(row.scores, TRUTH[source, row.nodes], rtol=0, atol=1e-10)
    assert graph.top_k_many([3], progress=True).stderr.shape == (1, 10)
    assert "100% 1 source\n" in capsys.readouterr().err
    with pytest.raises(stackppr.TooLarge, match="--max-results"):
        graph.top_k_many([1, 2], k=51)


def test_rows_state_their_version_when_the_graph_changes_between_parts(small, name):
    graph = create(stackppr.Client(small.url), name)

    def change(done, total):
        if done < 30 and graph.info().version == 1:
            graph.delete_nodes([50])

    with pytest.warns(stackppr.StackpprWarning) as caught:
        found = graph.top_k_many(source_label="all", k=5, progress=change)
    assert found.skipped == [50] and 50 not in found and len(found) == N - 1
    assert (found.version, found[0].version, found[59].version) == (1, 1, 2)
    assert "from version 1 to 2" in ours(caught)[-1]


def test_unknown_sources_are_counted_over_all_parts(small, name):
    graph = create(stackppr.Client(small.url), name)
    sources = [*range(100, 140), *range(30), 99]
    with pytest.warns(stackppr.StackpprWarning, match="skipped 41 unknown nodes") as caught:
        found = graph.top_k_many(sources, ignore_unknown=True)
    assert len(ours(caught)) == 1 and found.sources == list(range(30))
    assert found.skipped == [*range(100, 140), 99]
    for asked in ({"sources": sources}, {"sources": [98, 99], "ignore_unknown": True}):
        with pytest.raises(stackppr.UnknownNode, match="sources"):
            graph.top_k_many(**asked)
    with pytest.raises(stackppr.InvalidInput, match="sources or source_label"):
        graph.top_k_many()


def test_the_sparse_form_is_the_ppr_matrix(client, name):
    graph = create(client, name)
    whole = graph.top_k_many(range(N), k=N, min_score=1e-3, **EXACT).to_scipy()
    assert np.allclose(whole.toarray(), TRUTH * (TRUTH >= 1e-3), rtol=0, atol=1e-10)
    assert whole.nnz == (TRUTH >= 1e-3).sum()
    some = graph.top_k_many(np.array([7, 3]), k=N, **EXACT)
    assert np.allclose(some.to_scipy().toarray(), TRUTH[[7, 3]])
    assert np.allclose(some.to_scipy(columns=[5, 0]).toarray(), TRUTH[[7, 3]][:, [5, 0]])
    square = some.to_scipy(rows=range(N)).toarray()
    assert np.allclose(square, TRUTH * np.isin(np.arange(N), [3, 7])[:, None])
    with pytest.raises(stackppr.InvalidInput, match="more than once"):
        some.to_scipy(columns=[1, 1])


def test_text_ids_and_short_rows_in_every_form(either, name):
    graph = either.create(name, [(1, 2), (1, 3), (2, 3), (2, 1), (3, 1)], bipartite=("u", "i"))
    graph.add([("u:4", "i:9")])
    asked = {"among_labels": "i", "exclude_neighbors": True, **EXACT}
    found = graph.top_k_many(["u:3", "u:4", "u:1"], **asked)
    assert found.nodes == [["i:3", "i:2"], [], ["i:1"]]
    assert found["u:3"].to_dict() == pytest.approx(graph.top_k("u:3", **asked).to_dict())
    assert found.to_dict()["u:4"] == {} and found["u:1"].best_omitted < 1e-9
    table = found.to_pandas()
    assert table[["source", "rank", "node"]].to_numpy().tolist() == [
        ["u:3", 1, "i:3"],
        ["u:3", 2, "i:2"],
        ["u:1", 1, "i:1"],
    ]
    assert found.columns == ["i:1", "i:2", "i:3"]
    assert found.to_scipy().toarray()[[0, 0, 2], [2, 1, 0]].tolist() == table["score"].tolist()
    assert "Rankings of 3 sources" in repr(found) and "i:2" in found._repr_html_()
    (batched,) = graph.batch([{"kind": "top_k_many", "sources": found.sources, **asked}])
    assert batched.nodes == found.nodes and np.allclose(batched.scores, found.scores)
    with pytest.warns(stackppr.StackpprWarning, match="'usr'"):
        nobody = graph.top_k_many(source_label="usr")
    for empty in (nobody, graph.top_k_many([])):
        assert empty.to_pandas().empty and empty.to_scipy().shape[0] == len(empty) == 0
