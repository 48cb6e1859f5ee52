"""This module parses the columns that give each edge its type and its time."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edge_types import MAX_TYPES, check_type_names
from indexer.graph.recency import check_time, parse_time
from storage.edgefiles.ids import as_text
from storage.edgefiles.report import ReadReport, quoted
from storage.edgefiles.table import Locator, present

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
# Dates written as plain numbers, which as epoch seconds would all fall in 1970.
_DATE_NUMBERS = {
    "years": (1800, 2100),
    "a spreadsheet's dates": (30_000, 60_000),
    "dates": (1800_01_01, 2100_12_31),
}


class TypeNumbering:
    """This class numbers the edge types of a column in the order in which they first appear."""

    def __init__(self, normalize: Callable[[str], str]) -> None:
        self._normalize = normalize
        self._numbers: dict[str, int] = {}

    @property
    def names(self) -> list[str]:
        """Return the types seen so far, by number."""
        return list(self._numbers)

    def parse(self, column: pa.Array, locate: Locator) -> Array:
        """Return the number of each row's type. An empty cell has the type ""."""
        if column.type == pa.float64():  # a table with gaps holds its integers as floats
            column = pc.if_else(pc.is_nan(column), None, column)
        coded = as_text(column).fill_null("").dictionary_encode()
        codes = coded.indices.to_numpy()
        numbers = np.empty(len(coded.dictionary), np.uint16)
        for code, cell in enumerate(coded.dictionary):
            name = self._normalize(cell.as_py())
            if name not in self._numbers:
                self._add(name, locate(int((codes == code).argmax())))
            numbers[code] = self._numbers[name]
        return numbers[codes]

    def _add(self, name: str, where: str) -> None:
        check_type_names([name], where)
        self._numbers[name] = len(self._numbers)
        if len(self._numbers) >= MAX_TYPES:
            check_type_names(self._numbers, f"{where}: the type column has too many values")


def parse_times(column: pa.Array, half_life: float, locate: Locator) -> Array:
    """Return a column of times as epoch seconds, or name a row whose time cannot be used."""
    present(column, "time", locate)
    if column.type == pa.bool_():
        raise InvalidInput(f"{locate(0)}: {quoted(column[0].as_py())} is not a time")
    seconds = _text_seconds(column, locate) if column.type == pa.string() else _seconds(column)
    if (missing := np.isnan(seconds)).any():
        raise InvalidInput(f"{locate(int(missing.argmax()))}: the time is missing")
    for row in (int(seconds.argmin()), int(seconds.argmax())):
        check_time(float(seconds[row]), half_life, locate(row))
    return seconds


def _seconds(column: pa.Array) -> Array:
    """Convert numbers, dates or timestamps. A timestamp with no zone is in UTC."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(column.type):
        return column.cast(pa.int64()).to_numpy() / _PER_SECOND[column.type.unit]
    return column.cast(pa.float64(), safe=False).to_numpy()


def _text_seconds(text: pa.Array, locate: Locator) -> Array:
    """Let Arrow convert a column written in one notation, and parse any other cell by cell."""
    for kind in (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            text[:64].cast(kind)  # a cast that fails on every row is slow to say so
            return _seconds(text.cast(kind))
    seconds = np.empty(len(text))
    for row, cell in enumerate(text.to_pylist()):
        seconds[row] = parse_time(cell, locate(row)) if cell else np.nan
    return seconds


def warn_of_date_numbers(times: Array, title: str, report: ReadReport) -> None:
    """Warn if the times look like years, spreadsheet dates, or dates written without hyphens."""
    for what, (low, high) in _DATE_NUMBERS.items():
        if len(times) and low <= times.min() and times.max() <= high:
            report.warnings.append(
                f"{title} was read as seconds since 1970, but values such as {times[0]:.0f} may be "
                f"{what}: if so, write them as in 2024-05-31"
            )
