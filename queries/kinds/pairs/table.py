"""The pushes of one side of a tile, turned around so that they can be looked up by node."""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, kernel
from queries.job import Job
from queries.kernels.push import Mass
from queries.push_cache import Pushed


class Table(NamedTuple):
    """The entries of `nodes[i]` are `offsets[i]` to `offsets[i + 1]`."""

    nodes: Array  # uint32
    offsets: Array  # int64
    owner: Array  # uint16: the place of the source or the target in its list
    residue: Array
    reserve: Array  # empty unless asked for


@kernel
def _count(nodes: Array, numbering: Array, listed: Array, sizes: Array, count: int) -> int:
    for node in nodes:
        listed[count] = node
        if numbering[node] == 0:
            count += 1
            numbering[node] = count
        sizes[numbering[node] + 1] += 1
    return count


@kernel
def _deal(mass: Mass, owner: int, numbering: Array, table: Table) -> None:
    """Until all are dealt, `offsets[i + 1]` is the next free entry of node i."""
    for place, node in enumerate(mass.touched):
        entry = table.offsets[numbering[node]]
        table.offsets[numbering[node]] += 1
        table.owner[entry], table.residue[entry] = owner, mass.residue[place]
        if len(table.reserve):
            table.reserve[entry] = mass.reserve[place]


def tabulate(job: Job, pushes: list[Pushed], reserves: bool) -> Table:
    numbering, listed = job.space.numbering, job.space.listed
    entries = sum(len(pushed.mass.touched) for pushed in pushes)
    sizes, count = np.zeros(min(entries, job.n) + 2, np.int64), 0
    for pushed in pushes:
        count = _count(pushed.mass.touched, numbering, listed, sizes, count)
    table = Table(
        listed[:count].copy(),
        np.cumsum(sizes[: count + 1]),
        np.empty(entries, np.uint16),
        np.empty(entries),
        np.empty(entries * reserves),
    )
    for owner, pushed in enumerate(pushes):
        _deal(pushed.mass, owner, numbering, table)
    numbering[table.nodes] = 0
    return table
