"""This module turns matrices into graphs, and applies the flags for direction and weights.

An entry is an edge from its row to its column. With --bipartite, the rows and the columns are two
kinds of node.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import scipy.sparse

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from storage.edgefiles.labels import split_kinds
from storage.edgefiles.limits import TEXT_ID_BYTES
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.table import Locator, matches
from storage.edgefiles.weights import checked, warn_of_negatives

_EDGE_ARRAYS = ("sources", "targets", "weights", "types", "times")


def refuse_columns(context: ReadContext) -> None:
    """Refuse the flags that pick columns, for a format that has none."""
    if context.options.columns:
        raise InvalidInput("the file holds a matrix, lists or arrays: it has no columns to pick")


def check_shape(shape: Sequence[int], entries: int, context: ReadContext) -> None:
    """Check that a matrix of this shape can be a graph, and that it fits the limits."""
    kinds = context.options.kinds
    size = " × ".join(map(str, shape[:4]))
    if len(shape) != 2 or min(shape) < 0:
        raise InvalidInput(f"the matrix is {size}; that of a graph has rows and columns")
    if shape[0] != shape[1] and not kinds:
        raise InvalidInput(
            f"the matrix is {size}, not square: if its rows and columns are two kinds of thing, "
            "pass --bipartite user,item"
        )
    context.limits.check_nodes(sum(shape) if kinds else shape[0], entries)
    if kinds:
        context.limits.reserve(sum(shape) * TEXT_ID_BYTES)


def from_entries(
    shape: Sequence[int], first: int, entries: EdgeList, context: ReadContext
) -> EdgeList:
    """Make the graph of a matrix whose rows and columns are numbered from `first`."""
    numbers = np.arange(max(shape))
    edges = replace(entries, ids=NodeIds(numbers + first))
    return apply_matrix_flags(edges, (numbers < shape[0], numbers < shape[1]), context)


def apply_matrix_flags(
    edges: EdgeList, sides: tuple[Array, Array], context: ReadContext
) -> EdgeList:
    """Apply the flags for kinds and direction. `sides` masks the row and column nodes."""
    options = context.options
    if options.kinds:
        edges = split_kinds(to_directed(edges), options.kinds, context.report, sides)
        return replace(edges, directed=options.directed)
    return (
        to_directed(edges)
        if options.directed
        else to_undirected(edges)
        if options.undirected
        else edges
    )


def with_weights(
    edges: EdgeList, values: Array, context: ReadContext, ones_count: bool = True
) -> EdgeList:
    """Give the edges `values` as weights, subject to --unweighted and --drop-negative.

    If `ones_count` is false, values that are all 1 leave the graph unweighted.
    """
    options = context.options
    below = values < 0
    if options.drop_negative:
        edges = _selected(edges, ~below)
        values = values[~below]
    elif options.unweighted:
        warn_of_negatives(int(below.sum()), "the weight", context.report)
    if options.unweighted or not (ones_count or (values != 1).any()):
        return edges

    def locate(at: int) -> str:
        if len(edges.ids):
            return f"edge {at + 1}"
        return f"row {edges.sources[at]}, column {edges.targets[at]}"

    return replace(edges, weights=checked(values.astype(np.float64, copy=False), locate))


def to_directed(edges: EdgeList) -> EdgeList:
    """Turn an undirected graph into a directed one that has an arc each way."""
    if edges.directed:
        return edges
    count = len(edges.sources)
    not_loops = np.flatnonzero(edges.sources != edges.targets)
    arcs = _selected(edges, np.concatenate([np.arange(count), not_loops]))
    arcs.sources[count:] = edges.targets[not_loops]
    arcs.targets[count:] = edges.sources[not_loops]
    return replace(arcs, directed=True)


def _selected(edges: EdgeList, rows: Array) -> EdgeList:
    """Return a copy with the edges that a mask or a list of positions selects."""
    arrays = {name: getattr(edges, name) for name in _EDGE_ARRAYS}
    return replace(
        edges, **{name: array[rows] for name, array in arrays.items() if array is not None}
    )


def to_undirected(edges: EdgeList) -> EdgeList:
    """Make a matrix's graph undirected. If the matrix is symmetric, one half is kept."""
    if edges.directed:
        values = np.ones(len(edges.sources)) if edges.weights is None else edges.weights
        shape = len(edges.ids), len(edges.ids)
        matrix = scipy.sparse.coo_array((values, (edges.sources, edges.targets)), shape).tocsr()
        matrix.sum_duplicates()
        if (matrix != matrix.T).nnz == 0:
            edges = _selected(edges, edges.sources <= edges.targets)
    return replace(edges, directed=False)


def apply_graph_flags(edges: EdgeList, context: ReadContext) -> EdgeList:
    """Apply the flags for kinds and direction to a graph whose file states its own direction."""
    options = context.options
    if options.kinds and not edges.kinds:
        return replace(split_kinds(edges, options.kinds, context.report), directed=options.directed)
    if options.undirected:
        return replace(edges, directed=False)
    return to_directed(edges) if options.directed else edges


def positions(text: pa.Array, locate: Locator, n: int) -> Array:
    """Check that the cells are numbers from 1 to n, and return them as positions from 0."""
    try:
        numbers = text.cast(pa.int64()).to_numpy()
        valid = (numbers >= 1) & (numbers <= n)
    except pa.ArrowInvalid:
        valid = matches(text, r"^\d{1,18}$")
    if not valid.all():
        row = int(valid.argmin())
        raise InvalidInput(
            f"{locate(row)}: {quoted(text[row].as_py())} is not a position from 1 to {n:,}"
        )
    return (numbers - 1).astype(np.uint32)
