"""A push alone, for answers that stay near the seeds. Three standard errors are a proved bound."""

import math

from queries.kernels.push import Gauge
from queries.kernels.residue_bounds import judge_push
from queries.kernels.stopping_rule import Verdict
from queries.query_state import Estimate, Job

# Judging costs a pass over the touched nodes, so the work grows by at least this between two looks,
# and by no more than this, since a local push gains digits far faster than a wide one.
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 4


def gauge(job: Job) -> Gauge:
    """By strength wherever the peak of that bounds the error."""
    bounded = len(job.system.scatter.weight) and job.sieve.per_level < math.inf
    return Gauge.STRENGTH if bounded else Gauge.DEGREE


def first_work(job: Job) -> float:
    """About what the most local graphs, such as roads, take: reaching k nodes, 1/α times over."""
    return (250 + 25 * job.ask.k) / job.system.alpha + 8 * len(job.start.nodes)


def settle(job: Job, most_work: float, patient: bool = False) -> Verdict:
    """Go on with the job's push, and leave the leaders in its bars.

    It stops as soon as `most_work` looks too little, unless `patient`.
    """
    front, by = job.space.front, gauge(job)
    bars, work = job.space.bars(job.ask.k), min(first_work(job), most_work)
    while True:
        front.push(by, work, job.cancel)
        known = front.totals(), job.leaks, job.drift
        verdict = judge_push(job.system, job.sieve, front.touched_mass, known, job.ask, bars)
        if verdict.shortfall <= 1:
            return verdict
        if job.expect_fewer(verdict, front.work):
            bars = job.space.bars(job.ask.k)
            continue
        growth = min(max(verdict.shortfall**0.5, _LEAST_GROWTH), _MOST_GROWTH)
        if front.threshold == 0 or front.work * (1 if patient else growth) >= most_work:
            return verdict
        work = front.work * growth


def estimate(job: Job, most_work: float, patient: bool = False) -> Estimate:
    verdict = settle(job, most_work, patient)
    return Estimate.of(job.space.bars(job.ask.k), verdict)
