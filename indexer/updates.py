"""A request's edge changes, checked and put in terms of node numbers. Nothing is changed here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stackppr_server.indexer.edges import MAX_WEIGHT, MIN_WEIGHT, WEIGHT_RULE
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.graph import Graph
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.nodes import NodeId, NodeIds, shown

Edges = Sequence[Sequence[Any]]  # [u, v], or [u, v, weight]


class UpdateCounts(NamedTuple):
    inserted: int  # edges that were not there
    updated: int  # edges that were there, and had their weight set
    deleted: int
    absent: int  # deletes of edges that were not there
    new_nodes: int


@dataclass
class Update:
    """Distinct arcs whose weight changes. Valid only for the graph as it was when planned."""

    new_nodes: list[NodeId]
    sources: Array
    targets: Array
    weights: Array
    changed: Array  # the distinct sources
    weighted: bool  # whether any weight is neither 0 nor 1
    counts: UpdateCounts


def plan(graph: Graph, ids: NodeIds, delete: Edges, insert: Edges) -> Update:
    """Deletes go first; of several inserts of one edge, the last wins."""
    for field, edges, lengths in (("delete", delete, (2,)), ("insert", insert, (2, 3))):
        for place, edge in enumerate(edges):
            _check(f"{field}[{place}]", edge, lengths)
    numbers = {node: ids.find(node) for edge in (*delete, *insert) for node in edge[:2]}
    unknown = dict.fromkeys(node for edge in insert for node in edge[:2] if numbers[node] < 0)
    fresh: dict[NodeId, int] = {}
    for node, stored in ids.admit(unknown).items():
        numbers[node] = fresh.setdefault(stored, graph.n + len(fresh))

    def pair(edge: Sequence[Any]) -> tuple[int, int]:
        u, v = numbers[edge[0]], numbers[edge[1]]
        return (u, v) if graph.directed or u <= v else (v, u)

    steps = [(pair(edge), 0.0) for edge in delete]
    steps += [(pair(edge), float(edge[2]) if len(edge) == 3 else 1.0) for edge in insert]
    before = dict.fromkeys((arc for arc, _ in steps), 0.0)
    known = [arc for arc in before if min(arc) >= 0 and max(arc) < graph.n]
    before.update(zip(known, graph.weights_of(*_columns(known)).tolist(), strict=True))

    after, seen = dict(before), [0, 0, 0, 0]
    for arc, weight in steps:
        seen[(after[arc] > 0) if weight else 2 + (after[arc] == 0)] += 1
        after[arc] = weight
    changes = {arc: weight for arc, weight in after.items() if weight != before[arc]}
    if not graph.directed:
        changes.update({(v, u): weight for (u, v), weight in changes.items()})
    sources, targets = _columns(list(changes))
    weights = np.array(list(changes.values()), np.float64)
    changed = np.array(sorted({u for u, _ in changes}), np.uint32)
    weighted = not {0.0, 1.0}.issuperset(changes.values())
    counts = UpdateCounts._make([*seen, len(fresh)])
    return Update(list(fresh), sources, targets, weights, changed, weighted, counts)


def _columns(arcs: list[tuple[int, int]]) -> tuple[Array, Array]:
    return np.array([u for u, _ in arcs], np.uint32), np.array([v for _, v in arcs], np.uint32)


def _check(field: str, edge: Sequence[Any], lengths: tuple[int, ...]) -> None:
    if len(edge) not in lengths or not all(type(node) in (int, str) for node in edge[:2]):
        forms = " or ".join(("[u, v]", "[u, v, weight]")[length - 2] for length in lengths)
        raise InvalidInput(f"{field}: an edge is {forms}, not [{shown(edge)}]")
    for weight in edge[2:]:
        if type(weight) not in (int, float) or not (
            weight == 0 or MIN_WEIGHT <= weight <= MAX_WEIGHT
        ):
            raise InvalidInput(
                f"{field}: edge [{shown(edge[:2])}] weighs {weight!r}; {WEIGHT_RULE}"
            )
