"""This module estimates Π·X from the StackIndex (Zhou, Liao, Li, Lin and Wang, 2025, section 6.3).

Sweeps play the part of the push, and each forest then estimates the solution for their residue:
a node takes its root's residue, or on an undirected graph its tree's mean residue by volume.

Error model: the forests are independent, so their sample variance gives the standard error. An
increment is added for the events that so few forests could all miss.
"""

import numpy as np

from indexer.compiler.kernel import Array, kernel
from indexer.stackindex.forests import Forests
from queries.kinds.propagate.blocks import ColumnBlock, sweep
from queries.query_state import QueryState

_MOST_SWEEPS = 512


@kernel
def _tree_means(forests: Forests, i: int, volume: Array, residues: Array, means: Array) -> None:
    """Write each tree's mean residue by volume, in forest i, to the row of its root."""
    for node in range(len(residues)):
        top = np.uint32(forests.root[node, i])
        share, mean, own = volume[node] / forests.volume[i, top], means[top], residues[node]
        for column in range(len(own)):
            mean[column] += share * own[column]


@kernel
def _gather(root: Array, i: int, at_roots: Array, sums: Array, squares: Array) -> None:
    """Add the row of each node's root in forest i to its sums, and to its sums of squares."""
    for node in range(len(sums)):
        taken, total, square = at_roots[np.uint32(root[node, i])], sums[node], squares[node]
        for column in range(len(taken)):
            total[column] += taken[column]
            square[column] += taken[column] * taken[column]


def correction(query: QueryState, residues: Array) -> tuple[Array, Array]:
    """Return an unbiased estimate of the solution for b = `residues`, and its standard error."""
    graph, alpha = query.index.graph, query.system.alpha
    forests = query.index.forests.get(alpha, query.cancel).arrays
    count = len(forests.keys)
    leaked = residues * np.where(graph.degree == 0, alpha, 1.0)[:, None]
    sums, squares = np.zeros((2, *residues.shape))
    for i in range(count):
        at_roots = leaked if graph.directed else np.zeros_like(leaked)
        if not graph.directed:
            _tree_means(forests, i, graph.volume, leaked, at_roots)
        _gather(forests.root, i, at_roots, sums, squares)
        query.cancel.check()
    mean = sums / count
    variance = (squares / count - mean**2).clip(min=0) / max(count - 1, 1)
    # What so few forests could fail to show: one in which a node keeps its own residue, and one
    # in which it gets a typical residue.
    increment = np.abs(leaked - mean) * min(2 * alpha, 1) + np.sqrt((leaked**2).mean(axis=0))
    return mean, np.sqrt(variance + (increment / count) ** 2)


def estimate(query: QueryState, block: ColumnBlock) -> tuple[Array, float]:
    """Fill the block. Return standard errors in the user's units, and the worst relative one."""
    assert query.normalisers is not None
    goal = query.options.stderr_goal
    residues, sums = np.empty_like(block.start), query.normalisers.sums[:, None]
    sweeps = 2
    while True:
        for _ in range(sweeps):
            sweep(query, block)
        sweep(query, block, moving=False, residues=residues)
        mean, stderr = correction(query, residues / query.system.alpha)
        sizes = np.abs(block.values + mean) / sums
        stderr = stderr / sums + query.normalisers.error * sizes
        relative = float((stderr.sum(axis=0) / (sizes.sum(axis=0) + 1e-300)).max())
        sweeps *= 2
        if relative <= goal or sweeps > _MOST_SWEEPS:
            block.values += mean
            return stderr * block.scale, relative
