"""This package has a reader for each file format, and the table that recognises them.

To add a format:

1. Write a module here with a function `read_x(file: Input, context: ReadContext)`. It takes the
   content from `file`, tells `context.limits` of the memory that it needs, and appends the
   format's name to `context.report.format`.
2. If the format has rows and columns, return an `InputTable`, as `parquet.py` does. The flags for
   columns then work with no more code. If it has nodes and edges, pass them to
   `objects.graph_from_objects`, as `pajek.py` does.
3. Add a row to `_BINARY` or `_TEXTUAL` below, and list the format in docs/input-files.md.

Compression, archives, `stackppr build`, PUT and the client need no change.
"""

import re
from collections.abc import Callable

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles.formats import (
    graph_files,
    json,
    matrix_market,
    npz,
    pajek,
    parquet,
    workbook,
)
from storage.edgefiles.options import ReadContext, ReadOptions
from storage.edgefiles.table import InputTable
from storage.edgefiles.text.read import read_text
from storage.edgefiles.unpack import Input

Reader = Callable[[Input, ReadContext], InputTable | EdgeList]
# A format is a regular expression and a reader. The expression is matched against the start of the
# unpacked file, which is `Input.signature`, and the first match wins. A format that we recognise
# only in order to refuse it has a description instead of a reader.
Format = tuple[bytes, Reader | str]

_XML = rb"(?s)(?:\s*+(?><\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>[]*(?:\[.*?]\s*)?>))*+\s*<(?:\w+:)?"
# The signature of a zipped document is the zip marker, followed by the names of its members.
_BINARY: list[Format] = [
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
# A delimited file could start like one of these by chance, so --delimiter rules them out.
_TEXTUAL: list[Format] = [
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


def reader_for(file: Input, options: ReadOptions) -> Reader:
    """Return the reader for a file's format. What matches no format is delimited text."""
    formats = _BINARY + _TEXTUAL if options.delimiter is None else _BINARY
    for pattern, reader in formats:
        if re.match(pattern, file.signature):
            if isinstance(reader, str):
                raise InvalidInput(
                    f"the file is {reader}. That is not read: save the edges as CSV or Parquet, "
                    "or the graph as GraphML"
                )
            return reader
    return read_text
