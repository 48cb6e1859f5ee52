"""The method `sweeps` estimates a top k that is spread over the graph, for one query or a block.

It goes on from a short push, and repeats the sweep of `kernels/sweep.py` until the errors from
`kernels/sweep_errors.py` meet the stopping rule. Each query of a block stops by itself, so its
answer does not depend on the others.

On a directed graph ω is 1, since over-relaxation may diverge there. On an undirected graph, Young's
ω = 2 / (1 + √(1 − μ²)) is best, where μ is the rate at which plain power iteration converges. That
is 1 − α, because of the one error that walks never even out: mass that is missing everywhere, in
proportion to strength. At a small α, a *coarse correction* adds that mass before each sweep. What
then remains of μ depends on the graph, so ω starts at 1 and rises with the rates that are seen
(adaptive SOR; Hageman and Young, 1981).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.draws import WALKS, stop_level, stream
from queries.kernels.node_filter import allowed_range
from queries.kernels.stopping_rule import Assessment, TopKGoal, candidate_count
from queries.kernels.sweep import (
    BLOCK_SIZE,
    REACHED,
    RESIDUE,
    TOTAL,
    BestNodes,
    Sweep,
    set_values,
    shift_reached,
    sweep_block,
    sweep_one,
)
from queries.kernels.sweep_errors import (
    LANE_CHECK,
    Checks,
    ResidueWalks,
    assess_by_walks,
    assess_sweep,
)
from queries.query_state import Estimate, QueryState, mark_exclusions
from queries.request import Seeds, Trim

BLOCK_BYTES = 2 * 4 * BLOCK_SIZE + 2  # for each node: y and Δ of each lane, and the exclusions
_LEAST_ALPHA, _LEAST_DIRECTED_ALPHA = 0.001, 0.1  # below these the Krylov solver always wins
_COARSE_ALPHA = 0.05  # above it, walks end before they mix, and a coarse correction gains nothing
# Sweeps hold a score over its strength in single precision, whose range ends beyond these.
_LEAST_STRENGTH, _MOST_STRENGTH = 1e-20, 1e12
# The work of a sweep for one query and for a block, as a share of a push's pass over the graph.
_ONE_WORK, _BLOCK_WORK = 0.12, 0.35
_STEP_WORK = 5  # one step of a walk from the residue, with its share of the counting
_WALKS_PER_GAIN = 16  # w walks give a bound about w / 16 times as tight as the one from Σ|r|
_E_FOLDS = 4  # errors must typically fall by e to this power
_PATIENCE = 3  # sweeps give up after this many times the typical number
_SLICE = 2**24  # the work between two looks at the cancel flag
_WALK_STREAM = 2**20  # far from the streams that the samplers' rounds take


class BlockQuery(NamedTuple):
    """Holds a query as its push left it, ready to take a lane."""

    start: Seeds
    trim: Trim
    goal: TopKGoal
    cancel: Cancel
    nodes: Array  # where the push found a value
    values: Array
    total: float  # what v is divided by; 0 if the sweeps must find that
    has_pushed: bool

    @classmethod
    def of(cls, query: QueryState) -> "BlockQuery":
        """Copy what sweeps need out of a query's workspace."""
        total = 1.0
        if not query.system.backward:
            total = 0.0 if query.leaks else query.total
        # Sweeps remove an error that is close to its source far faster than mass that is missing
        # everywhere. So they start with more of each residue than the α that is certain: with the
        # share of its walks that end after an even number of steps.
        pushed = (
            query.push_state.nodes.copy(),
            query.push_state.values(1 / (2 - query.system.alpha)),
        )
        has_pushed = query.push_state.work > 0
        return cls(query.start, query.trim, query.goal, query.cancel, *pushed, total, has_pushed)


def suits(query: QueryState) -> bool:
    """Tell whether sweeps can compete with the solver on this query."""
    graph = query.index.graph
    least_alpha = _LEAST_DIRECTED_ALPHA if graph.directed else _LEAST_ALPHA
    return least_alpha <= query.system.alpha < 1 and graph.most_strength <= _MOST_STRENGTH


def fits_single_precision(query: QueryState) -> bool:
    """Tell whether every node's strength is one that sweeps can work with. This reads them all."""
    graph = query.index.graph
    if not graph.weighted:
        return True
    return graph.most_strength <= _MOST_STRENGTH and query.system.strength.min() >= _LEAST_STRENGTH


