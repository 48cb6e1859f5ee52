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
from indexer.fora.walker import LANES, Lanes, launch, move, sift, trapped
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.rows import Rows
from queries.kernels.push import Mass, unmarked
from queries.kernels.simd import store, zeros
from queries.kernels.system import System, loop_at
from queries.query_state import GROUPS, Job

_DENSE_SHARE = 8  # with more of the nodes touched, walks reach most of them
_BATCH, _FEW = 256, 4
_NO_TABLE = np.empty(0, np.uint32)
_NEGATIVE, _GROUP, _SLOT = 128, 127, 8  # how a walk's tag is packed


class Walking(NamedTuple):
    """How walks are run and counted."""

    stored: bool = False  # take endpoints from the walk index
    visits: bool = False  # count every node on the way at α, not the endpoint at 1
    pruned: bool = True  # credit walks of no steps exactly, and force the first step


class _Plan(NamedTuple):
    key: np.uint64
    rounding: np.uint64
    level: int
    per_residue: float  # walks
    visits: bool
    pruned: bool
    remember: bool  # write the endpoints of missing walks to the table


class Tally(NamedTuple):
    counts: Array  # int32 [node, group]
    seen: Array  # uint8 [node]; empty when every node is listed anyway
    nodes: Array  # uint32: those seen
    unit: float  # the value of one count at an ordinary node
    dead_unit: float  # at a dead end
    whole: float  # all of one walk: its count at a node whose only arc is a loop
    kept: float  # the share of a node's residue that is credited to it outright


@inline
def _see(tally: Tally, node: int, listed: int) -> int:
    if len(tally.seen) == 0:
        return listed
    tally.nodes[np.uint64(listed)] = node
    listed += tally.seen[node] == 0
    tally.seen[node] = 1
    return listed


@inline
def _count(tally: Tally, node: int, tag: int, listed: int) -> int:
    tally.counts[node, np.uint64(tag & _GROUP)] += 1 - ((tag & _NEGATIVE) >> 6)
    return _see(tally, node, listed)


@inline
def _advance(
    rows: Rows, tally: Tally, table: Array, walks: Lanes, plan: _Plan, going: int, listed: int
) -> tuple[int, int]:
    move(rows, walks, going)
    if plan.visits:
        for lane in range(going):
            prefetch(tally.counts, walks.node[lane] * tally.counts.shape[1])
        for lane in range(going):
            if not (trapped(rows, walks, lane) and walks.step[lane]):
                listed = _count(tally, walks.node[lane], walks.tag[lane], listed)
    left = sift(rows, walks, going, plan.level)
    if not plan.visits:
        for place in range(going - left):
            tag, end = walks.ended[place, 0], walks.ended[place, 1]
            listed = _count(tally, end, tag, listed)
            if tag >> _SLOT:
                table[(tag >> _SLOT) - 1] = end + 1
    return left, listed


@inline
def _count_stored(tally: Tally, ends: Array, dealt: int, listed: int) -> int:
    groups = tally.counts.shape[1]
    for end in ends:
        prefetch(tally.counts, end * groups)
    for place in between(0, len(ends)):
        tally.counts[ends[place], (np.uint64(dealt) + place) & np.uint64(groups - 1)] += 1
    for end in ends:
        listed = _see(tally, end, listed)
    return listed


