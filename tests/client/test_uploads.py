"""Graphs from each library score as they do there, and keep their isolated nodes."""

import gzip

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import stackppr
from tests.oracle import lopsided, ppr


def scores(graph, nodes):
    """Global PageRank, to which every node and edge matters."""
    assert sorted(graph.nodes()) == sorted(nodes)
    return pytest.approx(graph.pagerank(tolerance=1e-11).to_numpy(nodes), abs=1e-8)


def edges_of(graph):
    return graph.subgraph(graph.nodes()).to_dict()


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("weight", ["weight", "cost", None])
def test_networkx(client, name, kind, weight):
    local = kind([("b", "a"), ("b", "a"), ("a", "a"), ("a", "007"), ("b", "7")])
    local.add_edge("7", "b", weight=3, cost=0.5)
    local.add_node("alone")
    expected = nx.pagerank(local, weight=weight, tol=1e-13, max_iter=1000)
    graph = client.create(name, local, weight=weight)
    assert list(expected.values()) == scores(graph, list(expected))


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("named", [True, False])
def test_igraph(client, name, directed, named):
    local = igraph.Graph(5, [(0, 1), (0, 1), (1, 2), (0, 3)], directed=directed)
    if named:
        local.vs["name"], local.es["weight"] = list("edcba"), [1, 2, 3, 4]
    expected = local.pagerank(weights="weight" if named else None)
    assert expected == scores(client.create(name, local), list("edcba" if named else range(5)))


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize("directed", [True, False])
def test_scipy(client, name, form, directed):
    matrix = lopsided(20, directed, weighted=directed, seed=2)
    graph = client.create(name, form(matrix), undirected=not directed)
    assert ppr(matrix, 0.15, np.ones(20)) == scores(graph, list(range(20)))
    assert (graph.info().directed, graph.info().weighted) == (directed, directed)


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        ([(5, 7, 2), (7, 9)], {}),
        (iter([[5, 7, 1.5], [7, np.int32(9), 1], [5, 7, 0.5]]), {}),
        (pd.DataFrame({"u": [5, 7], "v": [7, 9], "weight": [2, 1]}).set_index(["u", "v"]), {}),
        (pd.DataFrame({"u": [5, 7], "v": [7, 9], "weight": [2, 1]}).set_index("u"), {}),
        (pd.DataFrame([[5, 7, 2], [7, 9, 1]]), {}),
        (np.array([[5, 7, 2.0], [7, 9, 1]]), {"layout": "edges"}),
        (pd.DataFrame({"Weight": [2, 1], "TARGET": [7, 9], "source": [5, 7], "year": [1, 2]}), {}),
        (pd.DataFrame({"u": [5, 7], "v": [7, 9], "n": [2, 1]}, [3, 3]), {"weight_column": "n"}),
        (
            pd.DataFrame([[7, 5, 2], [9, 7, 1]]).convert_dtypes(),
            {"source_column": 1, "target_column": 0, "weight_column": 2},
        ),
    ],
)
def test_rows_and_tables(client, name, edges, options):
    graph = client.create(name, edges, nodes=[1, 5], **options)
    assert (graph.nodes(), edges_of(graph)) == ([1, 5, 7, 9], {(5, 7): 2, (7, 9): 1})


def test_two_arrays_of_three_are_not_taken_for_rows_in_silence(client, name):
    ends = np.array([0, 1, 2]), np.array([1, 2, 0])
    with pytest.warns(stackppr.StackpprWarning, match=r"list\(zip\(sources, targets"):
        client.create(name, ends)
    graph = client.create(f"{name}-zipped", list(zip(*ends, strict=True)))
    assert set(edges_of(graph)) == {(0, 1), (1, 2), (2, 0)}


def test_ids_stay_as_they_were_written(client, name):
    table = pd.DataFrame({"a": ["NA", "007"], "b": pd.Categorical(["7", "NA"]), "n": [5, 6]})
    graph = client.create(name, table, unweighted=True)
    assert edges_of(graph) == {("NA", "7"): 1, ("007", "NA"): 1}
    assert client.create(name, [(2**63 - 1, -(2**63))]).nodes() == [-(2**63), 2**63 - 1]
    assert client.create(name, [(2**64, 1)]).nodes() == ["1", str(2**64)]
    assert client.create(name, [(1, "a"), ("1", "b")]).nodes() == ["1", "a", "b"]


def test_empty_graphs(client, name):
    assert client.create(name, nx.empty_graph(3)).nodes() == [0, 1, 2]
    graph = client.create(name, undirected=True, forests=4)
    assert (graph.info().nodes, graph.info().directed, graph.info().forests) == (0, False, 4)
    assert graph.update(insert=[("a", "b")]).new_nodes == 2


