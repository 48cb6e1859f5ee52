import math

import numpy as np
import pytest

from indexer.errors import InvalidInput, TooLarge
from indexer.graph.edges import EdgeList
from indexer.graph.labels import MAX_LABELS
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from indexer.updates.plan import Changes, UpdateCounts, plan_group


def change(index, **fields):
    update = index.plan(Changes(**fields))
    index.apply(update)
    return update.counts


def apply_in_groups(index, requests):
    counts = []
    while len(counts) < len(requests):
        update = plan_group(index, requests[len(counts) :])
        index.apply(update)
        counts += update.request_counts
    return counts


def graph_of(edges, directed=True, kinds=None):
    index = Index.build(EdgeList(directed=directed, kinds=kinds), IndexSettings(forests=2))
    change(index, insert=edges)
    return index


def contents(index):
    """Nodes, weights and labels, all by id."""
    edges = index.edges()
    ends = zip(*map(edges.ids.names, (edges.sources, edges.targets)), strict=True)
    pairs = [pair if edges.directed else tuple(sorted(pair)) for pair in ends]
    weights = [1] * len(pairs) if edges.weights is None else edges.weights.tolist()
    labels = {name: set(edges.ids.names(nodes)) for name, nodes in edges.labels.items()}
    return set(edges.ids.array.tolist()), dict(zip(pairs, weights, strict=True)), labels


def test_a_deleted_node_counts_nowhere():
    index = graph_of(["ab", "ba", ("b", "doc"), ("doc", "a")])
    change(index, label={"text": ["doc"]})
    counts = change(index, delete_nodes=["doc", "never"])
    assert counts == UpdateCounts(deleted=2, deleted_nodes=1, absent_nodes=1)
    assert contents(index) == ({"a", "b"}, {("a", "b"): 1, ("b", "a"): 1}, {})
    assert (index.graph.nodes, index.graph.edges, index.graph.dead_ends) == (2, 2, 0)
    assert index.ids.lookup(["a", "doc", ""]).tolist() == [0, -1, -1]


def test_an_id_can_be_used_again_in_the_request_that_deletes_it():
    index = graph_of(["ab", "bc", "ca"])
    change(index, label={"old": ["b"]})
    change(index, delete_nodes=["b"], delete=["ab"], add=["ab"], label={"new": ["b"]})
    assert contents(index) == ({*"abc"}, {("a", "b"): 1, ("c", "a"): 1}, {"new": {"b"}})


def test_amounts_add_up():
    index = graph_of(["ab", "ac"])
    change(index, add=["ab"] * 3)
    assert contents(index)[1] == {("a", "b"): 4, ("a", "c"): 1}
    index = graph_of([("a", "b", 2)], directed=False)
    change(index, add=["ab", "ba"])
    assert contents(index)[1] == {("a", "b"): 4}


def test_both_directions_of_an_undirected_edge_are_one_addition():
    index = graph_of([("a", "b", 1)], directed=False)
    assert change(index, add=[("a", "b", -2), ("b", "a", 3)]) == UpdateCounts(updated=1)
    assert change(index, add=[("x", "y", 1), ("y", "x", -1)]) == UpdateCounts(absent=1)
    assert contents(index) == ({"a", "b"}, {("a", "b"): 2}, {})


def test_amounts_are_summed_exactly_and_rounded_once():
    rng = np.random.default_rng(2)
    ties = [[1, 2**-53, 2**-110], [1, 2**-53, -(2**-110)], [1, 2**-53], [1 + 2**-52, 2**-53]]
    spread = (rng.normal(1, 1, 12) * 2.0 ** rng.integers(-60, 60, 12) for _ in range(300))
    amounts = [each for each in [*ties, *map(np.ndarray.tolist, spread)] if math.fsum(each) > 0]
    index = graph_of([])
    change(index, add=[(0, node, x) for node, each in enumerate(amounts) for x in each])
    assert contents(index)[1] == {(0, node): math.fsum(each) for node, each in enumerate(amounts)}


@pytest.mark.parametrize("count", [1, 16, 100])
def test_a_label_ends_with_the_last_of_its_nodes(count):
    index = graph_of([(node, node + 1) for node in range(120)])
    change(index, label={"gone": list(range(count)), "kept": [0, 120]})
    change(index, delete_nodes=list(range(count)))
    assert index.labels.counts() == {"kept": 1}
    change(index, insert=[(200, 201)], label={"new": [120]})
    assert contents(index)[2] == {"kept": {120}, "new": {120}}


