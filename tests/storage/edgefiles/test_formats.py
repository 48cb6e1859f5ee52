import bz2
import csv
import gzip
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from indexer.errors import InvalidInput, TooLarge
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from storage.edgefiles import read_edges, write_edges
from tests.storage.edgefiles.reading import arcs, labels, plain, read, saved, zipped

TEXT = b"1 2\n2 3\n"
MATRIX = np.array([[0, 2, 0, 0], [2, 1, 0.5, 0], [0, 0.5, 0, 0], [0, 0, 0, 0]])
MARKET = "%%MatrixMarket matrix coordinate real general\n"


def parquet(**columns):
    return saved(lambda file: pq.write_table(pa.table(columns), file, compression="zstd"))


def entries(first):
    return {(u + first, v + first): w for (u, v), w in np.ndenumerate(MATRIX) if w}


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: pa.compress(data, "zstd", asbytes=True),
        lambda data: zipped({"README.txt": "hello", "__MACOSX/._e": "x", "d/e": data}),
        lambda data: zipped({"e.gz": gzip.compress(data)}),
    ],
)
@pytest.mark.parametrize("content", [TEXT, parquet(src=[1, 2], dst=[2, 3])], ids=["text", "table"])
def test_packed_files(tmp_path, pack, content):
    assert arcs(tmp_path, pack(content)) == {(1, 2): None, (2, 3): None}


def test_an_archive_of_several_files_needs_a_member(tmp_path):
    archive = zipped({"nodes.csv": "id\n1\n", "d/edges.csv": TEXT})
    with pytest.raises(InvalidInput, match=r"edges\.csv.*--member"):
        read(tmp_path, archive)
    assert len(arcs(tmp_path, archive, member="edges.csv")) == 2


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("undirected", [False, True])
def test_scipy_matrices_keep_lone_nodes_and_their_weights(tmp_path, layout, undirected):
    content = saved(scipy.sparse.save_npz, scipy.sparse.coo_array(MATRIX).asformat(layout))
    edges, _ = read(tmp_path, content, undirected=undirected)
    assert plain(edges) == ({0, 1, 2, 3}, entries(0), not undirected)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("flag", ["directed", "undirected"])
def test_matrix_market(tmp_path, symmetry, flag):
    content = saved(scipy.io.mmwrite, scipy.sparse.coo_array(MATRIX), symmetry=symmetry)
    edges, _ = read(tmp_path, content, **{flag: True})
    assert plain(edges) == ({1, 2, 3, 4}, entries(1), flag == "directed")


def test_a_data_frame_as_parquet(tmp_path):
    frame = pd.DataFrame(
        {"Weight": [2, 3], "To": pd.Categorical(["NA", "7"]), "From": [7, 8]}, index=[5, 9]
    )
    frame["when"] = pd.Timestamp("2024-01-01")
    assert arcs(tmp_path, frame.to_parquet()) == {("7", "NA"): 2, ("8", "7"): 3}


