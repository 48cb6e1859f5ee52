"""The route that changes the edges, nodes and labels of a graph."""

from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter
from pydantic import BaseModel, Field, WithJsonSchema
from starlette.requests import Request
from starlette.responses import Response

from app.http.protocol import bodies
from app.http.protocol.errors import documented
from app.http.protocol.formats import JSON, NPZ, Fields, read_npz, read_object
from app.http.protocol.guards import needs
from app.http.routes.routing import BINARY, GraphName, json_response, request_body
from app.http.state import state_of
from app.service import memory
from app.service.kinds.fields import NODE_SCHEMA, Body, NodeList
from app.settings import Settings
from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from indexer.updates.changes import EDGE_FIELDS, Changes, EdgeColumns

_SMALL_BODY = 2**14  # bytes of an update that are parsed sooner than handed to a thread
_BYTES_PER_EDGE = 400  # of a binary update: its columns as lists, its log entry and its plan
_COLUMNS = "sources", "targets", "weights", "types"

router = APIRouter(prefix="/v1/graphs", tags=["graphs"], responses=documented(401, 403, 503))


def _edges_schema(*more: dict[str, Any]) -> WithJsonSchema:
    parts = [NODE_SCHEMA, NODE_SCHEMA, *more, {"type": "string"}]
    edge = {"type": "array", "prefixItems": parts, "minItems": 2, "maxItems": len(parts)}
    return WithJsonSchema({"type": "array", "items": edge})


_EXAMPLES: Any = [
    {"delete": [[0, 1]], "insert": [[1, 2, 0.5]]},
    {"delete_nodes": [7], "add": [[1, 2], [1, 8, 2.5, "likes"]], "label": {"item": [8]}},
]
_TIME_SCHEMA = WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}, {"type": "null"}]})


class UpdateBody(Body, title="Changes", json_schema_extra={"examples": _EXAMPLES}):
    """Lists changes, which are applied in the order of these fields."""

    delete_nodes: NodeList = Field([], description="Nodes, with their edges and labels.")
    delete: Annotated[list[Any], _edges_schema()] = Field(
        [], description="Edges [u, v] of every type, or [u, v, type]."
    )
    insert: Annotated[list[Any], _edges_schema({"type": "number", "minimum": 0})] = Field(
        [],
        description="Edges [u, v], [u, v, weight] or [u, v, weight, type]. Unknown nodes are "
        "created.",
    )
    add: Annotated[list[Any], _edges_schema({"type": "number"})] = Field(
        [],
        description="[u, v], [u, v, amount] or [u, v, amount, type], added to the weight. At 0 or "
        "less the edge goes.",
    )
    unlabel: dict[str, NodeList] = Field({}, description="Label → the nodes that lose it.")
    label: dict[str, NodeList] = Field(
        {}, description="Label → the nodes that get it. Unknown nodes are created."
    )
    time: Annotated[Any, _TIME_SCHEMA] = Field(
        None,
        description="On a graph with a half-life, when these events happened: epoch seconds or "
        "ISO 8601. The default is the request's arrival.",
    )


def _parse(body: bytes, binary: bool, settings: Settings) -> Changes:
    """Read a request's changes, and check all that can be checked without the graph."""
    fields = read_npz(body, "fields_json", settings.max_body) if binary else read_object(body)
    columns = _take_columns(fields, settings) if binary else {}
    # Most requests are only lists of edges, in which the model has nothing to find.
    if not all(name in EDGE_FIELDS and type(rows) is list for name, rows in fields.items()):
        UpdateBody.parse(fields)
    changes = Changes(**fields, **columns)
    settings.check("max_edges", changes.size, "edges and nodes in an update")
    for name in EDGE_FIELDS:
        if name in fields and not {list}.issuperset(map(type, rows := fields[name])):
            place = next(place for place, row in enumerate(rows) if type(row) is not list)
            raise InvalidInput(
                f"{name}[{place}]: an edge is a list such as [u, v], not {shown([rows[place]])}"
            )
    changes.checked()
    return changes


def _take_columns(fields: Fields, settings: Settings) -> Fields:
    """Remove members such as `add_sources` from a binary body, and return their edges by field."""
    edges = {}
    for name in EDGE_FIELDS:
        known = [column for column in _COLUMNS if (name, column) != ("delete", "weights")]
        given = {each: fields.pop(f"{name}_{each}") for each in known if f"{name}_{each}" in fields}
        if not given:
            continue
        if name in fields:
            raise InvalidInput(f"{name} is given twice: as rows and as columns")
        for column in ("sources", "targets", *given):
            values = given.get(column)
            if not isinstance(values, list) and getattr(values, "ndim", 0) != 1:
                raise InvalidInput(f"{name}_{column}: give a vector, with a value for each edge")
        lengths = set(map(len, given.values()))
        if len(lengths) > 1:
            raise InvalidInput(f"{name}: its columns must be equally long, not {sorted(lengths)}")
        settings.check("max_edges", max(lengths), "edges and nodes in an update")
        memory.request.get().grow(_BYTES_PER_EDGE * max(lengths), "this update's edges")
        edges[name] = EdgeColumns(**{column: _listed(values) for column, values in given.items()})
    return edges


def _listed(values: Any) -> list[Any]:
    return values.tolist() if isinstance(values, np.ndarray) else values


class Applied(BaseModel):
    version: int = Field(description="Pass it as `min_version` to read this update anywhere.")
    inserted: int = Field(description="Edges that were not there.")
    updated: int = Field(description="Edges that were there, and had their weight set.")
    deleted: int = Field(description="Edges, with those of deleted nodes.")
    absent: int = Field(description="Deletes of edges that were not there.")
    new_nodes: int
    deleted_nodes: int
    absent_nodes: int = Field(description="Deletes of nodes that were not there.")
    labelled: int = Field(description="Labels that nodes gained.")
    unlabelled: int = Field(description="Labels that `unlabel` took from nodes.")
    replayed: bool = Field(description="The Idempotency-Key was known: this is its first answer.")


_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A retry with the same key and changes applies once.",
    "schema": {"type": "string", "minLength": 1, "maxLength": 255},
}


@router.post(
    "/{graph}/edges",
    dependencies=needs("write"),
    responses={200: {"model": Applied}, **documented(404, 409, 413, 422, 507)},
    openapi_extra={
        **request_body({JSON: UpdateBody.model_json_schema(), NPZ: BINARY}),
        "parameters": [_KEY],
    },
)
async def update_edges(request: Request, graph: GraphName) -> Response:
    """Change edges, nodes and labels: whole or not at all, and durable once it is answered."""
    state = state_of(request)
    live = state.service.graph(graph)
    state.updates.check_room()
    body = await bodies.read(request)
    binary = bodies.media_type(request) == NPZ
    if binary or len(body) >= _SMALL_BODY:
        changes = await state.updates.run(_parse, body, binary, state.settings)
    else:
        changes = _parse(body, binary, state.settings)
    version, counts, replayed = await live.commit(changes, request.headers.get("idempotency-key"))
    return json_response({"version": version, **counts._asdict(), "replayed": replayed})
