"""Readers beside writers, checkpoints and upkeep, in a process whose kernels check their bounds."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from indexer.updates.changes import Changes
from indexer.verification import check_against_fresh_build
from queries.kinds.cluster import clusters
from queries.kinds.pairs import pairs
from queries.kinds.propagate import Features, propagate
from queries.request import Options, Seeds, Trim
from queries.warmup import compile_kernels
from tests.durability.model import Model, finished, service
from tests.oracle import ppr_matrix
from tests.servers import ROOT, environment

UPDATES = 120


def history(model, rng):
    """Updates that make every array grow, and the weight matrix at each version."""
    updates, matrices = [], [model.matrix()]
    for step in range(UPDATES):
        size, known = rng.choice([1, 1, 3, 80]), list(model.weights)
        delete = [known[i] for i in rng.integers(len(known), size=size // 2)]
        insert = rng.integers(len(model.nodes) + 3, size=(size, 2)).tolist()
        updates.append((delete, [[*edge, 2.5] for edge in insert] if step % 50 > 40 else insert))
        model.update(*updates[-1])
        matrices.append(model.matrix())
    return updates, matrices


def ask_something_else(engine, node, turn):
    nodes, forests = np.arange(8, dtype=np.uint32), Options(method="stackindex")
    walks = Options(method=("fora", "mc", "ppw")[turn % 3], relative_stderr=0.2)
    engine.from_seeds(Seeds.single(node), walks, Trim(k=5))
    engine.from_seeds(Seeds.single(node), Options(method="fora+", epsilon=0.5), Trim(k=5))
    engine.to_target(node, forests, Trim(k=5))
    pairs(engine, nodes, nodes, Options(method=("matrix", "fw-bw-mcmc")[turn % 2]))
    clusters(engine, Seeds.single(node), Options(method="push"), [0.15])
    propagate(engine, Features(nodes, np.eye(8)), nodes, forests, [0.15])


def read(graph, matrices, method):
    """Each answer has to be that of the very version which it states."""
    rng, version = np.random.default_rng(len(method)), 0
    while version < UPDATES:
        node, alpha = int(rng.integers(10)), rng.choice([0.02, 0.15, 0.7])
        with graph.reading(version + 1) as view:
            version, seeds = view.version, Seeds.single(node)
            view.engine.from_seeds(seeds, Options(alpha, method), Trim(k=5))
            view.engine.to_target(node, Options(alpha), Trim(k=5))
            if method == "auto":
                ask_something_else(view.engine, node, version)
            answer = view.engine.from_seeds(seeds, Options(alpha, tolerance=1e-9), Trim())
        exact = ppr_matrix(matrices[version], alpha)[node]
        exact[answer.nodes] -= answer.scores
        assert np.abs(exact).sum() < 2e-9


def mix(directed):
    rng = np.random.default_rng(1)
    model = Model(rng.integers(30, size=(90, 2)).tolist(), directed)
    with tempfile.TemporaryDirectory() as data:
        model.install(data)
        updates, matrices = history(model, rng)
        config = {"checkpoint_updates": 10, "version_wait": 300}
        with service(data, **config) as running, ThreadPoolExecutor(3) as pool:
            graph = running.graph("g")
            methods = "auto", "stackindex", "fora+"
            readers = [pool.submit(read, graph, matrices, method) for method in methods]
            for step, update in enumerate(updates):
                graph.update(Changes(*update))
                if step == UPDATES // 2:
                    job = running.rebuild("g", {"seed": 5})
                # A writer that never reads would leave the readers behind.
                with graph.reading() as view:
                    view.engine.from_seeds(Seeds.single(0), Options(method="stackindex"), Trim())
            for reader in readers:
                reader.result()
            assert finished(running, job).state == "done"
            model.assert_served_by(graph)
            with graph.reading() as view:
                check_against_fresh_build(view.engine.index)


def test_readers_and_writers_together_stay_in_bounds():
    command = [sys.executable, "-m", "tests.durability.test_threads"]
    env = environment({"NUMBA_BOUNDSCHECK": 1, "OPENBLAS_NUM_THREADS": 1})
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=900)
    assert (done.returncode, done.stderr) == (0, "")


if __name__ == "__main__":
    compile_kernels()  # which takes the paths of large graphs too
    mix(directed=True)
    mix(directed=False)
