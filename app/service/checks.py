"""Whether an index is what a fresh build of its graph would be."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from indexer import arrays
from indexer.building import on_threads, parts_of
from indexer.compiler.kernel import Array
from indexer.errors import DamagedData
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.graph import Graph
from indexer.index import Index


def check_against_fresh_build(index: Index) -> None:
    """An index is a pure function of its graph and settings, so any difference is damage."""
    edges, alive = index.stored_edges(), index.ids.alive()
    sources, targets = alive[edges.sources], alive[edges.targets]  # on the same node numbers
    fresh = Graph.from_edges(replace(edges, ids=index.ids, sources=sources, targets=targets))
    for kept, made in zip_longest(*map(arrays.graph_arrays, (index.graph, fresh))):
        if kept is None or made is None or kept.shape != made.shape:
            raise _differs((kept or made).name)
        for pieces in zip(kept.pieces, made.pieces, strict=True):
            _compare(kept.name, *pieces)

    parts = on_threads(fresh, parts_of(fresh, index.settings))
    for forest, expected in zip(index.forests.stored(), parts, strict=False):
        for name, *rows in zip(arrays.FORESTS, forest, expected, strict=True):
            _compare(name, *rows)
    ends, slot = index.walks.exact_table(DEFAULT_ALPHA).ends, 0
    for expected in parts if len(ends) else ():  # after an update, no table is the graph's own
        _compare("walk_ends", ends[slot : (slot := slot + len(expected))], expected)


def _compare(name: str, found: Array, expected: Array) -> None:
    if not np.array_equal(found, expected):
        raise _differs(name)


def _differs(name: str) -> DamagedData:
    return DamagedData(f"{name} differs from a fresh build of the same edges")
