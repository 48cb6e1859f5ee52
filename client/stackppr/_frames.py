"""Encodes DataFrames. To create a graph, the server reads the table just as it reads a file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stackppr._errors import InvalidInput
from stackppr._nodes import ids, numbers
from stackppr._rows import Columns
from stackppr._wire import Fields, write_npz

_USUAL = {
    "source": ("source", "src", "from"),
    "target": ("target", "dst", "to"),
    "weight": ("weight", "weights"),
}
_RELATIONS = ("relation", "rel", "predicate", "interaction")
_MEASURES = (*_USUAL["weight"], "rating", "score", "count", "value")
_SAMPLE_ROWS = 1000  # all that the server needs of a column to see that it is no end or weight
_PROSE = 100  # mean characters, from which a column is sent whole only if it may be an end


def is_table(value: Any) -> bool:
    """Return whether the value is a DataFrame or an Arrow table."""
    return hasattr(value, "columns")


def _names(table: Any) -> list[Any]:
    return list(table.column_names if hasattr(type(table), "column_names") else table.columns)


def pack(table: Any, options: Fields, roles: Sequence[str]) -> bytes:
    """Encode a table for upload.

    `roles` are the options that name columns. Their values in `options` are converted to text.
    """
    table = _with_index(table)
    names = _names(table)
    for role in options.keys() & roles:
        found = [name for name in names if options[role] in (name, str(name))]
        if not found and (role, options[role]) != ("label_column", "none"):
            raise InvalidInput(f"{role}: the table has no column {options[role]!r}, only {names}")
        options[role] = str(options[role])
    asked = {options[role] for role in options.keys() & roles}
    settled = {"source_column", "target_column"} <= options.keys()
    columns = []
    needed = []
    for place, name in enumerate(names):
        columns.append(table.iloc[:, place] if hasattr(table, "iloc") else table[name])
        if str(name) == options.get("time_column"):
            columns[-1] = _times(columns[-1])
        elif str(name) == options.get("type_column"):
            columns[-1] = _types(columns[-1])
        elif options.get("drop_missing"):
            columns[-1] = _with_gaps(columns[-1])
        usual = any(str(name).strip().lower() in each for each in _USUAL.values())
        needed.append(str(name) in asked or usual or (place < 3 and not settled))
    titles = [str(name) for name in names]
    if _has_row_names(table, options):
        columns = [*columns, table.index]
        titles = [*titles, ""]
        needed = [*needed, True]
    return write_table(titles, columns, needed)


def _is_missing(value: Any) -> bool:
    """Return whether a cell is None, NaN, or pandas' NA or NaT."""
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def _times(column: Any) -> np.ndarray:
    """Return a column of times as epoch seconds, or else as text for the server to parse."""
    if getattr(getattr(column, "dtype", None), "kind", None) == "M":  # with a time zone or without
        column = np.asarray(column, "datetime64[us]")
    values = np.asarray(column)
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    if values.dtype.kind in "bif":
        return values
    return np.array(["" if _is_missing(value) else str(value) for value in values], object)


def _types(column: Any) -> np.ndarray:
    """Return a column of edge types, with "" for those that are missing."""
    values = np.asarray(column)
    if values.dtype != object:
        return values
    return np.array(["" if _is_missing(value) else value for value in values], object)


def _with_gaps(column: Any) -> np.ndarray:
    """Return a column with its missing cells as NaN among numbers, and as "" among text."""
    values = np.asarray(column)
    if values.dtype != object:
        return values
    gap = "" if any(isinstance(value, str) for value in values) else np.nan
    return np.fromiter((gap if _is_missing(v) else v for v in values), object, len(values))


def _with_index(table: Any) -> Any:
    """Move the index into the columns if it may hold an edge's end, as after `groupby`."""
    if not hasattr(table, "iloc") or None in table.index.names:
        return table
    others = [name for name in table.columns if str(name).lower() not in _MEASURES]
    return table.reset_index(allow_duplicates=True) if len(others) < 2 else table


