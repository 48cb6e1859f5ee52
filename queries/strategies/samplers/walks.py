"""Estimates from walks, dealt among eight groups whose spread gives the standard error.

A node's own count is noisy; its in-neighbours' counts together are much less so. *Smoothing* pulls
each value from those, which is a power iteration and so adds no bias (Liao, Li, Dai, Chen, Qin and
Wang, 2023). It is applied to the likely top k, and swept over the graph only while that pays.
"""

import math
from typing import Any

import numpy as np

from stackppr_server.indexer.kernel import Array, inline, kernel, prefetch
from stackppr_server.indexer.rows import slots
from stackppr_server.queries.job import Job
from stackppr_server.queries.kernels.octet import GROUPS, add_scaled, filled, load, mean, store
from stackppr_server.queries.kernels.push import Mass
from stackppr_server.queries.kernels.ranking import best
from stackppr_server.queries.kernels.system import System, lingering
from stackppr_server.queries.strategies.samplers import Effort, Sample, work_to_close
from stackppr_server.queries.strategies.samplers.tally import Tally, Walking, tallied, unit_at

STEP_WORK = 3  # one step of a walk, in arcs pushed
_MIN_WALKS = 16 * GROUPS
_UNBALANCED = 100  # the most times the effort that walks may take, were none of them stored
_SWEEP_WORK = 0.2  # a smoothing sweep, against one of a push together with its walks
_SWEEP_GAIN = 0.8  # sweeps go on while each leaves less than this of the error
_FAR = 6  # a shortfall that one sweep will not close
_NARROW = 16  # in-neighbours of a node that is cheap enough to pull again and again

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
def _pull(system: System, mass: Mass, tally: Tally, flow: Array, node: int) -> Any:
    """The node's correction, from its in-neighbours' flow. Its own flow is left at 0."""
    rows, arriving = system.gather, filled(0.0)
    store(flow, node, arriving)  # `lingering` stands for its loop
    if len(rows.weight):
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            share = rows.weight[slot] / system.strength[other]
            arriving = add_scaled(arriving, share, load(flow, other))
    else:
        arc, one = np.uint64(rows.span[node, 0]), np.uint64(1)
        end, second = arc + np.uint64(rows.span[node, 1]), arriving
        while arc + one < end:
            arriving = add_scaled(arriving, 1.0, load(flow, rows.neighbour[arc]))
            second = add_scaled(second, 1.0, load(flow, rows.neighbour[arc + one]))
            arc += one + one
        last = rows.neighbour[arc] if arc < end else node
        arriving = add_scaled(add_scaled(arriving, 1.0, second), 1.0, load(flow, last))
    stay = lingering(system, node)
    own = filled(stay * _own(mass, tally, node, system.alpha))
    return add_scaled(own, stay * (1 - system.alpha), arriving)


@inline
def _flush(sums: Any, spare: Array, totals: Array, unit: float) -> Any:
    store(spare, 0, sums)
    for group in range(GROUPS):
        totals[group] += unit * spare[0, group]
    return filled(0.0)


@kernel
def _to_flow(
    system: System,
    mass: Mass,
    tally: Tally,
    flow: Array,
    out: tuple[Array, Array, Array],
    pull: bool,
) -> None:
    """Make `flow` from the counts, or sweep over it if `pull`.

    Gives each node's mean value, and each group's corrections in all and at dead ends.
    """
    values, totals, spare = out
    sums = stranded = filled(0.0)
    for place, node in enumerate(tally.nodes):
        if place + 12 < len(tally.nodes) < len(system.strength):
            ahead = tally.nodes[place + 12]
            prefetch(flow, ahead * GROUPS)
            prefetch(mass.reserve, ahead)
            prefetch(mass.residue, ahead)
            prefetch(system.strength, ahead)
            prefetch(system.scatter.span, 2 * ahead)
        if pull:
            groups = _pull(system, mass, tally, flow, node)
        else:
            count = GROUPS * unit_at(system, tally, node) / tally.unit
            own = filled(_own(mass, tally, node, tally.kept))
            groups = add_scaled(own, count, load(tally.counts, node))
        store(flow, node, add_scaled(filled(0.0), 1 / _sharing(system, node), groups))
        values[place] = mass.reserve[node] + tally.unit * mean(groups)
        sums = add_scaled(sums, 1.0, groups)
        stranded = add_scaled(stranded, system.scatter.span[node, 1] == 0, groups)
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
            before, sharing = mean(load(flow, node)), _sharing(system, node)
            groups = _pull(system, mass, tally, flow, node)
            change = abs(mean(groups) - sharing * before)
            store(flow, node, add_scaled(filled(0.0), 1 / sharing, groups))
            nodes[count] = node
            count += change > system.alpha / 100 * (mean(groups) + mass.reserve[node] / tally.unit)
            work -= system.gather.span[node, 1] + 8


