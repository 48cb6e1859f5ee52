"""When checkpoints are written, what they cost, and how updates keep within the memory budget."""

import copy
import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from app.service import install_graph, memory, open_graph, snapshots
from app.service.accounts import MemoryAccount
from indexer.errors import TooLarge
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import IndexSettings
from indexer.updates.changes import Changes
from storage.snapshots.snapshot import Draft
from storage.state import GraphState
from tests.durability.model import Pause, eventually, service, write

MIB = 2**20


def churn(graph, round):
    nodes = list(range(1000 + 50 * round, 1050 + 50 * round))
    graph.update(Changes(insert=[(node, node % 12) for node in nodes]))
    return graph.update(Changes(delete_nodes=nodes)).version


def test_checkpoints_are_due_by_cost_and_repeat_none_of_the_writers_work(data, model, monkeypatch):
    """A checkpoint that had to replay the log could be outrun by a writer, and fall behind."""
    with service(data) as running:
        graph = running.graph("g")
        monkeypatch.setattr(snapshots, "_LEAST_WORK", 600)
        churn(graph, 0)
        assert graph.snapshots.seconds_until_checkpoint() > 200

        replayed, batches = [], GraphState.batches

        def counted(state, entries):
            for group in batches(state, entries):
                replayed.append(group)
                yield group

        monkeypatch.setattr(GraphState, "batches", counted)
        monkeypatch.setattr(graph, "remap", lambda *_, **__: None)  # mapping one does replay
        monkeypatch.setattr(snapshots, "_LEAST_WORK", 0.01)
        rounds = iter(range(1, 10**6))
        eventually(lambda: churn(graph, next(rounds)) and graph.snapshots.checkpoints >= 3)
        assert replayed == [] and graph.manifest.version > 2
    model.assert_is(open_graph(data, "g")[0])


def test_the_end_of_a_burst_of_updates_brings_a_checkpoint_forward(data, model, monkeypatch):
    monkeypatch.setattr(snapshots, "_LEAST_WORK", 600)
    with service(data) as running:
        graph = running.graph("g")
        write(graph, model, 1)
        graph.backlog.seconds = 200
        write(graph, model, 1, 200)
        eventually(lambda: graph.current.origin.version == 2)
        model.assert_served_by(graph)


def test_an_idle_graph_gets_its_forests_and_walks_stored_again(data, model):
    with service(data, checkpoint_updates=1, checkpoint_seconds=0.2) as running:
        write(running.graph("g"), model, 1)
        eventually(lambda: running.graph("g").snapshots.checkpoints == 2)
        assert running.graph("g").snapshots.seconds_until_checkpoint() is None
    (folder,) = data.glob("graphs/g/snapshot-1-*")
    assert {"forest_next", "walk_ends"} <= {path.name for path in folder.iterdir()}


def test_a_checkpoint_leaves_the_caches_in_memory(data, model):
    with service(data) as running:
        graph = running.graph("g")
        with graph.reading() as view:
            view.engine.index.forests.get(0.01)
        write(graph, model, 1)
        graph.checkpoint()
        graph.remap()
        with graph.reading() as later:
            assert later.engine is not view.engine
            assert later.engine.index.forests.is_warm(0.01)
            assert later.engine.index.walks.has_table


@pytest.fixture
def leave_room(monkeypatch):
    """A call that limits this process to so many bytes more than it now uses."""
    monkeypatch.setattr(memory, "_budget", memory._Budget())
    monkeypatch.setattr(memory, "_GRACE", 0.05)

    def anonymous():
        memory._LIBC.malloc_trim(0)
        usage = psutil.Process().memory_info()
        return usage.rss - usage.shared

    def limit(size):
        gc.collect()
        before = anonymous()
        memory.limit(MemoryAccount(size, "the test", lambda _: max(anonymous() - before, 0)))

    if not hasattr(memory._LIBC, "malloc_trim"):
        pytest.skip("needs glibc to measure memory")
    return limit


def test_with_no_room_for_a_frozen_copy_a_checkpoint_pins_a_version(
    data, model, leave_room, monkeypatch
):
    monkeypatch.setattr(GraphState, "frozen_bytes", 2**40)
    with service(data) as running, ThreadPoolExecutor(1) as pool:
        graph, pause = running.graph("g"), Pause(monkeypatch, Draft, "put")
        write(graph, model, 2)
        saved = copy.deepcopy(model)
        leave_room(64 * MIB)
        saving = pool.submit(graph.checkpoint)
        assert pause.reached.wait(60)
        assert model.assert_served_by(graph, write(graph, model, 2, 200)) == 4
        with graph.store.locks.write():  # as a writer does, which may be waiting for that pin
            pause.go.set()
            eventually(lambda: not graph.versions.pinned, 10)
        saving.result(60)
        saved.assert_is(graph.store.load(graph.manifest).index)


def install_random(data, nodes, edges):
    ends = np.random.default_rng(0).integers(nodes, size=(2, edges), dtype=np.uint32)
    listed = EdgeList(NodeIds(np.arange(nodes)), *ends, None, True)
    install_graph(data, "big", lambda draft: draft.build(listed, IndexSettings(forests=1)))


@pytest.mark.parametrize(
    "nodes,edges,changes",
    [
        (300_000, 10, Changes(label={f"label {number}": [number] for number in range(1024)})),
        (1000, 900_000, Changes(insert=[(0, 1, 2.5)])),
    ],
    ids=["many labels", "first weight"],
)
def test_a_small_update_that_needs_too_much_memory_is_refused_before_it_is_logged(
    data, model, leave_room, nodes, edges, changes
):
    install_random(data, nodes, edges)
    with service(data) as running:
        big = running.graph("big")
        big.update(Changes(delete=[(0, 1)]))
        leave_room(12 * MIB)
        with big.writer_lock:  # so that they are planned as one group
            futures = [big.submit(each) for each in (Changes(), changes, Changes())]
        with pytest.raises(TooLarge, match="this update needs about"):
            futures[1].result(60)
        assert [futures[0].result(60).version, futures[2].result(60).version] == [2, 3]
        assert model.assert_served_by(running.graph("g"), write(running.graph("g"), model, 1)) == 1
    index, version = open_graph(data, "big")
    assert (version, index.graph.weighted, index.labels.counts()) == (3, False, {})


def test_a_graph_that_grows_under_a_limit_is_saved_and_leaves_room_for_others(
    data, model, leave_room, monkeypatch
):
    install_random(data, 3000, 250_000)
    monkeypatch.setattr(snapshots, "_LEAST_WORK", 600)  # so only a lack of memory calls for one
    rng = np.random.default_rng(1)
    with service(data) as running:
        big, small = running.graph("big"), running.graph("g")
        write(small, model, 1)
        leave_room(16 * MIB)
        for version in range(1, 200):
            edges = rng.integers(3000, size=(4000, 2)).tolist()
            assert big.update(Changes(insert=edges)).version == version
            model.assert_served_by(small, write(small, model, 1, 100 + version))
            if big.snapshots.checkpoints:
                break
        assert big.snapshots.checkpoints and not running.failures()
        assert big.current.origin.version > 0
        edge_count = big.info().edges
    assert open_graph(data, "big")[0].graph.edges == edge_count
