"""Estimates from walks, dealt among eight groups whose spread gives the standard error.

A node's own count is noisy; its in-neighbours' counts together are much less so. *Smoothing* pulls
each value from those, which is a power iteration and so adds no bias (Liao, Li, Dai, Chen, Qin and
Wang, 2023). It is applied to the nodes that may be among the best k. Most of the noise that is left
comes from in-neighbours with few arcs of their own, so those are pulled first.
"""

from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.kernel import Array, inline, kernel, prefetch
from stackppr_server.indexer.rows import slots
from stackppr_server.queries.job import GROUPS, Job
from stackppr_server.queries.kernels.bracket import Slack, slack_at
from stackppr_server.queries.kernels.push import Mass, unmarked
from stackppr_server.queries.kernels.sieve import Sieve, scale
from stackppr_server.queries.kernels.system import HEAVY, System, lingering
from stackppr_server.queries.kernels.vectors import Vector, lane, load, mean, zeros
from stackppr_server.queries.strategies.samplers import UNSEEN, Effort, Sample, slack_of
from stackppr_server.queries.strategies.samplers.shortlist import Counted, shortlisted
from stackppr_server.queries.strategies.samplers.smoothing import smoothed
from stackppr_server.queries.strategies.samplers.tally import Tallied, Tally, Walking, unit_at

STEP_WORK = 3  # one step of a walk, in arcs pushed
_MIN_WALKS = 16 * GROUPS
_UNBALANCED = 100  # the most times the effort that walks may take, were none of them stored
_NARROW = 32  # a heavy arc's tail is pulled first if it has no more in-neighbours than this


class _Pulled(NamedTuple):
    counts: Vector  # the walks that arrive, by group
    certain: float  # the residue that does
    concentration: float  # see `system.concentration`


@inline
def _pull(system: System, mass: Mass, tally: Tally, node: int, apart: int) -> _Pulled:
    """What comes to a node in one step, from any in-neighbour other than `apart`."""
    rows, counts, certain, shares, weights = system.gather, zeros(GROUPS), 0.0, 0.0, 1e-300
    for slot in slots(rows, node):
        other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
        share = weight / system.strength[other] * (other != apart)
        counts += load(tally.counts, other, counts) * share
        certain += share * mass.residue[other]
        shares, weights = shares + weight * share, weights + weight
    return _Pulled(counts, tally.kept * certain, shares / weights)


@inline
def _pull_deep(system: System, mass: Mass, tally: Tally, node: int, directed: bool) -> _Pulled:
    """The same, with two steps from wherever one walk would otherwise count for much."""
    rows, counts, moving = system.gather, zeros(GROUPS), 1 - system.alpha
    certain, shares, back, flows, most = 0.0, 0.0, 0.0, 1e-300, 0.0
    for slot in slots(rows, node):
        other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
        share = weight / system.strength[other] * (other != node)
        flow = share * mass.reserve[other] + weight * 1e-140 if directed else weight
        if share >= HEAVY and rows.span[other, 1] <= _NARROW:
            before = _pull(system, mass, tally, other, -1)
            counts += before.counts * (share * moving)
            certain += share * (moving * before.certain + system.alpha * mass.residue[other])
            back, share = back + flow * share, share * moving * before.concentration
        else:
            counts += load(tally.counts, other, counts) * share
            certain += share * tally.kept * mass.residue[other]
        shares, flows = shares + flow * share, flows + flow * (other != node)
        most = max(most, share)
    usual = shares / flows + (moving * back / flows) ** 3
    # Weighted arcs that go one way say nothing of how much comes along them.
    return _Pulled(counts, certain, max(usual, most / 2 * (directed and len(rows.weight) > 0)))


@kernel
def _values(system: System, mass: Mass, tally: Tally, values: Array, sums: Array) -> None:
    """v at the tally's nodes. Unless `sums` is empty, not all nodes count alike.

    It then gets each group's count at ordinary nodes, dead ends and closed loops: whole numbers,
    which add up the same in any order.
    """
    pushed = len(mass.touched) if len(tally.seen) else len(values)  # touched nodes come first
    for place, node in enumerate(tally.nodes):
        prefetch(tally.counts, tally.nodes[min(place + 12, len(values) - 1)] * GROUPS)
        counts, unit = load(tally.counts, node, zeros(GROUPS)), tally.unit
        if len(sums):
            unit = unit_at(system, tally, node)
            kind = 1 if system.scatter.span[node, 1] == 0 else 2 * (unit != tally.unit)
            for group in range(GROUPS):
                sums[kind, group] += lane(counts, group)
        values[place] = unit * GROUPS * mean(counts)
        if place < pushed:
            values[place] += mass.reserve[node] + tally.kept * unmarked(mass.residue[node])


