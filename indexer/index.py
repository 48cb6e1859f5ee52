"""Joins a graph with its ids, labels, forests and walks, and keeps them in step with updates.

Nothing here takes a graph-wide lock. `apply` needs the index to itself; everything else may run in
any number of threads at once.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from indexer.building import Progress, on_threads, parts_of
from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.fora.walks import WalkIndex
from indexer.graph.edges import EdgeList
from indexer.graph.graph import Arcs, Graph, distinct, distinct_pairs
from indexer.graph.labels import Labels
from indexer.graph.nodes import NodeIds
from indexer.graph.rows import gathered, node_ranges
from indexer.projections.cache import ProjectionCache
from indexer.quotas import cores
from indexer.settings import MAX_FORESTS, MIN_ALPHA, IndexSettings
from indexer.stackindex.cache import ForestCache
from indexer.stackindex.forests import StackIndex
from indexer.stackindex.stored import Reader
from indexer.updates.plan import Changes, Update

__all__ = ["MAX_FORESTS", "MIN_ALPHA", "Index", "IndexSettings", "Progress", "cores"]

# The walks' trails may take this share of the forests' budget, beside it. They treble a graph's
# memory, to make its queries two or three times as fast between updates.
_TRAIL_SHARE = 16
_SLICE = 2**22  # arcs copied at a time


class Applied(NamedTuple):
    """Tells an index's observers what an update changed. Nodes are uint32 numbers."""

    sources: Array  # with `targets`, the distinct arcs in which some type's weight changed
    targets: Array
    removed: Array
    added: Array  # a removed node's number may be among these
    labels: dict[str, Array]  # the nodes that may have gained or lost each label
    rescaled: bool  # every weight changed, because a half-life's origin moved


