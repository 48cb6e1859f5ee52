"""An index as named arrays, and back. Kernels check no bounds, so `restore` checks them first."""

import numpy as np

from stackppr_server.indexer.edges import MIN_WEIGHT
from stackppr_server.indexer.errors import DamagedData
from stackppr_server.indexer.graph import Graph
from stackppr_server.indexer.index import Index, IndexSettings
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.nodes import NodeIds

# n nodes, m arcs (an undirected edge is two, a loop one), ω forests.
DTYPES = {
    "graph/offsets": np.int64,  # [n + 1]
    "graph/targets": np.uint32,  # [m], ascending within a row
    "graph/weights": np.float64,  # [m]; absent when unweighted
    "forests/next": np.int32,  # [ω, n]: the parent, or −1 for a root
    "forests/root": np.int32,  # [ω, n]
    "forests/stack": np.int32,  # [ω, n]: entries popped
    "walks/endpoints": np.uint32,  # [m]: the endpoint plus one, or 0 for a walk to be run again
}


def graph_arrays(graph: Graph) -> dict[str, Array]:
    offsets, targets, weights = graph.packed()
    arrays = {"graph/offsets": offsets, "graph/targets": targets}
    return arrays if weights is None else arrays | {"graph/weights": weights}


def capture(index: Index) -> dict[str, Array]:
    """Copies, which stay valid after later updates. Node ids are `index.ids.array`."""
    meta, n = index.meta.arrays, index.graph.n
    return graph_arrays(index.graph) | {
        "forests/next": meta.next[:, :n].copy(),
        "forests/root": meta.root[:n].T.copy(),
        "forests/stack": meta.stack[:, :n].copy(),
        "walks/endpoints": index.walks.packed(0, n),
    }


def restore_graph(arrays: dict[str, Array], n: int, directed: bool) -> Graph:
    offsets = _checked(arrays, "graph/offsets", (n + 1,), 0, 2**32)
    if offsets[0] != 0 or (np.diff(offsets) < 0).any():
        raise DamagedData("graph/offsets does not ascend from 0")
    shape = (int(offsets[-1]),)
    targets, weights = _checked(arrays, "graph/targets", shape, 0, n - 1), None
    if "graph/weights" in arrays:
        weights = _checked(arrays, "graph/weights", shape, MIN_WEIGHT, 1e200)
    return Graph(offsets, targets, weights, directed)


def restore(
    arrays: dict[str, Array], ids: NodeIds, directed: bool, settings: IndexSettings
) -> Index:
    n = len(ids)
    index = Index(restore_graph(arrays, n, directed), ids, settings)
    shape = settings.forests, n
    index.meta.load(
        _checked(arrays, "forests/next", shape, -1, n - 1),
        _checked(arrays, "forests/stack", shape, 0, 2**31),
        _checked(arrays, "forests/root", shape, 0, n - 1),
    )
    index.walks.load(_checked(arrays, "walks/endpoints", (index.graph.arcs,), 0, n))
    return index


def _checked(
    arrays: dict[str, Array], name: str, shape: tuple[int, ...], low: float, high: float
) -> Array:
    array = arrays.get(name)
    if array is None or array.shape != shape or array.dtype != DTYPES[name]:
        raise DamagedData(f"{name} is missing, or is not {np.dtype(DTYPES[name])} {list(shape)}")
    if array.size and not low <= array.min() <= array.max() <= high:
        raise DamagedData(f"{name} holds values outside {low} to {high}")
    return array
