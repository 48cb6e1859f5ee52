"""Copies of a graph, file by file: between data directories, or onto itself after a loss."""

from contextlib import closing, suppress
from typing import NamedTuple

from indexer.errors import DamagedData, StackpprError
from storage.errors import LogLost
from storage.logs.log import Entry
from storage.store import GraphStore


class Salvage(NamedTuple):
    entries: list[Entry]  # those that follow the snapshot without a break
    version: int  # the last of them
    cause: StackpprError | None  # why the rest cannot be read; None if nothing is lost


def copy_graph(source: GraphStore, destination: GraphStore) -> int:
    """Copy the snapshot and the log as they are at one moment, even beside a running server."""
    while True:
        manifest = source.manifest()
        try:
            entries = source.entries(manifest)
            with destination.directory.draft() as draft:
                draft.copy(source.path / manifest.snapshot, manifest.checksum)
                return destination.install(draft, manifest.version, entries)
        except DamagedData:
            if source.manifest() == manifest:  # or else a checkpoint got in between
                raise


def salvage(store: GraphStore) -> Salvage:
    """As much of a graph's log as can be read."""
    manifest, entries, cause = store.manifest(), [], None
    try:
        with closing(store.log(manifest)) as log, suppress(LogLost):
            for entry in log.entries(manifest.version):
                entries.append(entry)
    except StackpprError as error:
        cause = error
    return Salvage(entries, manifest.version + len(entries), cause)


def accept_loss(store: GraphStore, kept: Salvage) -> int:
    """Start a new history from what was salvaged, and give its version."""
    manifest = store.manifest()
    with store.directory.draft() as draft:
        draft.copy(store.path / manifest.snapshot, manifest.checksum)
        return store.install(draft, entries=kept.entries, force=True)
