"""This package reads graphs from users' files, and writes them back.

A file passes through these steps, which `read.py` runs in order:

1. `unpack` removes folders, archives and compression, and `decode` turns text into UTF-8.
2. `formats` recognises the format by the first bytes, and calls its reader. That is also where a
   new format is added. What no format claims is delimited text, which `text` reads.
3. A reader of rows returns an `InputTable` (`table.py`). `columns` decides what each column means,
   and `collect` turns the rows into an `EdgeList`. Other readers return the `EdgeList` directly.

`export` writes a graph, and `output` writes tables. All of these are imported on first use, because
their libraries are slow to load.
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

    `max_bytes` bounds the size of the file once it is unpacked, and any size that it declares.
    `nodes` is the path of a table of ids and labels. `reserve` is called with the total bytes that
    the reader needs, before it allocates them.
    """
    from storage.edgefiles.read import read

    context = ReadContext(options or ReadOptions(), ReadLimits(max_bytes, reserve, cancel))
    return read(Path(path), nodes, context, progress), context.report


def write_edges(path: Path | str, edges: EdgeList) -> None:
    """Write a file that reads back as the same graph. The suffix picks the format."""
    from storage.edgefiles.export import write

    write(Path(path), edges)
