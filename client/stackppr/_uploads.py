"""Graphs in memory as a `.npz` of edge arrays, which lists every node, with edges or without.

No library is imported here: whoever passes one of its objects has imported it.
"""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from stackppr._errors import InvalidInput
from stackppr._nodes import ids, numbers
from stackppr._wire import Fields, write_npz

_HEADERS = {
    "source_column": ("source", "src", "from"),
    "target_column": ("target", "dst", "to"),
    "weight_column": ("weight", "weights"),
}


class _Edges(NamedTuple):
    nodes: np.ndarray
    sources: np.ndarray  # positions in `nodes`
    targets: np.ndarray
    weights: np.ndarray | None
    directed: bool = True


def pack(graph: Any, options: Fields) -> bytes:
    """Takes the options that it uses out of `options`."""
    if _is(graph, "networkx", "Graph"):
        edges = _from_networkx(graph, _attribute(options))
    elif _is(graph, "igraph", "Graph"):
        edges = _from_igraph(graph, _attribute(options))
    elif _is(graph, "scipy.sparse", "sparray") or _is(graph, "scipy.sparse", "spmatrix"):
        edges = _from_matrix(graph, options.pop("nodes", None), options.get("undirected", False))
    else:
        columns = _of_table(graph, options) if hasattr(graph, "columns") else _of_rows(graph)
        edges = _numbered(*columns, options.pop("nodes", ()))
    arrays = {name: np.asarray(part) for name, part in edges._asdict().items() if part is not None}
    return write_npz(
        arrays | {end: arrays[end].astype(np.uint32) for end in ("sources", "targets")}
    )


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _attribute(options: Fields) -> str | None:
    name = options.pop("weight", "weight")
    return None if options.pop("unweighted", False) else name


def _from_networkx(graph: Any, attribute: str | None) -> _Edges:
    try:
        nodes = ids(graph.nodes, "nodes")
    except InvalidInput as error:
        raise InvalidInput(f"{error}: pass networkx.relabel_nodes(graph, str)") from None
    place = {node: at for at, node in enumerate(graph)}
    rows = [(place[u], place[v], data.get(attribute)) for u, v, data in graph.edges(data=True)]
    sources, targets, values = zip(*rows, strict=True) if rows else ((), (), ())
    weights = _weights(values, attribute, graph.is_multigraph())
    return _Edges(nodes, np.array(sources), np.array(targets), weights, graph.is_directed())


def _from_igraph(graph: Any, attribute: str | None) -> _Edges:
    named = "name" in graph.vs.attributes()
    nodes = ids(graph.vs["name"] if named else np.arange(graph.vcount()), "names")
    ends = np.array(graph.get_edgelist(), np.int64).reshape(-1, 2)
    values = graph.es[attribute] if attribute in graph.es.attributes() else [None] * len(ends)
    weights = _weights(values, attribute, graph.has_multiple())
    return _Edges(nodes, ends[:, 0], ends[:, 1], weights, graph.is_directed())


def _weights(values: Any, attribute: str | None, parallel: bool) -> np.ndarray | None:
    """An edge without the attribute weighs 1. Parallel edges add up, as in both libraries."""
    if all(value is None for value in values):
        if len(values) and attribute not in (None, "weight"):
            raise InvalidInput(f"weight: no edge has the attribute {attribute!r}")
        return np.ones(len(values)) if parallel else None
    return numbers([1 if value is None else value for value in values], "weights")


def _from_matrix(matrix: Any, nodes: Any, undirected: bool) -> _Edges:
    n = matrix.shape[0]
    if matrix.shape != (n, n) or matrix.dtype.kind not in "biuf":
        raise InvalidInput(
            f"a graph's matrix is square and real, not {matrix.shape} {matrix.dtype}"
        )
    nodes = np.arange(n) if nodes is None else ids(nodes, "nodes")
    if len(nodes) != n:
        raise InvalidInput(f"nodes has {len(nodes):,} ids, but the matrix has {n:,} rows")
    matrix = matrix.tocsr().astype(np.float64)
    entries = matrix.tocoo()
    kept = entries.data != 0
    if undirected and (matrix != matrix.T).nnz == 0:  # its two halves are the same edges
        kept &= entries.row <= entries.col
    weights = entries.data[kept]
    return _Edges(
        nodes, entries.row[kept], entries.col[kept], weights if any(weights != 1) else None
    )


