"""The shortlist holds the nodes that may be among the best k, judged by raw counts of walks.

Only those are worth smoothing. One walk adds at most its weight to any node, so the sampled part of
a value is no noisier than a Poisson count of such weights. A node is ruled out if even the upper
limit of that count, which fails with probability e⁻⁷, leaves it below the k-th score.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline
from queries.kernels.node_filter import NodeFilter, allows, scale, scale_at_most
from queries.kernels.ranking import POSITIVE, Heap, entry_key, offer
from queries.kernels.residue_bounds import ResidueBound, error_bound_at, untouched_bound
from queries.kernels.stopping_rule import OMITTED_MARGIN, UNSEEN, Candidates, TopKGoal
from queries.kernels.system import System, concentration
from queries.request import DEFAULT_RELATIVE_STDERR

PULLING = 5  # pulling nodes that only have a chance may cost this many times the round's work
PULL_WORK = 8  # the work of pulling a node, apart from its arcs
_BINS, _BINS_PER_DOUBLING = 8, 3  # of the histogram of upper bounds
NEAR = 0.8  # the stopping rule's candidates are expected above this share of the k-th score


class RawValues(NamedTuple):
    """Holds the mean values of nodes before the shortlist is pulled."""

    nodes: Array
    values: Array  # v, in the order of `nodes`; `shortlist` overwrites it
    reserve: Array  # [node]: the part of v that is certain
    walk_weight: float
    swept: bool  # whether sweeps over an undirected graph have spread each walk over many nodes
    bound: ResidueBound


class Shortlist(NamedTuple):
    """Says what `shortlist` found. Scores here are not yet divided by Σv."""

    size: int
    near_cutoff: float  # a little below the k-th score; 0 if every node is listed
    others_bound: float  # no allowed node that is not listed scores more


@inline
def _poisson_limit(sampled: float, weight: float) -> float:
    """Return the mean under which so low a sum of weights has the probability e^−UNSEEN."""
    half = UNSEEN / 2 * weight
    return sampled + half + math.sqrt(11 * max(sampled, 0.0) * weight + half * half)


@inline
def _kth_score(node_filter: NodeFilter, raw: RawValues, heap: Heap) -> float:
    """Estimate the k-th score. Counts that lead have had luck, so half their noise is taken off."""
    size = 0
    least = POSITIVE
    for place, node in enumerate(raw.nodes):
        value = raw.values[place]
        if value * scale_at_most(node_filter, node) >= least and allows(node_filter, node):
            noise = math.sqrt(max(value - raw.reserve[node], 0.0) * raw.walk_weight)
            value -= min(noise / 2, value / (8 if raw.swept else 2))
            size = offer(heap, size, value * scale(node_filter, node), node)
            least = entry_key(heap, size, least)
    return least


@inline
def _affordable_bound(
    system: System, nodes: Array, upper_bounds: Array, cutoff: float, work: float, costs: Array
) -> float:
    """Return about the lowest upper bound from which `work` suffices to pull all nodes.

    Nodes with an infinite bound are pulled anyway, and do not count. `costs` is scratch.
    """
    costs[:] = 0.0
    for place, node in enumerate(nodes):
        if upper_bounds[place] < np.inf:
            doublings = math.log2(upper_bounds[place] / cutoff)
            costs[int(min(_BINS_PER_DOUBLING * doublings, _BINS - 1))] += (
                system.gather.span[node, 1] + PULL_WORK
            )
    for above in range(_BINS, 0, -1):
        work -= costs[above - 1]
        if work < 0:
            return float(cutoff * 2 ** (above / _BINS_PER_DOUBLING)) if above < _BINS else np.inf
    return cutoff


@inline
def shortlist(
    system: System,
    node_filter: NodeFilter,
    raw: RawValues,
    k: int,
    min_value: float,
    work: float,
    goal: TopKGoal,
    candidates: Candidates,
    out: Array,
) -> Shortlist:
    """List in `out` the nodes that may reach both the k-th score and `min_value`; all if k is 0.

    If pulling those that now look lower would take more than `work`, the ones with the lowest
    upper bounds stay out. `candidates` serves as scratch.
    """
    nodes, values, reserve, weight, swept, bound = raw
    unseen = 0.0  # the most that can come to a node which no walk has reached
    if len(nodes) < len(system.strength):
        unseen = min(bound.l1, UNSEEN * weight)
    if k == 0:
        for place, node in enumerate(nodes):
            out[place] = node
        return Shortlist(len(nodes), 0.0, unseen * node_filter.score_per_value if unseen else 0.0)

    heap = Heap(candidates.scores[:k], candidates.nodes[:k])
    cutoff = max(_kth_score(node_filter, raw, heap), min_value)
    others_bound = untouched_bound(node_filter, unseen, bound.max_density)
    # A loose goal lets more be omitted, so nodes that only just have a chance need no pull.
    looser_by = max(goal.relative_stderr - DEFAULT_RELATIVE_STDERR, 0.0)
    worth_pulling = cutoff * (1 + OMITTED_MARGIN * looser_by)
    count = 0
    for place, node in enumerate(nodes):
        value = values[place]
        # This bound on `_poisson_limit` takes no root, and is close where it matters.
        rough = (2 * value + 1.1 * UNSEEN * weight) * scale_at_most(node_filter, node)
        if rough <= min(others_bound, cutoff) or not allows(node_filter, node):
            continue
        sampled = value - reserve[node]
        proved = error_bound_at(system, node_filter, bound, node)
        most_added = min(_poisson_limit(sampled, weight), proved)
        factor = scale(node_filter, node)
        if swept and (reserve[node] + most_added) * factor >= cutoff:
            share = concentration(system, node, reserve[:0], 1)
            most_added = min(most_added, _poisson_limit(sampled, weight * share))
        upper_bound = max(reserve[node] + most_added, value) * factor
        if upper_bound < worth_pulling and value * factor < cutoff:
            others_bound = max(others_bound, upper_bound)
        else:
            out[count] = node
            values[count] = np.inf if value * factor >= cutoff else upper_bound
            count += 1

    costs = candidates.upper_bound[:_BINS]
    affordable = _affordable_bound(system, out[:count], values, cutoff, work, costs)
    size = 0
    for place in range(count):
        if values[place] >= affordable:
            out[size] = out[place]
            size += 1
        else:
            others_bound = max(others_bound, values[place])
    return Shortlist(size, NEAR * cutoff, others_bound)
