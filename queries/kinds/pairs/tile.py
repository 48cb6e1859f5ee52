"""A tile scores some sources against some targets, and balances their pushes against the walks.

One walk adds at most unit · max_density to a score, where `unit` is the forward residue that it
carries and `max_density` the largest backward residue. That product, the *increment*, sets the
accuracy. Each side pushes deeper for as long as that costs less than the walks that it saves.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from queries.kinds.pairs.pushes import CALL_WORK, Budget, OverBudget, Pusher
from queries.kinds.pairs.sampling import PushesByNode, WalkSharing, demand, join, tabulate
from queries.push_cache import PushCache, Pushed
from queries.query_state import QueryState
from queries.strategies.fora import bernstein
from queries.strategies.samplers.walks import STEP_WORK

_STEP = 4  # between thresholds; coarse, so that a recurring node meets its stored push
_MOST_WALKS = 2**25  # at once, for memory
_ENTRY_WORK = 6  # packing and tabulating one entry of a push, in arcs pushed
_JOIN_WORK = 0.15  # an entry from a source, for each target
_HIT_WORK = 0.6  # an entry at a walk's end
_FORWARD_SAVING, _BACKWARD_SAVING = 0.4, 0.75  # of the walks, by one step deeper
_ROUNDING = 2.0**-46  # times 1/α: the allowance for rounding in two pushes


class Scheme(NamedTuple):
    """Says how one of the named methods for pairs shares its work."""

    share: WalkSharing
    forward: bool = True  # else walks start at the sources, and none can be shared
    merged: bool = True


@dataclass
class Counts:
    """Counts what a query did, in all its rounds."""

    walks: int = 0
    forward_work: int = 0  # in arcs pushed
    backward_work: int = 0


class Scores(NamedTuple):
    """Holds a tile's scores and errors, as [source, target]."""

    scores: Array
    stderr: Array
    error: float  # the mean relative standard error, or the bound on each error


class _Side(NamedTuple):
    """Holds the pushes of the sources or of the targets, down to the threshold _STEP ** -depth."""

    depth: int
    table: PushesByNode
    work: float  # the part of the cost that grows with the depth


