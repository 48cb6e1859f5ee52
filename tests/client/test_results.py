"""Results behave as the Python, pandas and matplotlib objects that users take them for."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import stackppr


def ranking_of(nodes):
    scores = 0.5 ** np.arange(1, len(nodes) + 1)
    accuracy = {"kind": "estimate", "best_omitted": 0.001}
    fields = {"nodes": nodes, "scores": scores, "stderr": scores / 100, "accuracy": accuracy}
    fields |= {"alpha": 0.15, "damping": 0.85, "method": "fora", "warnings": []}
    return stackppr.Ranking(**fields, version=0, elapsed_ms=1)


@pytest.fixture
def ranking():
    return ranking_of(["Valjean", "Marius", "Cosette"])


def test_nodes_are_looked_up_by_id(ranking):
    assert "Marius" in ranking
    assert "Javert" not in ranking
    assert ranking["Marius"] == ranking.get("Marius") == 0.25
    assert (ranking.rank("Marius"), ranking.rank("Javert")) == (2, None)
    assert ranking.get("Javert", 0) == 0
    with pytest.raises(KeyError, match="Javert"):
        ranking["Javert"]


def test_an_integer_in_brackets_is_a_position_even_among_integer_ids():
    ranking = ranking_of([7, 0])
    assert ranking[0] == (7, 0.5)
    assert ranking.get(0) == ranking[-1].score == 0.25
    assert all(spelling in ranking for spelling in (7, "7", np.int64(7)))
    assert 1 not in ranking
    with pytest.raises(IndexError, match=r"get\(7\)"):
        ranking[7]


def test_a_slice_is_a_ranking_that_bounds_what_it_dropped(ranking):
    assert ranking[:2].to_dict() == {"Valjean": 0.5, "Marius": 0.25}
    assert ranking[:2].best_omitted == pytest.approx(0.125 * 1.03)
    assert ranking[:9].best_omitted == 0.001
    assert "Cosette" not in ranking[:2]
    assert [node for node, _ in reversed(ranking)] == ranking.nodes[::-1]


def test_pairs_dicts_and_arrays_are_made_as_before(ranking):
    assert repr(list(ranking)[:1]) == "[('Valjean', 0.5)]"
    assert ("Marius", 0.25) in ranking
    assert ("Marius", 0.5) not in ranking
    assert dict(ranking) == dict(ranking.items()) == dict(pickle.loads(pickle.dumps(ranking)))
    assert np.asarray(ranking).tolist() == pd.Series(ranking).tolist() == [0.5, 0.25, 0.125]


def test_a_data_frame_keeps_the_ids(ranking):
    assert pd.DataFrame(ranking).to_dict("list") == {
        "node": ranking.nodes,
        "score": [0.5, 0.25, 0.125],
    }
    assert pd.DataFrame(ranking_of([7, 0]))["node"].dtype == np.int64
    assert pd.DataFrame(ranking[:0]).empty


def test_a_plot_has_the_best_at_the_top_and_names_as_text():
    axes = ranking_of(["$\\nonsense$", 7, "cut"]).plot(2, ax=Figure().subplots(), color="gray")
    axes.figure.savefig(io.BytesIO(), format="svg")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["$\\nonsense$", "7"]
    assert [bar.get_width() for bar in axes.patches] == [0.5, 0.25]
    assert axes.yaxis_inverted()


def test_a_ranking_serves_as_nodes_and_as_seeds_and_edges_make_data_frames(client, name):
    graph = client.create(name, [("a", "b", 2), ("b", "c", 1), ("c", "d", 1)])
    best = graph.top_k("a", k=2, tolerance=1e-9)
    again, by_dict = (graph.top_k(seeds=s, tolerance=1e-9) for s in (best, best.to_dict()))
    assert again.to_dict() == by_dict.to_dict()
    assert graph.top_k("a", exclude=best).nodes == ["c", "d"]
    edges = graph.subgraph(best)
    assert ("a", "b") in edges
    assert ("b", "c") not in edges
    for result in (edges, graph.neighbors("a")):
        assert pd.DataFrame(result).equals(result.to_pandas())


def test_data_frames_of_many_sources_and_of_pairs_keep_the_ids(client, name):
    graph = client.create(name, [(7, 0), (0, 5)])
    many, pairs = graph.top_k_many([7, 0]), graph.pairs([7, 0], [5, 7, 0])
    frame = pd.DataFrame(many)
    assert frame["source"].tolist() == [7, 0]
    assert [ranking.nodes for ranking in frame["ranking"]] == [[7, 0, 5], [0, 5]]
    table = pd.DataFrame(pairs).pivot(index="source", columns="target", values="score")
    assert table.loc[[7, 0], [5, 7, 0]].equals(pairs.to_pandas())
    for result in (many, pairs):
        assert np.array_equal(np.asarray(result), result.scores)
        assert not np.shares_memory(np.array(result), result.scores)


def test_an_unknown_node_has_the_servers_suggestions(client, name):
    graph = client.create(name, [("TP53", "MDM2")])
    with pytest.raises(stackppr.UnknownNode) as caught:
        graph.top_k("tp53")
    assert pickle.loads(pickle.dumps(caught.value)).suggestions == ["TP53"]
    with pytest.raises(stackppr.UnknownNode) as caught:
        graph.top_k("unlike any")
    assert caught.value.suggestions == []
