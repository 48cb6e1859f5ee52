import copy
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.service import open_graph
from app.service.jobs import UnknownJob
from indexer.cancel import Cancel
from indexer.errors import Cancelled, DamagedData, InvalidInput
from indexer.index import Index
from indexer.projections.projection import Projection
from indexer.updates.changes import Changes
from indexer.verification import check_against_fresh_build
from storage.errors import Conflict, KeyReused, UnknownGraph
from storage.logs import receipts
from storage.snapshots.snapshot import Draft
from storage.store import GraphStore
from tests.durability.model import Pause, eventually, finished, in_log, mixed, ring, service, write


def test_a_bad_request_changes_nothing(data, model):
    with service(data) as running:
        for bad in ([0, 1, -1], [0, "text"], [0]):
            with pytest.raises(InvalidInput):
                running.graph("g").update(Changes([(0, 1)], [[5, 99], bad]), "key")
        assert model.assert_served_by(running.graph("g")) == 0
        assert running.graph("g").update(Changes([(2**70, "\ud800")]), "key").counts.absent == 1
    assert open_graph(data, "g")[1] == 1


def test_a_retry_applies_once_across_restarts_checkpoints_and_rebuilds(data, model):
    def retry(graph):
        assert graph.update(Changes(insert=[(0, 5)]), "key") == (1, first.counts, True)
        with pytest.raises(KeyReused, match="version 1"):
            graph.update(Changes(insert=[(0, 6)]), "key")
        assert model.assert_served_by(graph) == 2

    with service(data) as running:
        first = running.graph("g").update(Changes(insert=[(0, 5)]), "key")
        running.graph("g").update(Changes([(0, 5)]))
        retry(running.graph("g"))
    with service(data) as running:
        retry(running.graph("g"))
        running.graph("g").checkpoint()
    assert in_log(data, "SELECT * FROM updates") == []
    with service(data) as running:
        retry(running.graph("g"))
        finished(running, running.rebuild("g", {"seed": 1}))
        retry(running.graph("g"))


def test_only_the_latest_keys_are_kept(data, model, monkeypatch):
    monkeypatch.setattr(receipts, "KEPT", 2)
    with service(data) as running:
        versions = [running.graph("g").update(Changes(), key).version for key in "abcba"]
    assert versions == [1, 2, 3, 2, 4]


def test_min_version_waits_for_its_update_or_says_where_the_graph_is(data, model):
    with service(data, version_wait=0.05) as running, pytest.raises(Cancelled, match="version 0"):
        model.assert_served_by(running.graph("g"), 1)
    with service(data) as running, ThreadPoolExecutor() as pool:
        waiting = pool.submit(model.assert_served_by, running.graph("g"), 3)
        write(running.graph("g"), model, 3)
        assert waiting.result() == 3


def test_a_name_never_repeats_a_version(data, model):
    identities = set()

    def note(graph, expected):
        with graph.reading(expected) as view:
            assert view.version == expected and view.identity not in identities
            identities.add(view.identity)

    with service(data) as running:
        note(running.graph("g"), write(running.graph("g"), model, 3))
        note(running.create("g", ring(5).edge_list()), 4)
        old = running.graph("g")
        running.delete("g")
        assert running.names() == [] and not list(data.rglob("*.zarr"))
    with service(data) as running:
        note(running.create("g", ring(4).edge_list()), 5)
        with pytest.raises(UnknownGraph):
            old.update(Changes(insert=[(0, 2)]))
        finished(running, running.rebuild("g", {"forests": 2}))
        note(running.graph("g"), 5)
    assert ring(3).install(data).version == 6


@pytest.mark.parametrize(
    "limit", [{"checkpoint_updates": 3}, {"checkpoint_edges": 3}, {"checkpoint_seconds": 0}]
)
def test_checkpoints_come_unasked_and_trim_the_log(data, model, limit):
    with service(data, **limit) as running:
        write(running.graph("g"), model, 3)
        eventually(lambda: running.graph("g").info().snapshot_version == 3)
    assert in_log(data, "SELECT * FROM updates") == []
    assert len(list(data.rglob("*.zarr"))) == 1
    model.assert_is(open_graph(data, "g")[0])


