"""Encodes an update as the body of a request.

Edges may be given as rows, arrays or tables, and all are first split into columns. Fewer than
`LONG` edges are then sent as JSON rows. More are sent as a `.npz` archive with one member for each
column, such as `add_sources`, and with the update's other fields in the member `fields_json`.
"""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

import numpy as np

from stackppr import _frames, _rows, _wire
from stackppr._errors import InvalidInput
from stackppr._nodes import ids, numbers
from stackppr._wire import JSON, LONG, NPZ, Fields

# This holds "sources" and "targets" as they were given, and any "weights" and "types" as arrays.
EdgeColumns = dict[str, Any]


def write(edges: Mapping[str, Any], type_column: Any, rest: Fields) -> tuple[bytes, str]:
    """Return the body of an update and its media type.

    `edges` maps "insert", "add" and "delete" to their edges, and `rest` holds the other fields.
    """
    if type_column is not None and not any(map(_frames.is_table, edges.values())):
        raise InvalidInput("type_column is for a DataFrame; give rows as (u, v, weight, type)")
    by_field = {field: _columns(given, field, type_column) for field, given in edges.items()}
    by_field = {field: columns for field, columns in by_field.items() if columns}
    if sum(len(columns["sources"]) for columns in by_field.values()) < LONG:
        rows = {field: _json_rows(columns, field) for field, columns in by_field.items()}
        return _wire.write_json(rows | rest), JSON
    members = {"fields_json": np.frombuffer(_wire.write_json(rest), np.uint8)}
    for field, columns in by_field.items():
        for name, column in columns.items():
            joined = _wire.join_strings(column) if isinstance(column, list) else None
            if joined is None:
                members[f"{field}_{name}"] = _as_array(column, field, name)
            else:
                members[f"{field}_{name}_json"] = joined
    return _wire.write_npz(members), NPZ


def by_label(labels: Any, field: str) -> Fields:
    """Check a dict of label → nodes, and return it as JSON takes it."""
    if not isinstance(labels, Mapping) or not all(isinstance(name, str) for name in labels):
        raise InvalidInput(f'{field}: give a dict such as {{"item": [1, 2]}}, not {labels!r:.80}')
    return {name: ids(nodes, f"{field}[{name!r:.80}]").tolist() for name, nodes in labels.items()}


def event_time(time: Any) -> Any:
    """Return a time as the server reads it, which is as epoch seconds or ISO 8601."""
    if isinstance(time, date):
        return time.isoformat()
    return str(time.astype("datetime64[us]")) if isinstance(time, np.datetime64) else time


def _as_array(column: Any, field: str, name: str) -> np.ndarray:
    return ids(column, f"{field}: {name}") if name in ("sources", "targets") else column


def _json_rows(columns: EdgeColumns, field: str) -> list[tuple[Any, ...]]:
    lists = [_as_array(column, field, name).tolist() for name, column in columns.items()]
    rows = list(zip(*lists, strict=True))
    if "types" in columns:
        return [row[:-1] if row[-1] is None else row for row in rows]
    return rows


def _columns(edges: Any, field: str, type_column: Any) -> EdgeColumns:
    """Split rows, an array or a table into columns. The result is empty if there are no edges."""
    types = None
    if _frames.is_table(edges):
        if type_column is not None:
            edges, types = _split_table(edges, field, type_column)
        sources, targets, weights = _frames.columns_of(edges, field)
    else:
        is_iterable = isinstance(edges, Iterable) and not hasattr(edges, "__array__")
        if is_iterable and not isinstance(edges, list | Mapping | str | bytes):
            edges = list(edges)
        if isinstance(edges, list) and not edges:
            return {}
        if isinstance(edges, list) and (longest := _longest_row(edges)):
            sources, targets, weights, types = _split_rows(edges, longest, field)
        else:
            sources, targets, weights = _rows.columns_of(edges, field)

    columns = {"sources": sources, "targets": targets}
    count = len(sources)
    if field != "delete" and (weights is not None or types is not None):
        given = np.ones(count) if weights is None else weights
        columns["weights"] = numbers(given, f"{field}: weights")
    if types is not None:
        columns["types"] = np.array(types, object)
    return columns if count else {}


def _longest_row(parts: list[Any]) -> int:
    """Return the length of the longest row, or 0 if `parts` is not a list of edges as rows."""
    if not all(issubclass(kind, tuple | list) for kind in set(map(type, parts))):
        return 0
    lengths = set(map(len, parts))
    # Two lists of four are sources and targets, unless each ends in a weight and a type.
    if len(parts) == 2 and lengths == {4} and all(isinstance(part, list) for part in parts):
        are_typed = all(isinstance(row[3], str) and not isinstance(row[2], str) for row in parts)
        return 4 if are_typed else 0
    return max(lengths) if lengths <= {2, 3, 4} else 0


def _split_rows(rows: list[Any], longest: int, field: str) -> tuple[Any, Any, Any, Any]:
    """Return the sources, targets, weights and types of rows. The last two may be None."""
    weights = types = None
    if longest > 2:
        weights = [row[2] if len(row) > 2 else 1 for row in rows]
    if longest == 4 or (longest == 3 and field == "delete"):
        types = [_type_of(row, place, field) for place, row in enumerate(rows)]
        if types.count(None) == len(types):
            types = None
    return [row[0] for row in rows], [row[1] for row in rows], weights, types


def _type_of(row: Any, place: int, field: str) -> str | None:
    if len(row) == 4 and not isinstance(row[3], str):
        raise InvalidInput(
            f"{field}[{place}] is {row!r:.80}, not (u, v, weight, type) with text as its type"
        )
    # A deletion may be (u, v, type). With a number there, it is an edge with its weight.
    is_typed = len(row) == 4 or (len(row) == 3 and field == "delete" and isinstance(row[2], str))
    return row[-1] if is_typed else None


def _split_table(table: Any, field: str, type_column: Any) -> tuple[Any, list[str]]:
    """Return a table without its column of types, and that column as text."""
    is_arrow = hasattr(type(table), "column_names")
    names = list(table.column_names if is_arrow else table.columns)
    if type_column not in names:
        raise InvalidInput(f"type_column: the table has no column {type_column!r}, only {names}")
    types = ids(table[type_column], f"{field}: {type_column}").tolist()
    others = [name for name in names if name != type_column]
    return table.select(others) if is_arrow else table[others], list(map(str, types))
