"""The files of a many-source job: a list of nodes in, and their rankings out."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.nodes import NodeIds
from storage.edgefiles.decode import text_blocks
from storage.edgefiles.options import ReadReport
from storage.edgefiles.tables import TableWriter, id_column, table_format


def read_ids(path: Path) -> list[str]:
    """One id on each line. Empty lines and those that start with "# " are skipped."""
    content = path.read_bytes()
    blocks = text_blocks(iter([content]), content[:1024], None, ReadReport())
    lines = (line.strip() for block in blocks for line in block.data.decode().split("\n"))
    if not (ids := [line for line in lines if line and not line.startswith("# ")]):
        raise InvalidInput(f"{str(path)!r} lists no nodes")
    return ids


class RankingWriter(TableWriter):
    """A row for each source and rank. Only estimates have a column of standard errors."""

    def __init__(self, path: Path, ids: NodeIds, estimates: bool) -> None:
        self._ids, self.rows = id_column(ids, table_format(path)), 0
        fields = {"source": self._ids.type, "rank": pa.int64(), "node": self._ids.type}
        fields |= dict.fromkeys(["score", "stderr"] if estimates else ["score"], pa.float64())
        self._schema = pa.schema(fields)
        super().__init__(path, self._schema)

    def add(
        self, sources: Array, counts: Array, nodes: Array, scores: Array, stderr: Array
    ) -> None:
        """Source i has the next `counts[i]` of the other arrays."""
        ranks = np.arange(1, len(nodes) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
        owners = self._ids.take(np.repeat(sources, counts))
        columns = [owners, ranks, self._ids.take(nodes), scores, stderr]
        self.write(pa.table(columns[: len(self._schema)], schema=self._schema))
        self.rows += len(nodes)
