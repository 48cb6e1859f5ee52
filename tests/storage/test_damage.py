"""Whatever happens to a stored file, its graph is whole or refused by name, and others go on."""

import fcntl
import os
import random
import resource
import shutil
import subprocess
from contextlib import suppress
from copy import deepcopy

import pytest

from app.cli.maintenance import backup, recover, verify
from app.service import open_graph
from indexer.errors import DamagedData, StackpprError
from indexer.updates.changes import Changes
from storage.backup import salvage
from storage.directory import DataDirectory
from storage.errors import Conflict, Unavailable, UnknownGraph
from storage.store import GraphStore
from tests.durability.model import finished, in_log, mixed, ring, service, workers, write
from tests.programs import program

VERSION = 46


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Graph `g` and its neighbours, as a clean stop and as `kill -9` leave them, and g's model."""
    folder, model = tmp_path_factory.mktemp("stored"), ring()
    model.install(folder / "stopped")
    with service(folder / "stopped") as running:
        for name in ("gone", "other"):
            running.create(name, ring(3).edge_list())
        running.delete("gone")
        finished(running, running.rebuild("other"))
        mixed(running.graph("g"), model)
        running.graph("g").checkpoint()
        write(running.graph("g"), model, 40)
        assert mixed(running.graph("g"), model) == VERSION
        shutil.copytree(folder / "stopped", folder / "killed")
    return folder, model


