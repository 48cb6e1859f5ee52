"""Estimates from rooted forests, in which u has root t with probability x(u, t).

(Liao, Li, Dai and Wang, 2022.) A dead end is always a root, so what it collects counts α times.

- Root estimator: from sources, a tree's residue goes to its root; to a target, a node takes its
  root's residue.
- Degree estimator, for undirected graphs: a tree's residue is shared among its nodes by degree.
  Smoothing then pulls each likely leader's share from its neighbours', as it does for walks.

A tree's *level* is its residue over its volume. Levels are kept in a hash table. Large trees are
met first and asked for most, so nearly every look-up hits at once, in a line that is in the cache.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, between, inline, kernel, prefetch
from indexer.graph.graph import Graph
from indexer.graph.rows import Rows, slots
from indexer.stackindex.forests import Forests, StackIndex
from queries.kernels.node_filter import NodeFilter, allows, scale, scale_at_most, scales
from queries.kernels.push import PushVectors, unmarked
from queries.kernels.ranking import POSITIVE, Heap, entry_key, heap_of, offer
from queries.kernels.residue_bounds import ResidueBound, error_bound_at
from queries.kernels.stopping_rule import SIGMAS, candidate_count
from queries.kernels.system import System, concentration
from queries.query_state import QueryState
from queries.strategies.samplers import Effort, Sample, residue_bound_of

_KEY, _DENSITY = range(2)  # a key is 1 + the tree's place in an array [root, forest], and 0 is none
_AHEAD = 8
_RESERVE_SHARE = 0.25  # six standard errors then cover twice the reserve that a node stands out by
PEAK_SHARE = 0.5  # six standard errors then cover any event that 16 forests miss 1 time in 100


@inline
def _find(densities: Array, root: Array, node: int, forest: int) -> tuple[np.uint64, float]:
    """The row that a node's tree has or would get, and its key."""
    key = np.int64(root[node, forest]) * root.shape[1] + np.int64(forest) + 1
    mask = np.uint64(len(densities) - 1)
    row = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32) & mask
    while densities[row, _KEY] != float(key) and densities[row, _KEY] != 0:
        row = row + np.uint64(1) & mask
    return row, float(key)


@kernel
def _fill(vectors: PushVectors, forests: Forests, densities: Array) -> bool:
    """False if the table would be over half full."""
    root, room = forests.root, len(densities) // 2
    for place, node in enumerate(vectors.touched):
        ahead = vectors.touched[min(place + _AHEAD, len(vectors.touched) - 1)]
        prefetch(root, ahead * root.shape[1])
        prefetch(vectors.residue, ahead)
        residue = unmarked(vectors.residue[node])
        if room < root.shape[1]:
            return False
        for i in between(0, root.shape[1] * (residue != 0)):
            row, key = _find(densities, root, node, i)
            room -= densities[row, _KEY] == 0
            densities[row, _KEY] = key
            densities[row, _DENSITY] += residue
    for tree in densities:
        if tree[_KEY]:
            top, forest = divmod(int(tree[_KEY]) - 1, root.shape[1])
            tree[_DENSITY] /= forests.volume[forest, top]
    return True


