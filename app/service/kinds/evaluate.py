"""The `evaluate` query tries a grid of α and `degree_power` on held-out edges."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, product
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from app.service import memory
from app.service.kinds.base import Answer, Context, Footprint, MultiAlphaQuery
from app.service.kinds.fields import NODES_SCHEMA, Fields, Node, node_list
from app.service.kinds.many import TopKMany
from app.service.kinds.parallel import map_on_cores, split_for_cores
from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.graph import distinct, distinct_pairs
from indexer.graph.nodes import shown
from indexer.quotas import cores
from queries.engine import Engine
from queries.kernels.sweep import BLOCK_SIZE
from queries.kinds import evaluation
from queries.kinds.evaluation import Edges, Metrics, Scorer
from queries.query_state import WORKSPACE_BYTES
from queries.request import Options, Seeds, Trim

DEFAULT_ALPHAS = (0.15, 0.5, 0.7, 0.9)
DEFAULT_DEGREE_POWERS = (0.0, 0.2, 0.4, 0.6, 0.8)
DEFAULT_HOLDOUT = 0.2
_MAX_DEGREE_POWERS = 64
_MOST_WARNINGS = 10  # those that quote a figure differ from source to source
_NODE_BYTES = 24  # the masks over all nodes, and the lists from which sources are picked
_SOURCE_BYTES = 300  # the Python objects of one source
_TEST_EDGE_BYTES = 120  # both of an edge's arcs, while they are sorted and removed


def _edge_ends(value: Any) -> Any:
    """Check a list of [source, target] pairs, and return their ids in one flat list."""
    if isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] == 2:
        return node_list(value.ravel())
    if not isinstance(value, list):
        raise ValueError(f"must be a list of [source, target] pairs, not {shown([value])}")
    for place, edge in enumerate(value):
        if not isinstance(edge, list) or len(edge) != 2:
            raise ValueError(f"edge {place} is {shown([edge])}, not a [source, target] pair")
    return node_list(list(chain.from_iterable(value)))


_PAIRS_SCHEMA = {"type": "array", "items": NODES_SCHEMA | {"minItems": 2, "maxItems": 2}}
EdgeEnds = Annotated[Any, PlainValidator(_edge_ends), WithJsonSchema(_PAIRS_SCHEMA)]


class Setting(BaseModel):
    """This is one cell of the grid. Its fields are those of a ranking query."""

    alpha: float
    degree_power: float


class ScoredSetting(Setting):
    """This says how well one setting found the test edges."""

    recall: float = Field(description="The mean share of a source's test edges in its top k.")
    recall_stderr: float = Field(description="Its standard error, from the spread among sources.")
    ndcg: float = Field(description="The mean normalised discounted cumulative gain at k.")
    coverage: float = Field(description="The share of the catalogue that is in some top k.")


class Evaluation(Answer):
    """This holds the scores of each setting, and the edges on which they were measured."""

    settings: list[ScoredSetting] = Field(description="By α, and then by `degree_power`.")
    best: Setting = Field(description="The setting with the highest NDCG.")
    k: int
    source_count: int = Field(description="How many sources were ranked.")
    catalogue_size: int = Field(description="How many nodes the filters allow.")
    test_sources: list[Node] = Field(description="The source of each test edge.")
    test_targets: list[Node]
    warnings: list[str]


class Evaluate(TopKMany, MultiAlphaQuery):
    """Hold out edges, and report recall, NDCG and coverage for each α and `degree_power`.

    It ranks as `top-k-many` does, on a private copy of the graph. The graph itself is not changed.
    """

    model_config = ConfigDict(json_schema_extra={"examples": [{"k": 2, "alphas": [0.15, 0.5]}]})
    answer = Evaluation

    k: int = Field(20, ge=1, description="The length of each ranking.")
    degree_powers: list[Annotated[float, Field(ge=0, le=1)]] | None = Field(
        None,
        min_length=1,
        max_length=_MAX_DEGREE_POWERS,
        description=f"In place of `degree_power`: several. Default: {[*DEFAULT_DEGREE_POWERS]}.",
    )
    holdout: float | None = Field(
        None,
        gt=0,
        lt=1,
        description=f"The share of each source's edges to hold out; default {DEFAULT_HOLDOUT}.",
    )
    test_edges: EdgeEnds | None = Field(
        None, description="In place of sources and `holdout`: the [source, target] pairs to find."
    )
    sample: int = Field(500, ge=1, description="Rank at most this many sources, picked at random.")
    seed: int = Field(0, ge=0, lt=2**63, description="Decides which sources and edges are picked.")
    exclude_seeds: bool = Field(True, description="Leave each source out of its own ranking.")
    exclude_neighbors: bool = Field(True, description="Drop the neighbours that a source keeps.")

    def footprint(self, engine: Engine) -> Footprint:
        # The copy and the held-out edges are reserved when their sizes are known.
        n = engine.index.graph.n
        sources = min(self.sample, n)
        rankings = min(sources, 4 * BLOCK_SIZE) * self.ranking_bytes(engine)
        per_thread = engine.scratch_bytes(True) + WORKSPACE_BYTES * n + rankings
        given_edges = 0 if self.test_edges is None else len(self.test_edges) // 2
        scratch = min(cores(), sources) * per_thread + _NODE_BYTES * n + _SOURCE_BYTES * sources
        return Footprint(scratch + _TEST_EDGE_BYTES * given_edges, 0, 0)

    def compute(self, context: Context) -> Fields:
        grid = list(product(self.each_alpha(), self._each_degree_power()))
        options = self.options()
        trim = self.trim(context)
        index = context.engine.index
        catalogue = evaluation.catalogue_of(index, trim)
        if not catalogue.any():
            raise InvalidInput(
                "; ".join(["the filters allow no node", *_unused_labels(context, trim)])
            )
        if self.test_edges is None:
            edges = self._held_out_edges(context, catalogue)
        else:
            edges = self._given_edges(context, catalogue)
        context.limits.check("max_results", len(edges.sources), "test edges (lower sample)")

        settings = []
        with memory.reserve(
            _TEST_EDGE_BYTES * len(edges.sources), "the test edges", context.cancel
        ):
            engine = Engine(evaluation.without_edges(index, edges, _room_for_copy, context.cancel))
            private = replace(context, engine=engine)
            for alpha, power in grid:
                asked = replace(options, alpha=alpha), replace(trim, degree_power=power)
                metrics = _score_setting(private, edges, catalogue, *asked)
                settings.append({"alpha": alpha, "degree_power": power, **metrics._asdict()})

        best = max(settings, key=lambda setting: setting["ndcg"])
        if best["ndcg"] == 0:
            context.warnings.append("no setting found any test edge, so `best` means nothing")
        return {
            "settings": settings,
            "best": {"alpha": best["alpha"], "degree_power": best["degree_power"]},
            "k": self.k,
            "source_count": len(distinct(edges.sources)),
            "catalogue_size": int(catalogue.sum()),
            "test_sources": context.names(edges.sources),
            "test_targets": context.names(edges.targets),
            "warnings": self.alpha_warnings() + context.warnings,
        }

    def each_alpha(self) -> list[float]:
        if self.alphas is None and self.alpha is None and self.damping is None:
            return list(DEFAULT_ALPHAS)
        return list(dict.fromkeys(super().each_alpha()))

    def _each_degree_power(self) -> list[float]:
        if "degree_power" not in self.model_fields_set:
            return list(dict.fromkeys(self.degree_powers or DEFAULT_DEGREE_POWERS))
        if self.degree_powers is not None:
            raise InvalidInput("degree_powers takes the place of degree_power: give one of the two")
        return [self.degree_power]

    def _held_out_edges(self, context: Context, catalogue: Array) -> Edges:
        """Pick the test edges from the graph's own."""
        index = context.engine.index
        everyone = self.sources is None and self.source_label is None
        sources = index.nodes() if everyone else self.source_numbers(context)[0]
        share = self.holdout or DEFAULT_HOLDOUT
        edges = evaluation.hold_out(
            index, sources, catalogue, share, self.sample, self.seed, context.cancel
        )
        if not len(edges.sources):
            problem = (
                "there is nothing to hold out: no source has edges to two nodes that the filters"
                " allow"
            )
            raise InvalidInput("; ".join([problem, *context.warnings]))
        return edges

    def _given_edges(self, context: Context, catalogue: Array) -> Edges:
        """Look up `test_edges`, and leave out those that no ranking could find."""
        for field in ("sources", "source_label", "holdout"):
            if getattr(self, field) is not None:
                raise InvalidInput(f"test_edges takes the place of {field}: give one of the two")
        ids: Any = self.test_edges
        if not len(ids):
            raise InvalidInput("test_edges: give at least one [source, target] pair")
        if self.ignore_unknown:
            numbers, known = context.known_numbers(ids, "test_edges", starts=True)
            both_known = known.reshape(-1, 2).all(axis=1)
            numbers = numbers[both_known.repeat(2)[known]]
        else:
            numbers = context.numbers(ids, "test_edges")
        edges = Edges(*distinct_pairs(numbers[::2], numbers[1::2]))

        findable = catalogue[edges.targets] & (edges.sources != edges.targets)
        if not findable.all():
            some = shown(context.ids.names(distinct(edges.targets[~findable])[:5]))
            context.warnings.append(
                f"test_edges: skipped {np.count_nonzero(~findable):,} whose target is the source or"
                f" is not allowed by the filters, such as {some}"
            )
        if not findable.any():
            raise InvalidInput("; ".join(["test_edges: no edge is left", *context.warnings]))
        return evaluation.sample_sources(edges.where(findable), self.sample, self.seed)


