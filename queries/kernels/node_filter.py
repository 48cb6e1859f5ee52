"""Which nodes a ranking may hold, and what turns a node's value v into its score.

Every search asks the sieve as it goes, so a filter steers the work and costs a bit test a node.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline, kernel
from indexer.graph.rows import Rows, slots

INCLUDED, EXCLUDED, NO_NODE = 1, 2, 4  # marks


class NodeFilter(NamedTuple):
    marks: Array  # uint16 [node]; a node may be ranked only when its mark equals `wanted`
    wanted: int
    bits: Array  # uint64 [label, word]
    among: Array  # int64 rows of `bits`; if there are any, a node needs one of them
    exclude: Array  # int64 rows of `bits`
    in_strength: Array
    power: float
    strength: Array  # empty from sources; to a target, v is divided by this
    sums: Array  # and by this, unless it is empty
    # The most that any node scores if its v is 1, or its strength. Infinite where the residue's
    # sum, or its peak, proves nothing.
    score_per_value: float
    score_per_density: float


@inline
def _has_any(node_filter: NodeFilter, rows: Array, node: int) -> bool:
    word, found = np.uint64(node) >> np.uint64(6), np.uint64(0)
    for row in rows:
        found |= node_filter.bits[np.uint64(row), word]
    return bool(found >> (np.uint64(node) & np.uint64(63)) & np.uint64(1))


@inline
def allows(node_filter: NodeFilter, node: int) -> bool:
    if len(node_filter.among) and not _has_any(node_filter, node_filter.among, node):
        return False
    if len(node_filter.exclude) and _has_any(node_filter, node_filter.exclude, node):
        return False
    return bool(node_filter.marks[node] == node_filter.wanted)


@inline
def _share(node_filter: NodeFilter, node: int) -> float:
    if len(node_filter.strength) == 0:
        return 1.0
    return float(
        1
        / (node_filter.strength[node] * (node_filter.sums[node] if len(node_filter.sums) else 1.0))
    )


@inline
def scale(node_filter: NodeFilter, node: int) -> float:
    """A node's score is its v times this; from sources, over Σv."""
    if node_filter.power == 0:
        return _share(node_filter, node)
    return float(_share(node_filter, node) * node_filter.in_strength[node] ** -node_filter.power)


@inline
def scale_at_most(node_filter: NodeFilter, node: int) -> float:
    """Within 13% of `scale` and never below it, without the cost of a power."""
    if node_filter.power == 0:
        return _share(node_filter, node)
    # A float's bits are a piecewise linear logarithm, low by at most 0.087.
    one = np.int64(1023) << 52
    log = np.float64(node_filter.in_strength[node]).view(np.int64) - one
    return float(
        _share(node_filter, node)
        * np.int64(one - np.int64(node_filter.power * log)).view(np.float64)
    )


@kernel
def mark(rows: Rows, nodes: Array, which: tuple[bool, bool], marks: Array, bits: int) -> None:
    """Set `bits` at the nodes themselves, their neighbours, or both. With none, clear them all."""
    for node in nodes:
        if which[0]:
            marks[node] = marks[node] | bits if bits else 0
        if which[1]:
            for slot in slots(rows, node):
                other = rows.neighbour[slot]
                marks[other] = marks[other] | bits if bits else 0


@kernel
def count_reached(
    rows: Rows,
    node_filter: NodeFilter,
    start: Array,
    scratch: tuple[Array, Array],
    enough: int,
    work: int,
) -> int:
    """The allowed nodes that a walk can reach, up to `enough`; −1 if the work runs out first."""
    seen, queue = scratch
    length = done = found = 0
    for node in start:
        seen[node], queue[length] = 1, node
        length += 1
    while done < length and found < enough and work > 0:
        node = queue[done]
        done, found, work = (
            done + 1,
            found + allows(node_filter, node),
            work - rows.span[node, 1] - 4,
        )
        for slot in slots(rows, node):
            queue[length] = other = rows.neighbour[slot]
            length += seen[other] == 0
            seen[other] = 1
    for node in queue[:length]:
        seen[node] = 0
    return found if done == length or found == enough else -1


@frequent
def allowed_range(node_filter: NodeFilter, n: int) -> tuple[int, int]:
    """The node numbers from the first that is allowed to just after the last."""
    first = 0
    while n and not allows(node_filter, n - 1):
        n -= 1
    while first < n and not allows(node_filter, first):
        first += 1
    return first, n


@kernel
def _scales(node_filter: NodeFilter, nodes: Array, out: Array) -> None:
    for place, node in enumerate(nodes):
        out[place] = scale(node_filter, node) if allows(node_filter, node) else 0.0


def scales(node_filter: NodeFilter, nodes: Array) -> Array:
    """Each node's scale; 0 where it is not allowed."""
    out = np.empty(len(nodes))
    _scales(node_filter, nodes, out)
    return out
