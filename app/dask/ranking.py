"""Ranks from many sources on Dask workers, a window of sources at a time.

On request, workers first push from a window's sources; the coordinator partitions them by where
their walks start, and gives each worker one group. Meanwhile the window before is being ranked.
"""

from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse

from app.dask.connection import load_once, sharing_folder
from indexer.compiler.kernel import Array
from queries.kinds.many_sources import Ranker, Rankings, Request
from queries.kinds.partition import partition, walk_starts
from storage.snapshots import snapshot
from storage.state import GraphState
from storage.store import GraphStore

if TYPE_CHECKING:
    from distributed import Client, Future

_PARTS = 8  # tasks for each of the cluster's threads, in one window


class _Job(NamedTuple):
    """All that a worker needs to rank: the snapshot to load, and the request."""

    folder: Path
    checksum: int
    request: Request

    def load(self) -> Ranker:
        return Ranker(snapshot.read(self.folder, self.checksum, mapped=False).index, self.request)


def rank(
    client: "Client",
    store: GraphStore,
    state: GraphState,
    request: Request,
    sources: Array,
    partitioned: bool = False,
) -> Generator[Rankings, None, None]:
    """Yield the rankings of `sources`, in their order, on a state that was read from `store`."""
    # Workers load a copy, so that all see one version while a server goes on taking updates.
    with store.directory.draft() as draft:
        draft.put(state, base=store.with_manifest(store.stored_arrays))
        job = _Job(draft.folder.absolute(), draft.finish(version=0), request)
        threads = max(sum(client.nthreads().values()), 1)
        size = request.part_size(threads)
        start = _start_partitioned if partitioned else _start
        with sharing_folder(client, job.folder):
            running: list[tuple[list[Future], Array]] = []
            for window in _split(sources, size * threads * _PARTS):
                running.append((start(client, job, window, size), window))
                if len(running) > 1:
                    yield _finish(*running.pop(0))
            for futures, window in running:
                yield _finish(futures, window)


def _split(sources: Array, size: int) -> list[Array]:
    return [sources[first : first + size] for first in range(0, len(sources), size)]


def _start(client: "Client", job: _Job, window: Array, size: int) -> list["Future"]:
    return [client.submit(_rank, job, part, pure=False) for part in _split(window, size)]


def _start_partitioned(client: "Client", job: _Job, window: Array, size: int) -> list["Future"]:
    workers: list[str | None] = [*sorted(client.nthreads())] or [None]
    group_of = np.zeros(len(window), int)
    if len(workers) > 1:
        pushes = [
            client.submit(_push, job, part, pure=False, priority=1) for part in _split(window, size)
        ]
        group_of = partition(scipy.sparse.vstack(client.gather(pushes), "csr"), len(workers))
    return [
        client.submit(
            _rank, job, part, pure=False, workers=worker, allow_other_workers=bool(worker)
        )
        for group, worker in enumerate(workers)
        for part in _split(window[group_of == group], size)
    ]


def _finish(futures: list["Future"], window: Array) -> Rankings:
    return Rankings.merged([future.result() for future in futures], window)


def _push(job: _Job, sources: Array) -> scipy.sparse.csr_array:
    graph = load_once(job.folder, job.load).engine.index.graph
    return walk_starts(graph, sources, job.request.options.alpha)


def _rank(job: _Job, sources: Array) -> Rankings:
    return load_once(job.folder, job.load).rank(sources)
