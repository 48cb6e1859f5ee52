"""The `explain` query says why a node has its score."""

from itertools import chain, islice

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from app.service.kinds.base import Context, Footprint, Scored, ScoreQuery
from app.service.kinds.fields import Fields, Node
from app.service.kinds.seeds import SeedFields
from queries.engine import Engine
from queries.kinds.explain import METHODS, Contributions, explain, parts, paths

_ENTRY_BYTES = 400  # of an object in one of the answer's lists


class Contribution(BaseModel):
    """This is the part of a score that is owed to one node."""

    node: Node
    score: float


class PathContribution(BaseModel):
    """This is the part of a score from the walks that follow just this path."""

    nodes: list[Node] = Field(description="From a seed to the target.")
    score: float


class Explanation(Scored):
    """This holds a score and its largest parts. Each list is best first, and cut to `k`."""

    target: Node
    score: float = Field(description="As a ranking gives it, with no `degree_power`.")
    stderr: float | None = Field(description="The score's standard error, in an estimate.")
    seeds: list[Contribution] = Field(description="By the seed at which a walk began.")
    via: list[Contribution] = Field(description="By the node to which a walk took its first step.")
    paths: list[PathContribution] = Field(description="The likeliest paths that repeat no node.")


class Explain(ScoreQuery, SeedFields):
    """Split the score of `target` by seed, by first step and by path."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"source": 0, "target": 2}]})
    answer = Explanation

    target: Node
    k: int = Field(5, ge=1, description="Keep the best k of each list.")
    method: str = Field("auto", description=f"One of: {', '.join(METHODS)}.")

    def footprint(self, engine: Engine) -> Footprint:
        graph = engine.index.graph
        seeds = 1 if self.seeds is None else len(self.seeds.nodes)
        first_steps = min(seeds * (graph.arcs // max(graph.n, 1) + 1), graph.arcs)
        entries = 3 * min(self.k, graph.n)
        scratch = engine.scratch_bytes(False) + self.seed_bytes + paths.NODE_BYTES * graph.n
        scratch += parts.ARC_BYTES * first_steps + _ENTRY_BYTES * entries
        return Footprint(scratch, 0, entries)

    def compute(self, context: Context) -> Fields:
        options = self.options()
        seeds = self.distribution(context)
        target = context.numbers([self.target], "target")
        context.limits.check("max_results", min(self.k, context.engine.index.graph.nodes), "k")
        found = explain(context.engine, seeds, int(target[0]), options, self.k, context.cancel)
        warnings = context.warnings + found.warnings
        return {
            "target": context.names(target).tolist()[0],
            "score": found.score,
            "stderr": found.stderr,
            "seeds": _named(context, found.seeds),
            "via": _named(context, found.via),
            "paths": _named_paths(context, found.paths),
            **self.scored_fields(options.alpha, found.method, found.accuracy, warnings),
        }


def _named(context: Context, found: Contributions) -> list[Fields]:
    entries = zip(context.names(found.nodes).tolist(), found.scores.tolist(), strict=True)
    return [{"node": node, "score": score} for node, score in entries]


def _named_paths(context: Context, found: list[tuple[list[int], float]]) -> list[Fields]:
    numbers = np.fromiter(chain.from_iterable(nodes for nodes, _ in found), np.uint32)
    context.limits.check("max_results", len(numbers), "nodes in paths (lower k)")
    names = iter(context.names(numbers).tolist())
    return [{"nodes": list(islice(names, len(nodes))), "score": score} for nodes, score in found]
