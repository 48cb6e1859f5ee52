"""Build an index on workers. A task writes the same bytes whenever it runs, so it may run twice."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stackppr_server.app.dask.connection import held, sharing
from stackppr_server.indexer import forests
from stackppr_server.indexer.arrays import graph_arrays, restore_graph
from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.graph import Graph
from stackppr_server.indexer.index import IndexSettings, Progress
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.walks import WalkIndex
from stackppr_server.storage.chunks import CHUNK, Checksums, read_array, write_part
from stackppr_server.storage.snapshot import NO_UPDATES, Capture, Draft

if TYPE_CHECKING:
    from distributed import Client


class _Job(NamedTuple):
    folder: Path
    checksums: Checksums
    arrays: list[str]
    nodes: int
    directed: bool
    settings: IndexSettings

    def load(self) -> tuple[Graph, WalkIndex, Array]:
        arrays = {name: read_array(self.folder, name, self.checksums) for name in self.arrays}
        graph = restore_graph(arrays, self.nodes, self.directed)
        return graph, WalkIndex(graph, self.settings.seed), arrays["graph/offsets"]


def build(
    client: "Client", edges: EdgeList, settings: IndexSettings, progress: Progress, draft: Draft
) -> None:
    """Write the graph into the draft, and have the workers add its forests and walks."""
    from distributed import as_completed

    arrays = graph_arrays(Graph.from_edges(edges))
    draft.put(Capture(edges.ids.array, edges.directed, settings, arrays | NO_UPDATES))
    folder, arcs = draft.folder.absolute(), len(arrays["graph/targets"])
    job = _Job(folder, dict(draft.checksums), [*arrays], len(edges.ids), edges.directed, settings)
    del arrays
    tasks = [partial(_forest, job, number) for number in range(settings.forests)]
    tasks += [partial(_walks, job, start) for start in range(0, max(arcs, 1), CHUNK)]
    with sharing(client, folder):
        futures = [client.submit(task, pure=False) for task in tasks]
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            draft.add(future.result())
            future.release()  # or else the death of its worker would have it run again
            progress(done, len(tasks))


def _forest(job: _Job, number: int) -> Checksums:
    graph, _, _ = held(job.folder, job.load)
    settings, checksums = job.settings, Checksums()
    forest = forests.sample(graph, settings.seed, number, settings.meta_alpha)
    for name, row in zip(("next", "stack", "root"), forest, strict=True):
        shape = settings.forests, graph.n
        checksums |= write_part(job.folder, f"forests/{name}", shape, (number, 0), row[None, :])
    return checksums


def _walks(job: _Job, start: int) -> Checksums:
    """One chunk of endpoints. The rows of the nodes at its two ends may reach beyond it."""
    graph, walks, offsets = held(job.folder, job.load)
    stop = min(start + CHUNK, graph.arcs)
    last = int(np.searchsorted(offsets, stop))
    first = min(int(np.searchsorted(offsets, start, "right")) - 1, last)
    walks.fill(first, last)
    ends = walks.packed(first, last)[start - offsets[first] : stop - offsets[first]]
    return write_part(job.folder, "walks/endpoints", (graph.arcs,), (start,), ends)
