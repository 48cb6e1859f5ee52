"""The stopping rule says whether an estimated top k is accurate enough to return.

Every method fills in `Candidates`, its best nodes with their errors, and calls
`check_stopping_rule`. With g the relative standard error asked for, three conditions must hold:

1. The mean of stderr / score over the nodes returned is at most g.
2. No node that is left out can score above 1 + 5g times the last one returned.
3. The expected number of nodes on the wrong side of the cut is below g times the number returned.
   The cut is rank k or `min_score`. A node does not count if its noise is already small beside the
   usual gap between scores there, so ties are not resolved.

Each condition gives an *error ratio*: the factor by which the errors must still shrink. The rule
returns the largest, and methods size their next round by it. A new condition is one more ratio.

Ranking ever smaller scores costs ever more. So the rule is also met once no error is above the
goal's `least_error`, and `is_unresolved` then tells that the answer needs a warning.
"""

import math
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline
from queries.kernels.ranking import Heap

UNKNOWN = 1e3  # error ratios are capped at this, which a ranking still short of k nodes gets
SIGMAS = 3  # a score is trusted to this many standard errors
UNSEEN = 7  # an event that is expected this many times fails to happen once in 1,100 tries
OMITTED_MARGIN = 5  # times g: how far `best_omitted` may be above the last score
_ROOM = 0.99  # `best_omitted` is widened to at most this share of its limit
_MISPLACED = 0.75  # times g: aiming lower keeps the mean share of misplaced nodes within g
# If scores fall as rank to the power −c, a relative noise of g·c misplaces about g·k/2 nodes, so
# noise below that is negligible. c is clamped: the lower limit decides what counts as a tie, and
# the upper one guards against a gap that is wide by chance.
_FLATTEST, _STEEPEST = 0.015, 0.3


class TopKGoal(NamedTuple):
    """Says which list is wanted, and how accurately."""

    k: int
    min_score: float
    relative_stderr: float
    truncated: bool  # False once it is known that no more than k nodes can score
    least_error: float  # errors need never be smaller than this


class Candidates(NamedTuple):
    """Holds the best nodes of an approximation, best first, with their errors.

    Its first two arrays also serve as the heap that finds them.
    """

    scores: Array
    nodes: Array  # int64
    stderr: Array
    noise: Array  # the standard error of the gap between its score and its `rival`'s
    upper_bound: Array  # the most that the node can score


class Assessment(NamedTuple):
    """Holds what the stopping rule found."""

    returned: int  # how many of the candidates make up the answer
    error_ratio: float  # how many times too large the errors still are; at most 1 when done
    relative_stderr: float  # the mean of stderr / score
    best_omitted: float  # the most that any node that is left out can score


def candidate_count(k: int) -> int:
    """Return how many candidates a top k needs: enough to see the close ones, and the slope."""
    return k + k // 4 + 8


def empty_candidates(size: int) -> Candidates:
    """Allocate the arrays for `size` candidates."""
    scores, stderr, noise, upper_bound = np.empty((4, size))
    return Candidates(scores, np.empty(size, np.int64), stderr, noise, upper_bound)


@inline
def as_heap(candidates: Candidates) -> Heap:
    """Return the candidates' scores and nodes as a heap."""
    return Heap(candidates.scores, candidates.nodes)


@inline
def rival(rank: int, k: int) -> int:
    """Return the rank of the nearest candidate on the other side of the cut after k."""
    return k if rank < k else k - 1


@inline
def pair_noise(candidates: Candidates, count: int, k: int) -> None:
    """Turn each node's own noise into that of the gap to its rival, taking them as independent."""
    if 0 < k < count:
        last_inside = candidates.noise[k - 1]
        first_outside = candidates.noise[k]
        for rank in range(count):
            of_rival = first_outside if rank < k else last_inside
            candidates.noise[rank] = math.sqrt(candidates.noise[rank] ** 2 + of_rival**2)


@inline
def _chance_to_cross(gap: float, noise: float, negligible: float) -> float:
    """Return the chance that normal noise closes a gap, or 0 if the noise is negligible."""
    if noise > negligible and abs(gap) < 4 * noise:
        return math.erfc(abs(gap) / noise / 2**0.5) / 2
    return 0.0


