"""Workers as services in this process, and many graphs. test_kills.py has workers as processes."""

import copy
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from app.service import open_graph
from app.service.follower import Follower
from app.service.maintenance import Maintenance
from indexer.updates.changes import Changes
from storage.errors import Conflict, UnknownGraph
from storage.logs import notifications, sqlite_log
from tests.durability.model import eventually, finished, mixed, ring, service, workers, write


@pytest.fixture(params=["sqlite", "one slot", "redis"])
def pair(request, data, model, monkeypatch):
    """With nothing in the background, only a query's own check can keep it up to date."""
    monkeypatch.setattr(Maintenance, "repeat", lambda *_: None)
    if request.param == "one slot":
        monkeypatch.setattr(notifications, "_SLOTS", 1)
    url = request.getfixturevalue("redis").url if request.param == "redis" else None
    with workers(data, redis_url=url) as running:
        yield running


def test_a_worker_sees_all_that_another_has_acknowledged(data, model, pair):
    one, two = pair
    assert mixed(one.graph("g"), model) == model.assert_served_by(two.graph("g"))
    job = two.rebuild("g", {"forests": 3})
    assert finished(one, job).state == "done" and one.graph("g").info().forests == 3
    for first in (100, 200, 300):  # until the log has lost what the other needs
        version = write(two.graph("g"), model, 2, first)
        two.graph("g").checkpoint()
    assert model.assert_served_by(one.graph("g")) == version

    one.create("new", ring(3).edge_list())
    assert two.names() == ["g", "new"] and ring(3).assert_served_by(two.graph("new")) == 0
    one.create("g", ring(5).edge_list())
    assert ring(5).assert_served_by(two.graph("g")) == version + 1
    one.delete("g")
    with pytest.raises(UnknownGraph):
        two.graph("g").info()
    one.create("g", ring(4).edge_list())
    assert ring(4).assert_served_by(two.graph("g")) == version + 2
    with pytest.raises(Conflict):
        service(data).open()


def test_a_slow_query_keeps_its_version_while_another_worker_writes(model, pair):
    one, two = (worker.graph("g") for worker in pair)
    with ThreadPoolExecutor(1) as pool, ExitStack() as pins:
        pinned = []
        for change in (mixed, lambda *both: write(*both, 2), lambda *both: write(*both, 1, 200)):
            pinned.append((pins.enter_context(two.reading()), copy.deepcopy(model)))
            version = change(one, model)
            assert pool.submit(model.assert_served_by, two).result(60) == version
            one.checkpoint()  # so that the next copy starts from a later snapshot
        for view, then in pinned:
            then.assert_is(view.engine.index)
        assert [view.version for view, _ in pinned] == [0, 3, 5]


def test_clicks_through_two_workers_all_count_once(data, model, pair):
    pair[0].create("other", ring().edge_list())

    def click(number):
        ours, theirs = pair[number % 2], pair[1 - number % 2]
        name = "g" if number % 4 < 2 else "other"
        version = ours.graph(name).update(Changes(add=[(0, 1)]), f"{number // 4}").version
        assert theirs.graph(name).info().version >= version

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(click, range(240)))
    model.update(add=[(0, 1, 60)])
    for name in ("g", "other"):
        model.assert_is(open_graph(data, name)[0])


def test_an_update_whose_worker_died_before_telling_is_not_overwritten(data, model, monkeypatch):
    with workers(data) as (one, two):
        with monkeypatch.context() as patch:
            patch.setattr(Follower, "announce", lambda _: None)
            write(one.graph("g"), model, 1)
        assert model.assert_served_by(one.graph("g"), write(two.graph("g"), model, 1, 200)) == 2


def test_workers_go_over_to_a_new_snapshot_unasked(data, model):
    with workers(data, checkpoint_updates=3) as pair:
        mixed(pair[0].graph("g"), model)
        for worker in pair:
            eventually(lambda w=worker: w.graph("g").current.origin.version == 3)
            model.assert_served_by(worker.graph("g"))
        assert sum(worker.stats().graphs["g"].checkpoints for worker in pair) == 1


@pytest.mark.parametrize("shared", [False, True])
def test_graphs_hold_no_thread_descriptor_or_connection(data, model, redis, shared, monkeypatch):
    monkeypatch.setattr("app.service.service.PRELOADED", 3)
    monkeypatch.setattr("app.service.service._COMMITTERS", 4)
    monkeypatch.setattr(sqlite_log, "_MOST_OPEN", 4)
    names = [f"tenant-{number}" for number in range(60)]
    for name in names:
        shutil.copytree(data / "graphs/g", data / "graphs" / name)
    threads, descriptors = threading.active_count(), psutil.Process().num_fds()
    with service(data, redis_url=redis.url if shared else None) as running:
        assert len(running.infos()) == 61 and len(running.stats().graphs) == 3
        for name in names:
            assert running.graph(name).update(Changes(add=[(0, 1)])).version == 1
        assert [info.version for info in running.infos()] == [0] + [1] * 60
        assert threading.active_count() - threads < 20
        assert psutil.Process().num_fds() - descriptors < 30


def test_damage_is_listed_unasked_in_graphs_that_are_not_loaded(data, model, monkeypatch):
    monkeypatch.setattr("app.service.service.PRELOADED", 1)
    monkeypatch.setattr("app.service.service._INSPECTING", 1)
    for name in ("a-sound", "b-array", "c-log", "newest"):
        ring().install(data, name)
    next(data.glob("graphs/b-array/snapshot-*/out_neighbour/c.0")).write_bytes(b"cut")
    next(data.glob("graphs/c-log/log-*.sqlite")).unlink()
    with service(data) as running:
        eventually(lambda: list(running.failures()) == ["b-array", "c-log"])
        assert "out_neighbour" in str(running.failures()["b-array"])
        assert list(running.stats().graphs) == ["newest"]
        sizes = [file.stat().st_size for file in data.glob("graphs/a-sound/**/*") if file.is_file()]
        assert running.infos()[0].disk_bytes == sum(sizes)


def test_an_idle_graph_gives_way_when_memory_is_short_and_comes_back(data, model, monkeypatch):
    with service(data) as running:
        mixed(running.graph("g"), model)
        running.release_caches()
        assert list(running.stats().graphs) == ["g"]
        monkeypatch.setattr("app.service.graph._IDLE", 0)
        running.release_caches()
        assert (running.stats().graphs, running.names()) == ({}, ["g"])
        assert model.assert_served_by(running.graph("g")) == 3
