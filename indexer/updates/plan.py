"""Requests' changes, checked against a graph and put in node numbers. Nothing is changed here."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, TooLarge
from indexer.graph.edges import MAX_WEIGHT, MIN_WEIGHT, WEIGHT_RULE
from indexer.graph.graph import MAX_NODES, Arcs, Graph, distinct
from indexer.graph.labels import MAX_LABELS, Labels, check_count
from indexer.graph.nodes import NodeId, NodeIds, admit, plain_integer, shown
from indexer.graph.rows import check_arcs
from indexer.updates.changes import Changes, Edges

__all__ = ["Changes", "Edges", "Update", "UpdateCounts"]

# What is left of a weight, as a share of it, that counts as rounding: 0.1 + 0.2 − 0.3 is no edge.
# It covers some thousands of additions.
_ROUNDING = 1e-12
_LARGE = 4096  # edges from which they are put in arrays at once, and not while queries wait
_NONE = np.empty(0, np.uint32)

Pair = tuple[int, int]


class UpdateCounts(NamedTuple):
    inserted: int = 0  # edges that were not there
    updated: int = 0  # edges that were there, and had their weight set or added to
    deleted: int = 0  # those of deleted nodes too
    absent: int = 0  # deletes of edges that were not there
    new_nodes: int = 0
    deleted_nodes: int = 0
    absent_nodes: int = 0
    labelled: int = 0  # labels that nodes gained by `label`
    unlabelled: int = 0  # and lost by `unlabel`


class Update:
    """What one request, or several in a row, do to the graph as it is now.

    Requests that share an update end just as they would one by one, node numbers included.
    """

    def __init__(
        self, graph: Graph, ids: NodeIds, labels: Labels, kinds: tuple[str, str] | None
    ) -> None:
        self._graph, self._ids, self._labels, self._kinds = graph, ids, labels, kinds or ()
        self.removed = _NONE  # deleted nodes, ascending
        self.cut: Arcs | None = None  # their arcs
        self.new_nodes: dict[NodeId, int] = {}
        self.unlabel: dict[str, Array] = {}
        self.label: dict[str, Array] = {}
        self.weighted = False  # whether any weight was ever other than 0 or 1
        self.counts = UpdateCounts()  # of the latest request
        self._before: dict[Pair, float] = {}
        self._after: dict[Pair, float] = {}
        self._arcs: Arcs | None = None
        self._requests, self._closed = 0, False

    def takes(self, changes: Changes) -> bool:
        """Only changes to edges share an update, and only once the kind of id is settled."""
        return not self._requests or (changes.edges_only and not self._closed)

    def add(self, changes: Changes) -> UpdateCounts:
        """Add a request that this update `takes`. One that is refused leaves no trace."""
        changes.check()
        counts: Counter[str] = Counter()
        removed, cut = self._deleted_nodes(changes, counts)
        numbers, fresh, amounts = self._number(changes, removed)
        before, after = self._edges(changes, numbers, fresh, amounts, counts)
        unlabel, label = self._relabel(changes, numbers, fresh, removed, counts)
        check_arcs(self._graph.arcs + 2 * (len(self._after) + counts["inserted"]))

        if not self._requests:
            self.removed, self.cut, self.unlabel, self.label = removed, cut, unlabel, label
            self._closed = not changes.edges_only or not self._graph.nodes
        self._requests += 1
        self.new_nodes |= fresh
        self._before |= before
        self._after |= after
        self.weighted |= not {0.0, 1.0}.issuperset(after.values())
        self.counts = UpdateCounts(**counts, new_nodes=len(fresh))
        self._arcs = self._listed() if len(after) > _LARGE else None
        return self.counts

    def arcs(self) -> Arcs | None:
        """The distinct arcs whose weight changes, once the deleted nodes have gone."""
        return self._arcs or self._listed()

    def _listed(self) -> Arcs | None:
        arcs = [(*pair, w) for pair, w in self._after.items() if w != self._before[pair]]
        if not self._graph.directed:
            arcs += [(v, u, weight) for u, v, weight in arcs if u != v]
        if not arcs:
            return None
        sources, targets, weights = zip(*arcs, strict=True)
        return Arcs(np.array(sources, np.uint32), np.array(targets, np.uint32), np.array(weights))

    def kind_labels(self) -> Iterator[tuple[str, Array]]:
        """The labels that new nodes get from the way their ids start."""
        return self._by_kind(self.new_nodes)

    def _by_kind(self, fresh: dict[NodeId, int]) -> Iterator[tuple[str, Array]]:
        for kind in self._kinds:
            if nodes := [n for node, n in fresh.items() if str(node).startswith(f"{kind}:")]:
                yield kind, np.array(nodes, np.uint32)

    def _deleted_nodes(self, changes: Changes, counts: Counter[str]) -> tuple[Array, Arcs | None]:
        if not changes.delete_nodes:
            return _NONE, None
        found = self._ids.lookup(changes.delete_nodes)
        removed = distinct(found[found >= 0]).astype(np.uint32)
        cut = self._graph.arcs_at(removed)
        once = self._graph.directed | (cut.sources <= cut.targets)
        counts["deleted"] = int(np.count_nonzero(once))
        counts["deleted_nodes"], counts["absent_nodes"] = len(removed), len(found) - len(removed)
        return removed, cut if len(cut.sources) else None

    def _number(
        self, changes: Changes, removed: Array
    ) -> tuple[dict[NodeId, int], dict[NodeId, int], list[tuple[NodeId, NodeId, list[float]]]]:
        """Each id's number or −1, the nodes to be made, and each distinct edge's amounts to add."""
        edges = chain(changes.delete, changes.insert, changes.add)
        listed = chain(*changes.unlabel.values(), *changes.label.values())
        named = list(dict.fromkeys(chain((node for edge in edges for node in edge[:2]), listed)))
        found = self._ids.lookup(named)
        if len(removed) and named:
            found[np.isin(found, removed)] = -1
        numbers = dict(zip(named, found.tolist(), strict=True))
        amounts = self._amounts(changes.add)
        if unknown := [node for node, number in numbers.items() if number < 0]:
            for node in unknown if self.new_nodes else ():
                key = plain_integer(node) if self._ids.integer else str(node)
                numbers[node] = -1 if key is None else self.new_nodes.get(key, -1)
            # Taking weight from an edge does not bring back its deleted nodes.
            adding = [edge for edge in amounts if _added(0.0, edge[2])]
            making = chain(
                (node for edge in chain(changes.insert, adding) for node in edge[:2]),
                *(changes.label[name] for name in sorted(changes.label)),  # as the log has them
            )
            fresh = self._fresh([node for node in making if numbers[node] < 0], removed)
            spelt = {str(node): number for node, number in fresh.items()}
            numbers |= {node: spelt[str(node)] for node in unknown if str(node) in spelt}
            return numbers, fresh, amounts
        return numbers, {}, amounts

    def _amounts(self, add: Edges) -> list[tuple[NodeId, NodeId, list[float]]]:
        edges: dict[tuple[str, str], tuple[NodeId, NodeId, list[float]]] = {}
        for u, v, *amount in add:
            ends = str(u), str(v)  # 7 and "7" are one id
            key = ends if self._graph.directed else min(ends, ends[::-1])
            edges.setdefault(key, (u, v, []))[2].append(float(amount[0]) if amount else 1.0)
        return list(edges.values())

    def _fresh(self, nodes: list[NodeId], removed: Array) -> dict[NodeId, int]:
        """The numbers that `NodeIds.add` will give."""
        empty = self._graph.nodes == len(removed)
        integer = False if self._kinds else None if empty else self._ids.integer
        stored = dict.fromkeys(admit(nodes, integer).values())
        first, last = len(self.new_nodes), len(self.new_nodes) + len(stored)
        holes = sorted(self._ids.holes[:last].tolist() + removed[:last].tolist())[:last]
        end = self._graph.n + last - len(holes)
        if end > MAX_NODES:
            raise TooLarge(f"a graph holds at most {MAX_NODES:,} nodes")
        numbers = [*holes, *range(self._graph.n, end)][first:]
        return dict(zip(stored, numbers, strict=True))

    def _edges(
        self,
        changes: Changes,
        numbers: dict[NodeId, int],
        fresh: dict[NodeId, int],
        amounts: list[tuple[NodeId, NodeId, list[float]]],
        counts: Counter[str],
    ) -> tuple[dict[Pair, float], dict[Pair, float]]:
        """The weights before, of edges not met yet; and after, of all that this request names."""
        if not (rows := [*changes.delete, *changes.insert, *amounts]):
            return {}, {}
        pairs = [(numbers[row[0]], numbers[row[1]]) for row in rows]
        if not self._graph.directed:
            pairs = [(u, v) if u <= v else (v, u) for u, v in pairs]
        before = {pair: 0.0 for pair in pairs if pair not in self._after}
        # A new node may have the number of one whose edges are still there.
        edgeless, n = {-1, *fresh.values()}, self._graph.n
        if known := [p for p in before if edgeless.isdisjoint(p) and p[0] < n and p[1] < n]:
            sources, targets = np.array(known, np.uint32).T.copy()
            before.update(
                zip(known, self._graph.weights_of(sources, targets).tolist(), strict=True)
            )

        after = {pair: self._after.get(pair, 0.0) for pair in pairs} | before
        inserts, additions = len(changes.delete), len(rows) - len(amounts)
        for place, (pair, row) in enumerate(zip(pairs, rows, strict=True)):
            old = after[pair]
            if place < inserts:
                new = 0.0
            elif place < additions:
                new = float(row[2]) if len(row) == 3 else 1.0
            elif (new := _added(old, row[2])) > max(MAX_WEIGHT, old):
                raise InvalidInput(
                    f"add: edge [{shown(row[:2])}] would weigh {new:g}; {WEIGHT_RULE}"
                )
            kind = ("updated" if old else "inserted") if new else ("deleted" if old else "absent")
            counts[kind] += 1
            after[pair] = new
        return before, after

    def _relabel(
        self,
        changes: Changes,
        numbers: dict[NodeId, int],
        fresh: dict[NodeId, int],
        removed: Array,
        counts: Counter[str],
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The distinct nodes that lose and that gain each label."""
        if not changes.unlabel and not changes.label:
            return {}, {}
        labels, new, by_kind = self._labels, set(fresh.values()), dict(self._by_kind(fresh))

        def holders(name: str, nodes: set[int]) -> int:
            born = nodes.intersection(by_kind.get(name, _NONE).tolist())
            return labels.held(name, _sorted(nodes - new)) + len(born)

        losing, gaining = (
            {name: {numbers[node] for node in nodes} - {-1} for name, nodes in listed.items()}
            for listed in (changes.unlabel, changes.label)
        )
        counts["unlabelled"] = sum(holders(*item) for item in losing.items())
        for name, nodes in gaining.items():
            counts["labelled"] += len(nodes) - holders(name, nodes - losing.get(name, set()))

        # The two kinds always count, since any new node may bring one back.
        sure, sizes = {*self._kinds, *filter(gaining.get, gaining)}, labels.counts()
        if len(sure | sizes.keys()) > MAX_LABELS:
            gone = set(removed.tolist())
            for name, size in sizes.items():
                if size > labels.held(name, _sorted(losing.get(name, set()) - new | gone)):
                    sure.add(name)
            check_count(len(sure))
        unlabel, label = ({k: _sorted(v) for k, v in side.items()} for side in (losing, gaining))
        return unlabel, label


def _sorted(nodes: set[int]) -> Array:
    return np.array(sorted(nodes), np.uint32)


def _added(weight: float, amounts: list[float]) -> float:
    """The amounts add up first, so their order does not matter."""
    total = math.fsum([weight, *amounts])
    taken = -sum(amount for amount in amounts if amount < 0)
    return total if total >= max(_ROUNDING * taken, MIN_WEIGHT) else 0.0
