"""Makes edge weights halve with each half-life that passes, without rewriting them.

This is forward decay (Cormode, Shkapenyuk, Srivastava and Xu, ICDE 2009). An event at time t is
stored with its weight times 2^((t − origin) / half-life), so newer events weigh more instead of
older ones less. The common factor cancels in every transition probability. Now and then the origin
moves up to the latest event, which scales all stored weights down and keeps them in range.
"""

import math
import re
import time
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList, check_weights
from indexer.graph.nodes import shown

# Decay takes no stored weight below this, so an old edge stays an edge. Single precision, which
# some queries compute in, has ample range for the reciprocals of such weights.
FLOOR = 2.0**-40
# The origin moves once the latest event is this many half-lives after it.
MAX_HALF_LIVES = 16

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400, "y": 365 * 86_400}
_DURATION = re.compile(r"([0-9.]+(?:e\+?[0-9]+)?) ?([smhdwy]?)")
_MIN_HALF_LIFE, _MAX_HALF_LIFE = 1, 1000 * _UNITS["y"]
_EARLIEST = datetime.min.replace(tzinfo=UTC).timestamp()
_CLOCK_SKEW = 60  # seconds by which a client's clock may run ahead of the server's


class Recency(NamedTuple):
    """Relates a graph's stored weights to time. Both times are None until its first event."""

    half_life: float  # seconds
    origin: float | None = None  # an event at this time is stored with its own weight
    latest: float | None = None  # the time of the latest event

    @property
    def weight_scale(self) -> float:
        """The factor that turns a stored weight into the weight as of the latest event."""
        return 1.0 if self.latest is None else 1 / self.factor(self.latest)

    def at_latest(self, weights: Array) -> Array:
        """Return stored weights as of the latest event.

        Those at FLOOR or above keep their ratios. Smaller ones shrink less, so none underflows.
        """
        return np.maximum(
            weights * self.weight_scale, np.minimum(weights, FLOOR * self.weight_scale)
        )

    def factor(self, event_time: float) -> float:
        """Return the factor by which the weight of an event at this time is stored."""
        assert self.origin is not None
        return 2.0 ** ((event_time - self.origin) / self.half_life)

    def advance(self, event_time: float) -> tuple["Recency", float]:
        """Return the state after an event, and the factor for the weights stored so far.

        The factor is 1 unless the origin moves. It is a power of two, so it adds no rounding.
        """
        if self.origin is None or self.latest is None:
            return Recency(self.half_life, event_time, event_time), 1.0
        latest = max(self.latest, event_time)
        half_lives = math.floor((latest - self.origin) / self.half_life)
        if half_lives < MAX_HALF_LIVES:
            return Recency(self.half_life, self.origin, latest), 1.0
        origin = self.origin + half_lives * self.half_life
        return Recency(self.half_life, origin, latest), math.ldexp(1.0, -half_lives)


@inline
def decayed(weight: float, factor: float) -> float:
    """Multiply a weight or a negative amount by `factor`, but do not shrink it below FLOOR.

    One whose size is below FLOOR already does not shrink at all.
    """
    size = abs(weight)
    return math.copysign(max(size * factor, min(size, FLOOR)), weight)


@kernel
def decay(weights: Array, factors: Array) -> None:
    """Replace each weight by `decayed`. `factors` holds one for each weight, or one for all."""
    for place in range(len(weights)):
        weights[place] = decayed(weights[place], factors[place if len(factors) > 1 else 0])


def decayed_edges(edges: EdgeList) -> tuple[EdgeList, Recency | None]:
    """Return edges whose weights are as of their latest event, which becomes the origin."""
    if edges.half_life is None:
        if edges.times is not None:
            raise InvalidInput("the edges have times, but the graph has no half-life")
        return edges, None
    half_life = parse_half_life(edges.half_life)
    count = len(edges.sources)
    weights = np.ones(count) if edges.weights is None else np.array(edges.weights, np.float64)
    check_weights(weights)
    if edges.times is not None and count:
        times = np.asarray(edges.times, np.float64)
        parse_time(float(times.min()))
        latest = float(times.max())
        check_time(latest, half_life)
        decay(weights, np.exp2((times - latest) / half_life))
    elif edges.as_of is not None:
        latest = edges.as_of
    elif count:
        latest = time.time()
    else:
        return replace(edges, weights=weights, times=None), Recency(half_life)
    edges = replace(edges, weights=weights, times=None, as_of=latest)
    return edges, Recency(half_life, latest, latest)


def parse_half_life(given: object) -> float:
    """Read a half-life such as "30d", or a number of seconds, and return it in seconds."""
    parts = _DURATION.fullmatch(str(given).strip())
    try:
        seconds = float(parts[1]) * _UNITS[parts[2] or "s"] if parts else math.nan
    except ValueError:
        seconds = math.nan
    if not _MIN_HALF_LIFE <= seconds <= _MAX_HALF_LIFE:
        raise InvalidInput(
            f"half_life: give a duration from 1s to 1000y, such as 30d, not {shown([given])}; "
            "the units are s, m (minutes), h, d, w and y"
        )
    return seconds


def parse_time(given: object, field: str = "time") -> float:
    """Read epoch seconds or ISO 8601, and return epoch seconds. A time with no zone is in UTC."""
    seconds = math.nan
    if isinstance(given, int | float | str) and not isinstance(given, bool):
        try:
            seconds = float(given)
        except (ValueError, OverflowError):
            seconds = _iso_seconds(str(given).strip())
    if not _EARLIEST <= seconds < math.inf:
        raise InvalidInput(
            f"{field}: {shown([given])} is not a time; give epoch seconds, or ISO 8601 such as "
            "2024-05-31T18:30:00Z"
        )
    return seconds


def _iso_seconds(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def check_time(seconds: float, half_life: float, field: str = "time") -> None:
    """Refuse a time that is more than a half-life and a minute ahead of this machine's clock.

    Weights are as of the latest event, so such an event would make all the others fade.
    """
    parse_time(seconds, field)
    limit = time.time() + half_life + _CLOCK_SKEW
    if seconds > limit:
        advice = "; if it is in milliseconds, divide it by 1000" if seconds > 100 * limit else ""
        raise InvalidInput(
            f"{field}: {seconds:.15g} is more than a half-life in the future, which would make "
            f"all other weights fade{advice}"
        )
