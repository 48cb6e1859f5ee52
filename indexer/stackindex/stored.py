"""The forests of a snapshot. They stay on disk, and are read and repaired one at a time."""

from collections.abc import Callable
from typing import NamedTuple

from indexer.cancel import Cancel
from indexer.graph.graph import Graph
from indexer.graph.journal import Past
from indexer.stackindex import forests
from indexer.stackindex.forests import Plain

# Gives forest i as it was stored, or None if a checkpoint has removed it or it is damaged.
Reader = Callable[[int], Plain | None]


class StoredForests(NamedTuple):
    read: Reader
    past: Past  # the changes since they were stored
    seed: int
    alpha: float

    def get(self, graph: Graph, i: int, cancel: Cancel) -> Plain | None:
        plain = self.read(i)
        return plain and forests.repaired(
            plain, graph, self.past, (self.seed, i, self.alpha), cancel
        )
