import time

import numpy as np
import pytest

from indexer.errors import InvalidInput, TooLarge
from indexer.graph.edge_types import MAX_TYPES
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.graph.recency import FLOOR, parse_half_life, parse_time
from indexer.index import Index, IndexSettings
from indexer.updates.plan import Changes, UpdateCounts
from indexer.verification import check_against_fresh_build
from storage.snapshots import snapshot
from storage.state import GraphState
from tests.indexer.updates.test_updates import apply_in_groups, change, graph_of

DAY = 86_400
SETTINGS = IndexSettings(forests=2)


def typed_weights(index):
    """Each (u, v, type) → its weight as of the latest event."""
    edges = index.edges()
    count = len(edges.sources)
    ends = zip(edges.ids.names(edges.sources), edges.ids.names(edges.targets), strict=True)
    pairs = [pair if edges.directed else sorted(pair) for pair in ends]
    types = [""] * count if edges.types is None else [edges.type_names[t] for t in edges.types]
    weights = [1] * count if edges.weights is None else edges.weights.tolist()
    return {(*pair, t): w for pair, t, w in zip(pairs, types, weights, strict=True)}


def decaying(half_life=DAY, directed=True):
    return Index.build(EdgeList(directed=directed, half_life=half_life), SETTINGS)


def reloaded(index, folder):
    draft = snapshot.Draft(folder)
    draft.put(GraphState(index))
    return snapshot.read(folder, draft.finish(0)).index


def test_two_nodes_are_joined_once_for_each_type_and_queries_see_the_sum():
    index = graph_of(["ab"])
    assert index.types is None and index.edge_types() == {"": 1}
    counts = change(index, insert=[("a", "b", 2, "cites")], add=[("a", "b", 0.5, "likes")] * 2)
    assert counts == UpdateCounts(inserted=2)
    assert index.edge_types() == {"": 1, "cites": 1, "likes": 1}
    assert index.graph.strength[0] == 4
    counts = change(index, delete=[("a", "b", "cites"), ("a", "b", "unknown")])
    assert counts == UpdateCounts(deleted=1, absent=1)
    assert change(index, delete=["ab", "ab"]) == UpdateCounts(deleted=2, absent=1)
    assert (index.edge_types(), index.graph.arcs) == ({}, 0)


@pytest.mark.parametrize(("weights", "repeated"), [(None, 1), (np.array([1.0, 2, 1, 0]), 3)])
def test_a_build_merges_repeats_of_a_type_and_forgets_unused_types(weights, repeated):
    edges = EdgeList(
        NodeIds(["a", "b"]),
        np.array([0, 1, 0, 0]),
        np.array([1, 0, 1, 1]),
        weights,
        directed=False,
        types=np.array([2, 2, 1, 1], np.uint16),
        type_names=["unused", "", "likes"],
    )
    index = Index.build(edges, SETTINGS)
    assert typed_weights(index) == {("a", "b", ""): 1, ("a", "b", "likes"): repeated}
    assert index.types.names == ["", "likes"]


def test_types_are_limited_and_a_rebuild_frees_those_that_are_unused():
    index = graph_of([("a", "b", 1, str(number)) for number in range(MAX_TYPES - 1)])
    with pytest.raises(TooLarge, match="4,096 edge types"):
        change(index, insert=[("a", "c", 1, "one more")])
    assert change(index, delete=["ab"]).deleted == MAX_TYPES - 1
    rebuilt = Index.bare(index.edges(), SETTINGS)
    assert change(rebuilt, insert=[("a", "c", 1, "one more")]).inserted == 1


def random_request(rng, day):
    def edges(*more):
        return [(*rng.integers(9, size=2).tolist(), *more) for _ in range(rng.integers(3))]

    def some_type():
        return str(rng.choice(["", "x", "y", "z"]))

    return Changes(
        delete_nodes=rng.integers(9, size=int(rng.random() < 0.1)).tolist(),
        delete=edges() + edges(some_type()),
        insert=edges(float(rng.integers(3)), some_type()),
        add=edges(0.7, some_type()) + edges() + edges(1.5, some_type()),
        time=float(day - rng.random()) * DAY,
    )


def follow(model, request, directed):
    """The model holds each weight as of time 0, which is exact while nothing reaches the floor."""

    def key(edge, edge_type):
        return (*(edge[:2] if directed else sorted(edge[:2])), edge_type)

    growth = 2 ** (request.time / DAY)
    model = {edge: w for edge, w in model.items() if not {*edge[:2]} & {*request.delete_nodes}}
    for edge in request.delete:
        for edge_type in edge[2:] or ("", "x", "y", "z"):
            model.pop(key(edge, edge_type), None)
    for edge in request.insert:
        model[key(edge, edge[3])] = edge[2] * growth
    for edge in request.add:
        amount, edge_type = edge[2:] or (1, "")
        model[key(edge, edge_type)] = model.get(key(edge, edge_type), 0) + amount * growth
    return {edge: weight for edge, weight in model.items() if weight}