def _has_row_names(table: Any, options: Fields) -> bool:
    """Whether the index may be that of a matrix, as from `pivot` or `to_pandas_adjacency`."""
    if not hasattr(table, "iloc") or table.index.nlevels > 1:
        return False
    numeric = all(getattr(kind, "kind", "O") in "biuf" for kind in table.dtypes)
    named = len(table) == len(table.columns) and set(table.index) == set(table.columns)
    return numeric and (named or options.get("layout") == "matrix")


def write_table(names: list[str], columns: list[Any], needed: list[bool]) -> bytes:
    """Encode columns as `.npz`. A column of text goes as its distinct values and their codes."""
    arrays = {"columns": np.array(names, object)}
    faults = []
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        values, fault = _plain(np.asarray(column), name, needed[place])
        if values.dtype == object:
            distinct, values = coded(values)
            arrays[f"values_{place}"] = distinct
        arrays[f"column_{place}"] = values
        faults.append(fault)
    return write_npz(arrays | {"faults": np.array(faults, object)})


def coded(texts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct texts, and the position of each text among them."""
    seen: dict[str, int] = {}
    places = [seen.setdefault(text, len(seen)) for text in map(str, texts.tolist())]
    return np.array(list(seen), object), np.array(places, np.uint32)


def _plain(values: np.ndarray, name: str, needed: bool) -> tuple[np.ndarray, str]:
    """Return a column as numbers or text; or else its first rows, and why it cannot be used."""
    if values.dtype.kind in "bif":
        return values, ""
    sample = np.array([str(value)[:200] for value in values[:_SAMPLE_ROWS]], object)
    if values.dtype.kind in "mM":
        return sample, f"the column {name!r} holds times, not ids or weights"
    if not needed and sum(map(len, sample)) > _PROSE * len(sample):
        return sample, f"the column {name!r} holds long text: name it, if it is to be used"
    try:
        return ids(values, name), ""
    except InvalidInput as error:
        try:
            return numbers(values, name), ""
        except (InvalidInput, TypeError):
            return sample, str(error)


def write_nodes(nodes: Any, labels: Any, options: Fields) -> bytes:
    """Encode a table with a row for each label of a node. `nodes` are ids, or such a table."""
    if not hasattr(labels, "items"):
        raise InvalidInput(
            f"labels: give each label's nodes, as {{'item': ids}}, not {labels!r:.80}"
        )
    if is_table(nodes):
        if labels:
            raise InvalidInput("give labels, or a table as nodes, not both")
        if hasattr(nodes, "fillna"):  # a node may have no label
            nodes = nodes.astype(object).fillna("")
        return pack(nodes, options, ("id_column", "label_column"))
    for label in labels:
        if not isinstance(label, str) or not label:
            raise InvalidInput(f"labels: a label is text that is not empty, not {label!r:.80}")
    groups = [ids(nodes, "nodes"), *(ids(each, f"labels[{n!r}]") for n, each in labels.items())]
    tags = np.repeat(np.array(["", *labels], object), [len(group) for group in groups])
    return write_table(["id", "label"], [np.concatenate(groups), tags], [True, True])


def columns_of(table: Any, field: str) -> Columns:
    """Return the sources, targets and weights in the table of an update."""
    names = _names(table)
    source, target, weight = (
        next((name for name in names if str(name).strip().lower() in usual), None)
        for usual in _USUAL.values()
    )
    rest = [name for name in names if name != weight]
    if len(rest) > 2:
        rest = [name for name in rest if str(name).strip().lower() not in _RELATIONS]
    if source is None and target is None and len(rest) > 1:
        source, target = rest[:2]
    if source is None or target is None:
        raise InvalidInput(f"{field}: name two columns source and target; the table has {names}")
    if weight is None and field != "delete":
        for name in names:
            if name not in (source, target) and np.asarray(table[name]).dtype.kind in "iuf":
                raise InvalidInput(
                    f"{field}: the column {name!r} may hold weights: name it weight, or drop it"
                )
    return table[source], table[target], None if weight is None else table[weight]
