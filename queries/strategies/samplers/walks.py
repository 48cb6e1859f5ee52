"""This sampler estimates the solution for a push's residue r from random walks.

**Estimator** (FORA: Wang and others, 2019). Walks start at each node in proportion to its residue,
and each carries the same weight w. Walks of no steps are credited exactly. So a node u starts
(1−α)·r(u) / w walks on average, each takes at least one step, and

    v(t) ≈ reserve(t) + α·r(t) + w · (the number of walks that end at t).

A dead end starts no walks, and a walk that reaches one counts α·w there. Methods such as `mc` turn
off `WalkOptions.pruned`. They sample the walks of no steps too, and leave out the term α·r(t).

Counting α·w at every node that a walk visits has the same mean, and less variance. The walks are
dealt among eight groups, and each group gives its own estimate, from its own walks with weight 8w.

**Smoothing.** A node's own count is noisy, and its in-neighbours' counts together are much less so.
So each node on the shortlist is *pulled*: its estimates are replaced by one power iteration, which
adds no bias (Liao, Li, Dai, Chen, Qin and Wang, 2023, Lemma 3.3). Most of the noise that is left
comes along heavy arcs, from in-neighbours with few arcs of their own. For nodes that are still in
doubt, a second step pulls those in-neighbours first. If the stopping rule is not met even then, the
round pulls as many in-neighbours of the undecided nodes as it can afford, and tries once more. That
settles most close calls at the cut for far less than a larger round would cost.

**Error model.** The groups are taken as independent, so their spread gives the standard error; see
`standard_errors.py`. The spread cannot show an event that no group met, so each node also gets an
*increment*: what one more walk would add to it. That is w for a raw count. For a pulled node it is
w times the node's `concentration`, which assumes that the walk would arrive along a typical arc.
With uneven weights on a directed graph no arc is typical, and it stays w. Seven increments never
exceed what the residue proves to be possible.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, frequent, inline, prefetch
from indexer.graph.rows import slots
from queries.kernels.node_filter import NodeFilter, scale
from queries.kernels.push import (
    NEGLIGIBLE,
    NO_PUSH,
    PushLimits,
    PushProgress,
    PushTotals,
    PushVectors,
    advance,
    measure,
    only_touched,
)
from queries.kernels.ranking import Heap, entry_key, offer
from queries.kernels.residue_bounds import ResidueBound, error_bound_at
from queries.kernels.simd import Vector, lane, zeros
from queries.kernels.stopping_rule import (
    OMITTED_MARGIN,
    SIGMAS,
    UNKNOWN,
    UNSEEN,
    Assessment,
    Candidates,
    TopKGoal,
)
from queries.kernels.system import (
    HEAVY,
    System,
    concentration,
    has_even_weights,
    loop_factor,
    weight_at,
)
from queries.query_state import GROUPS, Estimate, QueryState
from queries.strategies.samplers import LOCAL_SHARE, Effort, Sample
from queries.strategies.samplers.group_estimates import (
    MOST_DIVISOR,
    GroupEstimates,
    at,
    pulled,
    put,
    sampled_total,
    stepped,
    to_estimates,
    value_of,
)
from queries.strategies.samplers.shortlist import NEAR, PULL_WORK, RawValues, shortlist
from queries.strategies.samplers.smoothing import SWEEP_WORK, most_pulling, smooth_by_sweeps
from queries.strategies.samplers.standard_errors import (
    KnownPart,
    assess,
    assess_sample,
    empty_table,
)
from queries.strategies.samplers.walk_counts import (
    NO_PROGRESS,
    CountArrays,
    Progress,
    WalkOptions,
    WalkPlan,
    check_cancel,
    clear,
    corrections_made,
    count_arrays,
    count_some,
    empty_counts,
    finished_counts,
    is_finished,
    plan_walks,
    variance_factor,
    wipe,
)

STEP_WORK = 3  # one step of a walk, in arcs pushed
_MIN_WALKS = 16 * GROUPS
_UNBALANCED = 100  # walks that are not stored may cost at most this many times the round's work
_DOUBT = 2.5  # a node within this many times its noise of the k-th score gets the second step
_WITHIN_REACH = 8  # the largest error ratio that pulling more in-neighbours might close
_HOPELESS = 1.5  # `auto` skips the pulls if the nodes off the shortlist leave a larger error ratio
_TAIL_WORK = 8  # pulling those may take this many arcs for each that the round has pushed
_LISTED = 2  # a bit in the marks of the nodes that walks have seen
_NARROW = 32  # a heavy arc's tail is pulled first if it has no more in-neighbours than this


class _Settings(NamedTuple):
    """Says what one round is to do."""

    work: float  # in arcs pushed
    k: int  # 0 if every node that is reached needs a value
    balanced: bool  # see `WalkSampler`
    pulls: bool  # whether the shortlist is smoothed
    pulling_work: float  # the most work for that
    tail_work: float  # the most work for `_pull_tails`
    may_give_up: bool  # whether a round that cannot succeed may leave no candidates
    may_sweep: bool  # whether smoothing sweeps may follow, if the walks spread far
    directed: bool
    divided: bool  # see `GroupEstimates`
    known_total: float  # Σv, or 0 if the walks have to estimate it
    normaliser_error: float


class _Scratch(NamedTuple):
    """Holds the memory of one round. The sample's nodes go to `shortlist`."""

    counts: CountArrays
    rows: Array  # the counts' memory, as float32
    raw_values: Array
    tails: Array  # the raw values' memory as uint32, for use after the shortlist is made
    shortlist: Array
    values: Array  # [node of the sample, group]
    increment: Array
    totals: Array  # [group]
    sums: Array  # see `to_estimates`
    table: Array  # see `assess_sample`


