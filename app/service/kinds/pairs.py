"""The `pairs` query."""

from typing import Literal

from pydantic import ConfigDict, Field

from stackppr_server.app.service.kinds.base import Context, Scored, ScoreQuery
from stackppr_server.app.service.kinds.fields import Fields, Node, NodeList
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.queries.kinds.pairs import METHODS, pairs


class PairScores(Scored):
    sources: list[Node]
    targets: list[Node]
    scores: list[list[float]] = Field(description="A row for each source, in the order asked.")
    stderr: list[list[float]] | None = Field(description="Each standard error, in an estimate.")


class Pairs(ScoreQuery):
    """The score of each of `targets` as seen from each of `sources`."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"sources": [0, 1], "targets": [1, 2]}]}
    )
    answer = PairScores
    npy_answer = "scores"

    sources: NodeList
    targets: NodeList
    method: str = Field("auto", description=f"One of: {', '.join(METHODS)}.")
    sampling: Literal["max", "avg"] | None = Field(
        None, description="With method `matrix`: where walks start; default max."
    )

    def run(self, context: Context) -> Fields:
        options = self.options()
        for field in ("sources", "targets"):
            if len(getattr(self, field)) == 0:
                raise InvalidInput(f"{field}: name at least one node")
        count = len(self.sources) * len(self.targets)
        context.limits.check("max_results", count, "scores (sources × targets)")
        sources = context.numbers(self.sources, "sources")
        targets = context.numbers(self.targets, "targets")
        found = pairs(context.engine, sources, targets, options, self.sampling, context.cancel)
        return {
            "sources": context.ids.array[sources],
            "targets": context.ids.array[targets],
            "scores": found.scores,
            "stderr": found.stderr,
            **self.scored(options.alpha, found.method, found.accuracy, found.warnings),
        }
