"""Sweeps' errors on graphs that hide mass from them, and queries that share a block."""

import functools

import numpy as np
import pytest

from benchmarks import graph_search
from benchmarks.random_graphs import FAMILIES, random_graph
from benchmarks.truth import Truth, marks
from benchmarks.workloads import Query
from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from queries.engine import Engine
from queries.request import Options, RankingQuery, Seeds, Trim
from queries.strategies import planner


def setting(edges):
    engine = Engine(Index.bare(edges, IndexSettings()))
    return engine, Truth("test", edges, Engine(engine.index), factorise=False)


def graph_of(n, sources, targets, weights=None, directed=True):
    return EdgeList(NodeIds(np.arange(n)), sources, targets, weights, directed)


def cycle_through_one_node(rng):
    """Twelve layers of 800 lead down to node 0, which leads back to the top."""
    upper = np.repeat(np.arange(801, 9601), 4)
    below = (upper - 1) // 800 * 800 - 799 + rng.integers(800, size=len(upper))
    layer, zeros = np.arange(1, 801), np.zeros(800, int)
    sources, targets = np.r_[upper, layer, zeros], np.r_[below, zeros, layer + 8800]
    return graph_of(9601, sources, targets), 1


def dag_with_one_root(rng):
    sources = np.repeat(np.arange(1, 9000), 6)
    targets = np.maximum(sources - rng.geometric(1 / 300, len(sources)), 0)
    return graph_of(9000, sources, targets), 1


def heavy_self_loops(rng):
    looped = rng.choice(9000, 5000, replace=False)
    sources, targets = rng.integers(9000, size=(2, 30_000))
    weights = np.r_[np.ones(30_000), 10 ** rng.uniform(0, 3, 5000)]
    return graph_of(9000, np.r_[sources, looped], np.r_[targets, looped], weights, False), 900


@pytest.mark.parametrize("make", (cycle_through_one_node, dag_with_one_root, heavy_self_loops))
def test_errors_cover_mass_that_the_last_sweep_did_not_show(make):
    rng = np.random.default_rng(3)
    edges, seed_count = make(rng)
    engine, truth = setting(edges)
    starts = [Seeds.of(edges.ids, rng.choice(9000, seed_count, replace=False)) for _ in range(32)]
    trim = Trim(10)
    in_blocks = engine.from_many(starts, Options(), trim)
    alone = [engine.from_seeds(seeds, Options(method="sweeps"), trim) for seeds in starts]
    assert sum(ranking.method == "sweeps" for ranking in in_blocks) >= 8
    for seeds, *rankings in zip(starts, in_blocks, alone, strict=True):
        best = truth.leaders(Query(seeds, trim), 0.15)
        for ranking in rankings:
            scored = marks(ranking, best, 10)
            assert scored.outside_three == 0 and scored.omitted_holds


def test_a_search_of_random_graphs_finds_no_fault():
    found = [answer for family in FAMILIES for answer in graph_search.answers(family, 0)]
    assert {answer.method for answer in found} >= {"push", "fora", "sweeps", "solver"}
    for family, answers in graph_search.grouped(found, lambda answer: answer.family).items():
        assert graph_search.faults(graph_search.summary(answers)) == [], family


def test_a_list_that_min_score_ends_holds_the_nodes_above_it():
    rng = np.random.default_rng(4)
    sources = rng.integers(9000, size=45_000)
    targets = sources // 300 * 300 + rng.integers(300, size=45_000)
    edges = graph_of(9000, sources, targets, directed=False)
    engine, truth = setting(edges)
    trim, shares = Trim(250, min_score=1e-3), []
    for _ in range(20):
        query = Query(Seeds.of(edges.ids, rng.choice(9000, 5)), trim)
        ranking = engine.from_seeds(query.seeds, Options(0.03), trim)
        shares.append(marks(ranking, truth.leaders(query, 0.03), 250, 1e-3).precision)
    assert np.mean(shares) >= 0.98


def test_auto_leaves_vanishing_scores_with_a_warning_and_the_solver_ranks_them():
    nodes = np.arange(20_000)
    engine, _ = setting(graph_of(20_000, nodes[1:], nodes[:-1], directed=False))
    trim = Trim(3, among=np.array([1, 300, 600, 900], np.uint32))
    quick = engine.from_seeds(Seeds.single(0), Options(0.05), trim)
    assert quick.nodes[0] == 1 and quick.accuracy["best_omitted"] <= 1e-12
    assert len(quick.warnings) == 1 and "use method 'solver'" in quick.warnings[0]
    patient = engine.from_seeds(Seeds.single(0), Options(0.05, "solver"), trim)
    assert patient.nodes.tolist() == [1, 300, 600] and not patient.warnings


@functools.cache
def mixing_graph():
    return setting(random_graph("hubs", 2))


def share_a_block(engine, queries):
    """Answer queries whose classes have been found slow enough alone to share a block."""
    for seeds, options, trim, _ in queries:
        for _ in range(2):
            engine.from_seeds(seeds, options, trim)
    for stats in engine.plan_stats.values():
        stats.seconds, stats.block_seconds = 10.0, 0.01
    assert len({engine.block_key(*query[:3]) for query in queries} - {None}) == 1
    return engine.rank_block(queries)


