"""This module finds a text file's delimiter and layout, and calls the reader for that layout."""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles import escapes
from storage.edgefiles.columns import names
from storage.edgefiles.decode import Block
from storage.edgefiles.matrices import refuse_columns
from storage.edgefiles.options import ReadContext
from storage.edgefiles.table import SAMPLE_ROWS, InputTable
from storage.edgefiles.text import lists, normalize, sniff
from storage.edgefiles.text.records import Dialect, records
from storage.edgefiles.text.table import TextTable
from storage.edgefiles.unpack import Input

_HEAD_BYTES, _SNIFFED_BYTES = 2**16, 2**18
_SAMPLE_BYTES = 30  # of Python's lists of cells, for each byte of the rows that are sampled


def read_text(file: Input, context: ReadContext) -> InputTable | EdgeList:
    """Read a file that no other format has claimed."""
    return read_blocks(file.text(), context, file.starts)


def read_blocks(
    blocks: Iterator[Block], context: ReadContext, starts: list[tuple[int, str, bytes]]
) -> InputTable | EdgeList:
    """Read blocks of text as a table, or as a graph if their lines are lists.

    `starts` is `Input.starts`, which gains each part file's first line as the blocks are consumed.
    """
    options = context.options
    first, blocks = _skip(blocks, options.skip_lines)
    separator = options.separator
    if excel := re.match(rb'(?i)"?sep=([\t -/:-@|])"?[,;\t]*\n', first.data):
        separator = separator or excel[1].decode().replace('"', ",")
        first, blocks = _skip(chain([first], blocks), first.line)
    blocks = chain([first], blocks)
    open_layout = not (options.layout or options.columns or options.header or context.of_nodes)
    if options.layout not in (None, "edges") and options.columns.keys() & {"type", "time"}:
        refuse_columns(context)
    if options.layout == "metis" or (open_layout and lists.is_metis(first)):
        return lists.read_metis(blocks, context)
    marks = options.comment_signs
    sample = _first_lines(first, marks)
    if re.match(rb"(?:#.*\n)*# source\ttarget\b.*\n(?:.*\t|$)", first.data[:_HEAD_BYTES]):
        separator = separator or "\t"
    elif context.of_nodes and sample and names.fits(sample[0], names.NODE_ID):
        separator = separator or "\t"  # one column, whose ids may have spaces
    blocks, separator = normalize.plain_blocks(blocks, sample, separator)
    networkx = normalize.attributes_delimiter(sample)
    separator = separator or networkx or normalize.adjlist_delimiter(first, sample)
    dialect = Dialect(separator or sniff.delimiter(sample, options), marks)
    chunks = records(blocks, dialect)
    if networkx == dialect.delimiter:
        weight = normalize.weight_attribute(first, context)
        plain = ((normalize.without_attributes(rows, networkx, weight), c) for rows, c in chunks)
        context.report.format.append("NetworkX edge list")
        columns = ["source", "target", weight] if weight else ["source", "target"]
        return TextTable(plain, dialect, context, starts, columns)
    rows, comments = top = next(chunks)
    chunks = chain([top], chunks)
    context.limits.reserve(rows.text[:SAMPLE_ROWS].nbytes * _SAMPLE_BYTES)
    if options.layout == "edge_index":
        return lists.read_edge_index((rows for rows, _ in chunks), dialect, context)
    adjacency = lists.Adjacency(rows, dialect)
    top_comments = comments.head(3)
    open_layout &= not any(text.startswith(escapes.MARKER) for _, text in top_comments)
    if options.layout in ("adjacency", "counted") or (
        open_layout and adjacency.is_plain(top_comments)
    ):
        if options.header:
            below_header = rows.where(np.arange(len(rows)) > 0)
            chunks = chain([(below_header, comments)], islice(chunks, 1, None))
        return adjacency.read((rows for rows, _ in chunks), context)
    return TextTable(chunks, dialect, context, starts, ragged=open_layout and adjacency.possible)


def _first_lines(first: Block, marks: tuple[str, ...]) -> list[str]:
    """Return a sample of the lines that are neither empty nor comments."""
    sample = list[str]()
    size = 0
    for match in re.finditer(rb".+", first.data):
        line = match[0].decode().strip(" ")
        if line.strip(",;\t ") and not line.startswith(marks):
            sample.append(line)
            if (size := size + len(line)) > _SNIFFED_BYTES or len(sample) == 200:
                break
    return sample


def _skip(blocks: Iterator[Block], last: int) -> tuple[Block, Iterator[Block]]:
    """Skip lines 1 to `last`, and return the first block that has content, and the later blocks."""
    for line, data in blocks:
        count = min(max(last - line + 1, 0), len(data))
        if count <= data.count(b"\n") and (data := data.split(b"\n", count)[-1]).strip():
            return Block(line + count, data + next(blocks, Block(0, b"")).data), blocks
    raise InvalidInput(f"the file is empty{f' after line {last}' if last else ''}")
