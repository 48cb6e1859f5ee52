"""Smoothing sweeps pull every node of the graph in turn, in all groups of walks at once.

They serve where walks have spread over much of the graph. There, a few sweeps remove more noise
than the same work would in more walks. A sweep is a Gauss–Seidel step of the system for the
residue, so it adds no bias.

Error model: as in `walks.py`, but a node's increment is the weight of a walk times its two-step
concentration to the power 1.5, since each sweep spreads a walk further.
"""

import math

import numpy as np

from indexer.compiler.kernel import Array, between, frequent, kernel
from queries.kernels.node_filter import NodeFilter, scale
from queries.kernels.residue_bounds import ResidueBound, error_bound_at
from queries.kernels.simd import lane, mean, zeros
from queries.kernels.stopping_rule import UNSEEN, Candidates, TopKGoal
from queries.kernels.system import System, concentration
from queries.query_state import GROUPS, Estimate, QueryState
from queries.strategies.samplers import Effort, Sample, residue_bound_of, work_to_close
from queries.strategies.samplers.group_estimates import GroupEstimates, at, pulled, put, value_of
from queries.strategies.samplers.shortlist import PULLING, RawValues, Shortlist, shortlist
from queries.strategies.samplers.standard_errors import assess

SWEEP_WORK = 0.1  # a sweep costs as much as a round whose work is this share of a pass
_SWEEP_GAIN = 0.8  # sweeps go on while each leaves less than this share of the error
_SPARE_SWEEPS = 2  # near the goal, this many may gain less, since a new round would cost more
_FAR = 6  # one sweep will not close an error ratio above this, so two are made before a check
_NARROW = 16  # a node with at most this many in-neighbours is cheap to pull again and again
_SPREAD = 1.5  # the power of a node's concentration by which sweeps shrink its increment


@kernel
def _sweep(system: System, estimates: GroupEstimates, values: Array, totals: Array) -> None:
    """Pull every node, and write its v to `values`.

    The rows of `totals` get each group's sum of estimates over all nodes, and over the dead ends.
    """
    sums = at_dead_ends = zeros(GROUPS)
    for node in between(0, len(values)):
        groups = pulled(system, estimates, node)
        put(system, estimates, node, groups)
        values[node] = value_of(estimates, node, groups)
        sums += groups
        at_dead_ends += groups * (system.scatter.span[node, 1] == 0)
        if node % 64 == 0 or node == len(values) - 1:  # single precision cannot add up more
            for row, part in enumerate((sums, at_dead_ends)):
                for group in range(GROUPS):
                    totals[row, group] += estimates.unit * lane(part, group)
            sums = at_dead_ends = zeros(GROUPS)


@frequent
def _shortlist(
    system: System,
    node_filter: NodeFilter,
    raw: RawValues,
    limits: tuple[int, float, float],
    goal: TopKGoal,
    candidates: Candidates,
    out: Array,
) -> Shortlist:
    k, min_value, work = limits
    return shortlist(system, node_filter, raw, k, min_value, work, goal, candidates, out)


@kernel
def _pull_until_stable(system: System, estimates: GroupEstimates, nodes: Array, work: int) -> None:
    """Pull nodes in place, again and again, until they hardly move or the work runs out.

    A walk caught in a small closed cycle leaves a spike there, which sweeps barely wear down. This
    overwrites `nodes`.
    """
    while len(nodes) and work > 0:
        moving = 0
        for node in nodes:
            before = mean(at(system, estimates, node))
            groups = pulled(system, estimates, node)
            put(system, estimates, node, groups)
            value = mean(groups) + estimates.reserve[node] / estimates.unit
            if abs(mean(groups) - before) > system.alpha / 100 * value:
                nodes[moving] = node
                moving += 1
            work -= system.gather.span[node, 1] + 8
        nodes = nodes[:moving]


