"""Levelling: before each sweep, the mass that is missing is shared out by degree.

That is where it ends up if walks mix, and what sweeps would be slowest to find. On an undirected
graph it is the best correction of that shape, so sweeps still converge.
"""

from collections.abc import Callable

import numpy as np

from indexer.compiler.kernel import Array, kernel
from queries.query_state import QueryState

LEAST_ALPHA, _MOST_ALPHA = 0.001, 0.05  # below, the solver wins; above, walks end before they mix
_TRIES, _MIXED = 2, 3e-4  # walks mix if so few more sweeps bring most nodes so much of a share
_SWING = 0.3  # of the distance still to go over all nodes, that counts for each leader


def suits(query: QueryState) -> bool:
    """Weights can tie a few nodes so tightly that their errors would swing unseen."""
    graph, system = query.index.graph, query.system
    return not (graph.directed or graph.weighted or system.backward) and system.alpha <= _MOST_ALPHA


@kernel
def _share_out(strength: Array, volume: float, y: Array, missing: float, least: float) -> bool:
    """Among the nodes that have their share of the mass `least`, if those are most of the graph."""
    reached = 0.0
    for node in range(len(y)):
        reached += strength[node] * (abs(y[node, 0]) > least / volume)
    share = np.float32(missing / reached)
    for node in range(len(y) * (2 * reached > volume)):
        y[node, 0] += share * np.float32(abs(y[node, 0]) > least / volume)
    return 2 * reached > volume


class CoarseCorrection:
    def __init__(self, query: QueryState, y: Array) -> None:
        self._strength, self._y, self._total, self._swing = (
            query.system.strength,
            y,
            query.total,
            0.0,
        )
        self._volume = float(self._strength.sum())

    def apply(self, total: float, least: float = 0.0) -> bool:
        return _share_out(self._strength, self._volume, self._y, self._total - total, least)

    def normaliser_error(self, total: float, moved: float, rate: float, least_rate: float) -> float:
        """The relative error that all leaders may share.

        Errors now swing about 0, and the leaders, or even all nodes, may be at a turn together.
        """
        self._swing = max(moved, self._swing * least_rate)
        return abs(total / self._total - 1) + _SWING * self._swing * rate / (1 - rate)


def begin(query: QueryState, y: Array, sweep: Callable[[], float]) -> CoarseCorrection | None:
    """Level one query's `y` if walks mix. `sweep` makes a plain one, and gives Σv."""
    correction = CoarseCorrection(query, y)
    for _ in range(_TRIES):
        there = sweep()
        if correction.apply(there, _MIXED * there):
            return correction
    return None
