"""Holds the objects that all requests of one worker share."""

from dataclasses import replace

from starlette.requests import HTTPConnection

from app.http.executors.bounded import BoundedExecutor
from app.http.executors.queries import QueryExecutor
from app.http.monitoring.metrics import Metrics
from app.http.processes.shared_state import SharedState
from app.http.protocol.errors import NotReady
from app.service import Service, ServiceConfig, memory
from app.service.accounts import rlimits
from app.service.kinds.id_lists import recent_lists
from app.settings import Settings
from indexer.quotas import cores

_ID_LIST_SHARE = 32  # repeated lists of ids take at most one part in this many of the memory
STATE = "stackppr.state"  # the key under which each request's scope holds the `State`


def service_config(settings: Settings) -> ServiceConfig:
    """Derive one worker's service configuration from the server's settings."""
    share = min([settings.memory_budget // settings.workers, *rlimits().values()])
    return ServiceConfig(
        redis_url=settings.redis,
        forest_cache_bytes=settings.forest_cache
        or min(ServiceConfig.forest_cache_bytes, share // 4),
        result_cache_bytes=settings.result_cache,
        result_cache_url=settings.result_cache_redis,
        checkpoint_updates=settings.checkpoint_updates,
        checkpoint_edges=settings.checkpoint_edges,
        checkpoint_seconds=settings.checkpoint_seconds,
        version_wait=settings.version_wait,
        max_queue=settings.max_queue,
        worker=settings.workers > 1,
    )


class State:
    """Holds a worker's settings, graph service, executors and metrics."""

    def __init__(self, settings: Settings, shared: SharedState) -> None:
        self.settings = settings
        self.shared = shared
        self.metrics = Metrics(shared)
        config = replace(service_config(settings), on_repair=self.metrics.repaired)
        self.service = Service(settings.data, config)
        # Where queries wait for Redis, a core can take another meanwhile.
        width = -(-cores() // shared.workers) * (2 if settings.redis else 1)
        self.queries = QueryExecutor(
            "query", settings.query_threads, settings.max_queue, width, cores()
        )
        self.updates = BoundedExecutor("update", 16, settings.max_queue)
        self.builds = BoundedExecutor("build", 1, 16)
        self.admin = BoundedExecutor("admin", 4, 16)
        self.lookups = BoundedExecutor("lookup", 8, settings.max_queue)
        self.executors = [self.queries, self.updates, self.builds, self.admin, self.lookups]
        self.metrics.watch(self.service, self.executors)
        memory.when_short(self.service.release_caches)
        recent_lists.resize(settings.memory_budget // shared.workers // _ID_LIST_SHARE)
        memory.when_short(recent_lists.clear)
        self.unready: str | None = "loading kernels"

    def check_ready(self) -> None:
        """Raise NotReady until every worker has loaded.

        Otherwise one worker could tell a client that the server is ready, and the next refuse it.
        """
        if self.unready or not self.shared.started[0]:
            raise NotReady(f"the server is not ready: {self.unready or 'a worker is loading'}")


def state_of(request: HTTPConnection) -> State:
    """Return the state of the worker that handles this request."""
    return request.scope[STATE]
