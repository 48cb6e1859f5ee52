"""Estimates from walks, dealt among eight groups whose spread gives the standard error.

A node's own count is noisy; its in-neighbours' counts together are much less so. *Smoothing* pulls
each value from those, which is a power iteration and so adds no bias (Liao, Li, Dai, Chen, Qin and
Wang, 2023). It is applied to the likely top k, and swept over the graph only while that pays.
"""

import math
from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.kernel import Array, inline, kernel, prefetch
from stackppr_server.indexer.rows import slots
from stackppr_server.queries.job import GROUPS, Job
from stackppr_server.queries.kernels.bracket import Slack, slack_at
from stackppr_server.queries.kernels.push import Mass
from stackppr_server.queries.kernels.ranking import heap_of
from stackppr_server.queries.kernels.sieve import Sieve, scale
from stackppr_server.queries.kernels.system import System, concentration, lingering
from stackppr_server.queries.kernels.vectors import Vector, load, mean, pull, store, zeros
from stackppr_server.queries.strategies.samplers import (
    UNSEEN,
    Effort,
    Sample,
    slack_of,
    work_to_close,
)
from stackppr_server.queries.strategies.samplers.shortlist import Counted, shortlist
from stackppr_server.queries.strategies.samplers.tally import Tally, Walking, tallied, unit_at

STEP_WORK = 3  # one step of a walk, in arcs pushed
_MIN_WALKS = 16 * GROUPS
_UNBALANCED = 100  # the most times the effort that walks may take, were none of them stored
_SWEEP_WORK = 0.2  # a smoothing sweep, against one of a push together with its walks
_SWEEP_GAIN = 0.8  # sweeps go on while each leaves less than this of the error
_FAR = 6  # a shortfall that one sweep will not close
_NARROW = 16  # in-neighbours of a node that is cheap enough to pull again and again
_SHORTLIST_WORK = 2  # times the effort, for pulling nodes whose raw count leaves them a chance
_SPREAD = 1.5  # a walk that is counted at every step, or swept, has spread by more than one step
_NEAR = 0.8  # of the k-th raw score: where the leaders that are judged may lie

# The tally's memory is reused for `flow`: each group's correction to v, in units of `tally.unit`.
# Without weights it is kept divided by the node's strength, ready to be pulled.


@inline
def _sharing(system: System, node: int) -> float:
    return 1.0 if len(system.gather.weight) else float(system.strength[node])


@inline
def _own(mass: Mass, tally: Tally, node: int, share: float) -> float:
    own = share / tally.unit * mass.residue[node]
    return float(own if abs(own) > 1e-12 else 0.0)


@inline
def _pull(system: System, mass: Mass, tally: Tally, flow: Array, node: int) -> Vector:
    """The node's correction, from its in-neighbours' flow. Its own flow is left at 0."""
    store(flow, node, zeros(GROUPS))  # `lingering` stands for its loop
    rows, arriving = system.gather, zeros(GROUPS)
    if len(rows.weight):
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            arriving += load(flow, other, arriving) * (rows.weight[slot] / system.strength[other])
    else:
        arriving = pull(rows, node, flow, arriving)
    own = _own(mass, tally, node, system.alpha)
    return (arriving * (1 - system.alpha) + own) * lingering(system, node)


@inline
def _flush(sums: Vector, spare: Array, totals: Array, unit: float) -> Vector:
    store(spare, 0, sums)
    for group in range(GROUPS):
        totals[group] += unit * spare[0, group]
    return zeros(GROUPS)


