"""The NetworkX backend, against a dense solve of NetworkX's Google matrix and its own tests."""

import copy
import gc
import pickle
import re
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from stackppr import _networkx as backend
from tests.servers import ROOT, environment

pytestmark = pytest.mark.filterwarnings("error::stackppr.StackpprWarning", "ignore:Note. conver")

NODES = [0, "0", 1.5, (1, 2), frozenset("ab"), b"x", "", 2**70, len, *range(1, 22)]


@pytest.fixture(autouse=True)
def uploads(server, monkeypatch):
    """Gives the names of the backend's graphs on the server."""
    monkeypatch.setenv("STACKPPR_URL", server.url)

    def names():
        graphs = server.get("/v1/graphs")["graphs"]
        return {each["name"] for each in graphs if each["name"].startswith("networkx-")}

    return names


def python(*arguments, cwd=ROOT, **env):
    env = environment({"PYTHONPATH": f"{ROOT}:{ROOT / 'client'}", **env})
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def check(graph, tol=1e-9, **options):
    matrix = nx.google_matrix(graph, **options)
    truth = np.linalg.solve(np.eye(len(graph)) - matrix.T + 1, np.ones(len(graph)))
    scores = nx.pagerank(graph, tol=tol, backend="stackppr", **options)
    assert list(scores) == list(graph) and set(map(type, scores.values())) == {float}
    assert np.abs([*scores.values()] - truth).sum() <= tol


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_any_graph_meets_tol(kind):
    rng, graph = np.random.default_rng(1), kind()
    graph.add_nodes_from(NODES)
    ends = rng.integers(len(NODES) - 3, size=(40, 2)).tolist()
    for u, v in [*ends, *ends[:9], (2, 2)]:
        data = {"weight": rng.choice([0, 1, 0.1, 30]), "cost": rng.random()}
        graph.add_edge(NODES[u], NODES[v], **(data if rng.random() < 0.8 else {}))
    seeds, dangling = {"0": 3, (1, 2): 0.5, 21: 1, "absent": 9}, {0: 1, 20: 2, b"x": 0}
    for weight in ("weight", None, "cost", "absent"):
        check(graph, weight=weight)
        check(graph, weight=weight, alpha=0.99, personalization=seeds, dangling=dangling)
    for alpha, tol in ((0, 1e-9), (0.3, 1e-3), (0.85, 1e-12)):
        check(graph, tol, alpha=alpha, personalization=seeds)
    check(graph, dangling=dangling)
    check(graph.subgraph(NODES[:20]))


def test_a_graph_is_sent_once_until_it_changes(server, uploads):
    before, graph = uploads(), nx.path_graph(5)
    for options in ({}, {"alpha": 0.5}, {"personalization": {1: 1}}, {"weight": None}):
        check(graph, **options)
    (first,) = uploads() - before
    graph.add_edge(0, 3, weight=5)
    check(graph)
    (second,) = uploads() - before
    assert second != first

    server.http.delete(f"/v1/graphs/{second}")
    check(graph)
    for twin in (pickle.loads(pickle.dumps(graph)), copy.deepcopy(graph)):
        check(twin)
    del graph, twin
    gc.collect()
    check(nx.path_graph(2))
    assert len(uploads() - before) == 1


def test_a_program_takes_its_graphs_along_and_a_fork_does_not(server, uploads):
    code = """if True:
        import os, sys, networkx as nx, stackppr
        graph = nx.path_graph(3)
        scores = nx.pagerank(graph, backend="stackppr")
        before = stackppr.Client().graphs().keys()
        if not os.fork():
            sys.exit(nx.pagerank(graph, backend="stackppr") != scores)
        assert os.wait()[1] == 0 and stackppr.Client().graphs().keys() == before
        print(*before)
    """
    before = uploads()
    assert any(
        name.startswith("networkx-") and name not in before
        for name in python("-c", code, STACKPPR_URL=server.url).split()
    )
    assert uploads() == before


@pytest.mark.parametrize(
    ("weight", "options", "reason"),
    [
        (-1, {}, "'weight' must be"),
        (1e200, {}, "'weight' must be"),
        (1, {"alpha": 1}, "alpha"),
        (1, {"tol": 1e-15, "max_iter": 1000}, "tol"),
        (1, {"personalization": {0: 2, 1: -1}}, "personalization"),
        (1, {"dangling": {0: 2, 1: -1}}, "dangling"),
    ],
)
def test_what_it_cannot_do_is_left_to_networkx(weight, options, reason):
    graph = nx.DiGraph([(0, 1, {"weight": weight}), (1, 0), (1, 1)])
    assert reason in backend.can_run("pagerank", (graph,), options)
    with pytest.raises(NotImplementedError, match="for the given arguments"):
        nx.pagerank(graph, backend="stackppr", **options)
    own = nx.pagerank(graph, **options)
    with nx.config.backend_priority(algos=["stackppr"]):
        assert nx.pagerank(graph, **options) == own
    check(graph, weight=None)


def test_it_fails_where_networkx_does():
    graph = nx.DiGraph([(0, 1)])
    with pytest.raises(ZeroDivisionError):
        nx.pagerank(graph, personalization={"absent": 1}, backend="stackppr")
    with pytest.raises(NotImplementedError):
        nx.pagerank(graph, dangling={"absent": 1}, backend="stackppr")


def test_networkx_learns_of_it_without_importing_it():
    code = "import sys, networkx; print(*networkx.pagerank.backends, '|', *sys.modules)"
    backends, modules = (part.split() for part in python("-c", code).split("|"))
    assert "stackppr" in backends and not {"stackppr", "httpx", "numpy"} & set(modules)


def test_networkx_own_tests_pass_on_a_private_server(tmp_path):
    """NetworkX marks a declined call as an expected failure, and gives the function's name."""
    tests = "networkx.algorithms.link_analysis.tests.test_pagerank"
    flags = "-q", "-rpx", "-p", "no:cacheprovider", "--pyargs", tests
    env = {"NETWORKX_TEST_BACKEND": "stackppr", "COLUMNS": 500}
    report = python("-m", "pytest", *flags, cwd=tmp_path, **env)
    declined = set(re.findall(r"^XFAIL .* '(\w+)' not implemented", report, re.MULTILINE))
    assert declined == {"google_matrix", "stochastic_graph", "to_scipy_sparse_array"}
    assert re.search(r"^PASSED .*test_dangling_pagerank\[pagerank\]", report, re.MULTILINE)