@kernel
def _read(
    system: System,
    node_filter: NodeFilter,
    estimates: GroupEstimates,
    near_cutoff: float,
    bound: ResidueBound,
    rough_values: Array,
    sample: Sample,
) -> None:
    """Fill in a sample, without the reserve. Nodes near the cutoff are pulled once more."""
    for place, node in enumerate(sample.nodes):
        groups = at(system, estimates, node)
        score = value_of(estimates, node, groups) * scale(node_filter, node)
        if near_cutoff and score >= near_cutoff:
            groups = pulled(system, estimates, node)
        increment = estimates.walk_weight * concentration(system, node, rough_values, 2) ** _SPREAD
        increment = min(increment, error_bound_at(system, node_filter, bound, node) / UNSEEN)
        rounding = 1e-6 * estimates.unit * abs(lane(groups, 0))
        sample.increment[place] = increment + rounding
        for group in range(GROUPS):
            sample.values[place, group] = estimates.unit * lane(groups, group)


def _conserve_mass(query: QueryState, sample: Sample, accounted: Array) -> None:
    """Scale each group, so that the residue which it has `accounted` for is what was there.

    That removes the one error that sweeps leave in all nodes: how long the walks happened to last.
    """
    average = accounted.mean()
    if average > 0:
        for part in (sample.values, sample.totals):
            part -= part.mean(axis=-1, keepdims=True) * (accounted / average - 1)
            part *= query.push_state.totals().residue / average


def _swept(query: QueryState, effort: Effort, estimates: GroupEstimates, sweeps: int) -> Sample:
    """Make some sweeps, and return the sample that they leave."""
    system = query.system
    node_filter = query.node_filter
    directed = query.index.graph.directed
    values = query.space.values[: query.n]
    for _ in range(sweeps):
        totals = np.zeros((2, GROUPS))
        _sweep(system, estimates, values, totals)
        query.spent += 4 * SWEEP_WORK * query.pass_work
        query.cancel.check()
    added, at_dead_ends = totals
    reserved = query.push_state.totals().reserve

    bound = residue_bound_of(query)
    reserve = estimates.reserve
    raw = RawValues(query.all_nodes(), values, reserve, estimates.walk_weight, not directed, bound)
    work = PULLING * effort.work if raw.swept else most_pulling(query, effort)
    limits = effort.k or 0, query.goal.min_score * float(added[0] + reserved), float(work)
    candidates = query.space.candidates(query.goal.k)
    found = _shortlist(
        system, node_filter, raw, limits, query.goal, candidates, query.space.shortlist
    )
    nodes = query.space.shortlist[: found.size]
    blank = np.empty((len(nodes), GROUPS))
    sample = Sample(nodes, blank, added.copy(), np.empty(len(nodes)), found.others_bound)

    narrow = nodes[system.gather.span[nodes, 1] <= _NARROW] if effort.k else nodes[:0]
    saved = estimates.rows[narrow]
    _pull_until_stable(system, estimates, narrow.copy(), query.pass_work // 16)
    rough_values = reserve if directed else reserve[:0]
    _read(system, node_filter, estimates, found.near_cutoff, bound, rough_values, sample)
    # The spikes stand for all closed cycles, so the totals of later sweeps need them back.
    estimates.rows[narrow] = saved

    _conserve_mass(query, sample, added + (1 / system.alpha - 1) * at_dead_ends)
    sample.values[:] += reserve[nodes][:, None]
    sample.totals[:] += reserved
    return sample


def most_pulling(query: QueryState, effort: Effort) -> float:
    """Return the work allowed for pulling a shortlist. Beyond it, a sweep does better."""
    return float(min(PULLING * effort.work, max(query.pass_work / 8, 2**16)))


def smooth_by_sweeps(
    query: QueryState, effort: Effort, estimates: GroupEstimates, result: Estimate
) -> Estimate:
    """Improve a round's `result` by sweeps, for as long as they are cheaper than a new round."""
    error_ratio = result.assessment.error_ratio
    if work_to_close(effort.work, error_ratio) < 3 * SWEEP_WORK * query.pass_work:
        return result
    before = math.inf
    spare = _SPARE_SWEEPS
    while error_ratio > 1:
        if error_ratio >= _SWEEP_GAIN * before:
            if error_ratio >= 2 or spare == 0:
                break
            spare -= 1
        sweeps = 2 if error_ratio > _FAR else 1
        result = assess(query, _swept(query, effort, estimates, sweeps))
        before = error_ratio
        error_ratio = result.assessment.error_ratio
    return result
