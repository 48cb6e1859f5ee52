"""What the service says of its graphs: descriptions for users, and figures for monitoring."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from app.service.follower import Follower
from app.service.loaded import LoadedIndex, View
from indexer import arrays
from indexer.errors import DamagedData
from storage.manifest import Manifest
from storage.store import GraphStore

_FROM_SUMMARY = "nodes", "edges", "directed", "weighted", "integer_ids", "labels", "kinds"


@dataclass(frozen=True)
class GraphInfo:
    """A graph's size, labels, version and index settings."""

    name: str
    nodes: int
    edges: int
    directed: bool
    weighted: bool
    integer_ids: bool
    version: int
    snapshot_version: int
    forests: int
    meta_alpha: float
    seed: int
    memory_bytes: int
    disk_bytes: int
    labels: dict[str, int]
    kinds: list[str] | None
    edge_types: dict[str, int]
    half_life: float | None  # seconds
    latest_time: float | None  # of the latest event, in epoch seconds; weights are as of then


def _from_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that a snapshot's summary holds. Format 2 has no types and no times."""
    untyped = {"": summary["edges"]} if summary["edges"] else {}
    return {name: summary[name] for name in _FROM_SUMMARY} | {
        "edge_types": summary.get("edge_types", untyped),
        "half_life": summary.get("half_life"),
        "latest_time": summary.get("latest_time"),
    }


def of_view(store: GraphStore, manifest: Manifest, view: View) -> GraphInfo:
    """Describe a pinned version of a graph, whose latest snapshot is the manifest's."""
    index = view.engine.index
    summary = arrays.summary(index)
    return GraphInfo(
        store.name,
        **_from_summary(summary),
        version=view.version,
        snapshot_version=manifest.version,
        **asdict(index.settings),
        memory_bytes=index.nbytes,
        disk_bytes=store.disk_bytes(manifest),
    )


def of_snapshot(store: GraphStore) -> GraphInfo | None:
    """Describe a graph without loading it, or give None if its snapshot does not say it all."""
    summary = None
    with suppress(DamagedData):  # loading it reports that
        if store.pending(manifest := store.manifest()) == 0:
            summary = store.summary(manifest)
    if summary is None:
        return None
    return GraphInfo(
        store.name,
        **_from_summary(summary),
        version=manifest.version,
        snapshot_version=manifest.version,
        **asdict(manifest.settings),
        memory_bytes=0,
        disk_bytes=store.disk_bytes(manifest),
    )


@dataclass(frozen=True)
class GraphStats:
    """Figures on one graph. Counters start at 0 in a new process, and forests' after a rebuild."""

    version: int
    log_lag: int  # updates known to be in the log that are not applied here
    log_pending: int  # updates since the snapshot, which a restart would replay
    failing: int  # 1 while it is among the service's failures, though it answers
    checkpoints: int
    forest_hits: int
    forest_misses: int
    adaptations: int
    memory_bytes: int
    forest_cache_bytes: int

    @classmethod
    def of(
        cls, graph: Follower, current: LoadedIndex, checkpoints: int, failing: bool
    ) -> "GraphStats":
        """Read the figures of a graph and its current copy."""
        version, index = current.version, current.index
        return cls(
            version=version,
            log_lag=max(0, graph.log.head - version),
            log_pending=max(0, version - graph.manifest.version),
            failing=int(failing),
            checkpoints=checkpoints,
            forest_hits=index.forests.hits,
            forest_misses=index.forests.misses,
            adaptations=index.forests.adaptations,
            memory_bytes=index.nbytes,
            forest_cache_bytes=index.forests.nbytes,
        )


@dataclass(frozen=True)
class Stats:
    """Figures on the whole service, for `/metrics`."""

    graphs: dict[str, GraphStats]
    failed_graphs: int
    cache_hits: int
    cache_misses: int
