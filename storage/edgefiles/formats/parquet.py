"""This module reads Parquet tables, from one file or from part files."""

from collections.abc import Iterator
from itertools import chain

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from indexer.errors import InvalidInput
from indexer.graph.nodes import MAX_ID_LENGTH, shown
from indexer.graph.recency import parse_half_life
from storage.edgefiles.columns import names
from storage.edgefiles.limits import ReadLimits
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.table import (
    CHUNK_ROWS,
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Chunk,
    InputTable,
    kinds_of,
    row_locator,
)
from storage.edgefiles.unpack import Content, Input

# These keys are in the metadata of an export. The first holds "directed" or "undirected", and the
# others hold JSON.
EXPORT_KEY = b"stackppr"
KINDS_KEY = b"stackppr.kinds"
HALF_LIFE_KEY = b"stackppr.half_life"


def read_parquet(file: Input, context: ReadContext) -> InputTable:
    """Open a Parquet table, taking its columns from the first part that has rows."""
    parts = (_Part(part, context.limits) for part in file.parts())
    for first in parts:
        if first.file.metadata.num_rows or EXPORT_KEY in first.metadata:
            context.report.format.append("Parquet")
            return _ParquetTable(first, parts, context.limits)
    raise InvalidInput("the Parquet file has no rows")


class _Part:
    """This is one Parquet file, whose declared sizes have been checked against the limits."""

    def __init__(self, content: Content, limits: ReadLimits) -> None:
        meta = pq.read_metadata(file := content.whole())
        schema = meta.schema.to_arrow_schema()
        limits.check(
            8 * meta.num_rows, f"the file declares {meta.num_rows:,} rows, which would take"
        )
        groups = [meta.row_group(i).total_byte_size for i in range(meta.num_row_groups)]
        limits.count("row groups", sum(groups))
        self.name = content.name
        self.metadata = schema.metadata or {}
        self.fields = {field.name: field.type for field in list(schema)[:MAX_COLUMNS]}
        if len(set(schema.names)) < len(schema):
            raise InvalidInput(f"the Parquet file repeats a column name: {shown(schema.names, 12)}")
        # Repeated text stays in its dictionary until its length has been checked.
        text = [name for name, kind in self.fields.items() if _is_text(kind)]
        self.file = pq.ParquetFile(file, read_dictionary=text)


class _ParquetTable(InputTable):
    """This table streams the record batches of each part in turn."""

    def __init__(self, first: _Part, rest: Iterator[_Part], limits: ReadLimits) -> None:
        self._parts = chain([first], rest)
        self._limits = limits
        self._fields = [name for name in first.fields if not name.startswith("__index_level_")]
        # pandas stores its index last, though it shows it first. That counts if it holds an end.
        index = orjson.loads(first.metadata.get(b"pandas", b"{}")).get("index_columns", [])
        if sum(name not in index and not names.is_measure(name) for name in self._fields) < 2:
            self._fields.sort(key=lambda name: name not in index)
        self.names = list(self._fields)
        if _is_text(first.fields.get("__index_level_0__", pa.null())):  # a matrix's row names
            self._fields.append("__index_level_0__")
            self.names.append("")
        self.sample = [_sample(first.file, name, first.fields[name]) for name in self._fields]
        if direction := first.metadata.get(EXPORT_KEY):
            self.exported = True
            self.undirected = direction == b"undirected"
            self.text_columns = [0] if _is_text(first.fields[self._fields[0]]) else []
            self.kinds = kinds_of(orjson.loads(first.metadata.get(KINDS_KEY, b"null")))
            self.typed = "type" in self.names
            if half_life := orjson.loads(first.metadata.get(HALF_LIFE_KEY, b"null")):
                self.half_life = parse_half_life(half_life)

    def chunks(self, needed: list[int], optional: list[int]) -> Iterator[Chunk]:
        """Yield these columns from every part, which must all have them."""
        wanted = {position: self._fields[position] for position in needed + optional}
        for part in self._parts:
            if missing := [name for name in wanted.values() if name not in part.fields]:
                raise InvalidInput(f"{quoted(part.name)} has no column {quoted(missing[0])}")
            first = 0
            noun = f"{quoted(part.name)}, row" if part.name else "row"
            for batch in part.file.iter_batches(CHUNK_ROWS, columns=list(wanted.values())):
                cells = {
                    position: _plain(decoded(batch[name], self._limits), name)
                    for position, name in wanted.items()
                }
                yield cells, row_locator(first, noun)
                first += len(batch)


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary())


def _is_real(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _sample(file: pq.ParquetFile, name: str, kind: pa.DataType) -> list[str]:
    if not (_is_text(kind) or _is_real(kind) or pa.types.is_integer(kind) or kind == pa.bool_()):
        return [str(kind)]
    for batch in file.iter_batches(SAMPLE_ROWS, columns=[name]):
        return sample_of(batch[0])
    return []


def sample_of(column: pa.Array) -> list[str]:
    """Return a column's values as short text, with "" for nulls and NaN."""
    values = (each.as_py() for each in column)
    return ["" if value is None or value != value else str(value)[:200] for value in values]


def decoded(column: pa.Array, limits: ReadLimits) -> pa.Array:
    """Expand a dictionary-encoded column, after checking the size that it will have."""
    size = column.nbytes
    if pa.types.is_dictionary(column.type) and _is_text(column.type):
        lengths = pc.binary_length(column.dictionary).take(column.indices)
        if (pc.max(lengths).as_py() or 0) > 4 * MAX_ID_LENGTH:
            raise InvalidInput(f"a value is longer than {MAX_ID_LENGTH} characters")
        size = pc.sum(lengths).as_py() or 0
    limits.count("columns", size)
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _plain(column: pa.Array, name: str) -> pa.Array:
    """Cast a column to one of the types that `InputTable.chunks` may yield."""
    kind = column.type
    if _is_text(kind) or kind in (pa.uint64(), pa.null()):
        return column.cast(pa.string())
    if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and not kind.scale):
        return column.cast(pa.int64())
    if _is_real(kind):
        return column.cast(pa.float64(), safe=False)
    if kind == pa.bool_() or pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return column
    raise InvalidInput(
        f"the column {quoted(name)} holds {quoted(str(kind))} values, but an id is an integer or "
        "text, and a weight is a number"
    )
