"""A model graph and dense solves that share no code with the product."""

import os
from pathlib import Path

import numpy as np
import pytest

from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings


def public_file(name):
    """A file of the public data sets, such as `published/cora.npz`; skips where they are absent."""
    folder = os.environ.get("STACKPPR_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data"
    if not (path := Path(folder, name)).exists():
        pytest.skip(f"{name} is not here: set STACKPPR_TEST_DATA")
    return path


def lopsided(n, directed, weighted, seed):
    """A weight matrix with hubs, loops, dead ends, an isolated node and two components."""
    rng = np.random.default_rng(seed)
    matrix = np.zeros((n, n))
    split = n * 3 // 4
    for low, high in ((0, split), (split, n - 1)):
        for _ in range(3 * (high - low)):
            u, v = low + int((high - low) * rng.random() ** 2), rng.integers(low, high)
            u, v = (v, u) if rng.random() < 0.5 else (u, v)
            matrix[u, v] = rng.lognormal(0, 1.5) if weighted else 1
    matrix[0, 0] = matrix[3, 3] = 1
    if directed:
        matrix[[2, split - 1]] = 0
        return matrix
    return np.maximum(matrix, matrix.T)


def edge_list(matrix, directed):
    sources, targets = np.nonzero(matrix if directed else np.triu(matrix))
    weights = matrix[sources, targets]
    weights = None if (weights == 1).all() else weights
    return EdgeList(NodeIds(np.arange(len(matrix))), sources, targets, weights, directed)


def index_of(matrix, directed, **settings):
    return Index.build(edge_list(matrix, directed), IndexSettings(**settings), threads=1)


def leaking(matrix, alpha):
    """Row s is the leaking vector of source s."""
    totals = matrix.sum(axis=1, keepdims=True)
    steps = matrix / np.where(totals > 0, totals, 1)
    return alpha * np.linalg.inv(np.eye(len(matrix)) - (1 - alpha) * steps)


def ppr_matrix(matrix, alpha):
    """Row s is π(s, ·)."""
    x = leaking(matrix, alpha)
    return x / x.sum(axis=1, keepdims=True)


def ppr(matrix, alpha, seeds):
    """π for a dense vector of seed weights."""
    x = np.asarray(seeds, float) @ leaking(matrix, alpha)
    return x / x.sum()
