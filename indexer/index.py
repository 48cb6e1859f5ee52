"""Joins a graph with its ids, labels, forests and walks, and keeps them in step with updates.

Nothing here takes a graph-wide lock. `apply` needs the index to itself; everything else may run in
any number of threads at once.
"""

import copy
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from indexer.building import Progress, on_threads, parts_of
from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.fora.walks import WalkIndex
from indexer.graph.edge_types import TYPE_BITS, TYPE_MASK, EdgeTypes, merge_typed_edges
from indexer.graph.edges import EdgeList
from indexer.graph.graph import Arcs, Graph, distinct, distinct_pairs
from indexer.graph.labels import Labels
from indexer.graph.nodes import NodeIds
from indexer.graph.recency import Recency, decay, decayed_edges
from indexer.graph.rows import gathered, node_ranges
from indexer.projections.cache import ProjectionCache
from indexer.quotas import cores
from indexer.settings import MAX_FORESTS, MIN_ALPHA, IndexSettings
from indexer.stackindex.cache import ForestCache
from indexer.stackindex.forests import StackIndex
from indexer.stackindex.stored import Reader
from indexer.updates.changes import Changes
from indexer.updates.plan import Update, plan_group, resolve

__all__ = ["MAX_FORESTS", "MIN_ALPHA", "Index", "IndexSettings", "Progress", "cores"]

