"""This module estimates by sampling: it runs rounds of growing work until the stopping rule is met.

In a round, the push goes on from where it was, and then its residue is sampled anew.
"""

import numpy as np

from indexer.compiler.kernel import Array
from indexer.fora.walks import DEFAULT_ALPHA
from queries.kernels.push import NO_PUSH, PushLimits
from queries.kernels.stopping_rule import Assessment
from queries.kernels.system import residue_of
from queries.query_state import Estimate, QueryState
from queries.request import DEFAULT_RELATIVE_STDERR
from queries.strategies.methods import Method
from queries.strategies.power_iteration import iterate, refine
from queries.strategies.sample_size import LEAST_STEP, SampleSizeTuner
from queries.strategies.samplers import LOCAL_SHARE, Effort, Sample, work_to_close
from queries.strategies.samplers.standard_errors import assess
from queries.strategies.samplers.walks import WalkSampler

# The work of a power iteration on all estimates, and on one, in passes over the graph.
_REFINEMENT_WORK, _ITERATION_WORK = 3, 0.5
_LEAST_FIRST_SHARE = 0.35  # a loose goal shrinks the first round to at least this share
_STEP = 1.3  # between two rounds, a local push goes on while it has room to grow by this factor


def draw(query: QueryState, method: Method, effort: Effort) -> Sample:
    """Run a method once, and return its sample."""
    assert method.sampler is not None
    if method.rounds > 1:
        query.restart()
    if method.push is not None:
        query.push_state.push(method.push, effort.work, query.cancel, method.dense_push)
    if not method.refine:
        return method.sampler(query, effort)
    work = effort.work / method.rounds
    for number in range(method.rounds - 1):
        _take_as_reserve(query, method.sampler(query, Effort(work, number, None)), work)
    sample = method.sampler(query, Effort(work, method.rounds - 1, None))
    return refine(query, sample, max(1, round(work / (_REFINEMENT_WORK * query.pass_work))))


def _take_as_reserve(query: QueryState, sample: Sample, work: float) -> None:
    """Refine a sample's mean and make it the reserve, so that the next sample is of its residue.

    This is progressive sampling (Liao, Li, Dai, Chen, Qin and Wang, 2023, Algorithm 5).
    """
    block = np.zeros((query.n, 1))
    block[sample.nodes, 0] = sample.values.mean(axis=1)
    iterate(query, block, max(1, round(work / _ITERATION_WORK / query.pass_work)))
    values = block[:, 0]
    residue = residue_of(query.system, query.dense_start(), values / query.system.strength)
    # With too few iterations the new residue is the larger, and sampling it would diverge.
    if np.abs(residue).sum() < query.push_state.totals().residue:
        query.push_state.resume_from(values, residue)


def attempt(query: QueryState, method: Method, work: float) -> Estimate:
    """Run one round of a method, and check the stopping rule."""
    effort = Effort(work, 0, query.goal.k if query.trim.k else None)
    if isinstance(method.sampler, WalkSampler) and not method.refine:  # this takes one kernel
        limits = NO_PUSH
        if method.push is not None:
            limits = PushLimits(int(method.push), int(work), 0.0, method.dense_push)
        return method.sampler.estimate(query, limits, effort)
    return assess(query, draw(query, method, effort))


def first_work(query: QueryState) -> float:
    """Return the work of a first round: about what the easier half of all queries need."""
    work: float = 2**13 + 256 * query.goal.k
    alpha = query.system.alpha
    if alpha < DEFAULT_ALPHA:  # walks are longer, so that much would buy too few
        work = max(work, min(work * (DEFAULT_ALPHA / alpha) ** 0.5, query.pass_work / 4))
    if query.goal.relative_stderr > DEFAULT_RELATIVE_STDERR:
        error_ratio = DEFAULT_RELATIVE_STDERR / query.goal.relative_stderr
        work = max(work_to_close(work, error_ratio), _LEAST_FIRST_SHARE * work)
    return work + 8 * len(query.start.nodes)


def estimate(
    query: QueryState, method: Method, most_work: float, tuner: SampleSizeTuner | None = None
) -> Estimate:
    """Return the first estimate that meets the stopping rule, or the last that `most_work` allows.

    `auto` gives a `tuner`, which sizes the first round. It also has other plans, so then this
    gives up as soon as `most_work` looks too little.
    """
    is_global = method.push is None or method.refine
    work = max(query.pass_work / 4, 2**15) if is_global else first_work(query)
    work = max(work, query.push_state.work)
    if tuner:
        work = max(work, min(tuner.work, most_work))
    first = work
    while True:
        result = attempt(query, method, work)
        assessment = result.assessment
        if assessment.error_ratio <= 1:
            if tuner:
                error = assessment.relative_stderr / query.goal.relative_stderr
                tuner.note(max(work, query.push_state.work), work == first, error)
            return result
        if query.expect_fewer(assessment, work if tuner else 2 * query.pass_work):
            if query.goal.k == 0:
                return result._replace(assessment=Assessment(0, 0.0, 0.0, 0.0))
            continue
        if work >= most_work:
            return result
        work = _next_work(query, method, work, assessment.error_ratio, most_work)
        if tuner and work > 1.5 * most_work:
            return result
        work = min(work, most_work)


def _next_work(
    query: QueryState, method: Method, work: float, error_ratio: float, most_work: float
) -> float:
    """Return the work of the next round, after one of `work` left this error ratio.

    Each round samples anew, so this aims a little past the goal and never takes a small step.
    Errors also fall with the residue, which a local push can cut far faster than it spends work.
    So a local push goes on here, and the round shrinks with the residue that is left.
    """

    def needed(error_ratio: float) -> float:
        return min(max(1.2 * work_to_close(work, error_ratio), LEAST_STEP * work), 8 * work)

    push_state = query.push_state
    target = needed(error_ratio)
    if method.push is None or push_state.count > query.n // LOCAL_SHARE:
        return target
    residue_before = push_state.totals().residue + 1e-300
    left = 1.0
    while push_state.work * _STEP < min(target, most_work) and push_state.threshold > 0:
        push_state.push(method.push, push_state.work * _STEP**2, query.cancel, method.dense_push)
        left = push_state.totals().residue / residue_before
        target = needed(error_ratio * left)
    if push_state.work > target:  # the push has done more than its part, so fewer samples will do
        return min(max(1.5 * work * (error_ratio * left) ** 2, LEAST_STEP * work), push_state.work)
    return target


def as_guess(query: QueryState, method: Method) -> Array:
    """Return a method's estimate of all of v, for the solver to take to a proved bound."""
    sample = draw(query, method, Effort(2 * query.pass_work, 0, None))
    guess = np.zeros(query.n)
    guess[sample.nodes] = np.maximum(sample.values.mean(axis=1), 0)
    return guess
