"""The reader's advice, spelled for a URL or the client, can be pasted and gives the right graph."""

import io
import re
import warnings

import httpx
import numpy as np
import pandas as pd
import pytest

import stackppr
from storage.edgefiles.options import spell_flags
from tests.storage.edgefiles.questions import HEADED, REFUSED, WARNED, file_of
from tests.storage.edgefiles.reading import graph


def arcs_of(remote):
    info, edges = remote.info(), remote.subgraph(remote.nodes()).to_dict()
    arcs = {ends: weight if info.weighted else None for ends, weight in edges.items()}
    return arcs if info.directed else arcs | {ends[::-1]: weight for ends, weight in arcs.items()}


def keywords(advice):
    return eval(f"dict({advice})")


def test_spelling():
    message = "'--header' in a file's row: pass --no-header --weight-column 'a b', or --decimal"
    assert spell_flags(message, "url").endswith("pass header=false&weight_column=a%20b, or decimal")
    assert spell_flags(message, "python") == (
        "'--header' in a file's row: pass header=False, weight_column='a b', or decimal"
    )


def test_every_refusal(client, name, tmp_path):
    url, path = f"{client.url}/v1/graphs/{name}", tmp_path / "edges"
    with httpx.Client() as http:
        for content, flags, expected in REFUSED:
            path.write_bytes(body := file_of(content))
            query = [spell_flags(part, "url") for part in flags.split(" + ")]
            message = http.put(url, content=body).json()["error"]["message"]
            assert all(part in message for part in query) and not re.search(" --[a-z]", message)
            http.put(f"{url}?forests=1&{'&'.join(query)}", content=body).raise_for_status()
            assert arcs_of(client.graph(name)) == graph(expected), content

            advice = [spell_flags(part, "python") for part in flags.split(" + ")]
            with pytest.raises(stackppr.InvalidInput) as refusal:
                client.create(name, path)
            assert all(part in str(refusal.value) for part in advice)
            with warnings.catch_warnings(action="ignore"):
                made = client.create(name, path, forests=1, **keywords(", ".join(advice)))
            assert arcs_of(made) == graph(expected), content


def test_warnings_reach_the_answer_and_the_caller(client, name, tmp_path):
    content, usual, _, other = WARNED[0]
    (path := tmp_path / "edges").write_bytes(file_of(content))
    answer = httpx.put(f"{client.url}/v1/graphs/{name}", content=file_of(content)).json()
    assert "drop_negative=true" in answer["warnings"][0]
    for edges in (path, pd.read_csv(path)):
        with pytest.warns(stackppr.StackpprWarning, match="drop_negative=True"):
            assert arcs_of(client.create(name, edges)) == graph(usual)
        assert arcs_of(client.create(name, edges, drop_negative=True)) == graph(other)


@pytest.mark.filterwarnings("error::stackppr.StackpprWarning")
def test_a_data_frame_is_read_as_the_same_table_in_a_file(client, name):
    for content, expected in HEADED:
        frame = pd.read_csv(io.BytesIO(file_of(content)))
        assert arcs_of(client.create(name, frame)) == graph(expected), content


FULL = " ".join(f"{u}>{v}*{1 + ((u, v) == (4, 0))}" for u in range(5) for v in range(5))
MATRIX = pd.DataFrame([[0, 2], [3, 0]], ["a", "b"], ["a", "b"])
DRUGS = pd.DataFrame({"drug": ["d1", "d2"], "target": ["P1", "P2"], "source": "Bank"})


@pytest.mark.parametrize(
    ("edges", "advice", "expected"),
    [
        (np.array([[0, 1, 2], [1, 2, 0]]), "layout='edge_index'", "0>1 1>2 2>0"),
        (np.array([[0, 1, 2], [1, 2, 4]]), "layout='edges'", "0>1*2 1>2*4"),
        (np.array([[0, 1], [2, 3]]), "layout='edge_index'", "0>2 1>3"),
        (np.eye(4)[::-1] * 2, "layout='matrix'", "0~3*2 1~2*2"),
        (pd.DataFrame([[1] * 5] * 4 + [[2] + [1] * 4]), "layout='matrix'", FULL),
        (DRUGS, "source_column='drug'", "d1>P1 d2>P2"),
        (pd.DataFrame({"user": [1], "song": [1]}), "bipartite=('user', 'song')", "user:1~song:1"),
    ],
)
def test_questions_about_data_in_memory(client, name, edges, advice, expected):
    with pytest.raises(stackppr.InvalidInput, match=re.escape(advice)):
        client.create(name, edges)
    assert arcs_of(client.create(name, edges, **keywords(advice))) == graph(expected)


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        (np.array([[0, 1, 2, 3], [1, 2, 3, 0]]), "0>1 1>2 2>3 3>0"),
        (([0, 1, 2, 3], np.array([1, 2, 3, 0])), "0>1 1>2 2>3 3>0"),
        (np.array([[4], [5]]), "4>5"),
        (pd.DataFrame([[7, 5, 2.5]]), "7>5*2.5"),
        (MATRIX, "a>b*2 b>a*3"),
        (pd.DataFrame({"u": ["a"], "v": ["b"], "zip": ["0150"], "note": [None]}), "a>b"),
        (pd.DataFrame({"source": [], "target": []}), ""),
    ],
)
def test_arrays_and_frames_that_need_no_advice(client, name, edges, expected):
    with warnings.catch_warnings(action="ignore"):
        made = client.create(name, edges)
    assert (arcs_of(made) if expected else made.nodes()) == (graph(expected) or [])
