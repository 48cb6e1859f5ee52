"""Graphs of earlier formats move to the current one, beside the code of the earlier releases."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest

from app.cli.maintenance import backup
from app.service import open_graph
from benchmarks import released
from indexer.updates.changes import Changes
from storage.directory import DataDirectory
from storage.errors import KeyReused
from storage.logs.sqlite_log import SqliteLog
from storage.redis_link import RedisLink
from storage.store import GraphStore
from tests.durability.model import Model, eventually, finished, ring, service, write
from tests.programs import program

FIRST_RELEASE, SECOND_RELEASE = "c54cae6", "86355c6"
FIXTURE = Path(__file__).with_name("format-1")
EDGES = [(20, -3), (-3, 10), (20, 40), (50, 60), (10, 40)]  # of graph `numbers`, at version 3

# The first release's storage, which evaluates one line at a time. It needs no kernels.
OLD = """
import sys
from storage.directory import DataDirectory
from storage.log import Entry
from storage.receipts import digest
from storage.store import GraphStore
store = GraphStore(DataDirectory(*sys.argv[1:]), "numbers")
store.directory.claim(shared=True).close()
store.move_log(to_redis=bool(store.directory.redis))
log = store.log(store.pointer())
for line in sys.stdin:
    try:
        print(eval(line), flush=True)
    except Exception as error:
        print(error, flush=True)
