"""Builds an index on Dask workers. A task always gives the same arrays, so it may run twice."""

from functools import partial
from typing import TYPE_CHECKING, Any

from app.dask.connection import load_once, sharing_folder
from indexer.arrays import restore_graph
from indexer.building import Part, Progress, parts_of, results_in_order
from indexer.cancel import NEVER
from indexer.graph.edges import EdgeList
from indexer.index import Index, IndexSettings
from storage.logs.receipts import Receipts
from storage.snapshots.snapshot import Draft
from storage.snapshots.stored_arrays import StoredArrays

if TYPE_CHECKING:
    from distributed import Client


def build(
    client: "Client", edges: EdgeList, settings: IndexSettings, progress: Progress, draft: Draft
) -> None:
    """Write the graph into the draft for the workers to read, and then their forests and walks."""
    index = Index.bare(edges, settings)
    draft.write_graph(index, Receipts())
    stored = draft.written()
    parts = parts_of(index.graph, settings)
    ahead = 2 * sum(client.nthreads().values()) + 1  # so that no worker waits for the disk here
    with sharing_folder(client, stored.folder):

        def submit(part: Part) -> Any:
            return client.submit(partial(_make, stored, part), pure=False)

        draft.write_parts(index.graph, results_in_order(submit, parts, ahead, progress))


def _make(stored: StoredArrays, part: Part) -> Any:
    return part(load_once(stored.folder, partial(restore_graph, stored)), NEVER)
