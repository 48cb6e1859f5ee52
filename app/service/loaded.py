"""One copy of a graph in memory: a snapshot that is mapped, with some of the log applied to it."""

import math
from functools import partial
from itertools import islice
from typing import NamedTuple

from app.service import memory
from app.service.config import ServiceConfig
from indexer.cancel import NEVER, Cancel
from queries.engine import Engine
from storage.logs.log import Log
from storage.manifest import Manifest
from storage.state import GraphState, UpdateGroup


class View(NamedTuple):
    """One version of a graph, which does not change while it is pinned."""

    engine: Engine
    version: int
    identity: str  # equal only where the log, the build and the version are all equal


class LoadedIndex:
    """A graph's state with its engine. `Versions` says when it may be read, and when changed."""

    def __init__(
        self, state: GraphState, origin: Manifest, config: ServiceConfig, like: Engine | None
    ) -> None:
        """Give a loaded state its engine, and put its caches under the memory budget.

        `origin` names the snapshot of `state`. `like` is an earlier engine of the same graph.
        """
        self.state = state
        self.origin = origin
        self.index = state.index
        self.index.forests.budget = config.forest_cache_bytes
        self.index.forests.room = partial(_reserve_for_cache, "the forests or walks of this graph")
        self.index.projections.room = partial(_reserve_for_cache, "this query's projection")
        self.engine = Engine(self.index, like=like)
        self.changed_bytes = 0  # about the memory that updates have taken since it was mapped
        self.follow_log_of(origin)

    @property
    def version(self) -> int:
        """The last update that has been applied."""
        return self.view.version

    @property
    def stored_bytes(self) -> int:
        """The size of the graph, its ids and its labels, which is about that of a checkpoint."""
        index = self.index
        type_bytes = index.types.nbytes(index.graph.n) if index.types else 0
        return index.graph.nbytes + index.ids.nbytes + index.labels.nbytes + type_bytes

    def is_build_of(self, manifest: Manifest) -> bool:
        """Say whether the manifest's snapshot has the same node numbers and index settings."""
        return self.origin.build == manifest.build and self.origin.settings == manifest.settings

    def follow_log_of(self, manifest: Manifest) -> None:
        """Take the identity of a manifest of the same build, whose log may have moved."""
        settings = manifest.settings  # format 1 has no build id to tell these apart
        parts = manifest.log, manifest.build, settings.forests, settings.meta_alpha, settings.seed
        self._history = ":".join(map(str, parts))
        self._update_view()

    def reserve_for(
        self, group: UpdateGroup, cancel: Cancel = NEVER, wait: float = memory.PATIENCE
    ) -> memory.Reservation:
        """Reserve the memory for applying a group of updates from the log."""
        what = "applying the graph's log"
        return memory.reserve(
            group.nbytes, what, cancel, wait=wait, stays=True, adds_to=self.stored_bytes
        )

    def commit(self, group: UpdateGroup) -> None:
        """Apply a group of updates. Nobody may be reading this copy."""
        self.state.commit(group)
        self.changed_bytes += group.nbytes
        self._update_view()

    def replay(
        self,
        log: Log,
        until: float = math.inf,
        cancel: Cancel = NEVER,
        wait: float = memory.PATIENCE,
    ) -> int:
        """Apply the log up to version `until`, and count the edges and nodes that it listed.

        Nobody may be reading this copy. After an error in the log it holds all that came before.
        """
        count = None if until == math.inf else max(0, int(until) - self.version)
        rows = 0
        for group in self.state.batches(islice(log.entries(self.version), count)):
            cancel.check()
            with self.reserve_for(group, cancel, wait):
                self.commit(group)
            rows += rows_in(group)
        return rows

    def _update_view(self) -> None:
        version = self.state.version
        self.view = View(self.engine, version, f"{self._history}:{version}")


def rows_in(group: UpdateGroup) -> int:
    """Count the edges and nodes that a group's updates list."""
    return sum(entry.changes.size for entry in group.entries)


def _reserve_for_cache(what: str, size: int, cancel: Cancel) -> memory.Reservation:
    return memory.reserve(size, what, cancel, stays=True)
