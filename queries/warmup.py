"""This module compiles every kernel, or loads it from the cache, by using it on tiny graphs."""

import numpy as np

from indexer import warmup
from indexer.cancel import NEVER
from indexer.compiler.cache import KernelCache, has_all_entries, record_entries
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings, Progress
from queries.engine import Engine
from queries.kernels import krylov
from queries.kernels.push import PushState, PushVectors
from queries.kernels.system import system_of
from queries.kinds.cluster import clusters
from queries.kinds.explain import explain
from queries.kinds.pairs import pairs
from queries.kinds.propagate import Features, propagate
from queries.request import Options, Seeds, Trim
from queries.strategies import sweeps


def compile_kernels(progress: Progress | None = None, lazily: bool = False) -> None:
    """Make every kernel ready. `progress` is told of each one that has to be compiled.

    If `lazily`, and this code has filled the cache before, each is left to load at its first use.
    """
    if lazily and has_all_entries():
        return
    KernelCache.watchers[:] = [progress] if progress else []
    warmup.compile_kernels()
    for directed in (True, False):
        sources, targets = np.array([0, 1, 2, 2]), np.array([1, 2, 0, 3])
        edges = EdgeList(NodeIds(np.arange(4)), sources, targets, None, directed)
        index = Index.build(edges, IndexSettings(forests=4), threads=1)
        engine = Engine(index)
        for method in ("solver", "push", "sweeps", "stackindex", "fora+"):
            engine.from_seeds(Seeds.single(0), Options(method=method), Trim(k=2))
        engine.from_seeds(Seeds.single(0), Options(method="fora+", epsilon=0.5), Trim())
        engine.to_target(0, Options(method="stackindex"), Trim(k=2))
        engine.from_seeds(Seeds.single(0), Options(method="sweeps"), Trim(9, among_labels=("a",)))
        engine.from_seeds(Seeds.single(0), Options(), Trim(k=9, exclude_seeds=True))
        _use_other_queries(engine)
    system, flag = system_of(index.graph, 0.5), np.zeros(1, np.uint8)
    krylov.gauss_seidel(system, np.zeros(4), np.ones((3, 4)), (1.0, 1, False), flag)
    _use_local_paths()
    KernelCache.watchers.clear()
    record_entries()


def _ring(size: int) -> Engine:
    nodes = np.arange(size)
    ring = EdgeList(NodeIds(nodes), nodes, np.roll(nodes, 1), None, False)
    return Engine(Index.build(ring, IndexSettings(forests=4), threads=1))


def _use_local_paths() -> None:
    """Use the kernels that run only where a query leaves most of the graph untouched."""
    _ring(256).from_seeds(Seeds.single(0), Options(0.002, "fora"), Trim(k=10))  # smoothing sweeps
    engine = _ring(4096)
    for method, alpha in (("stackindex", 0.15), ("stackindex", 0.01), ("sweeps", 0.04)):
        engine.from_seeds(Seeds.single(0), Options(alpha, method), Trim(k=10))
    engine.from_seeds(Seeds.single(0), Options(method="fora"), Trim(k=10))
    with engine.open_query(Seeds.single(0), False, Options(), Trim(k=2), NEVER) as query:
        query.restart()
        sweeps.compile_kernels(query)


def _use_other_queries(engine: Engine) -> None:
    nodes, sampled = np.arange(4, dtype=np.uint32), Options(method="stackindex")
    pairs(engine, nodes, nodes, Options(method="matrix"))
    PushState(4).add(PushVectors(np.zeros(4), np.zeros(4), nodes), 1.0)
    explain(engine, Seeds.single(0), 2, Options(method="bidirectional"), 2)
    clusters(engine, Seeds.single(0), Options(), [0.15])
    propagate(engine, Features(nodes, np.eye(4)), nodes, sampled, [0.15])
