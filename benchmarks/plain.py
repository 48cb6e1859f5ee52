"""The plain baseline: the faster of a FIFO push in numba and power iteration in SciPy.

Each is told the truth, and gets the loosest threshold or the fewest steps that reach a precision.
"""

import math
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
import scipy.sparse

from benchmarks.measure import computed
from benchmarks.truth import Leaders, Truth, share_found
from benchmarks.workloads import Query

_STEPS = sorted({round(1.12**i) for i in range(6, 80)})


@numba.njit(cache=True)
def _push(rows, strength, seeds, weights, alpha, threshold, scratch):
    offsets, neighbours, arc_weights = rows
    reserve, residue, state, queue, touched = scratch  # state: 0 unseen, 1 seen, 2 queued
    n, head, waiting, count = len(strength), 0, len(seeds), len(seeds)
    tail = waiting % n
    for place, node in enumerate(seeds):
        residue[node], state[node], queue[place], touched[place] = weights[place], 2, node, node
    while waiting:
        node, head, waiting = queue[head], head + 1 if head + 1 < n else 0, waiting - 1
        state[node], moving, residue[node] = 1, residue[node], 0.0
        reserve[node] += alpha * moving
        share = (1 - alpha) * moving / strength[node]
        for arc in range(offsets[node], offsets[node + 1]):
            other = neighbours[arc]
            residue[other] += share * arc_weights[arc] if len(arc_weights) else share
            if state[other] == 0:
                state[other], touched[count] = 1, other
                count += 1
            if state[other] == 1 and residue[other] > threshold * strength[other]:
                state[other], queue[tail] = 2, other
                tail, waiting = tail + 1 if tail + 1 < n else 0, waiting + 1
    nodes = touched[:count].copy()
    scores = reserve[nodes]
    for node in nodes:
        reserve[node], residue[node], state[node] = 0.0, 0.0, 0
    return nodes, scores


def _top(scores: np.ndarray, k: int) -> np.ndarray:
    best = np.argpartition(-scores, k)[:k] if k < len(scores) else np.arange(len(scores))
    best = best[np.argsort(-scores[best])]
    return best[scores[best] > 0]


class Plain:
    def __init__(self, truth: Truth) -> None:
        matrix, n = truth.matrix, truth.matrix.shape[0]
        strength = matrix.sum(axis=1)
        self._truth, self._strength = truth, np.where(strength > 0, strength, 1)
        weights = matrix.data[: 0 if truth.edges.weights is None else None]
        self._rows = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), weights
        self._steps = (scipy.sparse.diags_array(1 / self._strength) @ matrix).T.tocsr()
        kinds = float, float, np.uint8, np.uint32, np.uint32
        self._scratch = tuple(np.zeros(n, kind) for kind in kinds)

    def _pushed(self, threshold: float, alpha: float, k: int, query: Query, allowed) -> np.ndarray:
        seeds = query.seeds.nodes, query.seeds.weights
        nodes, scores = _push(self._rows, self._strength, *seeds, alpha, threshold, self._scratch)
        return nodes[_top(scores if allowed is None else scores * allowed[nodes], k)]

    def _iterated(self, steps: int, alpha: float, k: int, query: Query, allowed) -> np.ndarray:
        x = np.zeros(len(self._strength))
        x[query.seeds.nodes] = query.seeds.weights
        for _ in range(steps):
            x = self._steps @ x
            x *= 1 - alpha
            x[query.seeds.nodes] += alpha * query.seeds.weights
        return _top(x if allowed is None else x * allowed, k)

    def best(
        self, alpha: float, k: int, queries: list[Query], truths: list[Leaders], precision: float
    ) -> tuple[str, float, list[Callable]]:
        """The winner, its median time and its calls. Making a query's filter is not counted."""
        filtered = queries[0].trim.among_labels or queries[0].trim.among is not None
        filters = [self._truth.allowed(query) if filtered else None for query in queries]

        def attempt(answer: Callable, setting: float) -> tuple[float, bool, list[Callable]]:
            asks = [
                partial(answer, setting, alpha, k, *each)
                for each in zip(queries, filters, strict=True)
            ]
            times, missed = [], 0.0
            for ask, truth in zip(asks, truths, strict=True):
                seconds, nodes = computed(ask)
                times.append(seconds)
                missed += 1 - share_found(nodes, truth, k)
                if missed > (1 - precision) * len(queries) + 1e-9:
                    return float(np.median(times)), False, asks
            return float(np.median(times)), True, asks

        self._pushed(1.0, alpha, k, queries[0], None)  # compiles
        ladders = {
            "push": map(partial(attempt, self._pushed), (2 ** (-i / 2) for i in range(12, 120))),
            "power iteration": map(partial(attempt, self._iterated), _STEPS),
        }
        # Whichever is quicker so far takes its next step, until that one is precise enough.
        latest = dict.fromkeys(ladders, (0.0, False, []))
        while True:
            name = min(latest, key=lambda name: latest[name][0])
            if latest[name][1]:
                return name, latest[name][0], latest[name][2]
            latest[name] = next(ladders[name], (math.inf, False, []))
