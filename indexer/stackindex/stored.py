"""Reads a snapshot's forests from disk one at a time, and repairs each for later updates."""

from collections.abc import Callable
from typing import NamedTuple

from indexer.cancel import Cancel
from indexer.graph.graph import Graph
from indexer.graph.journal import OldRows
from indexer.stackindex import forests
from indexer.stackindex.forests import ForestArrays

# Gives forest i as it was stored, or None if a checkpoint has removed it or it is damaged.
Reader = Callable[[int], ForestArrays | None]


class StoredForests(NamedTuple):
    """Pairs a snapshot's forests with the changes since they were stored."""

    read: Reader
    old: OldRows
    seed: int
    alpha: float

    def get(self, graph: Graph, i: int, cancel: Cancel) -> ForestArrays | None:
        """Return forest i as it is on the current graph, or None if it cannot be read."""
        arrays = self.read(i)
        if arrays is None:
            return None
        return forests.repaired(arrays, graph, self.old, (self.seed, i, self.alpha), cancel)
