"""Tell a file's format, hand it to its reader, and count what came of it."""

import lzma
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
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
    graph_files,
    json,
    matrix_market,
    npz,
    pajek,
    parquet,
    workbook,
)
from storage.edgefiles.ids import EDGES_PER_PASS
from storage.edgefiles.labels import kind_labels
from storage.edgefiles.options import ReadContext, ReadOptions
from storage.edgefiles.report import ReadReport, quoted
from storage.edgefiles.table import InputTable
from storage.edgefiles.text.read import read_text
from storage.edgefiles.unpack import Input
from storage.edgefiles.weights import is_number

Reader = Callable[[Input, ReadContext], InputTable | EdgeList]

_XML = rb"(?s)(?:\s*+(?><\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>[]*(?:\[.*?]\s*)?>))*+\s*<(?:\w+:)?"
# Each format: how its content starts, and its reader, or its name if it is refused. The first
# match wins, and what matches none is delimited text. A zip package starts with its members' names.
_BINARY: list[tuple[bytes, Reader | str]] = [
    (rb"PAR1[\0-\x08\x0e-\x1f]", parquet.read_parquet),
    (rb"(?s)PK\x03\x04.*\.npy$", npz.read_npz),
    (rb"(?s)PK\x03\x04.*\nxl/workbook\.xml", workbook.read_workbook),
    (rb"(?s)PK\x03\x04.*/data\.pkl|\x80[\x02-\x05]", "a pickle, which could run code"),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "an office document other than .xlsx"),
    (rb"(?s).{257}ustar {0,2}\0|7z\xbc\xaf|Rar!\x1a", "a tar, 7z or RAR archive"),
    (rb"ARROW1\0", "in Arrow's Feather format"),
    (rb"\x93NUMPY", "a single NumPy array"),
    (rb"\x89HDF|MATLAB \d\.\d MAT", "in MATLAB's format or HDF5"),
    (rb"(?:RD[AX]\d\n)?X\n\0\0\0", "saved R data"),
    (rb"SQLite format 3\0", "an SQLite database"),
    (rb"%PDF-\d", "a PDF document"),
    (matrix_market.BANNER, matrix_market.read_market),
]
_TEXTUAL: list[tuple[bytes, Reader | str]] = [  # a --delimiter overrules these
    (_XML + rb"graphml[\s>]", graph_files.read_graphml),
    (_XML + rb"gexf[\s>]", graph_files.read_gexf),
    (
        rb'(?:\s*+(?:#.*|\w+ ".*|Version .*)\n)*+\s*graph\s*\[\s*(?:[]#]|\w+\s+[^=\s])',
        graph_files.read_gml,
    ),
    (rb"(?i)(?:\s*+%.*)*+\s*\*(?:vertices|network)\s", pajek.read_pajek),
    (
        rb'\s*+(?:\{\s*"[^"]*"\s*:|\[\s*(?:\{|\[\s*["\d-])|\[\s*["\d][^]\n]*+]\s*?\n)',
        json.read_json,
    ),
    (rb"(?i)\s*<(?:\?xml|!doctype|html|table)", "XML or HTML, but neither GraphML nor GEXF"),
    (rb"\s*(?:strict )?(?:di)?graph\b.*+(?:(?<=\{)|\s*\{)|\s*digraph\b.*\{", "in Graphviz's DOT"),
    (rb"(?:c(?:\s.*)?\n+)*+p\s+[a-z]+\s+\d+\s+\d+", "in the DIMACS format"),
    (rb"(?:#.*\n+)*+LEDA\.GRAPH", "in LEDA's format"),
    (rb"(?i)\s*dl[\s,]+n[rc]?\s*=", "in UCINET's DL format"),
    (rb'(?:(?:```|//).*\n+)++\s*(?:\{\s*"|\[\s*\{)', "JSON under a comment or a Markdown fence"),
    (rb"t # \d+\s+v \d", "in gSpan's format"),
    (rb"\s*\[\(.*\)]\s*$|\s*\{'", "a Python literal"),
    (rb"(?i)nodedef>", "in the GDF format"),
    (rb"1(?: .*)?\n+2(?: .*)?\n+(?:\d+(?: [^\d\n].*)?\n+)*+#\n+\d+ \d", "in Trivial Graph Format"),
    (rb">>(?:graph|sparse|digraph)6<<", "in graph6 or sparse6"),
    (rb"\(tlp ", "in Tulip's format"),
    (rb"(?i)(?:#.*\n+)*+@?(?:prefix \S*:|base) <", "RDF in Turtle"),
    (rb".*\n+(?: +\d+){4,5} *\n+(?i:[rpci][suhzr][ae]) +\d", "a Harwell-Boeing matrix"),
    (rb"version https://git-lfs", "a pointer of Git LFS, not the file itself"),
]
# What the unpackers and parsers raise when bytes are not what they claim to be.
_DAMAGE = (
    *(OSError, EOFError, ValueError, OverflowError, NotImplementedError, tokenize.TokenError),
    *(TypeError, LookupError, AttributeError, SyntaxError, RecursionError),  # a document's shape
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
)


