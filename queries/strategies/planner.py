"""The planner decides how the method `auto` estimates a top k.

A short push comes first, which is enough for answers that stay near the seeds. Other queries go to
a *plan*: more pushing, walks, forests, sweeps or the solver. The first three are *local*: their
cost depends on the query. The last two are *global*: they pass over the whole graph.

Which plan is fastest depends on how fast walks mix, and no cheap statistic tells that. So now and
then the planner *races* the favourite plan against one rival on the same query, and later queries
of the same class take the winner. The rival runs after the favourite has answered, and is stopped
at its first check for cancellation once it has had as much time. So a raced query takes about twice
as long.
"""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from indexer.cancel import Cancel
from indexer.errors import Cancelled
from indexer.fora.walks import DEFAULT_ALPHA
from queries.kernels.sweep import BLOCK_SIZE
from queries.query_state import Estimate, QueryState
from queries.request import Options, Seeds, Trim
from queries.strategies import estimate, pushes, solver, sweeps
from queries.strategies.methods import resolve
from queries.strategies.sample_size import SampleSizeTuner

LONG_WALKS = 1e-3  # the α below which a few walks cost as much as a solve
SHORT_WALKS = 0.05  # the α from which endpoints are cheap enough to prove a guarantee
FORESTS_FIRST = 0.003  # the α below which forests are the likeliest to win
# Forests are tried between these α. Below, adapting them can take minutes; above, they do not pay
# for their memory.
_FOREST_ALPHAS = 1e-4, 0.03
_WHOLE_SHARE = 32  # a k above 1/32 of the nodes is ranked as a whole vector
_DENSE_SHARE = 64  # seeds on over 1/64 of the nodes are never sampled
_SAMPLING_COST = 4  # the cost of a whole sampled query, as a multiple of its last push's work
_LEAST_ROUNDS = 4  # sampling is not tried if a place in a block costs fewer first rounds than this
# A round of races, one for each rival, begins at these queries of a class, and then at every 256th.
_RACES, _RACE_EVERY = (2, 8, 32, 128), 256
_LOST = 1.5  # a rival that is stopped is charged this many times the favourite's time
# Until a block has been timed, its work is taken at this speed, which is that of a fast core.
_SECONDS_PER_WORK = 4e-9
_BLOCK_GAIN = 1.25  # a block must promise to be this much faster, since all its queries wait for it
# A block, or a query alone, is timed again once the other way has taken this many times as long.
_BLOCK_RETRY, _ALONE_RETRY = 100, 50
# Until a global plan has been timed, a local one gets at most this share of a pass over the graph.
# On a DAG, or where walks mix fast, a whole solve costs only a few times that.
_FIRST_SHARE = 0.5
_MOST_LEEWAY = 8  # a local plan never gets more than this many times a global plan's counted work
_MEMORY = 0.6  # the weight of earlier races in their moving average
_RECENT = 16  # the latest queries alone, from which a class's time is estimated
_OUTLIER = 3  # a query that takes over this many times its class's usual is not typical of it
_MOST_CLASSES = 256
_GLOBAL_PLANS = "sweeps", "solver"

Tuners = defaultdict[str, SampleSizeTuner]  # by plan
# Answers a query, with the name of its plan, or leaves it to a block.
TryAlone = Callable[[QueryState], tuple[str, Estimate] | sweeps.BlockQuery]


