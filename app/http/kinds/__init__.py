"""The kinds of query. A row here gives a `Query` its route, its place in a batch, the binary form,
the time and queue limits, the result cache and metrics."""

from app.http.kinds.base import Query
from app.http.kinds.cluster import Cluster
from app.http.kinds.pairs import Pairs
from app.http.kinds.propagate import Propagate
from app.http.kinds.rankings import PageRank, SingleSource, SingleTarget, TopK
from app.http.kinds.subgraph import Subgraph

KINDS: dict[str, type[Query]] = {
    "top-k": TopK,
    "single-source": SingleSource,
    "single-target": SingleTarget,
    "pagerank": PageRank,
    "pairs": Pairs,
    "cluster": Cluster,
    "propagate": Propagate,
    "subgraph": Subgraph,
}
