"""The engine answers ranking queries: it picks a method, runs it, and states the accuracy.

A query asks for one of three kinds of answer:

- An *estimate* (the default) comes with standard errors. Work stops when the rule in
  `kernels/stopping_rule.py` is met. For the method `auto`, `strategies/planner.py` picks the way.
- A *guaranteed* answer (`epsilon`) is proved by walks in `strategies/fora.py`, or by the solver.
- An *exact* answer (`tolerance`) is proved by `strategies/solver.py`.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled, InvalidInput
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.graph.nodes import shown
from indexer.index import Index
from indexer.projections.projection import Projection
from queries.kernels.sweep import BLOCK_SIZE
from queries.push_cache import PushCache
from queries.query_state import WORKSPACE_BYTES, Estimate, QueryState, Workspace
from queries.request import Options, Ranking, RankingQuery, Seeds, Trim
from queries.strategies import (
    estimate,
    fora,
    planner,
    pushes,
    solver,
    sweeps,
)
from queries.strategies.methods import Method, resolve
from queries.strategies.solution_cache import GlobalRanks, NormaliserCache

T = TypeVar("T")

# A named method gives up on an estimate after the work of this many passes over the graph, but
# never before _LEAST_WORK_LIMIT. Work is counted in arcs pushed.
_ESTIMATE_PASSES = 100
_LEAST_WORK_LIMIT = 2**24
_PROOF_WORK = 2**36  # a few minutes; a guarantee that needs more is refused at once
_SOLVER_BYTES = 130  # for each node: the vectors of BiCGSTAB, its trial and its residue
_IDLE_SECONDS = 0.5  # a spare workspace is freed when it has been unused for this long
_LEAST_BLOCK = 4  # with fewer queries, a block costs more than they would alone
_WHOLE_GRAPH = Projection()


class Engine:
    """Answers ranking queries on one index, and holds the scratch memory and caches they share.

    Many threads may query it at once, so long as no update is being applied to the index.
    """

    def __init__(self, index: Index, like: "Engine | None" = None) -> None:
        """Create an engine for an index.

        `like` is an engine that served the same graph before. The new one shares its scratch memory
        and the planner's statistics.
        """
        self.index = index
        self.workspaces: list[Workspace] = like.workspaces if like else []
        self.plan_stats: planner.PlanStatsByClass = like.plan_stats if like else {}
        self._clear_caches()

    def _clear_caches(self) -> None:
        self.normalisers = NormaliserCache()
        self.pushes = PushCache()
        self._global = GlobalRanks()

    def release(self) -> None:
        """Free the scratch memory and the caches. Later queries make them again."""
        self.workspaces.clear()
        self._clear_caches()

    def shed(self, idle_seconds: float = _IDLE_SECONDS) -> None:
        """Free the workspaces that only a burst of queries needed, and keep one."""
        spaces = self.workspaces
        unused_since = time.monotonic() - idle_seconds
        with suppress(IndexError):  # queries take and return workspaces meanwhile
            while len(spaces) > 1 and spaces[0].used_at < unused_since:
                del spaces[0]

    def scratch_bytes(self, many: bool = False) -> int:
        """Estimate the most memory that one query, or one call of `from_many`, adds as it runs."""
        per_node = _SOLVER_BYTES
        if many:
            per_node += sweeps.BLOCK_BYTES
        if not self.workspaces:
            per_node += WORKSPACE_BYTES
        return per_node * self.index.graph.n

    def prepare(self, alpha: float = DEFAULT_ALPHA, cancel: Cancel = NEVER) -> None:
        """Adapt the forests to an α ahead of its queries."""
        self.index.forests.get(alpha, cancel)

    def projected(self, projection: Projection, cancel: Cancel = NEVER) -> "Engine":
        """Return the engine of a projection of this index, as of the index's current version."""
        projection = self._simplified(projection)
        if projection == _WHOLE_GRAPH:
            return self
        projected = self.index.projections.get(self.index, projection, cancel)
        if projected.engine is None:
            assert projected.index is not None
            engine = Engine(projected.index)
            engine.workspaces = self.workspaces  # the node numbers are the same
            projected.engine = engine
        return projected.engine

    def is_new(self, projection: Projection) -> bool:
        """Return whether `projected` would have to derive a projection for its first use."""
        projection = self._simplified(projection)
        return projection != _WHOLE_GRAPH and not self.index.projections.has_seen(projection)

    def _simplified(self, projection: Projection) -> Projection:
        return projection if self.index.graph.directed else projection._replace(direction="out")

    def open_query(
        self, start: Seeds, backward: bool, options: Options, trim: Trim, cancel: Cancel
    ) -> QueryState:
        """Return a new query's state, which holds a workspace during a `with` block."""
        return QueryState.of(self.index, self.workspaces, start, backward, options, trim, cancel)

    def from_seeds(
        self, seeds: Seeds, options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> Ranking:
        """Rank nodes by the probability that a walk from the seeds ends at them."""
        with self.open_query(seeds, False, options, trim, cancel) as query:
            return self._warn_of_unknown_labels(self._answer(query), trim)

    def to_target(
        self, target: int, options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> Ranking:
        """Rank nodes by the probability that a walk from them ends at the target."""
        start = Seeds(np.array([target], np.uint32), self.index.graph.strength[[target]])
        with self.open_query(start, True, options, trim, cancel) as query:
            return self._warn_of_unknown_labels(self._answer(query), trim)

    def pagerank(self, options: Options, trim: Trim, cancel: Cancel = NEVER) -> Ranking:
        """Rank nodes by global PageRank, for which every node is a seed."""
        seeds = Seeds.uniform(self.index.nodes())
        trim = replace(trim, exclude_seeds=False, exclude_neighbors=False)
        if options.method != "auto":
            return self.from_seeds(seeds, options, trim, cancel)
        with self.open_query(seeds, False, options, trim, cancel) as query:
            return self._warn_of_unknown_labels(self._solved(query, self._global.solve), trim)

    def from_many(
        self, starts: Sequence[Seeds], options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> list[Ranking]:
        """Rank from each of several sets of seeds, in blocks if there are enough of them."""
        if len(starts) < _LEAST_BLOCK:
            return [self.from_seeds(seeds, options, trim, cancel) for seeds in starts]
        return self.in_blocks(starts, options, trim, cancel)

    def in_blocks(
        self, starts: Sequence[Seeds], options: Options, trim: Trim, cancel: Cancel = NEVER
    ) -> list[Ranking]:
        """Rank from each set of seeds. No answer depends on the others, or on past queries."""
        queries = [RankingQuery(seeds, options, trim, cancel) for seeds in starts]
        rankings = []
        for outcome in self._sweep_together(queries, planner.answer_if_cheaper_than_lane):
            if isinstance(outcome, Cancelled):
                raise outcome
            rankings.append(outcome)
        return rankings

    def block_key(self, seeds: Seeds, options: Options, trim: Trim) -> Hashable | None:
        """Return a key that is equal for queries that may share a block.

        Returns None for a query that is expected to cost less alone than in a full block.
        """
        if options.method != "auto" or not options.estimates or trim.among is not None:
            return None
        stats = self.plan_stats.get(planner.query_class(seeds, False, options, trim))
        if stats is None or not planner.full_block_pays(stats):
            return None
        return options.alpha, trim.shared_part()

    def rank_block(self, queries: Sequence[RankingQuery]) -> list[Ranking | Cancelled]:
        """Answer up to BLOCK_SIZE queries of one `block_key`: together, if that is cheaper.

        A query that is cancelled gets its error in the list, and the others go on.
        """
        classes = [
            planner.query_class(seeds, False, options, trim) for seeds, options, trim, _ in queries
        ]
        known = [stats for key in classes if (stats := self.plan_stats.get(key))]
        if len(queries) == 1 or not planner.block_pays(known):
            return [_unless_cancelled(partial(self.from_seeds, *query)) for query in queries]
        if known[0].alone_is_due:
            known[0].seconds_since_alone = 0.0  # even if the query is too easy to be timed
            first = _unless_cancelled(partial(self.from_seeds, *queries[0]))
            return [first, *self.rank_block(queries[1:])]
        started = time.thread_time()
        outcomes = self._sweep_together(queries, planner.answer_if_exhausted)
        seconds = time.thread_time() - started
        for stats in {id(stats): stats for stats in known}.values():
            stats.note_block(seconds)
        return outcomes

    def _sweep_together(
        self, queries: Sequence[RankingQuery], try_alone: planner.TryAlone
    ) -> list[Ranking | Cancelled]:
        """Answer queries that agree in α and `Trim.shared_part`.

        Each first goes to `try_alone`. Those that it leaves unanswered share blocks of sweeps.
        """
        outcomes: dict[int, Ranking | Cancelled] = {}
        waiting: dict[int, sweeps.BlockQuery] = {}
        for place, query in enumerate(queries):
            outcome = _unless_cancelled(partial(self._answer_or_wait, query, try_alone))
            if isinstance(outcome, sweeps.BlockQuery):
                waiting[place] = outcome
            else:
                outcomes[place] = outcome
            if waiting and (len(waiting) == BLOCK_SIZE or place == len(queries) - 1):
                estimates = self._sweep_block(query.options, list(waiting.values()))
                for member, result in zip(waiting, estimates, strict=True):
                    finish = partial(self._finish_swept, queries[member], result)
                    outcomes[member] = _unless_cancelled(finish)
                waiting.clear()
        return [outcomes[place] for place in range(len(queries))]

    def _answer_or_wait(
        self, asked: RankingQuery, try_alone: planner.TryAlone
    ) -> Ranking | sweeps.BlockQuery:
        """Answer a query by itself, or push for it and return it ready for a block."""
        seeds, options, trim, cancel = asked
        cancel.check()
        with self.open_query(seeds, False, options, trim, cancel) as query:
            if options.method == "auto" and options.estimates and planner.plans_estimate(query):
                query.restart()
                result = try_alone(query)
                if isinstance(result, sweeps.BlockQuery):
                    return result
                ranking = _estimated(query, *result)
            else:
                ranking = self._answer(query)
        return self._warn_of_unknown_labels(ranking, trim)

    def _sweep_block(
        self, options: Options, members: list[sweeps.BlockQuery]
    ) -> Sequence[Estimate | None]:
        """Sweep for one block. Gives None for each query if all of them were cancelled."""
        first = members[0]
        cancel = _AllCancelled([member.cancel for member in members])
        try:
            with self.open_query(
                first.start, False, options, first.trim.shared_part(), cancel
            ) as shared:
                return sweeps.estimate_block(shared, members)
        except Cancelled:
            return [None] * len(members)

    def _finish_swept(self, asked: RankingQuery, result: Estimate | None) -> Ranking:
        """Turn a block's estimate into an answer. The solver takes over if it fell short."""
        seeds, options, trim, cancel = asked
        cancel.check()
        with self.open_query(seeds, False, options, trim, cancel) as query:
            if result is not None and result.converged:
                ranking = _estimated(query, "sweeps", result)
            else:
                query.restart()
                ranking = _estimated(query, "solver", solver.estimate(query))
        return self._warn_of_unknown_labels(ranking, trim)

    def _answer(self, query: QueryState) -> Ranking:
        """Run the query's method, or the solver where that method cannot give what is asked."""
        options, name = query.options, query.options.method
        if name == "auto":
            if options.estimates and planner.plans_estimate(query):
                self._start(query)
                return _estimated(query, *planner.best_estimate(query, self.plan_stats))
            name = "fora+" if _walks_can_prove(query) else "solver"
        method = resolve(name, self.index.graph.directed, query.system.backward)
        if method.sampler is not None and options.alpha < 1:  # at 1, no walk takes a step
            self._start(query)
            if ranking := _sampled(query, name, method):
                return ranking
        elif name == "push" and options.estimates and query.trim.k:
            self._start(query)
            return _estimated(query, name, pushes.estimate(query, _work_limit(query), patient=True))
        elif name == "sweeps" and options.estimates and query.trim.k and _can_sweep(query):
            self._start(query)
            pushes.push_until_converged(query, estimate.first_work(query))
            return _estimated(query, name, sweeps.estimate(query))
        ranking = self._solved(query, solver.solve)
        if method.sampler and options.alpha == 1:  # the sampler would have given just this
            ranking.method = name
        return ranking

    def _solved(self, query: QueryState, solve: solver.Solve) -> Ranking:
        """Answer by `solve`, to the bound asked for or to one that is as good as an estimate."""
        if query.options.estimates:
            query.options = solver.in_place_of_estimate(query)
            self._normalise(query)
            return solver.stand_in(query, solve)
        self._normalise(query)
        return solver.proved(query, "solver", solve)

    def _start(self, query: QueryState) -> None:
        """Make the query ready for its first push."""
        self._normalise(query)
        query.restart()

    def _normalise(self, query: QueryState) -> None:
        """Give a query to a target the sums that its scores are divided by."""
        if query.system.backward:
            tolerance = query.options.normaliser_tolerance / query.node_filter.score_per_density
            query.normalise_by(self.normalisers.get(query, tolerance))

    def _warn_of_unknown_labels(self, ranking: Ranking, trim: Trim) -> Ranking:
        if trim.among_labels or trim.exclude_labels or trim.require_labels:
            for field in ("among_labels", "exclude_labels", "require_labels"):
                _, unknown = self.index.labels.rows(getattr(trim, field) or ())
                if unknown:
                    ranking.warnings.append(f"{field}: no node has the label {shown(unknown)}")
        return ranking


class _AllCancelled(Cancel):
    """Stops the work of a block only once every query in it has been cancelled."""

    def __init__(self, cancels: Sequence[Cancel]) -> None:
        super().__init__()
        self._cancels = cancels

    def check(self) -> None:
        if all(cancel.is_cancelled() for cancel in self._cancels):
            raise Cancelled("every query of the block was cancelled")


def _unless_cancelled(work: Callable[[], T]) -> T | Cancelled:
    """Return the result of some work, or the error if it was cancelled."""
    try:
        return work()
    except Cancelled as error:
        return error


def _can_sweep(query: QueryState) -> bool:
    return sweeps.suits(query) and sweeps.fits_single_precision(query)


def _walks_can_prove(query: QueryState) -> bool:
    """Tell whether `auto` should try walks, before the solver, to prove `epsilon`."""
    options = query.options
    if not options.epsilon or options.needs_solver or query.system.backward:
        return False
    if planner.has_dense_seeds(query):
        return False
    return query.pass_work >= solver.SMALL and options.alpha >= planner.SHORT_WALKS


def _work_limit(query: QueryState) -> float:
    return max(_ESTIMATE_PASSES * query.pass_work, _LEAST_WORK_LIMIT)


def _sampled(query: QueryState, name: str, method: Method) -> Ranking | None:
    """Answer by a method that samples. Return None if `auto` finds that solving is quicker."""
    options = query.options
    automatic = options.method == "auto"
    if options.estimates:
        return _estimated(query, name, estimate.estimate(query, method, _work_limit(query)))
    if options.tolerance or not method.independent or options.needs_solver:
        return solver.proved(query, name, solver.starting_from(estimate.as_guess(query, method)))
    most_work = solver.typical_work(query) if automatic else _PROOF_WORK
    ranking = fora.guaranteed(query, name, method, most_work)
    if ranking is None and not automatic:
        raise InvalidInput(
            f"method {name!r} would need too many walks for this epsilon and delta; "
            "raise them, or use method 'auto'"
        )
    return ranking


def _estimated(query: QueryState, name: str, result: Estimate) -> Ranking:
    """Turn the estimate of the method `name` into an answer."""
    nodes, scores, stderr, assessment = result
    accuracy = {
        "kind": "estimate",
        "relative_stderr": assessment.relative_stderr,
        "best_omitted": assessment.best_omitted,
    }
    warnings = query.accuracy_warnings(name, assessment, scores)
    return Ranking(nodes, scores, stderr, name, accuracy, warnings)
