"""Edge lists as text: CSV, TSV and whitespace lists."""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.nodes import plain_integer
from stackppr_server.storage.edgefiles import columns, escapes, sniff
from stackppr_server.storage.edgefiles.collect import Collector
from stackppr_server.storage.edgefiles.decode import Block
from stackppr_server.storage.edgefiles.ids import Numbering
from stackppr_server.storage.edgefiles.options import (
    WHITESPACE,
    ReadOptions,
    ReadReport,
    counted,
    quoted,
)
from stackppr_server.storage.edgefiles.records import Dialect, Records, cells, matches, records
from stackppr_server.storage.edgefiles.sniff import SAMPLE_ROWS, Row
from stackppr_server.storage.edgefiles.weights import WeightParser, is_number

_MARKS = ("#", "%", "//", "```")
_HEAD_BYTES = 2**16
_ATTRIBUTES = r"^\s*(\S+\s+\S+)\s+\{"  # NetworkX writes: a b {'weight': 2}
_FAILED_CELL = re.compile(r"\s*(#(?:N/A|[A-Z/0]+[!?]))[,;\t]")
_UNDIRECTED = re.compile(r"(?i)\s*(?:%\s*sym\b|#\s*undirected graph\b)")  # KONECT; SNAP


def read_text(blocks: Iterator[Block], options: ReadOptions, report: ReadReport) -> EdgeList:
    first, blocks = _skip(blocks, options.skip_lines)
    separator = options.separator
    if excel := re.match(rb'(?i)"?sep=([\t -/:-@|])"?[,;\t]*\n', first.data):
        separator = separator or excel[1].decode().replace('"', ",")
        first, blocks = _skip(chain([first], blocks), first.line)
    marks = {None: _MARKS, "none": ()}.get(options.comments, (options.comments or "",))
    lines = (match[0].decode().strip(" ") for match in re.finditer(rb".+", first.data))
    rows = (line for line in lines if line.strip(",;\t ") and not line.startswith(marks))
    sample = [line[:2000] for line in islice(rows, 200)]
    attributes = bool(sample) and all(re.match(_ATTRIBUTES, line) for line in sample)
    if re.match(rb"(?:#.*\n)*# source\ttarget\b.*\n(?:.*\t|$)", first.data[:_HEAD_BYTES]):
        separator = separator or "\t"
    separator = separator or (WHITESPACE if attributes else sniff.delimiter(sample, options))
    dialect = Dialect(separator, marks)
    pieces = records(chain([first], blocks), dialect)
    if attributes and separator == WHITESPACE:
        weighted = b"'weight':" in first.data
        report.format.append("NetworkX edge list")
        pieces = ((_plain(rows, weighted), comments) for rows, comments in pieces)
    return _TextReader(dialect, options, report).read(pieces)


def _skip(blocks: Iterator[Block], last: int) -> tuple[Block, Iterator[Block]]:
    """The first block that holds more than lines 1 to `last`, without those; and the others."""
    for line, data in blocks:
        count = min(max(last - line + 1, 0), len(data))
        if count <= data.count(b"\n") and (data := data.split(b"\n", count)[-1]).strip():
            return Block(line + count, data + next(blocks, Block(0, b"")).data), blocks
    raise InvalidInput(f"the file is empty{f' after line {last}' if last else ''}")


def _plain(rows: Records, weighted: bool) -> Records:
    weight = _ATTRIBUTES + r".*'weight': (?:np\.\w+\()?([^,})]+).*"
    text = pc.replace_substring_regex(rows.text, weight, r"\1 \2")
    text = pc.replace_substring_regex(text, _ATTRIBUTES + ".*", r"\1 1" if weighted else r"\1")
    return Records(text, rows.lines)


