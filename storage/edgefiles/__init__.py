"""Edge files in and out. The parsers load on first use, so that importing this stays cheap.

`read` tells the format. Most formats give a `rows.Table`; `meaning` decides what its columns mean,
and `collect` makes the graph of them.
"""

from collections.abc import Callable
from pathlib import Path

from indexer.cancel import NEVER, Cancel
from indexer.graph.edges import EdgeList
from indexer.index import Progress
from storage.edgefiles.limits import ReadLimits
from storage.edgefiles.options import ReadContext, ReadOptions
from storage.edgefiles.report import ReadReport

__all__ = ["ReadOptions", "ReadReport", "read_edges", "write_edges"]


def read_edges(
    path: Path | str,
    options: ReadOptions | None = None,
    max_bytes: int | None = None,
    progress: Progress | None = None,
    *,
    nodes: Path | None = None,
    reserve: Callable[[int], object] | None = None,
    cancel: Cancel = NEVER,
) -> tuple[EdgeList, ReadReport]:
    """Read a file of any supported format, a folder of part files, or "-" for standard input.

    `max_bytes` bounds its size once unpacked, and whatever size it declares. `nodes` is a table of
    ids and labels. `reserve` hears how many bytes the reader needs in all, before it takes them.
    """
    from storage.edgefiles.read import read

    context = ReadContext(options or ReadOptions(), ReadLimits(max_bytes, reserve, cancel))
    return read(Path(path), nodes, context, progress), context.report


def write_edges(path: Path | str, edges: EdgeList) -> None:
    """Write a file that reads back as the same graph. The suffix picks the format."""
    from storage.edgefiles.export import write

    write(Path(path), edges)
