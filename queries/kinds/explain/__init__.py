"""This package explains a score: which seeds, first steps and paths the target owes it to."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.errors import InvalidMethod
from queries.engine import Engine
from queries.kinds.explain.parts import FirstSteps, Parts, sample_parts, solve_parts
from queries.kinds.explain.paths import Path, likeliest_paths
from queries.query_state import QueryState
from queries.request import Options, Seeds, Trim
from queries.strategies import bounds, solver

METHODS = ("auto", "solver", "bidirectional")
_MOST_WORK = 2**31  # of the method `bidirectional`, when it is asked for by name
_LEAST_SAMPLED_ALPHA = 1e-3  # below it, a few walks cost as much as a solve


class Contributions(NamedTuple):
    """Lists the nodes that contribute the most to a score, best first. All parts are positive."""

    nodes: Array
    scores: Array


@dataclass
class Explanation:
    """This holds a score and its largest parts, by seed, by first step and by path."""

    score: float
    stderr: float | None
    seeds: Contributions
    via: Contributions
    paths: list[tuple[list[int], float]]
    method: str
    accuracy: dict[str, Any]
    warnings: list[str]


def explain(
    engine: Engine, seeds: Seeds, target: int, options: Options, k: int, cancel: Cancel = NEVER
) -> Explanation:
    """Split the target's score from `seeds` in three ways, and keep the best k parts of each."""
    _check_method(options)
    graph = engine.index.graph
    paths, complete = likeliest_paths(graph, seeds, target, options.alpha, k, cancel)
    start = Seeds(np.array([target], np.uint32), graph.strength[[target]])
    with engine.open_query(start, True, options, Trim(), cancel) as query:
        query.normalise_by(engine.normalisers.get(query, options.normaliser_tolerance))
        steps = FirstSteps(query, seeds, k)
        if paths or not complete:
            method, parts, accuracy, warnings = _split_score(query, steps)
        else:  # no walk reaches the target, and no relative error could be proved for a 0
            method, parts, warnings = "solver", steps.zero_parts(), []
            accuracy = bounds.claim(query, bounds.Proof(0.0, 0.0))
    if not complete:
        warnings.append(f"paths: the search reached its work limit after the best {len(paths):,}")
    return Explanation(
        score=parts.score,
        stderr=parts.stderr if options.estimates else None,
        seeds=_largest(seeds.nodes, parts.by_seed, k),
        via=_largest(steps.nodes, parts.by_step, k),
        paths=[_with_score(path, options.alpha / steps.total) for path in paths],
        method=method,
        accuracy=accuracy,
        warnings=warnings,
    )


def _check_method(options: Options) -> None:
    if options.method not in METHODS:
        raise InvalidMethod(
            f"method {options.method[:40]!r} does not explain; valid here: {', '.join(METHODS)}"
        )
    if options.method == "bidirectional" and not options.estimates:
        raise InvalidMethod(
            "method 'bidirectional' explains only with estimates; for epsilon or tolerance, use"
            " method 'auto'"
        )


def _split_score(
    query: QueryState, steps: FirstSteps
) -> tuple[str, Parts, dict[str, Any], list[str]]:
    """Return the method that ran, the parts of the score, their accuracy and any warning."""
    options = query.options
    parts = None
    if options.method == "bidirectional":
        parts = sample_parts(query, steps, _MOST_WORK)
    elif options.method == "auto" and options.estimates and _worth_sampling(query):
        parts = sample_parts(query, steps, solver.typical_work(query) / 2)
        if parts.relative_stderr > options.stderr_goal:
            parts = None
    if parts is None:
        method = "solver"
        parts, proof = solve_parts(query, steps)
        accuracy = bounds.claim(query, proof)
    else:
        method = "bidirectional"
        accuracy = {"kind": "estimate"}

    if options.estimates:
        accuracy["relative_stderr"] = parts.relative_stderr
        missed = parts.relative_stderr > options.stderr_goal
    else:
        missed = proof.error_ratio > 1
    warning = f"method {method!r} stopped short of the accuracy asked for; see accuracy"
    return method, parts, accuracy, [warning] if missed else []


def _worth_sampling(query: QueryState) -> bool:
    return query.pass_work >= solver.SMALL and query.options.alpha >= _LEAST_SAMPLED_ALPHA


def _largest(nodes: Array, scores: Array, k: int) -> Contributions:
    order = np.argsort(-scores, kind="stable")[:k]
    order = order[scores[order] > 0]
    return Contributions(nodes[order], scores[order])


def _with_score(path: Path, factor: float) -> tuple[list[int], float]:
    return path.nodes, path.probability * factor
