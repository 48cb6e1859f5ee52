"""Every graph of one data directory."""

import logging
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from stackppr_server.app.service.config import ServiceConfig
from stackppr_server.app.service.graph import GraphInfo, LiveGraph
from stackppr_server.app.service.jobs import Job, Jobs
from stackppr_server.app.service.upkeep import TICK, Upkeep
from stackppr_server.indexer.cancel import NEVER, Cancel
from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import DamagedData, InvalidInput, StackpprError
from stackppr_server.indexer.index import Index, IndexSettings
from stackppr_server.storage.directory import DataDirectory, check_name
from stackppr_server.storage.errors import Conflict, Unavailable, UnknownGraph
from stackppr_server.storage.result_cache import ResultCache
from stackppr_server.storage.snapshot import Capture
from stackppr_server.storage.state import GraphState
from stackppr_server.storage.store import GraphStore

logger = logging.getLogger("stackppr")


@dataclass(frozen=True)
class GraphStats:
    """Counters start again at 0 with the process; those of forests, with each new index."""

    version: int
    log_lag: int  # updates known to be in the log that are not applied here
    log_pending: int  # updates since the snapshot, which a restart would replay
    repairs: int
    repair_seconds: float
    checkpoints: int
    forest_hits: int
    forest_misses: int
    adaptations: int
    memory_bytes: int
    forest_cache_bytes: int


@dataclass(frozen=True)
class Stats:
    graphs: dict[str, GraphStats]
    failed_graphs: int
    cache_hits: int
    cache_misses: int


