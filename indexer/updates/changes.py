"""Holds one request's changes in the user's node ids, and checks what needs no graph."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from indexer.errors import InvalidInput
from indexer.graph.edges import MAX_WEIGHT, MIN_WEIGHT, WEIGHT_RULE
from indexer.graph.labels import check_label
from indexer.graph.nodes import NodeId, shown
from indexer.graph.recency import parse_time

EDGE_FIELDS = "delete", "insert", "add"  # in the order in which they are applied

_ID_TYPES = {int, str}
_NUMBER_TYPES = {int, float}
_FORMS = {
    "delete": {2: "[u, v]", 3: "[u, v, type]"},
    "insert": {2: "[u, v]", 3: "[u, v, weight]", 4: "[u, v, weight, type]"},
    "add": {2: "[u, v]", 3: "[u, v, amount]", 4: "[u, v, amount, type]"},
}


@dataclass(slots=True)
class EdgeColumns:
    """Lists edges as equally long columns."""

    sources: list[NodeId]
    targets: list[NodeId]
    weights: list[float] | None = None  # None means 1 for each
    # None, for the column or for one edge, means the type "", or in `delete` every type.
    types: list[str | None] | None = None

    def __len__(self) -> int:
        return len(self.sources)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        """Yield the edges as rows of the columns that are there."""
        columns = self.sources, self.targets, self.weights, self.types
        return zip(*(column for column in columns if column is not None), strict=True)


Edges = Sequence[Sequence[Any]] | EdgeColumns
NO_EDGES = EdgeColumns([], [])


@dataclass
class Changes:
    """Lists changes that are applied whole or not at all.

    Their order is `delete_nodes`, `delete`, `insert`, `add`, `unlabel` and then `label`.
    """

    delete: Edges = ()
    insert: Edges = ()
    delete_nodes: Sequence[NodeId] = ()
    add: Edges = ()
    unlabel: Mapping[str, Sequence[NodeId]] = field(default_factory=dict)
    label: Mapping[str, Sequence[NodeId]] = field(default_factory=dict)
    time: float | str | None = None  # of the events in `insert` and `add`

    _checked = None

    @property
    def size(self) -> int:
        """How many edges and nodes are listed."""
        size = len(self.delete) + len(self.insert) + len(self.add) + len(self.delete_nodes)
        if self.unlabel or self.label:
            size += sum(map(len, (*self.unlabel.values(), *self.label.values())))
        return size

    def checked(self) -> "CheckedChanges":
        """Return the changes in the form that is planned and logged, or name their first fault."""
        if self._checked is None:
            _check_nodes("delete_nodes", self.delete_nodes)
            for name, labels in (("unlabel", self.unlabel), ("label", self.label)):
                for label, nodes in labels.items():
                    check_label(label, name)
                    _check_nodes(f"{name}[{label!r}]", nodes)
            self._checked = CheckedChanges(
                _checked_edges("delete", self.delete),
                _checked_edges("insert", self.insert),
                self.delete_nodes,
                _checked_edges("add", self.add),
                self.unlabel,
                self.label,
                None if self.time is None else parse_time(self.time),
            )
        return self._checked


class CheckedChanges(Changes):
    """Holds changes that are well formed, with edges in columns and the time in epoch seconds."""

    delete: EdgeColumns
    insert: EdgeColumns
    add: EdgeColumns
    time: float | None

    def checked(self) -> "CheckedChanges":
        return self


def _check_nodes(name: str, nodes: Sequence[NodeId]) -> None:
    if not isinstance(nodes, list | tuple):
        raise InvalidInput(f"{name}: give a list of ids, not {shown([nodes])}")
    if nodes and not _ID_TYPES.issuperset(map(type, nodes)):
        odd = [node for node in nodes if type(node) not in _ID_TYPES]
        raise InvalidInput(f"{name}: an id is an integer or text, not {shown(odd)}")


def _checked_edges(name: str, edges: Edges) -> EdgeColumns:
    """Check whole columns at once, and look at single edges only to describe a fault."""
    if not edges:
        return NO_EDGES
    columns = edges if isinstance(edges, EdgeColumns) else _columns_of(name, edges)
    valid_ids = _ID_TYPES.issuperset(map(type, columns.sources + columns.targets))
    valid_weights = columns.weights is None or _are_valid(name, columns.weights)
    valid_types = columns.types is None or {str, type(None)}.issuperset(map(type, columns.types))
    if not (valid_ids and valid_weights and valid_types):
        _raise_first_fault(name, columns)
    if columns.weights is None:
        return columns
    weights = list(map(float, columns.weights))
    return EdgeColumns(columns.sources, columns.targets, weights, columns.types)


def _columns_of(name: str, rows: Sequence[Sequence[Any]]) -> EdgeColumns:
    forms = _FORMS[name]
    lengths = set(map(len, rows))
    if not lengths <= forms.keys():
        place = next(place for place, row in enumerate(rows) if len(row) not in forms)
        raise InvalidInput(
            f"{name}[{place}]: an edge is {' or '.join(forms.values())}, not [{shown(rows[place])}]"
        )

    columns = EdgeColumns([row[0] for row in rows], [row[1] for row in rows])
    longest = max(lengths)
    if longest > 2 and name != "delete":
        columns.weights = [row[2] if len(row) > 2 else 1.0 for row in rows]
    if longest == max(forms):
        columns.types = [row[-1] if len(row) == longest else None for row in rows]
    return columns


def _are_valid(name: str, weights: list[Any]) -> bool:
    """Return whether these are all weights for `insert`, or all amounts for `add`."""
    if not _NUMBER_TYPES.issuperset(map(type, weights)):
        return False
    if name == "add":
        return all(-MAX_WEIGHT <= amount <= MAX_WEIGHT for amount in weights)
    return all(MIN_WEIGHT <= weight <= MAX_WEIGHT or weight == 0 for weight in weights)


def _raise_first_fault(name: str, columns: EdgeColumns) -> None:
    for place, ends in enumerate(zip(columns.sources, columns.targets, strict=True)):
        weight = columns.weights[place] if columns.weights else 1.0
        edge_type = columns.types[place] if columns.types else None
        if not _ID_TYPES.issuperset(map(type, ends)):
            fault = f"an edge is between two ids, which are integers or text, not [{shown(ends)}]"
        elif edge_type is not None and type(edge_type) is not str:
            fault = f"edge [{shown(ends)}] has the type {shown([edge_type])}; a type is text"
        elif _are_valid(name, [weight]):
            continue
        elif name == "insert":
            fault = f"edge [{shown(ends)}] weighs {shown([weight])}; {WEIGHT_RULE}"
        else:
            fault = (
                f"edge [{shown(ends)}] has the amount {shown([weight])}; "
                f"an amount is a finite number from {-MAX_WEIGHT:g} to {MAX_WEIGHT:g}"
            )
        raise InvalidInput(f"{name}[{place}]: {fault}")
