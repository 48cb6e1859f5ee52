"""Ground truth, and answers scored against it.

A vector counts as true once SciPy, on its own copy of the graph, finds a residual that proves it.
The engine may suggest the first guess, which saves time and vouches for nothing.
"""

import hashlib
import pickle
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

from benchmarks import graphs
from benchmarks.workloads import Query
from indexer.cancel import NEVER
from indexer.graph.edges import EdgeList
from queries.engine import Engine
from queries.request import Options, Ranking, Seeds, Trim

_ERROR = 2e-11  # checked from the residual, for every vector
_ROUNDING = 1e-10  # relative
_TIE = 1e-3  # a score within this share of the cut may fall on either side of it
_KEPT = 3000  # of each query's best nodes
_THIN = 50_000  # nodes up to which a graph of degree 4 or less is factorised


class Leaders(NamedTuple):
    """A query's best allowed nodes."""

    nodes: np.ndarray
    scores: np.ndarray
    error: float  # of each score, apart from a relative 1e-10


class Marks(NamedTuple):
    precision: float
    scores: int
    outside_three: int  # standard errors
    outside_six: int
    omitted_holds: bool
    omitted_ratio: float  # to the last score returned


class Truth:
    def __init__(
        self, name: str, edges: EdgeList, guesses: Engine | None = None, factorise: bool = True
    ) -> None:
        self.edges, self.matrix, self._guesses = edges, graphs.adjacency(edges), guesses
        self._name, self._systems, self._sums = name, {}, {}
        strength = self.matrix.sum(axis=1)
        self._degree = np.where(strength > 0, strength, 1)
        # A direct solve is right in every score's own digits, however small.
        thin = len(strength) <= _THIN and np.diff(self.matrix.indptr).mean() <= 4.1
        self._direct = factorise and thin

    def from_source(self, source: int, alpha: float) -> np.ndarray:
        return self.vector(Query(Seeds.single(source)), alpha)

    def to_target(self, target: int, alpha: float) -> np.ndarray:
        return self.vector(Query(Seeds.single(target), to_target=True), alpha)

    def vector(self, query: Query, alpha: float) -> np.ndarray:
        """Every node's score, with no filter."""
        b, guess = (
            np.full(len(self._degree), float(query.seeds is None)),
            np.zeros(len(self._degree)),
        )
        if query.seeds is not None:
            b[query.seeds.nodes] = query.seeds.weights
        if self._guesses and not self._direct:
            options = Options(alpha, tolerance=_ERROR / 2)
            found = query._replace(trim=Trim()).on(self._guesses, options, None)()
            guess[found.nodes] = found.scores
        if query.to_target:
            if alpha not in self._sums:
                self._sums[alpha] = self._solve(self._degree, self._sums_guess(alpha), alpha, True)
            sums = self._sums[alpha]
            return self._solve(b * self._degree, guess * sums, alpha, True) / sums
        # Σx, from the share of the scores that lies on dead ends.
        total = alpha / (alpha + (1 - alpha) * guess[np.diff(self.matrix.indptr) == 0].sum())
        x = self._solve(b / b.sum(), guess * total / self._degree, alpha, False) * self._degree
        return x / x.sum()

    def allowed(self, query: Query) -> np.ndarray:
        """What each node's score is multiplied by; 0 if it may not be ranked."""
        trim, n = query.trim, len(self._degree)
        factors = self._in_weight**-trim.degree_power if trim.degree_power else np.ones(n)
        members = [self.edges.labels[label] for label in trim.among_labels or ()]
        for kept in (trim.among, np.concatenate(members) if members else None):
            factors *= 1 if kept is None else np.bincount(kept, minlength=n) > 0
        if trim.exclude_neighbors:
            rows = self.matrix.T.tocsr() if query.to_target else self.matrix
            factors[rows[query.seeds.nodes].indices] = 0
        if trim.exclude_seeds:
            factors[query.seeds.nodes] = 0
        return factors

    def leaders(self, query: Query, alpha: float) -> Leaders:
        return self.leaders_of(query, self.vector(query, alpha))

    def leaders_of(self, query: Query, vector: np.ndarray) -> Leaders:
        factors = self.allowed(query)
        scores = vector * factors
        nodes = np.argpartition(-scores, min(_KEPT, len(scores) - 1))[:_KEPT]
        nodes = nodes[np.argsort(-scores[nodes])][: np.count_nonzero(scores > 0)]
        return Leaders(nodes, scores[nodes], 0.0 if self._direct else _ERROR * factors.max())

    def kept(self, queries: list[Query], alpha: float) -> list[Leaders]:
        """`leaders` of each query, saved between runs."""
        drawn = [
            (query.seeds and query.seeds.weights.sum() + query.seeds.nodes.sum())
            for query in queries
        ]
        key = repr((self._name, self.matrix.nnz, self.matrix.sum(), alpha, drawn))
        path = graphs.CACHE / "truth" / hashlib.sha256(key.encode()).hexdigest()[:16]
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps([self.leaders(query, alpha) for query in queries]))
        return pickle.loads(path.read_bytes())

    def _sums_guess(self, alpha: float) -> np.ndarray:
        if self._guesses is None:
            return np.ones(len(self._degree))
        with self._guesses.open_query(
            Seeds.single(0), True, Options(alpha), Trim(), NEVER
        ) as state:
            return np.array(self._guesses.normalisers.get(state, 1e-12).sums)

    @cached_property
    def _in_weight(self) -> np.ndarray:
        weight = self.matrix.sum(axis=0)
        return np.where(weight > 0, weight, 1)

    def _solve(self, b: np.ndarray, y: np.ndarray, alpha: float, backward: bool) -> np.ndarray:
        """y with (D − (1−α)·A) y = α·b, or with Aᵀ unless `backward`."""
        degree = self._degree
        if (alpha, backward) not in self._systems:
            links = self.matrix if backward else self.matrix.T
            system = (scipy.sparse.diags_array(degree) - (1 - alpha) * links).tocsr()
            self._systems[alpha, backward] = system, self._direct and linalg.splu(system.tocsc())
        system, factors = self._systems[alpha, backward]
        if factors:
            return factors.solve(alpha * b)
        scaling = scipy.sparse.diags_array(1 / system.diagonal())
        method = linalg.lgmres if self.edges.directed else linalg.cg
        for _ in range(20):
            residual = alpha * b - system @ y
            if backward:
                error = np.abs(residual / degree).max() / alpha
            else:
                error = 2 * np.abs(residual).sum() / alpha / max(y @ degree, alpha)
            if error < _ERROR:
                return y
            shrink = min(max(_ERROR / error / 30, 1e-13), 1e-2)
            y = y + method(system, residual, rtol=shrink, M=scaling, maxiter=500)[0]
        raise ArithmeticError(f"no ground truth on {self._name} at alpha {alpha}")


