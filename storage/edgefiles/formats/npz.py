"""This module reads `.npz` archives: a SciPy sparse matrix, arrays of edges, or a DataFrame.

Nothing is unpickled. Text is stored as the bytes of a JSON list, in a member whose name ends in
`_json`.
"""

import math
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import scipy.sparse

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edge_types import check_type_names
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import MAX_ID_LENGTH, NodeIds, admit, shown
from indexer.graph.recency import check_time, parse_half_life
from storage.edgefiles import labels, matrices
from storage.edgefiles.diagnose import warn_of_one_step_walks
from storage.edgefiles.formats.parquet import decoded, sample_of
from storage.edgefiles.limits import EDGE_BYTES, TEXT_ID_BYTES, ReadLimits
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.table import (
    CHUNK_ROWS,
    MAX_COLUMNS,
    MISSING_ID_ADVICE,
    SAMPLE_ROWS,
    Chunk,
    InputTable,
    kinds_of,
    row_locator,
)
from storage.edgefiles.unpack import Input

_KINDS = {"iu": "integers", "biuf": "real numbers", "SU": "text", "b": "a boolean"}


class _Arrays:
    """This class loads an archive's members, checking each against the limits first."""

    def __init__(self, archive: zipfile.ZipFile, limits: ReadLimits) -> None:
        self._archive = archive
        self._limits = limits
        self.names = [name.removesuffix(".npy") for name in archive.namelist()]

    def get(self, name: str, kinds: str, ndim: int | None = 1) -> Array:
        """Load an array, which must have one of NumPy's type `kinds` and `ndim` dimensions."""
        if name not in self.names:
            raise InvalidInput(f"the .npz file has no array {name!r}, only {shown(self.names, 12)}")
        npy = np.lib.format
        with self._archive.open(f"{name}.npy") as member:
            old = npy.read_magic(member) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, _, dtype = read_header(member)
            if dtype.kind not in kinds or ndim not in (None, len(shape)):
                raise InvalidInput(
                    f"the array {name!r} should hold {_KINDS[kinds]}"
                    + ("" if ndim is None else f" in {ndim} dimensions")
                    + f", not {quoted(str(dtype))} of shape {shape}"
                )
            if min(shape, default=0) < 0:
                raise InvalidInput(f"the array {name!r} has the shape {shape}")
            self._limits.count("arrays", math.prod(shape) * dtype.itemsize)
            self._limits.reserve(math.prod(shape) * (dtype.itemsize + 8))  # and a copy as 64 bits
            member.seek(0)
            array = npy.read_array(member, allow_pickle=False)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def json(self, name: str) -> Any:
        """Parse the JSON in the member `<name>_json`."""
        text = self.get(f"{name}_json", "iu").tobytes()
        self._limits.reserve(sum(map(text.count, (b",", b"[", b"{"))) * TEXT_ID_BYTES)
        return orjson.loads(text)

    def strings(self, name: str) -> list[str]:
        """Load a list of strings."""
        found = self.json(name)
        if not isinstance(found, list) or not all(isinstance(each, str) for each in found):
            raise InvalidInput(f"'{name}_json' must be a JSON list of strings")
        return found

    def positions(self, name: str, count: int, noun: str = "nodes") -> Array:
        """Load an array of positions in a list of `count` things."""
        found = self.get(name, "iu")
        if len(found) and not 0 <= found.min() <= found.max() < count:
            raise InvalidInput(f"{name!r} must hold positions in the list of {count:,} {noun}")
        return found


