"""The service, which holds every graph of one data directory, and loads each when it is wanted."""

import threading
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from app.service import info, memory
from app.service.config import ServiceConfig
from app.service.directory_lock import DirectoryLock
from app.service.follower import Status
from app.service.graph import LiveGraph
from app.service.info import GraphInfo, GraphStats, Stats
from app.service.jobs import Job, Jobs
from app.service.maintenance import TICK, Maintenance
from app.service.redis_space import RedisSpace
from indexer.building import build_bytes, extra_build_bytes
from indexer.cancel import NEVER, Cancel
from indexer.errors import InvalidInput, StackpprError
from indexer.graph.edges import EdgeList
from indexer.index import IndexSettings
from storage.directory import DataDirectory
from storage.errors import Unavailable, UnknownGraph
from storage.logs.backends import LogBackend, RedisBackend, SqliteBackend
from storage.logs.notifications import ChangeTokens
from storage.manifest import MANIFEST_FILE
from storage.result_cache import ResultCache
from storage.store import GraphStore

PRELOADED = 100  # graphs loaded ahead of their first request
_PRELOADING = 2.0  # seconds that readiness waits for them, if there are that many
_INSPECTING = 0.01  # of a core, for checking the others: the server should still count as idle
_COMMITTERS = 32  # graphs that commit at once; each holds up to five descriptors meanwhile


