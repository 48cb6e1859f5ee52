"""The examples of README.md and docs/ run, a page at a time, against a real server.

The server has a fresh `books` graph. The working folder has `examples/`, and `books` in `data`.
A page stops, as skipped, at a block that reads `cora.npz` if the public data sets are absent.

    python    runs; a page's blocks share their variables
    pycon     runs as a doctest, with the same variables
    console   each `$ ` command runs in bash, unless it installs or starts something
    others    do not run

Output that a page shows is compared: `...` stands for anything, white space is ignored, a decimal
agrees to the digits shown, and timings, sizes and versions may differ.
"""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap

import pytest

from tests.oracle import public_file
from tests.programs import program
from tests.servers import ROOT, Server, environment, stackppr

PAGES = [ROOT / "README.md", ROOT / "client" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BOOKS = ROOT / "examples" / "les-miserables.csv"

BLOCK = re.compile(r"^( *)```(python|pycon|console)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
SET_UP = re.compile(r"(\w+=\S+ )*(\S*/)?(make|pip|git|cd|docker|dask|redis-\w+|stackppr serve)\b")
VARYING = re.compile(
    r"((?:version|_ms|_bytes)[\"':= ]+)\d+(?:\.\d+)?|\d[\d.,]* ?(?:[mµ]?s|bytes|[kKMG]i?B)\b"
)
WORD = re.compile(r"\.\.\.|…|\d+(?:\.\d+)?(?:e[-+]?\d+)?|[^\W\d]+|\S")


def words(text):
    return WORD.findall(VARYING.sub(r"\1 # ", text))


def same_word(shown, printed):
    if not (decimal := re.fullmatch(r"\d+(?:\.(\d+))?(e.*)?", shown)) or not printed[0].isdigit():
        return shown == printed
    last_digit = 10 ** -len(decimal[1] or "") * float(f"1{decimal[2] or ''}")
    return abs(float(shown) - float(printed)) < last_digit


def agrees(shown, printed):
    printed = words(printed)
    places = {0}  # how far into the printed words the shown ones may have come
    for word in words(shown):
        if word in ("...", "…"):
            places = set(range(min(places, default=len(printed) + 1), len(printed) + 1))
        else:
            places = {at + 1 for at in places if at < len(printed) and same_word(word, printed[at])}
    return len(printed) in places


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return agrees(want, got)


def run_python(code, where, variables):
    exec(compile(code, where, "exec"), variables)


def run_pycon(code, where, variables):
    test, report = doctest.DocTestParser().get_doctest(code, variables, where, where, 0), []
    doctest.DocTestRunner(Checker(), verbose=False).run(test, out=report.append, clear_globs=False)
    assert not report, "".join(report)
    variables.update(test.globs)


def run_console(code, where, variables):
    for command, shown in COMMAND.findall(code):
        if SET_UP.match(command):
            continue
        if "curl " in command:
            program("curl")
        script = f'set -o pipefail; curl() {{ command curl -sS "$@"; }}\n{command}'
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
        env = environment({"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "client")])})
        done = subprocess.run([program("bash"), "-c", script], env=env, timeout=600, **output)
        told = f"{where}\n$ {command}\n{done.stdout}"
        failed = done.returncode or done.stdout.startswith('{"error"')
        assert not failed or "error" in shown, told
        assert not shown.strip() or agrees(shown, done.stdout), f"{told}\nThe page shows:\n{shown}"


RUNNERS = {"python": run_python, "pycon": run_pycon, "console": run_console}


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """A reader's working folder, and a server that no other test has put graphs on."""
    folder = tmp_path_factory.mktemp("reader")
    shutil.copytree(ROOT / "examples", folder / "examples")
    stackppr("build", BOOKS, "--data", folder / "data", "--graph", "books")
    shutil.copytree(folder / "data", folder / ".demo")
    (programs := folder / ".venv" / "bin").mkdir(parents=True)
    for name, arguments in {"python": "", "stackppr": "-m stackppr_server.app"}.items():
        script = f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"\n'
        (programs / name).write_text(script)
        (programs / name).chmod(0o755)
    with Server(tmp_path_factory.mktemp("data")) as server:
        yield folder, server


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_page(page, reader, tmp_path, monkeypatch):
    folder, server = reader
    for graph in server.get("/v1/graphs")["graphs"]:
        server.http.delete(f"/v1/graphs/{graph['name']}")
    server.create("books", BOOKS.read_bytes())
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "reader"))
    monkeypatch.setenv("PATH", str(folder / ".venv" / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("STACKPPR_URL", server.url)
    text = re.sub(r"(127\.0\.0\.1|localhost):8000", rf"\1:{server.port}", page.read_text("utf-8"))
    variables = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        where = f"{page.name}:{text.count(chr(10), 0, block.start()) + 1}"
        if "cora.npz" in block[3]:
            shutil.copy(public_file("published/cora.npz"), ".")
        RUNNERS[block[2]](textwrap.dedent(block[3]), where, variables)


@pytest.mark.parametrize(
    ("shown", "agreed"),
    [
        ('{"nodes": ["a", "b"], "scores": [0.541, 4.6e-1], "version": 0, "elapsed_ms": 9}', True),
        ('{"nodes": ["a", ...], "scores": [0.54, ...}', True),
        ('{"nodes": ["b", "a"], ...}', False),
        ('{"nodes": ["a", "b"], "scores": [0.543, ...}', False),
        ('{"nodes": ["a", "b"]', False),
    ],
)
def test_the_comparison_can_fail(shown, agreed):
    printed = '{"nodes":["a","b"],"scores":[0.540541,0.459459],"version":3,"elapsed_ms":0.4}'
    assert agrees(shown, printed) is agreed
