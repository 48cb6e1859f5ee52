"""verify, backup, restore and recover, as users run them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.cli.maintenance import backup, restore, verify
from app.service import install_graph, open_graph
from indexer.errors import DamagedData, StackpprError
from indexer.updates.changes import Changes
from storage.backup import copy_graph
from storage.directory import DataDirectory
from storage.store import GraphStore
from tests.durability.model import (
    DAY,
    Model,
    edges_of,
    forge,
    leave_log_in_redis,
    ring,
    service,
    typed_events,
    write,
)
from tests.servers import stackppr


def test_verify_names_what_is_wrong_and_goes_on(data, model):
    model.install(data, "chunk")
    next((data / "graphs" / "chunk").glob("*/walk_ends/c.0")).unlink()

    def spoil(index, forest, walks):
        forest.stack[3] += 1

    install_graph(data, "forged", lambda draft: forge(draft, spoil))
    with service(data) as running:
        write(running.graph("g"), model, 2)
        done = stackppr("verify", "--data", data, "--deep", check=False)
    chunk, forged, sound = done.stdout.splitlines()
    assert chunk.startswith("chunk: FAILED") and chunk.endswith("walk_ends/c.0 is missing")
    assert "forest_stack differs from a fresh build" in forged
    assert sound == "g: ok, version 2, 14 nodes, 14 edges"
    assert (done.returncode, done.stderr) == (1, "error: 2 of 3 graphs failed\n")


@pytest.mark.parametrize("updates", [0, 1])
def test_a_deep_verify_checks_the_stored_walks_even_behind_a_log(data, updates, capsys):
    def spoil(index, forest, walks):
        walks[5] = walks[5] % 12 + 1

    install_graph(data, "g", lambda draft: forge(draft, spoil))
    with service(data) as running:
        for _ in range(updates):
            running.graph("g").update(Changes(insert=[(0, 5)]))
    verify(data)
    with pytest.raises(StackpprError):
        verify(data, deep=True)
    assert "walk_ends differs" in capsys.readouterr().out


def test_a_backup_of_running_replicas_restores_without_redis(tmp_path, data, model, redis):
    saved, fresh = tmp_path / "backup", tmp_path / "fresh"
    with service(data, redis_url=redis.url) as replica:
        graph = replica.graph("g")
        write(graph, model, 2)
        graph.checkpoint()
        graph.update(Changes(), "key")
        assert stackppr("backup", saved, "--data", data).stdout == "g: saved version 3\n"
        write(graph, Model(), 4, 200)
        assert "--replace" in stackppr("restore", saved, "--data", data, check=False).stderr
        stackppr("restore", saved, "--data", data, "--replace", "--redis", redis.url)
        assert model.assert_served_by(graph, 8) == 9  # the old edges, at a version never seen
    redis.kill()
    stackppr("restore", saved, "--data", fresh)
    with service(fresh) as running:
        assert model.assert_served_by(running.graph("g")) == 3
        assert running.graph("g").update(Changes(), "key").replayed


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_backup_keeps_types_and_times(tmp_path, data, checkpoint):
    model = ring(half_life=DAY)
    model.install(data)
    with service(data) as running:
        typed_events(running.graph("g"), model)
        if checkpoint:
            running.graph("g").checkpoint()
        backup(tmp_path / "saved", data)
    verify(tmp_path / "saved", deep=True)
    restore(tmp_path / "saved", tmp_path / "restored")
    with service(tmp_path / "restored") as running:
        assert model.assert_served_by(running.graph("g")) == 3
        assert (
            model.assert_served_by(running.graph("g"), typed_events(running.graph("g"), model)) == 6
        )


def test_copies_and_reads_beside_checkpoints_see_one_version(tmp_path, data, model):
    stop = threading.Event()

    def churn(graph):
        for node in range(100, 10_000):
            graph.update(Changes(insert=[(0, node)]))
            graph.checkpoint()
            if stop.wait(0.05):
                return

    with service(data) as running, ThreadPoolExecutor() as pool:
        churning = pool.submit(churn, running.graph("g"))
        try:
            for number in range(4):
                copy, acknowledged = (
                    DataDirectory(tmp_path / str(number)),
                    running.graph("g").info(),
                )
                with copy.claim(shared=False):
                    copy_graph(GraphStore(DataDirectory(data), "g"), GraphStore(copy, "g"))
                for index, version in (open_graph(data, "g"), open_graph(copy.path, "g")):
                    assert len(edges_of(index)) - 12 == version >= acknowledged.version
        finally:
            stop.set()
        churning.result()


def test_recover_gives_up_lost_updates_only_when_told(data, model, redis):
    leave_log_in_redis(data, redis, model, 3)
    (stream,) = redis.client.keys("stackppr:*:log")
    redis.client.xdel(stream, "2-0")
    assert "--accept-loss" in stackppr("recover", "--data", data, check=False).stdout
    with pytest.raises(DamagedData):
        open_graph(data, "g")
    assert "now version 5" in stackppr("recover", "--data", data, "--accept-loss").stdout
    kept = ring()
    kept.update([], [(0, 100)])
    kept.assert_is(open_graph(data, "g")[0])


@pytest.mark.parametrize("step", ["manifest", "entries", "log"])
@pytest.mark.parametrize("created_again", [False, True])
def test_a_graph_that_is_deleted_meanwhile_fails_no_command(
    tmp_path, data, model, step, created_again, monkeypatch, capsys
):
    original = getattr(GraphStore, step)

    def deleting(store, *arguments):
        result = original(store, *arguments)
        monkeypatch.undo()
        GraphStore(DataDirectory(data), "g").delete()
        if created_again:
            ring(3).install(data)
        return result

    model.install(data, "other")
    for command, arguments in ((verify, [data]), (backup, [tmp_path / "saved", data])):
        model.install(data)
        monkeypatch.setattr(GraphStore, step, deleting)
        command(*arguments)
        ours, other = capsys.readouterr().out.splitlines()
        assert ("deleted meanwhile" in ours) != created_again and "version 0" in other
    assert DataDirectory(tmp_path / "saved").has("g") == created_again
    if created_again:
        ring(3).assert_is(open_graph(tmp_path / "saved", "g")[0])


def test_a_data_directory_that_goes_away_fails_the_backup(tmp_path, data, model, monkeypatch):
    monkeypatch.setattr(GraphStore, "entries", lambda *_: data.rename(tmp_path / "unmounted"))
    with pytest.raises(StackpprError, match="1 of 1 graphs failed"):
        backup(tmp_path / "saved", data)
