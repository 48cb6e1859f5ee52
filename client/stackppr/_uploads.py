"""This module prepares what `create` sends: a file, or a graph in memory packed as `.npz`.

It imports none of the graph libraries. A caller who passes one of their objects has already
imported it.
"""

import os
import re
import shutil
import sys
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stackppr import _frames, _rows
from stackppr._errors import InvalidInput, StackpprWarning
from stackppr._nodes import ids, numbers
from stackppr._options import Indexing
from stackppr._wire import Fields, write_npz

# With the second, the server's advice names keywords, not query parameters.
HEADERS = {"content-type": "application/octet-stream", "stackppr-spelling": "python"}

_COLUMNS = ("source_column", "target_column", "weight_column", "type_column", "time_column")
_FOR_ANY_GRAPH = {
    *("undirected", "directed", "unweighted", "bipartite", "same_ids", "drop_negative"),
    *("count_repeats", "half_life"),
    *Indexing.__annotations__,
}
_FOR_TABLES = {*_FOR_ANY_GRAPH, *_COLUMNS, "layout", "text_ids", "decimal", "drop_missing"}
_FOR_NODES = {"id_column", "label_column", "label_separator", "drop_missing"}
_PREFIX = re.compile(r"[A-Za-z_][\w-]*:[^\s/]")  # as in `genre:a`, but not in a URL or a title


class _Edges(NamedTuple):
    """This holds a graph as the arrays that are uploaded."""

    nodes: np.ndarray
    sources: np.ndarray  # positions in `nodes`
    targets: np.ndarray
    weights: np.ndarray | None
    directed: bool | None = None  # None if the edges' form does not say


def upload(edges: Any, given: Mapping[str, Any], scratch: Path) -> tuple[bytes | Path, Fields]:
    """Return the body and query parameters of the PUT. A large body is written in `scratch`."""
    options: Fields = {k: v for k, v in given.items() if v is not None or k == "weight"}
    kinds = _kinds(options)
    labels = options.pop("labels", {})
    nodes = options.pop("nodes", None)
    node_table = None
    if isinstance(nodes, str | os.PathLike) or _frames.is_table(nodes):
        nodes, node_table = None, nodes
    if isinstance(options.get("half_life"), timedelta):
        options["half_life"] = options["half_life"].total_seconds()
    if isinstance(edges, Iterator):
        edges = list(edges)
    body: bytes | Path
    if isinstance(edges, str | os.PathLike):
        body = _checked_file(edges)
        unused = options.keys() & {"weight"}
    elif _frames.is_table(edges):
        body = _frames.pack(edges, options, _COLUMNS)
        unused = options.keys() - _FOR_TABLES
    elif _has_types_or_times(edges, options):
        body = _pack_rows(edges, options)
        unused = options.keys() - _FOR_TABLES
    else:
        body = _pack(edges, nodes, kinds, options)
        nodes = None
        unused = options.keys() - _FOR_ANY_GRAPH
    if unused := unused - (set() if node_table is None else _FOR_NODES):
        what = "a file" if isinstance(body, Path) else f"a {type(edges).__name__}"
        raise InvalidInput(f"{', '.join(sorted(unused))}: not an option for {what}")
    members = {"edges": body}
    if isinstance(node_table, str | os.PathLike):
        if labels:
            raise InvalidInput("give labels, or a file as nodes, not both")
        members["nodes"] = _checked_file(node_table)
    elif node_table is not None or nodes is not None or labels:
        listed = node_table if nodes is None else nodes
        members["nodes"] = _frames.write_nodes(() if listed is None else listed, labels, options)
    elif not (isinstance(body, Path) and body.is_dir()):
        return body, options
    _write_zip(scratch / "upload.zip", members)
    return scratch / "upload.zip", options | ({"nodes": "nodes"} if "nodes" in members else {})


