"""The settings of the service."""

from collections.abc import Callable
from dataclasses import dataclass

from indexer.stackindex.cache import DEFAULT_BUDGET


@dataclass(frozen=True)
class ServiceConfig:
    """The part of the server's settings that the service needs."""

    redis_url: str | None = None
    forest_cache_bytes: int = DEFAULT_BUDGET  # for each graph
    result_cache_bytes: int = 64 * 2**20  # for all replicas together; 0 turns the cache off
    result_cache_url: str | None = None  # a Redis for the cache alone; by default that of the log
    # A checkpoint is due by its cost (see snapshots.py), or sooner at one of these limits.
    checkpoint_updates: int | None = None  # updates since the last one
    checkpoint_edges: int | None = None  # edges and nodes that they list
    checkpoint_seconds: float = 300  # since the first of them
    version_wait: float = 10  # seconds that a query waits for its `min_version`
    max_queue: int = 256  # updates that may wait for one graph
    worker: bool = False  # True if this is one of several workers; see `Service.prepare`
    # This is called after each group of updates, with the graph's name and the seconds it took.
    on_repair: Callable[[str, float], None] | None = None
