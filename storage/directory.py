"""The data directory: its layout, who may use it, and the space where snapshots are drafted."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.nodes import shown
from stackppr_server.storage.disk import fresh_id, lock, sync_folder, try_lock, writing
from stackppr_server.storage.errors import Conflict, Unavailable, UnknownGraph
from stackppr_server.storage.redis_link import RedisLink
from stackppr_server.storage.snapshot import Draft

NAME_PATTERN = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}"
LOCK_WAIT = 30.0


def check_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInput(
            f"{shown([name])} cannot name a graph: use 1 to 100 letters, digits, '_', '.' and '-', "
            "and start with neither '.' nor '-'"
        )
    return name


class DataDirectory:
    """Reading needs no lock and writes nothing. Whoever changes a graph first calls `claim`."""

    def __init__(self, path: Path | str, redis_url: str | None = None) -> None:
        self.path = Path(path).absolute()
        self.graphs, self.deleted = self.path / "graphs", self.path / "deleted"
        self.jobs, self.locks = self.path / "jobs", self.path / "locks"
        self.staging = self.path / "staging"
        self.redis = RedisLink(redis_url) if redis_url else None

    def names(self) -> list[str]:
        found = self.graphs.glob("*/")
        return sorted(path.name for path in found if re.fullmatch(NAME_PATTERN, path.name))

    def unknown(self, name: str) -> UnknownGraph:
        others = f"there are {shown(names)}" if (names := self.names()) else "there are none yet"
        return UnknownGraph(f"there is no graph {shown([name])}; {others}")

    def claim(self, *, shared: bool, wait: float = 1.0) -> BinaryIO:
        """A single server has the directory to itself. Replicas and builds share it."""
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
        self._sweep()
        return claim

    @contextmanager
    def draft(self) -> Iterator[Draft]:
        """A place to write a snapshot. What is left in it afterwards is removed."""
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

    def _sweep(self) -> None:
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
            empty(remains)

    def close(self) -> None:
        if self.redis:
            self.redis.close()


def empty(folder: Path, pattern: str = "*", keep: tuple[str, ...] = ()) -> None:
    """Remove the entries that match, except those whose names start with one of `keep`."""
    for path in folder.glob(pattern):
        if path.name.startswith(keep):
            continue
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
