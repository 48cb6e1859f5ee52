"""Steering as users meet it: right answers, the very next query after an update, and bad input."""

import json

import pytest

import stackppr
from tests.storage.edgefiles.reading import command

TYPED = [
    ("a", "b", 1, "cites"),
    ("a", "b", 1, "likes"),
    ("a", "c", 1, "likes"),
    ("c", "a", 1, "cites"),
]
SECRETS = [("me", "doc"), ("me", "secret"), ("secret", "leak")]


def scores(ranking):
    return {node: round(score, 6) for node, score in ranking}


@pytest.fixture
def secrets(either, name):
    return either.create(name, SECRETS, undirected=True, labels={"private": ["secret"]})


def test_right_answers_on_a_typed_graph(either, name):
    graph = either.create(name, [])
    graph.add(TYPED)
    for source, steering, expected in [
        ("a", {}, {"a": 0.540541, "b": 0.306306, "c": 0.153153}),
        ("a", {"edge_types": ["cites"]}, {"a": 0.540541, "b": 0.459459}),
        ("a", {"edge_types": {"cites": 3, "*": 1}}, {"a": 0.540541, "b": 0.367568, "c": 0.091892}),
        ("b", {"direction": "in"}, {"a": 0.459459, "c": 0.390541, "b": 0.15}),
        ("a", {"direction": "both"}, {"a": 0.540541, "b": 0.229730, "c": 0.229730}),
    ]:
        assert scores(graph.top_k(source, **steering)) == expected
    assert list(graph.neighbors("b", direction="in")) == [("a", 1, "cites"), ("a", 1, "likes")]
    assert graph.neighbors("a", direction="both").types == ["cites", "likes"] * 2


def test_the_commands_steer(tmp_path):
    (tmp_path / "typed.csv").write_text(
        "source,target,type\n" + "".join(f"{u},{v},{edge_type}\n" for u, v, _, edge_type in TYPED)
    )
    data = "--data", tmp_path / "data"
    command("build", tmp_path / "typed.csv", *data, "--graph", "g", "--type-column", "type")
    steering = "--source", "a", "--edge-type", "cites=3", "--edge-type", "*"
    assert "0.367568" in command("query", "g", *data, *steering).stdout
    assert "0.367568" in command("query", "g", *data, *steering, "--explain", "b").stdout
    command("top-k-all", "g", *data, *steering, "--jobs", 1, "-o", tmp_path / "all.csv")
    assert "a,2,b,0.36756" in (tmp_path / "all.csv").read_text()


def test_query_takes_the_accuracy_flags_and_min_score(tmp_path):
    (tmp_path / "edges.txt").write_text("a b\nb c\nc a\n")
    data = "--data", tmp_path / "data"
    command("build", tmp_path / "edges.txt", *data, "--graph", "g")
    query = "query", "g", *data, "--source", "a", "--json", "--min-score", 0.3
    guarantee = "--epsilon", 0.01, "--delta", 0.125, "--failure-probability", 0.001
    for accuracy in (guarantee, ("--relative-stderr", 0.001)):
        assert json.loads(command(*query, *accuracy).stdout)["nodes"] == ["a", "b"]


def test_avoiding_a_label_hides_what_lies_behind_it(secrets):
    assert scores(secrets.top_k("me", avoid_labels="private")) == {"me": 0.540541, "doc": 0.459459}
    assert scores(secrets.top_k("me", exclude_labels="private"))["leak"] == 0.119158
    assert secrets.explain("leak", source="me", avoid_labels="private").paths == []
    edges = secrets.subgraph(["me", "doc", "secret"], avoid_labels="private")
    assert [{u, v} for u, v, _ in edges] == [{"me", "doc"}]


def test_the_next_query_sees_a_label_and_a_deletion(secrets):
    def reached():
        return set(secrets.top_k("me", avoid_labels=["private"]).nodes)

    assert reached() == reached() == {"me", "doc"}
    secrets.add([("doc", "note"), ("note", "plan")])
    assert reached() == {"me", "doc", "note", "plan"}
    secrets.label("private", ["note"])
    assert reached() == {"me", "doc"}
    secrets.unlabel("private", ["secret"])
    assert reached() == {"me", "doc", "secret", "leak"}
    secrets.delete_nodes(["secret"])
    assert reached() == {"me", "doc"}


def test_nodes_outside_the_projection_are_named_or_skipped(secrets):
    avoid = {"avoid_labels": "private"}
    for ask in (
        lambda: secrets.top_k("secret", **avoid),
        lambda: secrets.cluster(seeds=["me", "secret"], **avoid),
        lambda: secrets.top_k(seeds=["secret"], ignore_unknown=True, **avoid),
        lambda: secrets.single_target("secret", **avoid),
        lambda: secrets.pairs(["me"], ["secret"], **avoid),
        lambda: secrets.top_k_many(["me", "secret"], **avoid),
    ):
        with pytest.raises(stackppr.UnknownNode, match=r"'secret'.* outside the projection"):
            ask()
    skipped = "skipped 1 node.* outside the projection, such as 'secret'"
    with pytest.warns(stackppr.StackpprWarning, match=skipped):
        found = secrets.top_k(seeds={"secret": 9, "me": 1}, ignore_unknown=True, **avoid)
    assert scores(found) == {"me": 0.540541, "doc": 0.459459}
    with pytest.warns(stackppr.StackpprWarning, match=skipped):
        assert secrets.top_k_many(["me", "secret"], ignore_unknown=True, **avoid).sources == ["me"]
    with pytest.warns(stackppr.StackpprWarning, match=skipped):
        assert set(secrets.propagate([1, 2, 3, 4], **avoid).nodes) == {"me", "doc", "leak"}
    assert secrets.top_k("me", exclude=["secret", "me"], **avoid).nodes == ["doc"]


def test_a_batch_keeps_its_projections_apart(client, name):
    graph = client.create(name, [(0, 1), (1, 2)])
    directions = ["out", "in", "both"] * 5
    found = graph.batch({"kind": "top-k", "source": 1, "direction": each} for each in directions)
    assert [set(ranking.nodes) for ranking in found] == [{1, 2}, {0, 1}, {0, 1, 2}] * 5


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"edge_types": {"cites": -1}}, "edge_types: the factor of 'cites' is -1"),
        ({"edge_types": {"cites": "3"}}, "edge_types: the factor of 'cites' is '3'"),
        ({"edge_types": {"cites": 1e300}}, "edge_types: the factor of 'cites' is 1e"),
        ({"edge_types": [7]}, "edge_types: a type is text, not 7"),
        ({"edge_types": 7}, "edge_types: must be a list of types"),
        ({"edge_types": map(str, range(9000))}, "edge_types: names 9,000 types"),
        ({"direction": "up"}, "direction: .*'out', 'in' or 'both'"),
        ({"within_labels": ["absent"]}, "every node is outside .* no node has the label 'absent'"),
    ],
)
def test_bad_steering_is_named(client, name, fields, message):
    with pytest.raises(stackppr.InvalidInput, match=message):
        client.create(name, [(0, 1)]).pagerank(**fields)


def test_unknown_types_and_labels_earn_warnings(client, name):
    graph = client.create(name, [(0, 1)])
    with pytest.warns(stackppr.StackpprWarning, match="edge_types: no edge has the type 'cites'"):
        assert graph.pairs([0], [1], edge_types="cites").scores.tolist() == [[0]]
    with pytest.warns(stackppr.StackpprWarning, match="avoid_labels: no node has the label 'x'"):
        assert len(graph.subgraph([0, 1], avoid_labels="x")) == 1
