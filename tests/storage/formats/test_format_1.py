"""`format-1/` was written by the first release. Never write it again: it has to keep opening."""

import json
import os
import shutil
from pathlib import Path

import pytest

from app.service import open_graph
from indexer.errors import DamagedData
from indexer.updates.changes import Changes
from indexer.verification import check_against_fresh_build
from storage.backup import copy_graph
from storage.directory import DataDirectory
from storage.store import GraphStore
from tests.durability.model import Model, service

WORDS = [("a", "b", 2), ("b", "ç", 0.5), ("ç", "a", 1), ("ç", "d e", 4), ("a", "a", 1)]
NUMBERS = [(10, 20), (20, -3), (-3, 10), (20, 40), (40, 50)]

# For each graph: its edges, then one update in its snapshot and two that are only in its log.
HISTORIES = {
    "words": (WORDS, False, [([], [("b", "f", 3)]), ([("a", "b")], []), ([], [("f", "g", 0.25)])]),
    "numbers": (NUMBERS, True, [([(40, 50)], []), ([], [(50, 60)]), ([(10, 20)], [(10, 40)])]),
}


@pytest.fixture(params=HISTORIES)
def name(request, data):
    shutil.copytree(Path(__file__).with_name("format-1"), data)
    (other,) = set(HISTORIES) - {request.param}
    shutil.rmtree(data / "graphs" / other)
    return request.param


def model_of(name):
    edges, directed, updates = HISTORIES[name]
    model = Model(edges, directed)
    for update in updates:
        model.update(*update)
    return model


def snapshot_format(data):
    (root,) = data.glob("graphs/*/*.zarr/zarr.json")
    return json.loads(root.read_text())["attributes"]["format"]


def test_format_1_opens_and_takes_updates(data, name):
    edges, _, updates = HISTORIES[name]
    for _ in ("as it was written", "once migrated"):
        with service(data) as running:
            graph = running.graph(name)
            for version, update in enumerate(updates, 1):
                assert graph.update(Changes(*update), f"key {version}")[::2] == (version, True)
            assert model_of(name).assert_served_by(graph) == 3
            # The draws are part of the format: a stored forest must be repaired with the same ones.
            with graph.reading() as view:
                check_against_fresh_build(view.engine.index)
            graph.checkpoint()
        assert snapshot_format(data) == 3
    with service(data) as running:
        assert running.graph(name).update(Changes(insert=edges)).version == 4


def test_a_migration_may_stop_wherever_it_syncs_a_file(tmp_path, data, name, monkeypatch):
    fsync, stops = os.fsync, []

    def keeping(descriptor):
        stops.append(tmp_path / str(len(stops)))
        shutil.copytree(data / "graphs", stops[-1] / "graphs")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", keeping)
    with service(data) as running:
        running.graph(name).checkpoint()
    monkeypatch.undo()
    assert (snapshot_format(stops[0]), snapshot_format(data)) == (1, 3)
    for stop in stops:
        index, version = open_graph(stop, name)
        assert version == 3
        model_of(name).assert_is(index)


def test_a_backup_of_format_1_is_whole_and_damage_is_named(tmp_path, data, name):
    target = DataDirectory(tmp_path / "backup")
    with target.claim(shared=False):
        copy_graph(GraphStore(DataDirectory(data), name), GraphStore(target, name))
    model_of(name).assert_is(open_graph(target.path, name)[0])
    (chunk,) = target.path.glob("graphs/*/*.zarr/forests/stack/c.1.0")
    chunk.write_bytes(b"")
    with pytest.raises(DamagedData, match=r"forests/stack/c\.1\.0 is damaged"):
        open_graph(target.path, name)
