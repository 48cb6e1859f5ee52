"""The walk phase of FORA (Wang and others, 2019): count where walks go.

Every walk carries the same `unit` of residue, and a node's last fraction of a unit starts a walk
with that probability. So the counts are sums of independent 0/1 variables, as Bernstein's
inequality needs, and nodes with little residue cost no walk. An estimate carries each fraction on
to the next node instead: a random number of walks would be an error that all its groups share.
"""

from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, between, frequent, inline, kernel, prefetch
from indexer.draws import (
    ROUNDING,
    WALKS,
    draw,
    fraction,
    mix,
    stop_level,
    stops,
    stream,
)
from indexer.fora.walker import MAX_WALKERS, Walkers, launch, move, retire_stopped, trapped
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.rows import Rows
from queries.kernels.push import PushVectors, unmarked
from queries.kernels.simd import store, zeros
from queries.kernels.system import System, loop_at
from queries.query_state import GROUPS, QueryState

_DENSE_SHARE = 8  # with more of the nodes touched, walks reach most of them
_BATCH, _FEW = 256, 4
_NO_TABLE = np.empty(0, np.uint32)
_NEGATIVE, _GROUP, _SLOT = 128, 127, 8  # how a walk's tag is packed


class WalkOptions(NamedTuple):
    """How walks are run and counted."""

    stored: bool = False  # take endpoints from the walk index
    visits: bool = False  # count every node on the way at α, not the endpoint at 1
    pruned: bool = True  # credit walks of no steps exactly, and force the first step


class _Plan(NamedTuple):
    key: np.uint64
    rounding: np.uint64
    stop_threshold: int
    per_residue: float  # walks
    visits: bool
    pruned: bool
    remember: bool  # write the endpoints of missing walks to the table


class WalkCounts(NamedTuple):
    counts: Array  # int32 [node, group]
    seen: Array  # uint8 [node]; empty when every node is listed anyway
    nodes: Array  # uint32: those seen
    unit: float  # the value of one count at an ordinary node
    dead_unit: float  # at a dead end
    walk_weight: float  # all of one walk: its count at a node whose only arc is a loop
    zero_hop_share: float  # the share of a node's residue that is credited to it outright


@inline
def _see(walk_counts: WalkCounts, node: int, listed: int) -> int:
    if len(walk_counts.seen) == 0:
        return listed
    walk_counts.nodes[np.uint64(listed)] = node
    listed += walk_counts.seen[node] == 0
    walk_counts.seen[node] = 1
    return listed


@inline
def _count(walk_counts: WalkCounts, node: int, tag: int, listed: int) -> int:
    walk_counts.counts[node, np.uint64(tag & _GROUP)] += 1 - ((tag & _NEGATIVE) >> 6)
    return _see(walk_counts, node, listed)


@inline
def _advance(
    rows: Rows,
    walk_counts: WalkCounts,
    table: Array,
    walks: Walkers,
    plan: _Plan,
    going: int,
    listed: int,
) -> tuple[int, int]:
    move(rows, walks, going)
    if plan.visits:
        for walker in range(going):
            prefetch(walk_counts.counts, walks.node[walker] * walk_counts.counts.shape[1])
        for walker in range(going):
            if not (trapped(rows, walks, walker) and walks.step[walker]):
                listed = _count(walk_counts, walks.node[walker], walks.tag[walker], listed)
    left = retire_stopped(rows, walks, going, plan.stop_threshold)
    if not plan.visits:
        for place in range(going - left):
            tag, end = walks.ended[place, 0], walks.ended[place, 1]
            listed = _count(walk_counts, end, tag, listed)
            if tag >> _SLOT:
                table[(tag >> _SLOT) - 1] = end + 1
    return left, listed


@inline
def _count_stored(walk_counts: WalkCounts, ends: Array, dealt: int, listed: int) -> int:
    groups = walk_counts.counts.shape[1]
    for end in ends:
        prefetch(walk_counts.counts, end * groups)
    for place in between(0, len(ends)):
        walk_counts.counts[ends[place], (np.uint64(dealt) + place) & np.uint64(groups - 1)] += 1
    for end in ends:
        listed = _see(walk_counts, end, listed)
    return listed


