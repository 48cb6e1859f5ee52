"""This module recognises triples, row numbers and matrices from a table's first values."""

import re
from functools import cached_property
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from indexer.errors import InvalidInput
from storage.edgefiles.columns import names
from storage.edgefiles.escapes import compose
from storage.edgefiles.options import ReadContext
from storage.edgefiles.table import SAMPLE_ROWS, InputTable
from storage.edgefiles.weights import is_number, looks_like_time

_WHOLE = re.compile(r"-?\d{1,30}(?:\.0+)?")
_FRACTION = re.compile(r"[.,]0*[1-9]\d*$|[eE]-\d")
_TOP_RATING = 10  # values up to this may be stars, though each is some node's id too
ENOUGH_ROWS = 10  # in fewer, any pattern may be chance


class ColumnSample:
    """This class describes the first values of one column, which are held as text."""

    def __init__(self, values: list[str]) -> None:
        self.all = values

    @cached_property
    def distinct(self) -> set[str]:
        """Return the different values, apart from the empty one."""
        return set(self.all) - {""}

    @cached_property
    def numbers(self) -> bool:
        """Tell whether every value that is not empty is a number."""
        return bool(self.distinct) and all(map(is_number, self.distinct))

    @cached_property
    def some_numbers(self) -> bool:
        """Tell whether any value is a number, counting NaN and infinity."""
        return any(is_number(v) or names.key(v) in ("nan", "inf") for v in self.distinct)

    @cached_property
    def negatives(self) -> bool:
        """Tell whether any value is a negative number."""
        return any(value.startswith("-") and is_number(value) for value in self.distinct)

    @cached_property
    def fractions(self) -> bool:
        """Tell whether the values are numbers, and some are not whole."""
        return self.numbers and any(map(_FRACTION.search, self.distinct))

    @cached_property
    def words(self) -> bool:
        """Tell whether most values contain letters, unlike numbers, `$5` or dates."""
        wordy = sum(not is_number(v) and bool(re.search(r"[^\W\d]|>", v)) for v in self.distinct)
        return 2 * wordy > len(self.distinct)

    @cached_property
    def whole(self) -> bool:
        """Tell whether every value is a whole number."""
        return bool(self.all) and all(map(_WHOLE.fullmatch, self.all))

    @cached_property
    def integers(self) -> list[int]:
        """Return the values as integers, or an empty list if any is not whole."""
        return [int(value.partition(".")[0]) for value in self.all] if self.whole else []

    @property
    def ascending(self) -> bool:
        """Tell whether the values are whole numbers that strictly increase."""
        return self.whole and all(a < b for a, b in pairwise(self.integers))

    @property
    def times(self) -> bool:
        """Tell whether the values are dates or Unix times.

        A clock that counts up from 0 does not qualify, because sorted ids look the same.
        """
        return looks_like_time(sorted(self.distinct, reverse=True))

    @property
    def unique(self) -> bool:
        """Tell whether no value repeats, in enough rows for that to mean something."""
        return len(self.distinct) == len(self.all) >= ENOUGH_ROWS

    @property
    def counts_rows(self) -> bool:
        """Tell whether the values are the row numbers, from 0 or from 1."""
        rows = len(self.all)
        return self.integers in (list(range(rows)), list(range(1, rows + 1)))

    @property
    def relations(self) -> bool:
        """Tell whether every value looks like the name of a relation, such as `part_of`."""
        return bool(self.distinct) and all(map(names.RELATION_VALUE.fullmatch, self.distinct))

    def shared(self, other: "ColumnSample") -> int:
        """Count the distinct values that also occur in another column."""
        if self.whole and other.whole:
            return len(set(self.integers) & set(other.integers))
        return len(self.distinct & other.distinct)


class RoleGuess(NamedTuple):
    """This is a guess that the columns are not simply a source, a target and a weight."""

    why: str = ""  # the guess in words, for a message
    unused: tuple[int, ...] = ()  # columns that are neither an end nor the weight
    other_ends: tuple[int, int] | None = None  # ends that the user may have meant instead
    weak: bool = False  # the evidence is slight, and earns a note rather than a warning
    measure: int | None = None  # a column before an end that may be the weight


_TRIPLES = "the rows are triples, with a relation in the middle"
_NUMBERED = "the first column numbers the rows"


