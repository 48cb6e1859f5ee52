"""This sampler estimates the solution for a residue r from random rooted spanning forests.

In such a forest, node u has root t with probability x(u, t) (Liao, Li, Dai and Wang, 2022, Theorem
3.6). So each forest gives one unbiased estimate of what r adds to v, by either of two estimators:

    root, from sources   at t: Σ r(u) over the nodes u whose root is t
    root, to a target    at u: strength(u) · r(root of u) / strength(root of u)
    degree               at t: strength(t) · Σ r(u) / Σ strength(u), both over the tree of t

The degree estimator (their Theorem 3.8) has less variance, but needs an undirected graph. A dead
end is always a root, so what it collects counts α times. *Smoothing* applies one power iteration
to the degree estimate at the likely top k, as `walks.py` does.

Error model: the forests are independent, and their spread gives the standard error. Sixteen forests
can all miss a rare event, such as a node's being in a small tree with much residue. So each node
also gets an increment, which estimates what one such forest would add to the mean. That is a
heuristic, checked by the benchmark's coverage, and so is the bound on nodes that are not listed.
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
from queries.kernels.system import System, concentration, has_even_weights, weight_at
from queries.query_state import QueryState
from queries.strategies.samplers import Effort, Sample, residue_bound_of

_FOREST_WORK = 16  # sampling a forest costs this for each node, and each step to the first root
_MOST_SETS = 32  # a sample averages at most this many sets of forests
_SETS_PER_ROUND = 2**10  # rounds number their sets this far apart, so that they are independent
_SMOOTHED_ALPHA = 0.05  # above it, trees are too many and too small for smoothing to pay
_PROBES = 32  # this many nodes nearest the seeds are probed, and as many of all touched ones
_DENSITY_MARGIN = 1.25  # no node is taken to get more than this times the highest probed density
_RESERVE_SHARE = 0.25  # six standard errors then cover twice the reserve that a node stands out by
_PEAK_SHARE = 0.5  # six standard errors then cover any event that 16 forests miss 1 time in 100
_AHEAD = 8  # how many nodes or arcs ahead to prefetch

# A tree's density is its residue over its volume. Densities are kept in a hash table with these two
# columns. A key is 1 + the tree's place in an array [root, forest], and 0 marks a free row. Large
# trees are met first and asked for most, so nearly every look-up hits at once, and in the cache.
_KEY, _DENSITY = range(2)


@inline
def _find(densities: Array, root: Array, node: int, forest: int) -> tuple[np.uint64, float]:
    """Return the row of the hash table that a node's tree has or would get, and the tree's key."""
    key = np.int64(root[node, forest]) * root.shape[1] + np.int64(forest) + 1
    mask = np.uint64(len(densities) - 1)
    row = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
    while densities[row, _KEY] != float(key) and densities[row, _KEY] != 0:
        row = (row + np.uint64(1)) & mask
    return row, float(key)


@kernel
def _fill(vectors: PushVectors, forests: Forests, densities: Array) -> bool:
    """Enter every tree that has residue. Return False if the table would be over half full."""
    root = forests.root
    room = len(densities) // 2
    for place, node in enumerate(vectors.touched):
        ahead = vectors.touched[min(place + _AHEAD, len(vectors.touched) - 1)]
        prefetch(root, ahead * root.shape[1])
        prefetch(vectors.residue, ahead)
        residue = unmarked(vectors.residue[node])
        if room < root.shape[1]:
            return False
        if residue == 0:
            continue
        for i in between(0, root.shape[1]):
            row, key = _find(densities, root, node, i)
            room -= densities[row, _KEY] == 0
            densities[row, _KEY] = key
            densities[row, _DENSITY] += residue
    for tree in densities:
        if tree[_KEY]:
            top, forest = divmod(int(tree[_KEY]) - 1, root.shape[1])
            tree[_DENSITY] /= forests.volume[forest, top]
    return True


def _tree_densities(query: QueryState, forests: Forests) -> Array:
    """Return the hash table of the trees' densities, for the residue of the query's push."""
    # A forest has about α·n trees, and more where walks get caught.
    trees = min(query.push_state.count // 4, int(query.system.alpha * query.n)) + 16
    size = 1 << ((3 * trees * len(forests.keys)).bit_length() - 1)
    while not _fill(query.push_state.touched_vectors, forests, densities := np.zeros((size, 2))):
        size *= 4
    return densities


@kernel
def _own_shares(densities: Array, root: Array, volume: Array, nodes: Array, out: Array) -> None:
    """Write the degree estimate of each node in each forest to `out`."""
    for place, node in enumerate(nodes):
        prefetch(root, nodes[min(place + _AHEAD, len(nodes) - 1)] * root.shape[1])
        for i in between(0, root.shape[1]):
            out[place, i] = densities[_find(densities, root, node, i)[0], _DENSITY] * volume[node]


@kernel
def _neighbours_shares(densities: Array, root: Array, rows: Rows, nodes: Array, out: Array) -> None:
    """Add Σ weight · the density of the neighbour's tree, over each node's arcs, to `out`."""
    last = len(rows.neighbour) - 1
    for place, node in enumerate(nodes):
        for slot in slots(rows, node):
            prefetch(root, rows.neighbour[min(int(np.int64(slot)) + _AHEAD, last)] * root.shape[1])
            other = rows.neighbour[slot]
            weight = weight_at(rows, slot)
            for i in between(0, root.shape[1]):
                out[place, i] += weight * densities[_find(densities, root, other, i)[0], _DENSITY]


@kernel
def _set_increments(
    system: System,
    vectors: PushVectors,
    bound: ResidueBound,
    sample: Sample,
    forests: int,
    smoothed: bool,
    volume: float,
) -> None:
    """Set increments for the degree estimator.

    The rare event is that a node lies in a small tree, where it gets much more, or nothing. Two
    kinds of node could get as much as the residue allows: one whose uneven weights can tie it to
    any residue, and one so far away that most forests give it none.
    """
    rows = system.gather
    for place, node in enumerate(sample.nodes):
        caught = concentration(system, node, vectors.reserve[:0], 1)
        value = abs(sample.values[place, 0])
        most = bound.max_density * system.strength[node]
        empty = 0
        for share in sample.values[place]:
            empty += unmarked(share) == 0
        if 2 * empty > sample.values.shape[1] or not has_even_weights(system, node):
            sample.increment[place] = (value * caught + _PEAK_SHARE * most) / forests
            continue
        # Otherwise the chance of a small tree is about α for each step that walks stay near the
        # node, which a high reserve shows.
        near = 0.0
        for slot in slots(rows, node):
            other = rows.neighbour[slot]
            near += weight_at(rows, slot) * abs(vectors.residue[other]) / system.strength[other]
        reserve = max(vectors.reserve[node] - value * (1 - bound.l1) / (bound.l1 + 1e-300), 0.0)
        # Smoothing leaves of a node's own tree just what its neighbours would send back.
        own = caught if smoothed else 1.0
        # Once the residue's density is even, no tree can hand out much more than another.
        even = bound.l1 / volume * system.strength[node]
        uneven = (max(near - even, 0.0) + abs(value - even)) / forests
        more = own * system.alpha * (near + abs(vectors.residue[node]))
        more += min(_RESERVE_SHARE * reserve, uneven if smoothed else math.inf)
        less = own * value * (caught**2 / forests + min(system.alpha, caught / forests))
        sample.increment[place] = min(_PEAK_SHARE * most / forests, more) + less


class Shares(NamedTuple):
    """Holds what each forest says that the residue adds to some nodes' values."""

    values: Array  # [node, forest]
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
def _guess_candidates(
    system: System, node_filter: NodeFilter, vectors: PushVectors, residue: float, heap: Heap
) -> int:
    """Find the likely best nodes, as if the touched ones shared the residue by degree."""
    volume = 0.0
    size = 0
    least = POSITIVE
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
    probed: ResidueBound,
    cutoff: float,
    out: Array,
) -> tuple[int, float]:
    """List in `out` the allowed nodes whose upper bound reaches the cutoff.

    Returns how many there are, and the highest upper bound of the others. A node with even weights
    may be ruled out by the `probed` bound, if `bound` is not enough.
    """
    count = 0
    others_bound = 0.0
    for node in vectors.touched:
        known = vectors.reserve[node] + system.alpha * vectors.residue[node]
        upper_bound = known + error_bound_at(system, node_filter, bound, node)
        matters = upper_bound * scale_at_most(node_filter, node) > min(others_bound, cutoff)
        if matters and allows(node_filter, node):
            factor = scale(node_filter, node)
            upper_bound *= factor
            likely = (known + error_bound_at(system, node_filter, probed, node)) * factor
            if likely < cutoff <= upper_bound and has_even_weights(system, node):
                upper_bound = likely
            if upper_bound >= cutoff:
                out[count] = node
                count += 1
            else:
                others_bound = max(others_bound, upper_bound)
    return count, others_bound


