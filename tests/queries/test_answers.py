"""Every query and method against a dense solve, asserting the bound that the answer claims."""

import functools
import itertools

import numpy as np
import pytest

from indexer.cancel import Cancel
from indexer.errors import Cancelled, InvalidInput, InvalidMethod
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index
from queries.engine import Engine
from queries.kernels.ranking import best
from queries.request import Options, Seeds, Trim
from queries.strategies.methods import valid_methods
from tests.oracle import index_of, lopsided, ppr, ppr_matrix

N = 48
KINDS = list(itertools.product((True, False), repeat=2))
ALPHAS = (1e-4, 0.01, 0.15, 0.7, 1.0)
SEEDS = Seeds(np.array([1, 2, 40, N - 1], np.uint32), np.array([0.5, 0.2, 0.2, 0.1]))


@functools.cache
def setting(directed, weighted, n=N):
    matrix = lopsided(n, directed, weighted, 7)
    return matrix, Engine(index_of(matrix, directed))


def dense(nodes, values, n=N):
    vector = np.zeros(n)
    vector[nodes] = values
    return vector


def answer(directed, weighted, query, options, trim=Trim(), n=N):  # noqa: B008
    matrix, engine = setting(directed, weighted, n)
    if query == "target":
        return engine.to_target(1, options, trim), ppr_matrix(matrix, options.alpha)[:, 1]
    everywhere = Seeds.uniform(np.arange(n, dtype=np.uint32))
    seeds = {"source": Seeds.single(1), "seeds": SEEDS, "pagerank": everywhere}[query]
    truth = ppr(matrix, options.alpha, dense(seeds.nodes, seeds.weights, n))
    return engine.from_seeds(seeds, options, trim), truth


def cases():
    """Each method on each kind of graph, taking the queries from sources in turn."""
    sources = itertools.cycle(("source", "seeds", "pagerank"))
    for directed, weighted in KINDS:
        for to_target in (False, True):
            for method in ["auto", *valid_methods(directed, to_target)]:
                yield directed, weighted, method, "target" if to_target else next(sources)
        next(sources)


CASES = pytest.mark.parametrize("directed,weighted,method,query", list(cases()))


@CASES
def test_exact_answers_keep_their_bound(directed, weighted, method, query):
    for alpha in ALPHAS:
        ranking, truth = answer(directed, weighted, query, Options(alpha, method, tolerance=1e-9))
        errors = np.abs(dense(ranking.nodes, ranking.scores) - truth)
        bound = ranking.accuracy["error_bound"]
        assert ranking.accuracy["kind"] == "exact" and bound <= 1e-9 and not ranking.warnings
        assert (errors.max() if query == "target" else errors.sum()) <= bound + 1e-15 / alpha
        assert (truth[ranking.nodes] > 0).all()
        assert ranking.method == ("solver" if method in ("auto", "push", "sweeps") else method)


@CASES
def test_guaranteed_answers_keep_their_bound(directed, weighted, method, query):
    for alpha, k in itertools.product(ALPHAS[2 * (method == "mc") :], (None, 5)):
        options = Options(alpha, method, epsilon=0.3, delta=0.01, failure_probability=1e-3)
        ranking, truth = answer(directed, weighted, query, options, Trim(k))
        assert ranking.accuracy["kind"] == "guaranteed" and ranking.accuracy["epsilon"] == 0.3
        judged = truth > 0.01
        if k:
            ideal = np.sort(truth)[::-1][: len(ranking.nodes)]
            assert (truth[ranking.nodes] >= 0.7 * ideal)[ideal > 0.01].all()
            judged &= dense(ranking.nodes, 1) > 0
        errors = np.abs(dense(ranking.nodes, ranking.scores) - truth)
        assert judged.any() and (errors <= 0.3 * truth)[judged].all()


@CASES
def test_estimates_lie_within_their_standard_errors(directed, weighted, method, query):
    covered = []
    for alpha, k in zip(ALPHAS, itertools.cycle((10, None)), strict=False):
        ranking, truth = answer(directed, weighted, query, Options(alpha, method), Trim(k))
        errors = np.abs(ranking.scores - truth[ranking.nodes])
        covered += list(errors <= 3 * ranking.stderr + 1e-12)
        assert (np.diff(ranking.scores) <= 0).all()
        if not ranking.warnings:
            assert errors.sum() <= 0.08 * truth[ranking.nodes].sum()
            assert ranking.scores.sum() >= 0.9 * np.sort(truth)[::-1][:k].sum()
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize("directed,weighted", KINDS)
@pytest.mark.parametrize("query", ("source", "target"))
def test_trimming_comes_before_k(directed, weighted, query):
    among, exclude = np.arange(0, 30, 2, dtype=np.uint32), np.array([0, 1, 4], np.uint32)
    for method in ("solver", "stackindex"):
        options = Options(method=method)
        ranking, truth = answer(directed, weighted, query, options, Trim(4, 0, among, exclude))
        assert set(ranking.nodes) <= set(among) - set(exclude)
        ideal = np.sort(truth[np.setdiff1d(among, exclude)])[::-1][:4]
        assert ranking.scores == pytest.approx(ideal, rel=0.1)
        ranking, _ = answer(directed, weighted, query, options, Trim(None, 0.02, None, exclude))
        assert ranking.scores.min() >= 0.02 and not set(ranking.nodes) & set(exclude)


