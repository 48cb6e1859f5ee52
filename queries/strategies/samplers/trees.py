"""The degree estimator of forests, for undirected graphs: a tree's residue is shared by degree.

A tree's *level* is its residue over its volume. Levels are kept in a hash table. Large trees are
met first and asked for most, so nearly every look-up hits at once, in a line that is in the cache.
"""

import math

import numpy as np

from indexer.compiler.kernel import Array, between, inline, kernel, prefetch
from indexer.graph.rows import Rows, slots
from indexer.stackindex.forests import Forests
from queries.job import Job
from queries.kernels.bracket import Slack
from queries.kernels.push import Mass, unmarked
from queries.kernels.system import System, concentration
from queries.strategies.samplers import Sample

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
