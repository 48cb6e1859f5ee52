"""Explanations, neighbours, and the filters that need several labels or other nodes' edges."""

import pytest

import stackppr

RATINGS = [(1, 2), (1, 3), (2, 3), (2, 1)]


def near(score):
    return pytest.approx(score, abs=1e-6)


@pytest.mark.parametrize("accuracy", [{}, {"tolerance": 1e-9}, {"epsilon": 1e-6}])
def test_the_explanation_of_a_recommendation(either, name, accuracy):
    graph = either.create(name, RATINGS, bipartite=("user", "item"))
    why = graph.explain("item:1", source="user:1", **accuracy)
    assert why.to_dict() == {
        "score": near(0.064963),
        "seeds": [{"node": "user:1", "score": near(0.064963)}],
        "via": [
            {"node": "item:3", "score": near(0.041495)},
            {"node": "item:2", "score": near(0.023468)},
        ],
        "paths": [{"nodes": ["user:1", "item:3", "user:2", "item:1"], "score": near(0.011515)}],
    }
    assert (why.stderr is None) == bool(accuracy)
    assert "user:1 > item:3 > user:2 > item:1" in repr(why)
    assert why.to_pandas()["part"].tolist() == ["seed", "via", "via", "path"]


def test_explanations_take_seeds_and_batches_and_name_bad_input(client, name):
    graph = client.create(name, [(0, 1), (1, 2), (3, 2), (4, 0)])
    seeds = {0: 3, 3: 1}
    why, unreachable = graph.batch(
        {"kind": "explain", "seeds": seeds, "target": target, "k": 1} for target in (2, 4)
    )
    assert why.score == near(graph.single_source(seeds=seeds).to_dict()[2])
    assert [seed["node"] for seed in why.seeds] == [0]
    assert unreachable.to_dict() == {"score": 0, "seeds": [], "via": [], "paths": []}
    with pytest.raises(stackppr.UnknownNode, match=r"target: .* 9"):
        graph.explain(9, source=0)
    with pytest.raises(stackppr.InvalidInput, match="source or seeds"):
        graph.explain(2)


def test_required_labels_and_other_nodes_neighbours_trim_a_ranking(client, name):
    labels = {"comedy": [1, 2, 3, 4], "stock": [2, 3, 4, 5], "new": [1, 3, 4], "adult": [4]}
    graph = client.create(
        name, [(0, v) for v in range(1, 6)] + [(9, 2), (8, 5), (5, 0)], labels=labels
    )

    def kept(**filters):
        (row,) = graph.top_k_many([0], **filters).nodes
        assert graph.top_k(0, **filters).nodes == row
        return set(row)

    assert kept(require_labels=["comedy", "stock"]) == {2, 3, 4}
    assert kept(require_labels="stock", among_labels="new", exclude_labels="adult") == {3}
    assert kept(exclude_neighbors_of=[9, 8], exclude=[1]) == {0, 3, 4}
    with pytest.warns(stackppr.StackpprWarning, match="require_labels: .* 'absent'"):
        assert kept(require_labels=["comedy", "absent"]) == set()
    with pytest.raises(stackppr.UnknownNode, match="exclude_neighbors_of"):
        kept(exclude_neighbors_of=[77])


def test_neighbours_come_in_pages_and_in_any_direction(either, name):
    graph = either.create(name, [("a", "b", 2), ("a", "c", 1), ("c", "a", 4), ("d", "a", 1)])
    assert list(graph.neighbors("a")) == [("b", 2, ""), ("c", 1, "")]
    assert graph.neighbors("a", direction="in").to_dict() == {"c": 4, "d": 1}
    page = graph.neighbors("a", direction="both", offset=1, limit=1)
    assert (page.to_dict(), page.total) == ({"c": 5}, 3)
    assert list(graph.neighbors("b")) == []
    with pytest.raises(stackppr.InvalidInput, match="direction"):
        graph.neighbors("a", direction="up")
    with pytest.raises(stackppr.UnknownNode):
        graph.neighbors("z")
