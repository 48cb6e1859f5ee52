"""From a table to a graph: its rows as edges, as the rows of a matrix, or as nodes with labels."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles import labels, matrices
from storage.edgefiles.columns import names
from storage.edgefiles.columns.roles import UNDIRECTED, Chooser
from storage.edgefiles.columns.values import (
    Values,
    is_matrix,
    matrix_columns,
)
from storage.edgefiles.ids import (
    Numbering,
    as_text,
    numbered,
    sides_of,
    whole_numbers,
)
from storage.edgefiles.limits import EDGE_BYTES
from storage.edgefiles.options import Reading
from storage.edgefiles.report import counted, quoted
from storage.edgefiles.table import Place, Table, as_ids, present, within
from storage.edgefiles.weights import WeightParser, negative, warn_of_negatives


def graph_of(table: Table, reading: Reading) -> EdgeList:
    options = reading.options
    if options.layout == "matrix" or (not options.layout and is_matrix(table, reading)):
        return _matrix(table, reading)
    if options.layout not in (None, "edges"):
        raise InvalidInput(f"--layout {options.layout} is for text files")
    chooser = Chooser(table, reading)
    edges = edges_of(chooser, reading)
    if not table.exported:
        edges = whole_numbers(edges, reading, chooser.keeps_text)
    table.check(edges)
    sides = sides_of(edges)
    chooser.check_ends(bool((sides[0] & sides[1]).any()), edges.ids.integer)
    directed, kinds = options.is_directed(not edges.directed), options.kinds
    if table.kinds:
        return matrices.declared(replace(edges, kinds=table.kinds), reading)
    if kinds:
        ends = chooser.chosen.source, chooser.chosen.target
        named = [names.which_kind(chooser.names[place], kinds) for place in ends]
        if swapped := named in ([1, 0], [1, None], [None, 0]):
            reading.report.notes.append(f"{chooser.label(ends[0])} holds the {kinds[1]!r} nodes")
        edges = replace(edges, directed=True)
        edges = replace(labels.separated(edges, kinds[::-1] if swapped else kinds), kinds=kinds)
    return replace(edges, directed=directed)


def edges_of(chooser: Chooser, reading: Reading) -> EdgeList:
    """The rows as edges, in the direction that the table gives."""
    table, columns, report = chooser.table, chooser.edge_columns(), reading.report
    needed = [at for at in (columns.source, columns.target, columns.weight) if at is not None]
    optional = [at for at in (columns.direction, columns.sign, columns.label) if at is not None]
    collector = _Collector(chooser, reading)
    for cells, place in table.pieces(needed, optional):
        collector.add(cells, place)
    if reading.options.drop_negative:
        report.notes.append(f"left out {counted(collector.negatives, 'negative row')}")
    elif columns.sign is not None:
        warn_of_negatives(collector.negatives, chooser.label(columns.sign), report)
    return collector.finish()


class _Collector:
    def __init__(self, chooser: Chooser, reading: Reading) -> None:
        self._table, self._columns, self._options = chooser.table, chooser.chosen, reading.options
        self._limit, self._report = reading.limit, reading.report
        self._parser = WeightParser(self._options.decimal, self._table.semicolons)
        keep_text = chooser.keeps_text or self._options.text_ids
        self._numbering, self._nodes = (
            Numbering(keep_text, self._limit, self._table.exported) for _ in range(2)
        )
        self._weights, self._labels = [np.empty(0)], [pa.array([], pa.string())]
        self._direction: str | None = None
        self.negatives = 0

    def add(self, cells: dict[int, pa.Array], place: Place) -> None:
        columns, options = self._columns, self._options
        self._limit.hold(len(cells[columns.source]) * EDGE_BYTES)
        if self._table.exported:
            target = as_text(cells[columns.target]).fill_null("")
            lone = pc.equal(target, "").to_numpy(zero_copy_only=False)
            self._add_nodes(*_only(cells, place, lone))
            cells, place = _only(cells, place, ~lone)
        signed = columns.sign, columns.weight if options.drop_negative else None
        if found := [negative(cells[at]) for at in signed if at is not None]:
            below = np.any(found, axis=0)
            self.negatives += int(below.sum())
            if options.drop_negative:
                cells, place = _only(cells, place, ~below)
        if not len(cells[columns.source]):
            return
        for role, at in (("source", columns.source), ("target", columns.target)):
            self._numbering.add(role, as_ids(cells[at], role, place), place)
        if columns.weight is not None:
            weights = cells[columns.weight]
            weights = _filled(weights, 1) if self._table.weights_default else weights
            self._weights.append(self._parser.parse(present(weights, "weight", place), place))
        if columns.direction is not None and not (options.directed or options.undirected):
            kinds = as_text(cells[columns.direction]).fill_null("")
            self._check_directions(pc.utf8_lower(kinds), place)

    def _add_nodes(self, cells: dict[int, pa.Array], place: Place) -> None:
        ids, at = as_ids(cells[self._columns.source], "source", place), self._columns.label
        self._nodes.add("source", ids, place)
        self._labels.append(
            pa.nulls(len(ids), "string") if at is None else cells[at].cast("string")
        )

    def _check_directions(self, kinds: pa.Array, place: Place) -> None:
        self._direction = self._direction or kinds[0].as_py()
        if (row := pc.index(pc.equal(kinds, self._direction), False).as_py()) >= 0:
            raise InvalidInput(
                f"{place(row)}: the type is {quoted(kinds[row].as_py())}, but edges above are "
                f"{self._direction}. A graph is of one kind: pass --directed or --undirected"
            )

    def finish(self) -> EdgeList:
        table = self._table
        weights = None if self._columns.weight is None else np.concatenate(self._weights)
        self._weights.clear()
        if self._parser.decimal == "comma":
            self._report.format.append("decimal commas")
        directed = not (table.undirected or self._direction in UNDIRECTED)
        edges = EdgeList(*self._numbering.finish(table.respell), weights, directed)
        ids, numbers, _ = self._nodes.finish(table.respell)
        tags = pa.concat_arrays(self._labels)
        return labels.merged(edges, labels.node_list(ids, numbers, tags, table.respell))


def _filled(column: pa.Array, value: int) -> pa.Array:
    """With `value` in the cells that are empty or null."""
    if column.type == pa.string():
        column = pc.if_else(pc.equal(column, ""), str(value), column)
    return column.fill_null(pa.scalar(value).cast(column.type))


def _only(
    cells: dict[int, pa.Array], place: Place, keep: Array
) -> tuple[dict[int, pa.Array], Place]:
    rows = np.flatnonzero(keep)
    return {at: column.take(rows) for at, column in cells.items()}, within(place, rows)


def with_nodes(edges: EdgeList, table: Table, reading: Reading) -> EdgeList:
    """`edges` with the nodes and labels of a table that has a row for each label of a node."""
    chooser = Chooser(table, reading)
    node, label = chooser.node_columns()
    numbering, found = Numbering(limit=reading.limit), [as_text(pa.nulls(0))]
    kind = edges.kinds and names.which_kind(chooser.names[node], edges.kinds)
    for cells, place in table.pieces([node], [] if label is None else [label]):
        ids = as_ids(cells[node], "id", place)
        reading.limit.hold(len(ids) * EDGE_BYTES)
        found.append(as_text(pa.nulls(len(ids)) if label is None else cells[label]))
        ids = labels.with_kinds(ids, found[-1], edges, kind) if edges.kinds else ids
        numbering.add("source", ids, place, "id")
    listed = labels.node_list(*numbering.finish(table.respell)[:2], pa.concat_arrays(found))
    if edges.ids.integer:
        listed = whole_numbers(listed, reading)
    before, edges = len(edges.ids), labels.merged(edges, listed)
    apart = len(edges.ids) == before + len(listed.ids)
    if apart and before and len(listed.ids) and not table.frame:
        reading.report.warnings.append(f"no id in {chooser.label(node)} has an edge")
    return edges


def _matrix(table: Table, reading: Reading) -> EdgeList:
    """A dense matrix, whose rows and columns may have names."""
    options, (titled, places) = reading.options, matrix_columns(table)
    parser, rows = WeightParser(options.decimal, table.semicolons, signed=True), list[str]()
    found, count = [(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0))], 0
    for cells, place in table.pieces([] if titled is None else [titled], places):
        for column, at in enumerate(places):
            values = parser.parse(_filled(cells[at], 0), place)
            row = np.flatnonzero(values).astype(np.uint32)
            reading.limit.hold(len(row) * EDGE_BYTES)
            found.append((row + count, np.full_like(row, column), values[row]))
        if titled is not None:
            rows += as_text(as_ids(cells[titled], "row's name", place)).to_pylist()
        count += len(cells[places[0]])
    matrices.check_shape(shape := (count, len(places)), count * len(places), reading)
    sources, targets, values = map(np.concatenate, zip(*found, strict=True))
    edges = matrices.weighed(EdgeList(sources=sources, targets=targets), values, reading, False)
    reading.report.format.append(f"a {count:,} × {len(places):,} matrix")
    if table.names is None and not rows:
        reading.report.format.append("nodes numbered from 0")
        return matrices.from_entries(shape, 0, edges, reading)
    columns = [table.names[at] if table.names else str(at - 1) for at in places]
    columns = columns if table.names or options.kinds else rows
    rows, columns = ([*map(table.respell, side)] for side in (rows, columns))
    if not options.kinds and set(rows) != set(columns):
        if rows and not Values(rows).counts_rows:
            raise InvalidInput(
                "the matrix's rows and columns have different names: if they are two kinds of "
                "thing, pass --bipartite user,item"
            )
        rows = columns
    rows = rows or [str(row) for row in range(count)]
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise InvalidInput("the matrix repeats the name of a row or a column")
    ids, (left, right) = numbered([pa.array(rows), pa.array(columns)])
    edges = replace(edges, ids=ids, sources=left[edges.sources], targets=right[edges.targets])
    every = np.arange(len(ids))
    return matrices.oriented(edges, (np.isin(every, left), np.isin(every, right)), reading)