class _Reading(NamedTuple):
    widest: int  # nodes with at most this many in-neighbours are pulled
    bar: float  # a node that cannot score this much is spared the second step
    directed: bool
    slack: Slack


@kernel
def _read(
    system: System, sieve: Sieve, walked: tuple[Mass, Tally], how: _Reading, sample: Sample
) -> None:
    (mass, tally), moving = walked, 1 - system.alpha
    # Walks that are counted at every step have spread by more than the steps that are pulled.
    spread, rows = 1.5 if tally.unit < tally.whole else 1.0, system.gather
    for place, node in enumerate(sample.nodes):
        prefetch(rows.neighbour, rows.span[sample.nodes[min(place + 4, len(sample.nodes) - 1)], 0])
        residue, reserve, factor = (
            unmarked(mass.residue[node]),
            mass.reserve[node],
            scale(sieve, node),
        )
        counts, unit = (
            load(tally.counts, node, zeros(GROUPS)),
            GROUPS * unit_at(system, tally, node),
        )
        certain, grain = (
            tally.kept * residue,
            max(unit / GROUPS, tally.whole * (rows.span[node, 1] > 0)),
        )
        if rows.span[node, 1] <= how.widest:
            stay, leading = (
                lingering(system, node),
                (reserve + unit * mean(counts)) * factor >= how.bar,
            )
            unit, share, pulled = (
                GROUPS * tally.unit * moving * stay,
                1.0,
                _Pulled(counts, 0.0, 1.0),
            )
            if not leading:
                pulled = _pull(system, mass, tally, node, node)
                hope = system.alpha * residue + moving * pulled.certain + UNSEEN * grain
                leading = (reserve + hope * stay + unit * mean(pulled.counts)) * factor >= how.bar
            if leading:
                pulled = _pull_deep(system, mass, tally, node, how.directed)
                share = min(pulled.concentration * stay, 1.0) ** spread
            counts, certain = (
                pulled.counts,
                stay * (system.alpha * residue + moving * pulled.certain),
            )
            grain *= share
        grain = min(grain, slack_at(system, sieve, how.slack, node) / UNSEEN)
        sample.grain[place] = grain + 1e-6 * unit * abs(lane(counts, 0))
        for group in range(GROUPS):
            sample.values[place, group] = reserve + certain + unit * lane(counts, group)


def _sample(job: Job, effort: Effort, tally: Tally, smooth: bool) -> Sample:
    graph, mass, slack = job.index.graph, job.front.touched_mass, slack_of(job)
    values, front = job.space.values[: len(tally.nodes)], job.front.totals()
    sums = np.zeros((3 * bool(graph.dead_ends or graph.loops), GROUPS))
    _values(job.system, mass, tally, values, sums)
    if job.leaks:
        walked = GROUPS * np.dot((tally.unit, tally.dead_unit, tally.whole), sums)
        totals = walked + (front.reserve + tally.kept * front.signed)
    else:
        totals = np.full(GROUPS, job.total)
    counted = Counted(tally.nodes, values, mass.reserve, tally.whole, False, slack)
    sample, bar = shortlisted(job, effort, counted, totals)
    widest = len(tally.nodes) if smooth and effort.k else -1
    _read(
        job.system, job.sieve, (mass, tally), _Reading(widest, bar, graph.directed, slack), sample
    )
    return (
        sample._replace(drift=tally.whole / (abs(sum(totals.tolist())) / GROUPS + 1e-300))
        if job.leaks
        else sample
    )


def walks(job: Job, effort: Effort, walking: Walking, smooth: bool, balanced: bool) -> Sample:
    """As many walks as cost the effort if `balanced`; else about one for each arc of a node."""
    alpha, residue = job.system.alpha, job.front.totals().residue
    count = effort.work * alpha / STEP_WORK
    if not balanced:
        count = min(residue / (2 * (1 - alpha) * job.front.threshold + 1e-300), _UNBALANCED * count)
    unit = residue / max(count, _MIN_WALKS)
    job.spent += effort.work
    with Tallied(job, walking, max(unit, 1e-250), GROUPS, effort.round) as tally:
        sample = _sample(job, effort, tally, smooth)
        return smoothed(job, effort, tally, sample) if smooth else sample
