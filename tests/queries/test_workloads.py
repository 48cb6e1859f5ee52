"""The benchmark's accuracy targets, on small seeded forms of its workloads."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import accuracy, workloads
from benchmarks.truth import Truth
from indexer.index import Index
from queries.engine import Engine
from queries.request import Options
from queries.strategies.solver import SMALL

SIZE, ANSWERS = 0.25, 12
RETRIEVAL = workloads.WORKLOADS["retrieval"]._replace(
    graph=lambda data, size: workloads.as_passages(workloads.dense_ratings(data, size))
)
WORKLOADS = workloads.GENERATED | {"retrieval": RETRIEVAL}


@functools.cache
def setting(name):
    workload = WORKLOADS[name]
    edges = workload.graph(None, SIZE * (2 if "grid" in name else 1))
    engine = Engine(Index.build(edges, threads=1))
    accuracy.update(engine.index, edges)
    assert engine.index.graph.arcs + 4 * engine.index.graph.n > SMALL  # or `auto` just solves
    edges = replace(engine.index.edges(), labels=edges.labels)
    return engine, Truth(name, edges, Engine(engine.index)), workload.queries(edges, ANSWERS)


@functools.cache
def truths(name, alpha):
    _, truth, queries = setting(name)
    return [truth.leaders(query, alpha) for query in queries]


def assert_accurate(name, alpha, method, ks):
    engine, _, queries = setting(name)
    options, true = Options(alpha, method), truths(name, alpha)
    rows = [accuracy.scenario(engine, options, k, queries, true) for k in ks]
    # So few answers are judged together, and allowed one miss.
    misses = sum((1 - row["precision"]) * len(queries) for row in rows)
    assert misses <= 0.02 * len(queries) * len(rows) + (len(queries) > 1), rows
    assert np.mean([row["covered"] for row in rows]) >= 0.98, rows
    assert all(row["far"] == 0 and row["holds"] == 1 for row in rows), rows
    warnings = method == "stackindex"  # it cannot sample more than its sixteen forests
    assert all(row["ratio"] <= 1.1 and row["warned"] <= warnings for row in rows), rows


@pytest.mark.parametrize(
    "name,alpha", [(name, alpha) for name in WORKLOADS for alpha in WORKLOADS[name].alphas]
)
def test_auto_meets_the_targets(name, alpha):
    if alpha < accuracy.ADAPTED_BELOW:
        setting(name)[0].prepare(alpha)
    assert_accurate(name, alpha, "auto", [k for k in WORKLOADS[name].ks if k <= 200])


@pytest.mark.parametrize(
    "name,alpha,method",
    [
        ("dense ratings", 0.15, "fora+"),
        ("dense ratings", 0.5, "fora"),
        ("dense ratings", 0.15, "sweeps"),
        ("dense ratings", 0.5, "stackindex"),
        ("flat scores", 0.5, "fora"),
        ("heavy weights", 0.01, "sweeps"),
        ("heavy weights", 0.01, "fora"),
        ("heavy weights, to a target", 0.01, "stackindex"),
        ("heavy weights, to a target", 0.15, "push"),
        ("heavy weights, directed", 0.01, "fora"),
        ("heavy weights, directed", 0.15, "sweeps"),
        ("heavy weights, directed, to a target", 0.15, "stackindex"),
        ("a far subset", 0.003, "stackindex"),
        ("a far subset of a grid", 0.003, "solver"),
    ],
)
def test_so_does_each_tool_whether_or_not_it_would_win(name, alpha, method):
    assert_accurate(name, alpha, method, [10])


@pytest.mark.parametrize(
    "name,alpha",
    [
        ("heavy weights", 0.8),
        ("heavy weights, to a target", 0.8),
        ("heavy weights, directed", 0.5),
    ],
)
def test_the_few_sweeps_of_a_large_alpha_allow_for_what_is_still_on_its_way(name, alpha):
    assert_accurate(name, alpha, "sweeps", [100, 400])
