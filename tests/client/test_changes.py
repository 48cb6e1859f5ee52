"""Added weights, labels and deleted nodes, through the client."""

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
