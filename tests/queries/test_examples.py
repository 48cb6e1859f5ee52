"""The examples, against a real server."""

from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

import stackppr
from benchmarks.applications import run_example
from examples import movielens
from tests.oracle import ppr_matrix, public_file


def test_communities_match_the_exact_search_and_the_departments(server):
    data = public_file("published/email-Eu-core.txt.gz").parent
    fixed, ours, exact = run_example("communities", server, data, "--sources", "15").values()
    assert ours["conductance"] < fixed["conductance"]
    assert ours["conductance"] == pytest.approx(exact["conductance"], abs=0.02)
    assert ours["f1"] > 0.3


def test_propagated_words_classify_as_well_as_the_exact_ones(server):
    data = public_file("published/cora.npz").parent
    results = run_example("node_classification", server, data, "--alphas", "0.2")
    for way in ("stackppr", "stackppr, forests"):
        assert results[way]["f1"] == pytest.approx(results["SciPy LU"]["f1"], abs=0.01)
        assert results[way]["f1"] > results["words alone"]["f1"] + 0.15


def test_retrieval_agrees_with_igraph_after_every_change(server):
    steps = run_example("graph_retrieval", server, "--passages", 300, "--questions", 2)["steps"]
    assert len(steps) == 4
    assert all(step["gap"] < 1e-9 and step["precision"] > 0.9 for step in steps.values())


def test_recommendations_score_as_those_of_a_dense_solve(server, tmp_path):
    rng, users, items = np.random.default_rng(0), 120, 200
    alike = np.arange(users)[:, None] % 4 == np.arange(items) % 4
    visited = rng.random((users, items)) < np.where(alike, 0.4, 0.02)
    test = visited & (rng.random(visited.shape) < 0.2)
    train = visited & ~test
    rows = np.argwhere(train)
    np.savetxt(tmp_path / "gowalla-train.csv.gz", rows, "%d", ",", header="user,item", comments="")
    lines = (" ".join(map(str, [user, *np.flatnonzero(row)])) for user, row in enumerate(test))
    (tmp_path / "gowalla-test.txt").write_text("\n".join(lines))

    flags = "--sample", 40, "--alphas", 0.15, 0.5, "--powers", 0.2
    result = run_example("recommendation", server, tmp_path, *flags)
    chosen = max(result["tuning"], key=lambda row: row["ndcg"])
    matrix = np.block([[np.zeros((users, users)), train], [train.T, np.zeros((items, items))]])
    scores = ppr_matrix(matrix, chosen["alpha"])[:users, users:] / train.sum(0).clip(1) ** 0.2
    judged = test.any(axis=1)
    hits = np.take_along_axis(test, np.argsort(-scores * ~train)[:, :20], 1)[judged]
    gains, liked = 1 / np.log2(np.arange(2, 22)), test.sum(axis=1)[judged]
    recall, ndcg = hits.sum(axis=1) / liked, hits @ gains / gains.cumsum()[liked - 1]
    for name, gap in (("exact", 1e-6), ("test", 0.01)):
        assert result[name]["recall"] == pytest.approx(recall.mean(), abs=gap)
        assert result[name]["ndcg"] == pytest.approx(ndcg.mean(), abs=gap)


def test_passages_of_real_questions_are_found_more_often_than_by_bm25(server):
    data = public_file("retrieve/musique-questions.json.gz").parent
    result = run_example("passage_retrieval", server, data, "--alphas", 0.15)
    assert result["bm25"] == pytest.approx(0.51, abs=0.02)
    assert result["stackppr"] > result["bm25"] + 0.05


def test_a_basket_of_cartoons_gets_cartoons_and_not_only_hits(server):
    data = public_file("recommend/movielens/movies.csv").parent
    tour = run_example("movielens", server, data, "--tasks")["tour"]
    similar, basket, first_page, second_page, reasons = tour.values()
    assert "Toy Story 2 (1999)" in similar
    assert basket[0] == "Beauty and the Beast (1991)"
    assert not any("Star Wars" in title for title in similar + basket)
    assert len({*first_page, *second_page, *reasons}) == 13


def test_the_film_study_measures_every_method_alike(server):
    """At α near 1 and without genres, the walk is RP3beta, and `evaluate` scores it the same."""
    rng = np.random.default_rng(0)
    views = pd.DataFrame(
        {"user": rng.integers(30, size=1500), "film": rng.integers(150, size=1500)}
    )
    views = views.drop_duplicates().astype(str).radd(["user:", "film:"])
    views["time"] = rng.uniform(1.1e9, 1.48e9, len(views)).astype(int)
    films = pd.DataFrame({"genres": [["a", "b"]] * 150}, [f"film:{at}" for at in range(150)])
    task = movielens.next_year(views)
    assert max(split.test["time"].max() for split in task.tuning) < task.test[0].test["time"].min()
    split = task.test[-1]
    assert split.train["time"].max() < split.test["time"].min()

    theirs = movielens.rp3beta(split, 365, beta=0.4)
    setting = {"alpha": 0.998, "degree_power": 0.4, "tolerance": 1e-13}
    with stackppr.Client(server.url) as client, ExitStack() as cleanup:
        pagerank = movielens.PageRank(client, films, cleanup)
        assert pagerank.recommend(split, 365, genres=0, **setting) == theirs
        tried, served = list(pagerank.try_settings(split, 365))[-1]
        scored = split.score(pagerank.recommend(split, 365, **tried)).mean()
    for figure in ("recall", "ndcg", "coverage"):
        assert served[figure] == pytest.approx(scored[figure], abs=0.01)
