"""Bring a forest in step with changed rows, at a cost that follows what they touch.

Popped cycles are put back, on the old rows, until no changed node has popped anything. What is
then left popped would be popped on the new rows too, so popping can simply resume on those.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline
from indexer.draws import draw
from indexer.graph.journal import Past
from indexer.graph.rows import Rows, slots
from indexer.stackindex.wilson import UNROOTED, Forest, entry, outcome, settle

_END = -1


class Scratch(NamedTuple):
    """int32 [node] each."""

    place: Array  # a changed node's place in the past, plus one; else 0
    on_path: Array  # 0 between repairs
    path: Array
    loose: Array


class Mending(NamedTuple):
    rows: Rows
    into: Rows
    past: Past
    volume: Array  # float64 [node]; read only where the forest keeps volumes
    old_volume: Array  # float64 [changed node]
    scratch: Scratch
    cancel: Array


@inline
def _detach(job: Mending, forest: Forest, node: int, head: int) -> int:
    """Take a node out of its tree. Detached nodes form a list through `next`; returns its head."""
    if forest.root[node] < 0:
        return head
    if len(forest.volume) and not job.scratch.place[node]:
        forest.volume[forest.root[node]] -= job.volume[node]
    forest.root[node] = UNROOTED
    forest.next[node] = head
    return int(np.int64(node))


@inline
def _last_popped(job: Mending, forest: Forest, node: int) -> int:
    bits, place = draw(forest.key, node, forest.stack[node] - 1), job.scratch.place[node]
    if place:
        return outcome(job.past.rows, place - 1, bits, forest.level)
    return outcome(job.rows, node, bits, forest.level)


@inline
def _unpop(job: Mending, forest: Forest) -> tuple[int, int]:
    """The last popped entries lead from a changed node to a cycle that was popped last.

    Returns the list of lowered nodes, and the steps taken.
    """
    path, on_path = job.scratch.path, job.scratch.on_path
    head, steps = _END, 0
    for start in job.past.nodes:
        node, length = np.int64(start), 0
        while forest.stack[start] > 0 and not job.cancel[0]:
            if on_path[node]:
                while on_path[node]:
                    length -= 1
                    forest.stack[path[length]] -= 1
                    on_path[path[length]] = 0
                    head = _detach(job, forest, path[length], head)
            else:
                path[length], on_path[node] = node, 1
                length, steps = length + 1, steps + 1
                node = np.int64(_last_popped(job, forest, int(node)))
    return head, steps


@inline
def mend(job: Mending, forest: Forest) -> int:
    """Returns the work done, in arcs. If cancelled, the forest and the scratch are spoilt."""
    changed, loose, weighing = job.past.nodes, job.scratch.loose, len(forest.volume) > 0
    for place in range(len(changed) * weighing):
        forest.volume[forest.root[changed[place]]] -= job.old_volume[place]
    head, steps = _unpop(job, forest)
    if job.cancel[0]:
        return 0
    for node in changed:
        if forest.root[node] >= 0 and entry(job.rows, forest, node, 0) != forest.next[node]:
            head = _detach(job, forest, node, head)
    count, work = 0, 2 * steps + len(changed)  # as much is popped again as was put back
    while head != _END:  # all that hangs below a new top entry comes loose
        node, head = head, forest.next[head]
        loose[count] = node
        count, work = count + 1, work + 1 + job.into.span[node, 1]
        for slot in slots(job.into, node):
            if forest.next[job.into.neighbour[slot]] == node:
                head = _detach(job, forest, job.into.neighbour[slot], head)
    for node in loose[:count]:
        forest.next[node] = entry(job.rows, forest, node, forest.stack[node])
    for node in loose[:count]:
        settle(job.rows, forest, node, job.scratch.path, job.cancel)
        if job.cancel[0]:
            return 0
        if weighing and not job.scratch.place[node]:
            forest.volume[forest.root[node]] += job.volume[node]
    for node in changed[: len(changed) * weighing]:
        forest.volume[forest.root[node]] += job.volume[node]
    return work
