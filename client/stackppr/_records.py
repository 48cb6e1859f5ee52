"""What the server says about graphs, updates and jobs."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, Self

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


@dataclass(frozen=True)
class Update(Record):
    """What an update did."""

    version: int
    inserted: int
    updated: int
    """Edges that were there, and had their weight set."""
    deleted: int
    absent: int
    """Deletes of edges that were not there."""
    new_nodes: int
    replayed: bool
    """The server knew the idempotency key, and this is the answer that it gave before."""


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