class _Outcome(NamedTuple):
    """Says what one round found, apart from the arrays that it filled in."""

    size: int  # the nodes in the sample; if the scratch has less room, nothing was filled in
    others_bound: float
    total_error: float  # what one more walk would add to Σv, as a share of it
    unit: float
    walk_weight: float
    can_sweep: bool  # whether the estimates were left in the scratch, for smoothing sweeps
    assessment: Assessment  # only for a top k


@inline
def _walk_weight(alpha: float, threshold: float, residue: float, settings: _Settings) -> float:
    """Return the residue that each walk carries."""
    walks = settings.work * alpha / STEP_WORK
    if not settings.balanced:  # no residue is much above twice the threshold, for each arc
        walks = min(residue / (2 * (1 - alpha) * threshold + 1e-300), _UNBALANCED * walks)
    return max(residue / max(walks, _MIN_WALKS), 1e-250)


@inline
def _second_step(
    system: System, estimates: GroupEstimates, node: int, directed: bool
) -> tuple[Vector, float]:
    """Return what a node gains if the tails of its heavy arcs are pulled first.

    Also returns its concentration over those two steps, which is computed as `concentration` does.
    """
    rows = system.gather
    weighted = len(rows.weight) > 0
    moving = 1 - system.alpha
    gain = zeros(GROUPS)
    arriving = 1e-300
    weighted_shares = returning = largest_share = 0.0
    for slot in slots(rows, node):
        prefetch(system.strength, rows.neighbour[slot])
    for slot in slots(rows, node):
        other = rows.neighbour[slot]
        if other == node:
            continue
        weight = weight_at(rows, slot)
        share = weight / system.strength[other]
        inflow = share * estimates.reserve[other] + weight * 1e-140 if directed else weight
        if share >= HEAVY and rows.span[other, 1] <= _NARROW:
            gain += (stepped(system, estimates, other) - at(system, estimates, other)) * share
            returning += inflow * share
            # Without weights, its own in-neighbours are taken to have as few arcs as it has.
            further = concentration(system, other, estimates.reserve[:0], 1) if weighted else share
            share = share * moving * further
        arriving += inflow
        weighted_shares += inflow * share
        largest_share = max(largest_share, share)
    typical = weighted_shares / arriving + (moving * returning / arriving) ** 3
    if directed and not has_even_weights(system, node):
        typical = max(typical, largest_share / 2)
    return gain * moving, typical


