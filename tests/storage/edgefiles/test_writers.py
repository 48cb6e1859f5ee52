"""What pandas, R, NumPy, NetworkX and igraph write with their usual options."""

import gzip
import io
import json
import zipfile

import igraph
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest

from indexer.errors import InvalidInput, TooLarge
from storage.edgefiles import ReadOptions, read_edges
from tests.oracle import public_file
from tests.storage.edgefiles.reading import arcs, graph, labels, plain, read, saved, zipped

PAIRS = [(3, 5), (5, 8), (8, 3), (8, 13), (13, 5), (21, 3)]
IDS = {"integers": int, "words": lambda node: "node" + "abcdefghijklmnopqrstuv"[node]}
each_graph = pytest.mark.parametrize(
    ("ids", "weighted"), [(i, w) for i in IDS for w in (False, True)]
)


def frame_of(ids, weighted):
    rows = [(IDS[ids](u), IDS[ids](v), u + 0.5) for u, v in PAIRS]
    frame = pd.DataFrame(rows, columns=["source", "target", "weight"])
    expected = {(u, v): weight if weighted else None for u, v, weight in rows}
    return frame.iloc[:, : 2 + weighted], expected


def r_table(frame, sep=" ", quote='"', rows=True, corner=False, decimal="."):
    """R's write.table; with `corner`, its write.csv."""

    def cell(value):
        return quote + value + quote if isinstance(value, str) else str(value).replace(".", decimal)

    lines = [[""] * corner + list(frame)]
    lines += [[str(at + 1)] * rows + list(row) for at, *row in frame.itertuples()]
    return "".join(sep.join(map(cell, line)) + "\n" for line in lines)


def renamed(frame, *names):
    return frame.set_axis([*names, "weight"][: frame.shape[1]], axis=1)


TABLES = {
    "to_csv": lambda f: f.to_csv(),
    "to_csv, no index": lambda f: f.to_csv(index=False, sep="\t"),
    "to_csv, bare": lambda f: f.to_csv(index=False, header=False, sep=" "),
    "to_csv, quoted": lambda f: f.to_csv(quoting=1),
    "to_csv, twice": lambda f: pd.read_csv(io.StringIO(renamed(f, "V1", "V2").to_csv())).to_csv(),
    "to_csv, filtered": lambda f: f.set_axis([1, 4, 6, 7, 9, 20]).to_csv(sep=";", decimal=","),
    "to_csv, unnamed": lambda f: renamed(f, 0, 1).to_csv(),
    "to_string": lambda f: f.to_string(),
    "to_markdown": lambda f: f.to_markdown(),
    "to_excel": lambda f: saved(f.to_excel),
    "to_excel, offset": lambda f: saved(f.to_excel, index=False, startrow=2, startcol=1),
    "to_parquet": lambda f: f.set_index(["source", "target"]).assign(time=1).to_parquet(),
    "to_dict": lambda f: json.dumps(f.to_dict("list")),
    "json lines": lambda f: f.to_json(orient="records", lines=True),
    **{
        f"to_json, {orient}": lambda f, orient=orient: f.to_json(orient=orient)
        for orient in ("columns", "records", "index", "split", "table", "values")
    },
    "write.table": r_table,
    "write.table, V1": lambda f: r_table(renamed(f, "V1", "V2")),
    "write.table, no quotes": lambda f: r_table(f, "\t", quote=""),
    "write.table, no rows": lambda f: r_table(renamed(f, "X1", "X2"), rows=False),
    "write.csv": lambda f: r_table(renamed(f, "V1", "V2"), ",", corner=True),
    "write.csv2": lambda f: r_table(f, ";", corner=True, decimal=","),
}


@each_graph
@pytest.mark.parametrize("writer", TABLES)
def test_tables(tmp_path, writer, ids, weighted):
    frame, expected = frame_of(ids, weighted)
    edges, report = read(tmp_path, TABLES[writer](frame))
    assert (plain(edges)[1], report.warnings) == (expected, [])


def lines(generated):
    return "\n".join(generated)