def _scale_dead_ends(graph: Graph, alpha: float, nodes: Array, out: Array) -> Array:
    """Multiply the estimates at dead ends by α, the share of what they collect that they keep."""
    if graph.dead_ends:
        out[graph.degree[nodes] == 0] *= alpha
    return out


def by_root(query: QueryState, forests: Forests) -> Reader:
    """Return a function that reads the root estimate at any nodes."""
    graph, alpha = query.index.graph, query.system.alpha

    def read(nodes: Array) -> Shares:
        out = np.zeros((len(nodes), len(forests.keys)))
        if not query.system.backward:
            _to_roots(query.push_state.touched_vectors, forests.root, out)
            return Shares(_scale_dead_ends(graph, alpha, nodes, out))
        shape = graph.strength, graph.out.span, alpha
        _from_roots(query.push_state.vectors.residue, forests.root, shape, nodes, out)
        return Shares(out)

    return read


def by_degree(query: QueryState, forests: Forests, smooth: bool = False) -> Reader:
    """Return a function that reads the degree estimate at any nodes, smoothed if that is asked."""
    system = query.system
    graph = query.index.graph
    densities = _tree_densities(query, forests)

    def read(nodes: Array) -> Shares:
        out = np.zeros((len(nodes), len(forests.keys)))
        arcs = int(system.gather.span[nodes, 1].sum()) if smooth else math.inf
        if arcs > query.push_state.work or len(nodes) == query.n:
            _own_shares(densities, forests.root, graph.volume, nodes, out)
            return Shares(_scale_dead_ends(graph, system.alpha, nodes, out))
        query.spent += arcs * len(forests.keys) / 4
        _neighbours_shares(densities, forests.root, system.gather, nodes, out)
        own = system.alpha * query.push_state.vectors.residue[nodes, None]
        return Shares(own + (1 - system.alpha) * out, True)

    return read


