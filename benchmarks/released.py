"""The last release, to measure in the same run. Ratios to it are printed, and not published."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks.graphs import CACHE

COMMIT = "86355c6"
COMMAND = [sys.executable, "-m", "stackppr_server.app"]  # to be run in its checkout


def checkout() -> Path | None:
    """Return the release's code, or None if it is not at hand or `BENCH_RELEASED` is 0."""
    return None if os.environ.get("BENCH_RELEASED") == "0" else unpack(COMMIT)


def unpack(commit: str) -> Path | None:
    """Return a folder with a commit's files, or None without the project's history."""
    folder = CACHE / f"released-{commit}"
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit], capture_output=True)
        if archive.returncode:
            return None
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder
