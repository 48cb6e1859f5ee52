"""These kernels derive the errors of a sweep's scores from the residue r that it leaves.

The error of v at t is Σ r(u)·x(u, t): the part of the residue that walks would carry to t. Each
node takes the smaller of two bounds on it. `sweep.py` says how r follows from a sweep's changes.

1. `residue_bounds.py` proves one from Σ|r| or max |r|/strength. It assumes the worst: that all
   the residue gathers at one node, as it may in a funnel or at the root of a DAG.
2. Walks show where the residue does gather. They start at nodes drawn in proportion to |r|, and
   each carries one `unit` of it, with its sign. The walks that end at t estimate its error, and
   Bernstein's inequality adds a margin for 99% confidence: 4.6 units if no walk ended there.

The first unit tried is the largest at which that margin fits the accuracy asked for. If that could
not meet the stopping rule, the smallest affordable unit is tried. Walks run only when they cost
less than sweeping on, and only for a query from sources.

The standard error that is reported is a third of the bound. The scores themselves stay as the sweep
left them, since the walks are too few to improve them.

Bounds are too coarse to say whether two close scores are in the right order. For that alone, the
last change Δ serves as well: at a rate of convergence ρ, a score has about Δ·ρ/(1−ρ) to go.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from indexer.compiler.kernel import Array, between, frequent, inline, prefetch
from indexer.draws import draw, fraction, mix, pick, prefetch_pick, stops
from indexer.fora.walker import Walkers, launch, move, retire_stopped
from indexer.graph.rows import slots
from queries.kernels.node_filter import NodeFilter, allows, scale, scale_at_most
from queries.kernels.ranking import sort_heap
from queries.kernels.residue_bounds import (
    LOOSENESS,
    ResidueBound,
    error_bound_at,
    untouched_bound,
)
from queries.kernels.simd import Vector, floor, lane, lanes_above, load, zeros
from queries.kernels.stopping_rule import (
    OMITTED_MARGIN,
    SIGMAS,
    Candidates,
    TopKGoal,
    as_heap,
    check_stopping_rule,
    pair_noise,
)
from queries.kernels.sweep import (
    BLOCK_SIZE,
    LARGEST_CHANGE,
    RESIDUE,
    TOTAL,
    ULP,
    BestNodes,
    Sweep,
    diagonal_at,
    is_excluded,
    swept_before,
)
from queries.kernels.system import System, loop_at

# An event that is expected this many times fails to happen once in 100 tries, and at twice this
# mean, once in 10,000. Those are the rates allowed beyond three and six standard errors.
_UNSEEN = 4.6
# The margin where no walk ended takes this share of the error that the stopping rule allows. The
# rest is for the walks that do end at the best nodes.
_MARGIN_SHARE = 0.7
_NOISE = 0.35  # the noise in the order of two scores, as a share of how far each has still to go
_LEAST_SHRINK = 2  # walks that fail are tried again with a unit at least this many times smaller
_FLUSHED = 1e-18  # bounds what counting a tiny y as 0 takes from Σv

# What `Checks` holds for each lane.
LANE_CHECK = np.dtype(
    [
        # The query's `TopKGoal`.
        ("k", np.int64),
        ("min_score", np.float64),
        ("relative_stderr", np.float64),
        ("truncated", np.bool_),
        ("least_error", np.float64),
        ("known_total", np.float64),  # what v is divided by; 0 if dead ends make that unknown
        ("rate", np.float64),  # the factor by which the latest sweep shrank the errors
        ("most_walks", np.int64),  # more would cost more than sweeping on
        ("unit", np.float64),  # the residue that each walk carries
        ("walks", np.int64),  # how many starts have been drawn
        # The latest `Assessment`.
        ("returned", np.int64),
        ("error_ratio", np.float64),
        ("reached_stderr", np.float64),
        ("best_omitted", np.float64),
    ],
    align=True,
)


class Checks(NamedTuple):
    """Holds each lane's goal, and the errors of its best nodes."""

    lanes: Array  # LANE_CHECK [lane]
    errors: Array  # float64 [lane, (stderr, noise, upper bound), candidate]
    normaliser_error: float  # to a target, the relative error of the sums


