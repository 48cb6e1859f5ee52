"""A repeated list of ids gives the answers of a new one, however it or the graph has changed."""

import json
import random

import numpy as np
import pytest

import stackppr
from app.http.protocol.formats import read_json
from app.service.kinds import id_lists
from indexer.errors import InvalidInput
from indexer.graph.nodes import NodeIds
from stackppr import _id_lists

AWKWARD = ['say "x"', "back\\", '","', "Zürich", "[", "", "\n"]
PASSAGES = [f"passage-{number:04}" for number in range(400)]


def edited(rng, ids):
    """A list with a few ids replaced at its start, at its end or anywhere."""
    place = rng.choice([0, len(ids) - 3, rng.randrange(len(ids))])
    return ids[:place] + rng.choices(AWKWARD, k=rng.randrange(4)) + ids[place + rng.randrange(4) :]


def test_edited_lists_are_encoded_and_read_as_if_they_were_new():
    rng, ids = random.Random(0), PASSAGES + AWKWARD
    graph_ids = NodeIds([*reversed(PASSAGES), "Zürich", "["])
    for _ in range(300):
        ids = edited(rng, rng.choice([ids, PASSAGES]))
        assert json.loads(_id_lists.encode_ids(ids).json) == ids
        text = json.dumps(ids, ensure_ascii=rng.random() < 0.5, indent=rng.choice([None, 1]))
        read = id_lists.read_ids(text.encode(), read_json)
        assert (list(read), len(read)) == (ids, len(ids))
        assert id_lists.lookup(graph_ids, read).tolist() == graph_ids.lookup(ids).tolist()
    assert len(id_lists.recent_lists) <= 16
    assert len(_id_lists._recent) <= 4


@pytest.mark.parametrize("place", [0, len(PASSAGES)])
def test_only_the_ids_that_differ_are_encoded_parsed_and_looked_up(monkeypatch, place):
    counts = []

    def counting(function):
        return lambda ids: counts.append(len(ids)) or function(ids)

    def send(entities):
        text = _id_lists.encode_ids(PASSAGES[:place] + entities + PASSAGES[place:]).json
        id_lists.lookup(graph_ids, id_lists.read_ids(text, counting(read_json)))

    graph_ids = NodeIds([*PASSAGES, "a", "b", "c"])
    graph_ids.lookup = counting(graph_ids.lookup)
    monkeypatch.setattr(_id_lists, "_items", counting(_id_lists._items))
    id_lists.recent_lists.clear()
    send(["a", "b"])
    counts.clear()
    send(["c"])
    assert 0 < max(counts) < 20


@pytest.mark.parametrize("text", ["[{},]", "[{}", '[{}"]', "[,{}]", '[["a"],{}]]'])
def test_a_damaged_list_is_refused_though_most_of_it_is_known(text):
    items = json.dumps(PASSAGES)[1:-1]
    id_lists.read_ids(f"[{items}]".encode(), read_json)
    with pytest.raises(InvalidInput, match="not valid JSON"):
        id_lists.read_ids(text.format(items).encode(), read_json)


def test_a_known_id_is_not_recognised_inside_another():
    items = json.dumps(PASSAGES)[1:-1]
    id_lists.read_ids(f"[{items}]".encode(), read_json)
    read = id_lists.read_ids(f'["a\\{items}]'.encode(), read_json)
    assert list(read) == [f'a"{PASSAGES[0]}', *PASSAGES[1:]]


def test_a_repeated_list_follows_the_graph_and_its_callers_edits(client, name):
    seeds, rng = PASSAGES.copy(), np.random.default_rng(0)

    def check():
        """At α = 1 a node's score is its share of the seeds' weight."""
        weights, known = rng.random(len(seeds)), set(graph.nodes())
        given = {node: weight for node, weight in zip(seeds, weights, strict=True) if node in known}
        options = {"damping": 0, "tolerance": 1e-9, "ignore_unknown": True, "among": seeds}
        found = graph.single_source(seeds=seeds, weights=weights, **options).to_dict()
        assert found == pytest.approx({node: w / sum(given.values()) for node, w in given.items()})

    graph = client.create(name, [(passage, "hub") for passage in PASSAGES])
    check()
    seeds[200], seeds[7] = seeds[7], "hub"
    check()
    graph.update(delete_nodes=[seeds[5]], add=[("takes its number", "hub")])
    with pytest.raises(stackppr.UnknownNode, match=seeds[5]):
        graph.top_k(seeds=seeds)
    with pytest.warns(stackppr.StackpprWarning, match="skipped 1 unknown"):
        check()
    graph.add([(seeds[5], "hub")])
    check()
    graph.delete_nodes(["takes its number"])
    check()
    graph.rebuild()  # closes the hole, which renumbers the nodes
    check()
    client.create(name, [("hub", passage) for passage in reversed(PASSAGES)])
    check()
    seeds[-1] = 1.5
    with pytest.raises(stackppr.InvalidInput, match=r"seeds\[399\]"):
        graph.top_k(seeds=seeds)
