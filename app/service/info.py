"""What the service says of its graphs: descriptions for users, and figures for monitoring."""

from contextlib import suppress
from dataclasses import asdict, dataclass

from app.service.follower import Follower
from app.service.serving import Serving
from indexer.cancel import Cancel
from indexer.errors import DamagedData
from storage.store import GraphStore

_SUMMED_UP = "nodes", "edges", "directed", "weighted", "integer_ids", "labels", "kinds"


@dataclass(frozen=True)
class GraphInfo:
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


def of_index(store: GraphStore, serving: Serving, cancel: Cancel) -> GraphInfo:
    disk_bytes = store.disk_bytes(serving.manifest)
    with serving.reading(cancel) as view:
        index, graph = view.engine.index, view.engine.index.graph
        return GraphInfo(
            store.name,
            graph.nodes,
            graph.edges,
            graph.directed,
            graph.weighted,
            index.ids.integer,
            view.version,
            serving.manifest.version,
            **asdict(index.settings),
            memory_bytes=index.nbytes,
            disk_bytes=disk_bytes,
            labels=index.labels.counts(),
            kinds=list(index.kinds) if index.kinds else None,
        )


def of_snapshot(store: GraphStore) -> GraphInfo | None:
    """Without loading the graph. None unless its snapshot says it all."""
    summary = None
    with suppress(DamagedData):  # loading it reports that
        if store.pending(manifest := store.manifest()) == 0:
            summary = store.summary(manifest)
    if summary is None:
        return None
    return GraphInfo(
        store.name,
        **{name: summary[name] for name in _SUMMED_UP},
        version=manifest.version,
        snapshot_version=manifest.version,
        **asdict(manifest.settings),
        memory_bytes=0,
        disk_bytes=store.disk_bytes(manifest),
    )


@dataclass(frozen=True)
class GraphStats:
    """Counters start again at 0 with the process; those of forests, with each new index."""

    version: int
    log_lag: int  # updates known to be in the log that are not applied here
    log_pending: int  # updates since the snapshot, which a restart would replay
    failing: int  # 1 while it is among the service's failures, though it answers
    repairs: int
    checkpoints: int
    forest_hits: int
    forest_misses: int
    adaptations: int
    memory_bytes: int
    forest_cache_bytes: int

    @classmethod
    def of(cls, graph: Follower, serving: Serving, failing: bool) -> "GraphStats":
        version, index = serving.state.version, serving.state.index
        return cls(
            version=version,
            log_lag=max(0, serving.log.head - version),
            log_pending=max(0, version - serving.manifest.version),
            failing=int(failing),
            repairs=graph.repairs,
            checkpoints=graph.checkpoints,
            forest_hits=index.forests.hits,
            forest_misses=index.forests.misses,
            adaptations=index.forests.adaptations,
            memory_bytes=index.nbytes,
            forest_cache_bytes=index.forests.nbytes,
        )


@dataclass(frozen=True)
class Stats:
    graphs: dict[str, GraphStats]
    failed_graphs: int
    cache_hits: int
    cache_misses: int
