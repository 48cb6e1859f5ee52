"""Runs each section in a fresh process, then writes the report and its plots."""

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

import psutil

from benchmarks.measure import table

SECTIONS = (
    "speed",
    "applications",
    "notebook",
    "accuracy",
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
INTRODUCTION = Path(__file__).with_name("introduction.md").read_text()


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


def _fill(page: Path, marker: str, text: str) -> None:
    before, _, rest = page.read_text().partition(f"<!-- {marker} -->")
    after = rest.partition(f"<!-- /{marker} -->")[2]
    page.write_text(f"{before}<!-- {marker} -->\n{text.strip()}\n<!-- /{marker} -->{after}")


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
    modules = {name: importlib.import_module(f"benchmarks.{name}") for name in SECTIONS}

    for name in arguments.only:
        started = time.monotonic()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            result = fresh.submit(modules[name].run, arguments.data, arguments.quick).result()
        (results / f"{name}.json").write_text(json.dumps(result))
        if hasattr(modules[name], "targets"):  # for whoever tunes; the page holds only figures
            print(modules[name].targets(result))
        print(f"{modules[name].report(result)}\n({time.monotonic() - started:.0f} s)\n", flush=True)

    if missing := [name for name in SECTIONS if not (results / f"{name}.json").exists()]:
        print(f"The page was not written, since these have not run: {' '.join(missing)}")
        return
    folder = results if arguments.quick else Path("docs")
    parts = [INTRODUCTION.format(machine=_machine())]
    headlines = []
    for name, module in modules.items():
        result = json.loads((results / f"{name}.json").read_text())
        if not hasattr(module, "PAGE"):
            parts.append(module.report(result).strip() + "\n")
        elif not arguments.quick:
            _fill(folder / module.PAGE, "measured", module.report(result))
        if hasattr(module, "plot"):
            module.plot(result, folder / "plots")
        if hasattr(module, "headline") and not arguments.quick:
            headlines += module.headline(result)
    if headlines:
        header = ["work", "measured", "time", "times faster than plain", "than igraph"]
        _fill(Path("README.md"), "headline", table(header, headlines))
    (folder / "benchmarks.md").write_text("\n".join(parts))
    print(f"Wrote {folder / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
