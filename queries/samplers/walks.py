"""Estimates from walks.

For a top-k, the likely nodes then get one power iteration of their own: a node's value is pulled
from its in-neighbours' counts, which averages many walks where the plain count has few (Liao, Li,
Dai, Chen, Qin and Wang, 2023, applied locally).
"""

import numpy as np

from indexer.kernel import kernel, prefetch
from indexer.rows import slots
from queries.job import GROUPS, Job
from queries.push import Mass
from queries.ranking import best
from queries.samplers import Effort, Sample
from queries.samplers.tally import Tally, Walking, certain_at, tallied, unit_at
from queries.system import System

STEP_WORK = 3  # one step of a walk, in arcs pushed
_MIN_WALKS = 16 * GROUPS


@kernel
def _read(system: System, mass: Mass, tally: Tally, sample: Sample, widest: int) -> None:
    """Fill in the sample; by a pull at nodes with at most `widest` in-neighbours."""
    alpha, _, rows, strength = system
    for place, node in enumerate(sample.nodes):
        values, certain = sample.values[place], certain_at(mass, tally, node)
        if not 0 < rows.span[node, 1] <= widest:
            sample.grain[place] = unit = unit_at(system, tally, node)
            for group in range(GROUPS):
                values[group] = certain + unit * GROUPS * tally.counts[node, group]
            continue
        for group in range(GROUPS):
            values[group] = 0.0
        for slot in slots(rows, node):
            prefetch(tally.seen, rows.neighbour[slot])
        pulled = squares = 0.0
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            if tally.seen[other]:
                share = (rows.weight[slot] if len(rows.weight) else 1.0) / strength[other]
                pulled += share * mass.residue[other]
                squares = max(squares, share)
                for group in range(GROUPS):
                    values[group] += share * tally.counts[other, group]
        certain += (1 - alpha) * tally.kept * (pulled if pulled > 1e-280 else 0.0)
        sample.grain[place] = tally.unit * squares / 2
        for group in range(GROUPS):
            values[group] = certain + (1 - alpha) * tally.unit * GROUPS * values[group]


def walks(job: Job, effort: Effort, walking: Walking, pull: bool, balanced: bool) -> Sample:
    """As many walks as cost the effort if `balanced`; else about one for each arc of a node."""
    front, alpha = job.front, job.system.alpha
    residue = front.totals().residue
    if balanced:
        unit = residue / max(effort.work * alpha / STEP_WORK, _MIN_WALKS)
    else:
        unit = min(2 * (1 - alpha) * front.threshold, residue / _MIN_WALKS)
    with tallied(job, walking, max(unit, 1e-250), GROUPS, effort.round) as (tally, values, totals):
        widest = 0
        if effort.k is None:
            nodes = tally.nodes.copy()
        else:
            nodes = tally.nodes[best(tally.nodes, values, job.allowed, 2 * effort.k + 32)]
            widest = len(tally.nodes) if pull else 0
        sample = Sample(nodes, np.empty((len(nodes), GROUPS)), totals, np.empty(len(nodes)))
        _read(job.system, front.mass, tally, sample, widest)
    return sample
