"""The error for an unknown id names the ids that were probably meant."""

from types import SimpleNamespace

import pytest

from app.service.kinds import suggestions
from indexer.graph.nodes import NodeIds
from tests.servers import refusal

IDS = ["TP53", "Valjean", "Jean_Prouvaire", "Star Wars (1977)", "iPhoneXS", "user:12", "secret"]


@pytest.fixture(scope="module")
def error_for(server):
    server.create("spelled", [(node, "hub") for node in IDS], delimiter="\t", header=False)
    server.post("spelled", "edges", label={"private": ["secret"]})
    server.create("rated", [(1, 2), (2, 3)], bipartite="user,item")
    server.create("numbered", [(7, 8)])

    def error_for(source, graph="spelled", **fields):
        answer = server.http.post(f"/v1/graphs/{graph}/top-k", json={"source": source, **fields})
        return refusal(answer, 404, "unknown_node")

    return error_for


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("tp53", "TP53"),
        (" Valjean\n", "Valjean"),
        ("Valjaen", "Valjean"),
        ("valjan", "Valjean"),
        ("jean prouvaire", "Jean_Prouvaire"),
        ("star wars", "Star Wars (1977)"),
        ("IPHONEXS", "iPhoneXS"),
    ],
)
def test_a_near_match_is_suggested(error_for, typed, meant):
    assert error_for(typed).endswith(f"no node {typed!r}; did you mean {meant!r}?")


@pytest.mark.parametrize("typed", ["user:13", "user:1", "Napoleon", "", "\0", "(", "x" * 5000])
def test_other_ids_are_not_suggested(error_for, typed):
    assert "did you mean" not in error_for(typed)


def test_a_missing_kind_and_a_padded_number_are_suggested(error_for):
    assert error_for(2, "rated").endswith("did you mean 'user:2' or 'item:2'?")
    assert error_for("007", "numbered").endswith("did you mean 7?")


def test_suggestions_are_also_listed_for_programs(server, error_for):
    def error(source):
        return server.http.post("/v1/graphs/rated/top-k", json={"source": source}).json()["error"]

    assert error(2)["suggestions"] == ["user:2", "item:2"]
    assert "suggestions" not in error("nobody")


def test_a_node_outside_the_projection_is_not_suggested(error_for):
    assert "'secret'" in error_for("Secret")
    assert "'secret'" not in error_for("Secret", avoid_labels=["private"])


def test_a_large_graph_gets_suggestions_without_a_search(monkeypatch):
    ids = NodeIds(["TP53", "Valjean", *(f"node-{number}" for number in range(150_000))])
    monkeypatch.delattr(suggestions, "_search")
    index = SimpleNamespace(ids=ids, kinds=None, scope=None)
    assert suggestions.near_matches(index, "tp53") == ["TP53"]
    assert suggestions.near_matches(index, "valjaen") == ["Valjean"]