def _of_table(table: Any, options: Fields) -> tuple[Any, Any, Any]:
    names = list(table.columns)
    source, target, weight = (_column(names, role, options.pop(role, None)) for role in _HEADERS)
    if source is None and target is None and len(rest := [n for n in names if n != weight]) > 1:
        source, target = rest[:2]
    if source is None or target is None:
        raise InvalidInput(f"give source_column and target_column: the table has {names}")
    if options.pop("unweighted", False):
        weight = None
    elif weight is None:
        for name in names:
            if name not in (source, target) and np.asarray(table[name]).dtype.kind in "iuf":
                raise InvalidInput(
                    f"the column {name!r} may hold weights: give weight_column={name!r},"
                    " or unweighted=True"
                )
    return table[source], table[target], None if weight is None else table[weight]


def _column(names: list[Any], role: str, given: Any) -> Any:
    if given is None:
        return next((name for name in names if str(name).strip().lower() in _HEADERS[role]), None)
    if given not in names:
        raise InvalidInput(f"{role}: the table has no column {given!r}, only {names}")
    return given


def rows_of(edges: Any, field: str) -> list[Any]:
    """Edges as a list of (u, v) and (u, v, weight)."""
    if isinstance(edges, Mapping | str | bytes) or not isinstance(edges, Iterable):
        raise InvalidInput(
            f"{field}: give edges such as [(u, v), (u, v, weight)], not {edges!r:.80}"
        )
    rows = list(edges)
    for place, row in enumerate(rows):
        if not isinstance(row, tuple | list | np.ndarray) or len(row) not in (2, 3):
            raise InvalidInput(f"{field}[{place}] is {row!r:.80}, not (u, v) or (u, v, weight)")
    return rows


def changes(edges: Any, field: str) -> list[Any]:
    """The edges of an update, from rows, an array or a table, as JSON takes them."""
    if hasattr(edges, "columns"):
        sources, targets, weights = _of_table(edges, {"unweighted": field == "delete"})
    else:
        sources, targets, weights = _columns(rows_of(edges, field))
    columns = [ids(sources, f"{field}: sources"), ids(targets, f"{field}: targets")]
    if weights is not None and field != "delete":
        columns.append(numbers(weights, f"{field}: weights"))
    return list(zip(*(column.tolist() for column in columns), strict=True))


def _of_rows(edges: Any) -> tuple[Any, Any, Any]:
    if not isinstance(edges, np.ndarray):
        return _columns(rows_of(edges, "edges"))
    if edges.ndim != 2 or edges.shape[1] not in (2, 3) or edges.shape[0] == edges.shape[1]:
        raise InvalidInput(
            f"an array of shape {edges.shape} is not plainly a list of edges: pass"
            " scipy.sparse.csr_array(array) for an adjacency matrix, or array.tolist() for rows"
            " of (u, v) or (u, v, weight)"
        )
    edges = np.asarray(edges)
    return edges[:, 0], edges[:, 1], edges[:, 2] if edges.shape[1] == 3 else None


def _columns(rows: list[Any]) -> tuple[Any, Any, Any]:
    weighted = any(len(row) == 3 for row in rows)
    weights = [row[2] if len(row) == 3 else 1 for row in rows] if weighted else None
    return [row[0] for row in rows], [row[1] for row in rows], weights


def _numbered(sources: Any, targets: Any, weights: Any, more: Any) -> _Edges:
    columns = ids(sources, "sources"), ids(targets, "targets"), ids(more, "nodes")
    named, count = np.concatenate(columns), len(columns[0])
    if named.dtype == object:
        place: dict[str, int] = {}
        places = np.array([place.setdefault(node, len(place)) for node in map(str, named)])
        nodes = np.array(list(place), object)
    else:
        nodes, places = np.unique(named, return_inverse=True)
    weights = None if weights is None else numbers(weights, "weights")
    return _Edges(nodes, places[:count], places[count : 2 * count], weights)
