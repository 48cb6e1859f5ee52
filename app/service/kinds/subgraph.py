"""The `subgraph` query lists the edges among some nodes, for drawing them."""

import numpy as np
from pydantic import ConfigDict, Field

from app.service.kinds.base import Answer, Context, Footprint, Query
from app.service.kinds.fields import Fields, Node, NodeList
from indexer.compiler.kernel import Array
from queries.engine import Engine


class Edges(Answer):
    """This is a list of edges, as three columns."""

    sources: list[Node]
    targets: list[Node]
    weights: list[float]
    truncated: bool = Field(description="Whether `limit` left edges out.")
    labels: list[list[str]] | None = Field(
        None, description="With `with_labels`, the labels of each of the `nodes` that were sent."
    )
    warnings: list[str]


class Subgraph(Query):
    """List the edges whose two ends are both among `nodes`. An undirected edge comes once."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"nodes": [0, 1, 2]}]})
    answer = Edges

    nodes: NodeList
    limit: int = Field(10_000, ge=0, description="The most edges to answer.")
    with_labels: bool = Field(False, description="Also answer each node's labels.")

    def footprint(self, engine: Engine) -> Footprint:
        # A mark for each node, and a small array for each that is listed.
        return Footprint(engine.index.graph.n + 160 * len(self.nodes), 0, 0)

    def compute(self, context: Context) -> Fields:
        graph = context.engine.index.graph
        context.limits.check("max_results", min(self.limit, graph.edges), "limit")
        asked = context.numbers(self.nodes, "nodes", in_scope=False)
        nodes = np.unique(asked)
        listed = np.zeros(graph.n, bool)
        listed[nodes] = True
        rows, count = [np.empty(0, np.uint32)], 0
        for node in nodes.tolist():
            context.cancel.check()
            start, length = graph.out.span[node].tolist()
            row = graph.out.neighbour[start : start + length]
            rows.append(row[listed[row] & (graph.directed | (row >= node))])
            if (count := count + len(rows[-1])) > self.limit:
                break
        sources = np.repeat(nodes[: len(rows) - 1], np.array([*map(len, rows[1:])], np.int64))
        sources, targets = sources[: self.limit], np.concatenate(rows)[: self.limit]
        answer = {
            "sources": context.names(sources),
            "targets": context.names(targets),
            "weights": graph.weights_of(sources, targets) * graph.weight_scale,
            "truncated": count > self.limit,
            "warnings": context.warnings,
        }
        if self.with_labels:
            answer["labels"] = _labels(context, asked)
        return answer


def _labels(context: Context, nodes: Array) -> list[list[str]]:
    """Return the labels of each node. Each node and each label counts against `max_results`."""
    lists = []
    count = len(nodes)
    for node in nodes.tolist():
        context.cancel.check()
        lists.append(context.engine.index.labels.of(node))
        count += len(lists[-1])
        context.limits.check("max_results", count, "nodes and their labels")
    return lists
