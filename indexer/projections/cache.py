"""Caches the projections that queries use, and keeps them in step with their parent.

An update only adds a note to each projection, so writers pay next to nothing. The next query on a
projection first applies its notes. No other query can be reading the projection then, because an
update has the parent to itself and every query since has had to pass the same lock.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.compiler.kernel import Array
from indexer.graph.edge_types import TYPE_BITS
from indexer.graph.graph import Arcs, distinct
from indexer.graph.rows import grown
from indexer.lru import LRU
from indexer.projections.deriving import Room, Source, derive_graph, projected_arcs
from indexer.projections.projection import Projection

if TYPE_CHECKING:
    from indexer.index import Index
    from indexer.updates.plan import Update

# Projections may take as much memory as forests may, and each is charged whole sixteenths of that.
# Those that were asked for only once have a smaller cache of their own, so that a stream of new
# factors cannot evict the projections that other callers keep using.
_SHARES = 16
_FIRST_USE_SHARES = 4
_REMEMBERED = 1024  # projections whose use is remembered, though they may be gone
# Once an eighth of the parent's arcs have changed, deriving afresh costs no more than editing.
_CHANGED_SHARE = 8
_LEAST_CHANGED = 4096
_NOTE_ARCS = 32  # a note costs about as much as this many arcs, whatever it holds
_ALL_NODES = np.empty(0, bool)


def _unlimited(size: int, cancel: Cancel) -> AbstractContextManager[object]:
    return nullcontext()


class Projected:
    """Holds one projection's index, and the parent's updates that it has yet to apply."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection
        self.index: Index | None = None  # None until it is derived, or after too many changes
        self.engine: Any = None  # the query layer's state for `index`, which is dropped with it
        self.lock = threading.Lock()
        self.nbytes = 0  # of the index's rows
        self.shares = 1  # of the cache's budget
        self.used = False  # set by each query, and cleared when it has no background work left
        self._notes: list[Update] = []
        self._room_for_notes = 0  # in arcs
        self._factors = np.empty(0)

    @property
    def is_current(self) -> bool:
        """Whether a query may read the index without taking `lock`."""
        return not self._notes and self.index is not None

    def note(self, update: "Update", size: int) -> None:
        """Remember an update of the parent, or drop the index if too much has changed."""
        if self.index is None:
            return
        self._notes.append(update)
        self._room_for_notes -= size
        if update.shrink != 1 or self._room_for_notes < 0:  # shrinking changes every weight
            self._drop()

    def catch_up(self, parent: "Index") -> bool:
        """Apply the parent's pending updates. The caller must hold `lock`.

        Returns False if there is no index, in which case it has to be derived.
        """
        index = self.index
        if index is not None and self._notes:
            self.index = None  # an error halfway must not leave a wrong index behind
            if self._apply_notes(index, parent):
                self._hold(index, parent)
            else:
                self._drop()
        return self.index is not None

    def derive(self, parent: "Index", room: Room, cancel: Cancel) -> None:
        """Make the index from the parent as it is now. The caller must hold `lock`."""
        self._drop()
        scope = None
        if self.projection.removes_nodes:
            scope = np.zeros(parent.graph.capacity, bool)
            nodes = parent.ids.alive()
            scope[nodes] = self.projection.admits(parent.labels, nodes)
        source = self._source(parent, scope)
        graph = derive_graph(parent.graph, source, self.projection.direction, room, cancel)
        self._hold(parent.with_graph(graph, scope), parent)

    def move_to(self, parent: "Index") -> None:
        """Switch to the ids and labels of another copy of the parent, at the same version."""
        self._factors = np.empty(0)
        if self.index is not None:
            self.index.ids = parent.ids
            self.index.labels = parent.labels

    def _hold(self, index: "Index", parent: "Index") -> None:
        index.graph.weight_scale = parent.graph.weight_scale
        self.index = index
        self.nbytes = index.graph.nbytes
        self._room_for_notes = _most_changes(parent)
        self._notes = []

    def _drop(self) -> None:
        self.index = self.engine = None
        self.nbytes = 0
        self._notes = []

    def _source(self, parent: "Index", scope: Array | None) -> Source:
        types = parent.types if self.projection.weighs_types else None
        names = types.names if types else [""]
        if len(self._factors) != len(names):  # types are only ever added
            self._factors = self.projection.factors(names)
        scope = _ALL_NODES if scope is None else scope
        if types:
            return Source(types.rows, TYPE_BITS, self._factors, scope)
        return Source(parent.graph.out, 0, self._factors, scope)

    def _apply_notes(self, index: "Index", parent: "Index") -> bool:
        """Edit the index, and return False if it should be derived afresh instead."""
        edited = [arcs for update in self._notes for arcs in _edited_arcs(update)]
        moved = self._follow_nodes(index, parent)
        if len(moved):
            edges = parent.graph.out.span[moved, 1].sum() + parent.graph.into.span[moved, 1].sum()
            if edges > _most_changes(parent):
                return False
            edited.append(parent.graph.arcs_at(moved))
        if not edited:
            return True

        owners = np.concatenate([arcs.sources for arcs in edited])
        others = np.concatenate([arcs.targets for arcs in edited])
        source = self._source(parent, index.scope)
        arcs = projected_arcs(source, self.projection.direction, owners, others)
        changed = arcs.weights != index.graph.weights_of(arcs.sources, arcs.targets)
        if not changed.any():  # the projection's walks and cached solutions are still right
            return True
        arcs = Arcs._make(column[changed] for column in arcs)
        if not index.graph.weighted and np.any((arcs.weights != 0) & (arcs.weights != 1)):
            return False  # weights for every arc take memory that only deriving reserves
        index.set_arcs(arcs)
        return True

    def _follow_nodes(self, index: "Index", parent: "Index") -> Array:
        """Bring the projection's set of nodes up to date with new, deleted and relabelled ones.

        Returns the nodes that entered or left its `scope`. Their arcs have yet to be edited.
        """
        touched = [nodes for each in self._notes for nodes in (each.new_nodes, each.removed)]
        renumbered = any(map(len, touched))
        if index.scope is None:
            if renumbered:
                index.follow_nodes()
            return np.empty(0, np.uint32)

        projection = self.projection
        for update in self._notes:
            for label, nodes in (*update.unlabel.items(), *update.label.items()):
                if label in projection.avoid_labels or label in (projection.within_labels or ()):
                    touched.append(nodes)
        nodes = distinct(np.concatenate(touched))
        if not len(nodes):
            return nodes
        if len(index.scope) < parent.graph.n:
            index.scope = grown(index.scope, parent.graph.capacity)
        inside = projection.admits(parent.labels, nodes) & ~np.isin(nodes, parent.ids.holes)
        moved = nodes[inside != index.scope[nodes]]
        index.scope[nodes] = inside
        if renumbered or len(moved):
            index.follow_nodes()
        return moved


