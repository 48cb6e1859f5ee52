"""Sweep cuts against NetworkX's conductance and a dense solve."""

import itertools

import networkx as nx
import numpy as np
import pytest

from indexer.cancel import Cancel
from indexer.errors import Cancelled, InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from indexer.updates.changes import Changes
from queries.engine import Engine
from queries.kinds.cluster import clusters
from queries.request import Options, Seeds
from tests.oracle import index_of, lopsided, ppr


def cluster(engine, source, alpha=0.15, least=1, most=None, **options):
    return clusters(engine, Seeds.single(source), Options(**options), [alpha], least, most)[0]


def conductance(links, members):
    inside = np.isin(np.arange(len(links)), members)
    cut = links[inside][:, ~inside].sum()
    return cut and cut / min(links[inside].sum(), links[~inside].sum())


def planted(directed, seed=0):
    """Four groups of 30."""
    groups = np.arange(120) // 30
    chance = np.where(groups[:, None] == groups, 0.4, 0.01)
    matrix = 1.0 * (np.random.default_rng(seed).random(chance.shape) < chance)
    return matrix if directed else np.triu(matrix, 1) + np.triu(matrix, 1).T


@pytest.mark.parametrize("directed,weighted", [*itertools.product((True, False), repeat=2)])
def test_the_best_prefix_of_the_exact_order_wins(directed, weighted):
    matrix = lopsided(48, directed, weighted, 3)
    engine, links = Engine(index_of(matrix, directed)), matrix + directed * matrix.T
    volumes = links.sum(axis=1)
    for source, alpha, most in itertools.product((0, 2, 9, 40, 47), (0.01, 0.3), (6, 48)):
        found = cluster(engine, source, alpha, most=most, tolerance=1e-11)
        levels = ppr(matrix, alpha, np.arange(48) == source) / np.maximum(volumes, 1e-9)
        order = [source, *(v for v in np.argsort(-levels) if v != source and levels[v] > 1e-14)]
        prefixes = [order[:size] for size in range(1, min(most, len(order)) + 1)]
        allowed = [p for p in prefixes if volumes[p].sum() <= 2 / 3 * volumes.sum()]
        assert found.nodes[0] == source and len(set(found.nodes)) == len(found.nodes) <= most
        assert found.conductance == pytest.approx(conductance(links, found.nodes))
        assert found.conductance == pytest.approx(min(conductance(links, p) for p in allowed))


@pytest.mark.parametrize("directed", (True, False))
@pytest.mark.parametrize("method", ("auto", "push", "stackindex", "fora+"))
def test_a_planted_group_is_found(directed, method):
    matrix = planted(directed)
    found = cluster(Engine(index_of(matrix, directed)), 35, 0.1, most=50, method=method)
    assert sorted(found.nodes) == list(range(30, 60)) and method in ("auto", found.method)
    graph = nx.from_numpy_array(matrix + directed * matrix.T)
    graph.remove_edges_from(loops := list(nx.selfloop_edges(graph)))
    graph.add_weighted_edges_from((u, u, 1.0) for u, _ in loops)  # NetworkX counts a loop twice
    assert found.conductance == pytest.approx(nx.conductance(graph, range(30, 60), weight="weight"))


def test_seeds_are_members_and_sizes_are_kept():
    engine = Engine(index_of(planted(False), False))
    seeds = Seeds(np.array([3, 35], np.uint32), np.array([0.999, 0.001]))
    assert clusters(engine, seeds, Options(), [0.15], 1, 40)[0].nodes[:2].tolist() == [3, 35]
    assert 40 <= len(cluster(engine, 0, least=40, most=45).nodes) <= 45
    assert "reached only 1 nodes" in cluster(engine, 0, 1.0, least=2).warnings[0]
    with pytest.raises(InvalidInput, match=r"max_size is 1, less than the number of seeds"):
        clusters(engine, seeds, Options(), [0.15], 1, 1)
    with pytest.raises(InvalidInput, match=r"max_size is 3, less than min_size"):
        cluster(engine, 0, least=4, most=3)


def test_an_update_moves_the_cluster():
    engine = Engine(index_of(planted(False), False))
    engine.index.apply(engine.index.plan(Changes([], [[120, node, 2.5] for node in range(30, 60)])))
    assert sorted(cluster(engine, 35, most=50).nodes) == [*range(30, 60), 120]


@pytest.mark.parametrize("weight", (None, 0.1))
def test_on_a_large_graph_it_stays_local(weight):
    """A ring of 5,000 cliques of 10."""
    inner = np.array(list(itertools.combinations(range(10), 2)) + [(9, 10)])  # noqa: RUF005
    ends = (inner + 10 * np.arange(5000)[:, None, None]).reshape(-1, 2).T % 50_000
    weights = weight and np.full(ends.shape[1], weight)
    edges = EdgeList(NodeIds(np.arange(50_000)), *ends, weights, False)
    engine = Engine(Index.build(edges, IndexSettings(forests=1), threads=1))
    found = cluster(engine, 1234, most=15)
    assert sorted(found.nodes) == list(range(1230, 1240)) and found.method == "push"
    assert found.conductance == pytest.approx(2 / 92)
    for space in engine.workspaces:
        assert 0 < space.push_state.count < 500


def test_a_cancelled_query_stops():
    cancel = Cancel()
    cancel.cancel()
    with pytest.raises(Cancelled):
        clusters(
            Engine(index_of(planted(True), True)), Seeds.single(0), Options(), [1], 1, 9, cancel
        )
