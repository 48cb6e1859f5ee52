"""Defines the records in which the server describes graphs, nodes, updates and jobs."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from typing_extensions import Self

from stackppr._nodes import Node
from stackppr._wire import Fields


@dataclass(frozen=True)
class Record:
    """Holds the fields of one JSON object from the server."""

    @classmethod
    def _of(cls, answer: Fields) -> Self:
        """Build the record from an answer, ignoring fields that a newer server has added."""
        return cls(**{f.name: answer[f.name] for f in fields(cls) if f.name in answer})

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as a dict."""
        return asdict(self)


@dataclass(frozen=True)
class GraphInfo(Record):
    """Describes a graph's size, version and index settings."""

    name: str
    nodes: int
    edges: int
    directed: bool
    weighted: bool
    integer_ids: bool
    version: int
    snapshot_version: int
    forests: int
    meta_alpha: float
    seed: int
    memory_bytes: int
    disk_bytes: int
    labels: dict[str, int] = field(default_factory=dict, hash=False)
    """How many nodes have each label."""
    kinds: list[str] | None = field(default=None, hash=False)
    """The two prefixes of a bipartite graph's ids."""
    edge_types: dict[str, int] = field(default_factory=dict, hash=False)
    """How many edges have each type. An edge that was given none has the empty type."""
    half_life: float | None = None
    """The half-life of the graph's weights in seconds, if they decay."""
    latest_time: float | None = None
    """When the latest event happened, in epoch seconds. Weights are as of then."""


@dataclass(frozen=True)
class NodeInfo(Record):
    """Describes one node's labels and degree."""

    id: Node
    labels: list[str] = field(hash=False)
    degree: int
    """The number of its edges; on a directed graph, of those that leave it."""
    version: int


@dataclass(frozen=True)
class Update(Record):
    """Counts what an update changed."""

    version: int
    inserted: int
    updated: int
    """Edges that were there, and had their weight set."""
    deleted: int
    """Edges, with those of deleted nodes."""
    absent: int
    """Deletes of edges that were not there."""
    new_nodes: int
    replayed: bool
    """The server knew the idempotency key, and this is the answer that it gave before."""
    deleted_nodes: int = 0
    absent_nodes: int = 0
    """Deletes of nodes that were not there."""
    labelled: int = 0
    unlabelled: int = 0


@dataclass(frozen=True)
class Job(Record):
    """Describes a rebuild at the moment when the server was asked."""

    id: str
    graph: str
    state: Literal["running", "done", "failed"]
    progress: float
    """From 0 to 1."""
    error: str | None = None
    version: int | None = None
