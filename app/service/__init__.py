"""The service keeps graphs in memory, in step with the data directory. Every call is thread-safe.

A query goes from `LiveGraph.ask` to a pin on the current copy (versions.py). An update goes from
`LiveGraph.commit` to the graph's writer (writer.py), which logs it, and then to follower.py.

A thread that needs several locks takes them in this order:

1. the graph's file locks for a rebuild, and then for a snapshot (storage/locks.py);
2. `Follower._remap_lock`, and then the shared file lock that keeps the log from being trimmed;
3. `Follower.writer_lock`;
4. the graph's file lock for writing its manifest or its SQLite log;
5. a pin, or the exclusion of all pins (`Versions`);
6. locks under which nothing else is waited for: of queues, caches, accounts and SQLite connections.

A writer that loads a copy takes the shared lock of step 2 late. That is safe, since trimming never
waits for that lock. Waits for memory are bounded, except a rebuild's. That holds the locks of
step 1 and, while it loads its copy, the shared lock of step 2.
A query on a new projection takes `LiveGraph.queue_for` before any of these.
"""

from app.service.config import ServiceConfig
from app.service.graph import LiveGraph
from app.service.info import GraphInfo
from app.service.jobs import Job
from app.service.loaded import View
from app.service.offline import Installed, check_install, install_graph, open_graph, open_state
from app.service.service import Service

__all__ = [
    "GraphInfo",
    "Installed",
    "Job",
    "LiveGraph",
    "Service",
    "ServiceConfig",
    "View",
    "check_install",
    "install_graph",
    "open_graph",
    "open_state",
]
