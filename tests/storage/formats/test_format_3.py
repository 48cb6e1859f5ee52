"""`format-3/` was written when the format was new. Never write it again: it has to keep opening."""

import shutil
from copy import deepcopy
from dataclasses import fields
from pathlib import Path

import pytest

from indexer.updates.changes import Changes
from indexer.verification import check_against_fresh_build
from tests.durability.model import DAY, Model, day, service

# Each graph was created from these edges, and then took three updates.
CREATED = {
    "clicks": Model([("ann", "tea", 2, "buys"), ("ann", "tea"), ("bob", "thé")], False, DAY),
    "papers": Model([(1, 2, 1, "cites"), (1, 2, 1, "likes"), (2, -3, 0.5, "cites"), (-3, 1)]),
}
HISTORIES = {
    "clicks": [
        Changes(add=[("bob", "tea", 1, "views")], label={"drink": ["tea", "thé"]}, time=day(1)),
        Changes(add=[("tea", "ann", 3, "buys")], delete=[("ann", "tea", "")], time=day(17)),
        Changes(insert=[("cy", "thé", 1, "aimé")], time=day(15)),
    ],
    "papers": [
        Changes(delete=[(1, 2, "likes")], add=[(2, -3, 2, "cites"), (2, 4, 1, "refutes")]),
        Changes(delete_nodes=[1], label={"new": [4]}),
        Changes(insert=[(5, 2), (5, 2, 3, "cites")]),
    ],
}
EXPECTED = {
    "clicks": {
        ("ann", "tea", "buys"): 3 + 2**-16,
        ("bob", "thé", ""): 2**-17,
        ("bob", "tea", "views"): 2**-16,
        ("cy", "thé", "aimé"): 0.25,
    },
    "papers": {(2, -3, "cites"): 2.5, (2, 4, "refutes"): 1, (5, 2, ""): 1, (5, 2, "cites"): 3},
}


# The snapshot of `clicks` is a checkpoint's, without forests or walks; `papers` has a build's.
@pytest.mark.parametrize(
    "name,snapshot_version,numbering",
    [("clicks", 1, ["ann", "tea", "bob", "thé", "cy"]), ("papers", 0, [5, 2, -3, 4])],
)
def test_format_3_opens_and_takes_updates(data, name, snapshot_version, numbering):
    shutil.copytree(Path(__file__).with_name("format-3"), data)
    model = deepcopy(CREATED[name])
    for changes in HISTORIES[name]:
        model.update(**{field.name: getattr(changes, field.name) for field in fields(changes)})
    assert model.typed == EXPECTED[name]
    with service(data) as running:
        graph = running.graph(name)
        assert (graph.info().snapshot_version, model.assert_served_by(graph)) == (
            snapshot_version,
            3,
        )
        for version, changes in enumerate(HISTORIES[name], 1):
            receipt = graph.update(changes, f"key {version}")
            assert receipt.replayed and receipt.version == version
        with graph.reading() as view:
            assert view.engine.index.ids.array.tolist() == numbering
            # The draws are part of the format: a stored forest must be repaired with the same ones.
            check_against_fresh_build(view.engine.index)
        graph.checkpoint()
        assert graph.update(HISTORIES[name][0]).version == 4
