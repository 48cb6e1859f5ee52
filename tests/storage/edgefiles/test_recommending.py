"""Labels and the other filters, on the command line."""

import json

import pandas as pd
import pytest

from tests.storage.edgefiles.reading import command


@pytest.fixture(scope="module")
def ratings(server):
    server.create("commanded", "9,1\n1,2\n1,3\n2,3\n2,1\n", bipartite="user,item")
    server.post("commanded", "edges", delete_nodes=["user:9"], label={"sold-out": ["item:2"]})
    return "commanded", "--data", server.data


def test_query_filters_and_divides(ratings):
    flags = "--source", "user:1", "--source", "user:9", "--ignore-unknown", "--degree-power", 1
    labels = "--among-label", "item", "--exclude-label", "sold-out"
    answer = json.loads(command("query", *ratings, *flags, *labels, "--json").stdout)
    assert answer["nodes"] == ["item:3", "item:1"] and "'user:9'" in answer["warnings"][0]
    assert answer["scores"] == pytest.approx([0.114865, 0.064963], abs=1e-6)


def test_every_user_gets_unseen_items(ratings, tmp_path):
    flags = "--source-label", "user", "--among-label", "item", "--exclude-neighbors"
    command("top-k-all", *ratings, *flags, "--degree-power", 1, "-o", tmp_path / "top.csv")
    table = pd.read_csv(tmp_path / "top.csv").sort_values("source")
    assert table["node"].tolist() == ["item:1", "item:2"]
    assert table["score"].tolist() == pytest.approx([0.064963] * 2, abs=1e-6)


def test_a_deleted_node_is_no_source_and_an_unused_label_is_named(ratings, tmp_path):
    flags = "--k", 1, "--exclude-label", "itme", "-o", tmp_path / "top.csv"
    done = command("top-k-all", *ratings, *flags)
    assert "5 rows for 5 sources" in done.stdout and "'itme'" in done.stderr
