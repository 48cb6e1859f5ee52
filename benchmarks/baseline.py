"""igraph's `personalized_pagerank`, in a process of its own, since some calls never return."""

import multiprocessing
from functools import partial
from multiprocessing.connection import Connection

import numpy as np

from benchmarks.measure import computed
from indexer.graph.edges import EdgeList
from queries.request import Seeds


def _serve(
    pipe: Connection, n: int, pairs: np.ndarray, weights: np.ndarray | None, directed: bool
) -> None:
    import igraph

    graph = igraph.Graph(n, pairs, directed=directed)
    asked = {"weights": None if weights is None else weights.tolist()}
    pipe.send(None)
    while True:
        nodes, shares, alpha = pipe.recv()
        reset = np.bincount(nodes, shares, n).tolist()
        start = {"reset": reset} if len(nodes) > 1 else {"reset_vertices": int(nodes[0])}
        solve = partial(graph.personalized_pagerank, damping=1 - alpha, **start, **asked)
        pipe.send(computed(solve)[0])


class Igraph:
    def __init__(self, edges: EdgeList) -> None:
        pairs = np.stack([edges.sources, edges.targets], 1).astype(np.int64)
        self._graph = len(edges.ids), pairs, edges.weights, edges.directed
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, *self._graph), daemon=True)
        self._process.start()
        self._pipe.recv()

    def seconds(self, seeds: Seeds, alpha: float, limit: float) -> float | None:
        """The time of one query; None if it had not returned within `limit`."""
        self._pipe.send((seeds.nodes, seeds.weights, alpha))
        if self._pipe.poll(limit):
            return self._pipe.recv()
        self.close()
        self._start()
        return None

    def close(self) -> None:
        self._process.kill()
        self._process.join()
