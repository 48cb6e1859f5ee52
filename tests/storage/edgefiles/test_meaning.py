"""What a table's columns mean, and that each piece of advice leads to the right graph."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest

from indexer.errors import InvalidInput
from storage.edgefiles import ReadOptions, read_edges
from tests.oracle import public_file
from tests.storage.edgefiles.questions import (
    APART,
    HEADED,
    NOTED,
    OPEN,
    RATINGS,
    REFUSED,
    SIX,
    WARNED,
    file_of,
    rows,
)
from tests.storage.edgefiles.reading import (
    arcs,
    graph,
    labels,
    options_of,
    plain,
    read,
    uploaded,
    zipped,
)


def short(value):
    return str(value)[:30]


PLAIN = [
    ("11 pp 22 / 22 pp 33", "11>22 22>33"),
    ("11\tmet\t22 / 22\tsaw\t33", "11>22 22>33"),
    ("1,is_a,2 / 3,part_of,4", "1>2 3>4"),
    ("A pp B / B pp C", "A>B B>C"),
    ('"A","met","B" / "B","saw","C"', "A>B B>C"),
    ("A met B 0.5 / B saw C 2", "A>B*0.5 B>C*2"),
    ("A B met / B C saw", "A>B B>C"),
    ("met A B / saw B C", "A>B B>C"),
    ("<a> <p> <b> . / <b> <p> <c> .", "<a>~<b>"),
    ("A pp B C / B pd C / D", "A>B A>C B>C"),
    ("0,A,pp,B / 1,B,pp,C", "A>B B>C"),
    ("11 + 22 / 22 - 33", "11>22 22>33"),
    ("a -- b / b -- c", "a~b b~c"),
    ("A met B 2014-01-02 / B saw C 2014-01-03", "A>B B>C"),
    ("2014-01-02,A,B / 2014-01-03,B,C", "A>B B>C"),
    (rows("{},{},{},0.5"), SIX.replace(" ", "*1 ") + "*1"),
    (f"0,1,2 / {rows('{1},{2},0.5')}", SIX.replace(" ", "*1 ") + "*1"),
    ("1.0 2.00 / 2.0 1.00", "1~2"),
    ("1.0e6 1E+05 / 100000 1000000", "1000000~100000"),
    ('{"triples": [[11, "met", 22], [22, "saw", 33]]}', "11>22 22>33"),
    ('{"edge_index": [[0, 1, 2], [1, 2, 0]]}', "0>1 1>2 2>0"),
    ("A pp 5 / B pp A", "A>5 B>A"),
    ("Oslo,capitalOf,Norway", "Oslo>Norway"),
    ("from;to / 1;2,0 / 2;1,0", "1~2"),
    ("1 1.0E7 / 10000000 2.", "1>10000000 10000000>2"),
    ("('a', 'b', 2.5) / ('b', 'c', 1)", "a>b*2.5 b>c*1"),
    ("0,1 / ann,bob", "ann>bob"),
    ("1 apple 5 / 2 pear 3", "1>apple*5 2>pear*3"),
    ("ann 1 2 / bob 2 3", "ann>1*2 bob>2*3"),
    ("1 1e+05 / 100000 2", "1>100000 100000>2"),
    ("1.1 1.10 / 1.10 2.0", "1.1>1.10 1.10>2.0"),
    ("1.0 1.00 / 1.00 2.0", "1.0>1.00 1.00>2.0"),
    ("1.0 1 / 1.0 1.1", "1.0>1 1.0>1.1"),
    ("app 1.0 / app 2.0", "app>1.0 app>2.0"),
    ("007 7.0 / 8 7.0", "007>7.0 8>7.0"),
    ("\t1\t2 / \t2\t3", "1>2 2>3"),
    (",a,b,2.5", "a>b*2.5"),
    ("1::2::5::978300760 / 2::3::3::978302109", "1>2*5 2>3*3"),
    ("std::map std::pair / std::pair std::tuple", "std::map>std::pair std::pair>std::tuple"),
    ("0,1,0,0,0 / 0,0,2,0,0 / 0,0,0,0,0 / 0,0,0,0,0 / 1,0,0,0,0", "0>1*1 1>2*2 4>0*1"),
    (",a,b / b,1,0 / a,0,3", "b>a*1 a>b*3"),
    ("1 2 3 4 5 / 2 3 / 3 1 2", "1>2 1>3 1>4 1>5 2~3 3>1"),
    ("1: 2 3 4 5 / 2: 3 / 3:", "1>2 1>3 1>4 1>5 2>3"),
    ("1\t2,3 / 2\t3", "1>2 1>3 2>3"),
    ("% METIS / 4 2 / 2 4 / 1 /  / 1", "1~2 1~4"),
    ("3 2 011 / 9 2 5 / 9 1 5 3 7 / 9 2 7", "1~2*5 2~3*7"),
    ('"from" "to" / "1" "5\\"" "a\\"b"', '5">a"b'),
]


@pytest.mark.parametrize(("content", "expected"), HEADED + PLAIN, ids=short)
def test_plain_tables_need_no_flag_and_get_no_warning(tmp_path, content, expected):
    edges, report = read(tmp_path, file_of(content))
    triples = {("<a>", "<b>"): None, ("<b>", "<c>"): None}
    assert plain(edges)[1] == (triples if "<" in content else graph(expected))
    assert not report.warnings


@pytest.mark.parametrize(("content", "expected"), HEADED, ids=short)
def test_parquet_and_json_follow_the_same_rules(tmp_path, content, expected):
    frame = pd.read_csv(io.BytesIO(file_of(content)))
    assert arcs(tmp_path, frame.to_parquet()) == graph(expected)
    assert arcs(tmp_path, frame.to_json(orient="records", lines=True)) == graph(expected)


@pytest.mark.parametrize(("content", "flags", "expected"), REFUSED, ids=short)
def test_the_flags_of_a_refusal_lead_to_the_right_graph(tmp_path, content, flags, expected):
    with pytest.raises(InvalidInput) as refusal:
        read(tmp_path, file_of(content))
    assert all(part in str(refusal.value) for part in flags.split(" + ")), refusal.value
    assert arcs(tmp_path, file_of(content), **options_of(flags.replace(" + ", " "))) == graph(
        expected
    )


@pytest.mark.parametrize(("content", "flags", "expected"), OPEN, ids=short)
def test_so_do_flags_whose_value_only_the_user_knows(tmp_path, content, flags, expected):
    with pytest.raises(InvalidInput, match=flags.split()[0]):
        read(tmp_path, file_of(content))
    assert arcs(tmp_path, file_of(content), **options_of(flags)) == graph(expected)


@pytest.mark.parametrize("case", WARNED + NOTED, ids=short)
def test_what_cannot_be_told_is_read_as_usual_and_said(tmp_path, case):
    content, usual, flags, other = case
    edges, report = read(tmp_path, file_of(content))
    assert plain(edges)[1] == graph(usual)
    assert any(flags in line for line in (report.warnings if case in WARNED else report.notes))
    edges, report = read(tmp_path, file_of(content), **options_of(flags))
    assert (plain(edges)[1], report.warnings) == (graph(other), [])


@pytest.mark.parametrize("content", ["A pp B / B pp C", "A met B / B saw C"])
def test_unweighted_does_not_make_a_node_of_a_relation(tmp_path, content):
    assert arcs(tmp_path, file_of(content), unweighted=True) == graph("A>B B>C")


def test_ignored_weights_that_are_negative_are_warned_of_wherever_they_stand(tmp_path):
    content = "1 2 1\n" * 5000 + "2 3 -4\n"
    assert "negative in 1 row" in read(tmp_path, content, unweighted=True)[1].warnings[0]


@pytest.mark.parametrize(
    "content", ["\tb\t2.5 / \tc\t3", ",b,2 / ,c,3", "\t1\t2.5", "a,,2.5", ",b,1e-3"]
)
def test_an_empty_end_is_refused(tmp_path, content):
    with pytest.raises(InvalidInput, match=r"(the first column|column 2) is empty"):
        read(tmp_path, file_of(content))


def test_a_missing_id_that_became_a_node_is_warned_of(tmp_path):
    assert "'NA' became a node" in read(tmp_path, "1,2\n2,NA\n3,1\n")[1].warnings[0]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("User 1|Item 2 / User 2|Item 3", [("User 1", "Item 2"), ("User 2", "Item 3")]),
        (
            "Red Film|directed_by|Al Bo / Red Film|written_by|Cy Di",
            [("Red Film", "Al Bo"), ("Red Film", "Cy Di")],
        ),
        ("Doe, J|Al / Al|Roe, K / Al|Cy", [("Doe, J", "Al"), ("Al", "Roe, K"), ("Al", "Cy")]),
        ("sp|P1 sp|P2 / sp|P2 sp|P3", [("sp|P1", "sp|P2"), ("sp|P2", "sp|P3")]),
        ('"A B"|"C D" / "C D"|"E F"', [("A B", "C D"), ("C D", "E F")]),
        ("1 2 a|b / 2 3 c|d", [(1, 2), (2, 3)]),
    ],
)
def test_pipes_and_spaces_in_one_file(tmp_path, content, expected):
    assert arcs(tmp_path, file_of(content)) == dict.fromkeys(expected)


@pytest.mark.parametrize(
    "ids", [["a", None, "b"], [1, np.nan, 2], pd.array([1, None, 2]), pd.array(["a", None, "b"])]
)
def test_rows_with_a_missing_id_are_counted_and_left_out(tmp_path, ids):
    frame = pd.DataFrame({"source": ids[::-1], "target": ids})
    for build in (
        partial(uploaded, tmp_path, frame),
        partial(read, tmp_path, frame.to_parquet()),
        partial(read, tmp_path, frame.to_csv()),
    ):
        with pytest.raises(InvalidInput, match="--drop-missing"):
            build()
        edges, report = build(drop_missing=True)
        assert plain(edges)[1] == graph(f"{ids[0]}~{ids[2]}")
        assert "left out 1 row with a missing id" in report.notes


def test_repeats_are_counted_on_request(tmp_path):
    rows = [("a", "b"), ("b", "a"), ("b", "c")]
    options = {"undirected": True, "count_repeats": True}
    for edges, _ in (
        uploaded(tmp_path, rows, **options),
        uploaded(tmp_path, pd.DataFrame(rows), **options),
        read(tmp_path, "a b 5\nb a 7\nb c 9\n", unweighted=True, **options),
    ):
        assert plain(edges)[1] == graph("a~b*2 b~c*1")


@pytest.mark.parametrize(
    "content", ["Al Bo::Cy / Cy::Di", "#x / # GMT x / # / Al Bo,Cy / Cy,Di / Di"]
)
def test_spaces_in_ids_are_not_taken_for_the_separator(tmp_path, content):
    assert arcs(tmp_path, file_of(content)) == {("Al Bo", "Cy"): None, ("Cy", "Di"): None}


def test_a_full_matrix_of_fractions_as_r_writes_it(tmp_path):
    frame = pd.DataFrame(0.5, range(1, 6), names := [f"V{i}" for i in range(1, 6)])
    frame.iloc[0, 1] = 0.25
    expected = {(u, v): 0.5 for u in names for v in names} | {("V1", "V2"): 0.25}
    assert arcs(tmp_path, frame.to_csv()) == expected


def test_what_pandas_stores_in_another_order(tmp_path):
    frame = pd.DataFrame([(i * i, i) for i in range(5)])
    expected = graph("0>0 1>1 4>2 9>3 16>4")
    assert arcs(tmp_path, frame.to_json(orient="index")) == expected
    # Its first column happens to repeat the names of the others, as that of a matrix does.
    assert arcs(tmp_path, pd.DataFrame([[1, 2, 5], [2, 3, 6]]).to_parquet()) == graph("1>2*5 2>3*6")
    assert (
        arcs(tmp_path, frame.set_axis(["a", "b"], axis=1).set_index("a").to_parquet()) == expected
    )


def test_long_ids_between_spaces(tmp_path):
    a, b = "a" * 2000, "b" * 4096
    assert arcs(tmp_path, f"{a} {b}\n{b} {a}\n") == graph(f"{a}~{b}")


def test_kinds_follow_the_header_and_are_not_doubled(tmp_path):
    kinds = {"bipartite": "user,item"}
    swapped = file_of("movieId,userId / 2,1 / 3,1 / 3,2 / 1,2")
    assert arcs(tmp_path, swapped, **kinds) == graph(APART("user", "item"))
    assert arcs(tmp_path, "user:1 item:2", **kinds, directed=True) == graph("user:1>item:2")


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        ("id,label / 1,a / 1,b / 9,a / 8,", {}, {"a": {1, 9}, "b": {1}}),
        ("Label;ID / id;9.0 / ;8.0", {}, {"id": {9}}),
        ("9 0 / 8 0 / 1 21", {}, {"0": {8, 9}, "21": {1}}),
        ("id / 8 / 9", {}, {}),
        ("name,id:ID,:LABEL / x,8,Firm;Listed / y,9,", {}, {"Firm": {8}, "Listed": {8}}),
        ("movieId,genres / 8,Drama|War / 9,War", {}, {"Drama": {8}, "War": {8, 9}}),
        ("id,label / 8,a / 9,a/b", {"label_separator": "/"}, {"a": {8, 9}, "b": {9}}),
        ("id,genres / 8,a|b / 9,", {"label_separator": "none"}, {"a|b": {8}}),
        ("My nodes /  / node,age,team / 8,5,x / 9,6,", {"label_column": "team"}, {"x": {8}}),
        ('[{"id": 8, "label": ["a", "b"]}, {"id": 9}]', {}, {"a": {8}, "b": {8}}),
    ],
    ids=short,
)
def test_a_table_of_nodes(tmp_path, table, options, expected):
    (tmp_path / "nodes").write_bytes(file_of(table))
    (tmp_path / "pairs").write_text("1 2\n")
    both = zipped({"pairs": "1 2\n", "nodes": file_of(table)})
    for edges, _ in (
        read_edges(tmp_path / "pairs", ReadOptions(**options), nodes=tmp_path / "nodes"),
        read(tmp_path, both, nodes="nodes", **options),
    ):
        assert (plain(edges)[:2], labels(edges)) == (({1, 2, 8, 9}, graph("1>2")), expected)


def test_listed_nodes_of_a_bipartite_graph_need_a_kind(tmp_path):
    def read_with(table):
        both = zipped({"edges": file_of(RATINGS), "nodes": file_of(table)})
        return labels(read(tmp_path, both, nodes="nodes", bipartite="user,item")[0])

    assert read_with("id,label / item:3,new / 7,user / tag:1,new") == {
        "new": {"item:3", "tag:1"},
        "user": {"user:1", "user:2", "user:7"},
        "item": {"item:1", "item:2", "item:3"},
    }
    assert read_with("movieId,genre / 3,drama")["drama"] == {"item:3"}
    with pytest.raises(InvalidInput, match=r"--nodes: .* 'user:3' or 'item:3'"):
        read_with("id,label / 3,new")


def test_an_upload_cannot_name_a_path_as_its_nodes(tmp_path):
    (tmp_path / "nodes").write_text("id\n9\n")
    with pytest.raises(InvalidInput, match="no file, member"):
        read(tmp_path, "1 2\n", nodes=str(tmp_path / "nodes"))


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("published/wn18rr-valid.txt", "", (5173, 3034, True, False)),
        ("published/karate.graph", "", (34, 78, False, False)),
        ("published/dolphins.net", "", (62, 159, False, False)),
        ("published/soc-sign-bitcoinotc.csv.gz", "--drop-negative", (5573, 32029, True, True)),
        ("recommend/gowalla-test.txt", "--bipartite user,item", (68404, 217242, False, False)),
    ],
)
def test_published_layouts(name, flags, expected):
    _, report = read_edges(public_file(name), ReadOptions(**options_of(flags)))
    assert (report.nodes, report.edges, report.directed, report.weighted) == expected
    assert not report.warnings
