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
from queries.query_state import Estimate, Job
from queries.strategies import estimate, pushes, solver, sweeps
from queries.strategies.methods import resolve
from queries.strategies.sample_size import Pace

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

Paces = defaultdict[str, Pace]  # by plan


@dataclass
class Record:
    """What is known of one sort of query."""

    queries: int = 0
    lags: dict[str, float] = field(default_factory=dict)  # mean log of a plan's time over the best
    paces: Paces = field(default_factory=lambda: defaultdict(Pace))
    upset: bool = False  # the last race had a new winner, which one more has to confirm

    def order(self, plans: list[str]) -> list[str]:
        return sorted(plans, key=lambda plan: self.lags.get(plan, math.inf))

    def race_due(self, plans: list[str]) -> bool:
        if self.queries in _RACES or self.queries % _RACE_EVERY == 0 or self.upset:
            return True
        return bool(self.lags) and not self.lags.keys() >= set(plans)

    def learn(self, seconds: dict[str, float]) -> None:
        plans, best = list(seconds), min(seconds.values())
        favourite = self.order(plans)[0]
        for plan, taken in seconds.items():
            lag = math.log(taken / best)
            self.lags[plan] = _MEMORY * self.lags.get(plan, lag) + (1 - _MEMORY) * lag
        self.upset = not self.upset and self.order(plans)[0] != favourite


Records = dict[Hashable, Record]


def plans_estimate(job: Job) -> bool:
    """Whether the job is one for this module. The solver takes all others."""
    k = job.trim.k
    return k is not None and k <= job.n // _WHOLE_SHARE and job.sweep >= solver.SMALL


def _spread_plans(job: Job) -> list[str]:
    return ["sweeps", "solver"] if sweeps.suits(job) else ["solver"]


def _forests_suit(job: Job) -> bool:
    """From sources on a directed graph, they need passes over all of it."""
    usable = job.system.backward or not job.index.graph.directed
    return usable and _FOREST_ALPHAS[0] <= job.system.alpha <= _FOREST_ALPHAS[1]


def _plans(job: Job, stored: bool) -> list[str]:
    """Those worth a try, the likeliest first. `stored` says whether the stored walks are there."""
    alpha = job.system.alpha
    if len(job.start.nodes) > job.n // DENSE_SHARE:
        return _spread_plans(job)
    plans = ["push"]
    if alpha >= LONG_WALKS and not job.system.backward:
        plans.insert(0, "fora+" if alpha == DEFAULT_ALPHA and stored else "fora")
    if _forests_suit(job) and job.index.forests.is_warm(alpha):
        plans.insert(0 if alpha < FORESTS_FIRST else 1, "stackindex")
    return plans + _spread_plans(job)


def _spread_work(job: Job, plan: str) -> float:
    return sweeps.typical_work(job) if plan == "sweeps" else solver.typical_work(job) / 2


def _try(job: Job, plan: str, most_work: float, pace: Pace) -> Estimate:
    if plan == "solver":
        return solver.estimate(job)
    if plan == "sweeps":
        return sweeps.estimate(job)
    if plan == "push":
        return pushes.estimate(job, most_work)
    if job.index.graph.weighted:
        job.front.rewind(job.system)  # a sampler's push has another gauge
    method = resolve(plan, job.index.graph.directed, job.system.backward)
    return estimate.estimate(job, method, most_work / _SAMPLING_COST, pace)


def _follow(job: Job, plan: str, order: list[str], pace: Pace) -> tuple[str, Estimate]:
    """A plan that would cost more than covering the whole graph gives way to one that does."""
    spread = next(each for each in order if each in ("sweeps", "solver"))
    started, counted = time.thread_time(), _spread_work(job, spread)
    most_work = pace.most or counted
    name, result = plan, _try(job, plan, most_work, pace)
    if result.settled or plan == "solver":
        return name, result
    work, gave_way = job.spent + job.front.work, time.thread_time()
    for name in ("solver",) if plan == spread else dict.fromkeys((spread, "solver")):
        job.cancel.check()
        job.expect_fewer(result.verdict, 2 * job.sweep)
        if (result := _try(job, name, most_work, pace)).settled:
            break
    # Arcs cost more or less with the graph's locality, so the clock corrects the count.
    fair = work * (time.thread_time() - gave_way) / max(gave_way - started, 1e-6)
    pace.most = min(max(fair, counted), _MOST_LEEWAY * counted)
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


