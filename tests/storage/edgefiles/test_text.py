import re
import unicodedata

import networkx as nx
import numpy as np
import pytest

from indexer.errors import InvalidInput
from storage.edgefiles import ReadOptions, read_edges, unpack
from tests.oracle import public_file
from tests.storage.edgefiles.reading import arcs, plain, read

CLEAN = "source,target,weight\nZoë,NA,1.5\nNA,New York,2\nNew York,Zoë,1250.25\n"
GRAPH = {("Zoë", "NA"): 1.5, ("NA", "New York"): 2, ("New York", "Zoë"): 1250.25}
BODY = CLEAN.split("\n", 1)[1]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16, no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1250", "1.250"),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "pipes": CLEAN.replace(",", "|"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "padded quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "quotes and spaces": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace(",", "  "),
    "padding": CLEAN.replace(",", " , "),
    "comments": '# a 5" disk\n' + CLEAN.replace("2\n", '2\n% "x\n  // y\n'),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": "My network\nExported,2024-01-01\n\n" + CLEAN,
    "header case": " FROM ,To,Weight\n" + BODY,
    "header order": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.split("\n")),
    "commented header": "# " + CLEAN,
    "no header": BODY,
    "unknown names": "who,whom,weight\n" + BODY,
    "row index": "".join(f"{i or ''},{row}\n" for i, row in enumerate(CLEAN.splitlines())),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("2\n", "2\n\ufeffsource,target,weight\n"),
    "notes": CLEAN.replace("weight", "weight,note").replace("1.5", '1.5,"a\n\n# ""b"""'),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_gives_the_same_graph(tmp_path, content):
    assert arcs(tmp_path, content) == GRAPH


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("  1   2 \n2\t3\n", {(1, 2): None, (2, 3): None}),
        ("1 2\t5\n2 3\t6\n", {(1, 2): 5, (2, 3): 6}),
        ("1 2 0,5\n2 3 1,25\n", {(1, 2): 0.5, (2, 3): 1.25}),
        ("1 2 # first\n#7 8\n2 -3\n", {(1, 2): None, (2, -3): None}),
        ("007 7\n7 0x7\n", {("007", "7"): None, ("7", "0x7"): None}),
        (f"{2**63 - 1} {-(2**63)}\n", {(2**63 - 1, -(2**63)): None}),
        (f"{2**63} 1\n", {(str(2**63), "1"): None}),
        ("u,v\n1,2\n", {(1, 2): None}),
        ("a b\nc d\n", {("a", "b"): None, ("c", "d"): None}),
        ("node1 node2\nnode2 node3\n", {("node1", "node2"): None, ("node2", "node3"): None}),
        ("root,1\n1,2\n", {("root", "1"): None, ("1", "2"): None}),
        ("src,dst,timestamp\n1,2,5\n", {(1, 2): None}),
        ("id,friend\n1,2\n", {(1, 2): None}),
        ("1,2,3,1289241911.7\n", {(1, 2): 3}),
        ("1 2 1\n1 2 2.5\n2 1 0\n", {(1, 2): 3.5}),
        ("% sym unweighted\n1 2\n", {(1, 2): None, (2, 1): None}),
        ("Doe, J\tRoe, K\nRoe, K\tx\n", {("Doe, J", "Roe, K"): None, ("Roe, K", "x"): None}),
        ('from,to\n"a\nb",5" disk\n', {("a\nb", '5" disk'): None}),
    ],
)
def test_plain_cases_need_no_flag(tmp_path, content, expected):
    assert arcs(tmp_path, content) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("# nothing\n", "no edges"),
        ("source,target\n", "header on line 1, but no edges"),
        ("# c\n1 2\n\n3\n", "line 4 has 1 field where 2"),
        ("1 2\r\n2 3\r\n3 4 5\r\n", "line 3 has 3 fields"),
        ("1,2\n#N/A,3\n", "line 2 starts with the spreadsheet error"),
        ("1,2,\n2,3,\n3,4,5\n", "line 3 has 3 fields"),
        (",b,2.5\na,c,3\n", "line 1: the source is empty"),
        ("1,2\n,3\n", "line 2: the source is empty"),
        ('from,to,w\n"a\nb",c,1\n\nc,d,-2\n', "line 5: the weight -2 is negative.*--drop-negative"),
        ("1 2 1\n2 3 nan\n", "line 2: the weight nan is not finite"),
        ("1 2 1\n2 3 1e999\n", "line 2: the weight inf is not finite"),
        ("1 2 1\n2 3 heavy\n", "line 2: the weight 'heavy' is not a number"),
        ("1,2,1\n2,3,\n", "line 2: the weight is empty"),
        ("1;2;1,5\n2;3;2.5\n", "line 2: .* not a number with a decimal comma"),
        ('a,b\n"b,c\nc,d\n"d",e\n', "line 2 opens a quote"),
        ('{"source": 1, "target": 2}\n{"source": 2,\n', "line 2 is not valid JSON"),
        ("a,b\nb,c\0\n", "line 2: the target holds a NUL"),
        ("a,b\nb," + "c" * 5000, "line 2: the target is longer than 4096"),
        ("a,b\nb," + "c" * 2**21, "line 2 is longer"),
        ("é,b\n".encode() + "b,é\n".encode("cp1252"), "line 2 is not valid UTF-8"),
        ('<?xml version="1.0"?>\n<graphml>', "XML"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_input_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("size", [1031, 1500, 4096])
def test_block_borders_change_neither_the_graph_nor_line_numbers(tmp_path, monkeypatch, size):
    monkeypatch.setattr(unpack, "BLOCK_BYTES", size)
    rows = [f'{i},{i + 1},{i + 1},"é\r\n\r\n{i}"\r\n# c\r\n' for i in range(900)]
    content = "from,to,weight,note\r\n" + "".join(rows) + "900,end,1,\r\n"
    expected = {(str(i), str(i + 1)): i + 1 for i in range(900)} | {("900", "end"): 1}
    for encoding in ("utf-8", "utf-16", "cp1252"):
        assert arcs(tmp_path, content.encode(encoding)) == expected
        with pytest.raises(InvalidInput, match="line 3603: the weight -1"):
            read(tmp_path, (content + "1,2,-1,\r\n").encode(encoding))
    assert read(tmp_path, content, skip_lines=3601, unweighted=True)[1].rows == 1


@pytest.mark.parametrize("name", [int, lambda i: i * 10**15, "n{}".format])
def test_ids_are_numbered_in_ascending_order(tmp_path, name):
    pairs = [(name(u), name(v)) for u, v in np.random.default_rng(0).integers(-50, 50, (300, 2))]
    edges, report = read(tmp_path, "".join(f"{u} {v}\n" for u, v in pairs), undirected=True)
    assert edges.ids.array.tolist() == sorted({node for pair in pairs for node in pair})
    assert list(zip(*map(edges.ids.names, (edges.sources, edges.targets)), strict=True)) == pairs
    assert report.repeats == 300 - len(set(map(frozenset, pairs))) > 0


@pytest.mark.parametrize(
    ("page", "words"),
    [
        (
            "cp1251",
            "Москва Новосибирск Екатеринбург Казань Самара Ростов Воронеж Пермь Тюмень Сочи",
        ),
        ("cp1252", "São-Paulo Köln Besançon Málaga Århus"),
    ],
)
def test_a_code_page_is_found_and_reported(tmp_path, page, words):
    names = words.split()
    content = "from;to\n" + "".join(f"{u};{v}\n" for u in names for v in names)
    edges, report = read(tmp_path, content.encode(page))
    assert plain(edges)[0] == set(names)
    assert page in report.lines()[-1] and "--encoding" in report.lines()[-1]


def test_the_report_says_why_numbers_became_text(tmp_path):
    assert "because '3.5' is not a plain" in read(tmp_path, "1 2\n2 3\n3.5 1\n")[1].lines()[-1]


def test_what_networkx_writes(tmp_path):
    graph = nx.DiGraph([("a", "b", {"kind": "x, y", "weight": 2.5}), ("b", "c")])
    nx.write_edgelist(graph, tmp_path / "nx")
    assert plain(read_edges(tmp_path / "nx")[0])[1] == {("a", "b"): 2.5, ("b", "c"): 1}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("wiki-Vote.txt", {}, (7115, 103689, True, False)),
        ("facebook_combined.txt.gz", {"undirected": True}, (4039, 88234, False, False)),
        ("email-Eu-core.txt.gz", {}, (1005, 25571, True, False)),
        ("soc-sign-bitcoinotc.csv.gz", {"unweighted": True}, (5881, 35592, True, False)),
        ("foodweb-baydry.konect", {}, (128, 2137, True, True)),
        ("Ragusa16.mtx", {}, (24, 81, True, True)),
        ("chesapeake.mtx", {}, (39, 170, False, False)),
        ("asoiaf-all-edges.csv", {}, (796, 2823, False, True)),
        ("routes.dat", {"source_column": "3", "target_column": "5"}, (3425, 37595, True, False)),
        ("cora.npz", {"undirected": True}, (2708, 5278, False, False)),
    ],
)
def test_published_files(name, options, expected):
    _, report = read_edges(public_file(f"published/{name}"), ReadOptions(**options))
    assert (report.nodes, report.edges, report.directed, report.weighted) == expected


def test_negative_ratings_are_refused_with_the_line_and_the_way_out():
    with pytest.raises(InvalidInput, match=r"line 597: .* negative.*--drop-negative"):
        read_edges(public_file("published/soc-sign-bitcoinotc.csv.gz"))
