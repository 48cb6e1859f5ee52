"""Estimates: run a method with more and more effort, until its standard errors are small."""

import math
from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.draws import mix
from stackppr_server.indexer.kernel import Array, kernel
from stackppr_server.queries.job import Job
from stackppr_server.queries.kernels.push import NEGLIGIBLE
from stackppr_server.queries.kernels.ranking import best
from stackppr_server.queries.kernels.system import residue_of
from stackppr_server.queries.strategies.methods import Method
from stackppr_server.queries.strategies.polish import iterate, polish
from stackppr_server.queries.strategies.samplers import Effort, Sample, work_to_close

_JUDGED = 100  # of a whole vector, the nodes whose errors are judged one by one
_NOTHING_LEFT = 1e-10  # a residue so small that nodes still unseen count as unreachable
_TRIALS = 8
_MOST_SWAPS = 256  # counted in a trial
_POLISH_WORK, _ITERATION_WORK = 3, 0.5  # in sweeps: one iteration on all estimates, and on one


class Estimate(NamedTuple):
    nodes: Array
    scores: Array
    stderr: Array
    total: float  # Σv
    relative_stderr: float  # the mean over the best nodes
    shortfall: float  # how many times too large the errors still are; at most 1 when done


@kernel
def _summarise(sample: Sample, normalised: bool, mean: Array, stderr: Array) -> float:
    """Mean and standard error of v; if `normalised`, of v as a share of each estimate's total."""
    count, total = len(sample.totals), 0.0
    for column in range(count):
        total += sample.totals[column] / count
    for place in range(len(sample.nodes)):
        centre = squares = 0.0
        for column in range(count):
            centre += sample.values[place, column]
        centre /= count
        scale = max(abs(centre), sample.grain[place], 1e-300)  # keeps the squares in range
        for column in range(count):
            expected = centre * sample.totals[column] / total if normalised else centre
            squares += ((sample.values[place, column] - expected) / scale) ** 2
        variance = squares / max(count * (count - 1), 1) + (sample.grain[place] / scale) ** 2
        mean[place], stderr[place] = centre, scale * math.sqrt(variance)
    return total


@kernel
def _swaps(sample: Sample, scores: Array, order: Array, k: int, shaken: Array) -> float:
    """How many of the best k drop out, on average, when scores move as their errors might.

    Adding the estimates' deviations with random signs gives such a move, with the errors that
    nodes have in common, which swap nothing.
    """
    count, swaps = len(sample.totals), 0
    for trial in range(_TRIALS):
        signs = mix(np.uint64(0), trial + 1)
        for rank, place in enumerate(order):
            centre = move = 0.0
            for column in range(count):
                centre += sample.values[place, column] / count
            for column in range(count):
                sign = np.int64(signs >> np.uint64(column % 64) & np.uint64(1)) * 2 - 1
                move += sign * (sample.values[place, column] / centre - 1)
            shaken[rank] = scores[place] * (1 + move / math.sqrt(max(count * (count - 1), 1)))
        while True:  # exchange the worst inside for the best outside
            worst, rival = 0, k
            for rank in range(k):
                worst = rank if shaken[rank] < shaken[worst] else worst
            for rank in range(k, len(order)):
                rival = rank if shaken[rank] > shaken[rival] else rival
            if shaken[rival] <= shaken[worst] * (1 + 1e-6) or swaps > (trial + 1) * _MOST_SWAPS:
                break
            shaken[worst], shaken[rival] = np.inf, -np.inf
            swaps += 1
    return swaps / _TRIALS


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


def assess(job: Job, sample: Sample, k: int | None) -> Estimate:
    nodes = sample.nodes
    scores, stderr = np.empty((2, len(nodes)))
    total = _summarise(sample, not job.system.backward, scores, stderr)
    divisor = job.divisor(nodes, total)
    scores /= divisor
    stderr /= divisor
    if job.divisors is not None:
        stderr += job.divisors.error * scores

    judged = k or _JUDGED
    order = best(nodes, scores, job.allowed, 2 * judged)
    leaders = order[:judged]
    relative = float((stderr[leaders] / scores[leaders]).sum()) / max(len(leaders), 1)
    goal = job.options.stderr_goal
    shortfall = relative / goal
    if k is None:
        kept = job.allowed.marks[nodes] == job.allowed.wanted
        shortfall = max(shortfall, stderr[kept].sum() / (scores[kept].sum() + 1e-300) / goal)
    elif len(order) > k:
        # Near-ties at rank k earn more work, down to a fraction of the goal.
        swaps = _swaps(sample, scores, order, k, np.empty(len(order)))
        allowance = max(k, 25) * goal
        shortfall = max(shortfall, min(swaps / allowance, 4 * shortfall))
    if len(order) < min(judged, _rankable(job)) and not _all_found(job, sample):
        shortfall = max(shortfall, 4.0)
    if job.system.backward and job.trim.among is None and len(nodes) < job.n:
        # To a target, each node scores less than one of its out-neighbours. So an untouched node
        # can be among the best only if one of them has not been pushed.
        unpushed = not job.front.mass.reserve[nodes[leaders]].all()
        shortfall = max(shortfall, 1.5 * unpushed)
    return Estimate(nodes, scores, stderr, total, relative, shortfall)


def _rankable(job: Job) -> int:
    among, exclude = job.trim.among, job.trim.exclude
    if among is None:
        return job.n - (0 if exclude is None else len(exclude))
    return int(np.count_nonzero(job.allowed.marks[np.unique(among)]))


def _all_found(job: Job, sample: Sample) -> bool:
    """Whether the nodes without a score are out of reach, or as good as."""
    front = job.front
    if front.work == 0:
        return True  # a method with no push cannot tell
    totals = front.totals()
    if totals.residue < _NOTHING_LEFT * totals.reserve:
        return True
    reached = front.nodes[front.mass.residue[front.nodes] > NEGLIGIBLE]
    return bool(front.mass.reserve[reached].all())  # every node reached was also pushed


def attempt(job: Job, method: Method, work: float) -> Estimate:
    k = job.trim.k if job.trim.k and job.trim.k < job.n else None
    assessed: list[tuple[Sample, Estimate]] = []

    def assess_once(sample: Sample) -> Estimate:
        if not assessed or assessed[0][0] is not sample:
            assessed[:] = [(sample, assess(job, sample, k))]
        return assessed[0][1]

    effort = Effort(work, 0, k, lambda sample: assess_once(sample).shortfall)
    return assess_once(draw(job, method, effort))


def first_work(job: Job, method: Method) -> float:
    if method.push is None or method.polish:
        return max(job.sweep / 4, 2**15)
    return 2**13 + 256 * min(job.trim.k or 2 * _JUDGED, job.n) + 8 * len(job.start.nodes)


def next_work(work: float, result: Estimate) -> float:
    return min(max(1.2 * work_to_close(work, result.shortfall), 1.7 * work), 8 * work)


def estimate(job: Job, method: Method, most_work: float, work: float = 0) -> Estimate:
    """The first estimate that meets the goal; or else the one that `most_work` allows."""
    work = work or first_work(job, method)
    while True:
        result = attempt(job, method, work)
        if result.shortfall <= 1 or work >= most_work:
            return result
        work = min(next_work(work, result), most_work)
