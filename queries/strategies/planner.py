"""What `auto` does for an estimate of a top k.

A short push comes first, and settles the local answers. The others go to a *plan*: more pushing,
walks, forests, sweeps or the solver. Which wins turns on how fast the graph mixes, and no cheap
figure tells that. So now and then all plans race on one query, and the winner takes those like it.
"""

import math
import time
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

from indexer.cancel import Cancel
from indexer.errors import Cancelled
from indexer.fora.walks import DEFAULT_ALPHA
from queries.query_state import Estimate, QueryState
from queries.strategies import estimate, pushes, solver, sweeps
from queries.strategies.methods import resolve
from queries.strategies.sample_size import SampleSizeTuner

LONG_WALKS = 1e-3  # the α below which a few walks cost as much as a solve
SHORT_WALKS = 0.05  # the α from which endpoints are cheap enough to prove a guarantee
FORESTS_FIRST = 0.003  # the α below which forests are the likeliest to win
# Below these, adapting forests can take minutes; above, they do not pay for their memory.
_FOREST_ALPHAS = 1e-4, 0.03
_WHOLE_SHARE = 32  # a k above this share of the nodes is ranked as a whole vector
DENSE_SHARE = 64  # seeds on over this share of the nodes are never sampled
_SAMPLING_COST = 4  # the whole of a sampled query, in times the work of its last push
_STORED_SHARE = 0.6  # with more of them dropped by updates, `fora` is the quicker
_LEAST_ROUNDS = 4  # a lane that costs less than this many first rounds is not worth sampling for
_RACES, _RACE_EVERY = (2, 8, 32, 128), 256  # by the count of like queries
_PATIENCE = 1.3  # times the best time so far, for which a rival may run
_MOST_LEEWAY = 8  # times the counted work of covering the graph
_MEMORY = 0.6  # the weight that earlier races keep
_MOST_RECORDS = 256

Tuners = defaultdict[str, SampleSizeTuner]  # by plan


@dataclass
class PlanStats:
    """What is known of one sort of query."""

    queries: int = 0
    slowdowns: dict[str, float] = field(
        default_factory=dict
    )  # mean log of a plan's time over the best
    tuners: Tuners = field(default_factory=lambda: defaultdict(SampleSizeTuner))
    winner_changed: bool = False  # the last race had a new winner, which one more has to confirm

    def order(self, plans: list[str]) -> list[str]:
        return sorted(plans, key=lambda plan: self.slowdowns.get(plan, math.inf))

    def race_due(self, plans: list[str]) -> bool:
        if self.queries in _RACES or self.queries % _RACE_EVERY == 0 or self.winner_changed:
            return True
        return bool(self.slowdowns) and not self.slowdowns.keys() >= set(plans)

    def learn(self, seconds: dict[str, float]) -> None:
        plans, best = list(seconds), min(seconds.values())
        favourite = self.order(plans)[0]
        for plan, taken in seconds.items():
            lag = math.log(taken / best)
            self.slowdowns[plan] = _MEMORY * self.slowdowns.get(plan, lag) + (1 - _MEMORY) * lag
        self.winner_changed = not self.winner_changed and self.order(plans)[0] != favourite


PlanStatsByClass = dict[Hashable, PlanStats]


def plans_estimate(query: QueryState) -> bool:
    """Whether the job is one for this module. The solver takes all others."""
    k = query.trim.k
    return k is not None and k <= query.n // _WHOLE_SHARE and query.pass_work >= solver.SMALL


def _spread_plans(query: QueryState) -> list[str]:
    return ["sweeps", "solver"] if sweeps.suits(query) else ["solver"]


def _forests_suit(query: QueryState) -> bool:
    """From sources on a directed graph, they need passes over all of it."""
    usable = query.system.backward or not query.index.graph.directed
    return usable and _FOREST_ALPHAS[0] <= query.system.alpha <= _FOREST_ALPHAS[1]


def _plans(query: QueryState, stored: bool) -> list[str]:
    """Those worth a try, the likeliest first. `stored` says whether the stored walks are there."""
    alpha = query.system.alpha
    if len(query.start.nodes) > query.n // DENSE_SHARE:
        return _spread_plans(query)
    plans = ["push"]
    if alpha >= LONG_WALKS and not query.system.backward:
        plans.insert(0, "fora+" if alpha == DEFAULT_ALPHA and stored else "fora")
    if _forests_suit(query) and query.index.forests.is_warm(alpha):
        plans.insert(0 if alpha < FORESTS_FIRST else 1, "stackindex")
    return plans + _spread_plans(query)


def _spread_work(query: QueryState, plan: str) -> float:
    return sweeps.typical_work(query) if plan == "sweeps" else solver.typical_work(query) / 2


def _try(query: QueryState, plan: str, most_work: float, tuner: SampleSizeTuner) -> Estimate:
    if plan == "solver":
        return solver.estimate(query)
    if plan == "sweeps":
        return sweeps.estimate(query)
    if plan == "push":
        return pushes.estimate(query, most_work)
    if query.index.graph.weighted:
        query.push_state.rewind(query.system)  # a sampler's push has another gauge
    method = resolve(plan, query.index.graph.directed, query.system.backward)
    return estimate.estimate(query, method, most_work / _SAMPLING_COST, tuner)


