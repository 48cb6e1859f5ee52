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
from queries.kernels.node_filter import Sieve, scale
from queries.kernels.ranking import Heap, entry_level, offer
from queries.kernels.residue_bounds import Slack, slack_at
from queries.kernels.simd import Vector, lane, mean, zeros
from queries.kernels.stopping_rule import SIGMAS, Bars
from queries.kernels.system import HEAVY, System, concentration, lingering
from queries.query_state import GROUPS, Job
from queries.strategies.samplers import (
    LOCAL_SHARE,
    UNSEEN,
    Effort,
    Sample,
    slack_of,
)
from queries.strategies.samplers.group_estimates import Flow, at, pulled, stepped, to_flow
from queries.strategies.samplers.shortlist import Counted, shortlisted
from queries.strategies.samplers.smoothing import smoothed
from queries.strategies.samplers.walk_counts import Tallied, Tally, Walking

STEP_WORK = 3  # one step of a walk, in arcs pushed
_MIN_WALKS = 16 * GROUPS
_UNBALANCED = 100  # the most times the effort that walks may take, were none of them stored
_DOUBT = 2.5  # times its noise: a node this near the k-th score gets the second step
_NARROW = 32  # a heavy arc's tail is pulled first if it has no more in-neighbours than this


@inline
def _second_step(system: System, flow: Flow, node: int, directed: bool) -> tuple[Vector, float]:
    """What a node gains if the tails of its heavy arcs are pulled first, and its concentration."""
    rows, gain, moving = system.gather, zeros(GROUPS), 1 - system.alpha
    shares, back, flows, most = 0.0, 0.0, 1e-300, 0.0
    for slot in slots(rows, node):
        prefetch(rows.span, 2 * rows.neighbour[slot])
    for slot in slots(rows, node):
        other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
        strength = system.strength[other] if len(rows.weight) else system.scatter.span[other, 1]
        share = weight / strength * (other != node)
        coming = share * flow.reserve[other] + weight * 1e-140 if directed else weight
        if share >= HEAVY and rows.span[other, 1] <= _NARROW:
            gain += (stepped(system, flow, other) - at(system, flow, other)) * share
            # Without weights, its own in-neighbours are taken to have as few arcs as it has.
            further = (
                concentration(system, other, flow.reserve[:0], 1) if len(rows.weight) else share
            )
            back, share = back + coming * share, share * moving * further
        shares, flows, most = (
            shares + coming * share,
            flows + coming * (other != node),
            max(most, share),
        )
    usual = shares / flows + (moving * back / flows) ** 3
    return gain * moving, max(usual, most / 2 * (directed and len(rows.weight) > 0))


class _Reading(NamedTuple):
    widest: int  # nodes with at most this many in-neighbours are pulled
    bar: float  # a little below the k-th score
    k: int
    goal: float
    directed: bool
    slack: Slack


@inline
def _note(flow: Flow, sample: Sample, place: int, groups: Vector, grain: float) -> None:
    sample.grain[place] = grain + 1e-6 * flow.unit * abs(lane(groups, 0))
    for group in range(GROUPS):
        sample.values[place, group] += flow.unit * lane(groups, group)


