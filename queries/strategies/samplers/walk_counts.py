"""This module counts where walks from a push's residue go, as in FORA (Wang and others, 2019).

Every walk carries the same weight of residue, and a node's last fraction of that weight starts a
walk with that probability. So the counts are sums of independent 0/1 variables, as Bernstein's
inequality needs, and nodes with little residue cost no walk. An estimate carries each fraction on
to the next node instead: a random number of walks would be an error that all its groups share.

The estimates of `auto` may use walks that were stored before the latest updates, and then add the
signed walks of `indexer.fora.corrections`. Proofs and named methods never do: signed walks are not
0/1 variables, and a table's age differs from one replica to the next.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from indexer.compiler.kernel import Array, between, frequent, inline, kernel, prefetch
from indexer.draws import (
    CORRECTIONS,
    ROUNDING,
    WALKS,
    draw,
    fraction,
    mix,
    stop_level,
    stops,
    stream,
)
from indexer.errors import Cancelled
from indexer.fora.corrections import NO_DIFFERENCES, Differences, draw_neighbour, was_stuck
from indexer.fora.walker import MAX_WALKERS, Walkers, launch, move, retire_stopped, trapped
from indexer.fora.walks import DEFAULT_ALPHA, NO_TABLE, WalkTable, stored_at
from indexer.graph.rows import Rows
from queries.kernels.push import PushVectors, unmarked
from queries.kernels.simd import store, zeros
from queries.kernels.system import System, loop_at
from queries.query_state import GROUPS, QueryState

_DENSE_SHARE = 8  # with more of the nodes touched, walks reach most of them
_BATCH = 256  # stored walks that are counted together
_FEW = 4  # stored walks that are copied from every node, needed or not
_AHEAD = 8  # nodes whose walks are prefetched
_SLICE = 2**20  # steps between two checks for cancellation
# A correction costs as much as many stored walks, so fewer are made and each counts for more.
_CORRECTION_COUNT = 2
# A walk's tag holds its group, the number that it adds to a count, and one more than the slot that
# is to keep its endpoint.
_GROUP, _COUNT_SHIFT, _SLOT_SHIFT = 255, 8, 16

# The walkers in use, and the nodes listed in `WalkCounts.nodes`.
_Sizes = tuple[int, int]
# The corrections made, and the sum of rates that is carried on to the next stored walk.
_Corrections = tuple[int, float]
# How far the counting has come: the place among the touched nodes, that node's walks done and in
# all, the walks dealt to groups, and the fraction of a walk carried on; then the two above.
Progress = tuple[int, int, int, int, float, _Sizes, _Corrections]
NO_PROGRESS: Progress = 0, 0, 0, 0, 0.0, (0, 0), (0, 0.0)


class WalkOptions(NamedTuple):
    """Says how a method runs and counts its walks."""

    stored: bool = False  # take endpoints from the walk index
    visits: bool = False  # count every node on the way at α, not the endpoint at 1
    pruned: bool = True  # credit walks of no steps exactly, and force the first step


class WalkPlan(NamedTuple):
    """Holds all that a query's walks need, apart from the residue and the weight of a walk."""

    rows: Rows
    table: WalkTable
    differences: Differences  # between the graph and the one that the table was made on
    key: np.uint64
    rounding_key: np.uint64
    correction_key: np.uint64
    alpha: float
    stop_threshold: int
    visits: bool
    pruned: bool
    walkers: Walkers
    batch: Array  # uint32 [(ends, starts), stored walk]


class WalkCounts(NamedTuple):
    """Holds the counts of walks, and what each count is worth."""

    counts: Array  # int32 [node, group]
    seen: Array  # uint8 [node]; empty when every node is listed anyway
    nodes: Array  # uint32: those seen
    unit: float  # the value of one count at an ordinary node
    dead_unit: float  # at a dead end
    walk_weight: float  # all of one walk: its count at a node whose only arc is a loop
    zero_hop_share: float  # the share of a node's residue that is credited to it outright


class CountArrays(NamedTuple):
    """Holds the scratch memory behind `WalkCounts`. The first two are zero between uses."""

    counts: Array
    seen: Array
    listed: Array


