"""Explanations, against a dense solve and a list of all simple paths."""

import networkx as nx
import numpy as np
import pytest

from indexer.errors import InvalidMethod
from queries.engine import Engine
from queries.kinds.explain import explain
from queries.kinds.explain import paths as path_search
from queries.request import Options, Seeds
from tests import oracle

UNCUT = 10**6


def seeds_of(weights):
    nodes = np.flatnonzero(weights).astype(np.uint32)
    return Seeds(nodes, weights[nodes] / weights.sum())


def steps_of(matrix):
    totals = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(totals > 0, totals, 1)


def true_parts(matrix, alpha, weights, target):
    """Return the score's parts by seed and by first step, as dense vectors."""
    x = oracle.leaking(matrix, alpha)
    total = (weights @ x).sum()
    first_steps = (1 - alpha) * weights @ steps_of(matrix)
    return weights * x[:, target] / total, first_steps * x[:, target] / total


def true_paths(matrix, alpha, weights, target):
    steps = (1 - alpha) * steps_of(matrix)
    total = (weights @ oracle.leaking(matrix, alpha)).sum()
    graph = nx.from_numpy_array(matrix, create_using=nx.DiGraph)
    scores = {}
    for seed in np.flatnonzero(weights).tolist():
        for path in [[seed]] if seed == target else nx.all_simple_paths(graph, seed, target):
            walked = np.prod(steps[path[:-1], path[1:]])
            scores[tuple(path)] = weights[seed] * walked * alpha / total
    return scores


def dense(contributions, n):
    assert (np.diff(contributions.scores) <= 0).all()
    return np.bincount(contributions.nodes, contributions.scores, n)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("alpha", [0.01, 0.5, 1])
def test_parts_and_paths_are_those_of_an_exact_solve(directed, weighted, alpha):
    n = 11
    matrix = oracle.lopsided(n, directed, weighted, seed=3)
    engine = Engine(oracle.index_of(matrix, directed, forests=1))
    weights = np.array([3, 0, 1, 2, 0, 0, 0, 0, 1, 0, 1.0])  # a loop, dead ends, both components
    for target in range(n):
        by_seed, by_step = true_parts(matrix, alpha, weights, target)
        found = explain(engine, seeds_of(weights), target, Options(alpha), 12)
        assert found.score == pytest.approx(oracle.ppr(matrix, alpha, weights)[target], abs=1e-6)
        assert abs(found.score - by_seed.sum()) <= found.stderr + 1e-14
        assert dense(found.seeds, n) == pytest.approx(by_seed, abs=1e-6)
        assert dense(found.via, n) == pytest.approx(by_step, abs=1e-6)
        assert not found.warnings

        paths = true_paths(matrix, alpha, weights, target)
        best = sorted((score for score in paths.values() if score > 0), reverse=True)[:12]
        assert [score for _, score in found.paths] == pytest.approx(best, rel=1e-5)
        assert [paths[tuple(nodes)] for nodes, _ in found.paths] == pytest.approx(best)
        assert len({tuple(nodes) for nodes, _ in found.paths}) == len(best)


@pytest.mark.parametrize("directed", [True, False])
def test_proved_answers_keep_their_bounds(directed):
    n = 300
    matrix = oracle.lopsided(n, directed, True, seed=4)
    engine = Engine(oracle.index_of(matrix, directed, forests=1))
    weights = np.random.default_rng(0).random(n) * (np.arange(n) % 3 == 2)
    for target in (0, 2, 100, 250):
        by_seed, by_step = true_parts(matrix, 0.1, weights, target)
        for options, allowed in [
            (Options(0.1, tolerance=1e-4), 1e-4),
            (Options(0.1, tolerance=1e-11), 1e-11),
            (Options(0.1, epsilon=0.1, delta=1e-3), 1e-4),
        ]:
            found = explain(engine, seeds_of(weights), target, options, 100)
            assert found.accuracy["kind"] == ("guaranteed" if options.epsilon else "exact")
            assert found.stderr is None
            assert abs(found.score - by_seed.sum()) <= allowed
            assert np.abs(dense(found.seeds, n) - by_seed).sum() <= allowed
            assert np.abs(found.via.scores - by_step[found.via.nodes]).sum() <= allowed
            assert found.seeds.scores.sum() == pytest.approx(found.score, rel=1e-12)


