import itertools
import threading
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from indexer import building
from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled, TooLarge
from indexer.fora import walks
from indexer.graph import sorting
from indexer.graph.edges import EdgeList
from indexer.graph.graph import Graph, volumes
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from indexer.stackindex.forests import StackIndex, sample
from indexer.updates.plan import Changes
from indexer.verification import check_against_fresh_build
from tests.oracle import edge_list, index_of, lopsided

KINDS = pytest.mark.parametrize(
    "directed,weighted", list(itertools.product((True, False), repeat=2))
)


def change(index, **fields):
    index.apply(index.plan(Changes(**fields)))


def assert_fresh(index, alpha):
    kept, n = index.forests.get(alpha).arrays, index.graph.n
    fresh = StackIndex(index.graph, index.settings.seed, index.settings.forests, alpha)
    for i in range(fresh.count):
        fresh.fill(i)
    for name in ("next", "stack", "volume"):
        assert np.array_equal(getattr(kept, name)[:, :n], getattr(fresh.arrays, name)[:, :n])
    assert np.array_equal(kept.root[:n], fresh.arrays.root[:n])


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


@KINDS
def test_adapted_forests_equal_a_fresh_build(directed, weighted):
    index = index_of(lopsided(200, directed, weighted, 1), directed)
    for alpha in (0.15, 1e-4, 0.01, 0.3, 0.9, 0.7, 1.0):
        assert_fresh(index, alpha)


@KINDS
def test_rows_are_sorted_and_repeats_merged(directed, weighted, monkeypatch):
    monkeypatch.setattr(sorting, "_SLICE", 100)
    rng = np.random.default_rng(0)
    ends, values = rng.integers(30, size=(2, 700)), rng.integers(4, size=700).astype(float)
    matrix = np.zeros((31, 31))
    np.add.at(matrix, tuple(ends), values if weighted else 1)
    if not directed:
        matrix += matrix.T - np.diag(matrix.diagonal())
    matrix = matrix if weighted else matrix > 0
    edges = EdgeList(NodeIds(np.arange(31)), *ends, values if weighted else None, directed)
    graph = Graph.from_edges(edges)
    for rows, dense in ((graph.out, matrix), (graph.into, matrix.T)):
        expected = scipy.sparse.csr_array(dense)
        assert np.array_equal(rows.span[:31, 0], expected.indptr[:-1])
        assert np.array_equal(rows.neighbour[: graph.arcs], expected.indices)
        assert not weighted or np.array_equal(rows.weight[: graph.arcs], expected.data)
    assert np.array_equal(graph.loop[:31], matrix.diagonal())


@KINDS
def test_a_parallel_build_equals_a_serial_one(directed, weighted, monkeypatch):
    edges = edge_list(lopsided(600, directed, weighted, 2), directed)
    serial = Index.build(edges, threads=1)
    monkeypatch.setattr(building, "_WALKS", 100)
    parallel = Index.build(edges, threads=4)
    tables = [index.walks.exact_table(walks.DEFAULT_ALPHA).ends for index in (serial, parallel)]
    assert tables[0].all()
    assert np.array_equal(*tables)
    assert np.array_equal(list(serial.forests.stored()), list(parallel.forests.stored()))


