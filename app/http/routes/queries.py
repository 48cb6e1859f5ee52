"""A route for each kind of query, and one for a batch.

The event loop only moves bytes. Parsing, the query and encoding share one hop to a worker thread.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import APIRouter
from pydantic import create_model
from starlette.requests import Request
from starlette.responses import Response

from app.http.protocol import bodies, formats
from app.http.protocol.errors import Failure, documented
from app.http.protocol.formats import JSON, NPY, NPZ, Fields
from app.http.protocol.guards import needs
from app.http.routes.answering import answer_query
from app.http.routes.batches import Batch, answer_batch
from app.http.routes.routing import (
    BINARY,
    GRAPHS,
    GraphName,
    headers_of,
    json_response,
    request_body,
)
from app.http.state import state_of
from app.service.kinds import KINDS
from app.service.kinds.base import Query
from indexer.cancel import Cancel
from indexer.errors import InvalidInput

router = APIRouter(
    prefix=GRAPHS + "{graph}",
    tags=["queries"],
    dependencies=needs("read"),
    responses=documented(401, 403, 404, 413, 422, 503),
)


async def _respond(request: Request, work: Callable[[bytes, Cancel], Response]) -> Response:
    state = state_of(request)
    state.queries.check_room()
    body, seconds = await bodies.read(request), state.settings.query_timeout
    return await state.queries.run_watched(request, partial(work, body), seconds)


def _decode(request: Request, body: bytes, npy_field: str | None = None) -> Fields:
    """Any other Content-Type is taken for JSON, so that a plain `curl -d` works."""
    media_type = bodies.media_type(request)
    if media_type == NPY and npy_field:
        fields = {name: _url_value(text) for name, text in request.query_params.items()}
        return fields | {npy_field: formats.read_npy(body)}
    if request.scope["query_string"]:
        raise InvalidInput("a query's fields go in its JSON body, not in the URL")
    if media_type == NPZ:
        return formats.read_npz(body, "query", state_of(request).settings.max_body)
    return formats.read_object(body)


def _url_value(text: str) -> Any:
    try:
        return formats.read_json(text.encode())
    except InvalidInput:
        return text


def _form(request: Request, model: type[Query]) -> str:
    accepted = headers_of(request.scope).get(b"accept", b"").decode("latin-1").lower()
    return NPZ if NPZ in accepted else NPY if NPY in accepted and model.npy_answer else JSON


def _encode(answer: Fields, form: str, npy_field: str | None) -> Response:
    if form == NPZ:
        return Response(formats.write_npz(answer, "meta"), media_type=NPZ)
    if form == NPY and npy_field:
        headers = {"x-graph-version": str(answer["version"])}
        return Response(formats.write_npy(answer[npy_field]), headers=headers, media_type=NPY)
    return json_response(answer)


def _add_route(kind: str, model: type[Query]) -> None:
    async def endpoint(request: Request, graph: GraphName) -> Response:
        def work(body: bytes, cancel: Cancel) -> Response:
            fields, form = _decode(request, body, model.npy_request), _form(request, model)
            answer = answer_query(state_of(request), graph, kind, fields, cancel, form != JSON)
            return _encode(answer, form, model.npy_answer)

        return await _respond(request, work)

    takes = dict.fromkeys([NPZ, NPY] if model.npy_request else [NPZ], BINARY)
    gives = {form: {"schema": BINARY} for form in ([NPZ, NPY] if model.npy_answer else [NPZ])}
    router.add_api_route(
        f"/{kind}",
        endpoint,
        methods=["POST"],
        name=kind.replace("-", "_"),
        description=inspect.getdoc(model),
        responses={200: {"model": model.answer, "content": gives}},
        openapi_extra=request_body({JSON: model.model_json_schema(), **takes}),
    )


def _batch_schema() -> dict[str, Any]:
    items = []
    for kind, model in KINDS.items():
        item = model.model_json_schema()
        item["properties"] = {"kind": {"const": kind}, **item["properties"]}
        item["required"] = ["kind", *item.get("required", [])]
        item["examples"] = [{"kind": kind, **example} for example in item.get("examples", [])]
        items.append(item)
    schema = Batch.model_json_schema()
    schema["properties"]["queries"]["items"] = {"oneOf": items}
    return schema | {"examples": [{"queries": [item["examples"][0] for item in items[:2]]}]}


def _batch_answer() -> Any:
    result: Any = Failure
    for model in KINDS.values():
        result = model.answer | result
    results: Any = list.__class_getitem__(result)
    return create_model("Results", results=results, version=int, elapsed_ms=float)


for _kind, _model in KINDS.items():
    _add_route(_kind, _model)


@router.post(
    "/batch",
    responses={200: {"model": _batch_answer()}},
    openapi_extra=request_body({JSON: _batch_schema()}),
)
async def batch(request: Request, graph: GraphName) -> Response:
    """Many queries on one version, on every core. One that fails has an error in its place."""

    def work(body: bytes, cancel: Cancel) -> Response:
        fields = _decode(request, body)
        return json_response(answer_batch(state_of(request), graph, fields, cancel))

    return await _respond(request, work)