def _edited_arcs(update: "Update") -> list[Arcs]:
    return [arcs for arcs in (update.removed_arcs, update.arcs) if arcs]


def _most_changes(parent: "Index") -> int:
    return max(parent.graph.arcs // _CHANGED_SHARE, _LEAST_CHANGED)


def _new_cache(shares: int) -> LRU[Projection, Projected]:
    # A projection may fill a cache but not overflow it, or it would be derived for every query.
    return LRU(shares, lambda projected: min(projected.shares, shares))


class ProjectionCache:
    """Holds an index's projections. Many readers of that index may use it at once.

    It has no reference to the index, so an index that is replaced is freed at once.
    """

    def __init__(self) -> None:
        self.room: Room = _unlimited
        self._reused: LRU[Projection, Projected] = _new_cache(_SHARES)
        self._first_use: LRU[Projection, Projected] = _new_cache(_FIRST_USE_SHARES)
        self._seen: LRU[int, bool] = LRU(_REMEMBERED)  # by hash, since factors can be many
        self._lock = threading.Lock()
        # Each cache derives one projection at a time. Many at once would fill the cores and the
        # memory budget, and each would wait for memory that the others hold.
        self._deriving = {reused: threading.Lock() for reused in (False, True)}

    @property
    def nbytes(self) -> int:
        """The memory that the projections take, with their forests and walks."""
        indexes = filter(None, (projected.index for projected in self._all()))
        return sum(each.graph.nbytes + each.forests.nbytes + each.walks.nbytes for each in indexes)

    def get(self, parent: "Index", projection: Projection, cancel: Cancel = NEVER) -> Projected:
        """Return a projection whose index is up to date. Queries that want it share the work."""
        projected = self._reused.get(projection) or self._admit(projection)
        projected.used = True
        if not projected.is_current:
            with cancel.holding(projected.lock):
                if not projected.catch_up(parent):
                    with cancel.holding(self._deriving[projection in self._reused]):
                        projected.derive(parent, self.room, cancel)
            self._charge(parent, projected)
        return projected

    def has_seen(self, projection: Projection) -> bool:
        """Return whether a projection has been asked for lately."""
        return hash(projection) in self._seen

    def in_use(self, parent: "Index") -> Iterator[Projected]:
        """Update and yield the projections that queries keep using, for background work."""
        for _, projected in self._reused.items():
            if projected.used and projected.lock.acquire(blocking=False):
                try:
                    current = projected.catch_up(parent)
                finally:
                    projected.lock.release()
                if current:
                    yield projected

    def note(self, update: "Update") -> None:
        """Tell every projection of an update that was applied. Nobody may be reading the parent."""
        if not (self._reused or self._first_use):
            return
        nodes = update.new_nodes, update.removed, *update.unlabel.values(), *update.label.values()
        size = _NOTE_ARCS + sum(map(len, nodes))
        size += sum(len(arcs.sources) for arcs in _edited_arcs(update))
        for projected in self._all():
            projected.note(update, size)

    def inherit(self, parent: "Index", other: "ProjectionCache") -> None:
        """Take over the projections of an equal index, which nobody is reading."""
        self.share(other)
        with other._lock:
            self._reused = other._reused
            other._reused = _new_cache(_SHARES)
        for projected in self._all():
            projected.move_to(parent)

    def share(self, other: "ProjectionCache") -> None:
        """Take over the record of past uses from an equal index, which may still have readers.

        No projection moves. The other cache drops those that were used only once. It keeps the
        rest, since its index may be brought up to date and serve again.
        """
        self._seen = other._seen
        self._deriving = other._deriving
        self._first_use.resize(_FIRST_USE_SHARES)
        other._first_use.resize(0)

    def clear(self) -> None:
        """Free every projection. Queries keep the ones that they are reading."""
        with self._lock:
            self._reused.clear()
            self._first_use.clear()

    def _all(self) -> list[Projected]:
        return [each for cache in (self._reused, self._first_use) for _, each in cache.items()]

    def _admit(self, projection: Projection) -> Projected:
        """Put a projection in the cache for first uses, or from its second use in the other."""
        with self._lock:
            projected = self._reused.get(projection) or self._first_use.pop(projection)
            projected = projected or Projected(projection)
            cache = self._reused if self._seen.get(hash(projection)) else self._first_use
            cache.put(projection, projected)
            self._seen.put(hash(projection), True)
            return projected

    def _charge(self, parent: "Index", projected: Projected) -> None:
        """Count a projection's size against the budget, which may evict others."""
        shares = math.ceil(_SHARES * projected.nbytes / max(parent.forests.budget, 1))
        if shares > projected.shares:
            with self._lock:
                projected.shares = shares
                for cache in (self._reused, self._first_use):
                    if cache.peek(projected.projection) is projected:
                        cache.put(projected.projection, projected)