def by_neighbours(query: QueryState, forests: Forests) -> Reader:
    """Return `by_degree`, smoothed at a small α wherever that costs less than the push did."""
    return by_degree(query, forests, query.system.alpha <= _SMOOTHED_ALPHA)


def _sets(query: QueryState, effort: Effort, indexed: bool) -> Iterator[Forests]:
    """Yield the stored forests, and then as many fresh sets as the effort pays for."""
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


def _shortlist(
    query: QueryState, effort: Effort, estimator: Estimator, read: Reader
) -> tuple[Array, Shares, float]:
    """Return the nodes that may be in the top k, their shares, and the most any other scores."""
    system = query.system
    node_filter = query.node_filter
    vectors = query.push_state.touched_vectors
    bound = residue_bound_of(query)
    k = query.goal.k

    # A few probes show what the k-th score is at least, and how much trees hand out at most.
    heap = heap_of(candidate_count(k))
    guesses = heap.items[: _guess_candidates(system, node_filter, vectors, bound.l1, heap)]
    nearest = vectors.touched[:_PROBES]
    scattered = vectors.touched[:: 1 + len(vectors.touched) // _PROBES]
    probes = np.unique(np.concatenate([guesses.astype(np.uint32), nearest, scattered]))
    shares, smoothed = read(probes)
    mean = shares.mean(axis=1)
    error = shares.std(axis=1) / math.sqrt(shares.shape[1])
    lower = np.sort((vectors.reserve[probes] + mean - error) * scales(node_filter, probes))
    kth_score = float(lower[-k]) if len(lower) >= k else 0.0
    cutoff = max(kth_score, query.goal.min_score * query.push_state.totals().reserve)
    probed = bound
    if estimator is not by_root:
        density = _DENSITY_MARGIN * float(((mean + SIGMAS * error) / system.strength[probes]).max())
        probed = bound._replace(max_density=min(bound.max_density, density))
    # With uneven weights, a node that no probe is near can get any density.
    if not query.index.graph.weighted:
        bound = probed

    others_bound = bound.max_density * node_filter.score_per_density
    if others_bound > cutoff and (estimator is not by_root or query.trim.among is not None):
        # Even a node that the push has not touched may reach the cutoff.
        everyone = query.all_nodes() if query.trim.among is None else np.unique(query.trim.among)
        vectors = vectors._replace(touched=everyone)
        others_bound = 0.0
    nodes = np.empty(len(vectors.touched) + 1, np.uint32)
    count, below_cutoff = _reaching_cutoff(
        system, node_filter, vectors, bound, probed, cutoff, nodes
    )
    nodes = nodes[:count]
    others_bound = max(others_bound, below_cutoff)
    if count * _FOREST_WORK > effort.work:  # pushing further is the cheaper way to rule them out
        return probes, Shares(shares, smoothed), math.inf
    if smoothed:  # smoothing is too costly to do twice for the probes
        known = np.isin(probes, nodes)
        new = nodes[~np.isin(nodes, probes)]
        if (more := read(new)).smoothed:
            values = np.concatenate([shares[known], more.values])
            return np.concatenate([probes[known], new]), Shares(values, True), others_bound
    return nodes, read(nodes), others_bound


def _root_increments(query: QueryState, sample: Sample, forests: int) -> None:
    """Set increments for the root estimator: what one more typical tree or root would bring."""
    if query.system.backward:
        bound = residue_bound_of(query).max_density * query.system.strength[sample.nodes]
        sample.increment[:] = _PEAK_SHARE * bound / forests
    else:
        sizes = np.abs(sample.values[:, 0])
        sample.increment[:] = (sizes * sizes).sum() / (sizes.sum() + 1e-300) / forests


def forests(query: QueryState, effort: Effort, estimator: Estimator, indexed: bool) -> Sample:
    """Sample the query's residue with forests; only the stored ones if `indexed`.

    Estimate i of the sample is the mean of forest i of every set.
    """
    push_state = query.push_state
    scattered = estimator is by_root and not query.system.backward  # a root may be anywhere
    affordable = effort.work >= 4 * _FOREST_WORK * query.n and estimator is not by_neighbours
    everywhere = scattered or affordable or not effort.k or push_state.work == 0
    sets = _sets(query, effort, indexed)
    read = estimator(query, next(sets))
    if everywhere:
        nodes = query.all_nodes()
        values, smoothed = read(nodes)
        others_bound = 0.0
    else:
        nodes, (values, smoothed), others_bound = _shortlist(query, effort, estimator, read)
    used = 1
    for arrays in sets:
        values = values + estimator(query, arrays)(nodes).values
        used += 1
    values /= used
    count = values.shape[1]
    query.spent += 2 * count * used * (len(nodes) + push_state.count)

    totals = np.full(count, push_state.final_total())
    sample = Sample(nodes, values, totals, np.empty(len(nodes)), others_bound)
    if estimator is by_root:
        _root_increments(query, sample, count * used)
    else:
        bound = residue_bound_of(query)
        graph = query.index.graph
        volume = float(query.system.strength.sum() if graph.weighted else max(graph.arcs, 1))
        vectors = push_state.vectors
        _set_increments(query.system, vectors, bound, sample, count * used, smoothed, volume)
    if count == 1:  # one estimate has no spread, so its whole value is in doubt
        sample.increment[:] += np.abs(values[:, 0])
    values += push_state.vectors.reserve[nodes][:, None]
    return sample._replace(totals=values.sum(axis=0)) if everywhere else sample
