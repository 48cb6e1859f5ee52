"""This module parses weights, which may have a decimal point or comma and grouped digits."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import WEIGHT_RULE, bad_weights
from storage.edgefiles.report import ReadReport, counted, quoted
from storage.edgefiles.table import Locator, matches, refuse_times

_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,'\xa0\u202f]\d+)*\.?|[.,]\d+)(?:[eE][-+]?\d+)?")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[T ].*)?|\d\d?:\d\d.*|(?:18|19|20)\d\d(?:\.0)?")
_SPACES = " '’\xa0\u202f"
_MARKS = {"point": ".", "comma": ","}
_ADVICE_IF_NEGATIVE = (
    "Pass --drop-negative to leave such rows out, or --unweighted --drop-negative to ignore the "
    "other weights too"
)
# What to do about a weight that cannot be used, in a format with columns and in one without.
COLUMN_ADVICE = "Correct it, pick another --weight-column, or pass --unweighted to ignore weights"
IGNORE_ADVICE = "Correct it, or pass --unweighted to ignore weights"


def is_number(text: str) -> bool:
    """Tell whether a cell is a number in any of the usual notations."""
    return _NUMBER.fullmatch(text) is not None


def are_dates(values: list[str]) -> bool:
    """Tell whether all values that are not empty are dates, times of day or years."""
    return any(values) and all(_DATE.fullmatch(value) for value in values if value)


def looks_like_time(values: list[str]) -> bool:
    """Tell whether values are dates, years, Unix times, or a clock that counts up."""
    if are_dates(values):
        return True
    values = [value for value in values if value]
    try:
        numbers = np.array(values, float)
    except ValueError:
        return False
    if not len(numbers) or not np.isfinite(numbers).all():
        return False
    whole = (numbers == numbers.round()).all()
    (low, high) = np.quantile(numbers, [0.1, 0.9])
    years = numbers.min() >= 1800 and numbers.max() <= 2100
    days = numbers.min() >= 18000101 and numbers.max() <= 21001231
    clock = (numbers[1:] >= numbers[:-1]).all() and len(np.unique(numbers)) > 50
    unix = any(1e8 * unit <= low and high <= 5e9 * unit for unit in (1, 1e3, 1e4, 1e6, 1e9))
    return bool(unix or (whole and (years or days or clock)))


def checked(weights: Array, locate: Locator, advice: str = IGNORE_ADVICE) -> Array:
    """Return the weights, or refuse the first that is negative or out of range."""
    if len(bad := bad_weights(weights)):
        value = weights[bad[0]]
        fault = "out of range" if np.isfinite(value) else "not finite"
        if value < 0:
            fault = "negative"
            advice = _ADVICE_IF_NEGATIVE
        raise InvalidInput(
            f"{locate(bad[0])}: the weight {value:g} is {fault}; {WEIGHT_RULE}. {advice}"
        )
    return weights


def negative(column: pa.Array) -> Array:
    """Return a mask of the values below 0, in a column of numbers or of text."""
    if column.type != pa.string():
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) < 0
    return matches(column.fill_null(""), r"^[-−][0.,]*[1-9]")


def warn_of_negatives(count: int, what: str, report: ReadReport) -> None:
    """Warn that rows with a negative value became edges, if there were any."""
    if count:
        report.warnings.append(
            f"{what} is negative in {counted(count, 'row')}, which became edges like any other: "
            "pass --drop-negative to leave such rows out"
        )


class WeightParser:
    """This class parses the weights of one file, which has a single decimal mark throughout."""

    def __init__(
        self,
        decimal: str | None,
        semicolons: bool = False,
        signed: bool = False,
        advice: str = "Correct it",
    ) -> None:
        """With `signed`, negative values are left to the caller. `advice` ends an error."""
        self._advice = advice
        self.decimal = decimal
        self._semicolons = semicolons
        self._signed = signed

    def parse(self, column: pa.Array, locate: Locator) -> Array:
        """Return a chunk's weights as checked floats."""
        refuse_times(column, "weight", locate)
        if column.type == pa.string():
            weights = self._parse_text(column, locate)
        else:
            weights = column.cast(pa.float64(), safe=False).to_numpy()
        checked(abs(weights) if self._signed else weights, locate, self._advice)
        return weights

    def _parse_text(self, text: pa.Array, locate: Locator) -> Array:
        if self.decimal is None:
            self.decimal = self._detect_decimal(text, locate)
        try:
            return _floats(text) if self.decimal != "comma" else self._parse_formatted(text, locate)
        except pa.ArrowInvalid:
            return self._parse_formatted(text, locate)

    def _detect_decimal(self, text: pa.Array, locate: Locator) -> str | None:
        """Return the decimal mark that the values show, or None if none has a mark."""
        marked = np.flatnonzero(matches(text, "[.,]"))
        if not len(marked):
            return None
        # 1,234 and 1.234 could be either; any other number gives its decimal mark away.
        text = text.take(marked)
        either = matches(text, r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$")
        first = text[int(either.argmin())].as_py()
        last = max(".,", key=first.rfind)
        if not either.all():
            if first.count(last) > 1:  # a mark that repeats groups the digits
                return "comma" if last == "." else "point"
            return "point" if last == "." else "comma"
        if (last == ",") == self._semicolons:
            return "comma" if self._semicolons else "point"
        raise InvalidInput(
            f"{locate(marked[0])}: in the weight {quoted(first)}, {last!r} could mark decimals or "
            "thousands: pass --decimal point or --decimal comma"
        )

    def _parse_formatted(self, text: pa.Array, locate: Locator) -> Array:
        decimal = self.decimal or "point"
        mark = _MARKS[decimal]
        group = f"[{_SPACES}{'.' if decimal == 'comma' else ','}]"
        digits = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
        number = rf"(?:{digits}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
        valid = matches(text, rf"(?i)^[-+]?(?:{number}|nan|inf|infinity)$")
        if not valid.all():
            row = int(valid.argmin())
            value = text[row].as_py()
            fault = f"{quoted(value)} is not a number" if value else "is empty"
            if is_number(value) and re.search("[.,]", value):
                fault += f" with a decimal {decimal} (see --decimal)"
            raise InvalidInput(f"{locate(row)}: the weight {fault}. {self._advice}")
        return _floats(pc.replace_substring(pc.replace_substring_regex(text, group, ""), mark, "."))


def _floats(text: Any) -> Array:
    text[:64].cast(pa.float64())  # a cast that fails on every row is slow to say so
    return text.cast(pa.float64()).to_numpy()
