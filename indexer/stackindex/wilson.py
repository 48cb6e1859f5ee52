"""Samples rooted forests by cycle popping (Wilson, 1996), as the StackIndex does.

Each node holds an endless stack of draws, and its top entry either stops (the node is a root) or
names an out-neighbour. Popping cycles until none is left gives forest F with probability
proportional to Π weight(edge) · Π over roots of strength·α/(1−α), whatever the order of popping.
So a forest is a function of (graph, key, α), and building, adapting and repairing all reach it.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.draws import draw, pick, stops
from indexer.graph.rows import Rows

UNROOTED, _ON_PATH = -1, -2


class Forest(NamedTuple):
    """Holds one forest, in the form that kernels work on."""

    key: np.uint64
    stop_threshold: int  # the `stop_level` of α
    next: Array  # int32 [node]: the top entry; −1 for a root
    stack: Array  # int32 [node]: how many entries were popped
    root: Array  # int32 [node], possibly strided
    volume: Array  # float64 [root]: its tree's volume; empty on a directed graph


@inline
def outcome(rows: Rows, row: int, bits: np.uint64, stop_threshold: int) -> int:
    """Return the out-neighbour that a draw names in a row, or −1 if it stops."""
    if rows.span[row, 1] == 0:
        return -1
    # All ones if it stops: a branch on a coin toss costs more than a pick made in vain.
    stop = -np.int64(stops(bits, stop_threshold))
    return int(np.int64(rows.neighbour[pick(rows, row, bits)]) | stop)


@inline
def entry(rows: Rows, forest: Forest, node: int, height: int) -> int:
    """Return entry `height` of a node's stack: an out-neighbour, or −1 to stop."""
    return outcome(rows, node, draw(forest.key, node, height), forest.stop_threshold)


@inline
def pop_cycles(rows: Rows, forest: Forest, start: int, path: Array, cancel: Array) -> None:
    """Follow top entries from an unrooted node, popping cycles, until they reach a root."""
    successor, root = forest.next, forest.root
    node = np.int64(start)
    length = 0
    while True:
        state = root[node]
        if state >= 0:
            break
        if state == _ON_PATH:
            if cancel[0]:
                return
            while True:
                length -= 1
                popped = path[length]
                forest.stack[popped] += 1
                successor[popped] = entry(rows, forest, popped, forest.stack[popped])
                root[popped] = UNROOTED
                if popped == node:
                    break
        path[length] = node
        length += 1
        if successor[node] < 0:
            state = node
            break
        root[node] = _ON_PATH
        node = successor[node]
    for place in range(length):
        root[path[place]] = state


@kernel
def sample_forest(
    rows: Rows, forest: Forest, n: int, parent: tuple[Array, Array], path: Array, cancel: Array
) -> None:
    """Sample the forest afresh, or go on from the `next` and `stack` of one with a larger α."""
    successor, root = forest.next, forest.root
    if len(parent[0]):
        roots = 0
        for node in range(n):
            successor[node] = parent[0][node]
            forest.stack[node] = parent[1][node]
            # List the roots, which alone may change at a smaller α, without a branch.
            path[np.uint64(roots)] = node
            roots += successor[node] < 0
        for node in path[:roots]:
            successor[node] = entry(rows, forest, node, forest.stack[node])
    else:
        for node in range(n):
            successor[node] = entry(rows, forest, node, 0)
            forest.stack[node] = 0
    for node in range(n):
        root[node] = node if successor[node] < 0 else UNROOTED
    for node in range(n):
        if root[node] == UNROOTED:
            pop_cycles(rows, forest, node, path, cancel)
            if cancel[0]:
                return


@kernel
def sum_volumes(root: Array, node_volume: Array, volume: Array) -> None:
    """Add up the volume of each tree at its root."""
    for node in range(len(root)):
        volume[node] = 0.0
    for node in range(len(root)):
        volume[root[node]] += node_volume[node]
