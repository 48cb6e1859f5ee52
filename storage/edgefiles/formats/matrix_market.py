"""This module reads Matrix Market coordinate files."""

import re
from itertools import chain

import numpy as np

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles import matrices
from storage.edgefiles.limits import EDGE_BYTES
from storage.edgefiles.options import WHITESPACE, ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.text.records import Dialect, Records, cells, records
from storage.edgefiles.unpack import Input
from storage.edgefiles.weights import IGNORE_ADVICE, WeightParser, negative

BANNER = rb"(?i)\s*+%++\s*+MatrixMarket[ \t]*(.*)"
_DIALECT = Dialect(WHITESPACE, ("%",))
_KINDS = re.compile(r"matrix coordinate (pattern|integer|real|double) (general|symmetric)")


def read_market(file: Input, context: ReadContext) -> EdgeList:
    """Read a coordinate matrix as a graph whose nodes keep the file's numbers, from 1."""
    options = context.options
    matrices.refuse_columns(context)
    banner = " ".join(re.findall(BANNER, file.signature)[0].decode(errors="ignore").lower().split())
    if not (kind := _KINDS.fullmatch(banner)):
        raise InvalidInput(
            f"the Matrix Market file is {quoted(banner)}; a graph is a coordinate matrix, "
            "pattern, integer or real, and general or symmetric"
        )
    chunks = (rows for rows, _ in records(file.text(), _DIALECT) if len(rows))
    if (top := next(chunks, None)) is None:
        raise InvalidInput("the Matrix Market file ends before the line that gives its size")
    *shape, entries = _size(top, context)
    width = 2 if kind[1] == "pattern" else 3
    parser = WeightParser(options.decimal, signed=options.drop_negative, advice=IGNORE_ADVICE)
    sources = [np.empty(0, np.uint32)]
    targets = [np.empty(0, np.uint32)]
    weights = [np.empty(0)]
    for rows in filter(len, chain([top.where(top.lines > top.lines[0])], chunks)):
        context.limits.reserve(len(rows) * EDGE_BYTES)
        found = cells(rows, _DIALECT, width, list(range(width)), 2 if options.unweighted else width)
        sources.append(matrices.positions(found[0], rows.locate, shape[0]))
        targets.append(matrices.positions(found[1], rows.locate, shape[1]))
        for column in found[2:]:  # of weights that are ignored, only the sign matters
            signs = np.where(negative(column), -1.0, 1.0) if options.unweighted else None
            weights.append(parser.parse(column, rows.locate) if signs is None else signs)
    if (count := sum(map(len, sources))) != entries:
        raise InvalidInput(f"{top.locate(0)} declares {entries:,} entries, but {count:,} follow")
    context.report.format.append(f"Matrix Market ({kind[1]} {kind[2]}), nodes numbered from 1")
    edges = EdgeList(
        sources=np.concatenate(sources),
        targets=np.concatenate(targets),
        directed=kind[2] == "general",
    )
    if width == 3:
        edges = matrices.with_weights(edges, np.concatenate(weights), context)
    if not edges.directed and shape[0] != shape[1]:
        raise InvalidInput("the matrix is said to be symmetric, but it is not square")
    return matrices.from_entries(shape, 1, edges, context)


def _size(top: Records, context: ReadContext) -> tuple[int, int, int]:
    line, text = top.head(1)[0]
    if not (size := re.fullmatch(r"\s*(\d{1,30})\s+(\d{1,30})\s+(\d{1,30})\s*", text)):
        raise InvalidInput(
            f"line {line} should give the rows, columns and entries, not {quoted(text.strip())}"
        )
    rows, columns, entries = map(int, size.groups())
    context.limits.check(4 * entries, f"line {line} declares {entries:,} entries, which would take")
    matrices.check_shape((rows, columns), entries, context)
    return rows, columns, entries