class ResidueWalks(NamedTuple):
    """Holds the scratch memory of the walks from the residue."""

    # int64 [lane, walk]: a node times 2, plus 1 if the walk is negative. It is first the node whose
    # change the walk stands for, then the node where it starts, and at last the one where it ends.
    nodes: Array
    per_residue: Array  # float32 [lane]: how many walks start for each unit of α·|r|
    counts: Array  # int32 [node, (positive, negative)]: one lane's endpoints; zeroed between uses
    walkers: Walkers
    key: np.uint64
    stop_threshold: int


class _Sample(NamedTuple):
    """Describes one lane's walks, whose endpoints are in `ResidueWalks`."""

    unit: float  # 0 for no walks
    counted: int  # how many ended at nodes that may be ranked
    net: float  # their signed count, in which an end at a dead end counts α


@inline
def _candidates(best: BestNodes, checks: Checks, place: int) -> Candidates:
    size, errors = best.sizes[place], checks.errors[place]
    scores, nodes = best.scores[place, :size], best.nodes[place, :size]
    return Candidates(scores, nodes, errors[0, :size], errors[1, :size], errors[2, :size])


@inline
def _proved_bound(system: System, sweep: Sweep, checks: Checks, place: int) -> ResidueBound:
    """Return what the latest sweep's sums prove about one lane's residue."""
    alpha = system.alpha
    l1 = sweep.sums[RESIDUE, place] / alpha + _FLUSHED
    per_change = (sweep.overshoot[place] + 1 - alpha) / alpha
    max_density = sweep.sums[LARGEST_CHANGE, place] * per_change + _FLUSHED
    total = checks.lanes[place].known_total
    if total:
        return ResidueBound(l1, max_density, total, checks.normaliser_error)
    total = max(sweep.sums[TOTAL, place], 1e-300)
    return ResidueBound(l1, max_density, total, l1 / max(total - l1, alpha))


@inline
def _margin(count: float) -> float:
    """Return by how many units the signed sum of `count` walks may miss what it estimates."""
    half = _UNSEEN / 2
    return half + math.sqrt(half * half + 2 * _UNSEEN * count)


@inline
def _counted_error(
    system: System, walks: ResidueWalks, unit: float, node: int
) -> tuple[float, float]:
    """Return an upper bound on the error of v at a node, and a low estimate of that error.

    Both come from the net count of the walks that ended there. The bound adds `_margin` to it, and
    the estimate takes off 1.5 standard deviations.
    """
    positive, negative = walks.counts[node, 0], walks.counts[node, 1]
    if system.scatter.span[node, 1] == 0:  # a dead end keeps only α of what reaches it
        unit *= system.alpha
    net = abs(positive - negative)
    clear = max(net - 1.5 * math.sqrt(positive + negative), 0.0)
    return unit * (net + _margin(positive + negative)), unit * clear


@inline
def _others_bound(
    system: System,
    node_filter: NodeFilter,
    swept: tuple[Sweep, BestNodes, ResidueWalks],
    place: int,
    bound: ResidueBound,
    sample: _Sample,
) -> float:
    """Return the most that a node outside the heap can score, before the division by Σv."""
    sweep, best, walks = swept
    unit = sample.unit
    l1 = min(bound.l1, _UNSEEN * unit) if unit else bound.l1
    most = best.cutoffs[place] + untouched_bound(node_filter, l1, bound.max_density)
    count = best.counts[place]
    for entry in walks.nodes[place, : sample.counted]:
        node = entry >> 1
        sampled, _ = _counted_error(system, walks, unit, node)
        value = np.float64(sweep.y[node, place]) * system.strength[node]
        if (value + sampled) * scale_at_most(node_filter, node) <= most:
            continue
        if is_excluded(best, node, place):
            continue
        factor = scale(node_filter, node)
        score = np.float64(sweep.y[node, place]) * (system.strength[node] * factor)
        lowest, last = best.scores[place, count - 1], best.nodes[place, count - 1]
        if score / bound.total > lowest or (score / bound.total == lowest and node <= last):
            continue  # it is in the heap
        error = min(sampled, error_bound_at(system, node_filter, bound, node))
        most = max(most, score + error * factor)
    return float(most)


