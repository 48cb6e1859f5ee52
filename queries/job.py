"""One query at work: what it asks, and the scratch memory that it has borrowed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.cancel import Cancel
from stackppr_server.indexer.index import Index
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.walker import lanes
from stackppr_server.queries.kernels.octet import GROUPS
from stackppr_server.queries.kernels.push import Front
from stackppr_server.queries.kernels.ranking import Filter, best
from stackppr_server.queries.kernels.system import System
from stackppr_server.queries.request import Options, Ranking, Seeds, Trim


class Workspace:
    """Arrays over all nodes. Whoever writes to a zeroed one clears what it wrote."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.front = Front(capacity)
        self.lanes = lanes()
        self.marks = np.zeros(capacity, np.uint8)  # zeroed
        self.seen = np.zeros(capacity, np.uint8)  # zeroed
        self.numbering = np.zeros(capacity, np.uint32)  # zeroed
        tally = np.zeros((capacity + 1) * GROUPS, np.int32)
        self.tally = tally[-tally.ctypes.data % 32 // 4 :]  # zeroed; no row spans two cache lines
        self.listed = np.empty(capacity + 1, np.uint32)
        self.values = np.empty(capacity)


class WorkspacePool:
    def __init__(self) -> None:
        self._idle: list[Workspace] = []

    @contextmanager
    def borrow(self, capacity: int) -> Iterator[Workspace]:
        try:
            space = self._idle.pop()
        except IndexError:
            space = Workspace(capacity)
        if space.capacity < capacity:
            space = Workspace(capacity)
        yield space
        self._idle.append(space)  # not after an error, which may have left it dirty


class Divisors(NamedTuple):
    """Σx of every source, for scores to a target."""

    sums: Array
    error: float  # relative, at every node


@dataclass
class Job:
    index: Index
    system: System
    start: Seeds  # the system's b
    options: Options
    trim: Trim
    cancel: Cancel
    space: Workspace
    allowed: Filter
    divisors: Divisors | None = None  # set exactly when the query is to a target

    @property
    def front(self) -> Front:
        return self.space.front

    @property
    def n(self) -> int:
        return self.index.graph.n

    @property
    def sweep(self) -> int:
        """The work of one pass over the graph."""
        return self.index.graph.arcs + 4 * self.n

    def restart(self) -> None:
        self.front.start(self.system, self.start.nodes, self.start.weights)

    def dense_start(self) -> Array:
        start = np.zeros(self.n)
        start[self.start.nodes] = self.start.weights
        return start

    def all_nodes(self) -> Array:
        return np.arange(self.n, dtype=np.uint32)

    def divisor(self, nodes: Array, total: float) -> Array | float:
        """What turns v at `nodes` into scores, when v sums to `total`."""
        if self.divisors is None:
            return total
        return self.system.strength[nodes] * self.divisors.sums[nodes]

    def rank(
        self, nodes: Array, scores: Array, stderr: Array | None, method: str, accuracy: dict
    ) -> Ranking:
        order = best(nodes, scores, self.allowed, self.trim.k)
        if self.trim.min_score:
            order = order[scores[order] >= self.trim.min_score]
        errors = None if stderr is None else stderr[order]
        return Ranking(nodes[order], scores[order], errors, method, accuracy)


@contextmanager
def filtering(marks: Array, trim: Trim) -> Iterator[Filter]:
    wanted = int(trim.among is not None)
    lists = [
        (nodes, mark)
        for nodes, mark in ((trim.among, 1), (trim.exclude, 1 - wanted))
        if nodes is not None
    ]
    for nodes, mark in lists:
        marks[nodes] = mark
    yield Filter(marks, wanted)
    for nodes, _ in lists:
        marks[nodes] = 0
