"""Wilson's cycle popping (Wilson, 1996), as StackIndex uses it to sample rooted forests.

Each node holds an endless stack of draws, and its top entry either stops (the node is a root) or
names an out-neighbour. Popping cycles until none is left gives forest F with probability
proportional to Π weight(edge) · Π over roots of strength·α/(1−α), whatever the order of popping.
So a forest is a function of (graph, key, α), and building, adapting and repairing all reach it.
"""

from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.draws import draw, pick, stops
from stackppr_server.indexer.kernel import Array, inline, kernel
from stackppr_server.indexer.rows import Rows, slots

UNROOTED, _ON_PATH = -1, -2
_END = -1


class Forest(NamedTuple):
    key: np.uint64
    level: int  # the stop level of α
    next: Array  # int32 [node]: the top entry; −1 for a root
    stack: Array  # int32 [node]: how many entries were popped
    root: Array  # int32 [node], possibly strided
    volume: Array  # float64 [root]: its tree's volume; empty on a directed graph


@inline
def entry(rows: Rows, forest: Forest, node: int, height: int) -> int:
    """Entry `height` of a node's stack: an out-neighbour, or −1 to stop."""
    bits = draw(forest.key, node, height)
    if rows.span[node, 1] == 0:
        return -1
    # All ones if it stops: a branch on a coin toss costs more than a pick made in vain.
    stop = -np.int64(stops(bits, forest.level))
    return int(np.int64(rows.neighbour[pick(rows, node, bits)]) | stop)


@inline
def _settle(rows: Rows, forest: Forest, start: int, path: Array, cancel: Array) -> None:
    """Follow top entries from an unrooted node, popping cycles, until they reach a root."""
    following, root = forest.next, forest.root
    node, length = np.int64(start), 0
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
                following[popped] = entry(rows, forest, popped, forest.stack[popped])
                root[popped] = UNROOTED
                if popped == node:
                    break
        path[length] = node
        length += 1
        if following[node] < 0:
            state = node
            break
        root[node] = _ON_PATH
        node = following[node]
    for place in range(length):
        root[path[place]] = state


@kernel
def grow(
    rows: Rows, forest: Forest, n: int, parent: tuple[Array, Array], path: Array, cancel: Array
) -> None:
    """Sample the forest afresh, or go on from the `next` and `stack` of one with a larger α."""
    following, root = forest.next, forest.root
    if len(parent[0]):
        roots = 0
        for node in range(n):
            following[node], forest.stack[node] = parent[0][node], parent[1][node]
            path[np.uint64(roots)] = node
            roots += following[node] < 0
        for node in path[:roots]:
            following[node] = entry(rows, forest, node, forest.stack[node])
    else:
        for node in range(n):
            following[node] = entry(rows, forest, node, 0)
            forest.stack[node] = 0
    for node in range(n):
        root[node] = node if following[node] < 0 else UNROOTED
    for node in range(n):
        if root[node] == UNROOTED:
            _settle(rows, forest, node, path, cancel)
            if cancel[0]:
                return


@kernel
def measure(root: Array, node_volume: Array, volume: Array) -> None:
    for node in range(len(root)):
        volume[node] = 0.0
    for node in range(len(root)):
        volume[root[node]] += node_volume[node]


@inline
def _detach(forest: Forest, node_volume: Array, node: int, head: int) -> int:
    """Take a node out of its tree. Detached nodes form a list through `next`; returns its head."""
    if forest.root[node] < 0:
        return head
    if len(forest.volume):
        forest.volume[forest.root[node]] -= node_volume[node]
    forest.root[node] = UNROOTED
    forest.next[node] = head
    return int(np.int64(node))


@inline
def unpop(rows: Rows, forest: Forest, node_volume: Array, changed: Array, scratch: Array) -> int:
    """Before rows change: put cycles back until no `changed` node has popped anything.

    The last popped entries lead from such a node to a cycle that was popped last. Returns the
    list of lowered nodes. `scratch` is [path, marks], and the marks are zero between calls.
    """
    path, on_path = scratch[0], scratch[1]
    head = _END
    for start in changed:
        node, length = np.int64(start), 0
        while forest.stack[start] > 0:
            if on_path[node]:
                while on_path[node]:
                    length -= 1
                    forest.stack[path[length]] -= 1
                    on_path[path[length]] = 0
                    head = _detach(forest, node_volume, path[length], head)
            else:
                path[length], on_path[node] = node, 1
                length += 1
                node = np.int64(entry(rows, forest, int(node), forest.stack[node] - 1))
        if len(forest.volume) and forest.root[start] >= 0:
            forest.volume[forest.root[start]] -= node_volume[start]
    return head


@inline
def resume(
    sides: tuple[Rows, Rows],
    forest: Forest,
    node_volume: Array,
    changed: Array,
    head: int,
    scratch: Array,
    cancel: Array,
) -> None:
    """After rows changed: detach all that hangs below a new top entry, and settle it again."""
    rows, into = sides
    path, loose = scratch[0], scratch[2]
    for node in changed:
        if forest.root[node] >= 0:
            if len(forest.volume):
                forest.volume[forest.root[node]] += node_volume[node]
            if entry(rows, forest, node, 0) != forest.next[node]:
                head = _detach(forest, node_volume, node, head)
    count = 0
    while head != _END:
        node, head = head, forest.next[head]
        loose[count] = node
        count += 1
        for slot in slots(into, node):
            if forest.next[into.neighbour[slot]] == node:
                head = _detach(forest, node_volume, into.neighbour[slot], head)
    for node in loose[:count]:
        forest.next[node] = entry(rows, forest, node, forest.stack[node])
    for node in loose[:count]:
        _settle(rows, forest, node, path, cancel)
        if len(forest.volume):
            forest.volume[forest.root[node]] += node_volume[node]
