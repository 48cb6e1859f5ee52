"""From a parsed query to its answer, on a worker thread: one version, the cache, the metrics."""

import hashlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import orjson
from pydantic import Field

from stackppr_server.app.http.errors import explain
from stackppr_server.app.http.formats import Fields, read_npz, write_json, write_npz
from stackppr_server.app.http.state import State
from stackppr_server.app.service import View
from stackppr_server.app.service.kinds import KINDS
from stackppr_server.app.service.kinds.base import Context, Query
from stackppr_server.app.service.kinds.fields import Body
from stackppr_server.indexer.cancel import Cancel
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.index import cores
from stackppr_server.indexer.nodes import shown

_MOST_CACHED = 50_000  # scores; the cache would refuse more, so they are not packed for it


class Batch(Body):
    queries: list[Any]
    min_version: int | None = Field(None, ge=0, description="Wait for this update first.")


def answer_query(state: State, graph: str, kind: str, fields: Fields, cancel: Cancel) -> Fields:
    live = state.service.graph(graph)
    query = KINDS[kind].parse(fields)
    with live.reading(query.min_version, cancel) as view:
        return _answer(state, view, kind, query, fields, cancel)


def answer_batch(state: State, graph: str, fields: Fields, cancel: Cancel) -> Fields:
    started = time.perf_counter()
    live = state.service.graph(graph)
    batch = Batch.parse(fields)
    state.settings.check("max_batch", len(batch.queries), "queries")
    results: list[Any] = [None] * len(batch.queries)
    todo = enumerate(batch.queries)
    scores, counting = 0, threading.Lock()

    def work(_: int) -> None:
        nonlocal scores
        for place, item in todo:
            cancel.check()
            try:
                result = _answer_item(state, view, item, cancel)
                with counting:
                    total = scores + _size(result)
                    state.settings.check("max_results", total, "scores in the batch")
                    scores = total
            except Exception as error:
                result = explain(error)[1]
            results[place] = orjson.Fragment(write_json(result))

    with live.reading(batch.min_version, cancel) as view, ThreadPoolExecutor(cores()) as pool:
        list(pool.map(work, range(min(cores(), len(results)))))
    return {"results": results, "version": view.version, "elapsed_ms": _since(started)}


def _answer_item(state: State, view: View, item: Any, cancel: Cancel) -> Fields:
    kind = item.pop("kind", None) if isinstance(item, dict) else None
    if not isinstance(kind, str) or kind not in KINDS:
        raise InvalidInput(
            f"kind: a query in a batch is an object whose kind is one of {', '.join(KINDS)},"
            f" not {shown([kind])}"
        )
    query = KINDS[kind].parse(item)
    if (query.min_version or 0) > view.version:
        raise InvalidInput("min_version: a batch has one version, so set this beside its queries")
    return _answer(state, view, kind, query, item, cancel)


def _answer(
    state: State, view: View, kind: str, query: Query, fields: Fields, cancel: Cancel
) -> Fields:
    started = time.perf_counter()
    cache = state.service.cache
    key = _cache_key(view, kind, fields) if cache else ""
    if cache and (stored := cache.get(key)):
        answer = read_npz(stored, "meta") | {"cached": True}
    else:
        answer = query.run(Context(view.engine, state.settings, cancel))
        cancel.check()
        if cache and _size(answer) <= _MOST_CACHED:
            cache.put(key, write_npz(answer, "meta"))
    answer |= {"version": view.version, "elapsed_ms": _since(started)}
    method = "cache" if "cached" in answer else answer.get("method", "none")
    state.metrics.queries.labels(kind, method).observe(time.perf_counter() - started)
    return answer


def _cache_key(view: View, kind: str, fields: Fields) -> str:
    asked = [(name, _brief(fields[name])) for name in sorted(fields) if name != "min_version"]
    return f"{view.identity}:{kind}:{hashlib.sha256(write_json(asked)).hexdigest()}"


def _brief(value: Any) -> Any:
    """An array by its bytes: as text, numbers of different precision can look the same."""
    if not isinstance(value, np.ndarray) or value.dtype.hasobject:
        return {"value": value}
    return {"array": [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]}


def _size(answer: Fields) -> int:
    return max((v.size for v in answer.values() if isinstance(v, np.ndarray)), default=0)


def _since(started: float) -> float:
    return round((time.perf_counter() - started) * 1000, 3)
