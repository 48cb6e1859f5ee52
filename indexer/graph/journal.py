"""Keeps what rows held before updates changed them, which is all that forests need to catch up.

So an update repairs no forest. Whoever next wants them does, once for all the updates since.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, gathered, rows_of, spans

# Beyond these shares of the rows or of the arcs, sampling anew costs no more than a repair.
_ROW_SHARE, _ARC_SHARE = 16, 4
_LEAST_ROWS, _LEAST_ARCS = 64, 4096


class OldRows(NamedTuple):
    """Lists the nodes whose rows have changed, with what those rows held."""

    nodes: Array  # uint32
    rows: Rows  # row i is that of nodes[i]


class Journal:
    """Keeps a copy of each row from before its first change. Its length is the number of rows."""

    def __init__(self, graph: Graph) -> None:
        self.n = graph.n
        self.overflowed = False  # too much has changed, and nothing is kept
        self.arcs = 0  # in the rows that are kept
        self._lengths: dict[int, int] = {}  # by node, in the order of the copies
        self._copies: list[tuple[Array, Array | None]] = []  # neighbours and weights, packed

    def __len__(self) -> int:
        return len(self._lengths)

    def is_empty(self, graph: Graph) -> bool:
        """Return whether the graph is as it was when the journal began."""
        return not self._lengths and not self.overflowed and self.n == graph.n

    def record(self, graph: Graph, nodes: Array) -> None:
        """Copy the rows of these distinct nodes, which are about to change."""
        if self.overflowed:
            return
        most_rows = max(graph.n // _ROW_SHARE, _LEAST_ROWS)
        if len(nodes) > most_rows:
            return self._overflow()
        unseen = [node for node in nodes.tolist() if node not in self._lengths]
        if not unseen:
            return
        span = graph.out.span.take(unseen, axis=0)
        lengths = span[:, 1].tolist()
        self._lengths.update(zip(unseen, lengths, strict=True))
        arcs = sum(lengths)
        self.arcs += arcs
        if len(self) > most_rows or self.arcs > max(graph.arcs // _ARC_SHARE, _LEAST_ARCS):
            return self._overflow()
        weights = gathered(span, graph.out.weight, arcs) if graph.weighted else None
        self._copies.append((gathered(span, graph.out.neighbour, arcs), weights))

    def _overflow(self) -> None:
        self.overflowed = True
        self._lengths = {}
        self._copies = []

    def old_rows(self) -> OldRows:
        """Return the rows that are kept. Unweighted ones get weights of 1, which pick alike."""
        copies = [*self._copies, (np.zeros(1, np.uint32), None)]  # a spare slot, so none is empty
        neighbour = np.concatenate([neighbours for neighbours, _ in copies])
        weight = np.concatenate(
            [np.ones(len(arcs)) if kept is None else kept for arcs, kept in copies]
        )
        span = spans(np.array(list(self._lengths.values()), np.uint32), len(self))
        return OldRows(np.array(list(self._lengths), np.uint32), rows_of(span, neighbour, weight))
