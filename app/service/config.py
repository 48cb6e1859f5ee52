"""What can be set about the service."""

from collections.abc import Callable
from dataclasses import dataclass

from indexer.stackindex.cache import DEFAULT_BUDGET


@dataclass(frozen=True)
class ServiceConfig:
    redis_url: str | None = None
    forest_cache_bytes: int = DEFAULT_BUDGET  # for each graph
    result_cache_bytes: int = 64 * 2**20  # for all replicas together; 0 turns the cache off
    result_cache_url: str | None = None  # a Redis for the cache alone; by default that of the log
    checkpoint_updates: int = 2_000  # a snapshot is written after this many updates,
    checkpoint_edges: int = 200_000  # or this many edges in them,
    checkpoint_seconds: float = 300  # or this long after the first of them
    version_wait: float = 10  # seconds that a query waits for its `min_version`
    max_queue: int = 256  # updates that may wait for one graph
    worker: bool = False  # one of several processes, under `Service.prepare`
    on_repair: Callable[[str, float], None] | None = None  # told each update's graph and seconds
