"""Derives every random choice from a keyed counter hash, which is part of the stored format.

A draw is 64 bits from the SplitMix64 finaliser (Steele, Lea and Flood, 2014). Its high half stops
a walk when it is below α·2³²; its low half picks an out-edge from the node's sorted row.
"""

from functools import lru_cache

import numpy as np

from indexer.compiler.kernel import inline, prefetch
from indexer.graph.rows import Rows, row_has_weights

FORESTS, WALKS, ROUNDING, CORRECTIONS = 1, 2, 3, 4  # independent families of streams

_GOLDEN = 0x9E3779B97F4A7C15
_MULTIPLIERS = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_STEP, _FIRST, _SECOND = (np.uint64(value) for value in (_GOLDEN, *_MULTIPLIERS))
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)
_WINDOW = 8  # running sums in a cache line


@lru_cache(maxsize=1024)
def stream(seed: int, family: int, number: int = 0) -> np.uint64:
    """Return the key of one forest, or of one set of walks."""
    key = 0
    for part in (seed, family, number):
        key = (key + (part + 1) * _GOLDEN) % 2**64
        key = (key ^ key >> 30) * _MULTIPLIERS[0] % 2**64
        key = (key ^ key >> 27) * _MULTIPLIERS[1] % 2**64
        key ^= key >> 31
    return np.uint64(key)


def stop_level(alpha: float) -> int:
    """Return the threshold below which the high half of a draw stops a walk."""
    return round(alpha * 2**32)


@inline
def mix(key: np.uint64, counter: int) -> np.uint64:
    """Return output number `counter` of the SplitMix64 generator that is seeded with `key`."""
    z = key + np.uint64(counter) * _STEP
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inline
def draw(key: np.uint64, node: int, entry: int) -> np.uint64:
    """Return entry `entry` of a node's stack, or the key of that node's walk number `entry`."""
    return mix(key, int(np.uint64(node) << _HALF | np.uint64(entry)))


@inline
def stops(bits: np.uint64, level: int) -> bool:
    """Return whether a draw stops the walk, at the α whose `stop_level` is given."""
    return bool(np.int64(bits >> _HALF) < level)


@inline
def fraction(bits: np.uint64) -> float:
    """Return the low half of a draw as a uniform number in [0, 1)."""
    return float(np.int64(bits & _LOW)) * 2.0**-32


@inline
def pick(rows: Rows, node: int, bits: np.uint64) -> int:
    """Return the slot of an out-edge, chosen by weight.

    It is the first slot whose running sum exceeds the draw's fraction of the row's total, so
    weights of 1 pick as no weights do. Most rows of a graph of clicks have nearly equal weights,
    so the search first tries the few slots around the one that equal weights would pick.
    """
    start = np.int64(rows.span[node, 0])
    length = np.int64(rows.span[node, 1])
    guess = start + np.int64(fraction(bits) * length)
    if not row_has_weights(rows, node):
        return int(guess)
    end = start + length
    point = fraction(bits) * rows.cumulative[end - 1]
    if length > _WINDOW:
        low = min(max(guess - _WINDOW // 2, start), end - _WINDOW)
        reaches_low = low == start or rows.cumulative[low - 1] <= point
        if reaches_low and point < rows.cumulative[low + _WINDOW - 1]:
            start = low
            length = np.int64(_WINDOW)
    while length > 1:
        half = length >> 1
        # A multiplication, because a branch here would be mispredicted half of the time.
        start += half * (rows.cumulative[start + half - 1] <= point)
        length -= half
    return int(start)


@inline
def prefetch_pick(rows: Rows, node: int, bits: np.uint64) -> None:
    """Prefetch what `pick` reads first, so that the cache misses of many walks overlap."""
    if row_has_weights(rows, node):
        start = np.int64(rows.span[node, 0])
        length = np.int64(rows.span[node, 1])
        guess = start + np.int64(fraction(bits) * length)
        prefetch(rows.cumulative, int(start + length - 1))
        prefetch(rows.cumulative, int(guess - _WINDOW // 2 - 1))
        prefetch(rows.cumulative, int(guess + _WINDOW // 2 - 1))