class Tile:
    """Scores one tile, by `estimate`, `guaranteed` or `exact`."""

    def __init__(
        self,
        query: QueryState,
        cache: PushCache,
        sources: Array,
        targets: Array,
        scheme: Scheme,
        budget: Budget,
        counts: Counts,
    ) -> None:
        assert query.normalisers is not None
        self.query = query
        self.scheme = scheme
        self.budget = budget
        self.counts = counts
        self.sources = sources
        self.shape = len(sources), len(targets)
        self.normaliser_error = query.normalisers.error
        self._sums = query.normalisers.sums[sources]
        self._forward = Pusher(query, cache, sources, False, False)
        self._backward = Pusher(query, cache, targets, True, scheme.merged)

    def _begin(self) -> None:
        depth = 3 if self.query.system.alpha >= 0.01 else 1  # a push costs up to 1/(α·threshold)
        self._push_forward(depth if self.scheme.forward else 0)
        self._push_backward(depth)

    def _push_forward(self, depth: int) -> None:
        """Push from the sources, credit their walks of no steps, and divide each by its Σx."""
        alpha = self.query.system.alpha
        pushes = self._forward.push(_STEP**-depth, self.budget)
        table = tabulate(self.query, pushes, reserves=True)
        table.reserve[:] += alpha * table.residue
        moving = (1 - alpha) * (self.query.index.graph.degree[table.nodes] > 0)
        table.residue[:] *= np.repeat(moving, np.diff(table.offsets))
        for values in (table.reserve, table.residue):
            values /= self._sums[table.owner]
        work = sum(pushed.work for pushed in pushes)
        self.counts.forward_work += work
        handling = len(table.owner) * (2 * _ENTRY_WORK + _JOIN_WORK * self.shape[1])
        self.budget.spend(handling)
        self.forward = _Side(depth, table, work + handling)
        self._demand = float(demand(table, self.scheme.share).sum())

    def _push_backward(self, depth: int) -> None:
        """Push to the targets, and divide the residues by strength, as the paper's are."""
        strength = self.query.system.strength
        pushes = self._backward.push(_STEP**-depth, self.budget)
        table = tabulate(self.query, pushes, reserves=False)
        lengths = np.diff(table.offsets)
        table.residue[:] /= np.repeat(strength[table.nodes], lengths)
        work = sum(pushed.work for pushed in pushes)
        self.counts.backward_work += work
        self.budget.spend(handling := len(table.owner) * _ENTRY_WORK)
        self.backward = _Side(depth, table, work + handling)
        # Walks tend to end where many targets have residue.
        self._row = float(np.average(lengths, weights=lengths))
        self._max_density = float(table.residue.max())
        self._direct = self._at_sources(pushes) / (strength[self.sources] * self._sums)[:, None]

    def _at_sources(self, pushes: list[Pushed]) -> Array:
        """Return each backward push's reserve at the sources, as [source, target]."""
        reserves, listed = np.zeros(self.shape), self.query.space.seen
        listed[self.sources] = 1
        for target, ((reserve, _, nodes), _, _) in enumerate(pushes):
            places = np.flatnonzero(listed.take(nodes))
            reserves[self.sources.searchsorted(nodes[places]), target] = reserve[places]
        listed[self.sources] = 0
        return reserves

    def _walk_work(self, increment: float) -> float:
        """Estimate the work of the walks that this increment needs."""
        each = STEP_WORK / self.query.system.alpha + _HIT_WORK * self._row
        return self._demand * self._max_density / increment * each

    def _deeper_work(self) -> tuple[float, float]:
        """Estimate the work of pushing one step deeper, forward and backward."""
        forward = _STEP * self.forward.work + CALL_WORK * self.shape[0]
        backward = _STEP * self.backward.work + CALL_WORK * self.shape[1]
        return forward if self.scheme.forward else math.inf, backward

    def _deepen(self, forward: bool, steps: int) -> None:
        if forward:
            self._push_forward(self.forward.depth + steps)
        else:
            self._push_backward(self.backward.depth + steps)

    def _sample(self, increment: float) -> tuple[Array, Array]:
        """Push as far as pays, run the walks, and return scores with their standard errors."""
        while True:
            walk_work = self._walk_work(increment)
            forward, backward = self._deeper_work()
            forward, backward = forward / _FORWARD_SAVING, backward / _BACKWARD_SAVING
            surplus = walk_work / min(forward, backward)
            if surplus <= 1 and self._demand * self._max_density <= _MOST_WALKS * increment:
                break
            # The other side may deepen too, so go a third of the way.
            steps = 1 + int(math.log(min(max(surplus, 1), 1e9), _STEP) / 3)
            self._deepen(forward < backward, steps)
        self.budget.spend(walk_work)
        scores, variance = self._join(increment / self._max_density if walk_work else math.inf)
        # One more walk could have met a pair that none did.
        unseen = min(increment, self._demand * self._max_density) / 2
        return scores, np.sqrt(variance.clip(min=0) + unseen**2) + self.normaliser_error * scores

    def _join(self, unit: float) -> tuple[Array, Array]:
        sides = self.forward.table, self.backward.table
        values, variance, walks = join(self.query, sides, self.scheme.share, unit, self.shape)
        self.counts.walks += walks
        return np.minimum(values + self._direct, 1), variance

    def estimate(self, goal: float) -> Scores:
        """Refine until the mean relative standard error meets `goal`, or the budget ends.

        A score below 1/n is judged as one of 1/n.
        """
        self._begin()
        increment = max(self._walk_work(1) / (CALL_WORK * sum(self.shape)), 1e-100)
        found = None
        while True:
            try:
                scores, stderr = self._sample(increment)
            except OverBudget:
                if found is None:
                    raise
                return found
            sizes = np.maximum(scores, 1 / self.query.index.graph.nodes)
            error = max(float((stderr / sizes).mean()), float(stderr.sum() / sizes.sum()))
            found = Scores(scores, stderr, error)
            if error <= max(goal, 4 * self.normaliser_error) or increment <= 1e-100:
                return found
            error_ratio = min(error / goal, 1e3)
            increment /= min(1.25 * error_ratio ** (2 if error_ratio < 8 else 1.5), 2**12)

    def guaranteed(self, epsilon: float, delta: float, failure: float) -> Scores:
        """Prove ε by Bernstein's inequality, leaving a share of it for the normalisers' error."""
        increment = bernstein(
            (epsilon - self.normaliser_error) / (1 + self.normaliser_error), delta, failure
        )
        if epsilon <= self.normaliser_error or increment < 1e-250:
            raise OverBudget
        self._begin()
        return Scores(*self._sample(increment / (1 + self.normaliser_error)), 0.0)

    def exact(self, tolerance: float) -> Scores:
        """Prove a tolerance with no walks: the open term is at most Σ residue_s · max_density."""
        self._begin()
        fixed = (self.normaliser_error + _ROUNDING / self.query.system.alpha) / (
            1 - self.normaliser_error
        )
        while True:
            table = self.forward.table
            unknown = float(np.bincount(table.owner, table.residue).max()) * self._max_density
            error_ratio = unknown / (1 - self.normaliser_error) / max(tolerance - fixed, fixed / 8)
            if error_ratio <= 1:
                scores, zeros = self._join(math.inf)
                return Scores(scores, zeros, fixed + unknown / (1 - self.normaliser_error))
            forward, backward = self._deeper_work()
            self._deepen(forward < backward, 1 + int(math.log(error_ratio, _STEP) / 4))
