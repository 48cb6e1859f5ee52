"""Sweeps, for answers that are spread over the graph. They go on from a short push.

Errors fall by a rate ρ with each sweep, so a score that last moved by Δ has about Δ·ρ/(1−ρ) to go.
That is an estimate: the residue's bound is too loose here, and would take twice the sweeps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, prefetch
from queries.kernels.node_filter import NodeFilter, allowed_range, mark, scale
from queries.kernels.ranking import offer, place_of, sort_heap, tagged
from queries.kernels.residue_bounds import untouched_bound
from queries.kernels.simd import aligned_zeros
from queries.kernels.stopping_rule import (
    SIGMAS,
    Assessment,
    Candidates,
    TopKGoal,
    as_heap,
    candidate_count,
    check_stopping_rule,
    pair_noise,
)
from queries.kernels.sweep import (
    BLOCK_SIZE,
    FRONTIER,
    FRONTIER_DENSITY,
    MOVED,
    TOTAL,
    Sweep,
    SweepCandidates,
    sweep_block,
    sweep_one,
)
from queries.kernels.system import System
from queries.query_state import Estimate, QueryState
from queries.request import Seeds
from queries.strategies import coarse_correction

BLOCK_BYTES = 4 * BLOCK_SIZE + 2  # for each node
_LEAST_ALPHA, _LEAST_DIRECTED_ALPHA = 0.003, 0.1  # below these the Krylov solver always wins
_MOST_STRENGTH = 1e12  # beyond it, scores that matter would underflow single precision
_ONE_WORK, _BLOCK_WORK = 0.12, 0.35  # of a sweep, in passes of a push over the graph
_FOLDS = 4  # errors must typically fall by e to this power
_SLICE = 2**24  # work between looks at the cancel flag
_STDERR, _NOISE = 0.5, 0.35  # of the distance still to go; see `make bench` for their coverage
# Against the order of nodes, a change moves one arc a sweep and shows nothing ahead of itself.
# So each leader may have this share of their largest to go. Down one-way arcs it is not diluted.
_HANDED_ON, _HANDED_ON_DIRECTED = 0.25, 1.5
_ULP = 2.0**-24


class BlockQuery(NamedTuple):
    """A query as its push left it."""

    start: Seeds
    nodes: Array
    values: Array
    total: float  # what v is divided by; 0 if the sweeps must find that

    @classmethod
    def of(cls, query: QueryState) -> "BlockQuery":
        push_state = query.push_state
        total = 1.0 if query.system.backward else 0.0 if query.leaks else query.total
        return cls(query.start, push_state.nodes.copy(), push_state.values(), total)


class _Progress(NamedTuple):
    lane: int
    rate: float
    total: float
    normaliser_error: float  # the relative error of the total, or of the sums to a target
    handed_on: float


def suits(query: QueryState) -> bool:
    graph = query.index.graph
    least_alpha = _LEAST_DIRECTED_ALPHA if graph.directed else _LEAST_ALPHA
    least_alpha = coarse_correction.LEAST_ALPHA if coarse_correction.suits(query) else least_alpha
    return query.system.alpha >= least_alpha and graph.most_strength <= _MOST_STRENGTH


def _relaxation(query: QueryState) -> tuple[float, float]:
    """ω and the rate that it gives. Young's factor is sure to converge only if undirected."""
    squared = (1 - query.system.alpha) ** 2
    omega = 2 / (1 + math.sqrt(1 - squared))
    return (
        (1.0, max(squared, 1e-6)) if query.index.graph.directed else (omega, max(omega - 1, 1e-6))
    )


def _passes(query: QueryState) -> float:
    return 1.5 - _FOLDS / math.log(_relaxation(query)[1])


def typical_work(query: QueryState, block: bool = False) -> float:
    """For each query, in the units of `Front.work`."""
    return _passes(query) * query.pass_work * (_BLOCK_WORK / BLOCK_SIZE if block else _ONE_WORK)