@pytest.mark.parametrize("directed", [True, False])
def test_typed_events_follow_a_model_alone_together_and_across_a_snapshot(directed, tmp_path):
    rng = np.random.default_rng(3)
    alone, together = decaying(directed=directed), decaying(directed=directed)
    model, requests, counts, latest = {}, [], [], -np.inf
    for step, day in enumerate(np.linspace(0, 36, 120)):
        requests.append(random_request(rng, day))
        update = alone.plan(requests[-1])
        alone.apply(update)
        counts.append(update.counts)
        model = follow(model, requests[-1], directed)
        if requests[-1].insert or requests[-1].add:
            latest = max(latest, requests[-1].time)
        expected = {edge: weight / 2 ** (latest / DAY) for edge, weight in model.items()}
        assert typed_weights(alone) == pytest.approx(expected, rel=1e-12, abs=0)
        assert sum(each.inserted - each.deleted for each in counts) == len(model)
        assert sum(alone.edge_types().values()) == len(model)
        if step % 10 == 0 or update.shrink != 1:
            check_against_fresh_build(alone)
        if step == 70:
            alone = reloaded(alone, tmp_path)
    assert alone.recency.origin > 30 * DAY
    assert apply_in_groups(together, [request.checked() for request in requests]) == counts
    assert typed_weights(together) == typed_weights(alone)


@pytest.mark.parametrize("edge_type", ["", "saw"])
def test_old_edges_stay_at_the_floor_until_a_rebuild_drops_them(edge_type):
    index = decaying()
    change(index, add=[("dormant", "a", 5, edge_type)], time=0)
    change(index, add=[("active", "a", 1, edge_type)], time=5000 * DAY)
    change(index, add=[("dormant", "b", 1, edge_type)], time=DAY)
    assert list(typed_weights(index).values()) == [FLOOR, FLOOR, 1]
    check_against_fresh_build(index)
    rebuilt = Index.bare(index.edges(drop_below=0.01), SETTINGS)
    assert typed_weights(rebuilt) == {("active", "a", edge_type): 1}
    assert (rebuilt.graph.nodes, rebuilt.recency.latest) == (4, 5000 * DAY)


def test_faded_edges_keep_their_ratios_in_a_copy_of_the_graph():
    index = decaying()
    change(index, add=[("dormant", "a", 8), ("dormant", "b", 1)], time=0)
    for day in (32, 47):  # the origin moves with the first event only
        change(index, add=[("active", "a", 1)], time=day * index.recency.half_life)
    assert sorted(index.edges().weights)[:2] == [2.0**-47, 2.0**-44]
    assert len(index.edges(drop_below=2.0**-45).sources) == 2


def test_an_event_can_be_taken_back_after_the_origin_has_moved():
    index = decaying()
    change(index, add=["ab"], time=1000.5)
    change(index, add=["ac"], time=20.3 * DAY)
    assert change(index, add=[("a", "b", -1)], time=1000.5).deleted == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"time": time.time() * 1000}, "future.*milliseconds"),
        ({"time": "9999-01-01"}, "future"),
        ({"time": "yesterday"}, "'yesterday' is not a time"),
        ({"time": True}, "not a time"),
        ({"time": "nan"}, "not a time"),
        ({"time": -1e300}, "not a time"),
        ({"insert": [("a", "b", 1, 7)]}, r"insert\[0\].*a type is text"),
        ({"delete": [("a", "b", 1.0)]}, r"delete\[0\].*a type is text"),
        ({"insert": [("a", "b", 1, "x" * 513)]}, "512 characters"),
        ({"insert": [("a", "b", 1e150)], "time": 3 * DAY}, "insert: .*would weigh"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value,
)
def test_bad_types_and_times_are_named_and_change_nothing(fields, message):
    index = decaying()
    change(index, add=["ab"], time=0)
    with pytest.raises(InvalidInput, match=message):
        change(index, add=["ac"], **fields)
    assert (typed_weights(index), index.recency.latest) == ({("a", "b", ""): 1}, 0)


def test_a_time_needs_a_half_life():
    with pytest.raises(InvalidInput, match="no half-life"):
        change(graph_of(["ab"]), add=["ab"], time=0)


def test_times_and_half_lives_are_read_in_their_usual_forms():
    forms = [DAY, "86400", "1970-01-02", "1970-01-02T00:00:00Z", "1970-01-02 01:00+01:00"]
    assert set(map(parse_time, forms)) == {DAY}
    assert set(map(parse_half_life, [DAY, "86400s", "1440m", "24h", "1d", 8.64e4])) == {DAY}
    for bad in ("0", "-1d", "1 month", "1.2.3", None):
        with pytest.raises(InvalidInput, match="half_life"):
            parse_half_life(bad)
