"""Compiles the indexer's kernels, or loads them from the cache, by using them on a tiny graph."""

import numpy as np

from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.graph.rows import is_packed, rows_of
from indexer.index import Index, IndexSettings
from indexer.projections.projection import Projection
from indexer.updates.plan import Changes


def compile_kernels() -> None:
    """Build, update and project tiny graphs, so that every kernel of the indexer runs once."""
    edges = EdgeList(NodeIds(["a", "b", "c"]), np.array([0, 1]), np.array([1, 2]), None, False)
    index = Index.build(edges, IndexSettings(forests=1), threads=1)
    is_packed(index.graph.out.span, index.graph.arcs)
    NodeIds(np.arange(2)).find(1)
    index.ids.packed()
    both = Projection(direction="both")
    index.projections.get(index, both)
    for changes in (Changes(add=[("a", "b")]), Changes(delete_nodes=["c"])):
        index.apply(index.plan(changes))
        index.projections.get(index, both)
        index.walks.corrected_table()
    typed = Index.bare(EdgeList(half_life=1.0), IndexSettings(forests=1))
    for time in (0, 100):
        typed.apply(typed.plan(Changes(add=[(1, 2, 1, "type")], label={"a": [1]}, time=time)))
    for _ in range(2):  # to derive it, and then to edit it
        typed.projections.get(typed, Projection(("type",), (2.0,)))
        typed.apply(typed.plan(Changes(add=[(1, 2, 1, "type")], time=100)))
    typed.apply(typed.plan(Changes(delete_nodes=[1])))
    rows_of(*typed.graph.out[:4])
    index.forests.get(DEFAULT_ALPHA)
    index.forests.get(index.settings.meta_alpha)
