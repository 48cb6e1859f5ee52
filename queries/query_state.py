"""This module holds the state of one running query: what it asks, and its scratch memory."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.fora.walker import empty_walkers
from indexer.index import Index
from queries.kernels.node_filter import (
    EXCLUDED,
    INCLUDED,
    NO_NODE,
    NodeFilter,
    count_reached,
    mark,
)
from queries.kernels.push import PushState
from queries.kernels.simd import aligned_zeros
from queries.kernels.stopping_rule import (
    Assessment,
    Candidates,
    TopKGoal,
    candidate_count,
    empty_candidates,
    is_unresolved,
)
from queries.kernels.system import System, system_of
from queries.request import Options, Seeds, Trim

# Walks are dealt among this many groups, whose spread gives the standard error. Sixteen groups
# would need half as much scratch memory again.
GROUPS = 8
WHOLE_VECTOR_K = 100  # when a query has no k, the stopping rule looks at this many best nodes
# `auto` stops at this absolute error, so that it never takes much longer than an exact solve.
AUTO_LEAST_ERROR = 1e-12
WORKSPACE_BYTES = 75  # for each node
_NO_LABEL_ROWS = np.empty(0, np.int64)
_NO_LABEL_BITS = np.empty((0, 0), np.uint64)
_NO_VALUES = np.empty(0)


class Workspace:
    """Holds scratch arrays over all nodes, which one query at a time borrows.

    The arrays marked "zeroed" are all zero between uses. Whoever writes to one clears just what
    it wrote, so a local answer costs only as much as the nodes that it touches.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.used_at = 0.0
        self.push_state = PushState(capacity)
        self.walkers = empty_walkers()
        self.marks = np.zeros(capacity, np.uint16)  # zeroed
        self.seen = np.zeros(capacity, np.uint8)  # zeroed
        self.numbering = np.zeros(capacity, np.uint32)  # zeroed
        self.walk_counts = aligned_zeros(capacity * GROUPS, np.int32)  # zeroed
        self.listed = np.empty(capacity + 1, np.uint32)
        self.shortlist = np.empty(capacity, np.uint32)
        self.values = np.empty(capacity)
        self._candidates = empty_candidates(0)
        self._block_vectors = aligned_zeros(0, np.float32)

    def block_vectors(self, size: int) -> Array:
        """Return float32 scratch for a block of sweeps. It is kept, since fresh pages are slow."""
        if len(self._block_vectors) < size:
            self._block_vectors = aligned_zeros(size + size // 16, np.float32)
        return self._block_vectors[:size]

    def candidates(self, k: int) -> Candidates:
        """Return the arrays for the candidates of a top k. The same k gives the same arrays."""
        if len(self._candidates.nodes) != candidate_count(k):
            self._candidates = empty_candidates(candidate_count(k))
        return self._candidates


class Normalisers(NamedTuple):
    """Holds Σx of every source, by which scores to a target are divided."""

    sums: Array
    error: float  # relative, at every node


class Estimate(NamedTuple):
    """Holds a ranking, its standard errors, and what the stopping rule said of it."""

    nodes: Array
    scores: Array
    stderr: Array
    assessment: Assessment

    @classmethod
    def of(cls, candidates: Candidates, assessment: Assessment) -> "Estimate":
        """Copy the nodes to return out of the workspace's candidates."""
        count = assessment.returned
        nodes = candidates.nodes[:count].astype(np.uint32)
        scores = candidates.scores[:count].copy()
        return cls(nodes, scores, candidates.stderr[:count].copy(), assessment)

    @property
    def converged(self) -> bool:
        """Tell whether the stopping rule is met."""
        return self.assessment.error_ratio <= 1


@dataclass(slots=True)
class QueryState:
    """Holds everything that the strategies need to answer one query.

    Use it in a `with` block, which sets the node filter's marks and returns the workspace.
    """

    index: Index
    system: System
    start: Seeds  # the system's b
    options: Options
    trim: Trim
    cancel: Cancel
    space: Workspace
    node_filter: NodeFilter
    goal: TopKGoal
    idle: list[Workspace]  # where the scratch memory goes back to
    normalisers: Normalisers | None = None  # set exactly when the query is to a target
    spent: float = 0.0  # the work done apart from pushing, in arcs pushed

    @classmethod
    def of(
        cls,
        index: Index,
        idle: list[Workspace],
        start: Seeds,
        backward: bool,
        options: Options,
        trim: Trim,
        cancel: Cancel,
    ) -> "QueryState":
        """Set up a query in a workspace from `idle`. One to a target still needs `normalise_by`."""
        graph = index.graph
        try:
            space = idle.pop()
        except IndexError:
            space = Workspace(graph.capacity)
        if space.capacity < graph.n:
            space = Workspace(graph.capacity)
        system = system_of(graph, options.alpha, backward)
        k = min(trim.k or WHOLE_VECTOR_K, graph.n)
        least_error = 0.0
        if options.method == "auto":
            least_error = AUTO_LEAST_ERROR
            if trim.degree_power:  # heavy weights make all scores small
                least_error *= min(1.0, graph.most_strength**-trim.degree_power)
        goal = TopKGoal(k, float(trim.min_score), options.stderr_goal, True, least_error)
        node_filter = _node_filter(index, system, trim, space.marks)
        return cls(index, system, start, options, trim, cancel, space, node_filter, goal, idle)

    def __enter__(self) -> "QueryState":
        self._mark(INCLUDED, EXCLUDED)
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if error is None:  # after an error the workspace may be dirty, so it is dropped
            self._mark(0, 0)
            self.space.used_at = time.monotonic()
            self.idle.append(self.space)

    def _mark(self, included: int, excluded: int) -> None:
        """Write the marks of the nodes that the trim includes or excludes. Zeros clear them."""
        if self.trim.among is not None:
            mark(self.system.scatter, self.trim.among, (True, False), self.space.marks, included)
        mark_exclusions(self.system, self.start, self.trim, self.space.marks, excluded)

    def normalise_by(self, normalisers: Normalisers) -> None:
        """Set the sums that scores to a target are divided by."""
        self.normalisers = normalisers
        if self.index.graph.dead_ends:
            self.node_filter = self.node_filter._replace(sums=normalisers.sums)

    @property
    def push_state(self) -> PushState:
        """The state of the query's push."""
        return self.space.push_state

    @property
    def n(self) -> int:
        """The count of node numbers, including those of deleted nodes."""
        return self.index.graph.n

    @property
    def pass_work(self) -> int:
        """The work of one pass over the whole graph, in arcs pushed."""
        return self.index.graph.arcs + 4 * self.index.graph.n

    @property
    def leaks(self) -> bool:
        """Tell whether walks can run into dead ends, so that Σv is not known in advance."""
        graph = self.index.graph
        return graph.directed and graph.dead_ends > 0 and not self.system.backward

    @property
    def total(self) -> float:
        """Σv of a query from sources that does not leak. Only isolated seeds make it below 1."""
        graph = self.index.graph
        if not graph.dead_ends:
            return 1.0
        isolated = self.start.weights[graph.degree[self.start.nodes] == 0].sum()
        return 1 - (1 - self.system.alpha) * float(isolated)

    @property
    def normaliser_error(self) -> float:
        """The relative error of the sums that scores to a target are divided by."""
        return 0.0 if self.normalisers is None else self.normalisers.error

    @property
    def guarantee(self) -> tuple[float, float, float]:
        """The ε, δ and failure probability that the query asks for."""
        return self.options.guarantee(self.index.graph.nodes)

    def restart(self) -> None:
        """Reset the push, so that all of b is residue."""
        self.space.push_state.start(self.system, self.start.nodes, self.start.weights)

    def dense_start(self) -> Array:
        """Return b as a vector over all nodes."""
        start = np.zeros(self.n)
        start[self.start.nodes] = self.start.weights
        return start

    def all_nodes(self) -> Array:
        """Return every node number, in order."""
        return np.arange(self.n, dtype=np.uint32)

    def reached(self, enough: int, work: float) -> int:
        """Count the allowed nodes that score, up to `enough`. Give −1 if it takes over `work`."""
        rows = self.system.scatter
        scratch = self.space.seen, self.space.listed
        return count_reached(rows, self.node_filter, self.start.nodes, scratch, enough, int(work))

    def expect_fewer(self, assessment: Assessment, work: float) -> bool:
        """Lower the goal's k if fewer than k nodes can score at all, and tell whether it did.

        Otherwise the stopping rule would wait for ever for the rest. The search for reachable
        nodes runs only if the assessment found fewer than k, and for at most `work`.
        """
        k = self.goal.k
        if assessment.returned >= k or not self.goal.truncated:
            return False
        count = self.reached(k, work)
        if not 0 <= count < k:
            return False
        self.goal = self.goal._replace(k=count, truncated=False)
        return True

    def unless_complete(self, best_omitted: float, returned: int) -> float:
        """Return `best_omitted`, or 0 if the ranking holds every node that can score."""
        if not best_omitted or returned == self.trim.k or self.trim.min_score:
            return best_omitted
        work = 2 * self.pass_work * min(4 * (returned + 64) / self.n, 1)
        return 0.0 if self.reached(returned + 1, work) == returned else best_omitted

    def accuracy_warnings(self, method: str, assessment: Assessment, scores: Array) -> list[str]:
        """Return the warning that an answer earns, if it is less accurate than was asked."""
        if assessment.error_ratio <= 1:
            if self.trim.k is None or not is_unresolved(assessment, scores, self.goal):
                return []
            return [
                f"scores near or below {self.goal.least_error:.0e} are too small for method 'auto' "
                "to rank; see stderr and accuracy.best_omitted, or use method 'solver', which "
                "takes longer"
            ]
        found = "its errors were as small as intended"
        if assessment.returned < self.goal.k and self.goal.truncated and not self.goal.min_score:
            found = f"it had found more than {assessment.returned} of the nodes that score"
        advice = "" if self.options.method == "auto" else ", or use method 'auto'"
        return [
            f"method {method!r} reached its work limit before {found}; "
            f"see stderr and accuracy.best_omitted{advice}"
        ]


def mark_exclusions(system: System, start: Seeds, trim: Trim, marks: Array, bits: int) -> None:
    """Set `bits` in the marks of the nodes that a trim excludes: by id, as seeds or neighbours."""
    if trim.exclude is not None:
        mark(system.scatter, trim.exclude, (True, False), marks, bits)
    if trim.exclude_seeds or trim.exclude_neighbors:
        which = trim.exclude_seeds, trim.exclude_neighbors
        mark(system.scatter, start.nodes, which, marks, bits)


def _node_filter(index: Index, system: System, trim: Trim, marks: Array) -> NodeFilter:
    """Translate a trim into the form that kernels read."""
    graph = index.graph
    wanted = 0 if trim.among is None else INCLUDED
    bits = _NO_LABEL_BITS
    among = exclude = _NO_LABEL_ROWS
    if trim.exclude_labels:
        bits = index.labels.bits
        exclude, _ = index.labels.rows(trim.exclude_labels)
    if trim.among_labels is not None:
        bits = index.labels.bits
        among, _ = index.labels.rows(trim.among_labels)
        if len(among) == 0:
            wanted = NO_NODE
    if trim.require_labels:  # the kernels test for any label, so one row stands for all the tests
        row = index.labels.matching(trim.among_labels, trim.require_labels, trim.exclude_labels)
        bits = row.reshape(1, -1)
        among = np.zeros(1, np.int64)
        exclude = _NO_LABEL_ROWS
    power = float(trim.degree_power)
    in_strength, least = index.in_weights() if power else (_NO_VALUES, 1.0)
    largest_scale = least**-power
    shared = marks, wanted, bits, among, exclude, in_strength, power
    if system.backward:
        return NodeFilter(*shared, system.strength, _NO_VALUES, math.inf, largest_scale)
    score_per_density = math.inf if graph.directed else graph.most_strength ** (1 - power)
    if graph.weight_scale != 1:  # in-weights are scaled, unless a node has no edges
        score_per_density *= max(graph.weight_scale**-power, 1.0)
    return NodeFilter(*shared, _NO_VALUES, _NO_VALUES, largest_scale, score_per_density)