def _unused_labels(context: Context, trim: Trim) -> list[str]:
    """Name the labels that the filters ask for and no node has."""
    unused = context.engine.index.labels.rows([*(trim.among_labels or ()), *trim.require_labels])[1]
    return [f"no node has the label {shown(unused)}"] if unused else []


def _room_for_copy(size: int, cancel: Cancel) -> memory.Reservation:
    return memory.reserve(size, "this evaluation's copy of the graph", cancel, stays=True)


def _score_setting(
    context: Context, edges: Edges, catalogue: Array, options: Options, trim: Trim
) -> Metrics:
    """Rank every source of the test edges at one setting, and add any warnings to the context."""
    assert trim.k is not None
    scorer = Scorer(edges, catalogue, trim.k)

    def rank(sources: Sequence[int]) -> list[str]:
        context.cancel.check()
        seeds = [Seeds.single(source) for source in sources]
        rankings = context.engine.in_blocks(seeds, options, trim, context.cancel)
        scorer.add(sources, (ranking.nodes for ranking in rankings))
        return [warning for ranking in rankings for warning in ranking.warnings]

    warned = map_on_cores(rank, split_for_cores(distinct(edges.sources).tolist()))
    for warning in chain.from_iterable(warned):
        if warning not in context.warnings and len(context.warnings) < _MOST_WARNINGS:
            context.warnings.append(warning)
    return scorer.metrics()
