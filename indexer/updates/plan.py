"""Checks a group of requests against an index, and works out their effect in node numbers.

Planning only reads the index, so it runs beside queries, and a request that it refuses leaves no
trace. Requests that are planned together end just as they would one by one, node numbers included.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, TooLarge
from indexer.graph.edge_types import MAX_TYPES, EdgeTypes, check_type_names
from indexer.graph.edges import WEIGHT_RULE
from indexer.graph.graph import MAX_NODES, Arcs, distinct
from indexer.graph.labels import MAX_LABELS, check_count
from indexer.graph.nodes import NodeId, admit, shown
from indexer.graph.recency import Recency, check_time, decay
from indexer.graph.rows import check_arcs
from indexer.updates.bipartite import with_prefixes
from indexer.updates.changes import EDGE_FIELDS, Changes, CheckedChanges, EdgeColumns
from indexer.updates.merge import EVERY_TYPE, Lines, MergedEdges, WeightTooLarge

if TYPE_CHECKING:
    from indexer.index import Index

__all__ = ["Changes", "Update", "UpdateCounts", "plan_group", "resolve"]

# Past this many edges and nodes a group takes no more requests. That keeps queries out for a few
# milliseconds at most, and a large request goes alone, so that no other fails for its size.
MAX_GROUP_SIZE = 4096
_SCRATCH_PER_ARC = 64  # bytes of the sorted copies that applying makes
_NO_NODES = np.empty(0, np.uint32)
_NO_NUMBERS = np.empty(0, np.int64)


class UpdateCounts(NamedTuple):
    """Counts what one request did. Edges of different types count separately."""

    inserted: int = 0  # edges that were not there
    updated: int = 0  # edges that were there, and had their weight set or added to
    deleted: int = 0  # those of deleted nodes too
    absent: int = 0  # deletes of edges that were not there
    new_nodes: int = 0
    deleted_nodes: int = 0
    absent_nodes: int = 0
    labelled: int = 0  # labels that nodes gained by `label`
    unlabelled: int = 0  # and lost by `unlabel`


@dataclass
class Update:
    """Says what a group of requests does. It applies to any index equal to the one planned on.

    Nodes are uint32 numbers, and the fields are applied in this order.
    """

    removed: Array  # the deleted nodes, ascending
    removed_arcs: Arcs | None = None
    recency: Recency | None = None  # as it is afterwards
    shrink: float = 1.0  # multiplies all stored weights; 1 unless the half-life's origin moves
    new_ids: Sequence[NodeId] = ()
    new_nodes: Array = field(default_factory=_NO_NODES.view)  # the numbers that they will get
    new_types: Sequence[str] = ()
    weighted: bool = False  # whether the graph needs weights
    arcs: Arcs | None = None  # those whose weight changes, once for each type
    arc_types: Array = field(default_factory=_NO_NODES.view)
    kind_labels: dict[str, Array] = field(default_factory=dict)  # of a bipartite graph's new nodes
    unlabel: dict[str, Array] = field(default_factory=dict)
    label: dict[str, Array] = field(default_factory=dict)

    request_counts: list[UpdateCounts] = field(default_factory=list)
    nbytes: int = 0  # the most memory that applying takes

    @property
    def counts(self) -> UpdateCounts:
        """The counts of the last request, which is often the only one."""
        return self.request_counts[-1]


def resolve(index: "Index", changes: Changes, arrival: float) -> CheckedChanges:
    """Return a new request as it is logged: checked, with its ids in full and with its time.

    All that depends on the clock, or on a guess at what the caller meant, is settled here. So
    replaying the log needs neither.
    """
    checked = changes.checked()
    if index.kinds:
        checked = with_prefixes(checked, index.ids, index.kinds)
    if checked.time is not None:
        if index.recency is None:
            raise InvalidInput("time: this graph has no half-life; create it with one to use times")
        check_time(checked.time, index.recency.half_life)
    elif index.recency and (checked.insert or checked.add):
        checked = replace(checked, time=arrival)
    return checked


def plan_group(index: "Index", requests: Iterable[CheckedChanges]) -> Update:
    """Plan the first request, and as many of the next as can share its update.

    `request_counts` tells how many that was. If any of them is refused, its error is raised.
    """
    return _Planner(index, requests).plan()


class _Planner:
    """Fills in one Update, step by step."""

    def __init__(self, index: "Index", requests: Iterable[CheckedChanges]) -> None:
        self._index = index
        self._update = Update(_NO_NODES, recency=index.recency)
        self._requests: list[CheckedChanges] = []
        self._factors: list[float] = []  # with a half-life: for each request's weights
        self._unknown: list[NodeId] = []  # the distinct ids that have provisional numbers
        self._take_group(requests)
        self._first = self._requests[0]

    def plan(self) -> Update:
        """Return the group's update. Only its first request can delete nodes or change labels."""
        index, update = self._index, self._update
        deleted_edges = self._remove_nodes() if self._first.delete_nodes else 0
        lines, labelled = self._number_lines()
        merged = self._merge(lines)
        numbers = self._create_nodes(merged, labelled)

        arcs, update.arc_types = merged.arcs(numbers)
        update.arcs = arcs if len(arcs.sources) else None
        update.weighted = merged.weighted or bool(update.new_types)
        check_arcs((index.types or index.graph).arcs + len(arcs.sources))

        update.request_counts = [UpdateCounts(*counts) for counts in merged.counts]
        if self._first.delete_nodes:
            counts = update.request_counts[0]
            update.request_counts[0] = counts._replace(
                deleted=counts.deleted + deleted_edges,
                deleted_nodes=len(update.removed),
                absent_nodes=len(self._first.delete_nodes) - len(update.removed),
            )
        if self._first.unlabel or self._first.label:
            self._relabel(labelled, numbers)
        update.nbytes = self._memory(arcs)
        return update

    def _take_group(self, requests: Iterable[CheckedChanges]) -> None:
        """Choose the requests that share this update, and work out their decay factors.

        An update deletes nodes and moves the half-life's origin before it edits any edge, so a
        request that does either must come first. One that changes labels goes alone.
        """
        update = self._update
        size = 0
        for request in requests:
            size += request.size
            has_labels = request.unlabel or request.label
            is_first = not self._requests
            if not is_first and (has_labels or request.delete_nodes or size > MAX_GROUP_SIZE):
                return
            if update.recency and request.time is not None and (request.insert or request.add):
                recency, shrink = update.recency.advance(request.time)
                if shrink != 1:
                    if not is_first:
                        return
                    update.shrink = shrink
                update.recency = recency
                self._factors.append(recency.factor(request.time))
            elif update.recency:
                self._factors.append(1.0)
            self._requests.append(request)
            # The first ids of an empty graph decide whether all its ids are integers.
            if is_first and (has_labels or self._index.graph.nodes <= len(request.delete_nodes)):
                return

    def _remove_nodes(self) -> int:
        """Plan the deletion of nodes, and return how many edges go with them."""
        index, update = self._index, self._update
        found = index.ids.lookup(self._first.delete_nodes)
        update.removed = distinct(found[found >= 0]).astype(np.uint32)
        arcs = index.graph.arcs_at(update.removed)
        if not len(arcs.sources):
            return 0
        update.removed_arcs = arcs
        if index.types:
            arcs, _ = index.types.of_pairs(arcs.sources, arcs.targets)
        if index.graph.directed:
            return len(arcs.sources)
        return int(np.count_nonzero(arcs.sources <= arcs.targets))

    def _number_lines(self) -> tuple[Lines, Array]:
        """Return all listed edges by node number, and the nodes in `unlabel` and `label`."""
        sources: list[NodeId] = []
        targets: list[NodeId] = []
        lengths = []
        listed = []  # each section that is not empty: its name, its first line and its edges
        for request in self._requests:
            sections = request.delete, request.insert, request.add
            for name, edges in zip(EDGE_FIELDS, sections, strict=True):
                lengths.append(len(edges.sources))
                if edges.sources:
                    listed.append((name, len(sources), edges))
                    sources += edges.sources
                    targets += edges.targets

        first = self._first
        labelled = chain(
            *first.unlabel.values(), *map(first.label.__getitem__, sorted(first.label))
        )
        numbers = self._numbers_of([*sources, *targets, *labelled])
        count = len(sources)
        section_lengths = np.array(lengths, np.int64).reshape(-1, 3)
        types, weights = self._types_and_weights(listed, count)
        if self._factors:
            decay(weights, np.repeat(self._factors, section_lengths.sum(axis=1)))
        lines = Lines(numbers[:count], numbers[count : 2 * count], types, weights, section_lengths)
        return lines, numbers[2 * count :]

    def _numbers_of(self, nodes: list[NodeId]) -> Array:
        """Return the ids' numbers. Unknown and deleted ids get provisional ones."""
        numbers = self._index.ids.lookup(nodes)
        removed = self._update.removed
        if len(removed) and nodes:
            nearest = removed.take(removed.searchsorted(numbers), mode="clip")
            numbers[nearest == numbers] = -1
        (places,) = (numbers < 0).nonzero()
        if len(places):
            unknown = [nodes[place] for place in places.tolist()]
            if len(set(map(type, unknown))) > 1:
                unknown = list(map(str, unknown))  # 7 and "7" are one id
            self._unknown = list(dict.fromkeys(unknown))
            n = self._index.graph.n
            provisional = dict(zip(self._unknown, range(n, n + len(self._unknown)), strict=True))
            numbers[places] = list(map(provisional.__getitem__, unknown))
        return numbers

    def _types_and_weights(
        self, listed: list[tuple[str, int, EdgeColumns]], count: int
    ) -> tuple[Array, Array]:
        """Return the type number and the weight of each listed edge. A deletion weighs 0."""
        types = np.zeros(count, np.int64)
        weights = np.empty(count)
        weights.fill(1)
        type_numbers = self._number_types(listed)
        for name, first, edges in listed:
            part = slice(first, first + len(edges.sources))
            if name == "delete":
                weights[part] = 0
                # No edge has the type MAX_TYPES, so deleting an unknown type finds nothing.
                types[part] = [
                    EVERY_TYPE if each is None else type_numbers.get(each, MAX_TYPES)
                    for each in edges.types or [None]
                ]
                continue
            if edges.weights:
                weights[part] = edges.weights
            if edges.types:
                types[part] = [type_numbers[each or ""] for each in edges.types]
        return types, weights

    def _number_types(self, listed: list[tuple[str, int, EdgeColumns]]) -> dict[str, int]:
        """Return every type's number. New types are numbered as they first appear."""
        known = self._index.types.numbers if self._index.types else {"": 0}
        named = [edges.types for name, _, edges in listed if edges.types and name != "delete"]
        if not named:
            return known
        new = [name for name in dict.fromkeys(chain(*named)) if name and name not in known]
        if not new:
            return known
        check_type_names([*known, *new])
        self._update.new_types = new
        return known | {name: number for number, name in enumerate(new, len(known))}

    def _merge(self, lines: Lines) -> MergedEdges:
        index = self._index
        try:
            return MergedEdges(
                lines, index.graph, index.types, len(self._unknown), self._update.shrink
            )
        except WeightTooLarge as error:
            listed = [
                (name, edge[:2])
                for request in self._requests
                for name in EDGE_FIELDS
                for edge in getattr(request, name)
            ]
            name, ends = listed[error.line]
            raise InvalidInput(
                f"{name}: edge [{shown(ends)}] would weigh {error.weight:g}; {WEIGHT_RULE}"
            ) from None

    def _create_nodes(self, merged: MergedEdges, labelled: Array) -> Array:
        """Plan the new nodes, and return the final number of each provisional one, or −1."""
        if not self._unknown:
            return _NO_NUMBERS
        index, update = self._index, self._update
        n = index.graph.n
        (created,) = (merged.creation_order >= 0).nonzero()
        created = created[merged.creation_order[created].argsort()]
        if self._first.label:
            gaining = labelled[sum(map(len, self._first.unlabel.values())) :]
            in_order = dict.fromkeys([*created.tolist(), *(gaining[gaining >= n] - n).tolist()])
            created = np.array(list(in_order), np.int64)

        integer: bool | None = index.ids.integer
        if index.kinds:
            integer = False
        elif index.graph.nodes == len(update.removed):
            integer = None
        update.new_ids = admit([self._unknown[place] for place in created.tolist()], integer)
        update.new_nodes = index.ids.next_numbers(len(created), update.removed)
        if len(created) and update.new_nodes[-1] >= MAX_NODES:
            raise TooLarge(f"a graph holds at most {MAX_NODES:,} nodes")
        for kind in index.kinds or ():
            prefix = f"{kind}:"
            is_of_kind = [str(node).startswith(prefix) for node in update.new_ids]
            if any(is_of_kind):
                update.kind_labels[kind] = update.new_nodes[is_of_kind]

        numbers = np.full(len(self._unknown), -1)
        numbers[created] = update.new_nodes
        return numbers

    def _relabel(self, labelled: Array, numbers: Array) -> None:
        """Plan the labels of a request that is alone in its group, and count them."""
        index, update, request = self._index, self._update, self._first
        is_provisional = labelled >= index.graph.n
        labelled[is_provisional] = numbers[labelled[is_provisional] - index.graph.n]
        end = 0
        for planned, given, names in (
            (update.unlabel, request.unlabel, request.unlabel),
            (update.label, request.label, sorted(request.label)),
        ):
            for name in names:
                nodes = labelled[end : end + len(given[name])]
                end += len(nodes)
                if len(existing := nodes[nodes >= 0]):
                    planned[name] = distinct(existing).astype(np.uint32)

        lost = sum(self._holders(name, nodes) for name, nodes in update.unlabel.items())
        gained = 0
        for name, nodes in update.label.items():
            gained += len(nodes) - self._holders(name, _without(nodes, update.unlabel.get(name)))
        update.request_counts[0] = update.counts._replace(
            new_nodes=len(update.new_ids), labelled=gained, unlabelled=lost
        )
        self._check_label_count()

    def _holders(self, name: str, nodes: Array) -> int:
        """Count those of `nodes` that have a label once the new nodes have been created."""
        update = self._update
        old_holders = self._index.labels.held(name, _without(nodes, update.new_nodes))
        return old_holders + len(nodes) - len(_without(nodes, update.kind_labels.get(name)))

    def _check_label_count(self) -> None:
        """Refuse the update if it would leave the graph with more than MAX_LABELS labels."""
        index, update = self._index, self._update
        # The two kinds always count, since any new node may bring one back.
        remaining = {*(index.kinds or ()), *update.label}
        sizes = index.labels.counts()
        if len(remaining | sizes.keys()) <= MAX_LABELS:
            return
        for name, size in sizes.items():
            unlabelled = _without(update.unlabel.get(name, _NO_NODES), update.new_nodes)
            if size > index.labels.held(name, np.concatenate([unlabelled, update.removed])):
                remaining.add(name)
        check_count(len(remaining))

    def _memory(self, arcs: Arcs) -> int:
        """Return the most memory that applying the update takes, beyond what the index has now."""
        index, update = self._index, self._update
        graph, types = index.graph, index.types
        sources, targets = arcs.sources, arcs.targets
        if update.removed_arcs:
            sources = np.concatenate([sources, update.removed_arcs.sources])
            targets = np.concatenate([targets, update.removed_arcs.targets])
        n = max(graph.n, int(update.new_nodes[-1]) + 1) if update.new_ids else graph.n

        needed = _SCRATCH_PER_ARC * len(sources)
        needed += graph.edit_bytes(sources, targets, n, update.weighted)
        if types:
            needed += types.edit_bytes(sources, n)
        elif update.new_types:
            needed += EdgeTypes.first_bytes(graph, len(sources))
        if update.shrink != 1:
            needed += graph.reweight_bytes() + (types.reweight_bytes(n) if types else 0)
        if update.new_ids:
            needed += index.ids.add_bytes(update.new_ids)
        if update.new_ids or update.label:
            needed += index.labels.reserve_bytes(n, {*update.kind_labels, *update.label})
        return needed


def _without(nodes: Array, others: Array | None) -> Array:
    """Return the nodes that are not among `others`, which ascend."""
    if others is None or not len(others):
        return nodes
    return nodes[others.take(others.searchsorted(nodes), mode="clip") != nodes]