@inline
def _misplaced(
    candidates: Candidates, count: int, goal: TopKGoal, shrink: float, negligible: float
) -> float:
    """Return the expected number of nodes on the wrong side of the cut.

    All noise is first divided by `shrink`, so that the caller can search for the error ratio.
    """
    k = goal.k
    cut_by_rank = count > k and candidates.scores[k - 1] >= goal.min_score
    total = 0.0
    for rank in range(count):
        score = candidates.scores[rank]
        if cut_by_rank:  # a swap is seen from both sides, so each counts half
            gap = score - candidates.scores[rival(rank, k)]
            total += _chance_to_cross(gap, candidates.noise[rank] / shrink, negligible) / 2
        if goal.min_score and rank < k:
            # An error that all scores share cancels between two nodes, but not against a threshold.
            noise = (candidates.upper_bound[rank] - score) / 2 / shrink
            tie = goal.min_score * goal.relative_stderr * _FLATTEST
            total += _chance_to_cross(score - goal.min_score, noise, tie)
    return total


@inline
def _order_ratio(
    candidates: Candidates, count: int, returned: int, others_bound: float, goal: TopKGoal
) -> float:
    """Return the error ratio of condition 3, the order at the cut."""
    k = goal.k
    negligible = 0.0
    if count > k:
        size = len(candidates.scores)
        lowest = candidates.scores[count - 1]
        if count < size:
            lowest = min(lowest, others_bound + 1e-300)
        slope = math.log(candidates.scores[k - 1] / lowest) / math.log(size / k)
        slope = min(max(slope, _FLATTEST), _STEEPEST)
        negligible = candidates.scores[k - 1] * goal.relative_stderr * slope
    allowed = _MISPLACED * goal.relative_stderr * max(returned, 1)
    shrink = 1.0
    while shrink < UNKNOWN and _misplaced(candidates, count, goal, shrink, negligible) > allowed:
        shrink *= 1.2 if shrink < 2 else 1.5
    return shrink


@inline
def _largest_error(candidates: Candidates, count: int, others_bound: float) -> float:
    """Return the most by which any node may score above what is known of it."""
    lowest = candidates.scores[count - 1] if count == len(candidates.scores) else 0.0
    largest = others_bound - lowest
    for rank in range(count):
        largest = max(largest, candidates.upper_bound[rank] - candidates.scores[rank])
    return largest


@inline
def check_stopping_rule(
    candidates: Candidates, count: int, others_bound: float, goal: TopKGoal, proved: bool
) -> Assessment:
    """Assess the first `count` candidates. No other allowed node scores above `others_bound`.

    If the upper bounds are statistical and not `proved`, `best_omitted` states them with twice
    their margin, as far as its limit leaves room.
    """
    returned = 0
    relative_stderr = 0.0
    while returned < min(count, goal.k) and candidates.scores[returned] >= goal.min_score:
        relative_stderr += candidates.stderr[returned] / candidates.scores[returned]
        returned += 1
    relative_stderr /= max(returned, 1)
    error_ratio = relative_stderr / goal.relative_stderr
    best_omitted = 0.0
    if returned < goal.k or goal.truncated:
        cutoff = candidates.scores[returned - 1] if returned == goal.k else goal.min_score
        limit = cutoff * (1 + OMITTED_MARGIN * goal.relative_stderr)
        best_omitted = others_bound
        for rank in range(returned, count):
            score = candidates.scores[rank]
            upper_bound = candidates.upper_bound[rank]
            error_ratio = max(error_ratio, (upper_bound - score) / (limit - score))
            best_omitted = max(best_omitted, upper_bound)
            if not proved:
                best_omitted = max(best_omitted, min(2 * upper_bound - score, _ROOM * limit))
        if others_bound > 0:
            error_ratio = max(error_ratio, others_bound / limit)
    if count > goal.k or goal.min_score:
        order_ratio = _order_ratio(candidates, count, returned, others_bound, goal)
        error_ratio = max(error_ratio, order_ratio)

    if goal.least_error:
        largest_error = _largest_error(candidates, count, others_bound)
        error_ratio = min(error_ratio, largest_error / goal.least_error)
    return Assessment(returned, min(error_ratio, UNKNOWN), relative_stderr, best_omitted)


def is_unresolved(assessment: Assessment, scores: Array, goal: TopKGoal) -> bool:
    """Tell whether an answer met the rule only because its errors fell below `least_error`."""
    full = 0 < assessment.returned == goal.k
    cutoff = scores.item(-1) if full else goal.min_score
    limit = cutoff * (1 + OMITTED_MARGIN * goal.relative_stderr)
    return assessment.best_omitted > limit or assessment.relative_stderr > goal.relative_stderr
