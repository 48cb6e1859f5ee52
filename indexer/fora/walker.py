"""Runs α-walks in lockstep, so that the cache misses of many walks overlap.

Walk j of node u is a function of `draw(key, u, j)`. Its first step is always taken (FORA's zero-hop
pruning), and a dead end absorbs it.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, prefetch
from indexer.draws import draw, mix, pick, stops
from indexer.graph.rows import Rows

LANES = 256


class Lanes(NamedTuple):
    """Walks in flight. Those still going come first."""

    key: Array  # uint64
    step: Array  # int64
    node: Array  # uint32
    slot: Array  # uint32: the arc being crossed
    tag: Array  # int64: the caller's name for the walk
    ended: Array  # int64 [walk, (tag, node)]: those that stopped in the last step


def lanes() -> Lanes:
    kinds = np.uint64, np.int64, np.uint32, np.uint32, np.int64
    return Lanes._make([*(np.empty(LANES, kind) for kind in kinds), np.empty((LANES, 2), np.int64)])


@inline
def launch(walks: Lanes, lane: int, key: np.uint64, node: int, number: int, tag: int) -> None:
    """Start a walk from a node that has out-edges."""
    walks.key[lane], walks.step[lane] = draw(key, node, number), 0
    walks.node[lane], walks.tag[lane] = node, tag


@inline
def move(rows: Rows, walks: Lanes, count: int) -> None:
    """Take one step with each of the first `count` walks."""
    for lane in range(count):
        slot = pick(rows, walks.node[lane], mix(walks.key[lane], walks.step[lane]))
        walks.slot[lane] = slot
        prefetch(rows.neighbour, slot)
    for lane in range(count):
        node = rows.neighbour[walks.slot[lane]]
        walks.node[lane] = node
        prefetch(rows.span, 2 * node)


@inline
def trapped(rows: Rows, walks: Lanes, lane: int) -> bool:
    """Whether a walk just went round a loop that is its node's only arc. It can never leave."""
    node = walks.node[lane]
    return bool((rows.span[node, 1] == 1) & (rows.span[node, 0] == walks.slot[lane]))


@inline
def sift(rows: Rows, walks: Lanes, count: int, level: int) -> int:
    """Move the walks that stop here to `ended`, without a branch. Returns how many go on."""
    going = 0
    for lane in range(count):
        key, step, node = walks.key[lane], walks.step[lane] + 1, walks.node[lane]
        tag, free = walks.tag[lane], (rows.span[node, 1] != 0) & (not trapped(rows, walks, lane))
        walks.ended[lane - going, 0], walks.ended[lane - going, 1] = tag, node
        walks.key[going], walks.step[going] = key, step
        walks.node[going], walks.tag[going] = node, tag
        going += free & (not stops(mix(key, step), level))
    return going
