"""This module detects a text file's delimiter and header, and asks when they are unclear."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import plain_integer
from storage.edgefiles.columns import names
from storage.edgefiles.columns.values import ENOUGH_ROWS, ColumnSample
from storage.edgefiles.options import DELIMITERS, WHITESPACE, ReadOptions
from storage.edgefiles.report import ReadReport, quoted
from storage.edgefiles.table import MAX_COLUMNS, SAMPLE_ROWS
from storage.edgefiles.text.records import Dialect
from storage.edgefiles.weights import is_number

DELIMITER_NAMES = {mark: name for name, mark in DELIMITERS.items()}
_TITLE_ROWS = 30
_MISSING = {"na", "n/a", "nan", "null", "none", "inf", "infinity", "-"}


class Row(NamedTuple):
    """This is a sampled record, split into cells."""

    line: int
    cells: list[str]


@dataclass
class Header:
    """This is the row that names the columns, with how sure we are of it."""

    row: Row
    named: bool  # it was asked for or has well-known names; otherwise it only looks like one
    repeats: bool = True  # a row like it further down is no edge


def usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """Return the commonest number of cells above one, and the share of rows that have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1).most_common(1)
    return (widths[0][0], widths[0][1] / len(rows)) if widths else (1, 0.0)


def names_ends(cells: list[str], options: ReadOptions) -> bool:
    """Tell whether a row names the columns that flags asked for, or a source and a target."""
    cells = cells[:MAX_COLUMNS]
    asked = {names.key(column) for column in options.columns.values() if names.is_name(column)}
    return len(cells) > 1 and (
        bool(asked and asked <= set(map(names.key, cells))) or all(names.known_ends(cells))
    )


def delimiter(lines: list[str], options: ReadOptions) -> str:
    """Choose the delimiter that reveals a known header, or else gives the most regular rows."""
    tables = {mark: [Dialect(mark, ()).split(line) for line in lines] for mark in DELIMITER_NAMES}
    fits = {mark: usual_width(rows) for mark, rows in tables.items()}
    with_header = [
        mark
        for mark, rows in tables.items()
        if any(names_ends(row, options) for row in rows[:_TITLE_ROWS])
    ]
    best = max(with_header or "\t;,", key=lambda mark: (fits[mark][1], mark != WHITESPACE))
    if with_header:
        return best
    (width, share), (spaced_width, spaced_share) = fits[best], fits[WHITESPACE]
    numbers = all(is_number(cell) for row in tables[WHITESPACE][-20:] for cell in row)
    if numbers and (spaced_share, spaced_width) > (share, width):
        return WHITESPACE  # such as "1 2<tab>5", or "1 2 0,5"
    pipe_share = fits["|"][1]
    if pipe_share > share and pipe_share >= max(spaced_share, 0.5):
        return "|" if pipe_share > spaced_share else _pipes_or_spaces(tables[WHITESPACE], lines[-1])
    if share < 0.5:
        return max((best, WHITESPACE, "|"), key=lambda mark: fits[mark][1])
    if best == ";" and fits[","][1] == share and fits[","][0] > width:
        raise InvalidInput(
            f"both commas and semicolons could separate {quoted(lines[-1])}: "
            "pass --delimiter comma or --delimiter semicolon"
        )
    return best


def _pipes_or_spaces(spaced: list[list[str]], example: str) -> str:
    """Choose between two delimiters that fit equally well. `spaced` is the rows split at spaces."""
    ends = [row[:2] for row in spaced if row[1:]]
    sources, targets = ({row[end] for row in ends} for end in (0, 1))
    if '"|"' in example:  # quoted cells stand on both sides of a pipe
        return "|"
    if all(map(is_number, sources | targets)):
        return WHITESPACE
    piped = [any("|" in cell for cell in column) for column in (sources, targets)]
    prefixes = {cell.partition("|")[0] for cell in sources | targets}
    if all(piped) and (len(prefixes) == 1 or sources & targets):
        return WHITESPACE  # the pipes are inside the ids, as in `sp|P04637 sp|Q00987`
    if piped.count(True) == 1 and usual_width(spaced)[0] > 2:
        return "|"  # the spaces are inside the ids, as in `User 1|Item 2`
    raise InvalidInput(
        f"both pipes and spaces could separate {quoted(example)}: "
        "pass --delimiter pipe or --delimiter space"
    )