DOCUMENTS = {
    "graphml": lambda g: saved(lambda file: nx.write_graphml(g, file)),
    "graphml, saved anew": lambda g: (
        saved(lambda file: nx.write_graphml(g, file)).decode().encode("utf-16")
    ),
    "gexf": lambda g: lines(nx.generate_gexf(g)),
    "gml": lambda g: lines(nx.generate_gml(g)),
    "node-link": lambda g: json.dumps(nx.node_link_data(g), indent=1),
    "adjacency JSON": lambda g: json.dumps(nx.adjacency_data(g)),
}
LISTS = {
    "edgelist": lambda g: lines(nx.generate_edgelist(g)),
    "edgelist, commas": lambda g: lines(nx.generate_edgelist(g, ",")),
    "edgelist, tabs": lambda g: lines(nx.generate_edgelist(g, "\t")),
    "weighted_edgelist": lambda g: lines(nx.generate_edgelist(g, data=["weight"])),
    "pandas adjacency": lambda g: nx.to_pandas_adjacency(g).to_csv(),
    "R adjacency": lambda g: r_table(
        nx.to_pandas_adjacency(g).rename(columns=str).reset_index(drop=True)
    ),
}


def networkx_of(ids, weighted, kind=nx.DiGraph):
    frame, expected = frame_of(ids, weighted)
    return nx.from_pandas_edgelist(frame, edge_attr=weighted or None, create_using=kind), expected


@each_graph
@pytest.mark.parametrize("writer", LISTS)
def test_networkx_lists(tmp_path, writer, ids, weighted):
    local, expected = networkx_of(ids, weighted)
    assert arcs(tmp_path, LISTS[writer](local)) == expected


@each_graph
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("writer", DOCUMENTS)
def test_documents_keep_direction_weights_nodes_and_labels(tmp_path, writer, kind, ids, weighted):
    local, expected = networkx_of(ids, weighted, kind)
    local.add_node(lone := IDS[ids](1), team="red & blue")
    if kind is nx.Graph:
        expected |= {(v, u): weight for (u, v), weight in expected.items()}
    edges, _ = read(tmp_path, DOCUMENTS[writer](local), label_column="team")
    assert plain(edges) == (set(local), expected, local.is_directed())
    assert labels(edges) == {"red & blue": {lone}}


def test_other_habits_of_networkx_and_numpy(tmp_path):
    local, expected = networkx_of("words", False)
    assert arcs(tmp_path, saved(lambda file: nx.write_adjlist(local, file))) == expected
    assert arcs(tmp_path, saved(np.savetxt, PAIRS)) == dict.fromkeys(PAIRS)
    assert arcs(tmp_path, "a b 2.5\nb c\n") == graph("a>b*2.5 b>c*1")
    assert arcs(tmp_path, "a b {'w': 1, 'km': 3}", weight_column="km") == graph("a>b*3")
    grid = lines(nx.generate_edgelist(nx.grid_2d_graph(1, 2)))
    assert arcs(tmp_path, grid) == {("(0, 0)", "(0, 1)"): None}
    with pytest.raises(InvalidInput, match="line 1 has 3 fields"):
        read(tmp_path, "New York Boston {}\n")


@pytest.mark.parametrize("form", ["graphml", "gml", "pajek"])
@pytest.mark.parametrize("directed", [False, True])
def test_igraph(tmp_path, form, directed):
    local = igraph.Graph(3, [(0, 1), (0, 1)], directed, edge_attrs={"weight": [1, 2]})
    local.vs["name"] = ["a", "b", "c d"]
    local.write(str(tmp_path / "g"), form)
    expected = graph("a>b*3" if directed else "a~b*3")
    assert plain(read_edges(tmp_path / "g")[0]) == ({"a", "b", "c d"}, expected, directed)


def graphml(body, top=""):
    root = f'<graphml><graph edgedefault="directed">{body}</graph></graphml>'
    return f'<?xml version="1.0"?>{top}{root}'


EDGE = '<edge source="a" target="b"/>'
DATA, KEY = '<data key="w">{}</data>', '<data key="key">x</data>'


