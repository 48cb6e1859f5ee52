"""Smoothing sweeps: power iterations on all eight groups of walks at once, while they pay."""

import math

import numpy as np

from indexer.compiler.kernel import Array, between, kernel
from queries.kernels.node_filter import Sieve, scale
from queries.kernels.residue_bounds import Slack, slack_at
from queries.kernels.simd import lane, mean, zeros
from queries.kernels.system import System, concentration
from queries.query_state import GROUPS, Job
from queries.strategies.samplers import (
    UNSEEN,
    Effort,
    Sample,
    slack_of,
    work_to_close,
)
from queries.strategies.samplers.group_estimates import Flow, at, pulled, put
from queries.strategies.samplers.shortlist import Counted, shortlisted

_SWEEP_WORK = 0.1  # a smoothing sweep, against one of a push together with its walks
_SWEEP_GAIN = 0.8  # sweeps go on while each leaves less than this of the error
_SPARE_SWEEPS = 2  # and a few more near the goal, where the alternative is a whole new round
_FAR = 6  # a shortfall that one sweep will not close
_NARROW = 16  # in-neighbours of a node that is cheap enough to pull again and again
_SPREAD = 1.5  # the power of a node's concentration, by which sweeps shrink its grain


@kernel
def _sweep(system: System, flow: Flow, values: Array, totals: Array) -> None:
    """Gives each node's mean value, and each group's corrections in all and at dead ends."""
    sums = stranded = zeros(GROUPS)
    for node in between(0, len(values)):
        groups = pulled(system, flow, node)
        put(system, flow, node, groups)
        values[node] = flow.reserve[node] + flow.unit * mean(groups)
        sums += groups
        stranded += groups * (system.scatter.span[node, 1] == 0)
        if node % 64 == 0 or node == len(values) - 1:  # single precision cannot add up more
            for row, part in enumerate((sums, stranded)):
                for group in range(GROUPS):
                    totals[row, group] += flow.unit * lane(part, group)
            sums = stranded = zeros(GROUPS)


@kernel
def _settle(system: System, flow: Flow, nodes: Array, work: int) -> None:
    """Pull nodes in place, again and again, until they hardly move or the work runs out.

    A walk caught in a small closed cycle leaves a spike there, which sweeps barely wear down.
    """
    count = len(nodes)
    while count and work > 0:
        nodes, count = nodes[:count], 0
        for node in nodes:
            before, groups = mean(at(system, flow, node)), pulled(system, flow, node)
            put(system, flow, node, groups)
            value = mean(groups) + flow.reserve[node] / flow.unit
            nodes[count] = node
            count += abs(mean(groups) - before) > system.alpha / 100 * value
            work -= system.gather.span[node, 1] + 8


@kernel
def _read(
    system: System, sieve: Sieve, flow: Flow, how: tuple[float, Slack, Array], sample: Sample
) -> None:
    """The corrections and their grain. Those that may reach the bar are pulled once more."""
    bar, slack, reserve = how
    for place, node in enumerate(sample.nodes):
        groups = at(system, flow, node)
        if bar and (flow.reserve[node] + flow.unit * mean(groups)) * scale(sieve, node) >= bar:
            groups = pulled(system, flow, node)
        grain = flow.whole * concentration(system, node, reserve, 2) ** _SPREAD
        grain = min(grain, slack_at(system, sieve, slack, node) / UNSEEN)
        sample.grain[place] = grain + 1e-6 * flow.unit * abs(lane(groups, 0))
        for group in range(GROUPS):
            sample.values[place, group] = flow.unit * lane(groups, group)


def _conserve(job: Job, corrections: Sample, carried: Array) -> None:
    """Scale corrections so that the residue which they account for is just what was there.

    That removes the one error that sweeps leave in all nodes: how long the walks happened to last.
    """
    if (average := carried.mean()) > 0:
        for part in (corrections.values, corrections.totals):
            part -= part.mean(axis=-1, keepdims=True) * (carried / average - 1)
            part *= job.front.totals().residue / average


def _swept(job: Job, effort: Effort, flow: Flow, sweeps: int) -> Sample:
    system, slack, values = job.system, slack_of(job), job.space.values[: job.n]
    reserved, directed = job.front.totals().reserve, job.index.graph.directed
    for _ in range(sweeps):
        totals = np.zeros((2, GROUPS))
        _sweep(system, flow, values, totals)
        job.spent += 4 * _SWEEP_WORK * job.sweep
        job.cancel.check()
    counted = Counted(job.all_nodes(), values, flow.reserve, flow.whole, not directed, slack)
    sample, bar = shortlisted(job, effort, counted, totals[0] + reserved)
    nodes, sample.totals[:] = sample.nodes, totals[0]
    narrow = nodes[system.gather.span[nodes, 1] <= _NARROW] if effort.k else nodes[:0]
    raw = flow.rows[narrow]
    _settle(system, flow, narrow.copy(), job.sweep // 16)
    _read(system, job.sieve, flow, (bar, slack, flow.reserve[: job.n * directed]), sample)
    flow.rows[narrow] = raw  # the spikes stand for all closed cycles, so later totals need them
    _conserve(job, sample, totals[0] + (1 / system.alpha - 1) * totals[1])
    sample.values[:] += flow.reserve[nodes][:, None]
    sample.totals[:] += reserved
    return sample


def smoothed(job: Job, effort: Effort, flow: Flow, sample: Sample) -> Sample:
    """A better sample than the one from the raw flow, if sweeps are the cheaper way to get it."""
    # Sweeps cannot make up for too few walks.
    if effort.shortfall is None or effort.work < _SWEEP_WORK * job.sweep:
        return sample
    shortfall, before, spare = effort.shortfall(sample), math.inf, _SPARE_SWEEPS
    if shortfall <= 1 or work_to_close(effort.work, shortfall) < 3 * _SWEEP_WORK * job.sweep:
        return sample
    try:
        while shortfall > 1 and (shortfall < _SWEEP_GAIN * before or (shortfall < 2 and spare)):
            spare -= shortfall >= _SWEEP_GAIN * before
            sample = _swept(job, effort, flow, 1 + (shortfall > _FAR))
            shortfall, before = effort.shortfall(sample), shortfall
    finally:
        flow.rows.fill(0)
    return sample