class _TextReader:
    def __init__(self, dialect: Dialect, options: ReadOptions, report: ReadReport) -> None:
        self.dialect, self.options, self.report = dialect, options, report

    def read(self, pieces: Iterator[tuple[Records, Records]]) -> EdgeList:
        rows, comments = next(pieces)
        remarks = comments.head(SAMPLE_ROWS)
        self.exported = any(text.startswith(escapes.MARKER) for _, text in remarks)
        self.undirected = any(_UNDIRECTED.match(text) for _, text in remarks[:5])
        if self.exported and all(text.startswith("source,target") for _, text in rows.head(2)):
            self.report.format.append("an export of an empty graph")
            return EdgeList(directed=self.options.is_directed(self.undirected))
        self._survey(rows, remarks)
        parser = WeightParser(self.options.decimal, self.dialect.delimiter == ";")
        collector = Collector(self.columns, self.options, parser, Numbering())
        rows = rows.where(rows.lines > (self.header.row.line if self.header else 0))
        skipped, doubt = 0, None
        for piece, dropped in chain([(rows, comments)], pieces):
            skipped, doubt = skipped + len(dropped), doubt or self._edge_among(dropped)
            self._add(piece, collector)
        edges = collector.finish(
            self.undirected, escapes.unescape if self.exported else escapes.compose
        )
        if doubt and not edges.ids.integer:
            raise self._comment_or_edge(*doubt)
        if self.options.header is None and not self.exported:
            self._check_first_row(edges)
        if parser.decimal == "comma":
            self.report.format.append("decimal commas")
        if skipped:
            self.report.format.append(counted(skipped, "comment line"))
        return edges

    def _survey(self, rows: Records, remarks: list[tuple[int, str]]) -> None:
        """Settle the header and the columns from the start of the file."""
        split, options = self.dialect.split, self.options
        sample = [Row(line, split(text)) for line, text in rows.head(SAMPLE_ROWS)]
        if not sample:
            raise InvalidInput(
                "the file has no edges, only comments or empty rows"
                + (
                    "; if its ids start with a comment sign, pass --comments none"
                    if remarks
                    else ""
                )
            )
        bipartite = remarks and re.match(r"%\s*bip\b", remarks[0][1])
        if bipartite and not (options.directed or options.undirected):
            raise InvalidInput(
                "this KONECT graph is bipartite, so an id means one node in column 1 and another "
                "in column 2. Make the ids distinct, then pass --undirected or --directed"
            )
        commented = [Row(line, split(text.lstrip("#%/ \t"))) for line, text in remarks]
        self.header = sniff.header(sample, commented, options)
        names = self.header.row.cells if self.header else None
        data = [row for row in sample if not self.header or row.line > self.header.row.line]
        if self.header and not data:
            raise InvalidInput(
                f"the file has a header on line {self.header.row.line}, but no edges"
            )
        self.first = data[0]
        self._measure(names, data)
        table = [row.cells + [""] * (self.width - len(row.cells)) for row in data]
        table = [row for row in table if row[: self.width] != names] or table
        values = [[row[place] for row in table] for place in range(self.width)]
        self.columns = columns.choose(names, values, options, self.report.notes)
        self.report.columns = self.columns.description
        name = sniff.DELIMITER_NAMES.get(self.dialect.delimiter, repr(self.dialect.delimiter))
        self.report.format.append(f"{name}-separated text")
        self.report.format.append(
            f"header on line {self.header.row.line}" if self.header else "no header"
        )
        if (titles := len(sample) - len(data) - 1) > 0:
            self.report.format.append(counted(titles, "title line"))

    def _measure(self, names: list[str] | None, data: list[Row]) -> None:
        """How many cells a row has. Without a header, rows may leave their last ones empty."""
        usual, _ = sniff.usual_width([row.cells for row in data])
        self.width = len(names) if names else usual
        if not names and (usual > 4 or self.options.unweighted):
            self.width = max(len(row.cells) for row in data)
        if self.width > columns.MAX_COLUMNS:
            raise InvalidInput(f"the file has more than {columns.MAX_COLUMNS} columns")
        if len(self.first.cells) < 2 and not names:
            hint = "name the --delimiter"
            if self.width > 1:
                hint = f"if it is a title, pass --skip-lines {self.first.line}"
            raise InvalidInput(
                f"line {self.first.line} has one field ({quoted(''.join(self.first.cells))}), "
                f"but an edge needs a source and a target; {hint}"
            )

    def _add(self, rows: Records, collector: Collector) -> None:
        if not len(rows):
            return
        found = cells(rows, self.dialect, self.width, self.columns.wanted)
        if self.header and self.header.named:  # files that were joined repeat it
            source, target = (self._name(place) for place in self.columns.wanted[:2])
            again = pc.and_(pc.equal(found[0], source), pc.equal(found[1], target))
            if again.true_count and self.options.header is None:
                keep = ~again.to_numpy(zero_copy_only=False)
                self.report.notes.append(f"{rows.place(int(keep.argmin()))} repeats the header")
                rows, found = rows.where(keep), [column.filter(pa.array(keep)) for column in found]
        collector.add(found, rows.place, matches(found[1], "^$") if self.exported else None)

    def _name(self, place: int) -> str:
        return self.header.row.cells[place] if self.header else ""

    def _edge_among(self, comments: Records) -> tuple[int, str] | None:
        """A comment that is shaped like an edge, as `#python,#java` is."""
        if self.options.comments is not None:
            return None
        tight = comments.where(matches(comments.text, r"^\s*(?:[#%]|//)[^\s#%]"))
        for line, text in tight.head(SAMPLE_ROWS):
            if self.header and line <= self.header.row.line:
                continue
            if error := _FAILED_CELL.match(text):
                raise InvalidInput(
                    f"line {line} starts with the spreadsheet error {quoted(error[1])}: correct "
                    "it, or pass --comments '#' to skip such lines"
                )
            if max(self.columns.wanted) < len(self.dialect.split(text)) <= self.width:
                return line, text.strip()
        return None

    @staticmethod
    def _comment_or_edge(line: int, text: str) -> InvalidInput:
        return InvalidInput(
            f"line {line} ({quoted(text)}) could be a comment or an edge: "
            f"pass --comments '{text[0]}' or --comments none"
        )

    def _check_first_row(self, edges: EdgeList) -> None:
        """With every id known, make sure that the first row was taken for what it is."""
        ids, rows = edges.ids, len(edges.sources)
        if self.header:
            names = [self._name(place) for place in self.columns.wanted[:2]]
            if not self.header.named and any(ids.find(name) >= 0 for name in names):
                raise sniff.header_or_edge(self.header.row)
        elif ids.integer:
            # Some lists open with their numbers of nodes and edges.
            n, m = (plain_integer(cell) for cell in (self.first.cells * 2)[:2])
            if rows > 10 and m == rows - 1 and n is not None and 0 <= len(ids) - n <= 2:
                raise InvalidInput(
                    f"line {self.first.line} could be an edge, or the numbers of nodes and edges: "
                    f"pass --no-header or --skip-lines {self.first.line}"
                )
        elif rows > 1 and _stands_alone(edges):
            raise sniff.header_or_edge(self.first)


def _stands_alone(edges: EdgeList) -> bool:
    """Whether the first edge's ids are met nowhere else, and are unlike the others."""
    ends = np.array([edges.sources[0], edges.targets[0]])
    if np.isin(edges.sources[1:], ends).any() or np.isin(edges.targets[1:], ends).any():
        return False
    names = [str(name) for name in edges.ids.names(ends)]
    below = np.concatenate([edges.sources[1:SAMPLE_ROWS], edges.targets[1:SAMPLE_ROWS]])
    others = [str(name) for name in edges.ids.names(below)]
    if any(map(is_number, names)):  # a data frame's columns are 0 and 1 unless they were named
        return names == ["0", "1"] and not any(map(is_number, others))
    if all(len(name) == 1 for name in names + others):
        return False
    if len(edges.sources) > 10 and [name[-1] for name in names] == ["1", "2"]:
        return len(set(others)) < len(others)
    return not {sniff.stem(name) for name in names} & {sniff.stem(name) for name in others}
