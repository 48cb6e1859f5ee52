"""The routes for queries: one for each kind, and one for a batch.

The event loop only moves bytes. Parsing, the query and encoding share one hop to a worker thread.
"""

import inspect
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
from app.http.routes.answering import Codec, QueryWork
from app.http.routes.batches import Batch, answer_batch
from app.http.routes.blocks import RankingWork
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
from app.service.kinds.rankings import SingleSource
from indexer.cancel import Cancel
from indexer.errors import InvalidInput

router = APIRouter(
    prefix=GRAPHS + "{graph}",
    tags=["queries"],
    dependencies=needs("read"),
    responses=documented(401, 403, 404, 413, 422, 503),
)


async def _read_body(request: Request) -> bytes:
    state_of(request).queries.check_room()  # so that a full queue refuses before a large upload
    return await bodies.read(request)


def _decode(request: Request, body: bytes, npy_field: str | None = None) -> Fields:
    """Read a query's fields. An unknown Content-Type counts as JSON, so that `curl -d` works."""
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


def _answer_form(request: Request, model: type[Query]) -> str:
    accepted = headers_of(request.scope).get(b"accept", b"").decode("latin-1").lower()
    if NPZ in accepted:
        return NPZ
    return NPY if NPY in accepted and model.npy_answer else JSON


def _encode(form: str, npy_field: str | None, answer: Fields) -> Response:
    if form == NPZ:
        return Response(formats.write_npz(answer, "meta"), media_type=NPZ)
    if form == NPY and npy_field:
        headers = {"x-graph-version": str(answer["version"])}
        return Response(formats.write_npy(answer[npy_field]), headers=headers, media_type=NPY)
    return json_response(answer)


def _add_route(kind: str, model: type[Query]) -> None:
    new_work = RankingWork if issubclass(model, SingleSource) else QueryWork

    async def endpoint(request: Request, graph: GraphName) -> Response:
        state, form = state_of(request), _answer_form(request, model)
        body = await _read_body(request)
        decode = partial(_decode, request, body, model.npy_request)
        encode = partial(_encode, form, model.npy_answer)
        work = new_work(state, graph, kind, Codec(len(body), decode, encode, form != JSON))
        return await state.queries.run_watched(request, work, state.settings.query_timeout)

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
    """Run many queries on one version and every core. One that fails has an error in its place."""

    state, body = state_of(request), await _read_body(request)

    def work(cancel: Cancel) -> Response:
        return json_response(answer_batch(state, graph, _decode(request, body), cancel))

    return await state.queries.run_watched(request, work, state.settings.query_timeout)