def test_queries_and_updates_go_on_during_a_checkpoint(data, model, monkeypatch):
    with service(data) as running, ThreadPoolExecutor() as pool:
        graph, pause = running.graph("g"), Pause(monkeypatch, Draft, "put")
        mixed(graph, model)
        graph.update(Changes(insert=[(1, 1, 2)]), "key")
        model.update(insert=[(1, 1, 2)])
        saved = copy.deepcopy(model)
        saving = pool.submit(graph.checkpoint)
        assert pause.reached.wait(60)
        # Each part of what is being saved changes meanwhile.
        later = {"delete_nodes": [4], "add": [(0, 1), (1, 1), (0, 90)], "label": {"even": [6]}}
        model.update(**later)
        assert model.assert_served_by(graph, graph.update(Changes(**later), "later").version) == 5
        pause.go.set()
        saving.result()
        state = graph.store.load(graph.store.manifest())
        saved.assert_is(state.index)
        check_against_fresh_build(state.index)
        assert (state.version, len(state.receipts)) == (4, 1)
    assert in_log(data, "SELECT version FROM updates") == [(5,)]
    model.assert_is(open_graph(data, "g")[0])


@pytest.mark.parametrize(
    "harm,message",
    [
        ("DELETE FROM updates WHERE version = 2", "lacks update 2"),
        ("UPDATE updates SET entry = replace(entry, '101', '102')", "update 2 .* is damaged"),
    ],
)
def test_a_damaged_log_is_never_skipped(data, model, harm, message):
    with service(data) as running:
        write(running.graph("g"), model, 3)
    in_log(data, harm)
    with service(data) as running, pytest.raises(DamagedData, match=message):
        running.graph("g").info()


def test_a_rebuild_loses_no_update(data, model, monkeypatch):
    with service(data, checkpoint_updates=1) as running:
        graph, pause = running.graph("g"), Pause(monkeypatch, GraphStore, "commit_snapshot")
        job = running.rebuild("g", {"forests": 7, "meta_alpha": 0.3})
        assert pause.reached.wait(60)
        assert (job.state, running.job(job.id).progress) == ("running", 0.9)
        assert model.assert_served_by(graph, write(graph, model, 5)) == 5
        with pytest.raises(Conflict, match="already under way"):
            running.rebuild("g")
        pause.go.set()
        assert finished(running, job).state == "done"
        assert (graph.info().forests, model.assert_served_by(graph)) == (7, 5)
    with service(data) as running:
        assert (running.job(job.id).version, running.graph("g").info().meta_alpha) == (5, 0.3)
        model.assert_served_by(running.graph("g"))
        with pytest.raises(UnknownJob):
            running.job("../graphs/g/current")


def test_a_rebuild_that_fails_leaves_the_old_index(data, model, monkeypatch):
    with service(data) as running:
        with pytest.raises(InvalidInput, match="forests"):
            running.rebuild("g", {"forests": 0})
        pause = Pause(monkeypatch, Draft, "build")
        job = running.rebuild("g", {"forests": 7})
        assert pause.reached.wait(60)
        graph = running.create("g", ring(3).edge_list())
        pause.go.set()
        assert "replaced meanwhile" in finished(running, job).error
        assert (ring(3).assert_served_by(graph), graph.info().forests) == (1, 16)


def test_an_update_that_stops_halfway_is_never_served_and_never_lost(data, model, monkeypatch):
    def run_out(index, update):
        monkeypatch.undo()
        index.graph.resize(index.graph.n + 1, index.graph.nodes + 1)
        raise MemoryError

    with service(data) as running:
        graph = running.graph("g")
        monkeypatch.setattr(Index, "apply", run_out)
        assert write(graph, model, 1) == 1  # it is in the log, so it has succeeded
        assert model.assert_served_by(graph) == 1


def test_walks_are_refilled_in_the_background(data, model):
    with service(data) as running:
        write(running.graph("g"), model, 2)

        def has_own_walks():
            with running.graph("g").reading() as view:
                index = view.engine.index
                return len(index.walks.exact_table(0.15).ends) == index.graph.arcs

        eventually(has_own_walks)
        stats = running.stats().graphs["g"]
    assert (stats.version, stats.log_pending, stats.log_lag) == (2, 2, 0)


def test_only_queries_on_new_projections_queue(data, model):
    usual, new, newer = (Projection(other_factor=factor) for factor in (2.0, 3.0, 4.0))
    impatient = Cancel()
    impatient.cancel()
    with service(data) as running:
        graph = running.graph("g")
        graph.ask(lambda view, _: view.engine.projected(usual))
        with graph.queue_for(new, None, impatient):
            with pytest.raises(Cancelled), graph.queue_for(newer, None, impatient):
                pass
            with graph.queue_for(usual, None, impatient):
                assert graph.update(Changes(insert=[(0, 2)])).version == 1
