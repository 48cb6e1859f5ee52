"""This module reads text whose lines are lists: adjacency lists, SIF, METIS and `edge_index`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles import escapes, matrices
from storage.edgefiles.columns.values import ColumnSample
from storage.edgefiles.decode import Block
from storage.edgefiles.diagnose import warn_of_one_step_walks, warn_of_shared_numbers
from storage.edgefiles.ids import Numbering, endpoint_masks, floats_to_integers
from storage.edgefiles.labels import split_kinds
from storage.edgefiles.limits import EDGE_BYTES
from storage.edgefiles.matrices import positions
from storage.edgefiles.options import WHITESPACE, ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.table import SAMPLE_ROWS, Locator, row_locator, subset_locator
from storage.edgefiles.text.records import Dialect, Records, records
from storage.edgefiles.weights import WeightParser

_PUNCTUATION = r"""[\s,;:|\[\](){}"]+"""  # between integers, as in `1: [2, 3]`
_METIS = re.compile(r"\s*(\d{1,18})\s+(\d{1,18})(?:\s+([01]{1,3})(?:\s+(\d{1,3}))?)?\s*")


class Adjacency:
    """This class recognises and reads lines that each hold a node and then its neighbours.

    In Cytoscape's SIF, a relation stands between the node and its neighbours.
    """

    def __init__(self, rows: Records, dialect: Dialect) -> None:
        self._dialect = dialect
        lines = [text for _, text in rows.head(SAMPLE_ROWS)]
        self._cells = [dialect.split(line) for line in lines]
        numbers = [re.sub(_PUNCTUATION, " ", line).split() for line in lines]
        self._integers = all(cell.isdecimal() for row in numbers for cell in row)
        self._lists = [row for row in (numbers if self._integers else self._cells) if row]
        self._widths = set(map(len, self._lists))
        heads = {row[0] for row in self._lists}
        # In a narrow table, a row that ends in a separator has lost its target or its weight.
        padded = {len(dialect.fields(line)) for line in lines} in ({2}, {3})
        gaps = not all(map(all, self._cells)) or (padded and self._lists == self._cells)
        self.possible = len(self._widths) > 1 and not gaps
        self._likely = self.possible and len(heads) == len(self._lists)
        self._sif = len(self._widths) > 1 and 2 not in self._widths and self._has_relations(heads)

    def _has_relations(self, heads: set[str]) -> bool:
        second = ColumnSample([row[1] for row in self._lists if row[1:]])
        tails = ColumnSample([cell for row in self._lists for cell in row[2:]])
        if not second.words or second.distinct & (heads | tails.distinct):
            return False
        repeated = len(second.distinct) < len(second.all)
        return second.relations or (repeated and ColumnSample([*heads & tails.distinct]).words)

    def is_plain(self, top_comments: list[tuple[int, str]]) -> bool:
        """Tell whether the lines are so clearly adjacency lists that no flag is needed."""
        by_networkx = any(text.startswith("# GMT ") for _, text in top_comments[:3])
        if by_networkx:
            if any(row[-1].endswith("}") for row in self._cells):
                raise InvalidInput("NetworkX's multiline adjacency lists are not read: use GraphML")
            return True
        counts = all(row[0] == str(len(row) - 1) for row in self._lists)
        if counts and self.possible and len(self._lists) > 2:
            raise InvalidInput(
                "each line starts with the count of the ids after it: pass --layout counted "
                "--bipartite user,item if the lines list the items of user 0, user 1 and so on, or "
                "--layout adjacency if each starts with a node"
            )
        if self._integers and self._likely and set(map(len, self._cells)) <= {1, 2}:
            # Such as `1<tab>2,3`, but not `1<tab>2,300` or a first line of counts.
            return any(re.search(r"\d(?:, ?|\s)(?!\d{3}\b)", row[-1]) for row in self._cells)
        wide = len(self._widths) > 2 and max(self._widths) > 4
        titled = self._sif and len(self._lists[0]) == 1
        return (self._sif and not titled) or (self._integers and wide and self._likely)

    def read(self, chunks: Iterator[Records], context: ReadContext) -> EdgeList:
        """Read every line as a node and its neighbours.

        With --layout counted, a line starts with its number of neighbours instead, and the nodes
        are the lines, numbered from 0.
        """
        options, report = context.options, context.report
        numbering = Numbering(options.text_ids, context.limits)
        counted = options.layout == "counted"
        skip = 2 if self._sif and not counted else 1
        lines = 0
        for rows in filter(len, chunks):
            cells, row, column = _flat(rows, None if self._integers else self._dialect)
            context.limits.reserve(len(cells) * EDGE_BYTES)
            heads = np.flatnonzero(column == 0)
            ends = np.flatnonzero(column >= skip)
            locate_head = subset_locator(rows.locate, row[heads])
            nodes = cells.take(heads)
            if counted:
                _check_counts(nodes, np.diff(heads, append=len(cells)) - 1, locate_head)
                nodes = pa.array(np.arange(lines, lines + len(heads)))
            lines += len(heads)
            numbering.add("node", nodes, locate_head)
            locate = subset_locator(rows.locate, row[ends])
            numbering.add("source", nodes.take(np.searchsorted(heads, ends) - 1), locate)
            numbering.add("target", cells.take(ends), locate)
        edges = _numbered(numbering, context)
        report.format.append("SIF" if skip == 2 else "adjacency lists")
        if counted:
            report.format.append("lines numbered from 0")
        return _with_flags(edges, context)


def _check_counts(stated: pa.Array, counts: Array, locate: Locator) -> None:
    row = pc.index(pc.equal(stated, pa.array(counts).cast(stated.type)), False).as_py()
    if row >= 0:
        raise InvalidInput(
            f"{locate(row)} starts with {quoted(stated[row].as_py())}, but has {counts[row]:,} ids"
        )


def read_edge_index(chunks: Iterator[Records], dialect: Dialect, context: ReadContext) -> EdgeList:
    """Read a line of sources, a line of targets, and perhaps a line of weights."""
    lines = (text for rows in chunks for _, text in rows.head(4))
    found = [pa.array(dialect.split(text)) for text in islice(lines, 4)]
    if len(found) not in (2, 3) or len(set(map(len, found))) > 1:
        raise InvalidInput("--layout edge_index needs two or three lines of equal length")
    numbering = Numbering(context.options.text_ids)
    locate = row_locator(0, "column")
    for role, ids in zip(("source", "target"), found, strict=False):
        numbering.add(role, ids, locate)
    edges = _numbered(numbering, context)
    for text in found[2:]:
        weights = WeightParser(context.options.decimal, signed=True).parse(text, locate)
        edges = matrices.with_weights(edges, weights, context)
    context.report.format.append("a line of sources over a line of targets")
    return _with_flags(edges, context)


def _numbered(numbering: Numbering, context: ReadContext) -> EdgeList:
    return floats_to_integers(EdgeList(*numbering.finish(escapes.compose)), context)


def _with_flags(edges: EdgeList, context: ReadContext) -> EdgeList:
    """Apply the flags for kinds and direction, and warn if one seems to be missing."""
    options = context.options
    warn_of_shared_numbers(edges, context)
    warn_of_one_step_walks(edges, context)
    if options.kinds:
        sources, targets = endpoint_masks(edges)
        first_kind = sources | ~targets  # a node with no neighbours has a line of its own
        edges = split_kinds(edges, options.kinds, context.report, (first_kind, targets))
    return replace(edges, directed=options.is_directed())


def _flat(rows: Records, dialect: Dialect | None) -> tuple[pa.Array, Array, Array]:
    """Return all cells, and the row and column of each. With no dialect, cells are integers."""
    if dialect:
        lines = rows.text.to_pylist()
        split = (list(filter(None, dialect.split(line))) for line in lines)
        lists = pa.array(split, pa.list_(pa.string()))
    else:
        spaced = pc.replace_substring_regex(rows.text, rf"\s#.*|{_PUNCTUATION}", " ")
        lists = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(spaced))
    row = pc.list_parent_indices(lists).to_numpy()
    return lists.flatten(), row, np.arange(len(row)) - lists.offsets.to_numpy()[row]


