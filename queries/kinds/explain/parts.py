"""This module splits a target's score by the seed that a walk began at, and by its first step.

Let h(u) be the probability that a walk from u stops at the target t, and S(u) that it stops at all
instead of being lost at a dead end. With seed weights σ and Z = Σ σ(s)·S(s):

    the part through a first step to v    (1−α) · Σ σ(s)·P(s, v) · h(v) / Z,   summed over s
    the part from the seed s              σ(s) · (α·[s = t] + (1−α) · Σ P(s, v)·h(v)) / Z,   over v

So both need h only at the seeds' out-neighbours, and both add up to the score by construction.
h is one query to the target. The solver bounds its error. An estimate pushes from the target, and
runs walks from each v for the rest (Lofgren, Banerjee and Goel, 2016):

    h(v) = reserve(v) + α·r(v) + (1−α) · E[r(where a walk from v ends, after at least one step)]

where the reserve and the residue r are divided by each node's strength. Walks are independent, so
their sample variance gives the error. It is widened by what one more walk could add at most, since
a few walks can all miss the nodes that hold residue.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, kernel
from indexer.draws import WALKS, stop_level, stream
from indexer.fora.walker import MAX_WALKERS, Walkers, launch, move, retire_stopped
from indexer.graph.rows import Rows, gathered
from queries.kernels.push import NEGLIGIBLE, ResidueScaling, unmarked
from queries.query_state import QueryState
from queries.request import Seeds
from queries.strategies import bounds, solver
from queries.strategies.bounds import Approximation, Proof

ARC_BYTES = 128  # for each arc that leaves a seed: its columns here, and the sorting of them
_FIRST_WORK = 2**14  # of the first round's push; its walks cost as much
_STEP_WORK = 4  # a walk's step costs about as much as pushing along this many arcs
_LEAST_GROWTH = 2
_MOST_GROWTH = 8
_SLICE_STEPS = 2**20  # between two looks at the cancel flag
_LEAST_SCORE = 1e-12  # a smaller score gets the absolute error that this one would be allowed
_SMALL_GRAPH_ERROR = 1e-9  # on a small graph, more digits cost nothing


class Parts(NamedTuple):
    """This holds a score, and its parts in the order of the seeds and of `FirstSteps.nodes`."""

    score: float
    by_seed: Array
    by_step: Array
    stderr: float  # of the score
    relative_stderr: float  # the worst of the score's and of each list's k largest parts together


class FirstSteps:
    """These are the arcs that leave the seeds, with the share of all walks that each one takes."""

    def __init__(self, query: QueryState, seeds: Seeds, k: int) -> None:
        assert query.normalisers is not None
        graph = query.index.graph
        alpha = query.options.alpha
        self.k = k
        self.total = float(seeds.weights @ query.normalisers.sums[seeds.nodes])  # Z
        span = graph.out.span[seeds.nodes]
        neighbours = gathered(span, graph.out.neighbour)
        self.nodes, self.step_of_arc = np.unique(neighbours, return_inverse=True)
        self.seed_of_arc = np.repeat(np.arange(len(seeds.nodes)), span[:, 1])
        weights = gathered(span, graph.out.weight) if graph.weighted else 1.0
        probabilities = weights / graph.strength[seeds.nodes][self.seed_of_arc]
        seed_shares = seeds.weights / self.total
        self.arc_shares = (1 - alpha) * seed_shares[self.seed_of_arc] * probabilities
        self.shares = np.bincount(self.step_of_arc, self.arc_shares, len(self.nodes))
        # A walk that takes no step counts only if it began at the target.
        self.no_step = np.where(seeds.nodes == query.start.nodes[0], alpha * seed_shares, 0.0)

    def sum_by_seed(self, by_arc: Array) -> Array:
        """Add up a value over each seed's arcs."""
        return np.bincount(self.seed_of_arc, by_arc, len(self.no_step))

    def zero_parts(self) -> Parts:
        """Return the parts of a score that is exactly 0."""
        return Parts(0.0, np.zeros(len(self.no_step)), np.zeros(len(self.nodes)), 0.0, 0.0)

    def parts(self, h: Array, errors: "_Errors") -> Parts:
        """Return the parts of the score, given h at `nodes`."""
        by_step = self.shares * h
        by_seed = self.no_step + self.sum_by_seed(self.arc_shares * h[self.step_of_arc])
        score = float(by_seed.sum())
        relative = max(
            errors.score / max(score, _LEAST_SCORE),
            self._relative_error(by_seed, errors.by_seed),
            self._relative_error(by_step, errors.by_step),
        )
        return Parts(score, by_seed, by_step, errors.score, relative)

    def _relative_error(self, parts: Array, errors: Array) -> float:
        if len(parts) > self.k:
            largest = np.argpartition(-parts, self.k)[: self.k]
            parts, errors = parts[largest], errors[largest]
        if not parts.any():  # the list is empty, and the score's own error covers what it misses
            return 0.0
        return float(errors.sum()) / max(float(parts.sum()), _LEAST_SCORE)


class _Errors(NamedTuple):
    score: float
    by_seed: Array
    by_step: Array


