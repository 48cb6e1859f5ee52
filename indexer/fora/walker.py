"""Runs α-walks in lockstep, so that the cache misses of many walks overlap.

Walk j of node u is a function of `draw(key, u, j)`. Its first step is always taken (FORA's zero-hop
pruning), and a dead end absorbs it.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, prefetch
from indexer.draws import draw, mix, pick, stops
from indexer.graph.rows import Rows

MAX_WALKERS = 256


class Walkers(NamedTuple):
    """Walks in flight. Those still going come first."""

    key: Array  # uint64
    step: Array  # int64
    node: Array  # uint32
    slot: Array  # uint32: the arc being crossed
    tag: Array  # int64: the caller's name for the walk
    ended: Array  # int64 [walk, (tag, node)]: those that stopped in the last step


def empty_walkers() -> Walkers:
    kinds = np.uint64, np.int64, np.uint32, np.uint32, np.int64
    return Walkers._make(
        [*(np.empty(MAX_WALKERS, kind) for kind in kinds), np.empty((MAX_WALKERS, 2), np.int64)]
    )


@inline
def launch(walkers: Walkers, walker: int, key: np.uint64, node: int, number: int, tag: int) -> None:
    """Start a walk from a node that has out-edges."""
    walkers.key[walker], walkers.step[walker] = draw(key, node, number), 0
    walkers.node[walker], walkers.tag[walker] = node, tag


@inline
def move(rows: Rows, walkers: Walkers, count: int) -> None:
    """Take one step with each of the first `count` walks."""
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
    """Whether a walk just went round a loop that is its node's only arc. It can never leave."""
    node = walkers.node[walker]
    return bool((rows.span[node, 1] == 1) & (rows.span[node, 0] == walkers.slot[walker]))


@inline
def retire_stopped(rows: Rows, walkers: Walkers, count: int, stop_threshold: int) -> int:
    """Move the walks that stop here to `ended`, without a branch. Returns how many go on."""
    going = 0
    for walker in range(count):
        key, step, node = walkers.key[walker], walkers.step[walker] + 1, walkers.node[walker]
        tag, free = (
            walkers.tag[walker],
            (rows.span[node, 1] != 0) & (not trapped(rows, walkers, walker)),
        )
        walkers.ended[walker - going, 0], walkers.ended[walker - going, 1] = tag, node
        walkers.key[going], walkers.step[going] = key, step
        walkers.node[going], walkers.tag[going] = node, tag
        going += free & (not stops(mix(key, step), stop_threshold))
    return going