def keyed(scope, default, *contents):
    """GraphML that declares a weight and an attribute of an unknown type, with parallel edges."""
    keys = f'<key id="w" {scope} attr.name="weight" attr.type="double">{default}</key>'
    keys += '<key id="odd" for="edge" attr.type="short"/><key id="key" for="edge"/>'
    edges = "".join(f'<edge source="a" target="b">{content}</edge>' for content in contents)
    return graphml(edges).replace("<graph ", f"{keys}<graph ")


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        (graphml(EDGE + '<edge source="b" target="c" directed="false"/>'), {}, "a>b b~c"),
        (graphml(f'<node id="g"><graph>{EDGE}</graph></node>'), {}, "a>b"),
        (graphml(EDGE, '<!DOCTYPE graphml SYSTEM "absent.dtd"><!-- x -->'), {}, "a>b"),
        (
            '<gexf><graph><edges><edge source="a" target="b" type="directed"/>'
            "</edges></graph></gexf>",
            {},
            "a>b",
        ),
        (
            'Creator "x"\ngraph\n[\n node [ id 1 label "é" ] node [ id 2 label "é" ]\n'
            " edge [ source 1 target 2 value 4 ] ]",
            {},
            "1~2*4",
        ),
        ("*Vertices 3\n*Arcs\n1 2 5 c Blue\n*Edges\n2 3\n", {}, "1>2*5 2~3*1"),
        (keyed('for="all"', "<default>10</default>", DATA.format(2), ""), {}, "a>b*12"),
        (keyed("", "<default>10</default>", "", ""), {}, "a>b*20"),
        (keyed('for="node"', "<default>10</default>", "", ""), {}, "a>b"),
        (keyed("", "", DATA.format(2) + KEY, DATA.format(3) + KEY), {}, "a>b*5"),
        (keyed("", "", DATA.format(2), '<data key="odd">n/a</data>'), {}, "a>b*3"),
        (
            '<gexf><graph mode="dynamic" timeformat="dateTime"><attributes class="edge">'
            '<attribute id="0" title="seen" type="date"/></attributes><edges>'
            '<edge source="a" target="b" start="2020-01-01T00:00:00" weight="2"><attvalues>'
            '<attvalue for="0" value="May"/></attvalues></edge>'
            '<edge source="a" target="b" start="2007"/></edges></graph></gexf>',
            {},
            "a~b*3",
        ),
        (
            'graph [ node [ id 0 label "1e5" ] node [ id 1 label "key" ]\n'
            "edge [ source 0 target 1 key 0 weight 5e-05 ]\n"
            "edge [ source 0 target 1 key 0 weight 1E2 ] edge [ source 1 target 1 weight 1.5e1 ] ]",
            {},
            "1e5~key*100.00005 key>key*15",
        ),
        ("*Vertices 3\n*Arcslist\n1 2 3\n", {}, "1>2 1>3"),
        ("*Vertices 3 1\n*Matrix\n0 2\n", {"bipartite": "u,i"}, "u:1~i:3*2"),
        (
            '{"nodes": [{"name": "a"}, {"name": "b"}], '
            '"links": [{"source": 1, "target": 0, "value": 2}]}',
            {},
            "b>a*2",
        ),
        (
            '{"elements": {"nodes": [], "edges": [{"data": {"source": "a", "target": "b"}}]}}',
            {},
            "a>b",
        ),
        ("[1, 2]\n[2, 3]\n", {}, "1>2 2>3"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_documents_as_other_tools_write_them(tmp_path, content, flags, expected):
    assert arcs(tmp_path, content, **flags) == graph(expected)


def test_a_published_gexf_file():
    path = public_file("published/staticTest.gexf")
    _, report = read_edges(path)
    assert (report.nodes, report.rows, report.directed) == (306, 2345, False)
    assert report.edges == nx.Graph(nx.read_gexf(path)).number_of_edges()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def test_sheets(tmp_path):
    people = [["id", "label"], ["007", "spy"]]
    content = workbook(People=people, Calls=[["Calls in May"], [], ["From", "To"], ["007", 7.0]])
    assert arcs(tmp_path, content) == graph("007>7")
    with pytest.raises(InvalidInput, match="'May', 'June': pick one with --member"):
        read(tmp_path, months := workbook(May=[[1, 2]], June=[[2, 3]]))
    assert arcs(tmp_path, months, member="june") == graph("2>3")
    assert labels(read(tmp_path, content, nodes="People")[0]) == {"spy": {"007"}}


@pytest.mark.parametrize("gap", [[None, "b", 1], ["a", None, None], ["a", "b", None]])
@pytest.mark.parametrize("header", [[], [["source", "target", "weight"]]])
def test_an_empty_cell_gets_the_message_that_it_gets_in_csv(tmp_path, header, gap):
    rows = [*header, ["a", "b", 1], gap, ["b", "c", 2]]
    messages = []
    for content in (workbook(A=rows), pd.DataFrame(rows).to_csv(index=False, header=False)):
        with pytest.raises(InvalidInput, match=f"line {len(header) + 2}: the .* is empty") as error:
            read(tmp_path, content)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def with_part(content, name, change):
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = {each: archive.read(each) for each in archive.namelist()}
    return zipped(parts | {name: change(parts[name])})


def test_xml_neither_expands_entities_nor_reads_other_files(tmp_path):
    (other := tmp_path / "other").write_text(EDGE)
    nested = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(3))
    for subset in (f'<!ENTITY e3 SYSTEM "{other.as_uri()}">', f'<!ENTITY e0 "x">{nested}'):
        top = f"<!DOCTYPE graphml [{subset}]>"
        book = with_part(workbook(A=PAIRS), "xl/workbook.xml", top.encode().__add__)
        for content in (graphml("&e3;", top), graphml("&e3;", top).encode("utf-16"), book):
            with pytest.raises(InvalidInput, match="declares entities"):
                read(tmp_path, content)