def header(rows: list[Row], comments: list[Row], options: ReadOptions) -> Header | None:
    """Find the row of column names, if there is one. Any rows above it are a title."""
    if options.header is False:
        return None
    width, _ = usual_width([row.cells for row in rows])
    above = [row for row in comments if row.line < rows[0].line][-1:]
    if not options.header and not _numeric_columns(rows[0], rows[1:]):
        for row in above:  # as in SNAP's files: "# FromNodeId  ToNodeId"
            if width in (1, len(row.cells)) and names_ends(row.cells, options):
                return Header(row, named=True)
    for position, row in enumerate(rows[:_TITLE_ROWS]):
        if names_ends(row.cells, options) and _is_header(rows, position, options):
            return Header(row, named=True)
    if options.header is None and _is_index(rows[0], rows[1:], options):
        return Header(rows[0], named=True, repeats=False)
    if options.header:
        return Header(next((row for row in rows if len(row.cells) >= width), rows[0]), named=True)
    for position, row in enumerate(rows[:_TITLE_ROWS]):
        if any(map(is_number, row.cells[:1])):
            break
        below = rows[position + 1 :]
        # Its last columns may be empty in most rows.
        fits = len(row.cells) == width or (
            len(row.cells) > width > 2 and sum(map(names.is_entity, row.cells[:MAX_COLUMNS])) > 1
        )
        if fits and (_heads_numbers(row, below) or _names_things(row, below)):
            return Header(row, named=False) if _are_titles(rows, position) else None
    met = {cell for row in rows[1:] for cell in row.cells}
    words = not any(is_number(cell) or cell in met for cell in rows[0].cells)
    if words and len(rows[0].cells) == width and _numeric_columns(rows[0], rows[1:]):
        raise header_or_edge(rows[0])
    return None


def node_header(rows: list[Row], options: ReadOptions) -> Header | None:
    """Find the header of a table of nodes, whose labels may be words such as `user` or `id`."""
    asked = {names.key(column or "") for column in (options.id_column, options.label_column)}
    for position, row in enumerate(rows[:_TITLE_ROWS]):
        known = [
            names.fits(cell, names.NODE_ID, names.LABEL) or names.key(cell) in asked - {""}
            for cell in row.cells
        ]
        named = (
            any(known)
            or bool(names.node_ids(row.cells))
            or names.is_entity(row.cells[0])
            or _numeric_columns(row, rows[position + 1 :])[:1] == [0]
        )
        digits = any(map(is_number, row.cells)) or (
            not any(known) and re.search(r"[\d:]", row.cells[0])
        )
        if named and not digits and _are_titles(rows, position):
            return Header(row, named=True)
    return None


def row_names(rows: list[Row], options: ReadOptions, quotes: bool) -> bool:
    """Tell whether rows start with a name that the header omits, as R's `write.table` does."""
    top = rows[0].cells
    below = [row.cells for row in rows[1:]]
    if options.header is False or not below or len(top) < 2:
        return False
    if any(len(row) != len(top) + 1 for row in below) or str(options.source_column) == "1":
        return False
    first = ColumnSample([row[0] for row in below])
    square = first.all == top[: len(below)] and len(below) > 1
    if len(first.distinct) < len(below) or not (square or quotes or _are_names(top)):
        return False
    beside_text = first.ascending and ColumnSample([row[1] for row in below]).words
    counts = first.counts_rows and len(below) > 4
    if square or quotes or beside_text or counts or options.source_column:
        return True
    if first.ascending:
        raise InvalidInput(
            f"line {rows[0].line} has one name fewer than the rows have fields: pass "
            "--source-column 2 --target-column 3 if they start with a row number, or --skip-lines "
            f"{rows[0].line} if they start with the source"
        )
    return False


def _are_names(cells: list[str]) -> bool:
    return not any(map(is_number, cells)) or numbers_columns(cells)


