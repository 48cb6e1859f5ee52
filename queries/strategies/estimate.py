"""Estimates from samples: run a method with more and more effort, until the ranking is settled."""

import math

import numpy as np

from stackppr_server.indexer.kernel import Array, inline, kernel
from stackppr_server.queries.job import Estimate, Job
from stackppr_server.queries.kernels.ranking import best
from stackppr_server.queries.kernels.sieve import Sieve, allows, scale
from stackppr_server.queries.kernels.system import residue_of
from stackppr_server.queries.kernels.verdict import SIGMAS, Ask, Bars, Verdict, judge, leaders
from stackppr_server.queries.strategies.methods import Method
from stackppr_server.queries.strategies.polish import iterate, polish
from stackppr_server.queries.strategies.samplers import UNSEEN, Effort, Sample, work_to_close

_POLISH_WORK, _ITERATION_WORK = 3, 0.5  # in sweeps: one iteration on all estimates, and on one
_WIDENED = 1.15  # counts are skewed, and three plain standard errors would cover about 0.97
_AROUND = 4  # ranks on each side of the cut whose common error is taken out of the noise
_GRAIN_NOISE = 0.4  # of the grain, which is a worst case, counts against the order
SCORE, STDERR, HOPE = range(3)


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


@kernel
def _summarise(sample: Sample, sieve: Sieve, shares: Array, drift: float, table: Array) -> float:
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
        error = _WIDENED * math.hypot(spread, grain) + drift * abs(centre)
        table[SCORE, place], table[STDERR, place] = factor * centre, factor * error
        table[HOPE, place] = factor * (centre + max(SIGMAS * error, UNSEEN * grain))
    return total


@kernel
def _judge(
    sample: Sample, summary: tuple[Array, Array, Array, float], reserve: Array, ask: Ask, bars: Bars
) -> Verdict:
    """A few estimates can agree by chance, so no leader's error is put below what is usual.

    Usual is the leaders' mean ratio of variance to grain · sampled part, as for a Poisson count.
    """
    table, order, shares, total = summary
    count, usual = len(order), 0.0
    for rank, place in enumerate(order):
        centre, grain = _centre(sample, place), sample.grain[place]
        model = (abs(centre - reserve[sample.nodes[place]]) + grain) / centre * (grain / centre)
        bars.noise[rank] = model
        usual += min(_spread(sample, place, centre, shares) / model, 4.0) / count if model else 0.0
    around = order[max(ask.k - _AROUND, 0) : ask.k + _AROUND]
    for column in range(len(shares)):
        shares[column] = 0.0
        for place in around:
            shares[column] += sample.values[place, column] / _centre(sample, place) / len(around)
    for rank, place in enumerate(order):
        centre, score = _centre(sample, place), table[SCORE, place]
        grain, least = sample.grain[place] / centre, usual * bars.noise[rank]
        error = max(table[STDERR, place], score * _WIDENED * math.sqrt(least + grain**2))
        bars.nodes[rank], bars.scores[rank], bars.stderr[rank] = sample.nodes[place], score, error
        bars.hope[rank] = max(table[HOPE, place], score + SIGMAS * error)
        noise = _spread(sample, place, centre, shares) + (_GRAIN_NOISE * grain) ** 2
        bars.noise[rank] = score * math.sqrt(noise)
        table[STDERR, place], table[HOPE, place] = error, 0.0
    rest = sample.rest / total
    for hope in table[HOPE]:
        rest = max(rest, hope)
    return judge(bars, count, rest, ask)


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
    table, shares = np.empty((3, len(sample.nodes))), np.empty(len(sample.totals))
    total = _summarise(sample, job.sieve, shares, job.drift, table)
    hopes = table[HOPE].copy() if job.trim.k is None else None
    order, bars = (
        best(sample.nodes, table[SCORE], job.sieve, leaders(job.ask.k)),
        job.space.bars(job.ask.k),
    )
    verdict = _judge(sample, (table, order, shares, total), job.front.mass.reserve, job.ask, bars)
    if hopes is None:
        return Estimate.of(bars, verdict)
    # A whole vector: its best nodes were judged one by one, and all its errors are as a sum.
    order = best(sample.nodes, table[SCORE], job.sieve, None)
    order = order[table[SCORE, order] >= job.ask.min_score]
    scores, stderr = table[SCORE, order], table[STDERR, order]
    hopes[order], summed = 0, stderr.sum() / (scores.sum() + 1e-300)
    shortfall = max(verdict.relative, float(summed)) / job.ask.goal
    omitted = max(float(hopes.max(initial=0)), sample.rest / total)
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
    return 2**13 + 256 * job.ask.k + 8 * len(job.start.nodes)


def estimate(job: Job, method: Method, most_work: float, patient: bool = False) -> Estimate:
    """The first estimate that is settled, or the last one that `most_work` allows.

    It stops as soon as that looks too little, unless `patient`.
    """
    work = max(job.sweep / 4, 2**15) if method.push is None or method.polish else first_work(job)
    work = max(work, job.front.work)
    while True:
        result = attempt(job, method, work)
        if result.settled:
            return result
        if job.expect_fewer(result.verdict, 2 * job.sweep if patient else work):
            if job.ask.k == 0:
                return result._replace(verdict=Verdict(0, 0.0, 0.0, 0.0))
            continue
        # Each round samples anew, so aim a little past the goal, and never take a small step.
        needed = 1.2 * work_to_close(work, result.verdict.shortfall)
        needed = min(max(needed, 1.7 * work), 8 * work)
        if work >= most_work or (needed > 1.5 * most_work and not patient):
            return result
        work = min(needed, most_work)


def as_guess(job: Job, method: Method) -> Array:
    """A method's estimate of the whole of v, for the solver to take to a proved bound."""
    sample, guess = draw(job, method, Effort(2 * job.sweep, 0, None)), np.zeros(job.n)
    guess[sample.nodes] = np.maximum(sample.values.mean(axis=1), 0)
    return guess
