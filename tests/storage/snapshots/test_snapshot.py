import shutil
import tracemalloc

import numpy as np
import psutil
import pytest
import xarray
import zarr

from app.service import install_graph, open_graph
from indexer import arrays
from indexer.building import build_bytes
from indexer.cancel import Cancel
from indexer.errors import Cancelled, DamagedData, InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from indexer.stackindex import forests
from indexer.updates.plan import Changes
from indexer.verification import check_against_fresh_build
from storage.errors import Conflict, UnknownGraph
from storage.snapshots import snapshot, stored_arrays
from storage.snapshots.snapshot import Draft
from storage.state import GraphState
from tests.durability.model import Model, forge, ring, service, write
from tests.indexer.stackindex.test_forests import assert_fresh, change, random_change
from tests.indexer.updates.test_updates import contents, graph_of
from tests.oracle import edge_list, index_of, lopsided


@pytest.fixture(params=["read", "mapped"])
def either_way(request, monkeypatch):
    if request.param == "mapped":
        monkeypatch.setattr(stored_arrays, "_LEAST_MAPPED", 1)
        monkeypatch.setattr(arrays, "_SMALL", 0)


def saved(folder, index, complete=True):
    draft = Draft(folder)
    draft.put(GraphState(index), complete=complete)
    return folder, draft.finish(0)