def test_each_query_of_a_block_keeps_its_own_k_accuracy_and_exclusions():
    engine, truth = mixing_graph()
    rng, queries = np.random.default_rng(5), []
    for place in range(12):
        seeds = Seeds.of(engine.index.ids, rng.choice(14_000, (3, 2000)[place % 2], replace=False))
        hidden = truth.leaders(Query(seeds), 0.15).nodes[2:4].astype(np.uint32)
        trim = Trim((5, 40, 100)[place % 3], exclude=hidden, exclude_seeds=place % 4 == 0)
        options = Options(relative_stderr=(0.1, 0.02, 0.002)[place // 4])
        queries.append(RankingQuery(seeds, options, trim, NEVER))
    for (seeds, options, trim, _), ranking in zip(
        queries, share_a_block(engine, queries), strict=True
    ):
        vector = truth.vector(Query(seeds), 0.15)
        vector[trim.exclude] = 0
        scored = marks(ranking, truth.leaders_of(Query(seeds, trim), vector), trim.k)
        assert ranking.method == "sweeps" and len(ranking.nodes) == trim.k
        assert scored.outside_three == 0 and scored.omitted_holds and scored.precision >= 0.8
        assert np.mean(ranking.stderr / ranking.scores) <= options.relative_stderr


class CancelledAfter(Cancel):
    """Is cancelled at a chosen look, as by a time limit that passes while a block runs."""

    def __init__(self, looks):
        super().__init__()
        self.looks = looks

    def check(self):
        self.looks -= 1
        if self.looks < 0:
            self.cancel()
        super().check()


@pytest.mark.parametrize("others", (NEVER, None))
def test_a_query_that_is_cancelled_in_a_block_stops_only_itself(others):
    engine, _ = mixing_graph()
    starts = [Seeds.uniform(np.arange(first, 14_000, 7, dtype=np.uint32)) for first in range(4)]
    queries = [RankingQuery(seeds, Options(), Trim(10), NEVER) for seeds in starts]
    expected = share_a_block(engine, queries)
    cancels = [CancelledAfter(4), *(others or CancelledAfter(4) for _ in range(3))]
    first, *rest = engine.rank_block(
        [query._replace(cancel=cancel) for query, cancel in zip(queries, cancels, strict=True)]
    )
    assert isinstance(first, Cancelled)
    for outcome, ranking in zip(rest, expected[1:], strict=True):
        if others:
            assert outcome.scores.tolist() == ranking.scores.tolist()
        else:
            assert isinstance(outcome, Cancelled)


def test_queries_that_are_quicker_alone_share_no_block():
    engine, _ = mixing_graph()
    asked = Seeds.uniform(np.arange(0, 14_000, 5, dtype=np.uint32)), Options(0.3), Trim(10)
    assert engine.block_key(*asked) is None  # nothing is known of them yet
    share_a_block(engine, [RankingQuery(*asked, NEVER)] * 2)
    for stats in engine.plan_stats.values():
        stats.seconds = 1e-9
    assert engine.block_key(*asked) is None


@pytest.mark.parametrize("directed", (False, True))
@pytest.mark.parametrize("scale", (1e-45, 1e-30, 1e30))
def test_weights_beyond_single_precision_give_the_same_ranking(scale, directed):
    rng = np.random.default_rng(3)
    sources, targets = rng.integers(3000, size=(2, 20_000))
    weights = rng.uniform(1, 2, 20_000)
    plain, _ = setting(graph_of(3000, sources, targets, weights, directed))
    scaled, _ = setting(graph_of(3000, sources, targets, weights * scale, directed))
    exact = plain.from_seeds(Seeds.single(0), Options(0.15, "solver"), Trim(5))
    for method in ("auto", "sweeps"):
        ranking = scaled.from_seeds(Seeds.single(0), Options(0.15, method), Trim(5))
        assert ranking.scores == pytest.approx(exact.scores, rel=0.05) and not ranking.warnings


def test_slow_first_queries_do_not_send_a_quick_class_to_blocks():
    stats = planner.PlanStats()
    for seconds in [0.3] * 5 + [0.002] * 27:
        stats.queries += 1
        assert stats.block_is_due == (stats.queries == 32)
        stats.note_query(seconds)
    assert stats.seconds == pytest.approx(0.002)


def test_a_class_that_shares_blocks_is_still_timed_alone():
    engine, _ = mixing_graph()
    engine.plan_stats.clear()
    queries = [RankingQuery(Seeds.single(n), Options(0.15), Trim(50), NEVER) for n in range(4)]
    share_a_block(engine, queries)
    (stats,) = engine.plan_stats.values()
    asked, stats.seconds_since_alone = stats.queries, 1000.0
    assert len(engine.rank_block(queries)) == 4
    assert stats.queries > asked and stats.seconds < 10
