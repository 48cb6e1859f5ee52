"""This module lists a node's edges, with their weights and types."""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.rows import Rows
from indexer.index import Index


class Neighbours(NamedTuple):
    """This has an entry for each neighbour and type of edge, in node order."""

    nodes: Array
    weights: Array
    types: Array  # of strings


def neighbours(index: Index, node: int, direction: str) -> Neighbours:
    """Return the edges that leave a node, enter it, or both with their weights added up."""
    graph = index.graph
    sides = []
    if direction != "in" or not graph.directed:
        sides.append(_row(graph.out, node))
    if direction != "out" and graph.directed:
        sides.append(_row(graph.into, node))
    others, weights = (np.concatenate(column) for column in zip(*sides, strict=True))
    nodes, places = np.unique(others, return_inverse=True)
    totals = np.bincount(places, weights, len(nodes)).astype(np.float64)
    return Neighbours(nodes, totals, np.full(len(nodes), "", object))


def _row(rows: Rows, node: int) -> tuple[Array, Array]:
    start, length = rows.span[node].tolist()
    row = slice(start, start + length)
    return rows.neighbour[row], rows.weight[row] if len(rows.weight) else np.ones(length)
