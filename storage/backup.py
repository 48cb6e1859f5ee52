"""Copies a graph file by file: to another data directory, or onto itself after its log is lost."""

from contextlib import closing, suppress
from typing import NamedTuple

from indexer.errors import StackpprError
from storage.errors import LogLost
from storage.logs.log import Entry
from storage.manifest import Manifest
from storage.store import GraphStore


class Salvage(NamedTuple):
    """The part of a log that can be read."""

    entries: list[Entry]  # those that follow the snapshot without a break
    version: int  # the last of them
    cause: StackpprError | None  # why the rest cannot be read; None if nothing is lost


def copy_graph(source: GraphStore, destination: GraphStore) -> int:
    """Copy a graph as it is at one moment, even beside a running server, and return its version."""

    def copy(manifest: Manifest) -> int:
        entries = source.entries(manifest)
        with destination.directory.draft() as draft:
            draft.copy(source.path / manifest.snapshot, manifest.checksum)
            return destination.install(draft, manifest.version, entries, format=manifest.format)

    return source.with_manifest(copy)


def salvage(store: GraphStore) -> Salvage:
    """Read as much of a graph's log as can be read."""
    manifest = store.manifest()
    entries = []
    cause = None
    try:
        with closing(store.log(manifest)) as log, suppress(LogLost):
            for entry in log.entries(manifest.version):
                entries.append(entry)
    except StackpprError as error:
        cause = error
    return Salvage(entries, manifest.version + len(entries), cause)


def accept_loss(store: GraphStore, kept: Salvage) -> int:
    """Replace a graph by its snapshot and what was salvaged of its log, and return its version."""
    manifest = store.manifest()
    with store.directory.draft() as draft:
        draft.copy(store.path / manifest.snapshot, manifest.checksum)
        return store.install(draft, entries=kept.entries, format=manifest.format, force=True)
