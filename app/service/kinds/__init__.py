"""This package holds the kinds of query: the fields of each, and how it is answered.

A row of `KINDS` gives a `Query` its route, its place in a batch, the binary form, the limits on
time and queue length, the result cache and metrics.
"""

from app.service.kinds.base import Query
from app.service.kinds.cluster import Cluster
from app.service.kinds.evaluate import Evaluate
from app.service.kinds.explain import Explain
from app.service.kinds.many import TopKMany
from app.service.kinds.pairs import Pairs
from app.service.kinds.propagate import Propagate
from app.service.kinds.rankings import PageRank, SingleSource, SingleTarget, TopK
from app.service.kinds.subgraph import Subgraph

KINDS: dict[str, type[Query]] = {
    "top-k": TopK,
    "top-k-many": TopKMany,
    "single-source": SingleSource,
    "single-target": SingleTarget,
    "pagerank": PageRank,
    "explain": Explain,
    "evaluate": Evaluate,
    "pairs": Pairs,
    "cluster": Cluster,
    "propagate": Propagate,
    "subgraph": Subgraph,
}