@frequent
def _walk(
    rows: Rows,
    vectors: PushVectors,
    walk_counts: WalkCounts,
    table: Array,
    walks: Walkers,
    plan: _Plan,
    found: Array,
    cancel: Array,
) -> int:
    """Stored endpoints gather in `found`, to be counted in loops that the processor can overlap."""
    groups = walk_counts.counts.shape[1] - 1
    going = listed = dealt = waiting = 0
    carried = fraction(draw(plan.rounding, 0, 1))
    for node in vectors.touched:
        listed = _see(walk_counts, node, listed)
    for place, node in enumerate(vectors.touched):
        if place + 16 < len(vectors.touched):
            prefetch(rows.span, 2 * vectors.touched[place + 16])
            prefetch(vectors.residue, vectors.touched[place + 16])
            prefetch(table, rows.span[vectors.touched[place + 8], 0])
        start, degree = np.int64(rows.span[node, 0]), np.int64(rows.span[node, 1])
        residue = vectors.residue[node]
        expected = abs(residue) * plan.per_residue * ((degree != 0) | (not plan.pruned))
        carried = expected + (carried if groups else fraction(draw(plan.rounding, node, 0)))
        number = int(carried)
        carried -= number
        stored = degree if len(table) else 0
        if number <= min(stored, _BATCH):
            # Copying a fixed few first spares most nodes a loop whose length cannot be predicted.
            copied = max(number, min(_FEW, len(table) - int(start)))
            missing = False
            for offset in between(0, copied):
                end = table[np.uint64(start) + offset]
                found[np.uint64(waiting) + offset] = end - np.uint32(1)
                missing |= (end == 0) & (np.int64(offset) < number)
            if not missing:
                waiting, dealt, number = waiting + number, dealt + number, 0
        if waiting and (number or waiting >= _BATCH):
            listed, waiting = (
                _count_stored(walk_counts, found[:waiting], dealt - waiting, listed),
                0,
            )
        for walk in range(number):
            tag = (dealt & groups) | (_NEGATIVE if residue < 0 else 0)
            dealt += 1
            if walk < stored:
                end = table[np.uint64(start + walk)]
                if end:
                    listed = _count(walk_counts, end - np.uint32(1), tag, listed)
                    continue
                if plan.remember:
                    tag |= (start + walk + 1) << _SLOT
            if not plan.pruned and (
                degree == 0 or stops(mix(draw(plan.key, node, walk), 0), plan.stop_threshold)
            ):
                listed = _count(walk_counts, node, tag, listed)
                if cancel[0]:
                    return listed
                continue
            launch(walks, going, plan.key, node, walk, tag)
            going += 1
            if going == MAX_WALKERS:
                while going > MAX_WALKERS * 3 // 4 and not cancel[0]:
                    going, listed = _advance(rows, walk_counts, table, walks, plan, going, listed)
                if cancel[0]:
                    return listed
    listed = _count_stored(walk_counts, found[:waiting], dealt - waiting, listed)
    while going and not cancel[0]:
        going, listed = _advance(rows, walk_counts, table, walks, plan, going, listed)
    return listed


@inline
def kind_at(system: System, node: int) -> tuple[bool, bool]:
    """Whether it is a dead end, and whether its only arc is a loop."""
    degree = system.scatter.span[node, 1]
    return degree == 0, (degree == 1) & (loop_at(system, node) != 0)


@kernel
def _values(system: System, vectors: PushVectors, walk_counts: WalkCounts, values: Array) -> None:
    for place, node in enumerate(walk_counts.nodes):
        stranded, caught = kind_at(system, node)
        unit = (
            walk_counts.dead_unit
            if stranded
            else walk_counts.walk_weight
            if caught
            else walk_counts.unit
        )
        walked = unit * walk_counts.counts[node, 0]
        values[place] = (
            vectors.reserve[node]
            + walk_counts.zero_hop_share * unmarked(vectors.residue[node])
            + walked
        )


def values_of(query: QueryState, walk_counts: WalkCounts) -> Array:
    """v at the nodes of a tally of one group."""
    values = np.empty(len(walk_counts.nodes))
    _values(query.system, query.push_state.vectors, walk_counts, values)
    return values


@frequent
def _clear(walk_counts: WalkCounts) -> None:
    for node in walk_counts.nodes:
        walk_counts.seen[node] = 0
        if walk_counts.counts.shape[1] == GROUPS:
            store(walk_counts.counts, node, zeros(GROUPS))
        else:
            walk_counts.counts[node, 0] = 0


class CountedWalks:
    """Walks from the front's residue, dealt among 1 or GROUPS `groups`, for a `with` block.

    Stored walks end sooner than live ones, so nothing may depend on the order of the tally's nodes,
    except that the touched ones come first.
    """

    def __init__(
        self, query: QueryState, walk_options: WalkOptions, unit: float, groups: int, round: int = 0
    ) -> None:
        space, alpha, seed, n = query.space, query.system.alpha, query.index.settings.seed, query.n
        zero_hop_share = alpha if walk_options.pruned else 0.0
        plan = _Plan(
            stream(seed, WALKS, round),
            stream(seed, ROUNDING, round),
            stop_level(alpha),
            (1 - zero_hop_share) / unit,
            walk_options.visits,
            walk_options.pruned,
            alpha != DEFAULT_ALPHA,
        )
        table = query.index.walks.table(alpha) if walk_options.stored and round == 0 else _NO_TABLE
        vectors, counts = (
            query.push_state.touched_vectors,
            space.walk_counts[: n * groups].reshape(n, groups),
        )
        everywhere = len(vectors.touched) > n // _DENSE_SHARE
        seen = space.seen[:0] if everywhere else space.seen
        units = alpha * unit if walk_options.visits else unit, alpha * unit, unit, zero_hop_share
        found, flag = np.empty(2 * _BATCH, np.uint32), query.cancel.flag
        walk_counts = WalkCounts(counts, seen, space.listed, *units)
        listed = _walk(
            query.system.scatter, vectors, walk_counts, table, space.walkers, plan, found, flag
        )
        nodes = query.all_nodes() if everywhere else space.listed[:listed]
        self._walk_counts, self._cancel = WalkCounts(counts, seen, nodes, *units), query.cancel

    def __enter__(self) -> WalkCounts:
        if self._cancel.flag[0]:
            self._cancel.check()
        return self._walk_counts

    def __exit__(self, *_: object) -> None:
        if len(self._walk_counts.seen):
            _clear(self._walk_counts)
        else:
            self._walk_counts.counts.fill(0)
