"""`stackppr backup`."""

from pathlib import Path
from typing import Annotated

import typer

from stackppr_server.app.cli.options import Data, Redis
from stackppr_server.app.cli.stored import Graphs, chosen, each
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.storage.backup import copy_graph
from stackppr_server.storage.directory import DataDirectory
from stackppr_server.storage.errors import Conflict
from stackppr_server.storage.store import GraphStore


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
