"""The benchmark graphs: five public edge lists, and generated LFR graphs."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse

from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from storage.edgefiles import ReadOptions, read_edges

# Holds generated graphs, built data directories and ground truth. Checkouts may share it.
CACHE = Path(os.environ.get("BENCH_CACHE") or ".bench").resolve()
DIRECTED = {
    "twitter": False,
    "roads-ny": False,
    "roads-ne": False,
    "slashdot": True,
    "cnr-2000": True,
    "lfr-1m": False,
}


def load(data: Path, name: str) -> EdgeList:
    """A graph of DIRECTED, or `lfr-N` for any node count such as `100k` or `10m`."""
    if name.startswith("lfr-"):
        pairs = _lfr(name).astype(np.uint32)
        return EdgeList(NodeIds(np.arange(int(pairs.max()) + 1)), *pairs, None, False)
    options = ReadOptions(undirected=not DIRECTED[name])
    return read_edges(data / "graphs" / f"{name}.tsv.gz", options)[0]


def adjacency(edges: EdgeList) -> scipy.sparse.csr_array:
    n = len(edges.ids)
    values = np.ones(len(edges.sources), bool) if edges.weights is None else edges.weights
    matrix = scipy.sparse.coo_array((values, (edges.sources, edges.targets)), shape=(n, n)).tocsr()
    if not edges.directed:
        matrix = matrix + scipy.sparse.triu(matrix, 1).T + scipy.sparse.tril(matrix, -1).T
    return matrix.astype(float).tocsr()


def random_sources(edges: EdgeList, count: int, seed: int = 0) -> list[int]:
    """Uniform among nodes with an out-edge: from a dead end there is nothing to compute."""
    starts = edges.sources if edges.directed else np.concatenate([edges.sources, edges.targets])
    candidates = np.flatnonzero(np.bincount(starts))
    return np.random.default_rng(seed).permutation(candidates)[:count].tolist()


def _lfr(name: str) -> np.ndarray:
    path = CACHE / f"{name}.npy"
    if not path.exists():
        import networkit

        networkit.setNumberOfThreads(1)
        networkit.setSeed(1, False)
        nodes = int(name[4:-1]) * {"k": 10**3, "m": 10**6}[name[-1]]
        generator = networkit.generators.LFRGenerator(nodes)
        generator.generatePowerlawDegreeSequence(10, 2000, -2.3)
        generator.generatePowerlawCommunitySizeSequence(20, 5000, -1.5)
        generator.setMu(0.3)
        graph = generator.generate()
        pairs = np.fromiter(graph.iterEdges(), np.dtype((np.int32, 2)), graph.numberOfEdges())
        CACHE.mkdir(exist_ok=True)
        np.save(path, pairs.T)
    return np.load(path)
