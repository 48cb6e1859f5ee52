"""Defines the server's settings, each an option of `stackppr serve` and a STACKPPR_* variable."""

import ipaddress
import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote

from pydantic import BaseModel, ByteSize, ConfigDict, Field, field_validator, model_validator

from app.service import ServiceConfig
from indexer.errors import TooLarge
from indexer.quotas import cores, memory_bytes

Size = Annotated[ByteSize, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def _size(size: int) -> Any:
    """Write a default size as users would, since --help shows it."""
    return f"{size // 2**30}GiB" if size % 2**30 == 0 else f"{size // 2**20}MiB"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Limits(BaseModel):
    """Holds the limits on a request's size and time, and on the server's memory."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)

    max_body: Size = Field(_size(2**27), description="Largest body of a query or an update.")
    max_upload: Size = Field(_size(2**32), description="Largest edge file in a PUT, as sent.")
    max_unpacked: Size = Field(
        _size(2**34), description="Largest edge file in a PUT, once unpacked."
    )
    max_seeds: Count = Field(10_000_000, description="Most nodes in one list of a query.")
    max_results: Count = Field(10_000_000, description="Most scores in one answer.")
    max_batch: Count = Field(10_000, description="Most queries in one batch.")
    max_edges: Count = Field(1_000_000, description="Most edges in one update.")
    max_queue: Count = Field(256, description="Most queries, or updates, that wait for a thread.")
    query_timeout: Seconds = Field(60, description="Seconds for a query, its wait included.")
    build_timeout: Seconds = Field(
        3600, description="Seconds for a PUT to read and index its file, its wait included."
    )
    memory: Size | None = Field(
        None, description="For the whole server. Default: 85% of the machine's or container's."
    )

    def check(self, limit: str, count: int, what: str) -> None:
        """Raise TooLarge if `count`, a number of `what`, exceeds the limit of this name."""
        if count > (most := getattr(self, limit)):
            flag = limit.replace("_", "-")
            raise TooLarge(f"{what}: more than the limit of {most:,} (the server's --{flag})")


class Settings(Limits):
    """Holds every setting of `stackppr serve`, checked and converted."""

    data: Path = Field(description="The data directory.")
    host: str = Field("127.0.0.1", description="The address to listen on.")
    port: int = Field(8000, ge=0, le=65535, description="The port; 0 picks a free one.")
    socket: Path | None = Field(None, description="Listen on this Unix socket, not on a port.")
    root_path: str = Field("", description="The path prefix under which a proxy shows the server.")
    workers: int = Field(1, ge=1, le=256, description="Processes that answer requests.")
    worker_timeout: Seconds = Field(
        30, description="Seconds that one of several workers may hang before it is replaced."
    )
    redis: str | None = Field(None, description="Redis URL: share the log with other replicas.")
    read_token: str | None = Field(None, description="Token for queries and metrics.")
    write_token: str | None = Field(None, description="Token for edge updates, and reading.")
    admin_token: str | None = Field(None, description="Token for everything.")
    public_reads: bool = Field(False, description="With tokens, let anyone read without one.")
    no_auth: bool = Field(False, description="Allow a non-loopback --host with no token.")
    allowed_hosts: str = Field(
        "", description="With no token: host names to answer to beside localhost, with commas."
    )
    threads: Count | None = Field(
        None,
        description="How many queries a worker accepts for a graph, beyond --max-queue."
        " Default: 4 for each core, divided among the workers, and at least 32.",
    )
    forest_cache: Size | None = Field(
        None,
        description="Memory for each graph's adapted forests in a worker."
        f" Default: {_size(ServiceConfig.forest_cache_bytes)}, or less on a small budget.",
    )
    result_cache: Annotated[ByteSize, Field(ge=0)] = Field(
        _size(ServiceConfig.result_cache_bytes),
        description="With Redis: memory for shared answers; 0 turns them off.",
    )
    result_cache_redis: str | None = Field(
        None, description="A Redis URL for shared answers alone. Default: that of --redis."
    )
    checkpoint_updates: Count | None = Field(
        None, description="Write a checkpoint after this many updates. Default: by their cost."
    )
    checkpoint_edges: Count | None = Field(
        None, description="Write one after this many edges in updates. Default: by their cost."
    )
    checkpoint_seconds: Seconds = Field(
        ServiceConfig.checkpoint_seconds, description="Write one this long after an update."
    )
    version_wait: Seconds = Field(
        ServiceConfig.version_wait, description="Seconds that a query waits for its min_version."
    )
    drain_timeout: Count = Field(25, description="Seconds that requests get after SIGTERM.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="debug, info, warning or error."
    )
    log_format: Literal["auto", "json", "text"] = Field(
        "auto", description="json, text, or auto: text on a terminal."
    )

    @field_validator("read_token", "write_token", "admin_token")
    @classmethod
    def _fits_a_header(cls, token: str | None) -> str | None:
        if token is not None and not (token and all("!" <= c <= "~" for c in token)):
            raise ValueError("a token is printable ASCII, without spaces, and not empty")
        return token

    @field_validator("root_path")
    @classmethod
    def _is_a_path(cls, path: str) -> str:
        if not re.fullmatch(r"(/[\w.~-]+)*/?", path, re.ASCII):
            raise ValueError("a path prefix looks like /ppr")
        return path.rstrip("/")

    @model_validator(mode="after")
    def _not_open_by_accident(self) -> Self:
        if not (self.tokens or self.no_auth or self.is_local):
            raise ValueError(
                f"--host {self.host} would let other machines change and delete graphs: set"
                " STACKPPR_ADMIN_TOKEN (or a read or write token), or pass --no-auth"
            )
        return self

    @cached_property
    def is_local(self) -> bool:
        """Return whether only this machine can reach the server."""
        return self.socket is not None or _is_loopback(self.host)

    @cached_property
    def tokens(self) -> dict[str, str]:
        """Return the tokens that are set, by role."""
        tokens = {"read": self.read_token, "write": self.write_token, "admin": self.admin_token}
        return {role: token for role, token in tokens.items() if token}

    @property
    def secrets(self) -> list[str]:
        """Return the texts that logs must hide: the tokens and any Redis passwords."""
        passwords = []
        for url in filter(None, (self.redis, self.result_cache_redis)):
            passwords.append(url.partition("://")[2].rpartition("@")[0].partition(":")[2])
            passwords.append(url.partition("password=")[2].partition("&")[0])
        return [*self.tokens.values(), *filter(None, {*passwords, *map(unquote, passwords)})]

    @property
    def query_threads(self) -> int:
        """Return how many queries a graph may have under way, besides those in its queue."""
        return self.threads or max(32, 4 * cores() // self.workers)

    @property
    def memory_budget(self) -> int:
        """Return the bytes that all workers together may use."""
        # The rest is for poor estimates, and for the pages of mapped graphs.
        return self.memory or int(0.85 * memory_bytes())
