"""The path from a query's body to its response: its version, memory, cache and metrics."""

import hashlib
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple, TypeVar

import numpy as np
from starlette.responses import Response

from app.http.protocol import sizes
from app.http.protocol.formats import Fields, read_npz, write_json, write_npz
from app.http.state import State
from app.service import View, memory
from app.service.kinds import KINDS
from app.service.kinds.base import FEW_IDS, Context, Query
from indexer.cancel import Cancel

T = TypeVar("T")
_MOST_CACHED = 50_000  # scores; the cache would refuse more, so they are not packed for it


class ParsedQuery(NamedTuple):
    """A query, with the fields that it was parsed from."""

    kind: str
    query: Query
    fields: Fields

    @classmethod
    def parse(cls, kind: str, fields: Fields) -> "ParsedQuery":
        """Check the fields as those of a query of this kind."""
        return cls(kind, KINDS[kind].parse(fields), fields)


class Codec(NamedTuple):
    """How one request's body is read, and how its answer is written."""

    body_bytes: int
    decode: Callable[[], Fields]
    encode: Callable[[Fields], Response]
    binary: bool


class QueryWork:
    """The executor's work for one query. Make it and call it in the context of its request."""

    def __init__(self, state: State, graph: str, kind: str, codec: Codec) -> None:
        self._state = state
        self._graph = graph
        self._kind = kind
        self._codec = codec
        self._reservation = memory.request.get()
        self._reserved_for_body = 0
        self._parsed: ParsedQuery | None = None
        self._turn: ExitStack | None = None  # holds `queue_for` until the projection is derived

    def __call__(self, cancel: Cancel) -> Response:
        """Parse the query, answer it on one version, and encode the answer."""
        return self._respond(self._ask(self._answer, cancel), cancel)

    def _ask(self, work: Callable[[View, Cancel], T], cancel: Cancel) -> T:
        """Run the work on one version, once it is this query's turn if its projection is new."""
        live = self._state.service.graph(self._graph)
        query = self._parse().query
        if (projection := query.projection()) is None:
            return live.ask(work, query.min_version, cancel)
        with ExitStack() as self._turn:
            self._turn.enter_context(live.queue_for(projection, query.min_version, cancel))
            return live.ask(work, query.min_version, cancel)

    def _parse(self) -> ParsedQuery:
        if self._parsed is None:
            self._parsed = ParsedQuery.parse(self._kind, self._codec.decode())
            self._reserved_for_body = self._reservation.size
        return self._parsed

    def _answer(self, view: View, cancel: Cancel) -> Fields:
        started, parsed = time.perf_counter(), self._parse()
        if (answer := cached(self._state, view, parsed)) is None:
            context = self._steered(view, cancel)
            self._reserve(context)
            answer = parsed.query.compute(context)
            cancel.check()
            add_to_cache(self._state, view, parsed, answer)
        return stamped(self._state, view, self._kind, answer, time.perf_counter() - started)

    def _steered(self, view: View, cancel: Cancel) -> Context:
        """Find the query's projection. That may have to wait, so no memory is reserved yet."""
        context = self._parse().query.steered(Context(view.engine, self._state.settings, cancel))
        if self._turn:
            self._turn.close()
        return context

    def _reserve(self, context: Context) -> None:
        """Reserve the memory for running the query and for encoding its answer."""
        footprint = self._parse().query.footprint(context.engine)
        peak = sizes.expected(footprint, context, self._codec.binary)
        self._reservation.resize(self._reserved_for_body + peak, "this query", context.cancel)

    def _respond(self, answer: Fields, cancel: Cancel) -> Response:
        if sizes.scores(answer) > FEW_IDS:
            size = self._reserved_for_body + sizes.measured(answer, self._codec.binary)
            self._reservation.resize(size, "this query's answer", cancel)
        return self._codec.encode(answer)


def cached(state: State, view: View, parsed: ParsedQuery) -> Fields | None:
    """Look for the query's answer at this version in the shared result cache, if there is one."""
    cache = state.service.cache
    if cache and parsed.query.cacheable and (stored := cache.get(_cache_key(view, parsed))):
        return read_npz(stored, "meta") | {"cached": True}
    return None


def add_to_cache(state: State, view: View, parsed: ParsedQuery, answer: Fields) -> None:
    """Offer an answer to the shared result cache, if there is one."""
    cache = state.service.cache
    if cache and parsed.query.cacheable and sizes.scores(answer) <= _MOST_CACHED:
        cache.put(_cache_key(view, parsed), write_npz(answer, "meta"))


def stamped(state: State, view: View, kind: str, answer: Fields, seconds: float) -> Fields:
    """Add the version and the time taken to an answer, and count it in the metrics."""
    method = "cache" if "cached" in answer else answer.get("method", "none")
    state.metrics.queries.labels(kind, method).observe(seconds)
    return answer | {"version": view.version, "elapsed_ms": round(seconds * 1000, 3)}


def _cache_key(view: View, parsed: ParsedQuery) -> str:
    return f"{view.identity}:{parsed.kind}:{digest(parsed.fields, 'min_version')}"


def digest(fields: Fields, *without: str) -> str:
    """Hash a query's fields, in any order, leaving out those named in `without`."""
    named = [(name, _comparable(fields[name])) for name in sorted(fields) if name not in without]
    return hashlib.sha256(write_json(named)).hexdigest()


def _comparable(value: object) -> object:
    """Stand for an array by its bytes, since as text different precisions can look the same."""
    if not isinstance(value, np.ndarray) or value.dtype.hasobject:
        return {"value": value}
    return {"array": [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]}