def _young(mu: float) -> float:
    """Return the best ω for a system on which power iteration converges at the rate `mu`."""
    return 2 / (1 + math.sqrt(1 - mu * mu))


def _expected_rate(query: QueryState) -> float:
    """Return the factor by which a sweep is expected to shrink the errors."""
    moving = 1 - query.system.alpha
    return max(moving**2 if query.index.graph.directed else _young(moving) - 1, 1e-6)


def _typical_sweeps(query: QueryState) -> float:
    return 1.5 + _E_FOLDS / -math.log(_expected_rate(query))


def _sweep_work(query: QueryState, block: bool) -> float:
    """Return each query's share of the work of one sweep."""
    return query.pass_work * (_BLOCK_WORK / BLOCK_SIZE if block else _ONE_WORK)


def typical_work(query: QueryState, block: bool = False) -> float:
    """Estimate the work for one query, alone or in a full block, in arcs pushed."""
    return _typical_sweeps(query) * _sweep_work(query, block)


def _most_walks(query: QueryState, block: bool) -> int:
    """Return the most walks that are worth running from one query's residue.

    They cost as much as the sweeps that would shrink the errors by a factor of e, or as one sweep
    if that is more.
    """
    if query.system.backward:
        return 0
    sweeps = max(1.0, 1 / -math.log(_expected_rate(query)))
    steps = 1 + 1 / query.system.alpha
    # A step from a row with weights costs about twice as much.
    weighted = np.count_nonzero(query.system.scatter.has_weights) / query.n
    return int(sweeps * _sweep_work(query, block) / (_STEP_WORK * (1 + weighted) * steps))


