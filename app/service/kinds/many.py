"""The `top-k-many` query ranks from many sources in one request."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any, ClassVar

import numpy as np
from pydantic import ConfigDict, Field

from app.service.kinds.base import Answer, Context, Footprint, Scored
from app.service.kinds.fields import Fields, Node, NodeList, RaggedRows
from app.service.kinds.parallel import map_on_cores, split_for_cores
from app.service.kinds.rankings import RankingAccuracy, RankingQuery
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.nodes import NodeId, shown
from indexer.quotas import cores
from queries.engine import Engine
from queries.request import Options, Ranking, Seeds

_ROW_BYTES = 1200  # the Python objects of one ranking
_MOST_WARNINGS = 10  # those that quote a figure differ from row to row
_WEAKEST_FIRST = ("estimate", "guaranteed", "exact")


class RankedRows(Scored):
    """This holds a ranking for each source."""

    sources: list[Node]
    nodes: list[list[Node]] = Field(description="A row for each source, best first.")
    scores: list[list[float]]
    stderr: list[list[float]] | None = Field(description="Each standard error, in an estimate.")
    counts: list[int] = Field(description="The length of each row.")
    best_omitted: list[float] = Field(description="Of each row.")
    skipped: list[Node] = Field(description="The sources that `ignore_unknown` passed over.")
    graph_nodes: int = Field(description="How many nodes the graph has.")
    method: str = Field(description="The method that ran for most rows.")
    accuracy: RankingAccuracy = Field(description="That of the worst row.")


class TopKMany(RankingQuery):
    """Find the best `k` nodes for each of many sources, on every core and on one version."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"sources": [0, 1], "k": 10}]})
    answer: ClassVar[type[Answer]] = RankedRows
    cacheable = False

    sources: NodeList | None = Field(None, description="A row for each, in this order.")
    source_label: str | None = Field(
        None, description="In place of `sources`: the nodes with this label, in node order."
    )
    k: int = Field(10, ge=1, description="Keep the best k of each row, after the other trims.")

    def footprint(self, engine: Engine) -> Footprint:
        labelled = engine.index.labels.counts().get(self.source_label or "", 0)
        rows = labelled if self.sources is None else len(self.sources)
        scores = rows * min(self.k, engine.index.graph.nodes)
        scratch = min(cores(), rows) * engine.scratch_bytes(rows > 1)
        held = rows * (_ROW_BYTES + self.ranking_bytes(engine))
        return Footprint(scratch + held, scores, scores + rows)

    def compute(self, context: Context) -> Fields:
        options, engine = self.options(), context.engine
        sources, skipped = self.source_numbers(context)
        trim = self.trim(context)
        context.limits.check("max_results", len(sources) * (trim.k or 1), "scores (sources × k)")

        def rank(piece: Sequence[int]) -> list[Ranking]:
            seeds = [Seeds.single(source) for source in piece]
            return engine.from_many(seeds, options, trim, context.cancel)

        found = list(chain.from_iterable(map_on_cores(rank, split_for_cores(sources.tolist()))))
        counts = np.array([len(row.nodes) for row in found], np.int64)

        def joined(name: str, dtype: type) -> Array:
            return np.concatenate([np.empty(0, dtype), *(getattr(row, name) for row in found)])

        methods = Counter(row.method for row in found).most_common(1) or [("none", 0)]
        warned = dict.fromkeys(warning for row in found for warning in row.warnings)
        warnings = [*context.warnings, *islice(warned, _MOST_WARNINGS)]
        return {
            "sources": context.names(sources),
            "nodes": RaggedRows(context.names(joined("nodes", np.uint32)), counts),
            "scores": RaggedRows(joined("scores", np.float64), counts),
            "stderr": RaggedRows(joined("stderr", np.float64), counts)
            if options.estimates
            else None,
            "counts": counts,
            "best_omitted": np.array([row.accuracy["best_omitted"] for row in found], np.float64),
            "skipped": skipped,
            "graph_nodes": engine.index.graph.nodes,
            **self.scored_fields(
                options.alpha, methods[0][0], _worst_accuracy(found, options), warnings
            ),
        }

    def source_numbers(self, context: Context) -> tuple[Array, list[NodeId]]:
        """Return the sources' node numbers, and the ids that were skipped."""
        if (self.sources is None) == (self.source_label is None):
            raise InvalidInput("give either sources or source_label")
        if self.source_label is not None:
            members = context.engine.index.labels.members(self.source_label)
            if len(members) == 0:
                label = shown([self.source_label])
                context.warnings.append(f"source_label: no node has the label {label}")
            inside = context.skip_outside(members, "source_label")
            return members[inside], context.names(members[~inside]).tolist()
        if not self.ignore_unknown:
            return context.numbers(self.sources, "sources"), []
        numbers, kept = context.known_numbers(self.sources, "sources", starts=True)
        return numbers, np.array(self.sources, object)[~kept].tolist()


def _worst_accuracy(rows: list[Ranking], options: Options) -> dict[str, Any]:
    """Return the weakest kind of accuracy among the rows, with the largest of each figure."""
    asked = "exact" if options.tolerance else "guaranteed" if options.epsilon else "estimate"
    kind = min((row.accuracy["kind"] for row in rows), key=_WEAKEST_FIRST.index, default=asked)
    worst: dict[str, Any] = {"kind": kind}
    for row in rows:
        if row.accuracy["kind"] == kind:
            for name, figure in row.accuracy.items():
                worst[name] = max(worst.get(name, figure), figure)
    return worst | {"best_omitted": max((row.accuracy["best_omitted"] for row in rows), default=0)}
