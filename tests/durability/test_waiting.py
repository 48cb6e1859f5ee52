"""Group commit, and that neither a slow query nor a stuck graph keeps anything else waiting."""

import gc
import threading
import time
import weakref
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from app.service import open_graph
from app.service.follower import Status
from app.service.memory import Busy
from app.service.versions import Versions
from app.service.writer import _Request
from indexer.cancel import Cancel
from indexer.errors import Cancelled, InvalidInput, TooLarge
from indexer.updates.changes import Changes
from storage.errors import KeyReused
from storage.logs.entries import Entry
from storage.logs.sqlite_log import SqliteLog
from storage.store import GraphStore
from tests.durability.model import Pause, edges_of, eventually, mixed, ring, service, write


def test_waiting_updates_share_a_commit_and_a_bad_one_fails_alone(data, model, monkeypatch):
    commits, click = [], Changes(add=[(0, 1)])
    with service(data, max_queue=8, on_repair=lambda *_: commits.append(1)) as running:
        graph, pause = running.graph("g"), Pause(monkeypatch, SqliteLog, "_append")
        first = graph.submit(click)
        assert pause.reached.wait(60)
        once, bad, retry, reused, huge, too_much, left, last = (
            graph.submit(click, "key"),
            graph.submit(Changes(insert=[(0, 99), (0, 1, -1)])),
            graph.submit(click, "key"),
            graph.submit(Changes(add=[(0, 2)]), "key"),
            graph.submit(Changes(add=[(1, 2, 1e150)])),
            graph.submit(Changes(add=[(1, 2, 1e150)])),  # bad only after the one before it
            graph.submit(Changes(delete_nodes=[0])),
            graph.submit(click),
        )
        with pytest.raises(Busy, match="queue of graph 'g'"):
            graph.submit(click)
        assert left.cancel() and running.waiting_updates() == 8
        pause.go.set()
        assert [each.result(60).version for each in (first, once, huge, last)] == [1, 2, 3, 4]
        assert retry.result() == once.result()._replace(replayed=True)
        errors = [type(each.exception()) for each in (bad, reused, too_much)]
        assert errors == [InvalidInput, KeyReused, InvalidInput]

        pause = Pause(monkeypatch, SqliteLog, "_append")
        commits.clear()
        graph.submit(click)
        assert pause.reached.wait(60)
        waiting = [graph.submit(click, f"key {number}") for number in range(8)]
        pause.go.set()
        assert [each.result(60).version for each in waiting] == list(range(6, 14))
        assert len(commits) == 2
    model.update(add=[(0, 1, 12), (1, 2, 1e150)])
    model.assert_is(open_graph(data, "g")[0])


def test_a_retry_may_list_its_labels_in_another_order(data, model):
    with service(data) as running:
        running.graph("g").update(Changes(label={"b": [50], "a": [51]}), "key")
    with service(data) as running:
        assert running.graph("g").update(Changes(label={"a": [51], "b": [50]}), "key").replayed


def test_readers_that_waited_go_before_the_next_edit_and_may_give_up():
    versions, impatient = Versions(), Cancel()
    with ThreadPoolExecutor() as pool:
        assert versions.exclude_readers(patience=0)
        stays, gives_up = pool.submit(versions.pin, Cancel()), pool.submit(versions.pin, impatient)
        eventually(lambda: len(versions._waiting) == 2)
        impatient.cancel()
        assert isinstance(gives_up.exception(60), Cancelled)
        versions.admit_readers()
        assert not versions.exclude_readers(patience=0)
        versions.unpin(stays.result(60))
    assert versions.exclude_readers(patience=0)


def test_clients_that_a_query_kept_waiting_get_a_second_commit_before_the_next(
    data, model, monkeypatch
):
    monkeypatch.setattr("app.service.follower.GRACE", 600)  # the writer waits for the query
    monkeypatch.setattr("app.service.versions.GRACE", 600)
    monkeypatch.setattr("app.service.writer.GRACE", 600)
    monkeypatch.setattr("app.service.writer._MOST_DELAY_STEPS", 10**4)
    click = Changes(add=[(0, 1)])
    with service(data) as running, ThreadPoolExecutor() as pool:
        graph = running.graph("g")
        with graph.reading():
            with graph.writer._queue_lock:  # so that they make one group
                first = [Future() for _ in range(8)]
                graph.writer._queue.extend(_Request(Entry(click), answer) for answer in first)
            graph.writer.request_sync()
            eventually(lambda: graph.versions.writing)
            next_query = pool.submit(graph.ask, lambda view, _: view.version)
            time.sleep(1)  # the longest that the next query will be deferred
        assert first[-1].result(60).version == 8
        second = [graph.submit(click) for _ in first]
        assert next_query.result(60) == second[-1].result(60).version == 16


