"""`format-2/` was written when the format was new. Never write it again: it has to keep opening."""

import os
import shutil
from pathlib import Path

import pytest

from indexer.updates.changes import Changes
from indexer.updates.plan import UpdateCounts
from indexer.verification import check_against_fresh_build
from storage.directory import DataDirectory
from storage.store import GraphStore
from tests.durability.model import service
from tests.indexer.updates.test_updates import contents

# Each graph was created empty. Two updates are in its snapshot, and two only in its log.
HISTORIES = {
    "shop": [
        Changes(insert=[("user:1", "item:ç"), ("user:1", "item:2", 2), ("user:2", "item:2")]),
        Changes(delete_nodes=["user:2"], add=[("user:1", "item:ç")], label={"new": ["item:2"]}),
        Changes(add=[("user:3", "item:2", 0.5)] * 2, label={"sold out": ["item:ç"]}),
        Changes(delete_nodes=["item:ç"], unlabel={"new": ["item:2"]}, label={"idle": ["x"]}),
    ],
    "numbers": [
        Changes(insert=[(10, 20), (20, -3), (-3, 10), (20, 40), (40, 50), (10, 10), (50, 70)]),
        Changes(delete_nodes=[40, 70], label={"negative": [-3]}),
        Changes(delete=[(10, 20)], insert=[(10, 60)]),
        Changes(add=[(20, -3, 2), (-3, 10, -1)]),
    ],
}
SHOP = (
    {"user:1", "user:3", "item:2", "x"},
    {("item:2", "user:1"): 2, ("item:2", "user:3"): 1},
    {"user": {"user:1", "user:3"}, "item": {"item:2"}, "idle": {"x"}},
)
NUMBERS = {10, 20, -3, 50, 60}, {(20, -3): 3, (10, 10): 1, (10, 60): 1}, {"negative": {-3}}


@pytest.mark.parametrize(
    "name,expected,numbering,second",
    [
        ("shop", SHOP, ["user:1", "x", "item:2", "user:3"], UpdateCounts(0, 1, 1, 0, 0, 1, 0, 1)),
        ("numbers", NUMBERS, [10, 20, -3, 60, 50, 0], UpdateCounts(0, 0, 3, 0, 0, 2, 0, 1)),
    ],
)
def test_format_2_opens_and_takes_updates(data, name, expected, numbering, second):
    shutil.copytree(Path(__file__).with_name("format-2"), data)
    with service(data) as running:
        graph = running.graph(name)
        assert (graph.info().snapshot_version, graph.info().version) == (2, 4)
        receipts = [graph.update(each, f"key {i}") for i, each in enumerate(HISTORIES[name], 1)]
        assert [receipt[::2] for receipt in receipts] == [(v, True) for v in (1, 2, 3, 4)]
        assert receipts[1].counts == second
        with graph.reading() as view:
            index = view.engine.index
            assert contents(index) == expected
            assert index.ids.array.tolist() == numbering
            # The draws are part of the format: a stored forest must be repaired with the same ones.
            check_against_fresh_build(index)
        graph.checkpoint()
        assert graph.update(HISTORIES[name][0]).version == 5


def test_a_migration_may_stop_wherever_it_syncs_a_file(tmp_path, data, monkeypatch):
    shutil.copytree(Path(__file__).with_name("format-2"), data)
    fsync, stops = os.fsync, []

    def keeping(descriptor):
        stops.append(tmp_path / str(len(stops)))
        shutil.copytree(data / "graphs/shop", stops[-1] / "graphs/shop")
        fsync(descriptor)

    with service(data) as running, monkeypatch.context() as patch:
        patch.setattr(os, "fsync", keeping)
        running.graph("shop").checkpoint()
    formats = set()
    for stop in stops:
        store = GraphStore(DataDirectory(stop), "shop")
        state, manifest = store.read(), store.manifest()
        assert (contents(state.index), state.version, len(state.receipts)) == (SHOP, 4, 4)
        formats.add((manifest.format, store.stored_arrays(manifest).attributes["format"]))
    assert formats == {(2, 2), (3, 2), (3, 3)}


def test_a_log_of_format_2_is_upgraded_through_a_snapshot_when_redis_is_full(data, redis):
    shutil.copytree(Path(__file__).with_name("format-2"), data)
    with service(data, redis_url=redis.url) as replica:
        graph = replica.graph("numbers")
        assert (graph.info().version, graph.manifest.format) == (4, 2)
        redis.client.config_set("maxmemory", 1)
        graph.checkpoint()
        assert (graph.manifest.version, graph.manifest.format) == (4, 3)
        redis.client.config_set("maxmemory", 0)
        assert graph.update(HISTORIES["numbers"][3], "key 4").replayed
        with graph.reading() as view:
            assert contents(view.engine.index) == NUMBERS
        assert graph.update(Changes(delete_nodes=[60])).version == 5
