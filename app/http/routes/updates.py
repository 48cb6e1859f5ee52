"""The route that changes the edges, nodes and labels of a graph."""

from typing import Annotated, Any

from fastapi import APIRouter
from pydantic import BaseModel, Field, WithJsonSchema
from starlette.requests import Request
from starlette.responses import Response

from app.http.protocol import bodies
from app.http.protocol.errors import documented
from app.http.protocol.formats import JSON, read_object
from app.http.protocol.guards import needs
from app.http.routes.routing import GraphName, json_response, request_body
from app.http.state import state_of
from app.service.kinds.fields import NODE_SCHEMA, Body, NodeList
from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from indexer.updates import plan as updates

_SMALL_BODY = 2**14  # bytes of an update that are parsed sooner than handed to a thread

router = APIRouter(prefix="/v1/graphs", tags=["graphs"], responses=documented(401, 403, 503))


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
    version, counts, replayed = await live.commit(changes, request.headers.get("idempotency-key"))
    return json_response({"version": version, **counts._asdict(), "replayed": replayed})
