"""Guaranteed answers from independent walks (FORA: Wang and others, 2019).

If no walk carries more than `unit`, Bernstein's inequality bounds the error of a value v by
ε·max(v, δ), except with probability p, once

    1/unit ≥ (2 + 2ε/3) · ln(2/p) / (ε²·δ).

The push goes on until it has cost as much as the walks that remain would. With dead ends the
score is v/Σv, so Σv gets a share of ε and of p.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stackppr_server.indexer.kernel import Array
from stackppr_server.queries.job import Job
from stackppr_server.queries.kernels.ranking import best
from stackppr_server.queries.strategies.bounds import ranking_epsilon
from stackppr_server.queries.strategies.methods import Method
from stackppr_server.queries.strategies.polish import iterate
from stackppr_server.queries.strategies.samplers.tally import tallied, values_of
from stackppr_server.queries.strategies.samplers.walks import STEP_WORK

_STORED_FLOOR = 0.85  # residues reach twice the floor, and a few live walks beat a longer push
_MOST_WALKS = 2**30  # counts have 32 bits, and without a push nearly all may end at one node
_OPTIMISM = 1.5  # the reserve is certain, so a top k needs fewer walks than the formula says


def bernstein(epsilon: float, delta: float, failure: float) -> float:
    """The most that one walk may add to a value."""
    return epsilon**2 * delta / ((2 + 2 * epsilon / 3) * (math.log(2) - math.log(failure)))


def _known_total(job: Job) -> float | None:
    """Σv, unless walks may yet run into dead ends."""
    graph = job.index.graph
    return None if graph.directed and graph.dead_ends else job.front.final_total()


def _unit(job: Job, epsilon: float, delta: float, failure: float) -> float:
    totals, failure = job.front.totals(), max(failure, 1e-300)
    if total := _known_total(job):
        return total * bernstein(epsilon, delta, failure)
    least_total = totals.reserve + job.system.alpha * totals.residue
    for_total = epsilon * min(0.2, math.sqrt(delta))
    for_value = epsilon - for_total * (1 + epsilon)
    return least_total * min(
        bernstein(for_value, delta, failure / 2), bernstein(for_total, 1, failure / 2)
    )


def _balance(job: Job, method: Method, unit_now: Callable[[], float], most: float) -> float:
    """Push as far as pays, and return the unit that meets the goal; 0 if that costs over `most`."""
    assert method.independent is not None
    front, alpha, walking = job.front, job.system.alpha, method.independent
    while (unit := unit_now()) > 1e-250:
        totals = front.totals()
        walks = (totals.residue - totals.stranded * walking.pruned) / unit
        cost = walks * STEP_WORK / alpha
        if method.push is None:
            return unit if method.polish or (cost <= most and walks < _MOST_WALKS) else 0.0
        # A node has a stored walk for each arc, so those suffice for residues near this floor.
        floor = unit / (1 - alpha) * _STORED_FLOOR * walking.stored
        if cost <= min(front.work, job.sweep / (3 * alpha)) or front.threshold <= floor:
            return unit
        if front.work > most:
            break
        step = max(front.work * (1.5 if walking.stored or cost > 8 * front.work else 0.3), 2**14)
        until = front.work + min(step, job.sweep / alpha)
        front.push(method.push, until, job.cancel, floor=floor)
    return 0.0


def _values(job: Job, method: Method, unit: float) -> tuple[Array, Array]:
    """Nodes and their v, to which no walk adds more than `unit`."""
    assert method.independent is not None
    alpha, times = job.system.alpha, 0
    if method.polish:
        # Each iteration shrinks what one walk can add to a value by 1−α. Balance the two costs.
        surplus = STEP_WORK / (unit * job.sweep)
        times = max(1, math.ceil(math.log(max(surplus, 1)) / -math.log1p(-alpha)))
        unit = min(unit / (1 - alpha) ** times, 1.0)
    with tallied(job, method.independent, unit, 1) as tally:
        nodes, values = tally.nodes.copy(), values_of(job, tally)
    if not times:
        return nodes, values
    block = np.zeros((job.n, 1))
    block[nodes, 0] = values
    iterate(job, block, times)
    return job.all_nodes(), block[:, 0]


def _interval(value: Array, certain: Array, unit: float, surprise: float) -> tuple[Array, Array]:
    """Where the true value lies; each end fails with probability exp(−surprise)."""
    count, half = np.maximum(value - certain, 0) / unit, surprise / 2
    low = (np.sqrt(np.maximum(count - surprise / 6, half)) - math.sqrt(half)) ** 2
    high = (np.sqrt(count + half) + math.sqrt(half)) ** 2
    return certain + unit * low, certain + unit * high


def _proves_top(job: Job, nodes: Array, values: Array, unit: float, failure: float) -> bool:
    """Whether intervals that hold for all nodes at once prove the best k's scores and ranks."""
    epsilon, delta, _ = job.options.guarantee(job.n)
    k, surprise = job.trim.k or 1, math.log(2 * (job.n + 1)) - math.log(failure)
    order = best(nodes, values, job.allowed, 3 * k)
    others = values[order[-1]] if len(order) == 3 * k else 0.0  # the most that any other node has
    found = np.concatenate([values[order], np.full(k, others), [values.sum()]])
    certain = np.zeros(len(found))
    certain[: len(order)] = job.front.mass.reserve[nodes[order]]
    low, high = _interval(found, certain, unit, surprise)
    if total := _known_total(job):
        found[-1] = low[-1] = high[-1] = total
    scores, low, high = found[:k] / found[-1], low[:k] / high[-1], high[:-1] / (low[-1] + 1e-300)
    close = (scores <= (1 + epsilon) * np.maximum(low, delta)) & (
        scores >= (1 - epsilon) * high[:k]
    )
    ideal = np.sort(high)[::-1][:k]
    ranked = low >= (1 - epsilon) * ideal
    return bool(((close | (high[:k] <= delta)) & (ranked | (ideal <= delta))).all())


