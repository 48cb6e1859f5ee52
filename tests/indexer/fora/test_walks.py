"""Stored walks: their distribution, their corrections after updates, and their replacement."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from indexer.cancel import NEVER
from indexer.errors import TooLarge
from indexer.fora import walks
from indexer.graph.edges import EdgeList
from indexer.graph.graph import Arcs
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from indexer.verification import check_against_fresh_build
from queries.engine import Engine
from queries.request import Options, Seeds, Trim
from queries.strategies import estimate, planner, solver
from queries.strategies.methods import METHODS
from queries.strategies.sample_size import SampleSizeTuner
from queries.strategies.samplers import walk_counts
from queries.strategies.samplers.walk_counts import CountedWalks, WalkOptions
from tests.oracle import edge_list, index_of, leaking, lopsided

ALPHA = walks.DEFAULT_ALPHA
KINDS = pytest.mark.parametrize(
    "directed,weighted", list(itertools.product((True, False), repeat=2))
)


@pytest.fixture
def any_age(monkeypatch):
    monkeypatch.setattr(walks, "_LEAST_EDITS", 10**9)


def become(index, before, after):
    """Edit the graph from one weight matrix to another, which may have more nodes."""
    if (more := len(after) - len(before)) > 0:
        index.ids.add(list(range(len(before), len(after))))
        index.follow_nodes()
        before = np.pad(before, (0, more))
    sources, targets = (ends.astype(np.uint32) for ends in np.nonzero(before != after))
    index.set_arcs(Arcs(sources, targets, after[sources, targets]))


def edited(matrix, directed, weighted, rng, count=1):
    """Return the matrix after random edits, of every sort that changes a row."""
    matrix = np.pad(matrix, (0, int(rng.random() < 0.2)))
    for _ in range(count):
        u, v = (len(matrix) * rng.random(2) ** 2).astype(int)
        sort = rng.integers(8)
        if sort == 0:  # a dead end, or on an undirected graph a deleted node
            matrix[u] = 0
            matrix[:, u] *= directed
            continue
        if sort == 1:
            v = u
        elif sort == 2:
            u = rng.choice(np.argsort(matrix.sum(axis=1) - matrix.diagonal())[:3])  # stuck, if any
        elif sort > 5 and matrix[u].any():
            v = rng.choice(np.flatnonzero(matrix[u]))
        weight = rng.lognormal(0, 20 if sort == 3 else 1) if weighted else matrix[u, v] + 1
        matrix[u, v] = 0 if sort == 7 else weight
        matrix[v, u] = matrix[v, u] if directed else matrix[u, v]
    return matrix


def steps(matrix):
    """Return the transition matrix in which a dead end steps to itself."""
    matrix = matrix + np.diag(~matrix.any(axis=1))
    return matrix / matrix.sum(axis=1, keepdims=True)


def run_background(index):
    while task := index.background_task():
        task(NEVER)


def counted_ends(index, starts, count):
    """Return the share of `count` walks from `starts` that end at each node."""
    with Engine(index).open_query(starts, False, Options(), Trim(5), NEVER) as query:
        query.restart()
        with CountedWalks(query, WalkOptions(stored=True), (1 - ALPHA) / count, 8) as counted:
            return counted.counts.sum(axis=1) / count


def test_walk_endpoints_follow_the_exact_distribution():
    matrix = np.array([[1, 2, 0.5, 0], [1, 0, 3, 0], [1, 1, 0, 1], [0, 0, 0, 0]])
    absorbed = leaking(matrix, ALPHA) / [1, 1, 1, ALPHA]
    graph = index_of(matrix, True).graph
    ends = np.concatenate([walks.sample(graph, seed, 0, 1) for seed in range(400)])
    seen = np.bincount(ends - 1, minlength=4)
    assert scipy.stats.chisquare(seen, matrix[0] / 3.5 @ absorbed * 1200).pvalue > 0.01


@KINDS
def test_the_journal_gives_the_exact_change_of_every_row(directed, weighted, any_age):
    rng = np.random.default_rng(0)
    first = matrix = lopsided(40, directed, weighted, 1)
    index = index_of(matrix, directed, forests=1)
    for step in range(300):
        before, matrix = matrix, edited(matrix, directed, weighted, rng, rng.choice([1, 1, 4]))
        become(index, before, matrix)
        if step % 3 and step > 10:  # so that some edits wait, and are merged together
            continue
        differences = index.walks.corrected_table()[1]
        then, now = steps(np.pad(first, (0, len(matrix) - 40))), steps(matrix)
        distance = np.abs(now - then).sum(axis=1) / 2
        stuck = np.pad(first - np.diag(first.diagonal()), (0, len(matrix) - 40)).sum(axis=1) == 0
        rate = differences.rate[: len(matrix)]
        in_proportion = np.isclose(rate, (1 - ALPHA) / ALPHA * distance, 1e-6, 1e-12)
        assert (in_proportion | (stuck & (rate == 1))).all()
    assert index.graph.packings > 0


@pytest.mark.parametrize("edits", (12, 40))
@KINDS
def test_corrected_walks_are_unbiased(directed, weighted, edits, any_age):
    rng, seeds = np.random.default_rng(edits), 250
    before = lopsided(60, directed, weighted, 2)
    before[7], before[7, 7] = 0, 1
    before[:, 7] = before[:, 7] if directed else before[7]
    after = edited(np.pad(before, (0, 1)), directed, weighted, rng, edits)
    for u, v in ((2, 9), (7, 1), (60, 0), (0, 60)):  # a dead end, a trap and a new node get arcs
        after[u, v] = 1
        after[v, u] = after[v, u] if directed else 1
    degree = np.count_nonzero(after, axis=1)
    nodes = np.flatnonzero(degree).astype(np.uint32)
    starts = Seeds(nodes, degree[nodes] / degree.sum())

    def expected(matrix):
        forced = starts.weights @ steps(matrix)[nodes]
        return forced @ leaking(steps(matrix), ALPHA)

    found = []
    for seed in range(seeds):
        index = Index.bare(edge_list(before, directed), IndexSettings(forests=1, seed=seed))
        index.walks = walks.WalkIndex(index.graph, seed, walks.sample(index.graph, seed, 0, 60))
        become(index, before, after)
        found.append(counted_ends(index, starts, degree.sum()))
    # Counts that are rare can agree by chance, so none is taken as steadier than a Poisson count.
    variance = np.maximum(np.var(found, axis=0), np.abs(expected(after)) / degree.sum())
    stderr = np.sqrt(variance / seeds) + 1e-12
    off = (np.mean(found, axis=0) - expected(after)) / stderr
    assert np.abs(off).max() < 4
    assert np.mean(off**2) < 1.7
    uncorrected = expected(np.pad(before, (0, len(after) - 60))) - expected(after)
    assert np.abs(uncorrected / stderr).max() > 6  # so the test can tell


def clustered(directed, weighted, rng, n=8000):
    """Return a sparse graph with blocks of 200 nodes, hubs and, if directed, dead ends."""
    u = rng.integers(n, size=8 * n)
    near = u // 200 * 200 + rng.integers(200, size=len(u))
    v = np.where(rng.random(len(u)) < 0.6, near, (n * rng.random(len(u)) ** 3).astype(int) * 7 % n)
    kept = (u % 20 != 19) | (not directed)
    matrix = scipy.sparse.csr_array((rng.lognormal(0, 1, kept.sum()), (u[kept], v[kept])), (n, n))
    matrix = matrix if directed else matrix.maximum(matrix.T)
    return matrix if weighted else (matrix > 0).astype(float)


def power_iteration(matrix, sources):
    strength = matrix.sum(axis=1)
    step = (scipy.sparse.diags_array(1 / np.where(strength > 0, strength, 1)) @ matrix).T.tocsr()
    moving = np.zeros((matrix.shape[0], len(sources)))
    moving[sources, range(len(sources))] = 1
    scores = 0
    for _ in range(120):
        scores, moving = scores + moving, (1 - ALPHA) * (step @ moving)
    return (scores / scores.sum(axis=0)).T


@pytest.mark.parametrize("directed,weighted", [(True, False), (False, True)])
def test_auto_has_honest_errors_as_edits_gather_round_its_sources(
    directed, weighted, monkeypatch, any_age
):
    def by_stored_walks(query, _):
        method = METHODS["fora+"]
        result = estimate.estimate(query, method, 20 * query.pass_work, SampleSizeTuner())
        return ("fora+", result) if result.converged else ("solver", solver.estimate(query))

    monkeypatch.setattr(planner, "best_estimate", by_stored_walks)
    rng, sources = np.random.default_rng(7), np.arange(101, 113)
    matrix = clustered(directed, weighted, rng)
    arcs = (matrix if directed else scipy.sparse.triu(matrix)).tocoo()
    ids, weights = NodeIds(np.arange(matrix.shape[0])), arcs.data if weighted else None
    index = Index.build(EdgeList(ids, *arcs.coords, weights, directed), IndexSettings(forests=1))
    near = np.setdiff1d(np.argsort(-power_iteration(matrix, sources).sum(axis=0))[:500], sources)
    engine, offs, hits, bounded = Engine(index), [], [], []
    for edit in ("heavy arcs", "traps", "deleted nodes", "a cut"):
        after = matrix.tolil()
        for u, v in rng.choice(near, (15, 2)):
            if edit == "heavy arcs":
                after[u, v] = 30
                after[v, u] = after[v, u] if directed else 30
            elif edit == "traps":
                after[u, u] = 300
            elif edit == "deleted nodes":
                after[u, :] = after[:, u] = 0
        if edit == "a cut":  # stored walks now end mostly where no walk can go
            after[:200, 200:] = 0
            after[200:, :200] = after[200:, :200] if directed else 0
        after = after.tocsr()
        u, v = (ends.astype(np.uint32) for ends in (after != matrix).nonzero())
        index.set_arcs(Arcs(u, v, after[u, v]))
        matrix = after
        for source, true in zip(sources, power_iteration(matrix, sources), strict=True):
            for k in (10, min(np.count_nonzero(true) + 1, 200)):
                found = engine.from_seeds(Seeds.single(source), Options(), Trim(k))
                assert true[found.nodes].all()
                if found.method == "fora+":
                    off = np.abs(found.scores - true[found.nodes]) - 1e-8
                    offs += (off / found.stderr).tolist()
                    hits += (true[found.nodes] >= 0.999 * np.sort(true)[-k]).tolist()
                    omitted = np.delete(true, found.nodes).max()
                    bounded.append(omitted - 1e-8 <= found.accuracy["best_omitted"])
    assert len(bounded) > 40
    assert np.mean(np.array(offs) <= 3) >= 0.98
    assert max(offs) < 6
    assert np.mean(hits) >= 0.98
    assert all(bounded)


@KINDS
def test_named_methods_and_proofs_do_not_depend_on_the_age_of_the_table(directed, weighted):
    before = lopsided(300, directed, weighted, 3)
    after = edited(before, directed, weighted, np.random.default_rng(1), 5)
    aged, fresh = index_of(before, directed, forests=1), index_of(after, directed, forests=1)
    become(aged, before, after)
    assert aged.walks.has_table()
    for options in (Options(method="fora+"), Options(method="fora+", epsilon=0.5)):
        one, other = (
            Engine(index).from_seeds(Seeds.single(11), options, Trim(10)) for index in (aged, fresh)
        )
        assert one.nodes.tolist() == other.nodes.tolist()
        assert one.scores.tolist() == other.scores.tolist()


def test_counting_in_slices_gives_the_same_counts():
    index = index_of(lopsided(60, True, True, 2), True, forests=1)
    count = int(3.5 * walk_counts._SLICE * ALPHA)
    found = counted_ends(index, Seeds(np.arange(2, dtype=np.uint32), np.full(2, 0.5)), count)
    assert abs(found.sum() - 1) <= 1.5 / count


def aged_index(edits=10):
    rng = np.random.default_rng(5)
    before = lopsided(400, True, False, 3)
    index = index_of(before, True, forests=1)
    matrix = edited(before, True, False, rng, edits)
    become(index, before, matrix)
    return index, matrix, rng


EVERY_NODE = Seeds.uniform(np.arange(400, dtype=np.uint32))


def test_a_table_is_replaced_once_corrections_have_cost_as_much(any_age):
    index, _, _ = aged_index()
    queries = 0
    while index.walks.background_task(index.forests.room) is None:
        counted_ends(index, EVERY_NODE, 100)
        queries += 1
    assert 5 < queries < 200
    run_background(index)
    assert len(index.walks.exact_table(ALPHA).ends) == index.graph.arcs
    check_against_fresh_build(index)


def test_too_old_a_table_is_dropped_and_made_again_only_for_queries():
    index, _, _ = aged_index(200)
    assert index.walks.nbytes == 0
    assert index.background_task() is None
    assert not index.walks.has_table()
    run_background(index)
    assert index.walks.has_table()
    check_against_fresh_build(index)


def test_proofs_get_a_new_table_only_once_updates_pause(monkeypatch):
    index, _, _ = aged_index()
    for pause, walks_found in ((3600, 0), (0, index.graph.arcs)):
        monkeypatch.setattr(walks, "_PAUSE", pause)
        assert not len(index.walks.exact_table(ALPHA).ends)
        run_background(index)
        assert len(index.walks.exact_table(ALPHA).ends) == walks_found


def test_a_table_is_made_only_where_there_is_room():
    def refuse(size, cancel):
        raise TooLarge(f"{size} bytes")

    index, _, _ = aged_index(200)
    index.walks.has_table()
    room, index.forests.room = index.forests.room, refuse
    with pytest.raises(TooLarge):
        run_background(index)
    assert index.walks.nbytes == 0
    index.forests.room = room
    run_background(index)
    assert index.walks.has_table()


def test_a_table_made_beside_updates_and_handed_on_equals_one_made_at_once(monkeypatch, any_age):
    monkeypatch.setattr(walks, "_SLICE", 20)
    index, matrix, rng = aged_index()
    at_once = index_of(matrix, True, forests=1)
    index.walks.count_corrections(10**6)
    handovers = 0
    while task := index.background_task():
        before, matrix = matrix, edited(matrix, True, False, rng, 30)
        for each in (index, at_once):
            become(each, before, matrix)
        task(NEVER)
        if rng.random() < 0.1:
            old, index = index, Index.bare(edge_list(matrix, True), index.settings)
            index.share(old)
            become(old, matrix, edited(matrix, True, False, rng, 30))  # they now go separate ways
            handovers += 1
    assert handovers > 1
    assert at_once.graph.packings > 0
    found, expected = (counted_ends(each, EVERY_NODE, 1000) for each in (index, at_once))
    assert found.tolist() == expected.tolist()
