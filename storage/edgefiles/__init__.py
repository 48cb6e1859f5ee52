"""Edge files in and out. The parsers load on first use, so that importing this stays cheap."""

from pathlib import Path

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.index import Progress
from stackppr_server.storage.edgefiles.options import ReadOptions, ReadReport

__all__ = ["ReadOptions", "ReadReport", "read_edges", "write_edges"]


def read_edges(
    path: Path | str,
    options: ReadOptions | None = None,
    max_bytes: int | None = None,
    progress: Progress | None = None,
) -> tuple[EdgeList, ReadReport]:
    """Read a file of any supported format, which is told from its content.

    `max_bytes` bounds its size once unpacked, and whatever size it declares.
    """
    from stackppr_server.storage.edgefiles.read import read

    return read(Path(path), options or ReadOptions(), max_bytes, progress)


def write_edges(path: Path | str, edges: EdgeList) -> None:
    """Write a file that reads back as the same graph. The suffix picks the format."""
    from stackppr_server.storage.edgefiles.write import write

    write(Path(path), edges)