@pytest.mark.parametrize(
    "fields",
    [
        {"label": {str(number): [0] for number in range(500)}},
        {"add": [(0, 1)]},
        {"add": [(0, 1, 1, "first type")]},
        {"insert": [(0, node) for node in range(20_000, 60_000)]},
    ],
    ids=["labels", "first weight", "first type", "growth and packing"],
)
def test_an_update_states_its_memory_before_it_is_applied(fields):
    nodes = np.arange(20_000)
    edges = EdgeList(NodeIds(nodes), nodes.repeat(4), np.arange(80_000) % 20_000)
    index = Index.bare(edges, IndexSettings())
    assert index.plan(Changes(insert=[(0, 9)])).nbytes < 1000
    before = index.nbytes
    update = index.plan(Changes(**fields))
    index.apply(update)
    gained = index.nbytes - before
    assert 500_000 < gained <= update.nbytes < 10 * gained


def test_a_weight_that_falls_to_rounding_is_no_edge_and_brings_no_nodes():
    index = graph_of([("a", "b", 0.1), ("b", "c", 1e9 + 1)])
    change(index, add=[("a", "b", 0.2)])
    counts = change(index, add=[("a", "b", -0.3), ("b", "c", -1e9), ("x", "y", -1)])
    assert counts == UpdateCounts(updated=1, deleted=1, absent=1)
    assert contents(index) == ({*"abc"}, {("b", "c"): 1}, {})


def test_later_nodes_of_a_bipartite_graph_get_their_kind():
    index = graph_of([("user:1", "item:2")], False, ("user", "item"))
    counts = change(index, add=[("user:2", "users")], label={"item": ["item:3", "users"]})
    assert (counts.new_nodes, counts.labelled) == (3, 1)
    assert index.labels.counts() == {"item": 3, "user": 2}
    assert index.edges().kinds == ("user", "item")


def test_numbering_does_not_depend_on_the_order_of_labels_in_a_request():
    for labels in ({"x": ["a"], "y": ["b"]}, {"y": ["b"], "x": ["a"]}):
        change(index := graph_of([]), label=labels)
        assert index.ids.array.tolist() == ["a", "b"]


def test_an_emptied_graph_takes_either_kind_of_id():
    index = graph_of([(1, 2)])
    change(index, delete_nodes=[1, 2], insert=["ab"])
    assert contents(index) == ({"a", "b"}, {("a", "b"): 1}, {})
    change(index, delete_nodes=["a", "b"])
    assert contents(index) == (set(), {}, {})
    change(index, insert=[("7", 8)])
    assert (contents(index)[0], index.graph.n) == ({7, 8}, 2)


