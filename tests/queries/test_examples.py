"""The two examples that search over α, on their public data, against a real server."""

import pytest

from benchmarks.applications import run_example
from tests.oracle import public_file


def test_communities_match_the_exact_search_and_the_departments(server):
    data = public_file("published/email-Eu-core.txt.gz").parent
    fixed, ours, exact = run_example("communities", data, server, "--sources", "15").values()
    assert ours["conductance"] < fixed["conductance"]
    assert ours["conductance"] == pytest.approx(exact["conductance"], abs=0.02)
    assert ours["f1"] > 0.3


def test_propagated_words_classify_as_well_as_the_exact_ones(server):
    data = public_file("published/cora.npz").parent
    results = run_example("node_classification", data, server, "--alphas", "0.2")
    for way in ("stackppr", "stackppr, forests"):
        assert results[way]["f1"] == pytest.approx(results["SciPy LU"]["f1"], abs=0.01)
        assert results[way]["f1"] > results["words alone"]["f1"] + 0.15
