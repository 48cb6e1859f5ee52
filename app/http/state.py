"""What all requests share."""

from starlette.requests import HTTPConnection

from stackppr_server.app.http.errors import NotReady
from stackppr_server.app.http.lanes import Lane
from stackppr_server.app.http.metrics import Metrics
from stackppr_server.app.service import Service, ServiceConfig
from stackppr_server.app.settings import Settings


class State:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.metrics = Metrics()
        config = ServiceConfig(
            redis_url=settings.redis,
            forest_cache_bytes=settings.forest_cache,
            result_cache_bytes=settings.result_cache,
            result_cache_url=settings.result_cache_redis,
            checkpoint_updates=settings.checkpoint_updates,
            checkpoint_edges=settings.checkpoint_edges,
            checkpoint_seconds=settings.checkpoint_seconds,
            version_wait=settings.version_wait,
            on_repair=self.metrics.repaired,
        )
        self.service = Service(settings.data, config)
        self.queries = Lane("query", settings.query_threads, settings.max_queue)
        self.updates = Lane("update", 16, settings.max_queue)
        self.builds = Lane("build", 2, 16)
        self.admin = Lane("admin", 4, 16)
        self.lookups = Lane("lookup", 8, settings.max_queue)
        self.lanes = [self.queries, self.updates, self.builds, self.admin, self.lookups]
        self.metrics.watch(self.service, self.lanes)
        self.body_bytes = 0  # of the requests under way
        self.unready: str | None = "loading graphs"

    def check_ready(self) -> None:
        if self.unready:
            raise NotReady(f"the server is not ready: {self.unready}")


def state_of(request: HTTPConnection) -> State:
    return request.app.state.shared
