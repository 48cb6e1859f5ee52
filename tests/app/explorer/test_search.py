import numpy as np
import pytest

from app.http.routes.nodes import search
from indexer.graph.nodes import NodeIds

NAMES = [
    "Snow, Jon",
    "gone",
    "jon snow's wolf",
    "Jon-Snow",
    "Jon-Arryn",
    "JON SNOW",
    "Éowyn",
    "jon snow",
    "a.*(b",
]


def found(ids, text):
    return ids.names(search(ids, ids.alive(), text))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("jon snow", ["jon snow", "JON SNOW", "Jon-Snow", "jon snow's wolf", "Snow, Jon"]),
        (" arr  JON", ["Jon-Arryn"]),
        ("jon-", ["Jon-Snow", "Jon-Arryn"]),
        ("éo", ["Éowyn"]),
        (".* (", ["a.*(b"]),
        ("gone", []),
        ("\0", []),
        ("w " * 2000, []),
    ],
    ids=range(8),
)
def test_text_ids(text, names):
    ids = NodeIds(NAMES)
    ids.remove(np.array([1], np.uint32))
    assert found(ids, text) == names


def test_a_deleted_integer_is_not_listed_as_zero():
    ids = NodeIds(np.array([210, 7, 100, -10, 10]))
    ids.remove(np.array([1], np.uint32))
    assert found(ids, "10") == [10, 100, 210, -10]
    assert found(ids, "0") == [210, 100, -10, 10]
    assert found(NodeIds(), "0") == []
