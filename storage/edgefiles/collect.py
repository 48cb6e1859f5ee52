"""This module builds a graph from a table, whose rows are edges, matrix rows or labelled nodes."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles import labels, matrices
from storage.edgefiles.attributes import TypeNumbering, parse_times, warn_of_date_numbers
from storage.edgefiles.columns import names
from storage.edgefiles.columns.roles import UNDIRECTED, ColumnChooser
from storage.edgefiles.columns.values import (
    ColumnSample,
    is_matrix,
    matrix_columns,
)
from storage.edgefiles.ids import (
    Numbering,
    as_text,
    floats_to_integers,
    numbered,
)
from storage.edgefiles.limits import EDGE_BYTES, TIME_BYTES, TYPE_BYTES
from storage.edgefiles.options import DELIMITERS, ReadContext
from storage.edgefiles.report import counted, quoted
from storage.edgefiles.table import (
    MISSING_ID_ADVICE,
    Chunk,
    InputTable,
    Locator,
    as_ids,
    present,
    subset_locator,
)
from storage.edgefiles.weights import COLUMN_ADVICE, WeightParser, negative, warn_of_negatives


def graph_from_table(table: InputTable, context: ReadContext) -> EdgeList:
    """Read a table as a list of edges or as a matrix, and apply the flags to the result."""
    options = context.options
    if options.layout == "matrix" and options.columns.keys() & {"type", "time"}:
        matrices.refuse_columns(context)
    if options.layout == "matrix" or (not options.layout and is_matrix(table, context)):
        return _matrix(table, context)
    if options.layout not in (None, "edges"):
        raise InvalidInput(f"--layout {options.layout} is for text files")
    chooser = ColumnChooser(table, context)
    edges = edges_from_rows(chooser, context)
    if not table.exported:
        edges = floats_to_integers(edges, context, chooser.keeps_text)
    table.check(edges)
    chooser.check_ends(edges)
    directed = options.is_directed(not edges.directed)
    kinds = options.kinds
    if table.kinds:
        return matrices.apply_graph_flags(replace(edges, kinds=table.kinds), context)
    if kinds:
        ends = chooser.chosen.source, chooser.chosen.target
        named = [names.which_kind(chooser.names[end], kinds) for end in ends]
        if swapped := named in ([1, 0], [1, None], [None, 0]):
            context.report.notes.append(f"{chooser.title(ends[0])} holds the {kinds[1]!r} nodes")
        in_order = kinds[::-1] if swapped else kinds
        edges = labels.split_kinds(replace(edges, directed=True), in_order, context.report)
        edges.kinds = kinds
    return replace(edges, directed=directed)


def edges_from_rows(chooser: ColumnChooser, context: ReadContext) -> EdgeList:
    """Read each row as an edge, in the direction that the table gives."""
    table = chooser.table
    columns = chooser.edge_columns()
    report = context.report
    roles = columns.source, columns.target, columns.weight, columns.type, columns.time
    needed = [at for at in roles if at is not None]
    optional = [at for at in (columns.direction, columns.sign, columns.label) if at is not None]
    collector = _Collector(chooser, context)
    for cells, locate in table.chunks(needed, optional):
        collector.add(cells, locate)
    if context.options.drop_missing:
        report.notes.append(f"left out {counted(collector.incomplete, 'row')} with a missing id")
    if context.options.drop_negative:
        report.notes.append(f"left out {counted(collector.negatives, 'negative row')}")
    elif columns.sign is not None:
        warn_of_negatives(collector.negatives, chooser.title(columns.sign), report)
    return collector.finish()


class _Collector:
    """This class gathers the ids and weights of a table's chunks into one edge list."""

    def __init__(self, chooser: ColumnChooser, context: ReadContext) -> None:
        self._table = chooser.table
        self._columns = chooser.chosen
        self._options = context.options
        self._limits = context.limits
        self._report = context.report
        self._parser = WeightParser(
            self._options.decimal, self._table.semicolons, advice=COLUMN_ADVICE
        )
        keep_text = chooser.keeps_text or self._options.text_ids
        self._numbering, self._nodes = (
            Numbering(keep_text, self._limits, self._table.exported) for _ in range(2)
        )
        self._title = chooser.title
        self._half_life = self._options.half_life_seconds or self._table.half_life
        if self._columns.time is not None and self._half_life is None:
            raise InvalidInput(
                "--time-column needs a half-life, the time in which an edge loses half its weight: "
                "add one, such as --half-life 30d"
            )
        self._type_numbering = TypeNumbering(self._table.normalize_id)
        self._weights = [np.empty(0)]
        self._types = [np.empty(0, np.uint16)]
        self._times = [np.empty(0)]
        self._labels = [pa.array([], pa.string())]
        self._direction: str | None = None
        self.negatives = 0  # rows
        self.incomplete = 0  # rows that lack a source or a target

    def add(self, cells: dict[int, pa.Array], locate: Locator) -> None:
        """Add one chunk of rows."""
        columns, options = self._columns, self._options
        self._limits.reserve(len(cells[columns.source]) * EDGE_BYTES)
        if self._table.exported:
            lone = _missing(cells[columns.target])
            self._add_nodes(*_only(cells, locate, lone))
            cells, locate = _only(cells, locate, ~lone)
        ends = {"source": columns.source, "target": columns.target}
        rows = len(cells[columns.source])
        cells, locate = _with_ids(cells, locate, ends, options.drop_missing)
        self.incomplete += rows - len(cells[columns.source])
        signed = [columns.sign, columns.weight] if options.drop_negative else [columns.sign]
        if found := [negative(cells[at]) for at in signed if at is not None]:
            below = np.any(found, axis=0)
            self.negatives += int(below.sum())
            if options.drop_negative:
                cells, locate = _only(cells, locate, ~below)
        if not len(cells[columns.source]):
            return
        for role, at in ends.items():
            self._numbering.add(role, as_ids(cells[at], role, locate), locate)
        if columns.weight is not None:
            weights = cells[columns.weight]
            weights = _filled(weights, 1) if self._table.weights_default else weights
            self._weights.append(self._parser.parse(present(weights, "weight", locate), locate))
        if columns.type is not None:
            self._limits.reserve(len(cells[columns.type]) * TYPE_BYTES)
            self._types.append(self._type_numbering.parse(cells[columns.type], locate))
        if columns.time is not None and self._half_life is not None:
            self._limits.reserve(len(cells[columns.time]) * TIME_BYTES)
            self._times.append(parse_times(cells[columns.time], self._half_life, locate))
        if columns.direction is not None and not (options.directed or options.undirected):
            kinds = as_text(cells[columns.direction]).fill_null("")
            self._check_directions(pc.utf8_lower(kinds), locate)

    def _add_nodes(self, cells: dict[int, pa.Array], locate: Locator) -> None:
        ids = as_ids(cells[self._columns.source], "source", locate)
        at = self._columns.label
        self._nodes.add("source", ids, locate)
        self._labels.append(
            pa.nulls(len(ids), "string") if at is None else cells[at].cast("string")
        )

    def _check_directions(self, kinds: pa.Array, locate: Locator) -> None:
        self._direction = self._direction or kinds[0].as_py()
        if (row := pc.index(pc.equal(kinds, self._direction), False).as_py()) >= 0:
            raise InvalidInput(
                f"{locate(row)}: the type is {quoted(kinds[row].as_py())}, but edges above are "
                f"{self._direction}. A graph is of one kind: pass --directed or --undirected"
            )

    def finish(self) -> EdgeList:
        """Number the ids, and return the graph of all the rows."""
        table = self._table
        weights = None if self._columns.weight is None else np.concatenate(self._weights)
        self._weights.clear()
        if self._parser.decimal == "comma":
            self._report.format.append("decimal commas")
        directed = not (table.undirected or self._direction in UNDIRECTED)
        edges = EdgeList(*self._numbering.finish(table.normalize_id), weights, directed)
        edges.half_life = self._half_life
        if self._columns.type is not None:
            edges.types = np.concatenate(self._types)
            edges.type_names = self._type_numbering.names
        if self._columns.time is not None:
            edges.times = np.concatenate(self._times)
            if not table.exported:
                warn_of_date_numbers(edges.times, self._title(self._columns.time), self._report)
        ids, numbers, _ = self._nodes.finish(table.normalize_id)
        tags = pa.concat_arrays(self._labels)
        return labels.merged(edges, labels.node_list(ids, numbers, tags, table.normalize_id))


