"""`stackppr recover`."""

from typing import Annotated

import typer

from app.cli.options import Data, Redis
from app.cli.stored import Graphs, chosen, each
from storage import backup
from storage.directory import DataDirectory
from storage.errors import Conflict
from storage.store import GraphStore


def recover(
    data: Data,
    graphs: Graphs = None,
    accept_loss: Annotated[
        bool,
        typer.Option("--accept-loss", help="Do it. Without this, only say what would be kept."),
    ] = False,
    redis: Redis = None,
) -> None:
    """Go on from the last readable update of a log that is damaged or gone."""
    directory = DataDirectory(data, redis)

    def mend(store: GraphStore) -> str:
        store.load(store.manifest())  # no log can make up for a damaged snapshot
        kept = backup.salvage(store)
        if kept.cause is None:
            return "its log is whole, and was left alone"
        if not accept_loss:
            raise Conflict(
                f"{kept.cause}. --accept-loss gives up what follows version {kept.version}"
            )
        with directory.claim(shared=True):
            version = backup.accept_loss(store, kept)
        return f"went back to the edges of version {kept.version}, which are now version {version}"

    each(chosen(directory, graphs), mend)
