"""Added weights, labels, deleted nodes, types and times, through the client."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import stackppr


def test_each_change_has_a_shorthand(either, name):
    graph = either.create(name, [(1, 2), (2, 3)])
    graph.add(pd.DataFrame({"source": [1, 2], "target": [2, 3], "weight": [2.5, -1]}))
    assert graph.subgraph([1, 2, 3]).to_dict() == {(1, 2): 3.5}
    assert graph.label("odd", np.array([1, 3, 5])).new_nodes == 1
    assert graph.unlabel("odd", {3}).unlabelled == 1
    assert graph.delete_nodes(iter([5, 6])).deleted_nodes == 1
    assert graph.info().labels == {"odd": 1} and graph.nodes(label="odd") == [1]
    assert graph.node(np.int32(1)) == stackppr.NodeInfo(1, ["odd"], 1, 4)
    assert graph.pagerank(exclude_labels="odd").nodes == [2, 3]
    with pytest.raises(stackppr.UnknownNode):
        graph.node(5)


def test_an_addition_whose_answer_is_lost_counts_once(connect, proxy, name):
    graph = connect(proxy.url).create(name, [("a", "b")])
    proxy.faults = ["lose"]
    assert graph.add([("a", "b", 2)]).replayed
    assert graph.subgraph(["a", "b"]).to_dict() == {("a", "b"): 3}


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"add": [("a", "b", float("nan"))]}, "add: numbers must be finite"),
        ({"add": ("a", "b")}, r"add\[0\]"),
        ({"delete_nodes": "ab"}, "delete_nodes must be a list"),
        ({"label": ["a"]}, "label: give a dict"),
        ({"label": {1: ["a"]}}, "label: give a dict"),
        ({"unlabel": {"item": "ab"}}, r"unlabel\['item'\] must be a list"),
    ],
)
def test_bad_changes_are_named_before_they_are_sent(proxy, changes, named):
    with pytest.raises(stackppr.InvalidInput, match=named):
        stackppr.Client(proxy.url).graph("g").update(insert=[("a", "c")], **changes)
    assert proxy.seen == []


def test_a_bipartite_graph_is_updated_in_the_ids_that_it_was_made_from(either, name):
    graph = either.create(name, [(1, 2), (1, 3), (2, 3)], bipartite=("user", "item"))
    assert graph.add([(1, 4)]).new_nodes == 1
    assert graph.subgraph(["user:1", "item:4"]).to_dict() == {("user:1", "item:4"): 1}
    with pytest.raises(stackppr.InvalidInput, match="item:3"):
        graph.label("sold-out", [3])
    assert graph.info().nodes == 5


@pytest.mark.parametrize(
    "node", [int, "é{}".format, '"{}'.format], ids=["integers", "text", "quotes"]
)
def test_a_large_update_gives_what_small_ones_do(server, name, node):
    rng = np.random.default_rng(0)
    ends = [tuple(map(node, pair)) for pair in rng.integers(20, size=(600, 2)).tolist()]
    changes = {
        "insert": [edge if place % 2 else (*edge, 3, "x") for place, edge in enumerate(ends[:400])],
        "add": [(*edge, 0.5) for edge in ends[200:]],
        "delete": [edge if place % 2 else (*edge, "x") for place, edge in enumerate(ends[:300])],
    }
    with stackppr.Client(server.url) as client:
        large, small = client.create(name), client.create(f"{name}-small")
        for field, edges in changes.items():
            large.update(**{field: edges}, label={field: [node(0)]})
            for first in range(0, len(edges), 100):
                small.update(**{field: edges[first : first + 100]}, label={field: [node(0)]})
        nodes = [node(number) for number in range(20)]
        assert large.subgraph(nodes).to_dict() == small.subgraph(nodes).to_dict()
        assert large.info().edge_types == small.info().edge_types
        assert large.info().labels == {"insert": 1, "add": 1, "delete": 1}


def test_types_come_from_rows_or_from_a_column(either, name):
    graph = either.create(name)
    graph.update(insert=[["a", "b", 1, "cites"], ["a", "b", 1, "likes"]])
    table = pd.DataFrame({"source": ["a", "c"], "how": ["likes", "cites"], "target": ["c", "a"]})
    graph.add(table, type_column="how")
    assert (graph.info().edges, graph.info().edge_types) == (4, {"cites": 2, "likes": 2})
    scores = graph.top_k("a", tolerance=1e-9).to_dict()
    assert scores == pytest.approx({"a": 0.540541, "b": 0.306306, "c": 0.153153}, abs=1e-6)
    assert graph.update(delete=[("a", "b", "likes"), ("c", "a", 1.0)]).deleted == 2
    assert graph.info().edge_types == {"cites": 1, "likes": 1}


def test_events_fade_by_their_times_and_a_rebuild_drops_the_faded(either, name):
    day_60 = datetime(1970, 3, 2, tzinfo=UTC)
    events = pd.DataFrame({"source": "a", "target": ["b", "c"], "when": [0, 60 * 86_400]})
    graph = either.create(name, events, half_life="30d", time_column="when")
    scores = graph.top_k("a", tolerance=1e-12).to_dict()
    assert scores["c"] / scores["b"] == pytest.approx(4)
    graph.add([("a", "b")], time=day_60)
    scores = graph.top_k("a", tolerance=1e-12).to_dict()
    assert scores["b"] / scores["c"] == pytest.approx(1.25)

    graph.add([("a", "d")], time=np.datetime64("1970-04-01"))
    assert (graph.info().half_life, graph.info().latest_time) == (30 * 86_400, 90 * 86_400)
    weights = {("a", "b"): 0.625, ("a", "c"): 0.5, ("a", "d"): 1}
    assert graph.subgraph([*"abcd"]).to_dict() == pytest.approx(weights)
    assert "c" in graph.top_k("a").nodes
    graph.rebuild(drop_below=0.6)
    del weights["a", "c"]
    assert graph.subgraph([*"abcd"]).to_dict() == pytest.approx(weights)
    assert graph.top_k("a").to_dict().get("c", 0) == 0


def test_a_dormant_user_is_still_recommended_what_they_have_not_seen(server, name):
    with stackppr.Client(server.url) as client:
        graph = client.create(name, bipartite=("user", "item"), half_life="7d")
        graph.add([("dormant", "old"), ("active", "old")], time="2001-01-01")
        graph.add([("active", "new")])
        ranking = graph.top_k("user:dormant", among_labels=["item"], exclude_neighbors=True)
        assert ranking.nodes == ["item:new"]
