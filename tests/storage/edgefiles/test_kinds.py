"""Two kinds of node: ids that have a prefix already, and the evidence for a hint."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stackppr
from indexer.errors import InvalidInput
from tests.oracle import public_file
from tests.storage.edgefiles.questions import file_of
from tests.storage.edgefiles.reading import graph, labels, plain, read, uploaded, zipped

KINDS = {"bipartite": "user,movie"}


def text_of(pairs):
    return "".join(f"{u} {v}\n" for u, v in pairs)


@pytest.mark.parametrize(
    ("pairs", "expected", "warning"),
    [
        ("1 movie:2 / user:1 3 / 2 2", "user:1~movie:2 user:1~movie:3 user:2~movie:2", None),
        ("user:1 movie:2 / movie:2 genre:a", "user:1~movie:2 movie:2~genre:a", None),
        ("user:1 movie:2 / tag:b genre:a", "user:1~movie:2 tag:b~genre:a", None),
        ("1 movie:2 / 1 genre:a", "user:1~movie:2 user:1~genre:a", None),
        ("1 2 / 1 genre:a", "user:1~movie:2 user:1~movie:genre:a", "became 'movie:genre:a'"),
        ("1 2 / movie:2 3", "user:1~movie:2 movie:2~movie:3", "'movie:2' stands among the 'user'"),
        ("1 https://films.example/2", "user:1~movie:https://films.example/2", None),
    ],
)
def test_an_id_is_prefixed_once(tmp_path, pairs, expected, warning):
    rows = [tuple(row.split()) for row in pairs.split(" / ")]
    for edges, report in (
        read(tmp_path, text_of(rows), header=False, **KINDS),
        uploaded(tmp_path, rows, **KINDS),
        uploaded(tmp_path, pd.DataFrame(rows), **KINDS),
    ):
        assert plain(edges)[1] == graph(expected)
        assert [warning in text for text in report.warnings] == ([True] if warning else [])
        assert all(node.startswith("movie:") for node in labels(edges)["movie"])


def test_a_graph_that_marks_its_sides_is_prefixed_once(tmp_path):
    def both_ways(local):
        yield lambda: uploaded(tmp_path, local, **KINDS)
        yield lambda: read(tmp_path, "\n".join(nx.generate_graphml(local)), **KINDS)

    local = nx.Graph([("movie:2", "1"), ("3", "1")])
    nx.set_node_attributes(local, {"1": 0, "movie:2": 1, "3": 1}, "bipartite")
    for build in both_ways(local):
        assert plain(build()[0])[1] == graph("user:1~movie:2 user:1~movie:3")
    local.nodes["movie:2"]["bipartite"] = 0
    for build in both_ways(local):
        with pytest.raises((InvalidInput, stackppr.InvalidInput), match="among the 'user' nodes"):
            build()
    with pytest.warns(stackppr.StackpprWarning, match="became 'movie:genre:a'"):
        uploaded(tmp_path, np.ones((1, 1)), layout="matrix", nodes=([1], ["genre:a"]), **KINDS)


def test_a_listed_node_of_a_third_kind_is_not_prefixed(tmp_path):
    nodes = "movieId,label\n2,new\ngenre:a,new\n"
    both = zipped({"edges": "user:1 movie:2\nmovie:2 genre:a\n", "nodes": nodes})
    edges, _ = read(tmp_path, both, nodes="nodes", header=False, **KINDS)
    assert labels(edges)["new"] == {"movie:2", "genre:a"}


def ratings(users, items, first):
    return np.random.default_rng(0).integers(first, [users, items], (2000, 2))


@pytest.mark.parametrize(
    ("pairs", "warned"),
    [
        (ratings(100, 170, 0), True),
        (ratings(300, 80, 1), True),
        (ratings(100, 100, 0), False),
        (ratings(100, 170, 1) * 35, False),
        (nx.balanced_tree(3, 5).edges, False),
        (nx.barabasi_albert_graph(300, 3, seed=0).edges, False),
    ],
)
def test_the_hint_about_users_and_items_needs_evidence(tmp_path, pairs, warned):
    frame = pd.DataFrame(list(pairs))
    for content in (text_of(pairs), frame.to_csv(), frame.set_axis(["V1", "V2"], axis=1).to_csv()):
        report = read(tmp_path, content)[1]
        hints = [text for text in report.warnings + report.notes if "--bipartite" in text]
        assert hints == report.warnings and len(hints) == warned


@pytest.mark.parametrize(
    ("name", "warned"),
    [
        ("published/wiki-Vote.txt", False),
        ("published/email-Eu-core.txt.gz", False),
        ("published/facebook_combined.txt.gz", False),
        ("recommend/gowalla-test.txt", True),
    ],
)
def test_published_files_get_the_hint_only_if_they_need_it(tmp_path, name, warned):
    report = read(tmp_path, public_file(name).read_bytes())[1]
    assert ("--bipartite" in "".join(report.lines())) == warned


def test_walks_that_end_after_one_step_are_warned_of_unless_the_direction_was_stated(tmp_path):
    rows = [("u1", "i1"), ("u2", "i1"), ("u2", "i2")]
    for _, report in (
        uploaded(tmp_path, rows),
        uploaded(tmp_path, pd.DataFrame(rows)),
        read(tmp_path, file_of("u1 i1 / u2 i1 i2"), layout="adjacency"),
    ):
        assert "--bipartite user,item" in report.warnings[0]
    assert not uploaded(tmp_path, nx.DiGraph(rows))[1].warnings
    assert not uploaded(tmp_path, rows, directed=True)[1].warnings
