import json

import numpy as np
import pytest
import zarr

from stackppr_server.app.service import install_graph, open_graph
from stackppr_server.indexer import arrays
from stackppr_server.indexer.errors import DamagedData, InvalidInput
from stackppr_server.indexer.index import Index
from stackppr_server.storage import chunks
from stackppr_server.storage.errors import Conflict, UnknownGraph
from tests.durability.model import Model, ring, service, write
from tests.oracle import index_of, lopsided


def snapshot_of(data, name="g"):
    (folder,) = (data / "graphs" / name).glob("*.zarr")
    return folder


def assert_same(left, right):
    assert (left.settings, left.graph.directed) == (right.settings, right.graph.directed)
    assert left.ids.array.tolist() == right.ids.array.tolist()
    np.testing.assert_equal(arrays.capture(left), arrays.capture(right))


@pytest.mark.parametrize(
    "model",
    [
        Model(),
        ring(directed=False),
        Model([(-(2**63), 2**63 - 1, 0.25)]),
        Model([("007", "7"), ('a "b"\n', "α🙂", 1e-150)]),
    ],
)
def test_an_index_comes_back_as_it_was(data, model):
    index = Index.build(model.edge_list())
    install_graph(data, "g", index)
    assert_same(open_graph(data, "g")[0], index)


def test_plain_zarr_reads_a_snapshot(data, model):
    group = zarr.open_group(snapshot_of(data), mode="r")
    assert group.metadata.zarr_format == 3
    expected = {"format": 1, "version": 0, "seed": 0, "meta_alpha": 0.5, "forests": 4, "nodes": 12}
    assert expected.items() <= dict(group.attrs).items()
    assert sorted(group["forests"]) == ["next", "root", "stack"]
    for name, values in arrays.capture(open_graph(data, "g")[0]).items():
        assert np.array_equal(group[name][:], values)


def in_parts(index, skipped=None):
    def fill(draft):
        draft.describe(index.ids.array, index.graph.directed, index.settings)
        for name, values in arrays.capture(index).items():
            if values.ndim == 2:
                parts = [((i, 0), values[i : i + 1]) for i in range(len(values))]
            else:
                parts = [((at,), values[at : at + 128]) for at in range(0, len(values), 128)]
            for start, part in parts:
                if (name, start) != skipped:
                    draft.add(chunks.write_part(draft.folder, name, values.shape, start, part))

    return fill


def test_a_snapshot_can_be_written_in_parts_and_needs_them_all(data, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 64)
    index, other = (index_of(lopsided(70, True, True, seed), True, forests=2) for seed in (1, 2))
    install_graph(data, "g", in_parts(index))
    with pytest.raises(DamagedData, match=r"walks/endpoints/c\.2 was never written"):
        install_graph(data, "g", in_parts(other, ("walks/endpoints", (128,))))
    with pytest.raises(ValueError, match="whole chunks"):
        chunks.write_part(data, "a", (200,), (64,), np.zeros(10))
    assert_same(open_graph(data, "g")[0], index)
    assert not list((data / "staging").iterdir())


def test_any_missing_or_damaged_file_is_named(data, model):
    folder = snapshot_of(data)
    keys = [*json.loads((folder / "zarr.json").read_text())["attributes"]["checksums"], "zarr.json"]
    assert {"forests/stack/c.3.0", "walks/endpoints/zarr.json"} < set(keys)
    for key in [key for key in keys if "c.1" not in key and "c.2" not in key]:
        content = (folder / key).read_bytes()
        (folder / key).write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
        with pytest.raises(DamagedData, match=f"graph 'g': {folder.name}/{key} is damaged"):
            open_graph(data, "g")
        (folder / key).unlink()
        with pytest.raises(DamagedData, match=f"{key} is missing"):
            open_graph(data, "g")
        (folder / key).write_bytes(content)


@pytest.mark.parametrize("victim", ["*/forests/next/c.0.0", "current.json", "log-*.sqlite"])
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
            running.graph("g").update([], [(1, 2)])
        assert model.assert_served_by(running.create("g", model.edge_list())) == 1
        assert not running.failures()


def test_a_later_format_asks_for_an_upgrade(data, model):
    pointer = data / "graphs" / "g" / "current.json"
    pointer.write_text(pointer.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(DamagedData, match=r"format 2.*upgrade"):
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
