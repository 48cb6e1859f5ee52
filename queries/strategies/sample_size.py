"""How much effort one plan should put into one sort of query, learnt from those before."""

from dataclasses import dataclass, field

LEAST_STEP = 1.6  # the growth of a sampler's work from one round to the next
_WINDOW = 32  # queries
_FAILING = 0.6  # what a round that falls short wastes beside its work, as a share of the last


@dataclass
class SampleSizeTuner:
    work: float = 0.0  # for a sampler's first round
    most: float = 0.0  # that takes as long as covering the whole graph; 0 until that has been timed
    needed: list[float] = field(default_factory=list)
    window: int = 3

    def note(self, work: float, at_once: bool, error: float) -> None:
        """A query was settled by `work`, with this share of the `error` that it was allowed."""
        if at_once:  # less might have done
            work *= min(1 / LEAST_STEP, max(3 * error, 0.1) ** 1.5)
        self.needed.append(work)
        if len(needed := self.needed) >= self.window:
            self.needed, self.window = [], min(2 * self.window, _WINDOW)
            self.work = min(needed, key=lambda first: sum(_cost(first, each) for each in needed))


def _cost(first: float, needed: float) -> float:
    """Relative to what was needed, so that hard queries do not make easy ones slow."""
    return first / needed + (1 + _FAILING) * (first < needed)
