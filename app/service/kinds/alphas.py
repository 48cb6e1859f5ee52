"""The `alphas` field, for queries that try several α at once."""

from typing import Annotated

from pydantic import Field

from app.service.kinds.base import ScoreQuery
from indexer.errors import InvalidInput
from indexer.index import MIN_ALPHA

MAX_ALPHAS = 64


class OverAlphas(ScoreQuery):
    alphas: list[Annotated[float, Field(ge=MIN_ALPHA, le=1)]] | None = Field(
        None, min_length=1, max_length=MAX_ALPHAS, description="In place of `alpha`: several."
    )

    def each_alpha(self) -> list[float]:
        if self.alphas is None:
            return [self.restart()]
        if self.alpha is not None or self.damping is not None:
            raise InvalidInput("alphas takes the place of alpha and damping: give one of the three")
        return self.alphas

    def least_alpha_given(self) -> float:
        """A search that also tries small values has not mistaken α for the damping."""
        return min(self.alphas) if self.alphas else super().least_alpha_given()
