"""The data directory: its layout, who may use it, and the space where snapshots are drafted."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import psutil

from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from storage.disk import fresh_id, reading, sync_folder, writing
from storage.errors import Conflict, Unavailable, UnknownGraph
from storage.locks import LOCK_WAIT, GraphLocks, lock, try_lock
from storage.logs import notifications
from storage.redis_link import RedisLink
from storage.snapshots.snapshot import Draft

NAME_PATTERN = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}"
# File systems that no other host can change.
_LOCAL = ("apfs", "bcachefs", "btrfs", "ext", "f2fs", "hfs", "overlay", "tmpfs", "xfs", "zfs")


def check_name(name: str) -> str:
    """Return a graph's name, or raise `InvalidInput` if no graph may be called so."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInput(
            f"{shown([name])} cannot name a graph: use 1 to 100 letters, digits, '_', '.' and '-', "
            "and start with neither '.' nor '-'"
        )
    return name


class DataDirectory:
    """The folder that holds all of a server's graphs.

    Reading needs no lock and writes nothing. Whoever changes a graph first calls `claim`.
    """

    def __init__(self, path: Path | str, redis_url: str | None = None) -> None:
        self.path = Path(path).absolute()
        self.graphs = self.path / "graphs"
        self.deleted = self.path / "deleted"
        self.jobs = self.path / "jobs"
        self.locks = self.path / "locks"
        self.staging = self.path / "staging"
        self.redis = RedisLink(redis_url) if redis_url else None
        self.change_tokens: notifications.ChangeTokens | None = None  # if there are workers
        self._links: dict[str, RedisLink] = {}  # to where logs were left, if there is no `redis`

    @cached_property
    def is_local(self) -> bool:
        """Whether its file system is of a kind that no other host can change."""
        path = self.path.resolve()
        mounts = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
        kind = next((mounts[above] for above in (path, *path.parents) if above in mounts), "")
        return kind.startswith(_LOCAL)

    def names(self) -> list[str]:
        """List the graphs' names in order."""
        with reading(str(self.graphs)), suppress(FileNotFoundError, NotADirectoryError):
            with os.scandir(self.graphs) as entries:
                found = [entry.name for entry in entries if entry.is_dir()]
            return sorted(filter(re.compile(NAME_PATTERN).fullmatch, found))
        return []

    def has(self, name: str) -> bool:
        """Return whether a graph has exactly this name, even on a disk that ignores case."""
        if not (re.fullmatch(NAME_PATTERN, name) and (self.graphs / name).is_dir()):
            return False
        twins = {name.swapcase(), name.lower(), name.rstrip(".")} - {name}
        return not any((self.graphs / twin).exists() for twin in twins) or name in self.names()

    def require(self, name: str) -> None:
        """Raise `UnknownGraph` unless the graph exists."""
        if not self.has(name):
            raise self.unknown(name)

    def check_name_usable(self, name: str) -> bool:
        """Return whether a graph has this name. Refuse one that the disk confuses with another."""
        present = self.has(check_name(name))
        if present or not (self.graphs / name).exists():
            return present
        twins = [other for other in self.names() if _folded(other) == _folded(name)]
        cause = f"this disk cannot tell it from {shown(twins)}" if twins else "a file has its place"
        raise Conflict(f"cannot create graph {name!r}: {cause}. Choose another name")

    def last_deleted(self, name: str) -> int:
        """Return the last version that a deleted graph of this name had, or −1."""
        return max(self._tombstones(name), default=-1)

    def forget_deleted(self, name: str) -> None:
        """Remove a name's tombstones, unless another spelling of it may rely on the same ones."""
        for version in self._tombstones(name):
            twin = self.deleted / f"{name.swapcase()}@{version}"
            if name.swapcase() == name or not twin.exists():
                remove([self.deleted / f"{name}@{version}"])

    def redis_at(self, address: str) -> RedisLink:
        """Return a connection to the Redis of a log that was last seen at `address`."""
        if not self.redis and address not in self._links:
            self._links[address] = RedisLink(address)
        return self.redis or self._links[address]

    def notify_replicas(self, name: str) -> None:
        """Let replicas know that a graph has another snapshot or log, or is gone."""
        for link in self._all_links():
            notifications.publish(link, name)

    def unknown(self, name: str) -> UnknownGraph:
        """Return the error for a graph that does not exist, naming those that do."""
        others = f"there are {shown(names)}" if (names := self.names()) else "there are none yet"
        return UnknownGraph(f"there is no graph {shown([name])}; {others}")

    def claim(self, *, shared: bool, wait: float = 1.0) -> BinaryIO:
        """Create the directory if need be, and lock it until the result is closed.

        A single server has the directory to itself. Replicas and builds take a `shared` lock.
        """
        if self.path.exists() and not self.path.is_dir():
            raise InvalidInput(f"{self.path} is a file, and cannot be the data directory")
        with writing(f"to {self.path}"):
            for folder in (self.graphs, self.deleted, self.jobs, self.locks, self.staging):
                if not folder.exists():
                    folder.mkdir(parents=True, exist_ok=True)
                    sync_folder(self.path)
                    sync_folder(self.path.parent)
        refusal = Conflict(
            f"{self.path} is in use by another stackppr process. "
            "Stop that first, or send the graph to the running server with PUT. "
            "Servers share a data directory only when all of them have --redis"
        )
        claim = lock(self.locks / "directory", refusal, shared=shared, wait=wait)
        self._remove_leftovers()
        return claim

    @contextmanager
    def draft(self) -> Iterator[Draft]:
        """Yield an empty draft in `staging/`. It is removed afterwards, unless it was committed."""
        stage = self.staging / fresh_id()
        with self._staging_lock(), writing("the snapshot"):
            stage.mkdir()
            owner = try_lock(stage / "lock")
        assert owner
        try:
            yield Draft(stage / "snapshot.zarr")
        finally:
            owner.close()
            shutil.rmtree(stage, ignore_errors=True)

    def _staging_lock(self) -> BinaryIO:
        return lock(self.locks / "staging", Unavailable("the disk is busy"), wait=LOCK_WAIT)

    def _remove_leftovers(self) -> None:
        """Remove what killed processes left half written or half deleted."""
        with self._staging_lock():
            for stage in self.staging.glob("*/"):
                try:
                    owner = try_lock(stage / "lock")
                except FileNotFoundError:  # its owner has just removed it
                    continue
                if owner:
                    owner.close()
                    shutil.rmtree(stage, ignore_errors=True)
        for remains in self.deleted.glob("*/"):
            remove(remains.glob("*"))
        for name in {path.name.rpartition("@")[0] for path in self.locks.glob("?*@*")}:
            GraphLocks(self.locks, self.graphs / name).remove_if_deleted()

    def _tombstones(self, name: str) -> list[int]:
        found = (path.name.rpartition("@") for path in self.deleted.iterdir())
        versions = [v for other, _, v in found if _folded(other) == _folded(name) and v.isdecimal()]
        return [int(v) for v in versions if (self.deleted / f"{name}@{v}").exists()]

    def _all_links(self) -> list[RedisLink]:
        return [self.redis] if self.redis else list(self._links.values())

    def close(self) -> None:
        """Close the connections to Redis."""
        for link in self._all_links():
            link.close()


def _folded(name: str) -> str:
    """Return a name as a disk sees it that ignores case, and dots at the end."""
    return name.lower().rstrip(".")


def remove(paths: Iterable[Path]) -> None:
    """Remove files and folders, some of which may be gone already."""
    for path in list(paths):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
