"""Seeded random graphs, mixed from the structures on which estimates of error tend to fail.

A graph has one main part, which names its family, and up to two smaller parts of other kinds. The
parts are joined by a few arcs. Direction, weights, self-loops and the order of ids are then drawn.
"""

from collections.abc import Callable

import numpy as np

from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds

Random = np.random.Generator
Arcs = tuple[np.ndarray, np.ndarray]  # sources and targets, numbered from 0


def _cycle_of_layers(rng: Random, n: int) -> Arcs:
    """Each layer points to the next, round a cycle. The first is often a bottleneck."""
    layers = int(rng.integers(3, 30))
    sizes = np.full(layers, n // layers)
    sizes[0] = rng.choice([1, 5, sizes[0]])
    sizes[-1] += n - sizes.sum()
    starts = np.cumsum(sizes) - sizes
    layer_of = np.repeat(np.arange(layers), sizes)
    sources = np.repeat(np.arange(n), rng.integers(2, 7))
    if sizes[0] <= 5:  # a bottleneck fans out widely
        sources = np.append(sources, rng.integers(sizes[0], size=sizes[1]))
    following = (layer_of[sources] + 1) % layers
    return sources, starts[following] + rng.integers(sizes[following])


def _funnelling_dag(rng: Random, n: int) -> Arcs:
    """Each node cites some older ones, so that every path ends in one of a few sinks."""
    sinks = int(rng.choice([1, 1, 4, 30]))
    sources = np.repeat(np.arange(sinks, n), rng.integers(2, 8))
    targets = sources - rng.geometric(1 / rng.choice([30, 300, 1500]), len(sources))
    return sources, np.where(targets < 0, rng.integers(sinks, size=len(sources)), targets)


def _tree(rng: Random, n: int) -> Arcs:
    """Arcs lead to the root, away from it, or both ways. The tree is bushy or deep."""
    children = np.arange(1, n)
    if rng.random() < 0.5:
        parents = rng.integers(children)
    else:
        parents = np.maximum(children - rng.geometric(1 / rng.choice([20, 100, 500]), n - 1), 0)
    both_ways = np.append(children, parents), np.append(parents, children)
    return [(children, parents), (parents, children), both_ways, both_ways][rng.integers(4)]


def _hubs(rng: Random, n: int) -> Arcs:
    """Targets follow a power law, and some arcs are returned."""
    count = n * int(rng.integers(2, 8))
    popularity = np.arange(1.0, n + 1) ** -rng.uniform(0.5, 1.2)
    sources = rng.integers(n, size=count)
    targets = rng.choice(n, count, p=popularity / popularity.sum())
    returned = rng.random(count) < rng.choice([0, 0.3])
    return np.append(sources, targets[returned]), np.append(targets, sources[returned])


def _weak_bridges(rng: Random, n: int) -> Arcs:
    """Random communities of equal size, with a few arcs between them."""
    size = n // int(rng.choice([2, 6, 20, 100]))
    sources = rng.integers(n, size=n * int(rng.integers(3, 8)))
    targets = np.minimum(sources // size * size + rng.integers(size, size=len(sources)), n - 1)
    bridges = rng.integers(n, size=(2, 10 + 2 * n // size))
    return np.append(sources, bridges[0]), np.append(targets, bridges[1])


PARTS: dict[str, Callable[[Random, int], Arcs]] = {
    "cycles of layers": _cycle_of_layers,
    "DAGs with sinks": _funnelling_dag,
    "trees": _tree,
    "hubs": _hubs,
    "weak bridges": _weak_bridges,
}
FAMILIES = (*PARTS, "heavy self-loops", "heavy-tailed weights")
_DIRECTED_SHARE = {"cycles of layers": 0.9, "DAGs with sinks": 0.9}


def _joined_parts(rng: Random, main: str, n: int) -> Arcs:
    others = rng.choice(list(PARTS), rng.integers(3))
    sizes = [n - len(others) * (n // 6), *[n // 6] * len(others)]
    pieces, first = [], 0
    for kind, size in zip([main, *others], sizes, strict=True):
        arcs = np.array(PARTS[kind](rng, size))
        if rng.random() < 0.5:  # sweeps run along the ids, so try each part in both orders
            arcs = size - 1 - arcs
        pieces.append(first + arcs)
        first += size
    pieces.append(rng.integers(n, size=(2, len(others) * int(rng.choice([3, 100])))))
    sources, targets = np.concatenate(pieces, axis=1)
    return sources, targets


def random_graph(family: str, seed: int, nodes: int = 14_000) -> EdgeList:
    """Draw a graph of a family. A hundredth of its nodes are labelled `rare`, a third `common`."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    main = family if family in PARTS else str(rng.choice(list(PARTS)))
    sources, targets = _joined_parts(rng, main, nodes)
    directed = bool(rng.random() < _DIRECTED_SHARE.get(main, 0.4))

    weights = None
    if family == "heavy-tailed weights" or rng.random() < 0.15:
        weights = rng.lognormal(0, rng.choice([1.5, 3]), len(sources))
    if family == "heavy self-loops" or rng.random() < 0.15:
        looped = np.flatnonzero(rng.random(nodes) < rng.choice([0.05, 0.6]))
        loop_weights = 10 ** rng.uniform(0, 3, len(looped))
        weights = np.append(np.ones(len(sources)) if weights is None else weights, loop_weights)
        sources, targets = np.append(sources, looped), np.append(targets, looped)
    if rng.random() < 0.5:
        shuffled = rng.permutation(nodes)
        sources, targets = shuffled[sources], shuffled[targets]

    labels = {
        name: np.sort(rng.choice(nodes, nodes // share, replace=False)).astype(np.uint32)
        for name, share in (("rare", 100), ("common", 3))
    }
    ends = sources.astype(np.uint32), targets.astype(np.uint32)
    return EdgeList(NodeIds(np.arange(nodes)), *ends, weights, directed, labels)