@inline
def _assess(
    system: System,
    node_filter: NodeFilter,
    swept: tuple[Sweep, BestNodes, ResidueWalks],
    checks: Checks,
    place: int,
    sample: _Sample,
) -> None:
    """Compute the errors of one lane's sorted candidates, and apply the stopping rule to them.

    The errors go to `checks.errors`, and the rule's assessment to `checks.lanes`.
    """
    sweep, best, walks = swept
    unit = sample.unit
    check, count = checks.lanes[place], best.counts[place]
    candidates = _candidates(best, checks, place)
    bound = _proved_bound(system, sweep, checks, place)

    # One node's change may be small by chance, so the candidates' typical change counts for each.
    squares = most_arcs = 0.0
    for rank, node in enumerate(candidates.nodes[:count]):
        candidates.noise[rank] = abs(sweep.change[node, place] / sweep.y[node, place])
        squares += min(candidates.noise[rank], 1.0) ** 2
        most_arcs = max(most_arcs, system.gather.span[node, 1])
    typical_change = math.sqrt(squares / max(count, 1))
    rate = max(check.rate, min(typical_change, 1 - system.alpha))
    rounding = SIGMAS * ULP * (4 / system.alpha + most_arcs / 4)
    shared_error = bound.normaliser_error  # relative
    if unit and not check.known_total:
        of_total = unit * (abs(sample.net) + _margin(bound.l1 / unit))
        shared_error = min(shared_error, of_total / max(bound.total - of_total, system.alpha))
    shared_error += rounding

    for rank, node in enumerate(candidates.nodes[:count]):
        score = candidates.scores[rank]
        factor = scale(node_filter, node) / bound.total
        proved = error_bound_at(system, node_filter, bound, node) * factor
        error, noise = proved, proved / LOOSENESS
        if unit:
            sampled, clear = _counted_error(system, walks, unit, node)
            error, noise = min(error, sampled * factor), min(noise, clear * factor / 2)
        to_go = score * rate / (1 - rate) * math.hypot(candidates.noise[rank], typical_change)
        candidates.noise[rank] = min(max(noise, _NOISE * to_go), proved) + 4 * ULP * score
        error += (score + error) * shared_error
        candidates.stderr[rank] = error / SIGMAS
        candidates.upper_bound[rank] = score + error

    others = _others_bound(system, node_filter, swept, place, bound, sample)
    others *= (1 + shared_error) / bound.total
    goal = TopKGoal(
        check.k, check.min_score, check.relative_stderr, check.truncated, check.least_error
    )
    pair_noise(candidates, count, goal.k)
    assessment = check_stopping_rule(candidates, count, others, goal, True)
    check.returned = assessment.returned
    check.error_ratio = assessment.error_ratio
    check.reached_stderr = assessment.relative_stderr
    check.best_omitted = assessment.best_omitted


@inline
def _largest_unit(
    node_filter: NodeFilter, best: BestNodes, checks: Checks, place: int, bound: ResidueBound
) -> float:
    """Return the largest unit at which walks could confirm a lane's answer."""
    check = checks.lanes[place]
    returned = 0
    inverses = 0.0
    for score in best.scores[place, : min(check.k, best.counts[place])]:
        if score >= check.min_score:
            returned += 1
            inverses += 1 / score
    cutoff = best.scores[place, returned - 1] if 0 < returned == check.k else check.min_score
    allowed = OMITTED_MARGIN * cutoff  # by condition 2 of the rule, in multiples of relative_stderr
    if returned:
        allowed = min(allowed, SIGMAS * returned / inverses)  # by condition 1
    margin = _MARGIN_SHARE * allowed * check.relative_stderr * bound.total
    return float(margin / (_UNSEEN * node_filter.score_per_value))