def share_found(nodes: np.ndarray, truth: Leaders, k: int, min_score: float = 0.0) -> float:
    """Precision: the share of the true list among `nodes`. Ties count as hits."""
    k = min(k, int(np.count_nonzero(truth.scores > max(truth.error, min_score * (1 + _TIE)))))
    if k == 0:
        return 1.0
    hits = truth.nodes[truth.scores >= truth.scores[k - 1] * (1 - _TIE) - 2 * truth.error]
    return min(int(np.isin(nodes, hits).sum()), k) / k


def marks(ranking: Ranking, truth: Leaders, k: int, min_score: float = 0.0) -> Marks:
    score_of = dict(zip(truth.nodes.tolist(), truth.scores.tolist(), strict=True))
    # A node beyond the leaders that were kept scores the last one's at most.
    beyond = truth.scores[-1] if len(truth.nodes) == _KEPT else 0.0
    true = np.array([score_of.pop(node, beyond) for node in ranking.nodes.tolist()])
    off = np.abs(ranking.scores - true) - _ROUNDING * true - truth.error
    omitted, best = ranking.accuracy["best_omitted"], max(score_of.values(), default=0.0)
    return Marks(
        share_found(ranking.nodes, truth, k, min_score),
        len(true),
        int((off > 3 * ranking.stderr).sum()),
        int((off > 6 * ranking.stderr).sum()),
        bool(best * (1 - _ROUNDING) - truth.error <= omitted),
        omitted / ranking.scores[-1] if len(true) else 0.0,
    )


def precision(ranking: Ranking, truth: np.ndarray, k: int) -> float:
    nodes = np.argsort(-truth)[: max(_KEPT, k)]
    return share_found(ranking.nodes, Leaders(nodes, truth[nodes], _ERROR), k)
