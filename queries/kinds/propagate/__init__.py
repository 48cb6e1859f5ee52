"""This package computes Π·X: each node's mean of the features, weighted by its own PPR scores.

A column is a query to a target whose b is that column, divided by each source's Σx. Columns go
in blocks, so that one pass over the graph serves them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.errors import InvalidMethod
from queries.engine import Engine
from queries.kinds.propagate.blocks import ColumnBlock, solve
from queries.kinds.propagate.forests import estimate
from queries.query_state import QueryState
from queries.request import Options, Seeds, Trim

METHODS = ("auto", "solver", "stackindex")
_WIDTH, _MOST_CELLS = 32, 2**25  # of a block
_SMALL = 2**20  # the work of a sweep over all columns, below which more digits cost nothing


class Features(NamedTuple):
    """Holds the rows of X that are not zero."""

    nodes: Array  # distinct uint32 node numbers; other nodes have zeros
    values: Array  # [node, column], of any real type, finite


@dataclass
class Propagated:
    """Holds the answer to a `propagate` query."""

    values: Array  # [alpha, row, column]
    stderr: Array | None
    method: str
    accuracy: dict[str, Any]
    warnings: list[str]


def propagate(
    engine: Engine,
    features: Features,
    rows: Array,
    options: Options,
    alphas: Sequence[float],
    cancel: Cancel = NEVER,
) -> Propagated:
    """Return the rows of Π·X that belong to the nodes `rows`, at each α."""
    if options.method not in METHODS:
        raise InvalidMethod(
            f"method {options.method[:40]!r} does not propagate; valid here: {', '.join(METHODS)}"
        )
    n = engine.index.graph.n
    sampled = options.method == "stackindex"
    proved = not sampled or options.tolerance or options.epsilon
    values = np.empty((len(alphas), len(rows), features.values.shape[1]))
    stderr = None if proved else np.empty_like(values)
    width = min(_WIDTH, max(_MOST_CELLS // n, 1))
    worst = 0.0  # the error bound, or an estimate's relative standard error
    for place, alpha in enumerate(alphas):
        at_alpha = replace(options, alpha=alpha)
        with engine.open_query(Seeds.single(0), True, at_alpha, Trim(), cancel) as query:
            for first in range(0, values.shape[2], width):
                columns = slice(first, first + width)
                block = ColumnBlock(n, features.nodes, features.values[:, columns])
                goal = _goal(query, block, values.shape[2])
                query.normalisers = engine.normalisers.get(
                    query, min(max(goal.min() / 8, 1e-15), 1e-6)
                )
                if sampled:
                    errors, relative = estimate(query, block)
                    if stderr is not None:
                        stderr[place, :, columns] = errors[rows]
                        worst = max(worst, relative)
                if proved:
                    worst = max(worst, solve(query, block, goal))
                values[place, :, columns] = block.result(query, rows)
    method = "stackindex" if sampled else "solver"
    return Propagated(
        values, stderr, method, *_claim(options, engine.index.graph.nodes, worst, bool(proved))
    )


def _asked(options: Options, n: int) -> float | None:
    """Return the error allowed to each entry. ε·δ is within ε of every entry above δ in size."""
    if options.epsilon:
        epsilon, delta, _ = options.guarantee(n)
        return epsilon * delta
    return options.tolerance


def _goal(query: QueryState, block: ColumnBlock, columns: int) -> Array:
    """Return the error allowed to each column, in the block's scale."""
    if asked := _asked(query.options, query.index.graph.nodes):
        return np.minimum(asked / block.scale, 1)
    if query.pass_work * columns < _SMALL:
        return np.full(len(block.scale), 1e-10)
    # In place of an estimate: no entry is off by more than a typical one would be.
    sizes = np.abs(block.start).mean(axis=0)
    share = query.options.stderr_goal
    return np.where(sizes > 0, sizes * share / 2, 1)


def _claim(options: Options, n: int, worst: float, proved: bool) -> tuple[dict, list[str]]:
    """Return the answer's `accuracy` and warnings, given the `worst` error of any block."""
    if not proved:
        short = worst > options.stderr_goal
        warning = "method 'stackindex' reached its work limit; see stderr, or use method 'auto'"
        return {"kind": "estimate", "relative_stderr": worst}, [warning] if short else []
    asked = _asked(options, n) or worst
    warning = (
        f"double precision cannot prove the accuracy asked for; the bound proved is {worst:.3g}"
    )
    accuracy: dict[str, Any] = {"kind": "exact", "tolerance": max(asked, worst)}
    if options.epsilon:
        epsilon, delta, _ = options.guarantee(n)
        accuracy = {"kind": "guaranteed", "epsilon": max(epsilon, worst / delta), "delta": delta}
        accuracy["failure_probability"] = 0.0
    return accuracy | {"error_bound": worst, "norm": "max"}, [warning] if worst > asked else []