def harms(content, rng, flips):
    yield None
    for size in sorted({0, len(content) // 2, max(0, len(content) - 1)}):
        yield content[:size]
    used = [at for at, byte in enumerate(content) if byte]
    for at in rng.sample(used, min(flips, len(used))):
        yield content[:at] + bytes([content[at] ^ 1 << rng.randrange(8)]) + content[at + 1 :]


def harm(path, content):
    path.unlink() if content is None else path.write_bytes(content)


def is_whole(read, model, path):
    try:
        index, version = read()
    except DamagedData as error:
        assert path.name.removesuffix("-wal").removesuffix("-shm") in str(error)
        return False
    model.assert_is(index)
    assert version == VERSION
    return True


@pytest.mark.parametrize(
    "state,pattern,flips,outcomes",
    [
        ("killed", "log-*-wal", 30, {False}),
        ("killed", "log-*-shm", 10, {True}),
        ("killed", "log-*.sqlite", 20, {True, False}),
        ("stopped", "log-*.sqlite", 150, {True, False}),
        ("killed", "log-*.mark", 10, {True}),
        ("stopped", "current.json", 40, {True, False}),
    ],
)
def test_the_log_and_the_manifest_are_whole_or_refused(
    stored, data, state, pattern, flips, outcomes
):
    folder, model = stored
    shutil.copytree(folder / state, data)
    files = {path: path.read_bytes() for path in (data / "graphs/g").glob("*") if path.is_file()}
    (path,) = (data / "graphs/g").glob(pattern)
    seen = set()
    for content in harms(files[path], random.Random(0), flips):
        for original, sound in files.items():
            original.write_bytes(sound)
        harm(path, content)
        seen.add(is_whole(lambda: open_graph(data, "g"), model, path))
    assert seen >= outcomes and (seen == {True}) == (outcomes == {True})


@pytest.mark.parametrize(
    "pattern",
    [
        "graphs/g/log-*-wal",
        "graphs/g/log-*.sqlite",
        "graphs/g/log-*.mark",
        "graphs/g/current.json",
        "graphs/g/snapshot-*/zarr.json",
        "graphs/g/snapshot-*/out_neighbour/c*",
        "jobs/*.json",
        "locks/g@pointer",
    ],
)
def test_every_command_names_the_damage_and_goes_on(stored, tmp_path, pattern, capsys):
    folder, model = stored
    original = next((folder / "killed").glob(pattern))
    for number, content in enumerate(list(harms(original.read_bytes(), random.Random(1), 1))[::2]):
        data, saved = tmp_path / f"data-{number}", tmp_path / f"backup-{number}"
        shutil.copytree(folder / "killed", data)
        harm(path := next(data.glob(pattern)), content)
        with service(data) as running:
            ring(3).assert_served_by(running.graph("other"))

            def served(graph=running.graph("g")):  # noqa: B008
                with graph.reading() as view:
                    return view.engine.index, view.version

            whole = is_whole(served, model, path)
            assert list(running.failures()) == ([] if whole else ["g"])
        for command, arguments in ((verify, [data]), (backup, [saved, data]), (recover, [data])):
            with suppress(StackpprError):
                command(*arguments)
            ours, other = capsys.readouterr().out.splitlines()
            assert ("FAILED" not in ours) == whole and "FAILED" not in other
            assert "internal" not in ours
        assert ring(4).install(data).version > VERSION
        ring(4).assert_is(open_graph(data, "g")[0])


@pytest.mark.parametrize(
    "statement,kept",
    [
        ("DELETE FROM trimmed", 0),
        ("UPDATE trimmed SET version = 'text'", 0),
        ("DROP TABLE updates", 0),
        ("DELETE FROM updates WHERE version = 3", 2),
        ("UPDATE updates SET entry = 7 WHERE version = 3", 2),
        ("UPDATE updates SET entry = (SELECT entry FROM updates LIMIT 1) WHERE version = 2", 1),
    ],
)
def test_recover_keeps_what_comes_before_the_damage(data, model, statement, kept):
    with service(data) as running:
        write(running.graph("g"), model, 3)
    in_log(data, statement)
    with pytest.raises(DamagedData, match=r"log-\w+\.sqlite"):
        open_graph(data, "g")
    recover(data, accept_loss=True)
    index, version = open_graph(data, "g")
    assert (index.graph.edges, version) == (12 + kept, 4 + kept)


def test_what_a_power_cut_can_do_to_the_mark_refuses_nothing(data, model):
    (mark,) = data.glob("graphs/g/*.mark")
    old = mark.read_bytes()
    with service(data) as running:
        write(running.graph("g"), model, 19)
    new = mark.read_bytes()
    torn = [first[:at] + last[at:] for first, last in ((old, new), (new, old)) for at in (19, 25)]
    for content in (old, *torn, b"", bytes(len(new)), b"9" * 4096):
        mark.write_bytes(content)
        assert open_graph(data, "g")[1] == 19
    with service(data) as running:
        write(running.graph("g"), model, 1, 200)
    in_log(data, "DELETE FROM updates WHERE version = 20")
    with pytest.raises(DamagedData, match="lacks update 20"):
        open_graph(data, "g")


def test_an_update_that_only_its_retry_acknowledges_is_marked(data, model):
    (mark,) = data.glob("graphs/g/*.mark")
    before = mark.read_bytes()
    with service(data) as running:
        running.graph("g").update(Changes(add=[(0, 1)]), "key")
    mark.write_bytes(before)  # as if the server had been killed just after the commit
    with service(data) as running:
        assert running.graph("g").update(Changes(add=[(0, 1)]), "key").replayed
    in_log(data, "DELETE FROM updates")
    assert "lacks update 1" in str(salvage(GraphStore(DataDirectory(data), "g")).cause)


@pytest.mark.parametrize("pattern", ["log-*", "log-*.sqlite", "log-*-wal"])
def test_a_log_deleted_under_a_running_server_is_made_good(tmp_path, data, model, pattern):
    with service(data) as running:
        write(running.graph("g"), model, 3)
        for path in (data / "graphs/g").glob(pattern):
            path.unlink()
        assert write(running.graph("g"), model, 2, 200) == 5
        shutil.copytree(data, tmp_path / "killed")
    model.assert_is(open_graph(tmp_path / "killed", "g")[0])


def test_a_worker_that_is_behind_does_not_replace_a_deleted_log(data, model):
    with workers(data) as (one, two):
        with two.graph("g").writer_lock:
            write(one.graph("g"), model, 3)
            two.graph("g").log.close()
            for path in (data / "graphs/g").glob("log-*"):
                path.unlink()
            with pytest.raises(DamagedData, match="is missing"):
                two.graph("g").info()
        assert model.assert_served_by(two.graph("g"), write(one.graph("g"), model, 1, 200)) == 4


def test_a_checkpoint_makes_good_a_deleted_snapshot(data, model):
    with service(data) as running:
        write(running.graph("g"), model, 3)
        shutil.rmtree(next(data.glob("graphs/g/snapshot-*")))
        running.graph("g").checkpoint()
    model.assert_is(open_graph(data, "g")[0])


def test_running_out_of_descriptors_is_not_damage_and_passes(data, model, monkeypatch):
    monkeypatch.setattr("app.service.service.PRELOADED", 0)
    # The check in the background would free descriptors of its own.
    monkeypatch.setattr("app.service.LiveGraph.inspect", lambda *_: None)
    limits, spare, refusals = resource.getrlimit(resource.RLIMIT_NOFILE), [], 0
    with service(data) as running:
        graph = running.graph("g")
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(512, limits[0]), limits[1]))
            with suppress(OSError):
                while True:
                    spare.append(os.open(os.devnull, os.O_RDONLY))
            while True:
                try:
                    assert graph.update(Changes(add=[(0, 1)]), "key").version == 1
                    break
                except Unavailable as error:
                    assert "open files" in str(error)
                    refusals += 1
                    os.close(spare.pop())
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
            for descriptor in spare:
                os.close(descriptor)
        assert refusals >= 3 and not running.failures()


