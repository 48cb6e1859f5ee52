"""What the server says about graphs, nodes, updates and jobs."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from typing_extensions import Self

from stackppr._nodes import Node
from stackppr._wire import Fields


@dataclass(frozen=True)
class Record:
    @classmethod
    def _of(cls, answer: Fields) -> Self:
        """Fields that a later server adds are passed over."""
        return cls(**{f.name: answer[f.name] for f in fields(cls) if f.name in answer})

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class GraphInfo(Record):
    """A graph's size, version and index settings."""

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
    """Of a bipartite graph: what its ids begin with."""


@dataclass(frozen=True)
class NodeInfo(Record):
    """One node."""

    id: Node
    labels: list[str] = field(hash=False)
    degree: int
    """The number of its edges; on a directed graph, of those that leave it."""
    version: int


@dataclass(frozen=True)
class Update(Record):
    """What an update did."""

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
    """A rebuild, as it stood when the server was asked."""

    id: str
    graph: str
    state: Literal["running", "done", "failed"]
    progress: float
    """From 0 to 1."""
    error: str | None = None
    version: int | None = None
