"""This module ranks the top k of many sources, with the same answers however the work is split."""

import mmap
import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.errors import Cancelled, StackpprError
from indexer.fora.walks import DEFAULT_ALPHA
from indexer.index import Index
from indexer.projections.projection import Projection
from queries.engine import Engine
from queries.kernels.sweep import BLOCK_SIZE
from queries.request import Options, Seeds, Trim
from queries.strategies.methods import resolve
from queries.strategies.planner import FORESTS_FIRST

_PART_ROWS = 2**16
_PART_SOURCES = 256
_ARCS_PER_SOURCE = 2**13  # a table saves a query about as much as this many of its walks cost


@dataclass(frozen=True)
class Request:
    """Says what is asked for each source of a large job."""

    options: Options
    trim: Trim
    sources: int = 1  # how many there are in all
    projection: Projection | None = None

    @classmethod
    def of(
        cls,
        index: Index,
        options: Options,
        trim: Trim,
        sources: Array,
        projection: Projection | None = None,
    ) -> "Request":
        """Return the request for these sources, after checking that the method fits the graph.

        If there is a projection, `index` is its index.
        """
        if options.method != "auto":
            resolve(options.method, index.graph.directed, False)
        return cls(options, trim, len(sources), projection)

    @property
    def estimates(self) -> bool:
        """Tell whether the rankings are estimates, which come with standard errors."""
        return self.options.estimates

    def part_size(self, workers: int) -> int:
        """Return the sources in one task: enough to fill blocks, few enough to share out evenly."""
        most = min(_PART_SOURCES, _PART_ROWS // (self.trim.k or 1), self.sources // (4 * workers))
        return most // BLOCK_SIZE * BLOCK_SIZE or max(1, min(BLOCK_SIZE, self.sources // workers))


class Rankings(NamedTuple):
    """Holds many rankings end to end. Source i has the next `counts[i]` nodes and scores."""

    sources: Array
    counts: Array
    nodes: Array
    scores: Array
    stderr: Array
    warnings: Counter[str]

    @classmethod
    def merged(cls, parts: Sequence["Rankings"], sources: Array) -> "Rankings":
        """Join `parts` into one, in the order of `sources`, which are distinct."""
        found, counts, *rows = (np.concatenate([part[i] for part in parts]) for i in range(5))
        position = np.empty(len(found), np.int64)
        position[np.argsort(found)] = np.argsort(sources)
        order = np.argsort(np.repeat(position, counts), kind="stable")
        nodes, scores, stderr = (column[order] for column in rows)
        warnings = sum((part.warnings for part in parts), Counter[str]())
        return cls(sources, counts[np.argsort(position)], nodes, scores, stderr, warnings)


class Ranker:
    """Ranks any sources of one request, on an engine of its own."""

    def __init__(self, index: Index, request: Request) -> None:
        self.engine = Engine(index)
        if request.projection:
            self.engine = self.engine.projected(request.projection)
        self.request = request
        self.cancel = Cancel()
        # `auto` uses the forests only if they are adapted, which takes about 1/α steps a node.
        alpha = request.options.alpha
        automatic = request.options.method == "auto"
        worthwhile = not self.engine.index.graph.directed and request.sources * alpha >= 2
        if automatic and request.estimates and worthwhile and alpha < FORESTS_FIRST:
            self.engine.prepare(alpha)
        uses_walks = request.options.method in ("auto", "fora+") and alpha == DEFAULT_ALPHA
        if uses_walks and request.estimates:
            self._make_missing_walks()

    def _make_missing_walks(self) -> None:
        """Make the table of walks that a checkpoint leaves out, as a server would in time."""
        index = self.engine.index
        worthwhile = self.request.sources * _ARCS_PER_SOURCE >= index.graph.arcs
        if worthwhile and not index.walks.has_table():
            while task := index.walks.background_task(index.forests.room):
                task(self.cancel)

    def rank(self, sources: Array) -> Rankings:
        """Return the rankings of these sources."""
        starts = [Seeds.single(source) for source in sources.tolist()]
        found = self.engine.in_blocks(starts, self.request.options, self.request.trim, self.cancel)
        return Rankings(
            sources,
            np.array([len(one.nodes) for one in found]),
            np.concatenate([one.nodes for one in found]),
            np.concatenate([one.scores for one in found]),
            np.concatenate([0 * one.scores if one.stderr is None else one.stderr for one in found]),
            Counter(warning for one in found for warning in one.warnings),
        )


def rank_on_cores(ranker: Ranker, sources: Array, cores: int) -> Generator[Rankings, None, None]:
    """Yield rankings in the order of `sources`, with only a few parts in memory at a time."""
    if not len(sources):
        return
    yield ranker.rank(sources[:1])  # loads kernels and forests once, for all workers
    pool, rank = _pool(ranker, cores)
    size = ranker.request.part_size(cores)
    pending = deque[Future[Rankings]]()
    try:
        for first in range(1, len(sources), size):
            pending.append(pool.submit(rank, sources[first : first + size]))
            if len(pending) > 4 * cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool:
        raise StackpprError(
            "a worker was killed, perhaps for lack of memory: lower --jobs"
        ) from None
    finally:
        ranker.cancel.cancel()
        pool.shutdown(cancel_futures=True)


def _pool(ranker: Ranker, cores: int) -> tuple[Executor, Callable[[Array], Rankings]]:
    """Return an executor and the function to submit to it.

    A quick query spends much of its time holding the GIL, so this forks where that is safe. The
    children share the parent's index, page by page, and its cancel flag.
    """
    if sys.platform != "linux" or cores == 1:
        return ThreadPoolExecutor(cores), ranker.rank
    context = multiprocessing.get_context("fork")
    ranker.cancel = _SharedCancel()
    return ProcessPoolExecutor(cores, context, _adopt, (ranker,)), _rank_in_child


class _SharedCancel(Cancel):
    """Keeps the cancel flag in memory that forked children share."""

    def __init__(self) -> None:
        super().__init__()
        self.flag = np.frombuffer(mmap.mmap(-1, 1), np.uint8)

    def check(self) -> None:
        if self.flag[0]:
            raise Cancelled("the job was stopped")


_adopted: Ranker


def _adopt(ranker: Ranker) -> None:
    """Set up a forked child to run the ranker that it inherited."""
    global _adopted
    _adopted = ranker
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its children
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _rank_in_child(sources: Array) -> Rankings:
    return _adopted.rank(sources)