@pytest.mark.parametrize("directed", [True, False])
def test_estimates_are_within_their_standard_errors(directed):
    n = 1200
    rng = np.random.default_rng(5)
    matrix = oracle.lopsided(n, directed, directed, seed=5)
    matrix[:900, :900] += rng.random((900, 900)) < 0.02  # too many arcs for a push to finish
    matrix[[2, 7]] = 0
    matrix = matrix if directed else np.maximum(matrix, matrix.T)
    engine = Engine(oracle.index_of(matrix, directed, forests=1))
    x = oracle.leaking(matrix, 0.15)
    deviations = []
    for count in [1, 1, 5, 300] * 15:
        weights = np.zeros(n)
        weights[rng.choice(np.arange(8, 900), count, replace=False)] = 1
        target = int(rng.integers(900))
        found = explain(engine, seeds_of(weights), target, Options(method="bidirectional"), 3)
        total = (weights @ x).sum()
        deviations.append((found.score - weights @ x[:, target] / total) / found.stderr)
        assert found.accuracy["relative_stderr"] <= 0.02
        by_step = 0.85 * weights @ steps_of(matrix) * x[:, target] / total
        assert found.via.scores.sum() == pytest.approx(np.sort(by_step)[-3:].sum(), rel=0.06)
    assert np.abs(deviations).max() < 4
    assert 0.5 < np.std(deviations) < 1.3


def test_paths_are_those_of_networkx_where_searches_run_out_of_work():
    n = 400
    rng = np.random.default_rng(6)
    matrix = (rng.random((n, n)) < 0.15) * rng.uniform(1, 2, (n, n))
    matrix[:, n - 3 :] = 0
    matrix[[5, n - 3, n - 2], [n - 3, n - 2, n - 1]] = 0.1  # the only way to the target
    engine = Engine(oracle.index_of(matrix, True, forests=1))
    costs = np.where(matrix > 0, -np.log(0.85 * steps_of(matrix) + (matrix == 0)), 0)
    graph = nx.from_numpy_array(costs, create_using=nx.DiGraph)
    expected = nx.shortest_simple_paths(graph, 0, n - 1, "weight")
    found = explain(engine, Seeds.single(0), n - 1, Options(), 8)
    assert [nodes for nodes, _ in found.paths] == [next(expected) for _ in range(8)]
    # Every other walk from 5 has to come back through 5.
    only = explain(engine, Seeds.single(5), n - 3, Options(), 8)
    assert [nodes for nodes, _ in only.paths] == [[5, n - 3]]
    assert not only.warnings


def test_a_search_for_countless_paths_stops_and_says_so(monkeypatch):
    monkeypatch.setattr(path_search, "_MOST_ARCS", 2**18)
    engine = Engine(oracle.index_of(1 - np.eye(30), False, forests=1))
    found = explain(engine, Seeds.single(0), 1, Options(), UNCUT)
    assert len(found.via.nodes) == 29
    assert [len(nodes) for nodes, _ in found.paths[:3]] == [2, 3, 3]
    assert "work limit" in found.warnings[0]


@pytest.mark.parametrize("options", [Options(method="fora"), Options(0.2, "bidirectional", 0.1)])
def test_a_method_that_cannot_explain_is_named(options):
    engine = Engine(oracle.index_of(1 - np.eye(3), False, forests=1))
    with pytest.raises(InvalidMethod, match=options.method):
        explain(engine, Seeds.single(0), 1, options, 5)