@pytest.mark.parametrize("k", (None, 7, 1500))
def test_ties_go_by_node_number(k):
    rng = np.random.default_rng(0)
    nodes = rng.permutation(2000).astype(np.uint32)
    scores = rng.choice([0, 0.1, 0.1 + 1e-16, 0.3, 1e-300], 2000)
    engine = Engine(Index.build(EdgeList(NodeIds(np.arange(2000)))))
    with engine.open_query(Seeds.single(0), False, Options(), Trim(), Cancel()) as state:
        order = best(nodes, scores, state.node_filter, k)
    assert order.tolist() == [i for i in np.lexsort((nodes, -scores)) if scores[i]][:k]


def test_an_invalid_method_names_the_valid_ones():
    with pytest.raises(InvalidMethod, match=r"'foralv' needs an undirected graph.*fora\+"):
        answer(True, False, "source", Options(method="foralv"))
    with pytest.raises(InvalidMethod, match=r"to a target; valid here: auto, solver.*backlv$"):
        answer(False, False, "target", Options(method="mc"))


@pytest.mark.parametrize("method", ("auto", "fora"))
@pytest.mark.parametrize("figure", ("tolerance", "epsilon"))
def test_a_bound_beyond_double_precision_is_not_claimed(figure, method):
    ranking, _ = answer(False, True, "source", Options(0.01, method, **{figure: 1e-20}))
    assert 1e-16 < ranking.accuracy[figure] < 1e-9
    assert "cannot prove" in ranking.warnings[0]


@pytest.mark.parametrize("directed", (True, False))
def test_the_bound_holds_at_a_hub_whose_rounding_errors_do_not_cancel(directed):
    nodes, weights = np.arange(100_001), np.full(100_000, 0.1)
    index = Index.build(EdgeList(NodeIds(nodes), 0 * nodes[1:], nodes[1:], weights, directed))
    ranking = Engine(index).from_seeds(Seeds.single(0), Options(tolerance=1e-13), Trim())
    truth = np.where(ranking.nodes == 0, 1, 0.85 / 100_000) / 1.85
    assert np.abs(ranking.scores - truth).sum() <= ranking.accuracy["error_bound"] <= 1e-13


def test_more_walks_than_can_be_counted_are_refused():
    with pytest.raises(InvalidInput, match="too many walks"):
        answer(False, False, "source", Options(0.9, "mc", epsilon=4e-4))


@pytest.mark.parametrize("method", ("solver", "stackindex", "fora", "pw"))
def test_a_cancelled_query_stops_and_spoils_no_other(method):
    _, engine = setting(True, True)
    cancel, options = Cancel(), Options(0.03, method)
    before = engine.from_seeds(SEEDS, options, Trim(5))
    cancel.cancel()
    with pytest.raises(Cancelled):
        engine.from_seeds(SEEDS, options, Trim(5, exclude=before.nodes), cancel)
    assert np.array_equal(engine.from_seeds(SEEDS, options, Trim(5)).scores, before.scores)


@pytest.mark.parametrize("alpha", (1e-3, 0.15, 0.999999))
@pytest.mark.parametrize("method", ("auto", "fora+", "pf", "stackindex"))
def test_a_ring_that_runs_against_node_order_with_far_apart_weights(method, alpha):
    """Mass moves one node a pass here, and Krylov methods gain nothing."""
    matrix = np.roll(np.diag(np.random.default_rng(0).lognormal(0, 30, 90)), -1, axis=1)
    engine, truth = Engine(index_of(matrix, True)), ppr_matrix(matrix, alpha)
    options = Options(alpha, method, tolerance=1e-8)
    ranking = engine.from_seeds(Seeds.single(20), options, Trim())
    assert np.abs(dense(ranking.nodes, ranking.scores, 90) - truth[20]).sum() <= 1e-8
    if method in valid_methods(True, True):
        ranking = engine.to_target(20, options, Trim())
        assert np.abs(dense(ranking.nodes, ranking.scores, 90) - truth[:, 20]).max() <= 1e-8
