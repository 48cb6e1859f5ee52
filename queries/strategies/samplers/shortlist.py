"""Which nodes may be among the best k, judged by raw counts of walks and by their noise.

A walk adds at most one `unit` to any node, so a count is no noisier than a Poisson variable.
"""

import math
from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.kernel import Array, inline, kernel
from stackppr_server.queries.kernels.bracket import Slack, slack_at, unlisted
from stackppr_server.queries.kernels.ranking import POSITIVE, Heap, entry_level, offer
from stackppr_server.queries.kernels.sieve import Sieve, allows, scale, scale_at_most
from stackppr_server.queries.kernels.system import System
from stackppr_server.queries.strategies.samplers import UNSEEN

_PULL_WORK = 8  # for a node, beside its arcs


class Counted(NamedTuple):
    nodes: Array
    values: Array  # v, in the order of `nodes`; spoilt by `shortlist`
    reserve: Array  # [node]: the part of v that is certain
    unit: float
    slack: Slack


@inline
def _at_most(counted: float, unit: float) -> float:
    """The Poisson mean under which so low a count has the chance exp(−UNSEEN)."""
    half = UNSEEN / 2 * unit
    return counted + half + math.sqrt(11 * max(counted, 0.0) * unit + half * half)


@inline
def _bar(sieve: Sieve, counted: Counted, heap: Heap) -> float:
    """About the k-th score. Counts that lead have had luck, so half their noise is taken off."""
    size, least = 0, POSITIVE
    for place, node in enumerate(counted.nodes):
        value = counted.values[place]
        if value * scale_at_most(sieve, node) >= least and allows(sieve, node):
            value -= (
                math.sqrt(min(max(value - counted.reserve[node], 0.0) * counted.unit, value**2)) / 2
            )
            size = offer(heap, size, value * scale(sieve, node), node)
            least = entry_level(heap, size, least)
    return least


@kernel
def shortlist(
    system: System,
    sieve: Sieve,
    counted: Counted,
    heap: Heap,
    limits: tuple[float, float],
    out: Array,
) -> tuple[int, float, float]:
    """List in `out` the nodes that may reach the k-th score, or the least score in `limits`.

    If pulling those that now look lower would cost more than the work in `limits`, the least
    hopeful stay out. Returns how many are listed, that k-th score, and the most that others score.
    """
    (nodes, values, reserve, unit, slack), (least, work) = counted, limits
    bar, count, rest = max(_bar(sieve, counted, heap), least), 0, 0.0
    if len(nodes) < len(system.strength):
        rest = unlisted(sieve, min(slack.mass, UNSEEN * unit), slack.level)
    for place, node in enumerate(nodes):
        value = values[place]
        # A bound on `_at_most` that takes no root, and is close where it matters.
        rough = (2 * value + 1.1 * UNSEEN * unit) * scale_at_most(sieve, node)
        if rough <= min(rest, bar) or not allows(sieve, node):
            continue
        more = min(_at_most(value - reserve[node], unit), slack_at(system, sieve, slack, node))
        factor = scale(sieve, node)
        hope = max(reserve[node] + more, value) * factor
        if hope < bar:
            rest = max(rest, hope)
        else:
            out[count], values[count] = node, np.inf if value * factor >= bar else hope
            count += 1
    cut, cost = bar, np.inf
    while cost > work:
        listed, count, cost = count, 0, 0.0
        for place in range(listed):
            if values[place] < cut:
                rest = max(rest, values[place])
            else:
                out[count], values[count] = out[place], values[place]
                cost += (system.gather.span[out[count], 1] + _PULL_WORK) * (values[count] < np.inf)
                count += 1
        cut = 1.3 * max(cut, rest, unit * 1e-9)
    return count, bar, rest
