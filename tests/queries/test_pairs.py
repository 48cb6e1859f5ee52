"""Many pairs against a dense solve."""

import functools
import itertools

import numpy as np
import pytest

from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled, InvalidInput, InvalidMethod
from indexer.updates.changes import Changes
from queries.engine import Engine
from queries.kinds import pairs as pairs_module
from queries.kinds.pairs import SCHEMES, pairs, pushes
from queries.kinds.pairs.pushes import Budget, Pusher
from queries.kinds.pairs.sampling import WalkSharing
from queries.kinds.pairs.tile import Counts, Scheme, Tile
from queries.push_cache import PushCache
from queries.request import Options, Seeds, Trim
from tests.oracle import index_of, leaking, lopsided, ppr_matrix

N = 48
KINDS = pytest.mark.parametrize("directed,weighted", [*itertools.product((True, False), repeat=2)])
WAYS = [("auto", None), ("solver", None), *((name, None) for name in SCHEMES), ("matrix", "avg")]
METHODS = pytest.mark.parametrize("method,sampling", WAYS)
# Out of order and repeated, with dead ends, loops, both components and the isolated node.
SOURCES = np.array([5, 0, 2, 40, 1, N - 1, 5, 9], np.uint32)
TARGETS = np.array([3, 0, 1, 2, 35, 41, N - 1, 7, 3, 20], np.uint32)
ASKED = np.ix_(SOURCES, TARGETS)


@functools.cache
def setting(directed, weighted):
    matrix = lopsided(N, directed, weighted, 7)
    return matrix, Engine(index_of(matrix, directed))


@functools.cache
def ring(n=1500, reach=24):
    """Large enough that `auto` samples; nodes with close numbers are close."""
    rng = np.random.default_rng(0)
    gaps = np.abs(np.arange(n)[:, None] - np.arange(n))
    matrix = 1.0 * ((np.minimum(gaps, n - gaps) <= reach) | (rng.random((n, n)) < 2 / n))
    matrix[::50] = 0
    return matrix, ppr_matrix(matrix, 0.15)


@KINDS
@METHODS
def test_exact_answers_keep_their_bound(directed, weighted, method, sampling):
    matrix, engine = setting(directed, weighted)
    for alpha in (1e-4 if method in ("auto", "solver") else 0.01, 0.15, 0.7, 1.0):
        truth = ppr_matrix(matrix, alpha)
        for rows, columns in ((SOURCES, TARGETS), (TARGETS, SOURCES)):
            found = pairs(engine, rows, columns, Options(alpha, method, tolerance=1e-8), sampling)
            bound = found.accuracy["error_bound"]
            assert found.accuracy["kind"] == "exact" and bound <= 1e-8 and not found.warnings
            assert (
                np.abs(found.scores - truth[np.ix_(rows, columns)]).max() <= bound + 1e-15 / alpha
            )
            assert found.stderr is None and method in ("auto", found.method)


@KINDS
@METHODS
def test_guaranteed_answers_keep_their_bound(directed, weighted, method, sampling):
    matrix, engine = setting(directed, weighted)
    for alpha in (0.01, 0.15, 1.0):
        options = Options(alpha, method, epsilon=0.1, delta=1e-3, failure_probability=1e-3)
        found = pairs(engine, SOURCES, TARGETS, options, sampling)
        truth = ppr_matrix(matrix, alpha)[ASKED]
        assert found.accuracy["kind"] == "guaranteed" and found.accuracy["epsilon"] == 0.1
        assert (np.abs(found.scores - truth) <= 0.1 * np.maximum(truth, 1e-3)).all()


@KINDS
@METHODS
def test_estimates_lie_within_their_standard_errors(directed, weighted, method, sampling):
    matrix, engine = setting(directed, weighted)
    covered = []
    for alpha in (1e-3, 0.01, 0.15, 0.7, 1.0):
        found = pairs(engine, SOURCES, TARGETS, Options(alpha, method), sampling)
        truth = ppr_matrix(matrix, alpha)[ASKED]
        errors = np.abs(found.scores - truth)
        covered += list((errors <= 3 * found.stderr + 1e-12)[truth > 1e-12])
        assert errors.sum() <= 0.05 * truth.sum() and not found.warnings
        assert not found.scores[truth < 1e-15].any()
    assert np.mean(covered) >= 0.93


@pytest.mark.parametrize("directed", (True, False))
@pytest.mark.parametrize("scheme", [*SCHEMES.values(), Scheme(WalkSharing.AVERAGE)])
def test_one_round_is_unbiased_and_knows_its_variance(directed, scheme):
    matrix, runs = lopsided(N, directed, True, 7), 150
    rows, columns = np.unique(SOURCES), np.unique(TARGETS)
    scores, stderr = np.empty((2, runs, len(rows), len(columns)))
    for seed in range(runs):
        engine = Engine(index_of(matrix, directed, seed=seed, forests=1))
        with engine.open_query(Seeds.single(0), True, Options(), Trim(), NEVER) as state:
            state.normalisers = engine.normalisers.get(state, 1e-9)
            tile = Tile(state, engine.pushes, rows, columns, scheme, Budget(2**30), Counts())
            scores[seed], stderr[seed], _ = tile.guaranteed(1, 1e-3, 1)
    spread = scores.std(axis=0)
    bias = scores.mean(axis=0) - ppr_matrix(matrix, 0.15)[np.ix_(rows, columns)]
    assert (np.abs(bias) <= 4.5 * stderr.mean(axis=0) / np.sqrt(runs) + 1e-8).all()
    assert 0.9 < stderr.mean(axis=0)[spread > 1e-9].sum() / spread.sum() < 2


