"""Smoothing sweeps: power iterations on all eight groups of walks at once, while they pay.

The tally's memory is reused for `flow`: each group's correction to v, in units of `tally.unit`.
Without weights it is kept divided by the node's strength, ready to be pulled.
"""

import math
from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.kernel import Array, between, inline, kernel
from stackppr_server.indexer.rows import slots
from stackppr_server.queries.job import GROUPS, Job
from stackppr_server.queries.kernels.bracket import Slack, slack_at
from stackppr_server.queries.kernels.push import Mass
from stackppr_server.queries.kernels.sieve import Sieve, scale
from stackppr_server.queries.kernels.system import System, concentration, lingering
from stackppr_server.queries.kernels.vectors import Vector, lane, load, mean, pull, store, zeros
from stackppr_server.queries.strategies.samplers import (
    UNSEEN,
    Effort,
    Sample,
    slack_of,
    work_to_close,
)
from stackppr_server.queries.strategies.samplers.shortlist import Counted, shortlisted
from stackppr_server.queries.strategies.samplers.tally import Tally, unit_at

_SWEEP_WORK = 0.1  # a smoothing sweep, against one of a push together with its walks
_SWEEP_GAIN = 0.8  # sweeps go on while each leaves less than this of the error
_FAR = 6  # a shortfall that one sweep will not close
_NARROW = 16  # in-neighbours of a node that is cheap enough to pull again and again
_SPREAD = 1.5  # the power of a node's concentration, by which sweeps shrink its grain


class _Flowing(NamedTuple):
    mass: Mass
    tally: Tally
    flow: Array  # float32 [node, group]


@inline
def _sharing(system: System, node: int) -> float:
    return 1.0 if len(system.gather.weight) else float(system.strength[node])


@inline
def _own(state: _Flowing, node: int, share: float) -> float:
    own = share / state.tally.unit * state.mass.residue[node]
    return float(own if abs(own) > 1e-12 else 0.0)


@inline
def _pull(system: System, state: _Flowing, node: int) -> Vector:
    """Replace the node's correction by one from its in-neighbours' flow, and return it."""
    rows, flow, arriving = system.gather, state.flow, zeros(GROUPS)
    store(flow, node, arriving)  # `lingering` stands for its loop
    if len(rows.weight):
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            arriving += load(flow, other, arriving) * (rows.weight[slot] / system.strength[other])
    else:
        arriving = pull(rows, node, flow, arriving)
    arriving = arriving * (1 - system.alpha) + _own(state, node, system.alpha)
    groups = arriving * lingering(system, node)
    store(flow, node, groups * (1 / _sharing(system, node)))
    return groups


@kernel
def _to_flow(system: System, state: _Flowing) -> None:
    tally = state.tally
    for node in between(0, len(system.strength)):
        count = GROUPS * unit_at(system, tally, node) / tally.unit
        groups = load(tally.counts, node, zeros(GROUPS)) * count + _own(state, node, tally.kept)
        store(state.flow, node, groups * (1 / _sharing(system, node)))


@kernel
def _sweep(system: System, state: _Flowing, values: Array, totals: Array) -> None:
    """Gives each node's mean value, and each group's corrections in all and at dead ends."""
    sums = stranded = zeros(GROUPS)
    for node in between(0, len(values)):
        groups = _pull(system, state, node)
        values[node] = state.mass.reserve[node] + state.tally.unit * mean(groups)
        sums += groups
        stranded += groups * (system.scatter.span[node, 1] == 0)
        if node % 64 == 0 or node == len(values) - 1:  # single precision cannot add up more
            for row, part in enumerate((sums, stranded)):
                for group in range(GROUPS):
                    totals[row, group] += state.tally.unit * lane(part, group)
            sums = stranded = zeros(GROUPS)


@kernel
def _settle(system: System, state: _Flowing, nodes: Array, work: int) -> None:
    """Pull nodes in place, again and again, until they hardly move or the work runs out.

    A walk caught in a small closed cycle leaves a spike there, which sweeps barely wear down.
    """
    count = len(nodes)
    while count and work > 0:
        nodes, count = nodes[:count], 0
        for node in nodes:
            before = _sharing(system, node) * mean(load(state.flow, node, zeros(GROUPS)))
            after = mean(_pull(system, state, node))
            value = after + state.mass.reserve[node] / state.tally.unit
            nodes[count] = node
            count += abs(after - before) > system.alpha / 100 * value
            work -= system.gather.span[node, 1] + 8


