"""This module runs the steps of reading a file, and sums up the resulting graph in the report."""

import lzma
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import plain_integer
from indexer.index import Progress
from storage.edgefiles import collect
from storage.edgefiles.formats import (
    reader_for,
)
from storage.edgefiles.ids import EDGES_PER_PASS
from storage.edgefiles.labels import kind_labels
from storage.edgefiles.options import ReadContext, ReadOptions, flags_in
from storage.edgefiles.report import ReadReport, quoted
from storage.edgefiles.table import InputTable
from storage.edgefiles.unpack import Input
from storage.edgefiles.weights import is_number

_NODE_OPTIONS = ("encoding", "id_column", "label_column", "label_separator", "drop_missing")
# What the unpackers and parsers raise when bytes are not what they claim to be.
_DAMAGE = (
    *(OSError, EOFError, ValueError, OverflowError, NotImplementedError, tokenize.TokenError),
    *(TypeError, LookupError, AttributeError, SyntaxError, RecursionError),  # a document's shape
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
)


def read(
    path: Path, nodes: Path | None, context: ReadContext, progress: Progress | None
) -> EdgeList:
    """Read the edges at `path`, and add the table of `nodes` if there is one."""
    options = context.options
    if nodes or options.nodes:  # these two flags are then for that table
        context = replace(context, options=replace(options, id_column=None, label_column=None))
    with _opened(path, options.member, context, progress) as edges:
        if isinstance(edges, InputTable):
            if context.options.label_column or context.options.id_column:
                raise InvalidInput(
                    "--label-column and --id-column go with --nodes, a table of nodes"
                )
            edges = collect.graph_from_table(edges, context)
    if options.kinds and edges.kinds != options.kinds:
        raise InvalidInput(f"the file has the kinds {edges.kinds}: leave out --bipartite")
    if nodes or options.nodes:
        edges = _with_nodes(edges, nodes or path, options, context)
    for kind, members in kind_labels(edges).items():
        edges.labels[kind] = np.union1d(edges.labels.get(kind, members), members)
    edges.half_life = options.half_life_seconds or edges.half_life
    if options.count_repeats and edges.weights is None:
        context.limits.reserve(8 * len(edges.sources))
        edges.weights = np.ones(len(edges.sources))
    _summarize(edges, context.report)
    return edges


@contextmanager
def _opened(
    path: Path, member: str | None, context: ReadContext, progress: Progress | None = None
) -> Iterator[InputTable | EdgeList]:
    """Open a file with its format's reader, and turn parsers' errors into `InvalidInput`."""
    file = None
    try:
        with closing(file := Input(path, member, context, progress)):
            reader = reader_for(file, context.options)
            if context.of_nodes and file.first.member and not file.first.archive:
                raise InvalidInput(f"{quoted(member)} is no file, member of an archive or sheet")
            yield reader(file, context)
            file.check_done()
    except InvalidInput as error:
        raise InvalidInput(file.located(str(error)) if file else str(error)) from None
    except MemoryError:
        raise
    except _DAMAGE as error:
        raise InvalidInput(f"the file is damaged or cut short: {quoted(str(error))}") from error
    finally:
        pa.default_memory_pool().release_unused()


def _with_nodes(
    edges: EdgeList, path: Path, options: ReadOptions, context: ReadContext
) -> EdgeList:
    """Read the table of nodes, and add its nodes and labels to `edges`."""
    kept = {name: getattr(options, name) for name in _NODE_OPTIONS}
    own = ReadContext(ReadOptions(nodes=options.nodes, **kept), context.limits, of_nodes=True)
    try:
        with _opened(path, options.nodes, own) as table:
            if not isinstance(table, InputTable):
                raise InvalidInput("it is not a table of ids and labels")
            edges = collect.with_nodes(edges, table, own)
    except InvalidInput as error:
        raise InvalidInput(f"--nodes: {_without_edge_advice(str(error))}") from None
    context.report.notes += [f"--nodes: {text}" for text in own.report.notes]
    context.report.warnings += [f"--nodes: {text}" for text in own.report.warnings]
    return edges


def _without_edge_advice(message: str) -> str:
    """Replace advice that names a flag which applies to the edges only, and so would not help."""
    if flags_in(message) <= set(_NODE_OPTIONS):
        return message
    cause = re.split(r"[:;] (?=[^:;]*--)", message, maxsplit=1)[0]
    return f"{cause}: save the nodes by themselves, as a CSV file with the columns id and label"


def _summarize(edges: EdgeList, report: ReadReport) -> None:
    """Fill in what the report says about the graph as a whole."""
    report.nodes = len(edges.ids)
    report.rows = len(edges.sources)
    report.integer_ids = edges.ids.integer
    report.directed = edges.directed
    report.weighted = edges.weights is not None or edges.half_life is not None
    report.labels = {name: len(members) for name, members in sorted(edges.labels.items())}
    report.type_names = sorted(edges.type_names)
    report.half_life = edges.half_life
    if edges.times is not None and len(edges.times):
        report.period = float(edges.times.min()), float(edges.times.max())
    report.edges, report.repeats = _count_edges(edges)
    report.zero_weights = report.rows - report.edges - report.repeats
    _explain_text_ids(edges, report)


def _count_edges(edges: EdgeList) -> tuple[int, int]:
    """Count the distinct edges and the rows that repeat one. A row of weight 0 is neither."""
    rows = len(edges.sources)
    pairs = np.empty(rows, np.uint64)
    end = 0
    for first in range(0, rows, EDGES_PER_PASS):
        part = slice(first, first + EDGES_PER_PASS)
        low, high = edges.sources[part], edges.targets[part]
        if not edges.directed:
            low, high = np.minimum(low, high), np.maximum(low, high)
        found = low.astype(np.uint64) * np.uint64(len(edges.ids)) + high
        if edges.weights is not None:
            found = found[edges.weights[part] > 0]
        pairs[end : end + len(found)] = found
        end += len(found)
    pairs = pairs[:end]
    if edges.types is None:
        pairs.sort()
        repeated = pairs[1:] == pairs[:-1]
    else:
        types = edges.types if edges.weights is None else edges.types[edges.weights > 0]
        order = np.lexsort((types, pairs))
        pairs, types = pairs[order], types[order]
        repeated = (pairs[1:] == pairs[:-1]) & (types[1:] == types[:-1])
    repeats = int(np.count_nonzero(repeated))
    return end - repeats, repeats


def _explain_text_ids(edges: EdgeList, report: ReadReport) -> None:
    """If most ids are numbers and yet all are kept as text, say which id is the cause."""
    if edges.ids.integer:
        return
    sample = edges.ids.array[:: len(edges.ids) // 1000 + 1].tolist()
    if 2 * sum(map(is_number, sample)) <= len(sample):
        return
    example = next((node for node in edges.ids.array if plain_integer(node) is None), None)
    if example in ("NA", "nan", "NaN", "NULL", "null", "None", "\\N"):
        report.warnings.append(
            f"{quoted(example)} became a node: if it marks a missing id, remove those rows"
        )
    elif example is not None:
        report.notes.append(f"ids are text, because {quoted(example)} is not a plain integer")
