"""Edge types and times are read from every kind of table, and survive an export."""

import json
import time
from collections import namedtuple
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stackppr
from app.service import open_state
from indexer.errors import InvalidInput, TooLarge
from indexer.graph.edge_types import MAX_TYPES
from storage.edgefiles import ReadOptions, read_edges, write_edges
from tests.oracle import public_file
from tests.storage.edgefiles.reading import command, labels, read, saved, uploaded

DAY = 86_400
MAY = datetime(2024, 5, 1, tzinfo=UTC).timestamp()
EVENTS = [("a", "b", 2, "cites", MAY), ("a", "b", 1, "likes", MAY + DAY), ("b", "c", 3, "", MAY)]
FRAME = pd.DataFrame(EVENTS, columns=["source", "target", "weight", "how", "when"])
DATED = FRAME.assign(when=pd.to_datetime(FRAME["when"], unit="s"))
ZONED = DATED.assign(when=DATED["when"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
NAMED = {"type_column": "how", "time_column": "when", "half_life": "30d"}
Event = namedtuple("Event", FRAME.columns)


def rows_of(edges):
    """Each row as (source, target, weight, type, time), without what the graph lacks."""
    types = None if edges.types is None else [edges.type_names[at] for at in edges.types]
    ends = map(edges.ids.names, (edges.sources, edges.targets))
    columns = [*ends, edges.weights, types, edges.times]
    return list(zip(*(column for column in columns if column is not None), strict=True))


def sent(folder, edges, **options):
    return uploaded(folder, edges, **options)[0]


def graphml(frame):
    graph = nx.from_pandas_edgelist(frame, edge_attr=True, create_using=nx.MultiDiGraph)
    return "\n".join(nx.generate_graphml(graph))


FILES = {
    "seconds": FRAME.to_csv(),
    "dates": DATED.to_csv(index=False, sep="\t"),
    "zones": ZONED.to_csv(index=False, sep=";"),
    "mixed": FRAME.assign(when=[MAY, "2024-05-02T02:00+02:00", "2024-W18-3"]).to_csv(),
    "reordered": FRAME[["when", "how", "target", "weight", "source"]].to_csv(index=False),
    "parquet": ZONED.to_parquet(),
    "parquet dates": DATED.assign(when=DATED["when"].dt.date).to_parquet(),
    "workbook": saved(DATED.to_excel),
    "json": json.dumps(FRAME.to_dict("records")),
    "graphml": graphml(FRAME),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_files(tmp_path, content):
    edges, report = read(tmp_path, content, **NAMED)
    assert (rows_of(edges), edges.half_life) == (EVENTS, 30 * DAY)
    assert (report.edges, report.repeats, report.warnings) == (3, 0, [])
    assert "Times: 2024-05-01T00:00:00Z to 2024-05-02T00:00:00Z" in report.lines()


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (
            "ann likes 5\nbob saw 6\n",
            {"type_column": "2"},
            [("ann", "5", "likes"), ("bob", "6", "saw")],
        ),
        ("7 0 8\n8 1 9\n", {"type_column": "2"}, [(7, 8, "0"), (8, 9, "1")]),
        ("7 8 0\n8 9 60\n", {"time_column": "3", "half_life": "1h"}, [(7, 8, 0), (8, 9, 60)]),
        ("5 7 8 2.5\n", {"time_column": "1", "half_life": "1h"}, [(7, 8, 2.5, 5)]),
        ("from,to,type\n1,2,undirected\n", {"type_column": "type"}, [(1, 2, "undirected")]),
        ("u,v,rating,ts\n1,2,4,9\n", {"time_column": "ts", "half_life": "1h"}, [(1, 2, 9)]),
    ],
)
def test_the_other_columns_keep_their_roles(tmp_path, content, options, expected):
    edges, report = read(tmp_path, content, **options)
    assert (rows_of(edges), edges.directed, report.warnings) == (expected, True, [])


def test_types_and_times_follow_their_edges_when_those_are_mirrored(tmp_path):
    content = graphml(FRAME).replace('"directed"', '"undirected"')
    back = [(v, u, *rest) for u, v, *rest in EVENTS]
    assert rows_of(read(tmp_path, content, directed=True, **NAMED)[0]) == EVENTS + back


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        (FRAME.replace("", None), NAMED),
        (ZONED, NAMED | {"half_life": timedelta(days=30)}),
        (DATED.astype({"how": "category"}), NAMED | {"half_life": 30 * DAY}),
        (
            FRAME.set_axis(range(5), axis=1),
            {"type_column": 3, "time_column": 4, "half_life": "30d"},
        ),
        (iter(EVENTS), {"time_column": 5, "half_life": "30d"}),
        ([Event(*row) for row in EVENTS], NAMED),
        (ZONED.to_dict("records"), NAMED),
        (
            [(date(2024, 5, 1 + (w == 1)), u, how, v, w) for u, v, w, how, _ in EVENTS],
            {"source_column": 2, "target_column": 4, "weight_column": 5}
            | {"type_column": 3, "time_column": 1, "half_life": "30d"},
        ),
    ],
)
def test_frames_and_rows(tmp_path, edges, options):
    found = sent(tmp_path, edges, **options)
    assert (rows_of(found), found.half_life) == (EVENTS, 30 * DAY)


