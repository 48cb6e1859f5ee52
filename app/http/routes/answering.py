"""From a query's fields to its answer, on a worker thread: one version, memory, cache, metrics.

The service may stop a slow query and run it again on a copy, so nothing here changes its input.
"""

import hashlib
import time
from typing import NamedTuple

import numpy as np

from app.http.protocol import sizes
from app.http.protocol.formats import Fields, read_npz, write_json, write_npz
from app.http.state import State
from app.service import View, memory
from app.service.kinds import KINDS
from app.service.kinds.base import FEW_IDS, Context, Query
from indexer.cancel import Cancel

_MOST_CACHED = 50_000  # scores; the cache would refuse more, so they are not packed for it


class Asked(NamedTuple):
    kind: str
    query: Query
    fields: Fields

    @classmethod
    def parse(cls, kind: str, fields: Fields) -> "Asked":
        return cls(kind, KINDS[kind].parse(fields), fields)


def answer_query(
    state: State, graph: str, kind: str, fields: Fields, cancel: Cancel, binary: bool = False
) -> Fields:
    """The request's reservation grows by enough to encode the answer, as JSON or `binary`."""
    live = state.service.graph(graph)
    asked, held = Asked.parse(kind, fields), memory.request.get()
    before = held.size

    def work(view: View, cancel: Cancel) -> Fields:
        started = time.perf_counter()
        if (answer := cached(state, view, asked)) is None:
            need = asked.query.footprint(view.engine)
            context = Context(view.engine, state.settings, cancel)
            peak = sizes.expected(need, context, binary)
            held.resize(before + peak, "this query", cancel)
            answer = asked.query.run(context)
            cancel.check()
            keep(state, view, asked, answer)
        return stamped(state, view, kind, answer, time.perf_counter() - started)

    answer = live.ask(work, asked.query.min_version, cancel)
    if sizes.scores(answer) > FEW_IDS:
        held.resize(before + sizes.measured(answer, binary), "this query's answer", cancel)
    return answer


def cached(state: State, view: View, asked: Asked) -> Fields | None:
    cache = state.service.cache
    if cache and asked.query.cacheable and (stored := cache.get(_cache_key(view, asked))):
        return read_npz(stored, "meta") | {"cached": True}
    return None


def keep(state: State, view: View, asked: Asked, answer: Fields) -> None:
    cache = state.service.cache
    if cache and asked.query.cacheable and sizes.scores(answer) <= _MOST_CACHED:
        cache.put(_cache_key(view, asked), write_npz(answer, "meta"))


def stamped(state: State, view: View, kind: str, answer: Fields, seconds: float) -> Fields:
    method = "cache" if "cached" in answer else answer.get("method", "none")
    state.metrics.queries.labels(kind, method).observe(seconds)
    return answer | {"version": view.version, "elapsed_ms": round(seconds * 1000, 3)}


def _cache_key(view: View, asked: Asked) -> str:
    return f"{view.identity}:{asked.kind}:{digest(asked.fields, 'min_version')}"


def digest(fields: Fields, *without: str) -> str:
    named = [(name, _brief(fields[name])) for name in sorted(fields) if name not in without]
    return hashlib.sha256(write_json(named)).hexdigest()


def _brief(value: object) -> object:
    """An array by its bytes: as text, numbers of different precision can look the same."""
    if not isinstance(value, np.ndarray) or value.dtype.hasobject:
        return {"value": value}
    return {"array": [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]}