@inline
def _add_to_sample(
    estimates: GroupEstimates, sample: Sample, place: int, groups: Vector, increment: float
) -> None:
    """Add the groups' estimates to a node's values, and set its increment."""
    rounding = 1e-6 * estimates.unit * abs(lane(groups, 0))
    sample.increment[place] = increment + rounding
    for group in range(GROUPS):
        sample.values[place, group] += estimates.unit * lane(groups, group)


@inline
def _spread_power(estimates: GroupEstimates) -> float:
    """Return the power of the concentration in an increment.

    Walks that are counted at every step have already spread by more than the steps that are pulled.
    """
    return 1.5 if estimates.visits else 1.0


@inline
def _first_steps(
    system: System,
    node_filter: NodeFilter,
    estimates: GroupEstimates,
    bound: ResidueBound,
    widest: int,
    near_cutoff: float,
    directed: bool,
    sample: Sample,
    heap: Heap,
) -> float:
    """Fill in the sample, and pull the nodes with at most `widest` in-neighbours for it.

    Returns the k-th score that this gives. The `heap` is scratch for k nodes.
    """
    rows = system.gather
    rough_values = estimates.reserve if directed else estimates.reserve[:0]
    size = 0
    for place, node in enumerate(sample.nodes):
        ahead = sample.nodes[min(place + 4, len(sample.nodes) - 1)]
        prefetch(rows.neighbour, rows.span[ahead, 0])
        pulls = rows.span[node, 1] <= widest
        groups = pulled(system, estimates, node) if pulls else at(system, estimates, node)
        value = value_of(estimates, node, groups)
        factor = scale(node_filter, node)
        increment = estimates.walk_weight
        if pulls:
            # The concentration has its cost, so it is left out where the increment cannot matter.
            upper_bound = value + UNSEEN * increment + SIGMAS * math.sqrt(increment * abs(value))
            matters = upper_bound * factor >= near_cutoff
            if matters and (not directed or has_even_weights(system, node)):
                share = concentration(system, node, rough_values, 1)
                increment *= share ** _spread_power(estimates)
        elif system.scatter.span[node, 1] == 0:  # a dead end keeps α of a walk
            increment *= system.alpha
        increment = min(increment, error_bound_at(system, node_filter, bound, node) / UNSEEN)
        sample.values[place, :] = estimates.reserve[node]
        _add_to_sample(estimates, sample, place, groups, increment)
        size = offer(heap, size, value * factor, node)
    return entry_key(heap, size, near_cutoff)


@inline
def _second_steps(
    system: System,
    node_filter: NodeFilter,
    estimates: GroupEstimates,
    widest: int,
    kth_score: float,
    directed: bool,
    sample: Sample,
    goal: TopKGoal,
) -> None:
    """Give a second step to the nodes that are close to the k-th score, or above it and noisy."""
    for place, node in enumerate(sample.nodes):
        value = sample.values[place].sum() / GROUPS
        increment = sample.increment[place]
        noise = math.sqrt(increment * (abs(value - estimates.reserve[node]) + increment))
        gap = value - kth_score / scale(node_filter, node)
        close = abs(gap) < _DOUBT * noise or -UNSEEN * increment < gap < 0
        noisy = gap > 0 and noise > goal.relative_stderr * value
        if (close or noisy) and system.gather.span[node, 1] <= widest:
            gain, share = _second_step(system, estimates, node, directed)
            factor = loop_factor(system, node)
            smaller = estimates.walk_weight * (share * factor) ** _spread_power(estimates)
            _add_to_sample(estimates, sample, place, gain * factor, min(smaller, increment))