def _metis_header(line: str) -> tuple[int, int, int, int] | None:
    """Parse the first line of a METIS file, or return None if it is not one.

    The result is the numbers of nodes, of edges, of cells before a line's neighbours, and of cells
    for each neighbour.
    """
    if not (header := _METIS.fullmatch(line)):
        return None
    sizes, node_weights, edge_weights = map(int, (header[3] or "").zfill(3))
    before = sizes + node_weights * int(header[4] or 1)
    return int(header[1]), int(header[2]), before, 1 + edge_weights


def is_metis(first: Block) -> bool:
    """Tell whether the file is METIS: line i lists node i's neighbours, and each lists i too."""
    every = (found[1].decode() for found in re.finditer(rb"(.*)\n", first.data))
    top, *lines = [*islice((line for line in every if line[:1] != "%"), SAMPLE_ROWS + 1)] or [""]
    header = _metis_header(top)
    cells = [line.split() for line in lines]
    if not header or not all(cell.isdecimal() and len(cell) < 19 for row in cells for cell in row):
        return False
    n, m, before, step = header
    arcs = [(u, int(v)) for u, row in enumerate(cells, 1) for v in row[before::step]]
    near = {(u, v) for u, v in arcs if v <= len(cells)}
    if not arcs or any(max(u, v) > n or u == v for u, v in arcs):
        return False
    widths = {len(row) for row in cells if row} | {len(top.split())}
    if len(cells) < SAMPLE_ROWS:
        telling = len(arcs) == 2 * m and (len(widths) > 1 or n > 4)
    else:
        telling = len(near) > 10 or len(widths) > 2
    return telling and all((v, u) in near for u, v in near)


