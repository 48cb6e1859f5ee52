"""The answer of `top_k_many`: a ranking for each of many sources."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from typing_extensions import Self

from stackppr._errors import InvalidInput
from stackppr._nodes import Node, Nodes, ids
from stackppr._results import Ranking, Scored, counted, optional
from stackppr._tables import MOST_ROWS, Table
from stackppr._wire import Fields

if TYPE_CHECKING:
    import pandas as pd

_WEAKEST_FIRST = ("estimate", "guaranteed", "exact")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rankings(Scored):
    """A row for each source, best first. `rankings[source]` is that row as a `Ranking`.

    Iterating gives (source, Ranking) pairs. `accuracy` is that of the worst row.
    """

    sources: list[Node]
    nodes: list[list[Node]]
    scores: np.ndarray
    """A matrix. Row i has `counts[i]` scores, and then zeros."""
    stderr: np.ndarray | None
    counts: np.ndarray
    best_omitted: np.ndarray
    """For each row: no node that was left out, and that the filters allow, scores above this."""
    versions: np.ndarray
    """The version of the graph that each row describes. `version` is the oldest."""
    skipped: list[Node]
    """The sources that `ignore_unknown` passed over."""
    graph_nodes: int
    alpha: float
    damping: float

    @classmethod
    def _of(cls, answer: Fields) -> Self:
        counts, nodes = np.asarray(answer["counts"], np.int64), answer["nodes"]
        if isinstance(nodes, np.ndarray):
            nodes = [row[:n] for row, n in zip(nodes.tolist(), counts.tolist(), strict=True)]
        matrices = {name: _padded(answer[name], counts) for name in ("scores", "stderr")}
        return replace(
            super()._of(answer | matrices | {"nodes": nodes, "versions": None}),
            counts=counts,
            best_omitted=np.asarray(answer["best_omitted"], np.float64),
            versions=np.full(len(counts), answer["version"]),
        )

    @classmethod
    def _joined(cls, parts: Sequence[Self]) -> Self:
        def joined(name: str) -> Any:
            values = [getattr(part, name) for part in parts]
            return list(chain(*values)) if isinstance(values[0], list) else np.concatenate(values)

        def matrix(name: str) -> np.ndarray | None:
            if getattr(parts[0], name) is None:
                return None
            flat = np.concatenate([getattr(part, name)[_filled(part.counts)] for part in parts])
            return _spread(flat, joined("counts"))

        listed = ("sources", "nodes", "counts", "best_omitted", "versions", "skipped")
        fields: Fields = {name: joined(name) for name in listed}
        fields |= {name: matrix(name) for name in ("scores", "stderr")}
        return replace(
            max(parts, key=len),
            **fields,
            accuracy=_worst([part.accuracy for part in parts]),
            warnings=list(dict.fromkeys(joined("warnings"))),
            version=min(part.version for part in parts),
            elapsed_ms=sum(part.elapsed_ms for part in parts),
            graph_nodes=max(part.graph_nodes for part in parts),
        )

    def __len__(self) -> int:
        return len(self.sources)

    def __iter__(self) -> Iterator[tuple[Node, Ranking]]:
        return ((source, self._row(row)) for row, source in enumerate(self.sources))

    def __getitem__(self, source: Node) -> Ranking:
        return self._row(self._rows[str(source)])

    def __contains__(self, source: Node) -> bool:
        return str(source) in self._rows

    @cached_property
    def _rows(self) -> dict[str, int]:
        return _places(self.sources)

    def _row(self, row: int) -> Ranking:
        count = self.counts[row]
        return Ranking(
            nodes=self.nodes[row],
            scores=self.scores[row, :count],
            stderr=None if self.stderr is None else self.stderr[row, :count],
            alpha=self.alpha,
            damping=self.damping,
            method=self.method,
            accuracy=self.accuracy | {"best_omitted": float(self.best_omitted[row])},
            warnings=self.warnings,
            version=int(self.versions[row]),
            elapsed_ms=self.elapsed_ms / len(self),
        )

    def to_dict(self) -> dict[Node, dict[Node, float]]:
        """source → node → score, best first."""
        return {source: ranking.to_dict() for source, ranking in self}

    def to_numpy(self) -> np.ndarray:
        """The scores."""
        return self.scores

    def to_pandas(self) -> "pd.DataFrame":
        """The columns `source`, `rank` (from 1), `node`, `score`, and `stderr` for an estimate."""
        filled = _filled(self.counts)
        columns = {
            "source": np.repeat(ids(self.sources, "sources"), self.counts),
            "rank": np.nonzero(filled)[1] + 1,
            "node": ids(chain(*self.nodes), "nodes"),
            "score": self.scores[filled],
        }
        errors = {} if self.stderr is None else {"stderr": self.stderr[filled]}
        return optional("pandas").DataFrame(columns | errors)

    @cached_property
    def columns(self) -> Sequence[Node]:
        """The node of each column of `to_scipy()`.

        An integer id is its own column. Other ids are those that were ranked, sorted.
        """
        named = sorted({*chain(self.sources, *self.nodes)})
        if all(isinstance(node, int) and 0 <= node < 2**63 - 1 for node in named[:1] + named[-1:]):
            return range(max(self.graph_nodes, int(named[-1]) + 1 if named else 0))
        return sorted({*chain(*self.nodes)})

    def to_scipy(self, columns: Nodes | None = None, rows: Nodes | None = None) -> Any:
        """The scores as a sparse array, with a row for each source and `self.columns` as columns.

        `columns` and `rows` name other nodes for them. Scores that have no place are left out.
        """
        columns = self.columns if columns is None else columns
        ranked = chain(*self.nodes)
        if columns is self.columns and isinstance(columns, range):
            column, width = np.fromiter(ranked, np.int64), len(columns)
        else:
            listed = ids(columns, "columns").tolist()
            if len(places := _places(listed)) < (width := len(listed)):
                raise InvalidInput("columns names a node more than once")
            column = _find(places, ranked)
        filled, placed = _filled(self.counts), column >= 0
        entries = self.scores[filled][placed], (np.nonzero(filled)[0][placed], column[placed])
        # One more row, which stays empty, stands for a node that is no source.
        matrix = optional("scipy.sparse").csr_array(entries, shape=(len(self) + 1, width))
        return matrix[:-1] if rows is None else matrix[_find(self._rows, ids(rows, "rows"))]

    def _table(self) -> Table:
        entries = (
            (source, rank, node, score)
            for source, ranking in self
            for rank, (node, score) in enumerate(ranking, 1)
        )
        title = self._title(counted(len(self), "source"), self.alpha)
        header = ["source", "rank", "node", "score"]
        return Table(title, header, [*islice(entries, MOST_ROWS)], int(self.counts.sum()))


def _places(nodes: Iterable[Node]) -> dict[str, int]:
    """By spelling, since the server takes 7 and "7" for the same node."""
    return {str(node): place for place, node in enumerate(nodes)}


def _find(places: dict[str, int], nodes: Iterable[Node]) -> np.ndarray:
    return np.array([places.get(str(node), -1) for node in nodes], np.int64)


def _filled(counts: np.ndarray) -> np.ndarray:
    return np.arange(counts.max(initial=0)) < counts[:, None]


def _spread(flat: np.ndarray, counts: np.ndarray) -> np.ndarray:
    matrix = np.zeros((filled := _filled(counts)).shape)
    matrix[filled] = flat
    return matrix


def _padded(rows: Any, counts: np.ndarray) -> np.ndarray | None:
    """The binary form's matrix as it is, and JSON's rows of different lengths as one."""
    return _spread(np.fromiter(chain(*rows), float), counts) if isinstance(rows, list) else rows


def _worst(accuracies: list[Fields]) -> Fields:
    kind = min((each["kind"] for each in accuracies), key=_WEAKEST_FIRST.index)
    alike = [each for each in accuracies if each["kind"] == kind]
    worst = {
        name: max(e[name] for e in alike if name in e) for name in dict.fromkeys(chain(*alike))
    }
    return worst | {"best_omitted": max(each["best_omitted"] for each in accuracies)}