@inline
def _tails_of_undecided(
    system: System,
    candidates: Candidates,
    ranked: int,
    returned: int,
    goal: TopKGoal,
    scratch: _Scratch,
) -> int:
    """List the in-neighbours of the candidates that are near the cut or too noisy.

    They go to `scratch.tails`, each once. Returns how many there are.
    """
    rows = system.gather
    marks = scratch.counts.seen
    out = scratch.tails
    cutoff = candidates.scores[returned - 1] if returned == goal.k else goal.min_score
    count = 0
    for rank, score in enumerate(candidates.scores[:ranked]):
        close = abs(score - cutoff) < candidates.upper_bound[rank] - score
        noisy = rank < returned and candidates.stderr[rank] > goal.relative_stderr * score
        if close or noisy:
            for slot in slots(rows, candidates.nodes[rank]):
                other = rows.neighbour[slot]
                out[count] = other
                count += (marks[other] & _LISTED) == 0  # keeps it if new, without a branch
                marks[other] |= _LISTED
    for node in out[:count]:
        marks[node] ^= _LISTED
    return count


@inline
def _pull_tails(system: System, estimates: GroupEstimates, tails: Array, work: float) -> int:
    """Pull as many of the nodes in place as the work allows, and return how many.

    Those are left at the front of `tails`. Nodes with few arcs have priority: they are the
    cheapest, and pass on the most noise.
    """
    rows = system.gather
    while True:
        cost = widest = 0
        for node in tails:
            cost += rows.span[node, 1] + PULL_WORK
            widest = max(widest, int(np.int64(rows.span[node, 1])))
        if cost <= work:
            break
        kept = 0
        for node in tails:
            tails[kept] = node
            kept += rows.span[node, 1] < 0.7 * widest
        tails = tails[:kept]
    for place, node in enumerate(tails):
        ahead = tails[min(place + 4, len(tails) - 1)]
        prefetch(rows.neighbour, rows.span[ahead, 0])
        prefetch(estimates.residue, ahead)
        put(system, estimates, node, pulled(system, estimates, node))
    return len(tails)


@frequent
def _round(
    system: System,
    node_filter: NodeFilter,
    vectors: PushVectors,
    pushed: PushProgress,
    limits: PushLimits,
    plan: WalkPlan,
    walked: Progress,
    settings: _Settings,
    scratch: _Scratch,
    goal: TopKGoal,
    candidates: Candidates,
) -> tuple[PushProgress, PushTotals, Progress, _Outcome]:
    """Push, walk, smooth the shortlist, and check the stopping rule.

    If the walks take long it returns early, and is to be called again with the progress it made.
    """
    pushed = advance(system, vectors, pushed, limits)
    vectors = only_touched(vectors, pushed)
    push = measure(system, vectors)
    bound = ResidueBound(push.residue, push.max_density, 1.0, 0.0)

    weight = _walk_weight(system.alpha, pushed.threshold, push.residue, settings)
    walk_counts = empty_counts(plan, scratch.counts, pushed.touched, weight)
    walked = count_some(plan, vectors, walk_counts, walked)
    assessment = Assessment(0, UNKNOWN, 0.0, 0.0)
    if not is_finished(walked, pushed.touched):
        return pushed, push, walked, _Outcome(0, 0.0, 0.0, 0.0, 0.0, False, assessment)
    walk_counts = finished_counts(walk_counts, walked)
    weight *= variance_factor(walked)  # from here on, it only sizes the errors

    reached = walk_counts.nodes
    unit = walk_counts.unit
    estimates = GroupEstimates(
        scratch.rows, settings.divided, vectors.reserve, vectors.residue, unit, weight, plan.visits
    )
    touched = pushed.touched if len(walk_counts.seen) else len(reached)
    to_estimates(system, walk_counts, estimates, touched, scratch.raw_values, scratch.sums)
    total_error = 0.0
    scratch.totals[:] = settings.known_total
    if not settings.known_total:
        for group in range(GROUPS):
            scratch.totals[group] = sampled_total(walk_counts, push, scratch.sums, group)
        total_error = weight / (abs(scratch.totals.sum()) / GROUPS + 1e-300)

    raw = RawValues(reached, scratch.raw_values, vectors.reserve, weight, False, bound)
    min_value = goal.min_score * scratch.totals[0]
    work = settings.pulling_work
    size, near_cutoff, others_bound = shortlist(
        system, node_filter, raw, settings.k, min_value, work, goal, candidates, scratch.shortlist
    )
    # Pulls are most of a round's cost, and cannot lower the bound on the nodes that are not listed.
    omitted_ratio = others_bound * NEAR / near_cutoff / (1 + OMITTED_MARGIN * goal.relative_stderr)
    if settings.may_give_up and _HOPELESS < omitted_ratio < UNKNOWN:
        clear(walk_counts)
        assessment = Assessment(0, omitted_ratio, 0.0, 0.0)
        return pushed, push, walked, _Outcome(0, 0.0, 0.0, unit, weight, False, assessment)

    fits = size <= len(scratch.values)
    nodes = scratch.shortlist[:size]
    sample = Sample(
        nodes, scratch.values, scratch.totals, scratch.increment, others_bound, total_error
    )
    known = KnownPart(vectors.reserve, push.residue, settings.normaliser_error)
    widest = len(reached) if settings.pulls else -1
    heap = Heap(candidates.scores[: goal.k], candidates.nodes[: goal.k])
    directed = settings.directed
    tails = scratch.tails[:0]
    while fits:  # once, and once more if `tails` get pulled
        kth_score = _first_steps(
            system, node_filter, estimates, bound, widest, near_cutoff, directed, sample, heap
        )
        if settings.pulls:
            _second_steps(system, node_filter, estimates, widest, kth_score, directed, sample, goal)
        if not settings.k:
            break
        assessment, _, ranked = assess_sample(
            sample, node_filter, known, scratch.table, goal, candidates
        )
        if len(tails) or not (settings.pulls and 1 < assessment.error_ratio < _WITHIN_REACH):
            break
        count = _tails_of_undecided(system, candidates, ranked, assessment.returned, goal, scratch)
        count = _pull_tails(system, estimates, scratch.tails[:count], settings.tail_work)
        tails = scratch.tails[:count]
        if len(tails) == 0:
            break

    # Where walks stay near the seeds, pushing on is far cheaper than sweeping the graph.
    spread_far = len(reached) > len(system.strength) // LOCAL_SHARE
    can_sweep = fits and settings.may_sweep and spread_far and assessment.error_ratio > 1
    if not can_sweep:
        clear(walk_counts)
        for node in tails:
            put(system, estimates, node, zeros(GROUPS))
    outcome = _Outcome(size, others_bound, total_error, unit, weight, can_sweep, assessment)
    return pushed, push, walked, outcome


