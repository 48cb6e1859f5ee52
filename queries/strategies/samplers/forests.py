"""Estimates from rooted forests, in which u has root t with probability x(u, t).

(Liao, Li, Dai and Wang, 2022.) A dead end is always a root, so what it collects counts α times.

- Root estimator: from sources, a tree's residue goes to its root; to a target, a node takes its
  root's residue.
- Degree estimator, for undirected graphs: a tree's residue is shared among its nodes by degree.
  Smoothing then pulls each likely leader's share from its neighbours', as it does for walks.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from stackppr_server.indexer.forests import Forests, StackIndex
from stackppr_server.indexer.graph import Graph
from stackppr_server.indexer.kernel import Array, between, kernel, prefetch
from stackppr_server.indexer.rows import slots
from stackppr_server.queries.job import Job
from stackppr_server.queries.kernels.bracket import Slack, slack_at
from stackppr_server.queries.kernels.push import Mass, unmarked
from stackppr_server.queries.kernels.ranking import best
from stackppr_server.queries.kernels.sieve import Sieve, allows, scale, scale_at_most, scales
from stackppr_server.queries.kernels.system import System, concentration
from stackppr_server.queries.kernels.verdict import SIGMAS, leaders
from stackppr_server.queries.strategies.samplers import Effort, Sample, slack_of

_FOREST_WORK = 16  # for each node, and each step to the first root; in arcs pushed
_MOST_SETS = 32
_SETS_PER_ROUND = 2**10
_SMOOTHED_ALPHA = 0.05  # above it, trees are too many and too small for smoothing to pay
_PROBES = 32  # of the nodes nearest the seeds, and again of all touched ones
_LEVEL_MARGIN = 1.25  # over the most that any probe got, for each unit of its strength
_RESERVE_SHARE = 0.25  # six standard errors then cover twice the reserve that a node stands out by
_PEAK_SHARE = 0.5  # six standard errors then cover any event that 16 forests miss 1 time in 100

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
def _pull_trees(
    system: System, forests: Forests, trees: tuple[Array, Array, Array], nodes: Array, out: Array
) -> None:
    """`trees` are the roots, their numbering, and the residue of each, which becomes its level."""
    (roots, numbering, levels), rows, root = trees, system.gather, forests.root
    for number, top in enumerate(roots):
        for i in range(root.shape[1]):
            if levels[number + 1, i]:
                levels[number + 1, i] *= (1 - system.alpha) / forests.volume[i, top]
    for place, node in enumerate(nodes):
        for slot in slots(rows, node):
            prefetch(
                root,
                rows.neighbour[min(int(np.int64(slot)) + 8, len(rows.neighbour) - 1)]
                * root.shape[1],
            )
            other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
            for i in between(0, root.shape[1]):
                out[place, i] += weight * levels[numbering[np.uint32(root[other, i])], i]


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


@kernel
def _degree_grain(system: System, mass: Mass, slack: Slack, sample: Sample, forests: int) -> None:
    """All forests may miss that a node is in a small tree, where it gets much more, or nothing."""
    rows = system.gather
    for place, node in enumerate(sample.nodes):
        caught, value = (
            concentration(system, node, mass.reserve[:0], 1),
            abs(sample.values[place, 0]),
        )
        most = slack.level * system.strength[node]
        if len(system.gather.weight):  # which can tie it to any residue, for any length of time
            sample.grain[place] = (value * caught + _PEAK_SHARE * most) / forests
            continue
        # Else that chance is about α for each step that walks stay near, as a high reserve shows.
        near = abs(mass.residue[node])
        for slot in slots(rows, node):
            near += abs(mass.residue[rows.neighbour[slot]]) / system.strength[rows.neighbour[slot]]
        reserve = max(mass.reserve[node] - value * (1 - slack.mass) / (slack.mass + 1e-300), 0.0)
        more = min(_PEAK_SHARE * most / forests, system.alpha * near + _RESERVE_SHARE * reserve)
        sample.grain[place] = more + value * (
            caught**2 / forests + min(system.alpha, caught / forests)
        )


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


def by_neighbours(job: Job, forests: Forests, nodes: Array) -> Array:
    """The degree estimator, smoothed by one step: a hub's neighbours lie in many trees."""
    front, numbering, roots = job.front, job.space.numbering, job.space.listed
    arcs = int(job.system.gather.span[nodes, 1].sum())
    if job.system.alpha > _SMOOTHED_ALPHA or arcs > front.work or len(nodes) == job.n:
        return by_degree(job, forests, nodes)
    job.spent += arcs * len(forests.keys) / 4
    roots = roots[: _number_roots(forests.root, front.nodes, numbering, roots)]
    sums = np.zeros((len(roots) + 1, len(forests.keys)))
    _sum_trees(front.touched_mass, forests.root, numbering, sums)
    out = np.repeat(job.system.alpha * front.mass.residue[nodes, None], len(forests.keys), axis=1)
    _pull_trees(job.system, forests, (roots, numbering, sums), nodes, out)
    numbering[roots] = 0
    return out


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


