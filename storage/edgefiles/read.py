"""Tell a file's format, hand it to its reader, and count what came of it."""

import lzma
import os
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.index import Progress
from stackppr_server.indexer.nodes import plain_integer
from stackppr_server.storage.edgefiles.decode import Block, text_blocks
from stackppr_server.storage.edgefiles.limits import Limit
from stackppr_server.storage.edgefiles.market import BANNER, read_market
from stackppr_server.storage.edgefiles.matrices import folded, read_npz
from stackppr_server.storage.edgefiles.options import ReadOptions, ReadReport, quoted
from stackppr_server.storage.edgefiles.parquet import read_parquet
from stackppr_server.storage.edgefiles.text import read_text
from stackppr_server.storage.edgefiles.unpack import unpack
from stackppr_server.storage.edgefiles.weights import is_number

# What the unpackers and parsers raise when bytes are not what they claim to be.
_DAMAGE = (
    *(OSError, EOFError, ValueError, OverflowError, NotImplementedError, tokenize.TokenError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
)
_FOREIGN = {
    "a tar archive": rb"(?s).{257}ustar {0,2}\0",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "an Excel workbook": rb"\xd0\xcf\x11\xe0",
    "a single NumPy array": rb"\x93NUMPY",
    "a pointer of Git LFS, not the file itself": rb"version https://git-lfs",
    "XML or HTML": rb"(?i)\s*<(?:\?xml|!doctype|html|graphml|gexf)",
    "JSON": rb'\s*(?:\{\s*"[^"]*"\s*:|\[\s*[\[{]|\[.*,.*\]\s*\n)',
    "GML or DOT": rb'\s*(?:Creator ".*\s+)?(?:graph\s*\[\s|(?:strict )?(?:di)?graph\b.*\{\s)',
    "a Pajek network": rb"(?i)\s*\*(?:vertices|network)\s",
}


def read(
    path: Path, options: ReadOptions, max_bytes: int | None, progress: Progress | None
) -> tuple[EdgeList, ReadReport]:
    report = ReadReport()
    try:
        file = path.open("rb")
    except OSError as error:
        raise InvalidInput(f"cannot read {str(path)!r}: {error.strerror}") from None
    try:
        with file:
            edges = _read(file, options, Limit(max_bytes), report, progress)
    except MemoryError:
        raise
    except _DAMAGE as error:
        raise InvalidInput(f"the file is damaged or cut short: {quoted(str(error))}") from error
    finally:
        pa.default_memory_pool().release_unused()
    _count(edges, report)
    return edges, report


def _read(
    file: IO[bytes],
    options: ReadOptions,
    limit: Limit,
    report: ReadReport,
    progress: Progress | None,
) -> EdgeList:
    content = unpack(file, options.member, limit, report)
    if isinstance(content, zipfile.ZipFile):
        _refuse_columns(options)
        edges = read_npz(content, options, limit, report)
        return folded(edges) if options.undirected else edges
    if re.match(rb"PAR1[\0-\x08\x0e-\x1f]", content.head):
        return read_parquet(content.whole(), options, limit, report)
    for name, magic in _FOREIGN.items():
        if options.delimiter is None and re.match(
            magic, content.head.removeprefix(b"\xef\xbb\xbf")
        ):
            raise InvalidInput(
                f"the file is {name}. Give an edge list as text or Parquet, or a Matrix Market or "
                ".npz file. If it is an edge list, name its --delimiter"
            )
    raw = _reporting(content.blocks(), file, progress)
    blocks = text_blocks(raw, content.head, options.encoding, report)
    first = next(blocks, Block(1, b"\n"))
    if BANNER.match(first.data[:1024]):
        _refuse_columns(options)
        edges = read_market(first, blocks, options, limit, report)
        return folded(edges) if options.undirected else edges
    return read_text(chain([first], blocks), options, report)


def _reporting(raw: Iterator[bytes], file: IO[bytes], progress: Progress | None) -> Iterator[bytes]:
    for block in raw:
        yield block
        if progress and file.seekable():
            progress(file.tell(), os.fstat(file.fileno()).st_size)


def _refuse_columns(options: ReadOptions) -> None:
    if any(column is not None for column in options.columns):
        raise InvalidInput("the file is a matrix or a set of arrays: it has no columns to pick")


def _count(edges: EdgeList, report: ReadReport) -> None:
    sources, targets, n = edges.sources, edges.targets, len(edges.ids)
    report.nodes, report.rows, report.integer_ids = n, len(sources), edges.ids.integer
    report.directed, report.weighted = edges.directed, edges.weights is not None
    if edges.weights is not None and not (real := edges.weights > 0).all():
        sources, targets = sources[real], targets[real]
    keys = (sources if edges.directed else np.minimum(sources, targets)).astype(np.uint64)
    keys *= np.uint64(n)
    keys += targets if edges.directed else np.maximum(sources, targets)
    keys.sort()
    report.repeats = int(np.count_nonzero(keys[1:] == keys[:-1]))
    report.edges, report.zero_weights = len(keys) - report.repeats, report.rows - len(keys)
    some = [] if edges.ids.integer else edges.ids.array[:: n // 1000 + 1].tolist()
    if len(some) < 2 * sum(map(is_number, some)):
        odd = (node for node in edges.ids.array if plain_integer(node) is None)
        if (example := next(odd, None)) is not None:
            report.notes.append(f"ids are text, because {quoted(example)} is not a plain integer")
