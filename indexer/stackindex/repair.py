"""Brings a forest in step with changed rows, at a cost that follows what they touch.

Popped cycles are put back, on the old rows, until no changed node has popped anything. What is
then left popped would be popped on the new rows too, so popping can simply resume on those.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline
from indexer.draws import draw
from indexer.graph.journal import OldRows
from indexer.graph.rows import Rows, slots
from indexer.stackindex.wilson import UNROOTED, Forest, entry, outcome, pop_cycles

_END = -1


class Scratch(NamedTuple):
    """Holds the working arrays of a repair, each an int32 for every node."""

    place: Array  # a changed node's place in `OldRows`, plus one; else 0
    on_path: Array  # 0 between repairs
    path: Array
    detached: Array


class Repair(NamedTuple):
    """Holds what the repairs of all forests share: the rows before and after, and scratch."""

    rows: Rows
    into: Rows
    old: OldRows
    volume: Array  # float64 [node]; read only where the forest keeps volumes
    old_volume: Array  # float64 [changed node]
    scratch: Scratch
    cancel: Array


@inline
def _detach(repair: Repair, forest: Forest, node: int, head: int) -> int:
    """Take a node out of its tree. Detached nodes form a list through `next`; returns its head."""
    if forest.root[node] < 0:
        return head
    if len(forest.volume) and not repair.scratch.place[node]:
        forest.volume[forest.root[node]] -= repair.volume[node]
    forest.root[node] = UNROOTED
    forest.next[node] = head
    return int(np.int64(node))


@inline
def _last_popped(repair: Repair, forest: Forest, node: int) -> int:
    """Return the out-neighbour that a node's last popped entry named, on the old rows."""
    bits = draw(forest.key, node, forest.stack[node] - 1)
    place = repair.scratch.place[node]
    if place:
        return outcome(repair.old.rows, place - 1, bits, forest.stop_threshold)
    return outcome(repair.rows, node, bits, forest.stop_threshold)


@inline
def _unpop(repair: Repair, forest: Forest) -> tuple[int, int]:
    """Put popped cycles back until no changed node has popped anything.

    Following the last popped entries from a changed node leads to a cycle that was popped last.
    Returns the head of the list of nodes that this detached, and the steps taken.
    """
    path, on_path = repair.scratch.path, repair.scratch.on_path
    head = _END
    steps = 0
    for start in repair.old.nodes:
        node = np.int64(start)
        length = 0
        while forest.stack[start] > 0 and not repair.cancel[0]:
            if on_path[node]:
                while on_path[node]:
                    length -= 1
                    forest.stack[path[length]] -= 1
                    on_path[path[length]] = 0
                    head = _detach(repair, forest, path[length], head)
            else:
                path[length] = node
                on_path[node] = 1
                length += 1
                steps += 1
                node = np.int64(_last_popped(repair, forest, int(node)))
    return head, steps


@inline
def repair_forest(repair: Repair, forest: Forest) -> int:
    """Repair one forest, and return the work done, in arcs.

    If it is cancelled, the forest and the scratch arrays are left unusable.
    """
    changed = repair.old.nodes
    detached = repair.scratch.detached
    keeps_volumes = len(forest.volume) > 0
    if keeps_volumes:
        for place in range(len(changed)):
            forest.volume[forest.root[changed[place]]] -= repair.old_volume[place]
    head, steps = _unpop(repair, forest)
    if repair.cancel[0]:
        return 0
    for node in changed:
        if forest.root[node] >= 0 and entry(repair.rows, forest, node, 0) != forest.next[node]:
            head = _detach(repair, forest, node, head)
    count = 0
    work = 2 * steps + len(changed)  # as much is popped again as was put back
    while head != _END:  # detach all that hangs below a new top entry
        node = head
        head = forest.next[head]
        detached[count] = node
        count += 1
        work += 1 + repair.into.span[node, 1]
        for slot in slots(repair.into, node):
            if forest.next[repair.into.neighbour[slot]] == node:
                head = _detach(repair, forest, repair.into.neighbour[slot], head)
    for node in detached[:count]:
        forest.next[node] = entry(repair.rows, forest, node, forest.stack[node])
    for node in detached[:count]:
        pop_cycles(repair.rows, forest, node, repair.scratch.path, repair.cancel)
        if repair.cancel[0]:
            return 0
        if keeps_volumes and not repair.scratch.place[node]:
            forest.volume[forest.root[node]] += repair.volume[node]
    if keeps_volumes:
        for node in changed:
            forest.volume[forest.root[node]] += repair.volume[node]
    return work