@dataclass
class PlanStats:
    """Holds what the planner has measured of one class of queries."""

    queries: int = 0
    # For each plan, a moving average of log(its time / the best time).
    slowdowns: dict[str, float] = field(default_factory=dict)
    rivals_due: set[str] = field(default_factory=set)  # those still to race in this round
    tuners: Tuners = field(default_factory=lambda: defaultdict(SampleSizeTuner))
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=_RECENT))  # CPU times alone
    # The expected CPU time for one query alone, and for a whole block of them.
    seconds: float = 0.0
    block_seconds: float = math.inf
    seconds_since_block: float = 0.0  # the total of queries alone
    seconds_since_alone: float = 0.0  # the total of blocks

    def order(self, plans: list[str]) -> list[str]:
        """Sort plans, fastest first. Those that were never raced come last, in the order given."""
        return sorted(plans, key=lambda plan: self.slowdowns.get(plan, math.inf))

    @property
    def round_begins(self) -> bool:
        """Tell whether the schedule has a round of races begin at the latest query."""
        return self.queries in _RACES or self.queries % _RACE_EVERY == 0

    def next_rival(self, order: list[str], now: bool = True) -> str | None:
        """Return the plan to race against the favourite, `order[0]`, on this query, if any.

        If `now` is False, no rival is returned, and those that are due wait for a later query.
        """
        if self.round_begins:
            self.rivals_due = set(order[1:])
        for plan in order[1:]:
            is_new = plan not in self.slowdowns and bool(self.slowdowns)
            if now and (plan in self.rivals_due or is_new):
                self.rivals_due.discard(plan)
                return plan
        return None

    def note_race(self, favourite: str, rival: str, ratio: float) -> None:
        """Note that a rival took `ratio` times as long as the favourite."""
        slowdown = math.log(ratio)
        self.slowdowns.setdefault(favourite, 0.0)
        earlier = self.slowdowns.get(rival, slowdown)
        average = _MEMORY * earlier + (1 - _MEMORY) * slowdown
        self.slowdowns[rival] = average
        if average < 0:
            slowdowns = self.slowdowns.copy()  # another thread may be adding a plan
            self.slowdowns = {plan: each - average for plan, each in slowdowns.items()}
        if ratio < 1:  # race the two again, since one query may have been a lucky one
            self.rivals_due.add(favourite if average < 0 else rival)

    def note_query(self, seconds: float) -> None:
        """Note the time that a query took alone. One slow query does not make its class slow."""
        self.recent.append(seconds)
        times = sorted(self.recent)
        most = _OUTLIER * times[(len(times) - 1) // 2]
        self.seconds = sum([each if each < most else most for each in times]) / len(times)
        self.seconds_since_block += seconds
        self.seconds_since_alone = 0.0

    def note_block(self, seconds: float) -> None:
        """Note the time of a block in which queries of this class took part."""
        self.block_seconds += (1 - _MEMORY) * (seconds - self.block_seconds)
        self.seconds_since_block = 0.0
        self.seconds_since_alone += seconds

    @property
    def alone_is_due(self) -> bool:
        """Tell whether a query should stay out of its block, to check that blocks still pay."""
        return self.seconds_since_alone > _ALONE_RETRY * self.seconds

    @property
    def block_is_due(self) -> bool:
        """Tell whether it is time to try a block again for this class.

        If so, `best_estimate` lowers `block_seconds` to what a block would take on a fast core.
        """
        if len(self.recent) < _RECENT:  # the first queries also pay for loading and for memory
            return False
        retry_after = _BLOCK_RETRY * self.block_seconds if self.block_seconds < math.inf else 0
        return self.round_begins and self.seconds_since_block >= retry_after


PlanStatsByClass = dict[Hashable, PlanStats]


def block_pays(members: list[PlanStats]) -> bool:
    """Tell whether queries of these classes are expected to cost less in a block than alone."""
    block_seconds = max((stats.block_seconds for stats in members), default=math.inf)
    return sum(stats.seconds for stats in members) > _BLOCK_GAIN * block_seconds


def full_block_pays(stats: PlanStats) -> bool:
    """Tell whether a full block of queries of one class should beat running each alone."""
    return BLOCK_SIZE * stats.seconds > _BLOCK_GAIN * stats.block_seconds


def plans_estimate(query: QueryState) -> bool:
    """Tell whether the planner takes this query. Long lists and tiny graphs go to the solver."""
    k = query.trim.k
    return k is not None and k <= query.n // _WHOLE_SHARE and query.pass_work >= solver.SMALL


def has_dense_seeds(query: QueryState) -> bool:
    """Tell whether the query has so many seeds that only global plans can pay."""
    return len(query.start.nodes) > query.n // _DENSE_SHARE


def _global_plans(query: QueryState) -> list[str]:
    return ["sweeps", "solver"] if sweeps.suits(query) else ["solver"]


def _forests_suit(query: QueryState) -> bool:
    """Tell whether forests could win. From sources on a directed graph, they are not local."""
    usable = query.system.backward or not query.index.graph.directed
    return usable and _FOREST_ALPHAS[0] <= query.system.alpha <= _FOREST_ALPHAS[1]


def _plans(query: QueryState, stored: bool) -> list[str]:
    """List the plans worth a try, the likeliest first. `stored` says if stored walks exist."""
    alpha = query.system.alpha
    if has_dense_seeds(query):
        return _global_plans(query)
    plans = ["push"]
    if alpha >= LONG_WALKS and not query.system.backward:
        plans.insert(0, "fora+" if alpha == DEFAULT_ALPHA and stored else "fora")
    if _forests_suit(query) and query.index.forests.is_warm(alpha):
        plans.insert(0 if alpha < FORESTS_FIRST else 1, "stackindex")
    return plans + _global_plans(query)


def _global_work(query: QueryState, plan: str) -> float:
    """Estimate the work of a global plan, in arcs pushed."""
    return sweeps.typical_work(query) if plan == "sweeps" else solver.typical_work(query) / 2


def _run(query: QueryState, plan: str, most_work: float, tuner: SampleSizeTuner) -> Estimate:
    """Run one plan, going on from the query's push. A local plan stops at about `most_work`."""
    if plan == "solver":
        return solver.estimate(query)
    if plan == "sweeps":
        return sweeps.estimate(query)
    if plan == "push":
        return pushes.estimate(query, most_work)
    method = resolve(plan, query.index.graph.directed, query.system.backward)
    if query.index.graph.weighted and method.push != pushes.scaling_for(query):
        query.push_state.rewind(query.system)  # the threshold so far is on another scale
    return estimate.estimate(query, method, most_work / _SAMPLING_COST, tuner)


def _run_with_fallback(
    query: QueryState, plan: str, order: list[str], tuner: SampleSizeTuner
) -> tuple[str, Estimate]:
    """Run a plan, and return the name of the plan that answered, with its estimate.

    A local plan that would cost more than the best global plan gives way to that one. The solver
    is the last resort.
    """
    fallback = next(each for each in order if each in _GLOBAL_PLANS)
    counted_work = _global_work(query, fallback)
    least_work = min(counted_work, _FIRST_SHARE * query.pass_work)
    most_work = tuner.most or least_work
    started = time.thread_time()
    result = _run(query, plan, most_work, tuner)
    if result.converged or plan == "solver":
        return plan, result

    work = query.spent + query.push_state.work
    gave_way = time.thread_time()
    for name in ["solver"] if fallback in (plan, "solver") else [fallback, "solver"]:
        query.cancel.check()
        query.expect_fewer(result.assessment, 2 * query.pass_work)
        result = _run(query, name, most_work, tuner)
        if result.converged:
            break
    # An arc costs more or less with the graph's locality, so the clock corrects the count: this is
    # the work that the plan could have done in the time that the fallback took.
    equal_work = work * (time.thread_time() - gave_way) / max(gave_way - started, 1e-6)
    tuner.most = min(max(equal_work, least_work), _MOST_LEEWAY * counted_work)
    return name, result


class _DeadlinePassed(Cancelled):
    """Stops a plan that has lost its race."""


class _Deadline(Cancel):
    """Adds a limit on this thread's CPU time to a query's own cancellation."""

    def __init__(self, outer: Cancel, seconds: float) -> None:
        self.flag = outer.flag
        self._outer = outer
        self._until = time.thread_time() + seconds

    def check(self) -> None:
        self._outer.check()
        if time.thread_time() > self._until:
            raise _DeadlinePassed


def _race(query: QueryState, stats: PlanStats, favourite: str, rival: str, seconds: float) -> None:
    """Run a rival on a query that the favourite has answered in `seconds`, and note who won."""
    ratio = _LOST
    work = query.spent + query.push_state.work
    # A global plan that counts far more work cannot win, and would be slow to stop.
    if rival not in _GLOBAL_PLANS or _global_work(query, rival) <= 4 * work:
        # The solver may have taken as long as an exact answer does, so its rivals get less time.
        allowed = seconds / 2 if favourite == "solver" else seconds
        cancel = query.cancel
        query.cancel = _Deadline(cancel, allowed)
        query.spent = 0
        started = time.thread_time()
        try:
            query.restart()
            _first_push(query)
            # The deadline is seen only between rounds, so the push's speed turns it into work.
            most_work = allowed * query.push_state.work / max(time.thread_time() - started, 1e-6)
            tuner = stats.tuners[rival]
            if _run(query, rival, most_work, tuner).converged:
                ratio = max(time.thread_time() - started, 1e-6) / seconds
                tuner.most = max(tuner.most, most_work)
        except _DeadlinePassed:
            pass
        finally:
            query.cancel = cancel
    stats.note_race(favourite, rival, ratio)


def _first_push(query: QueryState) -> Estimate | None:
    """Push a little, and return the estimate if that was enough.

    Any sampler would push at least as far, so this costs only a check or two of the stopping rule.
    """
    if has_dense_seeds(query):
        return None
    assessment = pushes.push_until_converged(query, estimate.first_work(query), hasty=True)
    if assessment.error_ratio > 1:
        return None
    return Estimate.of(query.space.candidates(query.goal.k), assessment)


def query_class(seeds: Seeds, backward: bool, options: Options, trim: Trim) -> Hashable:
    """Return a key that is equal for queries on which the same plan is likely to win."""
    among = 0 if trim.among is None else len(trim.among)
    labels = trim.among_labels, trim.require_labels
    filters = labels, trim.exclude_neighbors, round(trim.degree_power * 2)
    # Sizes count as alike within a factor of about four.
    sizes = [size.bit_length() // 2 for size in (trim.k or 0, len(seeds.nodes), among)]
    return options.alpha, backward, options.stderr_goal, filters, *sizes


def best_estimate(query: QueryState, plan_stats: PlanStatsByClass) -> tuple[str, Estimate]:
    """Estimate the query's top k, and return the name of the plan that did, with the estimate."""
    started = time.thread_time()
    if result := _first_push(query):
        return "push", result
    if len(plan_stats) > _MOST_CLASSES:
        plan_stats.clear()
    key = query_class(query.start, query.system.backward, query.options, query.trim)
    stats = plan_stats.get(key) or plan_stats.setdefault(key, PlanStats())
    stats.queries += 1
    if stats.block_is_due and sweeps.suits(query):
        block_work = BLOCK_SIZE * sweeps.typical_work(query, block=True)
        stats.block_seconds = min(stats.block_seconds, block_work * _SECONDS_PER_WORK)
    stored = query.system.alpha == DEFAULT_ALPHA and query.index.walks.has_table()
    order = stats.order(_plans(query, stored))
    if "stackindex" not in order and _forests_suit(query):
        has_lost = stats.slowdowns.get("stackindex", 0) >= 0.1
        if not has_lost:  # have the forests adapted in the background, for a later race
            query.index.forests.want(query.system.alpha)
    answer = _run_with_fallback(query, order[0], order, stats.tuners[order[0]])
    seconds = max(time.thread_time() - started, 1e-6)
    stats.note_query(seconds)
    # A query whose plan gave way has already taken up to twice as long, so it is not raced as well.
    # If the plan that answered was still due to race, this counts as a race that it won. But one
    # hard query says nothing about a class whose other queries take far less time.
    gave_way = answer[0] != order[0]
    was_due = answer[0] in stats.rivals_due or answer[0] not in stats.slowdowns
    if gave_way and was_due and seconds <= _OUTLIER * stats.seconds:
        stats.note_race(order[0], answer[0], 1 / _LOST)
    if rival := stats.next_rival(order, now=not gave_way):
        _race(query, stats, order[0], rival, seconds)
    return answer


def answer_if_exhausted(query: QueryState) -> tuple[str, Estimate] | sweeps.BlockQuery:
    """Push a little, and leave the query to a block unless that has spread all of its residue."""
    if not has_dense_seeds(query):
        work = estimate.first_work(query) / 2
        query.push_state.push(pushes.scaling_for(query), work, query.cancel)
    if query.push_state.threshold == 0 and (result := _first_push(query)):
        return "push", result
    return sweeps.BlockQuery.of(query)


def answer_if_cheaper_than_lane(query: QueryState) -> tuple[str, Estimate] | sweeps.BlockQuery:
    """Answer a query if that takes less work than a lane of a block, or else leave it to a block.

    This neither reads nor changes the planner's statistics, so past queries do not affect it.
    """
    order = _plans(query, True)
    lane_work = sweeps.typical_work(query, block=True)
    least_sampling = _LEAST_ROUNDS * _SAMPLING_COST * estimate.first_work(query)
    if sweeps.suits(query) and lane_work < least_sampling:
        return answer_if_exhausted(query)
    if result := _first_push(query):
        return "push", result
    if not sweeps.suits(query):
        tuner = SampleSizeTuner(most=_global_work(query, "solver"))
        return _run_with_fallback(query, order[0], order, tuner)
    waiting = sweeps.BlockQuery.of(query)
    if order[0] != "sweeps":
        result = _run(query, order[0], lane_work, SampleSizeTuner())
        if result.converged:
            return order[0], result
    return waiting
