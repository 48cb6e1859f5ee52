"""This module splits sources among machines, so that each machine's sources need the same walks.

After a push, source s starts its walks from σ_s, its residue scaled to sum to 1. A group that
shares walks runs, from each node, only as many as its most demanding source: ‖max of its σ‖₁ in
all. Algorithm 6 of Vial and Subramanian (2019) keeps the largest such sum small.
"""

import numpy as np
import scipy.sparse

from indexer.cancel import NEVER
from indexer.compiler.kernel import Array
from indexer.graph.graph import Graph
from queries.kernels.push import PushState, ResidueScaling
from queries.kernels.system import system_of

PUSH_WORK = 2**13  # enough to tell which sources lie near each other
_MOST_IMBALANCE = 1.125  # a group takes at most this many times an even share of the sources


def walk_starts(graph: Graph, sources: Array, alpha: float) -> scipy.sparse.csr_array:
    """Return a matrix whose row i is σ of source i, or empty if the push left no residue."""
    system, push_state = system_of(graph, alpha), PushState(graph.capacity)
    nodes, shares = [], []
    for source in sources:
        push_state.start(system, np.array([source], np.uint32), np.ones(1))
        push_state.push(ResidueScaling.DEGREE, PUSH_WORK, NEVER, dense=False)
        residue = push_state.vectors.residue[push_state.nodes]
        left = residue > 1e-12
        nodes.append(push_state.nodes[left])
        shares.append((residue[left] / residue[left].sum()).astype(np.float32))
    offsets = np.cumsum([0, *map(len, nodes)])
    rows = np.concatenate(shares), np.concatenate(nodes), offsets
    return scipy.sparse.csr_array(rows, shape=(len(sources), graph.n))


def shared_walks(starts: scipy.sparse.csr_array) -> float:
    """Return the walks that these sources need together, where one alone needs 1."""
    return float(starts.max(axis=0).sum()) if starts.shape[0] else 0.0


def partition(starts: scipy.sparse.csr_array, groups: int, seed: int = 0) -> Array:
    """Return the group of each row of `walk_starts`.

    Unlike in the paper, a group is closed a little past an even share, since each source also costs
    a push. And each group's first member is the farthest source from those before, not one drawn
    by distance, which often takes two from one community.
    """
    count, offsets = starts.shape[0], starts.indptr
    groups = min(groups, count)
    used, columns = np.unique(starts.indices, return_inverse=True)
    most = np.zeros((len(used), groups), np.float32)  # σ of each group
    walks = np.zeros(groups)
    sizes = np.zeros(groups, int)
    group_of = np.full(count, -1)
    capacity = np.ceil(_MOST_IMBALANCE * count / groups)

    def assign(row: int, group: int | None) -> None:
        span = slice(offsets[row], offsets[row + 1])
        nodes, shares = columns[span], starts.data[span]
        after = walks + np.maximum(shares[:, None] - most[nodes], 0).sum(axis=0)
        if group is None:
            group = int(np.where(sizes < capacity, after, np.inf).argmin())
        most[nodes, group] = np.maximum(most[nodes, group], shares)
        walks[group] = after[group]
        group_of[row] = group
        sizes[group] += 1

    # The distance between two sources is ‖a − b‖₁ = ‖a‖₁ + ‖b‖₁ − 2·Σ min(a, b).
    rng = np.random.default_rng(seed)
    distance = np.full(count, 2.0)
    owner = np.repeat(np.arange(count), np.diff(offsets))
    norms = np.bincount(owner, starts.data, count)
    for group in range(groups):
        assign(int(np.where(group_of < 0, distance, -1).argmax()), group)
        common = np.bincount(owner, np.minimum(starts.data, most[columns, group]), count)
        distance = np.minimum(distance, norms + walks[group] - 2 * common)
    for row in rng.permutation(np.flatnonzero(group_of < 0)).tolist():
        assign(row, None)
    return group_of
