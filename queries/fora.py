"""Guaranteed answers from independent walks (FORA: Wang, Yang, Xiao, Wei and Yang, 2017).

If no walk carries more than `unit`, Bernstein's inequality bounds the error of a value v by
ε·max(v, δ), except with probability p, once

    1/unit ≥ (2 + 2ε/3) · ln(2/p) / (ε²·δ).

The push goes on until it has cost as much as the walks that remain would. With dead ends the
score is v/Σv, so Σv gets a share of ε and of p.
"""

import math

import numpy as np

from indexer.kernel import Array
from queries.bounds import ranking_epsilon
from queries.job import Job
from queries.methods import Method
from queries.polish import iterate
from queries.push import Totals
from queries.ranking import best
from queries.samplers.tally import tallied, values_of
from queries.samplers.walks import STEP_WORK

_LOWERING = 0.75
_STORED_WORK = 1.5  # one stored walk, in arcs pushed


def bernstein(epsilon: float, delta: float, failure: float) -> float:
    """The most that one walk may add to a value."""
    return epsilon**2 * delta / ((2 + 2 * epsilon / 3) * (math.log(2) - math.log(failure)))


def _known_total(job: Job, totals: Totals) -> float | None:
    """Σv, unless walks may yet run into dead ends."""
    graph = job.index.graph
    if graph.directed and graph.dead_ends:
        return None
    return totals.reserve + totals.residue - (1 - job.system.alpha) * totals.stranded


def _unit(job: Job, totals: Totals, epsilon: float, delta: float, failure: float) -> float:
    if total := _known_total(job, totals):
        return total * bernstein(epsilon, delta, failure)
    least_total = totals.reserve + job.system.alpha * totals.residue
    for_total = epsilon * min(0.2, math.sqrt(delta))
    for_value = epsilon - for_total * (1 + epsilon)
    return least_total * min(
        bernstein(for_value, delta, failure / 2), bernstein(for_total, 1, failure / 2)
    )


def _balance(job: Job, method: Method, goal: tuple[float, float, float], most: float) -> float:
    """Push as far as pays, and return the unit that meets the goal; 0 if that costs over `most`."""
    assert method.independent is not None
    front, alpha = job.front, job.system.alpha
    live = STEP_WORK / alpha
    while True:
        totals = front.totals()
        unit = _unit(job, totals, *goal)
        if unit < 1e-250:
            return 0.0
        walks = (totals.residue - totals.stranded * method.independent.pruned) / unit
        cost = walks * live
        if method.independent.stored:
            # A node has a stored walk for each arc; a larger residue needs live ones too.
            beyond = max(0.0, 1 - unit / (1.5 * front.threshold + 1e-300))
            cost = walks * (_STORED_WORK + beyond**2 * live)
        if method.push is None:
            return unit if method.polish or cost <= most else 0.0
        if cost <= min(front.work, job.sweep / (3 * alpha)) or front.threshold == 0:
            return unit
        if front.work > most:
            return 0.0
        step = max(front.work * (0.3 if cost < 8 * front.work else 1), 2**12)
        front.push(method.push, front.work + min(step, job.sweep / (6 * alpha)), job.cancel)


def _scores(job: Job, method: Method, unit: float) -> tuple[Array, Array]:
    assert method.independent is not None
    alpha, times = job.system.alpha, 0
    if method.polish:
        # Each iteration shrinks what one walk can add to a value by 1−α. Balance the two costs.
        surplus = STEP_WORK / (unit * job.sweep)
        times = max(1, math.ceil(math.log(max(surplus, 1)) / -math.log1p(-alpha)))
        unit = min(unit / (1 - alpha) ** times, 1.0)
    with tallied(job, method.independent, unit, 1) as tally:
        nodes, values = tally.nodes.copy(), values_of(job, tally)
    if times:
        block = np.zeros((job.n, 1))
        block[nodes, 0] = values
        iterate(job, block, times)
        nodes, values = job.all_nodes(), block[:, 0]
    return nodes, values / (_known_total(job, job.front.totals()) or values.sum())


def guaranteed(job: Job, method: Method, most_work: float) -> tuple[Array, Array] | None:
    """Nodes and scores that meet the job's guarantee; None if that takes over `most_work`.

    A top-k starts from δ = 1/k and lowers it until the k-th score stands clear of it (the paper's
    Algorithm 5). Each try has its share of p among all nodes and tries, and an ε tight enough that
    the node at each rank is within the caller's ε of the best possible.
    """
    epsilon, delta, failure = job.options.guarantee(job.n)
    k = job.trim.k
    if k is None:
        unit = _balance(job, method, (epsilon, delta, failure), most_work)
        return _scores(job, method, unit) if unit else None
    tries = max(0, math.ceil(math.log(k * delta, _LOWERING))) + 1
    epsilon, failure = ranking_epsilon(epsilon), max(failure / (job.n * tries), 5e-324)
    hope = 1 / (8 * k)
    for number in range(tries):
        level = max(delta, _LOWERING**number / k)
        unit = _balance(job, method, (epsilon, level, failure), most_work)
        if not unit:
            return None
        if level > hope and number < tries - 1:
            continue  # the push above still runs, so that its state never depends on chance
        nodes, scores = _scores(job, method, unit)
        order = best(nodes, scores, job.allowed, k)
        kth = scores[order[-1]] if len(order) == k else 0.0
        if kth >= (1 + epsilon) * level:
            break
        hope = max(0.9 * kth / (1 + epsilon), level / 32)
    return nodes, scores
