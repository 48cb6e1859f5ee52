"""This module builds tables and graphs from dictionaries, for JSON and the graph formats."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import shown
from storage.edgefiles import collect, matrices
from storage.edgefiles.columns import names
from storage.edgefiles.columns.roles import ColumnChooser
from storage.edgefiles.escapes import compose
from storage.edgefiles.labels import with_prefix
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Chunk,
    InputTable,
    Locator,
    row_locator,
)

Attributes = dict[Any, Any]
ObjectChunk = tuple[list[Attributes], Locator]


class ObjectTable(InputTable):
    """This table has a row for each dictionary and a column for each key.

    If the keys are 0, 1 and so on, the table has no header.
    """

    def __init__(self, batches: Iterable[ObjectChunk], of_nodes: bool = False) -> None:
        batches = (batch for batch in batches if batch[0])
        self._of_nodes = of_nodes
        if (first := next(batches, None)) is None:
            raise InvalidInput("the file has no edges")
        self._batches = chain([first], batches)
        self._keys = list(dict.fromkeys(chain.from_iterable(first[0])))[:MAX_COLUMNS]
        if self._keys != list(range(len(self._keys))):
            self.names = list(map(str, self._keys))
            self.by_name = True
        top = first[0][:SAMPLE_ROWS]
        self.sample = [
            ["" if row.get(key) is None else str(row[key])[:200] for row in top]
            for key in self._keys
        ]

    def normalize_id(self, node: str) -> str:
        """Compose an id's accents, as is done for text files."""
        return compose(node)

    def chunks(self, needed: list[int], optional: list[int]) -> Iterator[Chunk]:
        """Yield the values of these keys. A node with a list of labels becomes several rows."""
        for rows, locate in self._batches:
            for key in set().union(*rows).difference(self._keys):
                if names.fits(str(key), names.WEIGHTS[0]):
                    raise InvalidInput(f"{locate(0)}: only from here on do rows have a {key!r}")
            for key in (self._keys[at] for at in optional if self._of_nodes):
                rows = [row | {key: label} for row in rows for label in _as_list(row.get(key))]
            cells = {at: [row.get(self._keys[at]) for row in rows] for at in needed + optional}
            yield {at: _column(values, locate) for at, values in cells.items()}, locate


def _as_list(value: object) -> list[Any]:
    return (value or [None]) if isinstance(value, list) else [value]


def _column(values: list[Any], locate: Locator) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if not kinds <= {str, int, float, bool}:
        row = next(at for at, v in enumerate(values) if not isinstance(v, str | int | float | None))
        raise InvalidInput(f"{locate(row)}: {shown([values[row]])} is neither text nor a number")
    if kinds == {bool}:
        return pa.array(values, pa.bool_())
    if kinds <= {int, float} and all(abs(v) < 2**53 for v in values if type(v) is int):
        return pa.array(values, pa.float64() if float in kinds else pa.int64())
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def graph_from_objects(
    nodes: dict[Any, Attributes],
    edges: list[Attributes],
    directed: bool,
    context: ReadContext,
    called: Iterable[str] = (),
) -> EdgeList:
    """Build a graph from the attributes of its nodes and edges, and apply the flags.

    Each edge has a `source` and a `target`, which are keys of `nodes`. A node's id is that key, or
    else the first attribute in `called` whose value differs for every node.
    """
    options = context.options
    ids = _ids(nodes, called, context)
    sides = [node.get("bipartite") for node in nodes.values()]
    if options.kinds and all(side in (0, 1) for side in sides):
        for key, side in zip(nodes, sides, strict=True):
            kind = options.kinds[1] if side == 1 else options.kinds[0]
            ids[key] = with_prefix(kind, ids[key], options.kinds, context.report)
    graph = EdgeList()
    listed = set(map(str, nodes))
    unlisted = {e[end] for e in edges for end in ("source", "target") if str(e[end]) not in listed}
    if nodes and unlisted:
        context.report.warnings.append(
            f"edges name {shown([*unlisted])}, which the list of nodes lacks"
        )
    if edges:
        ends = ({end: ids.get(e[end], e[end]) for end in ("source", "target")} for e in edges)
        rows = [pair | edge | pair for pair, edge in zip(ends, edges, strict=True)]
        table = ObjectTable([(rows, row_locator(0, "edge"))])
        table.ends = (0, 1)
        table.weights_default = True
        graph = collect.edges_from_rows(ColumnChooser(table, context), context)
    label = None if options.label_column in (None, "none") else options.label_column
    if label and not any(label in node for node in nodes.values()):
        raise _no_attribute("--label-column", label, nodes)
    if nodes:
        rows = [{"id": ids[key], "label": node.get(label)} for key, node in nodes.items()]
        table = ObjectTable([(rows, row_locator(0, "node"))], of_nodes=True)
        plain = replace(context, options=replace(options, id_column=None, label_column=None))
        graph = collect.with_nodes(graph, table, plain)
    return matrices.apply_graph_flags(replace(graph, directed=directed and graph.directed), context)


def _ids(
    nodes: dict[Any, Attributes], called: Iterable[str], context: ReadContext
) -> dict[Any, Any]:
    """Map each node's key to its id."""
    asked = context.options.id_column
    if asked is not None:
        called = [] if asked == "id" else [asked]
    for name in called:
        found = [node.get(name) for node in nodes.values()]
        usable = all(isinstance(value, str | int) and value != "" for value in found)
        if nodes and usable and len(set(map(str, found))) == len(found):
            context.report.format.append(f"ids from the attribute {quoted(name)}")
            return dict(zip(nodes, found, strict=True))
        if asked and not any(found):
            raise _no_attribute("--id-column", name, nodes)
        if asked:
            raise InvalidInput(f"--id-column: {quoted(name)} does not tell all nodes apart")
    return {key: key for key in nodes}


def _no_attribute(flag: str, name: str, nodes: dict[Any, Attributes]) -> InvalidInput:
    known = list(dict.fromkeys(chain.from_iterable(nodes.values())))
    message = f"{flag}: no node has the attribute {quoted(name)}"
    return InvalidInput(f"{message}, only {shown(known, 12)}" if known else message)
