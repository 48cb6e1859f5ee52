"""This module reads tables from text: CSV, TSV and lists separated by whitespace."""

import re
from collections.abc import Iterator
from itertools import chain
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.recency import parse_half_life
from storage.edgefiles import escapes
from storage.edgefiles.columns import names
from storage.edgefiles.columns.values import ENOUGH_ROWS, ColumnSample
from storage.edgefiles.options import COMMENT_SIGNS, WHITESPACE, ReadContext
from storage.edgefiles.report import counted, quoted
from storage.edgefiles.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Chunk,
    InputTable,
    kinds_of,
    matches,
)
from storage.edgefiles.text import sniff
from storage.edgefiles.text.records import Dialect, Records, cells, comment_pattern, wrong_width
from storage.edgefiles.text.sniff import Row

_FAILED_CELL = re.compile(r"\s*(#(?:N/A|[A-Z/0]+[!?]))[,;\t]")
_UNDIRECTED = re.compile(r"(?i)\s*(?:%\s*(?:sym|bip)\b|#\s*undirected graph\b)")  # KONECT; SNAP

_TIGHT_COMMENT = r"^\s*(?:[#%]|//)[^\s#%]"  # a word follows the sign at once, so it may be an id

RecordChunks = Iterator[tuple[Records, Records]]