@frequent
def _assess(
    system: System,
    node_filter: NodeFilter,
    swept: tuple[Sweep, SweepCandidates, _Progress],
    goal: TopKGoal,
    candidates: Candidates,
) -> Assessment:
    sweep, finds, (lane, rate, total, normaliser_error, handed_on) = swept
    heap, count = as_heap(candidates), 0
    others_bound: float = np.float64(finds.cuts[lane])
    for place, node in enumerate(finds.nodes[lane, : finds.sizes[lane]]):
        score = sweep.y[node, lane] * system.strength[node] * scale(node_filter, node)
        if score > 0:
            count = offer(heap, count, score, tagged(node, place))
        else:
            others_bound = max(others_bound, finds.upper_bounds[lane, place])
    sort_heap(heap, count)
    squares = widest = coming = 0.0
    for rank in range(count):
        upper_bound, candidates.nodes[rank] = (
            finds.upper_bounds[lane, place_of(candidates.nodes[rank])],
            candidates.nodes[rank] >> 32,
        )
        candidates.noise[rank] = change = (upper_bound / candidates.scores[rank] - 1) / sweep.reach
        squares += min(change, 1.0) ** 2 / count
        coming = max(coming, handed_on * min(change, 1.0))
        widest = max(widest, system.gather.span[candidates.nodes[rank], 1])
    # One node's change may be small by chance, and those that walks have just reached grow fast.
    typical = math.sqrt(squares)
    rate = max(rate, min(typical, 1 - system.alpha))
    ahead, rounding = rate / (1 - rate), _ULP * (4 / system.alpha + widest / 4)
    for rank in range(count):
        candidates.scores[rank] = score = candidates.scores[rank] / total
        distance = ahead * math.hypot(candidates.noise[rank], typical)
        candidates.noise[rank] = score * (_NOISE * distance + 4 * _ULP)
        candidates.stderr[rank] = score * (
            _STDERR * (max(distance, coming) + normaliser_error) + rounding
        )
        candidates.upper_bound[rank] = score + SIGMAS * candidates.stderr[rank]
    others_bound *= 1 + SIGMAS * (
        _STDERR * (max(ahead * typical, coming) + normaliser_error) + rounding
    )
    # Mass that is still advancing, perhaps through nodes filtered out, may gather anywhere.
    onward = (1 - system.alpha) / system.alpha
    advancing = untouched_bound(
        node_filter, finds.sums[FRONTIER, lane], finds.sums[FRONTIER_DENSITY, lane]
    )
    others_bound = max(
        others_bound,
        onward * advancing,
        1e-18 * min(node_filter.score_per_value, node_filter.score_per_density),
    )
    pair_noise(candidates, count, goal.k)
    return check_stopping_rule(candidates, count, others_bound / total, goal, False)


@frequent
def _place(strength: Array, nodes: Array, values: Array, y: Array, lane: int) -> None:
    for place, node in enumerate(nodes):
        prefetch(y, nodes[min(place + 16, len(nodes) - 1)] * y.shape[1])
        y[node, lane] = values[place] / strength[node]


def _load(query: QueryState, block: Sequence[BlockQuery], y: Array, excluded: Array) -> Sweep:
    seeds = block[0].start.nodes
    if len(block) > 1:
        seeds = np.unique(np.concatenate([member.start.nodes for member in block]))
    given = np.zeros((len(seeds), y.shape[1]), np.float32)
    for place, (start, nodes, values, _) in enumerate(block):
        rows = seeds.searchsorted(start.nodes) if len(block) > 1 else slice(None)
        given[rows, place] = query.system.alpha * start.weights
        _place(query.system.strength, nodes, values, y, place)
    omega, rate = _relaxation(query)
    return Sweep(y, np.append(seeds, np.uint32(query.n)), given, excluded, omega, rate / (1 - rate))


