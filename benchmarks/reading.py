"""Time and memory of reading edge files, as they grow tenfold and across formats."""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stackppr_server.storage.edgefiles import read_edges
from stackppr_server.storage.edgefiles.tables import TableWriter

_PIECE = 2**20
# name, suffix, text ids and weights, edges as a multiple of the smaller size
_FILES = [
    ("TSV, integer ids", ".tsv", False, 1),
    ("TSV, integer ids", ".tsv", False, 10),
    ("TSV in gzip, integer ids", ".tsv.gz", False, 1),
    ("CSV, text ids and weights", ".csv", True, 1),
    ("Parquet, integer ids", ".parquet", False, 1),
]


def _write(path: Path, edges: int, rich: bool) -> None:
    rng = np.random.default_rng(0)

    def piece(count: int) -> pa.Table:
        ends = [pa.array(rng.integers(edges // 10, size=count)) for _ in range(2)]
        if not rich:
            return pa.table(ends, ["source", "target"])
        ends = [pc.binary_join_element_wise("user", end.cast("string"), "-") for end in ends]
        weights = rng.uniform(0.1, 9, count).round(3)
        return pa.table([*ends, weights], ["source", "target", "weight"])

    with TableWriter(path, piece(0).schema) as writer:
        for first in range(0, edges, _PIECE):
            writer.write(piece(min(_PIECE, edges - first)))


def _peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _measure(path: Path) -> dict:
    (tiny := path.with_name("tiny")).write_text("a b 1\n")
    read_edges(tiny)  # pyarrow imports much on first use
    before, started = _peak(), time.perf_counter()
    _, report = read_edges(path)
    return {
        "edges": report.rows,
        "seconds": time.perf_counter() - started,
        "peak": _peak() - before,
    }


def run(data: Path, quick: bool = False) -> dict:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, suffix, rich, times in _FILES:
            path = Path(folder, f"edges{suffix}")
            _write(path, times * (50_000 if quick else 5_000_000), rich)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                measured = fresh.submit(_measure, path).result()
            rows.append({"file": name, "bytes": path.stat().st_size, **measured})
            path.unlink()
    return {"rows": rows}


def report(result: dict) -> str:
    small, large = result["rows"][:2]
    lines = [
        "## Reading edge files",
        "",
        "Random edges in random order, ten for each node. A fresh process reads each file once, "
        "from the page cache: it parses, checks, numbers the ids and counts repeated edges. "
        "Memory is the rise in its peak resident size.",
        "",
        "| file | edges | size, MB | seconds | memory, MB |",
        "|---|--:|--:|--:|--:|",
    ]
    lines += [
        f"| {row['file']} | {row['edges']:,} | {row['bytes'] / 1e6:,.0f} "
        f"| {row['seconds']:.2f} | {row['peak'] / 1e6:,.0f} |"
        for row in result["rows"]
    ]
    ratios = (
        f"Ten times the edges take {large['seconds'] / small['seconds']:.1f} times the time and "
        f"{large['peak'] / small['peak']:.1f} times the memory (target: about 10 for each)."
    )
    return "\n".join([*lines, "", ratios, ""])
