"""One query at work: what it asks, and the scratch memory that it has borrowed."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.fora.walker import lanes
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
)
from queries.kernels.system import System, system_of
from queries.request import Options, Seeds, Trim

GROUPS = 8  # independent estimates from one set of walks; with sixteen, scratch would be half more
WHOLE_VECTOR_K = 100  # of a whole vector, the nodes whose errors are judged one by one
WORKSPACE_BYTES = 71  # for each node
_NO_ROWS, _NO_BITS, _NONE = np.empty(0, np.int64), np.empty((0, 0), np.uint64), np.empty(0)


class Workspace:
    """Arrays over all nodes. Whoever writes to a zeroed one clears what it wrote."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.used_at = capacity, 0.0
        self.push_state = PushState(capacity)
        self.walkers = lanes()
        self.marks = np.zeros(capacity, np.uint16)  # zeroed
        self.seen = np.zeros(capacity, np.uint8)  # zeroed
        self.numbering = np.zeros(capacity, np.uint32)  # zeroed
        self.walk_counts = aligned_zeros(capacity * GROUPS, np.int32)  # zeroed
        self.listed = np.empty(capacity + 1, np.uint32)
        self.values = np.empty(capacity)
        self._candidates = empty_candidates(0)

    def candidates(self, k: int) -> Candidates:
        if len(self._candidates.nodes) != candidate_count(k):
            self._candidates = empty_candidates(candidate_count(k))
        return self._candidates


class Normalisers(NamedTuple):
    """Σx of every source, for scores to a target."""

    sums: Array
    error: float  # relative, at every node


class Estimate(NamedTuple):
    """A ranking, and how far it is from settled."""

    nodes: Array
    scores: Array
    stderr: Array
    assessment: Assessment

    @classmethod
    def of(cls, candidates: Candidates, assessment: Assessment) -> "Estimate":
        kept = assessment.returned
        nodes = candidates.nodes[:kept].astype(np.uint32)
        return cls(
            nodes, candidates.scores[:kept].copy(), candidates.stderr[:kept].copy(), assessment
        )

    @property
    def converged(self) -> bool:
        return self.assessment.error_ratio <= 1


