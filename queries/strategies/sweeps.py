"""Sweeps, for answers that are spread over the graph. They go on from a short push.

Errors fall by a rate ρ with each sweep, so a score that last moved by Δ has about Δ·ρ/(1−ρ) to go.
That is an estimate: the residue's bound is too loose here, and would take twice the sweeps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, prefetch
from queries.kernels.node_filter import Sieve, allowed_range, mark, scale
from queries.kernels.ranking import drain, offer, place_of, tagged
from queries.kernels.residue_bounds import unlisted
from queries.kernels.simd import aligned_zeros
from queries.kernels.stopping_rule import (
    SIGMAS,
    Ask,
    Bars,
    Verdict,
    as_heap,
    judge,
    leaders,
    pair_noise,
)
from queries.kernels.sweep import (
    FRONT,
    FRONT_LEVEL,
    LANES,
    MOVED,
    TOTAL,
    Finds,
    Sweep,
    sweep_block,
    sweep_one,
)
from queries.kernels.system import System
from queries.query_state import Estimate, Job
from queries.request import Seeds
from queries.strategies import coarse_correction

BLOCK_BYTES = 4 * LANES + 2  # for each node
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


class Lane(NamedTuple):
    """A query as its push left it."""

    start: Seeds
    nodes: Array
    values: Array
    total: float  # what v is divided by; 0 if the sweeps must find that

    @classmethod
    def of(cls, job: Job) -> "Lane":
        front = job.front
        total = 1.0 if job.system.backward else 0.0 if job.leaks else job.total
        return cls(job.start, front.nodes.copy(), front.values(), total)


class _Progress(NamedTuple):
    lane: int
    rate: float
    total: float
    drift: float  # the relative error of the total, or of the sums to a target
    handed_on: float


def suits(job: Job) -> bool:
    graph = job.index.graph
    least_alpha = _LEAST_DIRECTED_ALPHA if graph.directed else _LEAST_ALPHA
    least_alpha = coarse_correction.LEAST_ALPHA if coarse_correction.suits(job) else least_alpha
    return job.system.alpha >= least_alpha and graph.most_strength <= _MOST_STRENGTH


def _relaxation(job: Job) -> tuple[float, float]:
    """ω and the rate that it gives. Young's factor is sure to converge only if undirected."""
    squared = (1 - job.system.alpha) ** 2
    omega = 2 / (1 + math.sqrt(1 - squared))
    return (1.0, max(squared, 1e-6)) if job.index.graph.directed else (omega, max(omega - 1, 1e-6))


def _passes(job: Job) -> float:
    return 1.5 - _FOLDS / math.log(_relaxation(job)[1])


def typical_work(job: Job, block: bool = False) -> float:
    """For each query, in the units of `Front.work`."""
    return _passes(job) * job.sweep * (_BLOCK_WORK / LANES if block else _ONE_WORK)


@frequent
def _judge(
    system: System, sieve: Sieve, swept: tuple[Sweep, Finds, _Progress], ask: Ask, bars: Bars
) -> Verdict:
    sweep, finds, (lane, rate, total, drift, handed_on) = swept
    heap, count = as_heap(bars), 0
    rest: float = np.float64(finds.cuts[lane])
    for place, node in enumerate(finds.nodes[lane, : finds.sizes[lane]]):
        score = sweep.y[node, lane] * system.strength[node] * scale(sieve, node)
        if score > 0:
            count = offer(heap, count, score, tagged(node, place))
        else:
            rest = max(rest, finds.hopes[lane, place])
    drain(heap, count)
    squares = widest = coming = 0.0
    for rank in range(count):
        hope, bars.nodes[rank] = (
            finds.hopes[lane, place_of(bars.nodes[rank])],
            bars.nodes[rank] >> 32,
        )
        bars.noise[rank] = change = (hope / bars.scores[rank] - 1) / sweep.reach
        squares += min(change, 1.0) ** 2 / count
        coming = max(coming, handed_on * min(change, 1.0))
        widest = max(widest, system.gather.span[bars.nodes[rank], 1])
    # One node's change may be small by chance, and those that walks have just reached grow fast.
    typical = math.sqrt(squares)
    rate = max(rate, min(typical, 1 - system.alpha))
    ahead, rounding = rate / (1 - rate), _ULP * (4 / system.alpha + widest / 4)
    for rank in range(count):
        bars.scores[rank] = score = bars.scores[rank] / total
        distance = ahead * math.hypot(bars.noise[rank], typical)
        bars.noise[rank] = score * (_NOISE * distance + 4 * _ULP)
        bars.stderr[rank] = score * (_STDERR * (max(distance, coming) + drift) + rounding)
        bars.hope[rank] = score + SIGMAS * bars.stderr[rank]
    rest *= 1 + SIGMAS * (_STDERR * (max(ahead * typical, coming) + drift) + rounding)
    # Mass that is still advancing, perhaps through nodes filtered out, may gather anywhere.
    onward = (1 - system.alpha) / system.alpha
    advancing = unlisted(sieve, finds.sums[FRONT, lane], finds.sums[FRONT_LEVEL, lane])
    rest = max(rest, onward * advancing, 1e-18 * min(sieve.per_mass, sieve.per_level))
    pair_noise(bars, count, ask.k)
    return judge(bars, count, rest / total, ask, False)