"""


def code_of(release):
    program("git")
    return released.unpack(release) or pytest.skip("needs the project's history")


class OldRelease:
    def __init__(self, data, *url):
        folder = code_of(FIRST_RELEASE)
        pipe, env = subprocess.PIPE, os.environ | {"PYTHONPATH": str(folder)}
        command = [sys.executable, "-c", OLD, data, *url]
        self.process = subprocess.Popen(
            command, cwd=folder, env=env, stdin=pipe, stdout=pipe, text=True
        )
        assert self("store.pointer().version") == "1"

    def __call__(self, line):
        print(line, file=self.process.stdin, flush=True)
        return self.process.stdout.readline().strip()

    def append(self, version):
        entry = f"Entry([], [[10, {version}, 0.5]], digest(b'old {version}'))"
        return self(f"log.append({version}, {entry}.encoded)") == "True"

    def close(self):
        self.process.kill()
        self.process.communicate()


def stored_format(data):
    return json.loads((data / "graphs/numbers/current.json").read_text())["format"]


class Crash(BaseException):
    """Nothing cleans up after it."""


@pytest.mark.parametrize("shared", [False, True])
def test_a_crash_at_any_step_of_the_migration_loses_nothing(tmp_path, redis, shared, monkeypatch):
    data, url = tmp_path / "old", [redis.url] if shared else []
    shutil.copytree(FIXTURE, data)
    with closing(OldRelease(data, *url)) as old:  # killed, so SQLite's entry is only in its WAL
        assert old.append(4)
    keys = {key: redis.client.dump(key) for key in redis.client.keys("*")}
    model, formats = Model([*EDGES, (10, 4, 0.5)]), []

    def crashing(function):
        def call(*arguments):
            result = function(*arguments)
            if next(steps) == crash_at:
                shutil.copytree(work, crashed)
                raise Crash
            return result

        return call

    for crash_at in count():
        work, crashed, steps = tmp_path / f"{crash_at}", tmp_path / f"crashed-{crash_at}", count()
        shutil.copytree(data, work)
        for key, value in keys.items():
            redis.client.restore(key, 0, value, replace=True)
        store = GraphStore(DataDirectory(work, *url), "numbers")
        with monkeypatch.context() as patch:
            steps_of = (os, "fsync"), (os, "unlink"), (RedisLink, "call"), (SqliteLog, "_append")
            for owner, name in steps_of:
                patch.setattr(owner, name, crashing(getattr(owner, name)))
            try:
                store.move_log(to_redis=shared, upgrade=True)
                break
            except Crash:
                formats.append(stored_format(crashed))
        with service(crashed) as running:
            graph = running.graph("numbers")
            assert model.assert_served_by(graph) == 4
            assert graph.update(Changes(insert=[(10, 4, 0.5)]), "old 4")[::2] == (4, True)
            assert graph.update(Changes(delete_nodes=[60])).version == 5
        assert len(list(crashed.glob("graphs/numbers/log-*"))) == 2
    assert set(formats) == {1, 3}


def test_replicas_of_both_releases_share_a_log_until_the_new_one_writes(data, redis):
    shutil.copytree(FIXTURE, data)
    with closing(OldRelease(data, redis.url)) as old, service(data, redis_url=redis.url) as new:
        graph = new.graph("numbers")
        assert old.append(4) and graph.info(4).version == 4
        assert old.append(5) and stored_format(data) == 1

        assert graph.update(Changes(add=[(10, 5, 2)]), "new").version == 6
        assert "upgrade stackppr" in old("store.pointer()")
        assert not old.append(6) and not old.append(7)  # it had read the pointer just before
        assert "lost the update log" in old("list(log.rows(5))")
        assert graph.update(Changes(insert=[(10, 5, 0.5)]), "old 5")[::2] == (5, True)
        with pytest.raises(KeyReused):
            graph.update(Changes(insert=[(10, 5, 0.5)], add=[(10, 5)]), "old 5")
    Model([*EDGES, (10, 4, 0.5), (10, 5, 2.5)]).assert_is(open_graph(data, "numbers")[0])


def test_a_rebuild_upgrades_a_graph_that_takes_no_updates(data):
    shutil.copytree(FIXTURE, data)
    with service(data) as running:
        job = finished(running, running.rebuild("numbers"))
        graph = running.graph("numbers")
        assert (job.state, job.version, stored_format(data)) == ("done", 3, 3)
        assert graph.store.summary(graph.current.origin)["edges"] == len(EDGES)  # format 1 has none
        assert graph.log.mark.read() == 3


@pytest.mark.parametrize("format", [1, 2])
def test_neither_reading_nor_a_checkpoint_that_is_due_upgrades_a_graph(data, format):
    shutil.copytree(FIXTURE.with_name(f"format-{format}"), data)
    manifest = data / "graphs/numbers/current.json"
    before, model = manifest.read_bytes(), ring()
    model.install(data)
    with service(data, checkpoint_updates=1, checkpoint_seconds=0.01) as running:
        old, new = running.graph("numbers"), running.graph("g")
        for node in (100, 101, 102):  # the other graph shows that checkpoints have had their turn
            assert old.info().version > old.info().snapshot_version
            version = write(new, model, 1, node)
            eventually(lambda version=version: new.store.manifest().version == version)
    assert manifest.read_bytes() == before


# Says how many updates the second release finds in each data directory, or why it refuses.
SECOND = """
import sys
from stackppr_server.storage.directory import DataDirectory
from stackppr_server.storage.store import GraphStore
for data in sys.argv[1:]:
    try:
        store = GraphStore(DataDirectory(data), "numbers")
        store.load_bytes(store.pointer())
        print(store.pointer().version + len(store.entries(store.pointer())))
    except Exception as error:
        print(error)
"""


def test_the_second_release_opens_a_graph_until_it_changes_and_then_asks_for_an_upgrade(
    tmp_path, redis
):
    folders = moved, saved, changed, first = [tmp_path / name for name in "abcd"]
    shutil.copytree(FIXTURE.with_name("format-2"), moved)
    with service(moved, redis_url=redis.url) as replica:  # the log goes to Redis, and comes back
        assert replica.graph("numbers").info().version == 4
        backup(saved, moved)
    backup(first, shutil.copytree(FIXTURE, tmp_path / "first"))
    with service(shutil.copytree(moved, changed)) as running:
        running.graph("numbers").update(Changes(insert=[(1, 2)]))
    code = code_of(SECOND_RELEASE)
    command, env = [sys.executable, "-c", SECOND, *folders], os.environ | {"PYTHONPATH": str(code)}
    said = subprocess.check_output(command, cwd=code, env=env, text=True).splitlines()
    assert [said[0], said[1], said[3]] == ["4", "4", "3"]
    assert "stored in format 3" in said[2] and said[2].endswith("upgrade stackppr")