def solve_parts(query: QueryState, steps: FirstSteps) -> tuple[Parts, Proof]:
    """Solve for h until the query's accuracy is proved. The errors of the parts are bounds."""
    assert query.normalisers is not None
    sums = query.normalisers.sums[steps.nodes]
    strength = query.system.strength[steps.nodes]
    # If every h(v) / S(v) is within e, each part is within e times this.
    step_factors = steps.shares * sums
    seed_factors = steps.sum_by_seed(steps.arc_shares * sums[steps.step_of_arc])

    def parts_of(found: Approximation) -> Parts:
        values = np.zeros(query.n)
        values[found.nodes] = found.values
        error = bounds.largest_error(query, found)
        errors = _Errors(error, error * seed_factors, error * step_factors)
        parts = steps.parts(values[steps.nodes] / strength, errors)
        return parts._replace(stderr=error + parts.score * query.normaliser_error)

    def prove_estimate(found: Approximation) -> Proof:
        parts = parts_of(found)
        ratio = parts.relative_stderr / query.options.stderr_goal
        if query.pass_work < solver.SMALL:
            ratio = max(ratio, bounds.largest_error(query, found) / _SMALL_GRAPH_ERROR)
        return Proof(ratio, parts.stderr)

    def prove(found: Approximation) -> Proof:
        # The score is a weighted mean of single sources' scores, so their bound holds for it.
        return prove_estimate(found) if query.options.estimates else bounds.prove(query, found)

    found, proof = solver.solve(query, prove)
    return parts_of(found), proof


def sample_parts(query: QueryState, steps: FirstSteps, most_work: float) -> Parts:
    """Estimate h in rounds that grow, until the query's goal or about `most_work` is reached."""
    query.restart()
    work = float(max(_FIRST_WORK, len(steps.step_of_arc)))
    while True:
        query.push_state.push(ResidueScaling.STRENGTH, work, query.cancel)
        parts = _run_round(query, steps, work * query.options.alpha / _STEP_WORK)
        # Push and walks each cut the variance in proportion to their work.
        ratio = parts.relative_stderr / query.options.stderr_goal
        work *= min(max(1.2 * ratio, _LEAST_GROWTH), _MOST_GROWTH)
        if ratio <= 1 or work > most_work:
            return parts


def _run_round(query: QueryState, steps: FirstSteps, walks: float) -> Parts:
    """Estimate the parts from the push as it stands, with about this many walks."""
    alpha = query.options.alpha
    reserve, residue, _ = query.push_state.vectors
    strength = query.system.strength[steps.nodes]
    left = np.where(residue[steps.nodes] > NEGLIGIBLE, residue[steps.nodes], 0.0)
    pushed = (reserve[steps.nodes] + alpha * left) / strength

    counts = np.ceil(walks * steps.shares / max(float(steps.shares.sum()), NEGLIGIBLE))
    counts[query.index.graph.degree[steps.nodes] == 0] = 0  # a walk cannot leave a dead end
    sums, squares = _walk_sums(query, steps.nodes, counts.astype(np.int64))
    unit = np.where(counts > 0, (1 - alpha) / np.maximum(counts, 1), 0.0)  # one walk's weight
    # A single walk has no sample variance, so its square stands in, which is at least as large.
    spread = (counts * squares - sums**2) / np.maximum(counts - 1, 1)
    variance = unit**2 * np.where(counts > 1, np.maximum(spread, 0), squares)
    one_more = query.push_state.totals().max_density * unit

    step_variance = steps.shares**2 * variance
    step_more = steps.shares * one_more
    seed_variance = steps.sum_by_seed(steps.arc_shares**2 * variance[steps.step_of_arc])
    seed_more = np.zeros(len(seed_variance))
    np.maximum.at(seed_more, steps.seed_of_arc, steps.arc_shares * one_more[steps.step_of_arc])
    errors = _Errors(
        score=math.sqrt(step_variance.sum() + step_more.max(initial=0) ** 2),
        by_seed=np.sqrt(seed_variance + seed_more**2),
        by_step=np.sqrt(step_variance + step_more**2),
    )
    parts = steps.parts(pushed + unit * sums, errors)
    # Once the push has left no residue, rounding and the error of Z are all that remain.
    floor = parts.score * (query.normaliser_error + bounds.rounding(alpha))
    return parts._replace(stderr=parts.stderr + floor)


def _walk_sums(query: QueryState, nodes: Array, counts: Array) -> tuple[Array, Array]:
    """Run `counts[i]` walks from `nodes[i]`, and add up r and r² where they end."""
    alpha = query.options.alpha
    totals = np.zeros((2, len(nodes)))
    first = np.concatenate([[0], np.cumsum(counts)])
    draws = stream(query.index.settings.seed, WALKS), stop_level(alpha)
    ends = query.push_state.vectors.residue, query.system.strength
    size = max(int(_SLICE_STEPS * alpha), MAX_WALKERS)
    for start in range(0, int(first[-1]), size):
        walks = start, min(start + size, int(first[-1]))
        _walk(query.index.graph.out, nodes, first, walks, query.space.walkers, draws, ends, totals)
        query.cancel.check()
    return totals[0], totals[1]


@kernel
def _walk(
    rows: Rows,
    nodes: Array,
    first: Array,
    walks: tuple[int, int],
    walkers: Walkers,
    draws: tuple[np.uint64, int],
    ends: tuple[Array, Array],
    totals: Array,
) -> None:
    """Run a range of walks. Those from `nodes[i]` are numbered from `first[i]`."""
    walk, last = walks
    key, level = draws
    residue, strength = ends
    place = 0
    going = 0
    while walk < last or going > 0:
        while going < MAX_WALKERS and walk < last:
            while first[place + 1] <= walk:
                place += 1
            launch(walkers, going, key, nodes[place], walk - first[place], place)
            going += 1
            walk += 1
        move(rows, walkers, going)
        moved = going
        going = retire_stopped(rows, walkers, going, level)
        for stopped in range(moved - going):
            origin = walkers.ended[stopped, 0]
            end = walkers.ended[stopped, 1]
            # A dead end holds no residue: it is no node's in-neighbour, and the target was pushed.
            value = unmarked(residue[end]) / strength[end]
            totals[0, origin] += value
            totals[1, origin] += value * value
