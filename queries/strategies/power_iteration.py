"""This module refines sampled estimates by power iteration: v ← α·b + (1−α)·M v.

An iteration keeps an estimate unbiased, and multiplies its L1 error by at most 1−α (Liao, Li, Dai,
Chen, Qin and Wang, 2023, section 3; their methods PW and PF). Each estimate of a sample is
iterated separately, so their spread still gives the standard error.
"""

import numpy as np

from indexer.compiler.kernel import Array, kernel
from indexer.graph.rows import slots
from queries.kernels.system import System, concentration, row_sum, weight_at
from queries.query_state import QueryState
from queries.strategies.samplers import Sample


@kernel
def _iterate(system: System, start: Array, block: Array, spare: Array, times: int) -> None:
    alpha, rows, strength = system.alpha, system.gather, system.strength
    for _time in range(times):
        for node in range(len(strength)):
            for column in range(block.shape[1]):
                spare[node, column] = (1 - alpha) / strength[node] * block[node, column]
        for node in range(len(strength)):
            if block.shape[1] == 1:
                block[node, 0] = alpha * start[node] + row_sum(rows, node, spare[:, 0])
                continue
            for column in range(block.shape[1]):
                block[node, column] = alpha * start[node]
            for slot in slots(rows, node):
                weight = weight_at(rows, slot)
                for column in range(block.shape[1]):
                    block[node, column] += weight * spare[rows.neighbour[slot], column]


def iterate(query: QueryState, block: Array, times: int) -> None:
    """Apply `times` iterations, in place, to each column of `block`, [n, estimate]."""
    start, spare = query.dense_start(), np.empty_like(block)
    at_once = max(1, 2**22 // query.pass_work)
    for done in range(0, times, at_once):
        _iterate(query.system, start, block, spare, min(at_once, times - done))
        query.cancel.check()


@kernel
def _concentrations(system: System, values: Array, out: Array) -> None:
    for node in range(len(out)):
        out[node] = concentration(system, node, values, 1)


def refine(query: QueryState, sample: Sample, times: int) -> Sample:
    """Return the sample after `times` iterations, with a value for every node."""
    block = np.zeros((query.n, sample.values.shape[1]))
    block[sample.nodes] = sample.values
    iterate(query, block, times)
    query.spent += times * block.shape[1] * query.pass_work / 2
    # An iteration spreads a rare event over the neighbours, except where walks get caught.
    forward = query.index.graph.directed and not query.system.backward
    rough_values = np.abs(block[:, 0]) if forward else np.empty(0)
    increment = np.empty(query.n)
    _concentrations(query.system, rough_values, increment)
    increment **= min(times, 3)
    increment *= sample.increment.max(initial=0) * (1 - query.system.alpha) ** times
    if block.shape[1] == 1:  # one estimate has no spread, so its whole value is in doubt
        increment += np.abs(block[:, 0])
    return Sample(query.all_nodes(), block, block.sum(axis=0), increment, 0.0)