def tree_densities(query: QueryState, forests: Forests) -> Array:
    """For the front's residue. A forest has about α·n trees, and more where walks get caught."""
    trees = min(query.push_state.count // 4, int(query.system.alpha * query.n)) + 16
    size = 1 << (3 * trees * len(forests.keys)).bit_length() - 1
    while not _fill(query.push_state.touched_vectors, forests, densities := np.zeros((size, 2))):
        size *= 4
    return densities


@kernel
def own_shares(densities: Array, root: Array, volume: Array, nodes: Array, out: Array) -> None:
    for place, node in enumerate(nodes):
        prefetch(root, nodes[min(place + _AHEAD, len(nodes) - 1)] * root.shape[1])
        for i in between(0, root.shape[1]):
            out[place, i] = densities[_find(densities, root, node, i)[0], _DENSITY] * volume[node]


@kernel
def neighbours_shares(densities: Array, root: Array, rows: Rows, nodes: Array, out: Array) -> None:
    """Add up weight · level over each node's arcs."""
    last = len(rows.neighbour) - 1
    for place, node in enumerate(nodes):
        for slot in slots(rows, node):
            prefetch(root, rows.neighbour[min(int(np.int64(slot)) + _AHEAD, last)] * root.shape[1])
            other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
            for i in between(0, root.shape[1]):
                out[place, i] += weight * densities[_find(densities, root, other, i)[0], _DENSITY]


@kernel
def _set_increments(
    system: System,
    vectors: PushVectors,
    bound: ResidueBound,
    sample: Sample,
    how: tuple[int, bool, int],
) -> None:
    """All forests may miss that a node is in a small tree, where it gets much more, or nothing."""
    rows, (forests, smoothed, arcs) = system.gather, how
    for place, node in enumerate(sample.nodes):
        caught = concentration(system, node, vectors.reserve[:0], 1)
        value, most = abs(sample.values[place, 0]), bound.max_density * system.strength[node]
        if len(system.gather.weight):  # which can tie it to any residue, for any length of time
            sample.increment[place] = (value * caught + PEAK_SHARE * most) / forests
            continue
        # Else that chance is about α for each step that walks stay near, as a high reserve shows.
        near = 0.0
        for slot in slots(rows, node):
            near += (
                abs(vectors.residue[rows.neighbour[slot]]) / system.strength[rows.neighbour[slot]]
            )
        reserve = max(vectors.reserve[node] - value * (1 - bound.l1) / (bound.l1 + 1e-300), 0.0)
        # Smoothing leaves of a node's own tree just what its neighbours would send back.
        own = caught if smoothed else 1.0
        # Once the residue lies level everywhere, no tree can hand out much more than another.
        even = bound.l1 / arcs * system.strength[node]
        uneven = (max(near - even, 0.0) + abs(value - even)) / forests
        more = own * system.alpha * (near + abs(vectors.residue[node]))
        more += min(_RESERVE_SHARE * reserve, uneven if smoothed else math.inf)
        less = own * value * (caught**2 / forests + min(system.alpha, caught / forests))
        sample.increment[place] = min(PEAK_SHARE * most / forests, more) + less


_FOREST_WORK = 16  # for each node, and each step to the first root; in arcs pushed
_MOST_SETS = 32
_SETS_PER_ROUND = 2**10
_SMOOTHED_ALPHA = 0.05  # above it, trees are too many and too small for smoothing to pay
_PROBES = 32  # of the nodes nearest the seeds, and again of all touched ones
_DENSITY_MARGIN = 1.25  # over the most that any probe got, for each unit of its strength


class Shares(NamedTuple):
    values: Array  # the correction, [node, forest]
    smoothed: bool = False


Reader = Callable[[Array], Shares]  # for any nodes
Estimator = Callable[[QueryState, Forests], Reader]


@kernel
def _to_roots(vectors: PushVectors, root: Array, out: Array) -> None:
    for node in vectors.touched:
        for i in range(root.shape[1]):
            out[np.uint32(root[node, i]), i] += unmarked(vectors.residue[node])


@kernel
def _from_roots(
    residue: Array, root: Array, shape: tuple[Array, Array, float], nodes: Array, out: Array
) -> None:
    strength, span, alpha = shape
    for place, node in enumerate(nodes):
        for i in range(root.shape[1]):
            top = np.uint32(root[node, i])
            share = unmarked(residue[top]) / strength[top] * (1.0 if span[top, 1] else alpha)
            out[place, i] = share * strength[node]


@kernel
def _guess(
    system: System, node_filter: NodeFilter, vectors: PushVectors, residue: float, heap: Heap
) -> int:
    """Find the likely leaders, as if the residue were shared among the touched nodes."""
    volume, size, least = 0.0, 0, POSITIVE
    for node in vectors.touched:
        volume += system.strength[node]
    for node in vectors.touched:
        value = vectors.reserve[node] + system.alpha * vectors.residue[node]
        value += residue / volume * system.strength[node]
        if value * scale_at_most(node_filter, node) >= least and allows(node_filter, node):
            size = offer(heap, size, value * scale(node_filter, node), node)
            least = entry_key(heap, size, least)
    return size


@kernel
def _reaching_cutoff(
    system: System,
    node_filter: NodeFilter,
    vectors: PushVectors,
    bound: ResidueBound,
    cutoff: float,
    out: Array,
) -> tuple[int, float]:
    """List the nodes whose reserve and slack reach the bar. Gives the most of any other too."""
    count, others_bound = 0, 0.0
    for node in vectors.touched:
        upper_bound = vectors.reserve[node] + system.alpha * vectors.residue[node]
        upper_bound += error_bound_at(system, node_filter, bound, node)
        if upper_bound * scale_at_most(node_filter, node) > min(others_bound, cutoff) and allows(
            node_filter, node
        ):
            upper_bound *= scale(node_filter, node)
            out[count], others_bound = node, max(others_bound, upper_bound * (upper_bound < cutoff))
            count += upper_bound >= cutoff
    return count, others_bound


def _leak(graph: Graph, alpha: float, nodes: Array, out: Array) -> Array:
    if graph.dead_ends:
        out[graph.degree[nodes] == 0] *= alpha
    return out


def by_root(query: QueryState, forests: Forests) -> Reader:
    graph, alpha = query.index.graph, query.system.alpha

    def read(nodes: Array) -> Shares:
        out = np.zeros((len(nodes), len(forests.keys)))
        if not query.system.backward:
            _to_roots(query.push_state.touched_vectors, forests.root, out)
            return Shares(_leak(graph, alpha, nodes, out))
        shape = graph.strength, graph.out.span, alpha
        _from_roots(query.push_state.vectors.residue, forests.root, shape, nodes, out)
        return Shares(out)

    return read


def by_degree(query: QueryState, forests: Forests, smooth: bool = False) -> Reader:
    system, graph, densities = query.system, query.index.graph, tree_densities(query, forests)

    def read(nodes: Array) -> Shares:
        out = np.zeros((len(nodes), len(forests.keys)))
        arcs = int(system.gather.span[nodes, 1].sum()) if smooth else math.inf
        if arcs > query.push_state.work or len(nodes) == query.n:
            own_shares(densities, forests.root, graph.volume, nodes, out)
            return Shares(_leak(graph, system.alpha, nodes, out))
        query.spent += arcs * len(forests.keys) / 4
        neighbours_shares(densities, forests.root, system.gather, nodes, out)
        own = system.alpha * query.push_state.vectors.residue[nodes, None]
        return Shares(own + (1 - system.alpha) * out, True)

    return read


def by_neighbours(query: QueryState, forests: Forests) -> Reader:
    """The degree estimator, smoothed by one step where that costs less than the push did."""
    return by_degree(query, forests, query.system.alpha <= _SMOOTHED_ALPHA)


def _sets(query: QueryState, effort: Effort, indexed: bool) -> Iterator[Forests]:
    """The stored forests, then as many fresh sets as the effort pays for."""
    index, alpha = query.index, query.system.alpha
    size = index.settings.forests
    wanted = 1 if indexed else int(effort.work / (_FOREST_WORK * size * (query.n + 1 / alpha)))
    for number in range(min(max(wanted, 1), _MOST_SETS)):
        first = (effort.round * _SETS_PER_ROUND + number) * size
        if first == 0:
            yield index.forests.get(alpha, query.cancel).arrays
            continue
        fresh = StackIndex(index.graph, index.settings.seed, size, alpha, first)
        for i in range(size):
            fresh.fill(i, None, query.cancel)
        yield fresh.arrays


def _likely(
    query: QueryState, effort: Effort, estimator: Estimator, read: Reader
) -> tuple[Array, Shares, float]:
    """The nodes that may be among the best k, their shares, and the most that any other scores."""
    push_state, system, node_filter, bound, k = (
        query.push_state,
        query.system,
        query.node_filter,
        residue_bound_of(query),
        query.goal.k,
    )
    touched, heap = push_state.nodes, heap_of(candidate_count(k))
    # A few nodes show what the k-th score is at least, and how much trees hand out at most.
    guesses = heap.items[: _guess(system, node_filter, push_state.touched_vectors, bound.l1, heap)]
    others = touched[:_PROBES], touched[:: 1 + len(touched) // _PROBES]
    probes = np.unique(np.concatenate([guesses.astype(np.uint32), *others]))
    shares, smoothed = read(probes)
    mean, error = shares.mean(axis=1), shares.std(axis=1) / math.sqrt(shares.shape[1])
    lower = np.sort(
        (push_state.vectors.reserve[probes] + mean - error) * scales(node_filter, probes)
    )
    cutoff = max(
        float(lower[-k]) if len(lower) >= k else 0.0,
        query.goal.min_score * push_state.totals().reserve,
    )
    if estimator is not by_root and not query.index.graph.weighted:  # which probes could not sound
        density = _DENSITY_MARGIN * float(((mean + SIGMAS * error) / system.strength[probes]).max())
        bound = bound._replace(max_density=min(bound.max_density, density))
    others_bound, vectors = (
        bound.max_density * node_filter.score_per_density,
        push_state.touched_vectors,
    )
    if others_bound > cutoff and (estimator is not by_root or query.trim.among is not None):
        everyone = query.all_nodes() if query.trim.among is None else np.unique(query.trim.among)
        others_bound, vectors = 0.0, vectors._replace(touched=everyone)
    nodes = np.empty(len(vectors.touched) + 1, np.uint32)
    count, most = _reaching_cutoff(system, node_filter, vectors, bound, cutoff, nodes)
    nodes, others_bound = nodes[:count], max(others_bound, most)
    if count * _FOREST_WORK > effort.work:  # pushing further is the cheaper way to rule them out
        return probes, Shares(shares, smoothed), math.inf
    if smoothed:  # which is too costly to do twice
        known = np.isin(probes, nodes)
        new = nodes[~np.isin(nodes, probes)]
        if (more := read(new)).smoothed:
            values = np.concatenate([shares[known], more.values])
            return np.concatenate([probes[known], new]), Shares(values, True), others_bound
    return nodes, read(nodes), others_bound


def _root_increments(query: QueryState, sample: Sample, forests: int) -> None:
    """One more tree could have come to a node, with a typical tree's residue or a root's."""
    if query.system.backward:
        bound = residue_bound_of(query).max_density * query.system.strength[sample.nodes]
        sample.increment[:] = PEAK_SHARE * bound / forests
    else:
        sizes = np.abs(sample.values[:, 0])
        sample.increment[:] = (sizes * sizes).sum() / (sizes.sum() + 1e-300) / forests


def forests(query: QueryState, effort: Effort, estimator: Estimator, indexed: bool) -> Sample:
    scattered = estimator is by_root and not query.system.backward  # a root may be anywhere
    affordable = effort.work >= 4 * _FOREST_WORK * query.n and estimator is not by_neighbours
    sets = _sets(query, effort, indexed)
    read, used = estimator(query, next(sets)), 1
    everywhere = scattered or affordable or not effort.k or query.push_state.work == 0
    if everywhere:
        nodes, others_bound = query.all_nodes(), 0.0
        values, smoothed = read(nodes)
    else:
        nodes, (values, smoothed), others_bound = _likely(query, effort, estimator, read)
    for arrays in sets:
        values, used = values + estimator(query, arrays)(nodes).values, used + 1
    values /= used
    count = values.shape[1]
    query.spent += 2 * count * used * (len(nodes) + query.push_state.count)
    sample = Sample(
        nodes,
        values,
        np.full(count, query.push_state.final_total()),
        np.empty(len(nodes)),
        others_bound,
    )
    if estimator is not by_root:
        how = count * used, smoothed, max(query.index.graph.arcs, 1)
        _set_increments(
            query.system, query.push_state.vectors, residue_bound_of(query), sample, how
        )
    else:
        _root_increments(query, sample, count * used)
    if count == 1:
        sample.increment[:] += np.abs(values[:, 0])
    values += query.push_state.vectors.reserve[nodes][:, None]
    return sample._replace(totals=values.sum(axis=0)) if everywhere else sample
