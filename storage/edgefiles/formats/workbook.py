"""This module reads Excel workbooks through openpyxl."""

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import shown
from storage.edgefiles.decode import Block
from storage.edgefiles.formats.xml_guard import refuse_declarations
from storage.edgefiles.limits import ReadLimits
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.table import InputTable
from storage.edgefiles.text.read import read_blocks
from storage.edgefiles.text.sniff import names_ends
from storage.edgefiles.unpack import BLOCK_BYTES, Input

_MOST_ROWS = 2**20  # Excel's own limit; a row's number could otherwise ask for any gap
_TREE_BYTES = 12  # of parsed XML, for each byte of it


def read_workbook(file: Input, context: ReadContext) -> InputTable | EdgeList:
    """Choose a sheet, and read it as the tab-separated text that Excel would save."""
    import openpyxl

    archive = file.first.archive
    assert archive and archive.fp
    size = sum(entry.file_size for entry in archive.infolist())
    context.limits.check(size)
    context.limits.reserve(size * _TREE_BYTES)
    for entry in archive.infolist():
        with archive.open(entry) as member:
            refuse_declarations(member)
    book = openpyxl.load_workbook(archive.fp, read_only=True, data_only=True, keep_links=False)
    sheet = _choose(book.worksheets, file.first.member, context)
    context.report.format.append(f"the sheet {quoted(sheet.title)} of a workbook")
    # A delimiter is given only for a sheet that has whole lines of text in one column.
    delimiter = context.options.delimiter or "tab"
    as_text = replace(context, options=replace(context.options, delimiter=delimiter))
    table = read_blocks(_blocks(sheet, context.limits), as_text, [])
    context.report.format[:] = [w for w in context.report.format if w != "tab-separated text"]
    return table


def _choose(sheets: list[Any], name: str | None, context: ReadContext) -> Any:
    titles = [sheet.title for sheet in sheets]
    for sheet in sheets:
        sheet.reset_dimensions()  # many writers state them wrongly
    if name is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
    else:
        others = (sheet for sheet in sheets if sheet.title != context.options.nodes)
        tops = {sheet: _top(sheet) for sheet in others}
        found = (
            [sheet for sheet in tops if sheet.title.casefold() in ("edges", "links")]
            or [s for s, rows in tops.items() if any(names_ends(r, context.options) for r in rows)]
            or [sheet for sheet, rows in tops.items() if any(row[1:] for row in rows)]
            or [*tops]
        )
    if len(found) != 1:
        raise InvalidInput(
            f"the workbook has the sheets {shown(titles, 10)}: pick one with --member"
        )
    return found[0]


def _top(sheet: Any) -> list[list[str]]:
    return [[str(cell) for cell in row if cell is not None] for row in islice(sheet.values, 30)]


def _blocks(sheet: Any, limits: ReadLimits) -> Iterator[Block]:
    line = 1
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    width = 0
    for number, row in enumerate(sheet.values, 1):
        if number > _MOST_ROWS:
            raise InvalidInput(f"the sheet has more than {_MOST_ROWS:,} rows")
        cells = [int(v) if isinstance(v, float) and v.is_integer() else v for v in row]
        # A row ends at its last value, but Excel would save its empty cells too.
        last = max((at for at, cell in enumerate(cells, 1) if cell is not None), default=0)
        width = max(width, last)
        cells += [None] * (width - len(cells))
        limits.count("sheet", writer.writerow(cells))
        if text.tell() >= BLOCK_BYTES:
            yield Block(line, data := text.getvalue().encode())
            line += data.count(b"\n")
            text.seek(0)
            text.truncate()
    if text.tell():
        yield Block(line, text.getvalue().encode())