@dataclass(slots=True)
class QueryState:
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
    spent: float = 0.0  # counted work, apart from the front's

    @classmethod
    def of(
        cls,
        index: Index,
        idle: list[Workspace],
        asked: tuple[Seeds, bool, Options, Trim],
        cancel: Cancel,
    ) -> "QueryState":
        """To be used in a `with` block. A backward job still needs `divide_by`."""
        (start, backward, options, trim), graph = asked, index.graph
        try:
            space = idle.pop()
        except IndexError:
            space = Workspace(graph.capacity)
        if space.capacity < graph.n:
            space = Workspace(graph.capacity)
        system = system_of(graph, options.alpha, backward)
        k, least = min(trim.k or WHOLE_VECTOR_K, graph.n), float(trim.min_score)
        goal = TopKGoal(k, least, options.stderr_goal, True)
        node_filter = _node_filter(index, system, trim, space.marks)
        return cls(index, system, start, options, trim, cancel, space, node_filter, goal, idle)

    def __enter__(self) -> "QueryState":
        self._mark(INCLUDED, EXCLUDED)
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if error is None:  # which may have left it dirty
            self._mark(0, 0)
            self.space.used_at = time.monotonic()
            self.idle.append(self.space)

    def _mark(self, included: int, excluded: int) -> None:
        trim, rows, marks = self.trim, self.system.scatter, self.space.marks
        if trim.among is not None:
            mark(rows, trim.among, (True, False), marks, included)
        if trim.exclude is not None:
            mark(rows, trim.exclude, (True, False), marks, excluded)
        if trim.exclude_seeds or trim.exclude_neighbors:
            which = trim.exclude_seeds, trim.exclude_neighbors
            mark(rows, self.start.nodes, which, marks, excluded)

    def normalise_by(self, normalisers: Normalisers) -> None:
        self.normalisers = normalisers
        if self.index.graph.dead_ends:
            self.node_filter = self.node_filter._replace(sums=normalisers.sums)

    @property
    def push_state(self) -> PushState:
        return self.space.push_state

    @property
    def n(self) -> int:
        """How many node numbers there are, those of deleted nodes too."""
        return self.index.graph.n

    @property
    def pass_work(self) -> int:
        """The work of one pass over the graph."""
        return self.index.graph.arcs + 4 * self.index.graph.n

    @property
    def leaks(self) -> bool:
        """Whether Σv is unknown until all mass has come to rest."""
        graph = self.index.graph
        return graph.directed and graph.dead_ends > 0 and not self.system.backward

    @property
    def total(self) -> float:
        """Σv from sources, unless it `leaks`."""
        graph, (nodes, weights) = self.index.graph, (self.start.nodes, self.start.weights)
        stranded = weights[graph.degree[nodes] == 0].sum() if graph.dead_ends else 0.0
        return 1 - (1 - self.system.alpha) * float(stranded)

    @property
    def normaliser_error(self) -> float:
        return 0.0 if self.normalisers is None else self.normalisers.error

    @property
    def guarantee(self) -> tuple[float, float, float]:
        return self.options.guarantee(self.index.graph.nodes)

    def restart(self) -> None:
        self.space.push_state.start(self.system, self.start.nodes, self.start.weights)

    def dense_start(self) -> Array:
        start = np.zeros(self.n)
        start[self.start.nodes] = self.start.weights
        return start

    def all_nodes(self) -> Array:
        return np.arange(self.n, dtype=np.uint32)

    def reached(self, enough: int, work: float) -> int:
        """The allowed nodes that score at all, up to `enough`; −1 if that takes over `work`."""
        scratch, rows = (self.space.seen, self.space.listed), self.system.scatter
        return count_reached(rows, self.node_filter, self.start.nodes, scratch, enough, int(work))

    def expect_fewer(self, assessment: Assessment, work: float) -> bool:
        """Ask for fewer than k nodes, if fewer were found and no more than that can score."""
        k = self.goal.k
        if (
            assessment.returned < k
            and self.goal.truncated
            and 0 <= (count := self.reached(k, work)) < k
        ):
            self.goal = self.goal._replace(k=count, truncated=False)
            return True
        return False

    def unless_complete(self, omitted: float, kept: int) -> float:
        """The bound on the nodes left out; or 0, if a short ranking holds all that can score."""
        short = omitted and kept != self.trim.k and not self.trim.min_score
        work = 2 * self.pass_work * min(4 * (kept + 64) / self.n, 1)
        return 0.0 if short and self.reached(kept + 1, work) == kept else omitted

    def work_limit_warning(self, method: str, assessment: Assessment) -> str:
        found = "its errors were as small as intended"
        if assessment.returned < self.goal.k and self.goal.truncated and not self.goal.min_score:
            found = f"it had found more than {assessment.returned} of the nodes that score"
        advice = "" if self.options.method == "auto" else ", or use method 'auto'"
        return (
            f"method {method!r} reached its work limit before {found}; "
            f"see stderr and accuracy.best_omitted{advice}"
        )


def _node_filter(index: Index, system: System, trim: Trim, marks: Array) -> NodeFilter:
    graph, power = index.graph, float(trim.degree_power)
    wanted, bits, among, exclude = (
        0 if trim.among is None else INCLUDED,
        _NO_BITS,
        _NO_ROWS,
        _NO_ROWS,
    )
    if trim.exclude_labels:
        bits, exclude = index.labels.bits, index.labels.rows(trim.exclude_labels)[0]
    if trim.among_labels is not None:
        bits, among = index.labels.bits, index.labels.rows(trim.among_labels)[0]
        wanted = wanted if len(among) else NO_NODE
    weights, most = (graph.in_strength, graph.least_in_strength**-power) if power else (_NONE, 1.0)
    filters = marks, wanted, bits, among, exclude, weights, power
    if system.backward:
        return NodeFilter(*filters, system.strength, _NONE, math.inf, most)
    score_per_density = math.inf if graph.directed else graph.most_strength ** (1 - power)
    return NodeFilter(*filters, _NONE, _NONE, most, score_per_density)
