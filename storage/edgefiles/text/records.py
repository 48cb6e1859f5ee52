"""This module splits text into records that know their line numbers, and records into columns.

A record is one line, unless a quoted cell holds line breaks.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from storage.edgefiles.decode import MAX_LINE_BYTES, Block, too_long
from storage.edgefiles.options import WHITESPACE
from storage.edgefiles.report import counted, quoted
from storage.edgefiles.table import matches

_QUOTED = '"(?:[^"]|"")*"'


@dataclass(frozen=True)
class Dialect:
    """This holds a file's delimiter, and the signs that start its comments."""

    delimiter: str
    marks: tuple[str, ...]  # what a comment starts with

    def fields(self, text: str) -> list[str]:
        """Split one record into cells. This is slow, so it is for samples and irregular rows."""
        if self.delimiter == WHITESPACE:
            text = re.sub(r"\s#\s.*", "", text.replace("\t", " ")).strip()
        if '"' not in text:
            text = text.rstrip("\n")
            return (
                re.split(" +", text) if self.delimiter == WHITESPACE else text.split(self.delimiter)
            )
        text = text[: csv.field_size_limit()]
        return next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True), [])

    def split(self, text: str) -> list[str]:
        """Split one record into trimmed cells, without the empty ones at its end."""
        cells = [cell.strip() for cell in self.fields(text)]
        while cells and not cells[-1]:
            cells.pop()
        return cells


@dataclass
class Records:
    """This holds the text of some records, and the line on which each starts."""

    text: pa.Array  # each ends with "\n"
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, keep: Array) -> "Records":
        """Return the records that a mask selects."""
        return self if keep.all() else Records(self.text.filter(keep), self.lines[keep])

    def head(self, count: int) -> list[tuple[int, str]]:
        """Return the line number and text of each of the first records."""
        return list(zip(self.lines[:count].tolist(), self.text[:count].to_pylist(), strict=True))

    def locate(self, row: int) -> str:
        """Say where a record is in the file."""
        return f"line {self.lines[row]}"


def comment_pattern(sign: str) -> str:
    """Return a pattern for the start of a comment.

    A sign that ends in a space, such as "# ", does not match where a word follows at once, as in
    `#python`. It still matches a bare `#` and a rule of `####`.
    """
    if len(sign) > 1 and sign.endswith(" "):
        return rf"{re.escape(sign[:-1])}[\s#%]"
    return re.escape(sign)


def records(blocks: Iterator[Block], dialect: Dialect) -> Iterator[tuple[Records, Records]]:
    """Yield the rows and the comments of each block, leaving out empty rows."""
    marks = "|".join(map(comment_pattern, dialect.marks))
    comment = rf"^[ \t]*(?:{marks})" if marks else "^$"
    blank = rf'^(?:[\s\xa0{re.escape(dialect.delimiter)}]|"")*$'
    if dialect.delimiter == "|":
        blank += r"|^\|(?: *:?-{2,}:? *\|)+\s*$"  # the rule under a Markdown table's header
    suspect = np.zeros(256, bool)
    suspect[[0xC2, *f' \t\n\f"{dialect.delimiter}{"".join(dialect.marks)}'.encode()]] = True
    for block in blocks:
        found, starts, unclosed = _split(block, dialect.delimiter, comment)
        while unclosed is not None:
            more = next(blocks, None) if len(block.data) - unclosed < MAX_LINE_BYTES else None
            if more is None:
                line = block.line + block.data.count(b"\n", 0, unclosed)
                raise InvalidInput(f'line {line} opens a quote (") that is not properly closed')
            block = Block(block.line, block.data + more.data)
            found, starts, unclosed = _split(block, dialect.delimiter, comment)
        # Only rows that start in a telling way are worth a regular expression.
        odd = suspect[np.frombuffer(block.data, np.uint8)[starts]]
        text = found.text.filter(odd)
        is_comment = odd.copy()
        is_blank = odd.copy()
        is_comment[odd], is_blank[odd] = matches(text, comment), matches(text, blank)
        yield found.where(~(is_comment | is_blank)), found.where(is_comment)


