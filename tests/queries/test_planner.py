"""`auto`, on graphs large enough for it to sample, against SciPy."""

import functools

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import bicgstab

from benchmarks.truth import Truth
from benchmarks.workloads import Query
from indexer.cancel import NEVER
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index
from indexer.updates.changes import Changes
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.strategies import sweeps
from queries.strategies.planner import PlanStats
from queries.strategies.sample_size import SampleSizeTuner

N, K, SOURCE = 30_000, 20, 4321


def edges_of(directed):
    """Skewed communities of 300; if directed, with dead ends, loops and closed pairs."""
    rng = np.random.default_rng(5)
    sources = rng.integers(N, size=8 * N)
    near = sources // 300 * 300 + (300 * rng.random(8 * N) ** 3).astype(int)
    targets = np.where(rng.random(8 * N) < 0.8, near, (N * rng.random(8 * N) ** 4).astype(int))
    if directed:
        kind = sources % 100
        targets = np.select(
            [kind == 7, kind == 8, kind == 9], [sources, sources + 1, sources - 1], targets
        )
        sources, targets = sources[kind != 6], targets[kind != 6]
    return EdgeList(NodeIds(np.arange(N)), sources, targets, None, directed)


@functools.cache
def engine_of(directed):
    return Engine(Index.build(edges_of(directed)))


def links_of(directed):
    edges = edges_of(directed)
    links = scipy.sparse.csr_array(
        (np.ones(len(edges.sources), bool), (edges.sources, edges.targets)), (N, N)
    )
    return (links if directed else links + links.T).astype(float)


@functools.cache
def exact(directed, alpha, backward=False):
    links = links_of(directed)
    steps = scipy.sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
    system = scipy.sparse.eye_array(N) - (1 - alpha) * (steps if backward else steps.T)

    def solve(b):
        x, _ = bicgstab(system, b, np.random.default_rng(0).random(N), rtol=1e-15, maxiter=2000)
        assert np.abs(system @ x - b).max() < 1e-11 * b.max()
        return x

    x = solve(np.eye(1, N, SOURCE)[0])
    return x / (solve(np.ones(N)) if backward else x.sum())


def ask(engine, options, k=K, backward=False):
    if backward:
        return engine.to_target(SOURCE, options, Trim(k))
    return engine.from_seeds(Seeds.single(SOURCE), options, Trim(k))


@pytest.mark.parametrize("backward", (False, True))
@pytest.mark.parametrize("alpha", (0.4, 0.15, 0.01))
@pytest.mark.parametrize("directed", (True, False))
def test_estimates_find_the_best_nodes(directed, alpha, backward):
    engine, truth = engine_of(directed), exact(directed, alpha, backward)
    engine.prepare(alpha)
    ranking = ask(engine, Options(alpha), backward=backward)
    errors = np.abs(ranking.scores - truth[ranking.nodes])
    assert ranking.accuracy["kind"] == "estimate" and not ranking.warnings
    assert np.delete(truth, ranking.nodes).max() <= ranking.accuracy["best_omitted"]
    assert truth[ranking.nodes].min() >= 0.95 * np.sort(truth)[-K] and len(ranking.nodes) == K
    assert np.mean(errors <= 3 * ranking.stderr + 1e-9) >= 0.95
    assert np.mean(errors / truth[ranking.nodes]) <= 0.04


@pytest.mark.parametrize("k", (K, None))
@pytest.mark.parametrize("directed", (True, False))
def test_guarantees_come_from_stored_walks(directed, k):
    ranking, truth = ask(engine_of(directed), Options(epsilon=0.5), k), exact(directed, 0.15)
    assert ranking.method == "fora+" and ranking.accuracy["failure_probability"] == 1 / N
    scores = np.zeros(N)
    scores[ranking.nodes] = ranking.scores
    judged = ranking.nodes if k else truth > 1 / N
    assert (np.abs(scores - truth) <= 0.5 * truth)[judged].all()


@pytest.mark.parametrize("directed", (True, False))
def test_a_smaller_goal_gives_smaller_errors(directed):
    for goal in (0.02, 0.002):
        ranking = ask(engine_of(directed), Options(method="fora+", relative_stderr=goal))
        assert np.mean(ranking.stderr / ranking.scores) <= goal
        assert np.abs(ranking.scores / exact(directed, 0.15)[ranking.nodes] - 1).mean() <= 2 * goal


