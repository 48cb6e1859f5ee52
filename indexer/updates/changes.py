"""One request's changes in the user's node ids, and what is checked without looking at a graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from indexer.errors import InvalidInput
from indexer.graph.edges import MAX_WEIGHT, MIN_WEIGHT, WEIGHT_RULE
from indexer.graph.labels import check_label
from indexer.graph.nodes import NodeId, shown

Edges = Sequence[Sequence[Any]]  # [u, v], or [u, v, weight]

_ID_TYPES = {int, str}


@dataclass(frozen=True)
class Changes:
    """Applied whole or not at all: delete_nodes, delete, insert, add, unlabel and then label."""

    delete: Edges = ()
    insert: Edges = ()
    delete_nodes: Sequence[NodeId] = ()
    add: Edges = ()
    unlabel: Mapping[str, Sequence[NodeId]] = field(default_factory=dict)
    label: Mapping[str, Sequence[NodeId]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """How many edges and nodes are listed."""
        lists = self.delete, self.insert, self.delete_nodes, self.add
        return sum(map(len, (*lists, *self.unlabel.values(), *self.label.values())))

    @property
    def edges_only(self) -> bool:
        return not (self.delete_nodes or self.unlabel or self.label)

    def check(self) -> None:
        _check_nodes("delete_nodes", self.delete_nodes)
        for name, forms in _FORMS.items():
            for place, edge in enumerate(getattr(self, name)):
                if fault := _fault(name, edge, forms):
                    raise InvalidInput(f"{name}[{place}]: {fault}")
        for name, labels in (("unlabel", self.unlabel), ("label", self.label)):
            for label, nodes in labels.items():
                check_label(label, name)
                _check_nodes(f"{name}[{label!r}]", nodes)


_FORMS = {
    "delete": {2: "[u, v]"},
    "insert": {2: "[u, v]", 3: "[u, v, weight]"},
    "add": {2: "[u, v]", 3: "[u, v, amount]"},
}


def _check_nodes(name: str, nodes: Sequence[NodeId]) -> None:
    if not isinstance(nodes, list | tuple):
        raise InvalidInput(f"{name}: give a list of ids, not {shown([nodes])}")
    if odd := [node for node in nodes if type(node) not in _ID_TYPES]:
        raise InvalidInput(f"{name}: an id is an integer or text, not {shown(odd)}")


def _fault(name: str, edge: Sequence[Any], forms: dict[int, str]) -> str | None:
    if len(edge) not in forms or type(edge[0]) not in _ID_TYPES or type(edge[1]) not in _ID_TYPES:
        return f"an edge is {' or '.join(forms.values())}, not [{shown(edge)}]"
    if len(edge) == 2:
        return None
    value, number = edge[2], type(edge[2]) in (int, float)
    if name == "insert" and not (number and (value == 0 or MIN_WEIGHT <= value <= MAX_WEIGHT)):
        return f"edge [{shown(edge[:2])}] weighs {shown([value])}; {WEIGHT_RULE}"
    if name == "add" and not (number and abs(value) <= MAX_WEIGHT):
        return (
            f"edge [{shown(edge[:2])}] has the amount {shown([value])}; "
            f"an amount is a finite number from {-MAX_WEIGHT:g} to {MAX_WEIGHT:g}"
        )
    return None