def _likely(job: Job, k: int, estimator: Estimator, arrays: Forests) -> tuple[Array, float]:
    """The nodes that may be among the best k, and the most that any other scores."""
    front, system, sieve, slack = job.front, job.system, job.sieve, slack_of(job)
    touched = front.nodes
    # A few nodes show what the k-th score is at least, and how much trees hand out at most.
    level = slack.mass / system.strength[touched].sum()
    guesses = (front.values() + level * system.strength[touched]) * scales(sieve, touched)
    probes = touched[best(touched, guesses, sieve, leaders(k))]
    probes = np.concatenate([probes, touched[:_PROBES], touched[:: 1 + len(touched) // _PROBES]])
    shares = estimator(job, arrays, probes)
    mean, error = shares.mean(axis=1), shares.std(axis=1) / math.sqrt(shares.shape[1])
    lower = ((front.mass.reserve[probes] + mean - error) * scales(sieve, probes))[: leaders(k)]
    lower = np.sort(lower[np.unique(probes[: leaders(k)], return_index=True)[1]])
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
    count, others = _hopeful(system, sieve, mass, slack, bar, nodes)
    return nodes[:count], max(rest, others)


def _root_grain(job: Job, sample: Sample, forests: int) -> None:
    """One more tree could have come to a node, with a typical tree's residue or a root's."""
    if job.system.backward:
        slack = slack_of(job).level * job.system.strength[sample.nodes]
        sample.grain[:] = _PEAK_SHARE * slack / forests
    else:
        sizes = np.abs(sample.values[:, 0])
        sample.grain[:] = (sizes * sizes).sum() / (sizes.sum() + 1e-300) / forests


def forests(job: Job, effort: Effort, estimator: Estimator, indexed: bool) -> Sample:
    scattered = estimator is by_root and not job.system.backward  # a root may be anywhere
    affordable = effort.work >= 4 * _FOREST_WORK * job.n and estimator is not by_neighbours
    sets = _sets(job, effort, indexed)
    first = next(sets)
    everywhere = scattered or affordable or not effort.k or job.front.work == 0
    nodes, rest = (
        (job.all_nodes(), 0.0) if everywhere else _likely(job, job.ask.k, estimator, first)
    )
    values, used = estimator(job, first, nodes), 1
    for arrays in sets:
        values, used = values + estimator(job, arrays, nodes), used + 1
    values /= used
    count = values.shape[1]
    job.spent += 2 * count * used * (len(nodes) + job.front.count)
    sample = Sample(
        nodes, values, np.full(count, job.front.final_total()), np.empty(len(nodes)), rest
    )
    if estimator is not by_root:
        _degree_grain(job.system, job.front.mass, slack_of(job), sample, count * used)
    else:
        _root_grain(job, sample, count * used)
    if count == 1:
        sample.grain[:] += np.abs(values[:, 0])
    values += job.front.mass.reserve[nodes][:, None]
    return sample._replace(totals=values.sum(axis=0)) if everywhere else sample