def test_the_cache_keeps_to_its_budget_and_shares_adaptations():
    index = index_of(lopsided(400, False, False, 3), False)
    cache = index.forests
    cache.budget = 2 * cache.set_bytes
    threads = [threading.Thread(target=cache.get, args=(0.01,)) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert cache.adaptations == 1
    for alpha in (0.1, 0.01, 0.2):
        cache.get(alpha)
    assert [cache.is_warm(alpha) for alpha in (0.01, 0.1, 0.2, 0.5)] == [True, False, True, True]


def test_forests_are_made_only_where_there_is_room():
    def refuse(size, cancel):
        raise TooLarge(f"{size} bytes")

    cache = index_of(lopsided(100, True, False, 3), True).forests
    cache.room = refuse
    with pytest.raises(TooLarge, match="19200 bytes"):
        cache.get(0.1)
    assert cache.get(0.5).complete
    assert cache.nbytes == 19200


def random_change(index, rng, spread):
    edges, size, top = index.edges(), int(rng.choice([1, 1, 1, 5, 30])), index.graph.n + 2
    chosen = rng.integers(len(edges.sources), size=rng.integers(size + 1))
    delete = edges.ids.array[np.stack([edges.sources[chosen], edges.targets[chosen]], 1)].tolist()
    insert = rng.integers(min(top, 60), size=(rng.integers(2 * size + 1), 2)).tolist()
    if spread:
        insert = [[*edge, float(rng.lognormal(0, spread))] for edge in insert]
    gone = rng.integers(top, size=int(rng.random() < 0.2)).tolist()
    change(index, delete_nodes=gone, delete=delete, insert=insert)


@pytest.mark.parametrize("spread", (1, 40))
@KINDS
def test_repair_equals_a_fresh_build(directed, weighted, spread):
    rng, alphas = np.random.default_rng(4), (0.5, 0.15, 0.003, 0.8)
    index = index_of(lopsided(40, directed, weighted, 4), directed, forests=4)
    for alpha in alphas:
        index.forests.get(alpha)
    for step in range(150):
        random_change(index, rng, spread * (weighted or step > 60))
        for alpha in alphas:
            if rng.random() < 0.5:  # so that some catch up with several updates at once
                assert_fresh(index, alpha)
        graph = index.graph
        strength = graph.strength[: graph.n]
        assert np.array_equal(graph.volume[: graph.n], volumes(strength))
        assert graph.most_strength == strength.max()
        assert graph.least_in_strength == graph.in_strength[: graph.n].min()
        if step % 3 == 0:
            check_against_fresh_build(index)
    assert index.forests.adaptations == 3
    assert index.graph.packings > 0


def test_a_node_without_edges_does_not_count_as_a_light_one():
    index = index_of(lopsided(40, False, False, 4) * 1e20, False)
    for fields in ({"insert": [[0, 99, 1e20]]}, {"delete": [[0, 99]]}):
        change(index, **fields)
        assert_fresh(index, 0.5)


def test_updates_repair_no_forests_and_drop_those_that_nobody_gets():
    index = index_of(lopsided(400, False, False, 3), False, forests=2)
    stack = index.forests.get(1e-4).arrays.stack
    before = stack.copy()
    change(index, insert=[(0, 398)])
    assert np.array_equal(stack, before)
    assert index.forests.is_warm(0.5)
    assert not index.forests.is_warm(1e-4)
    change(index, insert=[(node, 399) for node in range(100)])
    assert index.forests.nbytes == 0
    assert_fresh(index, 0.5)


def wanted_task(index, alpha):
    for _ in range(3):
        index.forests.want(alpha)
    return index.forests.background_task()


def test_forests_are_not_prepared_while_updates_would_outrun_them():
    index = index_of(lopsided(400, False, False, 3), False, forests=2)
    for node in range(5):
        change(index, insert=[(node, 399)])
        assert wanted_task(index, 1e-5) is None
    wanted_task(index, 1e-5)(NEVER)
    assert index.forests.is_warm(1e-5)


@pytest.mark.parametrize("directed", (True, False))
def test_a_background_task_runs_beside_updates(directed):
    rng = np.random.default_rng(6)
    index = index_of(lopsided(40, directed, False, 4), directed, forests=4)
    for step in range(40):
        task = wanted_task(index, 1e-4) or wanted_task(index, 1e-4)
        for _ in range(3):
            random_change(index, rng, step > 20)
        if step % 4 == 1:
            assert_fresh(index, 1e-4)  # a query comes first
        if task and step % 4 != 2:
            task(NEVER)
        if step % 4 == 0:
            assert_fresh(index, 1e-4)
    assert 0 < index.forests.adaptations <= 11


def test_a_cancelled_repair_leaves_no_wrong_forest():
    index, cancel = index_of(lopsided(200, False, True, 4), False), Cancel()
    index.forests.get(0.01)
    change(index, delete_nodes=[1])
    cancel.cancel()
    with pytest.raises(Cancelled):
        index.forests.get(0.01, cancel)
    change(index, insert=[(0, 500)])
    assert_fresh(index, 0.01)


def test_endless_churn_of_ids_stays_level():
    index, sizes = Index.build(EdgeList(directed=False), IndexSettings(forests=2)), []
    change(index, insert=[("hub", f"kept {i}") for i in range(50)])
    for step in range(1500):
        new, old = f"passing {step}", f"passing {step - 5}"
        edges = [(new, "hub"), (new, f"kept {step % 50}")]
        change(index, delete_nodes=[old], add=edges, label={new: [new]})
        if step % 10 == 0:
            index.forests.get(0.2)
            index.walks.corrected_table()
            sizes.append(index.nbytes)
    assert index.graph.n == 56
    assert max(sizes[75:]) < 1.1 * max(sizes[:75])
    check_against_fresh_build(index)