def _kth(job: Job, nodes: Array, values: Array, total: float) -> float:
    order = best(nodes, values, job.allowed, job.trim.k)
    return float(values[order[-1]]) / total if len(order) == job.trim.k else 0.0


def _top(job: Job, method: Method, most_work: float) -> tuple[Array, Array] | None:
    """δ need only be near the k-th score: guess that, and halve it until the answer is proved.

    These are the paper's Algorithm 5 and bound refinement. Each try has its share of p.
    """
    epsilon, delta, failure = job.options.guarantee(job.n)
    front, level = job.front, 1 / (job.trim.k or 1)

    def unit_at_level() -> float:
        return _unit(job, ranking_epsilon(epsilon), level, failure / job.n)

    def unit_at_guess() -> float:
        nonlocal level
        if method.push is not None:  # as if the residue will spread as the reserve has
            known = front.totals().reserve + job.system.alpha * front.totals().residue
            level = max(_OPTIMISM * _kth(job, front.nodes, front.values(), known), delta)
        return unit_at_level()

    unit, hope = _balance(job, method, unit_at_guess, most_work), math.inf
    while unit:
        failure = max(failure / 2, 1e-300)
        # Some tries are skipped, but not their pushes, whose state must never depend on chance.
        if level <= hope:
            nodes, values = _values(job, method, unit)
            if _proves_top(job, nodes, values, unit, failure):
                return nodes, values
            hope = max(2 * _OPTIMISM * _kth(job, nodes, values, values.sum()), level / 16, delta)
        level /= 2
        unit = _balance(job, method, unit_at_level, most_work)
    return None


def guaranteed(job: Job, method: Method, most_work: float) -> tuple[Array, Array] | None:
    """Nodes and scores that meet the job's guarantee; None if that takes over `most_work`."""
    if job.trim.k:
        found = _top(job, method, most_work)
    else:
        unit = _balance(job, method, partial(_unit, job, *job.options.guarantee(job.n)), most_work)
        found = _values(job, method, unit) if unit else None
    return found and (found[0], found[1] / (_known_total(job) or found[1].sum()))
