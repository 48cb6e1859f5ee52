"""Turns edges that users hold as rows, arrays or tensors into columns."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stackppr._errors import InvalidInput, StackpprWarning

Columns = tuple[Any, Any, Any]  # sources, targets, and weights or None


def as_array(value: Any) -> np.ndarray | None:
    """Return a matrix or tensor, on whatever device, as a NumPy array; else return None."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
    return np.asarray(value) if hasattr(value, "__array__") and np.ndim(value) != 1 else None


def _rows_of(edges: Any, field: str) -> list[Any]:
    """Return edges as a list of (u, v) and (u, v, weight), or name the row that is neither."""
    rows = _listed(edges, field)
    for place, row in enumerate(rows):
        if not isinstance(row, tuple | list | np.ndarray) or len(row) not in (2, 3):
            raise InvalidInput(f"{field}[{place}] is {row!r:.80}, not (u, v) or (u, v, weight)")
    return rows


def columns_of(edges: Any, field: str, layout: str | None = None) -> Columns:
    """Return the columns of a list of edges, or of an `edge_index` (sources over targets)."""
    if layout not in (None, "edges", "edge_index"):
        raise InvalidInput(f"layout: {layout!r} is not one for a {type(edges).__name__}")
    parts: Any
    if (array := as_array(edges)) is not None:
        parts = array.T if (layout or _layout(array, field)) == "edges" else array
        if array.ndim != 2 or len(parts) not in (2, 3):
            raise InvalidInput(f"{field}: an array of shape {array.shape} is no list of edges")
    else:
        parts = _listed(edges, field)
        vectors = (isinstance(part, list) or getattr(part, "ndim", 0) == 1 for part in parts)
        long = len(parts) == 2 and all(vectors) and min(map(len, parts)) > 3
        if not (layout == "edge_index" or long):
            rows = _rows_of(parts, field)
            if not layout and [getattr(row, "shape", ()) for row in rows] == [(3,), (3,)]:
                advice = "if they are sources and targets, pass list(zip(sources, targets))"
                warnings.warn(f"two arrays were taken as two edges: {advice}", StackpprWarning, 2)
            weighted = any(len(row) == 3 for row in rows)
            weights = [row[2] if len(row) == 3 else 1 for row in rows] if weighted else None
            return [row[0] for row in rows], [row[1] for row in rows], weights
        if len(parts) not in (2, 3) or len(set(map(len, parts))) > 1:
            raise InvalidInput(f"{field}: sources, targets and weights must be equally long")
    return parts[0], parts[1], parts[2] if len(parts) == 3 else None


def _listed(edges: Any, field: str) -> list[Any]:
    if isinstance(edges, Mapping | str | bytes) or not isinstance(edges, Iterable):
        raise InvalidInput(
            f"{field}: give edges such as [(u, v), (u, v, weight)], not {edges!r:.80}"
        )
    return list(edges)


def _layout(array: np.ndarray, field: str) -> str:
    """Decide from its shape whether an array holds rows of edges or an `edge_index`.

    Updates take no `layout`, so for them two or three columns always mean rows of edges.
    """
    rows, columns = array.shape if array.ndim == 2 else (0, 0)
    creating = field == "edges"
    if (rows, columns) == (2, 3) and array.dtype.kind in "iuf" and (array % 1 == 0).all():
        advice = (
            "pass layout='edge_index' if it is a row of sources over a row of targets, or "
            "layout='edges' for rows of (u, v, weight)"
            if creating
            else "pass array.T if it is a row of sources over a row of targets, or array.tolist()"
        )
        if creating and array.dtype.kind != "f":
            raise InvalidInput(f"a 2 × 3 array could be three edges, or two with weights: {advice}")
        warnings.warn(f"a 2 × 3 array was taken as two edges: {advice}", StackpprWarning, 2)
    if columns in (2, 3) and (rows != columns or not creating):
        return "edges"
    if rows == 2 != columns:
        return "edge_index"
    raise InvalidInput(
        f"an array of shape {array.shape} is not plainly a list of edges"
        + (
            ": pass layout='matrix' for an adjacency matrix, layout='edges' for rows of (u, v) or "
            "(u, v, weight), or layout='edge_index' for a row of sources over a row of targets"
        )
        * creating
    )
