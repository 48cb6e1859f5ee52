"""Routes for orchestrators and monitoring."""

from typing import Annotated

from fastapi import APIRouter, Query
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, Field
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from app.http.protocol.errors import NotReady, documented
from app.http.protocol.guards import needs
from app.http.state import state_of

router = APIRouter(tags=["operation"])


class Health(BaseModel):
    """Says that the process answers."""

    status: str


class Readiness(Health):
    """Says whether the server is `ready` or `degraded`."""

    failed_graphs: int = Field(0, description="With the status `degraded`: see GET /v1/graphs.")
    workers_down: int = Field(0, description="Workers that hang or are being replaced.")


@router.get("/healthz")
async def alive() -> Health:
    """Check that the process is alive."""
    return Health(status="ok")


@router.get("/readyz", responses=documented(422, 503), response_model_exclude_defaults=True)
async def ready(
    request: Request,
    strict: Annotated[bool, Query(description="Answer 503 in place of `degraded`.")] = False,
) -> Readiness:
    """Check that the server answers. It is `degraded` if a graph fails or a worker is down."""
    state = state_of(request)
    state.check_ready()
    failed = len(state.service.failures())
    down = state.shared.workers - state.shared.serving_workers()
    # By default one graph must not take the others out of service, nor Redis all replicas at once.
    if strict and failed:
        raise NotReady(f"graphs that are failing: {failed}; GET /v1/graphs says why")
    if strict and down:
        raise NotReady(f"workers that hang or are being replaced: {down}")
    status = "degraded" if failed or down else "ready"
    return Readiness(status=status, failed_graphs=failed, workers_down=down)


@router.get(
    "/metrics",
    dependencies=needs("read", when_ready=False),
    response_class=PlainTextResponse,
    responses=documented(401, 403, 503),
)
async def metrics(request: Request) -> Response:
    """Get the metrics for Prometheus."""
    state = state_of(request)
    text = await state.lookups.run(state.metrics.text)
    return Response(text, media_type=CONTENT_TYPE_LATEST)
