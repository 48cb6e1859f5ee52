"""Time and memory of reading edge files, as they grow tenfold and across formats."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks import released
from benchmarks.graphs import CACHE
from storage.edgefiles.output import TableWriter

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


# In a process of its own, so that its peak is that of one reading, and it can be any commit.
_MEASURE = """
import json, re, sys, time
from importlib import import_module
from pathlib import Path

def peak():
    return 1024 * int(re.findall(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[0])

read_edges, path = import_module(sys.argv[1]).read_edges, Path(sys.argv[2])
(tiny := path.with_name("tiny")).write_text("a b 1")
read_edges(tiny)  # pyarrow imports much on first use
before, seconds = peak(), []
for _ in range(int(sys.argv[3])):
    started = time.perf_counter()
    rows = read_edges(path)[1].rows
    seconds.append(time.perf_counter() - started)
    used = peak() - before if len(seconds) == 1 else used
print(json.dumps({"edges": rows, "seconds": min(seconds), "peak": used}))
"""


def _measure(path: Path, tries: int, checkout: Path | None = None) -> dict:
    module = "stackppr_server.storage.edgefiles" if checkout else "storage.edgefiles"
    command = [sys.executable, "-c", _MEASURE, module, str(path), str(tries)]
    return json.loads(
        subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout
    )


def run(data: Path, quick: bool = False) -> dict:
    rows, before = [], None
    (folder := CACHE / "reading").mkdir(parents=True, exist_ok=True)
    for name, suffix, rich, times in _FILES:
        edges = times * (50_000 if quick else 2_000_000)
        if not (path := folder / f"{edges}{suffix}").exists():
            _write(path, edges, rich)
        measured = _measure(path, 1 if rows else 3)
        if not rows and (checkout := released.checkout()):
            before = _measure(path, 3, checkout)
        rows.append({"file": name, "bytes": path.stat().st_size, **measured})
    return {"rows": rows, "released": before}


def report(result: dict) -> str:
    lines = [
        "## Reading edge files",
        "",
        "Random edges in random order, ten for each node. A fresh process reads each file "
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
    return "\n".join([*lines, ""])


def targets(result: dict) -> str:
    small, large = result["rows"][:2]
    lines = [
        f"Ten times the edges take {large['seconds'] / small['seconds']:.1f} times the time "
        "(target: about 10).",
        f"Reading takes {large['peak'] / large['edges']:.0f} bytes an edge (target: at most 32, "
        "which is 8 GB for 250 million).",
    ]
    if before := result["released"]:
        lines.append(
            f"Plain TSV takes {small['seconds'] / before['seconds']:.2f} times as long as at "
            f"{released.COMMIT} (target: 1, within the noise)."
        )
    return "\n".join(lines)
