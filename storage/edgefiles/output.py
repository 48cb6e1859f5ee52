"""This module writes tables, such as exports and rankings, in the format that a suffix names."""

import gzip
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.nodes import NodeIds
from storage.edgefiles.decode import text_blocks
from storage.edgefiles.escapes import escape
from storage.edgefiles.report import ReadReport

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_GROUP_ROWS = 2**17
_BINARY = (".parquet", ".npz")


def table_format(path: Path, allowed: Sequence[str] = (*_DELIMITERS, ".jsonl", ".parquet")) -> str:
    """Return the suffix that names a file's format, which must be one of `allowed`."""
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in allowed or (suffix in _BINARY and name.endswith(".gz")):
        raise InvalidInput(
            f"cannot tell the format of {path.name!r}: end its name with {', '.join(allowed)}; "
            "text formats may add .gz"
        )
    return suffix


def id_column(ids: NodeIds, suffix: str) -> pa.Array:
    """Return the ids by node number, escaped if the file may be opened in a spreadsheet."""
    if ids.integer:
        return pa.array(ids.array)
    return pa.array(map(escape, ids.array) if suffix in _DELIMITERS else ids.array, "large_string")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` only if the block ends without an error."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with ExitStack() as stack:
            file = stack.enter_context(draft.open("wb"))
            stack.callback(draft.unlink, missing_ok=True)
            yield file
            file.close()
            draft.replace(path)
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError):  # not the file's doing
            raise
        raise InvalidInput(f"cannot write {str(path)!r}: {error.strerror}") from error


class TableWriter(ExitStack):
    """This context manager streams rows to a file, which appears whole or not at all."""

    def __init__(
        self,
        path: Path,
        schema: pa.Schema,
        comments: Sequence[str] = (),
        commented_header: bool = False,
    ) -> None:
        super().__init__()
        self._suffix = table_format(path)
        self._file: Any = self.enter_context(replacing(path))
        if path.suffix.lower() == ".gz":
            self._file = self.enter_context(gzip.GzipFile("", "wb", 3, self._file, mtime=0))
        if self._suffix == ".parquet":
            self._file = self.enter_context(pq.ParquetWriter(self._file, schema))
            self._group = schema.empty_table()
            self.callback(self._write_group)
        elif self._suffix in _DELIMITERS:
            header = _DELIMITERS[self._suffix].join(schema.names)
            if commented_header:
                header = f"# {header}"
            self._file.write("".join(f"{line}\n" for line in (*comments, header)).encode())

    def write(self, table: pa.Table) -> None:
        """Append the rows of an Arrow table."""
        if not len(table):
            return
        if self._suffix == ".parquet":
            self._group = pa.concat_tables([self._group, table])
            if len(self._group) >= _GROUP_ROWS:
                self._write_group()
        elif self._suffix == ".jsonl":
            self._file.write(b"".join(orjson.dumps(row) + b"\n" for row in table.to_pylist()))
        else:
            self._file.write(_delimited(table, _DELIMITERS[self._suffix]))

    def _write_group(self) -> None:
        if len(self._group):
            self._file.write_table(self._group)
            self._group = self._group.schema.empty_table()


def _delimited(table: pa.Table, delimiter: str) -> pa.Buffer:
    """Format rows as delimited text, quoting only where needed. pyarrow quotes all text or none."""

    def joined(*parts: Any) -> Any:
        return pc.binary_join_element_wise(
            *(pa.scalar(part, "large_string") if isinstance(part, str) else part for part in parts)
        )

    cells = []
    for column in table.columns:
        text = column.combine_chunks().cast(pa.large_string()).fill_null("")
        if pa.types.is_large_string(column.type):
            quoted = joined('"', pc.replace_substring(text, '"', '""'), '"', "")
            # A spreadsheet may split at any of these, and run what follows as a formula.
            text = pc.if_else(pc.match_substring_regex(text, '[,;"]'), quoted, text)
        cells.append(text)
    lines = joined(joined(*cells, delimiter), "\n", "")
    return lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()]


def read_ids(path: Path) -> list[str]:
    """Read the sources to rank, one on each line, skipping empty lines and "# " comments."""
    content = path.read_bytes()
    blocks = text_blocks(iter([content]), content[:1024], None, ReadReport())
    lines = (line.strip() for block in blocks for line in block.data.decode().split("\n"))
    if not (ids := [line for line in lines if line and not line.startswith("# ")]):
        raise InvalidInput(f"{str(path)!r} lists no nodes")
    return ids


class RankingWriter(TableWriter):
    """This class writes a row for each source and rank, with standard errors for estimates."""

    def __init__(self, path: Path, ids: NodeIds, estimates: bool) -> None:
        self._ids = id_column(ids, table_format(path))
        self.rows = 0
        fields = {"source": self._ids.type, "rank": pa.int64(), "node": self._ids.type}
        fields |= dict.fromkeys(["score", "stderr"] if estimates else ["score"], pa.float64())
        self._schema = pa.schema(fields)
        super().__init__(path, self._schema)

    def add(
        self, sources: Array, counts: Array, nodes: Array, scores: Array, stderr: Array
    ) -> None:
        """Write some rankings. Source i has the next `counts[i]` entries of the other arrays."""
        ranks = np.arange(1, len(nodes) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
        owners = self._ids.take(np.repeat(sources, counts))
        columns = [owners, ranks, self._ids.take(nodes), scores, stderr]
        self.write(pa.table(columns[: len(self._schema)], schema=self._schema))
        self.rows += len(nodes)
