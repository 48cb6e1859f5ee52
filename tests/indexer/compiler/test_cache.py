import os
import resource
import subprocess
import sys

import pytest

from indexer import draws
from indexer.compiler.cache import fingerprint
from indexer.graph.rows import Rows
from indexer.stackindex import wilson
from tests.servers import ROOT

SCRIPT = """
import numpy as np
from queries.kernels import ranking
order = np.array([1, 0])
assert ranking._unkey(order, 1, np.arange(2, dtype=np.uint32), np.array([1.0, 2.0]))
print(len(ranking._unkey.stats.cache_hits))
"""


def loaded_from(folder, **options):
    env = os.environ | {"STACKPPR_KERNEL_CACHE": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", SCRIPT]
    run = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stderr
    return run.stdout == "1\n"


def test_a_damaged_entry_is_compiled_again(tmp_path):
    assert not loaded_from(tmp_path)
    (entry,) = tmp_path.glob("*/*")
    whole = entry.read_bytes()
    for damaged in (b"", whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]):
        entry.write_bytes(damaged)
        assert not loaded_from(tmp_path)
    assert loaded_from(tmp_path)


def test_a_cache_that_takes_no_more_is_done_without(tmp_path):
    def full():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    assert not loaded_from(tmp_path, preexec_fn=full)
    assert list(tmp_path.glob("*/*")) == []


@pytest.mark.parametrize("change", ["constant", "callee", "layout"])
def test_the_fingerprint_covers_what_other_files_compile_in(change, monkeypatch):
    before = fingerprint(wilson.sample_forest)
    if change == "constant":
        monkeypatch.setattr(draws, "_STEP", draws._FIRST)
    elif change == "callee":
        monkeypatch.setattr(draws, "fraction", draws.stops)
    else:
        monkeypatch.setattr(Rows, "__annotations__", dict(reversed(Rows.__annotations__.items())))
    assert fingerprint(wilson.sample_forest) != before


def test_the_fingerprint_ignores_docstrings_but_not_other_text():
    def fingerprint_of(docstring, text):
        namespace = {"__name__": "indexer.example"}
        exec(f"def f(x):\n    {docstring}\n    if x:\n        return {text!r}", namespace)
        return fingerprint(namespace["f"])

    plain = fingerprint_of("", "a")
    assert fingerprint_of('"One wording."', "a") == fingerprint_of('"a"', "a") == plain
    assert fingerprint_of('"a"', "b") != plain
