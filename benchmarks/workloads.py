"""The questions that people ask, each as a graph and a way to draw queries on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import graphs
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from queries.engine import Engine
from queries.request import Options, Ranking, Seeds, Trim

Random = np.random.Generator
KS = (1, 10, 100)


class Query(NamedTuple):
    seeds: Seeds | None  # None for global PageRank
    trim: Trim = Trim()
    to_target: bool = False

    def on(self, engine: Engine, options: Options, k: int | None) -> Callable[[], Ranking]:
        """The call, made ready so that it alone can be timed."""
        trim = replace(self.trim, k=k)
        if self.seeds is None:
            return partial(engine.pagerank, options, trim)
        if self.to_target:
            return partial(engine.to_target, int(self.seeds.nodes[0]), options, trim)
        return partial(engine.from_seeds, self.seeds, options, trim)


class Workload(NamedTuple):
    graph: Callable[[Path, float], EdgeList]  # generated ones shrink by the second argument
    draw: Callable[[EdgeList, Random, int], list[Query]]
    alphas: tuple[float, ...]
    ks: tuple[int, ...] = KS

    def queries(self, edges: EdgeList, count: int, seed: int = 0) -> list[Query]:
        return self.draw(edges, np.random.default_rng(seed), count)


def _edges(n: int, u: np.ndarray, v: np.ndarray, directed: bool = False) -> EdgeList:
    ends = (end[u != v].astype(np.uint32) for end in (u, v))
    return EdgeList(NodeIds(np.arange(n)), *ends, None, directed)


def _ratings(users: np.ndarray, items: np.ndarray) -> EdgeList:
    count, n = int(users.max()) + 1, int(users.max() + items.max()) + 2
    numbers = np.arange(n, dtype=np.uint32)
    labels = {"user": numbers[:count], "item": numbers[count:]}
    return replace(_edges(n, users, items + count), labels=labels)


def _by_rank(rng: Random, weights: np.ndarray, count: int) -> np.ndarray:
    return rng.choice(len(weights), count, p=weights / weights.sum())


def gowalla(data: Path, _: float = 1) -> EdgeList:
    import pyarrow.csv

    rows = pyarrow.csv.read_csv(data / "recommend" / "gowalla-train.csv.gz")
    return _ratings(*(column.to_numpy() for column in rows.columns))


def dense_ratings(_: Path, size: float = 1) -> EdgeList:
    rng, users, items = np.random.default_rng(1), int(6000 * size), int(3700 * size**0.5)
    degrees = np.ceil(rng.lognormal(4.6, 0.9, users) * size**0.25).astype(int)
    liked = _by_rank(rng, (np.arange(items) + 100.0) ** -0.9, degrees.sum())
    return _ratings(np.repeat(np.arange(users), degrees), liked)


def as_passages(edges: EdgeList) -> EdgeList:
    """Weights on a graph of ratings, in which a third of the users stand for passages."""
    weights = np.random.default_rng(2).lognormal(0, 1.5, len(edges.sources))
    labels = edges.labels | {"passage": edges.labels["user"][::3].copy()}
    return replace(edges, weights=weights, labels=labels)


def _uniform(_: Path, size: float = 1) -> EdgeList:
    n = int(10_000 * size)
    return _edges(n, *np.random.default_rng(3).integers(n, size=(2, 40 * n)))


def _heavy(directed: bool, _: Path, size: float = 1) -> EdgeList:
    rng, n = np.random.default_rng(4), int(600 * size) * 100
    u = rng.integers(n, size=6 * n)
    hubs = rng.permutation(n)[_by_rank(rng, (np.arange(n) + 10.0) ** -0.9, 6 * n)]
    v = np.where(rng.random(6 * n) < 0.6, u // 100 * 100 + rng.integers(100, size=6 * n), hubs)
    edges = _edges(n, u, v, directed)
    return replace(edges, weights=rng.lognormal(0, 3, len(edges.sources)))


def _chung_lu(_: Path, size: float = 1) -> EdgeList:
    rng, n = np.random.default_rng(5), int(200_000 * size)
    ends = _by_rank(rng, (np.arange(n) + 10.0) ** -0.7, 8 * n).reshape(2, -1)
    return _edges(n, *rng.permutation(n)[ends])


def _grid(_: Path, size: float = 1) -> EdgeList:
    side = int(200 * size**0.5)
    at = np.arange(side * side).reshape(side, side)
    return _edges(side * side, np.append(at[:-1], at[:, :-1]), np.append(at[1:], at[:, 1:]))


def _sources(edges: EdgeList, rng: Random, count: int) -> list[Query]:
    sources = graphs.random_sources(edges, count, int(rng.integers(2**31)))
    return [Query(Seeds.single(source)) for source in sources]


def _targets(edges: EdgeList, rng: Random, count: int) -> list[Query]:
    flipped = replace(edges, sources=edges.targets, targets=edges.sources)
    return [query._replace(to_target=True) for query in _sources(flipped, rng, count)]


def _unseen(power: float, edges: EdgeList, rng: Random, count: int) -> list[Query]:
    trim = Trim(among_labels=("item",), exclude_neighbors=True, degree_power=power)
    return [Query(Seeds.single(user), trim) for user in rng.choice(edges.labels["user"], count)]


def _passages(edges: EdgeList, rng: Random, count: int) -> list[Query]:
    passages, items = edges.labels["passage"], edges.labels["item"]

    def one() -> Query:
        weights = np.append(0.05 * rng.beta(2, 5, len(passages)), rng.random(5))
        seeds = Seeds.of(edges.ids, np.append(passages, rng.choice(items, 5)), weights)
        return Query(seeds, Trim(among_labels=("passage",)))

    return [one() for _ in range(count)]


def _subset(size: int, edges: EdgeList, rng: Random, count: int) -> list[Query]:
    def among() -> Trim:
        return Trim(among=rng.choice(len(edges.ids), size, replace=False).astype(np.uint32))

    return [query._replace(trim=among()) for query in _sources(edges, rng, count)]


def _public(name: str, data: Path, _: float = 1) -> EdgeList:
    return graphs.load(data, name)


_HEAVY = (0.15, 0.001), (*KS, 1000)
GENERATED = {
    "dense ratings": Workload(dense_ratings, partial(_unseen, 0.0), (0.5, 0.15)),
    "flat scores": Workload(_uniform, lambda *_: [Query(None)], (0.5,)),
    "heavy weights": Workload(partial(_heavy, False), _sources, *_HEAVY),
    "heavy weights, to a target": Workload(partial(_heavy, False), _targets, *_HEAVY),
    "heavy weights, directed": Workload(partial(_heavy, True), _sources, *_HEAVY),
    "heavy weights, directed, to a target": Workload(partial(_heavy, True), _targets, *_HEAVY),
    "a far subset": Workload(_chung_lu, partial(_subset, 2000), (0.003,)),
    "a far subset of a grid": Workload(_grid, partial(_subset, 50), (0.15, 0.003), (1, 10)),
}
WORKLOADS = {
    "unseen items": Workload(gowalla, partial(_unseen, 0.0), (0.5, 0.15)),
    "unseen items, degree_power 0.2": Workload(gowalla, partial(_unseen, 0.2), (0.5,)),
    "retrieval": Workload(
        lambda data, _: as_passages(gowalla(data)), _passages, (0.5,), (*KS, 200)
    ),
    **GENERATED,
    **{name: Workload(partial(_public, name), _sources, (0.15,)) for name in graphs.DIRECTED},
}