class Service:
    def __init__(self, data_dir: Path | str, config: ServiceConfig | None = None) -> None:
        self.config = config or ServiceConfig()
        self.directory = DataDirectory(data_dir, self.config.redis_url)
        self.cache: ResultCache | None = None
        self._graphs: dict[str, LiveGraph] = {}
        self._admin = threading.RLock()  # held to add to `_graphs` or take from it
        self._claim: BinaryIO | None = None
        self._jobs = Jobs(self.directory.jobs)
        self._upkeep = Upkeep(lambda: list(self._graphs.values()))

    def claim(self) -> None:
        """Take the data directory, or fail at once if it is in use. `open` does this too."""
        if self._claim is None:
            replica = self.directory.redis is not None
            self._claim = self.directory.claim(shared=replica, wait=5 if replica else 1)

    def open(self) -> None:
        """Load every graph. One that is damaged is logged, and listed by `failures`."""
        self.claim()
        self._warn_about_redis()
        if not self.directory.redis:
            self._fetch_logs()
        self._discover()
        self._upkeep.start()
        if self.directory.redis:
            self._upkeep.repeat("discover", self._discover)
        url = self.config.result_cache_url or self.config.redis_url
        if url and self.config.result_cache_bytes:
            self.cache = ResultCache(url, self.config.result_cache_bytes)

    def close(self) -> None:
        self._jobs.close()
        self._upkeep.stop()
        if cache := self.cache:
            self.cache = None
            cache.close()
        for graph in list(self._graphs.values()):
            graph.close(Unavailable("the server is stopping"))
        if claim := self._claim:
            self._claim = None
            claim.close()
            if self.directory.redis:
                self._leave_logs_behind()
        self.directory.close()

    def __enter__(self) -> "Service":
        try:
            self.open()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def names(self) -> list[str]:
        """The graphs that can answer."""
        return sorted(name for name, graph in self._graphs.copy().items() if graph.serving)

    def __contains__(self, name: str) -> bool:
        return name in self.names()

    def infos(self) -> list[GraphInfo]:
        infos = []
        for name in self.names():
            with suppress(StackpprError):  # deleted since it was listed
                infos.append(self.graph(name).info())
        return infos

    def failures(self) -> dict[str, StackpprError]:
        """The graphs that cannot, and why."""
        graphs = sorted(self._graphs.copy().items())
        problems = {name: graph.problem for name, graph in graphs if not graph.serving}
        return {name: why for name, why in problems.items() if not isinstance(why, UnknownGraph)}

    def graph(self, name: str) -> LiveGraph:
        graph = self._graphs.get(name)
        if graph and (graph.serving or isinstance(graph.problem, DamagedData)):
            return graph
        if name not in self.directory.names():
            raise self.directory.unknown(name)
        return self._admit(name)  # another replica may have just made it

    def create(
        self,
        name: str,
        edges: EdgeList,
        settings: IndexSettings | None = None,
        cancel: Cancel = NEVER,
    ) -> LiveGraph:
        """Build a graph, or replace it. Until the new one is ready, the old one answers."""
        check_name(name)
        with self.directory.draft() as draft:
            draft.put(Capture.of(GraphState(Index.build(edges, settings, cancel=cancel))))
            with self._admin:
                graph = self._graphs.get(name) or self._unlisted(name)
                graph.install(draft)
                return self._list(graph)

    def delete(self, name: str) -> None:
        with self._admin:
            self.graph(name).delete()
            self._graphs.pop(name, None)

    def rebuild(self, name: str, changes: Mapping[str, Any] | None = None) -> Job:
        """Start to index a graph anew. `changes` are fields of IndexSettings."""
        graph = self.graph(name)
        with ExitStack() as held:
            held.enter_context(graph.store.reserve("rebuild", wait=0.1))
            try:
                settings = replace(graph.sync().pointer.settings, **(changes or {}))
            except TypeError:
                raise InvalidInput("a rebuild can change forests, meta_alpha and seed") from None
            return self._jobs.start(name, partial(graph.rebuild, settings), held)

    def job(self, job_id: str) -> Job:
        return self._jobs.get(job_id)

    def stats(self) -> Stats:
        """Takes no graph's lock, so it answers even while an update is being applied."""
        graphs = {}
        for name, graph in self._graphs.copy().items():
            if serving := graph.serving:
                version, index = serving.state.version, serving.state.index
                graphs[name] = GraphStats(
                    version=version,
                    log_lag=max(0, serving.log.head - version),
                    log_pending=max(0, version - serving.pointer.version),
                    repairs=graph.repairs,
                    repair_seconds=graph.repair_seconds,
                    checkpoints=graph.checkpoints,
                    forest_hits=index.forests.hits,
                    forest_misses=index.forests.misses,
                    adaptations=index.forests.adaptations,
                    memory_bytes=index.nbytes,
                    forest_cache_bytes=index.forests.nbytes,
                )
        hits, misses = (self.cache.hits, self.cache.misses) if self.cache else (0, 0)
        return Stats(graphs, len(self.failures()), hits, misses)

    def _admit(self, name: str) -> LiveGraph:
        """The graph of a folder that exists, after at least one attempt to load it."""
        with self._admin:
            graph = self._graphs.get(name) or self._unlisted(name)
            if not graph.serving:
                try:
                    graph.sync()
                except StackpprError as error:
                    if not self.directory.redis:  # a replica's follower reports it
                        logger.error("not serving %s", error)
                with suppress(StackpprError):
                    graph.store.tidy()
            return self._list(graph)

    def _unlisted(self, name: str) -> LiveGraph:
        return LiveGraph(GraphStore(self.directory, name), self.config)

    def _list(self, graph: LiveGraph) -> LiveGraph:
        if graph.name not in self._graphs:
            self._graphs[graph.name] = graph
            if self.directory.redis:
                self._upkeep.follow(graph)
        return graph

    def _discover(self) -> float:
        with self._admin:
            names = set(self.directory.names())
            for name in self._graphs.keys() - names:
                self._graphs.pop(name).close(self.directory.unknown(name))
        for name in sorted(names - self._graphs.copy().keys()):
            self._admit(name)
        return 2 * TICK

    def _warn_about_redis(self) -> None:
        if self.directory.redis:
            try:
                risks = self.directory.redis.risks()
            except Unavailable as error:
                risks = [f"{error}; updates are refused until it is back"]
            for risk in risks:
                logger.warning(risk)

    def _fetch_logs(self) -> None:
        """Killed replicas leave their logs in Redis. Serving without them would lose updates."""
        for name in self.directory.names():
            try:
                GraphStore(self.directory, name).move_log(to_redis=False)
            except Unavailable as error:
                raise Unavailable(
                    f"graph {name!r} has updates in Redis that cannot be fetched. {error}\n"
                    "Start the server with --redis URL and stop it again, which moves them here. "
                    "If that Redis is gone for good, see `stackppr recover`"
                ) from None
            except StackpprError:
                pass  # loading the graph reports it

    def _leave_logs_behind(self) -> None:
        """The last replica to stop moves the logs to SQLite: then the directory is complete."""
        with suppress(Conflict), self.directory.claim(shared=False, wait=0):
            for name in self.directory.names():
                try:
                    GraphStore(self.directory, name).move_log(to_redis=False)
                except StackpprError as error:
                    logger.warning("the log of graph %r stays in Redis: %s", name, error)