def _is_index(row: Row, below: list[Row], options: ReadOptions) -> bool:
    """Tell whether a row names a matrix's columns, or holds pandas' default column numbers."""
    cells = row.cells
    firsts = [other.cells[0] for other in below]
    if not below or len(cells) < 2:
        return False
    if not cells[0] and all(firsts):  # over a column of row names, unless it is an edge with a gap
        square = set(firsts) <= set(cells) or options.layout == "matrix" or len(cells) > 4
        return (
            len(cells) > 2 and len(set(firsts)) == len(firsts) and (square or _are_names(cells[1:]))
        )
    if cells[1:][:SAMPLE_ROWS] == firsts and len(cells) > 3 and not is_number(cells[0]):
        return True
    if not numbers_columns(cells):
        return False
    if len(below) >= ENOUGH_ROWS and all("." in other.cells[-1] for other in below):
        return True  # pandas would have written the last number as a float too
    completes_square = len(below) == len(cells) - 1
    if options.layout == "matrix":
        wide = bool(options.kinds) or not completes_square
    else:
        wide = len(cells) > 4 and len(below) > 1 and not completes_square
    ids = (cell.removesuffix(".0") for other in below for cell in other.cells[:2])
    return all(plain_integer(cell) is None for cell in ids) or (
        wide and cells[-1] == str(len(cells) - 1)
    )


def numbers_columns(cells: list[str]) -> bool:
    """Tell whether a row is 0, 1, 2 and so on, apart from cells that hold names."""
    numbered = (cell == str(at) or not is_number(cell) for at, cell in enumerate(cells))
    return cells[:2] == ["0", "1"] and all(numbered)


def _names_things(row: Row, below: list[Row]) -> bool:
    """Tell whether a row above text ids is like `user,item`, `gene1,gene2` or R's `V1,V2`."""
    ends = [cell for cell in row.cells if cell and not names.fits(cell, names.RELATION)][:2]
    stems = {stem(cell) for other in below for cell in other.cells}
    if len(ends) < 2 or not below or any(map(is_number, row.cells)) or stems & set(map(stem, ends)):
        return False
    default = names.fits(ends[0], names.DEFAULT)
    alike = names.pair_order(*ends) and (default or names.is_entity(ends[0]))
    keys = {names.key(cell) for cell in row.cells if row.cells[2:] and stem(cell) not in stems}
    return (
        alike
        or bool(keys & {"source", "target", "rel", "relation", "predicate"})
        or names.kinds_differ(*ends) == "yes"
        or all(end[-2:] in ("Id", "ID") or end.endswith("_id") for end in ends)
    )


def header_or_edge(row: Row) -> InvalidInput:
    """Make the error that asks whether a row is a header or an edge."""
    return InvalidInput(
        f"line {row.line} ({', '.join(map(quoted, row.cells[:4]))}) could be a header or an edge: "
        "pass --header or --no-header"
    )


def stem(name: str) -> str:
    """Replace each number in an id by 0, so that `user1` and `user27` compare as alike."""
    return re.sub(r"\d+", "0", name)


def _is_header(rows: list[Row], position: int, options: ReadOptions) -> bool:
    """Tell whether a row of well-known names is a header, since ids can be such words too."""
    row = rows[position]
    if options.header:
        return True
    if any(map(names.is_name, options.columns.values())) or _numeric_columns(
        row, rows[position + 1 :]
    ):
        return _check_titles(rows, position)
    first = next(at for at, cell in enumerate(row.cells) if cell)
    positions = slice(first, first + 2)
    ids = {cell for other in rows if other.cells != row.cells for cell in other.cells[positions]}
    ends = row.cells[positions]
    kinds = set(map(stem, ids))
    if any(map(is_number, row.cells)) or any(cell in ids and stem(cell) != cell for cell in ends):
        return False
    if not any(stem(cell) in kinds for cell in ends):
        return _check_titles(rows, position)
    if _are_titles(rows, position):
        raise header_or_edge(row)
    return False


def _are_titles(rows: list[Row], position: int) -> bool:
    """Tell whether the rows above `position` are set apart from the table by a gap or by shape."""
    width = len(rows[position].cells)
    if position and rows[position - 1].line < rows[position].line - 1:
        return True
    return all(len(row.cells) != width or not all(row.cells) for row in rows[:position])


