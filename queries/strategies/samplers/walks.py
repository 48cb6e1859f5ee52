"""Estimates from walks, dealt among eight groups whose spread gives the standard error.

A node's own count is noisy; its in-neighbours' counts together are much less so. *Smoothing* pulls
each value from those, which is a power iteration and so adds no bias (Liao, Li, Dai, Chen, Qin and
Wang, 2023). It is applied to the nodes that may be among the best k. Most of the noise that is left
comes from in-neighbours with few arcs of their own, so those are pulled first.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import frequent, inline, prefetch
from indexer.graph.rows import slots
from queries.kernels.node_filter import NodeFilter, scale
from queries.kernels.ranking import Heap, entry_key, offer
from queries.kernels.residue_bounds import ResidueBound, error_bound_at
from queries.kernels.simd import Vector, lane, mean, zeros
from queries.kernels.stopping_rule import SIGMAS, Candidates
from queries.kernels.system import HEAVY, System, concentration, loop_factor
from queries.query_state import GROUPS, QueryState
from queries.strategies.samplers import (
    LOCAL_SHARE,
    UNSEEN,
    Effort,
    Sample,
    residue_bound_of,
)
from queries.strategies.samplers.group_estimates import (
    GroupEstimates,
    at,
    pulled,
    stepped,
    to_estimates,
)
from queries.strategies.samplers.shortlist import RawValues, shortlisted
from queries.strategies.samplers.smoothing import smoothed
from queries.strategies.samplers.walk_counts import CountedWalks, WalkCounts, WalkOptions

STEP_WORK = 3  # one step of a walk, in arcs pushed
_MIN_WALKS = 16 * GROUPS
_UNBALANCED = 100  # the most times the effort that walks may take, were none of them stored
_DOUBT = 2.5  # times its noise: a node this near the k-th score gets the second step
_NARROW = 32  # a heavy arc's tail is pulled first if it has no more in-neighbours than this


@inline
def _second_step(
    system: System, estimates: GroupEstimates, node: int, directed: bool
) -> tuple[Vector, float]:
    """What a node gains if the tails of its heavy arcs are pulled first, and its concentration."""
    rows, gain, moving = system.gather, zeros(GROUPS), 1 - system.alpha
    shares, back, inflow, most = 0.0, 0.0, 1e-300, 0.0
    for slot in slots(rows, node):
        prefetch(rows.span, 2 * rows.neighbour[slot])
    for slot in slots(rows, node):
        other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
        strength = system.strength[other] if len(rows.weight) else system.scatter.span[other, 1]
        share = weight / strength * (other != node)
        coming = share * estimates.reserve[other] + weight * 1e-140 if directed else weight
        if share >= HEAVY and rows.span[other, 1] <= _NARROW:
            gain += (stepped(system, estimates, other) - at(system, estimates, other)) * share
            # Without weights, its own in-neighbours are taken to have as few arcs as it has.
            further = (
                concentration(system, other, estimates.reserve[:0], 1)
                if len(rows.weight)
                else share
            )
            back, share = back + coming * share, share * moving * further
        shares, inflow, most = (
            shares + coming * share,
            inflow + coming * (other != node),
            max(most, share),
        )
    usual = shares / inflow + (moving * back / inflow) ** 3
    return gain * moving, max(usual, most / 2 * (directed and len(rows.weight) > 0))


class _Reading(NamedTuple):
    widest: int  # nodes with at most this many in-neighbours are pulled
    cutoff: float  # a little below the k-th score
    k: int
    goal: float
    directed: bool
    bound: ResidueBound


@inline
def _note(
    estimates: GroupEstimates, sample: Sample, place: int, groups: Vector, increment: float
) -> None:
    sample.increment[place] = increment + 1e-6 * estimates.unit * abs(lane(groups, 0))
    for group in range(GROUPS):
        sample.values[place, group] += estimates.unit * lane(groups, group)


@frequent
def _read(
    system: System,
    node_filter: NodeFilter,
    estimates: GroupEstimates,
    how: _Reading,
    sample: Sample,
    candidates: Candidates,
) -> None:
    """One step for every node, and a second for those that it leaves in doubt."""
    # Walks that are counted at every step have spread by more than the steps that are pulled.
    rows, spread = system.gather, 1.5 if estimates.unit < estimates.walk_weight else 1.0
    heap, size = Heap(candidates.scores[: how.k], candidates.nodes[: how.k]), 0
    # Weighted arcs that go one way say nothing of how much comes along them.
    blind, known = (
        how.directed and len(rows.weight) > 0,
        estimates.reserve[: len(estimates.reserve) * how.directed],
    )
    for place, node in enumerate(sample.nodes):
        prefetch(rows.neighbour, rows.span[sample.nodes[min(place + 4, len(sample.nodes) - 1)], 0])
        increment, smooth = estimates.walk_weight, rows.span[node, 1] <= how.widest
        groups = pulled(system, estimates, node) if smooth else at(system, estimates, node)
        value, factor = (
            estimates.reserve[node] + estimates.unit * mean(groups),
            scale(node_filter, node),
        )
        if not smooth:
            increment *= 1.0 if system.scatter.span[node, 1] else system.alpha
        elif (
            not blind
            and (value + UNSEEN * increment + SIGMAS * math.sqrt(increment * abs(value))) * factor
            >= how.cutoff
        ):
            increment *= concentration(system, node, known, 1) ** spread
        for group in range(GROUPS):
            sample.values[place, group] = estimates.reserve[node]
        _note(
            estimates,
            sample,
            place,
            groups,
            min(increment, error_bound_at(system, node_filter, how.bound, node) / UNSEEN),
        )
        size = offer(heap, size, value * factor, node)
    cut = entry_key(heap, size, how.cutoff)
    for place, node in enumerate(sample.nodes[: len(sample.nodes) * (how.widest >= 0)]):
        value, increment = sample.values[place].sum() / GROUPS, sample.increment[place]
        noise = math.sqrt(increment * (abs(value - estimates.reserve[node]) + increment))
        gap = value - cut / scale(node_filter, node)
        doubted = abs(gap) < _DOUBT * noise or -UNSEEN * increment < gap < 0
        if (doubted or (gap > 0 and noise > how.goal * value)) and rows.span[node, 1] <= how.widest:
            gain, share = _second_step(system, estimates, node, how.directed)
            stay = loop_factor(system, node)
            _note(
                estimates,
                sample,
                place,
                gain * stay,
                min(estimates.walk_weight * (share * stay) ** spread, increment),
            )


def _sample(
    query: QueryState,
    effort: Effort,
    walk_counts: WalkCounts,
    estimates: GroupEstimates,
    smooth: bool,
) -> Sample:
    graph, bound, push_state = query.index.graph, residue_bound_of(query), query.push_state.totals()
    values, pushed = (
        query.space.values[: len(walk_counts.nodes)],
        query.push_state.count if len(walk_counts.seen) else query.n,
    )
    alike = not graph.dead_ends and (walk_counts.unit == walk_counts.walk_weight or not graph.loops)
    sums = np.zeros((0 if alike else 3, GROUPS))
    to_estimates(query.system, walk_counts, estimates, pushed, values, sums)
    if query.leaks:
        walked = GROUPS * np.dot(
            (walk_counts.unit, walk_counts.dead_unit, walk_counts.walk_weight), sums
        )
        totals = walked + (push_state.reserve + walk_counts.zero_hop_share * push_state.signed)
    else:
        totals = np.full(GROUPS, query.total)
    raw = RawValues(
        walk_counts.nodes, values, estimates.reserve, walk_counts.walk_weight, False, bound
    )
    sample, cutoff = shortlisted(query, effort, raw, totals)
    widest = len(walk_counts.nodes) if smooth and effort.k else -1
    how = _Reading(widest, cutoff, query.goal.k, query.goal.relative_stderr, graph.directed, bound)
    _read(
        query.system,
        query.node_filter,
        estimates,
        how,
        sample,
        query.space.candidates(query.goal.k),
    )
    if query.leaks:
        return sample._replace(
            normaliser_error=walk_counts.walk_weight / (abs(sum(totals.tolist())) / GROUPS + 1e-300)
        )
    return sample


def walks(
    query: QueryState, effort: Effort, walk_options: WalkOptions, smooth: bool, balanced: bool
) -> Sample:
    """As many walks as cost the effort if `balanced`; else about one for each arc of a node."""
    alpha, residue = query.system.alpha, query.push_state.totals().residue
    count = effort.work * alpha / STEP_WORK
    if not balanced:
        count = min(
            residue / (2 * (1 - alpha) * query.push_state.threshold + 1e-300), _UNBALANCED * count
        )
    unit = residue / max(count, _MIN_WALKS)
    query.spent += effort.work
    with CountedWalks(query, walk_options, max(unit, 1e-250), GROUPS, effort.round) as walk_counts:
        reserve, residues, _ = query.push_state.vectors
        estimates = GroupEstimates(
            walk_counts.counts.view(np.float32),
            reserve,
            residues,
            walk_counts.unit,
            walk_counts.walk_weight,
        )
        sample = _sample(query, effort, walk_counts, estimates, smooth)
        # Where walks stay near the seeds, pushing on is far cheaper than sweeping the graph.
        spread = len(walk_counts.nodes) > query.n // LOCAL_SHARE
        return smoothed(query, effort, estimates, sample) if smooth and spread else sample
