"""`auto`, on graphs large enough for it to sample, against SciPy."""

import functools

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import bicgstab

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.index import Index
from stackppr_server.indexer.nodes import NodeIds
from stackppr_server.queries.engine import Engine
from stackppr_server.queries.request import Options, Seeds, Trim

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


@functools.cache
def exact(directed, alpha, backward=False):
    edges = edges_of(directed)
    links = scipy.sparse.csr_array(
        (np.ones(len(edges.sources), bool), (edges.sources, edges.targets)), (N, N)
    )
    links = (links if directed else links + links.T).astype(float)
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
    assert ranking.method != "solver" or alpha == 0.01
    assert truth[ranking.nodes].min() >= 0.95 * np.sort(truth)[-K] and len(ranking.nodes) == K
    assert np.mean(errors <= 3 * ranking.stderr + 1e-9) >= 0.85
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


def test_a_busy_alpha_is_adapted_in_the_background():
    engine, options = Engine(Index.build(edges_of(False))), Options(0.07)
    assert [ask(engine, options, backward=True).method for _ in range(3)] == ["solver"] * 3
    while engine.index.maintain():
        pass
    assert ask(engine, options, backward=True).method == "stackindex"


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
    live.index.apply(live.index.plan([[SOURCE, 4200]], [[SOURCE, 3], [0, N], [4200, 17]]))
    first = answers(live)
    assert first == answers(live) == answers(Engine(Index.build(live.index.edges())))


def test_scratch_memory_is_left_clean():
    for directed in (True, False):
        engine = engine_of(directed)
        for method in ("fora", "fora+", "stackindex"):
            trim = Trim(K, exclude=np.arange(50, dtype=np.uint32))
            engine.from_seeds(
                Seeds.single(SOURCE), Options(0.01, method, relative_stderr=0.1), trim
            )
        with engine.workspaces.borrow(N) as space:
            assert not any(a.any() for a in (space.marks, space.seen, space.numbering, space.tally))
