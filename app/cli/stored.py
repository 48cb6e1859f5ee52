"""What the commands that look after a data directory have in common."""

from collections.abc import Callable
from typing import Annotated

import typer

from app.cli import printable
from indexer.errors import InvalidInput, StackpprError
from storage.directory import DataDirectory
from storage.errors import explained
from storage.store import GraphStore

Graphs = Annotated[
    list[str] | None,
    typer.Option("--graph", metavar="NAME", help="Only this graph. May be repeated."),
]


def chosen(directory: DataDirectory, names: list[str] | None) -> list[GraphStore]:
    present = directory.names()
    if not present:
        raise InvalidInput(f"{directory.path} holds no graphs")
    for name in names or ():
        if name not in present:
            raise directory.unknown(name)
    return [GraphStore(directory, name) for name in names or present]


def each(stores: list[GraphStore], work: Callable[[GraphStore], str]) -> None:
    """Print a line for every graph. One failure does not stop the rest, but the command fails."""
    failed = 0
    for store in stores:
        try:
            outcome = work(store)
        except Exception as error:
            outcome, failed = f"FAILED: {explained(error)}", failed + 1
        print(printable(f"{store.name}: {outcome}"), flush=True)
    if failed:
        raise StackpprError(f"{failed} of {len(stores)} graphs failed")
