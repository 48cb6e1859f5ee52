"""Estimates from samples: run a method with more and more effort, until the ranking is settled."""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline
from indexer.fora.walks import DEFAULT_ALPHA
from queries.kernels.node_filter import Sieve, allows, scale
from queries.kernels.ranking import (
    POSITIVE,
    best,
    drain,
    entry_level,
    offer,
    place_of,
    tagged,
)
from queries.kernels.residue_bounds import PUSH_ROUNDING
from queries.kernels.stopping_rule import (
    Ask,
    Bars,
    Verdict,
    as_heap,
    judge,
    rival,
)
from queries.kernels.system import residue_of
from queries.query_state import Estimate, Job
from queries.strategies.methods import Method
from queries.strategies.power_iteration import iterate, polish
from queries.strategies.sample_size import LEAST_STEP, Pace
from queries.strategies.samplers import (
    LOCAL_SHARE,
    UNSEEN,
    Effort,
    Sample,
    work_to_close,
)

_POLISH_WORK, _ITERATION_WORK = 3, 0.5  # in sweeps: one iteration on all estimates, and on one
# Eight estimates give a spread with heavy tails: off by six plain standard errors 1 time in 2,000.
_WIDENED, _HOPED = 1.4, 2.5  # a node is hoped to score this many widened ones more
_GRAIN_NOISE = 0.5  # of the grain, which is a worst case, counts against the order
_LEAST_APART = 0.05  # however alike two nodes' estimates move, this share of that still counts
_FINEST = 0.1  # of the goal. The rare events that no model foresees are smaller than this
_STEP = 1.3  # the growth of a push between two looks at its residue
SCORE, STDERR, HOPE = range(3)


class _Known(NamedTuple):
    reserve: Array
    residue: float  # Σ |r|
    drift: float  # the error of the sums to a target
    finest: float  # the least relative error that samples are trusted to show


@inline
def _spread(sample: Sample, place: int, centre: float, shares: Array) -> float:
    """The relative variance of a node's mean, apart from the common factors `shares`."""
    count, squares = len(shares), 0.0
    for column in range(count):
        squares += (sample.values[place, column] / centre - shares[column]) ** 2
    return squares / max(count * (count - 1), 1)


@inline
def _centre(sample: Sample, place: int) -> float:
    total = 0.0
    for column in range(len(sample.totals)):
        total += sample.values[place, column]
    return total / len(sample.totals)


@inline
def _summarise(sample: Sample, sieve: Sieve, shares: Array, known: _Known, table: Array) -> float:
    """Each node's score, standard error and hope; 0 if not allowed. Returns the divisor."""
    total = 0.0
    for column in range(len(shares)):
        total += sample.totals[column] / len(shares)
    for column in range(len(shares)):
        shares[column] = 1.0 if len(sieve.strength) else sample.totals[column] / total
    total = 1.0 if len(sieve.strength) else total
    for place, node in enumerate(sample.nodes):
        factor = scale(sieve, node) / total if allows(sieve, node) else 0.0
        centre, grain = _centre(sample, place), sample.grain[place]
        spread = abs(centre) * math.sqrt(_spread(sample, place, centre, shares)) if centre else 0.0
        error = max(_WIDENED * math.hypot(spread, grain), min(known.finest * centre, known.residue))
        error += (known.drift + sample.drift + PUSH_ROUNDING) * abs(centre)
        table[SCORE, place], table[STDERR, place] = factor * centre, factor * error
        table[HOPE, place] = factor * (centre + max(_HOPED * error, UNSEEN * grain))
    return total


@inline
def _pool(sample: Sample, table: Array, shares: Array, reserve: Array, leaders: Array) -> None:
    """A few estimates can agree by chance, so put no leader's error below what is usual.

    Usual is the leaders' mean ratio of variance to grain · sampled part, as for a Poisson count.
    """
    usual = 0.0
    for widening in (False, True):
        for item in leaders:
            place = place_of(item)
            centre, score = _centre(sample, place), table[SCORE, place]
            grain = sample.grain[place] / centre
            model = (abs(1 - reserve[sample.nodes[place]] / centre) + grain) * grain
            if widening:
                error = score * _WIDENED * math.sqrt(usual * model + grain**2)
                table[STDERR, place] = error = max(table[STDERR, place], error)
                table[HOPE, place] = max(table[HOPE, place], score + _HOPED * error)
            elif model:
                usual += min(_spread(sample, place, centre, shares) / model, 4.0) / len(leaders)


