"""The settings of an index. With the graph, they decide every bit of it."""

from dataclasses import dataclass

from indexer.errors import InvalidInput

MIN_ALPHA = 1e-5
MAX_FORESTS = 256


@dataclass(frozen=True)
class IndexSettings:
    """How many forests are stored, the α that they are for, and the seed of all random draws."""

    forests: int = 16
    meta_alpha: float = 0.5
    seed: int = 0

    def __post_init__(self) -> None:
        if not 1 <= self.forests <= MAX_FORESTS:
            raise InvalidInput(f"forests must be from 1 to {MAX_FORESTS}, not {self.forests}")
        if not MIN_ALPHA <= self.meta_alpha <= 1:
            raise InvalidInput(f"meta_alpha must be from {MIN_ALPHA:g} to 1, not {self.meta_alpha}")
        if not 0 <= self.seed < 2**63:
            raise InvalidInput(f"seed must be from 0 to 2**63 - 1, not {self.seed}")
