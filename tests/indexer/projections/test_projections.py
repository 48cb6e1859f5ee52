"""Projections under random updates, against plain graphs that are built from the same edges."""

import gc
import threading
import weakref
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from app.service.kinds import KINDS
from app.service.kinds.base import NO_LIMITS, Context
from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled, TooLarge
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from indexer.projections.projection import Projection
from indexer.updates.changes import Changes
from queries.engine import Engine
from queries.strategies.methods import valid_methods
from tests import oracle

TYPES = ["", "cites", "likes"]
STEERINGS = [
    {"direction": "in"},
    {"direction": "both"},
    {"within_labels": ["red", "blue"]},
    {"avoid_labels": ["red"], "direction": "both"},
    {"edge_types": ["cites", ""]},
    {"edge_types": {"likes": 4, "cites": 0, "*": 0.5}, "direction": "in", "avoid_labels": ["blue"]},
    {"edge_types": {"likes": 2}, "direction": "both", "within_labels": ["blue"]},
]
EXACT = {"tolerance": 1e-11}


class Model:
    """A graph as dicts, beside an index that gets the same random updates."""

    def __init__(self, directed, seed, ids=24):
        self.directed, self.ids, self.rng = directed, ids, np.random.default_rng(seed)
        self.nodes, self.edges, self.labels = set(), {}, defaultdict(set)
        empty = np.empty(0, np.uint32)
        self.index = Index.bare(EdgeList(NodeIds(), empty, empty, None, directed), IndexSettings())
        self.engine = Engine(self.index)
        self.update(insert=4 * ids, label=ids // 2)

    def some_nodes(self, count):
        return self.rng.integers(self.ids, size=count).tolist()

    def update(self, insert=0, delete=0, delete_nodes=0, label=0, unlabel=0, weights=(1,)):
        gone = self.some_nodes(delete_nodes)
        self.nodes -= set(gone)
        self.edges = {key: w for key, w in self.edges.items() if not set(key[:2]) & set(gone)}
        for members in self.labels.values():
            members -= set(gone)
        deleted = [list(self.edges)[at] for at in self.rng.permutation(len(self.edges))[:delete]]
        for key in deleted:
            del self.edges[key]
        inserted = []
        for u, v in zip(self.some_nodes(insert), self.some_nodes(insert), strict=True):
            edge_type, weight = str(self.rng.choice(TYPES)), float(self.rng.choice(weights))
            inserted.append([u, v, weight, edge_type])
            self.edges[*((u, v) if self.directed else sorted((u, v))), edge_type] = weight
            self.nodes |= {u, v}
        losing = {name: self.some_nodes(unlabel) for name in ("red", "blue") if unlabel}
        gaining = {name: self.some_nodes(label) for name in ("red", "blue") if label}
        for name, nodes in losing.items():
            self.labels[name] -= set(nodes)
        for name, nodes in gaining.items():
            self.labels[name] |= set(nodes)
            self.nodes |= set(nodes)
        changes = Changes(
            delete_nodes=gone,
            delete=[list(key) for key in deleted],
            insert=inserted,
            unlabel=losing,
            label=gaining,
        )
        self.index.apply(self.index.plan(changes))

    def update_at_random(self, weights):
        counts = self.rng.integers(1, 4, 5) * (self.rng.random(5) < [0.9, 0.4, 0.2, 0.4, 0.3])
        self.update(*(counts * [3, 1, 1, 1, 1]).tolist(), weights=weights)

    def projected(self, steering):
        """Return the projection's ids, its weight matrix, and whether it is directed."""
        nodes = self.nodes
        if "within_labels" in steering:
            nodes = set().union(*(self.labels[name] for name in steering["within_labels"]))
        nodes = sorted(nodes.difference(*map(self.labels.get, steering.get("avoid_labels", []))))
        factors = steering.get("edge_types", ["*"])
        factors = factors if isinstance(factors, dict) else dict.fromkeys(factors, 1)
        matrix = np.zeros((self.ids, self.ids))
        for (u, v, edge_type), weight in self.edges.items():
            matrix[u, v] += weight * factors.get(edge_type, factors.get("*", 0))
        direction = steering.get("direction", "out")
        if not self.directed:
            matrix += np.triu(matrix, 1).T
        elif direction != "out":
            matrix = matrix.T if direction == "in" else matrix + matrix.T
        return nodes, matrix[np.ix_(nodes, nodes)], self.directed and direction != "both"

    def plain(self, steering):
        nodes, matrix, directed = self.projected(steering)
        edges = oracle.edge_list(matrix, directed)
        edges = EdgeList(
            NodeIds(np.array(nodes)), edges.sources, edges.targets, edges.weights, directed
        )
        return nodes, Engine(Index.bare(edges, IndexSettings()))

    def steered_index(self, steering):
        query = KINDS["pagerank"].parse(steering)
        return query.steered(Context(self.engine, NO_LIMITS, NEVER)).engine.index


def ask(engine, kind, **fields):
    return KINDS[kind].parse(fields).run(Context(engine, NO_LIMITS, NEVER))


def by_node(answer, values="scores"):
    return dict(zip(answer["nodes"].tolist(), answer[values].tolist(), strict=True))


def dense(index, rows, nodes):
    matrix = np.zeros((index.graph.n, index.graph.n))
    for node, (start, length) in enumerate(rows.span[: index.graph.n].tolist()):
        row = slice(start, start + length)
        matrix[node, rows.neighbour[row]] = rows.weight[row] if len(rows.weight) else 1
    numbers = index.ids.numbers(nodes)
    assert np.count_nonzero(matrix) == np.count_nonzero(matrix[np.ix_(numbers, numbers)])
    return matrix[np.ix_(numbers, numbers)]


@pytest.mark.parametrize("directed", [True, False])
def test_projections_follow_updates_without_being_derived_again(directed):
    model = Model(directed, seed=1)
    derived = []
    for step in range(120):
        model.ids += step % 2 * 3 * (step > 60)  # past the room that the arrays were given
        model.update_at_random(weights=(1,) if step < 30 else (1, 0.5, 3))
        for steering in STEERINGS:
            if model.rng.random() < 0.5:
                continue  # so that several updates are applied at once
            index = model.steered_index(steering)
            nodes, matrix, is_directed = model.projected(steering)
            assert sorted(index.ids.names(index.nodes())) == nodes
            assert (index.graph.nodes, index.graph.directed) == (len(nodes), is_directed)
            assert index.graph.dead_ends == np.count_nonzero(~matrix.any(axis=1))
            assert np.array_equal(dense(index, index.graph.out, nodes), matrix)
            assert np.array_equal(dense(index, index.graph.into, nodes), matrix.T)
            derived += [index] if index not in derived else []
    assert len(derived) <= 2 * len(STEERINGS)  # once at first, and once for its first weight


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("steering", STEERINGS)
def test_every_kind_of_query_answers_as_on_a_plain_graph(directed, steering):
    model = Model(directed, seed=2)
    for _ in range(2):  # the second time, with what the first left in every cache
        nodes, plain = model.plain(steering)
        source, target, other = nodes[0], nodes[len(nodes) // 2], nodes[-1]

        def both(kind, plain=plain, **fields):
            return ask(model.engine, kind, **fields, **steering), ask(plain, kind, **fields)

        trims = {"exclude_neighbors": True, "degree_power": 0.5, "exclude_neighbors_of": [other]}
        for kind, fields in [
            ("single-source", {"seeds": [source, other]}),
            ("top-k", {"source": source, "k": 30, **trims}),
            ("single-target", {"target": target, **trims}),
            ("pagerank", {}),
        ]:
            found, expected = map(by_node, both(kind, **fields, **EXACT))
            assert found == pytest.approx(expected, abs=1e-9), kind

        found, expected = both("pairs", sources=nodes[:3], targets=nodes[-4:], **EXACT)
        assert found["scores"] == pytest.approx(expected["scores"], abs=1e-9)
        found, expected = both("top-k-many", sources=nodes[:5], k=3, **EXACT)
        assert found["scores"].flat == pytest.approx(expected["scores"].flat, abs=1e-9)
        assert found["graph_nodes"] == len(nodes)
        found, expected = both("propagate", nodes=nodes[:2], features=[1, -2], **EXACT)
        assert by_node(found, "values") == pytest.approx(by_node(expected, "values"), abs=1e-9)
        found, expected = both("explain", source=source, target=target, **EXACT)
        assert found["score"] == pytest.approx(expected["score"], abs=1e-9)
        for part in ("via", "paths"):
            scores = [entry["score"] for entry in expected[part]]
            assert [entry["score"] for entry in found[part]] == pytest.approx(scores, abs=1e-9)
        found, expected = both("cluster", source=source, **EXACT)
        assert found["conductance"] == pytest.approx(expected["conductance"])
        found, expected = both("subgraph", nodes=nodes[1:])
        assert sorted(found["weights"]) == sorted(expected["weights"])
        for _ in range(5):
            model.update_at_random(weights=(1, 2.5))


@pytest.mark.parametrize("steering", [STEERINGS[3], STEERINGS[5]])
def test_every_method_and_accuracy_is_right_on_a_changing_projection(steering):
    model = Model(directed=True, seed=3, ids=60)
    for _ in range(2):
        nodes, matrix, directed = model.projected(steering)
        place = int(np.count_nonzero(matrix, axis=1).argmax())
        truth = dict(zip(nodes, oracle.ppr_matrix(matrix, 0.15)[place], strict=True))
        for name in valid_methods(directed, to_target=False):
            for accuracy in ({}, {"epsilon": 0.2, "delta": 1e-3}):
                fields = {"source": nodes[place], "k": 3, "method": name, **accuracy, **steering}
                found = ask(model.engine, "top-k", **fields)
                expected = np.array([truth[node] for node in found["nodes"].tolist()])
                allowed = 0.2 * expected if accuracy else 5 * found["stderr"] + 1e-12
                assert (np.abs(found["scores"] - expected) <= allowed).all(), name
                assert len(expected) == 3
        for _ in range(3):
            model.update_at_random(weights=(1, 2.5))


@pytest.mark.parametrize("directed", [True, False])
def test_projections_and_degree_power_follow_a_half_life(directed):
    index = Index.bare(EdgeList(directed=directed, half_life=1.0), IndexSettings())
    engine, rng, events = Engine(index), np.random.default_rng(9), []
    for time in range(0, 24, 2):  # far enough for the origin of time to move
        rows = [[u, v % 7 + 1, 1, TYPES[v % 3]] for u, v in rng.integers(8, size=(9, 2)).tolist()]
        rows = [[0, 1, 1, "likes"], *(row for row in rows if row[0] != row[1])]
        index.apply(index.plan(Changes(add=rows, time=time)))
        events += [(u, v, edge_type, time) for u, v, _, edge_type in rows]
        for factors in ({"*": 1}, {"likes": 3, "": 1}):
            matrix = np.zeros((8, 8))
            for u, v, edge_type, then in events:
                matrix[u, v] += factors.get(edge_type, factors.get("*", 0)) * 2.0 ** (then - time)
            matrix = matrix if directed else matrix + matrix.T
            arriving = np.where(matrix.any(axis=0), matrix.sum(axis=0), 1)
            expected = oracle.ppr_matrix(matrix, 0.15)[0] / arriving**0.5
            found = ask(engine, "top-k", source=0, edge_types=factors, degree_power=0.5, **EXACT)
            assert found["scores"] == pytest.approx(expected[found["nodes"]], rel=1e-6)
            assert len(found["nodes"]) == np.count_nonzero(expected > 1e-14)


def test_a_projection_follows_a_graph_that_gets_its_first_type():
    index = oracle.index_of(np.array([[0, 1], [0, 0]]), directed=True, forests=1)
    engine = Engine(index)
    assert by_node(ask(engine, "top-k", source=0, edge_types=["likes"])).keys() == {0}
    index.apply(index.plan(Changes(add=[(0, 2, 1, "likes")])))
    assert by_node(ask(engine, "top-k", source=0, edge_types=["likes"])).keys() == {0, 2}


def scaled(factor):
    return Projection(other_factor=float(factor))


def test_a_stream_of_new_factors_evicts_only_its_own_projections():
    engine = Model(directed=True, seed=4).engine
    usual = [Projection(direction="in"), Projection(direction="both"), scaled(0.5)]
    kept = [engine.projected(projection) for projection in usual * 2][:3]
    gc.disable()  # an evicted projection must be freed at once
    try:
        passing = [weakref.ref(engine.projected(scaled(factor)).index) for factor in range(2, 60)]
        assert sum(index() is not None for index in passing) == 4
    finally:
        gc.enable()
    assert [engine.projected(projection) for projection in usual] == kept


def test_projections_keep_within_the_budget_and_reserve_their_memory():
    model = Model(directed=True, seed=5)
    cache, reserved = model.index.projections, []

    @contextmanager
    def room(size, cancel):
        if len(reserved) > 100:
            raise TooLarge("no room")
        reserved.append(size)
        yield

    cache.room = room
    size = model.engine.projected(scaled(2)).index.graph.nbytes
    assert size <= sum(reserved) <= 3 * size
    model.index.forests.budget = 4 * size
    model.index.release()
    for factor in range(3, 30):
        for _ in range(2):
            model.engine.projected(scaled(factor))
    assert cache.nbytes == 4 * size

    reserved += [0] * 100
    with pytest.raises(TooLarge):
        model.engine.projected(scaled(99))
    reserved.clear()
    assert model.engine.projected(scaled(99)).index.graph.arcs == model.index.graph.arcs


def test_new_projections_are_derived_one_at_a_time_while_others_answer():
    model = Model(directed=True, seed=5)
    model.engine.projected(scaled(2))
    usual = model.engine.projected(scaled(2))
    deriving, go_on, threads_inside = threading.Event(), threading.Event(), set()

    @contextmanager
    def room(size, cancel):
        threads_inside.add(threading.current_thread())
        deriving.set()
        assert go_on.wait(60)
        yield

    model.index.projections.room = room
    model.update(insert=3)
    with ThreadPoolExecutor(3) as pool:
        derived = pool.map(model.engine.projected, map(scaled, range(3, 6)))
        assert deriving.wait(60)
        assert model.engine.projected(scaled(2)) is usual
        cancelled = Cancel()
        cancelled.cancel()
        with pytest.raises(Cancelled):
            model.engine.projected(scaled(9), cancelled)
        assert len(threads_inside) == 1
        go_on.set()
        assert len(set(derived)) == 3


def test_an_unused_projection_is_dropped_once_much_has_changed():
    model = Model(directed=True, seed=6, ids=100)
    model.steered_index({"direction": "in"})
    model.update(insert=8000)
    assert model.index.projections.nbytes == 0
    nodes, matrix, _ = model.projected({"direction": "in"})
    index = model.steered_index({"direction": "in"})
    assert np.array_equal(dense(index, index.graph.out, nodes), matrix)


def test_an_equal_index_takes_over_the_projections():
    old, new = Model(directed=True, seed=7), Model(directed=True, seed=7)
    steering = STEERINGS[3]
    for model in (new, new, old):
        model.steered_index(steering)
    index = old.steered_index(steering)
    for model in (old, new):
        model.update(insert=3, label=1)
    new.index.inherit(old.index)
    new.update(insert=3, delete_nodes=2, unlabel=5)
    assert new.steered_index(steering) is index
    assert old.steered_index(steering).ids is old.index.ids
    nodes, matrix, _ = new.projected(steering)
    assert np.array_equal(dense(index, index.graph.out, nodes), matrix)


def test_queries_at_once_share_one_projection():
    model = Model(directed=True, seed=8, ids=300)
    barrier, found = threading.Barrier(4), []

    def query():
        barrier.wait()
        index = model.steered_index(STEERINGS[3])
        found.append((index, index.graph.arcs))

    for _ in range(5):
        model.update(insert=20, label=2)
        threads = [threading.Thread(target=query) for _ in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert len(found) == 4 and len(set(found)) == 1
        assert found[0][1] == np.count_nonzero(model.projected(STEERINGS[3])[1])
        found.clear()
