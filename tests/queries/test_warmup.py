import subprocess
import sys

from tests.servers import ROOT

SCRIPT = """
import importlib, pkgutil
from numba.core.dispatcher import Dispatcher
import indexer
import queries
from queries.warmup import compile_kernels

compile_kernels()
for package in (indexer, queries):
    for found in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        for name, value in vars(importlib.import_module(found.name)).items():
            if not isinstance(value, Dispatcher):
                value = getattr(value, "__wrapped__", None)
            if isinstance(value, Dispatcher) and not value.targetoptions.get("forceinline"):
                print(found.name, name, len(value.signatures))
"""
# These serve both plain rows and typed rows, whose keys are wider.
COMPILED_TWICE = {
    "indexer.graph.rows _weigh 2",
    "indexer.graph.rows _edit 2",
    "indexer.projections.deriving _select 2",
    "indexer.projections.deriving _weigh_pairs 2",
}


def test_a_ready_server_has_compiled_every_kernel_once():
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    lines = run.stdout.splitlines()
    assert len(lines) > 30, run.stderr
    assert {line for line in lines if not line.endswith(" 1")} == COMPILED_TWICE
