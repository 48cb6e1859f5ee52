import itertools
import threading
from collections import Counter

import numpy as np
import pytest
import scipy.stats

from stackppr_server.indexer import arrays
from stackppr_server.indexer.forests import StackIndex, sample
from stackppr_server.indexer.index import Index
from tests.oracle import edge_list, index_of, leaking, lopsided

KINDS = pytest.mark.parametrize(
    "directed,weighted", list(itertools.product((True, False), repeat=2))
)


def assert_same_forests(left, right):
    n = left.graph.n
    for name in ("next", "stack", "volume"):
        assert np.array_equal(getattr(left.arrays, name)[:, :n], getattr(right.arrays, name)[:, :n])
    assert np.array_equal(left.arrays.root[:n], right.arrays.root[:n])


def fresh_forests(index, alpha):
    forests = StackIndex(index.graph, index.settings.seed, index.settings.forests, alpha)
    for i in range(forests.count):
        forests.fill(i)
    return forests


def assert_equals_fresh_build(index):
    fresh = Index.build(index.edges(), index.settings, threads=1)
    for forests in index.forests.all():
        assert_same_forests(forests, fresh_forests(fresh, forests.alpha))
    kept, expected = index.walks.packed(0, index.graph.n), fresh.walks.packed(0, index.graph.n)
    assert np.array_equal(kept[kept > 0], expected[kept > 0])
    return fresh


def test_forests_follow_the_enumerated_distribution():
    matrix = np.array([[1, 2, 0.5, 0], [1, 0, 3, 0], [1, 1, 0, 1], [0, 0, 0, 0]])
    alpha, draws = 0.3, 20_000

    def chance(u, v):
        total = matrix[u].sum()
        return (alpha if total else 1) if v < 0 else (1 - alpha) * matrix[u, v] / (total or 1)

    def acyclic(parents):
        nodes = list(range(4))
        for _ in range(4):
            nodes = [parents[u] for u in nodes if parents[u] >= 0]
        return not nodes

    weights = {
        parents: weight
        for parents in itertools.product(range(-1, 4), repeat=4)
        if acyclic(parents) and (weight := np.prod([chance(*arc) for arc in enumerate(parents)]))
    }
    graph = index_of(matrix, True).graph
    seen = Counter(tuple(sample(graph, 5, i, alpha)[0]) for i in range(draws))
    assert set(seen) == set(weights)
    expected = np.array(list(weights.values())) * draws / sum(weights.values())
    assert scipy.stats.chisquare([seen[forest] for forest in weights], expected).pvalue > 0.01


def test_walk_endpoints_follow_the_exact_distribution():
    matrix = np.array([[1, 2, 0.5, 0], [1, 0, 3, 0], [1, 1, 0, 1], [0, 0, 0, 0]])
    absorbed = leaking(matrix, 0.15) / [1, 1, 1, 0.15]
    ends = [index_of(matrix, True, forests=1, seed=seed).walks.packed(0, 1) for seed in range(400)]
    seen = np.bincount(np.concatenate(ends) - 1, minlength=4)
    assert scipy.stats.chisquare(seen, matrix[0] / 3.5 @ absorbed * 1200).pvalue > 0.01


@KINDS
def test_adapted_forests_equal_a_fresh_build(directed, weighted):
    index = index_of(lopsided(200, directed, weighted, 1), directed)
    for alpha in (0.15, 1e-4, 0.01, 0.3, 0.9, 0.7, 1.0):
        assert_same_forests(index.forests.get(alpha), fresh_forests(index, alpha))


@KINDS
def test_a_parallel_build_equals_a_serial_one(directed, weighted):
    edges = edge_list(lopsided(600, directed, weighted, 2), directed)
    serial, parallel = (arrays.capture(Index.build(edges, threads=t)) for t in (1, 4))
    assert serial["walks/endpoints"].all()
    assert all(np.array_equal(serial[name], parallel[name]) for name in serial)


def test_the_cache_keeps_to_its_budget_and_shares_adaptations():
    index = index_of(lopsided(400, False, False, 3), False)
    cache = index.forests
    cache.budget = 2 * index.meta.nbytes
    threads = [threading.Thread(target=cache.get, args=(0.01,)) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert cache.adaptations == 1
    for alpha in (0.1, 0.01, 0.2):
        cache.get(alpha)
    assert [cache.is_warm(alpha) for alpha in (0.01, 0.1, 0.2)] == [True, False, True]
    assert cache.nbytes <= cache.budget


@pytest.mark.parametrize("spread", (1, 40))
@KINDS
def test_repair_equals_a_fresh_build(directed, weighted, spread):
    rng = np.random.default_rng(4)
    index = index_of(lopsided(40, directed, weighted, 4), directed, forests=4)
    for alpha in (0.15, 0.003, 0.8):
        index.forests.get(alpha)
    for step in range(120):
        edges, size = index.edges(), int(rng.choice([1, 1, 1, 5, 100]))
        chosen = rng.integers(len(edges.sources), size=rng.integers(size + 1))
        delete = np.stack([edges.sources[chosen], edges.targets[chosen]], 1)
        insert = rng.integers(index.graph.n + 2, size=(rng.integers(size + 1), 2)).tolist()
        if weighted or step > 60:
            insert = [[*edge, float(rng.lognormal(0, spread))] for edge in insert]
        index.apply(index.plan(index.ids.array[delete].tolist(), insert))
        fresh = assert_equals_fresh_build(index)
        for count in ("arcs", "edges", "dead_ends"):
            assert getattr(index.graph, count) == getattr(fresh.graph, count)
        assert np.array_equal(index.graph.hubs, fresh.graph.hubs)
        if step % 3 == 0:
            while index.maintain():
                pass
            assert index.walks.packed(0, index.graph.n).all()
    assert index.forests.adaptations == 3


def test_a_node_without_edges_does_not_count_as_a_light_one():
    index = index_of(lopsided(40, False, False, 4) * 1e12, False)
    index.apply(index.plan(insert=[[0, 99, 1e12]]))
    index.apply(index.plan(delete=[[0, 99]]))
    assert index.graph.exact_volumes
    assert_equals_fresh_build(index)
