"""Which nodes may be among the best k, judged by raw counts of walks and by their noise.

A walk adds at most one `unit` to any node, so a count is no noisier than a Poisson variable.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline
from queries.kernels.node_filter import NodeFilter, allows, scale, scale_at_most
from queries.kernels.ranking import POSITIVE, Heap, entry_key, offer
from queries.kernels.residue_bounds import ResidueBound, error_bound_at, untouched_bound
from queries.kernels.stopping_rule import Candidates
from queries.kernels.system import System, concentration
from queries.query_state import GROUPS, QueryState
from queries.strategies.samplers import UNSEEN, Effort, Sample

_PULL_WORK = 8  # for a node, beside its arcs
_RUNGS, _RUNGS_PER_DOUBLING = 8, 3
_PULLING = 5  # times the effort, for pulling nodes whose raw count leaves them a chance
_NEAR = 0.8  # of the k-th raw score: where the leaders that are judged may lie


class RawValues(NamedTuple):
    nodes: Array
    values: Array  # v, in the order of `nodes`; spoilt by `shortlisted`
    reserve: Array  # [node]: the part of v that is certain
    unit: float
    swept: bool  # over an undirected graph, which leaves a node a share of each walk at most
    bound: ResidueBound


@inline
def _at_most(raw: float, unit: float) -> float:
    """The Poisson mean under which so low a count has the chance exp(−UNSEEN)."""
    half = UNSEEN / 2 * unit
    return raw + half + math.sqrt(11 * max(raw, 0.0) * unit + half * half)


@inline
def _cutoff(node_filter: NodeFilter, raw: RawValues, heap: Heap) -> float:
    """About the k-th score. Counts that lead have had luck, so half their noise is taken off."""
    size, least = 0, POSITIVE
    for place, node in enumerate(raw.nodes):
        value = raw.values[place]
        if value * scale_at_most(node_filter, node) >= least and allows(node_filter, node):
            noise = math.sqrt(max(value - raw.reserve[node], 0.0) * raw.unit)
            value -= min(noise / 2, value / (8 if raw.swept else 2))
            size = offer(heap, size, value * scale(node_filter, node), node)
            least = entry_key(heap, size, least)
    return least


@frequent
def _shortlist(
    system: System,
    node_filter: NodeFilter,
    raw: RawValues,
    candidates: Candidates,
    limits: tuple[int, float, float],
    out: Array,
) -> tuple[int, float, float]:
    """List in `out` the nodes that may reach the k-th score, or the least score in `limits`.

    If pulling those that now look lower would cost more than the work in `limits`, the least
    hopeful stay out. Returns how many are listed, that k-th score, and the most that others score.
    """
    (nodes, values, reserve, unit, swept, bound), (k, least, work) = raw, limits
    heap, costs = Heap(candidates.scores[:k], candidates.nodes[:k]), candidates.upper_bound[:_RUNGS]
    cutoff, count, others_bound = max(_cutoff(node_filter, raw, heap), least), 0, 0.0
    if len(nodes) < len(system.strength):
        others_bound = untouched_bound(node_filter, min(bound.l1, UNSEEN * unit), bound.max_density)
    for place, node in enumerate(nodes):
        value = values[place]
        # A bound on `_at_most` that takes no root, and is close where it matters.
        rough = (2 * value + 1.1 * UNSEEN * unit) * scale_at_most(node_filter, node)
        if rough <= min(others_bound, cutoff) or not allows(node_filter, node):
            continue
        more = min(
            _at_most(value - reserve[node], unit), error_bound_at(system, node_filter, bound, node)
        )
        factor = scale(node_filter, node)
        if swept and (reserve[node] + more) * factor >= cutoff:
            share = concentration(system, node, reserve[:0], 1)
            more = min(more, _at_most(value - reserve[node], unit * share))
        upper_bound = max(reserve[node] + more, value) * factor
        if upper_bound < cutoff:
            others_bound = max(others_bound, upper_bound)
        else:
            out[count], values[count] = node, np.inf if value * factor >= cutoff else upper_bound
            count += 1
    # Find the lowest of a ladder of hopes from which all can be pulled.
    cut = cutoff
    for rung in range(len(costs)):
        costs[rung] = 0
    for place in range(count):
        if values[place] < np.inf:
            rung = int(min(_RUNGS_PER_DOUBLING * math.log2(values[place] / cutoff), _RUNGS - 1))
            costs[rung] += system.gather.span[out[place], 1] + _PULL_WORK
    for rung in range(len(costs) - 1, -1, -1):
        work -= costs[rung]
        if work < 0:
            cut = (
                cutoff * 2 ** ((rung + 1) / _RUNGS_PER_DOUBLING)
                if rung < len(costs) - 1
                else np.inf
            )
            break
    listed, count = count, 0
    for place in range(listed):
        out[count] = out[place]
        count += values[place] >= cut
        others_bound = max(others_bound, values[place]) if values[place] < cut else others_bound
    return count, cutoff, others_bound


def shortlisted(
    query: QueryState, effort: Effort, raw: RawValues, totals: Array
) -> tuple[Sample, float]:
    """A blank sample of the nodes that need a value, and the score from which one is a leader."""
    nodes, cutoff, others_bound = np.empty(len(raw.nodes), np.uint32), 0.0, 0.0
    if effort.k:
        least = query.goal.min_score * float(totals[0])
        work = _PULLING * effort.work
        work = float(work if raw.swept else min(work, max(query.pass_work / 8, 2**16)))
        limits, candidates = (effort.k, least, work), query.space.candidates(query.goal.k)
        count, cutoff, others_bound = _shortlist(
            query.system, query.node_filter, raw, candidates, limits, nodes
        )
        nodes = nodes[:count]
    else:
        nodes[:] = raw.nodes
        if len(nodes) < query.n:
            others_bound = min(raw.bound.l1, UNSEEN * raw.unit) * query.node_filter.score_per_value
    values, increment = np.empty((len(nodes), GROUPS)), np.empty(len(nodes))
    return Sample(nodes, values, totals, increment, others_bound), _NEAR * cutoff