def guess_roles(columns: list[ColumnSample], unweighted: bool) -> RoleGuess:
    """Guess the roles of three or more columns from their values.

    The guess rests on two signs: the two ends share values, and a relation has few values, none of
    which is an id. An empty guess means that the usual order stands.
    """
    a, b, c = columns[:3]
    # These count the values that each pair of columns has in common.
    ab, ac, bc = a.shared(b), a.shared(c), b.shared(c)
    rest = any(b.shared(column) for column in columns[2:])
    if (
        (a.ascending or (a.whole and a.unique and rest))
        and b.words
        and c.words
        and (rest or (a.counts_rows and not unweighted))
    ):
        if len(columns) > 3 and (inner := guess_roles(columns[1:], unweighted)).unused:
            return RoleGuess(f"{_NUMBERED} and {inner.why}", (0, *(at + 1 for at in inner.unused)))
        return RoleGuess(_NUMBERED, (0,))
    if (guess := _measure_first(a, b, c)).why:
        return guess
    if (b.words or b.relations) and (ac > ab + bc or not ab + bc):
        if _are_triples(a, b, c):  # N-Triples end in a point
            return RoleGuess(
                _TRIPLES, (1, 3) if columns[3:] and columns[3].distinct == {"."} else (1,)
            )
        alike = (a.whole and c.whole) or (unweighted and c.words)
        few = len(b.distinct) <= len(c.distinct) if ac else len(b.distinct) < len(c.distinct)
        if alike and (few or _linked_numbers(c, a)):
            return RoleGuess(_TRIPLES, other_ends=(0, 2))
    remark = c.words and not c.some_numbers and not ac + bc
    if remark and (ab or c.relations or (a.whole and b.whole)):
        return RoleGuess("the third column is a remark or a relation", (2,))
    if a.words and not ab + ac and ((a.relations and b.whole == c.whole) or (bc and c.words)):
        return RoleGuess("the first column is a name or a relation", (0,))
    if a.whole and b.whole and c.whole:
        weak = len(a.all) < ENOUGH_ROWS
        linked = 3 * bc >= max(len(b.distinct), len(c.distinct))
        if a.unique and linked and _linked_numbers(c, b):
            weighted = len(columns) == 4 and columns[3].fractions
            return (
                RoleGuess(_NUMBERED, (0,)) if weighted else RoleGuess(_NUMBERED, other_ends=(1, 2))
            )
        if a.counts_rows and len(a.all) > 2 and (_like_ids(c, b) or min(c.integers) > _TOP_RATING):
            return RoleGuess(_NUMBERED, other_ends=(1, 2), weak=weak or not linked)
        if len(b.distinct) < len(c.distinct) and _like_ids(c, a) and (ac > ab or not weak):
            return RoleGuess(_TRIPLES, other_ends=(0, 2), weak=weak and len(b.distinct) > 1)
    return RoleGuess()


def _measure_first(a: ColumnSample, b: ColumnSample, c: ColumnSample) -> RoleGuess:
    """Guess whether a number or a time stands before an end, as in `2.5 a b` and `a 7 b`."""
    for at, odd, end in ((0, a, b), (1, b, a)):
        timed = odd.times and not end.times
        text_columns = end.words and c.words and end.shared(c) and not odd.shared(c)
        numbers = _linked_numbers(c, end)
        why = f"the {('first', 'second')[at]} column is no end"
        if (text_columns and (odd.numbers or timed)) or (numbers and odd.fractions):
            return RoleGuess(why, measure=at)
        if numbers and timed:
            return RoleGuess(f"{why}, but a time", other_ends=(1 - at, 2))
    return RoleGuess()


def _are_triples(a: ColumnSample, b: ColumnSample, c: ColumnSample) -> bool:
    """Tell whether three columns are a head, a relation and a tail."""
    relations = len(b.distinct)
    tails = len(c.distinct)
    linked = bool(a.shared(c))
    if b.relations and (a.some_numbers or not c.numbers):
        return True
    if c.words:
        few = 5 * relations <= min(len(a.distinct), tails)
        return few or (linked and (relations <= tails or 3 * a.shared(c) >= tails))
    if not (a.whole and c.whole):
        return False
    padded = any(re.match(r"0\d", value) for value in c.distinct)  # as no weight is
    # In a sorted file the first heads are small, so then the relations must be plainly few.
    few = relations * (1 if _like_ids(a, c) else 3) <= tails
    return padded or (linked and relations == 1) or (few and _linked_numbers(c, a))