BAD = {
    "damaged or cut short": gzip.compress(TEXT * 999)[:-9],
    "packed more than": gzip.compress(gzip.compress(gzip.compress(gzip.compress(TEXT)))),
    "office document": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "declares 2 entries, but 1 follow": MARKET + "2 2 2\n1 2 1\n",
    "line 4: '3' is not a position": MARKET + "% c\n2 2 1\n1 3 1\n",
    "line 3: the weight -1": MARKET + "2 2 1\n1 2 -1\n",
    "2 × 3": MARKET + "2 3 0\n",
    "coordinate matrix": MARKET.replace("coordinate", "array"),
    "row 1, column 0: .* negative": saved(
        scipy.sparse.save_npz, scipy.sparse.csr_array([[0, 1], [-1, 0]])
    ),
    "damaged.*ind(ex|ices)": saved(np.savez, shape=[2, 2], data=[1], indices=[7], indptr=[0, 1, 1]),
    "not 'object'": saved(np.savez, sources=[0], targets=[0], nodes=np.array([{}])),
    "positions in the list": saved(np.savez, sources=[0], targets=[2], nodes=[4, 5]),
    "repeats 4": saved(np.savez, sources=[0], targets=[1], nodes=[4, 4]),
    "row 2: the target is missing": parquet(source=[1, 2], target=[2, None]),
    "row 2: the weight inf": parquet(source=[1, 2], target=[2, 3], weight=[1, np.inf]),
    "an id is an integer or text": parquet(source=[1.5], target=[2]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_named(tmp_path, message):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path, BAD[message])


HUGE_ARRAY = saved(
    np.lib.format.write_array_header_1_0,
    {"descr": "<i8", "fortran_order": False, "shape": (10**11,)},
)
LARGE = {
    "gzip": gzip.compress(TEXT * 10**6),
    "zip": zipped({"e": TEXT * 10**6}),
    "rows": parquet(source=np.zeros(10**6, int), target=np.ones(10**6, int)),
    "dictionary": parquet(source=["a" * 4000] * 1000, target=["b"] * 1000),
    "array": zipped({"sources.npy": b"", "nodes.npy": HUGE_ARRAY}),
    "shape": saved(np.savez, format="coo", shape=[10**9] * 2, data=[1], row=[0], col=[0]),
    "nodes": MARKET + "2000000000 2000000000 1\n1 2 1\n",
    "entries": MARKET + "9 9 99999999999\n1 2 1\n",
}


@pytest.mark.parametrize("name", LARGE)
def test_small_files_that_stand_for_large_ones_stop_at_the_limit(tmp_path, name):
    assert len(LARGE[name]) < 10**5
    with pytest.raises(TooLarge, match="1,000,000 bytes"):
        read(tmp_path, LARGE[name], max_bytes=10**6)


def test_damage_anywhere_gives_a_graph_or_a_message(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    matrix = scipy.sparse.csr_array(MATRIX)
    for content in (
        b'from,to,weight\r\n"a",b,1.5\r\n# c\r\nb,c,2\r\n',
        "1 2 3\n2 3 4\n".encode("utf-16"),
        zipped({"e": gzip.compress(TEXT)}),
        parquet(source=["a", "b"], target=["b", "c"], weight=[1.0, 2.0]),
        saved(scipy.sparse.save_npz, matrix, compressed=False),
        saved(scipy.io.mmwrite, matrix),
    ):
        for _ in range(100):
            damaged = np.frombuffer(content, np.uint8).copy()
            damaged[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
            try:
                plain(read(tmp_path, damaged.tobytes(), max_bytes=10**6)[0])
            except (InvalidInput, TooLarge):
                refused += 1
    assert 100 < refused < 600


AWKWARD = [
    *("=1+1", "@x", "-2", "+3", "'q", "''", "#tag", "% p", "//c", " pad ", "a,b", "a;=b", 'x"y'),
    *(
        '"',
        "a\nb",
        "a\rb",
        "\t",
        "e\u0301",
        "é",
        "NA",
        "007",
        "7",
        "8",
        "1 2",
        "%41",
        "a {",
        "\ufeffx",
    ),
    *("source", "target", "from", "to", "node1", "node2", "weight", "\xa0", "a|b", "a # b", ","),
    *("1.0", "2.0", "=" + "é" * 4000, "label", "::", "(0, 1)", '\\"'),
]
TEXTS = st.sampled_from(AWKWARD) | st.text(
    st.characters(codec="utf-8", min_codepoint=1), min_size=1
)


@st.composite
def graphs(draw):
    integers = st.lists(st.integers(-(2**63), 2**63 - 1), unique=True, max_size=5).map(np.array)
    ids = draw(integers | st.lists(TEXTS, unique=True, min_size=1, max_size=5))
    node, weight = st.integers(0, max(len(ids) - 1, 0)), st.floats(1e-150, 1e149)
    rows = draw(st.lists(st.tuples(node, node, weight), max_size=6 * bool(len(ids))))
    sources, targets, weights = np.array(rows).reshape(-1, 3).T
    weights = weights if rows and draw(st.booleans()) else None
    ends = sources.astype(np.uint32), targets.astype(np.uint32)
    members = st.lists(node, min_size=1, unique=True).map(lambda some: np.array(some, np.uint32))
    labels = draw(
        st.dictionaries(TEXTS.filter(lambda t: len(t) < 99), members, max_size=2 * bool(len(ids)))
    )
    kinds = draw(st.sampled_from([None, None, ("user", "sold item")]))
    if kinds:
        ids = [f"{(*kinds, 'other')[at % 3]}:{name}" for at, name in enumerate(ids)]
        labels |= {kind: np.arange(at, len(ids), 3) for at, kind in enumerate(kinds)}
    return EdgeList(NodeIds(ids), *ends, weights, draw(st.booleans()), labels, kinds)


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".parquet", ".npz"])
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(edges=graphs())
def test_what_is_written_reads_back_as_the_same_graph(tmp_path_factory, suffix, edges):
    path = tmp_path_factory.getbasetemp() / f"written{suffix}"
    write_edges(path, edges)
    back, report = read_edges(path)
    assert (plain(back), labels(back), back.kinds) == (plain(edges), labels(edges), edges.kinds)
    assert not report.warnings


def test_no_written_cell_is_a_formula(tmp_path):
    nodes = np.arange(len(AWKWARD))
    write_edges(tmp_path / "e.csv", EdgeList(NodeIds(AWKWARD), nodes, nodes[::-1]))
    rows = list(csv.reader((tmp_path / "e.csv").read_text().splitlines()))[2:]
    assert len(rows) == len(AWKWARD) and rows[0][0] == "'=1+1"
    assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]