def _scratch(query: QueryState, plan: WalkPlan, room: int) -> _Scratch:
    """Gather the memory for a round whose sample has at most `room` nodes."""
    graph = query.index.graph
    space = query.space
    counts = count_arrays(query, GROUPS)
    counts_differ = graph.dead_ends or (plan.visits and graph.loops)
    return _Scratch(
        counts,
        counts.counts.view(np.float32),
        space.values,
        space.values.view(np.uint32),
        space.shortlist,
        np.empty((room, GROUPS)),
        np.empty(room),
        np.empty(GROUPS),
        np.empty((3 if counts_differ else 0, GROUPS)),
        empty_table(room, GROUPS),
    )


def _sample_of(scratch: _Scratch, outcome: _Outcome) -> Sample:
    size = outcome.size
    nodes = scratch.shortlist[:size].copy()
    values = scratch.values[:size]
    increment = scratch.increment[:size]
    return Sample(
        nodes, values, scratch.totals, increment, outcome.others_bound, outcome.total_error
    )


def _doubting_noise(query: QueryState, result: Estimate) -> Estimate:
    """Return the estimate as unconverged if some node in it may be out of the seeds' reach.

    Old walks still end where no walk can go now, and their corrections cancel them only on average.
    So a node counts as found only if the push has reached it, or its score is far above its noise.
    """
    noisy = result.nodes[result.scores < 2 * SIGMAS * result.stderr]
    if not len(noisy):
        return result
    reserve, residue, _ = query.push_state.vectors
    doubted = int(np.count_nonzero(reserve[noisy] + residue[noisy] <= NEGLIGIBLE))
    if not doubted:
        return result
    assessment = result.assessment
    return result._replace(
        assessment=assessment._replace(
            returned=assessment.returned - doubted, error_ratio=max(assessment.error_ratio, 2.0)
        )
    )


