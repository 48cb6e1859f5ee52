"""A small graph for each of many tenants, under the usual limit on open files."""

import os
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks import graphs
from benchmarks.measure import duration, size, timed
from benchmarks.traffic import Connection
from tests.servers import Server, limited

NODES, EDGES = 1000, 5000
WRITTEN = 0.1  # the share of the graphs that also get an update
_IDLE_SECONDS = 5


def _room() -> Path:
    """In memory if it can be: some disks take ten minutes to delete so many folders."""
    memory = Path("/dev/shm")
    fits = memory.is_dir() and shutil.disk_usage(memory).free > 2**31
    return memory if fits else graphs.CACHE


def _copy(source: str, target: str) -> None:
    """A snapshot's files never change, so links to them serve, and spare 4 GB."""
    (os.link if ".zarr" in source else shutil.copy)(source, target)


def run(count: int) -> dict:
    pairs = np.random.default_rng(0).integers(NODES, size=(EDGES, 2))
    pairs[:NODES, 0] = np.arange(NODES)
    with (
        tempfile.TemporaryDirectory(dir=_room()) as folder,
        Server(folder, command=limited("-n 1024")) as server,
    ):
        server.create("0", pairs.tolist())
        server.stop()
        for name in range(1, count):  # building each would take many minutes
            copy = server.data / f"graphs/{name}"
            shutil.copytree(server.data / "graphs/0", copy, copy_function=_copy)
        ready = timed(server.start)[0]
        process = psutil.Process(server.process.pid)
        empty = process.memory_info().rss

        def visit(names: range) -> None:
            connection = Connection(server)
            for name in names:
                if name < WRITTEN * count:
                    connection.post("edges", {"insert": [[0, NODES]]}, str(name))
                connection.post("top-k", {"source": 0}, str(name))

        with ThreadPoolExecutor(2) as pool:
            seconds, _ = timed(list, pool.map(visit, [range(part, count, 2) for part in (0, 1)]))
        time.sleep(_IDLE_SECONDS)  # upkeep goes on for a few
        before = sum(process.cpu_times()[:2])
        time.sleep(_IDLE_SECONDS)
        return {
            "count": count,
            "ready": ready,
            "visits": seconds,
            "idle": (sum(process.cpu_times()[:2]) - before) / _IDLE_SECONDS,
            "memory": process.memory_info().rss - empty,
            "files": process.num_fds(),
        }


def report(result: dict) -> str:
    return f"""With {result["count"]:,} graphs of {NODES:,} nodes under `ulimit -n 1024`, the
server is ready in {duration(result["ready"])}. They are copies of one, in memory, so no
time goes to the disk. Two clients then query every graph and update a tenth of them, in
{duration(result["visits"])}. Afterwards the server holds {size(result["memory"])} more and
{result["files"]} open files, and soon idles at {result["idle"]:.1%} of a core."""
