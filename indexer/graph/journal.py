"""What rows held before updates changed them: all that forests need to catch up later.

So an update repairs no forest. Whoever next wants them does, once for all the updates since.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, rows_of, spans

# Beyond these shares of the rows or of the arcs, sampling anew costs no more than a repair.
_ROW_SHARE, _ARC_SHARE = 16, 4
_LEAST_ROWS, _LEAST_ARCS = 64, 4096


class OldRows(NamedTuple):
    nodes: Array  # uint32: those whose rows have changed
    rows: Rows  # their old rows, in that order


class Journal:
    def __init__(self, graph: Graph) -> None:
        self.n = graph.n
        self.overflowed = False  # too much has changed, and nothing is kept
        self._rows: dict[int, tuple[Array, Array]] = {}
        self.arcs = 0  # in the rows that are kept

    def __len__(self) -> int:
        return len(self._rows)

    def is_empty(self, graph: Graph) -> bool:
        return not self._rows and not self.overflowed and self.n == graph.n

    def record(self, graph: Graph, nodes: Array) -> None:
        """Before these nodes' rows change."""
        if self.overflowed:
            return
        fresh = [node for node in nodes.tolist() if node not in self._rows]
        span, neighbour, weight = graph.out[:3]
        found = span[fresh].tolist()
        self.arcs += sum(length for _, length in found)
        too_many = len(self._rows) + len(fresh) > max(graph.n // _ROW_SHARE, _LEAST_ROWS)
        if too_many or self.arcs > max(graph.arcs // _ARC_SHARE, _LEAST_ARCS):
            self.overflowed, self._rows = True, {}
            return
        for node, (start, length) in zip(fresh, found, strict=True):
            row = slice(start, start + length)
            self._rows[node] = neighbour[row].copy(), weight[row].copy() if len(weight) else weight

    def old_rows(self) -> OldRows:
        """Rows from before the graph had weights get weights of 1, which pick the same edges."""
        rows = list(self._rows.values())
        lengths = np.array([len(row) for row, _ in rows], np.uint32)
        neighbour = np.concatenate([*(row for row, _ in rows), np.zeros(1, np.uint32)])
        weights = [weight if len(weight) else np.ones(len(row)) for row, weight in rows]
        old = rows_of(spans(lengths, len(rows)), neighbour, np.concatenate([*weights, [0.0]]))
        return OldRows(np.array(list(self._rows), np.uint32), old)
