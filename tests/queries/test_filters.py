"""Filters, degree_power and best_omitted, with every method and kind of answer."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from indexer.index import Index
from indexer.updates.changes import Changes
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.strategies.methods import valid_methods
from tests.oracle import edge_list, index_of, lopsided, ppr_matrix

N, NODE, ALPHA = 60, 1, 0.3
LABELS = {"even": np.arange(0, N, 2), "third": np.arange(0, N, 3), "fifth": np.arange(0, N, 5)}
TRIM = Trim(
    k=4,
    exclude=np.array([8], np.uint32),
    among_labels=("even", "third"),
    exclude_labels=("fifth",),
    exclude_seeds=True,
    exclude_neighbors=True,
)
KINDS = {
    "estimate": {},
    "guaranteed": {"epsilon": 0.3, "delta": 1e-3, "failure_probability": 1e-3},
    "exact": {"tolerance": 1e-8},
}


@functools.cache
def setting(directed):
    matrix = lopsided(N, directed, True, 3)
    edges = replace(edge_list(matrix, directed), labels=LABELS)
    return matrix, Engine(Index.build(edges, threads=1))


def truth_of(matrix, backward, power):
    """0 at the nodes that TRIM does not allow."""
    scores, nodes = ppr_matrix(matrix, ALPHA), np.arange(N)
    scores, seen = (scores[:, NODE], matrix[:, NODE]) if backward else (scores[NODE], matrix[NODE])
    allowed = ((nodes % 2 == 0) | (nodes % 3 == 0)) & (nodes % 5 > 0) & (nodes != 8) & (seen == 0)
    weight = matrix.sum(axis=0)
    return scores / np.where(weight > 0, weight, 1) ** power * allowed


def ask(engine, backward, options, trim):
    if backward:
        return engine.to_target(NODE, options, trim)
    return engine.from_seeds(Seeds.single(NODE), options, trim)


@pytest.mark.parametrize(
    "directed,backward,method",
    [
        (directed, backward, method)
        for directed, backward in itertools.product((True, False), repeat=2)
        for method in ["auto", *valid_methods(directed, backward)]
    ],
)
def test_errors_and_best_omitted_describe_the_scores_returned(directed, backward, method):
    matrix, engine = setting(directed)
    for kind, power in zip(KINDS, (0.4, 1.0, 0.7), strict=True):
        options = Options(ALPHA, method, **KINDS[kind])
        ranking = ask(engine, backward, options, replace(TRIM, degree_power=power))
        truth, accuracy = truth_of(matrix, backward, power), ranking.accuracy
        errors, ideal = np.abs(ranking.scores - truth[ranking.nodes]), np.sort(truth)[::-1][:4]
        assert len(ranking.nodes) == 4 and (truth[ranking.nodes] > 0).all()
        assert np.delete(truth, ranking.nodes).max() <= accuracy["best_omitted"]
        if kind == "exact":
            assert (errors.max() if backward else errors.sum()) <= accuracy["error_bound"] <= 1e-8
            assert ranking.scores == pytest.approx(ideal, abs=1e-8)
        elif kind == "guaranteed":
            assert (errors <= 0.3 * np.maximum(truth[ranking.nodes], 1e-3)).all()
            assert (truth[ranking.nodes] >= 0.7 * ideal)[ideal > 1e-3].all()
        else:
            assert (errors <= 4 * ranking.stderr + 1e-12).all()
            assert ranking.warnings or accuracy["best_omitted"] <= 1.1 * ranking.scores[-1]


@pytest.mark.parametrize("method", ("auto", "push", "fora", "mc", "stackindex", "pw"))
@pytest.mark.parametrize("k", (30, None))
def test_min_score_applies_to_the_divided_scores_and_counts_as_leaving_out(method, k):
    matrix, engine = setting(False)
    truth = truth_of(matrix, False, 1.0)
    ordered = np.sort(truth)[::-1]
    cut = np.argmax(ordered[:5] / ordered[1:6])
    trim = replace(TRIM, k=k, degree_power=1.0, min_score=(ordered[cut] + ordered[cut + 1]) / 2)
    ranking = ask(engine, False, Options(ALPHA, method), trim)
    assert set(ranking.nodes) == set(np.argsort(-truth)[: cut + 1])
    assert ordered[cut + 1] <= ranking.accuracy["best_omitted"] <= 1.3 * trim.min_score


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ("auto", "push", "sweeps", "fora+", "mc", "mcf", "stackindex"))
def test_best_omitted_is_zero_when_all_that_scores_is_returned(method, kind):
    matrix = np.diag([1.0, 1, 0, 1, 1], 1)  # two paths of three nodes
    engine, options = Engine(index_of(matrix, True)), Options(0.5, method, **KINDS[kind])
    ranking = engine.from_seeds(Seeds.single(0), options, Trim(5))
    assert (ranking.nodes.tolist(), ranking.accuracy["best_omitted"]) == ([0, 1, 2], 0)
    assert not ranking.warnings or method == "mcf"  # whose few forests leave it noisy
    nowhere = engine.from_seeds(Seeds.single(0), options, Trim(5, among=np.array([4], np.uint32)))
    assert (len(nowhere.nodes), nowhere.accuracy["best_omitted"], nowhere.warnings) == (0, 0, [])
    assert engine.from_seeds(Seeds.single(0), options, Trim(2)).accuracy["best_omitted"] >= 1 / 7


@pytest.mark.parametrize("method", ["auto", *valid_methods(True, False)])
def test_a_node_that_samples_miss_is_found_or_warned_of(method):
    matrix = np.diag(np.ones(39), 1)
    truth, among = ppr_matrix(matrix, 0.5)[0], np.array([30, 35], np.uint32)
    options, trim = Options(0.5, method), Trim(1, among=among)
    ranking = Engine(index_of(matrix, True)).from_seeds(Seeds.single(0), options, trim)
    if ranking.nodes.tolist() == [30] and not ranking.warnings:
        assert ranking.scores[0] == pytest.approx(truth[30], rel=0.07)
    else:
        assert method not in ("auto", "solver", "push", "fora", "fora+")
        assert "work limit" in ranking.warnings[0]
        assert ranking.accuracy["best_omitted"] >= truth[np.setdiff1d(among, ranking.nodes)].max()


def test_a_label_that_no_node_has_matches_nothing_and_is_named():
    _, engine = setting(True)
    ranking = ask(engine, False, Options(), Trim(3, among_labels=("odd",)))
    assert (len(ranking.nodes), ranking.accuracy["best_omitted"]) == (0, 0)
    assert ranking.warnings == ["among_labels: no node has the label 'odd'"]
    ranking = ask(engine, False, Options(), Trim(3, exclude_labels=("odd",)))
    assert len(ranking.nodes) == 3 and "exclude_labels" in ranking.warnings[0]


def test_global_pagerank_is_kept_until_the_graph_changes(monkeypatch):
    matrix = lopsided(N, True, True, 3)
    engine = Engine(index_of(matrix, True))
    first = engine.pagerank(Options(), Trim())
    with monkeypatch.context() as patch:
        patch.delattr("queries.strategies.solver._iterate")
        assert engine.pagerank(Options(), Trim(5)).nodes.tolist() == first.nodes[:5].tolist()
    gone = int(first.nodes[0])
    engine.index.apply(engine.index.plan(Changes(delete_nodes=[gone])))
    ranking, left = engine.pagerank(Options(epsilon=1e-6), Trim()), np.delete(np.arange(N), gone)
    links = matrix[np.ix_(left, left)]
    links[links.sum(axis=1) == 0] = 1
    truth = ppr_matrix(links, 0.15).mean(axis=0)
    assert ranking.scores[np.argsort(ranking.nodes)] == pytest.approx(truth, rel=1e-5)
    assert ranking.accuracy["delta"] == 1 / (N - 1)
