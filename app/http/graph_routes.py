"""Routes that describe graphs and change their edges."""

from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, WithJsonSchema
from starlette.requests import Request
from starlette.responses import Response

from stackppr_server.app.http import bodies
from stackppr_server.app.http.errors import Problem, documented
from stackppr_server.app.http.formats import JSON, read_object
from stackppr_server.app.http.guards import needs
from stackppr_server.app.http.routing import GraphName, json_response, request_body
from stackppr_server.app.http.search import search_nodes
from stackppr_server.app.http.state import state_of
from stackppr_server.app.service import GraphInfo
from stackppr_server.app.service.kinds.fields import NODE_SCHEMA, Body, Node
from stackppr_server.indexer.cancel import Cancel
from stackppr_server.indexer.errors import InvalidInput, StackpprError
from stackppr_server.indexer.nodes import MAX_ID_LENGTH, shown

router = APIRouter(prefix="/v1/graphs", tags=["graphs"], responses=documented(401, 403, 503))


class Graphs(BaseModel):
    graphs: list[GraphInfo]
    failed: dict[str, Problem] = Field(description="Graphs that could not be loaded, by name.")


@router.get("", dependencies=needs("read"), responses={200: {"model": Graphs}})
async def list_graphs(request: Request) -> Response:
    """Every graph."""
    state = state_of(request)

    def work() -> Response:
        graphs = []
        for name in state.service.names():
            with suppress(StackpprError):  # deleted since it was listed
                graphs.append(state.service.graph(name).info())
        failed = {
            name: {"code": error.code, "message": str(error)}
            for name, error in state.service.failures().items()
        }
        return json_response({"graphs": graphs, "failed": failed})

    return await state.lookups.run(work)


@router.get("/{graph}", dependencies=needs("read"), responses=documented(404, 422))
async def get_graph(
    request: Request,
    graph: GraphName,
    min_version: Annotated[int, Query(ge=0, description="Wait for this update first.")] = 0,
) -> GraphInfo:
    """A graph's size, version and index settings."""
    state = state_of(request)

    def once_there(cancel: Cancel) -> GraphInfo:
        with (live := state.service.graph(graph)).reading(min_version, cancel):
            pass
        return live.info()

    if min_version:  # waiting must not take one of the few threads for look-ups
        return await state.queries.run_watched(request, once_there, state.settings.query_timeout)
    return await state.lookups.run(lambda: state.service.graph(graph).info())


class NodeSearch(BaseModel, extra="forbid"):
    search: str = Field("", max_length=MAX_ID_LENGTH, description="Part of an id, in any case.")
    offset: int = Field(0, ge=0)
    limit: int = Field(100, ge=0)
    min_version: int = Field(0, ge=0, description="Wait for this update first.")


class Nodes(BaseModel):
    nodes: list[Node]
    total: int = Field(description="How many there are before `offset` and `limit`.")
    version: int


@router.get(
    "/{graph}/nodes",
    dependencies=needs("read"),
    responses={200: {"model": Nodes}, **documented(404, 413, 422)},
)
async def list_nodes(
    request: Request, graph: GraphName, asked: Annotated[NodeSearch, Query()]
) -> Response:
    """Ids in node order. A search puts an exact match first, then ids that begin with its text."""
    state = state_of(request)

    def work(cancel: Cancel) -> Response:
        with state.service.graph(graph).reading(asked.min_version, cancel) as view:
            ids = view.engine.index.ids.array
            found = ids[search_nodes(ids, asked.search)] if asked.search else ids
            page = found[asked.offset : asked.offset + asked.limit]
            state.settings.check("max_results", len(page), "limit")
            return json_response({"nodes": page, "total": len(found), "version": view.version})

    return await state.queries.run_watched(request, work, state.settings.query_timeout)


def _edges_schema(*more: dict[str, Any]) -> WithJsonSchema:
    parts = [NODE_SCHEMA, NODE_SCHEMA, *more]
    edge = {"type": "array", "prefixItems": parts, "minItems": 2, "maxItems": len(parts)}
    return WithJsonSchema({"type": "array", "items": edge})


class Changes(
    Body, json_schema_extra={"examples": [{"delete": [[0, 1]], "insert": [[1, 2, 0.5]]}]}
):
    delete: Annotated[list[Any], _edges_schema()] = Field([], description="Edges [u, v].")
    insert: Annotated[list[Any], _edges_schema({"type": "number", "minimum": 0})] = Field(
        [], description="Edges [u, v] or [u, v, weight]. Unknown nodes are created."
    )

    def check_lists(self) -> None:
        for field, edges in self:
            if set(map(type, edges)) - {list}:
                place = next(at for at, edge in enumerate(edges) if type(edge) is not list)
                raise InvalidInput(
                    f"{field}[{place}]: an edge is a list such as [u, v], not"
                    f" {shown([edges[place]])}"
                )


class Applied(BaseModel):
    version: int = Field(description="Pass it as `min_version` to read this update anywhere.")
    inserted: int = Field(description="Edges that were not there.")
    updated: int = Field(description="Edges that were there, and had their weight set.")
    deleted: int
    absent: int = Field(description="Deletes of edges that were not there.")
    new_nodes: int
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
    openapi_extra={**request_body({JSON: Changes.model_json_schema()}), "parameters": [_KEY]},
)
async def update_edges(request: Request, graph: GraphName) -> Response:
    """Delete, then insert or reweight: whole or not at all, and durable once it is answered."""
    state = state_of(request)

    def work(body: bytes) -> Response:
        live = state.service.graph(graph)
        changes = Changes.parse(read_object(body))
        state.settings.check("max_edges", len(changes.delete) + len(changes.insert), "edges")
        changes.check_lists()
        key = request.headers.get("idempotency-key")
        version, counts, replayed = live.update(changes.delete, changes.insert, key)
        return json_response({"version": version, **counts._asdict(), "replayed": replayed})

    state.updates.check_room()
    async with bodies.in_memory(request) as body:
        return await state.updates.run(work, body)
