"""The leaders of an approximation, with the errors that its residue r proves at every node:

from sources                 |error of v(t)| ≤ Σ |r|
undirected, or to a target   |error of v(t)| ≤ strength(t) · Σx(t, ·) · max |r(u)| / strength(u)
"""

import math
from typing import NamedTuple

from indexer.compiler.kernel import Array, frequent, inline, kernel
from queries.kernels.node_filter import Sieve, allows, scale, scale_at_most
from queries.kernels.push import Mass, Totals, unmarked
from queries.kernels.ranking import POSITIVE, drain, entry_level, offer
from queries.kernels.stopping_rule import (
    SIGMAS,
    Ask,
    Bars,
    Verdict,
    as_heap,
    judge,
    pair_noise,
)
from queries.kernels.system import System

# A bound over the noise that it stands for. All errors of a push have one sign, so they differ far
# less than the bound; a solver's are far below it.
_LOOSENESS = 8
PUSH_ROUNDING = 1e-12  # it adds positive terms only, so this is relative at every node


class Slack(NamedTuple):
    mass: float  # Σ |r|
    level: float  # max |r| / strength
    total: float  # what v is divided by
    drift: float  # the relative error of that, or of the sums to a target


@inline
def slack_at(system: System, sieve: Sieve, slack: Slack, node: int) -> float:
    """The most by which v is off at a node."""
    if sieve.per_level == math.inf:
        return slack.mass
    level = slack.level * system.strength[node] * (sieve.sums[node] if len(sieve.sums) else 1.0)
    return float(level if system.backward else min(level, slack.mass))


@inline
def unlisted(sieve: Sieve, mass: float, level: float) -> float:
    """The most that a node scores, before the division by Σv, if all its v is within the slack."""
    return min(mass * sieve.per_mass, level * sieve.per_level) if mass > 0 else 0.0


@inline
def _error(system: System, sieve: Sieve, slack: Slack, node: int, score: float) -> float:
    error = slack_at(system, sieve, slack, node) * scale(sieve, node) / slack.total
    return error + (score + error) * slack.drift


@inline
def _rest(system: System, sieve: Sieve, mass: Mass, slack: Slack) -> float:
    listed_all = len(mass.touched) == len(system.strength)
    return 0.0 if listed_all else unlisted(sieve, slack.mass, slack.level)


@kernel
def bound_all(system: System, sieve: Sieve, mass: Mass, slack: Slack, table: Array) -> float:
    """The score and error of each node listed, 0 if not allowed. Returns the most of any other."""
    for place, node in enumerate(mass.touched):
        score = error = 0.0
        if allows(sieve, node):
            score = mass.reserve[node] * scale(sieve, node) / slack.total
            score = score if sieve.power else min(score, 1.0)
            error = _error(system, sieve, slack, node, score)
        table[0, place], table[1, place] = score, error
    return _rest(system, sieve, mass, slack) * (1 + slack.drift) / slack.total


@kernel
def judge_values(
    system: System, sieve: Sieve, mass: Mass, slack: Slack, ask: Ask, bars: Bars
) -> Verdict:
    """v is the reserve, and α of any residue."""
    heap, count, least = as_heap(bars), 0, POSITIVE
    own = system.alpha if len(mass.residue) else 0.0
    rest = _rest(system, sieve, mass, slack)
    for node in mass.touched:
        value = mass.reserve[node] + (own * unmarked(mass.residue[node]) if own else 0.0)
        hope = value + slack_at(system, sieve, slack, node)
        if hope * scale_at_most(sieve, node) < min(rest, least) or not allows(sieve, node):
            continue
        factor = scale(sieve, node)
        if value * factor < least:
            rest = max(rest, hope * factor)
            continue
        if count == len(heap.keys):  # this node or the worst so far has to go
            out = node if value * factor == least and node > heap.items[0] else heap.items[0]
            rest = max(rest, least + slack_at(system, sieve, slack, out) * scale(sieve, out))
        count = offer(heap, count, value * factor, node)
        least = entry_level(heap, count, least)
    drain(heap, count)
    for rank in range(count):
        node = bars.nodes[rank]
        bars.scores[rank] = score = bars.scores[rank] / slack.total
        error = _error(system, sieve, slack, node, score)
        bars.noise[rank] = (error - score * slack.drift) / _LOOSENESS
        bars.stderr[rank], bars.hope[rank] = error / SIGMAS, score + error
    pair_noise(bars, count, ask.k)
    return judge(bars, count, rest * (1 + slack.drift) / slack.total, ask, True)


@frequent
def judge_push(
    system: System,
    sieve: Sieve,
    mass: Mass,
    known: tuple[Totals, bool, float],
    ask: Ask,
    bars: Bars,
) -> Verdict:
    """`known` also says whether mass may yet leak at dead ends, and the error of the sums."""
    (reserve, residue, peak, stranded, _), leaks, drift = known
    moving, total, drift = 1 - system.alpha, 1.0, drift + PUSH_ROUNDING
    if not system.backward:
        total = reserve + residue - moving * stranded
        drift += leaks * (total / (reserve + system.alpha * residue) - 1)
        residue -= stranded
    slack = Slack(moving * max(residue, 0.0), moving * peak, total, drift)
    return judge_values(system, sieve, mass, slack, ask, bars)