def test_rows_are_those_of_an_update_unless_columns_are_named(tmp_path):
    mixed = [(1, 2, 3, "x"), (2, 3)]
    assert rows_of(sent(tmp_path, mixed)) == [(1, 2, 3, "x"), (2, 3, 1, "")]
    assert rows_of(sent(tmp_path, np.array([[1, 2, 7]]), type_column=3)) == [(1, 2, "7")]
    assert rows_of(sent(tmp_path, [], type_column=3)) == []
    with pytest.raises(stackppr.InvalidInput, match="numbered from 1"):
        sent(tmp_path, [(1, 2, "x")], type_column=2)
    with pytest.raises(stackppr.InvalidInput, match=r"column 4 .* weight_column=4"):
        sent(tmp_path, [(1, 2, 5, MAY)], time_column=3, half_life="1d")


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ("05/01/2024", "line 3: '05/01/2024' is not a time"),
        ("", "line 3: the time is missing"),
        ("nan", "line 3: the time is missing"),
        ("-inf", "line 3: .* is not a time"),
        (MAY * 1000, "line 3: .* in the future.* milliseconds"),
        ("2999-01-01", "line 3: .* in the future"),
    ],
)
def test_a_bad_time_is_named_with_its_line(tmp_path, when, message):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path, f"u,v,t\n1,2,{MAY}\n2,3,{when}\n", time_column="t", half_life="30d")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (FILES["seconds"], {"time_column": "when"}, "--half-life 30d"),
        (FILES["seconds"], {"half_life": "-3d"}, "a duration"),
        (FILES["seconds"], {"type_column": "kind"}, "'kind' is neither a name in the header"),
        (FILES["seconds"], {"type_column": "target"}, "must be different columns"),
        (FILES["parquet"], {"weight_column": "when"}, "the weight is a time"),
        (f"1,2,{'x' * 600}\n", {"type_column": "3"}, "line 1: an edge type"),
        ("1 2 3\n", {"type_column": "3", "layout": "adjacency"}, "no columns to pick"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_bad_input_is_named(tmp_path, content, options, message):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path, content, **options)


def test_too_many_types_are_refused_at_the_first_that_does_not_fit(tmp_path):
    content = "".join(f"1,2,t{number}\n" for number in range(70_000))
    with pytest.raises(TooLarge, match=f"line {MAX_TYPES}: the type column has too many"):
        read(tmp_path, content, type_column="3")


@pytest.mark.parametrize("when", [2024, 45413, 20240501])
def test_dates_written_as_numbers_are_not_taken_for_seconds_in_silence(tmp_path, when):
    report = read(tmp_path, f"1,2,{when}\n", time_column="3", half_life="1d")[1]
    assert f"{when} may be" in report.warnings[0]


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".parquet", ".npz"])
@pytest.mark.parametrize("directed", [True, False])
def test_an_export_reads_back_with_no_flags(tmp_path, suffix, directed):
    edges = read(tmp_path, FILES["seconds"], **NAMED)[0]
    edges = replace(edges, times=None, as_of=time.time(), directed=directed)
    edges.type_names = ["=1+1", 'Undirected, "é"', ""]
    edges.weights /= 3e11
    edges.labels = {"new": np.array([2], np.uint32)}
    write_edges(tmp_path / f"out{suffix}", edges)
    back, report = read_edges(tmp_path / f"out{suffix}")
    assert rows_of(replace(back, times=None)) == rows_of(edges)
    times = [back.as_of] if back.times is None else back.times
    assert set(times) == {edges.as_of}
    assert (back.half_life, back.directed, labels(back)) == (30 * DAY, directed, {"new": {"c"}})
    assert not report.warnings


def test_a_published_knowledge_graph():
    path = public_file("typed/fb15k-237.tsv.gz")
    edges, report = read_edges(path, ReadOptions(type_column="relation"))
    assert (report.nodes, report.edges, len(edges.type_names)) == (14505, 272115, 237)


def test_rows_are_built_exported_and_built_again_with_the_same_scores(server, tmp_path):
    rows = [("a", "b", "cites", 0), ("a", "b", "likes", 30 * DAY), ("a", "c", "likes", 60 * DAY)]
    with stackppr.Client(server.url) as client:
        built = client.create("aged", rows, type_column=3, time_column=4, half_life="30d")
        done = command("export", "aged", "--data", server.data, "-o", tmp_path / "out.csv")
        assert "3 edges" in done.stderr
        assert rows_of(read_edges(tmp_path / "out.csv")[0]) == [
            ("a", "b", 0.25, "cites", 60 * DAY),
            ("a", "b", 0.5, "likes", 60 * DAY),
            ("a", "c", 1, "likes", 60 * DAY),
        ]
        for graph in (built, client.create("aged-again", tmp_path / "out.csv")):
            scores = graph.top_k("a", tolerance=1e-10).to_dict()
            assert scores["b"] / scores["c"] == pytest.approx(0.75)
            graph.drop()


@pytest.mark.parametrize("edge_type", ["cites", ""])
def test_the_report_says_weighted_if_the_graph_does(tmp_path, edge_type):
    (tmp_path / "typed.csv").write_text(f"source,target,how\na,b,{edge_type}\n")
    options = "--data", tmp_path / "data", "--graph", "g", "--type-column", "how"
    printed = command("build", tmp_path / "typed.csv", *options).stdout
    graph = open_state(tmp_path / "data", "g", None).index.graph
    assert (", weighted" in printed) == graph.weighted


def test_the_report_names_rows_as_a_format(tmp_path):
    _, report = uploaded(tmp_path, [("a", "b", 1, "cites")])
    assert report.format == ["a DataFrame or rows"]
