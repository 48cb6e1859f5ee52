"""Runs each section in a fresh process, and rewrites its part of the report and its plots."""

import argparse
import importlib
import json
import multiprocessing
import os
import platform
import re
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

import psutil

import stackppr
from benchmarks.measure import table

SECTIONS = (
    "stream",
    "load",
    "steering",
    "speed",
    "quality",
    "applications",
    "notebook",
    "accuracy",
    "graph_search",
    "planner",
    "targets",
    "upkeep",
    "scaling",
    "serving",
    "replicas",
    "reading",
    "pairs",
    "partition",
    "methods",
)
# These compare algorithms, and so are reported in this folder's README instead of in the manual.
FOR_DEVELOPERS = "planner", "targets", "upkeep", "pairs", "partition"


def _machine() -> str:
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        cpu = next(iter(re.findall(r"model name\s*: (.*)", info.read_text())), cpu)
    memory = psutil.virtual_memory().total / 2**30
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "igraph", "scipy"))
    return (
        f"{os.cpu_count()} cores of an {cpu}, {memory:.0f} GiB, {platform.system()}; "
        f"Python {platform.python_version()}, {libraries}"
    )


def _marked(page: Path, marker: str) -> tuple[str, str, str]:
    """Split a page around the text that a pair of markers encloses. A missing pair is appended."""
    opening, closing, text = f"<!-- {marker} -->", f"<!-- /{marker} -->", page.read_text()
    if opening not in text:
        text += f"\n{opening}{closing}\n"
    before, _, rest = text.partition(opening)
    inside, _, after = rest.partition(closing)
    return before + opening, inside, closing + after


def _fill(page: Path, marker: str, text: str) -> None:
    before, _, after = _marked(page, marker)
    page.write_text(f"{before}\n{text.strip()}\n\n{after}")


def _update_headline(rows: list[list[object]]) -> None:
    """Replace the README's rows that have the same first cell as these. New rows go on top."""
    readme = Path("README.md")
    lines = _marked(readme, "headline")[1].strip().splitlines()
    header, _, *old = (line.strip("| ").split(" | ") for line in lines)
    by_work = {row[0]: row for row in rows}
    kept = [by_work.pop(row[0], row) for row in old]
    _fill(readme, "headline", table(header, [*by_work.values(), *kept]))


def _publish(name: str, module: ModuleType, result: dict) -> None:
    docs = Path("docs")
    report = f"{module.report(result).strip()}\n\n*Measured with stackppr {stackppr.__version__}.*"
    if hasattr(module, "PAGE"):
        _fill(docs / module.PAGE, "measured", report)
    elif name in FOR_DEVELOPERS:
        _fill(Path("benchmarks", "README.md"), name, report)
    else:
        _fill(docs / "benchmarks.md", name, report)
    _fill(docs / "benchmarks.md", "machine", f"Machine: {_machine()}.")
    if hasattr(module, "headline"):
        _update_headline(module.headline(result))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds graphs/ and published/")
    parser.add_argument("--only", nargs="*", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--quick", action="store_true", help="small inputs; docs stay as they are")
    arguments = parser.parse_args()
    if not (arguments.data / "graphs").is_dir():
        parser.error(f"{arguments.data} has no folder graphs/; see docs/benchmarks.md")
    for pool in ("OMP", "OPENBLAS"):
        os.environ[f"{pool}_NUM_THREADS"] = "1"
    results = Path(".bench", "quick" if arguments.quick else "results")
    results.mkdir(parents=True, exist_ok=True)

    for name in arguments.only:
        module, started = importlib.import_module(f"benchmarks.{name}"), time.monotonic()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            result = fresh.submit(module.run, arguments.data, arguments.quick).result()
        (results / f"{name}.json").write_text(json.dumps(result))
        if hasattr(module, "targets"):  # for whoever tunes; the page holds only figures
            print(module.targets(result))
        print(f"{module.report(result)}\n({time.monotonic() - started:.0f} s)\n", flush=True)
        if hasattr(module, "plot"):
            module.plot(result, results if arguments.quick else Path("docs", "plots"))
        if not arguments.quick:
            _publish(name, module, result)


if __name__ == "__main__":
    main()