def _race(job: Job, record: Record, order: list[str]) -> tuple[str, Estimate]:
    """The favourite answers. Its rivals then get a little more than the best time so far."""
    seconds: dict[str, float] = {}
    cancel, answers, work = job.cancel, [], math.inf
    for plan in order:
        best = min(seconds.values(), default=math.inf)
        seconds[plan] = 2 * _PATIENCE * best
        if plan in ("sweeps", "solver") and _spread_work(job, plan) > 4 * work:
            continue  # hopeless, and slow to stop
        job.cancel, job.spent = _Deadline(cancel, _PATIENCE * best), 0
        started = time.thread_time()
        try:
            job.restart()
            _first_push(job)
            answers.append(_follow(job, plan, order, record.paces[plan]))
        except _Late:
            continue
        finally:
            job.cancel = cancel
        seconds[plan] = max(time.thread_time() - started, 1e-6)
        work = min(work, job.spent + job.front.work)
    record.learn(seconds)
    return answers[0]


def _first_push(job: Job) -> Estimate | None:
    """It goes no further than any sampler's would, so all it adds is a look or two."""
    if len(job.start.nodes) > job.n // DENSE_SHARE:
        return None
    verdict = pushes.settle(job, estimate.first_work(job))
    return Estimate.of(job.space.bars(job.ask.k), verdict) if verdict.shortfall <= 1 else None


def _sort(job: Job) -> Hashable:
    """Queries of one sort are expected to have the same winner."""
    trim, among = job.trim, 0 if job.trim.among is None else len(job.trim.among)
    filters = trim.among_labels, trim.exclude_neighbors, round(trim.degree_power * 2)
    sizes = [size.bit_length() // 2 for size in (job.ask.k, len(job.start.nodes), among)]
    return job.system.alpha, job.system.backward, job.ask.goal, filters, *sizes


def best_estimate(job: Job, records: Records) -> tuple[str, Estimate]:
    if result := _first_push(job):
        return "push", result
    if len(records) > _MOST_RECORDS:
        records.clear()
    record = records.get(sort := _sort(job)) or records.setdefault(sort, Record())
    record.queries += 1
    stored = job.system.alpha == DEFAULT_ALPHA and job.index.walks.stored_share > _STORED_SHARE
    order = record.order(_plans(job, stored))
    if _forests_suit(job) and "stackindex" not in order and record.lags.get("stackindex", 0) < 0.1:
        job.index.forests.want(job.system.alpha)
    if len(order) > 1 and record.race_due(order):
        return _race(job, record, order)
    return _follow(job, order[0], order, record.paces[order[0]])


def before_block(job: Job) -> tuple[str, Estimate] | sweeps.Lane:
    """An answer, if it costs less than a lane of a block sweep. It depends on no other query."""
    order, most_work = _plans(job, True), sweeps.typical_work(job, block=True)
    if sweeps.suits(job) and most_work < _LEAST_ROUNDS * _SAMPLING_COST * estimate.first_work(job):
        job.front.push(pushes.gauge(job), estimate.first_work(job) / 2, job.cancel)
        if job.front.threshold:  # or else it has reached all that it can
            return sweeps.Lane.of(job)
    if result := _first_push(job):
        return "push", result
    if not sweeps.suits(job):
        return _follow(job, order[0], order, Pace())
    lane = sweeps.Lane.of(job)
    if order[0] != "sweeps" and (result := _try(job, order[0], most_work, Pace())).settled:
        return order[0], result
    return lane
