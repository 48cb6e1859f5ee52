"""`stackppr`, except that it dies by SIGKILL at the step that the file $CRASH_FILE names."""

import os
import signal
from pathlib import Path

from app.cli import main
from indexer.graph.graph import Graph
from indexer.stackindex import forests
from storage.logs.sqlite_log import SqliteLog
from storage.manifest import Manifest
from storage.snapshots.snapshot import Draft

# The server dies as soon as the step's function returns.
STEPS = {
    "logged": (SqliteLog, "_append"),
    "half applied": (Graph, "edit"),
    "snapshot half written": (Draft, "_register"),
    "snapshot written": (Draft, "finish"),
    "manifest swapped": (Manifest, "write"),
    "trimmed": (SqliteLog, "trim"),
    "rebuild under way": (forests, "sample"),
    "rebuild saved": (Manifest, "write"),
}


def fatal(step, function):
    def wrapper(*arguments, **options):
        result = function(*arguments, **options)
        if Path(os.environ["CRASH_FILE"]).read_text() == step:
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    return wrapper


if __name__ == "__main__":
    for step, (owner, name) in STEPS.items():
        setattr(owner, name, fatal(step, getattr(owner, name)))
    main()