def count_arrays(query: QueryState, groups: int) -> CountArrays:
    """Return the workspace's arrays, shaped for 1 or GROUPS `groups`."""
    space, n = query.space, query.n
    return CountArrays(space.walk_counts[: n * groups].reshape(n, groups), space.seen, space.listed)


def wipe(arrays: CountArrays) -> None:
    """Zero the arrays at every node."""
    arrays.counts.fill(0)
    arrays.seen.fill(0)


# Both Python and kernels call the next two functions.
@register_jitable
def empty_counts(plan: WalkPlan, arrays: CountArrays, touched: int, weight: float) -> WalkCounts:
    """Return the counts for walks of a given weight, from a push with `touched` nodes."""
    everywhere = touched > len(arrays.counts) // _DENSE_SHARE
    seen = arrays.seen[:0] if everywhere else arrays.seen
    unit = plan.alpha * weight if plan.visits else weight
    zero_hop_share = plan.alpha if plan.pruned else 0.0
    return WalkCounts(
        arrays.counts, seen, arrays.listed, unit, plan.alpha * weight, weight, zero_hop_share
    )


@register_jitable
def is_finished(progress: Progress, touched: int) -> bool:
    """Return whether all touched nodes have been passed, and no walker is still in use."""
    place, _, _, _, _, (going, _), _ = progress
    return place == touched and going == 0


def corrections_made(progress: Progress) -> int:
    """Return how many corrections the stored walks have needed."""
    *_, (made, _) = progress
    return made


@inline
def variance_factor(progress: Progress) -> float:
    """Return how many times the corrections have multiplied the variance of the counts.

    Each is two walks, which add to the variance and not to the mean. So the counts are as noisy as
    those of walks that are this many times as heavy.
    """
    _, _, _, dealt, _, _, (made, _) = progress
    return 1 + 2 * made * _CORRECTION_COUNT**2 / max(dealt, 1)


@inline
def finished_counts(walk_counts: WalkCounts, progress: Progress) -> WalkCounts:
    """Return the counts with just the nodes that were seen, or with all if none was marked."""
    counts, seen, nodes, unit, dead_unit, walk_weight, zero_hop_share = walk_counts
    _, _, _, _, _, (_, listed), _ = progress
    if len(seen) == 0:
        listed = len(counts)
        for node in between(0, listed):
            nodes[node] = node
    return WalkCounts(counts, seen, nodes[:listed], unit, dead_unit, walk_weight, zero_hop_share)


@inline
def _see(walk_counts: WalkCounts, node: int, listed: int) -> int:
    """List a node unless it has been, without a branch. Return how many nodes are listed."""
    if len(walk_counts.seen) == 0:
        return listed
    walk_counts.nodes[np.uint64(listed)] = node
    listed += walk_counts.seen[node] == 0
    walk_counts.seen[node] = 1
    return listed


@inline
def _tag(group: int, count: int) -> int:
    return group | (count & 255) << _COUNT_SHIFT


@inline
def _count(walk_counts: WalkCounts, node: int, tag: int, listed: int) -> int:
    walk_counts.counts[node, np.uint64(tag & _GROUP)] += np.int8(tag >> _COUNT_SHIFT)
    return _see(walk_counts, node, listed)


@inline
def _advance(plan: WalkPlan, walk_counts: WalkCounts, sizes: _Sizes) -> _Sizes:
    """Take one step with every walker, and count the nodes visited or the walks that end."""
    rows, walkers = plan.rows, plan.walkers
    going, listed = sizes
    move(rows, walkers, going)
    if plan.visits:
        for walker in range(going):
            prefetch(walk_counts.counts, walkers.node[walker] * walk_counts.counts.shape[1])
        for walker in range(going):
            if not (trapped(rows, walkers, walker) and walkers.step[walker]):
                listed = _count(walk_counts, walkers.node[walker], walkers.tag[walker], listed)
    left = retire_stopped(rows, walkers, going, plan.stop_threshold)
    if not plan.visits:
        for place in range(going - left):
            tag, end = walkers.ended[place, 0], walkers.ended[place, 1]
            listed = _count(walk_counts, end, tag, listed)
            if tag >> _SLOT_SHIFT:
                plan.table.ends[(tag >> _SLOT_SHIFT) - 1] = end + 1
    return left, listed


