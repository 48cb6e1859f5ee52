"""Some sources × some targets, whose pushes and walks are shared and balanced by counted work.

A walk adds at most unit · peak to a score, where `unit` is the forward residue that it carries and
`peak` the largest backward residue. That product, the *grain*, sets the accuracy. Each side pushes
deeper for as long as that costs less than the walks that it saves.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from queries.kinds.pairs.pushes import CALL_WORK, Budget, OverBudget, Pusher
from queries.kinds.pairs.sampling import Share, Table, demand, join, tabulate
from queries.push_cache import PushCache, Pushed
from queries.query_state import Job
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
    share: Share
    forward: bool = True  # else walks start at the sources, and none can be shared
    merged: bool = True


@dataclass
class Counts:
    """What a query did, in all its rounds."""

    walks: int = 0
    forward_work: int = 0  # in arcs pushed
    backward_work: int = 0


class Scores(NamedTuple):
    scores: Array
    stderr: Array
    error: float  # the mean relative standard error, or the bound on each error


class _Side(NamedTuple):
    level: int
    table: Table
    work: float  # the part of the cost that grows with the level


class Tile:
    def __init__(
        self,
        job: Job,
        cache: PushCache,
        sources: Array,
        targets: Array,
        scheme: Scheme,
        budget: Budget,
        counts: Counts,
    ) -> None:
        assert job.divisors is not None
        self.job, self.scheme, self.budget, self.counts = job, scheme, budget, counts
        self.sources, self.shape = sources, (len(sources), len(targets))
        self.drift, self._sums = job.divisors.error, job.divisors.sums[sources]
        self._forward = Pusher(job, cache, sources, False, False)
        self._backward = Pusher(job, cache, targets, True, scheme.merged)

    def _begin(self) -> None:
        level = 3 if self.job.system.alpha >= 0.01 else 1  # a push costs up to 1/(α·threshold)
        self._push_forward(level if self.scheme.forward else 0)
        self._push_backward(level)

    def _push_forward(self, level: int) -> None:
        """In the table, walks of no steps are credited, and each source is divided by its Σx."""
        alpha, pushes = self.job.system.alpha, self._forward.push(_STEP**-level, self.budget)
        table = tabulate(self.job, pushes, reserves=True)
        table.reserve[:] += alpha * table.residue
        moving = (1 - alpha) * (self.job.index.graph.degree[table.nodes] > 0)
        table.residue[:] *= np.repeat(moving, np.diff(table.offsets))
        for values in (table.reserve, table.residue):
            values /= self._sums[table.owner]
        work = sum(pushed.work for pushed in pushes)
        self.counts.forward_work += work
        handling = len(table.owner) * (2 * _ENTRY_WORK + _JOIN_WORK * self.shape[1])
        self.budget.spend(handling)
        self.forward = _Side(level, table, work + handling)
        self._demand = float(demand(table, self.scheme.share).sum())

    def _push_backward(self, level: int) -> None:
        """In the table, residues are divided by strength, as the paper's are."""
        strength, pushes = self.job.system.strength, self._backward.push(_STEP**-level, self.budget)
        table = tabulate(self.job, pushes, reserves=False)
        lengths = np.diff(table.offsets)
        table.residue[:] /= np.repeat(strength[table.nodes], lengths)
        work = sum(pushed.work for pushed in pushes)
        self.counts.backward_work += work
        self.budget.spend(handling := len(table.owner) * _ENTRY_WORK)
        self.backward = _Side(level, table, work + handling)
        # Walks tend to end where many targets have residue.
        self._row = float(np.average(lengths, weights=lengths))
        self._peak = float(table.residue.max())
        self._direct = self._at_sources(pushes) / (strength[self.sources] * self._sums)[:, None]

    def _at_sources(self, pushes: list[Pushed]) -> Array:
        reserves, listed = np.zeros(self.shape), self.job.space.seen
        listed[self.sources] = 1
        for target, ((reserve, _, nodes), _, _) in enumerate(pushes):
            places = np.flatnonzero(listed.take(nodes))
            reserves[self.sources.searchsorted(nodes[places]), target] = reserve[places]
        listed[self.sources] = 0
        return reserves

    def _walk_work(self, grain: float) -> float:
        each = STEP_WORK / self.job.system.alpha + _HIT_WORK * self._row
        return self._demand * self._peak / grain * each

    def _deeper_work(self) -> tuple[float, float]:
        """What one step deeper would cost, forward and backward."""
        forward = _STEP * self.forward.work + CALL_WORK * self.shape[0]
        backward = _STEP * self.backward.work + CALL_WORK * self.shape[1]
        return forward if self.scheme.forward else math.inf, backward

    def _deepen(self, forward: bool, steps: int) -> None:
        if forward:
            self._push_forward(self.forward.level + steps)
        else:
            self._push_backward(self.backward.level + steps)

    def _sample(self, grain: float) -> tuple[Array, Array]:
        """Scores and their standard errors, after pushing as far as pays."""
        while True:
            walking, (forward, backward) = self._walk_work(grain), self._deeper_work()
            forward, backward = forward / _FORWARD_SAVING, backward / _BACKWARD_SAVING
            surplus = walking / min(forward, backward)
            if surplus <= 1 and self._demand * self._peak <= _MOST_WALKS * grain:
                break
            # The other side may deepen too, so go a third of the way.
            steps = 1 + int(math.log(min(max(surplus, 1), 1e9), _STEP) / 3)
            self._deepen(forward < backward, steps)
        self.budget.spend(walking)
        scores, variance = self._join(grain / self._peak if walking else math.inf)
        # One more walk could have met a pair that none did.
        unseen = min(grain, self._demand * self._peak) / 2
        return scores, np.sqrt(variance.clip(min=0) + unseen**2) + self.drift * scores

    def _join(self, unit: float) -> tuple[Array, Array]:
        sides = self.forward.table, self.backward.table
        values, variance, walks = join(self.job, sides, self.scheme.share, unit, self.shape)
        self.counts.walks += walks
        return np.minimum(values + self._direct, 1), variance

    def estimate(self, goal: float) -> Scores:
        """Refine until the mean relative standard error meets `goal`, or the budget ends.

        A score below 1/n is judged as one of 1/n.
        """
        self._begin()
        grain = max(self._walk_work(1) / (CALL_WORK * sum(self.shape)), 1e-100)
        found = None
        while True:
            try:
                scores, stderr = self._sample(grain)
            except OverBudget:
                if found is None:
                    raise
                return found
            sizes = np.maximum(scores, 1 / self.job.index.graph.nodes)
            error = max(float((stderr / sizes).mean()), float(stderr.sum() / sizes.sum()))
            found = Scores(scores, stderr, error)
            if error <= max(goal, 4 * self.drift) or grain <= 1e-100:
                return found
            shortfall = min(error / goal, 1e3)
            grain /= min(1.25 * shortfall ** (2 if shortfall < 8 else 1.5), 2**12)

    def guaranteed(self, epsilon: float, delta: float, failure: float) -> Scores:
        """By Bernstein's inequality. The divisors' error takes its share of ε."""
        grain = bernstein((epsilon - self.drift) / (1 + self.drift), delta, failure)
        if epsilon <= self.drift or grain < 1e-250:
            raise OverBudget
        self._begin()
        return Scores(*self._sample(grain / (1 + self.drift)), 0.0)

    def exact(self, tolerance: float) -> Scores:
        """With no walks: the open term is at most Σ forward residue · peak."""
        self._begin()
        fixed = (self.drift + _ROUNDING / self.job.system.alpha) / (1 - self.drift)
        while True:
            table = self.forward.table
            unknown = float(np.bincount(table.owner, table.residue).max()) * self._peak
            shortfall = unknown / (1 - self.drift) / max(tolerance - fixed, fixed / 8)
            if shortfall <= 1:
                scores, zeros = self._join(math.inf)
                return Scores(scores, zeros, fixed + unknown / (1 - self.drift))
            forward, backward = self._deeper_work()
            self._deepen(forward < backward, 1 + int(math.log(shortfall, _STEP) / 4))