def _run(
    query: QueryState,
    block: Sequence[BlockQuery],
    y: Array,
    excluded: Array,
    may_correct: bool = False,
) -> list[Estimate]:
    """Each lane stops by itself, so its answer is the same in any company. `y` comes zeroed."""
    width, system, size = y.shape[1], query.system, candidate_count(query.goal.k)
    sweep, candidates = _load(query, block, y, excluded), query.space.candidates(query.goal.k)
    least_rate = _relaxation(query)[1]
    upper_bounds, nodes = np.empty((width, size)), np.empty((width, size), np.int64)
    cuts = np.full(width, np.inf, np.float32)
    finds = SweepCandidates(
        upper_bounds, nodes, np.zeros(width, np.int64), np.zeros((4, width)), cuts
    )
    step = max(1, _SLICE * query.n // query.pass_work)

    def advance(sweep: Sweep, *ranges: tuple[int, int]) -> list[list[float]]:
        finds.sizes[:], finds.sums[:] = 0, 0
        for first, last in ranges:
            for at in range(first, last, step):
                part = at, min(at + step, last)
                (sweep_one if width == 1 else sweep_block)(
                    system, query.node_filter, sweep, finds, part
                )
                query.cancel.check()
        query.spent += query.pass_work * (_ONE_WORK if width == 1 else _BLOCK_WORK)
        return finds.sums[[TOTAL, MOVED]].T.tolist()

    # Sweeps end on the last node that may be ranked, which saves work where those lie together.
    first, last = (
        allowed_range(query.node_filter, query.n) if len(query.node_filter.among) else (0, query.n)
    )
    plain, whole = sweep._replace(omega=1.0), ((last, query.n), (0, last))
    advance(plain, (first, last))
    correction = (
        coarse_correction.begin(query, y, lambda: advance(plain, *whole)[0][0])
        if may_correct
        else None
    )
    before = finds.sums[[TOTAL, MOVED]].T.tolist()
    most_rate, most = (
        (1 - system.alpha) ** (1 if query.index.graph.directed else 2),
        3 * _passes(query),
    )
    handed_on = _HANDED_ON_DIRECTED if query.index.graph.directed else _HANDED_ON
    found: dict[int, Estimate] = {}
    cuts[: len(block)], passes = 0, 1
    while len(found) < len(block):
        if correction and passes > 1:
            correction.apply(before[0][0])
        after, passes = advance(sweep, *whole), passes + 1
        for place, member in enumerate(block):
            if place in found:
                continue
            (total, moved), (_, earlier) = after[place], before[place]
            rate = max(least_rate, min(moved / (earlier + 1e-300), most_rate))
            normaliser_error = (
                query.normaliser_error
                if member.total
                else moved / (total + 1e-300) * rate / (1 - rate)
            )
            normaliser_error = (
                correction.normaliser_error(total, moved, rate, least_rate)
                if correction
                else normaliser_error
            )
            progress = _Progress(
                place, rate, member.total or max(total, 1e-300), normaliser_error, handed_on
            )
            assessment = _assess(
                system, query.node_filter, (sweep, finds, progress), query.goal, candidates
            )
            if not math.isfinite(total):  # weights too far apart for single precision
                assessment = Assessment(0, math.inf, 0.0, 1.0)
            ended = cuts[place] == finds.sums[FRONTIER, place] == 0
            short = ended and assessment.returned < query.goal.k and not query.goal.min_score
            # Lowering the cut makes sure that the next sweep finds all the leaders again.
            cuts[place] *= 0.7 * (finds.sizes[place] == size)
            if (
                assessment.error_ratio <= 1
                or passes > most
                or short
                or assessment.error_ratio == math.inf
            ):
                found[place], cuts[place] = Estimate.of(candidates, assessment), np.inf
        before = after
    return [found[place] for place in range(len(block))]


def estimate(query: QueryState) -> Estimate:
    """Go on from the job's push."""
    y = query.space.walk_counts[: query.n].view(np.float32).reshape(query.n, 1)
    try:
        (result,) = _run(
            query, [BlockQuery.of(query)], y, query.space.marks[:0], coarse_correction.suits(query)
        )
    finally:
        y.fill(0)
    return estimate(query) if query.expect_fewer(result.assessment, 2 * query.pass_work) else result


def in_block(
    query: QueryState, block: Sequence[BlockQuery], exclusions: tuple[bool, bool]
) -> list[Estimate]:
    """Up to LANES queries that share the job's sieve. Each may bar its seeds or neighbours."""
    width, excluded = BLOCK_SIZE if len(block) > 1 else 1, np.zeros(query.n, np.uint16)
    for place, member in enumerate(block):
        mark(query.system.scatter, member.start.nodes, exclusions, excluded, 1 << place)
    return _run(
        query, block, aligned_zeros(query.n * width, np.float32).reshape(query.n, width), excluded
    )
