"""`stackppr restore`."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.options import Data, Redis
from app.cli.stored import Graphs, chosen, each
from indexer.graph.nodes import shown
from storage.backup import copy_graph
from storage.directory import DataDirectory
from storage.errors import Conflict
from storage.store import GraphStore


def restore(
    backup: Annotated[Path, typer.Argument(help="A folder that `stackppr backup` wrote.")],
    data: Data,
    graphs: Graphs = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace graphs that are there already.")
    ] = False,
    redis: Redis = None,
) -> None:
    """Put a backup's graphs into a data directory. Stop a single server first; replicas may run."""
    stores, target = chosen(DataDirectory(backup), graphs), DataDirectory(data, redis)
    present = [store.name for store in stores if target.has(store.name)]
    if present and not replace:
        raise Conflict(f"{data} already has {shown(present)}: pass --replace to overwrite")

    def copy(store: GraphStore) -> str:
        return f"restored as version {copy_graph(store, GraphStore(target, store.name))}"

    with target.claim(shared=True):
        each(stores, copy)
