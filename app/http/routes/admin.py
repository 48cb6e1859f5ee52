"""Routes that create, rebuild and delete graphs."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_type_hints

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, create_model
from starlette.requests import Request
from starlette.responses import Response

from app.http.protocol import bodies
from app.http.protocol.errors import documented
from app.http.protocol.formats import JSON, read_object
from app.http.protocol.guards import needs
from app.http.routes.routing import BINARY, GraphName, json_response, request_body
from app.http.state import State, state_of
from app.service import GraphInfo, Job, memory
from app.service.kinds.fields import Body
from indexer.cancel import Cancel
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.index import MAX_FORESTS, MIN_ALPHA, IndexSettings
from storage.directory import check_name
from storage.edgefiles import ReadOptions, read_edges
from storage.edgefiles.options import spell_flags

router = APIRouter(
    prefix="/v1",
    tags=["admin"],
    dependencies=needs("admin"),
    responses=documented(401, 403, 404, 422, 503),
)


class IndexFields(BaseModel, extra="forbid"):
    """These settings choose how a graph is indexed."""

    forests: int | None = Field(None, ge=1, le=MAX_FORESTS)
    meta_alpha: float | None = Field(None, ge=MIN_ALPHA, le=1)
    seed: int | None = Field(None, ge=0)

    def given(self) -> dict[str, Any]:
        """Return the settings that the request named."""
        return self.model_dump(include=set(IndexFields.model_fields), exclude_none=True)


class Rebuild(Body, IndexFields, json_schema_extra={"examples": [{"forests": 32}]}):
    """A setting that is left out stays as it is."""

    drop_below: float = Field(
        0, ge=0, description="Drop the edges whose weight, as of the latest event, is below this."
    )


_READ_FIELDS: dict[str, Any] = {
    name: (annotation, getattr(ReadOptions(), name))
    for name, annotation in get_type_hints(ReadOptions).items()
}
Upload: Any = create_model("Upload", __base__=IndexFields, **_READ_FIELDS)


@dataclasses.dataclass(frozen=True)
class Created(GraphInfo):
    """Describes a new graph, and how its file was read."""

    read: Annotated[list[str], Field(description="How the file was read, in words.")]
    warnings: Annotated[list[str], Field(description="Why this may not be the graph you meant.")]


@router.put(
    "/graphs/{graph}",
    status_code=201,
    responses={
        200: {"model": Created, "description": "Replaced"},
        201: {"model": Created, "description": "Created"},
        **documented(409, 413, 507),
    },
    openapi_extra=request_body({"application/octet-stream": BINARY}, required=False),
)
async def put_graph(
    request: Request, graph: GraphName, upload: Annotated[Upload, Query()]
) -> Response:
    """Create or replace a graph from the edge file in the body. No body makes an empty graph."""
    state = state_of(request)
    check_name(graph)
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise InvalidInput("send the file itself as the body (curl -T FILE), not a form")
    settings = IndexSettings(**upload.given())
    python = request.headers.get("stackppr-spelling") == "python"

    def spell(message: str) -> str:
        return spell_flags(message, "python" if python else "url")

    def work(path: Path, cancel: Cancel) -> Response:
        try:
            edges, read, warnings = _read(state, path, upload, cancel)
        except InvalidInput as error:
            raise InvalidInput(spell(str(error))) from None
        status = 200 if graph in state.service else 201
        info = dataclasses.asdict(state.service.create(graph, edges, settings, cancel).info())
        created = Created(**info, read=[*map(spell, read)], warnings=[*map(spell, warnings)])
        return json_response(created, status)

    state.builds.check_room()
    async with bodies.on_disk(request) as path:
        seconds = state.settings.build_timeout
        return await state.builds.run_watched(request, partial(work, path), seconds)


def _read(
    state: State, path: Path, upload: BaseModel, cancel: Cancel
) -> tuple[EdgeList, list[str], list[str]]:
    """Read an uploaded file, and return its edges, the lines of the report and its warnings."""
    options = ReadOptions(**upload.model_dump(include=set(_READ_FIELDS)))
    if path.stat().st_size == 0:
        empty = EdgeList(directed=options.is_directed(), kinds=options.kinds)
        empty.half_life = options.half_life_seconds
        return empty, [], []
    # What was read is measured from then on, and the build reserves its own.
    with memory.Reservation() as held:
        reserve = partial(held.resize, what="reading the file", cancel=cancel)
        limit = state.settings.max_unpacked
        edges, report = read_edges(path, options, limit, reserve=reserve, cancel=cancel)
    return edges, report.lines(), report.warnings


@router.delete("/graphs/{graph}", status_code=204, responses=documented(409, 507))
async def delete_graph(request: Request, graph: GraphName) -> None:
    """Remove a graph, from the data directory too."""
    state = state_of(request)
    await state.admin.run(state.service.delete, graph)


@router.post(
    "/graphs/{graph}/rebuild",
    status_code=202,
    responses={202: {"model": Job}, **documented(409, 413, 507)},
    openapi_extra=request_body({JSON: Rebuild.model_json_schema()}, required=False),
)
async def rebuild(request: Request, graph: GraphName) -> Response:
    """Index a graph anew in the background. Queries and updates go on meanwhile."""
    state = state_of(request)

    def work(body: bytes) -> Job:
        asked = Rebuild.parse(read_object(body))
        return state.service.rebuild(graph, asked.given(), asked.drop_below)

    job = await state.admin.run(work, await bodies.read(request))
    return json_response(job, 202, {"location": f"/v1/jobs/{job.id}"})


@router.get("/jobs/{id}")
async def get_job(request: Request, id: str) -> Job:
    """Get a rebuild's state and progress."""
    state = state_of(request)
    return await state.lookups.run(state.service.job, id)
