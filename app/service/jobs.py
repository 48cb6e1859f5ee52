"""Background jobs. Their records are files in the data directory, so every replica can read them.

The process that runs a job holds a lock on it. A job that says it is running, and has no such
process, was killed.
"""

import json
import logging
import re
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal

from indexer.cancel import Cancel
from indexer.errors import DamagedData, StackpprError
from indexer.graph.nodes import shown
from indexer.index import Progress
from storage.disk import fresh_id, reading, write_file, writing
from storage.errors import Conflict
from storage.locks import lock, try_lock

logger = logging.getLogger("stackppr")

_KEPT_SECONDS = 7 * 86_400
_SAVE_EVERY = 0.25
_BUILD_SHARE = 0.9  # of the progress; saving and swapping are the rest
_STOPPED = "the server stopped before the job was done"

Work = Callable[[Progress, Cancel], int]  # gives the graph's version at its end


class UnknownJob(StackpprError):
    """No job has this id."""

    code = "unknown_job"


@dataclass(frozen=True)
class Job:
    """A rebuild's state and progress."""

    id: str
    graph: str
    state: Literal["running", "done", "failed"] = "running"
    progress: float = 0.0  # from 0 to 1
    error: str | None = None
    version: int | None = None  # the graph's, when the new index took over


class Jobs:
    """Starts jobs, and reads their records from a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._own: dict[str, Job] = {}  # while they run, and afterwards if the disk is full
        self._threads: list[threading.Thread] = []
        self._cancel = Cancel()

    def start(self, graph: str, work: Work, held: ExitStack) -> Job:
        """Run `work` in a thread, which takes over what is `held` and releases it at the end."""
        job = Job(fresh_id(), graph)
        self._expire()
        owner = held.enter_context(lock(self._path(job.id, ".lock"), Conflict("the job exists")))
        self._save(job)
        self._own[job.id] = job
        resources = held.pop_all()

        def run() -> None:
            outcome = self._run(job, work)
            with suppress(StackpprError):
                self._save(outcome)
            resources.close()  # before the outcome shows here, so that the next job can start
            self._own[job.id] = outcome
            Path(owner.name).unlink(missing_ok=True)

        thread = threading.Thread(target=run, name=f"job-{job.id}", daemon=True)
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        thread.start()
        return job

    def get(self, job_id: str) -> Job:
        """Describe a job, whichever process runs or ran it."""
        if job := self._own.get(job_id):
            return job
        if self._read(job_id).state == "running":
            if (unowned := try_lock(self._path(job_id, ".lock"), shared=True)) is None:
                return self._read(job_id)
            unowned.close()
        job = self._read(job_id)
        return replace(job, state="failed", error=_STOPPED) if job.state == "running" else job

    def close(self) -> None:
        """Cancel this process's jobs, and wait for them to end."""
        self._cancel.cancel(_STOPPED)
        for thread in self._threads:
            thread.join()

    def _run(self, job: Job, work: Work) -> Job:
        saved_at = time.monotonic()

        def progress(done: int, total: int) -> None:
            nonlocal saved_at
            self._own[job.id] = current = replace(job, progress=_BUILD_SHARE * done / total)
            if time.monotonic() - saved_at > _SAVE_EVERY:
                self._save(current)
                saved_at = time.monotonic()

        try:
            return replace(job, state="done", progress=1.0, version=work(progress, self._cancel))
        except (StackpprError, MemoryError) as error:
            message = str(error) or "out of memory"
            logger.error("rebuilding graph %r failed: %s", job.graph, message)
        except Exception:
            message = "internal error: the server's log has the details"
            logger.exception("rebuilding graph %r failed", job.graph)
        return replace(self._own[job.id], state="failed", error=message)

    def _path(self, job_id: str, suffix: str = ".json") -> Path:
        return self._folder / f"{job_id}{suffix}"

    def _save(self, job: Job) -> None:
        with writing("the job's record"):
            write_file(self._path(job.id), json.dumps(asdict(job)).encode())

    def _read(self, job_id: str) -> Job:
        if re.fullmatch("[0-9a-f]{16}", job_id):
            with suppress(DamagedData, ValueError, TypeError), reading("the job's record"):
                return Job(**json.loads(self._path(job_id).read_bytes()))
        raise UnknownJob(f"there is no job {shown([job_id])}")

    def _expire(self) -> None:
        for path in self._folder.glob("*"):
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _KEPT_SECONDS:
                    path.unlink()
                    self._own.pop(path.stem, None)
