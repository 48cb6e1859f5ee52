"""Π·X against a dense solve."""

import functools
import itertools

import numpy as np
import pytest

from indexer.cancel import Cancel
from indexer.errors import Cancelled, InvalidMethod
from indexer.updates.changes import Changes
from queries.engine import Engine
from queries.kinds.propagate import Features, propagate
from queries.request import Options
from tests.oracle import index_of, lopsided, ppr_matrix

N = 48
NODES = np.arange(N, dtype=np.uint32)
ALPHAS = (1e-4, 0.01, 0.15, 0.7, 1.0)
KINDS = pytest.mark.parametrize("directed,weighted", [*itertools.product((True, False), repeat=2)])


def features(n=N, signed=30):
    """Signed and sparse columns, a constant one, one of zeros, and one of large numbers."""
    rng = np.random.default_rng(0)
    others = [np.ones(n), np.zeros(n), rng.uniform(50, 90, n)]
    return np.column_stack([rng.normal(size=(n, signed)), rng.random((n, 4)) < 0.1, *others])


@functools.cache
def setting(directed, weighted):
    matrix = lopsided(N, directed, weighted, 7)
    return matrix, Engine(index_of(matrix, directed))


def run(engine, x, alphas, **options):
    nodes = np.arange(len(x), dtype=np.uint32)
    return propagate(engine, Features(nodes, x), nodes, Options(**options), alphas)


def exact(matrix, x, alphas):
    return np.array([ppr_matrix(matrix, alpha) @ x for alpha in alphas])


@KINDS
@pytest.mark.parametrize("method", ("auto", "solver", "stackindex"))
@pytest.mark.parametrize("columns", (1, 37))
def test_exact_answers_keep_their_bound(directed, weighted, method, columns):
    (matrix, engine), x = setting(directed, weighted), features()[:, :columns]
    for tolerance in (1e-2, 1e-7):
        found = run(engine, x, ALPHAS, method=method, tolerance=tolerance)
        bound = found.accuracy["error_bound"]
        assert found.accuracy["kind"] == "exact" and bound <= tolerance and not found.warnings
        assert np.abs(found.values - exact(matrix, x, ALPHAS)).max() <= bound + 1e-10
        assert found.stderr is None and method in ("auto", found.method)


@KINDS
def test_epsilon_bounds_the_relative_error_of_large_entries(directed, weighted):
    (matrix, engine), x = setting(directed, weighted), features()
    found, truth = run(engine, x, ALPHAS, epsilon=0.1, delta=0.01), exact(matrix, x, ALPHAS)
    assert found.accuracy["kind"] == "guaranteed" and found.accuracy["epsilon"] == 0.1
    assert (np.abs(found.values - truth) <= 0.1 * np.maximum(np.abs(truth), 0.01)).all()


@KINDS
def test_estimates_lie_within_their_standard_errors(directed, weighted):
    (matrix, engine), x = setting(directed, weighted), features()
    for alpha in ALPHAS:
        found, truth = run(engine, x, [alpha], method="stackindex"), exact(matrix, x, [alpha])
        errors = np.abs(found.values - truth)
        assert found.accuracy["kind"] == "estimate"
        assert (errors <= 3 * found.stderr + 1e-9).mean() >= (0.75 if found.warnings else 0.9)
        if not found.warnings:
            assert (errors.sum(axis=1) <= 0.06 * np.abs(truth).sum(axis=1)).all()
        assert alpha < 0.01 or not found.warnings


@pytest.mark.parametrize("directed", (True, False))
def test_one_round_of_forests_is_unbiased(directed):
    matrix, runs = lopsided(N, directed, True, 7), 150
    x = np.random.default_rng(1).uniform(1, 2, (N, 2))
    engines = (Engine(index_of(matrix, directed, seed=seed)) for seed in range(runs))
    values = np.array(
        [run(e, x, [0.3], method="stackindex", relative_stderr=1).values for e in engines]
    )
    bias, spread = values.mean(axis=0) - exact(matrix, x, [0.3]), values.std(axis=0)
    assert spread.mean() > 1e-3
    assert (np.abs(bias) <= 5 * spread / np.sqrt(runs) + spread.mean() / 10).all()


@pytest.mark.parametrize("directed", (True, False))
def test_by_default_many_columns_of_any_size_get_a_proved_answer(directed):
    matrix = lopsided(400, directed, True, 2)
    x = features(400, 500) * np.logspace(-140, 140, 507)
    found, truth = run(Engine(index_of(matrix, directed)), x, [0.1]), exact(matrix, x, [0.1])
    errors = np.abs(found.values - truth)
    assert found.accuracy["kind"] == "exact" and errors.max() <= found.accuracy["error_bound"]
    assert (errors <= 0.01 * np.abs(x).mean(axis=0)).all()


def test_labels_reach_only_the_nodes_that_can_reach_them():
    matrix, engine = setting(True, True)
    labelled, rows = np.array([40, 1], np.uint32), NODES[::-1]
    found = propagate(engine, Features(labelled, np.eye(2, dtype=bool)), rows, Options(), [0.15])
    truth = ppr_matrix(matrix, 0.15)[np.ix_(rows, labelled)]
    assert found.values[0] == pytest.approx(truth, abs=1e-9)
    assert not found.values[0][truth < 1e-15].any()


@pytest.mark.parametrize("directed", (True, False))
def test_it_follows_updates(directed):
    matrix = lopsided(N, directed, False, 7)
    engine, x = Engine(index_of(matrix, directed)), features(N + 1)
    run(engine, x[:N], [0.15], method="stackindex")
    engine.index.apply(engine.index.plan(Changes([[0, 0]], [[5, 41, 9.0], [2, N, 1.0]])))
    matrix = np.pad(matrix, (0, 1))
    matrix[0, 0], matrix[5, 41], matrix[2, N] = 0, 9, 1
    truth = exact(matrix if directed else np.maximum(matrix, matrix.T), x, [0.15])
    assert run(engine, x, [0.15]).values == pytest.approx(truth, abs=1e-7)
    found = run(engine, x, [0.15], method="stackindex")
    assert (np.abs(found.values - truth) <= 3 * found.stderr + 1e-9).mean() >= 0.9


def test_what_cannot_be_done_is_refused_or_owned_up_to():
    _, engine = setting(True, True)
    with pytest.raises(InvalidMethod, match="valid here: auto, solver, stackindex"):
        run(engine, features(), [0.15], method="fora")
    found = run(engine, features() * 1e12, [0.15], tolerance=1e-9)
    assert 1e-9 < found.accuracy["tolerance"] < 100 and "cannot prove" in found.warnings[0]
    cancel = Cancel()
    cancel.cancel()
    with pytest.raises(Cancelled):
        propagate(engine, Features(NODES, features()), NODES, Options(), [0.15], cancel)