def read_npz(file: Input, context: ReadContext) -> InputTable | EdgeList:
    """Read an archive, telling what it holds from the names of its members."""
    assert file.first.archive
    arrays = _Arrays(file.first.archive, context.limits)
    report = context.report
    if "columns_json" in arrays.names:
        report.format.append("a DataFrame or rows")
        return _Frame(arrays, context.limits)
    matrices.refuse_columns(context)
    if "sources" in arrays.names:
        report.format.append("arrays of edges (.npz)")
        edges = matrices.apply_graph_flags(_edge_arrays(arrays, context), context)
        if "directed" not in arrays.names:
            warn_of_one_step_walks(edges, context)
        return edges
    matrix = _matrix(arrays, context)
    report.format.append("SciPy sparse matrix (.npz), nodes numbered from 0")
    stored = matrix.data != 0
    sources, targets = (axis[stored].astype(np.uint32) for axis in matrix.coords)
    edges = EdgeList(sources=sources, targets=targets)
    edges = matrices.with_weights(edges, matrix.data[stored], context, ones_count=False)
    if (name := context.options.label_column) not in (None, "none"):
        classes = arrays.get(str(name), "biuf")
        rows = np.arange(matrix.shape[0], dtype=np.uint32)
        if len(classes) != len(rows):
            raise InvalidInput(f"the array {name!r} should have a value for each row")
        edges.labels = labels.node_list(edges.ids, rows, pa.array(classes)).labels
    return matrices.from_entries(matrix.shape, 0, edges, context)


class _Frame(InputTable):
    """This is a DataFrame as the client sends it.

    Column i is the member `column_i`, which holds numbers, or positions in `values_i_json`. If only
    a column's first rows were sent, its entry in `faults_json` says why.
    """

    frame = by_name = True

    def __init__(self, arrays: _Arrays, limits: ReadLimits) -> None:
        self._limits = limits
        self.names = arrays.strings("columns")
        self._faults = arrays.strings("faults")
        if not 0 < len(self.names) == len(self._faults) <= MAX_COLUMNS:
            raise InvalidInput(f"a table has 1 to {MAX_COLUMNS} columns")
        self._columns = [self._column(arrays, position) for position in range(len(self.names))]
        self.sample = [sample_of(column[:SAMPLE_ROWS]) for column in self._columns]
        self.text_columns = [
            p for p, column in enumerate(self._columns) if pa.types.is_dictionary(column.type)
        ]

    @staticmethod
    def _column(arrays: _Arrays, position: int) -> pa.Array:
        if f"values_{position}_json" in arrays.names:
            values = arrays.strings(f"values_{position}")
            codes = arrays.positions(f"column_{position}", len(values), "values")
            return pa.DictionaryArray.from_arrays(codes, pa.array(values, pa.string()))
        numbers = arrays.get(f"column_{position}", "biuf")
        return pa.array(numbers.astype({"b": bool, "f": float}.get(numbers.dtype.kind, np.int64)))

    def chunks(self, needed: list[int], optional: list[int]) -> Iterator[Chunk]:
        """Yield these columns, or say why the client could not send one that is needed."""
        for position in needed:
            if fault := self._faults[position][:300]:
                is_gap = position in needed[:2] and re.search(r"] is (?:None|nan|<NA>);", fault)
                raise InvalidInput(f"{fault}: {MISSING_ID_ADVICE}" if is_gap else fault)
        rows = max(map(len, self._columns))
        short = [position for position in needed + optional if len(self._columns[position]) < rows]
        if set(short) & set(needed):
            raise InvalidInput("the table's columns must be equally long")
        for first in range(0, rows, CHUNK_ROWS):
            count = min(CHUNK_ROWS, rows - first)
            cells = {
                position: pa.nulls(count, "string")
                if position in short
                else decoded(self._columns[position][first : first + count], self._limits)
                for position in needed + optional
            }
            yield cells, row_locator(first)


