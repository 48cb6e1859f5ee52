"""Routes that list and describe graphs."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field
from starlette.requests import Request
from starlette.responses import Response

from app.http.protocol.errors import Problem, documented
from app.http.protocol.guards import needs
from app.http.routes.routing import GraphName, json_response
from app.http.state import state_of
from app.service import GraphInfo
from indexer.cancel import Cancel

router = APIRouter(prefix="/v1/graphs", tags=["graphs"], responses=documented(401, 403, 503))


class Graphs(BaseModel):
    """Lists the graphs that answer, and the errors of those that have failed."""

    graphs: list[GraphInfo]
    failed: dict[str, Problem] = Field(
        description="Graphs that cannot answer, or cannot be changed."
    )


@router.get("", dependencies=needs("read"), responses={200: {"model": Graphs}})
async def list_graphs(request: Request) -> Response:
    """List every graph."""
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
    """Get a graph's size, labels, version and index settings."""
    state = state_of(request)

    def once_there(cancel: Cancel) -> GraphInfo:
        return state.service.graph(graph).info(min_version, cancel)

    if min_version:  # waiting must not take one of the few threads for look-ups
        return await state.queries.run_watched(request, once_there, state.settings.query_timeout)
    return await state.lookups.run(lambda: state.service.graph(graph).info())