def _kinds(options: Fields) -> list[str]:
    """Check the `bipartite` option, rewrite it as the server expects, and return its kinds."""
    kinds = options.get("bipartite", ())
    kinds = kinds.split(",") if isinstance(kinds, str) else kinds
    if "bipartite" in options:
        if not isinstance(kinds, tuple | list) or [*map(type, kinds)] != [str, str]:
            raise InvalidInput(f"bipartite: give two kinds, as ('user', 'item'), not {kinds!r:.80}")
        options["bipartite"] = ",".join(kinds)
    return [kind.strip() for kind in kinds]


def _checked_file(name: str | os.PathLike[str]) -> Path:
    path = Path(name).expanduser()
    if path.is_file() and path.stat().st_size == 0:  # no body would mean an empty graph
        raise InvalidInput(f"{path} is empty")
    if not (path.is_fifo() or path.is_dir()):
        path.open("rb").close()
    return path


def _write_zip(path: Path, members: Mapping[str, bytes | Path]) -> None:
    with zipfile.ZipFile(path, "w", strict_timestamps=False) as archive:
        for name, content in members.items():
            if isinstance(content, bytes):
                archive.writestr(name, content)
            elif content.is_dir():
                for part in content.rglob("*"):
                    archive.write(part, f"{name}/{part.relative_to(content).as_posix()}")
            else:
                with content.open("rb") as file, archive.open(name, "w", force_zip64=True) as copy:
                    shutil.copyfileobj(file, copy)


def _has_types_or_times(edges: Any, options: Fields) -> bool:
    """Tell whether `edges` are rows that hold more than ends and a weight."""
    if options.get("layout", "edges") != "edges":
        return False
    if options.keys() & {"type_column", "time_column"}:
        return isinstance(edges, Collection) and not (
            isinstance(edges, Mapping) or _is(edges, "networkx", "Graph") or hasattr(edges, "tocsr")
        )
    return isinstance(edges, list | tuple | set) and any(
        isinstance(row, tuple | list) and len(row) == 4 and _is_type(row) for row in edges
    )


def _is_type(row: Sequence[Any]) -> bool:
    """Tell `(u, v, weight, type)` from one of the two lists of ids in an `edge_index`."""
    return isinstance(row[3], str) and not isinstance(row[2], str)


def _pack_rows(edges: Any, options: Fields) -> bytes:
    """Pack rows as a table. Tuples' columns are numbered from 1, and dictionaries' have names."""
    rows = edges.tolist() if isinstance(edges, np.ndarray) else list(edges)
    by_name = any(isinstance(options.get(role), str) for role in _COLUMNS)
    if by_name:
        rows = [row._asdict() if hasattr(row, "_asdict") else row for row in rows]
    if rows and all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: [row.get(name) for row in rows] for name in names}
    else:
        columns = _numbered_columns(rows, options)
    return _frames.pack(_ColumnLists(columns), options, _COLUMNS)


def _numbered_columns(rows: list[Any], options: Fields) -> dict[str, list[Any]]:
    """Split tuples into columns named for their roles, and put those names in `options`.

    Unless an option says otherwise, a row is (source, target, weight, type), as in an update.
    """
    for at, row in enumerate(rows):
        if not isinstance(row, tuple | list | np.ndarray) or len(row) < 2:
            raise InvalidInput(
                f"edges[{at}] is {row!r:.80}, not a row such as (u, v, weight, type)"
            )
    width = max(map(len, rows), default=len(_COLUMNS))
    numbers = {"source_column": 1, "target_column": 2}
    for role in options.keys() & _COLUMNS:
        if str(options[role]) not in map(str, range(1, width + 1)):
            raise InvalidInput(
                f"{role}: the rows' columns are numbered from 1 to {width}, not {options[role]!r}"
            )
        numbers[role] = int(options[role])
    if len(set(numbers.values())) < len(numbers):
        raise InvalidInput(
            f"two roles have the same column in {numbers}: columns are numbered from 1, and the "
            "ends are the first two unless source_column and target_column say otherwise"
        )
    spare = [number for number in range(1, width + 1) if number not in numbers.values()]
    if 3 in spare and "weight_column" not in numbers:
        spare.remove(3)
        if not options.get("unweighted"):
            numbers["weight_column"] = 3
    fourth_is_text = all(isinstance(row[3], str) for row in rows if len(row) > 3)
    if rows and 4 in spare and "type_column" not in numbers and fourth_is_text:
        spare.remove(4)
        numbers["type_column"] = 4
    if rows and spare and "weight_column" not in numbers and not options.get("unweighted"):
        raise InvalidInput(
            f"column {spare[0]} of the rows, counting from 1, may or may not be a weight: "
            f"pass weight_column={spare[0]} or unweighted=True"
        )
    columns = {}
    for role in _COLUMNS:
        if number := numbers.get(role):
            name = options[role] = role.removesuffix("_column")
            absent = 1 if name == "weight" else None
            columns[name] = [row[number - 1] if number <= len(row) else absent for row in rows]
    return columns


