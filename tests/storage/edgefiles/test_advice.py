"""Every message that names a flag is provoked here, and following it gives a graph."""

import ast
import re
from pathlib import Path
from urllib.parse import parse_qsl

import numpy as np
import pytest

from app.http.routes.admin import Upload
from indexer.errors import InvalidInput
from stackppr._uploads import upload
from storage import edgefiles
from storage.edgefiles import ReadOptions
from storage.edgefiles.options import spell_flags
from tests.storage.edgefiles.questions import NOTED, OPEN, REFUSED, WARNED, file_of
from tests.storage.edgefiles.reading import graph, options_of, plain, read, saved, zipped

ARRAYS = saved(np.savez, sources=[0], targets=[1], nodes=[1, 2])
EXPORT = (
    "# stackppr export: an id after ' is percent-encoded and a row with no target is a lone node"
    " / # bipartite: a b / source,target / a:1,b:1"
)
GML = 'graph [ node [ id 1 team "x" ] node [ id 2 team "x" ] edge [ source 1 target 2 ] ]'
NODES = "--nodes nodes"


def with_nodes(table):
    return zipped({"edges": "1 2\n", "nodes": file_of(table)})


# (file, flags that get a message, part of it, flags that heed it, the graph)
SECOND_TRIES = [
    ("1,2,9", "--time-column 3", "--half-life 30d", "--time-column 3 --half-life 30d", "1>2"),
    (
        "u,v,ts / 1,2,9",
        "--half-life 1h",
        "--time-column 3",
        "--time-column 3 --half-life 1h",
        "1>2",
    ),
    ("1 2 / 1 2", "", "--count-repeats", "--count-repeats", "1>2*2"),
    (
        ",x,y / a,0,1",
        "--layout matrix",
        "--bipartite",
        "--layout matrix --bipartite r,c",
        "r:a~c:y",
    ),
    (
        ",x,y / a,0,1 / b,0,0",
        "--layout matrix",
        "different names",
        "--layout matrix --bipartite r,c",
        "r:a~c:y",
    ),
    ("1 2 3 / 2 3", "--unweighted", "--layout adjacency", "--layout adjacency", "1>2 1>3 2>3"),
    ("1 2 / 2 3 / 3 4 / 4 5", "--layout edge_index", "two or three lines", "", "1>2 2>3 3>4 4>5"),
    ("[[1, 2]]", "--layout adjacency", "for text files", "", "1>2"),
    ("1 2 1,250 / 2 3 0,5", "--decimal point", "--decimal", "--decimal comma", "1>2*1.25 2>3*0.5"),
    ("from,to / a|x,y,z", "", "--delimiter", "--delimiter pipe --skip-lines 1", "a>x,y,z"),
    ("é,b\n".encode("cp1252"), "--encoding utf-8", "--encoding", "--encoding cp1252", "é>b"),
    ("Brno,Třinec\n".encode("cp1250"), "", "--encoding", "--encoding cp1250", "Brno>Třinec"),
    (zipped({"part-1": ARRAYS, "part-2": ARRAYS}), "", "--member", "--member part-1", "1>2"),
    (EXPORT, "--bipartite x,y", "leave out --bipartite", "", "a:1>b:1"),
    (GML, "--label-column tam", "only 'team'", "--label-column team", "1~2"),
    (GML, "--id-column team", "tell all nodes apart", "--id-column id", "1~2"),
    (GML, "--id-column tam", "no node has", "--id-column id", "1~2"),
    (
        with_nodes("id,label / 1,a"),
        "--member edges --label-column 2",
        "--nodes",
        f"{NODES} --label-column 2",
        "1>2",
    ),
    (
        with_nodes("id,a,b / 1,x,y"),
        NODES,
        "--label-column none",
        f"{NODES} --label-column none",
        "1>2",
    ),
    (with_nodes("label / 1"), NODES, "--id-column", f"{NODES} --id-column 1", "1>2"),
    (with_nodes("id,label / 1,a / ,b"), NODES, "--drop-missing", f"{NODES} --drop-missing", "1>2"),
    (
        with_nodes("id,label / 1,a|b"),
        NODES,
        "--label-separator '|'",
        f"{NODES} --label-separator '|'",
        "1>2",
    ),
    (
        with_nodes("id,label / 1,a|b"),
        NODES,
        "--label-separator none",
        f"{NODES} --label-separator none",
        "1>2",
    ),
]
# Flags that are wrong whatever the file, and what the message says of them.
WRONG_FLAGS = {
    "--directed --undirected": "not both",
    "--weight-column 3 --unweighted": "not both",
    "--bipartite a,b --same-ids": "not both",
    "--bipartite a": "two different names",
    "--layout rows": "edges, adjacency",
    "--skip-lines -1": "0 or more",
    "--decimal dot": "point or comma",
    "--delimiter ab": "one ASCII sign",
    "--comments rem": "ASCII signs or none",
    "--label-separator ''": "between two labels",
    "--encoding rot13": "not a text encoding",
}
FIRST_TRIES = list(dict.fromkeys(case[0] for case in REFUSED + OPEN + WARNED + NOTED))
WORDS = "none|comma|point|semicolon|pipe|space|edges|edge_index|adjacency|matrix|counted"
VALUE = rf"(?:'[^']*'|\d+d?|\w+,\w+|{WORDS})"
SWITCH = (
    r"--(?:no-header|header|(?:un)?directed|unweighted|same-ids|text-ids|drop-\w+|count-repeats)"
)
ADVICE = re.compile(rf"(?:(?:{SWITCH}|--[a-z-]+ {VALUE})(?![\w-]) ?)+")


