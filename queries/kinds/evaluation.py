"""This module measures how well rankings find edges that were held out of the graph.

Each source has some *test edges*. They are removed from a private copy of the graph, the top k of
each source is ranked on that copy, and the rankings are scored against the test edges' targets:

- recall: the share of a source's targets that its top k holds;
- NDCG: the sum of 1 / log₂(1 + rank) over the targets found, divided by the largest sum possible;
- coverage: the share of the catalogue that is in some source's top k.

The *catalogue* is the set of nodes that the query's filters allow. Recall and NDCG are means over
the sources, as in the LightGCN paper (He and others, SIGIR 2020).
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.graph.graph import Arcs, distinct, distinct_pairs
from indexer.graph.rows import gathered
from indexer.index import Index
from indexer.projections.deriving import Room, copy_graph
from queries.request import Trim


class Edges(NamedTuple):
    """Lists distinct edges by their uint32 node numbers, sorted by source and then by target."""

    sources: Array
    targets: Array

    def where(self, mask: Array) -> "Edges":
        """Return the edges that a mask selects."""
        return Edges(self.sources[mask], self.targets[mask])

    def targets_of(self, source: int) -> Array:
        """Return the targets of one source's edges."""
        first, last = self.sources.searchsorted(np.array([source, source + 1], np.uint32))
        return self.targets[first:last]


class Metrics(NamedTuple):
    """Holds the scores of one setting."""

    recall: float
    recall_stderr: float  # from the spread among sources; 0 if there is only one
    ndcg: float
    coverage: float


def catalogue_of(index: Index, trim: Trim) -> Array:
    """Return a mask of the nodes that the filters allow, apart from those that depend on a seed."""
    n = index.graph.n
    allowed = np.zeros(n, bool)
    allowed[index.nodes()] = True
    bits = index.labels.matching(trim.among_labels, trim.require_labels, trim.exclude_labels)
    allowed &= np.unpackbits(bits.view(np.uint8), count=n, bitorder="little").view(bool)
    if trim.among is not None:
        listed = np.zeros(n, bool)
        listed[trim.among] = True
        allowed &= listed
    if trim.exclude is not None:
        allowed[trim.exclude] = False
    return allowed


def hold_out(
    index: Index,
    sources: Array,
    catalogue: Array,
    share: float,
    sample: int,
    seed: int,
    cancel: Cancel,
) -> Edges:
    """Pick up to `sample` of the sources at random, and a share of the edges of each.

    Only edges into the catalogue count. A source needs two of them, since it gives up at least one
    and keeps at least one. Weights play no part in the choice. Sources choose independently, so one
    can still lose the edge that it kept, if the node at its other end is a source and picks it.
    """
    rng = np.random.default_rng(seed)
    rows = index.graph.out
    candidates = distinct(sources)
    candidates = candidates[index.graph.degree[candidates] >= 2]
    picked: dict[int, Array] = {}
    for source in cancel.during(rng.permutation(candidates)):
        targets = gathered(rows.span[source : source + 1], rows.neighbour)
        targets = targets[catalogue[targets] & (targets != source)]
        if len(targets) < 2:
            continue
        count = min(max(round(share * len(targets)), 1), len(targets) - 1)
        picked[source] = rng.choice(targets, count, replace=False)
        if len(picked) == sample:
            break
    owners = np.array(list(picked), np.uint32).repeat([len(each) for each in picked.values()])
    return Edges(*distinct_pairs(owners, np.concatenate([owners[:0], *picked.values()])))


def sample_sources(edges: Edges, sample: int, seed: int) -> Edges:
    """Return the edges of up to `sample` sources, which are picked at random."""
    sources = np.random.default_rng(seed).permutation(distinct(edges.sources))
    return edges.where(np.isin(edges.sources, sources[:sample]))


def without_edges(index: Index, edges: Edges, room: Room, cancel: Cancel) -> Index:
    """Return a private copy of an index in which these pairs of nodes are not joined at all.

    The arc back goes too, even on a directed graph, because it often records the same event.
    """
    sources, targets = distinct_pairs(np.concatenate(edges), np.concatenate(edges[::-1]))
    present = index.graph.weights_of(sources, targets) > 0
    arcs = Arcs(sources[present], targets[present], np.zeros(np.count_nonzero(present)))
    graph = copy_graph(index.graph, room, cancel)
    if present.any():
        with room(graph.edit_bytes(arcs.sources, arcs.targets, graph.n, graph.weighted), cancel):
            graph.edit(arcs, distinct(arcs.sources))
    return index.with_graph(graph, index.scope)


class Scorer:
    """Scores one setting's rankings as they arrive, so that none of them need be kept."""

    def __init__(self, test_edges: Edges, catalogue: Array, k: int) -> None:
        self._test_edges = test_edges
        self._catalogue = catalogue
        self._gains = 1 / np.log2(np.arange(2, k + 2))
        self._recommended = np.zeros(len(catalogue), bool)
        self._recalls: list[float] = []
        self._ndcgs: list[float] = []

    def add(self, sources: Sequence[int], rankings: Iterable[Array]) -> None:
        """Count the ranked nodes of each of these sources. Threads may call this at once."""
        for source, ranked in zip(sources, rankings, strict=True):
            wanted = self._test_edges.targets_of(source)
            places = wanted.searchsorted(ranked).clip(max=len(wanted) - 1)
            hits = np.flatnonzero(wanted[places] == ranked)
            self._recalls.append(len(hits) / len(wanted))
            self._ndcgs.append(self._gains[hits].sum() / self._gains[: len(wanted)].sum())
            self._recommended[ranked] = True

    def metrics(self) -> Metrics:
        """Return the scores of all rankings so far, whatever order they came in."""
        recalls = np.sort(self._recalls)
        spread = float(recalls.std(ddof=1)) if len(recalls) > 1 else 0.0
        return Metrics(
            recall=float(recalls.mean()),
            recall_stderr=spread / math.sqrt(len(recalls)),
            ndcg=math.fsum(self._ndcgs) / len(self._ndcgs),
            coverage=int(self._recommended.sum()) / int(self._catalogue.sum()),
        )
