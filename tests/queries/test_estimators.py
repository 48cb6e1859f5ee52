"""The raw estimators over many seeds: no bias, and the variance that the papers predict."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from indexer.cancel import NEVER
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.strategies.estimate import draw
from queries.strategies.methods import resolve, valid_methods
from queries.strategies.samplers import Effort
from tests.oracle import index_of, leaking, lopsided

N, ALPHA, RUNS = 24, 0.2, 200


@functools.cache
def setting(directed):
    matrix = lopsided(N, directed, True, 11)
    matrix[5], matrix[5, 5] = 0, 2  # a node that only its loop leaves
    matrix = matrix if directed else np.minimum(matrix, matrix.T)
    return matrix, [Engine(index_of(matrix, directed, forests=2, seed=s)) for s in range(RUNS)]


def errors(directed, name, work, backward=False, k=None, **changes):
    """The error of v before it is normalised, [run, node]."""
    matrix, engines = setting(directed)
    method = replace(resolve(name, directed, backward), **changes)
    strength = engines[0].index.graph.strength[:N]
    start = Seeds(np.array([0], np.uint32), strength[[0]] if backward else np.ones(1))
    truth = leaking(matrix, ALPHA)[:, 0] * strength if backward else leaking(matrix, ALPHA)[0]
    found = np.zeros((RUNS, N))
    for run, engine in enumerate(engines):
        with engine.open_query(start, backward, Options(ALPHA, name), Trim(), NEVER) as state:
            if backward:
                state.normalise_by(engine.normalisers.get(state, 1e-9))
            state.restart()
            sample = draw(state, method, Effort(work, 0, k))
            found[run, sample.nodes] = sample.values.mean(axis=1)
    return found - truth


def variance(*arguments, **changes):
    return (errors(*arguments, **changes) ** 2).sum(axis=1).mean()


def assert_unbiased(found):
    assert found.std(axis=0).max() > 1e-6  # or the push left nothing to sample
    unseen = 2 * np.abs(found).max() / RUNS  # events too rare to show in a standard deviation
    assert (np.abs(found.mean(axis=0)) <= 4 * found.std(axis=0) / np.sqrt(RUNS) + unseen).all()


@pytest.mark.parametrize(
    "directed,backward,name",
    [
        (directed, backward, name)
        for directed in (True, False)
        for backward in (False, True)
        for name in valid_methods(directed, backward)
        if resolve(name, directed, backward).sampler
    ],
)
def test_raw_estimators_are_unbiased(directed, backward, name):
    assert_unbiased(errors(directed, name, 40, backward))


@pytest.mark.parametrize("directed", (True, False))
def test_smoothing_the_best_nodes_adds_no_bias_and_cuts_variance(directed):
    assert_unbiased(errors(directed, "fora+", 400, k=N))
    assert variance(directed, "fora+", 400, k=N) < variance(directed, "fora+", 400) / 2


@pytest.mark.parametrize("directed", (True, False))
@pytest.mark.parametrize("plain,polished", [("mc", "pw"), ("mcf", "pf")])
def test_each_iteration_cuts_variance_by_the_damping_squared(directed, plain, polished):
    # These efforts buy more iterations, but the same least number of samples.
    sweep = np.count_nonzero(setting(directed)[0]) + 4 * N
    before = variance(directed, plain, 1)
    for times in (1, 2):
        after = variance(directed, polished, 3 * sweep * times)
        assert after <= before * (1 - ALPHA) ** 2
        before = after


@pytest.mark.parametrize("name", ("ppw", "ppf", "ppfv"))
def test_progressive_rounds_cut_variance(name):
    one, two, three = (variance(False, name, 3000 * rounds, rounds=rounds) for rounds in (1, 2, 3))
    assert three < two / 4 < one / 16


def test_the_degree_estimator_has_less_variance_than_the_root_estimator():
    assert variance(False, "foralv", 40) < variance(False, "foral", 40)
    assert variance(False, "backlv", 40, True) < variance(False, "backl", 40, True)
