"""Whether a top k is settled. Every tool hands its leaders to this one judge.

With g the relative standard error asked for, all three of these must hold:

- the mean of stderr / score over the nodes returned is at most g;
- no node left out can score above 1 + 5g times the last one returned;
- fewer than g·k nodes are expected to be on the wrong side of rank k, apart from those whose noise
  is so small that this holds on average wherever the cut falls. That gives up on ties.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline
from queries.kernels.ranking import Heap

UNKNOWN = 1e3  # the shortfall of a ranking that has yet to find k nodes
SIGMAS = 3  # a score is trusted to this many standard errors
_MARGIN = 5  # times the goal: how far `omitted` may be above the last score
_ROOM = 0.99  # of the limit on `omitted`
_MISPLACED = 0.75  # times the goal: aiming lower keeps the mean over many answers within it
# Scores fall with rank as a power c. Noise of goal·c then misplaces about half the goal's share.
# The lower limit is where ties are given up on, and the upper one guards against a lucky gap.
_FLATTEST, _STEEPEST = 0.015, 0.3


class TopKGoal(NamedTuple):
    k: int
    min_score: float
    relative_stderr: float
    truncated: bool  # False once it is known that no more than k nodes can score


class Candidates(NamedTuple):
    """The leaders, best first. Its first two arrays double as the heap that finds them."""

    scores: Array
    nodes: Array  # int64
    stderr: Array
    noise: Array  # the error of its lead over its rival: the nearest node across the cut
    upper_bound: Array  # the most that the node can score


class Assessment(NamedTuple):
    returned: int
    error_ratio: float  # how many times too large the errors still are; at most 1 when done
    relative_stderr: float  # the mean of stderr / score
    best_omitted: float


def candidate_count(k: int) -> int:
    """How many nodes are judged one by one: enough to see those in doubt, and the slope."""
    return k + k // 4 + 8


def empty_candidates(size: int) -> Candidates:
    scores, stderr, noise, upper_bound = np.empty((4, size))
    return Candidates(scores, np.empty(size, np.int64), stderr, noise, upper_bound)


@inline
def as_heap(candidates: Candidates) -> Heap:
    return Heap(candidates.scores, candidates.nodes)


@inline
def rival(rank: int, k: int) -> int:
    return k if rank < k else k - 1


@inline
def pair_noise(candidates: Candidates, count: int, k: int) -> None:
    """Turn each node's own noise into that against its rival, if the two are independent."""
    if 0 < k < count:
        inside, outside = candidates.noise[k - 1], candidates.noise[k]
        for rank in range(count):
            candidates.noise[rank] = math.sqrt(
                candidates.noise[rank] ** 2 + (outside if rank < k else inside) ** 2
            )


@inline
def _misplaced(
    candidates: Candidates, count: int, k: int, shrink: float, negligible: float
) -> float:
    """The expected number of nodes that would pass their rival, were the noise to shrink."""
    total = 0.0
    for rank in range(count):
        gap, noise = (
            abs(candidates.scores[rank] - candidates.scores[rival(rank, k)]),
            candidates.noise[rank] / shrink,
        )
        if noise > negligible and gap < 4 * noise:
            total += math.erfc(gap / noise / 2**0.5)
    return total / 4  # erfc is twice the chance, and a swap is seen from both sides


@inline
def _doubt(candidates: Candidates, count: int, others_bound: float, goal: TopKGoal) -> float:
    """How many times too large the noise is for the order at the cut."""
    k, size = goal.k, len(candidates.scores)
    lowest = (
        candidates.scores[count - 1]
        if count == size
        else min(candidates.scores[count - 1], others_bound + 1e-300)
    )
    slope = math.log(candidates.scores[k - 1] / lowest) / math.log(size / k)
    negligible = (
        candidates.scores[k - 1] * goal.relative_stderr * min(max(slope, _FLATTEST), _STEEPEST)
    )
    shrink, allowed = 1.0, _MISPLACED * goal.relative_stderr * k
    while shrink < UNKNOWN and _misplaced(candidates, count, k, shrink, negligible) > allowed:
        shrink *= 1.2 if shrink < 2 else 1.5
    return shrink


@inline
def check_stopping_rule(
    candidates: Candidates, count: int, others_bound: float, goal: TopKGoal, proved: bool
) -> Assessment:
    """`count` bars are filled, and no other allowed node scores above `rest`.

    Unless hopes are `proved`, what is stated as omitted doubles their margin where there is room.
    """
    returned, relative_stderr = 0, 0.0
    while returned < min(count, goal.k) and candidates.scores[returned] >= goal.min_score:
        relative_stderr += candidates.stderr[returned] / candidates.scores[returned]
        returned += 1
    relative_stderr /= max(returned, 1)
    error_ratio, best_omitted = relative_stderr / goal.relative_stderr, others_bound
    if returned == goal.k and not goal.truncated:
        return Assessment(returned, error_ratio, relative_stderr, 0.0)
    limit = (candidates.scores[returned - 1] if returned == goal.k else goal.min_score) * (
        1 + _MARGIN * goal.relative_stderr
    )
    for rank in range(returned, count):
        score, upper_bound = candidates.scores[rank], candidates.upper_bound[rank]
        error_ratio = max(error_ratio, (upper_bound - score) / (limit - score))
        best_omitted = max(
            best_omitted,
            upper_bound,
            0.0 if proved else min(2 * upper_bound - score, _ROOM * limit),
        )
    if others_bound > 0:
        error_ratio = max(error_ratio, others_bound / limit)
    if count > returned == goal.k:
        error_ratio = max(error_ratio, _doubt(candidates, count, others_bound, goal))
    return Assessment(returned, min(error_ratio, UNKNOWN), relative_stderr, best_omitted)
