"""The `pairs` query scores each of some targets from each of some sources."""

from typing import Literal

from pydantic import ConfigDict, Field

from app.service.kinds.base import Context, Footprint, Scored, ScoreQuery
from app.service.kinds.fields import Fields, Node, NodeList
from indexer.errors import InvalidInput
from queries.engine import Engine
from queries.kinds.pairs import METHODS, pairs

# A tile keeps its pushes. On graphs of 10⁴ to 10⁵ nodes each took 4 to 16 bytes for every node of
# the graph; on larger ones a push stays local.
_NODE_BYTES = 10
_PUSH_BYTES = 2**20
_TILE_PUSHES = 512


class PairScores(Scored):
    """This holds a score for each pair of a source and a target."""

    sources: list[Node]
    targets: list[Node]
    scores: list[list[float]] = Field(description="A row for each source, in the order asked.")
    stderr: list[list[float]] | None = Field(description="Each standard error, in an estimate.")


class Pairs(ScoreQuery):
    """Compute the score of each of `targets` as seen from each of `sources`."""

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

    def footprint(self, engine: Engine) -> Footprint:
        count = len(self.sources) * len(self.targets)
        names = len(self.sources) + len(self.targets)
        pushes = min(_NODE_BYTES * engine.index.graph.n, _PUSH_BYTES) * min(names, _TILE_PUSHES)
        return Footprint(engine.scratch_bytes(False) + pushes, count, names)

    def compute(self, context: Context) -> Fields:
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
            "sources": context.names(sources),
            "targets": context.names(targets),
            "scores": found.scores,
            "stderr": found.stderr,
            **self.scored_fields(
                options.alpha, found.method, found.accuracy, context.warnings + found.warnings
            ),
        }
