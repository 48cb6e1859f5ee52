"""Ground truth from SciPy's solvers, which share no code with the engine, and scores against it."""

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

from benchmarks import graphs
from stackppr_server.indexer.edges import EdgeList
from stackppr_server.queries.request import Ranking

_ERROR = 2e-11  # checked from the residual, for every vector
_TIE = 1e-10


class Truth:
    def __init__(self, name: str, edges: EdgeList) -> None:
        self._folder = graphs.CACHE / f"truth-{name}-{len(edges.sources)}"
        self._folder.mkdir(parents=True, exist_ok=True)
        self._directed, self._matrix = edges.directed, graphs.adjacency(edges)
        self._degree = np.maximum(self._matrix.sum(axis=1), 1)

    def from_source(self, source: int, alpha: float) -> np.ndarray:
        x = self._solve(f"from-{source}", self._unit(source), alpha, False) * self._degree
        return x / x.sum()

    def to_target(self, target: int, alpha: float) -> np.ndarray:
        x = self._solve(f"to-{target}", self._unit(target) * self._degree, alpha, True)
        return x / self._solve("sums", self._degree, alpha, True)

    def _unit(self, node: int) -> np.ndarray:
        vector = np.zeros(len(self._degree))
        vector[node] = 1
        return vector

    def _solve(self, label: str, b: np.ndarray, alpha: float, backward: bool) -> np.ndarray:
        """y with (D − (1−α)·A) y = α·b, or with Aᵀ unless `backward`."""
        path = self._folder / f"{label}-{alpha:.6g}.npy"
        if path.exists():
            return np.load(path)
        degree = self._degree
        links = self._matrix if backward else self._matrix.T
        system = (scipy.sparse.diags_array(degree) - (1 - alpha) * links).tocsr()
        scaling = scipy.sparse.diags_array(1 / system.diagonal())
        method = linalg.lgmres if self._directed else linalg.cg
        y = np.zeros(len(b))
        for _ in range(20):
            residual = alpha * b - system @ y
            if backward:
                error = np.abs(residual / degree).max() / alpha
            else:
                error = 2 * np.abs(residual).sum() / alpha / max(y @ degree, alpha)
            if error < _ERROR:
                np.save(path, y)
                return y
            shrink = min(max(_ERROR / error / 30, 1e-13), 1e-2)
            y += method(system, residual, rtol=shrink, M=scaling, maxiter=500)[0]
        raise ArithmeticError(f"no ground truth for {label} at alpha {alpha}")


def _hits(ranking: Ranking, truth: np.ndarray, k: int) -> tuple[np.ndarray, int]:
    k = min(k, int(np.count_nonzero(truth > _TIE)))
    return truth[ranking.nodes] >= np.partition(truth, -k)[-k] - _TIE, k


def precision(ranking: Ranking, truth: np.ndarray, k: int) -> float:
    """The share of the true top k that was returned. Ties count as hits."""
    hits, k = _hits(ranking, truth, k)
    return min(int(hits.sum()), k) / k


def coverage(ranking: Ranking, truth: np.ndarray, k: int) -> float:
    """The share of the true top k that was returned and lies within three standard errors."""
    hits, k = _hits(ranking, truth, k)
    inside = np.abs(ranking.scores - truth[ranking.nodes]) <= 3 * ranking.stderr + _ERROR
    return min(int((hits & inside).sum()), k) / k