@inline
def _against(sample: Sample, place: int, other: int) -> float:
    """The relative noise between two nodes. Those fed by the same walks share rare events too."""
    count, first, second = len(sample.totals), _centre(sample, place), _centre(sample, other)
    apart = alone = 0.0
    for column in range(count):
        a, b = sample.values[place, column] / first - 1, sample.values[other, column] / second - 1
        apart, alone = apart + (a - b) ** 2, alone + a * a + b * b
    grain = (sample.grain[place] / first) ** 2 + (sample.grain[other] / second) ** 2
    unshared = max(apart / alone, _LEAST_APART**2) if alone > 1e-20 else 1.0
    return math.sqrt(
        apart / max(count * (count - 1), 1) + _GRAIN_NOISE**2 * grain * min(unshared, 1)
    )


@frequent
def _assess(
    sample: Sample, sieve: Sieve, known: _Known, work: Array, ask: Ask, bars: Bars
) -> Verdict:
    """`work` gets the rows of a table."""
    table, shares = work[:, : len(sample.nodes)], work[0, len(sample.nodes) :]
    total = _summarise(sample, sieve, shares, known, table)
    heap, count = as_heap(bars), 0
    for place, node in enumerate(sample.nodes):
        if table[SCORE, place] >= entry_level(heap, count, POSITIVE):
            count = offer(heap, count, table[SCORE, place], tagged(node, place))
    drain(heap, count)
    _pool(sample, table, shares, known.reserve, bars.nodes[:count])
    for rank in range(count):
        place = place_of(bars.nodes[rank])
        bars.stderr[rank], bars.hope[rank] = table[STDERR, place], table[HOPE, place]
        if count > ask.k:
            other = place_of(bars.nodes[rival(rank, ask.k)])
            bars.noise[rank] = bars.scores[rank] * _against(sample, place, other)
    work[HOPE, -1] = rest = sample.rest / total
    for place, node in enumerate(sample.nodes):
        lowest, last = heap.keys[max(count - 1, 0)], bars.nodes[max(count - 1, 0)]
        score = table[SCORE, place]
        if count == 0 or score < lowest or (score == lowest and tagged(node, place) > last):
            rest = max(rest, table[HOPE, place])
    for rank in range(count):
        bars.nodes[rank] >>= 32
    return judge(bars, count, rest, ask, False)


def draw(job: Job, method: Method, effort: Effort) -> Sample:
    """Run a method once. A push goes on from where the last call left it."""
    assert method.sampler is not None
    work = effort.work
    if method.rounds > 1:
        job.restart()
    if method.push is not None:
        job.front.push(method.push, work, job.cancel, method.sweeps)
    if not method.polish:
        return method.sampler(job, effort)
    share = work / method.rounds
    for number in range(method.rounds - 1):
        # Only the last round's estimates give the error, so earlier ones are polished as one.
        sample = method.sampler(job, Effort(share, number, None))
        values = np.zeros((job.n, 1))
        values[sample.nodes, 0] = sample.values.mean(axis=1)
        iterate(job, values, max(1, round(share / _ITERATION_WORK / job.sweep)))
        residue = residue_of(job.system, job.dense_start(), values[:, 0] / job.system.strength)
        # With too few iterations the new residue is the larger, and sampling it would diverge.
        if np.abs(residue).sum() < job.front.totals().residue:
            job.front.resume_from(values[:, 0], residue)
    sample = method.sampler(job, Effort(share, method.rounds - 1, None))
    return polish(job, sample, max(1, round(share / (_POLISH_WORK * job.sweep))))


