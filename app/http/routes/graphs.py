"""Routes that describe graphs and their nodes, and change them."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, WithJsonSchema
from starlette.requests import Request
from starlette.responses import Response

from app.http.protocol import bodies, sizes
from app.http.protocol.errors import Problem, documented
from app.http.protocol.formats import JSON, Fields, read_object
from app.http.protocol.guards import needs
from app.http.routes.routing import GraphName, json_response, request_body
from app.http.routes.search import search
from app.http.state import state_of
from app.service import GraphInfo, View, memory
from app.service.kinds.base import Context
from app.service.kinds.fields import NODE_SCHEMA, Body, Node, NodeList
from indexer.cancel import Cancel
from indexer.errors import InvalidInput
from indexer.graph.nodes import MAX_ID_LENGTH, shown
from indexer.updates import plan as updates

_SMALL_BODY = 2**14  # bytes of an update that are parsed sooner than handed to a thread

router = APIRouter(prefix="/v1/graphs", tags=["graphs"], responses=documented(401, 403, 503))


class Graphs(BaseModel):
    graphs: list[GraphInfo]
    failed: dict[str, Problem] = Field(
        description="Graphs that cannot answer, or cannot be changed."
    )


@router.get("", dependencies=needs("read"), responses={200: {"model": Graphs}})
async def list_graphs(request: Request) -> Response:
    """Every graph."""
    state = state_of(request)

    def work() -> Response:
        graphs = state.service.infos()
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
    """A graph's size, labels, version and index settings."""
    state = state_of(request)

    def once_there(cancel: Cancel) -> GraphInfo:
        return state.service.graph(graph).info(min_version, cancel)

    if min_version:  # waiting must not take one of the few threads for look-ups
        return await state.queries.run_watched(request, once_there, state.settings.query_timeout)
    return await state.lookups.run(lambda: state.service.graph(graph).info())


class NodeSearch(BaseModel, extra="forbid"):
    search: str = Field("", max_length=MAX_ID_LENGTH, description="Words of an id, in any case.")
    label: str | None = Field(None, description="Only nodes with this label.")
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

    def page(view: View, cancel: Cancel) -> Fields:
        index, context = view.engine.index, Context(view.engine, state.settings, cancel)
        found = index.ids.alive() if asked.label is None else index.labels.members(asked.label)
        if asked.search:
            peak = 4 * index.ids.nbytes + 40 * len(found)  # the ids, in several spellings
            with memory.reserve(peak, "this search", cancel):
                found = search(index.ids, found, asked.search)
        listed = found[asked.offset : asked.offset + asked.limit]
        state.settings.check("max_results", len(listed), "limit")
        return {"nodes": context.names(listed), "total": len(found), "version": view.version}

    def work(cancel: Cancel) -> Response:
        answer = state.service.graph(graph).ask(page, asked.min_version, cancel)
        memory.request.get().grow(sizes.measured(answer, binary=False), "this list", cancel)
        return json_response(answer)

    return await state.queries.run_watched(request, work, state.settings.query_timeout)


class NodeName(BaseModel, extra="forbid"):
    id: str
    min_version: int = Field(0, ge=0, description="Wait for this update first.")


class NodeInfo(BaseModel):
    id: Node
    labels: list[str]
    degree: int = Field(description="Its edges; on a directed graph, those that leave it.")
    version: int


@router.get(
    "/{graph}/node",
    dependencies=needs("read"),
    responses={200: {"model": NodeInfo}, **documented(404, 422)},
)
async def get_node(
    request: Request, graph: GraphName, asked: Annotated[NodeName, Query()]
) -> Response:
    """One node's labels and degree."""
    state = state_of(request)

    def describe(view: View, _: Cancel) -> Fields:
        index = view.engine.index
        number = int((numbers := index.ids.numbers([asked.id], "id"))[0])
        return {
            "id": index.ids.names(numbers)[0],
            "labels": sorted(index.labels.of(number)),
            "degree": int(index.graph.degree[number]),
            "version": view.version,
        }

    def work(cancel: Cancel) -> Response:
        return json_response(state.service.graph(graph).ask(describe, asked.min_version, cancel))

    return await state.queries.run_watched(request, work, state.settings.query_timeout)


def _edges_schema(*more: dict[str, Any]) -> WithJsonSchema:
    parts = [NODE_SCHEMA, NODE_SCHEMA, *more]
    edge = {"type": "array", "prefixItems": parts, "minItems": 2, "maxItems": len(parts)}
    return WithJsonSchema({"type": "array", "items": edge})


_EXAMPLES: Any = [
    {"delete": [[0, 1]], "insert": [[1, 2, 0.5]]},
    {"delete_nodes": [7], "add": [[1, 2], [1, 8, 2.5]], "label": {"item": [8]}},
]


class Changes(Body, json_schema_extra={"examples": _EXAMPLES}):
    """Applied in the order of these fields."""

    delete_nodes: NodeList = Field([], description="Nodes, with their edges and labels.")
    delete: Annotated[list[Any], _edges_schema()] = Field([], description="Edges [u, v].")
    insert: Annotated[list[Any], _edges_schema({"type": "number", "minimum": 0})] = Field(
        [], description="Edges [u, v] or [u, v, weight]. Unknown nodes are created."
    )
    add: Annotated[list[Any], _edges_schema({"type": "number"})] = Field(
        [], description="[u, v] or [u, v, amount], added to the weight. At 0 or less the edge goes."
    )
    unlabel: dict[str, NodeList] = Field({}, description="Label → the nodes that lose it.")
    label: dict[str, NodeList] = Field(
        {}, description="Label → the nodes that get it. Unknown nodes are created."
    )

    def check_lists(self) -> None:
        for field, edges in (("delete", self.delete), ("insert", self.insert), ("add", self.add)):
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
    openapi_extra={**request_body({JSON: Changes.model_json_schema()}), "parameters": [_KEY]},
)
async def update_edges(request: Request, graph: GraphName) -> Response:
    """Change edges, nodes and labels: whole or not at all, and durable once it is answered."""
    state = state_of(request)

    def parse(body: bytes) -> updates.Changes:
        asked = Changes.parse(read_object(body))
        changes = updates.Changes(**dict(asked))
        state.settings.check("max_edges", changes.size, "edges and nodes in an update")
        asked.check_lists()
        return changes

    live = state.service.graph(graph)
    state.updates.check_room()
    body = await bodies.read(request)
    changes = parse(body) if len(body) < _SMALL_BODY else await state.updates.run(parse, body)
    done = live.submit(changes, request.headers.get("idempotency-key"))
    version, counts, replayed = await asyncio.wrap_future(done)
    return json_response({"version": version, **counts._asdict(), "replayed": replayed})