@pytest.mark.parametrize(
    "fields,message",
    [
        ({"add": [(1, 2, math.nan)]}, r"add\[0\].*finite"),
        ({"add": [(1, 2, -math.inf)]}, "finite"),
        ({"add": [(1, 2, 10**400)]}, "finite"),
        ({"add": [(1, 2, True)]}, "finite"),
        ({"add": [(1, 2, 1e150)] * 2}, "would weigh 2e"),
        ({"add": [(1,)]}, "an edge is"),
        ({"add": [(1, "x")]}, "ids are integers"),
        ({"label": {"": [1]}}, "1 to 128 characters"),
        ({"unlabel": {"x" * 129: [1]}}, "unlabel: .*1 to 128 characters"),
        ({"label": {"a\0": [1]}}, "NUL"),
        ({"label": {"a": [1.5]}}, "an id is"),
        ({"label": {"a": "12"}}, "a list of ids"),
        ({"label": {str(i): [1] for i in range(MAX_LABELS + 1)}}, "at most 1,024 labels"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(fields, message):
    index = graph_of([(1, 2), (2, 3)])
    before = contents(index)
    with pytest.raises((InvalidInput, TooLarge), match=message):
        change(index, delete_nodes=[3], insert=[(4, 5)], **fields)
    assert contents(index) == before


def test_labels_that_a_request_ends_make_room_for_its_new_ones():
    index = graph_of([(1, 2)])
    change(index, label={str(i): [1 + (i == 0)] for i in range(MAX_LABELS)})
    change(index, delete_nodes=[2], unlabel={"1": [1]}, label={"a": [1], "b": [1]})
    assert len(index.labels.of(0)) == len(index.labels.bits[index.labels.bits > 0]) == MAX_LABELS


def random_changes(rng, name, spread=1):
    def nodes(most):
        return [name(node) for node in rng.integers(30, size=rng.integers(most + 1)).tolist()]

    def edges(*values):
        return [(u, v, *values) for u, v in zip(nodes(9), nodes(9), strict=False)]

    fields = {
        "delete": edges(),
        "insert": edges(*[float(rng.lognormal(0, spread))] * (rng.random() < 0.1)),
        "add": edges(float(rng.integers(-2, 3))) * 2 if rng.random() < 0.3 else [],
    }
    if rng.random() < 0.3:
        labels = [{str(rng.integers(4)): nodes(5)} for _ in range(2)]
        fields |= {"delete_nodes": nodes(4), "unlabel": labels[0], "label": labels[1]}
    return Changes(**fields)


def follow(model, changes, directed):
    nodes, weights, labels = model

    def pair(edge):
        return tuple(edge[:2] if directed else sorted(edge[:2]))

    nodes = nodes - set(changes.delete_nodes)
    weights = {ends: w for ends, w in weights.items() if nodes.issuperset(ends)}
    labels = {name: members & nodes for name, members in labels.items()}
    weights |= {pair(edge): 0 for edge in changes.delete}
    weights |= {pair(edge): (*edge, 1)[2] for edge in changes.insert}
    for ends in set(map(pair, changes.add)):
        weights[ends] = weights.get(ends, 0) + sum(e[2] for e in changes.add if pair(e) == ends)
    weights = {ends: w for ends, w in weights.items() if w > 0}
    for name, members in changes.unlabel.items():
        labels[name] = labels.get(name, set()) - set(members)
    for name, members in changes.label.items():
        labels[name] = labels.get(name, set()) | set(members)
    nodes = nodes.union(*weights, *labels.values(), *(edge[:2] for edge in changes.insert))
    return nodes, weights, {name: members for name, members in labels.items() if members}


@pytest.mark.parametrize("name", [lambda i: i * i - 5, lambda i: "é" * (i % 4) + f"n{i}"])
@pytest.mark.parametrize("directed", [True, False])
def test_requests_follow_a_model_alone_or_together(directed, name):
    rng, model = np.random.default_rng(5), (set(), {}, {})
    alone, together = graph_of([], directed), graph_of([], directed)
    requests, counts = [], []
    for _ in range(300):
        changes, edges = random_changes(rng, name), alone.graph.edges
        alone.apply(update := alone.plan(changes))
        model = follow(model, changes, directed)
        assert contents(alone) == model
        assert alone.graph.edges == len(model[1]) == edges + update.counts[0] - update.counts[2]
        assert alone.labels.counts() == {label: len(nodes) for label, nodes in model[2].items()}
        live = alone.ids.alive()
        assert alone.graph.dead_ends == np.count_nonzero(alone.graph.degree[live] == 0)
        arriving = dict.fromkeys(model[0], 0)
        for (u, v), weight in model[1].items():
            for node in {v} if directed else {u, v}:
                arriving[node] += weight
        expected = [arriving[node] or 1 for node in alone.ids.names(live)]
        assert alone.graph.in_strength[live] == pytest.approx(expected)
        requests.append(changes.checked())
        counts.append(update.counts)
    assert apply_in_groups(together, requests) == counts
    assert contents(together) == model
    assert together.ids.array.tolist() == alone.ids.array.tolist()
    assert alone.graph.n <= 30


@pytest.mark.parametrize("ids", [np.arange(5, 900), np.arange(900) ** 3 - 2**62, [*"aé🙂", "7"]])
def test_ids_are_found_in_any_spelling(ids):
    table, everything = NodeIds(ids), list(range(len(ids)))
    listed = table.array.tolist()
    for spelling in (ids, listed, list(map(str, listed))):
        assert table.lookup(spelling).tolist() == everything
    strangers = ["", "07", "+7", " 7", "7.0", "a\0é", "\ud800", 2**70, "a" * 70_000, 4]
    assert table.lookup([*strangers, listed[1]]).tolist() == [-1] * len(strangers) + [1]
    assert table.lookup([]).tolist() == table.names(np.empty(0, np.uint32)) == []