def _follow(
    query: QueryState, plan: str, order: list[str], tuner: SampleSizeTuner
) -> tuple[str, Estimate]:
    """A plan that would cost more than covering the whole graph gives way to one that does."""
    spread = next(each for each in order if each in ("sweeps", "solver"))
    started, counted = time.thread_time(), _spread_work(query, spread)
    most_work = tuner.most or counted
    name, result = plan, _try(query, plan, most_work, tuner)
    if result.converged or plan == "solver":
        return name, result
    work, gave_way = query.spent + query.push_state.work, time.thread_time()
    for name in ("solver",) if plan == spread else dict.fromkeys((spread, "solver")):
        query.cancel.check()
        query.expect_fewer(result.assessment, 2 * query.pass_work)
        if (result := _try(query, name, most_work, tuner)).converged:
            break
    # Arcs cost more or less with the graph's locality, so the clock corrects the count.
    fair = work * (time.thread_time() - gave_way) / max(gave_way - started, 1e-6)
    tuner.most = min(max(fair, counted), _MOST_LEEWAY * counted)
    return name, result


class _Late(Cancelled):
    pass


class _Deadline(Cancel):
    def __init__(self, outer: Cancel, seconds: float) -> None:
        self.flag, self._outer, self._until = outer.flag, outer, time.thread_time() + seconds

    def check(self) -> None:
        self._outer.check()
        if time.thread_time() > self._until:
            raise _Late


def _race(query: QueryState, stats: PlanStats, order: list[str]) -> tuple[str, Estimate]:
    """The favourite answers. Its rivals then get a little more than the best time so far."""
    seconds: dict[str, float] = {}
    cancel, answers, work = query.cancel, [], math.inf
    for plan in order:
        best = min(seconds.values(), default=math.inf)
        seconds[plan] = 2 * _PATIENCE * best
        if plan in ("sweeps", "solver") and _spread_work(query, plan) > 4 * work:
            continue  # hopeless, and slow to stop
        query.cancel, query.spent = _Deadline(cancel, _PATIENCE * best), 0
        started = time.thread_time()
        try:
            query.restart()
            _first_push(query)
            answers.append(_follow(query, plan, order, stats.tuners[plan]))
        except _Late:
            continue
        finally:
            query.cancel = cancel
        seconds[plan] = max(time.thread_time() - started, 1e-6)
        work = min(work, query.spent + query.push_state.work)
    stats.learn(seconds)
    return answers[0]


def _first_push(query: QueryState) -> Estimate | None:
    """It goes no further than any sampler's would, so all it adds is a look or two."""
    if len(query.start.nodes) > query.n // DENSE_SHARE:
        return None
    assessment = pushes.push_until_converged(query, estimate.first_work(query))
    return (
        Estimate.of(query.space.candidates(query.goal.k), assessment)
        if assessment.error_ratio <= 1
        else None
    )


def _sort(query: QueryState) -> Hashable:
    """Queries of one sort are expected to have the same winner."""
    trim, among = query.trim, 0 if query.trim.among is None else len(query.trim.among)
    filters = trim.among_labels, trim.exclude_neighbors, round(trim.degree_power * 2)
    sizes = [size.bit_length() // 2 for size in (query.goal.k, len(query.start.nodes), among)]
    return query.system.alpha, query.system.backward, query.goal.relative_stderr, filters, *sizes


def best_estimate(query: QueryState, plan_stats: PlanStatsByClass) -> tuple[str, Estimate]:
    if result := _first_push(query):
        return "push", result
    if len(plan_stats) > _MOST_RECORDS:
        plan_stats.clear()
    stats = plan_stats.get(sort := _sort(query)) or plan_stats.setdefault(sort, PlanStats())
    stats.queries += 1
    stored = query.system.alpha == DEFAULT_ALPHA and query.index.walks.stored_share > _STORED_SHARE
    order = stats.order(_plans(query, stored))
    if (
        _forests_suit(query)
        and "stackindex" not in order
        and stats.slowdowns.get("stackindex", 0) < 0.1
    ):
        query.index.forests.want(query.system.alpha)
    if len(order) > 1 and stats.race_due(order):
        return _race(query, stats, order)
    return _follow(query, order[0], order, stats.tuners[order[0]])


def before_block(query: QueryState) -> tuple[str, Estimate] | sweeps.BlockQuery:
    """An answer, if it costs less than a lane of a block sweep. It depends on no other query."""
    order, most_work = _plans(query, True), sweeps.typical_work(query, block=True)
    if sweeps.suits(query) and most_work < _LEAST_ROUNDS * _SAMPLING_COST * estimate.first_work(
        query
    ):
        query.push_state.push(
            pushes.scaling_for(query), estimate.first_work(query) / 2, query.cancel
        )
        if query.push_state.threshold:  # or else it has reached all that it can
            return sweeps.BlockQuery.of(query)
    if result := _first_push(query):
        return "push", result
    if not sweeps.suits(query):
        return _follow(query, order[0], order, SampleSizeTuner())
    block_query = sweeps.BlockQuery.of(query)
    if (
        order[0] != "sweeps"
        and (result := _try(query, order[0], most_work, SampleSizeTuner())).converged
    ):
        return order[0], result
    return block_query
