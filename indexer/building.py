"""Splits the sampling of an index into independent parts, for threads or other machines to run."""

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
Part = Callable[[Graph, Cancel], Any]  # returns a forest or a range of walks; can be pickled

_WALKS = 2**19  # in one part: about a tenth of a second, which a cancelled build may still take


def parts_of(graph: Graph, settings: IndexSettings) -> list[Part]:
    """Return a part for each forest, and then those for the walks in the order of their nodes."""
    return forest_parts(settings) + walk_parts(graph, settings)


def forest_parts(settings: IndexSettings) -> list[Part]:
    """Return the parts that sample the stored forests, one for each."""
    return [partial(_forest, settings, number) for number in range(settings.forests)]


def walk_parts(graph: Graph, settings: IndexSettings) -> list[Part]:
    """Return the parts that run the stored walks, each for a range of nodes."""
    return [partial(_walks, settings, nodes) for nodes in node_ranges(graph.degree, _WALKS)]


def _forest(
    settings: IndexSettings, number: int, graph: Graph, cancel: Cancel
) -> forests.ForestArrays:
    return forests.sample(graph, settings.seed, number, settings.meta_alpha, cancel)


def _walks(settings: IndexSettings, nodes: tuple[int, int], graph: Graph, cancel: Cancel) -> Any:
    cancel.check()
    return walks.sample(graph, settings.seed, *nodes)


def results_in_order(
    submit: Callable[[Part], Any], parts: list[Part], ahead: int, progress: Progress | None
) -> Iterator[Any]:
    """Yield the parts' results in order, with at most `ahead` more of them submitted at a time."""
    running = deque(map(submit, parts[:ahead]))
    for done in range(1, len(parts) + 1):
        result = running.popleft().result()
        following = done - 1 + ahead
        if following < len(parts):
            running.append(submit(parts[following]))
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
    """Run parts on a pool of threads, and yield their results in order."""
    threads = threads or cores()
    pool = ThreadPoolExecutor(threads)
    try:
        yield from results_in_order(
            lambda part: pool.submit(part, graph, cancel), parts, threads, progress
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def build_bytes(
    nodes: int, edges: int, weighted: bool, directed: bool, threads: int | None = None
) -> int:
    """Return the most memory that a build into a snapshot takes, beside its list of edges."""
    arcs = edges if directed else 2 * edges
    threads = threads or cores()
    # Sorting holds two sets of rows; a graph then has one or two, with their running sums.
    per_arc = (40 if directed else 24) if weighted else 8
    # Spans, strengths and temporary columns, and then 16 bytes for each forest under way.
    per_node = 56 + 16 * (threads + 2)
    slices = 24 * min(edges, 2**22) + 2**22
    return per_arc * arcs + per_node * nodes + slices


def extra_build_bytes(edges: int, directed: bool, typed: bool, decays: bool) -> int:
    """Return the most memory that edge types and a half-life add to `build_bytes`."""
    arcs = edges if directed else 2 * edges
    # Merging repeats and sorting the typed arcs each hold several columns at once.
    type_bytes = 40 * edges + 56 * arcs if typed else 0
    return type_bytes + (32 * edges if decays else 0)