def test_files(either, name, tmp_path):
    path = tmp_path / "edges.csv.gz"
    path.write_bytes(gzip.compress(b"u;v;stars\na;b;2,5\n"))
    graph = either.create(name, path, weight_column="stars", undirected=True, header=True)
    assert edges_of(graph) == {("a", "b"): 2.5}
    assert any("semicolon" in line for line in graph.report)
    with pytest.raises(stackppr.InvalidInput, match="weight: not an option for a file"):
        either.create(name, str(path), weight="stars")
    with pytest.raises(FileNotFoundError):
        either.create(name, tmp_path / "absent.csv")
    path.write_bytes(b"")
    with pytest.raises(stackppr.InvalidInput, match="is empty"):
        either.create(name, path)
    assert graph.info().edges == 1


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (["ab", "bc"], {}, r"edges\[0\] is 'ab'"),
        ({"a": ["b"]}, {}, "give edges such as"),
        ([(1, 2, {"weight": 1})], {}, "not a number"),
        ([(1, 2), (2, 3, -1)], {}, "edge 2"),
        ([(1, 2.5)], {}, r"targets\[0\] is 2.5"),
        ([(1, 2)], {"weight_column": 3}, "weight_column: not an option for a list"),
        ([(1, 2)], {"direced": True}, "direced: not an option"),
        (np.eye(3), {}, "adjacency matrix"),
        (pd.DataFrame({"u": ["a", None], "v": ["b", "c"]}), {}, r"u\[1\] is"),
        (pd.DataFrame({"u": [1], "v": [2], "n": [3]}), {}, "weight_column='n'"),
        (pd.DataFrame({"u": [1], "v": [2]}), {"source_column": "x"}, "no column 'x'"),
        (pd.DataFrame({"u": [1]}), {}, "needs a source and a target"),
        (scipy.sparse.csr_array((2, 3)), {}, "square"),
        (scipy.sparse.eye_array(2), {"nodes": ["a"]}, "1 ids, but the matrix has 2 rows"),
        (scipy.sparse.eye_array(2), {"nodes": ["a", "a"]}, "repeats 'a'"),
        (nx.grid_2d_graph(2, 2), {}, "relabel_nodes"),
        (nx.Graph([(1, "1")]), {}, "repeats '1'"),
        (nx.path_graph(2), {"weight": "cots"}, "no edge has the attribute 'cots'"),
    ],
)
def test_nothing_is_misread(client, name, edges, options, message):
    with pytest.raises(stackppr.InvalidInput, match=message):
        client.create(name, edges, **options)
    with pytest.raises(stackppr.UnknownGraph):
        client.graph(name).info()


def test_updates_take_rows_arrays_and_tables(either, name):
    graph = either.create(name, [(1, 2), (2, 3)])
    table = pd.DataFrame({"source": [3], "target": [4], "weight": [2.5]})
    done = graph.update(insert=table, delete=np.array([[1, 2], [8, 9]]))
    counts = {"inserted": 1, "updated": 0, "deleted": 1, "absent": 1, "new_nodes": 1}
    assert done.to_dict().items() >= {"version": 1, **counts, "replayed": False}.items()
    assert edges_of(graph) == {(2, 3): 1, (3, 4): 2.5}
    assert graph.update(delete=table).deleted == 1
    with pytest.raises(stackppr.InvalidInput, match=r"insert\[0\] is 1, not \(u, v\)"):
        graph.update(insert=(1, 2))
    with pytest.raises(stackppr.InvalidInput, match="insert: numbers must be finite"):
        graph.update(insert=[(1, 2, np.nan)])


RATINGS = [(1, 2), (1, 3), (2, 3), (2, 1)]
FROM_USER_1 = {
    "user:1": 0.387687,
    "item:3": 0.229730,
    "item:2": 0.164767,
    "user:2": 0.152853,
    "item:1": 0.064963,
}


def rating_forms(folder):
    frame = pd.DataFrame(RATINGS, columns=["userId", "movieId"])
    frame.to_csv(folder / "ratings.csv", index=False)
    (folder / "parts").mkdir()
    frame[:2].to_parquet(folder / "parts/part-0.parquet")
    frame[2:].to_parquet(folder / "parts/part-1.parquet")
    matrix = pd.crosstab(frame["userId"], frame["movieId"])
    sides = nx.Graph((f"item:{item}", f"user:{user}") for user, item in RATINGS)
    nx.set_node_attributes(sides, {node: int(node < "u") for node in sides}, "bipartite")
    yield from ((edges, {}) for edges in (RATINGS, np.array(RATINGS).T, frame, sides))
    yield from ((folder / name, {}) for name in ("ratings.csv", "parts"))
    yield frame[["movieId", "userId"]].astype(float), {}
    yield matrix, {"layout": "matrix"}
    yield scipy.sparse.csr_array(matrix), {"nodes": (matrix.index, matrix.columns)}


def test_every_form_of_ratings_gives_the_same_bipartite_graph(client, name, tmp_path):
    for edges, options in rating_forms(tmp_path):
        labels = {"sold-out": ["item:3"], "item": [9]}
        graph = client.create(name, edges, bipartite=("user", "item"), labels=labels, **options)
        assert graph.info().labels == {"item": 4, "sold-out": 1, "user": 2}
        assert graph.nodes(label="sold-out") == ["item:3"]
        found = graph.top_k("user:1", k=5, tolerance=1e-9).to_dict()
        assert found == pytest.approx(FROM_USER_1, abs=1e-6)


def test_a_fact_lasts_until_the_last_passage_that_states_it_is_deleted(client, name):
    fact = ("Curie", "Warsaw")
    rows = [("p1", "Curie"), fact, ("p2", "Curie"), fact]
    graph = client.create(name, rows, undirected=True, count_repeats=True)
    graph.update(delete_nodes=["p1"], add=[(*fact, -1)])
    assert graph.subgraph(fact).to_dict() == {fact: 1}
    graph.update(delete_nodes=["p2"], add=[(*fact, -1)])
    assert graph.info().edges == 0


def test_a_bad_label_leaves_the_old_graph(client, name):
    graph = client.create(name, RATINGS, labels={"odd": np.array([1, 3, 5])})
    with pytest.raises(stackppr.InvalidInput, match="128 characters"):
        client.create(name, [(7, 8)], labels={"x" * 200: [7]})
    assert (graph.nodes(), graph.info().labels) == ([1, 2, 3, 5], {"odd": 3})
