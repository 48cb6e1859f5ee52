"""Lets rankings that are waiting in the queue share a block of sweeps.

The ranking at the head of the queue leads. Once it has pinned a version, it takes from the queue
those that the engine can rank with it, and answers them too. It never waits for others to arrive.
Each keeps its own seeds, accuracy, memory reservation, errors and cancel.
"""

import time
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple, cast

from starlette.responses import Response

from app.http.executors.bounded import Task
from app.http.executors.queries import QueryCancel, Runner
from app.http.protocol import sizes
from app.http.protocol.formats import Fields
from app.http.routes.answering import QueryWork, add_to_cache, cached, stamped
from app.service import View, memory
from app.service.kinds.base import Context
from app.service.kinds.rankings import SingleSource
from indexer.cancel import Cancel
from indexer.errors import Cancelled, StackpprError
from queries.kernels.sweep import BLOCK_SIZE
from queries.request import Ranking, RankingQuery

_LOOKAHEAD = 4 * BLOCK_SIZE  # tasks at the head of the queue that a block may be filled from
_LARGEST_BODY = 2**21  # bytes; parsing a larger one would hold up the rest of its block


class _Prepared(NamedTuple):
    """A ranking whose ids have been looked up in the block's version."""

    context: Context
    query: RankingQuery


class RankingWork(QueryWork):
    """The work for a ranking from seeds, which may lead a block or join another's."""

    _block_key: Hashable | None = None  # as it was when last prepared; None for no sharing
    _prepared_before = False
    _outcome: Fields | StackpprError | None = None  # set by the block that it was in

    def __call__(self, cancel: Cancel) -> Response:
        """Answer this query, unless its block has, and any waiting ones that can join it."""
        if self._outcome is None:
            runner = cancel.runner if isinstance(cancel, QueryCancel) else None
            # List the candidates before pinning. The pinned version then has every update that
            # was acknowledged before any of them arrived.
            if not (runner and (waiting := runner.waiting(_LOOKAHEAD))):
                return super().__call__(cancel)
            self._lead(runner, waiting, cancel)
        outcome, self._outcome = self._outcome, None
        if isinstance(outcome, StackpprError):
            raise outcome
        assert outcome is not None
        return self._respond(outcome, cancel)

    @property
    def _query(self) -> SingleSource:
        return cast(SingleSource, self._parse().query)

    def _lead(self, runner: Runner, waiting: list[Task], cancel: Cancel) -> None:
        """Set this query's outcome, and answer those of `waiting` that join it."""
        joined: dict[Task, _Prepared | None] = {}  # None for one whose outcome is already known
        try:
            self._ask(
                partial(self._run_block, runner=runner, waiting=waiting, joined=joined), cancel
            )
        except BaseException:
            for task in joined:  # the failure may be this query's alone
                _work_of(task)._outcome = None
            runner.put_back(list(joined))
            raise
        for task in joined:
            runner.answer(task)

    def _run_block(
        self,
        view: View,
        cancel: Cancel,
        runner: Runner,
        waiting: list[Task],
        joined: dict[Task, _Prepared | None],
    ) -> None:
        started = time.perf_counter()
        if self._answer_from_cache(view):
            return
        context = self._steered(view, cancel)
        self._reserve(context)
        own = self._prepare(context)
        engine = own.context.engine
        with memory.Reservation() as scratch:
            if self._block_key is not None and scratch.try_grow(engine.scratch_bytes(many=True)):
                self._gather(view, runner, waiting, joined)
            others = {task: prepared for task, prepared in joined.items() if prepared}
            if others:
                ours, *theirs = engine.rank_block([each.query for each in (own, *others.values())])
            else:
                ours, theirs = engine.from_seeds(*own.query), []
        seconds = time.perf_counter() - started
        self._conclude(view, own, ours, seconds)
        for (task, prepared), ranking in zip(others.items(), theirs, strict=True):
            task.context.run(_work_of(task)._conclude, view, prepared, ranking, seconds)

    def _gather(
        self, view: View, runner: Runner, waiting: list[Task], joined: dict[Task, _Prepared | None]
    ) -> None:
        """Take from the queue the tasks that join this query's block, until that is full."""
        room, declined = BLOCK_SIZE - 1, []
        try:
            for task in waiting:
                work = task.work
                if not (isinstance(work, RankingWork) and work._may_join(self, view)):
                    continue
                if not room or not runner.take(task):
                    continue
                joined[task] = None  # so that a failure here puts it back
                if prepared := task.context.run(work._join, self, view, task.cancel):
                    joined[task] = prepared
                    room -= 1
                elif work._outcome is None:
                    del joined[task]
                    declined.append(task)
        finally:
            runner.put_back(declined)

    def _may_join(self, leader: "RankingWork", view: View) -> bool:
        """Return whether this query may join the leader's block, without parsing its body."""
        if self._graph != leader._graph or self._codec.body_bytes > _LARGEST_BODY:
            return False
        if self._prepared_before and self._block_key != leader._block_key:
            return False
        if self._parsed is None:
            return True
        query = self._query
        return (
            query.min_version or 0
        ) <= view.version and query.projection() == leader._query.projection()

    def _join(self, leader: "RankingWork", view: View, cancel: Cancel) -> _Prepared | None:
        """Prepare this query for the leader's block.

        Returns None if it has to run alone, or if a cached answer or an error is already its
        outcome.
        """
        try:
            cancel.check()
            query = self._query
            if not self._may_join(leader, view) or self._answer_from_cache(view):
                return None
            context = self._steered(view, cancel)  # the leader has already made the projection
            # The block has the scratch memory. A query that would have to wait for more goes alone.
            footprint = query.footprint(context.engine)
            own_scratch = footprint.scratch - context.engine.scratch_bytes(many=False)
            size = sizes.expected(
                footprint._replace(scratch=own_scratch), context, self._codec.binary
            )
            missing = self._reserved_for_body + size - self._reservation.size
            if missing > 0 and not self._reservation.try_grow(missing):
                return None
            prepared = self._prepare(context)
        except StackpprError as error:
            self._outcome = error.with_traceback(None)  # its frames would hold the whole block
            return None
        return prepared if self._block_key == leader._block_key else None

    def _answer_from_cache(self, view: View) -> bool:
        started = time.perf_counter()
        if (answer := cached(self._state, view, self._parse())) is not None:
            seconds = time.perf_counter() - started
            self._outcome = stamped(self._state, view, self._kind, answer, seconds)
        return answer is not None

    def _prepare(self, context: Context) -> _Prepared:
        query = self._query
        options = query.options()
        seeds, trim = query.distribution(context), query.trim(context)
        self._block_key = context.engine.block_key(seeds, options, trim)
        self._prepared_before = True
        return _Prepared(context, RankingQuery(seeds, options, trim, context.cancel))

    def _conclude(
        self, view: View, prepared: _Prepared, ranking: Ranking | Cancelled, seconds: float
    ) -> None:
        """Turn the engine's ranking into this query's outcome, while the version is pinned."""
        if isinstance(ranking, Cancelled):
            self._outcome = ranking
            return
        try:
            prepared.context.cancel.check()  # a ranking that was cut short must not be cached
            answer = self._query.answer_with(prepared.context, ranking)
        except StackpprError as error:
            self._outcome = error.with_traceback(None)
        else:
            add_to_cache(self._state, view, self._parse(), answer)
            self._outcome = stamped(self._state, view, self._kind, answer, seconds)


def _work_of(task: Task) -> RankingWork:
    return cast(RankingWork, task.work)