def _split(block: Block, delimiter: str, comment: str) -> tuple[Records, Array, int | None]:
    """Return a block's records, their byte offsets, and the offset of an unclosed quote if any."""
    data = block.data
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
    offsets = np.concatenate([[0], ends]).astype(np.int32)
    lines = np.arange(block.line, block.line + len(ends))
    unclosed = None
    if (lengths := np.diff(offsets)).max() > MAX_LINE_BYTES:
        raise too_long(lines[lengths.argmax()])
    if b'"' in data:
        mark = r" \t" if delimiter == WHITESPACE else re.escape(delimiter)
        rest = rf'(?:[^"{mark}\n][^{mark}\n]*)?'
        field = rf' *(?:{_QUOTED}{rest}|[^" {mark}\n][^{mark}\n]*)?'
        text = _strings(data, offsets)
        opens = matches(text, rf'^(?:{field}[{mark}])* *"(?:[^"]|"")*$') & ~matches(text, comment)
        cell = rf'(?> *+"(?:[^"]++|"")*+"|(?! *")[^{mark}\n]*+)'
        record = re.compile(rf"{cell}(?:[{mark}]{cell})*+\n".encode())
        keep = np.ones(len(offsets), bool)
        for row in np.flatnonzero(opens).tolist():
            if keep[row]:
                start = int(offsets[row])
                if (match := record.match(data, start, start + MAX_LINE_BYTES)) is None:
                    unclosed = start
                    break
                keep[row + 1 : row + data.count(b"\n", start, match.end())] = False
        offsets = offsets[keep]
        lines = lines[keep[:-1]]
    return Records(_strings(data, offsets), lines), offsets[:-1], unclosed


def _strings(data: bytes, offsets: Array) -> pa.Array:
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def _joined(text: pa.Array) -> bytes:
    _, offsets, data = text.buffers()
    first, last = np.frombuffer(offsets, np.int32)[[text.offset, text.offset + len(text)]]
    return data[first:last].to_pybytes()


def cells(
    rows: Records, dialect: Dialect, width: int, wanted: list[int], least: int
) -> list[pa.Array]:
    """Return the wanted columns as trimmed text. A row may end after `least` cells."""
    data = _strip_padding(rows.text, dialect.delimiter)
    # Separators at the end of each row make empty columns, which must stay empty.
    top = data[: min(data.find(b"\n"), 2**16)].decode(errors="ignore")
    spare = list(range(width, min(len(dialect.fields(top)), width + 64)))
    try:
        table = _parse(data, dialect.delimiter, width + len(spare), wanted + spare)
        columns = [table[str(column)].combine_chunks() for column in wanted]
        regular = len(table) == len(rows) and not any(
            pc.any(pc.not_equal(table[str(column)], "")).as_py() for column in spare
        )
    except pa.ArrowInvalid:
        regular = False
    if not regular:
        columns = _ragged(rows, dialect, width, wanted, least)
    plain = data.isascii() and not any(
        space in data for space in (b" ", b"\t", b'"') if space != dialect.delimiter.encode()
    )
    return columns if plain else [pc.utf8_trim_whitespace(column) for column in columns]


def _strip_padding(text: pa.Array, delimiter: str) -> bytes:
    """Remove the padding that would make pyarrow see more fields, or miss a quote."""
    data = _joined(text)
    if delimiter != WHITESPACE:
        if b'"' in data and b' "' in data:
            padding = rf"({_QUOTED})|(^|{re.escape(delimiter)}) +"
            return _joined(pc.replace_substring_regex(text, padding, r"\1\2"))
        return data
    if b'"' in data or b"#" in data:
        text = pc.replace_substring(text, "\t", " ")
        padding = rf"({_QUOTED})|^ +| +# .*| +(\n)|( ) +"
        return _joined(pc.replace_substring_regex(text, padding, r"\1\2\3"))
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    space = codes == ord(" ")
    gap = (codes == ord(" ")) | (codes == ord("\n"))
    space[1:] &= gap[:-1]
    return (codes[~space] if space.any() else codes).tobytes().replace(b" \n", b"\n")


def _parse(data: bytes, delimiter: str, width: int, wanted: list[int]) -> pa.Table:
    names = [str(column) for column in wanted]
    return pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            column_names=[str(column) for column in range(width)],
            block_size=len(data) + 1,
            use_threads=False,
        ),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            include_columns=names, column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )


def wrong_width(line: int, found: int, width: int) -> str:
    """Word the complaint that a line has the wrong number of fields."""
    return f"line {line} has {counted(found, 'field')} where {width} are expected"


def _ragged(
    rows: Records, dialect: Dialect, width: int, wanted: list[int], least: int
) -> list[pa.Array]:
    """Split rows of unequal length one at a time. They may lack only cells that are not needed."""
    columns: list[list[str]] = [[] for _ in wanted]
    for line, text in rows.head(len(rows)):
        found = dialect.split(text)
        if len(found) > width or len(dialect.fields(text)) < least:
            message = f"{wrong_width(line, len(found), width)}: {quoted(text.strip())}"
            if len(found) > width:
                message += "; check its quotes, or the --delimiter"
            raise InvalidInput(message)
        for column, position in zip(columns, wanted, strict=True):
            column.append(found[position] if position < len(found) else "")
    return [pa.array(column, pa.string()) for column in columns]