def test_a_busy_small_alpha_is_adapted_in_the_background_and_then_tried():
    engine, options = Engine(Index.build(edges_of(False))), Options(0.002)
    assert "stackindex" not in [ask(engine, options).method for _ in range(3)]
    while task := engine.index.forests.background_task():
        task(NEVER)
    assert engine.index.forests.is_warm(0.002)
    for _ in range(8):
        ask(engine, options)
    assert ["stackindex" in record.slowdowns for record in engine.plan_stats.values()] == [True]


def test_the_winner_of_the_races_takes_later_queries():
    stats, plans = PlanStats(queries=2), ["fora", "push", "sweeps"]
    assert stats.order(plans) == plans and stats.next_rival(plans) == "push"
    stats.note_race("fora", "push", 1.5)
    stats.queries += 1
    assert stats.next_rival(plans) == "sweeps"
    stats.note_race("fora", "sweeps", 0.3)
    order = stats.order(plans)
    assert order == ["sweeps", "fora", "push"] and stats.next_rival(order) == "fora"
    stats.note_race("sweeps", "fora", 1.5)
    assert stats.next_rival(order) is None
    stats.note_race("sweeps", "fora", 0.9)  # one close loss changes nothing
    assert stats.order(plans) == order and stats.next_rival(order) == "fora"
    assert stats.next_rival([*order, "stackindex"]) == "stackindex"


def test_the_sample_size_follows_what_most_queries_need_and_falls_again():
    tuner = SampleSizeTuner()

    def ask_many(needs):
        for need in needs:
            tuner.note(max(need, tuner.work), tuner.work >= need, 0.5)

    ask_many([1e6, 1e6, 1e6, 1e9] * 50)
    assert 5e5 <= tuner.work <= 1e6
    ask_many([1e4, 1e6, 1e8] * 200)
    assert tuner.work <= 1e4


@pytest.mark.parametrize(("size", "mixing"), [(2000, 0.003), (20, 0.1)])
def test_corrected_sweeps_cover_their_errors_while_mass_swings_between_communities(size, mixing):
    n, alpha, rng = 20_000, 0.001, np.random.default_rng(1)
    sources = rng.integers(n, size=8 * n)
    near = sources // size * size + (size * rng.random(8 * n) ** 2).astype(int)
    targets = np.where(rng.random(8 * n) > mixing, near, rng.integers(n, size=8 * n))
    edges = EdgeList(NodeIds(np.arange(n)), sources, targets, None, False)
    engine, truth, covered = Engine(Index.build(edges)), Truth("swinging", edges), []
    for source in range(0, n, 1700):
        query = Query(Seeds.single(source), Trim())
        ranking, right = (
            query.on(engine, Options(alpha, "sweeps"), 10)(),
            truth.vector(query, alpha),
        )
        assert len(ranking.nodes) == 10 and not ranking.warnings
        assert np.delete(right, ranking.nodes).max() <= ranking.accuracy["best_omitted"]
        covered += list(np.abs(ranking.scores - right[ranking.nodes]) <= 3 * ranking.stderr)
    assert np.mean(covered) >= 0.98


def test_the_scratch_memory_of_a_burst_is_given_back():
    engine, query = (
        Engine(engine_of(False).index),
        (Seeds.single(0), False, Options(), Trim(K), NEVER),
    )
    with engine.open_query(*query), engine.open_query(*query), engine.open_query(*query):
        pass
    engine.workspaces[0].used_at -= 60
    engine.workspaces[1].used_at += 60
    engine.shed()
    assert len(engine.workspaces) == 2
    for space in engine.workspaces:
        space.used_at -= 600
    engine.shed()
    assert len(engine.workspaces) == 1


