"""These four queries answer with a ranking: top-k, single-source, single-target and pagerank."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import ConfigDict, Field

from app.service.kinds.base import (
    OUTSIDE,
    Accuracy,
    Answer,
    Context,
    Footprint,
    Scored,
    ScoreQuery,
)
from app.service.kinds.fields import Fields, Node, NodeList
from app.service.kinds.seeds import SeedFields
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, StackpprError
from indexer.graph.labels import MAX_LABELS
from indexer.graph.rows import gathered
from queries.engine import Engine
from queries.request import Options, Ranking, Seeds, Trim

_ENTRY_BYTES = 24  # of a ranking in the engine: a node, its score and its error


class RankingAccuracy(Accuracy):
    """This says how accurate a ranking is, and bounds the scores that it leaves out."""

    best_omitted: float = Field(
        description="No node that was left out, and that the filters allow, scores above this."
    )


class Ranked(Scored):
    """This is a ranking: nodes and their scores, best first."""

    accuracy: RankingAccuracy
    nodes: list[Node] = Field(description="Best first. A node left out, not trimmed, scores 0.")
    scores: list[float]
    stderr: list[float] | None = Field(description="Each score's standard error, in an estimate.")


class RankingQuery(ScoreQuery):
    """This is the base of queries that answer with rankings. Its fields filter and cut them."""

    answer: ClassVar[type[Answer]] = Ranked

    k: int | None = Field(None, ge=1, description="Keep the best k, after the other trims.")
    min_score: float | None = Field(None, ge=0, description="Drop scores below this.")
    among: NodeList | None = Field(None, description="Keep only these nodes.")
    exclude: NodeList | None = Field(None, description="Drop these nodes.")
    exclude_seeds: bool = Field(False, description="Drop the source, the seeds or the target.")
    among_labels: list[str] | None = Field(
        None, max_length=MAX_LABELS, description="Keep only nodes with any of these labels."
    )
    require_labels: list[str] | None = Field(
        None, max_length=MAX_LABELS, description="Keep only nodes with all of these labels."
    )
    exclude_labels: list[str] | None = Field(
        None, max_length=MAX_LABELS, description="Drop nodes with any of these labels."
    )
    exclude_neighbors: bool = Field(
        False, description="Drop the seeds' out-neighbours, or the target's in-neighbours."
    )
    exclude_neighbors_of: NodeList | None = Field(
        None, description="Drop these nodes' out-neighbours."
    )
    degree_power: float = Field(
        0, ge=0, le=1, description="Divide each score by its node's total in-weight to this power."
    )
    ignore_unknown: bool = Field(False, description="Skip unknown ids in lists, with a warning.")

    def rank(self, context: Context, options: Options) -> Ranking:
        """Ask the engine for this kind of ranking."""
        raise NotImplementedError

    def footprint(self, engine: Engine) -> Footprint:
        length = min(self.k or 0, engine.index.graph.nodes)
        return Footprint(engine.scratch_bytes(False) + self.ranking_bytes(engine), length, length)

    def ranking_bytes(self, engine: Engine) -> int:
        """Return the most memory that one ranking takes in the engine."""
        return _ENTRY_BYTES * min(self.k or engine.index.graph.n, engine.index.graph.n)

    def compute(self, context: Context) -> Fields:
        return self.answer_with(context, self.rank(context, self.options()))

    def answer_with(self, context: Context, ranking: Ranking) -> Fields:
        """Turn the engine's ranking into the answer's fields."""
        context.limits.check("max_results", len(ranking.nodes), "scores (set k or min_score)")
        warnings = context.warnings + ranking.warnings
        return {
            "nodes": context.names(ranking.nodes),
            "scores": ranking.scores,
            "stderr": ranking.stderr,
            **self.scored_fields(
                self.restart_probability(), ranking.method, ranking.accuracy, warnings
            ),
        }

    def trim(self, context: Context) -> Trim:
        """Return the filters and the cut, as the engine takes them."""
        k = self.k
        if k is not None:
            k = min(k, max(context.engine.index.graph.nodes, 1))
            context.limits.check("max_results", k, "k")
        return Trim(
            k=k,
            min_score=self.min_score or 0.0,
            among=self._listed(context, "among"),
            exclude=self._excluded(context),
            among_labels=None if self.among_labels is None else tuple(self.among_labels),
            require_labels=tuple(self.require_labels or ()),
            exclude_labels=tuple(self.exclude_labels or ()),
            exclude_seeds=self.exclude_seeds,
            exclude_neighbors=self.exclude_neighbors,
            degree_power=self.degree_power,
        )

    def _excluded(self, context: Context) -> Array | None:
        excluded = self._listed(context, "exclude")
        owners = self._listed(context, "exclude_neighbors_of")
        if owners is None:
            return excluded
        rows = context.engine.index.graph.out
        neighbours = gathered(rows.span[np.unique(owners)], rows.neighbour)
        return np.unique(neighbours if excluded is None else np.append(excluded, neighbours))

    def _listed(self, context: Context, field: str) -> Array | None:
        if (nodes := getattr(self, field)) is None:
            return None
        if self.ignore_unknown:
            return context.known_numbers(nodes, field)[0]
        # A node outside the projection has no score and no neighbours, so it filters nothing.
        return context.numbers(nodes, field, in_scope=False)


class SingleSource(RankingQuery, SeedFields):
    """Compute every node's score from a source or from seeds."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"source": 0, "tolerance": 1e-9}]})

    def footprint(self, engine: Engine) -> Footprint:
        scratch, scores, names = super().footprint(engine)
        return Footprint(scratch + self.seed_bytes, scores, names)

    def rank(self, context: Context, options: Options) -> Ranking:
        seeds = self.distribution(context)
        return context.engine.from_seeds(seeds, options, self.trim(context), context.cancel)

    @staticmethod
    def run_together(
        queries: Sequence["SingleSource"], context: Context
    ) -> list[Fields | StackpprError]:
        """Answer queries that differ only in their seeds, so that they share their sweeps.

        A query that fails has its error in its place.
        """
        context = queries[0].steered(context)
        options, trim = queries[0].options(), queries[0].trim(context)
        contexts = [replace(context, warnings=[*context.warnings]) for _ in queries]
        outcomes: dict[int, Fields | StackpprError] = {}
        starts: dict[int, Seeds] = {}
        for place, query in enumerate(queries):
            try:
                starts[place] = query.distribution(contexts[place])
            except StackpprError as error:
                outcomes[place] = error
        found = context.engine.from_many([*starts.values()], options, trim, context.cancel)
        for place, ranking in zip(starts, found, strict=True):
            try:
                outcomes[place] = queries[place].answer_with(contexts[place], ranking)
            except StackpprError as error:
                outcomes[place] = error
        return [outcomes[place] for place in range(len(queries))]


