"""This module defines the interface through which every tabular format presents its rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles.options import ReadOptions
from storage.edgefiles.report import quoted

SAMPLE_ROWS = 1000
CHUNK_ROWS = 2**16
MAX_COLUMNS = 4096
MISSING_ID_ADVICE = "fill it in, or pass --drop-missing to leave such rows out"
Locator = Callable[[int], str]  # says where a chunk's row is in the file, such as "line 7"
Chunk = tuple[dict[int, pa.Array], Locator]


class InputTable(ABC):
    """This is a table being read: its column names, a sample, and then all its rows in chunks.

    A subclass sets `sample`, and `names` if there is a header, and implements `chunks`. The other
    attributes are for facts that a format states about its content.
    """

    names: list[str] | None = None  # "" for a column with no name, such as a row index
    sample: list[list[str]]  # each column's first values, as text
    ends: tuple[int, int] | None = None  # the source and target columns, if the format fixes them
    undirected = False  # the file says that it is undirected
    is_text = False  # this is delimited text, whose lines could also be read as lists
    semicolons = False  # semicolons separate the cells, so a comma is likely the decimal mark
    two_kinds = ""  # the file hints at these two kinds of node, written as for --bipartite
    weights_default = False  # an edge with no weight weighs 1
    exported = False  # we wrote the file, so a row with no target is a node, perhaps with a label
    typed = False  # this is an export whose column `type` holds the edges' types
    half_life: float | None = None  # this is an export with a half-life, and a column `time`
    kinds: tuple[str, str] | None = None  # the ids already start with these kinds
    text_columns: Sequence[int] = ()  # the format declares these to be text, so "7" is not 7
    by_name = False  # advice refers to columns by name, since the user does not see their order
    frame = False  # this is a DataFrame, whose first two columns are the ends by default

    @abstractmethod
    def chunks(self, needed: list[int], optional: list[int]) -> Iterator[Chunk]:
        """Yield these columns by position, as strings, int64, float64, bools or times.

        A row may lack the `optional` columns, but must have the `needed` ones.
        """

    def normalize_id(self, node: str) -> str:
        """Return a text id in the form in which it is stored."""
        return node

    def check(self, edges: EdgeList) -> None:  # noqa: B027
        """Check any guesses about the first rows, now that every id is known."""


def kinds_of(stored: object) -> tuple[str, str] | None:
    """Parse the kinds that an export carries, with the same checks as for --bipartite."""
    if stored is None:
        return None
    text = ",".join(map(str, stored)) if isinstance(stored, list) else str(stored)
    return ReadOptions(bipartite=text).kinds


def row_locator(first: int, noun: str = "row") -> Locator:
    """Make a locator for a chunk that follows `first` earlier rows."""
    return lambda row: f"{noun} {first + row + 1}"


def subset_locator(locate: Locator, rows: Array) -> Locator:
    """Make a locator for some selected rows of a chunk."""
    return lambda row: locate(rows[row])


def matches(text: pa.Array, pattern: str) -> Array:
    """Return a mask of the cells in which a regular expression is found."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def present(column: pa.Array, role: str, locate: Locator) -> pa.Array:
    """Return the column, or refuse it if it has a null."""
    if column.null_count:
        row = pc.index(column.is_null(), True).as_py()
        raise InvalidInput(f"{locate(row)}: the {role} is missing")
    return column


def refuse_times(column: pa.Array, role: str, locate: Locator) -> None:
    """Refuse a column of dates or timestamps in a role that needs numbers or text."""
    if pa.types.is_temporal(column.type):
        raise InvalidInput(
            f"{locate(0)}: the {role} is a time, but an id is an integer or text, and a weight is "
            "a number"
        )


def as_ids(column: pa.Array, role: str, locate: Locator) -> pa.Array:
    """Return a column of ids as int64 or text. Whole floats count, since tables often hold them."""
    refuse_times(column, role, locate)
    if present(column, role, locate).type not in (pa.float64(), pa.bool_()):
        return column
    values = column.to_numpy(zero_copy_only=False)
    whole = (values == values.round()) & (abs(values) < 2**53) & (column.type != pa.bool_())
    if not whole.all():
        row = int(whole.argmin())
        raise InvalidInput(
            f"{locate(row)}: the {role} is {quoted(values[row].item())}, "
            "but an id is an integer or text"
        )
    return column.cast(pa.int64())