def test_names_that_differ_in_case_never_destroy_each_other(data, monkeypatch):
    ring(3).install(data, "books")
    if not (data / "graphs/Books").exists():  # a disk that tells them apart keeps both
        with service(data) as running:
            running.create("Books", ring(5).edge_list())
            assert [info.nodes for info in running.infos()] == [5, 3]
            running.delete("Books")
        # And this is how one that does not looks to us: the path leads there, but is not listed.
        (data / "graphs/Books").symlink_to("books")
        monkeypatch.setattr(DataDirectory, "names", lambda _: ["books"])
    with service(data) as running:
        with pytest.raises(Conflict, match="cannot tell it from 'books'"):
            running.create("Books", ring(5).edge_list())
        for call in (running.graph, running.delete, lambda name: open_graph(data, name)):
            with pytest.raises(UnknownGraph):
                call("Books")
    with pytest.raises(Conflict, match="cannot tell it from 'books'"):
        ring(5).install(data, "Books")
    ring(3).assert_is(open_graph(data, "books")[0])


def test_every_sync_is_a_full_one_where_the_system_has_that(data, model, monkeypatch):
    full = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: full.append(command))
    monkeypatch.setattr(os, "fsync", lambda _: pytest.fail("a plain fsync"))
    with service(data) as running:
        write(running.graph("g"), model, 1)
        running.graph("g").checkpoint()
    assert set(full) == {51}


@pytest.mark.parametrize("mapped", [True, False])
@pytest.mark.parametrize("first", ["query", "update", "checkpoint"])
def test_a_saved_folder_copied_over_the_live_one_leaves_a_whole_graph(
    tmp_path, data, model, mapped, first, monkeypatch
):
    """A mapped graph goes back to the copy. Memory that the copy cannot reach stays the truth."""
    if mapped:
        monkeypatch.setattr("storage.snapshots.stored_arrays._LEAST_MAPPED", 1)
        monkeypatch.setattr("indexer.arrays._SMALL", 0)
    copy, live, saved = [program("cp"), "-a"], data / "graphs/g", tmp_path / "saved"
    with service(data) as running:
        graph = running.graph("g")
        write(graph, model, 3)
        subprocess.run([*copy, live, saved], check=True)
        later = deepcopy(model) if mapped else model
        later.update(insert=[(1, 5), (2, 7)])
        graph.update(Changes(insert=[(1, 5), (2, 7)]))
        subprocess.run([*copy, f"{saved}/.", live], check=True)
        if first == "query":
            model.assert_served_by(graph)
        elif first == "checkpoint":
            graph.checkpoint()
        version = write(graph, model, 1, 200)
        assert model.assert_served_by(graph) == version == (4 if mapped else 5)
        model.assert_is(open_graph(data, "g")[0])
        graph.checkpoint()
        assert not running.failures()
    model.assert_is(open_graph(data, "g")[0])
    verify(data, deep=True)
