"""An earlier commit, to measure in the same run. Those ratios are printed, and not published."""

import io
import subprocess
import tarfile
from pathlib import Path

from benchmarks.graphs import CACHE

COMMIT = "c54cae6"


def checkout() -> Path | None:
    """A folder in which `python -m app` runs that commit; None without the project's history."""
    folder = CACHE.resolve() / f"released-{COMMIT}"
    if not folder.exists():
        archive = subprocess.run(["git", "archive", COMMIT], capture_output=True)
        if archive.returncode:
            return None
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder
