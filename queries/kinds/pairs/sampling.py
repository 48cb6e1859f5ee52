"""This module joins forward and backward pushes, with walks for the one term they leave open:

    x(s, t) = reserve_t(s) + ⟨reserve_s, residue_t⟩ + residue_s · X · residue_t

A walk that starts from residue_s and ends at u adds its weight times residue_t(u), which estimates
the last term without bias (Vial and Subramanian, 2019, section 5). Walks from a node are run once,
for all the sources that left residue there. Their number is rounded at random, node by node, where
the paper draws each start. That keeps them independent, with less variance.

Error model: a pair's variance is the sum, over starting nodes, of the sample variance of their
walks and of the rounding.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, between, inline, kernel, prefetch
from indexer.draws import ROUNDING, WALKS, draw, fraction, stop_level, stream
from indexer.fora.walker import MAX_WALKERS, Walkers, launch, move, retire_stopped
from indexer.fora.walks import DEFAULT_ALPHA, NO_TABLE, WalkTable, stored_at
from indexer.graph.rows import Rows
from queries.kernels.push import PushVectors
from queries.push_cache import Pushed
from queries.query_state import QueryState


class PushesByNode(NamedTuple):
    """Holds the pushes of one side of a tile, transposed so that they can be looked up by node.

    The entries of `nodes[i]` are `offsets[i]` to `offsets[i + 1]`.
    """

    nodes: Array  # uint32
    offsets: Array  # int64
    owner: Array  # uint16: the place of the source or the target in its list
    residue: Array
    reserve: Array  # empty unless asked for


@kernel
def _count(nodes: Array, numbering: Array, listed: Array, sizes: Array, count: int) -> int:
    """Number and list the nodes that are new, and count each node's entries."""
    for node in nodes:
        listed[count] = node
        if numbering[node] == 0:
            count += 1
            numbering[node] = count
        sizes[numbering[node] + 1] += 1
    return count


@kernel
def _enter_push(vectors: PushVectors, owner: int, numbering: Array, table: PushesByNode) -> None:
    """Enter one push. Until all are entered, `offsets[i + 1]` is node i's next free entry."""
    for place, node in enumerate(vectors.touched):
        entry = table.offsets[numbering[node]]
        table.offsets[numbering[node]] += 1
        table.owner[entry], table.residue[entry] = owner, vectors.residue[place]
        if len(table.reserve):
            table.reserve[entry] = vectors.reserve[place]


def tabulate(query: QueryState, pushes: list[Pushed], reserves: bool) -> PushesByNode:
    """Transpose the pushes. Their reserves are included only if `reserves`."""
    numbering, listed = query.space.numbering, query.space.listed
    entries = sum(len(pushed.vectors.touched) for pushed in pushes)
    sizes, count = np.zeros(min(entries, query.n) + 2, np.int64), 0
    for pushed in pushes:
        count = _count(pushed.vectors.touched, numbering, listed, sizes, count)
    table = PushesByNode(
        listed[:count].copy(),
        np.cumsum(sizes[: count + 1]),
        np.empty(entries, np.uint16),
        np.empty(entries),
        np.empty(entries if reserves else 0),
    )
    for owner, pushed in enumerate(pushes):
        _enter_push(pushed.vectors, owner, numbering, table)
    numbering[table.nodes] = 0
    return table


class WalkSharing(Enum):
    """Says how many walks start at a node, and how its sources use them."""

    PREFIX = 0  # as many as its neediest source wants; each takes its own number (section 5.1.1)
    MAX = 1  # as many, and every source takes them all (section 5.2, σ_max)
    AVERAGE = 2  # in proportion to the sources' mean residue, and all take all (σ_avg)


class _Walks(NamedTuple):
    """Holds the walks from each node that has forward residue."""

    rate: Array  # [node of the table]: the expected number
    chance: Array  # the draw that rounds it
    first: Array  # int64: where its walks begin in `ends`
    ends: Array  # uint32


class _Sums(NamedTuple):
    """Holds the output of `_join`, and its scratch."""

    values: Array  # [source, target]
    variance: Array
    rows: Array  # scratch [4, target]
    waiting: Array  # int16 [walk]: a list of the sources that take so many, through `behind`
    behind: Array  # int16 [source]


@kernel
def _walk(
    rows: Rows,
    nodes: Array,
    walks: _Walks,
    stored: WalkTable,
    walkers: Walkers,
    draws: tuple[np.uint64, np.uint64, int],
    cancel: Array,
) -> None:
    """Round each node's number of walks, and find their ends, from `stored` where it has them."""
    key, rounding, stop_threshold = draws
    for place, node in enumerate(nodes):
        walks.chance[place] = fraction(draw(rounding, node, 0))
        walks.first[place + 1] = walks.first[place] + int(walks.rate[place] + walks.chance[place])
    place = walk = going = 0
    while not cancel[0]:
        while going < MAX_WALKERS and walk < walks.first[len(nodes)]:
            while walks.first[place + 1] == walk:
                place += 1
            node, number = nodes[place], walk - walks.first[place]
            slot, count = stored_at(stored, node)
            end = stored.ends[slot + number] if number < count else 0
            if end:
                walks.ends[walk] = end - 1
            else:
                launch(walkers, going, key, node, number, walk)
                going += 1
            walk += 1
        if going == 0:
            return
        move(rows, walkers, going)
        moved, going = going, retire_stopped(rows, walkers, going, stop_threshold)
        for walker in range(moved - going):
            walks.ends[walkers.ended[walker, 0]] = walkers.ended[walker, 1]