@frequent
def _read(
    system: System, sieve: Sieve, flow: Flow, how: _Reading, sample: Sample, bars: Bars
) -> None:
    """One step for every node, and a second for those that it leaves in doubt."""
    # Walks that are counted at every step have spread by more than the steps that are pulled.
    rows, spread = system.gather, 1.5 if flow.unit < flow.whole else 1.0
    heap, size = Heap(bars.scores[: how.k], bars.nodes[: how.k]), 0
    # Weighted arcs that go one way say nothing of how much comes along them.
    blind, known = (
        how.directed and len(rows.weight) > 0,
        flow.reserve[: len(flow.reserve) * how.directed],
    )
    for place, node in enumerate(sample.nodes):
        prefetch(rows.neighbour, rows.span[sample.nodes[min(place + 4, len(sample.nodes) - 1)], 0])
        grain, smooth = flow.whole, rows.span[node, 1] <= how.widest
        groups = pulled(system, flow, node) if smooth else at(system, flow, node)
        value, factor = flow.reserve[node] + flow.unit * mean(groups), scale(sieve, node)
        if not smooth:
            grain *= 1.0 if system.scatter.span[node, 1] else system.alpha
        elif (
            not blind
            and (value + UNSEEN * grain + SIGMAS * math.sqrt(grain * abs(value))) * factor
            >= how.bar
        ):
            grain *= concentration(system, node, known, 1) ** spread
        for group in range(GROUPS):
            sample.values[place, group] = flow.reserve[node]
        _note(
            flow,
            sample,
            place,
            groups,
            min(grain, slack_at(system, sieve, how.slack, node) / UNSEEN),
        )
        size = offer(heap, size, value * factor, node)
    cut = entry_level(heap, size, how.bar)
    for place, node in enumerate(sample.nodes[: len(sample.nodes) * (how.widest >= 0)]):
        value, grain = sample.values[place].sum() / GROUPS, sample.grain[place]
        noise = math.sqrt(grain * (abs(value - flow.reserve[node]) + grain))
        gap = value - cut / scale(sieve, node)
        doubted = abs(gap) < _DOUBT * noise or -UNSEEN * grain < gap < 0
        if (doubted or (gap > 0 and noise > how.goal * value)) and rows.span[node, 1] <= how.widest:
            gain, share = _second_step(system, flow, node, how.directed)
            stay = lingering(system, node)
            _note(
                flow, sample, place, gain * stay, min(flow.whole * (share * stay) ** spread, grain)
            )


def _sample(job: Job, effort: Effort, tally: Tally, flow: Flow, smooth: bool) -> Sample:
    graph, slack, front = job.index.graph, slack_of(job), job.front.totals()
    values, pushed = (
        job.space.values[: len(tally.nodes)],
        job.front.count if len(tally.seen) else job.n,
    )
    alike = not graph.dead_ends and (tally.unit == tally.whole or not graph.loops)
    sums = np.zeros((0 if alike else 3, GROUPS))
    to_flow(job.system, tally, flow, pushed, values, sums)
    if job.leaks:
        walked = GROUPS * np.dot((tally.unit, tally.dead_unit, tally.whole), sums)
        totals = walked + (front.reserve + tally.kept * front.signed)
    else:
        totals = np.full(GROUPS, job.total)
    counted = Counted(tally.nodes, values, flow.reserve, tally.whole, False, slack)
    sample, bar = shortlisted(job, effort, counted, totals)
    widest = len(tally.nodes) if smooth and effort.k else -1
    how = _Reading(widest, bar, job.ask.k, job.ask.goal, graph.directed, slack)
    _read(job.system, job.sieve, flow, how, sample, job.space.bars(job.ask.k))
    if job.leaks:
        return sample._replace(drift=tally.whole / (abs(sum(totals.tolist())) / GROUPS + 1e-300))
    return sample


def walks(job: Job, effort: Effort, walking: Walking, smooth: bool, balanced: bool) -> Sample:
    """As many walks as cost the effort if `balanced`; else about one for each arc of a node."""
    alpha, residue = job.system.alpha, job.front.totals().residue
    count = effort.work * alpha / STEP_WORK
    if not balanced:
        count = min(residue / (2 * (1 - alpha) * job.front.threshold + 1e-300), _UNBALANCED * count)
    unit = residue / max(count, _MIN_WALKS)
    job.spent += effort.work
    with Tallied(job, walking, max(unit, 1e-250), GROUPS, effort.round) as tally:
        reserve, residues, _ = job.front.mass
        flow = Flow(tally.counts.view(np.float32), reserve, residues, tally.unit, tally.whole)
        sample = _sample(job, effort, tally, flow, smooth)
        # Where walks stay near the seeds, pushing on is far cheaper than sweeping the graph.
        spread = len(tally.nodes) > job.n // LOCAL_SHARE
        return smoothed(job, effort, flow, sample) if smooth and spread else sample