class Service:
    """The graphs of one data directory, with the threads that commit and maintain them."""

    def __init__(self, data_dir: Path | str, config: ServiceConfig | None = None) -> None:
        self.config = config or ServiceConfig()
        self.directory = DataDirectory(data_dir, self.config.redis_url)
        self.cache: ResultCache | None = None
        self._graphs: dict[str, LiveGraph] = {}  # those that have been asked for
        self._graphs_lock = threading.Lock()  # held only to add a graph or to remove one
        self._directory_lock: DirectoryLock | None = None
        self._jobs = Jobs(self.directory.jobs)
        self._threads = ThreadPoolExecutor(_COMMITTERS, "commit")
        self._maintenance = Maintenance(self._graphs)
        self._redis_space = RedisSpace(self.directory, self.graph, self.failures)
        self._backend: LogBackend = (
            RedisBackend() if self.directory.redis else SqliteBackend(self.config.worker)
        )

    @staticmethod
    def prepare(data_dir: Path | str, config: ServiceConfig) -> DirectoryLock:
        """Take the data directory for workers that are yet to start. Close it after the last."""
        directory_lock = DirectoryLock(data_dir, config.redis_url)
        directory_lock.prepare_logs()
        ChangeTokens.create(DataDirectory(data_dir).locks)
        return directory_lock

    def claim(self) -> None:
        """Take the data directory, or fail at once if it is in use. `open` does this too."""
        if self._directory_lock is None and not self.config.worker:
            self._directory_lock = DirectoryLock(self.directory.path, self.config.redis_url)

    def open(self) -> None:
        """Load the graphs and start maintenance. A damaged graph is only listed by `failures`."""
        self.claim()
        if self._directory_lock:
            self._directory_lock.prepare_logs()
        else:
            self.directory.change_tokens = ChangeTokens(self.directory.locks)
        graphs, started = self._graphs_to_preload(), time.monotonic()
        for graph in graphs:
            if len(graphs) == PRELOADED and time.monotonic() - started > _PRELOADING:
                graph.writer.request_sync()
            else:
                with suppress(StackpprError):
                    graph.sync()
        self._maintenance.start(self.directory.change_tokens, self.directory.redis)
        if len(graphs) == PRELOADED:
            others = deque(self.directory.names())
            self._maintenance.repeat("inspect", partial(self._inspect, others))
        if self.directory.redis or self.directory.change_tokens:
            self._maintenance.repeat("discover", self._discover)
        url = self.config.result_cache_url or self.config.redis_url
        if url and self.config.result_cache_bytes:
            self.cache = ResultCache(url, self.config.result_cache_bytes)

    def close(self) -> None:
        """Stop all work, and give up the data directory."""
        self._jobs.close()
        self._maintenance.stop()
        self._threads.shutdown()
        if cache := self.cache:
            self.cache = None
            cache.close()
        for graph in list(self._graphs.values()):
            graph.close(Unavailable("the server is stopping"))
        self.directory.close()
        if directory_lock := self._directory_lock:
            self._directory_lock = None
            directory_lock.close()

    def __enter__(self) -> "Service":
        try:
            self.open()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __contains__(self, name: str) -> bool:
        return self.directory.has(name)

    def names(self) -> list[str]:
        """List the graphs that can answer, as far as is known without loading them."""
        graphs = self._graphs.copy().values()
        down = {graph.name for graph in graphs if graph.status is Status.FAILED and not graph.stale}
        return [name for name in self.directory.names() if name not in down]

    def infos(self) -> list[GraphInfo]:
        """Describe those graphs, loading only the ones that have updates in their logs."""
        infos = []
        for name in self.names():
            with suppress(StackpprError):  # deleted since it was listed, or now among `failures`
                graph = self.graph(name)
                from_snapshot = None if graph.current else info.of_snapshot(graph.store)
                infos.append(from_snapshot or graph.info())
        return infos

    def failures(self) -> dict[str, StackpprError]:
        """Say which graphs cannot answer, take updates or be saved, and why. Reads no file."""
        redis = self._maintenance.redis_trouble
        troubles = {
            name: trouble
            for name, graph in self._graphs.copy().items()
            if (trouble := graph.trouble or (graph.current and redis))
        }
        return dict(sorted(troubles.items()))

    def graph(self, name: str) -> LiveGraph:
        """Find a graph by its name, without waiting. Its first query or update loads it."""
        graph = self._graphs.get(name)
        if graph is None or isinstance(graph.problem, UnknownGraph):
            self._forget(name)
            self.directory.require(name)
            fresh = LiveGraph(
                GraphStore(self.directory, name),
                self.config,
                self._backend,
                self._threads,
                self._redis_space.make_room,
                self._maintenance.dirty,
            )
            with self._graphs_lock:
                graph = self._graphs.setdefault(name, fresh)
        return graph

    def create(
        self,
        name: str,
        edges: EdgeList,
        settings: IndexSettings | None = None,
        cancel: Cancel = NEVER,
    ) -> LiveGraph:
        """Build a graph, or replace it. Until the new one is ready, the old one answers."""
        self.directory.check_name_usable(name)
        typed = edges.types is not None
        decays = edges.half_life is not None
        weighted = edges.weights is not None or typed or decays
        size = build_bytes(len(edges.ids), len(edges.sources), weighted, edges.directed)
        size += extra_build_bytes(len(edges.sources), edges.directed, typed, decays)
        with self.directory.draft() as draft:
            with memory.reserve(size, f"building graph {name!r}", cancel):
                draft.build(edges, settings or IndexSettings(), cancel=cancel)
            cancel.check()
            GraphStore(self.directory, name).install(draft)
        with suppress(UnknownGraph):  # this may still be the name's graph from before a deletion
            self.graph(name).sync()
        return self.graph(name)

    def delete(self, name: str) -> None:
        """Remove a graph, from the data directory too."""
        graph = self.graph(name)
        graph.store.delete()
        with suppress(StackpprError):
            graph.sync()
        self._forget(name)

    def rebuild(
        self, name: str, changes: Mapping[str, Any] | None = None, drop_below: float = 0.0
    ) -> Job:
        """Start to index a graph anew, without its edges that weigh less than `drop_below`.

        `changes` are fields of IndexSettings.
        """
        graph = self.graph(name)
        with ExitStack() as held:
            held.enter_context(graph.store.locks.rebuild(wait=0.1))
            graph.sync()
            try:
                settings = replace(graph.manifest.settings, **(changes or {}))
            except TypeError:
                raise InvalidInput("a rebuild can change forests, meta_alpha and seed") from None
            work = partial(graph.snapshots.rebuild, settings, drop_below=drop_below)
            return self._jobs.start(name, work, held)

    def job(self, job_id: str) -> Job:
        """Describe a rebuild, whichever process runs it."""
        return self._jobs.get(job_id)

    def waiting_updates(self) -> int:
        """Count the updates in all graphs' queues."""
        return sum(graph.writer.waiting for graph in list(self._graphs.values()))

    def stats(self) -> Stats:
        """Give figures on the loaded graphs. This takes no lock, so no update holds it up."""
        failures = self.failures()
        graphs = {
            name: GraphStats.of(graph, current, graph.snapshots.checkpoints, name in failures)
            for name, graph in self._graphs.copy().items()
            if (current := graph.current)
        }
        hits, misses = (self.cache.hits, self.cache.misses) if self.cache else (0, 0)
        return Stats(graphs, len(failures), hits, misses)

    def release_caches(self) -> None:
        """Give back the memory that can be had again. Never waits."""
        for graph in list(self._graphs.values()):
            graph.release()

    def _forget(self, name: str) -> None:
        with self._graphs_lock:
            if (graph := self._graphs.get(name)) and graph.status is Status.CLOSED:
                del self._graphs[name]

    def _graphs_to_preload(self) -> list[LiveGraph]:
        """Choose the graphs to load unasked: if there are too many, those that were saved last."""

        def age(name: str) -> float:
            with suppress(OSError):
                return -(self.directory.graphs / name / MANIFEST_FILE).stat().st_mtime
            return -time.time()  # so that its damage is reported

        graphs = []
        if (room := PRELOADED - len(self._graphs)) > 0:
            for name in sorted(set(self.directory.names()) - set(self._graphs), key=age)[:room]:
                with suppress(UnknownGraph):
                    graphs.append(self.graph(name))
        return graphs

    def _inspect(self, names: deque[str]) -> float | None:
        """Check the next graph, so that its damage is listed before a request finds it."""
        if not names:
            return None
        started = time.thread_time()
        with suppress(StackpprError):
            self.graph(names.popleft()).inspect(self._maintenance.cancel)
        return (time.thread_time() - started) / _INSPECTING

    def _discover(self) -> float:
        """Take up the graphs that other processes have made, and let go of those they deleted."""
        for name, graph in self._graphs.copy().items():
            if graph.status is Status.CLOSED:
                self._forget(name)
        with suppress(Unavailable):
            for graph in self._graphs_to_preload():
                graph.writer.request_sync()
        return 2 * TICK if len(self._graphs) <= PRELOADED else 50 * TICK