PADDING = " " * 2 * 10**6
LARGE = {
    "graphml": gzip.compress(graphml(EDGE + PADDING).encode()),
    "gml": gzip.compress(f"graph [ node [ id 1 ] {PADDING} ]".encode()),
    "json": gzip.compress(f'{{"edges": [[1, 2]] {PADDING} }}'.encode()),
    "pajek": "*Vertices 60000000\n",
    "metis": "60000000 1\n2\n1\n",
    "rectangle": "%%MatrixMarket matrix coordinate pattern general\n1 60000000 1\n1 2\n",
    "workbook": with_part(workbook(A=PAIRS), "xl/styles.xml", lambda part: part + PADDING.encode()),
    "cells": workbook(A=[["x" * 30000, "y"]] * 50),
    "parts": zipped({f"part-{at}.gz": gzip.compress(b"1 2\n" * 10**5) for at in range(3)}),
}


@pytest.mark.parametrize("name", LARGE)
def test_limits_hold_for_every_format(tmp_path, name):
    assert len(LARGE[name]) < 10**5
    with pytest.raises(TooLarge, match="1,000,000 bytes"):
        read(
            tmp_path, LARGE[name], max_bytes=10**6, bipartite="a,b" if name == "rectangle" else None
        )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("DIMACS", "c roads\np sp 2 1\na 1 2 7\n"),
        ("DOT", "digraph G {\n a -> b\n}\n"),
        ("DOT", "graph {\n a -- b\n}\n"),
        ("LEDA", "LEDA.GRAPH\nstring\nint\n-1\n"),
        ("UCINET", "DL n=3\nformat = edgelist1\ndata:\n1 2\n"),
        ("GDF", "nodedef>name VARCHAR\na\n"),
        ("Trivial Graph", "1 Ann\n2 Bob\n#\n1 2 knows\n"),
        ("Turtle", "@prefix ex: <urn:example:> .\n"),
        ("multiline", saved(lambda file: nx.write_multiline_adjlist(nx.path_graph(3), file))),
        ("dictionary of neighbours", json.dumps(nx.to_dict_of_lists(nx.cycle_graph(3)))),
        ("dictionary of neighbours", json.dumps(nx.to_dict_of_dicts(nx.cycle_graph(3)))),
        ("pickle", saved(frame_of("words", False)[0].to_pickle)),
        ("Feather", saved(frame_of("words", False)[0].to_feather)),
        ("HTML", frame_of("words", False)[0].to_html()),
        ("NumPy array", saved(np.save, PAIRS)),
    ],
    ids=lambda value: str(value)[:12],
)
def test_other_layouts_are_refused_by_name(tmp_path, name, content):
    with pytest.raises(InvalidInput, match=name):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "writer", ["to_csv", "to_csv, bare", "to_csv, unnamed", "to_parquet", "json lines"]
)
def test_a_folder_of_part_files(tmp_path, writer):
    frame, expected = frame_of("words", True)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part-0.crc").write_bytes(b"crc\0")
    for at, rows in enumerate((frame[:0], frame[:2], frame[2:])):
        content = TABLES[writer](rows)
        content = gzip.compress(content.encode()) if isinstance(content, str) else content
        (tmp_path / f"part-{at:05}-3f2a9c1e-c000").write_bytes(content)
    assert plain(read_edges(tmp_path)[0])[1] == expected


def test_parts_must_be_of_one_table(tmp_path):
    (tmp_path / "part-1").write_text("from,to\n1,2\n")
    for content, message in (
        ("to,from\n1,2\n", "another header"),
        ("from,to\n3,4\n5,\n", "line 3 of 'part-2'"),
    ):
        (tmp_path / "part-2").write_text(content)
        with pytest.raises(InvalidInput, match=message):
            read_edges(tmp_path)
    (tmp_path / "nodes.csv").write_text("id\n1\n")
    with pytest.raises(InvalidInput, match="--member"):
        read_edges(tmp_path)
    assert plain(read_edges(tmp_path, ReadOptions(member="part-1"))[0])[1] == graph("1>2")
