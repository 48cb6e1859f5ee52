import os
import signal
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import LocalCluster

from app import dask
from app.service import install_graph, open_graph
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from queries.kinds.many_sources import Ranker, Rankings, Request
from queries.kinds.partition import partition, shared_walks, walk_starts
from queries.request import Options, Trim
from storage.directory import DataDirectory
from storage.errors import Unavailable
from storage.store import GraphStore
from tests import oracle
from tests.servers import ROOT, stackppr
from tests.storage.edgefiles.reading import command

SETTINGS = IndexSettings(forests=24, seed=5)


def communities(n, m, size):
    """Directed and weighted, with dead ends. One edge in fifty leaves its community."""
    rng = np.random.default_rng(0)
    sources = rng.integers(n - 10, size=m)
    near = sources // size * size + rng.integers(size, size=m)
    targets = np.where(rng.random(m) < 0.02, rng.integers(n, size=m), near)
    return EdgeList(NodeIds(np.arange(n)), sources, targets, rng.random(m) + 0.1)


@pytest.fixture(scope="module")
def index():
    built = Index.build(communities(20_000, 600_000, 500), SETTINGS)
    assert built.graph.arcs > 2**19
    return built


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("dask"),
        silence_logs=50,
    ) as local:
        yield local.scheduler_address


def snapshot_files(data):
    (folder,) = (data / "graphs").rglob("*.zarr")
    files = {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }
    assert len(files) > 20
    return files


def kill_a_worker(client):
    client.wait_for_workers(2)
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def test_the_commands_write_what_they_write_alone(address, tmp_path):
    for name, flags in (("alone", ()), ("dask", ("--scheduler", address))):
        data = "--data", tmp_path / name
        stackppr("build", ROOT / "examples/les-miserables.csv", *data, "--graph", "g", *flags)
        stackppr(
            "top-k-all", "g", *data, "-o", tmp_path / f"{name}.csv", "--method", "fora", *flags
        )
    assert snapshot_files(tmp_path / "dask") == snapshot_files(tmp_path / "alone")
    assert (tmp_path / "dask.csv").read_text() == (tmp_path / "alone.csv").read_text()
    assert not list((tmp_path / "dask/staging").iterdir())


def test_a_build_is_the_same_bit_for_bit_though_a_worker_dies(address, index, tmp_path):
    install_graph(tmp_path / "alone", "g", index)
    with dask.connect(address) as client:
        before = set(client.nthreads())

        def progress(done, total):
            if done == 2:
                kill_a_worker(client)

        fill = partial(dask.build, client, index.edges(), SETTINGS, progress)
        install_graph(tmp_path / "dask", "g", fill)
        assert before - set(client.nthreads())
    assert snapshot_files(tmp_path / "dask") == snapshot_files(tmp_path / "alone")


@pytest.mark.parametrize("partitioned", [False, True])
def test_rankings_are_the_same_and_in_order_though_a_worker_dies(
    address, index, tmp_path, partitioned
):
    install_graph(tmp_path, "g", index)
    store = GraphStore(DataDirectory(tmp_path), "g")
    sources = np.random.default_rng(1).permutation(20_000)[:150].astype(np.uint32)
    request = Request(Options(0.3, "fora", relative_stderr=0.2), Trim(k=3), sources=4)
    with dask.connect(address) as client:
        parts = dask.rank(client, store, store.read(), request, sources, partitioned)
        first = next(parts)
        kill_a_worker(client)
        parts = [first, *parts]
    assert len(parts) > 2
    expected = Ranker(open_graph(tmp_path, "g")[0], request).rank(sources)
    for field in Rankings._fields[:5]:
        found = np.concatenate([getattr(part, field) for part in parts])
        assert np.array_equal(found, getattr(expected, field))


def test_workers_rank_on_a_projection(address, tmp_path):
    matrix = oracle.lopsided(30, directed=True, weighted=True, seed=1)
    edges = replace(oracle.edge_list(matrix, True), labels={"private": np.arange(25, 30)})
    install_graph(tmp_path, "g", Index.build(edges))
    steering = "--direction", "in", "--avoid-label", "private", "--tolerance", 1e-10
    output = "-o", tmp_path / "all.csv", "--k", 30, "--scheduler", address
    command("top-k-all", "g", "--data", tmp_path, *steering, *output)
    rows = pd.read_csv(tmp_path / "all.csv")
    found = scipy.sparse.coo_array((rows["score"], (rows["source"], rows["node"])), (25, 25))
    assert found.toarray() == pytest.approx(oracle.ppr_matrix(matrix[:25, :25].T, 0.15), abs=1e-8)


def test_without_dask_or_a_scheduler_the_message_says_so(monkeypatch):
    with pytest.raises(Unavailable, match="cannot reach"), dask.connect("nonsense://"):
        pass
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InvalidInput, match="'dask' extra"), dask.connect("nonsense://"):
        pass


def test_the_partition_finds_communities_and_saves_walks(index):
    rng = np.random.default_rng(2)
    sources = rng.permutation(np.concatenate([500 * c + np.arange(40) for c in range(4)]))
    starts = walk_starts(index.graph, sources, 0.15)
    assert np.allclose(starts.sum(axis=1), 1)
    assert shared_walks(starts) == pytest.approx(starts.toarray().max(axis=0).sum())

    def walks(group_of):
        return max(shared_walks(starts[group_of == group]) for group in range(4))

    group_of = partition(starts, 4)
    assert np.bincount(group_of).max() <= 45
    assert walks(group_of) < 0.6 * walks(rng.permutation(group_of))


def test_the_partition_takes_more_groups_than_sources_and_sources_with_no_walks():
    assert sorted(partition(scipy.sparse.csr_array((3, 9), dtype=np.float32), 5)) == [0, 1, 2]