def _check_titles(rows: list[Row], position: int) -> bool:
    if _are_titles(rows, position):
        return True
    line = rows[position].line
    raise InvalidInput(
        f"line {line} looks like a header, but the lines above it look like edges: "
        f"pass --skip-lines {line - 1} or --no-header"
    )


def _numeric_columns(row: Row, below: list[Row]) -> list[int]:
    """Return the columns in which `row` has a word and nearly every row below has a number."""
    found = []
    for position, cell in enumerate(row.cells[:MAX_COLUMNS]):
        values = [other.cells[position] for other in below[:100] if position < len(other.cells)]
        word = re.search(r"[^\W\d]", cell) and not is_number(cell) and cell.lower() not in _MISSING
        if (
            word
            and values
            and is_number(values[0])
            and sum(map(is_number, values)) >= 0.9 * len(values)
        ):
            found.append(position)
    return found


def _heads_numbers(row: Row, below: list[Row]) -> bool:
    """Tell whether a row of unknown words heads columns of integer ids or a known weight."""
    numeric = _numeric_columns(row, below)
    if not numeric or any(map(is_number, row.cells)):
        return False
    ends = [position for position, cell in enumerate(row.cells) if cell][:2]
    titles = [row.cells[position] for position in numeric]
    things = sum(map(names.is_entity, titles)) > 1
    return things or set(ends) <= set(numeric) or any(map(names.is_known, titles))


def check_first_row(
    first: Row, sample: list[list[str]], edges: EdgeList, report: ReadReport
) -> None:
    """Ask or warn if the first row of a file with no header may not be an edge after all.

    This runs once all ids are known. `sample` holds the first values of each column.
    """
    _check_counts(first, edges, report)
    recurs = any(values[0] in values[1:] for values in sample if values[0])  # as no name does
    if edges.ids.integer or recurs or len(edges.sources) < 2:
        return
    if _stands_alone(edges):
        raise header_or_edge(first)
    if first.cells[:2] in (["u", "v"], ["i", "j"], ["x", "y"]) and not sample[0][1].islower():
        report.warnings.append(taken_as_edge(first, "names the columns"))


def taken_as_edge(row: Row, other: str) -> str:
    """Word the advice for a first row that was read as an edge but may be something else."""
    return f"line {row.line} was taken as an edge. If it {other}, pass --skip-lines {row.line}"


def _check_counts(first: Row, edges: EdgeList, report: ReadReport) -> None:
    """Ask or warn if the first row may count the nodes and edges, or give a matrix's size."""
    ids = edges.ids
    below = len(edges.sources) - 1
    n, m, entries = (plain_integer(cell) or 0 for cell in [*first.cells, ""][:3])
    if ids.integer and below >= ENOUGH_ROWS and m == below and 0 <= len(ids) - n <= 2:
        raise InvalidInput(
            f"line {first.line} could be an edge, or the numbers of nodes and edges: "
            f"pass --no-header or --skip-lines {first.line}"
        )
    shape = ids.integer and entries == below > 1 and max(n, m) == ids.array[-1]
    # The count may be of arcs where the rows are edges, or the other way round.
    counts = below > 1 and m in (below, below / 2, 2 * below) and n >= len(ids) - 2 > 0
    if shape or counts:
        exact = m == below and (n >= len(ids) - 1 or not ids.integer)
        said = report.warnings if shape or exact or below >= ENOUGH_ROWS else report.notes
        said.append(taken_as_edge(first, "gives the numbers of nodes and edges"))


def _stands_alone(edges: EdgeList) -> bool:
    """Tell whether the first edge's ids occur nowhere else, and look unlike the other ids."""
    ends = np.array([edges.sources[0], edges.targets[0]])
    if np.isin(edges.sources[1:], ends).any() or np.isin(edges.targets[1:], ends).any():
        return False
    first = [str(name) for name in edges.ids.names(ends)]
    below = np.concatenate([edges.sources[1:SAMPLE_ROWS], edges.targets[1:SAMPLE_ROWS]])
    others = [str(name) for name in edges.ids.names(below)]
    if any(map(is_number, first)) or all(len(name) == 1 for name in first + others):
        return False
    if len(edges.sources) > 10 and [name[-1] for name in first] == ["1", "2"]:
        return len(set(others)) < len(others)
    return not {stem(name) for name in first} & {stem(name) for name in others}