class SlowQuery:
    """Runs until told to end, and checks all the while that its graph stays as it was."""

    def __init__(self):
        self.starts, self.end = 0, threading.Event()

    def __call__(self, view, cancel):
        self.index = weakref.ref(index := view.engine.index)
        edges = edges_of(index)
        self.starts += 1
        while not self.end.wait(0.002):
            cancel.check()
        assert edges_of(index) == edges and len(edges) == 12 + view.version
        return view.version


@pytest.fixture
def beside(data, model):
    """Graph `g`, and a call that starts a slow query on it."""
    queries = []

    def start(query, cancel=None):
        queries.append(query)
        answer = pool.submit(graph.ask, query, None, cancel or Cancel())
        eventually(lambda: query.starts)
        return answer

    with service(data) as running, ThreadPoolExecutor(8) as pool:
        yield (graph := running.graph("g")), start
        for query in queries:
            query.end.set()


def test_slow_queries_keep_their_versions_and_updates_go_on(beside, model):
    graph, start = beside
    queries = [SlowQuery() for _ in range(4)]
    answers = [start(query) for query in queries[:2]]
    write(graph, model, 6)
    answers.append(start(queries[2]))
    graph.checkpoint()
    write(graph, model, 1, 200)
    answers.append(start(queries[3]))
    assert model.assert_served_by(graph, mixed(graph, model)) == 10
    for query in queries:
        query.end.set()
    assert [answer.result(60) for answer in answers] == [0, 0, 6, 7]
    assert [query.starts for query in queries] == [1] * 4


def test_the_writer_takes_up_a_copy_that_its_readers_have_left(beside, model):
    graph, start = beside
    indexes = []
    for first in (100, 200, 300):
        answer = start(query := SlowQuery())
        indexes.append(query.index())
        write(graph, model, 2, first)
        query.end.set()
        answer.result(60)
        model.assert_served_by(graph)
    assert indexes[0] is indexes[2] is not indexes[1]


@pytest.mark.parametrize("deleted", [False, True])
def test_a_copy_is_freed_after_its_last_reader(beside, model, monkeypatch, deleted):
    monkeypatch.setattr("app.service.versions._KEEP_UNUSED", 0)
    graph, start = beside
    answer = start(query := SlowQuery())
    write(graph, model, 1)
    indexes = [query.index, weakref.ref(graph.current.index)] if deleted else [query.index]
    gc.disable()  # a server collects only when it has grown
    try:
        if deleted:
            graph.store.delete()
            graph.follow()
            eventually(lambda: graph.status is Status.CLOSED)
        query.end.set()
        assert answer.result(60) == 0
        eventually(lambda: not any(index() for index in indexes), 10)
    finally:
        gc.enable()


def test_with_no_memory_for_a_copy_updates_wait_and_queries_go_on(beside, model, monkeypatch):
    def no_room(*_, **__):
        refused.set()
        raise TooLarge("no room")

    graph, start = beside
    refused = threading.Event()
    monkeypatch.setattr(GraphStore, "load_bytes", no_room)
    answer = start(query := SlowQuery())
    update = graph.submit(Changes(insert=[(0, 100)]))
    assert refused.wait(60)
    assert model.assert_served_by(graph) == 0 and not update.done()
    query.end.set()
    assert (update.result(60).version, answer.result(60)) == (1, 0)


@pytest.mark.parametrize("stuck_in", ["_append", "fence"])
def test_a_stuck_graph_delays_no_other(data, model, monkeypatch, stuck_in):
    ring().install(data, "stuck")
    with service(data, checkpoint_updates=2) as running, ThreadPoolExecutor() as pool:
        pause = Pause(monkeypatch, SqliteLog, stuck_in)
        held = [pool.submit(running.delete, "stuck")] if stuck_in == "fence" else []
        assert not held or pause.reached.wait(60)
        held += [running.graph("stuck").submit(Changes(add=[(0, 1)])) for _ in range(100)]
        assert pause.reached.wait(60)
        held.append(pool.submit(running.create, "stuck", ring(4).edge_list()))
        assert model.assert_served_by(running.graph("g"), write(running.graph("g"), model, 2)) == 2
        eventually(lambda: GraphStore(running.directory, "g").manifest().version == 2)
        ring(3).assert_served_by(running.create("new", ring(3).edge_list()))
        running.delete("new")
        assert len(running.infos()) == 2 and not any(each.done() for each in held)
        pause.go.set()
        assert held[-1].result(60).info().nodes == 4


def test_a_build_that_is_cancelled_changes_nothing(data, model):
    (cancel := Cancel()).cancel("the client left")
    with service(data) as running:
        with pytest.raises(Cancelled):
            running.create("g", ring(3).edge_list(), cancel=cancel)
        assert model.assert_served_by(running.graph("g")) == 0
    assert not list((data / "staging").iterdir())