@frequent
def assess_sweep(
    system: System,
    node_filter: NodeFilter,
    swept: tuple[Sweep, BestNodes, ResidueWalks],
    checks: Checks,
    lanes: int,
) -> int:
    """Assess the lanes that have a bit in `lanes`, by the proved bound.

    Returns the bits of those that it leaves unconverged, but that walks might confirm.
    """
    sweep, best, _ = swept
    worth_walking = 0
    while lanes:
        place = trailing_zeros(lanes)
        lanes &= lanes - 1
        candidates = _candidates(best, checks, place)
        bound = _proved_bound(system, sweep, checks, place)
        sort_heap(as_heap(candidates), best.counts[place])
        for rank in range(best.counts[place]):
            candidates.scores[rank] /= bound.total

        # Two trials, which run no walks, ask whether the rule would be met if no walk ended at a
        # node that matters: one with the largest unit, and one with the smallest affordable unit.
        # If both fail, walks would be wasted. Each assessment overwrites the lane's errors, so the
        # real one, by the proved bound alone (a unit of 0), comes last.
        check = checks.lanes[place]
        largest = _largest_unit(node_filter, best, checks, place, bound)
        smallest = bound.l1 / max(check.most_walks, 1)
        affordable = smallest < largest and best.counts[place] > 0
        check.unit = 0.0
        for unit in (largest, smallest, 0.0):
            if unit == 0 or (affordable and check.unit == 0):
                _assess(system, node_filter, swept, checks, place, _Sample(unit, 0, 0.0))
                if unit and check.error_ratio <= 1:
                    check.unit = unit
        if check.unit and check.error_ratio > 1:
            worth_walking |= 1 << place
    return worth_walking


@inline
def _draw_changes(
    system: System, sweep: Sweep, checks: Checks, walks: ResidueWalks, zero: Vector
) -> None:
    """Draw nodes for each lane by systematic sampling, in proportion to what they add to |r|."""
    overshoot = load(sweep.overshoot, 0, zero)
    per_residue = load(walks.per_residue, 0, zero)
    expected = zero + fraction(mix(walks.key, 0))
    room = walks.nodes.shape[1]
    for node in between(0, len(sweep.y)):
        diagonal = diagonal_at(system, node)
        change = load(sweep.change, node, zero)
        expected += abs(change) * per_residue * (overshoot * diagonal + sweep.backflow[node])
        if lanes_above(expected, zero + 1):
            whole = floor(expected)
            expected = expected - whole
            lanes = lanes_above(whole, zero)
            while lanes:
                place = trailing_zeros(lanes)
                lanes &= lanes - 1
                first = checks.lanes[place].walks
                end = int(min(first + lane(whole, place), room))
                for walk in between(first, end):
                    walks.nodes[place, walk] = 2 * np.int64(node) + (lane(change, place) < 0)
                checks.lanes[place].walks = end


@inline
def _pick_other(system: System, node: int, bits: np.uint64) -> int:
    """Pick the slot of an out-arc other than the node's loop, by weight."""
    rows = system.scatter
    picked = pick(rows, node, bits)
    if loop_at(system, node) and rows.neighbour[picked] == node:
        point = fraction(mix(bits, 1)) * (system.strength[node] - loop_at(system, node))
        for slot in slots(rows, node):
            if rows.neighbour[slot] != node and point >= 0:
                picked = int(np.int64(slot))
                point -= rows.weight[slot] if len(rows.weight) else 1.0
    return picked


@inline
def _find_starts(
    system: System, sweep: Sweep, walks: ResidueWalks, place: int, drawn: Array
) -> int:
    """Move each drawn node to where its change left residue, and return how many left any.

    That is the node itself, for the overshoot; or an out-neighbour that was swept before it. Each
    loop fetches what the next one reads, so that the cache misses overlap.
    """
    rows, slot_of = system.scatter, walks.walkers.tag
    count = 0
    for first in range(0, len(drawn), len(slot_of)):
        part = drawn[first : first + len(slot_of)]
        for walk, entry in enumerate(part):
            prefetch_pick(rows, entry >> 1, draw(walks.key, entry >> 1, first + walk))
            prefetch(system.strength, entry >> 1)
            prefetch(sweep.backflow, entry >> 1)
        for walk, entry in enumerate(part):
            node, bits = entry >> 1, draw(walks.key, entry >> 1, first + walk)
            overshot = sweep.overshoot[place] * diagonal_at(system, node)
            slot_of[walk] = -1
            if fraction(mix(bits, 0)) * (overshot + sweep.backflow[node]) >= overshot:
                slot_of[walk] = _pick_other(system, node, bits)
                prefetch(rows.neighbour, slot_of[walk])
        for walk, entry in enumerate(part):
            node, negative = entry >> 1, entry & 1
            if slot_of[walk] < 0:
                drawn[count] = 2 * node + (1 - negative)
                count += 1
            else:
                other = int(np.int64(rows.neighbour[slot_of[walk]]))
                prefetch(rows.span, 2 * other)
                drawn[count] = 2 * other + negative
                count += swept_before(sweep, other, node)  # keeps it, without a branch
    return count


