"""For each node, the stored walks that depend on its row.

A node's list is a chain of fixed blocks. An entry names a walk by its slot and by its generation,
which rises whenever the walk is dropped; so entries of an old path are recognised and let go.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel

BLOCK = 15  # with its link, a block fills a cache line
BLOCK_BYTES = 5 * BLOCK + 4


class Trails(NamedTuple):
    head: Array  # uint32 [node, (newest block, its entries)]; block 0 is never used
    block: Array  # uint32 [block, BLOCK slots and the next block]
    born: Array  # uint8 [block, BLOCK]: each entry's generation
    generation: Array  # uint8 [slot]
    pool: Array  # int64 (blocks ever used, first free block, blocks in use)


def empty(nodes: int, slots: int, blocks: int) -> Trails:
    return Trails(
        np.zeros((nodes, 2), np.uint32),
        np.zeros((blocks, BLOCK + 1), np.uint32),
        np.zeros((blocks, BLOCK), np.uint8),
        np.zeros(slots, np.uint8),
        np.array([1, 0, 0], np.int64),
    )


@inline
def spare(trails: Trails) -> int:
    return len(trails.block) - 1 - trails.pool[2]


@inline
def record(trails: Trails, node: int, walk: int) -> None:
    """Needs a spare block."""
    block, used = np.int64(trails.head[node, 0]), np.int64(trails.head[node, 1])
    if block == 0 or used == BLOCK:
        fresh = trails.pool[1]
        if fresh:
            trails.pool[1] = trails.block[fresh, BLOCK]
        else:
            fresh = trails.pool[0]
            trails.pool[0] += 1
        trails.pool[2] += 1
        trails.block[fresh, BLOCK] = block
        trails.head[node, 0] = block = fresh
        used = np.int64(0)
    trails.block[block, used], trails.born[block, used] = walk, trails.generation[walk]
    trails.head[node, 1] = used + 1


@inline
def drop(trails: Trails, ends: Array, walk: int) -> bool:
    """Returns whether the walk was there."""
    held, ends[walk] = ends[walk] != 0, 0
    trails.generation[walk] += 1
    return bool(held)


@inline
def clear(trails: Trails, node: int, ends: Array, keep: bool) -> int:
    """Empty a node's list. Its live walks are recorded again if `keep`, or dropped and counted."""
    block, used = np.int64(trails.head[node, 0]), np.int64(trails.head[node, 1])
    trails.head[node, 0] = dropped = 0
    while block:
        for place in range(used):
            walk = trails.block[block, place]
            if trails.born[block, place] == trails.generation[walk]:
                if keep:
                    record(trails, node, walk)
                else:
                    dropped += drop(trails, ends, walk)
        older = np.int64(trails.block[block, BLOCK])
        trails.block[block, BLOCK], trails.pool[1] = trails.pool[1], block
        trails.pool[2] -= 1
        block, used = older, np.int64(BLOCK)
    return dropped


@kernel
def sweep(trails: Trails, first: int, last: int, ends: Array) -> None:
    """Let go of outdated entries in these nodes' lists. Needs two spare blocks."""
    for node in range(first, last):
        clear(trails, node, ends, True)
