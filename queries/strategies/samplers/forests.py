"""Estimates from rooted forests, in which u has root t with probability x(u, t).

(Liao, Li, Dai and Wang, 2022.) A dead end is always a root, so what it collects counts α times.

- Root estimator: from sources, a tree's residue goes to its root; to a target, a node takes its
  root's residue.
- Degree estimator, for undirected graphs: a tree's residue is shared among its nodes by degree.
  Smoothing then pulls each likely leader's share from its neighbours', as it does for walks.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, kernel
from indexer.graph.graph import Graph
from indexer.stackindex.forests import Forests, StackIndex
from queries.job import Job
from queries.kernels.bracket import Slack, slack_at
from queries.kernels.push import Mass, unmarked
from queries.kernels.ranking import POSITIVE, Heap, entry_level, heap_of, offer
from queries.kernels.sieve import Sieve, allows, scale, scale_at_most, scales
from queries.kernels.system import System
from queries.kernels.verdict import SIGMAS, leaders
from queries.strategies.samplers import Effort, Sample, slack_of, trees

_FOREST_WORK = 16  # for each node, and each step to the first root; in arcs pushed
_MOST_SETS = 32
_SETS_PER_ROUND = 2**10
_SMOOTHED_ALPHA = 0.05  # above it, trees are too many and too small for smoothing to pay
_PROBES = 32  # of the nodes nearest the seeds, and again of all touched ones
_LEVEL_MARGIN = 1.25  # over the most that any probe got, for each unit of its strength


class Shares(NamedTuple):
    values: Array  # the correction, [node, forest]
    smoothed: bool = False


Reader = Callable[[Array], Shares]  # for any nodes
Estimator = Callable[[Job, Forests], Reader]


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
def _guess(system: System, sieve: Sieve, mass: Mass, residue: float, heap: Heap) -> int:
    """Find the likely leaders, as if the residue were shared among the touched nodes."""
    volume, size, least = 0.0, 0, POSITIVE
    for node in mass.touched:
        volume += system.strength[node]
    for node in mass.touched:
        value = mass.reserve[node] + system.alpha * mass.residue[node]
        value += residue / volume * system.strength[node]
        if value * scale_at_most(sieve, node) >= least and allows(sieve, node):
            size = offer(heap, size, value * scale(sieve, node), node)
            least = entry_level(heap, size, least)
    return size


@kernel
def _hopeful(
    system: System, sieve: Sieve, mass: Mass, slack: Slack, bar: float, out: Array
) -> tuple[int, float]:
    """List the nodes whose reserve and slack reach the bar. Gives the most of any other too."""
    count, rest = 0, 0.0
    for node in mass.touched:
        hope = mass.reserve[node] + system.alpha * mass.residue[node]
        hope += slack_at(system, sieve, slack, node)
        if hope * scale_at_most(sieve, node) > min(rest, bar) and allows(sieve, node):
            hope *= scale(sieve, node)
            out[count], rest = node, max(rest, hope * (hope < bar))
            count += hope >= bar
    return count, rest


def _leak(graph: Graph, alpha: float, nodes: Array, out: Array) -> Array:
    if graph.dead_ends:
        out[graph.degree[nodes] == 0] *= alpha
    return out


def by_root(job: Job, forests: Forests) -> Reader:
    graph, alpha = job.index.graph, job.system.alpha

    def read(nodes: Array) -> Shares:
        out = np.zeros((len(nodes), len(forests.keys)))
        if not job.system.backward:
            _to_roots(job.front.touched_mass, forests.root, out)
            return Shares(_leak(graph, alpha, nodes, out))
        shape = graph.strength, graph.out.span, alpha
        _from_roots(job.front.mass.residue, forests.root, shape, nodes, out)
        return Shares(out)

    return read


def by_degree(job: Job, forests: Forests, smooth: bool = False) -> Reader:
    system, graph, levels = job.system, job.index.graph, trees.levels_of(job, forests)

    def read(nodes: Array) -> Shares:
        out = np.zeros((len(nodes), len(forests.keys)))
        arcs = int(system.gather.span[nodes, 1].sum()) if smooth else math.inf
        if arcs > job.front.work or len(nodes) == job.n:
            trees.own_shares(levels, forests.root, graph.volume, nodes, out)
            return Shares(_leak(graph, system.alpha, nodes, out))
        job.spent += arcs * len(forests.keys) / 4
        trees.neighbours_shares(levels, forests.root, system.gather, nodes, out)
        own = system.alpha * job.front.mass.residue[nodes, None]
        return Shares(own + (1 - system.alpha) * out, True)

    return read


def by_neighbours(job: Job, forests: Forests) -> Reader:
    """The degree estimator, smoothed by one step where that costs less than the push did."""
    return by_degree(job, forests, job.system.alpha <= _SMOOTHED_ALPHA)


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


def _likely(
    job: Job, effort: Effort, estimator: Estimator, read: Reader
) -> tuple[Array, Shares, float]:
    """The nodes that may be among the best k, their shares, and the most that any other scores."""
    front, system, sieve, slack, k = job.front, job.system, job.sieve, slack_of(job), job.ask.k
    touched, heap = front.nodes, heap_of(leaders(k))
    # A few nodes show what the k-th score is at least, and how much trees hand out at most.
    guesses = heap.items[: _guess(system, sieve, front.touched_mass, slack.mass, heap)]
    others = touched[:_PROBES], touched[:: 1 + len(touched) // _PROBES]
    probes = np.unique(np.concatenate([guesses.astype(np.uint32), *others]))
    shares, smoothed = read(probes)
    mean, error = shares.mean(axis=1), shares.std(axis=1) / math.sqrt(shares.shape[1])
    lower = np.sort((front.mass.reserve[probes] + mean - error) * scales(sieve, probes))
    bar = max(
        float(lower[-k]) if len(lower) >= k else 0.0, job.ask.min_score * front.totals().reserve
    )
    if estimator is not by_root and not job.index.graph.weighted:  # which probes could not sound
        level = _LEVEL_MARGIN * float(((mean + SIGMAS * error) / system.strength[probes]).max())
        slack = slack._replace(level=min(slack.level, level))
    rest, mass = slack.level * sieve.per_level, front.touched_mass
    if rest > bar and (estimator is not by_root or job.trim.among is not None):
        everyone = job.all_nodes() if job.trim.among is None else np.unique(job.trim.among)
        rest, mass = 0.0, mass._replace(touched=everyone)
    nodes = np.empty(len(mass.touched) + 1, np.uint32)
    count, most = _hopeful(system, sieve, mass, slack, bar, nodes)
    nodes, rest = nodes[:count], max(rest, most)
    if count * _FOREST_WORK > effort.work:  # pushing further is the cheaper way to rule them out
        return probes, Shares(shares, smoothed), math.inf
    if smoothed:  # which is too costly to do twice
        known = np.isin(probes, nodes)
        new = nodes[~np.isin(nodes, probes)]
        if (more := read(new)).smoothed:
            values = np.concatenate([shares[known], more.values])
            return np.concatenate([probes[known], new]), Shares(values, True), rest
    return nodes, read(nodes), rest


def _root_grain(job: Job, sample: Sample, forests: int) -> None:
    """One more tree could have come to a node, with a typical tree's residue or a root's."""
    if job.system.backward:
        slack = slack_of(job).level * job.system.strength[sample.nodes]
        sample.grain[:] = trees.PEAK_SHARE * slack / forests
    else:
        sizes = np.abs(sample.values[:, 0])
        sample.grain[:] = (sizes * sizes).sum() / (sizes.sum() + 1e-300) / forests


def forests(job: Job, effort: Effort, estimator: Estimator, indexed: bool) -> Sample:
    scattered = estimator is by_root and not job.system.backward  # a root may be anywhere
    affordable = effort.work >= 4 * _FOREST_WORK * job.n and estimator is not by_neighbours
    sets = _sets(job, effort, indexed)
    read, used = estimator(job, next(sets)), 1
    everywhere = scattered or affordable or not effort.k or job.front.work == 0
    if everywhere:
        nodes, rest = job.all_nodes(), 0.0
        values, smoothed = read(nodes)
    else:
        nodes, (values, smoothed), rest = _likely(job, effort, estimator, read)
    for arrays in sets:
        values, used = values + estimator(job, arrays)(nodes).values, used + 1
    values /= used
    count = values.shape[1]
    job.spent += 2 * count * used * (len(nodes) + job.front.count)
    sample = Sample(
        nodes, values, np.full(count, job.front.final_total()), np.empty(len(nodes)), rest
    )
    if estimator is not by_root:
        how = count * used, smoothed, max(job.index.graph.arcs, 1)
        trees.set_grain(job.system, job.front.mass, slack_of(job), sample, how)
    else:
        _root_grain(job, sample, count * used)
    if count == 1:
        sample.grain[:] += np.abs(values[:, 0])
    values += job.front.mass.reserve[nodes][:, None]
    return sample._replace(totals=values.sum(axis=0)) if everywhere else sample
