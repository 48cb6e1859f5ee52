"""Routes for orchestrators and monitoring."""

from fastapi import APIRouter
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from stackppr_server.app.http.errors import documented
from stackppr_server.app.http.guards import needs
from stackppr_server.app.http.state import state_of

router = APIRouter(tags=["operation"])


class Health(BaseModel):
    status: str


@router.get("/healthz")
async def alive() -> Health:
    """The process is alive."""
    return Health(status="ok")


@router.get("/readyz", responses=documented(503))
async def ready(request: Request) -> Health:
    """The graphs are loaded and the kernels compiled."""
    state_of(request).check_ready()
    return Health(status="ready")


@router.get(
    "/metrics",
    dependencies=needs("read", when_ready=False),
    response_class=PlainTextResponse,
    responses=documented(401, 403, 503),
)
async def metrics(request: Request) -> Response:
    """Metrics for Prometheus."""
    state = state_of(request)
    text = await state.lookups.run(generate_latest, state.metrics.registry)
    return Response(text, media_type=CONTENT_TYPE_LATEST)
