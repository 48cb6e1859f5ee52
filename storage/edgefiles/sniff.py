"""Tell a text file's delimiter and header from its first rows, or say why that cannot be done."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.storage.edgefiles import columns
from stackppr_server.storage.edgefiles.options import DELIMITERS, WHITESPACE, ReadOptions, quoted
from stackppr_server.storage.edgefiles.records import Dialect
from stackppr_server.storage.edgefiles.weights import is_number

SAMPLE_ROWS = 1000
DELIMITER_NAMES = {mark: name for name, mark in DELIMITERS.items()}
_TITLE_ROWS = 30
_MISSING = {"na", "n/a", "nan", "null", "none", "inf", "infinity", "-"}


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Header:
    row: Row
    named: bool  # it was asked for or has well-known names; otherwise it only looks like one


def usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """The commonest number of cells above one, and the share of rows that have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1).most_common(1)
    return (widths[0][0], widths[0][1] / len(rows)) if widths else (1, 0.0)


def delimiter(lines: list[str], options: ReadOptions) -> str:
    tables = {mark: [Dialect(mark, ()).split(line) for line in lines] for mark in DELIMITER_NAMES}
    fits = {mark: usual_width(rows) for mark, rows in tables.items()}
    headed = [
        mark
        for mark, rows in tables.items()
        if any(columns.names_ends(row, options) for row in rows[:_TITLE_ROWS])
    ]
    best = max(headed or "\t;,", key=lambda mark: (fits[mark][1], mark != WHITESPACE))
    if headed:
        return best
    (width, share), (spaced_width, spaced_share) = fits[best], fits[WHITESPACE]
    numbers = all(is_number(cell) for row in tables[WHITESPACE][-20:] for cell in row)
    if numbers and (spaced_share, spaced_width) > (share, width):
        return WHITESPACE  # such as "1 2<tab>5", or "1 2 0,5"
    if share < 0.5:
        return max((best, WHITESPACE, "|"), key=lambda mark: fits[mark][1])
    if best == ";" and fits[","][1] == share and fits[","][0] > width:
        raise InvalidInput(
            f"both commas and semicolons could separate {quoted(lines[-1])}: "
            "pass --delimiter comma or --delimiter semicolon"
        )
    return best


def header(rows: list[Row], comments: list[Row], options: ReadOptions) -> Header | None:
    """The row of column names. Whatever stands above it is a title."""
    if options.header is False:
        return None
    width, _ = usual_width([row.cells for row in rows])
    above = [row for row in comments if row.line < rows[0].line][-1:]
    if not options.header and not _numeric_columns(rows[0], rows[1:]):
        for row in above:  # as in SNAP's files: "# FromNodeId  ToNodeId"
            if width in (1, len(row.cells)) and columns.names_ends(row.cells, options):
                return Header(row, named=True)
    for place, row in enumerate(rows[:_TITLE_ROWS]):
        if columns.names_ends(row.cells, options) and _is_header(rows, place, options):
            return Header(row, named=True)
    if options.header:
        return Header(next((row for row in rows if len(row.cells) >= width), rows[0]), named=True)
    for place, row in enumerate(rows[:_TITLE_ROWS]):
        if any(map(is_number, row.cells[:1])):
            break
        if len(row.cells) == width and _tops_numbers(row, rows[place + 1 :]):
            return Header(row, named=False) if _are_titles(rows, place) else None
    met = {cell for row in rows[1:] for cell in row.cells}
    words = not any(is_number(cell) or cell in met for cell in rows[0].cells)
    if words and len(rows[0].cells) == width and _numeric_columns(rows[0], rows[1:]):
        raise header_or_edge(rows[0])
    return None


def header_or_edge(row: Row) -> InvalidInput:
    return InvalidInput(
        f"line {row.line} ({', '.join(map(quoted, row.cells[:4]))}) could be a header or an edge: "
        "pass --header or --no-header"
    )


def stem(name: str) -> str:
    """`user1` and `user27` are of one kind."""
    return re.sub(r"\d+", "0", name)


def _is_header(rows: list[Row], place: int, options: ReadOptions) -> bool:
    """Well-known names may still be ids, as in a graph of words or one with `node1` in it."""
    row = rows[place]
    if options.header:
        return True
    if any(map(columns.is_name, options.columns)) or _numeric_columns(row, rows[place + 1 :]):
        return _check_titles(rows, place)
    ids = {cell for other in rows if other.cells != row.cells for cell in other.cells[:2]}
    ends, kinds = row.cells[:2], set(map(stem, ids))
    if any(map(is_number, row.cells)) or any(cell in ids and stem(cell) != cell for cell in ends):
        return False
    if not any(stem(cell) in kinds for cell in ends):
        return _check_titles(rows, place)
    if _are_titles(rows, place):
        raise header_or_edge(row)
    return False


def _are_titles(rows: list[Row], place: int) -> bool:
    """Whether the rows above `place` stand apart from the table, by a gap or by their shape."""
    width = len(rows[place].cells)
    if place and rows[place - 1].line < rows[place].line - 1:
        return True
    return all(len(row.cells) != width or not all(row.cells) for row in rows[:place])


def _check_titles(rows: list[Row], place: int) -> bool:
    if _are_titles(rows, place):
        return True
    line = rows[place].line
    raise InvalidInput(
        f"line {line} looks like a header, but the lines above it look like edges: "
        f"pass --skip-lines {line - 1} or --no-header"
    )


def _numeric_columns(row: Row, below: list[Row]) -> list[int]:
    """The columns where `row` has a word and nearly every row below has a number."""
    found = []
    for place, cell in enumerate(row.cells[: columns.MAX_COLUMNS]):
        values = [other.cells[place] for other in below[:100] if place < len(other.cells)]
        word = re.search(r"[^\W\d]", cell) and not is_number(cell) and cell.lower() not in _MISSING
        if word and values and is_number(values[0]):
            found += [place] * (sum(map(is_number, values)) >= 0.9 * len(values))
    return found


def _tops_numbers(row: Row, below: list[Row]) -> bool:
    """Whether a row of unknown words names columns: those of integer ids, or a known weight."""
    numeric = _numeric_columns(row, below)
    if not numeric or any(map(is_number, row.cells)):
        return False
    ends = [place for place, cell in enumerate(row.cells) if cell][:2]
    return set(ends) <= set(numeric) or any(columns.is_known(row.cells[p]) for p in numeric)
