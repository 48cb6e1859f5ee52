"""Group commit, and that neither a slow query nor a stuck graph keeps anything else waiting."""

import gc
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.service import open_graph, serving
from app.service.graph import LiveGraph
from app.service.memory import Busy
from app.service.rwlock import Crowded, ReadersWriterLock
from indexer.cancel import Cancel
from indexer.errors import Cancelled, InvalidInput, TooLarge
from indexer.updates.changes import Changes
from storage.errors import KeyReused
from storage.logs.sqlite_log import SqliteLog
from storage.store import GraphStore
from tests.durability.model import Pause, eventually, mixed, ring, service, write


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
        assert errors == [InvalidInput, KeyReused, InvalidInput] and len(commits) == 2
    model.update(add=[(0, 1, 3), (1, 2, 1e150)])
    model.assert_is(open_graph(data, "g")[0])


def test_a_retry_may_list_its_labels_in_another_order(data, model):
    with service(data) as running:
        running.graph("g").update(Changes(label={"b": [50], "a": [51]}), "key")
    with service(data) as running:
        assert running.graph("g").update(Changes(label={"a": [51], "b": [50]}), "key").replayed


def test_readers_that_waited_go_before_the_next_writer_and_may_give_up():
    lock, leave, impatient = ReadersWriterLock(), threading.Event(), Cancel()

    def read(cancel):
        with lock.reading(cancel):
            return leave.wait(60)

    with ThreadPoolExecutor() as pool:
        with lock.writing():
            stays, gives_up = pool.submit(read, Cancel()), pool.submit(read, impatient)
            eventually(lambda: len(lock._waiting) == 2)
            impatient.cancel()
            assert isinstance(gives_up.exception(60), Cancelled)
        with pytest.raises(Crowded), lock.writing(patience=0):
            pass
        leave.set()
        assert stays.result(60)
    with lock.writing(patience=0):
        assert lock.longest_visit() == 0


class SlowQuery:
    """Runs until told to end, and notes the graph that each of its attempts sees at both ends."""

    def __init__(self, heeds_cancel=True):
        self.attempts, self.end, self._heeds_cancel = [], threading.Event(), heeds_cancel

    def __call__(self, view, cancel):
        graph = view.engine.index.graph
        self.attempts.append((view.version, graph.edges))
        while not self.end.wait(0.002):
            if self._heeds_cancel and cancel.flag[0]:
                cancel.check()
        assert self.attempts[-1] == (view.version, graph.edges) == (view.version, 12 + view.version)
        return view.version


@pytest.fixture
def beside(data, model, monkeypatch):
    """Graph `g`, and a call that starts a slow query on it."""
    monkeypatch.setattr(serving, "_WORTH_KEEPING", 600)
    queries = []

    def start(query, cancel=None):
        queries.append(query)
        answer = pool.submit(graph.ask, query, None, cancel or Cancel())
        eventually(lambda: query.attempts)
        return answer

    with service(data) as running, ThreadPoolExecutor() as pool:
        yield (graph := running.graph("g")), start
        for query in queries:
            query.end.set()


def test_slow_queries_start_again_on_a_copy_and_updates_go_on(beside, model):
    graph, start = beside
    queries = [SlowQuery() for _ in range(3)]
    answers = [start(query) for query in queries]
    write(graph, model, 1)
    eventually(lambda: all(len(query.attempts) == 2 for query in queries))
    write(graph, model, 5, 200)
    late = start(later := SlowQuery())
    assert model.assert_served_by(graph, write(graph, model, 1, 300)) == 7
    eventually(lambda: len(later.attempts) == 2)
    for query in (*queries, later):
        query.end.set()
    assert [answer.result(60) for answer in (*answers, late)] == [1, 1, 1, 7]
    assert not graph.spares.expire(at_once=True)


def test_a_deleted_graph_leaves_no_index_behind(beside, model):
    graph, start = beside
    answer = start(query := SlowQuery())
    write(graph, model, 1)
    eventually(lambda: len(query.attempts) == 2)
    indexes = [weakref.ref(s.state.index) for s in (graph.serving, graph.spares._spares[0].serving)]
    gc.disable()  # a server collects only when it has grown
    try:
        graph.store.delete()
        graph.follow()
        eventually(lambda: graph.closed)
        query.end.set()
        assert answer.result(60) == 1
        eventually(lambda: not any(index() for index in indexes), 10)
    finally:
        gc.enable()


def test_a_query_that_was_moved_can_still_be_cancelled(beside, model):
    graph, start = beside
    answer = start(query := SlowQuery(), cancel := Cancel())
    write(graph, model, 1)
    eventually(lambda: len(query.attempts) == 2)
    cancel.cancel("the client left")
    with pytest.raises(Cancelled, match="the client left"):
        answer.result(60)


def test_a_query_that_does_not_stop_is_left_with_the_old_index(beside, model):
    graph, start = beside
    answer = start(query := SlowQuery(heeds_cancel=False))
    assert model.assert_served_by(graph, write(graph, model, 3)) == 3
    assert query.attempts == [(0, 12)]
    query.end.set()
    assert answer.result(60) == 3


def test_a_query_that_has_run_for_long_keeps_its_work(beside, model, monkeypatch):
    graph, start = beside
    monkeypatch.setattr(serving, "_WORTH_KEEPING", 0)
    monkeypatch.setattr(serving, "_QUICK_LOAD", 600)
    answer = start(query := SlowQuery())
    assert model.assert_served_by(graph, mixed(graph, model)) == 3
    query.end.set()
    assert (answer.result(60), len(query.attempts)) == (0, 1)


def test_with_no_memory_for_a_copy_updates_wait_and_queries_go_on(beside, model, monkeypatch):
    def no_room(*_, **__):
        raise TooLarge("no room")

    graph, start = beside
    monkeypatch.setattr(LiveGraph, "open", no_room)
    answer = start(query := SlowQuery(heeds_cancel=False))
    update = graph.submit(Changes(insert=[(0, 100)]))
    eventually(lambda: graph.serving.staying)
    time.sleep(0.2)
    assert model.assert_served_by(graph) == 0 and not update.done()
    query.end.set()
    assert update.result(60).version == 1 and answer.result(60) in (0, 1)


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
