"""Bring a forest in step with changed rows, at a cost that follows what they touch.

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
    """int32 [node] each."""

    place: Array  # a changed node's place in the old, plus one; else 0
    on_path: Array  # 0 between repairs
    path: Array
    detached: Array


class Repair(NamedTuple):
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
    bits, place = draw(forest.key, node, forest.stack[node] - 1), repair.scratch.place[node]
    if place:
        return outcome(repair.old.rows, place - 1, bits, forest.stop_threshold)
    return outcome(repair.rows, node, bits, forest.stop_threshold)


@inline
def _unpop(repair: Repair, forest: Forest) -> tuple[int, int]:
    """The last popped entries lead from a changed node to a cycle that was popped last.

    Returns the list of lowered nodes, and the steps taken.
    """
    path, on_path = repair.scratch.path, repair.scratch.on_path
    head, steps = _END, 0
    for start in repair.old.nodes:
        node, length = np.int64(start), 0
        while forest.stack[start] > 0 and not repair.cancel[0]:
            if on_path[node]:
                while on_path[node]:
                    length -= 1
                    forest.stack[path[length]] -= 1
                    on_path[path[length]] = 0
                    head = _detach(repair, forest, path[length], head)
            else:
                path[length], on_path[node] = node, 1
                length, steps = length + 1, steps + 1
                node = np.int64(_last_popped(repair, forest, int(node)))
    return head, steps


@inline
def repair_forest(repair: Repair, forest: Forest) -> int:
    """Returns the work done, in arcs. If cancelled, the forest and the scratch are spoilt."""
    changed, detached, keeps_volumes = (
        repair.old.nodes,
        repair.scratch.detached,
        len(forest.volume) > 0,
    )
    for place in range(len(changed) * keeps_volumes):
        forest.volume[forest.root[changed[place]]] -= repair.old_volume[place]
    head, steps = _unpop(repair, forest)
    if repair.cancel[0]:
        return 0
    for node in changed:
        if forest.root[node] >= 0 and entry(repair.rows, forest, node, 0) != forest.next[node]:
            head = _detach(repair, forest, node, head)
    count, work = 0, 2 * steps + len(changed)  # as much is popped again as was put back
    while head != _END:  # all that hangs below a new top entry comes detached
        node, head = head, forest.next[head]
        detached[count] = node
        count, work = count + 1, work + 1 + repair.into.span[node, 1]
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
    for node in changed[: len(changed) * keeps_volumes]:
        forest.volume[forest.root[node]] += repair.volume[node]
    return work
