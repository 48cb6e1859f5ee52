"""Matrix Market coordinate files. Nodes keep the file's numbers, from 1."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.nodes import NodeIds
from stackppr_server.storage.edgefiles.decode import Block
from stackppr_server.storage.edgefiles.limits import Limit
from stackppr_server.storage.edgefiles.matrices import check_square, mirrored
from stackppr_server.storage.edgefiles.options import WHITESPACE, ReadOptions, ReadReport, quoted
from stackppr_server.storage.edgefiles.records import Dialect, Records, cells, matches, records
from stackppr_server.storage.edgefiles.weights import WeightParser

BANNER = re.compile(rb"(?i)\s*%+\s*MatrixMarket[ \t]*(.*)")
_DIALECT = Dialect(WHITESPACE, ("%",))
_KINDS = re.compile(r"matrix coordinate (pattern|integer|real|double) (general|symmetric)")


def read_market(
    first: Block, blocks: Iterator[Block], options: ReadOptions, limit: Limit, report: ReadReport
) -> EdgeList:
    banner = " ".join(BANNER.findall(first.data[:1024])[0].decode(errors="ignore").lower().split())
    if not (kind := _KINDS.fullmatch(banner)):
        raise InvalidInput(
            f"the Matrix Market file is {quoted(banner)}; a graph is a coordinate matrix, "
            "pattern, integer or real, and general or symmetric"
        )
    pieces = (rows for rows, _ in records(chain([first], blocks), _DIALECT) if len(rows))
    top = next(pieces, None)
    n, entries = _size(top, limit)
    assert top is not None
    width = 2 if kind[1] == "pattern" else 3
    wanted = [0, 1] if options.unweighted else list(range(width))
    parser = WeightParser(options.decimal)
    sources, targets, weights = [np.empty(0, np.uint32)], [np.empty(0, np.uint32)], [np.empty(0)]
    for rows in filter(len, chain([top.where(top.lines > top.lines[0])], pieces)):
        found = cells(rows, _DIALECT, width, wanted)
        sources.append(_positions(found[0], rows, n))
        targets.append(_positions(found[1], rows, n))
        weights += [parser.parse(column, rows.place) for column in found[2:]]
    if (count := sum(map(len, sources))) != entries:
        raise InvalidInput(f"{top.place(0)} declares {entries:,} entries, but {count:,} follow")
    report.format.append(f"Matrix Market ({kind[1]} {kind[2]}), nodes numbered from 1")
    edges = EdgeList(
        NodeIds(np.arange(1, n + 1)),
        np.concatenate(sources),
        np.concatenate(targets),
        np.concatenate(weights) if len(wanted) == 3 else None,
        directed=kind[2] == "general",
    )
    return mirrored(edges) if options.directed else edges


def _size(top: Records | None, limit: Limit) -> tuple[int, int]:
    if top is None:
        raise InvalidInput("the Matrix Market file ends before the line that gives its size")
    line, text = top.head(1)[0]
    if not (size := re.fullmatch(r"\s*(\d{1,30})\s+(\d{1,30})\s+(\d{1,30})\s*", text)):
        raise InvalidInput(
            f"line {line} should give the rows, columns and entries, not {quoted(text.strip())}"
        )
    rows, columns, entries = map(int, size.groups())
    check_square((rows, columns))
    limit.check(4 * entries, f"line {line} declares {entries:,} entries, which would take")
    limit.check_nodes(rows, entries)
    return rows, entries


def _positions(text: pa.Array, rows: Records, n: int) -> Array:
    try:
        numbers = text.cast(pa.int64()).to_numpy()
        valid = (numbers >= 1) & (numbers <= n)
    except pa.ArrowInvalid:
        valid = matches(text, r"^\d{1,18}$")
    if not valid.all():
        row = int(valid.argmin())
        raise InvalidInput(
            f"{rows.place(row)}: {quoted(text[row].as_py())} is not a position from 1 to {n:,}"
        )
    return (numbers - 1).astype(np.uint32)