def _matrix(arrays: _Arrays, context: ReadContext) -> scipy.sparse.coo_array:
    # Benchmark collections keep a graph's CSR arrays under a prefix, beside its features.
    prefixes = [p for p in ("", "adj_", "adj_matrix.") if f"{p}shape" in arrays.names]
    if not prefixes:
        raise InvalidInput(
            f"the .npz file holds {shown(arrays.names, 12)}, which is neither a SciPy sparse "
            "matrix nor the arrays 'sources', 'targets' and 'nodes'"
        )
    prefix = prefixes[0]
    layout = "csr"
    if f"{prefix}format" in arrays.names:
        layout = str(arrays.get(f"{prefix}format", "SU", 0).astype(str))
    shape = tuple(arrays.get(f"{prefix}shape", "iu")[:4].tolist())
    data = arrays.get(f"{prefix}data", "biuf", None)
    matrices.check_shape(shape, int(np.count_nonzero(data)), context)
    context.limits.check(8 * data.size)
    context.limits.reserve(data.size * EDGE_BYTES)
    data = data.astype(np.float64)
    if layout in ("csr", "csc", "bsr"):
        parts = data, arrays.get(f"{prefix}indices", "iu"), arrays.get(f"{prefix}indptr", "iu")
        matrix = getattr(scipy.sparse, f"{layout}_array")(parts, shape=shape)
        matrix.check_format(full_check=True)  # conversions trust the indices
        if (np.diff(matrix.indptr) < 0).any():
            raise InvalidInput("the matrix's 'indptr' does not ascend")
        return matrix.tocoo()
    if layout == "dia":
        return scipy.sparse.dia_array((data, arrays.get("offsets", "iu")), shape=shape).tocoo()
    if layout != "coo":
        raise InvalidInput(f"the matrix has the unknown format {quoted(layout)}")
    if "coords" in arrays.names:
        return scipy.sparse.coo_array((data, tuple(arrays.get("coords", "iu", 2))), shape=shape)
    ends = arrays.get("row", "iu"), arrays.get("col", "iu")
    return scipy.sparse.coo_array((data, ends), shape=shape)


def _edge_arrays(arrays: _Arrays, context: ReadContext) -> EdgeList:
    ids, rank = _nodes(arrays)
    sources, targets = (rank[arrays.positions(name, len(ids))] for name in ("sources", "targets"))
    weights = arrays.get("weights", "biuf") if "weights" in arrays.names else None
    if len({len(array) for array in (sources, targets, weights) if array is not None}) > 1:
        raise InvalidInput("'sources', 'targets' and 'weights' must be equally long")
    context.limits.check_nodes(len(ids), len(sources))
    directed = "directed" not in arrays.names or bool(arrays.get("directed", "b", 0))
    edges = EdgeList(ids, sources, targets, None, directed)
    if "kinds_json" in arrays.names:
        edges.kinds = kinds_of(arrays.json("kinds"))
    if "types" in arrays.names:
        edges.type_names = arrays.strings("type_names")
        check_type_names(edges.type_names, "'type_names_json'")
        types = arrays.positions("types", len(edges.type_names), "types")
        if len(types) != len(sources) or len(set(edges.type_names)) < len(edges.type_names):
            raise InvalidInput(
                "'types' needs a value for each edge, and type names that all differ"
            )
        edges.types = types.astype(np.uint16)
    if "half_life" in arrays.names:
        edges.half_life = parse_half_life(float(arrays.get("half_life", "biuf", 0)))
        if "as_of" in arrays.names:
            edges.as_of = float(arrays.get("as_of", "biuf", 0))
            check_time(edges.as_of, edges.half_life, "'as_of'")
    if "labels_json" in arrays.names:
        names = pa.array(arrays.strings("labels"), pa.string())
        given = names.take(arrays.positions("label_numbers", len(names), "labels"))
        members = rank[arrays.positions("label_nodes", len(ids))]
        if len(given) != len(members):
            raise InvalidInput("'label_numbers' and 'label_nodes' must be equally long")
        edges.labels = labels.node_list(ids, members, given).labels
    return edges if weights is None else matrices.with_weights(edges, weights, context)


def _nodes(arrays: _Arrays) -> tuple[NodeIds, Array]:
    """Return the ids in ascending order, and the number of each node in the file's order."""
    # No Arrow here: its first array imports pandas, which would double a first small upload's time.
    if "nodes_json" in arrays.names:
        listed = np.array(arrays.strings("nodes"), object)
        if not all(0 < len(node) <= MAX_ID_LENGTH and "\0" not in node for node in listed):
            admit(listed.tolist(), integer=False)  # names the fault
    else:
        if (listed := arrays.get("nodes", "iu")).max(initial=0) >= 2**63:
            raise InvalidInput("'nodes' must hold 64-bit signed integers")
    order = np.argsort(listed, kind="stable")
    ids = listed[order]
    rank = np.empty(len(order), np.uint32)
    if len(twice := ids[1:][ids[1:] == ids[:-1]]):
        raise InvalidInput(f"the list of nodes repeats {shown([*dict.fromkeys(twice.tolist())])}")
    rank[order] = np.arange(len(order))
    return NodeIds(ids), rank
