"""Defines the results of queries, and converts them for Python, NumPy, pandas and display."""

import importlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from typing_extensions import Self

from stackppr._display import MOST_COLUMNS, MOST_ROWS, Route, Table, plot_scores
from stackppr._errors import InvalidInput
from stackppr._nodes import Node, Nodes, ids
from stackppr._wire import Fields

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_ARRAYS = ("scores", "stderr", "values", "weights")
_WEAKEST_FIRST = ("estimate", "guaranteed", "exact")


def optional(module: str, method: str | None = None) -> Any:
    """Import a library that only one method needs, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise ImportError(f"{method or f'to_{name}'}() needs {name}: pip install {name}") from None


# pandas takes the names of its columns from the fields of a sequence's first item.
class ScoredNode(NamedTuple):
    """One entry of a ranking."""

    node: Node
    score: float


class Edge(NamedTuple):
    """One edge of a subgraph."""

    source: Node
    target: Node
    weight: float


class ScoredPair(NamedTuple):
    """One target's score from one source."""

    source: Node
    target: Node
    score: float


class SourceRanking(NamedTuple):
    """One source of `Rankings`, and its ranking."""

    source: Node
    ranking: "Ranking"


class Neighbor(NamedTuple):
    """One edge of a node."""

    node: Node
    weight: float
    type: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Holds the fields that every query's answer has."""

    version: int
    """The version of the graph that answered."""
    elapsed_ms: float
    cached: bool = False

    @classmethod
    def _of(cls, answer: Fields) -> Self:
        known = {f.name: answer[f.name] for f in fields(cls) if f.name in answer}
        for name, value in known.items():
            if name in _ARRAYS and value is not None:
                known[name] = np.asarray(value, np.float64)
            elif isinstance(value, np.ndarray):
                known[name] = value.tolist()
        return cls(**known)

    def to_numpy(self) -> np.ndarray:
        """Return the result's main array."""
        raise NotImplementedError

    def _table(self) -> Table:
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        array = np.asarray(self.to_numpy(), dtype)
        return array.copy() if copy else array

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scored(Result):
    """Holds the fields of answers that are computed from PageRank scores."""

    method: str
    """The method that ran."""
    accuracy: dict[str, Any]
    """`kind` is estimate, guaranteed or exact; the rest are the figures that were proved."""
    warnings: list[str]

    def _title(self, size: str, *alphas: float) -> str:
        alpha = ", ".join(f"{alpha:g}" for alpha in alphas)
        return f"{type(self).__name__} of {size} at alpha {alpha} ({self.accuracy['kind']})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ranking(Scored, Sequence[tuple[Node, float]]):
    """Holds nodes and their scores, as a sequence of (node, score) pairs with the best first.

    `node in ranking`, `get(node)` and `rank(node)` look a node up. An integer in brackets is a
    position, and a slice gives a shorter ranking. A missing node scores 0, unless `k` or a filter
    left it out.
    """

    nodes: list[Node]
    scores: np.ndarray
    stderr: np.ndarray | None
    """Each score's standard error, in an estimate."""
    alpha: float
    damping: float

    @property
    def best_omitted(self) -> float:
        """Return a bound on the score of any node that the filters allow but was left out."""
        return self.accuracy["best_omitted"]

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[tuple[Node, float]]:
        return zip(self.nodes, self.scores.tolist(), strict=True)

    def __contains__(self, item: object) -> bool:
        """Return whether the ranking has this node, or this (node, score) pair."""
        if isinstance(item, tuple):
            return any(item == pair for pair in self)
        return str(item) in self._positions

    @overload
    def __getitem__(self, key: int) -> ScoredNode: ...
    @overload
    def __getitem__(self, key: slice) -> Self: ...
    @overload
    def __getitem__(self, key: str) -> float: ...
    def __getitem__(self, key: int | slice | str) -> ScoredNode | Self | float:
        """Return the pair at a position, a slice of the ranking, or the score of a text id."""
        if isinstance(key, slice):
            return self._sliced(key)
        if isinstance(key, str):
            return float(self.scores[self._positions[key]])
        if not -len(self) <= key < len(self):
            raise IndexError(f"the ranking has no position {key}; for that node, use get({key})")
        return ScoredNode(self.nodes[key], float(self.scores[key]))

    def get(self, node: Node, default: float | None = None) -> float | None:
        """Return a node's score, or `default` if the ranking does not have it."""
        position = self._positions.get(str(node))
        return default if position is None else float(self.scores[position])

    def rank(self, node: Node) -> int | None:
        """Return a node's place, counting from 1, or None if the ranking does not have it."""
        position = self._positions.get(str(node))
        return None if position is None else position + 1

    def items(self) -> list[tuple[Node, float]]:
        """Return the (node, score) pairs, as a dict of scores would."""
        return list(self)

    def plot(self, k: int = MOST_ROWS, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the best `k` scores as bars with matplotlib, and return the axes.

        An estimate's error bars are three standard errors. Other keywords go to `Axes.barh`.
        """
        if k < 1:
            raise InvalidInput(f"k must be at least 1, not {k}")
        best = self[:k]
        if ax is None:
            size = 6.4, 1.2 + 0.25 * len(best)
            pyplot = optional("matplotlib.pyplot", "plot")
            _, ax = pyplot.subplots(figsize=size, layout="constrained")
        errors = None if best.stderr is None else 3 * best.stderr
        plot_scores(ax, best.nodes, best.scores, {"xerr": errors} | style)
        ax.set_title(f"alpha {self.alpha:g} ({self.accuracy['kind']})")
        return ax

    @cached_property
    def _positions(self) -> dict[str, int]:
        return _places(self.nodes)

    def _sliced(self, part: slice) -> Self:
        """Return a part of the ranking, whose `best_omitted` also covers the dropped nodes."""
        bounds = self.scores if self.stderr is None else self.scores + 3 * self.stderr
        omitted = float(np.delete(bounds, part).max(initial=self.best_omitted))
        return replace(
            self,
            nodes=self.nodes[part],
            scores=self.scores[part],
            stderr=None if self.stderr is None else self.stderr[part],
            accuracy=self.accuracy | {"best_omitted": omitted},
        )

    def to_dict(self, nodes: Iterable[Node] | None = None) -> dict[Node, float]:
        """Return node → score, best first; or for just `nodes`, with 0 for those left out."""
        if nodes is None:
            return dict(self)
        nodes = list(nodes)
        return dict(zip(nodes, self.to_numpy(nodes).tolist(), strict=True))

    def to_numpy(self, nodes: Iterable[Node] | None = None) -> np.ndarray:
        """Return the scores, best first; or in the order of `nodes`, with 0 for those left out."""
        if nodes is None:
            return self.scores
        # Compare ids as text, since the server takes 7 and "7" for the same node.
        scores = dict(zip(map(str, self.nodes), self.scores.tolist(), strict=True))
        return np.array([scores.get(str(node), 0.0) for node in nodes], np.float64)

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame indexed by node, with `score` and, for an estimate, `stderr`."""
        pd = optional("pandas")
        return pd.DataFrame(self._columns(), pd.Index(self.nodes, name="node"))

    def _columns(self) -> dict[str, np.ndarray]:
        return {"score": self.scores} | ({} if self.stderr is None else {"stderr": self.stderr})

    def _table(self) -> Table:
        columns = self._columns()
        rows = list(islice(zip(self.nodes, *columns.values(), strict=True), MOST_ROWS))
        title = self._title(counted(len(self), "node"), self.alpha)
        return Table(title, ["node", *columns], rows, len(self))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pairs(Scored, Sequence[tuple[Node, Node, float]]):
    """Holds the score of each target from each source. `scores` has a row for each source.

    It is also a sequence of (source, target, score), in the order of those rows.
    """

    sources: list[Node]
    targets: list[Node]
    scores: np.ndarray
    stderr: np.ndarray | None
    alpha: float
    damping: float

    def __len__(self) -> int:
        return self.scores.size

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return list(self)[position]
        row, column = divmod(range(len(self))[position], len(self.targets))
        return ScoredPair(self.sources[row], self.targets[column], float(self.scores[row, column]))

    def to_dict(self) -> dict[Node, dict[Node, float]]:
        """Return source → target → score."""
        rows = (dict(zip(self.targets, row, strict=True)) for row in self.scores.tolist())
        return dict(zip(self.sources, rows, strict=True))

    def to_numpy(self) -> np.ndarray:
        """Return the matrix of scores."""
        return self.scores

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame with a row for each source and a column for each target."""
        pd = optional("pandas")
        axes = pd.Index(self.sources, name="source"), pd.Index(self.targets, name="target")
        return pd.DataFrame(self.scores, *axes)

    def _table(self) -> Table:
        size = f"{counted(len(self.sources), 'source')} and {counted(len(self.targets), 'target')}"
        title = self._title(size, self.alpha)
        return _matrix(title, "source", self.sources, self.targets, self.scores)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cluster(Scored):
    """Holds the members of a local cluster, seeds first. It supports iteration and `in`."""

    nodes: list[Node]
    conductance: float
    alpha: float
    """The α whose cut had the lowest conductance."""
    damping: float
    candidates: list[dict[str, Any]]
    """The `alpha`, `conductance` and `size` of the best cut at each α that was tried."""

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Node]:
        return iter(self.nodes)

    def __contains__(self, node: object) -> bool:
        return str(node) in map(str, self.nodes)

    def to_dict(self) -> dict[str, Any]:
        """Return the members, the conductance and α."""
        return {"nodes": self.nodes, "conductance": self.conductance, "alpha": self.alpha}

    def to_numpy(self) -> np.ndarray:
        """Return the members as an array."""
        return np.array(self.nodes)

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame with the members in the column `node`."""
        return optional("pandas").DataFrame({"node": self.nodes})

    def _table(self) -> Table:
        size = f"{counted(len(self), 'node')} with conductance {self.conductance:.4g}"
        rows = [[node] for node in self.nodes[:MOST_ROWS]]
        return Table(self._title(size, self.alpha), ["node"], rows, len(self))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Propagation(Scored):
    """Holds propagated features. `values` has a row for each of `nodes`.

    If the query gave `alphas`, `values` has one more axis in front, with an entry for each α.
    """

    nodes: list[Node]
    values: np.ndarray
    stderr: np.ndarray | None
    alphas: list[float]
    alpha: float | None
    """None if the query gave `alphas`."""
    damping: float | None

    def to_dict(self) -> dict[Any, Any]:
        """Return node → row, or α → node → row if the query gave `alphas`."""
        layers = [dict(zip(self.nodes, layer.tolist(), strict=True)) for layer in self._layers()]
        return layers[0] if self.alpha else dict(zip(self.alphas, layers, strict=True))

    def to_numpy(self) -> np.ndarray:
        """Return the values."""
        return self.values

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame indexed by node, or by α and node if the query gave `alphas`."""
        pd = optional("pandas")
        frames = [
            pd.DataFrame(layer, pd.Index(self.nodes, name="node")) for layer in self._layers()
        ]
        return frames[0] if self.alpha else pd.concat(frames, keys=self.alphas, names=["alpha"])

    def _layers(self) -> np.ndarray:
        return self.values[None] if self.alpha else self.values

    def _table(self) -> Table:
        first = self._layers()[0]
        first = first[:, None] if first.ndim == 1 else first
        size = f"{counted(first.shape[1], 'column')} over {counted(len(self.nodes), 'node')}"
        corner = "node" if self.alpha else f"node (alpha {self.alphas[0]:g})"
        title = self._title(size, *self.alphas)
        return _matrix(title, corner, self.nodes, range(first.shape[1]), first)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Subgraph(Result, Sequence[tuple[Node, Node, float]]):
    """Holds the edges among some nodes. Iterating gives (source, target, weight)."""

    sources: list[Node]
    targets: list[Node]
    weights: np.ndarray
    truncated: bool
    """Whether `limit` left edges out."""
    labels: list[list[str]] | None = None
    """With `with_labels`, the labels of each node that was sent, in that order."""
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.sources)

    def __iter__(self) -> Iterator[tuple[Node, Node, float]]:
        return zip(self.sources, self.targets, self.weights.tolist(), strict=True)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return list(self)[position]
        return Edge(self.sources[position], self.targets[position], float(self.weights[position]))

    def __contains__(self, edge: object) -> bool:
        """Return whether (source, target), or (source, target, weight), is listed."""
        return any(edge in (each, each[:2]) for each in self)

    def to_dict(self) -> dict[tuple[Node, Node], float]:
        """Return (source, target) → weight."""
        return {(source, target): weight for source, target, weight in self}

    def to_numpy(self) -> np.ndarray:
        """Return the weights."""
        return self.weights

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame with the columns `source`, `target` and `weight`."""
        columns = {"source": self.sources, "target": self.targets, "weight": self.weights}
        return optional("pandas").DataFrame(columns)

    def _table(self) -> Table:
        title = f"Subgraph of {counted(len(self), 'edge')}"
        if self.truncated:
            title += " (truncated)"
        return Table(title, ["source", "target", "weight"], [*islice(self, MOST_ROWS)], len(self))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Explanation(Scored):
    """Holds a node's score and its largest parts. Each list is best first."""

    target: Node
    score: float
    stderr: float | None
    """The score's standard error, in an estimate."""
    seeds: list[dict[str, Any]]
    """The `node` and `score` of each seed: the part from walks that began there."""
    via: list[dict[str, Any]]
    """The `node` and `score` of each first step: the part from walks that went there first."""
    paths: list[dict[str, Any]]
    """The `nodes` and `score` of the likeliest paths that repeat no node."""
    alpha: float
    damping: float

    @classmethod
    def _of(cls, answer: Fields) -> Self:
        return replace(super()._of(answer), stderr=answer["stderr"])  # a number, not an array

    def to_dict(self) -> dict[str, Any]:
        """Return the score and the three lists."""
        return {"score": self.score, "seeds": self.seeds, "via": self.via, "paths": self.paths}

    def to_numpy(self) -> np.ndarray:
        """Return the scores of the seeds, the first steps and the paths, in that order."""
        return np.array([score for _, _, score in self._parts()], np.float64)

    def to_pandas(self) -> "pd.DataFrame":
        """Return the columns `part` (seed, via or path), `nodes` (a list) and `score`."""
        return optional("pandas").DataFrame(self._parts(), columns=["part", "nodes", "score"])

    def _parts(self) -> list[tuple[str, list[Node], float]]:
        return [
            *(("seed", [seed["node"]], seed["score"]) for seed in self.seeds),
            *(("via", [step["node"]], step["score"]) for step in self.via),
            *(("path", path["nodes"], path["score"]) for path in self.paths),
        ]

    def _table(self) -> Table:
        parts = self._parts()
        rows = [(part, score, Route(nodes)) for part, nodes, score in parts[:MOST_ROWS]]
        title = self._title(f"the score {self.score:.6g} of {self.target!r:.80}", self.alpha)
        return Table(title, ["part", "score", "nodes"], rows, len(parts))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Result, Sequence[dict[str, float]]):
    """Holds how well each setting found the test edges. It is a sequence of the settings."""

    settings: list[dict[str, float]]
    """Each has `alpha`, `degree_power`, `recall`, `recall_stderr`, `ndcg` and `coverage`."""
    best: dict[str, float]
    """The `alpha` and `degree_power` with the highest NDCG, as keywords for a query."""
    k: int
    source_count: int
    catalogue_size: int
    """How many nodes the filters allow. Coverage is a share of these."""
    test_sources: list[Node]
    test_targets: list[Node]
    warnings: list[str]

    @property
    def test_edges(self) -> list[tuple[Node, Node]]:
        """Return the edges that were to be found, so that other methods can be tried on them."""
        return list(zip(self.test_sources, self.test_targets, strict=True))

    def __len__(self) -> int:
        return len(self.settings)

    def __getitem__(self, place: Any) -> Any:
        return self.settings[place]

    def to_numpy(self) -> np.ndarray:
        """Return a row for each setting, with the columns of `to_pandas`."""
        return np.array([list(setting.values()) for setting in self.settings], np.float64)

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row for each setting."""
        return optional("pandas").DataFrame(self.settings)

    def _table(self) -> Table:
        rows = []
        for setting in self.settings[:MOST_ROWS]:
            alpha, power, *metrics = setting.values()
            rows.append([f"{alpha:g}", f"{power:g}", *map(float, metrics)])
        edges = counted(len(self.test_sources), "test edge")
        best = "alpha {alpha:g}, degree_power {degree_power:g}".format(**self.best)
        title = f"Evaluation of the top {self.k} on {edges} (best: {best})"
        return Table(title, list(self.settings[0]), rows, len(self))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Neighbors(Result, Sequence[tuple[Node, float, str]]):
    """Holds one node's edges. Iterating gives (neighbour, weight, type)."""

    id: Node
    nodes: list[Node]
    """A neighbour comes once for each type of edge."""
    weights: np.ndarray
    types: list[str]
    total: int
    """How many entries there are before `offset` and `limit`."""
    elapsed_ms: float = 0.0

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[tuple[Node, float, str]]:
        return zip(self.nodes, self.weights.tolist(), self.types, strict=True)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return list(self)[position]
        return Neighbor(self.nodes[position], float(self.weights[position]), self.types[position])

    def __contains__(self, node: object) -> bool:
        return str(node) in map(str, self.nodes)

    def to_dict(self) -> dict[Node, float]:
        """Return neighbour → weight, with the weights of all types added up."""
        totals = dict.fromkeys(self.nodes, 0.0)
        for node, weight, _ in self:
            totals[node] += weight
        return totals

    def to_numpy(self) -> np.ndarray:
        """Return the weights."""
        return self.weights

    def to_pandas(self) -> "pd.DataFrame":
        """Return the columns `node`, `weight` and `type`."""
        columns = {"node": self.nodes, "weight": self.weights, "type": self.types}
        return optional("pandas").DataFrame(columns)

    def _table(self) -> Table:
        title = f"Neighbors of {self.id!r:.80}: {counted(len(self), 'edge')}"
        return Table(title, ["node", "weight", "type"], [*islice(self, MOST_ROWS)], len(self))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 node" or "2,000 nodes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _matrix(title: str, corner: str, rows: list[Node], columns: Any, values: np.ndarray) -> Table:
    more = ["..."] if len(columns) > MOST_COLUMNS else []
    shown = zip(rows, values[:MOST_ROWS, :MOST_COLUMNS].tolist(), strict=False)
    header = [corner, *columns[:MOST_COLUMNS], *more]
    return Table(title, header, [[node, *row, *more] for node, row in shown], len(rows))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rankings(Scored):
    """Holds a ranking for each of many sources. `rankings[source]` returns one as a `Ranking`.

    Iterating gives (source, Ranking) pairs. `accuracy` is that of the worst row.
    """

    sources: list[Node]
    nodes: list[list[Node]]
    scores: np.ndarray
    """A matrix. Row i has `counts[i]` scores, and then zeros."""
    stderr: np.ndarray | None
    counts: np.ndarray
    best_omitted: np.ndarray
    """Each row's bound on the score of any node that the filters allow but was left out."""
    versions: np.ndarray
    """The version of the graph that each row describes. `version` is the oldest."""
    skipped: list[Node]
    """The sources that `ignore_unknown` passed over."""
    graph_nodes: int
    alpha: float
    damping: float

    @classmethod
    def _of(cls, answer: Fields) -> Self:
        counts = np.asarray(answer["counts"], np.int64)
        nodes = answer["nodes"]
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
        """Concatenate the results of several requests."""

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
        return (SourceRanking(source, self._row(row)) for row, source in enumerate(self.sources))

    # pandas would take `__array__` in preference to iterating, and so lose the ids. We hide that
    # method, and NumPy reads the scores through the array interface instead.
    @property
    def __array__(self) -> Any:
        raise AttributeError("__array__")

    @property
    def __array_interface__(self) -> dict[str, Any]:
        return self.scores.__array_interface__

    def __getitem__(self, source: Node) -> Ranking:
        return self._row(self._rows[str(source)])

    def __contains__(self, source: Node) -> bool:
        return str(source) in self._rows

    def items(self) -> list[tuple[Node, Ranking]]:
        """Return the (source, Ranking) pairs, as a dict of rankings would."""
        return list(self)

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
        """Return source → node → score, best first."""
        return {source: ranking.to_dict() for source, ranking in self}

    def to_numpy(self) -> np.ndarray:
        """Return the matrix of scores."""
        return self.scores

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame of `source`, `rank` (from 1), `node`, `score` and any `stderr`."""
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
        """Return the node that each column of `to_scipy()` stands for.

        An integer id is its own column. Other ids are those that were ranked, sorted.
        """
        named = sorted({*chain(self.sources, *self.nodes)})
        if all(isinstance(node, int) and 0 <= node < 2**63 - 1 for node in named[:1] + named[-1:]):
            return range(max(self.graph_nodes, int(named[-1]) + 1 if named else 0))
        return sorted({*chain(*self.nodes)})

    def to_scipy(self, columns: Nodes | None = None, rows: Nodes | None = None) -> Any:
        """Return a sparse array of scores, with a row per source and `self.columns` as columns.

        `columns` and `rows` name other nodes for them. Scores that have no place are left out.
        """
        columns = self.columns if columns is None else columns
        ranked = chain(*self.nodes)
        if columns is self.columns and isinstance(columns, range):
            column = np.fromiter(ranked, np.int64)
            width = len(columns)
        else:
            listed = ids(columns, "columns").tolist()
            if len(places := _places(listed)) < (width := len(listed)):
                raise InvalidInput("columns names a node more than once")
            column = _find(places, ranked)
        filled = _filled(self.counts)
        placed = column >= 0
        entries = self.scores[filled][placed], (np.nonzero(filled)[0][placed], column[placed])
        # An extra, empty row stands for each node in `rows` that is not a source.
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
    """Map each node to its position. Keys are text, since 7 and "7" are the same node."""
    return {str(node): place for place, node in enumerate(nodes)}


def _find(places: dict[str, int], nodes: Iterable[Node]) -> np.ndarray:
    return np.array([places.get(str(node), -1) for node in nodes], np.int64)


def _filled(counts: np.ndarray) -> np.ndarray:
    """Return the mask of the cells that hold a score, in a matrix whose rows have these lengths."""
    return np.arange(counts.max(initial=0)) < counts[:, None]


def _spread(flat: np.ndarray, counts: np.ndarray) -> np.ndarray:
    matrix = np.zeros((filled := _filled(counts)).shape)
    matrix[filled] = flat
    return matrix


def _padded(rows: Any, counts: np.ndarray) -> np.ndarray | None:
    """Return rows as a matrix padded with zeros. The binary form already is one."""
    return _spread(np.fromiter(chain(*rows), float), counts) if isinstance(rows, list) else rows


def _worst(accuracies: list[Fields]) -> Fields:
    """Return the accuracy that holds for all of several answers."""
    kind = min((each["kind"] for each in accuracies), key=_WEAKEST_FIRST.index)
    alike = [each for each in accuracies if each["kind"] == kind]
    worst = {
        name: max(e[name] for e in alike if name in e) for name in dict.fromkeys(chain(*alike))
    }
    return worst | {"best_omitted": max(each["best_omitted"] for each in accuracies)}