@kernel
def _read(
    system: System, mass: Mass, tally: Tally, flow: Array, sample: Sample, widest: int, spare: Array
) -> None:
    """Fill in the corrections; by a pull at nodes with at most `widest` in-neighbours."""
    for place, node in enumerate(sample.nodes):
        width = system.gather.span[node, 1]
        if 0 < width <= widest:
            # Put the raw count back: replacing just those that ran high would bias later pulls.
            raw = load(flow, node)
            store(spare, 0, _pull(system, mass, tally, flow, node))
            store(flow, node, raw)
            scale, grain = tally.unit, tally.unit / (2 + math.sqrt(width))
        else:
            store(spare, 0, load(flow, node))
            scale, grain = tally.unit * _sharing(system, node), unit_at(system, tally, node)
        sample.grain[place] = grain + 1e-6 * scale * abs(spare[0, 0])
        for group in range(GROUPS):
            sample.values[place, group] = scale * spare[0, group]


def _gather(job: Job, k: int | None, tally: Tally, smooth: bool, sweeps: int) -> Sample:
    system, mass, flow = job.system, job.front.mass, tally.counts.view(np.float32)
    values, spare = job.space.values[: len(tally.nodes)], np.empty((1, GROUPS), np.float32)
    for _ in range(max(sweeps, 1)):
        totals = np.zeros((2, GROUPS))
        _to_flow(system, mass, tally, flow, (values, totals, spare), sweeps > 0)
        job.cancel.check()
    if k is None:
        nodes, widest = tally.nodes.copy(), job.n * (sweeps > 0)
    else:
        nodes = tally.nodes[best(tally.nodes, values, job.allowed, 2 * k + 32)]
        widest = len(tally.nodes) * smooth
    sample = Sample(nodes, np.empty((len(nodes), GROUPS)), totals[0], np.empty(len(nodes)))
    if sweeps:
        narrow = np.sort(nodes[system.gather.span[nodes, 1] <= _NARROW]) if k else nodes[:0]
        raw = flow[narrow]
        _settle(system, mass, tally, flow, narrow.copy(), job.sweep // 16)
        _read(system, mass, tally, flow, sample, widest, spare)
        flow[narrow] = raw  # the spikes stand for all closed cycles, so later totals need them
        _conserve(job, sample, totals[0] + (1 / system.alpha - 1) * totals[1])
    else:
        _read(system, mass, tally, flow, sample, widest, spare)
    sample.values[:] += mass.reserve[nodes][:, None]
    sample.totals[:] += job.front.totals().reserve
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
    with tallied(job, walking, max(unit, 1e-250), GROUPS, effort.round) as tally:
        sample = _gather(job, effort.k, tally, smooth, 0)
        # Sweeps cannot make up for too few walks.
        if not smooth or effort.shortfall is None or effort.work < _SWEEP_WORK * job.sweep:
            return sample
        shortfall, before = effort.shortfall(sample), math.inf
        if shortfall <= 1 or work_to_close(effort.work, shortfall) < 3 * _SWEEP_WORK * job.sweep:
            return sample
        everywhere = tally._replace(nodes=job.all_nodes())
        while 1 < shortfall < _SWEEP_GAIN * before:
            sample = _gather(job, effort.k, everywhere, smooth, 1 + (shortfall > _FAR))
            shortfall, before = effort.shortfall(sample), shortfall
        tally.counts.fill(0)
    return sample
