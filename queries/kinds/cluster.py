"""This module finds a local cluster around seeds by a sweep cut (Andersen, Chung and Lang, 2006).

Nodes are ordered by score / volume, seeds first, and the prefix S of least conductance wins:

    conductance(S) = cut(S) / min(volume(S), volume(the rest))

On a directed graph walks follow the arcs, but the cut and the volumes count arcs both ways.
Otherwise any set of dead ends would be a perfect cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array, kernel
from indexer.errors import InvalidInput, InvalidMethod
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, slots
from queries.engine import Engine
from queries.kernels.push import ResidueScaling
from queries.kernels.ranking import best
from queries.query_state import QueryState
from queries.request import Options, Seeds, Trim
from queries.strategies import solver

DEFAULT_MAX_SIZE = 1000
_MOST_VOLUME = 2 / 3  # of the graph; a larger set is just what some small cluster leaves over
_PUSH_DEPTH = 4  # times the least work, volume/α, that can reach a cluster of the largest size
_MOST_SOLVES = 16  # a push stops once it has cost as much as this many solves
# The kinds of arc, by where its other end stands in the order of nodes.
_OUTSIDE, _LATER, _ITSELF, _EARLIER = range(4)


@dataclass
class Cluster:
    """Holds the best cluster at one α."""

    nodes: Array  # the seeds, then the others by score / volume
    conductance: float
    alpha: float
    method: str
    accuracy: dict[str, Any]  # of the scores; the conductance is always exact
    warnings: list[str]


@kernel
def _add_arcs_by_kind(rows: Rows, order: Array, place_of: Array, weights: Array) -> None:
    """Add up each node's arcs by where in the order their other end stands."""
    for place, node in enumerate(order):
        for slot in slots(rows, node):
            other = np.int64(place_of[rows.neighbour[slot]]) - 1
            # One of the four kinds, computed without branches that could not be predicted.
            kind = (other >= 0) * (1 + (other <= place) + (other < place))
            weights[place, kind] += rows.weight[slot] if len(rows.weight) else 1.0


def _sides(graph: Graph) -> list[Rows]:
    return [graph.out, graph.into] if graph.directed else [graph.out]


def _arcs_by_kind(query: QueryState, order: Array) -> Array:
    """Return the total weight of each node's arcs of each kind, as [place in the order, kind]."""
    weights = np.zeros((len(order), 4))
    place_of = query.space.numbering
    place_of[order] = np.arange(1, len(order) + 1)
    for rows in _sides(query.index.graph):
        _add_arcs_by_kind(rows, order, place_of, weights)
    place_of[order] = 0
    return weights


def _volumes(graph: Graph, nodes: Array | slice) -> Array:
    """Return the total weight of each node's arcs, both ways."""

    def of(rows: Rows) -> Array:
        start, length = rows.span[nodes].astype(np.int64).T
        if not graph.weighted:
            return length.astype(np.float64)
        return np.where(length > 0, rows.cumulative[start + length - 1], 0.0)

    return np.sum([of(rows) for rows in _sides(graph)], axis=0)


def _total_volume(graph: Graph, enough: float) -> float:
    """Return the graph's volume, or any part of it above `enough`, which is all that is needed."""
    if not graph.weighted:
        return graph.arcs * len(_sides(graph))
    total = 0.0
    first = 0
    while first < graph.n and total <= enough:
        last = min(2 * first + 4096, graph.n)
        total += float(_volumes(graph, slice(first, last)).sum())
        first = last
    return total


def _sweep_cut(query: QueryState, order: Array, least: int) -> tuple[Array, float]:
    """Return the prefix of least conductance with at least `least` nodes, and that conductance."""
    weights = _arcs_by_kind(query, order)
    cut = np.cumsum(weights[:, _OUTSIDE] + weights[:, _LATER] - weights[:, _EARLIER])
    volume = np.cumsum(weights.sum(axis=1))
    total = _total_volume(query.index.graph, 2 * volume[-1])
    smaller = np.maximum(np.minimum(volume, total - volume), 1e-300)
    most = max(least, int(np.count_nonzero(volume <= _MOST_VOLUME * total)))
    with np.errstate(over="ignore"):
        size = least + int(np.argmin((cut / smaller)[least - 1 : most]))
    # The running cut is a difference of sums, so with weights it has lost digits.
    leaving = float(_arcs_by_kind(query, order[:size])[:, _OUTSIDE].sum())
    return order[:size], leaving / max(float(smaller[size - 1]), leaving)


def _scores(engine: Engine, query: QueryState, size: int) -> tuple[Array, Array, Cluster]:
    """Return nodes, their scores up to a factor, and a cluster that still lacks its members."""
    options, alpha = query.options, query.options.alpha
    blank = Cluster(query.start.nodes, 1.0, alpha, "push", {"kind": "estimate"}, [])
    asked = options.tolerance or options.epsilon or options.relative_stderr
    if options.method == "push" and asked:
        raise InvalidMethod("method 'push' takes no accuracy: max_size sets how far it goes")
    work = _PUSH_DEPTH * size * query.pass_work / query.n / alpha
    solving = solver.typical_work(query)
    if options.method == "push" or (options.method == "auto" and not asked and work < solving):
        query.restart()
        work = max(min(work, _MOST_SOLVES * solving), 2**14)
        query.push_state.push(ResidueScaling.STRENGTH, work, query.cancel, dense=False)
        return query.push_state.nodes, query.push_state.values(), blank
    found = engine.from_seeds(query.start, options, Trim(), query.cancel)
    del found.accuracy["best_omitted"]
    blank.method, blank.accuracy, blank.warnings = found.method, found.accuracy, found.warnings
    return found.nodes, found.scores, blank


def _cluster_at(engine: Engine, query: QueryState, least: int, most: int) -> Cluster:
    nodes, scores, cluster = _scores(engine, query, most)
    seeds = query.start.nodes
    densities = scores / np.maximum(_volumes(query.index.graph, nodes), 1e-150)
    others = nodes[best(nodes, densities, query.node_filter, most - len(seeds))]
    order = np.concatenate([seeds, others])
    cluster.nodes, cluster.conductance = _sweep_cut(query, order, min(least, len(order)))
    if len(order) < least:
        cluster.warnings.append(f"walks reached only {len(order):,} nodes, fewer than min_size")
    return cluster


def clusters(
    engine: Engine,
    seeds: Seeds,
    options: Options,
    alphas: Sequence[float],
    min_size: int = 1,
    max_size: int | None = None,
    cancel: Cancel = NEVER,
) -> list[Cluster]:
    """Return the best cluster at each α. Every one holds all the seeds."""
    least = max(min_size, len(seeds.nodes))
    most = max_size or max(DEFAULT_MAX_SIZE, 2 * least)
    if most < least:
        cause = "min_size" if most < min_size else "the number of seeds, which are all members"
        raise InvalidInput(f"max_size is {most:,}, less than {cause} ({least:,})")
    found = []
    for alpha in alphas:
        cancel.check()
        others = Trim(exclude=seeds.nodes)
        with engine.open_query(
            seeds, False, replace(options, alpha=alpha), others, cancel
        ) as query:
            found.append(_cluster_at(engine, query, least, min(most, query.n)))
    return found