class TopK(SingleSource):
    """Find the best `k` nodes for a source or for seeds."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"source": 0, "k": 10}]})

    k: int = Field(10, ge=1, description="Keep the best k, after the other trims.")


class SingleTarget(RankingQuery):
    """Compute the score of `target` as seen from every node."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"target": 0, "k": 10}]})

    target: Node

    def rank(self, context: Context, options: Options) -> Ranking:
        target = context.numbers([self.target], "target")
        return context.engine.to_target(int(target[0]), options, self.trim(context), context.cancel)


class PageRank(RankingQuery):
    """Compute global PageRank, in which walks start at any node."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"k": 10}]})

    def footprint(self, engine: Engine) -> Footprint:
        footprint, nodes = super().footprint(engine), engine.index.graph.nodes
        filtered = self.among is not None or self.among_labels is not None or self.require_labels
        if self.k or self.min_score or filtered:
            return footprint
        return Footprint(footprint.scratch, nodes, nodes)  # every node scores

    def rank(self, context: Context, options: Options) -> Ranking:
        if self.exclude_neighbors:
            raise InvalidInput("exclude_neighbors: global PageRank has no seeds to have neighbours")
        index = context.engine.index
        if index.scope is not None and index.graph.nodes == 0:
            raise InvalidInput("; ".join([f"every node is {OUTSIDE}", *context.warnings]))
        return context.engine.pagerank(options, self.trim(context), context.cancel)