class Index:
    """Holds all that queries read about one graph."""

    def __init__(
        self,
        graph: Graph,
        ids: NodeIds,
        labels: Labels,
        kinds: tuple[str, str] | None,
        settings: IndexSettings,
        stored: tuple[Reader | None, Array | None] = (None, None),
    ) -> None:
        """`stored` are the forests and walks, where there are any. Others are made when wanted."""
        self.graph, self.ids, self.settings = graph, ids, settings
        self.labels, self.kinds = labels, kinds
        graph.nodes = len(ids) - len(ids.holes)
        self.forests = ForestCache(graph, settings, stored[0])
        self.walks = WalkIndex(graph, settings.seed, stored[1])
        self.projections = ProjectionCache()
        self.scope: Array | None = None  # in a projection by labels: a mask of the nodes it has
        self.revision = 0  # rises with each change, for caches; not the version that users see
        self.observers: list[Callable[[Applied], None]] = []  # called at the end of `apply`

    @classmethod
    def bare(cls, edges: EdgeList, settings: IndexSettings, cancel: Cancel = NEVER) -> "Index":
        """With no forests or walks yet. The index takes `edges.ids` as its own."""
        labels = Labels.from_members(edges.labels, len(edges.ids), edges.kinds or ())
        return cls(Graph.from_edges(edges, cancel), edges.ids, labels, edges.kinds, settings)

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
        """All in memory. `storage.snapshot.Draft.build` takes far less."""
        index = cls.bare(edges, settings := settings or IndexSettings(), cancel)
        graph, ends, slot = index.graph, index.walks.ends, 0
        forests = StackIndex(graph, settings.seed, settings.forests, settings.meta_alpha)
        for part in on_threads(graph, parts_of(graph, settings), threads, progress, cancel):
            if forests.complete:
                ends[slot : slot + len(part)] = part
                slot += len(part)
            else:
                forests.put(forests.ready, part)
                forests.ready += 1
        index.forests.hold(forests)
        index.walks = WalkIndex(graph, settings.seed, ends)
        return index

    @property
    def nbytes(self) -> int:
        parts = self.graph, self.ids, self.labels, self.forests, self.walks, self.projections
        return sum(part.nbytes for part in parts)

    def nodes(self) -> Array:
        """Return the numbers of the graph's nodes, ascending."""
        if self.scope is None:
            return self.ids.alive()
        return np.flatnonzero(self.scope).astype(np.uint32)

    def with_graph(self, graph: Graph, scope: Array | None) -> "Index":
        """Return the index of a projection. It shares this one's ids, labels and limits."""
        index = Index(graph, self.ids, self.labels, self.kinds, self.settings)
        index.forests.budget = self.forests.budget
        index.forests.room = self.forests.room
        index.scope = scope
        graph.nodes = index._count_nodes()
        return index

    def _count_nodes(self) -> int:
        if self.scope is None:
            return len(self.ids) - len(self.ids.holes)
        return int(np.count_nonzero(self.scope))

    @property
    def frozen_bytes(self) -> int:
        """About the memory that `frozen` takes."""
        return 56 * self.graph.n + self.labels.nbytes

    def frozen(self) -> "Index":
        """Return all that a snapshot stores, in a copy that later updates leave alone.

        It shares the arcs and the text of the ids, so it costs in proportion to the nodes. It is
        only for saving, and cannot answer queries.
        """
        index = copy.copy(self)
        index.graph = self.graph.frozen()
        index.graph.strength = self.graph.strength[: self.graph.n].copy()
        if self.graph.loops:
            index.graph.loop = self.graph.loop[: self.graph.n].copy()
        index.ids = self.ids.frozen()
        index.labels = self.labels.frozen()
        return index

    def edges(self) -> EdgeList:
        """A copy of the graph, with its holes closed. An undirected edge comes once."""
        graph = self.graph
        span, neighbour, weight = graph.out[:3]
        number = np.zeros(graph.n, np.uint32)
        number[self.ids.alive()] = np.arange(graph.nodes, dtype=np.uint32)
        sources, targets = np.empty((2, graph.edges), np.uint32)
        weights, end = np.empty(graph.edges) if graph.weighted else None, 0
        for first, last in node_ranges(graph.degree, _SLICE):
            owners = np.repeat(number[first:last], span[first:last, 1])
            others = number[gathered(span[first:last], neighbour)]
            once = graph.directed | (owners <= others)
            part = slice(end, end := end + int(np.count_nonzero(once)))
            sources[part], targets[part] = owners[once], others[once]
            if weights is not None:
                weights[part] = gathered(span[first:last], weight)[once]
        labels = {name: number[self.labels.members(name)] for name in self.labels.counts()}
        ids = self.ids.without_holes()
        return EdgeList(ids, sources, targets, weights, graph.directed, labels, self.kinds)

    def plan(self, changes: Changes | None = None) -> Update:
        """Check a request, beside readers. More may join the update before `apply` takes it."""
        update = Update(self.graph, self.ids, self.labels, self.kinds)
        if changes is not None:
            update.add(changes)
        return update

    def apply(self, update: Update) -> None:
        """The update must have been planned on the index as it is now."""
        self.revision += 1
        if update.cut:
            self._edit(update.cut)
        if len(update.removed):
            self.ids.remove(update.removed)
            self.labels.clear(update.removed)
        if update.new_nodes:
            self.ids.add(list(update.new_nodes))
        if update.new_nodes or len(update.removed):
            self.follow_nodes()
        if update.weighted and not self.graph.weighted:
            self.graph.make_weighted()
        if arcs := update.arcs():
            self._edit(arcs)
        self.labels.reserve(self.graph.n, {*(self.kinds or ()), *update.label})
        for name, nodes in update.kind_labels():
            self.labels.add(name, nodes)
        for name, nodes in update.unlabel.items():
            self.labels.remove(name, nodes)
        for name, nodes in update.label.items():
            self.labels.add(name, nodes)
        if self.observers:
            edited = [each for each in (update.cut, arcs) if each]
            none = np.empty(0, np.uint32)
            ends = (np.concatenate([none, *(each[end] for each in edited)]) for end in (0, 1))
            added = np.array(list(update.new_nodes.values()), np.uint32)
            labels = {
                name: np.union1d(update.label.get(name, none), update.unlabel.get(name, none))
                for name in {*update.label, *update.unlabel}
            }
            applied = Applied(*distinct_pairs(*ends), update.removed, added, labels, False)
            for observer in self.observers:
                observer(applied)

    def follow_nodes(self) -> None:
        """Fit the graph to the ids, after nodes were added to them or removed."""
        self.revision += 1
        self.graph.resize(len(self.ids), self._count_nodes())
        self.walks.follow(0)

    def set_arcs(self, arcs: Arcs) -> None:
        """Set the weights of distinct arcs. An undirected edge must be given in both directions."""
        self.revision += 1
        if not self.graph.weighted and np.any((arcs.weights != 0) & (arcs.weights != 1)):
            self.graph.make_weighted()
        self._edit(arcs)

    def _edit(self, arcs: Arcs) -> None:
        changed, before = distinct(arcs.sources), self.graph.arcs
        self.forests.record(changed)
        self.walks.forget(changed)
        self.graph.edit(arcs, changed)
        self.walks.follow(self.graph.arcs - before)

    def tend(self) -> bool:
        """Run again a slice of the walks that updates dropped, beside readers; False if none."""
        return self.walks.tend(self.forests.budget // _TRAIL_SHARE)

    def inherit(self, other: "Index") -> None:
        """Take over what an equal index has adapted. Nobody may be reading that one."""
        self.forests.inherit(other.forests)
        self.projections.inherit(self, other.projections)

    def share(self, other: "Index") -> None:
        """Take what can be shared with an equal index that queries are still reading."""

    def release(self) -> None:
        """Give back the memory of what queries can make again. Safe at any time."""
        self.forests.clear()
        self.projections.clear()
        self.walks.release()
