"""A matrix as a graph: from row to column, or between two kinds of node if it is bipartite."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from storage.edgefiles.labels import separated
from storage.edgefiles.limits import TEXT_ID_BYTES
from storage.edgefiles.options import Reading
from storage.edgefiles.weights import checked, warn_of_negatives


def refuse_columns(reading: Reading) -> None:
    if any(column is not None for column in reading.options.columns):
        raise InvalidInput("the file is a matrix or a set of arrays: it has no columns to pick")


def check_shape(shape: Sequence[int], entries: int, reading: Reading) -> None:
    kinds, size = reading.options.kinds, " × ".join(map(str, shape[:4]))
    if len(shape) != 2 or min(shape) < 0:
        raise InvalidInput(f"the matrix is {size}; that of a graph has rows and columns")
    if shape[0] != shape[1] and not kinds:
        raise InvalidInput(
            f"the matrix is {size}, not square: if its rows and columns are two kinds of thing, "
            "pass --bipartite user,item"
        )
    reading.limit.check_nodes(sum(shape) if kinds else shape[0], entries)
    if kinds:
        reading.limit.hold(sum(shape) * TEXT_ID_BYTES)


def from_entries(shape: Sequence[int], first: int, entries: EdgeList, reading: Reading) -> EdgeList:
    """The graph of a matrix whose rows and columns are numbered from `first`."""
    positions = np.arange(max(shape))
    edges = replace(entries, ids=NodeIds(positions + first))
    return oriented(edges, (positions < shape[0], positions < shape[1]), reading)


def oriented(edges: EdgeList, sides: tuple[Array, Array], reading: Reading) -> EdgeList:
    """`sides` marks the nodes that are rows, and those that are columns."""
    options = reading.options
    if options.kinds:
        edges = separated(mirrored(edges), options.kinds, sides)
        return replace(edges, directed=options.directed)
    return mirrored(edges) if options.directed else folded(edges) if options.undirected else edges


def weighed(edges: EdgeList, values: Array, reading: Reading, ones_count: bool = True) -> EdgeList:
    """Edges with `values` as their weights, as far as the flags allow."""
    options, below = reading.options, values < 0
    if options.drop_negative:
        edges = replace(edges, sources=edges.sources[~below], targets=edges.targets[~below])
        values = values[~below]
    elif options.unweighted:
        warn_of_negatives(int(below.sum()), "the weight", reading.report)
    if options.unweighted or not (ones_count or (values != 1).any()):
        return edges

    def place(at: int) -> str:
        if len(edges.ids):
            return f"edge {at + 1}"
        return f"row {edges.sources[at]}, column {edges.targets[at]}"

    return replace(edges, weights=checked(values.astype(np.float64, copy=False), place))


def mirrored(edges: EdgeList) -> EdgeList:
    """An undirected graph as a directed one, with an arc each way."""
    if edges.directed:
        return edges
    back, weights = edges.sources != edges.targets, edges.weights
    return replace(
        edges,
        sources=np.concatenate([edges.sources, edges.targets[back]]),
        targets=np.concatenate([edges.targets, edges.sources[back]]),
        weights=None if weights is None else np.concatenate([weights, weights[back]]),
        directed=True,
    )


def folded(edges: EdgeList) -> EdgeList:
    """A matrix as an undirected graph. If it is symmetric, its two halves are the same edges."""
    if edges.directed:
        values = np.ones(len(edges.sources)) if edges.weights is None else edges.weights
        shape = len(edges.ids), len(edges.ids)
        matrix = scipy.sparse.coo_array((values, (edges.sources, edges.targets)), shape).tocsr()
        matrix.sum_duplicates()
        if (matrix != matrix.T).nnz == 0:
            upper = edges.sources <= edges.targets
            weights = None if edges.weights is None else edges.weights[upper]
            sources, targets = edges.sources[upper], edges.targets[upper]
            edges = replace(edges, sources=sources, targets=targets, weights=weights)
    return replace(edges, directed=False)


def declared(edges: EdgeList, reading: Reading) -> EdgeList:
    """Apply the flags to a graph whose file lists its nodes and gives its direction."""
    options = reading.options
    if options.kinds and not edges.kinds:
        return replace(separated(edges, options.kinds), directed=options.directed)
    if options.undirected:
        return replace(edges, directed=False)
    return mirrored(edges) if options.directed else edges