class _ColumnLists:
    """This presents lists of values as the table that `_frames.pack` takes."""

    def __init__(self, lists: dict[Any, list[Any]]) -> None:
        self._lists = lists
        self.columns = list(lists)

    def __getitem__(self, name: Any) -> np.ndarray:
        return np.fromiter(self._lists[name], object, len(self._lists[name]))


def _pack(graph: Any, nodes: Any, kinds: list[str], options: Fields) -> bytes:
    """Pack a graph as edge arrays, and remove from `options` those that this has applied."""
    if _is(graph, "networkx", "Graph") or _is(graph, "igraph", "Graph"):
        read = _from_networkx if _is(graph, "networkx", "Graph") else _from_igraph
        edges, sides = read(graph, _attribute(options))
        if nodes is not None:
            raise InvalidInput(f"nodes: not an option for a {type(graph).__name__}")
        if kinds and set(sides) <= {0, 1}:
            edges = edges._replace(nodes=_prefixed(edges.nodes, sides, kinds))
    else:
        sparse = _is(graph, "scipy.sparse", "sparray") or _is(graph, "scipy.sparse", "spmatrix")
        layout = options.pop("layout", None)
        if sparse or layout == "matrix":
            edges = _from_matrix(graph, sparse, nodes, kinds, options.get("undirected", False))
        else:
            edges = _numbered(*_rows.columns_of(graph, "edges", layout), nodes)
    arrays = {name: np.asarray(part) for name, part in edges._asdict().items() if part is not None}
    return write_npz(
        arrays | {end: arrays[end].astype(np.uint32) for end in ("sources", "targets")}
    )


def _prefixed(nodes: np.ndarray, sides: Sequence[Any], kinds: list[str]) -> np.ndarray:
    """Prefix each id with the kind that its side, 0 or 1, gives it, unless it has that already."""
    named = []
    twice = []
    for node, side in zip(map(str, nodes.tolist()), sides, strict=True):
        kind = kinds[int(side)]
        if node.startswith(f"{kind}:"):
            named.append(node)
            continue
        if node.startswith(f"{kinds[1 - int(side)]}:"):
            raise InvalidInput(f"bipartite: {node!r:.80} stands among the {kind!r} nodes")
        named.append(f"{kind}:{node}")
        if _PREFIX.match(node):
            twice.append((node, named[-1]))
    if twice:
        message = "{!r:.80} became {!r:.80}, although it seems to have a prefix already"
        warnings.warn(message.format(*twice[0]), StackpprWarning, stacklevel=2)
    return np.array(named, object)