@kernel
def _read(
    system: System, sieve: Sieve, state: _Flowing, how: tuple[float, Slack, Array], sample: Sample
) -> None:
    """The corrections and their grain. Those that may reach the bar are pulled once more."""
    (mass, tally, flow), (bar, slack, reserve) = state, how
    for place, node in enumerate(sample.nodes):
        raw = load(flow, node, zeros(GROUPS))
        groups = raw * _sharing(system, node)
        if bar and (mass.reserve[node] + tally.unit * mean(groups)) * scale(sieve, node) >= bar:
            groups = _pull(system, state, node)
            store(flow, node, raw)  # replacing just those that ran high would bias later pulls
        grain = tally.whole * concentration(system, node, reserve, 2) ** _SPREAD
        grain = min(grain, slack_at(system, sieve, slack, node) / UNSEEN)
        sample.grain[place] = grain + 1e-6 * tally.unit * abs(lane(groups, 0))
        for group in range(GROUPS):
            sample.values[place, group] = tally.unit * lane(groups, group)


def _conserve(job: Job, corrections: Sample, carried: Array) -> None:
    """Scale corrections so that the residue which they account for is just what was there.

    That removes the one error that sweeps leave in all nodes: how long the walks happened to last.
    """
    if (average := carried.mean()) > 0:
        for part in (corrections.values, corrections.totals):
            part -= part.mean(axis=-1, keepdims=True) * (carried / average - 1)
            part *= job.front.totals().residue / average


def _swept(job: Job, effort: Effort, state: _Flowing, sweeps: int) -> Sample:
    system, (mass, tally, flow), slack = job.system, state, slack_of(job)
    values, reserved, directed = (
        job.space.values[: job.n],
        job.front.totals().reserve,
        job.index.graph.directed,
    )
    for _ in range(sweeps):
        totals = np.zeros((2, GROUPS))
        _sweep(system, state, values, totals)
        job.spent += 4 * _SWEEP_WORK * job.sweep
        job.cancel.check()
    counted = Counted(job.all_nodes(), values, mass.reserve, tally.whole, not directed, slack)
    sample, bar = shortlisted(job, effort, counted, totals[0] + reserved)
    nodes, sample.totals[:] = sample.nodes, totals[0]
    narrow = nodes[system.gather.span[nodes, 1] <= _NARROW] if effort.k else nodes[:0]
    raw = flow[narrow]
    _settle(system, state, narrow.copy(), job.sweep // 16)
    _read(system, job.sieve, state, (bar, slack, mass.reserve[: job.n * directed]), sample)
    flow[narrow] = raw  # the spikes stand for all closed cycles, so later totals need them
    _conserve(job, sample, totals[0] + (1 / system.alpha - 1) * totals[1])
    sample.values[:] += mass.reserve[nodes][:, None]
    sample.totals[:] += reserved
    return sample


def smoothed(job: Job, effort: Effort, tally: Tally, sample: Sample) -> Sample:
    """A better sample than the one from the raw tally, if sweeps are the cheaper way to get it."""
    # Sweeps cannot make up for too few walks.
    if effort.shortfall is None or effort.work < _SWEEP_WORK * job.sweep:
        return sample
    shortfall, before = effort.shortfall(sample), math.inf
    if shortfall <= 1 or work_to_close(effort.work, shortfall) < 3 * _SWEEP_WORK * job.sweep:
        return sample
    state = _Flowing(job.front.mass, tally, tally.counts.view(np.float32))
    try:
        _to_flow(job.system, state)
        while 1 < shortfall < _SWEEP_GAIN * before:
            sample = _swept(job, effort, state, 1 + (shortfall > _FAR))
            shortfall, before = effort.shortfall(sample), shortfall
    finally:
        tally.counts.fill(0)
    return sample
