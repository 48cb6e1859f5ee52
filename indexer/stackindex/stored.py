"""The forests of a snapshot. They stay on disk, and are read and repaired one at a time."""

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
    read: Reader
    old: OldRows  # the changes since they were stored
    seed: int
    alpha: float

    def get(self, graph: Graph, i: int, cancel: Cancel) -> ForestArrays | None:
        arrays = self.read(i)
        return arrays and forests.repaired(
            arrays, graph, self.old, (self.seed, i, self.alpha), cancel
        )