@kernel
def _to_flow(
    system: System,
    mass: Mass,
    tally: Tally,
    flow: Array,
    out: tuple[Array, Array, Array],
    swept: bool,
) -> None:
    """Make `flow` from the counts, or sweep over it if `swept`.

    Gives each node's mean value, and each group's corrections in all and at dead ends.
    """
    values, totals, spare = out
    sums = stranded = zeros(GROUPS)
    for place, node in enumerate(tally.nodes):
        if place + 12 < len(tally.nodes) < len(system.strength):
            ahead = tally.nodes[place + 12]
            prefetch(flow, ahead * GROUPS)
            prefetch(mass.reserve, ahead)
            prefetch(mass.residue, ahead)
            prefetch(system.strength, ahead)
            prefetch(system.scatter.span, 2 * ahead)
        if swept:
            groups = _pull(system, mass, tally, flow, node)
        else:
            count = GROUPS * unit_at(system, tally, node) / tally.unit
            groups = load(tally.counts, node, sums) * count + _own(mass, tally, node, tally.kept)
        store(flow, node, groups * (1 / _sharing(system, node)))
        values[place] = mass.reserve[node] + tally.unit * mean(groups)
        sums += groups
        stranded += groups * (system.scatter.span[node, 1] == 0)
        if place % 64 == 0 or place == len(tally.nodes) - 1:  # single precision cannot add up more
            sums = _flush(sums, spare, totals[0], tally.unit)
            stranded = _flush(stranded, spare, totals[1], tally.unit)


@kernel
def _settle(system: System, mass: Mass, tally: Tally, flow: Array, nodes: Array, work: int) -> None:
    """Pull nodes in place, again and again, until they hardly move or the work runs out.

    A walk caught in a small closed cycle leaves a spike there, which sweeps barely wear down.
    """
    count = len(nodes)
    while count and work > 0:
        nodes, count = nodes[:count], 0
        for node in nodes:
            before, sharing = mean(load(flow, node, zeros(GROUPS))), _sharing(system, node)
            groups = _pull(system, mass, tally, flow, node)
            change = abs(mean(groups) - sharing * before)
            store(flow, node, groups * (1 / sharing))
            nodes[count] = node
            count += change > system.alpha / 100 * (mean(groups) + mass.reserve[node] / tally.unit)
            work -= system.gather.span[node, 1] + 8


class _Reading(NamedTuple):
    widest: int  # nodes with at most this many in-neighbours are pulled
    spread: float  # the power of a node's concentration, by which pulling shrinks its grain
    bar: float  # a node that cannot score this much is spared the cost of finding that
    slack: Slack
    reserve: Array  # on a directed graph; else empty
    spare: Array


@kernel
def _read(
    system: System, sieve: Sieve, walked: tuple[Mass, Tally, Array], how: _Reading, sample: Sample
) -> None:
    """Fill in the corrections and their grain."""
    (mass, tally, flow), spare = walked, how.spare
    for place, node in enumerate(sample.nodes):
        if place + 4 < len(sample.nodes):
            prefetch(system.gather.neighbour, system.gather.span[sample.nodes[place + 4], 0])
        raw, width = load(flow, node, zeros(GROUPS)), system.gather.span[node, 1]
        unit, grain = tally.unit, tally.whole
        if 0 < width <= how.widest:
            # Put the raw count back: replacing just those that ran high would bias later pulls.
            groups = _pull(system, mass, tally, flow, node)
            store(flow, node, raw)
            hope = mass.reserve[node] + unit * mean(groups) + UNSEEN * grain
            if hope * scale(sieve, node) >= how.bar:
                grain *= concentration(system, node, how.reserve) ** how.spread
        else:
            groups, unit = raw, unit * _sharing(system, node)
            grain = tally.dead_unit if system.scatter.span[node, 1] == 0 else grain
        store(spare, 0, groups)
        grain = min(grain, slack_at(system, sieve, how.slack, node) / UNSEEN)
        sample.grain[place] = grain + 1e-6 * unit * abs(spare[0, 0])
        for group in range(GROUPS):
            sample.values[place, group] = unit * spare[0, group]