def _missing(column: pa.Array) -> Array:
    """Return a mask of the cells that are null, NaN or empty."""
    found = column.is_null(nan_is_null=True)
    if column.type == pa.string():
        found = pc.or_kleene(found, pc.equal(column, ""))
    return found.to_numpy(zero_copy_only=False)


def _with_ids(
    cells: dict[int, pa.Array], locate: Locator, roles: dict[str, int], drop_missing: bool
) -> Chunk:
    """Return the rows that have an id in each of these roles. Refuse the others, or drop them."""
    missing = {role: _missing(cells[at]) for role, at in roles.items()}
    incomplete = np.any(list(missing.values()), axis=0)
    if not incomplete.any():
        return cells, locate
    if drop_missing:
        return _only(cells, locate, ~incomplete)
    row = int(incomplete.argmax())
    role = next(role for role in roles if missing[role][row])
    fault = "empty" if cells[roles[role]][row].as_py() == "" else "missing"
    raise InvalidInput(f"{locate(row)}: the {role} is {fault}: {MISSING_ID_ADVICE}")


def _filled(column: pa.Array, value: int) -> pa.Array:
    """Return the column with `value` in every cell that is empty or null."""
    if column.type == pa.string():
        column = pc.if_else(pc.equal(column, ""), str(value), column)
    return column.fill_null(pa.scalar(value).cast(column.type))