def test_a_local_answer_takes_a_push_alone_and_dense_seeds_are_not_sampled():
    nodes = np.arange(N)
    ring = Engine(Index.build(EdgeList(NodeIds(nodes), nodes, np.roll(nodes, 1), None, False)))
    ranking = ask(ring, Options(), k=5)
    decay = (1 - np.sqrt(1 - 0.85**2)) / 0.85
    truth = (1 - decay) / (1 + decay) * decay ** np.abs(ranking.nodes.astype(int) - SOURCE)
    assert ranking.method == "push" and (np.abs(ranking.scores - truth) <= 3 * ranking.stderr).all()
    dense = Seeds.uniform(np.arange(0, N, 3, dtype=np.uint32))
    methods = {engine_of(False).from_seeds(dense, Options(0.5), Trim(K)).method for _ in range(3)}
    assert methods <= {"sweeps", "solver"}


@pytest.mark.parametrize("directed", (True, False))
def test_a_block_answers_each_query_as_it_would_alone(directed):
    engine, options = engine_of(directed), Options(0.4)
    trim = Trim(K, exclude_seeds=True, exclude_neighbors=True, degree_power=0.5)
    starts = [Seeds.single(node) for node in range(SOURCE - 21, SOURCE + 1)]
    together = engine.from_many(starts, options, trim)
    assert sum(ranking.method == "sweeps" for ranking in together) > 16
    for seeds, ranking in zip(starts, together, strict=True):
        (alone,) = engine.in_blocks([seeds], options, trim)
        assert (alone.nodes.tolist(), alone.scores.tolist()) == (
            ranking.nodes.tolist(),
            ranking.scores.tolist(),
        )
    links = links_of(directed)
    truth = exact(directed, 0.4) / np.sqrt(np.maximum(links.sum(axis=0), 1))
    truth[[SOURCE, *links[[SOURCE]].indices]] = 0
    assert (np.abs(ranking.scores - truth[ranking.nodes]) <= 3 * ranking.stderr).all()
    assert np.delete(truth, ranking.nodes).max() <= ranking.accuracy["best_omitted"]
    assert ranking.accuracy["best_omitted"] <= 1.1 * ranking.scores[-1]


def test_sweeps_do_not_miss_mass_that_is_still_on_its_way():
    """A long chain against node order, hidden by the filter, leads to the best node."""
    edges, chain = edges_of(True), np.arange(N + 13, N - 1, -1)
    sources = np.concatenate([edges.sources, [N + 14, N + 14], chain])
    targets = np.concatenate([edges.targets, [SOURCE, N + 13], chain[1:], [N]])
    engine = Engine(Index.build(EdgeList(NodeIds(np.arange(N + 15)), sources, targets)))
    trim = Trim(3, among=np.arange(N + 1, dtype=np.uint32))
    with engine.open_query(Seeds.single(N + 14), False, Options(), trim, NEVER) as state:
        state.restart()  # with no push to carry it there first
        assert N in sweeps.estimate(state).nodes


@pytest.mark.parametrize("directed", (True, False))
def test_a_named_method_does_not_depend_on_what_is_cached(directed):
    def answers(engine):
        found = [
            ask(engine, Options(alpha, method, epsilon=epsilon), backward=backward)
            for alpha in (0.15, 0.3)
            for method, epsilon, backward in (
                ("fora+", None, False),
                ("fora+", 0.5, False),
                ("stackindex", None, False),
                ("stackindex", None, True),
            )
        ]
        return [(ranking.nodes.tolist(), ranking.scores.tolist()) for ranking in found]

    live = Engine(Index.build(edges_of(directed)))
    answers(live)
    live.index.apply(live.index.plan(Changes([[SOURCE, 4200]], [[SOURCE, 3], [0, N], [4200, 17]])))
    first = answers(live)
    assert first == answers(live) == answers(Engine(Index.build(live.index.edges())))


def test_scratch_memory_is_left_clean():
    for directed in (True, False):
        engine = engine_of(directed)
        for method in ("fora", "fora+", "stackindex", "sweeps", *["auto"] * 3):
            trim = Trim(K, exclude=np.arange(50, dtype=np.uint32))
            engine.from_seeds(
                Seeds.single(SOURCE), Options(0.01, method, relative_stderr=0.1), trim
            )
        for space in engine.workspaces:
            assert not any(
                a.any() for a in (space.marks, space.seen, space.numbering, space.walk_counts)
            )