class _CommentSigns:
    """This class notes which signs a file's comments use, so that advice can keep all of them."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def add(self, comments: Records) -> None:
        """Note each sign that starts a comment, and whether a space ever follows it."""
        for sign in COMMENT_SIGNS if len(comments) else ():
            for form in (sign, f"{sign} "):
                if matches(comments.text, rf"^\s*{comment_pattern(form)}").any():
                    self._seen.add(form)

    def flag(self, sparing: str = "") -> str:
        """Return a --comments flag that skips the comments seen, but not lines like `sparing`."""
        forms = (
            f"{sign} " if sparing.lstrip().startswith(sign) else sign for sign in COMMENT_SIGNS
        )
        signs = "".join(form for form in forms if form in self._seen).replace("```", "`")
        return f"--comments '{signs}'" if signs else "--comments none"


class TextTable(InputTable):
    """This table finds its header in the first rows of text, and then streams the rest."""

    header: sniff.Header | None
    is_text = True

    def __init__(
        self,
        chunks: RecordChunks,
        dialect: Dialect,
        context: ReadContext,
        starts: list[tuple[int, str, bytes]],
        columns: list[str] | None = None,
        ragged: bool = False,
    ) -> None:
        """Sample the first rows.

        `columns` gives the columns' names if they are known already. `ragged` says that the lines
        differ in length, and so may be adjacency lists.
        """
        self.dialect = dialect
        self.options = context.options
        self.report = context.report
        self._starts = starts
        self._of_nodes = context.of_nodes
        self._ends = list[int]()
        self._checked = 1  # parts
        self._edge_like_comment: tuple[int, str] | None = None
        self._signs = _CommentSigns()
        rows, comments = next(chunks)
        top_comments = comments.head(SAMPLE_ROWS)
        self._read_comments(top_comments)
        sample = [Row(line, dialect.split(text)) for line, text in rows.head(SAMPLE_ROWS + 1)]
        again = set(self._first_line_again())
        sample = [row for row in sample if row.line not in again]
        if sample and sniff.names_ends(sample[0].cells, self.options):
            self._check_parts(sample[0].cells)
        if not sample and not self.exported:
            message = "the file has no edges, only comments or empty rows"
            self._signs.add(comments)
            if tight := comments.where(matches(comments.text, _TIGHT_COMMENT)).head(1):
                flag = self._signs.flag(sparing=tight[0][1])
                message += f"; if its ids start with a comment sign, pass {flag}"
            raise InvalidInput(message)
        if columns or not sample:
            self.header = sniff.Header(Row(0, columns or ["source", "target"]), True, False)
        else:
            self.header = self._header(sample, top_comments, rows)
        self.names = self.header.row.cells if self.header else None
        after = self.header.row.line if self.header else 0
        self._take_sample([row for row in sample if row.line > after][:SAMPLE_ROWS], ragged)
        self._chunks = chain([(rows.where(rows.lines > after), comments)], chunks)
        name = sniff.DELIMITER_NAMES.get(dialect.delimiter, repr(dialect.delimiter))
        self.report.format += [
            f"{name}-separated text",
            f"header on line {after}" if after else "no header",
        ]
        if titles := sum(row.line < after for row in sample):
            self.report.format.append(counted(titles, "title line"))

    def _read_comments(self, top_comments: list[tuple[int, str]]) -> None:
        """Take note of what the comments at the top say about the graph."""
        top = [text.strip() for _, text in top_comments[:5]]
        self.exported = any(text.startswith(escapes.MARKER) for _, text in top_comments)
        self.undirected = any(map(_UNDIRECTED.match, top))
        if top and re.match(r"%\s*bip\b", top[0]):
            self.two_kinds = "left,right"
        self.semicolons = self.dialect.delimiter == ";"
        for text in top if self.exported else ():
            words = text.strip(",;").split()[2:]  # a spreadsheet pads lines with separators
            if text.startswith(escapes.KINDS):
                self.kinds = kinds_of(list(map(unquote, words[:2])))
            elif text.startswith(escapes.HALF_LIFE):
                self.half_life = parse_half_life("".join(words))
            elif text.startswith(escapes.TYPED):
                self.typed = True

    def _header(
        self, sample: list[Row], top_comments: list[tuple[int, str]], rows: Records
    ) -> sniff.Header | None:
        if self._of_nodes:
            return sniff.node_header(sample, self.options)
        commented = [
            Row(line, self.dialect.split(text.lstrip("#%/ \t"))) for line, text in top_comments
        ]
        if self.exported:
            for row in (*commented, sample[0]):
                if row.cells[:2] == ["source", "target"]:
                    return sniff.Header(row, named=True)
        for row in [row for row in commented if row.line < sample[0].line][-1:]:
            if (
                len(row.cells) == len(sample[0].cells) > 1
                and names.kinds_differ(*row.cells[:2]) == "yes"
            ):
                self.two_kinds = names.suggested_kinds(*row.cells[:2])
        quotes = all(re.match(r'"\d+"', text) for _, text in rows.head(3)[1:])
        if sniff.row_names(sample, self.options, quotes):
            self.report.notes.append("column 1 has no name, and was taken to name the rows")
            return sniff.Header(Row(sample[0].line, ["", *sample[0].cells]), True, False)
        return sniff.header(sample, commented, self.options)

    def _take_sample(self, data: list[Row], ragged: bool) -> None:
        """Settle the number of columns, and fill `sample`."""
        if self.header and not data and not (self.exported or self._of_nodes):
            raise InvalidInput(
                f"the file has a header on line {self.header.row.line}, but no edges"
            )
        usual, _ = sniff.usual_width([row.cells for row in data])
        self.width = len(self.names) if self.names else usual
        if not self.names:
            self.first = data[0]
            if usual > 4 or self.options.unweighted or self._of_nodes:
                self.width = max(len(row.cells) for row in data)
            if not self._of_nodes:
                self._check_widths(data, ragged)
        if self.width > MAX_COLUMNS:
            raise InvalidInput(f"the file has more than {MAX_COLUMNS} columns")
        table = [row.cells + [""] * (self.width - len(row.cells)) for row in data]
        if self.header and self.header.repeats:
            table = [row for row in table if row[: self.width] != self.names] or table
        self.sample = [[row[position] for row in table] for position in range(self.width)]

    def _check_widths(self, data: list[Row], ragged: bool) -> None:
        """Ask about rows of unequal length in a file that has no header."""
        first, options = self.first, self.options
        widths = {len(row.cells) for row in data[1:]}
        lists = "--layout adjacency if each line lists a node and its neighbours"
        if len(first.cells) < 2 and not (options.drop_missing and self.width > 1):
            hint = f"if it is a title, pass --skip-lines {first.line}"
            if ragged:
                hint += f", or {lists}"
            raise InvalidInput(
                f"line {first.line} has one field ({quoted(''.join(first.cells))}), but an edge "
                f"needs a source and a target; {hint if self.width > 1 else 'name the --delimiter'}"
            )
        counts = len(data) > 3 and first.cells[-1] == str(len(data) - 1)
        if counts and len(widths) == 1 and len(first.cells) not in widths:
            raise InvalidInput(
                f"{wrong_width(first.line, len(first.cells), *widths)}: if it gives the numbers of "
                f"nodes and edges, pass --skip-lines {first.line}"
            )
        # NetworkX's write_weighted_edgelist leaves out the weights that edges do not have.
        third = ColumnSample([row.cells[2] for row in data if row.cells[2:]])
        spaced = self.dialect.delimiter == WHITESPACE
        gaps = widths | {len(first.cells)} == {2, 3} and third.numbers and not options.unweighted
        plain = "." in "".join(third.all) or ColumnSample([row.cells[0] for row in data]).words
        if gaps and (options.layout == "edges" or (spaced and plain)):
            self.width = 3
            self.weights_default = True
            self.report.warnings.append("some rows have no weight, and were given the weight 1")
        elif ragged and options.unweighted and self.width < 5:
            self.report.warnings.append(f"each line was taken as one edge: pass {lists}")
        elif ragged:
            for row in data:
                count = len(row.cells)
                if not min(self.width, 3) <= count <= self.width or 4 < self.width != count:
                    advice = f"correct it, or pass {lists}"
                    if gaps and spaced:
                        advice += ", or --layout edges if a missing weight means 1"
                    raise InvalidInput(f"{wrong_width(row.line, count, self.width)}: {advice}")

    def normalize_id(self, node: str) -> str:
        """Unescape an id of an export, or compose the accents of any other."""
        return escapes.unescape(node) if self.exported else escapes.compose(node)

    def chunks(self, needed: list[int], optional: list[int]) -> Iterator[Chunk]:
        """Yield each block's columns as text, without rows that repeat the header."""
        self._ends = needed[:2]
        wanted = needed + optional
        skipped = 0
        least = max(self._ends if self.weights_default else needed, default=0) + 1
        for rows, comments in self._chunks:
            skipped += len(comments)
            self._signs.add(comments)
            self._edge_like_comment = self._edge_like_comment or self._edge_among(comments, least)
            if self.names:
                self._check_parts(self.names)
            if len(rows):
                found = cells(rows, self.dialect, self.width, wanted, 1 if self.exported else least)
                if (keep := self._no_header(found, wanted, rows)) is not None:
                    rows = rows.where(keep)
                    found = [each.filter(pa.array(keep)) for each in found]
                yield dict(zip(wanted, found, strict=True)), rows.locate
        if skipped:
            self.report.format.append(counted(skipped, "comment line"))

    def _check_parts(self, header: list[str]) -> None:
        """Refuse a part file whose header differs from that of the first part."""
        unchecked = self._starts[self._checked :]
        self._checked = max(len(self._starts), 1)
        for _, name, text in unchecked:
            row = self.dialect.split(text.decode())
            mine = [*filter(None, header)]
            named = sniff.names_ends(row, self.options) or set(row) >= set(mine)
            if named and [*filter(None, row)] != mine:
                raise InvalidInput(f"{quoted(name)} has another header than the first part")

    def _first_line_again(self) -> list[int]:
        """Return the lines at which later parts repeat the first part's first line."""
        return [line for line, _, text in self._starts[1:] if text == self._starts[0][2]]

    def _no_header(self, found: list[pa.Array], wanted: list[int], rows: Records) -> Array | None:
        """Return a mask of the rows to keep if some repeat the header, as in joined files."""
        if not self.header:
            return None
        if self.header.row.line == 1 and (same := self._first_line_again()):
            return ~np.isin(rows.lines, same)
        if not (self.header.named and self.header.repeats) or self.options.header or not found[1:]:
            return None
        again = pc.and_(*(pc.equal(found[at], self.header.row.cells[wanted[at]]) for at in (0, 1)))
        if not again.true_count:
            return None
        keep = ~again.to_numpy(zero_copy_only=False)
        self.report.notes.append(f"{rows.locate(int(keep.argmin()))} repeats the header")
        return keep

    def _edge_among(self, comments: Records, least: int) -> tuple[int, str] | None:
        """Find a comment that is shaped like an edge, such as `#python,#java`."""
        if self.options.comments is not None:
            return None
        tight = comments.where(matches(comments.text, _TIGHT_COMMENT))
        for line, text in tight.head(SAMPLE_ROWS):
            if self.header and line <= self.header.row.line:
                continue
            if error := _FAILED_CELL.match(text):
                raise InvalidInput(
                    f"line {line} starts with the spreadsheet error {quoted(error[1])}: correct "
                    f"it, or pass {self._signs.flag()} to skip such lines"
                )
            if least <= len(self.dialect.split(text)) <= self.width:
                return line, text.strip()
        return None

    def check(self, edges: EdgeList) -> None:
        """Ask or warn if a comment may be an edge, or the first row was misjudged."""
        ids = edges.ids
        if self._edge_like_comment and not ids.integer:
            line, text = self._edge_like_comment
            raise InvalidInput(
                f"line {line} ({quoted(text)}) could be a comment or an edge: "
                f"pass {self._signs.flag()} if it is a comment, or "
                f"{self._signs.flag(sparing=text)} if it is an edge"
            )
        if self.options.header is not None or self.exported:
            return
        if self.header:
            ends = [self.header.row.cells[position] for position in self._ends]
            if not self.header.named and any(ids.find(name) >= 0 for name in ends):
                raise sniff.header_or_edge(self.header.row)
            return
        sniff.check_first_row(self.first, self.sample, edges, self.report)
        if sniff.numbers_columns(self.first.cells) and (
            self.width > 2 or self.dialect.delimiter != WHITESPACE
        ):
            sources, targets = self.sample[:2]
            # A path also starts with the only 0, but goes on from 1.
            stray = len(sources) > ENOUGH_ROWS and sources[1] != "1"
            stray = stray and "0" not in (*sources[1:], *targets)
            said = self.report.warnings if stray else self.report.notes
            said.append(sniff.taken_as_edge(self.first, "is pandas' column names"))
