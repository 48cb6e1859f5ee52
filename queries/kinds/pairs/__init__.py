"""This package scores many sources against many targets (Vial and Subramanian, 2019).

The lists are cut into *tiles*, within which sources and targets share their pushes and walks. For
`auto`, one solve for each node of the shorter list takes over wherever that is cheaper.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, InvalidMethod
from queries.engine import Engine
from queries.kinds.pairs.pushes import CALL_WORK, Budget, OverBudget, OverMemory
from queries.kinds.pairs.sampling import WalkSharing
from queries.kinds.pairs.tile import Counts, Scheme, Scores, Tile
from queries.query_state import QueryState
from queries.request import Options, Seeds, Trim
from queries.strategies import bounds, solver
from queries.strategies.planner import LONG_WALKS

SCHEMES = {
    "fw-bw-mcmc": Scheme(WalkSharing.PREFIX),
    "matrix": Scheme(WalkSharing.MAX),
    "bidirectional": Scheme(WalkSharing.PREFIX, forward=False, merged=False),
}
METHODS = ("auto", "solver", *SCHEMES)
_TILE = 256  # sources, and targets, that share their work
_NAMED_WORK = 2**34  # for a tile: about a minute


@dataclass
class Pairs:
    """Holds the answer to a `pairs` query."""

    scores: Array  # [source, target]
    stderr: Array | None
    method: str
    accuracy: dict[str, Any]
    warnings: list[str]
    counts: Counts


def pairs(
    engine: Engine,
    sources: Array,
    targets: Array,
    options: Options,
    sampling: str | None = None,
    cancel: Cancel = NEVER,
) -> Pairs:
    """Return the score of every source for every target.

    `sampling` is the matrix estimator's distribution of starts: "max" or "avg".
    """
    name = options.method
    if name not in METHODS:
        raise InvalidMethod(
            f"method {name[:40]!r} does not answer pairs; valid here: {', '.join(METHODS)}"
        )
    if sampling and name != "matrix":
        raise InvalidInput(f"sampling goes with method 'matrix', not {name!r}")
    rows, row_of = np.unique(sources, return_inverse=True)
    columns, column_of = np.unique(targets, return_inverse=True)
    with engine.open_query(Seeds.single(0), True, options, Trim(), cancel) as query:
        found = None
        worthwhile = name == "auto" and _worth_sampling(query, len(rows), len(columns))
        if (name in SCHEMES or worthwhile) and not options.needs_solver:
            found = _sampled(engine, query, rows, columns, sampling == "avg")
        exact = solver.in_place_of_estimate(query) if options.estimates else options
    if found is None:
        found = _solved(engine, rows, columns, exact, cancel)
        if options.estimates:
            found.stderr = np.full(found.scores.shape, found.accuracy["error_bound"])
            found.warnings = []
    asked = np.ix_(row_of, column_of)
    found.scores = found.scores[asked]
    found.stderr = None if found.stderr is None else found.stderr[asked]
    return found


def _worth_sampling(query: QueryState, rows: int, columns: int) -> bool:
    """Tell whether `auto` should try pushes and walks before solving."""
    if (
        query.options.tolerance
        or query.pass_work < solver.SMALL
        or query.options.alpha < LONG_WALKS
    ):
        return False
    # Each node is pushed a few times, so a short list against a long one is better solved.
    return 3 * CALL_WORK * (rows + columns) < min(rows, columns) * solver.typical_work(query)


def _solved(engine: Engine, rows: Array, columns: Array, options: Options, cancel: Cancel) -> Pairs:
    """Answer with one solve for each node of the shorter list."""
    options = replace(options, method="solver")
    forward = len(rows) < len(columns)
    starts, others = (rows, columns) if forward else (columns, rows)
    scores = np.zeros((len(starts), len(others)))
    trim = Trim(among=others)
    claims = []
    for place, node in enumerate(starts.tolist()):
        cancel.check()
        if forward:
            ranking = engine.from_seeds(Seeds.single(node), options, trim, cancel)
        else:
            ranking = engine.to_target(node, options, trim, cancel)
        scores[place, others.searchsorted(ranking.nodes)] = ranking.scores
        claims.append((ranking.accuracy, ranking.warnings))
    figure = "epsilon" if options.epsilon else "error_bound"
    accuracy, warnings = max(claims, key=lambda claim: claim[0][figure])
    del accuracy["best_omitted"]
    if not options.epsilon:
        accuracy["norm"] = "max"
    return Pairs(scores if forward else scores.T, None, "solver", accuracy, warnings, Counts())


def _sampled(
    engine: Engine, query: QueryState, rows: Array, columns: Array, average: bool
) -> Pairs | None:
    """Answer tile by tile. Return None if `auto` finds that solving is cheaper."""
    options = query.options
    automatic = options.method == "auto"
    name = "matrix" if automatic else options.method
    scheme = Scheme(WalkSharing.AVERAGE) if average else SCHEMES[name]
    query.normalisers = engine.normalisers.get(query, options.normaliser_tolerance)
    scores, stderr = np.empty((2, len(rows), len(columns)))
    solving = min(scores.shape) * solver.typical_work(query) / scores.size  # for each pair
    tiles = list(product(*(_split(range(len(nodes)), _TILE) for nodes in (rows, columns))))
    worst = 0.0
    counts = Counts()
    while tiles:
        down, across = tiles.pop()
        budget = Budget(solving * len(down) * len(across) if automatic else _NAMED_WORK)
        tile = Tile(query, engine.pushes, rows[down], columns[across], scheme, budget, counts)
        try:
            found = _answer(tile, scores.size)
        except OverMemory:
            tiles += product(*(_split(side, (len(side) + 1) // 2) for side in (down, across)))
            continue
        except OverBudget:
            if automatic:
                return None
            raise InvalidInput(
                f"method {name!r} would need too much work for this accuracy; "
                "ask for less, or use method 'auto'"
            ) from None
        if automatic and not options.epsilon and found.error > options.stderr_goal:
            return None
        scores[np.ix_(down, across)], stderr[np.ix_(down, across)] = found.scores, found.stderr
        worst = max(worst, found.error)
    proved = options.tolerance or options.epsilon
    return Pairs(scores, None if proved else stderr, name, *_claim(query, name, worst), counts)


def _split(places: range, size: int) -> list[range]:
    """Cut a range into even parts of at most `size`."""
    size = math.ceil(len(places) / math.ceil(len(places) / size))
    return [places[first : first + size] for first in range(0, len(places), size)]


def _answer(tile: Tile, count: int) -> Scores:
    """Score a tile to the accuracy asked for. The query has `count` pairs in all."""
    options = tile.query.options
    if options.tolerance:
        return tile.exact(options.tolerance)
    if options.epsilon:
        epsilon, delta, failure = tile.query.guarantee
        return tile.guaranteed(epsilon, delta, max(failure / count, 5e-324))
    return tile.estimate(options.stderr_goal)


def _claim(query: QueryState, name: str, worst: float) -> tuple[dict[str, Any], list[str]]:
    """Return the answer's `accuracy` and warnings, given the `worst` error of any tile."""
    options = query.options
    if options.epsilon:
        return bounds.guarantee_asked(query), []
    if asked := options.tolerance:
        accuracy = {"kind": "exact", "tolerance": max(asked, worst), "error_bound": worst}
        warning = f"double precision cannot prove this tolerance; the bound proved is {worst:.3g}"
        return accuracy | {"norm": "max"}, [warning] if worst > asked else []
    warning = f"method {name!r} reached its work limit; see stderr, or use method 'auto'"
    warnings = [warning] if worst > options.stderr_goal else []
    return {"kind": "estimate", "relative_stderr": worst}, warnings
