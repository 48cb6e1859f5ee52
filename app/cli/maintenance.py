"""The commands that look after a data directory: `verify`, `backup`, `restore` and `recover`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from app.cli import printable
from app.cli.options import Data, Redis
from indexer.errors import InvalidInput, StackpprError
from indexer.graph.nodes import shown
from indexer.verification import check_against_fresh_build, check_walks
from storage.backup import accept_loss as keep_only_salvaged
from storage.backup import copy_graph, salvage
from storage.directory import DataDirectory
from storage.errors import Conflict, UnknownGraph, explained
from storage.store import GraphStore

Graphs = Annotated[
    list[str] | None, Option("--graph", metavar="NAME", help="Only this graph. May be repeated.")
]


def verify(
    data: Data,
    graphs: Graphs = None,
    deep: Annotated[
        bool, Option("--deep", help="Also compare each index with a fresh build.")
    ] = False,
    redis: Redis = None,
) -> None:
    """Check every checksum and replay every log. Safe beside a running server."""

    def check(store: GraphStore) -> str:
        state = store.read()
        if deep:
            check_against_fresh_build(state.index)
            if state.index.revision:  # the log has outdated the stored walks, which are still used
                check_walks(store.with_manifest(store.load).index)
        state.files.check()
        graph = state.index.graph
        edges = state.index.edge_count
        return f"ok, version {state.version}, {graph.nodes:,} nodes, {edges:,} edges"

    _for_each(_chosen(DataDirectory(data, redis), graphs), check)


def backup(
    destination: Annotated[Path, Argument(help="A new or empty folder.")],
    data: Data,
    graphs: Graphs = None,
    redis: Redis = None,
) -> None:
    """Copy graphs, with every acknowledged update. Safe beside a running server."""
    stores = _chosen(DataDirectory(data, redis), graphs)
    if destination.resolve().is_relative_to(data.resolve()):
        raise InvalidInput(
            f"{destination} is inside the data directory: choose a folder outside it"
        )
    if destination.is_dir() and any(destination.iterdir()):
        raise Conflict(f"{destination} is not empty: give each backup a folder of its own")
    target = DataDirectory(destination)

    def copy(store: GraphStore) -> str:
        return f"saved version {copy_graph(store, GraphStore(target, store.name))}"

    with target.claim(shared=False):
        _for_each(stores, copy)


def restore(
    backup: Annotated[Path, Argument(help="A folder that `stackppr backup` wrote.")],
    data: Data,
    graphs: Graphs = None,
    replace: Annotated[
        bool, Option("--replace", help="Replace graphs that are there already.")
    ] = False,
    redis: Redis = None,
) -> None:
    """Put a backup's graphs into a data directory. Stop a single server first; replicas may run."""
    stores = _chosen(DataDirectory(backup), graphs)
    target = DataDirectory(data, redis)
    present = [store.name for store in stores if target.has(store.name)]
    if present and not replace:
        raise Conflict(f"{data} already has {shown(present)}: pass --replace to overwrite")

    def copy(store: GraphStore) -> str:
        return f"restored as version {copy_graph(store, GraphStore(target, store.name))}"

    with target.claim(shared=True):
        _for_each(stores, copy, skip_deleted=False)


def recover(
    data: Data,
    graphs: Graphs = None,
    accept_loss: Annotated[
        bool, Option("--accept-loss", help="Do it. Without this, only say what would be kept.")
    ] = False,
    redis: Redis = None,
) -> None:
    """Go on from the last readable update of a log that is damaged or gone."""
    directory = DataDirectory(data, redis)

    def mend(store: GraphStore) -> str:
        store.with_manifest(store.load)  # no log can make up for a damaged snapshot
        kept = salvage(store)
        if kept.cause is None:
            return "its log is whole, and was left alone"
        if not accept_loss:
            raise Conflict(
                f"{kept.cause}. --accept-loss gives up what follows version {kept.version}"
            )
        with directory.claim(shared=True):
            version = keep_only_salvaged(store, kept)
        return f"went back to the edges of version {kept.version}, which are now version {version}"

    _for_each(_chosen(directory, graphs), mend)


def _chosen(directory: DataDirectory, names: list[str] | None) -> list[GraphStore]:
    """Return the graphs that are named, or else all of them."""
    present = directory.names()
    if not present:
        raise InvalidInput(f"{directory.path} holds no graphs")
    for name in names or ():
        if name not in present:
            raise directory.unknown(name)
    return [GraphStore(directory, name) for name in names or present]


def _for_each(
    stores: list[GraphStore], work: Callable[[GraphStore], str], *, skip_deleted: bool = True
) -> None:
    """Print each graph's outcome. One failure does not stop the rest, but the command fails."""
    failed = 0
    for store in stores:
        try:
            outcome = work(store)
        except Exception as error:
            if skip_deleted and _was_deleted(store, error):
                outcome = "skipped, since it was deleted meanwhile"
            else:
                outcome = f"FAILED: {explained(error)}"
                failed += 1
        print(printable(f"{store.name}: {outcome}"), flush=True)
    if failed:
        raise StackpprError(f"{failed} of {len(stores)} graphs failed")


def _was_deleted(store: GraphStore, error: Exception) -> bool:
    """Return whether work failed because its graph is gone, and not the whole data directory."""
    is_gone = isinstance(error, UnknownGraph) or not store.directory.has(store.name)
    return is_gone and store.directory.graphs.is_dir()
