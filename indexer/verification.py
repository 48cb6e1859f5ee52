"""Compares an index with a fresh build of its own edges, as `stackppr verify --deep` does.

An index is a pure function of its graph and its settings, so any difference is damage or a bug.
"""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from indexer import arrays
from indexer.building import forest_parts, on_threads, walk_parts
from indexer.compiler.kernel import Array
from indexer.errors import DamagedData
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.graph import Graph
from indexer.index import Index


def check_against_fresh_build(index: Index) -> None:
    """Raise `DamagedData` unless the graph's arrays, forests and walks are a fresh build's."""
    fresh = _rebuilt_graph(index)
    for kept, made in zip_longest(arrays.graph_arrays(index.graph), arrays.graph_arrays(fresh)):
        if kept is None or made is None or kept.shape != made.shape:
            raise _differs((kept or made).name)
        for found, expected in zip(kept.pieces, made.pieces, strict=True):
            _compare(kept.name, found, expected)

    sampled = on_threads(fresh, forest_parts(index.settings))
    for forest, fresh_forest in zip(index.forests.stored(), sampled, strict=True):
        for name, found, expected in zip(arrays.FORESTS, forest, fresh_forest, strict=True):
            _compare(name, found, expected)
    check_walks(index)


def check_walks(index: Index) -> None:
    """Raise `DamagedData` if the index has walks for its present graph, and they are wrong.

    After an update it has none, so a snapshot's walks must be checked before its log is applied.
    """
    ends = index.walks.exact_table(DEFAULT_ALPHA).ends
    if not len(ends):
        return
    first = 0
    for expected in on_threads(index.graph, walk_parts(index.graph, index.settings)):
        _compare("walk_ends", ends[first : first + len(expected)], expected)
        first += len(expected)


def _rebuilt_graph(index: Index) -> Graph:
    """Build a graph from the index's edges, on the same node numbers, holes included."""
    edges = index.stored_edges()
    number = index.ids.alive()
    sources, targets = number[edges.sources], number[edges.targets]
    return Graph.from_edges(replace(edges, ids=index.ids, sources=sources, targets=targets))


def _compare(name: str, found: Array, expected: Array) -> None:
    if not np.array_equal(found, expected):
        raise _differs(name)


def _differs(name: str) -> DamagedData:
    return DamagedData(f"{name} differs from a fresh build of the same edges")