def files(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def everything():
    """An index with every array that there is."""
    edges = [("user:1", "item:é", 2, "buys"), ("tag:x", "tag:x"), ("user:gone", "tag:x")]
    index = graph_of(edges, True, ("user", "item"))
    change(index, delete_nodes=["user:gone"], label={"sold out": ["item:é"]})
    return index


@pytest.mark.parametrize(
    "model",
    [
        Model(),
        ring(directed=False),
        Model([(-(2**63), 2**63 - 1, 0.25)]),
        Model([("007", "7"), ('a "b"\n', "α🙂", 1e-150)]),
    ],
)
def test_an_index_comes_back_as_it_was(tmp_path, model, either_way):
    index = Index.build(model.edge_list())
    first = saved(tmp_path / "first", index)
    loaded = snapshot.read(*first).index
    assert contents(loaded) == contents(index)
    assert saved(tmp_path / "second", loaded)[1] == first[1]


@pytest.mark.parametrize("directed", [True, False])
def test_a_build_on_disk_equals_one_in_memory(tmp_path, directed):
    edges = edge_list(lopsided(70, directed, True, 1), directed)
    edges.labels = {"odd": np.arange(1, 70, 2)}
    saved(tmp_path / "memory", Index.build(edges))
    (draft := Draft(tmp_path / "disk")).build(edges, IndexSettings(), threads=3)
    checksum = draft.finish(0)
    assert files(tmp_path / "disk") == files(tmp_path / "memory")
    assert snapshot.summary(draft.folder, checksum)["labels"] == {"odd": 35}


@pytest.mark.parametrize("directed", [True, False])
def test_updates_between_snapshots_change_no_file_and_repair_the_stored_forests(
    tmp_path, directed, either_way, monkeypatch
):
    rng = np.random.default_rng(1)
    index, twin = (index_of(lopsided(40, directed, False, 4), directed, forests=3) for _ in "ab")
    for turn in range(8):
        place = saved(tmp_path / str(turn), index)
        before, earlier, index = files(place[0]), index, snapshot.read(*place).index
        if turn % 3 == 0:
            index.inherit(earlier)
        for seed in rng.integers(1000, size=6):
            for each in (index, twin):
                random_change(each, np.random.default_rng(seed), turn > 3)
        assert index.ids.array.tolist() == twin.ids.array.tolist()
        assert contents(index) == contents(twin)
        with monkeypatch.context() as patch:
            patch.setattr("indexer.stackindex.cache.sample", None)
            check_against_fresh_build(index)
        assert_fresh(index, (0.5, 0.1)[turn % 2])
        assert files(place[0]) == before


def test_forests_that_go_or_go_bad_under_a_loaded_index_are_sampled_again(tmp_path):
    place = saved(tmp_path / "s", index_of(lopsided(40, False, False, 4), False))
    first, second = (snapshot.read(*place).index for _ in "ab")
    assert first.forests.nbytes == 0
    (tmp_path / "s/forest_stack/c.0.0").write_bytes(np.ones((16, 40), np.int32).tobytes())
    assert_fresh(first, 0.5)
    shutil.rmtree(place[0])
    assert_fresh(second, 0.2)


def test_a_loaded_snapshot_holds_no_file_open_and_its_maps_end_with_it(tmp_path, either_way):
    place, process = saved(tmp_path, everything()), psutil.Process()
    state = snapshot.read(*place)
    assert not [file for file in process.open_files() if str(tmp_path) in file.path]
    del state
    assert not [each for each in process.memory_maps() if str(tmp_path) in each.path]


def test_zarr_and_xarray_read_a_snapshot(tmp_path):
    saved(tmp_path, everything())
    group = zarr.open_group(tmp_path, mode="r", use_consolidated=False)
    expected = {"format": 3, "version": 0, "seed": 0, "meta_alpha": 0.5, "forests": 2}
    assert expected.items() <= dict(group.attrs).items()
    assert set(group) == set(arrays.LAYOUT) - {"receipts"}
    dataset = xarray.open_zarr(tmp_path, chunks=None)
    assert dataset["forest_root"].sizes == {"forest": 2, "node": 4}
    assert dataset["id_text"].values.tobytes().decode() == "user:1\0item:é\0tag:x\0\0"
    for arrays_of in (group, dataset):
        assert np.array_equal(arrays_of["out_span"], [[0, 1], [1, 0], [1, 1], [2, 0]])
        assert np.array_equal(arrays_of["out_weight"], [2, 1])
        assert np.array_equal(arrays_of["labels"], [[2], [2], [1]])
        assert np.array_equal(arrays_of["holes"], [3])


def test_any_missing_or_damaged_file_is_named(tmp_path, either_way):
    folder, checksum = saved(tmp_path / "s", everything())
    for key, content in files(folder).items():
        flipped = content[:-1] + bytes([content[-1] ^ 1])
        for damaged in (flipped, content[:-1], content + b"\0", b"", None):
            (folder / key).unlink() if damaged is None else (folder / key).write_bytes(damaged)
            for use in (snapshot.read, Draft(tmp_path / "copy").copy):
                with pytest.raises(DamagedData, match=f"s/{key} is (damaged|missing)"):
                    use(folder, checksum)
        (folder / key).write_bytes(content)
    assert contents(snapshot.read(folder, checksum).index) == contents(everything())


@pytest.mark.parametrize("name", ["out_neighbour", "forest_root", "walk_ends"])
def test_values_out_of_range_are_refused_even_under_a_right_checksum(tmp_path, name, either_way):
    def spoil(index, forest, walks):
        held = {"out_neighbour": index.graph.out.neighbour, "forest_root": forest.root}
        held.get(name, walks)[0] = index.graph.n + 1

    forge(draft := Draft(tmp_path), spoil)
    with pytest.raises(DamagedData, match=f"{name}.*out of range"):
        snapshot.read(tmp_path, draft.finish(0))


@pytest.mark.parametrize("directed,weighted", [(False, False), (False, True), (True, True)])
def test_a_build_keeps_within_its_estimate(tmp_path, directed, weighted, monkeypatch):
    # Room that is never touched takes no memory, but tracemalloc would count it.
    monkeypatch.setattr("indexer.graph.sorting.slot_capacity", lambda _, arcs: arcs + 1)
    rng, n, m = np.random.default_rng(0), 50_000, 500_000
    ends, weights = rng.integers(n, size=(2, m)), rng.random(m) if weighted else None
    edges = EdgeList(NodeIds(np.arange(n)), *ends, weights, directed)
    Draft(tmp_path / "warm").build(ring().edge_list(), IndexSettings())
    tracemalloc.start()
    try:
        Draft(tmp_path / "s").build(edges, IndexSettings(forests=64), threads=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= build_bytes(n, m, weighted, directed, 2) < 3 * peak


def test_a_cancelled_build_installs_nothing(data, monkeypatch):
    cancel, sample = Cancel(), forests.sample

    def cancelling(*arguments):
        cancel.cancel("the caller left")
        return sample(*arguments)

    monkeypatch.setattr(forests, "sample", cancelling)
    edges, slow = ring().edge_list(), IndexSettings(256, 1e-5)
    with pytest.raises(Cancelled, match="the caller left"):
        install_graph(data, "g", lambda draft: draft.build(edges, slow, cancel=cancel))
    assert not [*(data / "staging").iterdir(), *(data / "graphs").iterdir()]


@pytest.mark.parametrize("victim", ["*/forest_next/c.0.0", "current.json", "log-*.sqlite"])
@pytest.mark.parametrize("content", [None, b"nonsense" * 100])
def test_a_damaged_graph_leaves_others_serving_and_can_be_replaced(data, model, victim, content):
    model.install(data, "other")
    (path,) = (data / "graphs" / "g").glob(victim)
    path.write_bytes(content) if content else path.unlink()
    with service(data) as running:
        assert (running.names(), list(running.failures())) == (["other"], ["g"])
        with pytest.raises(DamagedData, match=path.name):
            running.graph("g").info()
        with pytest.raises(DamagedData, match=path.name):
            running.graph("g").update(Changes(insert=[(1, 2)]))
        assert model.assert_served_by(running.create("g", model.edge_list())) == 1
        assert not running.failures()


def test_a_later_format_asks_for_an_upgrade(data, model):
    manifest = data / "graphs" / "g" / "current.json"
    manifest.write_text(manifest.read_text().replace('"format": 3', '"format": 4'))
    with pytest.raises(DamagedData, match=r"format 4.*upgrade"):
        open_graph(data, "g")


@pytest.mark.parametrize(
    "name",
    ["", ".", "..", "../g", "a/b", "a\\b", "/tmp/g", "g\n", "g\0", "-g", "g@1", "é", "g" * 101],
)
def test_a_name_cannot_leave_the_directory(data, name):
    with service(data) as running:
        before = sorted(data.parent.rglob("*"))
        with pytest.raises(InvalidInput, match="cannot name a graph"):
            running.create(name, ring().edge_list())
        for call in (running.graph, running.delete, running.rebuild):
            with pytest.raises(UnknownGraph):
                call(name)
        assert sorted(data.parent.rglob("*")) == before


def test_a_directory_in_use_refuses_writers_and_admits_readers(data, model):
    with service(data) as running:
        write(running.graph("g"), model, 3)
        for second in (service(data).open, lambda: ring(3).install(data)):
            with pytest.raises(Conflict, match="in use by another stackppr process"):
                second()
        index, version = open_graph(data, "g")
    assert version == 3
    model.assert_is(index)
