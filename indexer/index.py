"""A graph with its forests and walks: built, stored as arrays, and kept in step with updates.

Nothing here takes a graph-wide lock. `apply` needs the index to itself; everything else may run in
any number of threads at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.forest_cache import ForestCache
from stackppr_server.indexer.forests import StackIndex
from stackppr_server.indexer.graph import Arcs, Graph
from stackppr_server.indexer.labels import Labels
from stackppr_server.indexer.nodes import NodeIds
from stackppr_server.indexer.updates import Changes, Edges, Update
from stackppr_server.indexer.walks import WalkIndex, node_ranges

MIN_ALPHA = 1e-5
MAX_FORESTS = 256
_RESAMPLE_SHARE = 1 / 16  # past this share of rows changed, sampling anew beats repair

Progress = Callable[[int, int], None]  # (parts done, parts in all)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class IndexSettings:
    forests: int = 16
    meta_alpha: float = 0.5
    seed: int = 0

    def __post_init__(self) -> None:
        if not 1 <= self.forests <= MAX_FORESTS:
            raise InvalidInput(f"forests must be from 1 to {MAX_FORESTS}, not {self.forests}")
        if not MIN_ALPHA <= self.meta_alpha <= 1:
            raise InvalidInput(f"meta_alpha must be from {MIN_ALPHA:g} to 1, not {self.meta_alpha}")
        if not 0 <= self.seed < 2**63:
            raise InvalidInput(f"seed must be from 0 to 2**63 - 1, not {self.seed}")


class Index:
    def __init__(self, graph: Graph, ids: NodeIds, settings: IndexSettings) -> None:
        """An index with no forests or walks yet: see `build` and `indexer.arrays.restore`."""
        self.graph, self.ids, self.settings = graph, ids, settings
        self.labels = Labels.from_members({}, graph.n)
        self.kinds: tuple[str, str] | None = None
        self.meta = StackIndex(graph, settings.seed, settings.forests, settings.meta_alpha)
        self.forests = ForestCache(self.meta, settings.seed)
        self.walks = WalkIndex(graph, settings.seed)
        self.revision = 0  # rises with each change, for caches; not the version that users see
        self._scratch = np.zeros((3, graph.capacity), np.int32)

    @classmethod
    def build(
        cls,
        edges: EdgeList,
        settings: IndexSettings | None = None,
        *,
        threads: int | None = None,
        progress: Progress | None = None,
        cancel: Cancel = NEVER,
    ) -> "Index":
        """The index takes `edges.ids` as its own."""
        index = cls(Graph.from_edges(edges), edges.ids, settings or IndexSettings())
        index.labels, index.kinds = Labels.from_members(edges.labels, index.graph.n), edges.kinds
        parts = [partial(index.meta.fill, i, None, cancel) for i in range(index.meta.count)]
        parts += [partial(index.walks.fill, *nodes) for nodes in node_ranges(index.graph, 32)]
        pool = ThreadPoolExecutor(threads or cores())
        try:
            for done, _ in enumerate(pool.map(lambda part: part(), parts), 1):
                cancel.check()
                if progress:
                    progress(done, len(parts))
        finally:
            pool.shutdown(cancel_futures=True)
        index.meta.ready = index.meta.count
        return index

    @property
    def nbytes(self) -> int:
        parts = self.graph, self.ids, self.meta, self.forests, self.walks
        return sum(part.nbytes for part in parts)

    def edges(self) -> EdgeList:
        """A copy of the current graph, on the same node numbers; an undirected edge comes once."""
        offsets, targets, weights = self.graph.packed()
        sources = np.repeat(np.arange(self.graph.n, dtype=np.uint32), np.diff(offsets))
        if not self.graph.directed:
            once = sources <= targets
            sources, targets = sources[once], targets[once]
            weights = None if weights is None else weights[once]
        labels = {name: self.labels.members(name) for name in self.labels.counts()}
        if len(self.ids.holes):
            number = np.zeros(self.graph.n, np.uint32)
            number[self.ids.alive()] = np.arange(self.graph.nodes)
            sources, targets = number[sources], number[targets]
            labels = {name: number[nodes] for name, nodes in labels.items()}
        ids = self.ids.without_holes()
        return EdgeList(ids, sources, targets, weights, self.graph.directed, labels, self.kinds)

    def plan(
        self, changes: Changes | Edges | None = None, insert: Edges = (), delete: Edges = ()
    ) -> Update:
        """Check a request and do all that can be done beside readers. `apply` must come next."""
        update = Update(self.graph, self.ids, self.labels, self.kinds)
        if isinstance(changes, Changes):
            update.add(changes)
        elif changes or insert or delete:
            update.add(Changes(changes or delete, insert))
        self.walks.track()
        return update

    def apply(self, update: Update) -> None:
        """Change the graph, and repair the meta-index, every cached forest and the walks."""
        self.revision += 1
        if update.cut:
            self._edit(update.cut)
        if len(update.removed):
            self.ids.remove(update.removed)
            self.labels.clear(update.removed)
            self.graph.count_nodes(-len(update.removed))
        if update.new_nodes:
            self._add_nodes(update)
        if update.weighted and not self.graph.weighted:
            self.graph.make_weighted()
        if arcs := update.arcs():
            self._edit(arcs)
        for name, nodes in update.unlabel.items():
            self.labels.remove(name, nodes)
        for name, nodes in update.label.items():
            self.labels.add(name, nodes)

    def _edit(self, arcs: Arcs) -> None:
        graph, changed = self.graph, np.unique(arcs.sources)
        self.walks.forget(changed)
        cached = self.forests.all()
        if len(changed) > max(graph.n * _RESAMPLE_SHARE, 64):
            graph.edit(*arcs, changed)
            for forests in cached:
                for i in range(forests.ready):
                    forests.fill(i)
        else:
            loosened = [forests.loosen(changed, self._scratch) for forests in cached]
            graph.edit(*arcs, changed)
            for forests, heads in zip(cached, loosened, strict=True):
                forests.repair(changed, heads, self._scratch)
                if not graph.exact_volumes:
                    forests.remeasure()
        self.walks.follow()

    def maintain(self, cancel: Cancel = NEVER) -> bool:
        """Do a slice of background work, beside readers; False if there was none.

        It refills the walks that updates dropped, and adapts forests to an α that has become busy.
        Answers are the same without it, only slower.
        """
        return self.forests.maintain(cancel) | self.walks.maintain()

    def _add_nodes(self, update: Update) -> None:
        first = self.graph.n
        self.ids.add(list(update.new_nodes))
        self.graph.add_nodes(len(self.ids) - first)
        self.graph.count_nodes(len(update.new_nodes))
        self.labels.reserve(self.graph.n)
        for name, nodes in update.kind_labels():
            self.labels.add(name, nodes)
        self.forests.trim()
        for forests in self.forests.all():
            forests.add_nodes(first)
        self.walks.follow()
        if self.graph.capacity > self._scratch.shape[1]:
            self._scratch = np.zeros((3, self.graph.capacity), np.int32)
