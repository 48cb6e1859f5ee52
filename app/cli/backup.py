"""`stackppr backup`."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.options import Data, Redis
from app.cli.stored import Graphs, chosen, each
from indexer.errors import InvalidInput
from storage.backup import copy_graph
from storage.directory import DataDirectory
from storage.errors import Conflict
from storage.store import GraphStore


def backup(
    destination: Annotated[Path, typer.Argument(help="A new or empty folder.")],
    data: Data,
    graphs: Graphs = None,
    redis: Redis = None,
) -> None:
    """Copy graphs, with every acknowledged update. Safe beside a running server."""
    stores = chosen(DataDirectory(data, redis), graphs)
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
        each(stores, copy)