@inline
def _walk(system: System, walks: ResidueWalks, nodes: Array) -> None:
    """Replace each start by the node where a walk from it ends."""
    rows, walkers = system.scatter, walks.walkers
    key = mix(walks.key, 1)
    started = going = 0
    while started < len(nodes) or going:
        while started < len(nodes) and going < len(walkers.key):
            node = nodes[started] >> 1
            launch(walkers, going, key, node, started, started)
            # A walker always takes a first step, so it is kept only if the walk takes one.
            going += (rows.span[node, 1] != 0) & (
                not stops(mix(key, started), walks.stop_threshold)
            )
            started += 1
        move(rows, walkers, going)
        moved, going = going, retire_stopped(rows, walkers, going, walks.stop_threshold)
        for place in range(moved - going):
            walk, node = walkers.ended[place, 0], walkers.ended[place, 1]
            nodes[walk] = 2 * node + (nodes[walk] & 1)


@inline
def _net_count(system: System, ends: Array) -> float:
    """Return what the walks add to Σv, in units."""
    net = 0.0
    for entry in ends:
        kept = 1.0 if system.scatter.span[entry >> 1, 1] else system.alpha
        net += -kept if entry & 1 else kept
    return net


@inline
def _count_allowed(node_filter: NodeFilter, sweep: Sweep, walks: ResidueWalks, ends: Array) -> int:
    """Count the walks that ended at nodes which may be ranked, and move those to the front."""
    kept = 0
    for entry in ends:
        ends[kept] = entry
        kept += allows(node_filter, entry >> 1)  # keeps it, without a branch
    for entry in ends[:kept]:
        prefetch(sweep.y, (entry >> 1) * len(sweep.omega))
        walks.counts[entry >> 1, entry & 1] += 1
    return kept


@frequent
def assess_by_walks(
    system: System,
    node_filter: NodeFilter,
    swept: tuple[Sweep, BestNodes, ResidueWalks],
    checks: Checks,
    lanes: int,
) -> int:
    """Run walks from the residue of the lanes that have a unit, and assess those lanes again.

    `lanes` has a bit for each of them. Returns the bits of those that still miss the stopping rule
    and can afford more walks. Their units have been made smaller for the next call.
    """
    sweep, _, walks = swept
    for place in range(len(sweep.omega)):
        check = checks.lanes[place]
        walks.per_residue[place] = 1 / (system.alpha * check.unit) if lanes >> place & 1 else 0.0
        check.walks = 0
    if len(sweep.omega) == 1:
        _draw_changes(system, sweep, checks, walks, zeros(1))
    else:
        _draw_changes(system, sweep, checks, walks, zeros(BLOCK_SIZE))
    again = 0
    while lanes:
        place = trailing_zeros(lanes)
        lanes &= lanes - 1
        check = checks.lanes[place]
        if check.walks == walks.nodes.shape[1]:  # some that were drawn found no room
            continue
        nodes = walks.nodes[place, : check.walks]
        nodes = nodes[: _find_starts(system, sweep, walks, place, nodes)]
        _walk(system, walks, nodes)
        net = 0.0 if check.known_total else _net_count(system, nodes)
        nodes = nodes[: _count_allowed(node_filter, sweep, walks, nodes)]
        _assess(system, node_filter, swept, checks, place, _Sample(check.unit, len(nodes), net))
        for entry in nodes:
            walks.counts[entry >> 1, entry & 1] = 0
        shrink = max(check.error_ratio**2, _LEAST_SHRINK)
        if check.error_ratio > 1 and check.walks * shrink <= check.most_walks:
            check.unit /= shrink
            again |= 1 << place
    return again
