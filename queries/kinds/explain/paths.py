"""This module finds the likeliest paths from seeds to a target that repeat no node.

A path's probability is its seed's weight, times (1−α)·P(u, v) for each of its arcs. Paths come in
order from Yen's algorithm, in Lawler's form (1972): the paths not found yet are split into sets by
where they first leave a path that was found, and the best path of each set is a shortest-path
problem. Each of those is solved by A*, guided by one backward search from the target.

A search that runs out of work gives an upper bound for its set. The set goes back in the queue
with that bound, so no more is spent on it until it could hold the next path.
"""

import heapq
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array, inline, kernel
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, slots
from queries.request import Seeds

NODE_BYTES = 24  # the two searches' arrays
_FIRST_ARCS = 2**11  # that a search may scan; each later try may scan _GROWTH times as many
_GROWTH = 4
_SEARCH_WORK = 2**11  # the interpreter's part in one search, counted in arcs
_PREFIX_WORK = 16  # and its part for each node of the prefix
# All searches together may scan this many arcs, and make this many passes over the graph besides.
_MOST_ARCS = 2**24
_MOST_PASSES = 16
_NO_NODE = -1


class Path(NamedTuple):
    """A path is a list of node numbers from a seed to the target, with its probability."""

    nodes: list[int]
    probability: float


class _Tree(NamedTuple):
    """A search keeps here the best path that it has found to each node."""

    probability: Array  # 0 at a node that has not been reached
    parent: Array  # int32; _NO_NODE where the path starts


class _Guide(NamedTuple):
    """Holds the heuristic of A*, which a backward search from the target has found.

    The best path from a node to the target is no likelier than the larger of the two fields.
    """

    probability: Array  # by node; empty for no guidance
    radius: float  # the bound for the nodes that the backward search has not settled


class _Heap(NamedTuple):
    """This binary heap gives the largest key first. A node may be in it more than once."""

    keys: Array
    nodes: Array  # uint32