_SLICE = 2**22  # arcs copied at a time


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
        *,
        types: EdgeTypes | None = None,
        recency: Recency | None = None,
    ) -> None:
        """Assemble an index from its parts.

        `stored` holds a snapshot's reader of forests and its walks' endpoints. Whichever is None
        is made when queries want it.
        """
        self.graph = graph
        self.ids = ids
        self.labels = labels
        self.kinds = kinds  # of a bipartite graph
        self.settings = settings
        self.types = types  # None while every edge has the type ""
        self.recency = recency  # None without a half-life
        if recency:
            graph.weight_scale = recency.weight_scale
        graph.nodes = len(ids) - len(ids.holes)
        self.forests = ForestCache(graph, settings, stored[0])
        self.walks = WalkIndex(graph, settings.seed, stored[1])
        self.projections = ProjectionCache()
        self.scope: Array | None = None  # in a projection by labels: a mask of the nodes it has
        self.revision = 0  # rises with each change, for caches; not the version that users see
        self._in_weights: tuple[object, Array, float] = None, np.empty(0), 1.0

    @classmethod
    def bare(cls, edges: EdgeList, settings: IndexSettings, cancel: Cancel = NEVER) -> "Index":
        """Build an index with no forests or walks yet. It takes `edges.ids` as its own."""
        labels = Labels.from_members(edges.labels, len(edges.ids), edges.kinds or ())
        edges, recency = decayed_edges(edges)
        types = None
        if edges.types is not None and any(edges.type_names):
            edges = merge_typed_edges(edges)
            cancel.check()
            types = EdgeTypes.from_edges(edges)
        graph = Graph.from_edges(edges, cancel)
        return cls(graph, edges.ids, labels, edges.kinds, settings, types=types, recency=recency)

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
        """Build a whole index in memory. Building into a snapshot takes far less of it."""
        settings = settings or IndexSettings()
        index = cls.bare(edges, settings, cancel)
        graph = index.graph
        ends = np.empty(graph.arcs, np.uint32)
        slot = 0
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
        type_bytes = self.types.nbytes(self.graph.n) if self.types else 0
        return type_bytes + sum(part.nbytes for part in parts)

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
        return (69 if self.types else 56) * self.graph.n + self.labels.nbytes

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
        index.types = self.types and self.types.frozen(self.graph.n)
        return index

    @property
    def edge_count(self) -> int:
        """How many edges there are. Two nodes may be joined once for each type."""
        return (self.types or self.graph).edges

    def edge_types(self) -> dict[str, int]:
        """Return how many edges have each type that is in use."""
        if self.types:
            return self.types.counts()
        return {"": self.graph.edges} if self.graph.edges else {}

    def types_in_use(self) -> set[str]:
        """Return the types that some edge has."""
        return self.types.in_use() if self.types else set(self.edge_types())

    def in_weights(self) -> tuple[Array, float]:
        """Return each node's in-weight as of the latest event (1 if it has none), and the least."""
        graph = self.graph
        if graph.weight_scale == 1:
            return graph.in_strength, graph.least_in_strength
        state, weights, least = self._in_weights
        if state != (self.revision, graph.weight_scale):
            weights = graph.in_strength[: graph.n] * graph.weight_scale
            weights[graph.into.span[: graph.n, 1] == 0] = 1
            least = float(weights.min(initial=1))
            self._in_weights = (self.revision, graph.weight_scale), weights, least
        return weights, least

    def edges(self, drop_below: float = 0.0) -> EdgeList:
        """Return a copy of the graph, with weights as of its latest event if it has a half-life.

        Edges that weigh less than `drop_below` are left out. Their nodes stay.
        """
        edges = self.stored_edges()
        if self.recency:
            edges.half_life = self.recency.half_life
            edges.as_of = self.recency.latest
            assert edges.weights is not None
            edges.weights = self.recency.at_latest(edges.weights)
        if not drop_below:
            return edges
        weights = np.ones(len(edges.sources)) if edges.weights is None else edges.weights
        kept = weights >= drop_below
        return replace(
            edges,
            sources=edges.sources[kept],
            targets=edges.targets[kept],
            weights=None if edges.weights is None else weights[kept],
            types=None if edges.types is None else edges.types[kept],
        )

    def stored_edges(self) -> EdgeList:
        """Return a copy of the graph as it is stored, but with its holes closed.

        An undirected edge comes once, and a pair of nodes once for each type of edge between them.
        """
        graph = self.graph
        rows = self.types.rows if self.types else graph.out
        count = self.edge_count
        number = np.zeros(graph.n, np.uint32)
        number[self.ids.alive()] = np.arange(graph.nodes, dtype=np.uint32)
        edges = EdgeList(
            self.ids.without_holes(),
            sources=np.empty(count, np.uint32),
            targets=np.empty(count, np.uint32),
            weights=np.empty(count) if graph.weighted else None,
            directed=graph.directed,
            labels={name: number[self.labels.members(name)] for name in self.labels.counts()},
            kinds=self.kinds,
            types=np.empty(count, np.uint16) if self.types else None,
            type_names=list(self.types.names) if self.types else [],
        )
        end = 0
        for first, last in node_ranges(rows.span[: graph.n, 1], _SLICE):
            span = rows.span[first:last]
            keys = gathered(span, rows.neighbour)
            sources = np.repeat(number[first:last], span[:, 1])
            targets = number[keys >> TYPE_BITS if self.types else keys]
            once = graph.directed | (sources <= targets)
            part = slice(end, end + int(np.count_nonzero(once)))
            end = part.stop
            edges.sources[part] = sources[once]
            edges.targets[part] = targets[once]
            if edges.weights is not None:
                edges.weights[part] = gathered(span, rows.weight)[once]
            if edges.types is not None:
                edges.types[part] = keys[once] & TYPE_MASK
        return edges

    def plan(self, changes: Changes) -> Update:
        """Plan one request that arrives now, beside readers. `plan_group` plans several."""
        return plan_group(self, [resolve(self, changes, time.time())])

    def apply(self, update: Update) -> None:
        """Apply an update that was planned on the index as it is now, or on an equal one."""
        self.revision += 1
        if len(update.removed):
            self._remove_nodes(update.removed, update.removed_arcs)
        if update.recency:
            self._advance(update.recency, update.shrink)
        if update.new_ids:
            self.ids.add(update.new_ids)
        if update.new_ids or len(update.removed):
            self.follow_nodes()
        if update.weighted and not self.graph.weighted:
            self.graph.make_weighted()
        if update.new_types:
            self.types = self.types or EdgeTypes.untyped(self.graph)
            self.types.add_names(update.new_types)
        if update.arcs:
            self._edit_typed(update.arcs, update.arc_types)
        if update.new_ids or update.unlabel or update.label:
            self._relabel(update)
        self.projections.note(update)

    def _remove_nodes(self, nodes: Array, arcs: Arcs | None) -> None:
        if arcs:
            if self.types:
                typed, types = self.types.of_pairs(arcs.sources, arcs.targets)
                typed.weights.fill(0)
                self.types.edit(typed, types, self.graph.n)
            self._edit(arcs)
        self.ids.remove(nodes)
        self.labels.clear(nodes)

    def _advance(self, recency: Recency, shrink: float) -> None:
        """Move on to a later event. If that moves the origin, scale all weights by `shrink`."""
        self.recency = recency
        self.graph.weight_scale = recency.weight_scale
        if shrink == 1:
            return

        def shrunk(_sources: Array, _targets: Array, weights: Array) -> Array:
            decay(weights, np.array([shrink]))
            return weights

        # The floor keeps some weights from shrinking, so transition probabilities change too.
        changed = np.flatnonzero(self.graph.degree).astype(np.uint32)
        self.forests.record(changed)
        self.walks.drop()
        if types := self.types:
            types.reweight(self.graph.n, shrunk)
            self.graph.reweight(lambda sources, targets, _: types.pair_weights(sources, targets))
        else:
            self.graph.reweight(shrunk)

    def _edit_typed(self, arcs: Arcs, types: Array) -> None:
        """Set the weights of typed arcs, and then each pair's total weight in the graph."""
        if self.types:
            self.types.edit(arcs, types, self.graph.n)
            pairs = distinct_pairs(arcs.sources, arcs.targets)
            arcs = Arcs(*pairs, self.types.pair_weights(*pairs))
        self._edit(arcs)

    def _relabel(self, update: Update) -> None:
        self.labels.reserve(self.graph.n, {*update.kind_labels, *update.label})
        for name, nodes in update.kind_labels.items():
            self.labels.add(name, nodes)
        for name, nodes in update.unlabel.items():
            self.labels.remove(name, nodes)
        for name, nodes in update.label.items():
            self.labels.add(name, nodes)

    def follow_nodes(self) -> None:
        """Fit the graph to the ids, after nodes were added to them or removed."""
        self.revision += 1
        self.graph.resize(len(self.ids), self._count_nodes())
        if self.types:
            self.types.reserve_nodes(self.graph.n)

    def set_arcs(self, arcs: Arcs) -> None:
        """Set the weights of distinct arcs. An undirected edge must be given in both directions."""
        self.revision += 1
        if not self.graph.weighted and np.any((arcs.weights != 0) & (arcs.weights != 1)):
            self.graph.make_weighted()
        self._edit(arcs)

    def _edit(self, arcs: Arcs) -> None:
        """Edit the graph's rows, after the forests and walks have journalled what they held."""
        changed = distinct(arcs.sources)
        self.forests.record(changed)
        self.walks.record(arcs.sources, arcs.targets)
        self.graph.edit(arcs, changed)

    def background_task(self) -> Callable[[Cancel], None] | None:
        """Return the next piece of work that will make queries faster, or None if there is none.

        Call this as a reader. The task may then run beside queries and updates.
        """
        if task := self.walks.background_task(self.forests.room) or self.forests.background_task():
            return task
        for projected in self.projections.in_use(self):
            if projected.index is not None and (task := projected.index.background_task()):
                return task
            projected.used = False
        return None

    def inherit(self, other: "Index") -> None:
        """Take over the forests, walks and projections of an equal index that has no readers.

        Two indexes are equal if they hold the same version of a graph, on the same node numbers.
        """
        self.forests.inherit(other.forests)
        self.walks.share(other.walks)
        self.projections.inherit(self, other.projections)

    def share(self, other: "Index") -> None:
        """Share the walks and the record of projections' uses of an equal index with readers."""
        self.walks.share(other.walks)
        self.projections.share(other.projections)

    def release(self) -> None:
        """Give back the memory of what queries can make again. Safe at any time."""
        self.forests.clear()
        self.projections.clear()
        self.walks.release()