def _gather(job: Job, effort: Effort, tally: Tally, smooth: bool, sweeps: int) -> Sample:
    system, mass, flow = job.system, job.front.mass, tally.counts.view(np.float32)
    values, spare = job.space.values[: len(tally.nodes)], np.empty((1, GROUPS), np.float32)
    for _ in range(max(sweeps, 1)):
        totals = np.zeros((2, GROUPS))
        _to_flow(system, mass, tally, flow, (values, totals, spare), sweeps > 0)
        job.cancel.check()
    job.spent += sweeps * _SWEEP_WORK * 2 * job.sweep
    slack, reserved = slack_of(job), job.front.totals().reserve
    if effort.k is None:
        nodes, widest, bar = tally.nodes.copy(), job.n * (sweeps > 0), 0.0
        everywhere, unseen = len(nodes) == job.n, min(slack.mass, UNSEEN * tally.whole)
        rest = 0.0 if everywhere else unseen * job.sieve.per_mass
    else:
        counted = Counted(tally.nodes, values, mass.reserve, tally.whole, slack)
        limits = job.ask.min_score * (reserved + totals[0].mean()), _SHORTLIST_WORK * effort.work
        nodes, widest = np.empty(len(values), np.uint32), len(tally.nodes) * smooth
        count, bar, rest = shortlist(system, job.sieve, counted, heap_of(effort.k), limits, nodes)
        nodes = nodes[:count]
    sample = Sample(nodes, np.empty((len(nodes), GROUPS)), totals[0], np.empty(len(nodes)), rest)
    spread = _SPREAD if sweeps or tally.unit < tally.whole else 1.0
    reserve = mass.reserve[: job.n * job.index.graph.directed]
    how = _Reading(widest, spread, _NEAR * bar, slack, reserve, spare)
    if sweeps:
        narrow = nodes[system.gather.span[nodes, 1] <= _NARROW] if effort.k else nodes[:0]
        raw = flow[narrow]
        _settle(system, mass, tally, flow, narrow.copy(), job.sweep // 16)
        _read(system, job.sieve, (mass, tally, flow), how, sample)
        flow[narrow] = raw  # the spikes stand for all closed cycles, so later totals need them
        _conserve(job, sample, totals[0] + (1 / system.alpha - 1) * totals[1])
    else:
        _read(system, job.sieve, (mass, tally, flow), how, sample)
    sample.values[:] += mass.reserve[nodes][:, None]
    sample.totals[:] += reserved
    return sample


def _conserve(job: Job, corrections: Sample, carried: Array) -> None:
    """Scale corrections so that the residue which they account for is just what was there.

    That removes the one error that sweeps leave in all nodes: how long the walks happened to last.
    """
    if (average := carried.mean()) > 0:
        for part in (corrections.values, corrections.totals):
            part -= part.mean(axis=-1, keepdims=True) * (carried / average - 1)
            part *= job.front.totals().residue / average


def walks(job: Job, effort: Effort, walking: Walking, smooth: bool, balanced: bool) -> Sample:
    """As many walks as cost the effort if `balanced`; else about one for each arc of a node."""
    alpha, residue = job.system.alpha, job.front.totals().residue
    count = effort.work * alpha / STEP_WORK
    if not balanced:
        count = min(residue / (2 * (1 - alpha) * job.front.threshold + 1e-300), _UNBALANCED * count)
    unit = residue / max(count, _MIN_WALKS)
    job.spent += effort.work
    with tallied(job, walking, max(unit, 1e-250), GROUPS, effort.round) as tally:
        sample = _gather(job, effort, tally, smooth, 0)
        # Sweeps cannot make up for too few walks.
        if not smooth or effort.shortfall is None or effort.work < _SWEEP_WORK * job.sweep:
            return sample
        shortfall, before = effort.shortfall(sample), math.inf
        if shortfall <= 1 or work_to_close(effort.work, shortfall) < 3 * _SWEEP_WORK * job.sweep:
            return sample
        everywhere = tally._replace(nodes=job.all_nodes())
        try:
            while 1 < shortfall < _SWEEP_GAIN * before:
                sample = _gather(job, effort, everywhere, smooth, 1 + (shortfall > _FAR))
                shortfall, before = effort.shortfall(sample), shortfall
        finally:
            tally.counts.fill(0)
    return sample