@dataclass(frozen=True)
class WalkSampler:
    """Samples a query's residue with walks. Calling it gives a plain `Sample`."""

    options: WalkOptions
    smooth: bool = False
    # If True, the walks cost as much as the push. Otherwise the node with the most residue starts
    # about one for each of its arcs, which is as many as the index stores.
    balanced: bool = True

    def __call__(self, query: QueryState, effort: Effort) -> Sample:
        settings = self._settings(query, effort, may_sweep=False)
        plan = plan_walks(query, self.options, GROUPS, effort.round)
        return _sample_of(*self._run(query, NO_PUSH, settings, plan))

    def estimate(self, query: QueryState, limits: PushLimits, effort: Effort) -> Estimate:
        """Run a whole round: push to the limits, sample, smooth, and check the stopping rule."""
        plan = plan_walks(query, self.options, GROUPS, effort.round)
        result = self._estimate(query, limits, effort, plan)
        is_corrected = len(plan.differences.rate) > 0
        return _doubting_noise(query, result) if is_corrected else result

    def _estimate(
        self, query: QueryState, limits: PushLimits, effort: Effort, plan: WalkPlan
    ) -> Estimate:
        # Smoothing sweeps cannot make up for too few walks, so a small round gets none.
        may_sweep = self.smooth and effort.work >= SWEEP_WORK * query.pass_work
        settings = self._settings(query, effort, may_sweep)
        scratch, outcome = self._run(query, limits, settings, plan)
        if effort.k:
            result = Estimate.of(query.space.candidates(query.goal.k), outcome.assessment)
        else:
            result = assess(query, _sample_of(scratch, outcome))
        if not outcome.can_sweep:
            return result
        reserve, residue, _ = query.push_state.vectors
        estimates = GroupEstimates(
            scratch.rows,
            settings.divided,
            reserve,
            residue,
            outcome.unit,
            outcome.walk_weight,
            self.options.visits,
        )
        try:
            return smooth_by_sweeps(query, effort, estimates, result)
        finally:
            wipe(scratch.counts)

    def _settings(self, query: QueryState, effort: Effort, may_sweep: bool) -> _Settings:
        graph = query.index.graph
        return _Settings(
            work=float(effort.work),
            k=effort.k or 0,
            balanced=self.balanced,
            pulls=self.smooth and bool(effort.k),
            pulling_work=most_pulling(query, effort),
            tail_work=float(min(_TAIL_WORK * effort.work, query.pass_work / 4)),
            may_give_up=query.options.method == "auto" and bool(effort.k) and not may_sweep,
            may_sweep=may_sweep,
            directed=graph.directed,
            divided=not graph.weighted or graph.most_strength <= MOST_DIVISOR,
            known_total=0.0 if query.leaks else query.total,
            normaliser_error=query.normaliser_error,
        )

    def _run(
        self, query: QueryState, limits: PushLimits, settings: _Settings, plan: WalkPlan
    ) -> tuple[_Scratch, _Outcome]:
        """Call the round's kernel until it has finished."""
        push_state = query.push_state
        push_state.push_all_but_a_slice(limits, query.cancel)
        query.cancel.check()
        room = min(4 * settings.k + int(settings.work) // 16, query.n) if settings.k else query.n
        scratch = _scratch(query, plan, room)
        walked = NO_PROGRESS
        while True:
            pushed, totals, walked, outcome = _round(
                query.system,
                query.node_filter,
                push_state.vectors,
                push_state.progress,
                limits,
                plan,
                walked,
                settings,
                scratch,
                query.goal,
                query.space.candidates(query.goal.k),
            )
            push_state.record(pushed, totals)
            if not is_finished(walked, pushed.touched):
                check_cancel(query, scratch.counts)
            elif outcome.size > len(scratch.values):  # many nodes are tied: repeat with more room
                scratch = _scratch(query, plan, outcome.size)
                walked = NO_PROGRESS
            else:
                query.spent += settings.work
                query.index.walks.count_corrections(corrections_made(walked))
                return scratch, outcome