@frequent
def _place(strength: Array, nodes: Array, values: Array, y: Array, lane: int) -> None:
    for place, node in enumerate(nodes):
        prefetch(y, nodes[min(place + 16, len(nodes) - 1)] * y.shape[1])
        y[node, lane] = values[place] / strength[node]


def _load(job: Job, lanes: Sequence[Lane], y: Array, barred: Array) -> Sweep:
    seeds = lanes[0].start.nodes
    if len(lanes) > 1:
        seeds = np.unique(np.concatenate([lane.start.nodes for lane in lanes]))
    given = np.zeros((len(seeds), y.shape[1]), np.float32)
    for place, (start, nodes, values, _) in enumerate(lanes):
        rows = seeds.searchsorted(start.nodes) if len(lanes) > 1 else slice(None)
        given[rows, place] = job.system.alpha * start.weights
        _place(job.system.strength, nodes, values, y, place)
    omega, rate = _relaxation(job)
    return Sweep(y, np.append(seeds, np.uint32(job.n)), given, barred, omega, rate / (1 - rate))


def _run(
    job: Job, lanes: Sequence[Lane], y: Array, barred: Array, may_level: bool = False
) -> list[Estimate]:
    """Each lane stops by itself, so its answer is the same in any company. `y` comes zeroed."""
    width, system, size = y.shape[1], job.system, leaders(job.ask.k)
    sweep, bars = _load(job, lanes, y, barred), job.space.bars(job.ask.k)
    least_rate = _relaxation(job)[1]
    hopes, nodes = np.empty((width, size)), np.empty((width, size), np.int64)
    cuts = np.full(width, np.inf, np.float32)
    finds = Finds(hopes, nodes, np.zeros(width, np.int64), np.zeros((4, width)), cuts)
    step = max(1, _SLICE * job.n // job.sweep)

    def advance(sweep: Sweep, *ranges: tuple[int, int]) -> list[list[float]]:
        finds.sizes[:], finds.sums[:] = 0, 0
        for first, last in ranges:
            for at in range(first, last, step):
                part = at, min(at + step, last)
                (sweep_one if width == 1 else sweep_block)(system, job.sieve, sweep, finds, part)
                job.cancel.check()
        job.spent += job.sweep * (_ONE_WORK if width == 1 else _BLOCK_WORK)
        return finds.sums[[TOTAL, MOVED]].T.tolist()

    # Sweeps end on the last node that may be ranked, which saves work where those lie together.
    first, last = allowed_range(job.sieve, job.n) if job.trim.among_labels else (0, job.n)
    plain, whole = sweep._replace(omega=1.0), ((last, job.n), (0, last))
    advance(plain, (first, last))
    leveller = (
        coarse_correction.begin(job, y, lambda: advance(plain, *whole)[0][0]) if may_level else None
    )
    before = finds.sums[[TOTAL, MOVED]].T.tolist()
    most_rate, most = (1 - system.alpha) ** (1 if job.index.graph.directed else 2), 3 * _passes(job)
    handed_on = _HANDED_ON_DIRECTED if job.index.graph.directed else _HANDED_ON
    found: dict[int, Estimate] = {}
    cuts[: len(lanes)], passes = 0, 1
    while len(found) < len(lanes):
        if leveller and passes > 1:
            leveller.level(before[0][0])
        after, passes = advance(sweep, *whole), passes + 1
        for place, lane in enumerate(lanes):
            if place in found:
                continue
            (total, moved), (_, earlier) = after[place], before[place]
            rate = max(least_rate, min(moved / (earlier + 1e-300), most_rate))
            drift = job.drift if lane.total else moved / (total + 1e-300) * rate / (1 - rate)
            drift = leveller.drift(total, moved, rate, least_rate) if leveller else drift
            progress = _Progress(place, rate, lane.total or max(total, 1e-300), drift, handed_on)
            verdict = _judge(system, job.sieve, (sweep, finds, progress), job.ask, bars)
            if not math.isfinite(total):  # weights too far apart for single precision
                verdict = Verdict(0, math.inf, 0.0, 1.0)
            ended = cuts[place] == finds.sums[FRONT, place] == 0
            short = ended and verdict.kept < job.ask.k and not job.ask.min_score
            # Lowering the cut makes sure that the next sweep finds all the leaders again.
            cuts[place] *= 0.7 * (finds.sizes[place] == size)
            if verdict.shortfall <= 1 or passes > most or short or verdict.shortfall == math.inf:
                found[place], cuts[place] = Estimate.of(bars, verdict), np.inf
        before = after
    return [found[place] for place in range(len(lanes))]


def estimate(job: Job) -> Estimate:
    """Go on from the job's push."""
    y = job.space.tally[: job.n].view(np.float32).reshape(job.n, 1)
    try:
        (result,) = _run(job, [Lane.of(job)], y, job.space.marks[:0], coarse_correction.suits(job))
    finally:
        y.fill(0)
    return estimate(job) if job.expect_fewer(result.verdict, 2 * job.sweep) else result


def in_block(job: Job, lanes: Sequence[Lane], barring: tuple[bool, bool]) -> list[Estimate]:
    """Up to LANES queries that share the job's sieve. Each may bar its seeds or neighbours."""
    width, barred = LANES if len(lanes) > 1 else 1, np.zeros(job.n, np.uint16)
    for place, lane in enumerate(lanes):
        mark(job.system.scatter, lane.start.nodes, barring, barred, 1 << place)
    return _run(job, lanes, aligned_zeros(job.n * width, np.float32).reshape(job.n, width), barred)
