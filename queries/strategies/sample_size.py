"""The sample-size tuner learns from earlier queries how much work a first round should do."""

from dataclasses import dataclass, field

import numpy as np

LEAST_STEP = 1.6  # the growth of a sampler's work from one round to the next
_WINDOW = 32  # the size is chosen anew after at most this many queries
_FAILING = 0.6  # the overhead of a round that falls short, as a share of the work that was needed


@dataclass
class SampleSizeTuner:
    """Tunes one plan for one class of queries.

    Every round samples anew, so a first round that is too small is wasted, and one that is too
    large overshoots. The tuner picks the size that would have cost the recent queries least.
    """

    work: float = 0.0  # for a sampler's first round
    most: float = 0.0  # the work that takes as long as a global plan; 0 until one has been timed
    needed: list[float] = field(default_factory=list)
    window: int = 3

    def note(self, work: float, at_once: bool, error: float) -> None:
        """Record that a query converged at `work`, with the share `error` of its allowed error.

        `at_once` says that the first round was enough, so that less work might have been too.
        """
        if at_once:
            work *= min(1 / LEAST_STEP, max(3 * error, 0.1) ** 1.5)
        needed = self.needed
        needed.append(work)
        if len(needed) >= self.window:
            self.needed = []
            self.window = min(2 * self.window, _WINDOW)
            self.work = _cheapest_first_round(needed)


def _cheapest_first_round(needed: list[float]) -> float:
    """Return the one of these amounts that would have served best as every query's first round.

    Each query's cost is relative to what it needed, so that hard ones do not make easy ones slow.
    """
    amounts = np.array(needed)
    ratios = amounts[:, None] / amounts  # [first round, query]
    costs = np.where(ratios < 1, ratios + 1 + _FAILING, ratios).sum(axis=1)
    return float(amounts[costs.argmin()])
