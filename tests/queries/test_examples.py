"""The examples, against a real server."""

import numpy as np
import pytest

from benchmarks.applications import run_example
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
    chosen = max(result["tuning"], key=lambda row: row["recall"] + row["ndcg"])
    matrix = np.block([[np.zeros((users, users)), train], [train.T, np.zeros((items, items))]])
    scores = ppr_matrix(matrix, chosen["alpha"])[:users, users:] / train.sum(0).clip(1) ** 0.2
    judged = test.any(axis=1)
    hits = np.take_along_axis(test, np.argsort(-scores * ~train)[:, :20], 1)[judged]
    gains, liked = 1 / np.log2(np.arange(2, 22)), test.sum(axis=1)[judged]
    recall, ndcg = hits.sum(axis=1) / liked, hits @ gains / gains.cumsum()[liked - 1]
    for name, gap in (("exact", 1e-6), ("test", 0.01)):
        assert result[name]["recall"] == pytest.approx(recall.mean(), abs=gap)
        assert result[name]["ndcg"] == pytest.approx(ndcg.mean(), abs=gap)
