"""`format-1/` was written by the first release. Never write it again: it has to keep opening."""

import shutil
from pathlib import Path

import pytest

from stackppr_server.app.service.checks import check_against_fresh_build
from stackppr_server.indexer.changes import Changes
from tests.durability.model import Model, service

WORDS = [("a", "b", 2), ("b", "ç", 0.5), ("ç", "a", 1), ("ç", "d e", 4), ("a", "a", 1)]
NUMBERS = [(10, 20), (20, -3), (-3, 10), (20, 40), (40, 50)]

# For each graph: its edges, then one update in its snapshot and two that are only in its log.
HISTORIES = {
    "words": (WORDS, False, [([], [("b", "f", 3)]), ([("a", "b")], []), ([], [("f", "g", 0.25)])]),
    "numbers": (NUMBERS, True, [([(40, 50)], []), ([], [(50, 60)]), ([(10, 20)], [(10, 40)])]),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_format_1_opens_and_takes_updates(data, name):
    shutil.copytree(Path(__file__).with_name("format-1"), data)
    edges, directed, updates = HISTORIES[name]
    model = Model(edges, directed)
    with service(data) as running:
        graph = running.graph(name)
        assert (graph.info().snapshot_version, graph.info().version) == (1, 3)
        for version, update in enumerate(updates, 1):
            model.update(*update)
            assert graph.update(Changes(*update), f"key {version}")[::2] == (version, True)
        model.assert_served_by(graph)
        # The draws are part of the format: a stored forest must be repaired with the same ones.
        with graph.reading() as view:
            check_against_fresh_build(view.engine.index)
        graph.checkpoint()
        assert graph.update(Changes(insert=edges)).version == 4
