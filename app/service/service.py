"""Every graph of one data directory. One that nobody asks for costs nothing: it is not loaded."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from app.service import info, memory
from app.service.config import ServiceConfig
from app.service.directory_lock import DirectoryLock
from app.service.graph import LiveGraph
from app.service.info import GraphInfo, GraphStats, Stats
from app.service.jobs import Job, Jobs
from app.service.upkeep import TICK, Upkeep
from indexer.building import build_bytes
from indexer.cancel import NEVER, Cancel
from indexer.errors import InvalidInput, StackpprError
from indexer.graph.edges import EdgeList
from indexer.index import IndexSettings
from storage import result_cache
from storage.directory import DataDirectory
from storage.errors import Conflict, Unavailable, UnknownGraph
from storage.logs.notifications import ChangeTokens
from storage.manifest import MANIFEST_FILE
from storage.result_cache import ResultCache
from storage.store import GraphStore

PRELOADED = 100  # graphs loaded ahead of their first request
_PRELOADING = 2.0  # seconds that readiness waits for them, if there are that many
_INSPECTING = 0.01  # of a core, for checking the others: the server should still count as idle
_COMMITTERS = 32  # graphs that commit at once; each holds up to five descriptors meanwhile
_FUTILE = 1.0  # seconds before another attempt to make room in a Redis that others have filled


class Service:
    def __init__(self, data_dir: Path | str, config: ServiceConfig | None = None) -> None:
        self.config = config or ServiceConfig()
        self.directory = DataDirectory(data_dir, self.config.redis_url)
        self.cache: ResultCache | None = None
        self._graphs: dict[str, LiveGraph] = {}  # those that have been asked for
        self._listing = threading.Lock()  # held to add to `_graphs` or take from it, and no longer
        self._directory_lock: DirectoryLock | None = None
        self._jobs = Jobs(self.directory.jobs)
        self._threads = ThreadPoolExecutor(_COMMITTERS, "commit")
        self._upkeep = Upkeep(self._graphs, self.config.checkpoint_seconds)
        self._futile_until = 0.0

    @staticmethod
    def prepare(data_dir: Path | str, config: ServiceConfig) -> DirectoryLock:
        """Take the data directory for workers that are yet to start. Close it after the last."""
        directory_lock = DirectoryLock(data_dir, config.redis_url)
        directory_lock.settle()
        ChangeTokens.create(DataDirectory(data_dir).locks)
        return directory_lock

    def claim(self) -> None:
        """Take the data directory, or fail at once if it is in use. `open` does this too."""
        if self._directory_lock is None and not self.config.worker:
            self._directory_lock = DirectoryLock(self.directory.path, self.config.redis_url)

    def open(self) -> None:
        """A graph that is damaged is logged, and listed by `failures`."""
        self.claim()
        if self._directory_lock:
            self._directory_lock.settle()
        else:
            self.directory.change_tokens = ChangeTokens(self.directory.locks)
        graphs, started = self._newcomers(), time.monotonic()
        for graph in graphs:
            if len(graphs) == PRELOADED and time.monotonic() - started > _PRELOADING:
                graph.commits.poke()
            else:
                with suppress(StackpprError):
                    graph.sync()
        self._upkeep.start(self.directory.change_tokens, self.directory.redis)
        if len(graphs) == PRELOADED:
            others = deque(self.directory.names())
            self._upkeep.repeat("inspect", partial(self._inspect, others), others)
        if self.directory.redis or self.directory.change_tokens:
            self._upkeep.repeat("discover", self._discover)
        url = self.config.result_cache_url or self.config.redis_url
        if url and self.config.result_cache_bytes:
            self.cache = ResultCache(url, self.config.result_cache_bytes)

    def close(self) -> None:
        self._jobs.close()
        self._upkeep.stop()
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
        """The graphs that can answer, as far as is known without loading them."""
        graphs = self._graphs.copy().values()
        down = {g.name for g in graphs if g.trouble and not (g.serving or g.stale)}
        return [name for name in self.directory.names() if name not in down]

    def infos(self) -> list[GraphInfo]:
        infos = []
        for name in self.names():
            with suppress(StackpprError):  # deleted since it was listed, or now among `failures`
                graph = self.graph(name)
                infos.append((not graph.serving and info.of_snapshot(graph.store)) or graph.info())
        return infos

    def failures(self) -> dict[str, StackpprError]:
        """The graphs that cannot answer, take updates or be saved, and why. Touches no file."""
        redis = self._upkeep.redis_trouble
        troubles = {
            name: trouble
            for name, graph in self._graphs.copy().items()
            if (trouble := graph.trouble or (graph.serving and redis))
        }
        return dict(sorted(troubles.items()))

    def graph(self, name: str) -> LiveGraph:
        """Never waits: a graph is loaded by its first query or update."""
        graph = self._graphs.get(name)
        if graph is None or (graph.closed and isinstance(graph.problem, UnknownGraph)):
            self._forget(name)
            self.directory.require(name)
            store, stirred = GraphStore(self.directory, name), self._upkeep.stirred
            fresh = LiveGraph(store, self.config, self._threads, self._room_in_redis, stirred)
            with self._listing:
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
        self.directory.check_takes(name)
        weighted = edges.weights is not None
        size = build_bytes(len(edges.ids), len(edges.sources), weighted, edges.directed)
        with self.directory.draft() as draft:
            with memory.reserve(size, f"building graph {name!r}", cancel):
                draft.build(edges, settings or IndexSettings(), cancel=cancel)
            cancel.check()
            GraphStore(self.directory, name).install(draft)
        with suppress(UnknownGraph):  # this may still be the name's graph from before a deletion
            self.graph(name).sync()
        return self.graph(name)

    def delete(self, name: str) -> None:
        graph = self.graph(name)
        graph.store.delete()
        with suppress(StackpprError):
            graph.sync()
        self._forget(name)

    def rebuild(self, name: str, changes: Mapping[str, Any] | None = None) -> Job:
        """Start to index a graph anew. `changes` are fields of IndexSettings."""
        graph = self.graph(name)
        with ExitStack() as held:
            held.enter_context(graph.store.locks.rebuild(wait=0.1))
            try:
                settings = replace(graph.sync().manifest.settings, **(changes or {}))
            except TypeError:
                raise InvalidInput("a rebuild can change forests, meta_alpha and seed") from None
            return self._jobs.start(name, partial(graph.rebuild, settings), held)

    def job(self, job_id: str) -> Job:
        return self._jobs.get(job_id)

    def waiting_updates(self) -> int:
        return sum(graph.commits.waiting for graph in list(self._graphs.values()))

    def stats(self) -> Stats:
        """Of the graphs that are loaded. Takes no graph's lock, so no update holds it up."""
        failures = self.failures()
        graphs = {
            name: GraphStats.of(graph, serving, name in failures)
            for name, graph in self._graphs.copy().items()
            if (serving := graph.serving)
        }
        hits, misses = (self.cache.hits, self.cache.misses) if self.cache else (0, 0)
        return Stats(graphs, len(failures), hits, misses)

    def release_caches(self) -> None:
        """Give back the memory that can be had again. Never waits."""
        for graph in list(self._graphs.values()):
            graph.release()

    def _forget(self, name: str) -> None:
        with self._listing:
            if (graph := self._graphs.get(name)) and graph.closed:
                del self._graphs[name]

    def _newcomers(self) -> list[LiveGraph]:
        """Graphs to load unasked. If there are too many, those that were built or saved last."""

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

    def _inspect(self, names: deque[str]) -> float:
        """Check the next graph, so that its damage is listed before a request finds it."""
        started = time.thread_time()
        with suppress(StackpprError):
            self.graph(names.popleft()).inspect(self._upkeep.cancel)
        return (time.thread_time() - started) / _INSPECTING

    def _discover(self) -> float:
        """Take up the graphs that other processes have made, and let go of those they deleted."""
        for name in [name for name, graph in self._graphs.copy().items() if graph.closed]:
            self._forget(name)
        with suppress(Unavailable):
            for graph in self._newcomers():
                graph.commits.poke()
        return 2 * TICK if len(self._graphs) <= PRELOADED else 50 * TICK

    def _room_in_redis(self) -> Iterator[str]:
        """Free Redis of what snapshots hold or can take over, by steps, the cheapest first."""
        assert self.directory.redis
        result_cache.clear(self.directory.redis)
        yield "cache"
        if time.monotonic() < self._futile_until:
            return
        pending, failing = {}, self.failures()
        for name in self.directory.names():
            with suppress(StackpprError):
                manifest = (store := GraphStore(self.directory, name)).manifest()
                if manifest.redis:
                    store.trim(manifest.version, manifest.log)
                if (count := store.pending(manifest)) and (manifest.redis or name in failing):
                    pending[name] = count
        yield "trimmed"
        for name in sorted(pending, key=pending.__getitem__, reverse=True):
            with suppress(StackpprError):
                graph = self.graph(name)
                with suppress(Conflict):
                    graph.checkpoint()
                with graph.store.locks.snapshot(wait=_FUTILE):  # another's may be under way
                    manifest = graph.store.manifest()
                graph.store.trim(manifest.version, manifest.log)
            yield name
        self._futile_until = time.monotonic() + _FUTILE
