"""The node filter says which nodes a ranking may hold, and turns a node's value v into a score.

Every method calls `allows` while it looks for the best nodes. So a filter steers the work, instead
of thinning a finished list, and it costs one bit test for each node. It only hides nodes: walks
still pass through them.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline, kernel
from indexer.graph.rows import Rows, slots

# The bits of a node's mark. No node ever has NO_NODE, so a filter that wants it allows none.
INCLUDED, EXCLUDED, NO_NODE = 1, 2, 4


class NodeFilter(NamedTuple):
    """Holds a query's filters, and the factors between its values and its scores."""

    marks: Array  # uint16 [node]; a node may be ranked only when its mark equals `wanted`
    wanted: int
    bits: Array  # uint64 [label, word]: one bit for each node that has the label
    among: Array  # int64 rows of `bits`; if there are any, a node needs one of these labels
    exclude: Array  # int64 rows of `bits`; a node may have none of these labels
    in_strength: Array  # scores are divided by this to `power`; empty if that is 0
    power: float
    strength: Array  # to a target, v is divided by this; empty from sources
    sums: Array  # to a target, v is also divided by these normalisers; empty if they are all 1
    # The most that any node scores if its v is 1, and if its density v / strength is 1. Each is
    # infinite where the residue gives no bound of that form; see `residue_bounds.py`.
    score_per_value: float
    score_per_density: float


@inline
def _has_any(node_filter: NodeFilter, rows: Array, node: int) -> bool:
    """Tell whether the node has any of the labels in `rows`."""
    word = np.uint64(node) >> np.uint64(6)
    bit = np.uint64(node) & np.uint64(63)
    found = np.uint64(0)
    for row in rows:
        found |= node_filter.bits[np.uint64(row), word]
    return bool((found >> bit) & np.uint64(1))


@inline
def allows(node_filter: NodeFilter, node: int) -> bool:
    """Tell whether the ranking may hold the node."""
    if len(node_filter.among) and not _has_any(node_filter, node_filter.among, node):
        return False
    if len(node_filter.exclude) and _has_any(node_filter, node_filter.exclude, node):
        return False
    return bool(node_filter.marks[node] == node_filter.wanted)


@inline
def normaliser_at(node_filter: NodeFilter, node: int) -> float:
    """Return the node's Σx in a query to a target, and 1 in a query from sources."""
    return float(node_filter.sums[node]) if len(node_filter.sums) else 1.0


@inline
def _target_scale(node_filter: NodeFilter, node: int) -> float:
    """Return the factor from v to a score to a target, and 1 in a query from sources."""
    if len(node_filter.strength) == 0:
        return 1.0
    return float(1 / (node_filter.strength[node] * normaliser_at(node_filter, node)))


@inline
def scale(node_filter: NodeFilter, node: int) -> float:
    """Return the factor from the node's v to its score, apart from the division by Σv."""
    if node_filter.power == 0:
        return _target_scale(node_filter, node)
    return float(
        _target_scale(node_filter, node) * node_filter.in_strength[node] ** -node_filter.power
    )


@inline
def scale_at_most(node_filter: NodeFilter, node: int) -> float:
    """Return an upper bound on `scale` that is within 13% of it, without computing a power."""
    if node_filter.power == 0:
        return _target_scale(node_filter, node)
    # A float's bits are a piecewise linear base-2 logarithm, too low by at most 0.087.
    bits_of_one = np.int64(1023) << 52
    log = np.float64(node_filter.in_strength[node]).view(np.int64) - bits_of_one
    inverse_power = np.int64(bits_of_one - np.int64(node_filter.power * log)).view(np.float64)
    return float(_target_scale(node_filter, node) * inverse_power)


@kernel
def mark(rows: Rows, nodes: Array, which: tuple[bool, bool], marks: Array, bits: int) -> None:
    """Set `bits` in the marks of the nodes, of their neighbours, or of both, as `which` says.

    If `bits` is 0, those marks are cleared.
    """
    themselves, neighbours = which
    for node in nodes:
        if themselves:
            marks[node] = marks[node] | bits if bits else 0
        if neighbours:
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
    """Count the allowed nodes that a walk can reach, up to `enough`, by breadth-first search.

    Returns −1 if the work runs out first. `scratch` is a zeroed array of flags, and a queue.
    """
    seen, queue = scratch
    length = done = found = 0
    for node in start:
        seen[node] = 1
        queue[length] = node
        length += 1
    while done < length and found < enough and work > 0:
        node = queue[done]
        done += 1
        if allows(node_filter, node):
            found += 1
        work -= rows.span[node, 1] + 4
        for slot in slots(rows, node):
            queue[length] = other = rows.neighbour[slot]
            length += seen[other] == 0  # keeps it only if it is new, without a branch
            seen[other] = 1
    for node in queue[:length]:
        seen[node] = 0
    return found if done == length or found == enough else -1


@frequent
def allowed_range(node_filter: NodeFilter, n: int) -> tuple[int, int]:
    """Return the first allowed node number, and the number after the last allowed one."""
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
    """Return each node's `scale`, or 0 where the node is not allowed."""
    out = np.empty(len(nodes))
    _scales(node_filter, nodes, out)
    return out