def _is(value: Any, module: str, name: str) -> bool:
    """Tell whether a value is an instance of a library's class, without importing the library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _attribute(options: Fields) -> str | None:
    """Return the edge attribute whose values are uploaded as weights, if any."""
    name = options.pop("weight", "weight")
    if options.get("drop_negative"):  # the server must see the weights, even to ignore them
        return name
    return None if options.pop("unweighted", False) else name


def _from_networkx(graph: Any, attribute: str | None) -> tuple[_Edges, list[Any]]:
    """Return a NetworkX graph's edges, and each node's `bipartite` attribute."""
    try:
        nodes = ids(graph.nodes, "nodes")
    except InvalidInput as error:
        raise InvalidInput(f"{error}: pass networkx.relabel_nodes(graph, str)") from None
    place = {node: at for at, node in enumerate(graph)}
    rows = [(place[u], place[v], data.get(attribute)) for u, v, data in graph.edges(data=True)]
    sources, targets, values = zip(*rows, strict=True) if rows else ((), (), ())
    weights = _weights(values, attribute, graph.is_multigraph())
    edges = _Edges(nodes, np.array(sources), np.array(targets), weights, graph.is_directed())
    return edges, [side for _, side in graph.nodes(data="bipartite")]


def _from_igraph(graph: Any, attribute: str | None) -> tuple[_Edges, list[Any]]:
    """Return an igraph graph's edges, and each node's `type` attribute."""
    named = "name" in graph.vs.attributes()
    nodes = ids(graph.vs["name"] if named else np.arange(graph.vcount()), "names")
    ends = np.array(graph.get_edgelist(), np.int64).reshape(-1, 2)
    values = graph.es[attribute] if attribute in graph.es.attributes() else [None] * len(ends)
    weights = _weights(values, attribute, graph.has_multiple())
    sides = graph.vs["type"] if "type" in graph.vs.attributes() else [None]
    return _Edges(nodes, ends[:, 0], ends[:, 1], weights, graph.is_directed()), sides


def _weights(values: Any, attribute: str | None, parallel: bool) -> np.ndarray | None:
    """Return the edges' weights. A missing one is 1 and parallel edges add up, as in both
    libraries.
    """
    if all(value is None for value in values):
        if len(values) and attribute not in (None, "weight"):
            raise InvalidInput(f"weight: no edge has the attribute {attribute!r}")
        return np.ones(len(values)) if parallel else None
    return numbers([1 if value is None else value for value in values], "weights")


def _from_matrix(
    matrix: Any, sparse: bool, nodes: Any, kinds: list[str], undirected: bool
) -> _Edges:
    """Return the edges of a dense or sparse adjacency matrix."""
    if not sparse:
        matrix = np.asarray(matrix if (array := _rows.as_array(matrix)) is None else array)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InvalidInput(f"a graph's matrix is real, not {matrix.shape} {matrix.dtype}")
    if not kinds and matrix.shape[0] != matrix.shape[1]:
        raise InvalidInput(
            f"the matrix is {matrix.shape[0]} × {matrix.shape[1]}, not square: if its rows and "
            "columns are two kinds of thing, pass bipartite=('user', 'item')"
        )
    if kinds and nodes is not None and len(nodes) != 2:
        raise InvalidInput("nodes: for a bipartite matrix, give (the rows' ids, the columns' ids)")
    sides = []
    for axis, noun in enumerate(("rows", "columns") if kinds else ("rows",)):
        count = matrix.shape[axis]
        named = np.arange(count) if nodes is None else ids(nodes[axis] if kinds else nodes, "nodes")
        if len(named) != count:
            raise InvalidInput(f"nodes has {len(named):,} ids, but the matrix has {count:,} {noun}")
        sides.append(_prefixed(named, [axis] * count, kinds) if kinds else named)
    matrix = matrix.astype(np.float64)
    if sparse:
        (matrix := matrix.tocsr()).sum_duplicates()
    rows, columns = matrix.nonzero()
    weights = matrix.data[matrix.data != 0] if sparse else matrix[rows, columns]
    if kinds:
        columns = columns + matrix.shape[0]
    elif undirected and not (matrix != matrix.T).sum():  # its two halves are the same edges
        rows, columns, weights = (each[rows <= columns] for each in (rows, columns, weights))
    weighted = (weights != 1).any()
    return _Edges(np.concatenate(sides), rows, columns, weights if weighted else None, True)


def _numbered(sources: Any, targets: Any, weights: Any, more: Any) -> _Edges:
    """Number the ids of the edges, together with `more` nodes that may have no edge."""
    listed = ids(() if more is None else more, "nodes")
    named = np.concatenate([ids(sources, "sources"), ids(targets, "targets"), listed])
    count = (len(named) - len(listed)) // 2
    text = named.dtype == object
    nodes, places = _frames.coded(named) if text else np.unique(named, return_inverse=True)
    weights = None if weights is None else numbers(weights, "weights")
    return _Edges(nodes, places[:count], places[count : 2 * count], weights)
