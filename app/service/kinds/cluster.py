"""The `cluster` query finds a community around some seeds."""

from pydantic import BaseModel, ConfigDict, Field

from app.service.kinds.base import Context, Footprint, MultiAlphaQuery, Scored
from app.service.kinds.fields import Fields, Node
from app.service.kinds.seeds import SeedFields
from queries.engine import Engine
from queries.kinds.cluster import DEFAULT_MAX_SIZE, clusters


class Candidate(BaseModel):
    """This describes the best cluster at one α."""

    alpha: float
    conductance: float
    size: int


class Members(Scored):
    """This is the best cluster that was found."""

    nodes: list[Node] = Field(description="The seeds, then the others by score / volume.")
    conductance: float = Field(description="Exact for these nodes; lower is better.")
    candidates: list[Candidate] = Field(description="The best cluster at each α that was tried.")


class Cluster(MultiAlphaQuery, SeedFields):
    """Find a set of low conductance around a source or seeds, at one α or the best of several."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"source": 0, "alphas": [0.05, 0.15], "max_size": 50}]}
    )
    answer = Members

    method: str = Field("auto", description="auto, push, or any method of `single-source`.")
    min_size: int = Field(1, ge=1, description="The fewest members.")
    max_size: int | None = Field(
        None, ge=1, description=f"The most members; default {DEFAULT_MAX_SIZE:,}."
    )

    def footprint(self, engine: Engine) -> Footprint:
        n = engine.index.graph.n
        members = min(self.max_size or DEFAULT_MAX_SIZE, n)
        # The sweep cut sorts every score, and the members are kept for each α.
        sweeping = 32 * n + 4 * members * len(self.alphas or ())
        return Footprint(engine.scratch_bytes(False) + self.seed_bytes + sweeping, 0, 0)

    def compute(self, context: Context) -> Fields:
        options, alphas, seeds = self.options(), self.each_alpha(), self.distribution(context)
        sizes = self.min_size, self.max_size
        found = clusters(context.engine, seeds, options, alphas, *sizes, context.cancel)
        best = min(found, key=lambda cluster: cluster.conductance)
        context.limits.check("max_results", len(best.nodes), "members (set max_size)")
        return {
            "nodes": context.names(best.nodes),
            "conductance": best.conductance,
            "candidates": [
                {"alpha": each.alpha, "conductance": each.conductance, "size": len(each.nodes)}
                for each in found
            ],
            **self.scored_fields(
                best.alpha, best.method, best.accuracy, context.warnings + best.warnings
            ),
        }
