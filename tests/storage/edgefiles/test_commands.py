import gzip
import subprocess

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from app.service import Service, ServiceConfig, install_graph, open_graph
from indexer.updates.changes import Changes
from storage.edgefiles import read_edges
from tests import oracle
from tests.servers import COMMAND, ROOT, environment, stackppr
from tests.storage.edgefiles.reading import command, labels, plain

MATRIX = oracle.lopsided(60, directed=True, weighted=True, seed=3)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    install_graph(folder, "g", oracle.index_of(MATRIX, directed=True))
    return folder


def test_build_says_what_it_read_and_a_failed_one_changes_nothing(tmp_path):
    where = "--data", tmp_path / "data", "--graph", "books"
    done = command("build", ROOT / "examples/les-miserables.csv", *where, "--forests", 3)
    assert "77 nodes, 254 edges; undirected, weighted, text ids" in done.stdout
    assert "3 forests" in done.stdout and "kB on disk" in done.stdout

    (tmp_path / "bad.txt").write_text("a b 1\nb c \x1b[2J\n")
    failed = stackppr("build", tmp_path / "bad.txt", *where, check=False)
    assert failed.returncode == 1 and "line 2: the weight '\\x1b[2J'" in failed.stderr

    index, _ = open_graph(tmp_path / "data", "books")
    expected = nx.les_miserables_graph().to_directed().edges(data="weight")
    assert plain(index.edges())[1] == {(u, v): weight for u, v, weight in expected}


def test_build_reads_standard_input_and_a_table_of_nodes(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,label\nitem:3,sold-out\nitem:9,\n")
    flags = "--bipartite", "user,item", "--directed", "--nodes", tmp_path / "nodes.csv"
    where = "--data", tmp_path / "data", "--graph", "g"
    line = [*COMMAND, "build", "-", *where, *flags]
    done = subprocess.run(
        line, input="1::3\n3::1\n", env=environment(), cwd=ROOT, capture_output=True, text=True
    )
    assert "Labels: 'item' (3), 'sold-out' (1), 'user' (2)" in done.stdout
    edges = open_graph(tmp_path / "data", "g")[0].edges()
    assert plain(edges)[1] == {("user:1", "item:3"): None, ("user:3", "item:1"): None}
    assert (edges.kinds, labels(edges)["sold-out"]) == (("user", "item"), {"item:3"})


def test_export_holds_the_updates_that_are_only_in_the_log(tmp_path):
    (tmp_path / "in.csv").write_text("from,to\na,b\nb,lone\ngone,a\n")
    service = Service(tmp_path / "data", ServiceConfig())
    service.open()
    try:
        graph = service.create("g", read_edges(tmp_path / "in.csv")[0], oracle.IndexSettings())
        changes = [("b", "lone")], [("=1+1", "a", 0.1)]
        graph.update(Changes(*changes, delete_nodes=["gone"], label={"new": ["a"]}))
        done = stackppr("export", "g", "--data", tmp_path / "data")
    finally:
        service.close()
    (tmp_path / "out").write_text(done.stdout)
    expected = {"a", "b", "lone", "=1+1"}, {("a", "b"): 1, ("=1+1", "a"): 0.1}, True
    edges, _ = read_edges(tmp_path / "out")
    assert (plain(edges), labels(edges)) == (expected, {"new": {"a"}})
    assert "4 nodes and 2 edges of version 1" in done.stderr


def test_top_k_of_every_node_agrees_with_a_dense_solve(data, tmp_path):
    flags = "--k", 4, "--damping", 0.7, "--tolerance", 1e-10, "--exclude-seeds", "--jobs", 2
    stackppr("top-k-all", "g", "--data", data, "-o", tmp_path / "top.parquet", *flags)
    table, truth = pd.read_parquet(tmp_path / "top.parquet"), oracle.ppr_matrix(MATRIX, 0.3)
    np.fill_diagonal(truth, 0)
    assert list(table) == ["source", "rank", "node", "score"]
    assert table["source"].is_monotonic_increasing
    assert np.allclose(table["score"], truth[table["source"], table["node"]], atol=1e-10, rtol=0)
    found = np.zeros((60, 4))
    found[table["source"], table["rank"] - 1] = table["score"]
    assert np.allclose(found, -np.sort(-truth)[:, :4], atol=1e-10, rtol=0)


def test_listed_sources_keep_their_order_in_each_format(data, tmp_path):
    (tmp_path / "list").write_text("9\r\n\r\n0\r\n9\r\n", encoding="utf-16")
    flags = "--data", data, "--source", 30, "--sources", tmp_path / "list", "--method", "fora"
    command("top-k-all", "g", *flags, "-o", tmp_path / "top.csv")
    command("top-k-all", "g", *flags, "-o", tmp_path / "top.jsonl.gz", "--jobs", 1)
    table = pd.read_csv(tmp_path / "top.csv")
    assert table["source"].unique().tolist() == [30, 9, 0] and "stderr" in table
    with gzip.open(tmp_path / "top.jsonl.gz") as file:
        pd.testing.assert_frame_equal(pd.read_json(file, lines=True, precise_float=True), table)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--source", "nobody"), "no node 'nobody'"),
        (("--method", "foralv"), "needs an undirected graph"),
        (("--method", "mc", "--epsilon", 1e-9, "--delta", 1e-12), "too many walks"),
    ],
)
def test_a_failed_job_leaves_the_old_file(data, tmp_path, flags, message):
    (output := tmp_path / "top.csv").write_text("old")
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        command("top-k-all", "g", "--data", data, "-o", output, *flags)
    assert list(tmp_path.iterdir()) == [output] and output.read_text() == "old"