@inline
def _start(
    plan: WalkPlan,
    walk_counts: WalkCounts,
    walk: tuple[np.uint64, int, int],
    tag: int,
    pruned: bool,
    sizes: _Sizes,
) -> _Sizes:
    """Start a fresh walk, given its key, node and number, and leave a walker free."""
    key, node, number = walk
    going, listed = sizes
    if not pruned:
        first_draw = mix(draw(key, node, number), 0)
        if plan.rows.span[node, 1] == 0 or stops(first_draw, plan.stop_threshold):
            return going, _count(walk_counts, node, tag, listed)
    launch(plan.walkers, going, key, node, number, tag)
    going += 1
    if going == MAX_WALKERS:
        while going > MAX_WALKERS * 3 // 4:
            going, listed = _advance(plan, walk_counts, (going, listed))
    return going, listed


@inline
def _count_stored(walk_counts: WalkCounts, ends: Array, dealt: int, listed: int) -> int:
    """Count a batch of endpoints, in separate loops whose cache misses can overlap."""
    groups = walk_counts.counts.shape[1]
    for end in ends:
        prefetch(walk_counts.counts, end * groups)
    for place in between(0, len(ends)):
        walk_counts.counts[ends[place], (np.uint64(dealt) + place) & np.uint64(groups - 1)] += 1
    for end in ends:
        listed = _see(walk_counts, end, listed)
    return listed


@inline
def _correct_at(
    plan: WalkPlan, walk_counts: WalkCounts, node: int, key: np.uint64, group: int, sizes: _Sizes
) -> _Sizes:
    """Make one correction at a node whose row has changed."""
    differences = plan.differences
    stuck = was_stuck(differences, node)
    for side, count in enumerate((_CORRECTION_COUNT, -_CORRECTION_COUNT)):
        tag = _tag(group, count)
        if not stuck:
            running_sum = differences.lost if side else differences.gained
            start = draw_neighbour(plan.rows, differences, node, running_sum, mix(key, 2 + side))
        elif side == 0:
            start = int(np.int64(node))
        else:
            return sizes[0], _count(walk_counts, node, tag, sizes[1])
        sizes = _start(plan, walk_counts, (mix(key, side), start, 0), tag, False, sizes)
    return sizes


@inline
def _correct_batch(
    plan: WalkPlan,
    walk_counts: WalkCounts,
    size: int,
    dealt: int,
    sizes: _Sizes,
    corrections: _Corrections,
) -> tuple[_Sizes, _Corrections]:
    """Make the corrections that a batch of stored walks calls for, each in its walk's group."""
    made, carried = corrections
    rate, ends, starts = plan.differences.rate, plan.batch[0], plan.batch[1]
    start_factor = plan.alpha / (1 - plan.alpha)
    for place in between(0, size):
        prefetch(rate, ends[place])
    place = 0
    while True:
        while carried < _CORRECTION_COUNT and place < size:
            carried += rate[ends[np.uint64(place)]] + start_factor * rate[starts[np.uint64(place)]]
            place += 1
        if carried < _CORRECTION_COUNT:
            return sizes, (made, carried)
        carried -= _CORRECTION_COUNT
        made += 1
        # The correction is at the walk's end or at its start, in proportion to their rates.
        end, start = ends[place - 1], starts[place - 1]
        key = mix(plan.correction_key, made)
        point = fraction(key) * (rate[end] + start_factor * rate[start])
        node = end if point < rate[end] else start
        group = (dealt + place - 1) & (walk_counts.counts.shape[1] - 1)
        sizes = _correct_at(plan, walk_counts, node, key, group, sizes)


@inline
def _copy_stored(plan: WalkPlan, node: int, slot: int, count: int, waiting: int) -> bool:
    """Append `count` of a node's stored walks to the batch. Return whether all had been run."""
    ends = plan.table.ends
    missing = False
    # Copying a fixed few spares most nodes a loop whose length cannot be predicted.
    for offset in between(0, max(count, min(_FEW, len(ends) - slot))):
        end = ends[np.uint64(slot) + offset]
        plan.batch[0, np.uint64(waiting) + offset] = end - np.uint32(1)
        plan.batch[1, np.uint64(waiting) + offset] = node
        missing |= (end == 0) & (np.int64(offset) < count)
    return not missing