def test_a_merged_push_keeps_the_invariant_and_saves_work():
    n = 400
    matrix = np.eye(n, k=1) * np.random.default_rng(1).uniform(1, 2, n)
    matrix += matrix.T
    engine, targets = Engine(index_of(matrix, False)), np.arange(100, 120, dtype=np.uint32)
    x, strength, work = leaking(matrix, 0.01), matrix.sum(axis=1), {}
    with engine.open_query(Seeds.single(0), True, Options(0.01, "matrix"), Trim(), NEVER) as state:
        for merged in (True, False):
            done = Pusher(state, engine.pushes, targets, True, merged).push(1e-5, Budget(2**30))
            work[merged] = sum(pushed.work for pushed in done)
            for target, ((reserve, residue, nodes), _, _) in zip(targets, done, strict=True):
                column = x[:, nodes] @ (residue / strength[nodes])
                column[nodes] += reserve / strength[nodes]
                assert column == pytest.approx(x[:, target], abs=1e-12)
                assert (residue / strength[nodes]).max() < 1e-4
    assert work[True] < 0.8 * work[False]


def test_nearby_sources_share_their_walks():
    matrix, truth = ring()
    engine, nodes = Engine(index_of(matrix, True)), np.arange(100, 160, dtype=np.uint32)
    walks = {}
    for method in ("auto", *SCHEMES):
        found = pairs(engine, nodes, nodes + 20, Options(method=method))
        errors = np.abs(found.scores - truth[100:160, 120:180])
        assert found.accuracy["kind"] == "estimate" and found.accuracy["relative_stderr"] <= 0.02
        assert (errors <= 3 * found.stderr + 1e-12).mean() > 0.95
        walks[method] = found.counts.walks
    assert max(walks["fw-bw-mcmc"], walks["matrix"]) < walks["bidirectional"] / 2


def test_stored_pushes_are_reused_but_change_no_named_answer():
    matrix, _ = ring()
    index, nodes = index_of(matrix, True), np.arange(100, 130, dtype=np.uint32)
    options = Options(0.02, "fw-bw-mcmc")
    fresh, used = pairs(Engine(index), nodes, nodes, options), Engine(index)
    pairs(used, nodes[5:], nodes[::2], options)
    pairs(used, nodes, nodes, Options(0.02))
    assert np.array_equal(pairs(used, nodes, nodes, options).scores, fresh.scores)
    misses = used.pushes.misses
    assert np.array_equal(pairs(used, nodes, nodes, options).scores, fresh.scores)
    assert used.pushes.misses == misses

    used = Engine(index)
    used.pushes = PushCache(50_000)
    assert np.array_equal(pairs(used, nodes, nodes, options).scores, fresh.scores)
    assert 0 < used.pushes.nbytes <= 50_000


@pytest.mark.parametrize("directed", (True, False))
def test_an_update_outdates_stored_pushes(directed):
    matrix = lopsided(N, directed, False, 7)
    engine, options = Engine(index_of(matrix, directed)), Options(method="matrix", epsilon=0.02)
    before = pairs(engine, SOURCES, TARGETS, options).scores
    engine.index.apply(engine.index.plan(Changes([[0, 0]], [[5, 41, 9.0], [2, N, 1.0]])))
    matrix = np.pad(matrix, (0, 1))
    matrix[0, 0], matrix[5, 41], matrix[2, N] = 0, 9, 1
    truth = ppr_matrix(matrix if directed else np.maximum(matrix, matrix.T), 0.15)[ASKED]
    assert pairs(engine, SOURCES, TARGETS, options).scores == pytest.approx(truth, 0.02, 0.02 / N)
    assert before != pytest.approx(truth, 0.02, 0.02 / N)


def test_long_lists_go_in_tiles_that_fit_memory(monkeypatch):
    monkeypatch.setattr(pairs_module, "_TILE", 20)
    monkeypatch.setattr(pushes, "_MOST_ENTRIES", 200)
    matrix, engine = setting(True, True)
    nodes = np.arange(N, dtype=np.uint32)
    found = pairs(engine, nodes, nodes[::-1], Options(method="fw-bw-mcmc", tolerance=1e-7))
    assert found.scores == pytest.approx(ppr_matrix(matrix, 0.15)[:, ::-1], abs=1e-7)


def test_what_cannot_be_done_is_refused_or_owned_up_to(monkeypatch):
    _, engine = setting(True, True)
    with pytest.raises(InvalidMethod, match="valid here: auto, solver, fw-bw-mcmc, matrix"):
        pairs(engine, SOURCES, TARGETS, Options(method="fora"))
    with pytest.raises(InvalidInput, match="sampling goes with method 'matrix'"):
        pairs(engine, SOURCES, TARGETS, Options(), "avg")
    found = pairs(engine, SOURCES, TARGETS, Options(method="matrix", tolerance=1e-18))
    assert 1e-18 < found.accuracy["tolerance"] < 1e-11 and "cannot prove" in found.warnings[0]
    monkeypatch.setattr(pairs_module, "_NAMED_WORK", 500_000)
    found = pairs(engine, SOURCES, TARGETS, Options(method="matrix", relative_stderr=1e-9))
    assert "work limit" in found.warnings[0]
    with pytest.raises(InvalidInput, match="too much work"):
        pairs(engine, SOURCES, TARGETS, Options(1e-3, "matrix", epsilon=1e-6))


@pytest.mark.parametrize("method", ("solver", "matrix"))
def test_a_cancelled_query_stops(method):
    cancel = Cancel()
    cancel.cancel()
    with pytest.raises(Cancelled):
        pairs(setting(False, True)[1], SOURCES, TARGETS, Options(0.3, method), None, cancel)