def assess(job: Job, sample: Sample) -> Estimate:
    work, bars = np.empty((3, len(sample.nodes) + len(sample.totals))), job.space.bars(job.ask.k)
    known = _Known(
        job.front.mass.reserve, job.front.totals().residue, job.drift, _FINEST * job.ask.goal
    )
    verdict = _assess(sample, job.sieve, known, work, job.ask, bars)
    if job.trim.k:
        return Estimate.of(bars, verdict)
    table, rest = work[:, : len(sample.nodes)], float(work[HOPE, -1])
    # A whole vector: its best nodes were judged one by one, and all its errors are as a sum.
    order = best(sample.nodes, table[SCORE], job.sieve, None)
    order = order[table[SCORE, order] >= job.ask.min_score]
    scores, stderr = table[SCORE, order], table[STDERR, order]
    table[HOPE, order], summed = 0, stderr.sum() / (scores.sum() + 1e-300)
    shortfall = max(verdict.relative, float(summed)) / job.ask.goal
    omitted = max(float(table[HOPE].max(initial=0)), rest)
    if verdict.kept < job.ask.k and omitted > job.ask.min_score:
        shortfall = max(shortfall, verdict.shortfall)
    omitted *= job.ask.cut or len(order) < job.ask.k
    verdict = Verdict(len(order), shortfall, verdict.relative, omitted)
    return Estimate(sample.nodes[order], scores, stderr, verdict)


def attempt(job: Job, method: Method, work: float) -> Estimate:
    assessed: list[tuple[Sample, Estimate]] = []

    def assess_once(sample: Sample) -> Estimate:
        if not assessed or assessed[0][0] is not sample:
            assessed[:] = [(sample, assess(job, sample))]
        return assessed[0][1]

    k = job.trim.k and job.ask.k
    effort = Effort(work, 0, k, lambda sample: assess_once(sample).verdict.shortfall)
    return assess_once(draw(job, method, effort))


def first_work(job: Job) -> float:
    """Below this, the fixed costs of a round outweigh its samples."""
    work: float = 2**13 + 256 * job.ask.k
    if job.system.alpha < DEFAULT_ALPHA:  # walks are longer, so that much would buy too few
        work = max(work, min(work * (DEFAULT_ALPHA / job.system.alpha) ** 0.5, job.sweep / 4))
    return work + 8 * len(job.start.nodes)


def estimate(job: Job, method: Method, most_work: float, pace: Pace | None = None) -> Estimate:
    """The first estimate that is settled, or the last one that `most_work` allows.

    With a `pace`, as `auto` has, it stops as soon as that looks too little.
    """
    work = max(job.sweep / 4, 2**15) if method.push is None or method.polish else first_work(job)
    work, patient = max(work, job.front.work, min(pace.work, most_work) if pace else 0), not pace
    first = work
    while True:
        result = attempt(job, method, work)
        if result.settled:
            if pace:
                pace.note(
                    max(work, job.front.work), work == first, result.verdict.relative / job.ask.goal
                )
            return result
        if job.expect_fewer(result.verdict, 2 * job.sweep if patient else work):
            if job.ask.k == 0:
                return result._replace(verdict=Verdict(0, 0.0, 0.0, 0.0))
            continue
        if work >= most_work:
            return result
        work = _next_work(job, method, work, result.verdict.shortfall, most_work)
        if work > 1.5 * most_work and not patient:
            return result
        work = min(work, most_work)


def _next_work(job: Job, method: Method, work: float, shortfall: float, most: float) -> float:
    """Each round samples anew, so aim a little past the goal, and never take a small step.

    Errors also fall with the residue, which a local push can cut far faster than it spends work.
    """

    def needed(left: float) -> float:
        return min(max(1.2 * work_to_close(work, shortfall * left), LEAST_STEP * work), 8 * work)

    front, target = job.front, needed(1)
    if method.push is None or front.count > job.n // LOCAL_SHARE:
        return target
    before, left = front.totals().residue + 1e-300, 1.0
    while front.work * _STEP < min(target, most) and front.threshold > 0:
        front.push(method.push, front.work * _STEP**2, job.cancel, method.sweeps)
        target = needed(left := front.totals().residue / before)
    if front.work > target:  # the push has done more than its part, so fewer samples will do
        return min(max(1.5 * work * (shortfall * left) ** 2, LEAST_STEP * work), front.work)
    return target


def as_guess(job: Job, method: Method) -> Array:
    """A method's estimate of the whole of v, for the solver to take to a proved bound."""
    sample, guess = draw(job, method, Effort(2 * job.sweep, 0, None)), np.zeros(job.n)
    guess[sample.nodes] = np.maximum(sample.values.mean(axis=1), 0)
    return guess
