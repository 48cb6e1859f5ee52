"""A table, as every tabular format presents it: names, a sample, and then its pieces."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles.options import ReadOptions
from storage.edgefiles.report import quoted

SAMPLE_ROWS, CHUNK_ROWS, MAX_COLUMNS = 1000, 2**16, 4096
Locator = Callable[[int], str]  # a row's position in the user's file, such as "line 7"
Chunk = tuple[dict[int, pa.Array], Locator]


class InputTable(ABC):
    names: list[str] | None = None  # "" for a column with no name, such as a row index
    sample: list[list[str]]  # each column's first values, as text
    # What the format says of itself:
    ends: tuple[int, int] | None = None
    undirected = False
    semicolons = False  # so a comma is likely the decimal mark
    two_kinds = ""  # their names, as --bipartite takes them
    weights_default = False  # an edge with no weight weighs 1
    exported = False  # a row with no target is a node, perhaps with a label
    kinds: tuple[str, str] | None = None  # ids start with them already
    text_columns: Sequence[int] = ()  # columns in which "7" is not 7
    by_name = False  # its user sees no order of columns, or labels them with numbers
    frame = False  # a DataFrame, whose first two columns are the ends unless something says not

    @abstractmethod
    def chunks(self, needed: list[int], optional: list[int]) -> Iterator[Chunk]:
        """These columns, as string, int64, float64 or bool. Optional ones may have gaps."""

    def normalize_id(self, node: str) -> str:
        """A text id as it is stored."""
        return node

    def check(self, edges: EdgeList) -> None:  # noqa: B027
        """With every id known, make sure that the first rows were taken for what they are."""


def kinds_of(stored: object) -> tuple[str, str] | None:
    """The kinds that an export carries, checked as the flag is."""
    if stored is None:
        return None
    text = ",".join(map(str, stored)) if isinstance(stored, list) else str(stored)
    return ReadOptions(bipartite=text).kinds


def row_locator(first: int, noun: str = "row") -> Locator:
    return lambda row: f"{noun} {first + row + 1}"


def subset_locator(locate: Locator, rows: Array) -> Locator:
    return lambda row: locate(rows[row])


def matches(text: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def present(column: pa.Array, role: str, locate: Locator) -> pa.Array:
    if column.null_count:
        row = pc.index(column.is_null(), True).as_py()
        raise InvalidInput(f"{locate(row)}: the {role} is missing")
    return column


def as_ids(column: pa.Array, role: str, locate: Locator) -> pa.Array:
    """int64 or text. A table with a gap or with weights often has its integers as floats."""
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