@inline
def _entries(table: PushesByNode, number: int) -> range:
    """Return the entries of the node that has this number, counting from 1."""
    return between(table.offsets[np.int64(number) - 1], table.offsets[number])


@inline
def _add(into: Array, weight: float, values: Array) -> None:
    for place in range(len(values)):
        into[place] += weight * values[place]


@inline
def _fill(values: Array, value: float) -> None:
    for place in range(len(values)):
        values[place] = value


@inline
def _variance_of_sum(total: Array, squares: Array, count: int, spread: Array) -> None:
    """Write to `spread` the variance of the sum of a node's walks and of rounding their number."""
    within = count / (count - 1) if count > 1 else 1.0
    across = within / count - 0.25 / count**2 if count > 1 else 0.0
    for target in range(len(total)):
        spread[target] = within * squares[target] - across * total[target] * total[target]


@kernel
def _join(
    sides: tuple[PushesByNode, PushesByNode],
    numbering: Array,
    walks: _Walks,
    sums: _Sums,
    span: Array,
    plan: tuple[float, float, bool],
    cancel: Array,
) -> None:
    """Add the last two terms of every pair to `sums`, one starting node at a time."""
    sources, targets = sides
    alpha, unit, prefix = plan
    own, total, squares, spread = sums.rows[0], sums.rows[1], sums.rows[2], sums.rows[3]
    for place, node in enumerate(sources.nodes):
        if cancel[0]:
            return
        if numbering[node]:
            _fill(own, 0.0)
            for entry in _entries(targets, numbering[node]):
                own[targets.owner[entry]] = targets.residue[entry]
            for entry in _entries(sources, place + 1):
                _add(sums.values[sources.owner[entry]], sources.reserve[entry], own)
        first, count = walks.first[place], walks.first[place + 1] - walks.first[place]
        if count == 0:
            continue
        first_entry = sources.offsets[place]
        for offset in range(sources.offsets[place + 1] - first_entry):
            wanted = sources.residue[first_entry + offset] / unit + walks.chance[place]
            taken = min(int(wanted), count) if prefix else count
            if taken:
                sums.behind[offset] = sums.waiting[taken]
                sums.waiting[taken] = offset + 1
        hit = False
        for taken in range(1, count + 1):
            walk = first + taken - 1
            if walk + 8 < len(walks.ends):
                prefetch(numbering, walks.ends[walk + 8])
                ahead = targets.offsets[numbering[walks.ends[walk + 4]]] - 8
                prefetch(targets.owner, ahead)
                prefetch(targets.residue, ahead)
            end = walks.ends[walk]
            if numbering[end]:
                if not hit:
                    _fill(total, 0.0)
                    _fill(squares, 0.0)
                hit = True
                kept = 1.0 if span[end, 1] else alpha  # a dead end keeps α of what reaches it
                for entry in _entries(targets, numbering[end]):
                    value = kept * targets.residue[entry]
                    total[targets.owner[entry]] += value
                    squares[targets.owner[entry]] += value * value
            link = sums.waiting[taken]
            sums.waiting[taken] = 0
            if hit and link:
                _variance_of_sum(total, squares, taken, spread)
            while hit and link:
                item = first_entry + link - 1
                weight = unit if prefix else sources.residue[item] / walks.rate[place]
                _add(sums.values[sources.owner[item]], weight, total)
                _add(sums.variance[sources.owner[item]], weight * weight, spread)
                link = sums.behind[link - 1]


def demand(sources: PushesByNode, share: WalkSharing) -> Array:
    """Return the walks that each node needs if each carries a residue of 1."""
    combine = np.add if share is WalkSharing.AVERAGE else np.maximum
    return combine.reduceat(sources.residue, sources.offsets[:-1])


def join(
    query: QueryState,
    sides: tuple[PushesByNode, PushesByNode],
    share: WalkSharing,
    unit: float,
    shape: tuple[int, int],
) -> tuple[Array, Array, int]:
    """Return the last two terms, their variance and the walks run. No walk weighs over `unit`."""
    sources, targets = sides
    alpha = query.system.alpha
    index = query.index
    rows = index.graph.out
    rate = demand(sources, share) / unit
    ends = np.empty(int(np.ceil(rate).sum()), np.uint32)
    walks = _Walks(rate, np.empty(len(rate)), np.zeros(len(rate) + 1, np.int64), ends)
    stored = index.walks.exact_table(alpha) if alpha == DEFAULT_ALPHA else NO_TABLE
    seed, flag = index.settings.seed, query.cancel.flag
    draws = stream(seed, WALKS), stream(seed, ROUNDING), stop_level(alpha)
    _walk(rows, sources.nodes, walks, stored, query.space.walkers, draws, flag)
    query.cancel.check()

    walks = walks._replace(ends=ends[: walks.first[-1]])
    waiting, behind = np.zeros(int(rate.max()) + 2, np.int16), np.empty(shape[0], np.int16)
    sums = _Sums(np.zeros(shape), np.zeros(shape), np.empty((4, shape[1])), waiting, behind)
    numbering = query.space.numbering
    numbering[targets.nodes] = np.arange(1, len(targets.nodes) + 1)
    _join(
        sides, numbering, walks, sums, rows.span, (alpha, unit, share is WalkSharing.PREFIX), flag
    )
    numbering[targets.nodes] = 0
    query.cancel.check()
    return sums.values, sums.variance, len(walks.ends)
