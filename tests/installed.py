"""What scripts/check-install runs in its new environments, where there is no pytest."""

import importlib.metadata
import importlib.resources
import importlib.util
import json
import math
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path

import stackppr

PROGRAMS = Path(sys.executable).parent
FOLDERS = ["app", "indexer", "queries", "storage"]


def alone():
    """The client, with nothing beside it."""
    assert stackppr.__file__.startswith(sys.prefix), stackppr.__file__
    assert importlib.resources.files(stackppr).joinpath("py.typed").is_file()
    for module in ("stackppr_server", "numba", "zarr", "pandas", "scipy"):
        assert not importlib.util.find_spec(module), f"the client pulled in {module}"
    try:
        stackppr.local()
    except ImportError as error:
        assert "pip install" in str(error)
    else:
        raise AssertionError("a server started where none is installed")


def both(checkout, environments):
    check_files(Path(checkout))
    command("build", "les-miserables.csv", "--data", "data", "--graph", "books")
    assert "Marius" in command("query", "books", "--data", "data", "--source", "Valjean")
    with serving("data") as url:
        subprocess.run([f"{environments}/client/bin/python", __file__, "client", url], check=True)
        if importlib.util.find_spec("playwright"):
            explorer(url)
    command("verify", "--data", "data", "--deep")
    with stackppr.local("data") as private:
        assert private.graph("books").top_k("Reader", k=2).nodes == ["Valjean", "Reader"]
    backend()
    print("A private server kept an update, and answered for NetworkX.")
    dask(Path(environments, "other-numba"))


def command(*arguments):
    return subprocess.check_output([PROGRAMS / "stackppr", *arguments], text=True)


@contextmanager
def running(arguments, started, env=None):
    """Gives what `started` returns, once that is something."""
    with Path("log").open("a") as log:
        process = subprocess.Popen(arguments, stdout=log, stderr=log, env=env)
    try:
        while not (result := started()):
            assert process.poll() is None, Path("log").read_text()
            time.sleep(0.2)
        yield result
    finally:
        process.terminate()
        process.wait()


def serving(data):
    def url():
        lines = Path("log").read_text().split("\n")[:-1]
        return next((json.loads(line)["url"] for line in lines if '"ready"' in line), None)

    return running([PROGRAMS / "stackppr", "serve", "--data", data, "--port", "0"], url)


def check_files(checkout):
    """Each tracked file is installed, under no names but ours."""
    site = Path(stackppr.__file__).parents[1]
    server = Path(importlib.util.find_spec("stackppr_server.app").origin).parents[1]
    for source, target, folders in (
        (checkout, server, FOLDERS),
        (checkout / "client", site, ["stackppr", "*.py"]),
    ):
        tracked = subprocess.check_output(["git", "ls-files", *folders], cwd=source, text=True)
        missing = [name for name in tracked.split() if not (target / name).is_file()]
        assert tracked and not missing, missing
    beside_the_project = [entry for entry in sys.path if Path(entry) != Path.cwd()]
    owners = importlib.metadata.packages_distributions()
    for name in (*FOLDERS, "scripts", "benchmarks"):
        if name in owners and not any(owner.startswith("stackppr") for owner in owners[name]):
            continue  # a dependency has taken it
        assert not PathFinder.find_spec(name, beside_the_project), f"the install took {name}"


def client(url):
    import asyncio

    import pandas as pd

    connection = stackppr.Client(url)
    books = connection.graph("books")
    assert books.top_k("Valjean", k=2, tolerance=1e-9).nodes == ["Valjean", "Marius"]
    assert books.top_k("Valjean", k=1, method="stackindex").to_pandas().index[0] == "Valjean"
    books.update(insert=[("Reader", "Valjean")])
    assert books.top_k("Reader", k=2).nodes == ["Valjean", "Reader"]
    arc = connection.create("arc", [(0, 1)])
    assert math.isclose(arc.top_k_many([0], k=2).to_scipy()[0, 0], 1 / 1.85, rel_tol=1e-2)

    # Repeats add up, though they are not side by side.
    rows = {"source": ["a", "a", "a"], "target": ["b", "c", "b"], "weight": [1.0, 2.0, 3.0]}
    repeats = connection.create("repeats", pd.DataFrame(rows))
    assert repeats.info().edges == 2
    scores = repeats.single_source("a", tolerance=1e-9).to_dict()
    assert math.isclose(scores["b"] / scores["c"], 2, rel_tol=1e-6)

    async def count():
        async with stackppr.AsyncClient(url) as awaited:
            return len(await awaited.graphs())

    assert asyncio.run(count()) == 3
    os.environ["STACKPPR_URL"] = url
    backend()
    print(f"The client created, queried and updated graphs on Python {sys.version.split()[0]}.")


def backend():
    import networkx as nx

    scores = nx.pagerank(nx.DiGraph([(0, 1)]), personalization={0: 1}, backend="stackppr")
    assert math.isclose(scores[0], 1 / 1.85, abs_tol=1e-6)


def dask(other_numba):
    """A worker, on another patch release of numba if there is one, builds the same index."""
    listing = Path("scheduler.json")
    where = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    where += ["--scheduler-file", listing]
    scheduler = [PROGRAMS / "dask", "scheduler", "--port", "0", *where]
    worker = [PROGRAMS / "dask", "worker", "--nthreads", "1", "--no-nanny", *where]
    env = os.environ | {"PYTHONPATH": f"{other_numba}{os.pathsep}{os.environ['PYTHONPATH']}"}
    with (
        running(scheduler, lambda: listing.exists() and listing.read_text()) as listed,
        running(worker, lambda: True, env),
    ):
        flags = {"alone": [], "shared": ["--scheduler", json.loads(listed)["address"]]}
        for data, more in flags.items():
            command("build", "les-miserables.csv", "--data", data, "--graph", "books", *more)
        ranking = "top-k-all", "books", "--data", "shared", "--method", "fora", "--output"
        for name, more in flags.items():
            command(*ranking, f"{name}.csv", *more)
    assert Path("alone.csv").read_text() == Path("shared.csv").read_text()
    question = "--source", "Valjean", "--method", "stackindex"
    here, there = (command("query", "books", "--data", data, *question) for data in flags)
    assert "Valjean" in here and here == there, (here, there)
    print("A Dask worker built the same index, and gave the same rankings.")


def explorer(url):
    import browser
    from playwright.sync_api import expect

    assert browser.program(), f"needs {browser.MISSING}"
    expect.set_options(timeout=30_000)
    with browser.chromium() as chromium:
        page = chromium.new_page()
        page.goto(f"{url}/#graph=arc&node=0")
        expect(page.locator("#ranking .score")).to_have_text(["0.5405", "0.4595"])
        page.get_by_label("From", exact=True).fill("1")
        page.get_by_label("To", exact=True).fill("2")
        page.get_by_role("button", name="Add", exact=True).click()
        expect(page.locator("#picture .node")).to_have_count(3)
        expect(page.locator("#picture .centre text")).to_have_css("text-anchor", "middle")
    print("The explorer showed a ranking and added an edge.")


if __name__ == "__main__":
    {"alone": alone, "both": both, "client": client}[sys.argv[1]](*sys.argv[2:])