def _linked_numbers(column: ColumnSample, ids: ColumnSample) -> bool:
    """Tell whether a column holds the same integer ids as `ids`, rather than ratings."""
    whole = column.whole and ids.whole
    return whole and max(column.integers) > _TOP_RATING and _like_ids(column, ids)


def _like_ids(column: ColumnSample, ids: ColumnSample) -> bool:
    """Tell whether a column shares values with `ids`, and is not far smaller, as counts are."""
    return bool(column.shared(ids)) and 3 * median(column.integers) >= median(ids.integers)


def matrix_columns(table: InputTable) -> tuple[int | None, list[int]]:
    """Return the column that would name a matrix's rows, if any, and those of its entries."""
    titles = table.names
    first = table.sample[0]
    if titles and titles[0] and not titles[-1]:  # a DataFrame's index comes last
        return len(titles) - 1, list(range(len(titles) - 1))
    if titles is None:
        labelled = ColumnSample(first).words
    else:
        repeated = titles[0] != "0" and first == titles[1 : len(first) + 1]
        labelled = not titles[0] or not ColumnSample(first).numbers or repeated
    columns = list(range(len(table.sample)))
    return (0, columns[1:]) if labelled else (None, columns)


def _entries(table: InputTable) -> list[list[str]]:
    """Return the sampled entries of a would-be matrix by column, or [] unless all are numbers."""
    entries = [table.sample[position] for position in matrix_columns(table)[1]]
    gaps = not table.names and any("" in values[:50] for values in entries)
    return (
        entries if not gaps and all(ColumnSample(values[:50]).numbers for values in entries) else []
    )


def is_matrix(table: InputTable, context: ReadContext) -> bool:
    """Tell whether a table is an adjacency matrix, and ask if it could as well list edges."""
    if context.options.columns or table.ends or all(names.known_ends(table.names or [])):
        return False
    entries, (labels, positions) = _entries(table), matrix_columns(table)
    n = len(entries)
    if n == 3 and len(entries[0]) == 2 and not table.names and ColumnSample(entries[2]).whole:
        context.report.notes.append(f"the rows were taken as edges{other_layouts(table)}")
    if n < 2 or len(entries[0]) != min(n, SAMPLE_ROWS):
        return False
    if labels is not None and table.names:
        titles = [table.names[position] for position in positions]
        default = titles == [str(at) for at in range(n)]  # as pandas numbers any square table
        if not default and set(map(compose, table.sample[labels])) <= set(map(compose, titles)):
            return True
    top = [values[:50] for values in entries[:50]]
    zero = [[not re.search("[1-9]", value) for value in values] for values in top]
    zero_diagonal = all(zero[at][at] for at in range(len(top)))
    symmetric = top == [list(row) for row in zip(*top, strict=True)]
    bits = {value.removesuffix(".0") for values in top for value in values} == {"0", "1"}
    fractions = all(ColumnSample(values).fractions for values in top[:2])  # as few ids are
    if n > 4:
        return zero_diagonal or symmetric or fractions or 3 * sum(map(sum, zero)) > len(top) ** 2
    if n > 2 and (zero_diagonal or bits):
        raise InvalidInput(
            f"the table could be a {n} × {n} adjacency matrix, or {n} edges: "
            "pass --layout matrix or --layout edges"
        )
    if other := other_layouts(table):
        said = context.report.warnings if symmetric or fractions else context.report.notes
        said.append(f"the rows were taken as edges{other}")
    return False


def other_layouts(table: InputTable) -> str:
    """Return advice on what else a table of numbers may be, to append to a question, or ""."""
    titles = (table.names or [])[1:]
    listed = all(names.known_ends(table.names or [])) or any(
        len(name) > 1 and (names.is_measure(name) or names.is_entity(name)) for name in titles
    )
    if len(entries := [] if listed else _entries(table)) < 3:
        return ""
    rows = len(entries[0])
    columns = len(entries)
    if rows == min(columns, SAMPLE_ROWS):
        return ". If it is an adjacency matrix, pass --layout matrix instead"
    if rows == 2 and not table.names:
        return ". If it is a row of sources over a row of targets, pass --layout edge_index instead"
    if columns > 3 or (table.names and ColumnSample(table.sample[0]).words):
        return ". If it is a matrix, pass --layout matrix --bipartite row,column instead"
    return ""
