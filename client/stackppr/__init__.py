"""The client of stackppr, a Personalized PageRank server.

graph = stackppr.Client("http://127.0.0.1:8000").graph("books")
graph.top_k("Valjean", k=10, damping=0.9).to_dict()
"""

from stackppr._client import AsyncClient, AsyncGraph, Client, Graph
from stackppr._errors import (
    Conflict,
    ConnectionFailed,
    Forbidden,
    InvalidInput,
    JobFailed,
    NotFound,
    ServerError,
    StackpprError,
    StackpprWarning,
    Timeout,
    TooLarge,
    Unauthorized,
    Unavailable,
    UnknownGraph,
    UnknownNode,
)
from stackppr._local import local
from stackppr._records import GraphInfo, Job, NodeInfo, Update
from stackppr._results import (
    Cluster,
    Evaluation,
    Explanation,
    Neighbors,
    Pairs,
    Propagation,
    Ranking,
    Rankings,
    Subgraph,
)

__version__ = "0.3.0"

__all__ = [
    "AsyncClient",
    "AsyncGraph",
    "Client",
    "Cluster",
    "Conflict",
    "ConnectionFailed",
    "Evaluation",
    "Explanation",
    "Forbidden",
    "Graph",
    "GraphInfo",
    "InvalidInput",
    "Job",
    "JobFailed",
    "Neighbors",
    "NodeInfo",
    "NotFound",
    "Pairs",
    "Propagation",
    "Ranking",
    "Rankings",
    "ServerError",
    "StackpprError",
    "StackpprWarning",
    "Subgraph",
    "Timeout",
    "TooLarge",
    "Unauthorized",
    "Unavailable",
    "UnknownGraph",
    "UnknownNode",
    "Update",
    "local",
]

# Tracebacks and pickles should give the public names.
for _name in __all__:
    globals()[_name].__module__ = __name__
