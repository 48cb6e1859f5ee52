"""Gather pieces of a table, from text or Parquet, into an edge list."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stackppr_server.indexer.edges import EdgeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.kernel import Array
from stackppr_server.storage.edgefiles.columns import Columns
from stackppr_server.storage.edgefiles.ids import Numbering
from stackppr_server.storage.edgefiles.options import ReadOptions, quoted
from stackppr_server.storage.edgefiles.weights import Place, WeightParser, checked


class Collector:
    def __init__(
        self, columns: Columns, options: ReadOptions, parser: WeightParser, numbering: Numbering
    ) -> None:
        self._columns, self._options = columns, options
        self._parser, self._numbering = parser, numbering
        self._weights = [np.empty(0)]
        self._kind: str | None = None

    def add(self, cells: list[pa.Array], place: Place, lone: Array | None = None) -> None:
        """`cells` are the wanted columns. Rows marked `lone` name a node and no edge."""
        if lone is not None and lone.any():
            nodes, edges = np.flatnonzero(lone), np.flatnonzero(~lone)
            self._numbering.add("node", cells[0].take(nodes), lambda row: place(nodes[row]))
            self.add([column.take(edges) for column in cells], lambda row: place(edges[row]))
            return
        if not len(cells[0]):
            return
        for role, column in zip(("source", "target", "weight"), cells, strict=False):
            if column.null_count and (role != "weight" or self._columns.weight is not None):
                row = pc.index(column.is_null(), True).as_py()
                raise InvalidInput(f"{place(row)}: the {role} is missing")
        self._numbering.add("source", cells[0], place)
        self._numbering.add("target", cells[1], place)
        if self._columns.weight is not None:
            if cells[2].type == pa.float64():
                self._weights.append(checked(cells[2].to_numpy(), place))
            else:
                self._weights.append(self._parser.parse(cells[2], place))
        if self._columns.kind is not None and not (
            self._options.directed or self._options.undirected
        ):
            self._check_kinds(pc.utf8_lower(cells[-1].fill_null("")), place)

    def _check_kinds(self, kinds: pa.Array, place: Place) -> None:
        self._kind = self._kind or kinds[0].as_py()
        if (row := pc.index(pc.equal(kinds, self._kind), False).as_py()) >= 0:
            raise InvalidInput(
                f"{place(row)}: the type is {quoted(kinds[row].as_py())}, but edges above are "
                f"{self._kind}. A graph is of one kind: pass --directed or --undirected"
            )

    def finish(self, undirected: bool, respell: Callable[[str], str] = str) -> EdgeList:
        weights = None if self._columns.weight is None else np.concatenate(self._weights)
        self._weights.clear()
        directed = self._options.is_directed(undirected or self._kind == "undirected")
        return EdgeList(*self._numbering.finish(respell), weights, directed)
