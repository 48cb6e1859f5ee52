"""A build as independent parts, made by threads or by other machines and taken in turn."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from indexer.cancel import NEVER, Cancel
from indexer.fora import walks
from indexer.graph.graph import Graph
from indexer.graph.rows import node_ranges
from indexer.quotas import cores
from indexer.settings import IndexSettings
from indexer.stackindex import forests

Progress = Callable[[int, int], None]  # (parts done, parts in all)
Part = Callable[[Graph, Cancel], Any]  # gives a forest, or the next walks; it can be pickled

_WALKS = 2**19  # in one part: about a tenth of a second, which a cancelled build may still take


def parts_of(graph: Graph, settings: IndexSettings) -> list[Part]:
    """Every forest, and then the walks in the order of their nodes."""
    sampling = (partial(_forest, settings, i) for i in range(settings.forests))
    return [*sampling, *walk_parts(graph, settings)]


def walk_parts(graph: Graph, settings: IndexSettings) -> list[Part]:
    return [partial(_walks, settings, nodes) for nodes in node_ranges(graph.degree, _WALKS)]


def _forest(
    settings: IndexSettings, number: int, graph: Graph, cancel: Cancel
) -> forests.ForestArrays:
    return forests.sample(graph, settings.seed, number, settings.meta_alpha, cancel)


def _walks(settings: IndexSettings, nodes: tuple[int, int], graph: Graph, cancel: Cancel) -> Any:
    cancel.check()
    return walks.sample(graph, settings.seed, *nodes)


def in_turn(
    submit: Callable[[Part], Any], parts: list[Part], ahead: int, progress: Progress | None
) -> Iterator[Any]:
    """The results of the futures that `submit` gives, in order, with few of them held at a time."""
    running = deque(map(submit, parts[:ahead]))
    for done in range(1, len(parts) + 1):
        result = running.popleft().result()
        running.extend(map(submit, parts[done + ahead - 1 : done + ahead]))
        if progress:
            progress(done, len(parts))
        yield result


def on_threads(
    graph: Graph,
    parts: list[Part],
    threads: int | None = None,
    progress: Progress | None = None,
    cancel: Cancel = NEVER,
) -> Iterator[Any]:
    threads = threads or cores()
    pool = ThreadPoolExecutor(threads)
    try:
        yield from in_turn(lambda part: pool.submit(part, graph, cancel), parts, threads, progress)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def build_bytes(
    nodes: int, edges: int, weighted: bool, directed: bool, threads: int | None = None
) -> int:
    """The most memory that a build into a snapshot takes, beside its list of edges."""
    arcs, threads = edges if directed else 2 * edges, threads or cores()
    # Sorting holds two sets of rows; a graph then has one or two, with their running sums.
    per_arc = (40 if directed else 24) if weighted else 8
    # Spans, strengths and passing columns; 16 bytes for each forest under way; slices.
    return per_arc * arcs + (56 + 16 * (threads + 2)) * nodes + 24 * min(edges, 2**22) + 2**22
