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
from queries.kernels.node_filter import Sieve, allows, scale, scale_at_most, scales
from queries.kernels.push import Mass, unmarked
from queries.kernels.ranking import POSITIVE, Heap, entry_level, heap_of, offer
from queries.kernels.residue_bounds import Slack, slack_at
from queries.kernels.stopping_rule import SIGMAS, leaders
from queries.kernels.system import System, concentration
from queries.query_state import Job
from queries.strategies.samplers import Effort, Sample, slack_of

_KEY, _LEVEL = range(2)  # a key is 1 + the tree's place in an array [root, forest], and 0 is none
_AHEAD = 8
_RESERVE_SHARE = 0.25  # six standard errors then cover twice the reserve that a node stands out by
PEAK_SHARE = 0.5  # six standard errors then cover any event that 16 forests miss 1 time in 100


@inline
def _find(levels: Array, root: Array, node: int, forest: int) -> tuple[np.uint64, float]:
    """The row that a node's tree has or would get, and its key."""
    key = np.int64(root[node, forest]) * root.shape[1] + np.int64(forest) + 1
    mask = np.uint64(len(levels) - 1)
    row = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32) & mask
    while levels[row, _KEY] != float(key) and levels[row, _KEY] != 0:
        row = row + np.uint64(1) & mask
    return row, float(key)


@kernel
def _fill(mass: Mass, forests: Forests, levels: Array) -> bool:
    """False if the table would be over half full."""
    root, room = forests.root, len(levels) // 2
    for place, node in enumerate(mass.touched):
        ahead = mass.touched[min(place + _AHEAD, len(mass.touched) - 1)]
        prefetch(root, ahead * root.shape[1])
        prefetch(mass.residue, ahead)
        residue = unmarked(mass.residue[node])
        if room < root.shape[1]:
            return False
        for i in between(0, root.shape[1] * (residue != 0)):
            row, key = _find(levels, root, node, i)
            room -= levels[row, _KEY] == 0
            levels[row, _KEY] = key
            levels[row, _LEVEL] += residue
    for tree in levels:
        if tree[_KEY]:
            top, forest = divmod(int(tree[_KEY]) - 1, root.shape[1])
            tree[_LEVEL] /= forests.volume[forest, top]
    return True


def levels_of(job: Job, forests: Forests) -> Array:
    """For the front's residue. A forest has about α·n trees, and more where walks get caught."""
    trees = min(job.front.count // 4, int(job.system.alpha * job.n)) + 16
    size = 1 << (3 * trees * len(forests.keys)).bit_length() - 1
    while not _fill(job.front.touched_mass, forests, levels := np.zeros((size, 2))):
        size *= 4
    return levels


@kernel
def own_shares(levels: Array, root: Array, volume: Array, nodes: Array, out: Array) -> None:
    for place, node in enumerate(nodes):
        prefetch(root, nodes[min(place + _AHEAD, len(nodes) - 1)] * root.shape[1])
        for i in between(0, root.shape[1]):
            out[place, i] = levels[_find(levels, root, node, i)[0], _LEVEL] * volume[node]


@kernel
def neighbours_shares(levels: Array, root: Array, rows: Rows, nodes: Array, out: Array) -> None:
    """Add up weight · level over each node's arcs."""
    last = len(rows.neighbour) - 1
    for place, node in enumerate(nodes):
        for slot in slots(rows, node):
            prefetch(root, rows.neighbour[min(int(np.int64(slot)) + _AHEAD, last)] * root.shape[1])
            other, weight = rows.neighbour[slot], rows.weight[slot] if len(rows.weight) else 1.0
            for i in between(0, root.shape[1]):
                out[place, i] += weight * levels[_find(levels, root, other, i)[0], _LEVEL]


@kernel
def set_grain(
    system: System, mass: Mass, slack: Slack, sample: Sample, how: tuple[int, bool, int]
) -> None:
    """All forests may miss that a node is in a small tree, where it gets much more, or nothing."""
    rows, (forests, smoothed, arcs) = system.gather, how
    for place, node in enumerate(sample.nodes):
        caught = concentration(system, node, mass.reserve[:0], 1)
        value, most = abs(sample.values[place, 0]), slack.level * system.strength[node]
        if len(system.gather.weight):  # which can tie it to any residue, for any length of time
            sample.grain[place] = (value * caught + PEAK_SHARE * most) / forests
            continue
        # Else that chance is about α for each step that walks stay near, as a high reserve shows.
        near = 0.0
        for slot in slots(rows, node):
            near += abs(mass.residue[rows.neighbour[slot]]) / system.strength[rows.neighbour[slot]]
        reserve = max(mass.reserve[node] - value * (1 - slack.mass) / (slack.mass + 1e-300), 0.0)
        # Smoothing leaves of a node's own tree just what its neighbours would send back.
        own = caught if smoothed else 1.0
        # Once the residue lies level everywhere, no tree can hand out much more than another.
        even = slack.mass / arcs * system.strength[node]
        uneven = (max(near - even, 0.0) + abs(value - even)) / forests
        more = own * system.alpha * (near + abs(mass.residue[node]))
        more += min(_RESERVE_SHARE * reserve, uneven if smoothed else math.inf)
        less = own * value * (caught**2 / forests + min(system.alpha, caught / forests))
        sample.grain[place] = min(PEAK_SHARE * most / forests, more) + less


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
    system, graph, levels = job.system, job.index.graph, levels_of(job, forests)

    def read(nodes: Array) -> Shares:
        out = np.zeros((len(nodes), len(forests.keys)))
        arcs = int(system.gather.span[nodes, 1].sum()) if smooth else math.inf
        if arcs > job.front.work or len(nodes) == job.n:
            own_shares(levels, forests.root, graph.volume, nodes, out)
            return Shares(_leak(graph, system.alpha, nodes, out))
        job.spent += arcs * len(forests.keys) / 4
        neighbours_shares(levels, forests.root, system.gather, nodes, out)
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
        sample.grain[:] = PEAK_SHARE * slack / forests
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
        set_grain(job.system, job.front.mass, slack_of(job), sample, how)
    else:
        _root_grain(job, sample, count * used)
    if count == 1:
        sample.grain[:] += np.abs(values[:, 0])
    values += job.front.mass.reserve[nodes][:, None]
    return sample._replace(totals=values.sum(axis=0)) if everywhere else sample
