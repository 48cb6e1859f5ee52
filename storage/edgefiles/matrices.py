"""Graphs as `.npz` archives: a SciPy sparse matrix, or arrays of edges. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import orjson
import pyarrow as pa
import scipy.sparse

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.nodes import NodeIds, shown
from stackppr_server.storage.edgefiles.ids import Numbering
from stackppr_server.storage.edgefiles.limits import Limit
from stackppr_server.storage.edgefiles.options import ReadOptions, ReadReport, quoted
from stackppr_server.storage.edgefiles.weights import checked

_KINDS = {"iu": "integers", "biuf": "real numbers", "SU": "text", "b": "a boolean"}


class _Arrays:
    """The members of an archive, each checked against the limit before it is loaded."""

    def __init__(self, archive: zipfile.ZipFile, limit: Limit) -> None:
        self._archive, self._limit, self._bytes = archive, limit, 0
        self.names = [name.removesuffix(".npy") for name in archive.namelist()]

    def get(self, name: str, kinds: str, ndim: int | None = 1) -> Array:
        if name not in self.names:
            raise InvalidInput(f"the .npz file has no array {name!r}, only {shown(self.names, 12)}")
        npy = np.lib.format
        with self._archive.open(f"{name}.npy") as member:
            old = npy.read_magic(member) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                member
            )
            if dtype.kind not in kinds or ndim not in (None, len(shape)):
                raise InvalidInput(
                    f"the array {name!r} should hold {_KINDS[kinds]}"
                    + ("" if ndim is None else f" in {ndim} dimensions")
                    + f", not {quoted(str(dtype))} of shape {shape}"
                )
            self._bytes += math.prod(shape) * dtype.itemsize
            self._limit.check(self._bytes)
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)


def read_npz(
    archive: zipfile.ZipFile, options: ReadOptions, limit: Limit, report: ReadReport
) -> EdgeList:
    arrays = _Arrays(archive, limit)
    if "sources" in arrays.names:
        report.format.append("arrays of edges (.npz)")
        edges = _edge_arrays(arrays, options)
        if options.undirected:
            return replace(edges, directed=False)
        return mirrored(edges) if options.directed else edges
    matrix = _matrix(arrays, limit)
    report.format.append("SciPy sparse matrix (.npz), nodes numbered from 0")
    stored = matrix.data != 0
    sources, targets = (axis[stored].astype(np.uint32) for axis in matrix.coords)
    weights = None
    if not options.unweighted and (matrix.data[stored] != 1).any():
        values = matrix.data[stored].astype(np.float64)
        weights = checked(values, lambda at: f"row {sources[at]}, column {targets[at]}")
    return EdgeList(NodeIds(np.arange(matrix.shape[0])), sources, targets, weights)


def check_square(shape: Sequence[int]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 0:
        raise InvalidInput(
            f"the matrix is {' × '.join(map(str, shape[:4]))}; that of a graph is square"
        )


def mirrored(edges: EdgeList) -> EdgeList:
    """An undirected graph as a directed one, with an arc each way."""
    if edges.directed:
        return edges
    back, weights = edges.sources != edges.targets, edges.weights
    return EdgeList(
        edges.ids,
        np.concatenate([edges.sources, edges.targets[back]]),
        np.concatenate([edges.targets, edges.sources[back]]),
        None if weights is None else np.concatenate([weights, weights[back]]),
    )


def folded(edges: EdgeList) -> EdgeList:
    """A matrix as an undirected graph. If it is symmetric, its two halves are the same edges."""
    if edges.directed:
        values = np.ones(len(edges.sources)) if edges.weights is None else edges.weights
        shape = len(edges.ids), len(edges.ids)
        matrix = scipy.sparse.csr_array((values, (edges.sources, edges.targets)), shape=shape)
        if (matrix != matrix.T).nnz == 0:
            upper = edges.sources <= edges.targets
            weights = None if edges.weights is None else edges.weights[upper]
            return EdgeList(edges.ids, edges.sources[upper], edges.targets[upper], weights, False)
    return replace(edges, directed=False)


def _matrix(arrays: _Arrays, limit: Limit) -> scipy.sparse.coo_array:
    # Benchmark collections keep a graph's CSR arrays under a prefix, beside its features.
    prefixes = [p for p in ("", "adj_", "adj_matrix.") if f"{p}shape" in arrays.names]
    if not prefixes:
        raise InvalidInput(
            f"the .npz file holds {shown(arrays.names, 12)}, which is neither a SciPy sparse "
            "matrix nor the arrays 'sources', 'targets' and 'nodes'"
        )
    prefix, layout = prefixes[0], "csr"
    if f"{prefix}format" in arrays.names:
        layout = str(arrays.get(f"{prefix}format", "SU", 0).astype(str))
    shape = tuple(arrays.get(f"{prefix}shape", "iu")[:4].tolist())
    check_square(shape)
    data = arrays.get(f"{prefix}data", "biuf", None)
    limit.check_nodes(shape[0], data.size)
    limit.check(8 * data.size)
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


def _edge_arrays(arrays: _Arrays, options: ReadOptions) -> EdgeList:
    ids, rank = _nodes(arrays)
    ends, weights = {name: arrays.get(name, "iu") for name in ("sources", "targets")}, None
    for name, positions in ends.items():
        if len(positions) and not 0 <= positions.min() <= positions.max() < len(ids):
            raise InvalidInput(f"{name!r} must hold positions in the list of {len(ids):,} nodes")
    if "weights" in arrays.names and not options.unweighted:
        weights = arrays.get("weights", "biuf").astype(np.float64)
        checked(weights, lambda row: f"edge {row + 1}")
    if len({len(array) for array in (*ends.values(), weights) if array is not None}) > 1:
        raise InvalidInput("'sources', 'targets' and 'weights' must be equally long")
    directed = "directed" not in arrays.names or bool(arrays.get("directed", "b", 0))
    return EdgeList(ids, rank[ends["sources"]], rank[ends["targets"]], weights, directed)


def _nodes(arrays: _Arrays) -> tuple[NodeIds, Array]:
    """The ids in ascending order, and the number of each node as the file lists them."""
    if is_text := "nodes_json" in arrays.names:
        nodes = orjson.loads(arrays.get("nodes_json", "iu").tobytes())
        if not isinstance(nodes, list) or not all(isinstance(node, str) for node in nodes):
            raise InvalidInput("'nodes_json' must be a JSON list of strings")
        listed = pa.array(nodes, pa.large_string())
    else:
        numbers = arrays.get("nodes", "iu")
        listed = pa.array(numbers.astype(numbers.dtype.newbyteorder("="))).cast(pa.int64())
    numbering = Numbering(keep_text=is_text)
    numbering.add("source", listed, lambda row: f"node {row + 1}")
    ids, rank, _ = numbering.finish()
    if len(ids) < len(listed):
        twice = np.flatnonzero(np.bincount(rank) > 1)
        raise InvalidInput(f"the list of nodes repeats {shown(ids.names(twice))}")
    return ids, rank