def read(
    path: Path, nodes: Path | None, context: ReadContext, progress: Progress | None
) -> EdgeList:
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
    _count(edges, context.report)
    return edges


@contextmanager
def _opened(
    path: Path, member: str | None, context: ReadContext, progress: Progress | None = None
) -> Iterator[InputTable | EdgeList]:
    file = None
    try:
        with closing(file := Input(path, member, context, progress)):
            formats = _BINARY + _TEXTUAL * (context.options.delimiter is None)
            reader = next((r for magic, r in formats if re.match(magic, file.signature)), read_text)
            if isinstance(reader, str):
                raise InvalidInput(
                    f"the file is {reader}. That is not read: save the edges as CSV or Parquet, "
                    "or the graph as GraphML"
                )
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
    kept = {name: getattr(options, name) for name in ("encoding", "id_column", "label_column")}
    own = ReadContext(ReadOptions(nodes=options.nodes, **kept), context.limits, of_nodes=True)
    try:
        with _opened(path, options.nodes, own) as table:
            if not isinstance(table, InputTable):
                raise InvalidInput("it is not a table of ids and labels")
            edges = collect.with_nodes(edges, table, own)
    except InvalidInput as error:
        raise InvalidInput(f"--nodes: {error}") from None
    context.report.notes += [f"--nodes: {text}" for text in own.report.notes]
    context.report.warnings += [f"--nodes: {text}" for text in own.report.warnings]
    return edges


def _count(edges: EdgeList, report: ReadReport) -> None:
    n, rows, weights = len(edges.ids), len(edges.sources), edges.weights
    report.nodes, report.rows, report.integer_ids = n, rows, edges.ids.integer
    report.directed, report.weighted = edges.directed, weights is not None
    report.labels = {name: len(members) for name, members in sorted(edges.labels.items())}
    keys, end = np.empty(rows, np.uint64), 0
    for part in (slice(first, first + EDGES_PER_PASS) for first in range(0, rows, EDGES_PER_PASS)):
        low, high = edges.sources[part], edges.targets[part]
        if not edges.directed:
            low, high = np.minimum(low, high), np.maximum(low, high)
        found = low.astype(np.uint64) * np.uint64(n) + high
        found = found if weights is None else found[weights[part] > 0]
        keys[end : (end := end + len(found))] = found
    (keys := keys[:end]).sort()
    report.repeats = int(np.count_nonzero(keys[1:] == keys[:-1]))
    report.edges, report.zero_weights = end - report.repeats, rows - end
    some = [] if edges.ids.integer else edges.ids.array[:: n // 1000 + 1].tolist()
    if len(some) < 2 * sum(map(is_number, some)):
        odd = (node for node in edges.ids.array if plain_integer(node) is None)
        example = next(odd, None)
        if example in ("NA", "nan", "NaN", "NULL", "null", "None", "\\N"):
            report.warnings.append(
                f"{quoted(example)} became a node: if it marks a missing id, remove those rows"
            )
        elif example is not None:
            report.notes.append(f"ids are text, because {quoted(example)} is not a plain integer")
