"""Answers a batch of queries on one version and every core. Alike rankings share their sweeps."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any, cast

import orjson
from pydantic import Field

from app.http.protocol import sizes
from app.http.protocol.errors import describe_error
from app.http.protocol.formats import Fields, write_json
from app.http.routes.answering import ParsedQuery, add_to_cache, cached, digest, stamped
from app.http.state import State
from app.service import View, memory
from app.service.kinds import KINDS
from app.service.kinds.base import Context, Footprint
from app.service.kinds.fields import Body
from app.service.kinds.parallel import map_on_cores, split_for_cores
from app.service.kinds.rankings import SingleSource
from indexer.cancel import Cancel
from indexer.errors import InvalidInput, StackpprError, TooLarge
from indexer.graph.nodes import shown
from indexer.quotas import cores

Part = Sequence[tuple[int, ParsedQuery]]  # queries that run together, and their places in the batch


class Batch(Body):
    """Queries of any kinds, to be answered on one version."""

    queries: list[Any]
    min_version: int | None = Field(None, ge=0, description="Wait for this update first.")


def answer_batch(state: State, graph: str, fields: Fields, cancel: Cancel) -> Fields:
    """Answer a batch, with each result already encoded as JSON."""
    started = time.perf_counter()
    live = state.service.graph(graph)
    batch = Batch.parse(fields)
    state.settings.check("max_batch", len(batch.queries), "queries")
    items = [_parse_item(item) for item in batch.queries]

    queries = (item.query for item in items if isinstance(item, ParsedQuery))
    first_new = next((query for query in queries if live.is_new(query.projection())), None)
    turn = ExitStack()

    def work(view: View, cancel: Cancel) -> Fields:
        # The turn is for one projection, as a query's is. A whole batch would keep it for too long.
        with turn, suppress(StackpprError):  # the query meets its error again, in its own place
            if first_new:
                first_new.steered(Context(view.engine, state.settings, cancel))
        return {"results": _BatchRun(state, view, cancel).results(items), "version": view.version}

    with turn:
        if first_new and (projection := first_new.projection()):
            turn.enter_context(live.queue_for(projection, batch.min_version, cancel))
        answer = live.ask(work, batch.min_version, cancel)
    return answer | {"elapsed_ms": round((time.perf_counter() - started) * 1000, 3)}


def _parse_item(item: Any) -> ParsedQuery | Exception:
    kind = item.get("kind") if isinstance(item, dict) else None
    if not isinstance(kind, str) or kind not in KINDS:
        return InvalidInput(
            f"kind: a query in a batch is an object whose kind is one of {', '.join(KINDS)},"
            f" not {shown([kind])}"
        )
    try:
        return ParsedQuery.parse(
            kind, {name: value for name, value in item.items() if name != "kind"}
        )
    except Exception as error:
        return error


class _BatchRun:
    """Runs one batch. A query fails alone, but a lack of time or memory fails them all."""

    def __init__(self, state: State, view: View, cancel: Cancel) -> None:
        self._state = state
        self._view = view
        self._cancel = cancel
        self._reservation = memory.request.get()
        self._reserved = self._reservation.size  # bytes for all but the results
        self._results: dict[int, orjson.Fragment] = {}
        self._scores = self._bytes = 0
        self._counting = threading.Lock()

    def results(self, items: list[ParsedQuery | Exception]) -> list[orjson.Fragment]:
        """Give each item's answer or error, in order."""
        parts = self._split(items)
        for_body = self._reserved
        working = sorted(self._working_bytes(part) for part in parts)
        self._reserved += sum(working[-cores() :])
        self._reservation.resize(
            self._reserved + self._result_bytes(parts), "this batch", self._cancel
        )
        map_on_cores(self._run, parts)
        self._cancel.check()
        self._reservation.resize(for_body + self._bytes, "this batch", self._cancel)
        return [self._results[place] for place in range(len(items))]

    def _split(self, items: list[ParsedQuery | Exception]) -> list[Part]:
        """Group the queries that differ only in their seeds, and cut the groups for the cores."""
        alike: dict[object, list[tuple[int, ParsedQuery]]] = defaultdict(list)
        for place, item in enumerate(items):
            if isinstance(item, Exception):
                self._record(place, item)
            elif (item.query.min_version or 0) > self._view.version:
                rule = "min_version: a batch has one version, so set this beside its queries"
                self._record(place, InvalidInput(rule))
            elif isinstance(item.query, SingleSource):
                alike[item.kind, digest(item.fields, "source", "seeds")].append((place, item))
            else:
                alike[place].append((place, item))
        return [piece for group in alike.values() for piece in split_for_cores(group)]

    def _context(self) -> Context:
        return Context(self._view.engine, self._state.settings, self._cancel)

    def _working_bytes(self, part: Part) -> int:
        engine, query = self._view.engine, part[0][1].query
        if len(part) > 1 and isinstance(query, SingleSource):
            return engine.scratch_bytes(True) + len(part) * query.ranking_bytes(engine)
        scratch, scores, _ = query.footprint(engine)
        return sizes.expected(Footprint(scratch, scores, 0), self._context(), binary=True)

    def _result_bytes(self, parts: list[Part]) -> int:
        scores = names = 0
        for part in parts:
            need = part[0][1].query.footprint(self._view.engine)
            if need.scores:
                room = (self._state.settings.max_results - scores) // need.scores
                scores += min(len(part), room) * need.scores
                names += min(len(part), room) * need.names
        return sizes.expected(Footprint(0, scores, names), self._context(), binary=False)

    def _run(self, part: Part) -> None:
        self._cancel.check()
        started = time.perf_counter()
        state, view = self._state, self._view
        stored = {place: cached(state, view, parsed) for place, parsed in part}
        computed = iter(self._compute([parsed for place, parsed in part if not stored[place]]))
        self._cancel.check()
        seconds = (time.perf_counter() - started) / len(part)
        for place, parsed in part:
            if not isinstance(outcome := stored[place] or next(computed), Exception):
                if not stored[place]:
                    add_to_cache(state, view, parsed, outcome)
                outcome = stamped(state, view, parsed.kind, outcome, seconds)
            self._record(place, outcome)

    def _compute(self, group: list[ParsedQuery]) -> Sequence[Fields | Exception]:
        try:
            if len(group) <= 1:
                return [parsed.query.run(self._context()) for parsed in group]
            queries = [cast(SingleSource, parsed.query) for parsed in group]
            return SingleSource.run_together(queries, self._context())
        except Exception as error:
            return [error] * len(group)

    def _record(self, place: int, outcome: Fields | Exception) -> None:
        result = describe_error(outcome)[1] if isinstance(outcome, Exception) else outcome
        with self._counting:
            try:
                total = self._scores + sizes.scores(result)
                self._state.settings.check("max_results", total, "scores in the batch")
                self._scores = total
            except TooLarge as error:
                result = describe_error(error)[1]
            self._bytes += sizes.measured(result, binary=False)
            if self._reserved + self._bytes > self._reservation.size:
                self._reservation.resize(self._reserved + self._bytes, "this batch", self._cancel)
        self._results[place] = orjson.Fragment(write_json(result))
