"""Smoothing sweeps: power iterations on all eight groups of walks at once, while they pay."""

import math

import numpy as np

from indexer.compiler.kernel import Array, between, kernel
from queries.kernels.node_filter import NodeFilter, scale
from queries.kernels.residue_bounds import ResidueBound, error_bound_at
from queries.kernels.simd import lane, mean, zeros
from queries.kernels.system import System, concentration
from queries.query_state import GROUPS, QueryState
from queries.strategies.samplers import (
    UNSEEN,
    Effort,
    Sample,
    residue_bound_of,
    work_to_close,
)
from queries.strategies.samplers.group_estimates import GroupEstimates, at, pulled, put
from queries.strategies.samplers.shortlist import RawValues, shortlisted

_SWEEP_WORK = 0.1  # a smoothing sweep, against one of a push together with its walks
_SWEEP_GAIN = 0.8  # sweeps go on while each leaves less than this of the error
_SPARE_SWEEPS = 2  # and a few more near the goal, where the alternative is a whole new round
_FAR = 6  # a shortfall that one sweep will not close
_NARROW = 16  # in-neighbours of a node that is cheap enough to pull again and again
_SPREAD = 1.5  # the power of a node's concentration, by which sweeps shrink its grain


@kernel
def _sweep(system: System, estimates: GroupEstimates, values: Array, totals: Array) -> None:
    """Gives each node's mean value, and each group's corrections in all and at dead ends."""
    sums = stranded = zeros(GROUPS)
    for node in between(0, len(values)):
        groups = pulled(system, estimates, node)
        put(system, estimates, node, groups)
        values[node] = estimates.reserve[node] + estimates.unit * mean(groups)
        sums += groups
        stranded += groups * (system.scatter.span[node, 1] == 0)
        if node % 64 == 0 or node == len(values) - 1:  # single precision cannot add up more
            for row, part in enumerate((sums, stranded)):
                for group in range(GROUPS):
                    totals[row, group] += estimates.unit * lane(part, group)
            sums = stranded = zeros(GROUPS)


@kernel
def _pull_until_stable(system: System, estimates: GroupEstimates, nodes: Array, work: int) -> None:
    """Pull nodes in place, again and again, until they hardly move or the work runs out.

    A walk caught in a small closed cycle leaves a spike there, which sweeps barely wear down.
    """
    count = len(nodes)
    while count and work > 0:
        nodes, count = nodes[:count], 0
        for node in nodes:
            before, groups = mean(at(system, estimates, node)), pulled(system, estimates, node)
            put(system, estimates, node, groups)
            value = mean(groups) + estimates.reserve[node] / estimates.unit
            nodes[count] = node
            count += abs(mean(groups) - before) > system.alpha / 100 * value
            work -= system.gather.span[node, 1] + 8


@kernel
def _read(
    system: System,
    node_filter: NodeFilter,
    estimates: GroupEstimates,
    how: tuple[float, ResidueBound, Array],
    sample: Sample,
) -> None:
    """The corrections and their grain. Those that may reach the bar are pulled once more."""
    cutoff, bound, reserve = how
    for place, node in enumerate(sample.nodes):
        groups = at(system, estimates, node)
        if (
            cutoff
            and (estimates.reserve[node] + estimates.unit * mean(groups)) * scale(node_filter, node)
            >= cutoff
        ):
            groups = pulled(system, estimates, node)
        increment = estimates.walk_weight * concentration(system, node, reserve, 2) ** _SPREAD
        increment = min(increment, error_bound_at(system, node_filter, bound, node) / UNSEEN)
        sample.increment[place] = increment + 1e-6 * estimates.unit * abs(lane(groups, 0))
        for group in range(GROUPS):
            sample.values[place, group] = estimates.unit * lane(groups, group)


def _conserve(query: QueryState, corrections: Sample, carried: Array) -> None:
    """Scale corrections so that the residue which they account for is just what was there.

    That removes the one error that sweeps leave in all nodes: how long the walks happened to last.
    """
    if (average := carried.mean()) > 0:
        for part in (corrections.values, corrections.totals):
            part -= part.mean(axis=-1, keepdims=True) * (carried / average - 1)
            part *= query.push_state.totals().residue / average


def _swept(query: QueryState, effort: Effort, estimates: GroupEstimates, sweeps: int) -> Sample:
    system, bound, values = query.system, residue_bound_of(query), query.space.values[: query.n]
    reserved, directed = query.push_state.totals().reserve, query.index.graph.directed
    for _ in range(sweeps):
        totals = np.zeros((2, GROUPS))
        _sweep(system, estimates, values, totals)
        query.spent += 4 * _SWEEP_WORK * query.pass_work
        query.cancel.check()
    raw = RawValues(
        query.all_nodes(), values, estimates.reserve, estimates.walk_weight, not directed, bound
    )
    sample, cutoff = shortlisted(query, effort, raw, totals[0] + reserved)
    nodes, sample.totals[:] = sample.nodes, totals[0]
    narrow = nodes[system.gather.span[nodes, 1] <= _NARROW] if effort.k else nodes[:0]
    saved = estimates.rows[narrow]
    _pull_until_stable(system, estimates, narrow.copy(), query.pass_work // 16)
    _read(
        system,
        query.node_filter,
        estimates,
        (cutoff, bound, estimates.reserve[: query.n * directed]),
        sample,
    )
    estimates.rows[narrow] = (
        saved  # the spikes stand for all closed cycles, so later totals need them
    )
    _conserve(query, sample, totals[0] + (1 / system.alpha - 1) * totals[1])
    sample.values[:] += estimates.reserve[nodes][:, None]
    sample.totals[:] += reserved
    return sample


def smoothed(
    query: QueryState, effort: Effort, estimates: GroupEstimates, sample: Sample
) -> Sample:
    """A better sample than the one from the raw flow, if sweeps are the cheaper way to get it."""
    # Sweeps cannot make up for too few walks.
    if effort.error_ratio is None or effort.work < _SWEEP_WORK * query.pass_work:
        return sample
    error_ratio, before, spare = effort.error_ratio(sample), math.inf, _SPARE_SWEEPS
    if (
        error_ratio <= 1
        or work_to_close(effort.work, error_ratio) < 3 * _SWEEP_WORK * query.pass_work
    ):
        return sample
    try:
        while error_ratio > 1 and (
            error_ratio < _SWEEP_GAIN * before or (error_ratio < 2 and spare)
        ):
            spare -= error_ratio >= _SWEEP_GAIN * before
            sample = _swept(query, effort, estimates, 1 + (error_ratio > _FAR))
            error_ratio, before = effort.error_ratio(sample), error_ratio
    finally:
        estimates.rows.fill(0)
    return sample