def read_metis(blocks: Iterator[Block], context: ReadContext) -> EdgeList:
    """Read a METIS file as an undirected graph. Node weights are ignored."""
    header = None
    skipped = np.empty(0, np.int64)
    found = list[tuple[Array, Array, Array]]()
    parser = WeightParser("point", signed=True)
    for rows, comments in records(blocks, Dialect(WHITESPACE, ("%",))):
        skipped = np.union1d(skipped, comments.lines)
        if header is None and len(rows):
            line, text = rows.head(1)[0]
            if not (header := _metis_header(text)):
                raise InvalidInput(f"line {line} should give the numbers of nodes and edges")
            skipped = np.union1d(skipped, range(1, line + 1))
            rows = rows.where(rows.lines > line)
        if header and len(rows):
            n, _, before, step = header
            cells, row, column = _flat(rows, None)
            context.limits.reserve(len(cells) * EDGE_BYTES)
            ends = np.flatnonzero((column >= before) & ((column - before) % step == 0))
            locate: Locator = subset_locator(rows.locate, row[ends])
            nodes = (rows.lines - skipped.searchsorted(rows.lines))[row[ends]]
            weights = np.empty(0)
            if step > 1:
                weights = parser.parse(cells.take(np.minimum(ends + 1, len(cells) - 1)), locate)
            sources = positions(pa.array(nodes).cast(pa.string()), locate, n)
            found.append((sources, positions(cells.take(ends), locate, n), weights))
    if not header or not found:
        raise InvalidInput("the METIS file has no edges")
    n, m, _, step = header
    sources, targets, weights = map(np.concatenate, zip(*found, strict=True))
    if len(sources) != 2 * m:
        raise InvalidInput(f"the METIS file declares {m:,} edges, but lists {len(sources) / 2:,g}")
    matrices.check_shape((n, n), m, context)
    once = sources <= targets
    edges = EdgeList(sources=sources[once], targets=targets[once], directed=False)
    if step > 1:
        edges = matrices.with_weights(edges, weights[once], context)
    context.report.format.append("METIS, nodes numbered from 1")
    return matrices.from_entries((n, n), 1, edges, context)
