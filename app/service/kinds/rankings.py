"""The four queries whose answer is a ranking."""

import numpy as np
from pydantic import ConfigDict, Field

from stackppr_server.app.service.kinds.base import Context, Scored, ScoreQuery
from stackppr_server.app.service.kinds.fields import Fields, Node, NodeList
from stackppr_server.app.service.kinds.seeds import FromSeeds
from stackppr_server.indexer.kernel import Array
from stackppr_server.queries.request import Options, Ranking, Seeds, Trim


class Ranked(Scored):
    nodes: list[Node] = Field(description="Best first. A node left out, not trimmed, scores 0.")
    scores: list[float]
    stderr: list[float] | None = Field(description="Each score's standard error, in an estimate.")


class RankingQuery(ScoreQuery):
    answer = Ranked

    k: int | None = Field(None, ge=1, description="Keep the best k, after the other trims.")
    min_score: float | None = Field(None, ge=0, description="Drop scores below this.")
    among: NodeList | None = Field(None, description="Keep only these nodes.")
    exclude: NodeList | None = Field(None, description="Drop these nodes.")
    exclude_seeds: bool = Field(False, description="Drop the source, the seeds or the target.")

    def rank(self, context: Context, options: Options) -> Ranking:
        raise NotImplementedError

    def run(self, context: Context) -> Fields:
        options = self.options()
        if self.k:
            context.limits.check("max_results", min(self.k, len(context.ids)), "k")
        ranking = self.rank(context, options)
        context.limits.check("max_results", len(ranking.nodes), "scores (set k or min_score)")
        return {
            "nodes": context.ids.array[ranking.nodes],
            "scores": ranking.scores,
            "stderr": ranking.stderr,
            **self.scored(options.alpha, ranking.method, ranking.accuracy, ranking.warnings),
        }

    def trim(self, context: Context, seeds: Array | None = None) -> Trim:
        among = None if self.among is None else context.numbers(self.among, "among")
        exclude = None if self.exclude is None else context.numbers(self.exclude, "exclude")
        if self.exclude_seeds and seeds is not None:
            exclude = seeds if exclude is None else np.concatenate([exclude, seeds])
        k = self.k and min(self.k, len(context.ids))
        return Trim(k, self.min_score or 0.0, among, exclude)


class SingleSource(RankingQuery, FromSeeds):
    """Every score for a source or for seeds."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"source": 0, "tolerance": 1e-9}]})

    def rank(self, context: Context, options: Options) -> Ranking:
        seeds = self.distribution(context)
        trim = self.trim(context, seeds.nodes)
        return context.engine.from_seeds(seeds, options, trim, context.cancel)


class TopK(SingleSource):
    """The best `k` nodes for a source or for seeds."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"source": 0, "k": 10}]})

    k: int = Field(10, ge=1, description="Keep the best k, after the other trims.")


class SingleTarget(RankingQuery):
    """The score of `target` as seen from every node."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"target": 0, "k": 10}]})

    target: Node

    def rank(self, context: Context, options: Options) -> Ranking:
        target = context.numbers([self.target], "target")
        trim = self.trim(context, target)
        return context.engine.to_target(int(target[0]), options, trim, context.cancel)


class PageRank(RankingQuery):
    """Global PageRank: walks start anywhere."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"k": 10}]})

    def rank(self, context: Context, options: Options) -> Ranking:
        seeds = Seeds.uniform(len(context.ids))
        return context.engine.from_seeds(seeds, options, self.trim(context), context.cancel)
