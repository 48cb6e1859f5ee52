"""Which nodes may be among the best k, judged by raw counts of walks and by their noise.

A walk adds at most one `unit` to any node, so a count is no noisier than a Poisson variable.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline
from queries.kernels.node_filter import Sieve, allows, scale, scale_at_most
from queries.kernels.ranking import POSITIVE, Heap, entry_level, offer
from queries.kernels.residue_bounds import Slack, slack_at, unlisted
from queries.kernels.stopping_rule import Bars
from queries.kernels.system import System, concentration
from queries.query_state import GROUPS, Job
from queries.strategies.samplers import UNSEEN, Effort, Sample

_PULL_WORK = 8  # for a node, beside its arcs
_RUNGS, _RUNGS_PER_DOUBLING = 8, 3
_PULLING = 5  # times the effort, for pulling nodes whose raw count leaves them a chance
_NEAR = 0.8  # of the k-th raw score: where the leaders that are judged may lie


class Counted(NamedTuple):
    nodes: Array
    values: Array  # v, in the order of `nodes`; spoilt by `shortlisted`
    reserve: Array  # [node]: the part of v that is certain
    unit: float
    swept: bool  # over an undirected graph, which leaves a node a share of each walk at most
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
            noise = math.sqrt(max(value - counted.reserve[node], 0.0) * counted.unit)
            value -= min(noise / 2, value / (8 if counted.swept else 2))
            size = offer(heap, size, value * scale(sieve, node), node)
            least = entry_level(heap, size, least)
    return least


@frequent
def _shortlist(
    system: System,
    sieve: Sieve,
    counted: Counted,
    bars: Bars,
    limits: tuple[int, float, float],
    out: Array,
) -> tuple[int, float, float]:
    """List in `out` the nodes that may reach the k-th score, or the least score in `limits`.

    If pulling those that now look lower would cost more than the work in `limits`, the least
    hopeful stay out. Returns how many are listed, that k-th score, and the most that others score.
    """
    (nodes, values, reserve, unit, swept, slack), (k, least, work) = counted, limits
    heap, costs = Heap(bars.scores[:k], bars.nodes[:k]), bars.hope[:_RUNGS]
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
        if swept and (reserve[node] + more) * factor >= bar:
            share = concentration(system, node, reserve[:0], 1)
            more = min(more, _at_most(value - reserve[node], unit * share))
        hope = max(reserve[node] + more, value) * factor
        if hope < bar:
            rest = max(rest, hope)
        else:
            out[count], values[count] = node, np.inf if value * factor >= bar else hope
            count += 1
    # Find the lowest of a ladder of hopes from which all can be pulled.
    cut = bar
    for rung in range(len(costs)):
        costs[rung] = 0
    for place in range(count):
        if values[place] < np.inf:
            rung = int(min(_RUNGS_PER_DOUBLING * math.log2(values[place] / bar), _RUNGS - 1))
            costs[rung] += system.gather.span[out[place], 1] + _PULL_WORK
    for rung in range(len(costs) - 1, -1, -1):
        work -= costs[rung]
        if work < 0:
            cut = bar * 2 ** ((rung + 1) / _RUNGS_PER_DOUBLING) if rung < len(costs) - 1 else np.inf
            break
    listed, count = count, 0
    for place in range(listed):
        out[count] = out[place]
        count += values[place] >= cut
        rest = max(rest, values[place]) if values[place] < cut else rest
    return count, bar, rest


def shortlisted(job: Job, effort: Effort, counted: Counted, totals: Array) -> tuple[Sample, float]:
    """A blank sample of the nodes that need a value, and the score from which one is a leader."""
    nodes, bar, rest = np.empty(len(counted.nodes), np.uint32), 0.0, 0.0
    if effort.k:
        least = job.ask.min_score * float(totals[0])
        work = _PULLING * effort.work
        work = float(work if counted.swept else min(work, max(job.sweep / 8, 2**16)))
        limits, bars = (effort.k, least, work), job.space.bars(job.ask.k)
        count, bar, rest = _shortlist(job.system, job.sieve, counted, bars, limits, nodes)
        nodes = nodes[:count]
    else:
        nodes[:] = counted.nodes
        if len(nodes) < job.n:
            rest = min(counted.slack.mass, UNSEEN * counted.unit) * job.sieve.per_mass
    values, grain = np.empty((len(nodes), GROUPS)), np.empty(len(nodes))
    return Sample(nodes, values, totals, grain, rest), _NEAR * bar