@frequent
def _walk(
    rows: Rows,
    mass: Mass,
    tally: Tally,
    table: Array,
    walks: Lanes,
    plan: _Plan,
    found: Array,
    cancel: Array,
) -> int:
    """Stored endpoints gather in `found`, to be counted in loops that the processor can overlap."""
    groups = tally.counts.shape[1] - 1
    going = listed = dealt = waiting = 0
    carried = fraction(draw(plan.rounding, 0, 1))
    for node in mass.touched:
        listed = _see(tally, node, listed)
    for place, node in enumerate(mass.touched):
        if place + 16 < len(mass.touched):
            prefetch(rows.span, 2 * mass.touched[place + 16])
            prefetch(mass.residue, mass.touched[place + 16])
            prefetch(table, rows.span[mass.touched[place + 8], 0])
        start, degree = np.int64(rows.span[node, 0]), np.int64(rows.span[node, 1])
        residue = mass.residue[node]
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
            listed, waiting = _count_stored(tally, found[:waiting], dealt - waiting, listed), 0
        for walk in range(number):
            tag = (dealt & groups) | (_NEGATIVE if residue < 0 else 0)
            dealt += 1
            if walk < stored:
                end = table[np.uint64(start + walk)]
                if end:
                    listed = _count(tally, end - np.uint32(1), tag, listed)
                    continue
                if plan.remember:
                    tag |= (start + walk + 1) << _SLOT
            if not plan.pruned and (
                degree == 0 or stops(mix(draw(plan.key, node, walk), 0), plan.level)
            ):
                listed = _count(tally, node, tag, listed)
                if cancel[0]:
                    return listed
                continue
            launch(walks, going, plan.key, node, walk, tag)
            going += 1
            if going == LANES:
                while going > LANES * 3 // 4 and not cancel[0]:
                    going, listed = _advance(rows, tally, table, walks, plan, going, listed)
                if cancel[0]:
                    return listed
    listed = _count_stored(tally, found[:waiting], dealt - waiting, listed)
    while going and not cancel[0]:
        going, listed = _advance(rows, tally, table, walks, plan, going, listed)
    return listed


@inline
def kind_at(system: System, node: int) -> tuple[bool, bool]:
    """Whether it is a dead end, and whether its only arc is a loop."""
    degree = system.scatter.span[node, 1]
    return degree == 0, (degree == 1) & (loop_at(system, node) != 0)


@kernel
def _values(system: System, mass: Mass, tally: Tally, values: Array) -> None:
    for place, node in enumerate(tally.nodes):
        stranded, caught = kind_at(system, node)
        unit = tally.dead_unit if stranded else tally.whole if caught else tally.unit
        walked = unit * tally.counts[node, 0]
        values[place] = mass.reserve[node] + tally.kept * unmarked(mass.residue[node]) + walked


def values_of(job: Job, tally: Tally) -> Array:
    """v at the nodes of a tally of one group."""
    values = np.empty(len(tally.nodes))
    _values(job.system, job.front.mass, tally, values)
    return values


@frequent
def _clear(tally: Tally) -> None:
    for node in tally.nodes:
        tally.seen[node] = 0
        if tally.counts.shape[1] == GROUPS:
            store(tally.counts, node, zeros(GROUPS))
        else:
            tally.counts[node, 0] = 0


class Tallied:
    """Walks from the front's residue, dealt among 1 or GROUPS `groups`, for a `with` block.

    Stored walks end sooner than live ones, so nothing may depend on the order of the tally's nodes,
    except that the touched ones come first.
    """

    def __init__(
        self, job: Job, walking: Walking, unit: float, groups: int, round: int = 0
    ) -> None:
        space, alpha, seed, n = job.space, job.system.alpha, job.index.settings.seed, job.n
        kept = alpha if walking.pruned else 0.0
        plan = _Plan(
            stream(seed, WALKS, round),
            stream(seed, ROUNDING, round),
            stop_level(alpha),
            (1 - kept) / unit,
            walking.visits,
            walking.pruned,
            alpha != DEFAULT_ALPHA,
        )
        table = job.index.walks.table(alpha) if walking.stored and round == 0 else _NO_TABLE
        mass, counts = job.front.touched_mass, space.tally[: n * groups].reshape(n, groups)
        everywhere = len(mass.touched) > n // _DENSE_SHARE
        seen = space.seen[:0] if everywhere else space.seen
        units = alpha * unit if walking.visits else unit, alpha * unit, unit, kept
        found, flag = np.empty(2 * _BATCH, np.uint32), job.cancel.flag
        tally = Tally(counts, seen, space.listed, *units)
        listed = _walk(job.system.scatter, mass, tally, table, space.lanes, plan, found, flag)
        nodes = job.all_nodes() if everywhere else space.listed[:listed]
        self._tally, self._cancel = Tally(counts, seen, nodes, *units), job.cancel

    def __enter__(self) -> Tally:
        if self._cancel.flag[0]:
            self._cancel.check()
        return self._tally

    def __exit__(self, *_: object) -> None:
        if len(self._tally.seen):
            _clear(self._tally)
        else:
            self._tally.counts.fill(0)
