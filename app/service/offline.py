"""Reading and writing a data directory with no server."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from indexer.errors import DamagedData
from indexer.index import Index
from storage.directory import DataDirectory
from storage.snapshots.snapshot import Draft
from storage.state import GraphState
from storage.store import GraphStore


class Installed(NamedTuple):
    """What `install_graph` did."""

    version: int
    disk_bytes: int
    replaced: bool


def open_state(data_dir: Path | str, name: str, redis_url: str | None = None) -> GraphState:
    """Load a graph with every acknowledged update. This is safe beside a running server.

    Call `files.check()` on the state before handing out anything that was computed from it.
    """
    with closing(DataDirectory(data_dir, redis_url)) as directory:
        try:
            return GraphStore(directory, name).read()
        except DamagedData as error:
            raise DamagedData(f"graph {name!r}: {error}") from None


def open_graph(data_dir: Path | str, name: str, redis_url: str | None = None) -> tuple[Index, int]:
    """Return the index and the version of the state that `open_state` loads."""
    state = open_state(data_dir, name, redis_url)
    return state.index, state.version


def check_install(data_dir: Path | str, name: str) -> bool:
    """Fail before a long build if `install_graph` would fail after it. True if the graph exists."""
    directory = DataDirectory(data_dir)
    present = directory.check_name_usable(name)
    if directory.path.exists():
        directory.claim(shared=True).close()
    return present


def install_graph(
    data_dir: Path | str,
    name: str,
    source: Index | Callable[[Draft], None],
    redis_url: str | None = None,
) -> Installed:
    """Create or replace a graph, whole or not at all. Running replicas take it over.

    `source` is an index, or a function that fills a draft: see `storage.snapshots.snapshot.Draft`.
    """
    with closing(DataDirectory(data_dir, redis_url)) as directory:
        store = GraphStore(directory, name)
        with directory.claim(shared=True), directory.draft() as draft:
            if isinstance(source, Index):
                draft.put(GraphState(source), complete=True)
            else:
                source(draft)
            replaced = directory.has(name)
            return Installed(store.install(draft), store.disk_bytes(store.manifest()), replaced)
