"""This module pushes from each source, or to each target, down to a common threshold.

The backward push is merged (the paper's Algorithm 4): residue that reaches an earlier target takes
that target's finished push in one step. A merge costs as much as the finished push is long, so it
is done only where pushing that residue again would cost more.
"""

from dataclasses import dataclass

import numpy as np

from indexer.compiler.kernel import Array, kernel
from queries.kernels.push import TOUCHED, PushVectors, ResidueScaling, unmarked
from queries.kernels.system import System, system_of
from queries.push_cache import Key, PushCache, Pushed
from queries.query_state import QueryState

CALL_WORK = 2**13  # Python's part in one push, in arcs pushed
_MOST_ENTRIES = 2**24  # in the pushes of one side of a tile
_OPENING = 2**-7  # a push to this threshold shows which earlier targets get much residue
_LEAST_GAIN = 8  # merges are looked for only if some push costs this many times its merge


class OverBudget(Exception):
    """Says that a tile would take more work than it is allowed."""


class OverMemory(Exception):
    """Says that a tile's pushes take too much memory, so that it has to be split."""


@dataclass
class Budget:
    """Holds the work that a tile may still do.

    Work counts whether or not it was cached, so that the cache changes no decision.
    """

    left: float

    def spend(self, work: float) -> None:
        """Take `work` from the budget, and raise `OverBudget` if it runs out."""
        self.left -= work
        if self.left < 0:
            raise OverBudget


@kernel
def _pack(vectors: PushVectors, packed: PushVectors) -> int:
    count = 0
    for node in vectors.touched:
        residue = unmarked(vectors.residue[node])
        packed.touched[count] = node
        packed.reserve[count], packed.residue[count] = vectors.reserve[node], residue
        count += vectors.reserve[node] + residue > 0
    return count


def _packed(query: QueryState) -> PushVectors:
    """Copy the query's push into arrays that list only the nodes with a value."""
    push_state = query.push_state
    packed = PushVectors(
        np.empty(push_state.count),
        np.empty(push_state.count),
        np.empty(push_state.count, np.uint32),
    )
    count = _pack(push_state.touched_vectors, packed)
    return PushVectors._make(
        part if count == push_state.count else part[:count].copy() for part in packed
    )


class Pusher:
    """Runs the pushes of one side of a tile. `nodes` are ascending."""

    def __init__(
        self, query: QueryState, cache: PushCache, nodes: Array, backward: bool, merged: bool
    ) -> None:
        self.query = query
        self.cache = cache
        self.nodes = nodes
        self.backward = backward
        self.system = system_of(query.index.graph, query.system.alpha, backward)
        self.merged = merged and backward
        self._holding: System | None = None

    def push(self, floor: float, budget: Budget) -> list[Pushed]:
        """Return a push from each node to the threshold `floor`, from the cache if possible."""
        query = self.query
        revision = query.index.revision
        any_will_do = query.options.method == "auto"  # a named method must repeat its digits
        done: list[Pushed] = []
        lineage = entries = 0
        gains = np.zeros(len(self.nodes))  # a push's work, over the work of merging it
        for place, node in enumerate(self.nodes.tolist()):
            key = Key(self.system.alpha, self.backward, node, floor)
            pushed = self.cache.get(revision, key, None if any_will_do else lineage)
            if pushed is None:
                work = self._run(done, gains[:place], floor, budget.left)
                budget.spend(work + CALL_WORK)  # raises if the push was cut short
                pushed = Pushed(_packed(query), work, lineage)
                self.cache.put(revision, key, pushed)
            else:
                budget.spend(pushed.work + CALL_WORK)
            done.append(pushed)
            entries += len(pushed.vectors.touched)
            if entries > _MOST_ENTRIES and place > 0:
                raise OverMemory
            if self.merged:
                gains[place] = pushed.work / (len(pushed.vectors.touched) + CALL_WORK / 8)
                lineage = hash((lineage, pushed.lineage, node))
        return done

    def _run(self, done: list[Pushed], gains: Array, floor: float, most: float) -> int:
        """Push from the first node that is not `done`, and return the work that it took."""
        push_state = self.query.push_state
        start = self.nodes[len(done) : len(done) + 1]
        weight = self.system.strength[start] if self.backward else np.ones(1)
        work = 0
        push_state.start(self.system, start, weight)
        if floor < _OPENING and gains.max(initial=0) > _LEAST_GAIN:
            work = self._merge(done, gains, floor, most)
        scaling = ResidueScaling.STRENGTH if self.backward else ResidueScaling.DEGREE
        push_state.push(scaling, most + 1, self.query.cancel, floor=floor)
        return work + push_state.work

    def _merge(self, done: list[Pushed], gains: Array, floor: float, most: float) -> int:
        """Let residue gather at the earlier targets that get enough, then merge their pushes."""
        push_state, earlier = self.query.push_state, self.nodes[: len(done)]
        self._push_around(earlier, _OPENING, most)
        strength = self.system.strength[earlier]
        paying = np.flatnonzero(push_state.vectors.residue[earlier] / strength * gains > 1)
        if len(paying):
            self._push_around(earlier[paying], floor, most)
        arrived = push_state.vectors.residue[earlier[paying]] / strength[paying]
        push_state.vectors.residue[earlier[paying]] = TOUCHED
        for place, times in zip(paying.tolist(), arrived.tolist(), strict=True):
            push_state.add(done[place].vectors, times)
        push_state.rewind(self.system)
        return sum(len(done[place].vectors.touched) for place in paying.tolist())

    def _push_around(self, held: Array, floor: float, most: float) -> None:
        """Push, but leave residue at the nodes `held`, by giving them an infinite strength."""
        push_state, system = self.query.push_state, self.system
        if self._holding is None:
            self._holding = system._replace(strength=system.strength.copy())
        self._holding.strength[held] = np.inf
        push_state.rewind(self._holding)
        push_state.push(ResidueScaling.STRENGTH, most + 1, self.query.cancel, floor=floor)
        self._holding.strength[held] = system.strength[held]