@inline
def count_some(
    plan: WalkPlan, vectors: PushVectors, walk_counts: WalkCounts, progress: Progress
) -> Progress:
    """Go on counting walks for about `_SLICE` steps, beginning from `NO_PROGRESS`.

    The counts are complete once all touched nodes have been passed and no walker is in use.
    """
    place, walk, walks, dealt, carried, sizes, corrections = progress
    touched, table = vectors.touched, plan.table
    last_group = walk_counts.counts.shape[1] - 1
    walks_per_residue = (1 - walk_counts.zero_hop_share) / walk_counts.walk_weight
    if dealt == 0:
        carried = fraction(draw(plan.rounding_key, 0, 1))
        corrections = 0, _CORRECTION_COUNT * fraction(mix(plan.correction_key, 0))
        for node in touched:
            sizes = 0, _see(walk_counts, node, sizes[1])
    fresh_left = max(int(_SLICE * plan.alpha), 1)
    waiting = 0  # stored walks in the batch

    while place < len(touched):
        if place + 2 * _AHEAD < len(touched):
            prefetch(plan.rows.span, 2 * touched[place + 2 * _AHEAD])
            prefetch(table.span, 2 * touched[place + 2 * _AHEAD])
            prefetch(vectors.residue, touched[place + 2 * _AHEAD])
            prefetch(table.ends, stored_at(table, touched[place + _AHEAD])[0])
        node = touched[place]
        residue = vectors.residue[node]
        slot, stored = stored_at(table, node)

        if walks == 0:  # or else the last call stopped among this node's fresh walks
            if last_group == 0:
                carried = fraction(draw(plan.rounding_key, node, 0))
            if plan.rows.span[node, 1] != 0 or not plan.pruned:
                carried += abs(residue) * walks_per_residue
            walks = int(carried)
            carried -= walks
            while True:
                count = min(walks, stored, walk + _BATCH) - walk
                complete = _copy_stored(plan, node, slot + walk, count, waiting)
                if complete:
                    walk += count
                    waiting += count
                    dealt += count
                if waiting and (waiting >= _BATCH or walk < walks or place == len(touched) - 1):
                    ends = plan.batch[0, :waiting]
                    sizes = sizes[0], _count_stored(walk_counts, ends, dealt - waiting, sizes[1])
                    if len(plan.differences.rate):
                        sizes, corrections = _correct_batch(
                            plan, walk_counts, waiting, dealt - waiting, sizes, corrections
                        )
                    waiting = 0
                if walk == min(walks, stored) or not complete:
                    break

        while walk < walks:
            if fresh_left == 0:
                return place, walk, walks, dealt, carried, sizes, corrections
            tag = _tag(dealt & last_group, -1 if residue < 0 else 1)
            if walk < stored and table.ends[slot + walk]:
                end = table.ends[slot + walk] - np.uint32(1)
                sizes = sizes[0], _count(walk_counts, end, tag, sizes[1])
            else:
                if walk < stored:  # the table is one that queries fill
                    tag |= (slot + walk + 1) << _SLOT_SHIFT
                name = plan.key, int(np.int64(node)), walk
                sizes = _start(plan, walk_counts, name, tag, plan.pruned, sizes)
                fresh_left -= 1
            walk += 1
            dealt += 1
        place += 1
        walk = walks = 0

    for _ in range(_SLICE // MAX_WALKERS):
        if sizes[0] == 0:
            break
        sizes = _advance(plan, walk_counts, sizes)
    return place, walk, walks, dealt, carried, sizes, corrections


@frequent
def _count_some(
    plan: WalkPlan, vectors: PushVectors, walk_counts: WalkCounts, progress: Progress
) -> Progress:
    return count_some(plan, vectors, walk_counts, progress)


@inline
def kind_at(system: System, node: int) -> tuple[bool, bool]:
    """Return whether a node is a dead end, and whether its only arc is a loop."""
    degree = system.scatter.span[node, 1]
    return degree == 0, (degree == 1) & (loop_at(system, node) != 0)


@kernel
def _values(system: System, vectors: PushVectors, walk_counts: WalkCounts, values: Array) -> None:
    for place, node in enumerate(walk_counts.nodes):
        dead_end, only_loop = kind_at(system, node)
        unit = walk_counts.unit
        if dead_end:
            unit = walk_counts.dead_unit
        elif only_loop:
            unit = walk_counts.walk_weight
        zero_hops = walk_counts.zero_hop_share * unmarked(vectors.residue[node])
        values[place] = vectors.reserve[node] + zero_hops + unit * walk_counts.counts[node, 0]


def values_of(query: QueryState, walk_counts: WalkCounts) -> Array:
    """Return v at the listed nodes, from the counts of a single group."""
    values = np.empty(len(walk_counts.nodes))
    _values(query.system, query.push_state.vectors, walk_counts, values)
    return values


@inline
def clear(walk_counts: WalkCounts) -> None:
    """Zero the counts and the marks of the listed nodes."""
    for node in walk_counts.nodes:
        if len(walk_counts.seen):
            walk_counts.seen[node] = 0
        if walk_counts.counts.shape[1] == GROUPS:
            store(walk_counts.counts, node, zeros(GROUPS))
        else:
            walk_counts.counts[node, 0] = 0


@frequent
def _clear(walk_counts: WalkCounts) -> None:
    clear(walk_counts)


def plan_walks(query: QueryState, options: WalkOptions, groups: int, round: int = 0) -> WalkPlan:
    """Choose the table and the keys for a query's walks. A single group is for a proof."""
    index, alpha, seed = query.index, query.system.alpha, query.index.settings.seed
    table, differences = NO_TABLE, NO_DIFFERENCES
    if options.stored and round == 0:
        if alpha == DEFAULT_ALPHA and groups > 1 and query.options.method == "auto":
            table, differences = index.walks.corrected_table()
        else:
            table = index.walks.exact_table(alpha)
    return WalkPlan(
        query.system.scatter,
        table,
        differences,
        stream(seed, WALKS, round),
        stream(seed, ROUNDING, round),
        stream(seed, CORRECTIONS),
        alpha,
        stop_level(alpha),
        options.visits,
        options.pruned,
        query.space.walkers,
        np.empty((2, 2 * _BATCH), np.uint32),
    )


class CountedWalks:
    """Counts walks of a given weight from the push's residue, for the length of a `with` block.

    The walks are dealt among 1 or GROUPS `groups`. Stored walks end sooner than fresh ones, so
    nothing may depend on the order of the listed nodes, except that the touched ones come first.
    """

    def __init__(
        self, query: QueryState, options: WalkOptions, weight: float, groups: int, round: int = 0
    ) -> None:
        plan = plan_walks(query, options, groups, round)
        vectors = query.push_state.touched_vectors
        arrays = count_arrays(query, groups)
        walk_counts = empty_counts(plan, arrays, len(vectors.touched), weight)
        progress = _count_some(plan, vectors, walk_counts, NO_PROGRESS)
        while not is_finished(progress, len(vectors.touched)):
            check_cancel(query, arrays)
            progress = _count_some(plan, vectors, walk_counts, progress)
        query.index.walks.count_corrections(corrections_made(progress))
        *_, (_, listed), _ = progress
        nodes = arrays.listed[:listed] if len(walk_counts.seen) else query.all_nodes()
        self._walk_counts = walk_counts._replace(nodes=nodes)

    def __enter__(self) -> WalkCounts:
        return self._walk_counts

    def __exit__(self, *_: object) -> None:
        _clear(self._walk_counts)


def check_cancel(query: QueryState, arrays: CountArrays) -> None:
    """Check for cancellation while counting, and zero the counts if the query is cancelled.

    The planner stops a plan that loses a race by cancelling it, and then reuses its workspace.
    """
    try:
        query.cancel.check()
    except Cancelled:
        wipe(arrays)
        raise
