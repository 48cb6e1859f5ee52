"""Edge lists as Parquet tables. Places in messages are rows, from 1."""

from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.nodes import MAX_ID_LENGTH, shown
from stackppr_server.storage.edgefiles import columns
from stackppr_server.storage.edgefiles.collect import Collector
from stackppr_server.storage.edgefiles.ids import Numbering
from stackppr_server.storage.edgefiles.limits import Limit
from stackppr_server.storage.edgefiles.options import ReadOptions, ReadReport, quoted
from stackppr_server.storage.edgefiles.weights import WeightParser

# Set on exports, to "directed" or "undirected". There, a row with no target is a lone node.
EXPORT_KEY = b"stackppr"
_BATCH_ROWS = 2**16


def read_parquet(
    file: IO[bytes], options: ReadOptions, limit: Limit, report: ReadReport
) -> EdgeList:
    meta = pq.read_metadata(file)
    schema = meta.schema.to_arrow_schema()
    exported = (schema.metadata or {}).get(EXPORT_KEY)
    if not meta.num_rows and not exported:
        raise InvalidInput("the Parquet file has no rows")
    limit.check(8 * meta.num_rows, f"the file declares {meta.num_rows:,} rows, which would take")
    limit.check_streamed(sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups)))
    fields = [f for f in schema if not f.name.startswith("__index_level_")][: columns.MAX_COLUMNS]
    # Repeated text stays in its dictionary until its length has been checked.
    table = pq.ParquetFile(file, read_dictionary=[f.name for f in fields if _is_text(f.type)])
    names = [field.name for field in fields]
    if len(set(names)) < len(names):
        raise InvalidInput(f"the Parquet file repeats a column name: {shown(names, 12)}")
    chosen = columns.choose(names, [_sample(table, f) for f in fields], options, report.notes)
    wanted = [names[place] for place in chosen.wanted]
    report.format.append("Parquet")
    report.columns = chosen.description
    numbering = Numbering(keep_text=bool(exported) and _is_text(fields[chosen.source].type))
    collector = Collector(chosen, options, WeightParser(options.decimal), numbering)
    first = size = 0
    for batch in table.iter_batches(_BATCH_ROWS, columns=wanted):
        size += sum(map(_expanded_bytes, batch.columns))
        limit.check(size)
        roles = ["id", "id", *["weight"] * (chosen.weight is not None), "type"]
        cells = [_cast(batch[name], name, role) for name, role in zip(wanted, roles, strict=False)]
        lone = cells[1].is_null().to_numpy(zero_copy_only=False) if exported else None
        collector.add(cells, lambda row, first=first: f"row {first + row + 1}", lone)  # type: ignore[misc]
        first += len(batch)
    return collector.finish(exported == b"undirected")


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary())


def _is_real(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _sample(table: pq.ParquetFile, field: pa.Field) -> list[str]:
    """Enough of a column to tell a number, a word and Gephi's type apart."""
    if pa.types.is_integer(field.type) or _is_real(field.type):
        return ["1"]
    if _is_text(field.type):
        for batch in table.iter_batches(8, columns=[field.name]):
            return [str(value)[:100] for value in batch[0].to_pylist()]
    return [str(field.type)]


def _expanded_bytes(column: pa.Array) -> int:
    if not (pa.types.is_dictionary(column.type) and _is_text(column.type)):
        return column.nbytes
    lengths = pc.binary_length(column.dictionary).take(column.indices)
    if (pc.max(lengths).as_py() or 0) > 4 * MAX_ID_LENGTH:
        raise InvalidInput(f"a value is longer than {MAX_ID_LENGTH} characters")
    return pc.sum(lengths).as_py() or 0


def _cast(column: pa.Array, name: str, role: str) -> pa.Array:
    """Ids as int64 or text; weights as float64 or text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    try:
        if _is_text(kind):
            return column.cast(pa.string())
        if role == "weight" and (_is_real(kind) or pa.types.is_integer(kind) or kind == pa.bool_()):
            return column.cast(pa.float64(), safe=False)
        if kind == pa.uint64():
            return column.cast(pa.string())
        if pa.types.is_integer(kind) or _is_real(kind):
            return column.cast(pa.int64())
    except pa.ArrowInvalid:
        pass
    rule = "a weight is a number" if role == "weight" else "an id is an integer or text"
    raise InvalidInput(f"the column {quoted(name)} holds {quoted(str(kind))} values, but {rule}")