def short(value):
    return str(value)[:30]


def attempt(folder, content, flags=""):
    """The graph or None, and all that the user is told."""
    try:
        edges, report = read(folder, file_of(content), **options_of(flags))
    except InvalidInput as error:
        return None, str(error)
    return edges, "\n".join(report.lines())


def advice_in(message):
    """Each run of flags that could be pasted as it stands."""
    return [found.strip() for found in ADVICE.findall(message)]


def reaches_a_graph(folder, content, flags, tries=2):
    """A message may leave a second question open, whose answer must then be enough."""
    edges, message = attempt(folder, content, flags)
    if edges is not None or tries == 1:
        return edges is not None
    more = (f"{flags} {advice}" for advice in advice_in(message) if advice not in flags)
    return any(reaches_a_graph(folder, content, each, tries - 1) for each in more)


@pytest.mark.parametrize("content", FIRST_TRIES, ids=short)
def test_every_alternative_in_a_message_leads_to_a_graph(tmp_path, content):
    for advice in advice_in(attempt(tmp_path, content)[1]):
        assert reaches_a_graph(tmp_path, content, advice), advice


@pytest.mark.parametrize(
    ("content", "flags", "said", "better", "expected"), SECOND_TRIES, ids=short
)
def test_advice_about_flags_that_were_given(tmp_path, content, flags, said, better, expected):
    assert said in attempt(tmp_path, content, flags)[1]
    edges, report = read(tmp_path, file_of(content), **options_of(better))
    edges.half_life = edges.times = None
    assert (plain(edges)[1], report.warnings) == (graph(expected), [])


@pytest.mark.parametrize("flags", WRONG_FLAGS)
def test_a_wrong_flag_is_told_what_it_takes(tmp_path, flags):
    assert WRONG_FLAGS[flags] in attempt(tmp_path, "1 2", flags)[1]


def test_a_table_of_nodes_is_not_advised_flags_that_apply_to_the_edges(tmp_path):
    _, message = attempt(tmp_path, with_nodes("id,label / 1,a,b"), NODES)
    assert "line 2 has 3 fields" in message and "--delimiter" not in message


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice")
    tries = [(content, "") for content in FIRST_TRIES] + [case[:2] for case in SECOND_TRIES]
    tries += [("1 2", flags) for flags in WRONG_FLAGS]
    return "\n".join(attempt(folder, content, flags)[1] for content, flags in tries)


def test_the_cases_provoke_every_message_that_names_a_flag(messages):
    unseen = []
    for path in Path(edgefiles.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                text = str(node.value)
                if re.search("--[a-z]|pass $", text) and text not in messages:
                    unseen.append(f"{path.name}:{node.lineno}: {text}")
    assert not unseen


def test_advice_means_the_same_in_a_url_and_in_the_client(tmp_path, messages):
    def from_query(parameters):
        given = Upload.model_validate(parameters).model_dump(exclude_unset=True)
        return ReadOptions(**given)

    (path := tmp_path / "edges").write_text("1 2\n")
    for advice in set(advice_in(messages)):
        expected = ReadOptions(**options_of(advice))
        assert from_query(dict(parse_qsl(spell_flags(advice, "url")))) == expected
        keywords = eval(f"dict({spell_flags(advice, 'python')})")
        sent = upload(path, keywords, tmp_path)[1]
        assert from_query({name: str(value) for name, value in sent.items()}) == expected
    for spelling in ("url", "python"):
        assert not re.search(" --[a-z]", spell_flags(messages, spelling))
