"""The samplers' rounds, on graphs that take each of their special paths."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.truth import Truth
from benchmarks.workloads import Query
from indexer.cancel import NEVER
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.strategies import estimate
from queries.strategies.methods import resolve
from queries.strategies.samplers import walks
from tests.oracle import index_of, ppr_matrix

N, SOURCES = 20_000, range(100, 20_000, 200)


@functools.cache
def communities(directed, weights=None):
    """Communities of 200 with skewed degrees. `weights` is "repeats", or a factor for all."""
    rng = np.random.default_rng(3)
    sources = rng.integers(N, size=10 * N)
    near = sources // 200 * 200 + (200 * rng.random(10 * N) ** 2).astype(int)
    targets = np.where(rng.random(10 * N) < 0.8, near, rng.integers(N, size=10 * N))
    pairs = np.array([sources, targets])
    sources, targets = np.unique(pairs if directed else np.sort(pairs, axis=0), axis=1)
    edges = EdgeList(NodeIds(np.arange(N)), sources, targets, None, directed)
    if weights == "repeats":
        edges = replace(edges, weights=1.0 + (rng.random(len(sources)) < 0.01))
    elif weights:
        edges = replace(edges, weights=weights * rng.uniform(0.5, 2, len(sources)))
    return edges, Engine(Index.build(edges, IndexSettings(forests=1), threads=1))


def work_of(engine, options):
    """The work that all the sources' top 10s take, in arcs pushed."""
    method = resolve(options.method, engine.index.graph.directed, False)
    total = 0
    for source in SOURCES:
        with engine.open_query(Seeds.single(source), False, options, Trim(10), NEVER) as query:
            query.restart()
            assert estimate.estimate(query, method, 2**26).converged
            total += query.spent + query.push_state.work
    return total


@pytest.mark.parametrize("weights", ("repeats", 1.0, 1e-100, 1e100))
@pytest.mark.parametrize("directed", (True, False))
def test_walks_cover_their_errors_at_any_scale_of_weights(directed, weights):
    _, engine = communities(directed, weights)
    unscaled, _ = communities(directed, "repeats" if weights == "repeats" else 1.0)
    truth = Truth("communities", unscaled, factorise=False)
    for source in SOURCES[:3]:
        query = Query(Seeds.single(source), Trim())
        ranking = query.on(engine, Options(method="fora+"), 20)()
        right = truth.vector(query, 0.15)
        assert len(ranking.nodes) == 20 and not ranking.warnings
        assert (np.abs(ranking.scores - right[ranking.nodes]) <= 4 * ranking.stderr).all()
        assert np.delete(right, ranking.nodes).max() <= ranking.accuracy["best_omitted"]


@pytest.mark.parametrize("directed", (True, False))
def test_a_few_repeated_edges_cost_little_more_work(directed):
    options = Options(method="fora+")
    plain = work_of(communities(directed)[1], options)
    assert work_of(communities(directed, "repeats")[1], options) < 1.3 * plain


def test_a_looser_goal_takes_less_work():
    _, engine = communities(False)
    loose = work_of(engine, Options(method="fora+", relative_stderr=0.1))
    assert loose < work_of(engine, Options(method="fora+")) / 2


def test_pulling_the_neighbours_of_close_calls_saves_rounds(monkeypatch):
    _, engine = communities(False)
    with_pulls = work_of(engine, Options(method="fora+"))
    monkeypatch.setattr(walks, "_TAIL_WORK", 0)
    assert with_pulls < 0.8 * work_of(engine, Options(method="fora+"))


def test_thousands_of_tied_nodes_are_all_considered():
    leaves = np.arange(1, 5001)
    star = EdgeList(NodeIds(np.arange(5001)), np.zeros_like(leaves), leaves, None, False)
    engine = Engine(Index.build(star, IndexSettings(forests=1), threads=1))
    ranking = engine.from_seeds(Seeds.single(0), Options(method="fora+"), Trim(5))
    leaf = 0.85 / 1.85 / 5000
    assert ranking.nodes[0] == 0 and not ranking.warnings
    assert ranking.scores[1:] == pytest.approx([leaf] * 4, rel=0.02)
    assert leaf <= ranking.accuracy["best_omitted"] <= 1.1 * ranking.scores[-1]
    assert not engine.workspaces[0].walk_counts.any()


@pytest.mark.parametrize("method", ("stackindex", "speedlv+", "foralv+"))
def test_forests_do_not_overlook_a_node_that_none_of_them_reaches(method):
    """A clique keeps the first push busy, and the only allowed node is far down a path."""
    matrix = np.diag(np.ones(199), 1)
    matrix[:150, :150] = np.triu(np.ones((150, 150)), 1)
    matrix += matrix.T
    trim = Trim(1, among=np.array([165], np.uint32))
    engine = Engine(index_of(matrix, False))
    ranking = engine.from_seeds(Seeds.single(0), Options(0.15, method), trim)
    assert ranking.nodes.tolist() == [165]
    assert abs(ranking.scores[0] - ppr_matrix(matrix, 0.15)[0, 165]) <= 4 * ranking.stderr[0]
