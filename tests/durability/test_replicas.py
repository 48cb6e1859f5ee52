"""Replicas as services in this process, on a real Redis. test_kills.py has them as servers."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pytest

from app.cli.maintenance import backup, restore
from app.service import open_graph
from indexer.errors import DamagedData
from indexer.updates.changes import Changes
from queries.engine import Engine
from storage.directory import DataDirectory
from storage.errors import Conflict, KeyReused, Unavailable, UnknownGraph
from storage.logs.log import Entry
from storage.result_cache import ResultCache
from storage.store import GraphStore
from tests.durability.model import (
    DAY,
    Pause,
    edges_of,
    eventually,
    finished,
    leave_log_in_redis,
    mixed,
    ring,
    service,
    typed_events,
    write,
)
from tests.redis_server import DURABLE, RedisServer


@pytest.fixture
def pair(data, model, redis):
    with service(data, redis_url=redis.url) as one, service(data, redis_url=redis.url) as two:
        yield one, two


def stream(redis):
    (key,) = redis.client.keys("stackppr:*:log")
    return key


def writable(graph):
    with suppress(Unavailable):
        return graph.sync()


def test_writes_through_both_replicas_get_one_order(pair, model):
    def send(number, side):
        changes = [(number % 12, (number + 1) % 12)], [(number % 7, number % 15, 1 + number % 3)]
        return pair[side].graph("g").update(Changes(*changes), f"key {number}").version, changes

    # Each request goes to both replicas at once, as a hasty retry would.
    with ThreadPoolExecutor(6) as pool:
        log = dict(pool.map(send, np.repeat(range(60), 2).tolist(), [0, 1] * 60))
    assert sorted(log) == list(range(1, 61))
    for version in sorted(log):
        model.update(*log[version])
    forests = []
    for replica in pair:
        assert model.assert_served_by(replica.graph("g"), 60) == 60
        with replica.graph("g").reading() as view:
            stored = [forest.next.copy() for forest in view.engine.index.forests.stored()]
            forests.append((view.identity, stored))
        with pytest.raises(KeyReused):
            replica.graph("g").update(Changes(), "key 3")
    np.testing.assert_equal(*forests)


def test_an_event_without_a_time_has_the_same_weight_on_every_replica_and_after_a_restart(
    data, redis
):
    model = ring(half_life=DAY)
    model.install(data)
    with service(data, redis_url=redis.url) as one, service(data, redis_url=redis.url) as two:
        assert model.assert_served_by(two.graph("g"), typed_events(one.graph("g"), model)) == 3
        before = time.time()
        two.graph("g").update(Changes(add=[(0, 1, 1, "likes")]))
        one.graph("g").update(Changes(add=[(0, 1, 1, "likes")]))
        seen = []
        for replica in (one, two):
            with replica.graph("g").reading(5) as view:
                seen.append((edges_of(view.engine.index), view.engine.index.recency))
    index, _ = open_graph(data, "g")
    assert seen == [(edges_of(index), index.recency)] * 2 and index.recency.latest >= before - 0.01


def test_an_append_that_is_sent_twice_lands_once_and_a_loser_gets_its_turn(data, model, redis):
    leave_log_in_redis(data, redis, model, 1)
    store = GraphStore(DataDirectory(data, redis.url), "g")
    quick, slow = store.log(store.manifest()), store.log(store.manifest())
    a, b, c, d = (Entry(Changes(add=[(0, node)])) for node in range(4))
    assert [quick.append(1, [a, b]), quick.append(1, [a, b])] == [True, True]
    assert not slow.append(1, [c], patience=60)
    assert not quick.append(3, [d])
    assert slow.append(3, [c]) and quick.append(4, [d])
    assert [entry.digest for entry in quick.entries(1)] == [entry.digest for entry in (a, b, c, d)]


def test_labels_deletions_and_additions_reach_every_replica_and_a_backup(
    tmp_path, data, model, pair
):
    one, two = (replica.graph("g") for replica in pair)
    model.assert_served_by(two, mixed(one, model))
    two.checkpoint()
    model.assert_served_by(one, mixed(two, model))
    assert one.info().labels == {"even": 1, "new": 1}
    backup(tmp_path / "backup", data)
    restore(tmp_path / "backup", tmp_path / "restored")
    model.assert_is(open_graph(tmp_path / "restored", "g")[0])

    # A rebuild closes the holes, so the same settings give other numbers.
    assert finished(pair[0], pair[0].rebuild("g")).state == "done"
    eventually(lambda: not len(two.current.index.ids.holes))
    with one.reading() as ours, two.reading() as theirs:
        assert ours.identity == theirs.identity
    model.assert_served_by(one, write(two, model, 1))


def test_a_replica_left_behind_by_trimming_catches_up(data, model, redis, pair):
    ahead, behind = (replica.graph("g") for replica in pair)
    with behind.writer_lock:  # as if its process were stopped
        for first in (100, 200, 300):
            write(ahead, model, 4, first)
            ahead.checkpoint()
        version = write(ahead, model, 1, 400)
    assert redis.client.xlen(stream(redis)) == 5
    assert model.assert_served_by(behind, version) == 13
    with service(data, redis_url=redis.url) as new:
        assert model.assert_served_by(new.graph("g")) == 13


def test_a_replica_catches_up_with_many_updates_between_two_queries(model, pair):
    ahead, behind = (replica.graph("g") for replica in pair)
    seen = set()
    with behind.writer_lock:
        version = write(ahead, model, 60)
    while version not in seen:
        with behind.reading() as view:
            seen.add(view.version)
            time.sleep(0.05)
    assert len(seen) < 40


def test_nothing_is_trimmed_under_a_replica_that_is_loading(data, model, redis, monkeypatch):
    with service(data, redis_url=redis.url) as old, ThreadPoolExecutor() as pool:
        pause = Pause(monkeypatch, Engine, "__init__")
        starting = pool.submit(service(data, redis_url=redis.url).__enter__)
        assert pause.reached.wait(60)
        for first in (100, 200):
            write(old.graph("g"), model, 2, first)
            old.graph("g").checkpoint()
        assert redis.client.xlen(stream(redis)) == 4
        pause.go.set()
        with closing(starting.result()) as new:
            assert model.assert_served_by(new.graph("g")) == 4


def test_a_gap_is_never_skipped(data, model, redis):
    leave_log_in_redis(data, redis, model, 3)
    redis.client.xdel(stream(redis), "2-0")
    with service(data, redis_url=redis.url) as replica:
        assert (replica.graph("g").info().version, replica.stats().graphs["g"].log_lag) == (1, 2)
        with pytest.raises(DamagedData, match="lacks update 2"):
            replica.graph("g").update(Changes(insert=[(1, 5)]))
    redis.client.flushall()
    with pytest.raises(DamagedData, match="lacks updates 1 to 3"):
        open_graph(data, "g")


def test_admin_works_from_either_replica(data, model, pair):
    one, two = pair
    write(one.graph("g"), model, 3)
    assert finished(one, two.rebuild("g", {"forests": 3})).state == "done"
    eventually(lambda: one.graph("g").info().forests == 3)
    assert model.assert_served_by(two.graph("g"), write(one.graph("g"), model, 1, 200)) == 4

    two.create("g", (model := ring(5)).edge_list())
    assert model.assert_served_by(two.graph("g"), write(one.graph("g"), model, 1)) == 6
    assert ring(4).install(data).version == 7  # a build, beside the replicas
    for replica in pair:
        ring(4).assert_served_by(replica.graph("g"), 7)

    one.create("new", ring(3).edge_list())
    assert two.graph("new").update(Changes(insert=[(0, 2)])).version == 1
    two.delete("g")
    with pytest.raises(UnknownGraph):
        one.graph("g").update(Changes(insert=[(0, 2)]))
    eventually(lambda: one.names() == ["new"])
    assert two.graph(one.create("g", ring(3).edge_list()).name).info().version == 8


def test_while_redis_is_down_reads_go_on_and_writes_are_refused(data, model, redis, pair):
    one, two = (replica.graph("g") for replica in pair)
    model.assert_served_by(two, write(one, model, 2))
    redis.kill()
    with pytest.raises(Unavailable, match="Redis at redis://127"):
        two.update(Changes(insert=[(5, 9)]))
    assert pair[0].cache.get("anything") is None
    with service(data, redis_url=redis.url) as late:
        assert [graph.info().version for graph in (one, two, late.graph("g"))] == [2, 2, 0]
        assert late.stats().graphs["g"].log_lag == 2
        redis.start()
        assert model.assert_served_by(late.graph("g"), write(two, model, 1, 200)) == 3


def test_running_replicas_make_up_for_a_redis_that_lost_everything(data, model, redis, pair):
    one, two = (replica.graph("g") for replica in pair)
    with two.writer_lock:
        write(one, model, 3)
        redis.client.flushall()
    eventually(lambda: writable(two) if two.info().version == 3 else None)
    assert model.assert_served_by(one, write(two, model, 1, 200)) == 4
    model.assert_is(open_graph(data, "g")[0])


def test_moving_between_sqlite_and_redis_loses_nothing(data, model, redis):
    with service(data) as single:
        single.graph("g").update(Changes(), "key")
        write(single.graph("g"), model, 2, 200)
    leave_log_in_redis(data, redis, model, 2)
    assert redis.client.xlen(stream(redis)) == 5
    redis.kill()
    with pytest.raises(Unavailable, match="has updates in Redis"), service(data):
        pass
    redis.start()
    with service(data) as single:
        assert model.assert_served_by(single.graph("g")) == 5
    assert redis.client.keys("stackppr:{*") == []
    with service(data, redis_url=redis.url) as replica:
        write(replica.graph("g"), model, 1, 300)
        with pytest.raises(Conflict):
            service(data).open()
    redis.kill()  # the last replica to stop has left the directory complete
    with service(data) as single:
        assert model.assert_served_by(single.graph("g")) == 6
        assert single.graph("g").update(Changes(), "key").version == 1


def test_copies_of_a_directory_can_share_a_redis(tmp_path, data, model, redis):
    shutil.copytree(data, tmp_path / "copy")
    with service(data, redis_url=redis.url) as one:
        write(one.graph("g"), model, 2)
        with service(tmp_path / "copy", redis_url=redis.url) as other:
            assert ring().assert_served_by(other.graph("g")) == 0


def test_a_risky_redis_earns_warnings_and_its_password_is_not_kept(tmp_path, data, model, caplog):
    options = "--requirepass", "sesame", "--maxmemory", "9mb", "--maxmemory-policy", "allkeys-lru"
    with RedisServer(tmp_path / "redis", options) as redis:
        with service(data, redis_url=redis.url.replace("//", "//:sesame@")):
            manifest = (data / "graphs" / "g" / "current.json").read_text()
        assert redis.url in manifest and "sesame" not in manifest + caplog.text
    assert "not durable" in caplog.text and "may evict" in caplog.text


def test_the_cache_is_shared_and_bounded(redis, pair, caplog):
    pair[0].cache.put("question", b"answer")
    assert eventually(lambda: pair[1].cache.get("question")) == b"answer"
    assert pair[1].stats().cache_hits == 1 and "durable" not in caplog.text
    cache = ResultCache(redis.url, 100_000)
    for number in range(40):
        cache.put(str(number), bytes(9_000))
    eventually(lambda: cache.get("39"))
    assert [number for number in range(40) if cache.get(str(number))] == list(range(30, 40))
    cache.close()


def test_the_cache_gives_way_to_the_log(tmp_path, data, model):
    options = *DURABLE, "--maxmemory", "8mb", "--maxmemory-policy", "allkeys-random"
    with (
        RedisServer(tmp_path / "redis", options) as redis,
        service(data, redis_url=redis.url) as replica,
    ):
        graph, cache = replica.graph("g"), replica.cache
        write(graph, model, 2)
        for number in range(60):
            cache.put(str(number), bytes(200_000))
        eventually(lambda: cache.get("59"))
        assert redis.client.info("stats")["evicted_keys"] == 0
        redis.client.config_set("maxmemory-policy", "noeviction")
        redis.client.config_set("maxmemory", "3mb")
        assert write(graph, model, 1, 200) == 3
        assert cache.get("59") is None
