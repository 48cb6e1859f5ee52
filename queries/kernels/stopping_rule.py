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


class Ask(NamedTuple):
    k: int
    min_score: float
    goal: float
    cut: bool  # False once it is known that no more than k nodes can score


class Bars(NamedTuple):
    """The leaders, best first. Its first two arrays double as the heap that finds them."""

    scores: Array
    nodes: Array  # int64
    stderr: Array
    noise: Array  # the error of its lead over its rival: the nearest node across the cut
    hope: Array  # the most that the node can score


class Verdict(NamedTuple):
    kept: int
    shortfall: float  # how many times too large the errors still are; at most 1 when done
    relative: float  # the mean of stderr / score
    omitted: float


def leaders(k: int) -> int:
    """How many nodes are judged one by one: enough to see those in doubt, and the slope."""
    return k + k // 4 + 8


def bars_of(size: int) -> Bars:
    scores, stderr, noise, hope = np.empty((4, size))
    return Bars(scores, np.empty(size, np.int64), stderr, noise, hope)


@inline
def as_heap(bars: Bars) -> Heap:
    return Heap(bars.scores, bars.nodes)


@inline
def rival(rank: int, k: int) -> int:
    return k if rank < k else k - 1


@inline
def pair_noise(bars: Bars, count: int, k: int) -> None:
    """Turn each node's own noise into that against its rival, if the two are independent."""
    if 0 < k < count:
        inside, outside = bars.noise[k - 1], bars.noise[k]
        for rank in range(count):
            bars.noise[rank] = math.sqrt(
                bars.noise[rank] ** 2 + (outside if rank < k else inside) ** 2
            )


@inline
def _misplaced(bars: Bars, count: int, k: int, shrink: float, negligible: float) -> float:
    """The expected number of nodes that would pass their rival, were the noise to shrink."""
    total = 0.0
    for rank in range(count):
        gap, noise = abs(bars.scores[rank] - bars.scores[rival(rank, k)]), bars.noise[rank] / shrink
        if noise > negligible and gap < 4 * noise:
            total += math.erfc(gap / noise / 2**0.5)
    return total / 4  # erfc is twice the chance, and a swap is seen from both sides


@inline
def _doubt(bars: Bars, count: int, rest: float, ask: Ask) -> float:
    """How many times too large the noise is for the order at the cut."""
    k, size = ask.k, len(bars.scores)
    lowest = bars.scores[count - 1] if count == size else min(bars.scores[count - 1], rest + 1e-300)
    slope = math.log(bars.scores[k - 1] / lowest) / math.log(size / k)
    negligible = bars.scores[k - 1] * ask.goal * min(max(slope, _FLATTEST), _STEEPEST)
    shrink, allowed = 1.0, _MISPLACED * ask.goal * k
    while shrink < UNKNOWN and _misplaced(bars, count, k, shrink, negligible) > allowed:
        shrink *= 1.2 if shrink < 2 else 1.5
    return shrink


@inline
def judge(bars: Bars, count: int, rest: float, ask: Ask, proved: bool) -> Verdict:
    """`count` bars are filled, and no other allowed node scores above `rest`.

    Unless hopes are `proved`, what is stated as omitted doubles their margin where there is room.
    """
    kept, relative = 0, 0.0
    while kept < min(count, ask.k) and bars.scores[kept] >= ask.min_score:
        relative += bars.stderr[kept] / bars.scores[kept]
        kept += 1
    relative /= max(kept, 1)
    shortfall, omitted = relative / ask.goal, rest
    if kept == ask.k and not ask.cut:
        return Verdict(kept, shortfall, relative, 0.0)
    limit = (bars.scores[kept - 1] if kept == ask.k else ask.min_score) * (1 + _MARGIN * ask.goal)
    for rank in range(kept, count):
        score, hope = bars.scores[rank], bars.hope[rank]
        shortfall = max(shortfall, (hope - score) / (limit - score))
        omitted = max(omitted, hope, 0.0 if proved else min(2 * hope - score, _ROOM * limit))
    if rest > 0:
        shortfall = max(shortfall, rest / limit)
    if count > kept == ask.k:
        shortfall = max(shortfall, _doubt(bars, count, rest, ask))
    return Verdict(kept, min(shortfall, UNKNOWN), relative, omitted)
