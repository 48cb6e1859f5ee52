"""Runs many α-walks in lockstep, so that their cache misses overlap.

Walk j of node u is a function of `draw(key, u, j)`. Its first step is always taken (FORA's zero-hop
pruning), and a dead end absorbs it. A caller fills free walkers with `launch`, and then alternates
`move` and `retire_stopped`.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, prefetch
from indexer.draws import draw, mix, pick, prefetch_pick, stops
from indexer.graph.rows import Rows

MAX_WALKERS = 256


class Walkers(NamedTuple):
    """Holds the walks in flight, one to a walker. Those that are still going come first."""

    key: Array  # uint64
    step: Array  # int64
    node: Array  # uint32
    slot: Array  # uint32: the arc being crossed
    tag: Array  # int64: the caller's name for the walk
    ended: Array  # int64 [walk, (tag, node)]: the walks that stopped in the last step


def empty_walkers() -> Walkers:
    """Allocate `MAX_WALKERS` walkers."""
    kinds = np.uint64, np.int64, np.uint32, np.uint32, np.int64
    columns = [np.empty(MAX_WALKERS, kind) for kind in kinds]
    return Walkers._make([*columns, np.empty((MAX_WALKERS, 2), np.int64)])


@inline
def launch(walkers: Walkers, walker: int, key: np.uint64, node: int, number: int, tag: int) -> None:
    """Put a walker at the start of walk `number` of a node, which must have out-edges."""
    walkers.key[walker] = draw(key, node, number)
    walkers.step[walker] = 0
    walkers.node[walker] = node
    walkers.tag[walker] = tag


@inline
def move(rows: Rows, walkers: Walkers, count: int) -> None:
    """Take one step with each of the first `count` walkers."""
    if len(rows.weight):
        for walker in range(count):
            bits = mix(walkers.key[walker], walkers.step[walker])
            prefetch_pick(rows, walkers.node[walker], bits)
    for walker in range(count):
        slot = pick(rows, walkers.node[walker], mix(walkers.key[walker], walkers.step[walker]))
        walkers.slot[walker] = slot
        prefetch(rows.neighbour, slot)
    for walker in range(count):
        node = rows.neighbour[walkers.slot[walker]]
        walkers.node[walker] = node
        prefetch(rows.span, 2 * node)


@inline
def trapped(rows: Rows, walkers: Walkers, walker: int) -> bool:
    """Return whether a walk just went round a loop that is its node's only arc."""
    node = walkers.node[walker]
    return bool((rows.span[node, 1] == 1) & (rows.span[node, 0] == walkers.slot[walker]))


@inline
def retire_stopped(rows: Rows, walkers: Walkers, count: int, stop_threshold: int) -> int:
    """Move the walks that stop here to `ended`, and return how many go on.

    Each walk is written to both lists and only one advances, since a branch would be a coin toss.
    """
    going = 0
    for walker in range(count):
        key = walkers.key[walker]
        step = walkers.step[walker] + 1
        node = walkers.node[walker]
        tag = walkers.tag[walker]
        can_leave = (rows.span[node, 1] != 0) & (not trapped(rows, walkers, walker))
        walkers.ended[walker - going, 0] = tag
        walkers.ended[walker - going, 1] = node
        walkers.key[going] = key
        walkers.step[going] = step
        walkers.node[going] = node
        walkers.tag[going] = tag
        going += can_leave & (not stops(mix(key, step), stop_threshold))
    return going