class _Iteration:
    """Runs sweeps for the queries of one block, and keeps track of each lane's progress.

    `query` gives the system, the filters that all share and the scratch memory. `vectors` is a
    float32 array for y and Δ, in which y must be zero. `excluded` becomes `BestNodes.excluded`.
    `block` prices walks against one lane of a full block, however many members there are, so that
    an answer does not depend on how many queries shared its sweeps.
    """

    def __init__(
        self,
        query: QueryState,
        members: Sequence[BlockQuery],
        vectors: Array,
        excluded: Array,
        block: bool,
    ) -> None:
        self.query = query
        self.members = members
        self.width = width = vectors.shape[2]
        self.corrects = not query.index.graph.directed and query.system.alpha <= _COARSE_ALPHA
        self.volume = float(query.system.strength.sum()) if self.corrects else 0.0
        # A sweep ends on the nodes that may be ranked, so that they have the freshest values. That
        # saves half a sweep where they are numbered together, as a bipartite graph's items are.
        self.ranked = 0, query.n
        if len(query.node_filter.among):
            self.ranked = allowed_range(query.node_filter, query.n)
        self.sweep = self._initial_sweep(vectors)

        sizes = np.zeros(width, np.int64)
        sizes[: len(members)] = [candidate_count(member.goal.k) for member in members]
        shape = width, int(sizes.max())
        cutoffs = np.full(width, np.inf, np.float32)  # an infinite cutoff collects nothing
        heaps = np.empty(shape), np.empty(shape, np.int64), np.zeros(width, np.int64)
        self.best = BestNodes(*heaps, sizes, cutoffs, excluded)

        most_walks = _most_walks(query, block)
        lanes = np.zeros(width, LANE_CHECK)
        for place, member in enumerate(members):
            lanes[place] = *member.goal, member.total, 0, most_walks, 0, 0, 0, np.inf, 0, 1
        self.checks = Checks(lanes, np.empty((width, 3, shape[1])), query.normaliser_error)
        self.walks = ResidueWalks(
            np.empty((width, most_walks + most_walks // 8 + 2), np.int64),
            np.zeros(width, np.float32),
            query.space.walk_counts[: 2 * query.n].reshape(query.n, 2),
            query.space.walkers,
            stream(query.index.settings.seed, WALKS, _WALK_STREAM),
            stop_level(query.system.alpha),
        )

    def _initial_sweep(self, vectors: Array) -> Sweep:
        """Put each query's seeds and pushed values in its lane."""
        query, members, width = self.query, self.members, self.width
        y, change = vectors
        seeds = members[0].start.nodes
        if not all(np.array_equal(member.start.nodes, seeds) for member in members[1:]):
            is_seed = np.zeros(query.n, bool)
            for member in members:
                is_seed[member.start.nodes] = True
            seeds = np.flatnonzero(is_seed).astype(np.uint32)
        given = np.zeros((len(seeds), width), np.float32)
        for place, member in enumerate(members):
            nodes = member.start.nodes
            rows = slice(None) if len(nodes) == len(seeds) else seeds.searchsorted(nodes)
            given[rows, place] = query.system.alpha * member.start.weights
            set_values(query.system.strength, member.nodes, member.values, y, place)

        seeds = np.append(seeds, np.uint32(query.n))
        omega, overshoot = np.ones(width, np.float32), np.zeros(width, np.float32)
        sums = np.zeros((4, width))
        return Sweep(
            y, change, query.space.values, seeds, given, omega, overshoot, sums, self.ranked[1]
        )

    def _relax(self, *ranges: tuple[int, int]) -> None:
        """Sweep over ranges of nodes."""
        query = self.query
        kernel = sweep_one if self.width == 1 else sweep_block
        step = max(1, _SLICE * query.n // query.pass_work)
        self.sweep.sums[:] = 0
        for first, end in ranges:
            for start in range(first, end, step):
                nodes = start, min(start + step, end)
                kernel(query.system, query.node_filter, self.sweep, self.best, nodes)
                query.cancel.check()
        query.spent += query.pass_work * (_ONE_WORK if self.width == 1 else _BLOCK_WORK)

    def _set_omega(self, place: int | slice, omega: float) -> None:
        self.sweep.omega[place] = omega
        self.sweep.overshoot[place] = 1 - 1 / self.sweep.omega[place]

    def _correct_coarsely(self, running: list[int], rates: list[float]) -> None:
        """Add each lane's missing mass by strength, and raise its ω to suit its rate."""
        query, sums = self.query, self.sweep.sums
        graph = query.index.graph
        shifts = np.zeros(self.width, np.float32)
        for place in running:
            member = self.members[place]
            # While most of the graph is unreached, the missing mass is on its way there.
            if 2 * sums[REACHED, place] > self.volume:
                mass = member.total
                if query.system.backward:
                    mass = float(member.start.weights @ (graph.degree[member.start.nodes] > 0))
                shifts[place] = (mass - sums[TOTAL, place]) / sums[REACHED, place]
            omega, rate = float(self.sweep.omega[place]), rates[place]
            # At the best ω the rate is ω − 1. Only one clearly above that shows that ω is too low.
            if (omega - 1) ** 0.75 < rate < 1:
                mu = (rate + omega - 1) / (omega * math.sqrt(rate))
                self._set_omega(place, _young(min(mu, 1 - query.system.alpha)))
        if shifts.any():
            shift_reached(self.sweep.y, shifts)

    def run(self, most_sweeps: float) -> list[Estimate]:
        """Sweep until every query has converged, given up or been cancelled."""
        query, best, lanes = self.query, self.best, self.checks.lanes
        if not fits_single_precision(query):  # each lane still has its empty, unconverged answer
            return [self._estimate(place) for place in range(len(self.members))]
        system, directed = query.system, query.index.graph.directed
        swept = self.sweep, best, self.walks
        running = list(range(len(self.members)))
        least_rate = _expected_rate(query)
        most_rate = (1 - system.alpha) ** (1 if directed else 2)

        # A whole sweep ends on the ranked nodes, so they are relaxed once before it. That passes on
        # what a push has left beside them. A query that has not pushed has nothing there yet, so
        # its lane gets ω = 0, which leaves it as it is.
        self.sweep.omega[: len(self.members)] = [member.has_pushed for member in self.members]
        if any(member.has_pushed for member in self.members):
            self._relax(self.ranked)
        self._set_omega(slice(None), 1.0)
        if not (self.corrects or directed):
            self._set_omega(slice(None), _young(1 - system.alpha))
        best.cutoffs[running] = 0
        residues = reached = [0.0] * self.width
        sweeps = 0
        while running:
            best.counts[running] = 0
            self._relax((self.sweep.origin, query.n), (0, self.sweep.origin))
            sweeps += 1
            earlier_residues, residues = residues, self.sweep.sums[RESIDUE].tolist()
            earlier_reached, reached = reached, self.sweep.sums[REACHED].tolist()
            rates = [
                now / before if before else 0.0
                for now, before in zip(residues, earlier_residues, strict=True)
            ]
            lanes["rate"] = np.clip(rates, least_rate, max(most_rate, least_rate))
            bits = sum(1 << place for place in running)
            bits = assess_sweep(system, query.node_filter, swept, self.checks, bits)
            while bits:
                bits = assess_by_walks(system, query.node_filter, swept, self.checks, bits)

            error_ratios = lanes["error_ratio"].tolist()
            for place in running.copy():
                member = self.members[place]
                overflowed = not math.isfinite(residues[place])  # weights are too far apart
                # Fewer than k nodes score, or the others' scores vanish in single precision.
                too_few = reached[place] == earlier_reached[place] and (
                    best.counts[place] < member.goal.k and not member.goal.min_score
                )
                gives_up = overflowed or too_few or sweeps >= most_sweeps
                gives_up = gives_up or member.cancel.is_cancelled()
                if overflowed:
                    lanes["returned"][place], lanes["error_ratio"][place] = 0, np.inf
                    lanes["reached_stderr"][place], lanes["best_omitted"][place] = 0, 1
                if error_ratios[place] <= 1 or gives_up:
                    running.remove(place)
                    best.cutoffs[place] = np.inf
                elif best.counts[place] == best.sizes[place]:
                    best.cutoffs[place] *= 0.7  # low enough to find the best nodes again
                else:
                    best.cutoffs[place] = 0
            if running and self.corrects:
                self._correct_coarsely(running, rates)
        return [self._estimate(place) for place in range(len(self.members))]

    def _estimate(self, place: int) -> Estimate:
        """Copy out one lane's answer. The last fields of its LANE_CHECK are its `Assessment`."""
        assessment = Assessment(*self.checks.lanes[place].item()[-len(Assessment._fields) :])
        count = assessment.returned
        nodes = self.best.nodes[place, :count].astype(np.uint32)
        scores = self.best.scores[place, :count].copy()
        return Estimate(nodes, scores, self.checks.errors[place, 0, :count].copy(), assessment)


def _sweep_alone(query: QueryState, member: BlockQuery, most_sweeps: float) -> Estimate:
    """Sweep for a single query, and return its estimate whether or not it has converged."""
    n = query.n
    # y and Δ borrow a part of the walks' counts, which must be zero again afterwards. The first 2n
    # counts are left for the walks from the residue.
    vectors = query.space.walk_counts[2 * n : 4 * n].view(np.float32).reshape(2, n, 1)
    no_exclusions = query.space.marks[:0]  # the query's own filter has them
    try:
        (result,) = _Iteration(query, [member], vectors, no_exclusions, False).run(most_sweeps)
    finally:
        vectors.fill(0)
    query.cancel.check()
    return result


def estimate(query: QueryState) -> Estimate:
    """Estimate one query's top k, going on from its push."""
    result = _sweep_alone(query, BlockQuery.of(query), _PATIENCE * _typical_sweeps(query))
    if not result.converged and query.expect_fewer(result.assessment, 2 * query.pass_work):
        return estimate(query)
    return result


def estimate_block(shared: QueryState, members: Sequence[BlockQuery]) -> list[Estimate]:
    """Estimate up to BLOCK_SIZE queries at once. `shared` has all their filters but exclusions."""
    n = shared.n
    width = BLOCK_SIZE if len(members) > 1 else 1
    excluded = np.zeros(n, np.uint16)
    for place, member in enumerate(members):
        mark_exclusions(shared.system, member.start, member.trim, excluded, 1 << place)
    vectors = shared.space.block_vectors(2 * n * width).reshape(2, n, width)
    vectors[0] = 0
    return _Iteration(shared, members, vectors, excluded, True).run(
        _PATIENCE * _typical_sweeps(shared)
    )


def walk_gain(query: QueryState) -> float:
    """Return about how many times closer a bound from walks can be than one from Σ|r|."""
    return _most_walks(query, False) / _WALKS_PER_GAIN if fits_single_precision(query) else 0.0


def confirm(query: QueryState, values: Array) -> Estimate:
    """Assess a dense v from another method, by a sweep or two and walks from their residue."""
    member = BlockQuery.of(query)._replace(nodes=query.all_nodes(), values=values, has_pushed=False)
    return _sweep_alone(query, member, 2)


def compile_kernels(query: QueryState) -> None:
    """Run every kernel of sweeps once, for a query that has been started."""
    for width in (1, BLOCK_SIZE):
        vectors = np.zeros((2, query.n, width), np.float32)
        iteration = _Iteration(query, [BlockQuery.of(query)], vectors, query.space.marks[:0], True)
        iteration.run(1)
    swept = iteration.sweep, iteration.best, iteration.walks
    assess_by_walks(query.system, query.node_filter, swept, iteration.checks, 0)
    shift_reached(iteration.sweep.y, iteration.sweep.omega)
    allowed_range(query.node_filter, query.n)
