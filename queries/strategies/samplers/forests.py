"""Estimates from rooted forests, in which u has root t with probability x(u, t).

(Liao, Li, Dai and Wang, 2022.) A dead end is always a root, so what it collects counts α times.

- Root estimator: from sources, a tree's residue goes to its root; to a target, a node takes its
  root's residue.
- Degree estimator, for undirected graphs: a tree's residue is shared among its nodes by degree.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from stackppr_server.indexer.forests import Forests, StackIndex
from stackppr_server.indexer.graph import Graph
from stackppr_server.indexer.kernel import Array, kernel, prefetch
from stackppr_server.queries.job import Job
from stackppr_server.queries.kernels.push import Mass, unmarked
from stackppr_server.queries.kernels.ranking import best
from stackppr_server.queries.strategies.samplers import Effort, Sample

_FOREST_WORK = 16  # for each node, and each step to the first root; in arcs pushed
_MOST_SETS = 32
_SETS_PER_ROUND = 2**10

Estimator = Callable[[Job, Forests, Array], Array]  # the correction, [node, forest]


@kernel
def _to_roots(mass: Mass, root: Array, out: Array) -> None:
    for node in mass.touched:
        for i in range(root.shape[1]):
            out[np.uint32(root[node, i]), i] += unmarked(mass.residue[node])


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
def _number_roots(root: Array, nodes: Array, numbering: Array, roots: Array) -> int:
    count = 0
    for node in nodes:
        for i in range(root.shape[1]):
            top = np.uint32(root[node, i])
            if numbering[top] == 0:
                roots[count] = top
                count += 1
                numbering[top] = count
    return count


@kernel
def _sum_trees(mass: Mass, root: Array, numbering: Array, sums: Array) -> None:
    """Row 0 of `sums` takes the trees that nobody asked about, which saves a branch."""
    for place, node in enumerate(mass.touched):
        if place + 8 < len(mass.touched):
            prefetch(root, mass.touched[place + 8] * root.shape[1])
        residue = unmarked(mass.residue[node])
        if residue != 0:
            for i in range(root.shape[1]):
                sums[numbering[np.uint32(root[node, i])], i] += residue


@kernel
def _share_trees(
    forests: Forests, volume: Array, numbering: Array, sums: Array, nodes: Array, out: Array
) -> None:
    for place, node in enumerate(nodes):
        for i in range(forests.root.shape[1]):
            top = np.uint32(forests.root[node, i])
            out[place, i] = sums[numbering[top], i] * (volume[node] / forests.volume[i, top])


@kernel
def _hopes(mass: Mass, volume: Array, alpha: float, hubs: Array, out: tuple[Array, Array]) -> int:
    """List the touched nodes, then untouched `hubs`, each with a generous guess at its value."""
    nodes, hopes = out
    residue = weight = 0.0
    for node in mass.touched:
        residue, weight = residue + mass.residue[node], weight + volume[node]
    level = residue / weight  # about the most that trees hand out, for each unit of volume
    count = 0
    for node in mass.touched:
        nodes[count] = node
        hopes[count] = mass.reserve[node] + alpha * mass.residue[node] + level * volume[node]
        count += 1
    for node in hubs:
        nodes[count], hopes[count] = node, level * volume[node]
        count += mass.residue[node] == 0
    return count


def _leak(graph: Graph, alpha: float, nodes: Array, out: Array) -> Array:
    if graph.dead_ends:
        out[graph.degree[nodes] == 0] *= alpha
    return out


def by_root(job: Job, forests: Forests, nodes: Array) -> Array:
    graph, alpha = job.index.graph, job.system.alpha
    out = np.zeros((len(nodes), len(forests.keys)))
    if not job.system.backward:
        _to_roots(job.front.touched_mass, forests.root, out)
        return _leak(graph, alpha, nodes, out)
    shape = graph.strength, graph.out.span, alpha
    _from_roots(job.front.mass.residue, forests.root, shape, nodes, out)
    return out


def by_degree(job: Job, forests: Forests, nodes: Array) -> Array:
    graph, numbering, roots = job.index.graph, job.space.numbering, job.space.listed
    count = _number_roots(forests.root, nodes, numbering, roots)
    sums, out = np.zeros((count + 1, len(forests.keys))), np.empty((len(nodes), len(forests.keys)))
    _sum_trees(job.front.touched_mass, forests.root, numbering, sums)
    _share_trees(forests, graph.volume, numbering, sums, nodes, out)
    numbering[roots[:count]] = 0
    return _leak(graph, job.system.alpha, nodes, out)


def _likely(job: Job, k: int) -> Array:
    """The nodes that may be among the best k."""
    graph, touched = job.index.graph, job.front.nodes
    lower = job.front.values() / job.divisor(touched, 1.0)
    leaders = best(touched, lower, job.allowed, 2 * k)
    if job.system.backward:
        if job.trim.among is not None:
            return np.unique(job.trim.among)
        # Sampling adds at most the peak residue to any score. `assess` sees to untouched nodes.
        least = float(lower[leaders[k - 1]]) if len(leaders) >= k else 0.0
        return touched[lower + job.front.totals().peak >= least]
    # At small α, hubs that the push never reached belong in the answer.
    hubs = graph.hubs
    nodes, hopes = np.empty(len(touched) + len(hubs), np.uint32), np.empty(len(touched) + len(hubs))
    count = _hopes(job.front.touched_mass, graph.volume, job.system.alpha, hubs, (nodes, hopes))
    hopeful = nodes[best(nodes[:count], hopes[:count], job.allowed, 4 * k + 32)]
    return np.union1d(hopeful, touched[leaders])


def _sets(job: Job, effort: Effort, indexed: bool) -> Iterator[Forests]:
    """The stored forests, then as many fresh sets as the effort pays for."""
    index, alpha = job.index, job.system.alpha
    size = index.settings.forests
    wanted = 1 if indexed else int(effort.work / (_FOREST_WORK * size * (job.n + 1 / alpha)))
    for number in range(min(max(wanted, 1), _MOST_SETS)):
        first = (effort.round * _SETS_PER_ROUND + number) * size
        if first == 0:
            yield index.forests.get(alpha, job.cancel).arrays
            continue
        fresh = StackIndex(index.graph, index.settings.seed, size, alpha, first)
        for i in range(size):
            fresh.fill(i, None, job.cancel)
        yield fresh.arrays


def forests(job: Job, effort: Effort, estimator: Estimator, indexed: bool) -> Sample:
    alpha = job.system.alpha
    scattered = estimator is by_root and not job.system.backward  # a root may be anywhere
    affordable = effort.work >= 4 * _FOREST_WORK * job.n
    everywhere = scattered or affordable or effort.k is None or job.front.work == 0
    nodes = job.all_nodes() if everywhere else _likely(job, effort.k or 1)
    parts = (estimator(job, arrays, nodes) for arrays in _sets(job, effort, indexed))
    values, sets = next(parts), 1
    for part in parts:
        values, sets = values + part, sets + 1
    values /= sets
    count = values.shape[1]
    if estimator is by_degree:
        # At small α, no forest may show the rare event that a node keeps its own residue.
        own = np.abs(job.front.mass.residue[nodes] - values[:, 0])
        grain = own * (2 * alpha * math.exp(-alpha * count * sets))
        grain += np.abs(values[:, 0]) / (32 * count * sets)
    else:
        # One more tree with a typical residue could have come to this node.
        residue = job.front.mass.residue[job.front.nodes]
        sizes = np.abs(residue) / job.divisor(job.front.nodes, 1.0)
        typical = float((sizes * sizes).sum() / (sizes.sum() + 1e-300)) / (count * sets)
        grain = np.full(len(nodes), typical) * job.divisor(nodes, 1.0)
    if count == 1:
        grain += np.abs(values[:, 0])
    values += job.front.mass.reserve[nodes][:, None]
    if everywhere:
        return Sample(nodes, values, values.sum(axis=0), grain)
    return Sample(nodes, values, np.full(count, job.front.final_total()), grain)