@inline
def _push(heap: _Heap, size: int, key: float, node: int) -> None:
    place = size
    while place > 0 and heap.keys[(place - 1) // 2] < key:
        above = (place - 1) // 2
        heap.keys[place] = heap.keys[above]
        heap.nodes[place] = heap.nodes[above]
        place = above
    heap.keys[place] = key
    heap.nodes[place] = node


@inline
def _pop(heap: _Heap, size: int) -> None:
    last = size - 1
    place = 0
    while 2 * place + 1 < last:
        below = 2 * place + 1
        if below + 1 < last and heap.keys[below + 1] > heap.keys[below]:
            below += 1
        if heap.keys[below] <= heap.keys[last]:
            break
        heap.keys[place] = heap.keys[below]
        heap.nodes[place] = heap.nodes[below]
        place = below
    heap.keys[place] = heap.keys[last]
    heap.nodes[place] = heap.nodes[last]


@inline
def _upper_bound(guide: _Guide, node: int) -> float:
    if len(guide.probability):
        return max(float(guide.probability[node]), guide.radius)
    return guide.radius


@kernel
def _search(
    rows: Rows,
    strength: Array,
    damping: float,
    backward: bool,
    tree: _Tree,
    guide: _Guide,
    heap: _Heap,
    reached: Array,
    count: int,
    goal: int,
    arcs: int,
    cancel: Array,
) -> tuple[float, int, int]:
    """Run A* from the first `count` nodes of `reached`, scanning at most `arcs` arcs.

    Returns an upper bound on the probability of any path that is not final yet, the node that has
    that bound (`goal`, if its path is final), and how many nodes are now listed in `reached`.
    """
    size = 0
    for node in reached[:count]:
        _push(heap, size, tree.probability[node] * _upper_bound(guide, node), node)
        size += 1
    while size > 0 and heap.keys[0] > 0:
        key = heap.keys[0]
        node = heap.nodes[0]
        outdated = key < tree.probability[node] * _upper_bound(guide, node)
        if not outdated and (node == goal or rows.span[node, 1] > arcs or cancel[0]):
            return key, int(np.int64(node)), count
        _pop(heap, size)
        size -= 1
        if outdated:
            continue
        arcs -= rows.span[node, 1]
        onward = tree.probability[node] * damping
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            weight = rows.weight[slot] if len(rows.weight) else 1.0
            probability = onward * (weight / strength[other if backward else node])
            if probability > tree.probability[other]:
                if tree.probability[other] == 0:
                    reached[count] = other
                    count += 1
                tree.probability[other] = probability
                tree.parent[other] = node
                _push(heap, size, probability * _upper_bound(guide, other), other)
                size += 1
    return 0.0, _NO_NODE, count


@dataclass
class _PathSet:
    """These paths share the first `shared` nodes of `parent`, and do not go on to `banned`."""

    parent: list[int]
    shared: int
    banned: list[int]
    bound: float  # no path of the set is likelier; exact once `best` is known
    arcs: int = _FIRST_ARCS  # that its next search may scan
    best: list[int] = field(default_factory=list)

    @property
    def prefix(self) -> list[int]:
        return self.parent[: self.shared]

    def __lt__(self, other: "_PathSet") -> bool:
        """Put the larger bound first, and among equal bounds a set whose best path is known."""
        return (self.bound, bool(self.best)) > (other.bound, bool(other.best))


class _Finder:
    """This runs the searches of one query, and counts their work."""

    def __init__(
        self, graph: Graph, seeds: Seeds, target: int, alpha: float, cancel: Cancel
    ) -> None:
        self.work = 0
        self._graph = graph
        self._seeds = seeds
        self._target = target
        self._damping = 1.0 - alpha
        self._cancel = cancel
        self._tree = self._new_tree()
        self._guide = _Guide(np.empty(0), 1.0)
        self._guide_arcs = 0

    def search(self, paths: _PathSet) -> None:
        """Find the set's best path, or else tighten its bound."""
        self._extend_guide(_GROWTH * paths.arcs)
        tree = self._tree
        prefix = paths.prefix
        nodes, probabilities = self._next_steps(prefix)
        tree.probability[prefix] = np.inf  # so that no path can improve on them
        tree.probability[paths.banned] = np.inf
        allowed = (tree.probability[nodes] == 0) & (probabilities > 0)
        tree.probability[paths.banned] = 0  # a banned node may still come later in the path
        tree.probability[nodes[allowed]] = probabilities[allowed]
        bound, node, reached = self._run(tree, self._guide, nodes[allowed], paths.arcs, False)
        paths.bound = min(paths.bound, bound)
        paths.arcs *= _GROWTH
        if node == self._target:
            rest = []
            while node != _NO_NODE:
                rest.append(node)
                node = int(tree.parent[node])
            paths.best = prefix + rest[::-1]
        tree.probability[reached] = 0
        tree.probability[prefix] = 0
        self.work += _PREFIX_WORK * len(prefix)

    def probability(self, path: list[int]) -> float:
        """Return the probability that a walk starts with this path."""
        nodes = np.array(path, np.uint32)
        steps = self._graph.weights_of(nodes[:-1], nodes[1:]) / self._graph.strength[nodes[:-1]]
        start = self._seeds.weights[self._seeds.nodes.searchsorted(nodes[0])]
        return float(start * np.prod(self._damping * steps))

    def _next_steps(self, prefix: list[int]) -> tuple[Array, Array]:
        """Return the nodes that can follow a prefix, and the probabilities of those paths."""
        if not prefix:
            return self._seeds.nodes, self._seeds.weights
        graph = self._graph
        start, length = graph.out.span[prefix[-1]].tolist()
        row = slice(start, start + length)
        weights = graph.out.weight[row] if graph.weighted else np.ones(length)
        onward = self.probability(prefix) * self._damping
        return graph.out.neighbour[row], onward * (weights / graph.strength[prefix[-1]])

    def _extend_guide(self, arcs: int) -> None:
        """Search backward from the target again, unless it has already gone this far."""
        if arcs <= self._guide_arcs or self._guide.radius == 0:
            return
        tree = self._new_tree()
        tree.probability[self._target] = 1
        start = np.array([self._target], np.uint32)
        radius, _, _ = self._run(tree, _Guide(np.empty(0), 1.0), start, arcs, True)
        self._guide = _Guide(tree.probability, radius)
        self._guide_arcs = arcs

    def _run(
        self, tree: _Tree, guide: _Guide, start: Array, arcs: int, backward: bool
    ) -> tuple[float, int, Array]:
        graph = self._graph
        arcs = min(arcs, 2 * graph.arcs)  # more than a whole search needs
        room = len(start) + arcs  # each arc that is scanned adds at most one entry
        heap = _Heap(np.empty(room), np.empty(room, np.uint32))
        reached = np.empty(min(room, graph.n), np.uint32)
        reached[: len(start)] = start
        tree.parent[start] = _NO_NODE
        rows = graph.into if backward else graph.out
        goal = _NO_NODE if backward else self._target
        walk = rows, graph.strength, self._damping, backward
        bound, node, count = _search(
            *walk, tree, guide, heap, reached, len(start), goal, arcs, self._cancel.flag
        )
        self._cancel.check()
        finished = node in (goal, _NO_NODE)
        self.work += _SEARCH_WORK + (count if finished else room)
        return bound, node, reached[:count]

    def _new_tree(self) -> _Tree:
        return _Tree(np.zeros(self._graph.n), np.empty(self._graph.n, np.int32))


def likeliest_paths(
    graph: Graph, seeds: Seeds, target: int, alpha: float, k: int, cancel: Cancel
) -> tuple[list[Path], bool]:
    """Return the k likeliest paths, best first, and whether the search was completed.

    At its work limit the search gives fewer paths, which are still the likeliest.
    """
    finder = _Finder(graph, seeds, target, alpha, cancel)
    queue = [_PathSet([], 0, [], 1.0)]
    found: list[Path] = []
    while queue and len(found) < k and finder.work < _MOST_ARCS + _MOST_PASSES * graph.arcs:
        paths = heapq.heappop(queue)
        if not paths.best:
            finder.search(paths)
            if paths.bound > 0:
                heapq.heappush(queue, paths)
            continue
        found.append(Path(paths.best, finder.probability(paths.best)))
        for length in range(paths.shared, len(paths.best)):
            banned = paths.banned if length == paths.shared else []
            rest = _PathSet(paths.best, length, [*banned, paths.best[length]], paths.bound)
            heapq.heappush(queue, rest)
    found.sort(key=lambda path: -path.probability)  # equal paths can differ in the last digit
    return found, len(found) == k or not queue
