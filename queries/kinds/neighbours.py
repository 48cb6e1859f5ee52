"""This module lists a node's edges, with their weights and types."""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.edge_types import TYPE_BITS, TYPE_MASK
from indexer.graph.rows import gathered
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
        sides.append(_edges(index, node, entering=False))
    if direction != "out" and graph.directed:
        sides.append(_edges(index, node, entering=True))
    keys, weights = (np.concatenate(column) for column in zip(*sides, strict=True))
    keys, places = np.unique(keys, return_inverse=True)
    totals = np.bincount(places, weights, len(keys)) * graph.weight_scale
    names = np.array(index.types.names if index.types else [""], object)
    return Neighbours(keys >> TYPE_BITS, totals, names[keys & TYPE_MASK])


def _edges(index: Index, node: int, entering: bool) -> tuple[Array, Array]:
    """Return a key for each edge, made of its other end and its type, and its stored weight."""
    rows = index.graph.into if entering else index.graph.out
    others = gathered(rows.span[[node]], rows.neighbour)
    own = np.full(len(others), node, np.uint32)
    pairs = (others, own) if entering else (own, others)
    if not index.types:
        return others.astype(np.int64) << TYPE_BITS, index.graph.weights_of(*pairs)
    arcs, types = index.types.of_pairs(*pairs)
    others = arcs.sources if entering else arcs.targets
    return others.astype(np.int64) << TYPE_BITS | types, arcs.weights
