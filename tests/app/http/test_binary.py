"""The `.npz` form of requests and answers, and what it refuses."""

import io
import json
import zipfile

import numpy as np
import pytest

from app.http.protocol import formats
from indexer.errors import InvalidInput, TooLarge
from tests.servers import refusal

NPZ = "application/x-npz"


def text(value):
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def npz(save=np.savez, **members):
    stream = io.BytesIO()
    save(stream, **members)
    return stream.getvalue()


def zipped(content, method=zipfile.ZIP_STORED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr("seed_nodes.npy", content)
    return stream.getvalue()


def claiming(shape):
    stream = io.BytesIO()
    header = {"descr": "<i8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(8)


def send(server, graph, body):
    headers = {"content-type": NPZ, "accept": NPZ}
    return server.http.post(f"/v1/graphs/{graph}/single-source", content=body, headers=headers)


@pytest.fixture(scope="module")
def ring(server):
    server.create("binary", [(u, (u + 1) % 30) for u in range(30)])
    return "binary"


def test_integer_ids_travel_as_an_array(server, ring):
    nodes, weights = np.arange(20, 0, -1), np.linspace(0, 1, 20)
    members = {"seed_nodes": nodes.astype(">i4"), "seed_weights": weights, "exclude": nodes[:2]}
    body = npz(np.savez_compressed, query=text({"damping": 0.5}), **members)
    answer = np.load(io.BytesIO(send(server, ring, body).content))
    seeds = dict(zip(nodes.tolist(), weights.tolist(), strict=True))
    plain = server.post(ring, "single-source", seeds=seeds, damping=0.5, exclude=[20, 19])
    assert set(answer) == {"meta", "nodes", "scores", "stderr"}
    assert answer["nodes"].dtype == np.int64
    assert all(answer[name].tolist() == plain[name] for name in ("nodes", "scores", "stderr"))
    assert json.loads(answer["meta"].tobytes())["alpha"] == 0.5


def test_text_ids_travel_as_json(server):
    server.create("binary-text", [("Éponine", "007"), ("007", "7")])
    body = npz(query=text({"tolerance": 1e-9}), seed_nodes_json=text(["Éponine"]))
    answer = np.load(io.BytesIO(send(server, "binary-text", body).content))
    assert set(answer) == {"meta", "nodes_json", "scores"}
    assert json.loads(answer["nodes_json"].tobytes()) == ["Éponine", "007", "7"]


def test_a_million_seeds_are_ordinary(server, ring):
    seeds = np.arange(1_000_000) % 30
    answer = np.load(io.BytesIO(send(server, ring, npz(seed_nodes=seeds)).content))
    assert answer["scores"] == pytest.approx(np.full(30, 1 / 30))
    assert server.scores(ring, seeds=seeds.tolist()) == pytest.approx(
        dict.fromkeys(range(30), 1 / 30)
    )


@pytest.mark.parametrize(
    ("body", "named"),
    [
        pytest.param(b"not a zip", "not a .npz", id="not an archive"),
        pytest.param(zipped(b"junk"), "not a .npy", id="not an array"),
        pytest.param(npz(seed_nodes=np.array([{}], object)), "numbers", id="pickle"),
        pytest.param(zipped(claiming((10**12,))), "declares", id="huge shape"),
        pytest.param(zipped(claiming((-1, -1))), "declares", id="negative shape"),
        pytest.param(zipped(claiming((1,)), zipfile.ZIP_BZIP2), "deflated", id="bzip2"),
        pytest.param(npz(seed_nodes=np.ones(2)), "int64", id="float ids"),
        pytest.param(npz(seed_nodes=np.ones((2, 2), int)), "vector", id="matrix"),
        pytest.param(npz(seed_nodes=[1, 2], seed_weights=[1.0]), "2 nodes", id="lengths"),
        pytest.param(npz(seed_nodes=[1, 23], seed_weights=[1, np.inf]), "23", id="infinite"),
        pytest.param(npz(seed_nodes=[1], seed_nodes_json=text([1])), "twice", id="twice"),
        pytest.param(npz(seed_nodes=[1], extra=[1]), "extra", id="unknown member"),
        pytest.param(npz(seed_nodes=[1], alpha=[0.1, 0.2]), "alpha", id="array for a number"),
    ],
)
def test_a_bad_archive_is_named(server, ring, body, named):
    assert named in refusal(send(server, ring, body), 422, "invalid_input")


def test_the_unpacked_size_is_bounded(guarded):
    body = npz(np.savez_compressed, seed_nodes=np.zeros(100_000, int))
    assert "unpacks" in refusal(send(guarded, "ring", body), 413, "too_large")


def test_damage_anywhere_in_an_archive_is_refused_or_harmless():
    rng = np.random.default_rng(0)
    whole, refused = npz(np.savez_compressed, query=text({"k": 1}), seed_nodes=np.arange(9)), 0
    for place in range(len(whole)):
        damaged = bytearray(whole)
        damaged[place] ^= int(rng.integers(1, 256))
        try:
            assert formats.read_npz(bytes(damaged), "query", 10_000).get("k", 1) == 1
        except (InvalidInput, TooLarge):
            refused += 1
    assert refused > len(whole) / 3