def _only(cells: dict[int, pa.Array], locate: Locator, keep: Array) -> Chunk:
    """Return the rows that `keep` marks, and a locator for them."""
    rows = np.flatnonzero(keep)
    return {at: column.take(rows) for at, column in cells.items()}, subset_locator(locate, rows)


def with_nodes(edges: EdgeList, table: InputTable, context: ReadContext) -> EdgeList:
    """Add to `edges` the nodes and labels of a table that has a row for each label of a node."""
    chooser = ColumnChooser(table, context)
    node, label = chooser.node_columns()
    numbering = Numbering(limits=context.limits)
    found = [as_text(pa.nulls(0))]
    kind = edges.kinds and names.which_kind(chooser.names[node], edges.kinds)
    separator = None if label is None else _label_separator(chooser, label)
    dropped = 0
    for all_cells, locate in table.chunks([node], [] if label is None else [label]):
        cells, locate = _with_ids(all_cells, locate, {"id": node}, context.options.drop_missing)
        dropped += len(all_cells[node]) - len(cells[node])
        ids = as_ids(cells[node], "id", locate)
        tags = as_text(pa.nulls(len(ids)) if label is None else cells[label])
        if separator:
            lists = pc.split_pattern(tags.fill_null(""), separator)
            rows = pc.list_parent_indices(lists).to_numpy()
            ids = ids.take(rows)
            tags = pc.utf8_trim_whitespace(lists.flatten())
            locate = subset_locator(locate, rows)
        context.limits.reserve(len(ids) * EDGE_BYTES)
        found.append(tags)
        if edges.kinds:
            ids = labels.with_kinds(ids, tags, edges, kind)
        numbering.add("source", ids, locate, "id")
    if dropped:
        context.report.notes.append(f"left out {counted(dropped, 'row')} with a missing id")
    listed = labels.node_list(*numbering.finish(table.normalize_id)[:2], pa.concat_arrays(found))
    if edges.ids.integer:
        listed = floats_to_integers(listed, context)
    before = len(edges.ids)
    edges = labels.merged(edges, listed)
    apart = len(edges.ids) == before + len(listed.ids)
    if apart and before and len(listed.ids) and not table.frame:
        context.report.warnings.append(f"no id in {chooser.title(node)} has an edge")
    return edges


def _label_separator(chooser: ColumnChooser, label: int) -> str | None:
    """Return the sign that separates several labels in one cell, and warn if one seems to."""
    given = chooser.options.label_separator
    if given is not None:
        return None if given == "none" else DELIMITERS.get(given, given)
    if implied := names.label_separator(chooser.names[label]):
        return implied
    # The client sends its `labels` as such a frame, and each is meant just as it is written.
    if chooser.table.frame and chooser.names == ["id", "label"]:
        return None
    for cell in chooser.values[label].all:
        if sign := re.search("[|;]", cell):
            chooser.report.warnings.append(
                f"{quoted(cell)} was taken as one label: pass --label-separator '{sign[0]}' if it "
                "is several, or else --label-separator none"
            )
            break
    return None


def _matrix(table: InputTable, context: ReadContext) -> EdgeList:
    """Read a table as a dense adjacency matrix, whose rows and columns may have names."""
    options = context.options
    titled, positions = matrix_columns(table)
    parser = WeightParser(options.decimal, table.semicolons, signed=True)
    rows = list[str]()
    found = [(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0))]
    count = 0
    for cells, locate in table.chunks([] if titled is None else [titled], positions):
        for column, at in enumerate(positions):
            values = parser.parse(_filled(cells[at], 0), locate)
            row = np.flatnonzero(values).astype(np.uint32)
            context.limits.reserve(len(row) * EDGE_BYTES)
            found.append((row + count, np.full_like(row, column), values[row]))
        if titled is not None:
            rows += as_text(as_ids(cells[titled], "row's name", locate)).to_pylist()
        count += len(cells[positions[0]])
    matrices.check_shape(shape := (count, len(positions)), count * len(positions), context)
    sources, targets, values = map(np.concatenate, zip(*found, strict=True))
    edges = matrices.with_weights(
        EdgeList(sources=sources, targets=targets), values, context, ones_count=False
    )
    context.report.format.append(f"a {count:,} × {len(positions):,} matrix")
    if table.names is None and not rows:
        context.report.format.append("nodes numbered from 0")
        return matrices.from_entries(shape, 0, edges, context)
    columns = [table.names[at] if table.names else str(at - 1) for at in positions]
    columns = columns if table.names or options.kinds else rows
    rows, columns = ([*map(table.normalize_id, side)] for side in (rows, columns))
    if not options.kinds and set(rows) != set(columns):
        if rows and not ColumnSample(rows).counts_rows:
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
    return matrices.apply_matrix_flags(
        edges, (np.isin(every, left), np.isin(every, right)), context
    )
